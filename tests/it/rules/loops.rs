//! A chain of writes that keeps triggering itself is cut at depth 16. Shorter ones work.

use serde_json::json;

use super::helpers::{by_id, logged};
use crate::support::Scene;

/// Two rules that pass a rising number back and forth, up to the document's `limit`.
const RALLY: &str = r#"
[write.ping]
source = "ping/{id}"
when = "doc.n < doc.limit"
target = "pong/{id}"
set.n = "doc.n + 1"
set.limit = "doc.limit"

[write.pong]
source = "pong/{id}"
when = "doc.n < doc.limit"
target = "ping/{id}"
set.n = "doc.n + 1"
set.limit = "doc.limit"
"#;

async fn assert_one_chain_was_cut(scene: &Scene) {
    let [entry] = scene.parked().await.try_into().unwrap();
    assert!(entry["reason"].as_str().unwrap().contains("depth 16"), "{entry}");
}

#[tokio::test]
async fn a_loop_across_two_instances_is_cut_and_parked_at_depth_16() {
    let mut scene = Scene::new(RALLY).await;
    let second = scene.app.serve().await;
    scene.set("ping/a", json!({"n": 0, "limit": 1000})).await;

    // Neither instance ever sees the echo of its own write.
    for depth in 0..=16 {
        let [event] = scene.held().await;
        assert_eq!(event.doc()["n"], depth);
        let reply = [&scene.service, &second][depth % 2].deliver(&event).await;
        assert_eq!(reply.outcomes(), [if depth < 16 { "applied" } else { "parked" }]);
    }
    let [] = scene.held().await;
    assert_one_chain_was_cut(&scene).await;
    assert_eq!(logged(&scene.service, "ERROR", "depth 16").len(), 1);
}

#[tokio::test]
async fn repeated_events_neither_lengthen_nor_shorten_a_loop() {
    let rules = "[write.again]\nsource = 'items/{id}'\nwhen = 'doc.on'\nset.n = 'increment(1)'";
    let mut scene = Scene::new(rules).await;
    let second = scene.app.serve().await;
    scene.set("items/a", json!({"on": true})).await;
    scene.triggers.settle_roughly(&[&scene.service, &second], 1).await;

    assert_eq!(scene.fields("items/a").await["n"], 16);
    assert_one_chain_was_cut(&scene).await;
}

#[tokio::test]
async fn a_loop_that_makes_a_new_document_each_time_is_cut() {
    let rules = r#"
        [write.offspring]
        source = "items/{id}"
        when = "doc.on"
        target = "items/{event.key}"
        set.on = "true"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("items/first", json!({"on": true})).await;
    scene.settle().await;

    assert_eq!(scene.count("items").await, 1 + 16);
    assert_one_chain_was_cut(&scene).await;
}

#[tokio::test]
async fn a_loop_through_an_aggregate_and_a_derived_field_is_cut() {
    let rules = r#"
        [aggregate.total]
        source = "items/{id}"
        target = "items/{doc.parent}"
        fields.total = "sum(doc.next)"

        [derive.next]
        source = "items/{id}"
        set.next = "doc.total + 1"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("items/a", json!({"parent": "a", "total": 0, "next": 1})).await;
    scene.settle().await;

    assert_eq!(scene.fields("items/a").await, json!({"parent": "a", "total": 8, "next": 9}));
    assert_one_chain_was_cut(&scene).await;
}

#[tokio::test]
async fn a_chain_of_16_writes_is_not_cut_and_each_client_write_starts_anew() {
    let mut scene = Scene::new(RALLY).await;
    for (n, limit) in [(0, 16), (16, 20)] {
        scene.set("ping/a", json!({"n": n, "limit": limit})).await;
        scene.settle().await;
        assert_eq!(scene.fields("ping/a").await["n"], limit);
    }
    assert_eq!(scene.parked().await.len(), 0);
}

#[tokio::test]
async fn a_counter_on_a_counter_works() {
    let rules = r#"
        [counter.likes]
        source = "users/{uid}/posts/{post}/likes/{id}"
        target = "users/{uid}/posts/{post}"
        field = "likes"

        [counter.popular]
        source = "users/{uid}/posts/{post}"
        where = "doc.likes >= 2"
        target = "users/{uid}"
        field = "popular"

        [aggregate.site]
        source = "users/{uid}"
        target = "totals/site"
        fields.popular = "sum(doc.popular)"
    "#;
    let mut scene = Scene::new(rules).await;
    for (uid, post, likes) in [("ann", 1, 2), ("ann", 2, 3), ("ann", 3, 1), ("bob", 1, 2)] {
        for like in 0..likes {
            scene.set(&format!("users/{uid}/posts/{post}/likes/{like}"), json!({})).await;
        }
    }
    scene.settle_roughly(1).await;
    assert_eq!(scene.fields("totals/site").await, json!({"popular": 3}));

    scene.delete("users/bob/posts/1/likes/0").await;
    scene.settle_roughly(2).await;
    assert_eq!(by_id(&scene, "users", "popular").await, json!({"ann": 2, "bob": 0}));
    assert_eq!(scene.fields("totals/site").await, json!({"popular": 2}));
}

#[tokio::test]
async fn totals_roll_up_a_tree_within_one_collection() {
    let rules = r#"
        [aggregate.sizes]
        source = "folders/{id}"
        target = "folders/{doc.parent}"
        fields.below = "sum(doc.size + (has(doc.below) ? doc.below : 0))"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("folders/0", json!({"size": 1})).await;
    for n in 1..5 {
        scene.set(&format!("folders/{n}"), json!({"size": 1, "parent": n - 1})).await;
    }
    scene.settle_roughly(1).await;
    let below = json!({"0": 4, "1": 3, "2": 2, "3": 1, "4": null});
    assert_eq!(by_id(&scene, "folders", "below").await, below);
}
