//! `[counter.NAME]` and `[aggregate.NAME]`: totals over many documents.
//!
//! An event says: as of this version, this document contributes this to that group, or
//! nothing. It is applied only if it is newer than the member's record, and moves the totals by
//! the difference from that record. So duplicates and late events fall to one comparison, and
//! `backfill` is the same update fed from a scan.

mod aggregation;
mod formula;
mod function;
mod heal;
mod ledger;
mod queue;
mod repair;
mod rule;
mod shown;
mod spec;
mod totals;

#[cfg(test)]
pub(crate) use aggregation::{GROUPS, MEMBERS};
pub(super) use spec::{AggregateSpec, CounterSpec};
