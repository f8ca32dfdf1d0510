//! `[timestamps.NAME]`: when a document was created, and when it was last changed.

mod event;
mod imported;
mod scan;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::Document;
use crate::route::Selection;
use crate::rule::follow::{self, Follow};
use crate::rule::{
    Board, Compiler, Cx, Difference, Effect, Fires, How, OneOrMany, Plan, Requirements, Rule, Site,
    Spec, Turn, Written,
};
use crate::store::Edits;
use crate::value::{FieldPath, Timestamp, Value};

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
    const REQUIRES: Requirements =
        Requirements { unindexed: &[(imported::COLLECTION, "*")], ..Requirements::NONE };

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
        let ignore = compiler.fields("ignore", &self.ignore);
        Some(follow::rule(Timestamps { created, updated, ignore }, generation))
    }
}

struct Timestamps {
    created: Option<FieldPath>,
    updated: Option<FieldPath>,
    ignore: Vec<FieldPath>,
}

/// The two stamps. An imported one can be of any type, such as milliseconds or text.
struct Stamps {
    created: Option<Value>,
    updated: Option<Value>,
}

impl Timestamps {
    fn own_fields(&self) -> impl Iterator<Item = (&FieldPath, How)> {
        let fields = [(&self.created, How::Created), (&self.updated, How::Updated)];
        fields.into_iter().filter_map(|(field, how)| Some((field.as_ref()?, how)))
    }

    fn stamps(&self, document: &Document) -> Stamps {
        let stamp = |field: &Option<FieldPath>| {
            field.as_ref()?.get(&document.fields).filter(|value| **value != Value::Null).cloned()
        };
        Stamps { created: stamp(&self.created), updated: stamp(&self.updated) }
    }

    /// The stamp of the last change, if it is a time at which this document could have changed.
    fn plausible_stamp(&self, document: &Document) -> Option<Timestamp> {
        let lifetime = document.create_time..=document.update_time;
        self.stamps(document).updated?.as_timestamp().filter(|time| lifetime.contains(time))
    }

    /// Leaves out the stamps, and what is ignored.
    fn counted<'a>(&self, difference: Difference<'a>) -> Difference<'a> {
        let unwanted = || self.own_fields().map(|(field, _)| field).chain(&self.ignore);
        difference.without(|field| unwanted().any(|own| own.contains(field)))
    }

    /// Whether a client edited the document between these two versions.
    async fn was_edited(
        &self,
        site: Site<'_>,
        before: &Document,
        after: &Document,
    ) -> Result<bool> {
        let difference = self.counted(Difference::between(Some(before), after));
        Ok(!site.rules_made(&difference, before.update_time, |_| true).await?)
    }

    /// The edits that give it these stamps. One that is `None` is left as it is.
    fn edits(&self, document: &Document, wanted: &Stamps) -> Edits {
        let wanted = [(&self.created, &wanted.created), (&self.updated, &wanted.updated)];
        let edit = |(field, stamp): (&Option<FieldPath>, &Option<Value>)| {
            follow::edit(document, field.as_ref()?, Some(stamp.clone()?))
        };
        wanted.into_iter().filter_map(edit).collect()
    }

    /// `None` for a document that the rule has known from its creation.
    fn era(&self, board: &Board, document: &Document, how: How) -> Option<imported::Era> {
        let (field, _) = self.own_fields().find(|(_, own)| *own == how)?;
        let kept = board.kept_since(&document.path, field, how);
        let (began, scanned) = kept.unwrap_or((board.read_at, false));
        (document.create_time < began).then(|| imported::Era::new(document, field, began, scanned))
    }
}

impl Follow for Timestamps {
    const TURN: Turn = Turn::First;

    fn effects(&self, source: &Selection) -> Vec<Effect> {
        vec![Effect {
            // What other rules write never moves a stamp.
            fires: Fires::On(Vec::new()),
            certain: true,
            place: Some(source.clone()),
            fields: self.own_fields().map(|(field, how)| Written::any(field, how)).collect(),
            exclusive: true,
            ..Effect::default()
        }]
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        event::plan(self, cx)
    }
}
