//! `backfill` and `verify`: each source, and then each that the register knows and that is gone.

use futures::{StreamExt, TryStreamExt, stream};

use super::pass::Pass;
use super::register::{Register, SourceEntry};
use super::{CONCURRENCY, Mirror, target};
use crate::Result;
use crate::event::{DocPath, Document};
use crate::rule::follow::Survey;
use crate::rule::{Audit, Listing, Position, Run, Site, Warnings};
use crate::store::{At, Query, Scan};

const SOURCES: u32 = 0;
const ENTRIES: u32 = 1;

fn entries(site: Site) -> Scan {
    Scan::new(Query::collection(&Register::of(site.route.filing.name()).sources())).page_size(200)
}

/// The sources of these entries that have targets, and that a listing may not have had.
async fn departed(site: Site<'_>, entries: &[Document], at: &At) -> Result<Vec<DocPath>> {
    let mut known = Vec::new();
    for entry in entries {
        let SourceEntry { source, targets, checked_at } = SourceEntry::read(Some(entry))?;
        let source = DocPath::parse(&source).ok().filter(|_| !targets.is_empty());
        known.extend(source.map(|source| (source, checked_at)));
    }
    let mut gone = Vec::new();
    for some in known.chunks(50) {
        let paths: Vec<_> = some.iter().map(|(path, _)| path.clone()).collect();
        for ((path, checked_at), found) in
            some.iter().zip(site.db().get_all(&paths, at).await?.items)
        {
            // Outside a snapshot, one that was missing for the listing may be back by now.
            let is_back =
                |found: Document| matches!(at, At::Now) && found.create_time > *checked_at;
            let is_gone = found.is_none_or(is_back) || !site.route.source.contains(path);
            gone.extend(is_gone.then(|| path.clone()));
        }
    }
    Ok(gone)
}

pub(super) async fn backfill(rule: &Mirror, run: &mut Run<'_>) -> Result {
    let (site, survey) = (run.site, Survey::new(run.site, run.board.clone()));
    let mut listing = run.listing(SOURCES, &site.route.source);
    while let Some(page) = listing.next(site.db(), &At::Now).await? {
        let paths: Vec<_> = page.documents.into_iter().map(|(source, _)| source.path).collect();
        let written = rule.put_all_right(&survey, &paths, &run.problems).await?;
        run.advance(page.position, paths.len(), written).await?;
    }
    let mut scan = entries(site).after(run.resume(ENTRIES).and_then(|from| from.after()));
    while let Some(page) = scan.next(site.db(), &At::Now).await? {
        let gone = departed(site, &page.items, &At::Now).await?;
        let written = rule.put_all_right(&survey, &gone, &run.problems).await?;
        if let Some(last) = page.items.last() {
            let position = Position::new(ENTRIES, 0, Some(&last.path));
            run.advance(position, page.items.len(), written).await?;
        }
    }
    Ok(())
}

pub(super) async fn verify(rule: &Mirror, audit: &mut Audit<'_>) -> Result {
    let site = audit.site;
    let mut listing = Listing::new(&site.route.source);
    while let Some(page) = listing.next(site.db(), &audit.snapshot()).await? {
        audit.saw(page.time, page.documents.len());
        let paths: Vec<_> = page.documents.into_iter().map(|(source, _)| source.path).collect();
        check(rule, audit, Survey::of(audit, page.time), &paths).await?;
    }
    let mut scan = entries(site);
    while let Some(page) = scan.next(site.db(), &audit.snapshot()).await? {
        audit.saw(page.time, page.items.len());
        let gone = departed(site, &page.items, &At::Time(page.time)).await?;
        check(rule, audit, Survey::of(audit, page.time), &gone).await?;
    }
    Ok(())
}

async fn check(
    rule: &Mirror,
    audit: &mut Audit<'_>,
    survey: Survey<'_>,
    sources: &[DocPath],
) -> Result {
    let (survey, notes) = (&survey, &audit.notes);
    let look = |source| async move {
        let warnings = Warnings::default();
        let plan = Pass::plan(rule, survey, source, &warnings).await;
        let plan = super::spared(plan, &warnings)?.unwrap_or_default();
        notes.add_about(source, &warnings);
        let wrong = plan.targets.into_iter().map(|(write, now)| {
            let seen = (write.path.clone(), now.as_ref().map(|now| now.update_time));
            ([seen, (source.clone(), plan.updated)], target::findings(&write, now.as_ref()))
        });
        Ok::<Vec<_>, crate::Error>(wrong.collect())
    };
    let looks = stream::iter(Vec::from_iter(sources.iter().map(look))).buffered(CONCURRENCY);
    let suspects: Vec<_> = looks.try_concat().await?;
    let seen: Vec<_> = suspects.iter().flat_map(|(seen, _)| seen.clone()).collect();
    let stuck = audit.stay_unchanged(&seen).await?;
    for ((_, findings), _) in
        suspects.into_iter().zip(stuck.chunks(2)).filter(|it| it.1 == [true; 2])
    {
        findings.into_iter().for_each(|finding| audit.report(finding));
    }
    Ok(())
}
