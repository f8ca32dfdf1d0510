//! `log`: a structured line with before and after. No other rule logs a document's contents.

use serde_json::{Value, json};

use crate::support::Scene;

/// The before and after of each entry that has them.
fn sides(scene: &Scene) -> Value {
    let entries = scene.service.log_entries();
    let entries = entries.iter().filter(|entry| entry.get("after").is_some());
    entries.map(|entry| json!([entry["before"], entry["after"]])).collect()
}

#[tokio::test]
async fn each_change_is_logged_with_before_and_after_and_costs_nothing() {
    let mut scene = Scene::new("[log.hello]\nsource = 'users/{uid}'").await;
    scene.set("users/ann", json!({"n": 1})).await;
    scene.set("users/ann", json!({"n": 2})).await;
    scene.delete("users/ann").await;
    scene.settle().await;

    assert_eq!(sides(&scene), json!([[null, {"n": 1}], [{"n": 1}, {"n": 2}], [{"n": 2}, null]]));
    let entry = scene.service.log_entries().into_iter().find(|e| e["after"]["n"] == 1).unwrap();
    let about = json!([entry["severity"], entry["rule"], entry["document"]]);
    assert_eq!(about, json!(["INFO", "hello", "users/ann"]));
    assert_eq!(scene.service.metrics().await.cost(), (0, 0));
}

#[tokio::test]
async fn when_and_omit_limit_what_is_logged() {
    let rules = "[log.admins]\nsource = 'users/{uid}'\nwhen = 'doc.admin'\nomit = 'token'";
    let mut scene = Scene::new(rules).await;
    scene.set("users/ann", json!({"admin": true, "token": "confidential"})).await;
    scene.set("users/bob", json!({"admin": false})).await;
    scene.settle().await;
    assert_eq!(sides(&scene), json!([[null, {"admin": true}]]));
}

#[tokio::test]
async fn other_rules_keep_a_documents_contents_out_of_the_log() {
    let rules = r#"
        [derive.derived]
        source = "users/{uid}"
        set.same = "doc.secret"
        set.failing = "int(doc.secret)"

        [aggregate.gathered]
        source = "users/{uid}"
        target = "totals/all"
        fields.secrets = "distinct(doc.secret)"

        [write.written]
        source = "users/{uid}"
        target = "cards/{uid}"
        set.secret = "doc.secret"
        set.failing = "increment(doc.secret)"

        [audit.audited]
        source = "users/{uid}"
        collection = "history"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("users/ann", json!({"secret": "confidential"})).await;
    assert_eq!(scene.settle().await[0].outcomes(), ["applied"; 4]);

    let logs = scene.service.logs();
    assert!(logs.contains("users/ann") && !logs.contains("confidential"), "{logs}");
}
