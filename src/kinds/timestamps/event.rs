//! The stamps that a change calls for.

use super::imported::{Era, Sighting, Witness};
use super::{Stamps, Timestamps};
use crate::Result;
use crate::event::Document;
use crate::rule::follow::{self, Decision};
use crate::rule::{Cx, Difference, How, Outcome, Plan, Report};
use crate::value::{FieldPath, Value};

pub(super) fn plan<'a>(rule: &'a Timestamps, cx: &'a Cx<'a>) -> Plan<'a> {
    let step = Step { rule, cx, before: cx.change.before(), after: cx.change.document() };
    let difference = rule.counted(Difference::new(cx.change.changed(), step.after));
    let quiet = step.before.is_some() && !step.forges_updated() && !step.moves_created();
    if quiet && difference.is_explained_by(cx.site.route.neighbours.iter()) {
        return Plan::Done(no_edit());
    }
    Plan::run(step.run(difference))
}

fn no_edit() -> Report {
    Outcome::Unchanged.because("only ignored fields, or those of rules, changed")
}

#[derive(Clone, Copy)]
struct Step<'a> {
    rule: &'a Timestamps,
    cx: &'a Cx<'a>,
    before: Option<&'a Document>,
    after: &'a Document,
}

impl Step<'_> {
    /// The version before, if this field is not as it was there.
    fn changed(&self, field: &Option<FieldPath>) -> Option<&Document> {
        let field = field.as_ref()?;
        self.before.filter(|before| field.get(&before.fields) != field.get(&self.after.fields))
    }

    /// Our own write only ever moves the stamp forward, to a time that had already passed.
    fn forges_updated(&self) -> bool {
        self.changed(&self.rule.updated).is_some_and(|before| {
            let from = self.rule.plausible_stamp(before).unwrap_or(self.after.create_time);
            let stamp = self.rule.stamps(self.after).updated.and_then(|s| s.as_timestamp());
            !stamp.is_some_and(|time| (from..=before.update_time).contains(&time))
        })
    }

    /// Whether the create stamp changed, other than by being filled in.
    fn moves_created(&self) -> bool {
        self.changed(&self.rule.created).is_some_and(|before| {
            self.rule.stamps(before).created.is_some()
                || self.rule.stamps(self.after).created != Some(self.after.create_time.into())
        })
    }

    async fn run(self, difference: Difference<'_>) -> Result<Report> {
        let Self { rule, cx, after, .. } = self;
        let board = cx.site.database.control.current().await?;
        let era = rule.era(&board, after, How::Created);
        let created = Some(self.right_created(era.as_ref()).await?);
        let forges_created = self.moves_created() && rule.stamps(after).created != created;
        // On an older document that may be our own doing, before we knew the original.
        let is_edit = self.before.is_none()
            || forges_created && era.is_none()
            || self.forges_updated()
            || !cx.site.rules_made(&difference, after.update_time, |_| true).await?;
        if !is_edit && !forges_created {
            return Ok(no_edit());
        }
        // A change from before the rule began leaves the stamp that it wrote itself.
        let is_users = rule.stamps(after).updated.is_some()
            && rule
                .era(&board, after, How::Updated)
                .is_some_and(|era| after.update_time < era.began);
        let updated = (is_edit && !is_users).then(|| after.update_time.into());
        let wanted = Stamps { created, updated };
        match rule.edits(after, &wanted) {
            edits if edits.is_empty() => Ok(Outcome::Unchanged.because("the timestamps are right")),
            edits => follow::put_right(cx, edits, |current| self.catch_up(current, &wanted)).await,
        }
    }

    async fn right_created(&self, era: Option<&Era>) -> Result<Value> {
        let Self { rule, cx, after, .. } = *self;
        let Some(era) = era else { return Ok(after.create_time.into()) };
        let shown = rule.stamps(after).created;
        let seen = |version: &Document| Sighting {
            stamp: rule.stamps(version).created,
            version: version.update_time,
        };
        let is_ours_to_judge = after.update_time >= era.began && cx.change.timed;
        let original = match self.before.filter(|_| is_ours_to_judge && self.moves_created()) {
            Some(before) => era.original(cx.db(), seen(before), Witness::Event).await?,
            // The event of the change that wiped it may be late, or lost.
            None if shown.is_none() && is_ours_to_judge => {
                era.original(cx.db(), seen(after), Witness::Reader).await?
            }
            None => shown,
        };
        Ok(original.unwrap_or(after.create_time.into()))
    }

    /// Decides on a document that was written again after the event.
    async fn catch_up(self, current: Document, wanted: &Stamps) -> Result<Decision> {
        let Self { rule, cx, after, .. } = self;
        if !cx.change.timed {
            return Decision::by(rule, cx, current).await;
        }
        let stale = || Ok(Decision::Stop(Outcome::Stale.because("the document has changed since")));
        if !(current.create_time..=current.update_time).contains(&after.update_time) {
            return stale();
        }
        let (then, now) = (rule.stamps(after), rule.stamps(&current));
        // Only a change that moved the create stamp knows better than what stands there now.
        let created =
            wanted.created.clone().filter(|_| self.moves_created() || now.created == then.created);
        // A time that the event's own document showed is a client's, however late it is.
        let later = rule.plausible_stamp(&current).filter(|time| *time > after.update_time);
        let overtaken = later.is_some() && now.updated != then.updated
            || rule.was_edited(cx.site, after, &current).await?;
        if !overtaken {
            let wanted = Stamps { created, updated: wanted.updated.clone() };
            return Ok(Decision::Write(rule.edits(&current, &wanted)));
        }
        // The later edit will take the create stamp as it finds it.
        let needs_undoing = self.moves_created() || self.before.is_none() && then.created.is_some();
        match rule.edits(&current, &Stamps { created, updated: None }) {
            edits if needs_undoing && !edits.is_empty() => Ok(Decision::Write(edits)),
            _ => stale(),
        }
    }
}
