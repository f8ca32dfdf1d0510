//! `derive`: fields that follow from the document itself.

use serde_json::json;

use super::helpers::warnings;
use crate::support::Scene;

const RULES: &str = r#"
[derive.shout]
source = "messages/{id}"
set.upper = "doc.text.upperAscii()"
"#;

#[tokio::test]
async fn a_derived_field_follows_the_last_version_in_any_order() {
    let mut scene = Scene::new(RULES).await;
    for text in ["one", "two", "three"] {
        scene.set("messages/a", json!({"text": text})).await;
    }
    scene.settle_roughly(1).await;
    assert_eq!(scene.fields("messages/a").await, json!({"text": "three", "upper": "THREE"}));
}

#[tokio::test]
async fn a_derived_field_that_a_client_overwrites_is_put_right() {
    let mut scene = Scene::new(RULES).await;
    scene.set("messages/a", json!({"text": "one"})).await;
    scene.settle().await;
    scene.merge("messages/a", json!({"upper": "mine"})).await;
    scene.settle().await;
    assert_eq!(scene.fields("messages/a").await["upper"], "ONE");
}

#[tokio::test]
async fn a_document_that_is_right_already_is_not_written() {
    let mut scene = Scene::new(RULES).await;
    scene.set("messages/a", json!({"text": "one", "upper": "ONE"})).await;
    let [reply] = scene.settle().await.try_into().unwrap();
    assert_eq!(reply.outcome("shout"), "unchanged");
}

#[tokio::test]
async fn a_derived_field_is_removed_when_its_expression_fails() {
    let mut scene = Scene::new(&format!("{RULES}set.id = 'meta.id'")).await;
    scene.set("messages/a", json!({"text": "one"})).await;
    scene.settle().await;
    scene.merge("messages/a", json!({"text": 1})).await;

    assert!(warnings(&scene.settle().await[0]).contains("upper"));
    assert_eq!(scene.fields("messages/a").await, json!({"text": 1, "id": "a"}));
}

#[tokio::test]
async fn a_field_may_follow_from_another_derived_field() {
    let rules = r#"
        [derive.prices]
        source = "orders/{id}"
        set.gross = "doc.net * 1.25"
        set.net = "doc.price * doc.qty"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("orders/a", json!({"price": 4, "qty": 2})).await;
    scene.settle_roughly(1).await;
    let order = json!({"price": 4, "qty": 2, "net": 8, "gross": 10.0});
    assert_eq!(scene.fields("orders/a").await, order);
}

#[tokio::test]
async fn a_late_event_does_not_bring_back_a_deleted_document() {
    let mut scene = Scene::new(RULES).await;
    scene.set("messages/a", json!({"text": "one"})).await;
    scene.delete("messages/a").await;
    scene.settle().await;
    assert_eq!(scene.get("messages/a").await, None);
}
