//! Commits a write rule's edits with its dedup document.

use super::mark;
use crate::bookkeeping::RETENTION;
use crate::engine::{Cx, Outcome, Report, duplicate, listed};
use crate::event::{DocPath, Document, Kind};
use crate::store::{At, Conflicts, Edit, Edits, Guard, MAX_COMMIT_BYTES, StoreError, Write};
use crate::{Error, Result};

pub(super) struct Planned {
    /// Each target, and whether it may be created.
    pub targets: Vec<(bool, DocPath)>,
    /// Edits that give the same result in any order.
    pub always: Edits,
    /// Edits to drop if a newer change has been written to the target.
    pub if_latest: Edits,
}

/// What is known of one target.
struct Seen {
    /// `None` if it was not read.
    document: Option<Option<Document>>,
    mark: Option<Document>,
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
        let (mut first, mut conflicts, mut turn) = (true, Conflicts::default(), None);
        loop {
            let (mut writes, mut written, mut missing) = (vec![cx.dedup()], Vec::new(), false);
            let Some(found) = self.look(cx, first).await? else { return Ok(duplicate()) };
            for ((create, target), seen) in self.targets.iter().zip(found) {
                let mut edits = self.always.clone();
                if !(outdated
                    || self.if_latest.is_empty()
                    || mark::is_newer(seen.mark.as_ref(), cx)?)
                {
                    edits.extend(self.if_latest.iter().cloned());
                    // Even for a missing target, which an older change could go on to create.
                    writes.push(mark::write(cx, target, seen.mark.as_ref()));
                }
                let guard = match &seen.document {
                    Some(None) => {
                        missing = true;
                        continue;
                    }
                    _ if *create => Guard::None,
                    _ if target != cx.change.path() || is_sample(cx) => Guard::Exists,
                    None => Guard::unchanged(Some(cx.change.document())),
                    Some(Some(current)) => {
                        self.spare_newer_writes(cx, current, seen.mark.as_ref(), &mut edits)
                    }
                };
                if !edits.is_empty() {
                    writes.push(Write::merge(target.clone(), edits).only_if(guard));
                    written.push(target);
                }
            }
            let committed = cx.db().commit(cx.chained(writes).await?).await;
            if committed == Err(StoreError::Exists) && self.if_latest.is_empty() {
                return Ok(duplicate());
            }
            if conflicts.passed(committed).await? {
                return Ok(match (written.is_empty(), missing) {
                    (false, _) => Outcome::Applied.because(listed(written)),
                    (true, true) => {
                        Outcome::Skipped.because("the target does not exist; see `create_target`")
                    }
                    (true, false) => Outcome::Stale.because("a newer change was already written"),
                });
            }
            first = false;
            // Rivals for one mark line up, so each needs one more try and not many.
            if let ([(_, target)], None, false) =
                (&self.targets[..], &turn, self.if_latest.is_empty())
            {
                turn = Some(cx.site.database.turns.take(target.as_str()).await);
            }
        }
    }

    /// For a source that has moved on since the event: keeps the edits that undo nothing.
    fn spare_newer_writes(
        &self,
        cx: &Cx,
        current: &Document,
        mark: Option<&Document>,
        edits: &mut Edits,
    ) -> Guard {
        let then = cx.change.document();
        if current.create_time > then.update_time {
            // Another document has taken its place.
            edits.clear();
        }
        let overwrites = |edit: &Edit| matches!(edit, Edit::Set(_) | Edit::Delete);
        let wrote_since = mark.is_some_and(|mark| mark.update_time > then.update_time);
        edits.retain(|(field, edit)| {
            let by_this_rule = wrote_since && self.if_latest.iter().any(|(own, _)| own == field);
            !overwrites(edit)
                || by_this_rule
                || field.get(&current.fields) == field.get(&then.fields)
        });
        match edits.iter().any(|(_, edit)| overwrites(edit)) {
            true => Guard::unchanged(Some(current)),
            false => Guard::Exists,
        }
    }

    /// `None` for a duplicate.
    async fn look(&self, cx: &Cx<'_>, first: bool) -> Result<Option<Vec<Seen>>> {
        let assumes_no_mark = first && cx.change.kind() == Kind::Created;
        let marks = !(self.if_latest.is_empty() || assumes_no_mark);
        let mut paths = Vec::from_iter((!first).then(|| cx.dedup_path()));
        for (create, target) in &self.targets {
            paths.extend((!first && !create).then(|| target.clone()));
            paths.extend(marks.then(|| mark::path(cx, target)));
        }
        let mut found = cx.db().get_all(&paths, &At::Now).await?.items.into_iter();
        let mut next = |asked: bool| if asked { found.next() } else { None };
        if next(!first).flatten().is_some() {
            return Ok(None);
        }
        let seen = |(create, _): &(bool, _)| Seen {
            document: next(!first && !create),
            mark: next(marks).flatten(),
        };
        Ok(Some(self.targets.iter().map(seen).collect()))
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

/// Whether the event's times say nothing of the stored document. No real one comes so late.
fn is_sample(cx: &Cx) -> bool {
    !cx.change.timed || !cx.replay && cx.db().now().since(cx.change.time()) > RETENTION
}
