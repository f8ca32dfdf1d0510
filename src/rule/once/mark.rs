//! The record of which change each field of a target shows, so that a late one cannot undo it.
//!
//! All rules share it, since two can set one field, and one can delete what another writes.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::base::hash;
use crate::event::{Change, DocPath, Document, Version};
use crate::rule::Cx;
use crate::store::bookkeeping::{self, EVENTS};
use crate::store::{Edit, Guard, Write};
use crate::value::{FieldPath, Timestamp, Value};

/// In place of a digest: only Firestore knows what was written.
const UNKNOWN: &str = "?";
/// Names that come from data have no end, so past this the oldest entries go.
const MAX_BYTES: usize = 256 << 10;

pub(crate) fn of_target(target: &DocPath) -> DocPath {
    DocPath::bookkeeping("writes").child(EVENTS, &hash::id([target.as_str()]))
}

/// For an item that one rule adds to an array and another removes.
pub(crate) fn of_item(target: &DocPath, field: &FieldPath, item: &Value) -> DocPath {
    let id = hash::id([target.as_str(), &field.to_string(), &item.clone().normalized().digest()]);
    DocPath::bookkeeping("writes").child(EVENTS, &id)
}

/// Where the first release kept one for all of a rule's fields.
pub(crate) fn of_first_release(cx: &Cx, target: &DocPath) -> DocPath {
    let id = format!("latest-{}", hash::id([target.as_str()]));
    bookkeeping::mark_path(cx.site.route.filing.name(), &id)
}

/// A change, as far as it takes to order it among others.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Cause {
    document: String,
    time: Timestamp,
    rank: i64,
    changed_at: Timestamp,
}

impl Cause {
    fn of(change: &Change) -> Self {
        let Version { time, rank } = change.version();
        Self { document: change.path().to_string(), time, rank, changed_at: change.time() }
    }

    fn raise(self, latest: &mut Option<Self>) {
        if latest.as_ref().is_none_or(|latest| self.is_after(latest)) {
            *latest = Some(self);
        }
    }

