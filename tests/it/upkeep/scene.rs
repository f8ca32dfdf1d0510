//! What these tests share: a running service, and the upkeep commands.

use std::ops::{Deref, Range};

use serde_json::{Value, json};

use crate::support::{App, Db, Doc, Op, Project, Reply, Service, Triggers};

/// One instance and the emulator's triggers. Dereferences to the database.
pub(super) struct Scene {
    pub(super) project: Project,
    pub(super) triggers: Triggers,
    pub(super) app: App,
    pub(super) service: Service,
    seed: u64,
}

impl Scene {
    pub(super) async fn new(rules: &str) -> Self {
        Self::on(Project::new().await, rules).await
    }

    /// What `project` already holds has fired no events.
    pub(super) async fn on(project: Project, rules: &str) -> Self {
        let (triggers, app) = (project.triggers().await, project.app(rules));
        Self { service: app.serve().await, project, triggers, app, seed: 0 }
    }

    /// Delivers every event twice and out of order, until the writes stop.
    pub(super) async fn settle(&mut self) -> Vec<Reply> {
        self.seed += 1;
        let delivered = self.triggers.settle_roughly(&[&self.service], self.seed).await;
        delivered.into_iter().map(|(_, reply)| reply).collect()
    }

    /// Commits the writes together, and settles.
    pub(super) async fn apply(&mut self, ops: impl IntoIterator<Item = Op>) -> Vec<Reply> {
        self.batch(ops).await;
        self.settle().await
    }

    /// Commits the writes together, and loses their events.
    pub(super) async fn apply_unseen(&mut self, ops: impl IntoIterator<Item = Op>) {
        self.batch(ops).await;
        self.triggers.take().await;
    }

    /// Replaces the instance by one with other rules.
    pub(super) async fn deploy(&mut self, rules: &str) {
        self.service.kill();
        self.app = self.project.app(rules);
        self.service = self.app.serve().await;
    }
}

impl Deref for Scene {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.project
    }
}

pub(super) fn set(path: impl Into<String>, fields: Value) -> Op {
    Op::Set(path.into(), fields)
}

pub(super) fn merge(path: impl Into<String>, fields: Value) -> Op {
    Op::Merge(path.into(), fields)
}

pub(super) fn delete(path: impl Into<String>) -> Op {
    Op::Delete(path.into())
}

/// A document `{"n": N}` for each number, under an ID of four digits.
pub(super) fn numbered(collection: &str, numbers: Range<i64>) -> Vec<Op> {
    numbers.map(|n| set(format!("{collection}/{n:04}"), json!({"n": n}))).collect()
}

/// The service's own documents.
pub(super) async fn bookkeeping(db: &Db) -> Vec<Doc> {
    let mut all = db.everything().await;
    all.retain(|doc| doc.path().starts_with("_afterwrite/"));
    all
}

/// The JSON report of a command that must succeed.
pub(super) async fn report(app: &App, args: &[&str]) -> Value {
    app.run(&[args, &["--json"]].concat()).await.exits(0).json()
}

pub(super) async fn backfill(app: &App) -> Value {
    report(app, &["backfill"]).await
}

/// What `verify` finds while no event is in flight, by document and field.
pub(super) async fn findings(app: &App) -> Vec<Value> {
    let output = app.run(&["verify", "--wait", "0", "--json"]).await;
    let mut findings = output.json()["findings"].as_array().expect("a list").clone();
    output.exits(i32::from(!findings.is_empty()));
    findings.sort_by_key(|finding| [&finding["document"], &finding["field"]].map(Value::to_string));
    findings
}

pub(super) async fn assert_verified(app: &App) {
    assert_eq!(findings(app).await, [Value::Null; 0]);
}

/// Runs `backfill`, after which neither `verify` nor a second run may find anything to do.
pub(super) async fn repair(app: &App) -> Value {
    let first = backfill(app).await;
    assert_verified(app).await;
    let second = backfill(app).await;
    assert_eq!(second["writes"], 0, "{second}");
    first
}
