//! What a kind needs of a deployment. Its triggers follow from each rule's `Footprint`.

use crate::event::BOOKKEEPING;
use crate::store::bookkeeping::{CHUNKS, EVENTS, FAILED, JOBS};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Requirements {
    /// Beside reading and writing Firestore.
    pub roles: &'static [Role],
    /// Whether `sweep` must run on a schedule, and call `Rule::sweep`.
    pub sweep: bool,
    /// Collections whose documents go once their `expireAt` has passed.
    pub expiring: &'static [&'static str],
    /// By collection: the fields that no query uses, or `*` for all. An index is billed storage, and
    /// on a rising value it caps the write rate.
    pub unindexed: &'static [(&'static str, &'static str)],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// Updating Firebase Auth users.
    UpdateUsers,
}

impl Requirements {
    pub(crate) const NONE: Self = Self { roles: &[], sweep: false, expiring: &[], unindexed: &[] };

    /// For what is stored whatever the kind: dedup documents, jobs and parked events.
    pub(crate) const SHARED: Self = Self {
        expiring: &[EVENTS],
        unindexed: &[(BOOKKEEPING, "*"), (EVENTS, "*"), (FAILED, "*"), (JOBS, "*"), (CHUNKS, "*")],
        ..Self::NONE
    };
}
