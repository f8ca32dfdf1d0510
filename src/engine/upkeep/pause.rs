//! Switching a rule off and on.

use super::backfill_all;
use crate::Result;
use crate::engine::{Engine, jobs};
use crate::rule::{Board, Options, PROPAGATION, Progress, Route, Site, Stage, Summary};
use crate::store::{Write, bookkeeping};

pub(crate) async fn pause(site: Site<'_>) -> Result {
    site.preview().await?;
    let edit = |board: &mut Board| {
        let now = board.read_at;
        board.rule(site.route.filing.name()).paused_at.get_or_insert(now);
    };
    site.database.control.update(edit).await.map(drop)
}

/// Switches the rule on, and backfills it if it is of a kind that can be.
pub(crate) async fn resume(
    engine: &Engine,
    route: &Route,
    progress: Progress<'_>,
) -> Result<Vec<Summary>> {
    let (site, upkeep) = (engine.site(route), route.rule.upkeep());
    let board = site.enrol(&site.revision()).await?;
    let id = route.id();
    let edit = |board: &mut Board| {
        let (now, state) = (board.read_at, board.rule(id.rule));
        let Some(paused_at) = state.paused_at.take().filter(|_| upkeep.is_some()) else { return };
        state.unwatched_since.get_or_insert(paused_at);
        // The pause stopped every generation of that name.
        for (_, other) in state.generations.iter_mut().filter(|(other, _)| *other != id.generation)
        {
            other.passed_over = Some(now);
        }
        // The totals have missed events, so they are not shown until they are complete.
        board.take(id, Stage::Waiting, site.database.booted);
        if let Some(own) = board.generation_mut(id) {
            own.gap_until = Some(now.plus(PROPAGATION));
        }
    };
    site.database.control.update(edit).await?;
    let Some(upkeep) = upkeep else {
        tokio::time::sleep(PROPAGATION * u32::from(board.is_paused(id.rule))).await;
        if route.requires.sweep {
            // It has missed events, so the next sweep starts from nothing.
            site.db().commit(vec![Write::delete(bookkeeping::sweep_path(id.rule))]).await?;
        }
        jobs::wake(site).await?;
        return Ok(Vec::new());
    };
    let summaries = backfill_all(engine, &[(route, upkeep)], Options::default(), progress).await?;
    jobs::wake(site).await.map(|()| summaries)
}
