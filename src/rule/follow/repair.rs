//! Putting a page of documents right, for `backfill`, `verify` and `sweep`.

use futures::{StreamExt, TryStreamExt, stream};

use super::{Needs, Survey};
use crate::Result;
use crate::event::Document;
use crate::route::Captures;
use crate::rule::{Audit, Finding, Listing, Run, Warnings};
use crate::store::{At, Conflicts, Edit, Edits, Guard, MAX_COMMIT_BYTES, StoreError, Write};

/// Calls in flight, where a page has to be dealt with a document at a time.
const CONCURRENCY: usize = 32;

fn guarded(document: &Document, edits: Edits) -> Write {
    Write::merge(document.path.clone(), edits).only_if(Guard::UpdatedAt(document.update_time))
}

type Entry = (Document, Captures);

/// The documents of a page that need edits, with those.
pub(crate) async fn wrong_in<'a>(
    survey: &Survey<'_>,
    page: &'a [Entry],
    needs: &dyn Needs,
    problems: &Warnings,
) -> Result<Vec<(&'a Entry, Edits)>> {
    let all = page.iter().zip(needs.of_page(survey, page, problems).await?);
    Ok(all.filter(|(_, edits)| !edits.is_empty()).collect())
}

pub(super) async fn one_by_one(
    needs: &(impl Needs + ?Sized),
    survey: &Survey<'_>,
    page: &[Entry],
    problems: &Warnings,
) -> Result<Vec<Edits>> {
    let check = async |(document, params): &Entry| {
        let warnings = Warnings::default();
        let edits = needs.of(survey, document, params, &warnings).await?;
        problems.add_about(&document.path, &warnings);
        Ok(edits)
    };
    let checks: Vec<_> = page.iter().map(check).collect();
    stream::iter(checks).buffered(CONCURRENCY).try_collect().await
}

/// Makes those edits, and counts the documents written.
pub(crate) async fn repair(
    survey: &Survey<'_>,
    wrong: Vec<(&Entry, Edits)>,
    needs: &dyn Needs,
    problems: &Warnings,
) -> Result<u64> {
    let write = |(entry, edits): &(&Entry, Edits)| guarded(&entry.0, edits.clone());
    let writes: Vec<_> = wrong.iter().map(write).collect();
    if writes.iter().map(Write::size).sum::<usize>() <= MAX_COMMIT_BYTES {
        match survey.commit(writes).await? {
            Ok(()) => return Ok(wrong.len() as u64),
            Err(error) if error.is_conflict() || matches!(error, StoreError::Invalid(_)) => {}
            Err(error) => return Err(error.into()),
        }
    }
    let each = |(entry, edits)| repair_one(survey, entry, edits, needs, problems);
    stream::iter(wrong.into_iter().map(each).collect::<Vec<_>>())
        .buffer_unordered(CONCURRENCY)
        .try_fold(0, async |sum, written| Ok(sum + written))
        .await
}

async fn repair_one(
    survey: &Survey<'_>,
    (first, params): &Entry,
    edits: Edits,
    needs: &dyn Needs,
    problems: &Warnings,
) -> Result<u64> {
    let (mut write, mut conflicts) = (guarded(first, edits), Conflicts::default());
    loop {
        match survey.commit(vec![write]).await? {
            Ok(()) => return Ok(1),
            Err(error) if error.is_conflict() => conflicts.wait().await?,
            Err(StoreError::Invalid(cause)) => {
                problems.add(format!("cannot write `{}`: {cause}", first.path));
                return Ok(0);
            }
            Err(error) => return Err(error.into()),
        }
        let Some(current) = survey.site.db().get(&first.path).await? else { return Ok(0) };
        // What fails on this version is for its own event to report.
        write = match needs.of(survey, &current, params, &Warnings::default()).await? {
            edits if edits.is_empty() => return Ok(0),
            edits => guarded(&current, edits),
        };
    }
}

pub(super) async fn backfill(run: &mut Run<'_>, needs: &dyn Needs) -> Result {
    let db = run.site.db();
    let survey = Survey::new(run.site, run.board.clone());
    let mut listing = run.listing(0, &run.site.route.source);
    while let Some(page) = listing.next(db, &At::Now).await? {
        let wrong = wrong_in(&survey, &page.documents, needs, &run.problems).await?;
        let written = repair(&survey, wrong, needs, &run.problems).await?;
        run.advance(page.position, page.documents.len(), written).await?;
    }
    Ok(())
}

pub(super) async fn verify(audit: &mut Audit<'_>, needs: &dyn Needs) -> Result {
    let db = audit.site.db();
    let mut listing = Listing::new(&audit.site.route.source);
    while let Some(page) = listing.next(db, &audit.snapshot()).await? {
        audit.saw(page.time, page.documents.len());
        let survey = Survey::of(audit, page.time);
        let suspects = wrong_in(&survey, &page.documents, needs, &audit.notes).await?;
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