    /// Changes to one source are ordered by version, and those to different ones by time.
    fn is_after(&self, other: &Self) -> bool {
        match self.document == other.document {
            true => (self.time, self.rank) > (other.time, other.rank),
            false => (self.changed_at, &self.document) > (other.changed_at, &other.document),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    field: FieldPath,
    /// Whether it is about edits that add up, which none of their own kind makes stale.
    adds: bool,
    cause: Cause,
    /// The digest of what a rule last left there.
    wrote: Option<String>,
    /// When. Only Firestore knows that of the latest commit, so the next read fills it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    at: Option<Timestamp>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    latest: Vec<Entry>,
    /// Whether the target was there when this was written.
    existed: bool,
    /// The latest change whose entry was dropped for room.
    #[serde(skip_serializing_if = "Option::is_none")]
    forgotten: Option<Timestamp>,
    // The rest is kept only for a target that some rule deletes.
    /// The latest change that deletes the target, and the latest that would create it.
    #[serde(skip_serializing_if = "Option::is_none")]
    deleted: Option<Cause>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wanted: Option<Cause>,
    /// When a rule may have created it. If that was in this very commit, `making` stands in.
    #[serde(skip_serializing_if = "Option::is_none")]
    made: Option<Timestamp>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    making: bool,
}

impl Stored {
    fn make_room(&mut self) {
        let size = |entry: &Entry| {
            entry.field.names().iter().map(|name| name.len() + 3).sum::<usize>()
                + entry.cause.document.len()
                + 170
        };
        let mut total: usize = self.latest.iter().map(size).sum();
        // They are in the order in which they were recorded.
        self.latest.retain(|entry| {
            let is_kept = total <= MAX_BYTES;
            if !is_kept {
                total -= size(entry);
                self.forgotten = self.forgotten.max(Some(entry.cause.changed_at));
            }
            is_kept
        });
    }
}

pub(crate) struct Mark {
    path: DocPath,
    stored: Stored,
    /// When it was last written, and the guard that says so.
    written: Option<Timestamp>,
    guard: Guard,
    is_changed: bool,
}

fn digest(value: Option<&Value>) -> String {
    value.map(Value::digest).unwrap_or_default()
}

impl Mark {
    pub(crate) fn read(path: DocPath, document: Option<&Document>) -> Result<Self> {
        let mut stored: Stored = document.map(bookkeeping::decode).transpose()?.unwrap_or_default();
        let written = document.map(|document| document.update_time);
        stored.latest.iter_mut().for_each(|entry| entry.at = entry.at.or(written));
        if std::mem::take(&mut stored.making) {
            stored.made = written;
        }
        Ok(Self { path, stored, written, guard: Guard::unchanged(document), is_changed: false })
    }

    /// Takes in the first release's record, for the fields that this one knows nothing of.
    pub(crate) fn inherit<'a>(
        &mut self,
        old: &Document,
        fields: impl Iterator<Item = &'a FieldPath>,
    ) -> Result {
        let cause: Cause = bookkeeping::decode(old)?;
        for field in fields {
            if !self.stored.latest.iter().any(|entry| entry.field == *field) {
                let (field, wrote) = (field.clone(), Some(UNKNOWN.to_owned()));
                let (cause, at) = (cause.clone(), Some(old.update_time));
                self.stored.latest.push(Entry { field, adds: false, cause, wrote, at });
            }
        }
        self.written = self.written.max(Some(old.update_time));
        Ok(())
    }

    fn about<'a>(&'a self, field: &'a FieldPath) -> impl Iterator<Item = &'a Entry> {
        self.stored.latest.iter().filter(|entry| entry.field.overlaps(field))
    }

    /// Whether an edit of this change would undo that of a newer one.
    pub(crate) fn outdates(&self, field: &FieldPath, adds: bool, change: &Change) -> bool {
        let cause = Cause::of(change);
        self.about(field).any(|entry| !(adds && entry.adds) && entry.cause.is_after(&cause))
            || self.stored.deleted.as_ref().is_some_and(|deleted| deleted.is_after(&cause))
    }

    /// Whether a newer change than this has asked for the target to exist.
    pub(crate) fn is_wanted_since(&self, change: &Change) -> bool {
        let cause = Cause { changed_at: change.latest_time(), ..Cause::of(change) };
        self.stored.wanted.as_ref().is_some_and(|wanted| wanted.is_after(&cause))
    }

    /// Whether a rule created the document that has this create time.
    pub(crate) fn shows_made(&self, created: Timestamp) -> bool {
        self.stored.made == Some(created)
    }

    /// Records that the change creates the target if that is missing. `exists` is what is known.
    pub(crate) fn record_wanted(&mut self, change: &Change, exists: Option<bool>) {
        Cause::of(change).raise(&mut self.stored.wanted);
        self.stored.making = exists.map_or(self.stored.made.is_none(), |exists| !exists);
        self.is_changed = true;
    }

    /// Records that the change deletes the target, so that no older one brings it back.
    pub(crate) fn record_deleted(&mut self, change: &Change, is_gone: bool) {
        Cause::of(change).raise(&mut self.stored.deleted);
        self.stored.made = self.stored.made.filter(|_| !is_gone);
        self.is_changed = true;
    }

    /// Whether what `target` has in that field is what a rule left there at `since` or later.
    pub(crate) fn accounts_for(
        &self,
        field: &FieldPath,
        target: &Document,
        since: Timestamp,
    ) -> bool {
        let stands = |entry: &Entry| {
            let found = || digest(entry.field.get(&target.fields));
            entry.wrote.as_ref().is_some_and(|wrote| wrote == UNKNOWN || *wrote == found())
        };
        self.about(field).any(|entry| entry.at >= Some(since) && stands(entry))
    }

    /// Whether a newer change to that field may have been dropped for room.
    pub(crate) fn has_forgotten(&self, field: &FieldPath, change: &Change) -> bool {
        self.stored.forgotten > Some(change.time()) && self.about(field).next().is_none()
    }

    pub(crate) fn saw_target_since(&self, time: Timestamp) -> bool {
        self.stored.existed && self.written >= Some(time)
    }

    /// Records the change as the newest for that field, and `edit` as made.
    pub(crate) fn record(
        &mut self,
        field: &FieldPath,
        adds: bool,
        change: &Change,
        edit: Option<&Edit>,
    ) {
        let mut cause = Cause::of(change);
        let wrote = edit.map(|edit| match edit {
            Edit::Set(value) => digest(Some(value)),
            Edit::Delete => digest(None),
            _ => UNKNOWN.to_owned(),
        });
        self.stored.latest.retain(|entry| {
            let is_replaced = field.contains(&entry.field) && (entry.adds || !adds);
            if is_replaced && entry.cause.is_after(&cause) {
                cause = entry.cause.clone();
            }
            !is_replaced
        });
        self.stored.latest.push(Entry { field: field.clone(), adds, cause, wrote, at: None });
        self.is_changed = true;
    }

    /// The write that stores what was recorded, if anything was.
    pub(crate) fn into_write(mut self, existed: bool, now: Timestamp) -> Result<Option<Write>> {
        if !self.is_changed {
            return Ok(None);
        }
        self.stored.make_room();
        let fields = bookkeeping::encode(&Stored { existed, ..self.stored })?;
        Ok(Some(Write::set(self.path, bookkeeping::expiring(fields, now)).only_if(self.guard)))
    }
}
