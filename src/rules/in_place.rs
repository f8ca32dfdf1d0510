//! What the rules that keep a document's own fields share: compare, then write under a
//! precondition. They need no bookkeeping.

use futures::{StreamExt, TryStreamExt, stream};

use crate::Result;
use crate::engine::{Cx, Outcome, Report, Warnings, listed};
use crate::event::Document;
use crate::route::Captures;
use crate::store::{At, Conflicts, Db, Edit, Edits, Guard, MAX_COMMIT_BYTES, StoreError, Write};
use crate::upkeep::{Audit, Finding, Listing, Run};
use crate::value::{FieldPath, Value};

/// Writes in flight, once a page has to be written a document at a time.
const CONCURRENCY: usize = 16;

/// The edits that a document needs. None, if it is right.
pub(super) type Needs<'a> = &'a (dyn Fn(&Document, &Captures, &Warnings) -> Edits + Sync);

/// The edit that gives a field its value, or removes it, unless the field is right already.
pub(super) fn edit(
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

/// Writes `edits`, decided on the event's document. If that has moved on, reads it and lets
/// `decide` choose new edits, or the report with which to stop.
pub(super) async fn settle(
    cx: &Cx<'_>,
    edits: Edits,
    decide: impl Fn(&Document) -> Result<Edits, Report>,
) -> Result<Report> {
    let mut next = cx
        .change
        .timed
        .then(|| (listed(edits.iter().map(|e| &e.0)), guarded(cx.change.document(), edits)));
    let mut conflicts = Conflicts::default();
    loop {
        if let Some((fields, write)) = next
            && conflicts.passed(cx.db().commit(cx.chained(vec![write]).await?).await).await?
        {
            return Ok(Outcome::Applied.because(fields));
        }
        let Some(current) = cx.db().get(cx.change.path()).await? else {
            return Ok(Outcome::Skipped.because("the document is not in Firestore"));
        };
        next = match decide(&current) {
            Ok(edits) if edits.is_empty() => {
                return Ok(Outcome::Duplicate.because("the document is already right"));
            }
            Ok(edits) => Some((listed(edits.iter().map(|e| &e.0)), guarded(&current, edits))),
            Err(report) => return Ok(report),
        };
    }
}

/// Puts a page of documents right, and counts those written.
pub(super) async fn repair(
    db: &Db,
    page: &[(Document, Captures)],
    needs: Needs<'_>,
    problems: &Warnings,
) -> Result<u64> {
    let edits = page.iter().map(|entry| (entry, needs(&entry.0, &entry.1, problems)));
    let (wrong, writes): (Vec<_>, Vec<_>) = edits
        .filter(|(_, edits)| !edits.is_empty())
        .map(|(entry, edits)| (entry, guarded(&entry.0, edits)))
        .unzip();
    if writes.iter().map(Write::size).sum::<usize>() <= MAX_COMMIT_BYTES {
        match db.commit(writes).await {
            Ok(()) => return Ok(wrong.len() as u64),
            Err(error) if error.is_conflict() || matches!(error, StoreError::Invalid(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let each: Vec<_> = wrong
        .into_iter()
        .map(|(doc, params)| repair_one(db, doc, params, needs, problems))
        .collect();
    stream::iter(each)
        .buffer_unordered(CONCURRENCY)
        .try_fold(0, async |sum, written| Ok(sum + written))
        .await
}

async fn repair_one(
    db: &Db,
    first: &Document,
    params: &Captures,
    needs: Needs<'_>,
    problems: &Warnings,
) -> Result<u64> {
    let (mut current, mut conflicts) = (Some(first.clone()), Conflicts::default());
    while let Some(document) = current {
        let edits = needs(&document, params, problems);
        if edits.is_empty() {
            break;
        }
        match db.commit(vec![guarded(&document, edits)]).await {
            Ok(()) => return Ok(1),
            Err(error) if error.is_conflict() => {
                conflicts.wait().await?;
                current = db.get(&first.path).await?;
            }
            Err(StoreError::Invalid(cause)) => {
                problems.add(format!("cannot write `{}`: {cause}", first.path));
                break;
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(0)
}

pub(super) async fn backfill(run: &mut Run<'_>, needs: Needs<'_>) -> Result {
    let db = run.site.db();
    let mut listing = run.listing(0, &run.site.route.source);
    while let Some(page) = listing.next(db, &At::Now).await? {
        let problems = Warnings::default();
        let written = repair(db, &page.documents, needs, &problems).await?;
        run.note(&problems);
        run.advance(page.position, page.documents.len(), written).await?;
    }
    Ok(())
}

pub(super) async fn verify(audit: &mut Audit<'_>, needs: Needs<'_>) -> Result {
    let (db, ignored) = (audit.site.db(), Warnings::default());
    let mut listing = Listing::new(&audit.site.route.source);
    while let Some(page) = listing.next(db, &audit.snapshot()).await? {
        audit.saw(page.time, page.documents.len());
        let edits = page.documents.iter().map(|(doc, params)| (doc, needs(doc, params, &ignored)));
        let suspects: Vec<_> = edits.filter(|(_, edits)| !edits.is_empty()).collect();
        let seen: Vec<_> =
            suspects.iter().map(|(doc, _)| (doc.path.clone(), Some(doc.update_time))).collect();
        let stuck = audit.stay_unchanged(&seen).await?;
        for ((document, edits), _) in suspects.into_iter().zip(stuck).filter(|(_, stuck)| *stuck) {
            for (field, edit) in edits {
                let right = if let Edit::Set(value) = edit { Some(value) } else { None };
                audit.report(Finding::new(
                    &document.path,
                    &field,
                    field.get(&document.fields).cloned(),
                    right,
                ));
            }
        }
    }
    Ok(())
}
