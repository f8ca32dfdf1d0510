//! Counts the reads that a reply is billed.
//! <https://cloud.google.com/firestore/pricing>

use std::sync::Arc;

use gcloud_sdk::google::firestore::v1 as pb;
use prost::Message;

use super::Production;

/// For one reply, whose bytes it is shown as they pass.
pub(crate) struct Meter {
    production: Arc<Production>,
    method: String,
    unread: Vec<u8>,
    reads: u64,
    billed: u64,
}

impl Meter {
    pub(crate) fn new(production: Arc<Production>, method: &str) -> Self {
        Self { production, method: method.to_owned(), unread: Vec::new(), reads: 0, billed: 0 }
    }

    pub(crate) fn see(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
        while let Some(&[_, a, b, c, d]) = self.unread.first_chunk()
            && let end = 5 + u32::from_be_bytes([a, b, c, d]) as usize
            && let Some(message) = self.unread.get(5..end)
        {
            self.reads += self.price(message);
            self.unread.drain(..end);
        }
        // A query costs one read even if it finds nothing.
        let due = self.reads.max(self.method.starts_with("Run").into());
        self.production.settings().reads += due - std::mem::replace(&mut self.billed, due);
    }

    fn price(&self, message: &[u8]) -> u64 {
        match self.method.as_str() {
            "BatchGetDocuments" => 1,
            "RunQuery" => pb::RunQueryResponse::decode(message).unwrap().document.is_some().into(),
            "RunAggregationQuery" => {
                let result = pb::RunAggregationQueryResponse::decode(message).unwrap().result;
                let values = result.into_iter().flat_map(|r| r.aggregate_fields.into_values());
                let counts = values.filter_map(|value| match value.value_type? {
                    pb::value::ValueType::IntegerValue(count) => Some(count.unsigned_abs()),
                    _ => None,
                });
                counts.sum::<u64>().div_ceil(1000)
            }
            _ => 0,
        }
    }
}
