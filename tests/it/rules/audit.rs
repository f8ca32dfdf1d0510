//! `audit`: a document for each change.

use serde_json::{Value, json};

use super::helpers::warnings;
use crate::support::{Event, Project, Scene, time_of, timestamp};

const RULES: &str = r#"
[audit.orders]
source = "orders/{order}"
collection = "history"
omit = ["card.number"]
"#;

#[tokio::test]
async fn each_change_gets_one_entry() {
    let mut scene = Scene::new(RULES).await;
    let created = scene.set("orders/1", json!({"a": 1, "b": 1})).await;
    let edited = scene.set("orders/1", json!({"a": 1, "b": 2})).await;
    scene.delete("orders/1").await;
    scene.settle_roughly(1).await;

    let mut entries = scene.list("history").await;
    entries.sort_by_key(|entry| entry["kind"].to_string());
    let keys = ["kind", "path", "changed", "before", "after"];
    let rows: Value = entries.iter().map(|entry| json!(keys.map(|key| &entry[key]))).collect();
    let expected = json!([
        ["created", "orders/1", ["a", "b"], null, created.fields],
        ["deleted", "orders/1", ["a", "b"], edited.fields, null],
        ["updated", "orders/1", ["b"], created.fields, edited.fields],
    ]);
    assert_eq!(rows, expected);
    assert_eq!(time_of(&entries[0]["time"]), created.update_time);
    assert_eq!(time_of(&entries[2]["time"]), edited.update_time);
    assert!(time_of(&entries[1]["time"]) >= edited.update_time);
}

#[tokio::test]
async fn an_entry_says_who_made_the_change_and_leaves_out_omitted_values() {
    let scene = Scene::new(RULES).await;
    let card = |number| json!({"card": {"number": number, "brand": "visa"}});
    let before = scene.set("orders/1", card("4111")).await;
    let after = scene.set("orders/1", card("4242")).await;
    scene.service.deliver(&Event::updated(&before, &after).with_auth("api_key", "ann")).await;

    let [entry] = scene.list("history").await.try_into().unwrap();
    let expected = json!({
        "path": "orders/1",
        "kind": "updated",
        "time": timestamp(after.update_time),
        "who": {"authType": "api_key", "authId": "ann"},
        "changed": ["card.number"],
        "before": {"card": {"brand": "visa"}},
        "after": {"card": {"brand": "visa"}},
    });
    assert_eq!(entry.fields, expected);
}

#[tokio::test]
async fn entries_can_go_under_their_source_and_only_when_a_condition_holds() {
    let rules = r#"
        [audit.roles]
        source = "users/{uid}"
        when = "before.role != after.role"
        collection = "users/{uid}/history"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("users/ann", json!({"name": "Ann"})).await;
    scene.merge("users/ann", json!({"role": "admin"})).await;
    scene.settle_roughly(1).await;
    let [entry] = scene.list("users/ann/history").await.try_into().unwrap();
    assert_eq!(entry["changed"], json!(["role"]));
}

#[tokio::test]
async fn a_change_too_large_for_one_document_still_gets_an_entry() {
    let project = Project::new().await;
    let service = project.app(RULES).serve_started().await;
    let before = project.made_up("orders/1", json!({"text": "a".repeat(700_000)}));
    let after = before.edited(json!({"text": "b".repeat(700_000)}));

    let reply = service.deliver(&Event::updated(&before, &after)).await;
    assert!(warnings(&reply).contains("left out"), "{reply:?}");
    let [entry] = project.list("history").await.try_into().unwrap();
    assert_eq!(json!([entry["changed"], entry["truncated"]]), json!([["text"], true]));
}

#[tokio::test]
async fn two_rules_can_share_a_collection() {
    let rule = |name| format!("[audit.{name}]\nsource = 'orders/{{id}}'\ncollection = 'log'\n");
    let mut scene = Scene::new(&(rule("a") + &rule("b"))).await;
    scene.set("orders/1", json!({})).await;
    scene.settle_roughly(1).await;
    assert_eq!(scene.count("log").await, 2);
}
