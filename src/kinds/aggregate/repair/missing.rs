//! Which missing targets a scan creates. It cannot see whether one was deleted, so it creates only
//! those that cannot be the user's own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::Result;
use crate::event::DocPath;
use crate::kinds::aggregate::aggregation::{Aggregation, GROUPS};
use crate::kinds::aggregate::ledger::Group;
use crate::rule::{Board, Site, kind_of};
use crate::store::At;
use crate::store::bookkeeping;

pub(super) struct Missing<'a> {
    site: Site<'a>,
    rule: &'a Arc<Aggregation>,
    board: Arc<Board>,
    create_all: bool,
    /// For each kind of collection met: whether only rules fill it.
    kinds: BTreeMap<String, bool>,
}

impl<'a> Missing<'a> {
    pub(super) fn new(
        site: Site<'a>,
        rule: &'a Arc<Aggregation>,
        board: Arc<Board>,
        create_all: bool,
    ) -> Self {
        Self { site, rule, board, create_all, kinds: BTreeMap::new() }
    }

    /// Those to create, of targets that have members, each with whether it is known to have existed.
    pub(super) async fn choose(
        &mut self,
        targets: Vec<(&DocPath, bool)>,
    ) -> Result<BTreeSet<DocPath>> {
        let mut chosen = BTreeSet::new();
        if !self.rule.create_target {
            return Ok(chosen);
        } else if self.create_all || !self.rule.target.names_an_entity() {
            return Ok(targets.into_iter().map(|(target, _)| target.clone()).collect());
        }
        for (target, _) in targets.into_iter().filter(|(_, existed)| !existed) {
            if self.only_rules_fill(target).await? {
                chosen.insert(target.clone());
            }
        }
        let id = self.site.route.id();
        let same_rule =
            self.board.generations().filter(|(other, _)| other.rule == id.rule && *other != id);
        let rivals = self.board.rivals(id).filter(|(other, _)| other.rule != id.rule);
        let earlier: Vec<_> =
            same_rule.chain(rivals).map(|(other, _)| bookkeeping::ledger_root(other)).collect();
        for root in earlier {
            let group = |target| root.child(GROUPS, self.rule.group(target, None).path.id());
            let paths: Vec<_> = chosen.iter().map(group).collect();
            let mut groups = self.site.db().get_all(&paths, &At::Now).await?.items.into_iter();
            chosen.retain(|_| {
                groups.next().flatten().is_none_or(|group| Group::existed(&group).is_none())
            });
        }
        Ok(chosen)
    }

    async fn only_rules_fill(&mut self, target: &DocPath) -> Result<bool> {
        let kind = kind_of(target).to_string();
        if let Some(known) = self.kinds.get(&kind) {
            return Ok(*known);
        }
        let found = self.board.only_rules_fill(self.site.db(), target).await?;
        Ok(*self.kinds.entry(kind).or_insert(found))
    }
}
