//! The contract between the engine and a kind of rule.

mod authors;
pub(crate) mod chain;
mod claim;
mod context;
mod control;
pub(crate) mod follow;
mod footprint;
pub(crate) mod once;
mod report;
mod rule_set;
mod spec;
mod upkeep;

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::Result;
use crate::kinds::Expire;
use crate::route::Selection;

pub(crate) use authors::{Difference, kind_of};
pub(crate) use claim::{Claim, How, Outline};
pub(crate) use context::{Cx, Database, Site, Warnings, duplicate};
pub(crate) use control::{
    Board, Control, Generation, HEARTBEAT, Mode, PROPAGATION, Revision, Stage,
};
pub(crate) use footprint::{Creates, Effect, Fires, Footprint, Written};
pub(crate) use report::listed;
pub use report::{Outcome, Report};
pub(crate) use rule_set::{Filing, Route, RuleSet};
pub(crate) use spec::{
    Compiler, DEFAULT_DATABASE, OneOrMany, Problem, RuleKind, Settings, Spec, check_database,
    check_name,
};
pub(crate) use upkeep::{
    Audit, Check, Finding, Listing, Options, Position, Progress, Run, SNAPSHOT_AGE,
    START_SCAN_LIMIT, Summary, Turn, Upkeep, backfill, is_small, verify,
};

/// A built-in rule, or a Rust handler.
pub(crate) trait Rule: Send + Sync + 'static {
    fn footprint(&self, source: &Selection) -> Footprint;

    /// Decides without I/O, so that a change which needs nothing costs nothing.
    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a>;

    /// For a rule whose results follow from the documents as they are.
    fn upkeep(&self) -> Option<&dyn Upkeep> {
        None
    }

    /// For a rule that `sweep` applies.
    fn expiry(&self) -> Option<&Expire> {
        None
    }

    /// Whether it calls Firebase Auth.
    fn needs_auth(&self) -> bool {
        false
    }

    /// Whether its work checks for a pause alongside its first read, to save a round trip.
    fn reads_control_itself(&self) -> bool {
        false
    }
}

pub(crate) enum Plan<'a> {
    Done(Report),
    /// Work that may be dropped at any point, and run again any number of times.
    Run(BoxFuture<'a, Result<Report>>),
}

impl<'a> Plan<'a> {
    pub(crate) fn run(work: impl Future<Output = Result<Report>> + Send + 'a) -> Self {
        Self::Run(work.boxed())
    }
}
