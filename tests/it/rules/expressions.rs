//! CEL over documents without a schema, and what a failing expression leads to.

use serde_json::{Value, json};

use super::helpers::{logged, warnings};
use crate::support::{Scene, timestamp};

/// What each expression gives on a document with these fields.
async fn evaluate(fields: Value, expressions: &[&str]) -> Value {
    let set = |(n, expression)| format!("set.out.f{n} = \"{expression}\"\n");
    let settings: String = expressions.iter().enumerate().map(set).collect();
    let mut scene = Scene::new(&format!("[derive.d]\nsource = 'items/{{id}}'\n{settings}")).await;
    scene.set("items/1", fields).await;
    assert_eq!(warnings(&scene.settle().await[0]), "");
    let out = scene.fields("items/1").await["out"].take();
    (0..expressions.len()).map(|n| out[format!("f{n}")].clone()).collect()
}

#[tokio::test]
async fn a_missing_field_is_null_and_has_tells_them_apart() {
    let expressions =
        ["doc.gone == null", "doc.gone.deeper == null", "has(doc.gone)", "has(doc.empty)"];
    assert_eq!(
        evaluate(json!({"empty": null}), &expressions).await,
        json!([true, true, false, true])
    );
}

#[tokio::test]
async fn integers_and_doubles_mix() {
    let expressions =
        ["doc.price * doc.qty", "doc.qty + 1", "doc.qty > doc.price", "doc.qty == 3.0"];
    let values = evaluate(json!({"price": 2.5, "qty": 3}), &expressions).await;
    assert_eq!(values, json!([7.5, 4, true, true]));
}

#[tokio::test]
async fn string_functions_are_there() {
    let expressions =
        ["doc.s.trim().lowerAscii()", "doc.s.trim().split(' ')", "doc.s.contains('b')"];
    let values = evaluate(json!({"s": " Ab Cd "}), &expressions).await;
    assert_eq!(values, json!(["ab cd", ["Ab", "Cd"], true]));
}

#[tokio::test]
async fn meta_describes_the_document() {
    let mut scene = Scene::new("[derive.d]\nsource = 'a/{a}/b/{b}'\nset.about = 'meta'").await;
    let doc = scene.set("a/1/b/2", json!({})).await;
    scene.settle().await;
    let about = json!({
        "id": "2",
        "path": "a/1/b/2",
        "collection": "a/1/b",
        "collectionId": "b",
        "createTime": timestamp(doc.create_time),
    });
    assert_eq!(scene.fields("a/1/b/2").await["about"], about);
}

const ORDERS: &str = r#"
[aggregate.orders]
source = "orders/{id}"
where = "doc.qty > 0"
target = "totals/all"
fields.n = "count()"
fields.revenue = "sum(doc.price * doc.qty)"
"#;

#[tokio::test]
async fn a_failing_operand_leaves_the_document_out_of_that_field_alone() {
    let mut scene = Scene::new(ORDERS).await;
    scene.set("orders/good", json!({"qty": 2, "price": 5})).await;
    scene.set("orders/bad", json!({"qty": 2, "price": "free"})).await;
    scene.settle().await;
    assert_eq!(scene.fields("totals/all").await, json!({"n": 2, "revenue": 10}));

    scene.merge("orders/bad", json!({"price": 1})).await;
    scene.settle().await;
    assert_eq!(scene.fields("totals/all").await, json!({"n": 2, "revenue": 12}));
}

#[tokio::test]
async fn a_failing_condition_takes_the_document_out_of_its_group() {
    let mut scene = Scene::new(ORDERS).await;
    scene.set("orders/1", json!({"qty": 2, "price": 5})).await;
    scene.settle().await;
    scene.merge("orders/1", json!({"qty": "two"})).await;

    assert!(warnings(&scene.settle().await[0]).contains("where"));
    assert_eq!(scene.fields("totals/all").await, json!({"n": 0, "revenue": 0}));
}

#[tokio::test]
async fn a_failure_shows_in_the_reply_the_log_and_a_metric_without_the_value() {
    let mut scene = Scene::new(ORDERS).await;
    scene.set("orders/bad", json!({"qty": 2, "price": "confidential"})).await;
    let reply = scene.settle().await.remove(0);

    assert_eq!((reply.status, reply.outcome("orders")), (200, "applied".into()));
    assert!(warnings(&reply).contains("revenue"), "{reply:?}");
    let [entry] = logged(&scene.service, "WARNING", "revenue").try_into().unwrap();
    assert_eq!(json!([entry["rule"], entry["document"]]), json!(["orders", "orders/bad"]));
    let metrics = scene.service.metrics().await;
    assert_eq!(metrics.sum("afterwrite_warnings_total", &[("rule", "orders")]), 1.0);
    assert!(!scene.service.logs().contains("confidential"));
}
