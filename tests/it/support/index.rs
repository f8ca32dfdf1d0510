//! Stand-ins for Algolia and Typesense, as their documentation describes them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::{Value, json};

use super::{Answer, Received, Receiver};

pub(crate) const KEY: &str = "the-admin-key";
/// Algolia's limit on its smallest plan. Here Typesense has it too, in place of a schema.
const MAX_RECORD_BYTES: usize = 10_000;

/// By `INDEX/ID`.
type Records = BTreeMap<String, Value>;

#[derive(Clone, Default)]
pub(crate) struct Index(Arc<Mutex<Records>>);

impl Index {
    pub(crate) fn records(&self) -> MutexGuard<'_, Records> {
        self.0.lock().unwrap()
    }

    pub(crate) fn serve(&self, receiver: &Receiver) {
        let index = self.clone();
        receiver.answer(move |request| index.answer(request));
    }

    pub(crate) fn answer(&self, request: &Received) -> Answer {
        let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
        let query: BTreeMap<_, _> = form_urlencoded::parse(query.as_bytes()).collect();
        let filter = || query["filter_by"].strip_prefix("id:[")?.strip_suffix(']');
        let (mut records, body) = (self.records(), request.json());
        let at = |index: &str, id: &Value| format!("{index}/{}", id.as_str().unwrap());
        let fits = |record: &Value| record.to_string().len() <= MAX_RECORD_BYTES;
        let requests = || body["requests"].as_array().unwrap().iter();
        match (request.method.as_str(), &Vec::from_iter(path.split('/').skip(1))[..]) {
            _ if request.header("x-algolia-api-key") + &request.header("x-typesense-api-key")
                != KEY =>
            {
                Answer::new(403, json!({"message": "Invalid Application-ID or API key"}))
            }
            ("POST", ["1", "indexes", _, "batch"]) if !requests().all(|it| fits(&it["body"])) => {
                Answer::new(400, json!({"message": "Record is too big", "status": 400}))
            }
            ("POST", ["1", "indexes", index, "batch"]) => {
                for request in requests() {
                    let id = at(index, &request["body"]["objectID"]);
                    match request["action"].as_str().unwrap() {
                        "addObject" => records.insert(id, request["body"].clone()),
                        "deleteObject" => records.remove(&id),
                        other => panic!("no such action: {other}"),
                    };
                }
                Answer::new(200, json!({"taskID": 1, "objectIDs": []}))
            }
            ("POST", ["1", "indexes", "*", "objects"]) => {
                let found = |it: &Value| {
                    records.get(&at(it["indexName"].as_str().unwrap(), &it["objectID"]))
                };
                Answer::new(200, json!({"results": Vec::from_iter(requests().map(found))}))
            }
            ("POST", ["collections", index, "documents", "import"])
                if query["action"] == "upsert" =>
            {
                let import = |line: &str| {
                    let mut record: Value = line.parse().unwrap();
                    if !fits(&record) {
                        return json!({"success": false, "code": 400, "error": "Record is too big", "document": line});
                    }
                    record["embedding"] = json!([0.5]);
                    records.insert(at(index, &record["id"]), record);
                    json!({"success": true})
                };
                Answer::new(200, lines(request.body.lines().map(import)))
            }
            ("DELETE", ["collections", index, "documents"]) => {
                let removed = filter()
                    .unwrap()
                    .split(',')
                    .filter_map(|id| records.remove(&format!("{index}/{id}")));
                Answer::new(200, json!({"num_deleted": removed.count()}))
            }
            ("GET", ["collections", index, "documents", "export"]) => {
                let found = filter()
                    .unwrap()
                    .split(',')
                    .filter_map(|id| records.get(&format!("{index}/{id}")));
                Answer::new(200, lines(found.cloned()))
            }
            _ => Answer::new(404, json!({"message": "Not Found"})),
        }
    }
}

fn lines(values: impl Iterator<Item = Value>) -> String {
    Vec::from_iter(values.map(|value| value.to_string())).join("\n")
}
