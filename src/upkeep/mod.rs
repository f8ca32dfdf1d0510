//! Work on existing documents: starting a rule, `backfill`, `verify`, pausing and sweeping.

mod backfill;
mod listing;
mod pause;
mod start;
mod sweep;
mod verify;

use std::time::Duration;

use async_trait::async_trait;

use crate::Result;
use crate::engine::Route;

pub(crate) use backfill::{Options, Run, Summary, backfill};
pub(crate) use listing::{Listing, Page, Position};
pub(crate) use pause::{pause, resume};
pub(crate) use start::{START_SCAN_LIMIT, Starter};
pub(crate) use sweep::{SweepOptions, sweep};
pub(crate) use verify::{Audit, Finding, verify};

/// When a snapshot is given up for a new one. Firestore keeps it for an hour.
pub(crate) const SNAPSHOT_AGE: Duration = Duration::from_secs(600);

/// Told a rule's name, and how many more documents have been read for it.
pub(crate) type Progress<'a> = &'a (dyn Fn(&str, usize) + Sync);

/// A rule whose results follow from the documents as they are.
#[async_trait]
pub(crate) trait Upkeep: Sync {
    /// A hash of what the rule means. When it changes, the rule starts again.
    fn generation(&self) -> &str;

    fn turn(&self) -> Turn;

    /// Called again after a passing failure, to go on from the run's position.
    async fn backfill(&self, run: &mut Run<'_>) -> Result;

    async fn verify(&self, audit: &mut Audit<'_>) -> Result;
}

/// The order of backfills.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Turn {
    /// First, while a document's update time is still that of a client's write.
    Timestamps,
    /// Before totals, which may read them.
    Derived,
    Totals,
}

/// Those of `routes` that have upkeep, in their turn.
pub(crate) fn in_turn<'a>(
    routes: impl IntoIterator<Item = &'a Route>,
) -> Vec<(&'a Route, &'a dyn Upkeep)> {
    let mut all: Vec<_> =
        routes.into_iter().filter_map(|route| Some((route, route.rule.upkeep()?))).collect();
    all.sort_by_key(|(_, upkeep)| upkeep.turn());
    all
}
