//! What a rule that follows the documents is given for a `backfill` and a `verify`.

mod audit;
mod listing;
mod run;

use std::time::Duration;

use async_trait::async_trait;

use crate::Result;

pub(crate) use audit::{Audit, Check, Finding, Remarks};
pub(crate) use listing::{Listing, Position, START_SCAN_LIMIT, is_small};
pub(crate) use run::{Options, Run, Summary};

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

    /// Whether its results are outside Firestore, and so may be out of reach for long.
    fn is_outside(&self) -> bool {
        false
    }

    /// Called again after a passing failure, to go on from the run's position.
    async fn backfill(&self, run: &mut Run<'_>) -> Result;

    async fn verify(&self, audit: &mut Audit<'_>) -> Result;
}

/// The order of backfills.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Turn {
    /// Before any rule writes to its documents, while their update times are a client's.
    First,
    /// Before those that may read what it writes.
    Early,
    Last,
}
