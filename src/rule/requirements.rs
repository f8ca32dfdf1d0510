//! What a kind needs of a deployment. Its triggers and permissions follow from each rule's `Footprint`.

use crate::event::BOOKKEEPING;
use crate::store::bookkeeping::{CHUNKS, EVENTS, FAILED, JOBS, MIRRORS};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Requirements {
    /// Whether `sweep` must run on a schedule, and call `Rule::sweep`.
    pub sweep: bool,
    /// Collections whose documents go once their `expireAt` has passed.
    pub expiring: &'static [&'static str],
    /// By collection: the fields that no query uses, or `*` for all. An index is billed storage, and
    /// on a rising value it caps the write rate.
    pub unindexed: &'static [(&'static str, &'static str)],
}

impl Requirements {
    pub(crate) const NONE: Self = Self { sweep: false, expiring: &[], unindexed: &[] };

    /// For what is stored whatever the kind: dedup documents, jobs, parked events and registers.
    pub(crate) const SHARED: Self = Self {
        expiring: &[EVENTS, MIRRORS],
        unindexed: &[
            (BOOKKEEPING, "*"),
            (EVENTS, "*"),
            (FAILED, "*"),
            (JOBS, "*"),
            (CHUNKS, "*"),
            (MIRRORS, "*"),
        ],
        ..Self::NONE
    };
}
