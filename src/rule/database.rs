//! One Firestore database, and what this instance keeps for it.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use prometheus_client::metrics::histogram::Histogram;

use super::Control;
use crate::base::sync::{Turns, lock};
use crate::store::Db;
use crate::value::Timestamp;

pub(crate) struct Database {
    pub db: Db,
    pub control: Arc<Control>,
    /// Lines up those who contend for a document.
    pub turns: Turns,
    /// A document older than this cannot be one that these rules were there for.
    pub booted: Timestamp,
    /// For a kind that merges several changes into one commit.
    pub batch_size: Histogram,
    kept: Mutex<HashMap<TypeId, Arc<dyn Any + Send + Sync>>>,
}

impl Database {
    pub(crate) fn new(db: Db, control: Control, batch_size: Histogram) -> Self {
        let (control, turns, kept) = (Arc::new(control), Turns::default(), Mutex::default());
        Self { booted: db.now(), db, control, turns, batch_size, kept }
    }

    /// What a kind keeps for all its rules on this database: one value of each type.
    pub(crate) fn kept<T: Any + Send + Sync>(&self, new: fn(&Self) -> T) -> Arc<T> {
        let mut kept = lock(&self.kept);
        let found = kept.entry(TypeId::of::<T>()).or_insert_with(|| Arc::new(new(self)));
        found.clone().downcast().expect("it is filed under its own type")
    }
}
