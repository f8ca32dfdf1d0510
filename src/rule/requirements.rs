//! What a kind needs of a deployment. Its triggers follow from each rule's `Footprint`.

use crate::store::bookkeeping::{CHUNKS, EVENTS};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Requirements {
    /// Beside reading and writing Firestore.
    pub roles: &'static [Role],
    /// Whether `sweep` must run on a schedule, and call `Rule::sweep`.
    pub sweep: bool,
    /// Collections whose documents go once their `expireAt` has passed.
    pub expiring: &'static [&'static str],
    /// By collection: fields that are large, or rise steadily and so would cap its write rate.
    pub unindexed: &'static [(&'static str, &'static str)],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// Updating Firebase Auth users.
    UpdateUsers,
}

impl Requirements {
    pub(crate) const NONE: Self = Self { roles: &[], sweep: false, expiring: &[], unindexed: &[] };

    /// For what is stored whatever the kind: dedup documents and parked events.
    pub(crate) const SHARED: Self = Self {
        expiring: &[EVENTS],
        unindexed: &[(EVENTS, "time"), (EVENTS, "document"), (CHUNKS, "data")],
        ..Self::NONE
    };
}
