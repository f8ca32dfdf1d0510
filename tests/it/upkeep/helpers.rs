//! What these tests share: writes, and the upkeep commands.

use std::ops::Range;

use serde_json::{Value, json};

use crate::support::{App, Db, Doc, Op};

pub(crate) fn set(path: impl Into<String>, fields: Value) -> Op {
    Op::Set(path.into(), fields)
}

pub(crate) fn merge(path: impl Into<String>, fields: Value) -> Op {
    Op::Merge(path.into(), fields)
}

pub(crate) fn delete(path: impl Into<String>) -> Op {
    Op::Delete(path.into())
}

/// A document `{"n": N}` for each number, under an ID of four digits.
pub(crate) fn numbered(collection: &str, numbers: Range<i64>) -> Vec<Op> {
    numbers.map(|n| set(format!("{collection}/{n:04}"), json!({"n": n}))).collect()
}

/// The service's own documents.
pub(crate) async fn bookkeeping(db: &Db) -> Vec<Doc> {
    let mut all = db.everything().await;
    all.retain(|doc| doc.path().starts_with("_afterwrite/"));
    all
}

/// The JSON report of a command that must succeed.
pub(crate) async fn report(app: &App, args: &[&str]) -> Value {
    app.run(&[args, &["--json"]].concat()).await.exits(0).json()
}

pub(crate) async fn backfill(app: &App) -> Value {
    report(app, &["backfill"]).await
}

/// What `verify` finds while no event is in flight, by document and field.
pub(crate) async fn findings(app: &App) -> Vec<Value> {
    let output = app.run(&["verify", "--wait", "0", "--json"]).await;
    let mut findings = output.json()["findings"].as_array().expect("a list").clone();
    output.exits(i32::from(!findings.is_empty()));
    findings.sort_by_key(|finding| [&finding["document"], &finding["field"]].map(Value::to_string));
    findings
}

pub(crate) async fn assert_verified(app: &App) {
    assert_eq!(findings(app).await, [Value::Null; 0]);
}

/// Runs `backfill`, after which neither `verify` nor a second run may find anything to do.
pub(crate) async fn repair(app: &App) -> Value {
    let first = backfill(app).await;
    assert_verified(app).await;
    let second = backfill(app).await;
    assert_eq!(second["writes"], 0, "{second}");
    first
}
