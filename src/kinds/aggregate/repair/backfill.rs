//! Makes members agree with sources, totals with members, and targets with totals.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;

use super::missing::Missing;
use super::strays::{Stray, Strays};
use super::walk::{Section, Walk};
use crate::event::{DocPath, Document};
use crate::kinds::aggregate::aggregation::{Aggregation, GROUPS, GroupId};
use crate::kinds::aggregate::ledger::{Group, Member, path_in};
use crate::kinds::aggregate::queue::{Job, Origin, Queues, Task, Verdict};
use crate::kinds::aggregate::rule::Aggregate;
use crate::rule::{Position, Run, START_SCAN_LIMIT, Warnings};
use crate::store::{At, Guard, Query, Scan, StoreError, Write};
use crate::value::Timestamp;
use crate::{Error, Result};

const SOURCES: u32 = 0;
const LEDGER: u32 = 1;
const TARGETS: u32 = 2;

/// How often a target is counted again for a field that fits once more, if events keep moving it.
const RECOUNTS: usize = 3;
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
async fn commit(run: &Run<'_>, jobs: impl IntoIterator<Item = (GroupId, Task)>) -> Result<u64> {
    let (mut jobs, mut written, problems) = (jobs.into_iter().peekable(), 0, &run.problems);
    while jobs.peek().is_some() {
        let submit = |(group, task): (GroupId, _)| {
            (group.clone(), Queues::of(run.site.database).submit(Job { group, task, depth: None }))
        };
        let (groups, results): (Vec<_>, Vec<_>) = jobs.by_ref().take(WINDOW).map(submit).unzip();
        for (group, result) in groups.iter().zip(join_all(results).await) {
            match result {
                Ok(done) if done.verdict == Verdict::Off => {
                    return Err(Error::retry("the rule was paused"));
                }
                Ok(done) => written += u64::from(done.verdict == Verdict::Applied),
                Err(error) if error.is_retry() => return Err(error),
                Err(error) => problems.add(format!("cannot write `{}`: {error}", group.target)),
            }
        }
    }
    Ok(written)
}

async fn sources(Aggregate(rule): &Aggregate, run: &mut Run<'_>) -> Result {
    let mut listing = run.listing(SOURCES, &run.site.route.source);
    while let Some(page) = listing.next(run.site.db(), &At::Now).await? {
        let (mut jobs, mut written) = (Vec::new(), 0);
        for (document, params) in &page.documents {
            let (source, warnings) = (&document.path, Warnings::default());
            let membership = rule.membership(Some(run.site.scope(document, params, &warnings)));
            run.problems.add_about(source, &warnings);
            for target in &membership.targets {
                let member =
                    Member::seen(source, Some(document), page.time, membership.in_group_of(target));
                let task = Task::Member(member, Origin::Scan { time: page.time });
                jobs.push((rule.group_of(target, source), task));
            }
            if jobs.len() >= WINDOW {
                written += commit(run, std::mem::take(&mut jobs)).await?;
            }
        }
        written += commit(run, jobs).await?;
        run.advance(page.position, page.documents.len(), written).await?;
    }
    Ok(())
}

/// Removes members that the scan did not meet, and mends totals that differ from a recount.
async fn ledger(Aggregate(rule): &Aggregate, run: &mut Run<'_>) -> Result {
    let Some(from) = run.resume(LEDGER) else { return Ok(()) };
    let mut walk = Walk::new(run.site, rule, from.after()).trusting_after(run.started);
    while let Some(mut stretch) = walk.next().await? {
        let (origin, count) = (Origin::Scan { time: stretch.time }, stretch.entries.len());
        let wrong = stretch
            .entries
            .iter_mut()
            .filter_map(|entry| Some((entry.id.clone(), entry.correction.take()?)));
        let corrections: Vec<_> =
            wrong.map(|(id, member)| (id, Task::Member(member, origin))).collect();
        let sections = walk.close(stretch);
        let oversized = sections.iter().filter(|section| section.is_oversized());
        let oversized: Vec<_> = oversized.map(|section| section.target.clone()).collect();
        let repairs: Vec<_> =
            sections.into_iter().flat_map(|section| repairs(rule, section)).collect();
        let mut written = commit(run, repairs.into_iter().chain(corrections)).await?;
        for target in oversized {
            written += restore(rule, run, &target).await?;
        }
        run.advance(Position::new(LEDGER, 0, walk.completed.as_ref()), count, written).await?;
    }
    Ok(())
}

