//! `backfill` and `verify` for aggregates. Both stream, and both are right during live writes.

mod backfill;
mod verify;
mod walk;

use async_trait::async_trait;

use super::aggregation::{GroupId, SHARDS};
use super::ledger::Group;
use super::rule::Aggregate;
use super::totals::Totals;
use crate::Result;
use crate::event::Document;
use crate::store::{At, Db};
use crate::upkeep::{Audit, Page, Run, Turn, Upkeep};

#[async_trait]
impl Upkeep for Aggregate {
    fn generation(&self) -> &str {
        &self.0.generation
    }

    fn turn(&self) -> Turn {
        Turn::Totals
    }

    async fn backfill(&self, run: &mut Run<'_>) -> Result {
        backfill::run(self, run).await
    }

    async fn verify(&self, audit: &mut Audit<'_>) -> Result {
        verify::run(self, audit).await
    }
}

impl Aggregate {
    /// Whether a missing target is damage. One that stands for a user or a post was deleted on
    /// purpose, and must stay so.
    fn target_must_exist(&self) -> bool {
        self.0.create_target && !self.0.target.names_an_entity()
    }

    /// The documents of a page of `places` that show a total, though no group is behind them.
    async fn strays<'a>(&self, db: &Db, page: &'a Page) -> Result<Vec<(GroupId, &'a Document)>> {
        let (rule, empty) = (&self.0, Totals::empty(&self.0.fields));
        let group = |document: &'a Document| {
            let path = &document.path;
            let id = match path
                .parent()
                .filter(|_| rule.shards.is_some() && path.collection_id() == SHARDS)
            {
                Some(target) => rule.group(&target, Some(path.id().parse().ok()?)),
                None => rule.group(path, None),
            };
            (id.shown_in() == *path && !id.wrong_in(Some(document), &empty).is_empty())
                .then_some((id, document))
        };
        let mut suspects: Vec<_> =
            page.documents.iter().filter_map(|(document, _)| group(document)).collect();
        let paths: Vec<_> = suspects.iter().map(|(id, _)| id.path.clone()).collect();
        let found = db.get_all(&paths, &At::Time(page.time)).await?.items;
        let groups = found
            .iter()
            .map(|document| Group::read(rule, document.as_ref()))
            .collect::<Result<Vec<_>>>()?;
        let mut groups = groups.into_iter();
        suspects.retain(|_| groups.next().flatten().is_none());
        Ok(suspects)
    }
}
