//! Two revisions of the service, with different versions of one rule.

use serde_json::{Value, json};

use super::helpers::{assert_verified, backfill, delete, numbered, repair, set};
use crate::support::{Db, Event, Project, Scene, Service};

const OLD: &str = r#"
[aggregate.items]
source = "items/{id}"
target = "stats/all"
fields.total = "sum(doc.n)"
"#;

const NEW: &str = r#"
[aggregate.items]
source = "items/{id}"
target = "stats/all"
fields.total = "sum(doc.n * 1000)"
"#;

/// The target as the old and as the new version would have it.
async fn recount(db: &Db) -> [Value; 2] {
    let sum = db.sum("items", "n").await.as_i64().unwrap();
    [json!({"total": sum}), json!({"total": sum * 1000})]
}

/// The old revision has counted ten items, and the new one has just come up.
async fn overlapping() -> (Scene, Service) {
    let mut scene = Scene::cold(OLD).await;
    scene.apply(numbered("items", 0..10)).await;
    let new = scene.project.app(NEW).serve().await;
    (scene, new)
}

#[tokio::test]
async fn neither_version_corrupts_the_others_totals() {
    let (mut scene, new) = overlapping().await;
    for n in 0..4 {
        scene
            .batch([delete(format!("items/000{n}")), set("items/0009", json!({"n": 20 + n}))])
            .await;
        let mut events = scene.triggers.take().await;
        events.retain(|event| event.path().starts_with("items/"));
        tokio::join!(scene.service.deliver_all(&events), new.deliver_all(&events));
        let shown = scene.fields("stats/all").await;
        assert!(recount(&scene).await.contains(&shown), "{shown}");
    }

    scene.service.kill();
    scene.batch(numbered("items", 10..11)).await;
    scene.triggers.settle(&new).await;
    assert_eq!(scene.fields("stats/all").await, recount(&scene).await[1]);
    assert_verified(&scene.project.app(NEW)).await;
}

#[tokio::test]
async fn a_final_backfill_is_exact_after_revisions_shared_the_events() {
    let (mut scene, new) = overlapping().await;
    for n in 0..3 {
        let changes = vec![delete(format!("items/000{n}")), set("items/0009", json!({"n": n}))];
        scene.batch([numbered("items", 10 + n * 3..13 + n * 3), changes].concat()).await;
        scene.triggers.settle_with(&[&scene.service, &new], 8, |events| events).await;
    }

    scene.service.kill();
    repair(&scene.project.app(NEW)).await;
    assert_eq!(scene.fields("stats/all").await, recount(&scene).await[1]);
    scene.delete("items/0010").await;
    scene.triggers.settle_roughly(&[&new], 1).await;
    assert_eq!(scene.fields("stats/all").await, recount(&scene).await[1]);
}

#[tokio::test]
async fn a_rollback_makes_up_for_what_the_old_version_missed() {
    let mut scene = Scene::cold(OLD).await;
    scene.apply(numbered("items", 0..10)).await;
    scene.deploy(NEW).await;
    scene.apply([delete("items/0009"), set("items/0001", json!({"n": 100}))]).await;
    assert_eq!(scene.fields("stats/all").await, json!({"total": 135_000}));

    scene.deploy(OLD).await;
    scene.apply([delete("items/0008")]).await;
    assert_eq!(scene.fields("stats/all").await, json!({"total": 127}));
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn backfill_gives_the_targets_to_its_own_version() {
    let project = Project::new().await;
    project.batch(numbered("items", 0..10)).await;
    for (rules, total) in [(OLD, 45), (NEW, 45_000), (OLD, 45), (NEW, 45_000)] {
        backfill(&project.app(rules)).await;
        assert_eq!(project.fields("stats/all").await, json!({"total": total}));
    }
}

#[tokio::test]
async fn a_revision_that_waits_for_backfill_leaves_the_live_one_its_targets() {
    let project = Project::new().await;
    project.batch(numbered("items", 0..1001)).await;
    backfill(&project.app(OLD)).await;
    let new = project.app(NEW).serve().await;
    let event = Event::created(&project.set("items/new", json!({"n": 7})).await);
    assert!(new.deliver(&event).await.detail("items").contains("waits for `backfill`"));

    project.app(OLD).serve().await.deliver(&event).await;
    assert_eq!(project.fields("stats/all").await, recount(&project).await[0]);
}

#[tokio::test]
async fn an_edited_rule_does_not_bring_back_a_deleted_target() {
    let rule = "[counter.likes]\nsource = 'posts/{post}/likes/{id}'\ntarget = 'posts/{post}'\n";
    let project = Project::new().await;
    project.set("posts/deleted/likes/1", json!({})).await;
    backfill(&project.app(rule)).await;
    project.batch([delete("posts/deleted"), set("posts/new/likes/1", json!({}))]).await;

    backfill(&project.app(&format!("{rule}field = 'likes'"))).await;
    assert_eq!(project.get("posts/deleted").await, None);
    assert_eq!(project.fields("posts/new").await, json!({"likes": 1}));
}
