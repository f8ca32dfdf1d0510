//! What these tests share.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::{Code, Db, Doc, Event, Fault, Op, Proxy, Reply, Service};

/// Posts an event as Pub/Sub pushes it, with no `ce-*` header.
pub(crate) async fn post_in_envelope(service: &Service, event: &Event) -> Reply {
    let headers = event.headers.iter();
    let attributes: Value = headers.map(|(k, v)| (k.as_str(), v.to_str().unwrap())).collect();
    let data = BASE64_STANDARD.encode(&event.body);
    let envelope = json!({
        "message": {"data": data, "attributes": attributes, "messageId": "1"},
        "subscription": "projects/demo/subscriptions/eventarc",
    });
    service.post_raw("/", &[("content-type", "application/json")], envelope.to_string()).await
}

/// Deletes the bookkeeping that a TTL policy would in time, and counts it.
pub(crate) async fn expire_bookkeeping(db: &Db) -> usize {
    let mut expiring = db.everything().await;
    expiring.retain(|doc| !doc["expireAt"].is_null());
    assert!(!expiring.is_empty());
    db.batch(expiring.iter().map(|doc| Op::Delete(doc.path().into()))).await;
    expiring.len()
}

/// Refuses for good every commit to a path that starts with `prefix`, which parks its event.
pub(crate) fn refuse_writes(proxy: &Proxy, prefix: &'static str) {
    proxy.inject(move |call| {
        let refused = call.writes.iter().any(|path| path.starts_with(prefix));
        refused.then_some(Fault::Refuse(Code::InvalidArgument))
    });
}

/// Every document outside the service's own collection.
pub(crate) async fn documents(db: &Db) -> Vec<Doc> {
    let mut all = db.everything().await;
    all.retain(|doc| !doc.path().starts_with("_afterwrite/"));
    all
}

/// The sorted paths of [`documents`].
pub(crate) async fn paths(db: &Db) -> Vec<String> {
    let mut paths: Vec<_> = documents(db).await.iter().map(|doc| doc.path().to_owned()).collect();
    paths.sort();
    paths
}

/// One field of a collection's documents, as an object by ID.
pub(crate) async fn by_id(db: &Db, collection: &str, field: &str) -> Value {
    db.list(collection).await.iter().map(|doc| (doc.id(), doc[field].clone())).collect()
}

/// The warnings of all the results in a reply, one a line.
pub(crate) fn warnings(reply: &Reply) -> String {
    let reply = reply.json();
    let results = reply["results"].as_array().into_iter().flatten();
    let warnings = results.filter_map(|result| result["warnings"].as_array()).flatten();
    warnings.filter_map(Value::as_str).collect::<Vec<_>>().join("\n")
}

/// The log entries of one severity whose message contains `text`.
pub(crate) fn logged(service: &Service, severity: &str, text: &str) -> Vec<Value> {
    let mut entries = service.log_entries();
    entries.retain(|entry| {
        entry["severity"] == severity && entry["message"].as_str().is_some_and(|m| m.contains(text))
    });
    entries
}
