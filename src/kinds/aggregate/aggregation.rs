//! What an aggregate rule means: which groups a document is in, and what a group shows.

use std::sync::Arc;

use super::function::Function;
use super::totals::Totals;
use crate::base::hash;
use crate::event::{DocPath, Document};
use crate::expr::{Expr, Scope, Template};
use crate::route::Captures;
use crate::rule::{Filing, Warnings};
use crate::store::bookkeeping::{self, Id};
use crate::value::{FieldPath, Value};

pub(crate) const GROUPS: &str = "_afterwrite_groups";
pub(crate) const MEMBERS: &str = "_afterwrite_members";
pub(super) const SHARDS: &str = "shards";

#[derive(Debug)]
pub(super) struct Aggregation {
    pub filing: Filing,
    pub generation: String,
    pub condition: Option<Expr>,
    pub target: Template,
    pub fields: Vec<(FieldPath, Function)>,
    pub create_target: bool,
    pub shards: Option<u32>,
}

/// A document's contribution to each of the rule's fields.
pub(super) type Values = Arc<[Value]>;

/// The groups that one version of a document is in, and what it gives them.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Membership {
    /// Sorted.
    pub targets: Vec<DocPath>,
    values: Values,
}

impl Membership {
    pub(super) fn in_group_of(&self, target: &DocPath) -> Option<Values> {
        self.targets.binary_search(target).ok().map(|_| self.values.clone())
    }
}

impl Aggregation {
    pub(super) fn id(&self) -> Id<'_> {
        Id { rule: self.filing.name(), generation: &self.generation }
    }

    /// The parent of this generation's groups.
    pub(super) fn root(&self) -> DocPath {
        bookkeeping::ledger_root(self.id())
    }

    /// The fields of a source that matter.
    pub(super) fn reads(&self) -> impl Iterator<Item = &FieldPath> {
        let operands = self.fields.iter().filter_map(|(_, function)| function.operand());
        operands.chain(&self.condition).chain(self.target.exprs()).flat_map(Expr::fields)
    }

    pub(super) fn shard_count_field() -> FieldPath {
        FieldPath::of(["num_shards"])
    }

    pub(super) fn membership(
        &self,
        document: Option<&Document>,
        params: &Captures,
        warnings: &Warnings,
    ) -> Membership {
        let Some(scope) = document.map(|document| Scope::of(document, params)) else {
            return Membership::default();
        };
        if self
            .condition
            .as_ref()
            .is_some_and(|c| warnings.check("where", c.holds(&scope)) != Some(true))
        {
            return Membership::default();
        }
        let mut targets =
            warnings.check("target", self.target.documents(&scope)).unwrap_or_default();
        targets.sort();
        let value = |(field, function): &(FieldPath, Function)| {
            warnings
                .check(format_args!("fields.{field}"), function.contribution(&scope))
                .unwrap_or_default()
        };
        Membership { targets, values: self.fields.iter().map(value).collect() }
    }

    /// The group of `target` that holds `source`: its shard, where there are several.
    pub(super) fn group_of(self: &Arc<Self>, target: &DocPath, source: &DocPath) -> GroupId {
        let spread = || u32::from_str_radix(&hash::id([source.as_str()])[..8], 16).unwrap_or(0);
        self.group(target, self.shards.map(|shards| spread() % shards))
    }

    pub(super) fn group(self: &Arc<Self>, target: &DocPath, shard: Option<u32>) -> GroupId {
        let id = hash::id([target.as_str()]);
        let id = shard.map_or(id.clone(), |shard| format!("{id}-{shard}"));
        GroupId {
            rule: self.clone(),
            target: target.clone(),
            shard,
            path: self.root().child(GROUPS, &id),
        }
    }
}

/// One document of totals. For a sharded rule, the one without a shard records the roll-up.
#[derive(Clone, Debug)]
pub(super) struct GroupId {
    pub rule: Arc<Aggregation>,
    pub target: DocPath,
    pub shard: Option<u32>,
    pub path: DocPath,
}

impl GroupId {
    /// The shard of the group that is stored at `path`.
    pub(super) fn shard_in(path: &DocPath) -> Option<u32> {
        path.id().split_once('-')?.1.parse().ok()
    }

    pub(super) fn member_path(&self, source: &DocPath) -> DocPath {
        self.path.child(MEMBERS, &hash::id([source.as_str()]))
    }

    pub(super) fn is_rollup(&self) -> bool {
        self.rule.shards.is_some() && self.shard.is_none()
    }

    pub(super) fn all_shards(&self) -> impl Iterator<Item = Self> {
        (0..self.rule.shards.unwrap_or(0)).map(|shard| self.rule.group(&self.target, Some(shard)))
    }

    /// The user's document that shows these totals.
    pub(super) fn shown_in(&self) -> DocPath {
        self.shard
            .map_or(self.target.clone(), |shard| self.target.child(SHARDS, &shard.to_string()))
    }

    /// Whether a new member creates that document.
    pub(super) fn may_create(&self) -> bool {
        self.rule.create_target || self.shard.is_some()
    }

    /// All of the rule's fields as that document should have them.
    pub(super) fn show(&self, totals: &Totals) -> Vec<(FieldPath, Option<Value>)> {
        let mut fields = totals.show(&self.rule.fields, self.shard.is_some());
        if self.is_rollup() {
            fields.push((Aggregation::shard_count_field(), Some(self.rule.shards.into())));
        }
        fields
    }

    /// `indexes` are those of the rule's fields.
    pub(super) fn warn_of_oversized(
        &self,
        indexes: impl Iterator<Item = usize>,
        warnings: &Warnings,
    ) {
        for (field, _) in indexes.filter_map(|index| self.rule.fields.get(index)) {
            warnings.add(format!(
                "`fields.{field}` has too many values for the document `{}` and is left out; once there are fewer, run `backfill`",
                self.target
            ));
        }
    }

    /// The fields that `document` has wrong. With no members, it may lack them.
    pub(super) fn wrong_in(
        &self,
        document: Option<&Document>,
        totals: &Totals,
    ) -> Vec<(FieldPath, Option<Value>)> {
        let mut fields = self.show(totals);
        fields.retain(|(field, right)| {
            match (document.and_then(|d| field.get(&d.fields)), right) {
                (Some(found), Some(right)) => found.order(right).is_ne(),
                (Some(_), None) => true,
                (None, right) => right.is_some() && totals.members > 0,
            }
        });
        fields
    }
}
