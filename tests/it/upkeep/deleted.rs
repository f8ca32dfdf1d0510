//! A scan cannot see that a target was deleted, so it creates none among the user's documents.

use serde_json::{Value, json};

use super::helpers::{
    assert_verified, backfill, delete, findings, merge, numbered, repair, report, set,
};
use crate::support::{Op, Project, Scene};

const POSTS: &str = r#"
[counter.posts]
source = "posts/{id}"
target = "users/{doc.authorId}"
field = "posts"
"#;

fn post(id: &str, author: &str) -> Op {
    set(format!("posts/{id}"), json!({"authorId": author, "tags": ["rust"]}))
}

/// Ann and Bob, with a post each.
async fn blog() -> Project {
    let (project, user) =
        (Project::new().await, |id| set(format!("users/{id}"), json!({"name": id})));
    project.batch([user("ann"), user("bob"), post("a", "ann"), post("b", "bob")]).await;
    project
}

fn assert_one_was_left(report: &Value) {
    let summary = &report["rules"][0];
    assert_eq!(summary["targetsLeft"], 1, "{summary}");
    let warnings = summary["warnings"].to_string();
    assert!(warnings.contains("users/bob") && warnings.contains("--create-targets"), "{warnings}");
}

#[tokio::test]
async fn a_first_start_fills_tags_and_brings_no_user_back() {
    let project = blog().await;
    project.delete("users/bob").await;
    let rules =
        format!("{POSTS}[counter.tags]\nsource = 'posts/{{id}}'\ntarget = 'tags/{{doc.tags}}'");
    let mut scene = Scene::on(project, &rules).await;
    scene.apply([set("posts/c", json!({"authorId": "ann", "tags": ["go"]}))]).await;

    assert_eq!(scene.get("users/bob").await, None);
    assert_eq!(scene.fields("users/ann").await, json!({"name": "ann", "posts": 2}));
    assert_eq!(scene.fields("tags/rust").await, json!({"count": 2}));
    assert!(scene.service.logs().contains("left 1 target missing"), "{}", scene.service.logs());
}

#[tokio::test]
async fn a_rename_or_an_edit_brings_no_user_back() {
    let renamed = POSTS.replace("counter.posts", "counter.renamed");
    for rules in [format!("{renamed}where = 'true'"), format!("{POSTS}shards = 2"), renamed] {
        let mut scene = Scene::on(blog().await, POSTS).await;
        scene.apply([post("c", "ann")]).await;
        scene.apply([delete("users/bob")]).await;
        scene.deploy(&rules).await;
        scene.apply([post("d", "ann")]).await;
        assert_eq!(scene.fields("users/ann").await["posts"], 3);
        assert_one_was_left(&repair(&scene.app).await);
        assert_eq!(scene.get("users/bob").await, None, "{rules}");
        assert_eq!(scene.list("users/bob/shards").await, []);
    }
}

#[tokio::test]
async fn only_create_targets_brings_a_user_back() {
    let project = blog().await;
    project.delete("users/bob").await;
    let app = project.app(POSTS);
    assert_one_was_left(&repair(&app).await);
    assert_eq!(project.get("users/bob").await, None);

    report(&app, &["backfill", "--create-targets"]).await;
    assert_eq!(project.fields("users/bob").await, json!({"posts": 1}));
}

#[tokio::test]
async fn resume_brings_back_no_user_who_posted_and_left_during_the_pause() {
    let project = blog().await;
    let app = project.app(POSTS);
    project.delete("posts/b").await;
    backfill(&app).await;
    app.run(&["pause", "posts"]).await.exits(0);
    project.batch([post("c", "bob")]).await;
    project.delete("users/bob").await;

    assert_one_was_left(&report(&app, &["resume", "posts"]).await);
    assert_eq!(project.get("users/bob").await, None);
}

#[tokio::test]
async fn making_up_for_a_lost_event_brings_no_user_back() {
    let mut scene = Scene::on(blog().await, POSTS).await;
    scene.apply([post("c", "ann")]).await;
    scene.apply_unseen([post("d", "bob")]).await;
    scene.apply([delete("users/bob")]).await;
    assert_one_was_left(&repair(&scene.app).await);
    assert_eq!(scene.get("users/bob").await, None);
}

#[tokio::test]
async fn a_rule_that_waited_for_backfill_creates_only_what_a_change_asked_for() {
    let project = blog().await;
    project.batch(numbered("posts", 0..1001)).await;
    let mut scene = Scene::on(project, POSTS).await;
    scene.apply([post("c", "bob"), post("d", "newcomer")]).await;
    scene.apply([delete("users/bob")]).await;

    assert_one_was_left(&backfill(&scene.app).await);
    assert_eq!(scene.get("users/bob").await, None);
    assert_eq!(scene.fields("users/newcomer").await, json!({"posts": 1}));
}

#[tokio::test]
async fn a_target_named_by_the_sources_id_or_in_a_subcollection_is_the_users_too() {
    for (keys, kept, gone) in [
        ("source = 'carts/{id}'\ntarget = 'users/{meta.id}'", "users/ann", "users/bob"),
        (
            "source = 'carts/{id}'\ntarget = 'users/{id}/cards/main'",
            "users/ann/cards/main",
            "users/bob/cards/main",
        ),
    ] {
        let project = Project::new().await;
        project.batch([set("carts/bob", json!({})), set(kept, json!({"name": "A"}))]).await;
        repair(&project.app(&format!("[counter.n]\n{keys}"))).await;
        assert_eq!(project.get(gone).await, None, "{keys}");
    }
}

#[tokio::test]
async fn verify_fails_for_a_missing_target_that_backfill_would_create() {
    let project = blog().await;
    let app = project.app("[counter.tags]\nsource = 'posts/{id}'\ntarget = 'tags/{doc.tags}'");
    assert_eq!(findings(&app).await[0]["document"], "tags/rust");
    backfill(&app).await;
    assert_verified(&app).await;
}

#[tokio::test]
async fn an_edit_of_a_deleted_users_post_brings_no_user_back() {
    let rules = POSTS
        .replace("counter", "aggregate")
        .replace("field = \"posts\"", "fields.likes = 'sum(doc.likes)'");
    let liked = |id: &str| merge(format!("posts/{id}"), json!({"likes": 1}));
    let mut scene = Scene::new(&rules).await;
    scene.apply_unseen([set("users/ann", json!({"name": "ann"})), post("b", "bob")]).await;
    scene.apply([liked("b")]).await;
    assert_eq!(scene.get("users/bob").await, None);

    scene.batch([post("c", "newcomer")]).await;
    scene.batch([liked("c")]).await;
    let [joined, edited] = scene.held().await;
    for event in [edited, joined] {
        scene.service.deliver(&event).await;
    }
    assert_eq!(scene.fields("users/newcomer").await, json!({"likes": 1}));
}
