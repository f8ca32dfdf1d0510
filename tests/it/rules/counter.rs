//! `counter`: how many documents a group has, and what that does to its target.

use serde_json::json;

use super::helpers::by_id;
use crate::support::{Op, Scene};

const LIKES: &str = r#"
[counter.likes]
source = "posts/{post}/likes/{uid}"
target = "posts/{post}"
"#;

const PUBLISHED: &str = r#"
[counter.published]
source = "posts/{post}"
where = "doc.status == 'published'"
target = "users/{doc.author}"
field = "stats.posts"
"#;

#[tokio::test]
async fn a_counter_follows_creates_and_deletes_down_to_zero() {
    let mut scene = Scene::new(LIKES).await;
    let likes = ["posts/a/likes/1", "posts/a/likes/2", "posts/b/likes/1"];
    scene.batch(likes.map(|path| Op::Set(path.into(), json!({})))).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "posts", "count").await, json!({"a": 2, "b": 1}));

    scene.batch(likes[1..].iter().map(|path| Op::Delete((*path).into()))).await;
    scene.settle_roughly(2).await;
    assert_eq!(by_id(&scene, "posts", "count").await, json!({"a": 1, "b": 0}));
}

#[tokio::test]
async fn the_reply_names_the_target_or_says_why_nothing_was_written() {
    let mut scene = Scene::new(LIKES).await;
    scene.set("posts/a/likes/1", json!({})).await;
    scene.set("posts/a/likes/1", json!({"emoji": "+"})).await;
    let [created, edited] = scene.held().await;

    let applied = json!({
        "event": created.id(),
        "document": "posts/a/likes/1",
        "results": [{"rule": "likes", "outcome": "applied", "detail": "posts/a"}],
    });
    assert_eq!(scene.service.post(&created).await.json(), applied);
    for (event, outcome) in [(&created, "duplicate"), (&edited, "unchanged")] {
        let reply = scene.service.post(event).await;
        assert_eq!((reply.status, reply.outcome("likes")), (200, outcome.to_owned()));
        assert!(reply.detail("likes").contains("counted"), "{reply:?}");
        assert_eq!(scene.service.metrics().await.events("likes", outcome), 1);
    }
}

#[tokio::test]
async fn where_decides_who_is_a_member() {
    let mut scene = Scene::new(PUBLISHED).await;
    scene.set("posts/1", json!({"author": "ann", "status": "published"})).await;
    scene.set("posts/2", json!({"author": "ann", "status": "draft"})).await;
    scene.set("posts/3", json!({"author": "bob"})).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "users", "stats").await, json!({"ann": {"posts": 1}}));

    scene.merge("posts/1", json!({"status": "withdrawn"})).await;
    scene.delete("posts/2").await;
    scene.merge("posts/3", json!({"status": "published"})).await;
    scene.settle_roughly(2).await;
    let stats = json!({"ann": {"posts": 0}, "bob": {"posts": 1}});
    assert_eq!(by_id(&scene, "users", "stats").await, stats);
}

#[tokio::test]
async fn a_counter_writes_only_its_own_field() {
    let mut scene = Scene::new(PUBLISHED).await;
    scene.set("users/ann", json!({"name": "Ann", "stats": {"logins": 3}})).await;
    scene.set("posts/1", json!({"author": "ann", "status": "published"})).await;
    scene.settle().await;
    let user = json!({"name": "Ann", "stats": {"logins": 3, "posts": 1}});
    assert_eq!(scene.fields("users/ann").await, user);
}

#[tokio::test]
async fn a_late_delete_does_not_remove_a_recreated_member() {
    let mut scene = Scene::new(LIKES).await;
    scene.set("posts/a/likes/1", json!({})).await;
    scene.delete("posts/a/likes/1").await;
    scene.set("posts/a/likes/1", json!({})).await;
    let [created, deleted, recreated] = scene.held().await;

    scene.service.deliver(&created).await;
    scene.service.deliver(&recreated).await;
    assert_eq!(scene.outcome(&deleted).await, "stale");
    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
}

#[tokio::test]
async fn a_new_member_recreates_a_deleted_target_with_the_whole_count() {
    let mut scene = Scene::new(LIKES).await;
    scene.set("posts/a/likes/1", json!({})).await;
    scene.settle().await;
    scene.delete("posts/a").await;
    scene.set("posts/a/likes/2", json!({})).await;
    scene.settle().await;
    assert_eq!(scene.fields("posts/a").await, json!({"count": 2}));
}

#[tokio::test]
async fn without_create_target_the_count_is_kept_until_there_is_a_target() {
    let mut scene = Scene::new(&format!("{LIKES}create_target = false")).await;
    scene.set("posts/a/likes/1", json!({})).await;
    scene.settle_roughly(1).await;
    assert_eq!(scene.get("posts/a").await, None);

    scene.set("posts/a", json!({"title": "one"})).await;
    scene.set("posts/a/likes/2", json!({})).await;
    scene.settle_roughly(2).await;
    assert_eq!(scene.fields("posts/a").await, json!({"title": "one", "count": 2}));
}
