//! What a look at a deployment yields.

use std::fmt;

use serde::Serialize;

use super::step::{Action, Step};

/// The links of a deployment, in the order in which `doctor` reports them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Link {
    Apis,
    Database,
    Roles,
    Secrets,
    Image,
    Service,
    Triggers,
    Deadline,
    Ttl,
    Indexes,
    Sweep,
    Alerts,
    Rules,
    Parked,
    Canary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Level {
    Ok,
    Warning,
    Problem,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Finding {
    pub link: Link,
    pub level: Level,
    pub text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mend: Option<String>,
}

#[derive(Default)]
pub(crate) struct Survey {
    pub region: Option<String>,
    /// What no step would change.
    pub findings: Vec<Finding>,
    pub steps: Vec<Step>,
}

impl Survey {
    /// What to say of a link if nothing else is.
    pub(super) fn ok(&mut self, link: Link, text: impl Into<String>) {
        self.findings.push(Finding { link, level: Level::Ok, text: text.into(), mend: None });
    }

    pub(crate) fn warning(&mut self, link: Link, text: String, mend: impl Into<String>) {
        self.findings.push(Finding { link, level: Level::Warning, text, mend: Some(mend.into()) });
    }

    pub(super) fn problem(&mut self, link: Link, text: String, mend: impl Into<String>) {
        self.findings.push(Finding { link, level: Level::Problem, text, mend: Some(mend.into()) });
    }

    pub(super) fn step(
        &mut self,
        link: Link,
        what: String,
        action: impl Into<Action>,
    ) -> &mut Step {
        self.steps.push_mut(Step { link, what, fault: None, action: action.into() })
    }

    pub(crate) fn extend(&mut self, parts: impl IntoIterator<Item = Self>) {
        for part in parts {
            self.findings.extend(part.findings);
            self.steps.extend(part.steps);
        }
    }

    /// Whether it found them all fit for use, and so went on.
    pub(crate) fn has_databases(&self) -> bool {
        self.region.is_some()
    }

    /// Whether something is wrong that only the user can mend.
    pub(super) fn is_blocked(&self) -> bool {
        self.findings.iter().any(|finding| finding.level == Level::Problem)
    }

    /// All that is wrong with each link, or else what is right.
    pub(crate) fn diagnosis(self) -> Vec<Finding> {
        let mut all = self.findings;
        all.extend(self.steps.iter().filter_map(Step::finding));
        let faulty: Vec<_> = all.iter().filter(|f| f.level > Level::Ok).map(|f| f.link).collect();
        all.retain(|finding| finding.level > Level::Ok || !faulty.contains(&finding.link));
        all.sort_by_key(|finding| finding.link);
        all
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Apis => f.pad("APIs"),
            Self::Ttl => f.pad("TTL"),
            other => f.pad(&format!("{other:?}").to_lowercase()),
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
