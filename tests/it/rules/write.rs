//! `write`: a write that happens once per change.

use serde_json::json;

use super::helpers::{by_id, warnings};
use crate::support::{Event, Scene, time_of, timestamp};

async fn on_users(settings: &str) -> Scene {
    Scene::new(&format!("[write.w]\nsource = 'users/{{uid}}'\n{settings}")).await
}

const RENAMES: &str = r#"
on = ["updated"]
when = "before.name != after.name"
set.renames = "increment(1)"
"#;

#[tokio::test]
async fn each_change_that_meets_the_condition_is_written_once() {
    let mut scene = on_users(RENAMES).await;
    for edit in
        [json!({"name": "a"}), json!({"name": "b"}), json!({"age": 1}), json!({"name": "a"})]
    {
        scene.merge("users/1", edit).await;
    }
    scene.settle_roughly(1).await;
    assert_eq!(scene.fields("users/1").await, json!({"name": "a", "age": 1, "renames": 2}));
}

#[tokio::test]
async fn without_a_target_a_deleted_source_stays_deleted() {
    let mut scene = on_users(RENAMES).await;
    scene.set("users/1", json!({"name": "a"})).await;
    scene.set("users/1", json!({"name": "b"})).await;
    scene.delete("users/1").await;

    let outcomes: Vec<_> = scene.settle().await.iter().map(|reply| reply.outcome("w")).collect();
    assert_eq!(outcomes, ["skipped"; 3]);
    assert_eq!(scene.get("users/1").await, None);
}

#[tokio::test]
async fn a_delete_revives_nothing_that_its_document_belonged_to() {
    for (settings, created) in [
        ("target = 'teams/{doc.team}'\nset.left = 'true'", false),
        ("target = 'teams/{meta.id}'\nset.size = 'increment(-1)'", false),
        ("target = 'teams/{meta.id}'\nset.left = 'true'", true),
        ("target = 'teams/{doc.team}'\nset.left = 'true'\ncreate_target = true", true),
    ] {
        let mut scene = on_users(&format!("on = 'deleted'\n{settings}")).await;
        scene.set("users/1", json!({"team": "1"})).await;
        scene.delete("users/1").await;
        scene.settle().await;
        assert_eq!(scene.get("teams/1").await.is_some(), created, "{settings}");
    }
}

#[tokio::test]
async fn on_picks_the_kinds_of_change() {
    let settings =
        "on = ['created', 'deleted']\ntarget = 'kinds/{event.kind}'\nset.n = 'increment(1)'";
    let mut scene = on_users(settings).await;
    scene.set("users/1", json!({})).await;
    scene.set("users/1", json!({"n": 1})).await;
    scene.delete("users/1").await;
    scene.set("users/1", json!({})).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "kinds", "n").await, json!({"created": 2, "deleted": 1}));
}

#[tokio::test]
async fn an_absent_side_is_an_empty_map_and_doc_is_the_last_version() {
    let mut scene =
        on_users("target = 'seen/{event.kind}'\nset.all = '[before, after, doc]'").await;
    scene.set("users/1", json!({"n": 1})).await;
    scene.set("users/1", json!({"n": 2})).await;
    scene.delete("users/1").await;
    scene.settle_roughly(1).await;
    let seen = json!({
        "created": [{}, {"n": 1}, {"n": 1}],
        "updated": [{"n": 1}, {"n": 2}, {"n": 2}],
        "deleted": [{"n": 2}, {}, {"n": 2}],
    });
    assert_eq!(by_id(&scene, "seen", "all").await, seen);
}

#[tokio::test]
async fn event_describes_the_change_and_its_key_outlasts_a_new_id() {
    let scene = on_users("target = 'log/{event.key}'\nset.event = 'event'").await;
    let before = scene.set("users/1", json!({"a": 1, "b": {"c": 1, "d": 1}})).await;
    let after = scene.set("users/1", json!({"a": 1, "b": {"c": 2, "d": 1}, "e": 1})).await;
    let event = Event::updated(&before, &after).with_auth("api_key", "ann");
    assert_eq!(scene.outcome(&event).await, "applied");
    assert_eq!(scene.outcome(&event.clone().with_new_id()).await, "duplicate");

    let [entry] = scene.list("log").await.try_into().unwrap();
    let described = json!({
        "id": event.id(),
        "key": entry.id(),
        "kind": "updated",
        "time": timestamp(after.update_time),
        "changed": ["b.c", "e"],
        "authType": "api_key",
        "authId": "ann",
    });
    assert_eq!(entry["event"], described);
}

