//! Commits a write rule's edits with its dedup document.

use crate::bookkeeping::{self, RETENTION};
use crate::engine::{Cx, Outcome, Report, duplicate, listed};
use crate::event::{DocPath, Document, Kind};
use crate::store::{At, Edits, Guard, StoreError, Write};
use crate::value::Value;
use crate::{Error, Result, hash};

/// Firestore's limit on a request is 10 MiB.
const MAX_COMMIT_BYTES: usize = 9 << 20;

pub(super) struct Planned {
    /// Each target, and whether it may be created.
    pub targets: Vec<(bool, DocPath)>,
    /// Edits that give the same result in any order.
    pub always: Edits,
    /// Edits to drop if a newer change of the source has been written to the target.
    pub if_latest: Edits,
}

impl Planned {
    /// Reads only what it cannot do without: at first, it assumes that the change is new and
    /// that the targets exist.
    pub(super) async fn commit(self, cx: &Cx<'_>) -> Result<Report> {
        let edits = [&self.always[..], &self.if_latest[..]].concat();
        let size = Write::merge(cx.change.path().clone(), edits).size();
        if size.saturating_mul(self.targets.len()) > MAX_COMMIT_BYTES {
            return Err(Error::park("the writes to all targets are too large for one commit"));
        }
        let outdated = self.is_forgotten(cx).await?;
        let mut first = true;
        loop {
            let (mut writes, mut written, mut stale) = (vec![cx.dedup()], Vec::new(), false);
            let Some(found) = self.look(cx, first).await? else { return Ok(duplicate()) };
            for ((create, target), (exists, latest)) in self.targets.iter().zip(found) {
                let mut edits = self.always.clone();
                if outdated || is_newer(latest.as_ref(), cx)? {
                    stale = true;
                } else if exists && !self.if_latest.is_empty() {
                    edits.extend(self.if_latest.iter().cloned());
                    writes.push(mark_latest(cx, target).only_if(Guard::unchanged(latest.as_ref())));
                }
                if exists && !edits.is_empty() {
                    let guard = if *create { Guard::None } else { Guard::Exists };
                    writes.push(Write::merge(target.clone(), edits).only_if(guard));
                    written.push(target);
                }
            }
            match cx.db().commit(cx.chained(writes).await?).await {
                Ok(()) if !written.is_empty() => {
                    return Ok(Outcome::Applied.because(listed(written)));
                }
                Ok(()) if stale => {
                    return Ok(Outcome::Stale.because("a newer change was already written"));
                }
                Ok(()) => {
                    return Ok(
                        Outcome::Skipped.because("the target does not exist; see `create_target`")
                    );
                }
                Err(StoreError::Exists) if self.if_latest.is_empty() => return Ok(duplicate()),
                Err(error) if error.is_conflict() => first = false,
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// For each target, whether it can be written and its mark. `None` for a duplicate.
    async fn look(
        &self,
        cx: &Cx<'_>,
        first: bool,
    ) -> Result<Option<Vec<(bool, Option<Document>)>>> {
        let assumes_no_mark = first && cx.change.kind() == Kind::Created;
        let marks = !(self.if_latest.is_empty() || assumes_no_mark);
        let mut paths = Vec::from_iter((!first).then(|| cx.dedup_path()));
        for (create, target) in &self.targets {
            paths.extend((!first && !create).then(|| target.clone()));
            paths.extend(marks.then(|| latest_path(cx, target)));
        }
        let mut found = cx.db().get_all(&paths, &At::Now).await?.items.into_iter();
        let mut next = |asked: bool| if asked { found.next() } else { None };
        if next(!first).flatten().is_some() {
            return Ok(None);
        }
        let state = |(create, _): &(bool, _)| {
            (next(!first && !create).is_none_or(|target| target.is_some()), next(marks).flatten())
        };
        Ok(Some(self.targets.iter().map(state).collect()))
    }

    /// Whether a replay is so late that the mark of a newer change may have expired.
    async fn is_forgotten(&self, cx: &Cx<'_>) -> Result<bool> {
        if !cx.replay
            || self.if_latest.is_empty()
            || cx.db().now().since(cx.change.time()) < RETENTION
        {
            return Ok(false);
        }
        let current = cx.db().get(cx.change.path()).await?;
        Ok(current.map(|now| now.update_time) != cx.change.after().map(|then| then.update_time))
    }
}

fn latest_path(cx: &Cx, target: &DocPath) -> DocPath {
    let id = hash::id([cx.change.path().as_str(), target.as_str()]);
    bookkeeping::mark_path(&cx.site.route.name, &format!("latest-{id}"))
}

/// Records the version of the source that `target` now shows.
fn mark_latest(cx: &Cx, target: &DocPath) -> Write {
    let version = cx.change.version();
    let fields =
        bookkeeping::record([("time", version.time.into()), ("rank", version.rank.into())]);
    Write::set(latest_path(cx, target), bookkeeping::expiring(fields, cx.db().now()))
}

fn is_newer(mark: Option<&Document>, cx: &Cx) -> Result<bool> {
    let Some(fields) = mark.map(bookkeeping::open).transpose()? else { return Ok(false) };
    let (time, rank) = (
        fields.get("time").and_then(Value::as_timestamp),
        fields.get("rank").and_then(Value::as_integer),
    );
    let version = cx.change.version();
    Ok(time.zip(rank) > Some((version.time, version.rank)))
}
