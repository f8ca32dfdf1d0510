//! The indexes and exemptions that a deployment of a test's rules would have.

use serde_json::{Value, json};

use super::super::App;

#[derive(Default)]
pub(super) struct Plan {
    /// Read only when a call needs them, since most tests make none that does.
    unread: Vec<String>,
    indexes: Vec<Value>,
    composites: Vec<Value>,
    exemptions: Vec<Value>,
}

impl Plan {
    pub(super) fn add(&mut self, config: &str) {
        self.unread.push(config.to_owned());
    }

    pub(super) fn has(&mut self, index: &Value) -> bool {
        self.read();
        self.indexes.contains(index)
    }

    /// Whether one has the `filtered` fields in any order, and then the `ordered` ones.
    pub(super) fn has_composite(
        &mut self,
        place: &Value,
        filtered: &[Value],
        ordered: &[Value],
    ) -> bool {
        self.read();
        self.composites.iter().any(|index| {
            let fields = index["fields"].as_array().expect("a list");
            place.as_object().expect("a map").iter().all(|(key, value)| index[key] == *value)
                && fields.len() == filtered.len() + ordered.len()
                && fields.ends_with(ordered)
                && filtered.iter().all(|field| fields.contains(field))
        })
    }

    /// An exemption covers the fields of a map too, and `*` covers the collection.
    /// <https://cloud.google.com/firestore/docs/concepts/index-overview#single-field_index_exemptions>
    pub(super) fn exempts(&mut self, collection: &str, field: &str) -> bool {
        // Only the service's own collections have any.
        if !collection.starts_with("_afterwrite") {
            return false;
        }
        if self.exemptions.is_empty() {
            self.add("");
            self.read();
        }
        let top = field.split('.').next().unwrap_or_default();
        let exemption = |field| json!({"collectionGroup": collection, "field": field});
        [field, top, "*"].into_iter().any(|field| self.exemptions.contains(&exemption(field)))
    }

    fn read(&mut self) {
        for config in self.unread.drain(..) {
            let output = App::offline(&config).command(&["triggers", "--json"]).output().unwrap();
            // Rules that are refused cannot be deployed.
            let Ok(plan) = serde_json::from_slice::<Value>(&output.stdout) else { continue };
            let list = |key: &str| plan[key].as_array().expect("a list").clone();
            self.indexes.extend(list("indexes"));
            self.composites.extend(list("compositeIndexes"));
            self.exemptions = [list("indexExemptions"), list("ttl")].concat();
        }
    }
}
