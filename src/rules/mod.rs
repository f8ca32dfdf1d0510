//! The kinds of rule. Each has its keys, its checks and its work in one file or folder.

pub(crate) mod aggregate;
mod audit;
mod claims;
mod copy;
mod derive;
mod expire;
mod in_place;
mod log;
mod occasion;
mod timestamps;
mod write;

use futures::FutureExt;
use futures::future::BoxFuture;

use crate::Result;
use crate::config::RuleKind;
use crate::engine::{Cx, Report};
use crate::graph::Footprint;
use crate::route::Selection;
use crate::upkeep::Upkeep;

pub(crate) use expire::Expire;

pub(crate) static KINDS: [RuleKind; 10] = [
    RuleKind::of::<timestamps::TimestampsSpec>(),
    RuleKind::of::<aggregate::CounterSpec>(),
    RuleKind::of::<aggregate::AggregateSpec>(),
    RuleKind::of::<derive::DeriveSpec>(),
    RuleKind::of::<write::WriteSpec>(),
    RuleKind::of::<audit::AuditSpec>(),
    RuleKind::of::<copy::CopySpec>(),
    RuleKind::of::<claims::ClaimsSpec>(),
    RuleKind::of::<expire::ExpireSpec>(),
    RuleKind::of::<log::LogSpec>(),
];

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
