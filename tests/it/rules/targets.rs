//! How a target's placeholders pick a document's groups.

use serde_json::json;

use super::helpers::{by_id, paths, warnings};
use crate::support::Scene;

async fn counting(source: &str, target: &str) -> Scene {
    Scene::new(&format!("[counter.n]\nsource = \"{source}\"\ntarget = \"{target}\"")).await
}

#[tokio::test]
async fn a_string_or_an_integer_becomes_one_id_verbatim() {
    let mut scene = counting("items/{id}", "groups/{doc.group}").await;
    let groups = [json!("Åse 100%"), json!("a.b"), json!(-7), json!("-7")];
    for (n, group) in groups.iter().enumerate() {
        scene.set(&format!("items/{n}"), json!({"group": group})).await;
    }
    scene.settle().await;
    assert_eq!(by_id(&scene, "groups", "count").await, json!({"Åse 100%": 1, "a.b": 1, "-7": 2}));
}

#[tokio::test]
async fn null_a_missing_field_and_an_empty_string_are_in_no_group() {
    let mut scene = counting("items/{id}", "groups/{doc.group}").await;
    scene.set("items/1", json!({"group": null})).await;
    scene.set("items/2", json!({})).await;
    scene.set("items/3", json!({"group": ""})).await;
    scene.set("items/4", json!({"group": []})).await;

    for reply in scene.settle().await {
        assert_eq!((reply.outcome("n"), warnings(&reply)), ("skipped".into(), String::new()));
    }
    assert_eq!(paths(&scene).await, ["items/1", "items/2", "items/3", "items/4"]);
}

#[tokio::test]
async fn a_member_leaves_its_group_when_the_field_is_cleared() {
    let mut scene = counting("items/{id}", "groups/{doc.group}").await;
    scene.set("items/1", json!({"group": "a"})).await;
    scene.settle().await;
    scene.set("items/1", json!({})).await;
    scene.settle().await;
    assert_eq!(by_id(&scene, "groups", "count").await, json!({"a": 0}));
}

#[tokio::test]
async fn a_list_is_one_group_per_distinct_item() {
    let mut scene = counting("posts/{id}", "tags/{doc.tags}").await;
    scene.set("posts/1", json!({"tags": ["a", "b", "a", null, ""]})).await;
    scene.set("posts/2", json!({"tags": ["b"]})).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "tags", "count").await, json!({"a": 1, "b": 2}));

    scene.set("posts/1", json!({"tags": ["c", "b"]})).await;
    scene.settle_roughly(2).await;
    assert_eq!(by_id(&scene, "tags", "count").await, json!({"a": 0, "b": 2, "c": 1}));
}

#[tokio::test]
async fn wildcards_text_and_expressions_combine_in_one_path() {
    let target = "shops/{shop}/sales/{doc.year}-{doc.item.kind.lowerAscii()}";
    let mut scene = counting("shops/{shop}/orders/{id}", target).await;
    scene.set("shops/a/orders/1", json!({"year": 2024, "item": {"kind": "Tea"}})).await;
    scene.settle().await;
    assert_eq!(scene.fields("shops/a/sales/2024-tea").await, json!({"count": 1}));
}

#[tokio::test]
async fn a_wildcard_of_many_segments_keeps_them_apart() {
    let mut scene = counting("{parent=**}/comments/{id}", "{parent}").await;
    scene.set("posts/a/comments/1", json!({})).await;
    scene.set("posts/a/photos/b/comments/1", json!({})).await;
    scene.set("comments/orphan", json!({})).await;
    scene.settle().await;

    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
    assert_eq!(scene.fields("posts/a/photos/b").await, json!({"count": 1}));
    assert_eq!(paths(&scene).await.len(), 5);
}

#[tokio::test]
async fn a_placeholder_that_is_the_whole_target_follows_a_reference() {
    let mut scene = counting("likes/{id}", "{doc.of}").await;
    scene.set("likes/1", json!({"of": scene.reference("posts/a")})).await;
    scene.set("likes/2", json!({"of": scene.reference("posts/a")})).await;
    scene.settle_roughly(1).await;
    scene.set("likes/2", json!({"of": scene.reference("users/b/photos/c")})).await;
    scene.settle_roughly(2).await;

    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
    assert_eq!(scene.fields("users/b/photos/c").await, json!({"count": 1}));
}

#[tokio::test]
async fn a_value_that_is_no_id_is_in_no_group_and_is_reported() {
    let mut scene = counting("items/{id}", "groups/{doc.group}").await;
    for group in [json!({"a": 1}), json!(1.5), json!("x".repeat(1501))] {
        scene.set("items/1", json!({"group": group})).await;
        let replies = scene.settle().await;
        assert!(warnings(&replies[0]).contains("target"), "{replies:?}");
    }
    assert_eq!(paths(&scene).await, ["items/1"]);
}