fn repairs(rule: &Arc<Aggregation>, section: Section) -> Vec<(GroupId, Task)> {
    let Section { target, parts, torn, .. } = section;
    let differing =
        parts.into_iter().filter(|(_, part)| !torn && part.stored.totals != part.recount);
    let repairs = differing.map(|(shard, part)| {
        (rule.group(&target, shard), Task::Repair(Box::new((part.stored, part.recount))))
    });
    repairs.filter(|(id, _)| !id.is_rollup()).collect()
}

/// Brings back an oversized field that fits now. Only a recount of a group that has not moved since
/// can, so it comes after the members have been corrected.
async fn restore(rule: &Arc<Aggregation>, run: &Run<'_>, target: &DocPath) -> Result<u64> {
    let mut written = 0;
    for _ in 0..RECOUNTS {
        let mut walk = Walk::from(run.site, rule, target).trusting_after(Timestamp::default());
        let mut section = None;
        while section.is_none()
            && let Some(stretch) = walk.next().await?
        {
            section = walk.close(stretch).into_iter().next();
        }
        let Some(section) = section.filter(|section| section.target == *target) else { break };
        match commit(run, repairs(rule, section)).await? {
            0 => break,
            more => written += more,
        }
    }
    Ok(written)
}

/// A group, and the user's document that should show it.
type Shown = (GroupId, Group, Option<Document>);

async fn targets(Aggregate(rule): &Aggregate, run: &mut Run<'_>) -> Result {
    let Some(from) = run.resume(TARGETS) else { return Ok(()) };
    let mut missing = Missing::new(run.site, rule, run.board.clone(), run.options.create_targets);
    let groups = Query::collection(&format!("{}/{GROUPS}", rule.root()));
    let (db, mut last) = (run.site.db(), None);
    let mut scan = Scan::new(groups).page_size(250).after(from.after());
    while let Some(page) = scan.next(db, &At::Now).await? {
        // A target's shards come together, and may run over into the next page.
        let targets = page.items.iter().filter_map(|document| path_in(&document.fields, "target"));
        let targets: BTreeSet<_> =
            targets.filter(|target| last.replace(target.clone()) != last).collect();
        let mut all: Vec<(Shown, Vec<Shown>)> = Vec::new();
        if rule.shards.is_some() {
            for target in &targets {
                all.push(read_sharded(run, rule.group(target, None), page.time).await?);
            }
        } else {
            let targets = Vec::from_iter(targets);
            for (target, shown) in
                targets.iter().zip(db.get_all(&targets, &At::Time(page.time)).await?.items)
            {
                let id = rule.group(target, None);
                let group =
                    Group::read(rule, page.items.iter().find(|stored| stored.path == id.path))?;
                all.extend(group.map(|group| ((id, group, shown), Vec::new())));
            }
        }
        let is_lacking = |(_, group, shown): &Shown| shown.is_none() && group.totals.members > 0;
        let lacking = all.iter().map(|(whole, _)| whole).filter(|whole| is_lacking(whole));
        let lacking = lacking.map(|(id, group, _)| (&id.target, group.existed.is_some())).collect();
        let created = missing.choose(lacking).await?;

        let (mut shard_jobs, mut jobs, mut left) = (Vec::new(), Vec::new(), Vec::new());
        for (whole, shards) in all {
            let (id, create) = (whole.0.clone(), created.contains(&whole.0.target));
            let stands = create || whole.2.is_some();
            left.extend(
                (is_lacking(&whole) && !create && rule.create_target).then(|| id.target.clone()),
            );
            let count = shard_jobs.len();
            shard_jobs
                .extend(shards.into_iter().filter_map(|shard| publication(shard, stands, run)));
            // Writing a shard moves its clock, which the roll-up then has to catch up with.
            let catch_up = (shard_jobs.len() > count).then_some((id, Task::CatchUp));
            jobs.extend(publication(whole, create, run).or(catch_up));
        }
        commit(run, shard_jobs).await?;
        let written = commit(run, jobs).await?;
        // A member that joined while the totals were withheld may just have created its target.
        for (target, now) in left.iter().zip(db.get_all(&left, &At::Now).await?.items) {
            if now.is_none() {
                run.left.add(target);
            }
        }
        let position = Position::new(TARGETS, 0, page.items.last().map(|last| &last.path));
        run.advance(position, page.items.len(), written).await?;
    }
    Ok(())
}

