//! From a change to updates of the groups that it touches.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::aggregation::{Aggregation, GroupId, MEMBERS, Membership, SHARDS};
use super::formula::Field;
use super::function::Function;
use super::heal;
use super::ledger::Member;
use super::queue::{Done, Entry, Job, Origin, Queues, Task, Verdict};
use crate::event::{DocPath, Document, Kind, Version};
use crate::expr::Expr;
use crate::route::{Glob, Pattern, Selection};
use crate::rule::{
    Creates, Cx, Effect, Fires, Footprint, How, Mode, Outcome, Plan, Report, Rule, Upkeep,
    Warnings, Written, listed,
};
use crate::store::{At, Guard, Index, Sort, StoreError, Write, bookkeeping};
use crate::value::{FieldPath, Value};
use crate::{Error, Result};

/// More could not be done before the deadline, so they are left to a replay, which has none.
const MAX_GROUPS_PER_EVENT: usize = 5000;

pub(super) struct Aggregate(pub Arc<Aggregation>);

impl Aggregate {
    /// Every document that can show this rule's fields.
    pub(super) fn places(&self) -> Selection {
        let targets = self.0.target.pattern();
        let shards =
            Pattern::of(targets.globs().cloned().chain([Glob::Literal(SHARDS.into()), Glob::ANY]));
        let patterns = self.0.shards.map(|_| shards).into_iter().chain([targets]).collect();
        Selection { patterns, excluded: Vec::new() }
    }

    fn membership(&self, cx: &Cx, document: Option<&Document>) -> Membership {
        let drawn = Warnings::default();
        let membership =
            self.0.membership(document.map(|doc| cx.site.scope(doc, cx.params, &drawn)));
        cx.warnings.add_about(cx.change.path(), &drawn);
        membership
    }

    /// For a change to a source.
    fn count<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        // The old version's failures were reported when it was new.
        let unheard = Warnings::default();
        let before = cx.change.before().map(|doc| cx.site.scope(doc, cx.params, &unheard));
        let (before, after) = (self.0.membership(before), self.membership(cx, cx.change.after()));
        let all: BTreeSet<_> = before.targets.iter().chain(&after.targets).collect();
        if all.is_empty() {
            return Plan::Done(Outcome::Skipped.because("the document is in no group"));
        }
        let moved: Vec<_> = all
            .into_iter()
            .filter(|t| before.in_group_of(t) != after.in_group_of(t))
            .cloned()
            .collect();
        match moved.is_empty() {
            true => Plan::Done(Outcome::Unchanged.because("nothing that is counted changed")),
            false => Plan::run(self.apply(cx, moved, [before, after])),
        }
    }

    async fn apply(
        &self,
        cx: &Cx<'_>,
        targets: Vec<DocPath>,
        [before, after]: [Membership; 2],
    ) -> Result<Report> {
        if targets.len() > MAX_GROUPS_PER_EVENT && !cx.replay {
            return Err(Error::park(format!(
                "it touches over {MAX_GROUPS_PER_EVENT} groups, too many for one delivery; replay it"
            )));
        }
        // A sample's own time says nothing of when its target was there.
        let time = if cx.is_sample() { cx.db().now() } else { cx.change.time() };
        let entry = |target: &DocPath| {
            let joins = before.in_group_of(target).is_none();
            let may_create = joins || cx.is_sample() || !self.0.target.names_an_entity();
            after.in_group_of(target).map(|_| Entry { time, joins, may_create })
        };
        let mut results = None;
        if !cx.replay {
            let (source, version) = (cx.change.path(), version(cx).await?);
            let task = |target: &_| {
                let (source, event) = (source.clone(), cx.change.attributes.id.clone());
                let member = Member { source, event, version, values: after.in_group_of(target) };
                Task::Member(member, Origin::Event { time: cx.change.time(), entry: entry(target) })
            };
            let done = self.submit(cx, &targets, task).await?;
            results = done.iter().all(|(_, done)| done.verdict != Verdict::Doubted).then_some(done);
        }
        let results = match results {
            Some(results) => results,
            None => self.apply_current(cx, targets, entry).await?,
        };
        match report(&results, &cx.warnings) {
            report if cx.replay && report.outcome == Outcome::Skipped => {
                Err(Error::retry(report.detail))
            }
            report => Ok(report),
        }
    }

    /// For an event whose successors may have been missed or forgotten: applies the document
    /// as it is now, so that nothing stale comes back.
    async fn apply_current(
        &self,
        cx: &Cx<'_>,
        targets: Vec<DocPath>,
        entry: impl Fn(&DocPath) -> Option<Entry>,
    ) -> Result<Vec<(GroupId, Done)>> {
        let source = cx.change.path();
        let (document, time) = cx.db().get_at(source, &At::Now).await?;
        let now = self.membership(cx, document.as_ref());
        let targets: BTreeSet<_> = targets.into_iter().chain(now.targets.iter().cloned()).collect();
        let task = |target: &_| {
            let member = Member::seen(source, document.as_ref(), time, now.in_group_of(target));
            Task::Member(member, Origin::Lookup { time, entry: entry(target) })
        };
        self.submit(cx, &Vec::from_iter(targets), task).await
    }

    async fn submit(
        &self,
        cx: &Cx<'_>,
        targets: &[DocPath],
        task: impl Fn(&DocPath) -> Task,
    ) -> Result<Vec<(GroupId, Done)>> {
        let groups: Vec<_> =
            targets.iter().map(|target| self.0.group_of(target, cx.change.path())).collect();
        let may_loop =
            groups.iter().any(|group| cx.may_loop(&group.target) || cx.may_loop(&group.shown_in()));
        let depth = if may_loop { Some(cx.next_depth().await?) } else { None };
        let job = |group: &GroupId| Job { group: group.clone(), task: task(&group.target), depth };
        let done = Queues::of(cx.site.database).apply(groups.iter().map(job).collect()).await;
        // A failure that may pass comes first: parking would acknowledge the event.
        if let Some(error) =
            done.iter().filter_map(|done| done.as_ref().err()).min_by_key(|error| !error.is_retry())
        {
            return Err(error.clone());
        }
        Ok(groups.into_iter().zip(done.into_iter().flatten()).collect())
    }
}

