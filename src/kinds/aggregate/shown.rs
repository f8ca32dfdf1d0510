//! A group's totals as the fields of the user's document.

use super::aggregation::{Aggregation, GroupId};
use super::formula::Field;
use super::totals::Totals;
use crate::event::{Document, fields_of};
use crate::rule::{Wanted, Warnings, lay_out};
use crate::value::{FieldPath, FieldSet, Fields, Value};

pub(super) struct Shown {
    /// All of the rule's fields, as the document should have them.
    pub fields: Wanted,
    /// The fields whose top-level name data picked. Only this list shows them to be the rule's.
    pub picked: Vec<FieldPath>,
}

/// What a group knows that its document depends on.
#[derive(Clone, Copy)]
pub(super) struct Facts<'a> {
    pub totals: &'a Totals,
    /// As it was last shown.
    pub picked: &'a [FieldPath],
}

impl GroupId {
    pub(super) fn warn_of_oversized(&self, totals: &Totals, warnings: &Warnings) {
        for Field { name, .. } in totals.oversized(&self.rule.fields) {
            warnings.add(format!(
                "`fields.{name}` has too many values for the document `{}` and is left out; once there are fewer, run `backfill`",
                self.target
            ));
        }
    }

    /// `document` matters only to a rule that reads its target.
    pub(super) fn show(
        &self,
        facts: Facts,
        document: Option<&Document>,
        warnings: &Warnings,
    ) -> Shown {
        let (rule, found) = (&self.rule, fields_of(document));
        let (mut values, mut picked, mut taken) = (Wanted::new(), Vec::new(), FieldSet::default());
        self.warn_of_oversized(facts.totals, warnings);
        let (mut patterns, mut oversized) = (Vec::new(), Vec::new());
        for (field, entries) in facts.totals.values(&rule.fields, self.shard.is_some()) {
            let (name, target) = (&field.name, &self.target);
            let (is_open, mut is_refused) = (name.pattern().is_open(), false);
            patterns.push(name.pattern());
            if entries.is_none() {
                values.extend(name.literal().map(|field| (field.clone(), None)));
                oversized.push(name.pattern().root());
            }
            for (path, value) in entries.into_iter().flatten() {
                if rule.has_splits && (is_open && !is_a_total(&path, found) || !taken.add(&path)) {
                    is_refused = true;
                    continue;
                }
                picked.extend(is_open.then(|| path.clone()));
                values.push((path, Some(value)));
            }
            if is_refused {
                warnings.add(format!("{} in `{target}`", name.in_use("fields")));
            }
        }
        let gone = facts.picked.iter().filter(|path| is_a_total(path, found) && taken.add(path));
        values.extend(gone.map(|path| (path.clone(), None)));
        let mut fields = lay_out(patterns.into_iter(), values, found);
        // An empty map would say that there are no members.
        for (_, value) in fields.iter_mut().filter(|(field, _)| oversized.contains(field)) {
            value.take_if(|value| value.as_map().is_some_and(Fields::is_empty));
        }
        if self.is_rollup() {
            fields.push((Aggregation::shard_count_field(), Some(rule.shards.into())));
        }
        Shown { fields, picked }
    }

    /// The fields that `document` has wrong. With no members it may lack them, unless the rule heals.
    pub(super) fn wrong_in(
        &self,
        facts: Facts,
        document: Option<&Document>,
        warnings: &Warnings,
    ) -> Wanted {
        let heals = self.rule.heal && self.shard.is_none() && document.is_some();
        let mut fields = self.show(facts, document, warnings).fields;
        fields.retain(|(field, right)| match (field.get(fields_of(document)), right) {
            (Some(found), Some(right)) => found.order(right).is_ne(),
            (Some(_), None) => true,
            (None, right) => right.is_some() && (facts.totals.members > 0 || heals),
        });
        fields
    }
}

/// Whether a total could have left the field as it is. Anything else there is surely the user's.
pub(super) fn is_a_total(field: &FieldPath, mut found: &Fields) -> bool {
    for (depth, name) in field.names().iter().enumerate() {
        let is_last = depth + 1 == field.names().len();
        match found.get(name) {
            None | Some(Value::Null) => break,
            Some(Value::Map(inner)) if !is_last => found = inner,
            Some(other) => return is_last && other.as_double().is_some(),
        }
    }
    true
}
