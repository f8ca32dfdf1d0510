//! The set-up that these tests share.

use std::ops::Deref;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::{
    App, Code, Db, Doc, Event, Fault, Op, Project, Proxy, Reply, Service, Triggers,
};

/// One instance on an empty project, with its triggers. Dereferences to the project.
pub(super) struct Scene {
    pub(super) project: Project,
    pub(super) triggers: Triggers,
    pub(super) app: App,
    pub(super) service: Service,
}

impl Scene {
    pub(super) async fn new(rules: &str) -> Self {
        let project = Project::new().await;
        let app = project.app(rules);
        Self::start(project, app).await
    }

    /// Like [`Self::new`], with a proxy between the binary and Firestore.
    pub(super) async fn proxied(rules: &str) -> (Self, Proxy) {
        let project = Project::new().await;
        let proxy = project.proxy().await;
        let app = project.app(rules).via(&proxy);
        (Self::start(project, app).await, proxy)
    }

    async fn start(project: Project, app: App) -> Self {
        let service = started(&app).await;
        Self { triggers: project.triggers().await, project, app, service }
    }

    /// The events since the last call, in order and undelivered, without bookkeeping.
    pub(super) async fn changes(&mut self) -> Vec<Event> {
        let mut events = self.triggers.take().await;
        events.retain(|event| !event.is_bookkeeping());
        events
    }

    /// Like [`Self::changes`], where there must be `N`.
    pub(super) async fn held<const N: usize>(&mut self) -> [Event; N] {
        self.changes().await.try_into().expect("another number of changes")
    }

    /// Delivers in order until the writes stop. Returns the replies, without bookkeeping's.
    pub(super) async fn settle(&mut self) -> Vec<Reply> {
        let delivered = self.triggers.settle(&self.service).await.into_iter();
        delivered.filter(|(event, _)| !event.is_bookkeeping()).map(|(_, reply)| reply).collect()
    }

    /// Delivers each event twice and out of order, until the writes stop.
    pub(super) async fn settle_roughly(&mut self, seed: u64) {
        self.triggers.settle_roughly(&[&self.service], seed).await;
    }

    /// Delivers an event that one rule matches, and returns the outcome.
    pub(super) async fn outcome(&self, event: &Event) -> String {
        let [outcome] = self.service.deliver(event).await.outcomes().try_into().expect("one rule");
        outcome
    }

    /// What `failed list` shows.
    pub(super) async fn parked(&self) -> Vec<Value> {
        let list = self.app.run(&["failed", "list", "--json"]).await.exits(0).json();
        list["events"].as_array().expect("a list of events").clone()
    }
}

impl Deref for Scene {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}

/// An instance whose rules have started, so that all it does from here on is an event's doing.
pub(super) async fn started(app: &App) -> Service {
    app.run(&["backfill"]).await.exits(0);
    app.serve().await
}

/// Posts an event as Pub/Sub pushes it, with no `ce-*` header.
pub(super) async fn post_in_envelope(service: &Service, event: &Event) -> Reply {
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
pub(super) async fn expire_bookkeeping(db: &Db) -> usize {
    let mut expiring = db.everything().await;
    expiring.retain(|doc| !doc["expireAt"].is_null());
    assert!(!expiring.is_empty());
    db.batch(expiring.iter().map(|doc| Op::Delete(doc.path().into()))).await;
    expiring.len()
}

/// Refuses for good every commit to a path that starts with `prefix`, which parks its event.
pub(super) fn refuse_writes(proxy: &Proxy, prefix: &'static str) {
    proxy.inject(move |call| {
        let refused = call.writes.iter().any(|path| path.starts_with(prefix));
        refused.then_some(Fault::Refuse(Code::InvalidArgument))
    });
}

/// Every document outside the service's own collection.
pub(super) async fn documents(db: &Db) -> Vec<Doc> {
    let mut all = db.everything().await;
    all.retain(|doc| !doc.path().starts_with("_afterwrite/"));
    all
}

/// The sorted paths of [`documents`].
pub(super) async fn paths(db: &Db) -> Vec<String> {
    let mut paths: Vec<_> = documents(db).await.iter().map(|doc| doc.path().to_owned()).collect();
    paths.sort();
    paths
}

/// One field of a collection's documents, as an object by ID.
pub(super) async fn by_id(db: &Db, collection: &str, field: &str) -> Value {
    db.list(collection).await.iter().map(|doc| (doc.id(), doc[field].clone())).collect()
}

/// The warnings of all the results in a reply, one a line.
pub(super) fn warnings(reply: &Reply) -> String {
    let reply = reply.json();
    let results = reply["results"].as_array().into_iter().flatten();
    let warnings = results.filter_map(|result| result["warnings"].as_array()).flatten();
    warnings.filter_map(Value::as_str).collect::<Vec<_>>().join("\n")
}

/// The log entries of one severity whose message contains `text`.
pub(super) fn logged(service: &Service, severity: &str, text: &str) -> Vec<Value> {
    let mut entries = service.log_entries();
    entries.retain(|entry| {
        entry["severity"] == severity && entry["message"].as_str().is_some_and(|m| m.contains(text))
    });
    entries
}
