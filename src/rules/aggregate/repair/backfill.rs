//! Makes members agree with sources, totals with members, and targets with totals.

use std::collections::BTreeSet;

use futures::future::join_all;

use super::walk::Walk;
use crate::bookkeeping::{self, GROUPS};
use crate::engine::{Stage, Warnings};
use crate::event::{DocPath, Document};
use crate::rules::aggregate::aggregation::GroupId;
use crate::rules::aggregate::ledger::{Group, Member, path_in};
use crate::rules::aggregate::queue::{Job, Origin, Task, Verdict};
use crate::rules::aggregate::rule::Aggregate;
use crate::store::{At, Query, Scan};
use crate::upkeep::{Position, Run, START_SCAN_LIMIT};
use crate::value::Timestamp;
use crate::{Error, Result};

const SOURCES: u32 = 0;
const LEDGER: u32 = 1;
const TARGETS: u32 = 2;
const STRAYS: u32 = 3;

/// Jobs in flight. A document can be in any number of groups.
const WINDOW: usize = 1000;

pub(super) async fn run(rule: &Aggregate, run: &mut Run<'_>) -> Result {
    sources(rule, run).await?;
    ledger(rule, run).await?;
    run.publish().await?;
    targets(rule, run).await?;
    strays(rule, run).await
}

/// Commits jobs through the same queues as events, and counts those that wrote.
async fn commit(run: &mut Run<'_>, jobs: impl IntoIterator<Item = (GroupId, Task)>) -> Result<u64> {
    let (mut jobs, mut written, problems) = (jobs.into_iter().peekable(), 0, Warnings::default());
    while jobs.peek().is_some() {
        let submit = |(group, task): (GroupId, _)| {
            (group.clone(), run.site.database.queues.submit(Job { group, task, depth: None }))
        };
        let (groups, results): (Vec<_>, Vec<_>) = jobs.by_ref().take(WINDOW).map(submit).unzip();
        for (group, result) in groups.iter().zip(join_all(results).await) {
            match result {
                Ok(done) if done.verdict == Verdict::Off => {
                    return Err(Error::retry("the rule was paused"));
                }
                Ok(done) => {
                    written += u64::from(done.verdict == Verdict::Applied);
                    done.warn_of_oversized(group, &problems);
                }
                Err(error) if error.is_retry() => return Err(error),
                Err(error) => problems.add(format!("cannot write `{}`: {error}", group.target)),
            }
        }
    }
    run.note(&problems);
    Ok(written)
}

async fn sources(Aggregate(rule): &Aggregate, run: &mut Run<'_>) -> Result {
    let mut listing = run.listing(SOURCES, &run.site.route.source);
    while let Some(page) = listing.next(run.site.db(), &At::Now).await? {
        let (warnings, mut jobs, mut written) = (Warnings::default(), Vec::new(), 0);
        for (document, params) in &page.documents {
            let membership = rule.membership(Some(document), params, &warnings);
            for target in &membership.targets {
                let member = Member::seen(
                    &document.path,
                    Some(document),
                    page.time,
                    membership.in_group_of(target),
                );
                jobs.push((
                    rule.group_of(target, &document.path),
                    Task::Member(member, Origin::Scan { time: page.time, news: true }),
                ));
            }
            if jobs.len() >= WINDOW {
                written += commit_scanned(run, std::mem::take(&mut jobs)).await?;
            }
        }
        written += commit_scanned(run, jobs).await?;
        run.note(&warnings);
        run.advance(page.position, page.documents.len(), written).await?;
    }
    Ok(())
}

/// Commits members, without letting them bring back a target that an earlier generation showed.
async fn commit_scanned(run: &mut Run<'_>, mut jobs: Vec<(GroupId, Task)>) -> Result<u64> {
    let Some(rule) = jobs.first().map(|(id, _)| id.rule.clone()) else { return Ok(0) };
    let earlier =
        run.state.seen.keys().filter(|generation| {
            **generation != rule.generation && run.state.stage != Stage::Ready
        });
    let ids: BTreeSet<_> = jobs.iter().map(|(id, _)| rule.group(&id.target, None).path).collect();
    let mut shown = BTreeSet::new();
    for root in earlier.map(|generation| bookkeeping::totals_root(&rule.name, generation)) {
        let paths: Vec<_> = ids.iter().map(|path| root.child(GROUPS, path.id())).collect();
        shown.extend(
            run.site
                .db()
                .get_all(&paths, &At::Now)
                .await?
                .items
                .iter()
                .flatten()
                .filter_map(Group::shown_target),
        );
    }
    for (id, task) in &mut jobs {
        if let Task::Member(_, Origin::Scan { news, .. }) = task {
            *news = !shown.contains(&id.target);
        }
    }
    commit(run, jobs).await
}

