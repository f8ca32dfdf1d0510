//! One version of a document, stored or made up.

use std::ops::Index;
use std::sync::atomic::{AtomicI64, Ordering};

use chrono::Utc;
use gcloud_sdk::google::firestore::v1::Document;
use serde_json::Value;

use super::value::{Time, decode_fields, decode_time, encode_fields, encode_time};

/// Index it by field name: a missing field is `null`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Doc {
    /// `projects/P/databases/D/documents/PATH`.
    pub(crate) name: String,
    pub(crate) fields: Value,
    pub(crate) create_time: Time,
    pub(crate) update_time: Time,
}

impl Doc {
    pub(super) fn made_up(name: String, fields: Value) -> Self {
        let time = tick();
        Self { name, fields, create_time: time, update_time: time }
    }

    /// A made-up later version, with `fields` in place of these.
    pub(crate) fn edited(&self, fields: Value) -> Self {
        Self { name: self.name.clone(), fields, create_time: self.create_time, update_time: tick() }
    }

    pub(crate) fn project(&self) -> &str {
        self.part(1)
    }

    pub(crate) fn database(&self) -> &str {
        self.part(3)
    }

    pub(crate) fn path(&self) -> &str {
        self.part(5)
    }

    pub(crate) fn id(&self) -> &str {
        self.name.rsplit('/').next().unwrap()
    }

    fn part(&self, index: usize) -> &str {
        self.name.splitn(6, '/').nth(index).expect("a full document name")
    }

    pub(crate) fn from_proto(document: Document) -> Self {
        Self {
            fields: decode_fields(&document.fields),
            name: document.name,
            create_time: decode_time(document.create_time.unwrap_or_default()),
            update_time: decode_time(document.update_time.unwrap_or_default()),
        }
    }

    pub(crate) fn to_proto(&self) -> Document {
        Document {
            name: self.name.clone(),
            fields: encode_fields(&self.fields),
            create_time: Some(encode_time(self.create_time)),
            update_time: Some(encode_time(self.update_time)),
        }
    }
}

impl Index<&str> for Doc {
    type Output = Value;

    fn index(&self, field: &str) -> &Value {
        &self.fields[field]
    }
}

/// Now, in whole microseconds and never the same twice, like a commit time.
pub(super) fn tick() -> Time {
    static LAST: AtomicI64 = AtomicI64::new(0);
    LAST.fetch_max(Utc::now().timestamp_micros(), Ordering::Relaxed);
    Time::from_timestamp_micros(LAST.fetch_add(1, Ordering::Relaxed)).unwrap()
}
