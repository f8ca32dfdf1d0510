//! What each source has given one user, where several may, or others set claims too.
//!
//! Auth replaces all claims at once. So whoever sends applies every grant in the user's entry, and
//! then reads that again. Of two who send at once, the later has seen both.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Grant, encode};
use crate::Result;
use crate::base::hash;
use crate::event::DocPath;
use crate::route::FieldPattern;
use crate::rule::Cx;
use crate::store::bookkeeping::{self, MIRRORS};
use crate::store::{At, Conflicts, Guard, Write};
use crate::value::json::Form;
use crate::value::{FieldPath, Fields, Timestamp, Value};

/// How long a claim that has left is still removed. Someone who read it before that may have sent
/// it back and died, and their event comes again within a day.
const VIGIL: Duration = Duration::from_secs(25 * 3600);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Entry {
    /// Where two set one claim, the later wins.
    given: Vec<Given>,
    withdrawn: Vec<Withdrawn>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Given {
    rule: String,
    source: String,
    fields: Vec<FieldPath>,
    /// As JSON, which can nest as Firestore cannot.
    claims: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Withdrawn {
    field: FieldPath,
    at: Timestamp,
}

impl Entry {
    /// `former` are what the source has given by an event, perhaps before the rule had an entry.
    fn with(mut self, cx: &Cx, grant: Option<&Grant>, former: &[FieldPath]) -> Self {
        let (rule, source) = (cx.site.route.filing.name().to_owned(), cx.change.path().to_string());
        let place = self.given.binary_search_by_key(&(&rule, &source), |it| (&it.rule, &it.source));
        let old = place.ok().map(|at| self.given.remove(at).fields);
        let fields = grant.map_or(&[][..], |it| &it.fields);
        let left = old.as_deref().unwrap_or(former).iter().filter(|it| !fields.contains(it));
        self.withdrawn
            .retain(|it| cx.db().now().since(it.at) < VIGIL && !fields.contains(&it.field));
        self.withdraw(cx, left);
        if let Some(Grant { values, fields }) = grant {
            let (claims, fields) = (Form::Plain.encode_fields(values).to_string(), fields.clone());
            self.given
                .insert(place.unwrap_or_else(|at| at), Given { rule, source, fields, claims });
        }
        self
    }

    fn withdraw<'a>(&mut self, cx: &Cx, fields: impl Iterator<Item = &'a FieldPath>) {
        for field in fields {
            if self.withdrawn.iter().all(|it| it.field != *field) {
                self.withdrawn.push(Withdrawn { field: field.clone(), at: cx.db().now() });
            }
        }
    }

    /// Withdraws what other sources gave whose delete was missed, or it would be given again and
    /// again. Returns writes that change nothing, and fail if one of those is back.
    async fn drop_deleted(&mut self, cx: &Cx<'_>) -> Result<Vec<Write>> {
        let sources = self.given.iter().filter_map(|it| DocPath::parse(&it.source).ok());
        let sources =
            Vec::from_iter(BTreeSet::from_iter(sources.filter(|it| it != cx.change.path())));
        let found = cx.db().get_all(&sources, &At::Now).await?.items;
        let gone: Vec<_> =
            sources.into_iter().zip(found).filter(|(_, it)| it.is_none()).map(|it| it.0).collect();
        let is_gone = |given: &mut Given| gone.iter().any(|path| path.as_str() == given.source);
        let dropped: Vec<_> = self.given.extract_if(.., is_gone).collect();
        self.withdraw(cx, dropped.iter().flat_map(|given| &given.fields));
        Ok(gone.into_iter().map(|path| Write::delete(path).only_if(Guard::Missing)).collect())
    }

    /// A rule that this service lacks has its claims left as they are.
    fn applied_to(&self, cx: &Cx, mut claims: Fields) -> Fields {
        self.withdrawn.iter().for_each(|it| FieldPattern::from(&it.field).uproot(&mut claims));
        let rules: Vec<_> = cx.site.rules.routes.iter().map(|route| route.filing.name()).collect();
        let mut setters = BTreeMap::new();
        for given in self.given.iter().filter(|it| rules.contains(&it.rule.as_str())) {
            let json = serde_json::from_str(&given.claims).unwrap_or_default();
            let Ok(Value::Map(values)) = Form::Plain.decode(&json) else { continue };
            for (field, value) in given.fields.iter().filter_map(|it| Some((it, it.get(&values)?)))
            {
                let other = setters
                    .insert(field, &given.source)
                    .filter(|_| field.get(&claims) != Some(value));
                if let Some(other) = other {
                    cx.warnings.add(format!(
                        "`{}` and `{other}` set one claim of one user, and the first of those wins",
                        given.source
                    ));
                }
                field.set(&mut claims, value.clone());
            }
        }
        claims
    }
}

/// Gives the user what the change's source has for them. False if there is no such user.
pub(super) async fn apply(
    cx: &Cx<'_>,
    uid: &str,
    (grant, former): (Option<&Grant>, &[FieldPath]),
    merges: bool,
) -> Result<bool> {
    let path = DocPath::bookkeeping("claims").child(MIRRORS, &hash::id([uid]));
    let (mut sent, mut conflicts, mut is_entered) = (None, Conflicts::default(), false);
    loop {
        let stored = cx.db().get(&path).await?;
        let found: Entry =
            stored.as_ref().map(bookkeeping::decode).transpose()?.unwrap_or_default();
        // Only once, or two versions of the source would keep undoing each other.
        let mut entry =
            if is_entered { found.clone() } else { found.clone().with(cx, grant, former) };
        let mut writes = if is_entered { Vec::new() } else { entry.drop_deleted(cx).await? };
        if sent.as_ref() == Some(&entry) {
            return Ok(true);
        }
        let user = cx.site.outside.users(&[uid]).await?.pop();
        let present = user.as_ref().map(|user| user.claims()).transpose()?;
        let claims = entry.applied_to(cx, present.clone().filter(|_| merges).unwrap_or_default());
        // Before it is entered, so that a grant which is too large holds up no other.
        let json = encode(&claims)?;
        if entry != found && (user.is_some() || grant.is_none()) {
            let fields = bookkeeping::encode(&entry)?;
            let fields = if entry.given.is_empty() {
                bookkeeping::expiring(fields, cx.db().now())
            } else {
                fields
            };
            writes
                .push(Write::set(path.clone(), fields).only_if(Guard::unchanged(stored.as_ref())));
            if !conflicts.passed(cx.db().commit(writes).await).await? {
                continue;
            }
        }
        if user.is_none()
            || present != Some(claims) && !cx.site.outside.set_claims(uid, &json).await?
        {
            return Ok(false);
        }
        (sent, is_entered) = (Some(entry), true);
    }
}