#[tokio::test]
async fn set_takes_firestores_transforms_and_keeps_other_fields() {
    let settings = r#"
        target = "teams/{doc.team}"
        set."stats.points" = "increment(doc.points)"
        set.members = "arrayUnion(params.uid, 'coach')"
        set.invited = "arrayRemove(params.uid)"
        set.empty = "deleteField()"
        set.joinedAt = "serverTimestamp()"
    "#;
    let mut scene = on_users(settings).await;
    let team = json!({
        "stats": {"points": 1, "wins": 2},
        "members": ["coach"],
        "invited": ["ann", "bob"],
        "empty": true,
    });
    scene.set("teams/a", team).await;
    let user = scene.set("users/ann", json!({"team": "a", "points": 2.5})).await;
    scene.settle_roughly(1).await;

    let team = scene.fields("teams/a").await;
    assert!(time_of(&team["joinedAt"]).timestamp_millis() >= user.update_time.timestamp_millis());
    let expected = json!({
        "stats": {"points": 3.5, "wins": 2},
        "members": ["coach", "ann"],
        "invited": ["bob"],
        "joinedAt": team["joinedAt"],
    });
    assert_eq!(team, expected);
}

#[tokio::test]
async fn a_late_change_adds_its_increment_and_does_not_undo_a_newer_value() {
    let mut scene =
        on_users("target = 'cards/{uid}'\nset.name = 'doc.name'\nset.n = 'increment(1)'").await;
    for name in ["a", "b", "c"] {
        scene.set("users/1", json!({"name": name})).await;
    }
    for event in scene.changes().await.iter().rev() {
        scene.service.deliver(event).await;
    }
    assert_eq!(scene.fields("cards/1").await, json!({"name": "c", "n": 3}));
}

#[tokio::test]
async fn a_list_target_is_written_once_per_item() {
    let mut scene = on_users("target = 'teams/{doc.teams}'\nset.n = 'increment(1)'").await;
    scene.set("users/1", json!({"teams": ["a", "b", "a"]})).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "teams", "n").await, json!({"a": 1, "b": 1}));
}

#[tokio::test]
async fn without_create_target_only_targets_that_exist_are_written() {
    let settings = "target = 'teams/{doc.teams}'\ncreate_target = false\nset.n = 'increment(1)'";
    let mut scene = on_users(settings).await;
    scene.set("teams/a", json!({})).await;
    scene.set("users/1", json!({"teams": ["a", "b"]})).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "teams", "n").await, json!({"a": 1}));
}

#[tokio::test]
async fn a_failing_field_is_left_out_and_the_others_are_written() {
    let mut scene =
        on_users("target = 'cards/{uid}'\nset.a = 'increment(doc.name)'\nset.b = 'doc.name'").await;
    scene.set("users/1", json!({"name": "Ann"})).await;
    assert!(warnings(&scene.settle().await[0]).contains("set.a"));
    assert_eq!(scene.fields("cards/1").await, json!({"b": "Ann"}));
}

#[tokio::test]
async fn of_many_sources_the_newest_has_the_last_word() {
    let mut scene =
        on_users("target = 'stats/all'\nset.last = 'doc.n'\nset.n = 'increment(1)'").await;
    for n in 0..30 {
        scene.set(&format!("users/{n}"), json!({"n": n})).await;
    }
    scene.settle_roughly(1).await;
    assert_eq!(scene.fields("stats/all").await, json!({"last": 29, "n": 30}));
}

#[tokio::test]
async fn a_create_that_comes_after_its_delete_sets_nothing() {
    let mut scene = on_users("target = 'teams/{doc.team}'\nset.state = 'event.kind'").await;
    scene.set("users/1", json!({"team": "a"})).await;
    scene.delete("users/1").await;
    let [created, deleted] = scene.held().await;
    assert_eq!(
        [scene.outcome(&deleted).await, scene.outcome(&created).await],
        ["skipped", "stale"]
    );
    assert_eq!(scene.get("teams/a").await, None);
}

#[tokio::test]
async fn a_late_change_spares_what_was_written_to_its_document_since() {
    let mut scene = on_users(
        "on = 'created'\nset.status = \"'new'\"\nset.first = 'doc.n'\nset.n = 'increment(1)'",
    )
    .await;
    scene.set("users/edited", json!({"n": 1})).await;
    scene.merge("users/edited", json!({"status": "paid"})).await;
    scene.set("users/replaced", json!({"n": 1})).await;
    scene.delete("users/replaced").await;
    scene.set("users/replaced", json!({"n": 10})).await;
    scene.settle().await;
    assert_eq!(scene.fields("users/edited").await, json!({"status": "paid", "first": 1, "n": 2}));
    assert_eq!(
        scene.fields("users/replaced").await,
        json!({"status": "new", "first": 10, "n": 11})
    );
}