/// A typed event without times is ordered by when it first came, which has to be remembered.
async fn version(cx: &Cx<'_>) -> Result<Version> {
    if cx.change.timed {
        return Ok(cx.change.version());
    }
    let (db, path) = (cx.db(), cx.dedup_path());
    let fields =
        bookkeeping::expiring(bookkeeping::record([("time", cx.change.time().into())]), db.now());
    match db.commit(vec![Write::set(path.clone(), fields).only_if(Guard::Missing)]).await {
        Ok(()) | Err(StoreError::Exists) => {}
        Err(error) => return Err(error.into()),
    }
    let first = db.get(&path).await?.ok_or(StoreError::Missing)?;
    let time = bookkeeping::open(&first)?.get("time").and_then(Value::as_timestamp);
    Ok(Version { time: time.unwrap_or(first.create_time), rank: first.create_time.as_micros() })
}

fn report(results: &[(GroupId, Done)], warnings: &Warnings) -> Report {
    let drawn = results.iter().flat_map(|(_, done)| done.warnings.iter());
    drawn.for_each(|warning| warnings.add(warning.clone()));
    let with = |verdict| results.iter().filter(move |(_, done)| done.verdict == verdict);
    let targets = |verdict| {
        listed(with(verdict).map(|(group, done)| match done.target_missing {
            true => format!("{} (which does not exist; its totals are kept)", group.target),
            false => group.target.to_string(),
        }))
    };
    let found = [Verdict::Off, Verdict::Applied, Verdict::Stale]
        .into_iter()
        .find(|v| with(*v).next().is_some());
    let mut report = match found {
        Some(Verdict::Off) => Outcome::Skipped.because("the rule is paused"),
        Some(Verdict::Applied) => Outcome::Applied.because(targets(Verdict::Applied)),
        Some(_) => Outcome::Stale
            .because(format!("a newer version is already counted in {}", targets(Verdict::Stale))),
        None => Outcome::Duplicate
            .because(format!("this change is already counted in {}", targets(Verdict::Duplicate))),
    };
    match results.iter().find_map(|(_, done)| done.withheld) {
        Some(Mode::Superseded) => {
            report.detail +=
                "; another version of this rule has the targets, and this one waits for `backfill`"
        }
        Some(_) => report.detail += "; recorded only, as the rule waits for `backfill`",
        None => {}
    }
    report
}

impl Rule for Aggregate {
    fn footprint(&self, _: &Selection) -> Footprint {
        let rule = &self.0;
        let sums = |field: &Field| {
            !field.is_split() && matches!(field.formula.functions[..], [Function::Sum(_)])
        };
        let any_field = rule.exprs().any(Expr::reads_update_time).then(FieldPath::default);
        let effect = Effect {
            fires: Fires::On(rule.reads().cloned().chain(any_field).collect()),
            reads: None,
            // Fed its own result, only a sum is sure to keep moving.
            certain: rule.fields.iter().any(sums)
                && rule.condition.is_none()
                && !rule.target.reads_fields(),
            place: Some(self.places()),
            fields: rule.written().map(|field| Written::any(field, How::Total)).collect(),
            creates: if rule.create_target || rule.shards.is_some() {
                Creates::IfMissing
            } else {
                Creates::Never
            },
            exclusive: true,
            ..Effect::default()
        };
        let index = |(index, function): (usize, &Function)| {
            let field = FieldPath::of([Member::value_field(index)]);
            let direction = function.order_of_members()?;
            Some(Index {
                collection: MEMBERS.into(),
                fields: vec![(field, Sort::By(direction))],
                group: false,
            })
        };
        Footprint {
            on: Kind::ALL.to_vec(),
            watches: if rule.heal {
                Selection::only(rule.target.pattern())
            } else {
                Selection::default()
            },
            effects: vec![effect],
            indexes: rule.functions().enumerate().filter_map(index).collect(),
            reads_board: true,
            ..Footprint::default()
        }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let is_source = !self.0.heal || cx.site.route.source.contains(cx.change.path());
        let (count, mend) = (is_source.then(|| self.count(cx)), heal::plan(&self.0, cx));
        match (count, mend) {
            (Some(Plan::Run(count)), Some(Plan::Run(mend))) => Plan::run(async {
                let (count, mend) = (count.await?, mend.await?);
                Ok(if mend.outcome == Outcome::Applied && count.outcome != Outcome::Applied {
                    mend
                } else {
                    count
                })
            }),
            (_, Some(plan @ Plan::Run(_))) | (Some(plan), _) | (_, Some(plan)) => plan,
            (None, None) => {
                Plan::Done(Outcome::Skipped.because("the target is gone; its totals are kept"))
            }
        }
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        Some(self)
    }
}
