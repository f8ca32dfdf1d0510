//! One try at a batch: one read, and one commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{join, try_join_all};

use super::fold::{Fold, Stored};
use super::{Done, Shared, Task, Verdict, Waiting, creation, successor};
use crate::event::{DocPath, Document};
use crate::kinds::aggregate::aggregation::GroupId;
use crate::kinds::aggregate::ledger::{Group, Member};
use crate::rule::{Board, Mode, Wanted, Warnings, chain};
use crate::store::{At, Guard, MAX_COMMIT_BYTES, StoreError, Write};
use crate::value::Timestamp;
use crate::{Error, Result};

/// The jobs of one group.
pub(super) struct Work {
    pub group: GroupId,
    pub jobs: Vec<Waiting>,
    /// Kept between tries: each member's write has its own guard.
    pub members: BTreeMap<DocPath, Stored>,
    /// Whether to read the target, rather than assume that it exists.
    pub reads_target: bool,
}

pub(super) enum Failure {
    Commit(StoreError),
    Other(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

struct Read {
    group: Option<Document>,
    /// If it was read, and exists.
    target: Option<Document>,
}

impl Work {
    fn unread_members(&self) -> Vec<DocPath> {
        let source = |waiting: &Waiting| match &waiting.job.task {
            Task::Member(member, _) => Some(member.source.clone()),
            _ => None,
        };
        let mut sources: Vec<_> =
            self.jobs.iter().filter_map(source).filter(|s| !self.members.contains_key(s)).collect();
        sources.sort_unstable_by(|a, b| a.as_str().cmp(b.as_str()));
        sources.dedup();
        sources
    }
}

/// Returns, for each work, what came of each job.
pub(super) async fn attempt(
    shared: &Shared,
    works: &mut [Work],
) -> Result<Vec<Vec<Done>>, Failure> {
    // In one commit, one would write back the other's keys as it had read them. Reporting that as
    // the conflict that it is has the worker split the batch.
    let shares_its_target = |work: &Work| {
        works.iter().filter(|other| other.group.target == work.group.target).count() > 1
    };
    if works.iter().any(|work| work.group.rule.reads_target && shares_its_target(work)) {
        return Err(Failure::Commit(StoreError::Conflict));
    }
    let (board, reads) = join(shared.control.current(), read(shared, works)).await;
    let (board, reads) = (board?, reads?);
    let plans = works.iter().zip(reads).map(|(work, read)| plan(shared, work, read, &board));
    let (writes, mut results): (Vec<_>, Vec<_>) = try_join_all(plans).await?.into_iter().unzip();
    let heals = |(work, writes): &(&Work, &Vec<Write>)| {
        work.group.rule.heal && writes.first().is_some_and(|write| write.path == work.group.target)
    };
    let shown: Vec<_> =
        works.iter().zip(&writes).filter(heals).map(|(work, _)| &work.group).collect();
    let writes = writes.into_iter().flatten().collect::<Vec<_>>();
    if writes.iter().map(Write::size).sum::<usize>() > MAX_COMMIT_BYTES {
        return Err(Failure::Commit(StoreError::Invalid("the commit is too large".into())));
    }
    if !writes.is_empty() {
        let time = shared.db.commit_in(writes, None).await.map_err(Failure::Commit)?;
        shown.into_iter().for_each(|group| shared.echoes.wrote(group, time));
        shared.batch_size.observe(results.iter().map(Vec::len).sum::<usize>() as f64);
    }
    // If totals are still withheld after the commit, the backfill that ends that will see them.
    if results.iter().flatten().any(|done| done.withheld.is_some()) {
        let board = shared.control.reload().await?;
        for (work, results) in works.iter().zip(&mut results) {
            let mode = board.mode(work.group.rule.id());
            results.iter_mut().for_each(|done| done.withheld = done.withheld.and(Some(mode)));
        }
    }
    Ok(results)
}

async fn read(shared: &Shared, works: &mut [Work]) -> Result<Vec<Read>> {
    let sources: Vec<_> = works.iter().map(Work::unread_members).collect();
    let mut paths = Vec::new();
    for (work, sources) in works.iter().zip(&sources) {
        paths.push(work.group.path.clone());
        paths.extend(work.reads_target.then(|| work.group.shown_in()));
        paths.extend(sources.iter().map(|source| work.group.member_path(source)));
    }
    let mut found = shared.db.get_all(&paths, &At::Now).await?.items.into_iter();
    let mut next = || found.next().flatten();
    let mut reads = Vec::new();
    for (work, sources) in works.iter_mut().zip(sources) {
        reads.push(Read { group: next(), target: work.reads_target.then(&mut next).flatten() });
        for source in sources {
            let document = next();
            let member = Member::read(&work.group.rule, document.as_ref())?;
            work.members
                .insert(source, Stored { member, written: document.map(|d| d.update_time) });
        }
    }
    Ok(reads)
}

async fn plan(
    shared: &Shared,
    work: &Work,
    read: Read,
    board: &Board,
) -> Result<(Vec<Write>, Vec<Done>)> {
    let (id, rule, now) = (&work.group, &work.group.rule, shared.db.now());
    let mode = match board.mode(rule.id()) {
        Mode::Paused | Mode::Retired => {
            return Ok((Vec::new(), vec![Done::new(Verdict::Off); work.jobs.len()]));
        }
        Mode::Unknown => return Err(Error::transient("the rule has yet to start")),
        mode => mode,
    };
    let gap_until = board.generation(rule.id()).and_then(|generation| generation.gap_until);
    let group = Group::read_for_writing(rule, read.group.as_ref(), board)?;
    let mut fold = Fold::new(group, &work.members, gap_until);
    let mut verdicts: Vec<_> =
        work.jobs.iter().map(|waiting| fold.apply(&waiting.job.task)).collect();
    for lost in fold.group.totals.lost() {
        successor::recover(&shared.db, id, &mut fold, lost).await?;
    }

    let Fold { mut group, changed, mut touched, create, .. } = fold;
    for (waiting, verdict) in work.jobs.iter().zip(&mut verdicts).filter(|_| mode.publishes()) {
        if let Task::Heal(sight) = &waiting.job.task {
            *verdict = sight.judge(id, &group, board, read.group.is_some());
            touched |= *verdict == Verdict::Applied;
        }
    }
    let (mut writes, mut target_missing, warnings) = (Vec::new(), false, Warnings::default());
    if touched || mode.publishes() && group.is_unshown() {
        group.clock.commits += 1;
        if mode.publishes() {
            let is_missing = work.reads_target && read.target.is_none();
            let create =
                create || creation::is_due(&shared.db, board, id, &group, is_missing).await?;
            target_missing = is_missing && !create;
            if !target_missing {
                let guard = match create {
                    _ if rule.reads_target => Guard::unchanged(read.target.as_ref()),
                    true => Guard::None,
                    false => Guard::Exists,
                };
                let shown = id.show(group.facts(board), read.target.as_ref(), &warnings);
                writes = publish(id, shown.fields, guard, &work.jobs, now);
                group.picked = shown.picked;
            }
            group.shown = group.clock;
        }
        let fields = group.encode(id, !writes.is_empty());
        writes.push(
            Write::set(id.path.clone(), fields).only_if(Guard::unchanged(read.group.as_ref())),
        );
        writes.extend(changed.into_iter().map(|(source, member)| {
            let guard = work
                .members
                .get(source)
                .and_then(|stored| stored.written)
                .map_or(Guard::Missing, Guard::UpdatedAt);
            Write::set(id.member_path(source), member.encode(id, now)).only_if(guard)
        }));
    }
    id.warn_of_oversized(&group.totals, &warnings);
    let (withheld, warnings) =
        ((!mode.publishes()).then_some(mode), Arc::<[_]>::from(warnings.take()));
    let done = |verdict| Done { verdict, withheld, target_missing, warnings: warnings.clone() };
    Ok((writes, verdicts.into_iter().map(done).collect()))
}

/// The write that gives the user's document all of the rule's fields, and its chain record.
pub(super) fn publish(
    id: &GroupId,
    fields: Wanted,
    guard: Guard,
    jobs: &[Waiting],
    now: Timestamp,
) -> Vec<Write> {
    let edits = fields.into_iter().map(|(field, value)| (field, value.into())).collect();
    let write = Write::merge(id.shown_in(), edits).only_if(guard);
    let depth = jobs.iter().filter_map(|waiting| waiting.job.depth).max();
    let record = depth.map(|depth| chain::record(&write, depth, now));
    [write].into_iter().chain(record).collect()
}
