//! `[timestamps.NAME]`: when a document was created, and when it was last changed.

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Plan, Rule, in_place};
use crate::Result;
use crate::config::{Compiler, OneOrMany, Spec};
use crate::engine::{Cx, Outcome, Report};
use crate::event::{Document, Kind};
use crate::graph::{Effect, Fires, Footprint, Written};
use crate::route::Selection;
use crate::store::Edits;
use crate::upkeep::{Audit, PROPAGATION, Run, Turn, Upkeep};
use crate::value::{self, FieldPath, Timestamp, Value};

/// Keeps each document's create time, and the commit time of its last change.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct TimestampsSpec {
    /// The field for the create time, "createdAt" by default, or false for none.
    created: Option<FieldOrSwitch>,
    /// The field for the time of the last change, "updatedAt" by default, or false for none.
    updated: Option<FieldOrSwitch>,
    /// Fields whose changes alone do not count.
    ignore: OneOrMany,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a field's name in quotes, or false")]
enum FieldOrSwitch {
    Field(String),
    Switch(bool),
}

impl Spec for TimestampsSpec {
    const KIND: &str = "timestamps";

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let mut field = |key, given, default| match given {
            Some(FieldOrSwitch::Switch(false)) => None,
            Some(FieldOrSwitch::Field(name)) => {
                Some(compiler.field(key, &name).unwrap_or(FieldPath::of([default])))
            }
            _ => Some(FieldPath::of([default])),
        };
        let (created, updated) = (
            field("created", self.created, "createdAt"),
            field("updated", self.updated, "updatedAt"),
        );
        match (&created, &updated) {
            (None, None) => {
                compiler.error(&["updated"], "both fields are off; keep one, or remove the rule")
            }
            (Some(a), Some(b)) if a.overlaps(b) => {
                compiler.error(&["updated"], "`created` and `updated` need a field each")
            }
            _ => {}
        }
        let name =
            |field: &Option<FieldPath>| field.as_ref().map(ToString::to_string).unwrap_or_default();
        let generation =
            compiler.generation([Self::KIND.to_owned(), name(&created), name(&updated)]);
        Some(Box::new(Timestamps {
            created,
            updated,
            ignore: compiler.fields("ignore", &self.ignore),
            generation,
        }))
    }
}

struct Timestamps {
    created: Option<FieldPath>,
    updated: Option<FieldPath>,
    ignore: Vec<FieldPath>,
    generation: String,
}

impl Timestamps {
    fn own_fields(&self) -> impl Iterator<Item = &FieldPath> {
        self.created.iter().chain(&self.updated)
    }

    /// Whether one of `changed`, on the way to `after`, is neither ignored nor a rule's doing.
    fn by_a_client(&self, cx: &Cx, changed: &[FieldPath], after: &Document) -> bool {
        changed.iter().any(|field| {
            let by_rule =
                |effect: &Effect| effect.explains(&after.path, field, field.get(&after.fields));
            !self.own_fields().chain(&self.ignore).any(|own| own.contains(field))
                && !cx.site.route.neighbours.iter().any(by_rule)
        })
    }

    /// Whether the stamps changed in a way that this rule never changes them.
    fn tampered(&self, before: &Document, after: &Document) -> bool {
        let changed = |field: &&FieldPath| field.get(&before.fields) != field.get(&after.fields);
        let created = self.created.as_ref().filter(changed);
        let updated = self.updated.as_ref().filter(changed);
        // Our own write only ever moves the stamp forward, to a time that had already passed.
        let ours = self.plausible_stamp(before).unwrap_or(after.create_time)..=before.update_time;
        created.is_some_and(|field| field.get(&after.fields) != Some(&after.create_time.into()))
            || updated.is_some() && !self.stamp(after).is_some_and(|time| ours.contains(&time))
    }

    fn stamp(&self, document: &Document) -> Option<Timestamp> {
        self.updated.as_ref()?.get(&document.fields).and_then(Value::as_timestamp)
    }

    /// The stamp, if it is a time at which this document could have changed.
    fn plausible_stamp(&self, document: &Document) -> Option<Timestamp> {
        self.stamp(document)
            .filter(|time| (document.create_time..=document.update_time).contains(time))
    }

    fn edits(&self, document: &Document, changed_at: Timestamp) -> Edits {
        let wanted = [(&self.created, document.create_time), (&self.updated, changed_at)];
        let edit = |(field, time): (&Option<FieldPath>, Timestamp)| {
            in_place::edit(document, field.as_ref()?, Some(time.into()))
        };
        wanted.into_iter().filter_map(edit).collect()
    }

    /// What a document needs when no event says when it was changed.
    fn missing(&self, document: &Document, unwatched_since: Option<Timestamp>) -> Edits {
        let missed = |stamp: &Timestamp| {
            unwatched_since.is_some_and(|since| {
                *stamp < since.plus(PROPAGATION) && since <= document.update_time
            })
        };
        let stamp = self.plausible_stamp(document).filter(|stamp| !missed(stamp));
        self.edits(document, stamp.unwrap_or(document.update_time))
    }

    /// Decides on a document that was written again after the event.
    fn catch_up(&self, cx: &Cx, current: &Document) -> Result<Edits, Report> {
        let after = cx.change.document();
        if !cx.change.timed {
            return Ok(self.missing(current, None));
        }
        // A time that the event's own document showed is a client's, however late it is.
        let later = self
            .plausible_stamp(current)
            .filter(|time| *time > after.update_time && Some(*time) != self.stamp(after));
        let overtaken = later.is_some()
            || !(current.create_time..=current.update_time).contains(&after.update_time)
            || self.by_a_client(
                cx,
                &value::changed_fields(&after.fields, &current.fields),
                current,
            );
        match overtaken {
            true => Err(Outcome::Stale.because("the document has changed since")),
            false => Ok(self.edits(current, after.update_time)),
        }
    }
}

impl Rule for Timestamps {
    fn footprint(&self, source: &Selection) -> Footprint {
        let effect = Effect {
            // What other rules write never moves a stamp.
            fires: Fires::On(Vec::new()),
            certain: true,
            place: Some(source.clone()),
            fields: self.own_fields().map(Written::any).collect(),
            exclusive: true,
            ..Effect::default()
        };
        Footprint { on: vec![Kind::Created, Kind::Updated], auth: false, effects: vec![effect] }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let after = cx.change.document();
        let counts = |before| {
            self.by_a_client(cx, cx.change.changed(), after) || self.tampered(before, after)
        };
        if !cx.change.before().is_none_or(counts) {
            return Plan::Done(
                Outcome::Unchanged.because("only ignored fields, or those of rules, changed"),
            );
        }
        match self.edits(after, after.update_time) {
            edits if edits.is_empty() => {
                Plan::Done(Outcome::Unchanged.because("the timestamps are right"))
            }
            edits => Plan::run(in_place::settle(cx, edits, |current| self.catch_up(cx, current))),
        }
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        Some(self)
    }
}

#[async_trait]
impl Upkeep for Timestamps {
    fn generation(&self) -> &str {
        &self.generation
    }

    fn turn(&self) -> Turn {
        Turn::Timestamps
    }

    async fn backfill(&self, run: &mut Run<'_>) -> Result {
        let unwatched_since = run.state.unwatched_since;
        in_place::backfill(run, &|document, _, _| self.missing(document, unwatched_since)).await
    }

    async fn verify(&self, audit: &mut Audit<'_>) -> Result {
        in_place::verify(audit, &|document, _, _| self.missing(document, None)).await
    }
}