async fn read_sharded(run: &Run<'_>, id: GroupId, time: Timestamp) -> Result<(Shown, Vec<Shown>)> {
    let ids = [id.clone()].into_iter().chain(id.all_shards());
    let paths: Vec<DocPath> = ids.flat_map(|id| [id.path.clone(), id.shown_in()]).collect();
    let mut found = run.site.db().get_all(&paths, &At::Time(time)).await?.items.into_iter();
    let mut next = || (found.next().flatten(), found.next().flatten());
    let (record, target) = next();
    let mut all = Group::before_shards(&id.rule, &Group::read_or_empty(&id.rule, record.as_ref())?);
    let mut shards = Vec::new();
    for shard in id.all_shards() {
        let (stored, shown) = next();
        let Some(group) = Group::read(&id.rule, stored.as_ref())? else { continue };
        all.absorb(&group);
        shards.push((shard, group, shown));
    }
    Ok(((id, all, target), shards))
}

/// The job that the user's document needs in order to show its group, if any.
fn publication((id, group, shown): Shown, may_create: bool, run: &Run) -> Option<(GroupId, Task)> {
    let create = shown.is_none() && may_create && group.totals.members > 0;
    let wrong = !id.wrong_in(group.facts(&run.board), shown.as_ref(), &run.problems).is_empty()
        && shown.is_some();
    (create || wrong || group.is_unshown()).then_some((id, Task::Publish { create }))
}

/// Resets totals left by an earlier meaning of the rule, or by whatever kept them before.
async fn strays(aggregate: &Aggregate, run: &mut Run<'_>) -> Result {
    let places = aggregate.places();
    let mut strays =
        Strays::new(run.site, aggregate, &places, run.board.clone(), |stage| run.resume(stage));
    while let Some(found) = strays.next(&At::Now, &run.problems).await? {
        let (mut jobs, mut writes) = (Vec::new(), Vec::new());
        for Stray { group, document, right, former } in found.strays {
            let edits = right.into_iter().map(|(field, value)| (field, value.into()));
            match group {
                Some(id) if !former.is_empty() => jobs.push((id, Task::Forget(former))),
                Some(id) => jobs.push((id, Task::Publish { create: false })),
                None => {
                    writes.push(Write::merge(document.path, edits.collect()).only_if(Guard::Exists))
                }
            }
        }
        let mut written = commit(run, jobs).await?;
        for committed in
            join_all(writes.into_iter().map(|write| run.site.db().commit(vec![write]))).await
        {
            match committed {
                Ok(()) => written += 1,
                Err(StoreError::Missing) => {}
                Err(error) => return Err(error.into()),
            }
        }
        run.advance(found.position, found.read, written).await?;
        if run.options.automatic && strays.by_path.scanned > START_SCAN_LIMIT {
            run.problems.add(
                "there are too many targets to check them all for old totals; run `backfill`"
                    .into(),
            );
            strays.end_search_by_path(&places);
        }
    }
    Ok(())
}
