//! What a mirror remembers: where each source has been shown, and whose each target is.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::base::hash;
use crate::event::{DocPath, Document};
use crate::store::bookkeeping::{self, MIRRORS};
use crate::store::{Guard, Write};
use crate::value::{FieldPath, Timestamp};

/// The documents of one rule.
pub(super) struct Register([DocPath; 3]);

impl Register {
    pub(super) fn of(filing: &str) -> Self {
        Self(bookkeeping::register_roots(filing))
    }

    pub(super) fn source(&self, source: &DocPath) -> DocPath {
        self.0[0].child(MIRRORS, &hash::id([source.as_str()]))
    }

    pub(super) fn target(&self, target: &DocPath) -> DocPath {
        self.0[1].child(MIRRORS, &hash::id([target.as_str()]))
    }

    /// The collection of all its sources' entries.
    pub(super) fn sources(&self) -> String {
        format!("{}/{MIRRORS}", self.0[0])
    }
}

/// A source's entry. Every event rewrites it, and every commit for the source is guarded by it. So
/// work that is based on an older state fails, even where the newer had nothing else to write.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct SourceEntry {
    pub source: String,
    /// Those whose entries list it.
    pub targets: Vec<String>,
    pub checked_at: Timestamp,
}

impl SourceEntry {
    pub(super) fn read(stored: Option<&Document>) -> Result<Self> {
        Ok(stored.map(bookkeeping::decode).transpose()?.unwrap_or_default())
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = DocPath> {
        self.targets.iter().filter_map(|path| DocPath::parse_outside_bookkeeping(path).ok())
    }

    /// With no target it has only work in flight to stop, and so expires.
    pub(super) fn write(&self, path: DocPath, stored: Option<&Document>) -> Result<Write> {
        let fields = match bookkeeping::encode(self)? {
            fields if self.targets.is_empty() => bookkeeping::expiring(fields, self.checked_at),
            fields => fields,
        };
        Ok(Write::set(path, fields).only_if(Guard::unchanged(stored)))
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct TargetEntry {
    /// Those that name it, or did when they were last looked at, in the order of their right to it.
    pub sources: Vec<String>,
    /// What the rule has written there, for the first of those.
    pub shown: Option<Shown>,
    /// Makes each write of the entry a change.
    pub checked_at: Timestamp,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Shown {
    pub fields: Vec<FieldPath>,
    /// The create time of the document that has them. `None` is the time of this entry's commit.
    pub created: Option<Timestamp>,
    /// Whether the rule created that document.
    pub is_made: bool,
}

impl TargetEntry {
    pub(super) fn read(stored: Option<&Document>) -> Result<Self> {
        let Some(stored) = stored else { return Ok(Self::default()) };
        let mut entry: Self = bookkeeping::decode(stored)?;
        entry.shown.iter_mut().for_each(|it| it.created = it.created.or(Some(stored.update_time)));
        Ok(entry)
    }

    pub(super) fn write(&self, path: DocPath, stored: Option<&Document>) -> Result<Write> {
        let write = match self.sources.is_empty() {
            true => Write::delete(path),
            false => Write::set(path, bookkeeping::encode(self)?),
        };
        Ok(write.only_if(Guard::unchanged(stored)))
    }
}
