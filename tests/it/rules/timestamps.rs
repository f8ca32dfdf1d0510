//! `timestamps`: a document's own create time, and the commit time of a client's last change.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::support::{Doc, Scene, timestamp};

const RULES: &str = r#"
[timestamps.stamps]
source = "posts/{post}"
ignore = ["lastSeen", "stats.views"]
"#;

const WITH_NEIGHBOURS: &str = r#"
[timestamps.stamps]
source = "posts/{post}"

[counter.likes]
source = "posts/{post}/likes/{uid}"
target = "posts/{post}"

[derive.shout]
source = "posts/{post}"
set.shout = "doc.title.upperAscii()"

[write.renames]
source = "posts/{post}"
on = ["updated"]
when = "before.title != after.title"
set.renames = "increment(1)"
"#;

/// Asserts that the stored document's stamps are the times of this version.
async fn assert_stamped_as(scene: &Scene, version: &Doc) {
    let stored = scene.fields(version.path()).await;
    assert_eq!(stored["createdAt"], timestamp(version.create_time), "createdAt of {stored}");
    assert_eq!(stored["updatedAt"], timestamp(version.update_time), "updatedAt of {stored}");
}

/// A stamped post, as its client wrote it.
async fn post(scene: &mut Scene) -> Doc {
    let created = scene.set("posts/a", json!({"title": "one"})).await;
    scene.settle().await;
    created
}

#[tokio::test]
async fn a_new_document_gets_its_create_time_in_one_write() {
    let mut scene = Scene::new(RULES).await;
    let time = timestamp(scene.set("posts/a", json!({"title": "one"})).await.create_time);

    let outcomes: Vec<_> = scene.settle().await.iter().map(|r| r.outcome("stamps")).collect();
    assert_eq!(outcomes, ["applied", "unchanged"]);
    let stamped = json!({"title": "one", "createdAt": time, "updatedAt": time});
    assert_eq!(scene.fields("posts/a").await, stamped);
}

#[tokio::test]
async fn an_edit_moves_only_updated_at() {
    let mut scene = Scene::new(RULES).await;
    post(&mut scene).await;
    let edited = scene.merge("posts/a", json!({"title": "two"})).await;
    scene.settle().await;
    assert_stamped_as(&scene, &edited).await;
}

#[tokio::test]
async fn stamps_return_after_a_set_wipes_them() {
    let mut scene = Scene::new(RULES).await;
    post(&mut scene).await;
    // The second time, the stamps are all that changes.
    for _ in 0..2 {
        let wiped = scene.set("posts/a", json!({"title": "two"})).await;
        scene.settle().await;
        assert_stamped_as(&scene, &wiped).await;
    }
}

#[tokio::test]
async fn stamps_that_a_client_made_up_are_replaced() {
    let mut scene = Scene::new(RULES).await;
    post(&mut scene).await;
    let time = |text: &str| timestamp(text.parse().unwrap());
    for forged in [time("2001-01-01T00:00:00Z"), time("2999-01-01T00:00:00Z"), json!("today")] {
        for field in ["createdAt", "updatedAt"] {
            let edited = scene.merge("posts/a", json!({field: forged})).await;
            scene.settle().await;
            assert_stamped_as(&scene, &edited).await;
        }
    }
}

#[tokio::test]
async fn a_rules_write_does_not_move_the_stamps() {
    let mut scene = Scene::new(WITH_NEIGHBOURS).await;
    post(&mut scene).await;
    let renamed = scene.merge("posts/a", json!({"title": "two"})).await;
    scene.settle().await;
    scene.set("posts/a/likes/ann", json!({})).await;
    scene.settle().await;

    let stored = scene.fields("posts/a").await;
    assert_eq!(json!([stored["count"], stored["shout"], stored["renames"]]), json!([1, "TWO", 1]));
    assert_stamped_as(&scene, &renamed).await;
}

