//! What the rules that keep a document's own fields share: compare, then write under a
//! precondition.

use std::future::ready;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};

use super::{Audit, Cx, Finding, Listing, Outcome, Report, Run, Warnings, listed};
use crate::Result;
use crate::event::Document;
use crate::route::Captures;
use crate::store::{At, Conflicts, Db, Edit, Edits, Guard, MAX_COMMIT_BYTES, StoreError, Write};
use crate::value::{FieldPath, Value};

/// Calls in flight, where a page has to be dealt with a document at a time.
const CONCURRENCY: usize = 32;

/// Says what a document lacks, as it is now and with no event to go by.
#[async_trait]
pub(crate) trait Needs: Sync {
    /// None, if it is right.
    async fn of(
        &self,
        document: &Document,
        params: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits>;
}

/// What to do about a document that has moved on since its event.
pub(crate) enum Decision {
    Write(Edits),
    Stop(Report),
}

/// The edit that gives a field its value, or removes it, unless the field is right already.
pub(crate) fn edit(
    document: &Document,
    field: &FieldPath,
    wanted: Option<Value>,
) -> Option<(FieldPath, Edit)> {
    // By Firestore's equality, or a client that saves 3.0 back as 3 would cause a write.
    let right = match (field.get(&document.fields), &wanted) {
        (Some(found), Some(wanted)) => found.order(wanted).is_eq(),
        (found, wanted) => found.is_none() && wanted.is_none(),
    };
    (!right).then(|| (field.clone(), wanted.into()))
}

fn guarded(document: &Document, edits: Edits) -> Write {
    Write::merge(document.path.clone(), edits).only_if(Guard::UpdatedAt(document.update_time))
}

/// Writes `edits`, decided on the event's document. If that has moved on, reads it and asks `decide`.
pub(crate) async fn settle<F: Future<Output = Result<Decision>>>(
    cx: &Cx<'_>,
    edits: Edits,
    decide: impl Fn(Document) -> F,
) -> Result<Report> {
    let (path, mut conflicts) = (cx.change.path(), Conflicts::default());
    let mut next = cx.change.timed.then(|| (cx.change.document().update_time, edits));
    loop {
        if let Some((version, mut edits)) = next {
            let board = cx.site.database.control.current().await?;
            edits.retain(|(field, _)| !board.has_lost(cx.site.route.id(), path, field));
            if edits.is_empty() {
                return Ok(Outcome::Skipped.because("another version of this rule has the fields"));
            }
            let fields = listed(edits.iter().map(|(field, _)| field));
            let write = Write::merge(path.clone(), edits).only_if(Guard::UpdatedAt(version));
            if conflicts.passed(cx.db().commit(cx.chained(vec![write]).await?).await).await? {
                return Ok(Outcome::Applied.because(fields));
            }
        }
        let Some(current) = cx.db().get(path).await? else {
            return Ok(Outcome::Skipped.because("the document is not in Firestore"));
        };
        let version = current.update_time;
        next = match decide(current).await? {
            Decision::Write(edits) if edits.is_empty() => {
                return Ok(Outcome::Duplicate.because("the document is already right"));
            }
            Decision::Write(edits) => Some((version, edits)),
            Decision::Stop(report) => return Ok(report),
        };
    }
}

type Entry = (Document, Captures);

/// The documents of a page that need edits, with those.
pub(crate) async fn wrong_in<'a>(
    page: &'a [Entry],
    needs: &dyn Needs,
    problems: &Warnings,
) -> Result<Vec<(&'a Entry, Edits)>> {
    let check = |entry @ (document, params): &'a Entry| async move {
        let warnings = Warnings::default();
        let edits = needs.of(document, params, &warnings).await?;
        problems.add_about(&document.path, &warnings);
        Ok((!edits.is_empty()).then_some((entry, edits)))
    };
    let checks = stream::iter(page.iter().map(check).collect::<Vec<_>>()).buffered(CONCURRENCY);
    checks.try_filter_map(|found| ready(Ok(found))).try_collect().await
}

/// Makes those edits, and counts the documents written.
pub(crate) async fn repair(
    db: &Db,
    wrong: Vec<(&Entry, Edits)>,
    needs: &dyn Needs,
    problems: &Warnings,
) -> Result<u64> {
    let write = |(entry, edits): &(&Entry, Edits)| guarded(&entry.0, edits.clone());
    let writes: Vec<_> = wrong.iter().map(write).collect();
    if writes.iter().map(Write::size).sum::<usize>() <= MAX_COMMIT_BYTES {
        match db.commit(writes).await {
            Ok(()) => return Ok(wrong.len() as u64),
            Err(error) if error.is_conflict() || matches!(error, StoreError::Invalid(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let each = |(entry, edits)| repair_one(db, entry, edits, needs, problems);
    stream::iter(wrong.into_iter().map(each).collect::<Vec<_>>())
        .buffer_unordered(CONCURRENCY)
        .try_fold(0, async |sum, written| Ok(sum + written))
        .await
}

async fn repair_one(
    db: &Db,
    (first, params): &Entry,
    edits: Edits,
    needs: &dyn Needs,
    problems: &Warnings,
) -> Result<u64> {
    let (mut write, mut conflicts) = (guarded(first, edits), Conflicts::default());
    loop {
        match db.commit(vec![write]).await {
            Ok(()) => return Ok(1),
            Err(error) if error.is_conflict() => conflicts.wait().await?,
            Err(StoreError::Invalid(cause)) => {
                problems.add(format!("cannot write `{}`: {cause}", first.path));
                return Ok(0);
            }
            Err(error) => return Err(error.into()),
        }
        let Some(current) = db.get(&first.path).await? else { return Ok(0) };
        // What fails on this version is for its own event to report.
        write = match needs.of(&current, params, &Warnings::default()).await? {
            edits if edits.is_empty() => return Ok(0),
            edits => guarded(&current, edits),
        };
    }
}

pub(crate) async fn backfill(run: &mut Run<'_>, needs: &dyn Needs) -> Result {
    let db = run.site.db();
    let mut listing = run.listing(0, &run.site.route.source);
    while let Some(page) = listing.next(db, &At::Now).await? {
        let wrong = wrong_in(&page.documents, needs, &run.problems).await?;
        let written = repair(db, wrong, needs, &run.problems).await?;
        run.advance(page.position, page.documents.len(), written).await?;
    }
    Ok(())
}

pub(crate) async fn verify(audit: &mut Audit<'_>, needs: &dyn Needs) -> Result {
    let db = audit.site.db();
    let mut listing = Listing::new(&audit.site.route.source);
    while let Some(page) = listing.next(db, &audit.snapshot()).await? {
        audit.saw(page.time, page.documents.len());
        let suspects = wrong_in(&page.documents, needs, &audit.notes).await?;
        let seen: Vec<_> = suspects
            .iter()
            .map(|((doc, _), _)| (doc.path.clone(), Some(doc.update_time)))
            .collect();
        let stuck = audit.stay_unchanged(&seen).await?;
        for (((document, _), edits), _) in suspects.into_iter().zip(stuck).filter(|(_, is)| *is) {
            for (field, edit) in edits {
                let right = if let Edit::Set(value) = edit { Some(value) } else { None };
                let found = field.get(&document.fields).cloned();
                audit.report(Finding::new(&document.path, &field, found, right));
            }
        }
    }
    Ok(())
}
