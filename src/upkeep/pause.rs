//! Switching a rule off and on.

use std::time::Duration;

use super::{Options, Progress, Summary, backfill};
use crate::Result;
use crate::engine::{Board, CONTROL_TTL, Site, Stage};

/// By when every instance has seen a change to the control document.
pub(crate) const PROPAGATION: Duration = CONTROL_TTL.saturating_add(Duration::from_secs(1));

pub(crate) async fn pause(site: Site<'_>) -> Result {
    let edit = |board: &mut Board| {
        let now = board.read_at;
        board.rule(&site.route.name).paused_at.get_or_insert(now);
    };
    site.database.control.update(edit).await.map(drop)
}

/// Switches the rule on, and backfills it if it is of a kind that can be.
pub(crate) async fn resume(site: Site<'_>, progress: Progress<'_>) -> Result<Option<Summary>> {
    let (name, upkeep, control) =
        (&site.route.name, site.route.rule.upkeep(), &site.database.control);
    let was_paused = control.reload().await?.is_paused(name);
    let edit = |board: &mut Board| {
        if board.is_paused(name) {
            let state = board.rule(name);
            let paused_at = state.paused_at.take();
            state.unwatched_since = state.unwatched_since.or(paused_at);
            if let Some(upkeep) = upkeep {
                // The totals have missed events, so they are not shown until they are complete.
                board.begin(name, upkeep.generation(), Stage::Waiting);
                board.rule(name).gap_until = Some(board.read_at.plus(PROPAGATION));
            }
        }
    };
    control.update(edit).await?;
    let Some(upkeep) = upkeep else {
        tokio::time::sleep(PROPAGATION * u32::from(was_paused)).await;
        return Ok(None);
    };
    backfill(site, upkeep, Options::default(), progress).await.map(Some)
}
