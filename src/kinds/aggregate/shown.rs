//! A group's totals as the fields of the user's document.

use super::aggregation::{Aggregation, GroupId};
use super::formula::Field;
use super::totals::Totals;
use crate::event::{Document, fields_of};
use crate::route::FieldPattern;
use crate::rule::{Board, Claim, Wanted, Warnings, lay_out};
use crate::value::{FieldPath, FieldSet, Fields, Value};

pub(super) struct Shown {
    /// All of the rule's fields, as the document should have them.
    pub fields: Wanted,
    /// The fields whose top-level name data picked. Only this list shows them to be the rule's.
    pub picked: Vec<FieldPath>,
}

/// What a group's document depends on.
#[derive(Clone, Copy)]
pub(super) struct Facts<'a> {
    pub totals: &'a Totals,
    /// As it was last shown.
    pub picked: &'a [FieldPath],
    pub board: &'a Board,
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
        let others = rule.has_splits.then(|| facts.board.kept_by_others(rule.id(), &self.target));
        let may_pick =
            |path: &FieldPath| self.may_pick(path, found, others.as_deref().unwrap_or_default());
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
                let is_blocked =
                    || is_open && !may_pick(&path) || name.pattern().would_replace(&path, found);
                if rule.has_splits && (is_blocked() || !taken.add(&path)) {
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
        let gone = facts.picked.iter().filter(|path| may_pick(path) && taken.add(path));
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

    /// Whether a field whose top-level name data picked can be a total of this rule's. Anything
    /// else there is surely the user's, or another rule's.
    pub(super) fn may_pick(&self, field: &FieldPath, found: &Fields, others: &[&Claim]) -> bool {
        field.get(found).is_none_or(is_a_total)
            && !FieldPattern::any().would_replace(field, found)
            && !others.iter().any(|claim| claim.touches(&self.target, field))
    }
}

/// Whether a function that is split by key can give it.
pub(super) fn is_a_total(value: &Value) -> bool {
    matches!(value, Value::Null | Value::Integer(_) | Value::Double(_))
}
