//! Alert policies in Cloud Monitoring, for which gcloud has no stable command.

use std::collections::BTreeMap;
use std::str::FromStr;

use reqwest::Method;
use serde_json::{Value as Json, json};

use super::gcloud::{Call, Gcloud, items, text};
use super::step::Action;
use super::{Link, OWNER_LABEL, Release, Site, Survey};
use crate::Result;
use crate::base::hash;

/// A template that the Terraform module reads too.
pub(super) const POLICIES: &str = include_str!("../../deploy/terraform/alerts.json");

const API: &str = "monitoring";
const KEY_LABEL: &str = "afterwrite-alert";
/// Tells whether a policy is as it would be set now, and leaves alone one that was tuned by hand.
const HASH_LABEL: &str = "afterwrite-hash";

#[derive(Clone, Debug)]
pub(crate) enum Recipient {
    Email(String),
    /// The resource name of a notification channel.
    Channel(String),
}

impl FromStr for Recipient {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text.split('/').collect::<Vec<_>>().as_slice(), text.split_once('@')) {
            (["projects", _, "notificationChannels", _], _) => Ok(Self::Channel(text.into())),
            (_, Some((user, host)))
                if !user.is_empty() && host.contains('.') && !host.contains('@') =>
            {
                Ok(Self::Email(text.into()))
            }
            _ => Err("give one email address, or projects/PROJECT/notificationChannels/ID"),
        }
    }
}

pub(super) struct Alert {
    project: String,
    /// The policy that it replaces.
    existing: Option<String>,
    policy: Json,
    recipients: Vec<Recipient>,
}

pub(super) async fn survey(site: &Site<'_>, release: Option<&Release>) -> Result<Survey> {
    let mut survey = Survey::default();
    let Some(recipients) = release.map(|release| &release.alerts).filter(|to| !to.is_empty())
    else {
        return Ok(survey);
    };
    let existing =
        if site.apis.has(API) { list(site.gcloud, "alertPolicies").await? } else { Vec::new() };
    let filled = POLICIES.replace("${name}", site.name).replace("${region}", &site.region);
    let names: Vec<_> =
        recipients.iter().map(|(Recipient::Email(to) | Recipient::Channel(to))| &**to).collect();
    for (key, mut policy) in serde_json::from_str::<BTreeMap<String, Json>>(&filled)? {
        let hash = hash::id([policy.to_string(), names.join(" ")]);
        let is_it = |found: &&Json| {
            found["userLabels"][OWNER_LABEL] == site.name && found["userLabels"][KEY_LABEL] == key
        };
        let found = existing.iter().find(is_it);
        if found.is_some_and(|found| found["userLabels"][HASH_LABEL] == hash) {
            continue;
        }
        let what = format!("Alert {} on \"{}\"", names.join(", "), text(&policy, "/displayName"));
        policy["userLabels"] = json!({OWNER_LABEL: site.name, KEY_LABEL: key, HASH_LABEL: hash});
        let alert = Alert {
            project: site.project().into(),
            existing: found.map(|found| text(found, "/name").into()),
            policy,
            recipients: recipients.clone(),
        };
        survey.step(Link::Alerts, what, Action::Alert(alert));
    }
    Ok(survey)
}

impl Alert {
    pub(super) fn call(&self, channels: &[String]) -> Call {
        let mut policy = self.policy.clone();
        policy["notificationChannels"] = json!(channels);
        let (method, path) = match &self.existing {
            Some(name) => (Method::PATCH, format!("v3/{name}")),
            None => (Method::POST, format!("v3/projects/{}/alertPolicies", self.project)),
        };
        Call { method, api: API, path, body: Some(policy) }
    }

    pub(super) async fn set(&self, gcloud: &Gcloud) -> Result {
        let mut channels = Vec::new();
        for recipient in &self.recipients {
            channels.push(match recipient {
                Recipient::Channel(name) => name.clone(),
                Recipient::Email(address) => channel_for(gcloud, address).await?,
            });
        }
        gcloud.call(&self.call(&channels)).await.map(drop)
    }
}

async fn channel_for(gcloud: &Gcloud, address: &str) -> Result<String> {
    let is_it =
        |found: &Json| found["type"] == "email" && found["labels"]["email_address"] == address;
    let channel = match list(gcloud, "notificationChannels").await?.into_iter().find(is_it) {
        Some(found) => found,
        None => {
            let body = json!({"type": "email", "displayName": address, "labels": {"email_address": address}});
            let path = format!("v3/projects/{}/notificationChannels", gcloud.project);
            gcloud.call(&Call { method: Method::POST, api: API, path, body: Some(body) }).await?
        }
    };
    Ok(text(&channel, "/name").into())
}

async fn list(gcloud: &Gcloud, kind: &str) -> Result<Vec<Json>> {
    let (mut all, mut token) = (Vec::new(), String::new());
    loop {
        let query = serde_urlencoded::to_string([("pageToken", &token)])?;
        let path = format!("v3/projects/{}/{kind}?{query}", gcloud.project);
        let page = gcloud.call(&Call::get(API, path)).await?;
        all.extend_from_slice(items(&page, &format!("/{kind}")));
        token = text(&page, "/nextPageToken").into();
        if token.is_empty() {
            return Ok(all);
        }
    }
}