#[tokio::test]
async fn an_edit_keeps_its_time_when_a_rule_writes_before_its_event_comes() {
    let mut scene = Scene::new(WITH_NEIGHBOURS).await;
    post(&mut scene).await;
    let edited = scene.merge("posts/a", json!({"body": "text"})).await;
    let [late] = scene.held().await;
    scene.set("posts/a/likes/ann", json!({})).await;
    scene.settle().await;

    scene.service.deliver(&late).await;
    scene.settle().await;
    assert_stamped_as(&scene, &edited).await;
}

#[tokio::test]
async fn ignored_fields_count_only_beside_another_change() {
    let mut scene = Scene::new(RULES).await;
    let created = post(&mut scene).await;
    scene.merge("posts/a", json!({"lastSeen": 1, "stats": {"views": 1}})).await;
    scene.settle().await;
    assert_stamped_as(&scene, &created).await;

    let edited = scene.merge("posts/a", json!({"stats": {"views": 2, "stars": 1}})).await;
    scene.settle().await;
    assert_stamped_as(&scene, &edited).await;
}

#[tokio::test]
async fn a_stamp_can_be_renamed_or_left_out() {
    let rules = r#"
        [timestamps.posts]
        source = "posts/{post}"
        created = false
        updated = "meta.changed"

        [timestamps.users]
        source = "users/{uid}"
        created = "joined"
        updated = false
    "#;
    let mut scene = Scene::new(rules).await;
    let post = scene.set("posts/a", json!({"meta": {"lang": "en"}})).await;
    let user = scene.set("users/a", json!({})).await;
    scene.settle().await;

    let meta = json!({"lang": "en", "changed": timestamp(post.update_time)});
    assert_eq!(scene.fields("posts/a").await, json!({"meta": meta}));
    assert_eq!(scene.fields("users/a").await, json!({"joined": timestamp(user.create_time)}));
}

#[tokio::test]
async fn a_late_event_does_not_bring_back_a_deleted_document() {
    let mut scene = Scene::new(RULES).await;
    scene.set("posts/a", json!({})).await;
    scene.delete("posts/a").await;
    scene.settle().await;
    assert_eq!(scene.get("posts/a").await, None);
}

#[tokio::test]
async fn a_recreated_document_is_not_stamped_by_its_former_life() {
    let mut scene = Scene::new(RULES).await;
    scene.set("posts/a", json!({})).await;
    scene.delete("posts/a").await;
    let recreated = scene.set("posts/a", json!({})).await;
    let [first, _, second] = scene.held().await;

    assert_eq!(scene.outcome(&first).await, "stale");
    assert_eq!(scene.outcome(&second).await, "applied");
    assert_eq!(scene.outcome(&first).await, "stale");
    assert_stamped_as(&scene, &recreated).await;
}

#[tokio::test]
async fn the_last_edit_gives_the_stamp_in_any_order_of_delivery() {
    let mut scene = Scene::new(WITH_NEIGHBOURS).await;
    let mut rng = fastrand::Rng::with_seed(1);
    for seed in 0..3 {
        let mut last = HashMap::new();
        for n in 0..20 {
            let path = format!("posts/{}", rng.u8(..5));
            let fields: Value = json!({"title": format!("{seed}.{n}")});
            let version = match rng.bool() {
                true => scene.set(&path, fields).await,
                false => scene.merge(&path, fields).await,
            };
            scene.set(&format!("{path}/likes/{seed}.{n}"), json!({})).await;
            last.insert(path, version);
        }
        scene.settle_roughly(seed).await;
        for version in last.values() {
            assert_stamped_as(&scene, version).await;
        }
    }
}

#[tokio::test]
async fn an_edit_that_is_undone_still_moves_the_stamp() {
    let mut scene = Scene::new(RULES).await;
    post(&mut scene).await;
    scene.merge("posts/a", json!({"title": "two"})).await;
    scene.merge("posts/a", json!({"title": "one"})).await;
    let last = scene.merge("posts/a", json!({"title": "two"})).await;
    scene.settle().await;
    assert_stamped_as(&scene, &last).await;
}
