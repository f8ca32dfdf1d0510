//! The size of a commit, which counts the index entries that it changes.
//! <https://cloud.google.com/firestore/quotas#writes_and_transactions>
//! <https://cloud.google.com/firestore/docs/storage-size#index-entry-size>

use std::collections::HashMap;

use gcloud_sdk::google::firestore::v1::{CommitRequest, Value, value::ValueType, write::Operation};
use gcloud_sdk::tonic::Status;
use prost::Message;

use super::Settings;

const ENTRIES_PER_DOCUMENT: usize = 40_000;
const INDEXED_BYTES: usize = 1500;
const ENTRY_OVERHEAD: usize = 32;

/// Sees only the request, so the entries that a write removes go uncounted.
pub(super) fn check(request: &CommitRequest, settings: &mut Settings) -> Result<(), Status> {
    let mut bytes = request.encoded_len();
    for write in &request.writes {
        let Some(Operation::Update(document)) = &write.operation else { continue };
        let path = document.name.splitn(6, '/').nth(5).unwrap_or_default();
        let collection = path.rsplit('/').nth(1).unwrap_or_default();
        let mut entries = Vec::new();
        let mut is_indexed =
            |field: &str| !settings.enterprise && !settings.plan.exempts(collection, field);
        index(&document.fields, "", &mut is_indexed, &mut entries);
        if entries.len() > ENTRIES_PER_DOCUMENT {
            return Err(Status::invalid_argument(format!(
                "too many index entries for entity /{path}"
            )));
        }
        // An entry holds the document's name and its parent's.
        bytes += entries.iter().map(|size| size + 2 * path.len() + ENTRY_OVERHEAD).sum::<usize>();
    }
    if bytes > settings.commit_bytes {
        return Err(Status::invalid_argument("Transaction too big. Decrease transaction size."));
    }
    Ok(())
}

/// The size of each automatic entry's field and value: two for a value, and one for an array's item.
fn index(
    fields: &HashMap<String, Value>,
    prefix: &str,
    is_indexed: &mut impl FnMut(&str) -> bool,
    entries: &mut Vec<usize>,
) {
    for (name, value) in fields {
        let field = format!("{prefix}{name}");
        if prefix.is_empty() && !is_indexed(&field) {
            continue;
        }
        let size = |value: &Value| field.len() + value.encoded_len().min(INDEXED_BYTES);
        entries.extend([size(value); 2]);
        match &value.value_type {
            Some(ValueType::ArrayValue(array)) => entries.extend(array.values.iter().map(size)),
            Some(ValueType::MapValue(map)) => {
                index(&map.fields, &format!("{field}."), is_indexed, entries);
            }
            _ => {}
        }
    }
}