/// Removes members that the scan did not meet, and mends totals that differ from a recount.
async fn ledger(Aggregate(rule): &Aggregate, run: &mut Run<'_>) -> Result {
    let Some(from) = run.resume(LEDGER) else { return Ok(()) };
    let mut walk = Walk::new(run.site, rule, from.after()).trusting_after(run.started);
    while let Some(mut stretch) = walk.next().await? {
        let (origin, count) =
            (Origin::Scan { time: stretch.time, news: false }, stretch.entries.len());
        let wrong = stretch
            .entries
            .iter_mut()
            .filter_map(|entry| Some((entry.id.clone(), entry.correction.take()?)));
        let mut jobs: Vec<_> =
            wrong.map(|(id, member)| (id, Task::Member(member, origin))).collect();
        let mut repairs = Vec::new();
        for section in walk.close(stretch) {
            let differing = section
                .parts
                .into_iter()
                .filter(|(_, part)| !section.torn && part.stored.totals != part.recount);
            let repair = differing.map(|(shard, part)| {
                (
                    rule.group(&section.target, shard),
                    Task::Repair(Box::new((part.stored, part.recount))),
                )
            });
            repairs.extend(repair.filter(|(id, _)| !id.is_rollup()));
        }
        // Repairs go first: on a group that has not moved, one also restores an oversized field.
        jobs.splice(..0, repairs);
        let written = commit(run, jobs).await?;
        run.advance(Position::new(LEDGER, 0, walk.completed.as_ref()), count, written).await?;
    }
    Ok(())
}

async fn targets(aggregate: &Aggregate, run: &mut Run<'_>) -> Result {
    let (rule, db) = (&aggregate.0, run.site.db());
    let Some(from) = run.resume(TARGETS) else { return Ok(()) };
    let restores =
        aggregate.target_must_exist() || rule.create_target && run.options.create_targets;
    let mut scan = Scan::new(Query::collection(&format!("{}/{GROUPS}", rule.root)))
        .page_size(250)
        .after(from.after());
    while let Some(page) = scan.next(db, &At::Now).await? {
        let targets: BTreeSet<_> =
            page.items.iter().filter_map(|document| path_in(&document.fields, "target")).collect();
        let ids: Vec<_> = targets.iter().map(|target| rule.group(target, None)).collect();
        let mut jobs = Vec::new();
        if rule.shards.is_some() {
            for id in ids {
                jobs.extend(check_sharded(run, id, restores, page.time).await?);
            }
        } else {
            let shown = db.get_all(&Vec::from_iter(targets), &At::Time(page.time)).await?.items;
            for (id, shown) in ids.into_iter().zip(shown) {
                let stored = page.items.iter().find(|document| document.path == id.path);
                let group = Group::read(rule, stored)?;
                jobs.extend(
                    group.and_then(|group| publication(id, &group, shown.as_ref(), restores)),
                );
            }
        }
        let written = commit(run, jobs).await?;
        run.advance(
            Position::new(TARGETS, 0, page.items.last().map(|last| &last.path)),
            page.items.len(),
            written,
        )
        .await?;
    }
    Ok(())
}

/// The jobs that a target and its shard documents need.
async fn check_sharded(
    run: &Run<'_>,
    id: GroupId,
    restores: bool,
    time: Timestamp,
) -> Result<Vec<(GroupId, Task)>> {
    let ids: Vec<_> = [id.clone()].into_iter().chain(id.all_shards()).collect();
    let paths: Vec<DocPath> = ids.iter().flat_map(|id| [id.path.clone(), id.shown_in()]).collect();
    let found = run.site.db().get_all(&paths, &At::Time(time)).await?.items;
    let Some(([record, target], shards)) = found.as_chunks::<2>().0.split_first() else {
        return Ok(Vec::new());
    };
    let mut all = Group {
        shown: Group::read_or_empty(&id.rule, record.as_ref())?.shown,
        ..Group::empty(&id.rule)
    };
    let mut jobs = Vec::new();
    for (shard, [stored, shown]) in id.all_shards().zip(shards) {
        let Some(group) = Group::read(&id.rule, stored.as_ref())? else { continue };
        all.absorb(&group);
        jobs.extend(publication(shard, &group, shown.as_ref(), restores || target.is_some()));
    }
    // Writing a shard moves its clock, which the roll-up then has to catch up with.
    let catch_up = (!jobs.is_empty()).then(|| (id.clone(), Task::CatchUp));
    let rollup = publication(id, &all, target.as_ref(), restores).or(catch_up);
    for (group, task) in jobs {
        run.site.database.queues.submit(Job { group, task, depth: None }).await?;
    }
    Ok(Vec::from_iter(rollup))
}

/// The job that `shown` needs in order to show `group`, if any.
fn publication(
    id: GroupId,
    group: &Group,
    shown: Option<&Document>,
    restores: bool,
) -> Option<(GroupId, Task)> {
    let create = shown.is_none() && restores && group.totals.members > 0;
    let wrong = shown.is_some() && !id.wrong_in(shown, &group.totals).is_empty();
    (create || wrong || group.is_unshown()).then_some((id, Task::Publish { create }))
}

/// Resets totals left by an earlier meaning of the rule, or by whatever kept them before.
async fn strays(aggregate: &Aggregate, run: &mut Run<'_>) -> Result {
    if aggregate.0.target.is_reference() {
        return Ok(());
    }
    let places = aggregate.places();
    let mut listing = run.listing(STRAYS, &places);
    while let Some(page) = listing.next(run.site.db(), &At::Now).await? {
        let strays = aggregate.strays(run.site.db(), &page).await?;
        let jobs: Vec<_> =
            strays.into_iter().map(|(id, _)| (id, Task::Publish { create: false })).collect();
        let written = commit(run, jobs).await?;
        run.advance(page.position, page.documents.len(), written).await?;
        if run.options.automatic && listing.scanned > START_SCAN_LIMIT {
            run.problems.add(
                "there are too many targets to check them all for old totals; run `backfill`"
                    .into(),
            );
            break;
        }
    }
    Ok(())
}
