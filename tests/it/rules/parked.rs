//! Events that cannot succeed are stored: `failed list`, `replay` and `drop`.

use serde_json::{Value, json};

use super::helpers::{by_id, expire_bookkeeping, logged, post_in_envelope, refuse_writes};
use crate::support::{Db, Event, Project, Proxy, Scene, Time};

const RULES: &str = r#"
[write.tally]
source = "orders/{id}"
target = "out/tally-{id}"
set.n = "increment(1)"

[write.other]
source = "refunds/{id}"
target = "out/other-{id}"
set.n = "increment(1)"
"#;

/// Parks the create of each document, and lets writes through again. Returns the IDs.
async fn park<const N: usize>(scene: &Scene, proxy: &Proxy, paths: [&str; N]) -> [String; N] {
    refuse_writes(proxy, "out/");
    for path in paths {
        let event = Event::created(&scene.set(path, json!({})).await);
        assert_eq!(scene.outcome(&event).await, "parked");
    }
    proxy.heal();
    let parked = scene.parked().await;
    paths.map(|path| {
        let entry = parked.iter().find(|entry| entry["document"] == path);
        entry.and_then(|entry| entry["id"].as_str()).expect("it is listed").to_owned()
    })
}

async fn parked_documents(scene: &Scene) -> Value {
    scene.parked().await.iter().map(|entry| entry["document"].clone()).collect()
}

async fn assert_nothing_is_stored(db: &Db) {
    let mut left = db.everything().await;
    left.retain(|doc| doc.path().starts_with("_afterwrite/failed"));
    assert_eq!(left.len(), 0);
}

#[tokio::test]
async fn a_write_that_firestore_refuses_is_parked_and_replayed_once_it_fits() {
    let rules = "[write.notes]\nsource = 'orders/{id}'\ntarget = 'notes/all'\nset.new = 'doc.note'";
    let scene = Scene::new(rules).await;
    scene.set("notes/all", json!({"old": "x".repeat(1_000_000)})).await;
    let order = scene.set("orders/1", json!({"note": "y".repeat(100_000)})).await;
    assert_eq!(scene.outcome(&Event::created(&order)).await, "parked");

    scene.set("notes/all", json!({})).await;
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert!(scene.fields("notes/all").await["new"] == order["note"]);
    assert_nothing_is_stored(&scene).await;
}

#[tokio::test]
async fn a_parked_event_is_listed_once_however_often_it_came() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    assert_eq!(parked_documents(&scene).await, json!([]));
    refuse_writes(&proxy, "out/");
    let order = scene.set("orders/1", json!({})).await;
    let reply = scene.service.post(&Event::created(&order)).await;
    scene.service.post(&Event::created(&order)).await;

    assert_eq!((reply.status, reply.outcome("tally")), (200, "parked".into()));
    let [entry] = scene.parked().await.try_into().unwrap();
    let about = json!([entry["rule"], entry["document"], entry["reason"]]);
    assert_eq!(about, json!(["tally", "orders/1", reply.detail("tally")]));
    let parked_at: Time = entry["parkedAt"].as_str().unwrap().parse().unwrap();
    assert!(parked_at.timestamp() >= order.update_time.timestamp());
    assert_eq!(logged(&scene.service, "ERROR", &reply.detail("tally")).len(), 2);

    let table = scene.app.run(&["failed", "list"]).await.exits(0).stdout;
    for text in [&entry["id"].as_str().unwrap()[..8], "tally", "orders/1"] {
        assert!(table.contains(text), "{table}");
    }
}

#[tokio::test]
async fn an_envelope_whose_payload_was_dropped_is_listed_with_its_document() {
    let scene = Scene::new(RULES).await;
    let event = Event::created(&scene.made_up("orders/1", json!({}))).with_body("");
    assert_eq!(post_in_envelope(&scene.service, &event).await.status, 202);
    assert_eq!(parked_documents(&scene).await, json!(["orders/1"]));
}

#[tokio::test]
async fn an_event_that_cannot_be_stored_is_not_acknowledged() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    refuse_writes(&proxy, "");
    let event = Event::created(&scene.set("orders/1", json!({})).await);
    let reply = scene.service.post(&event).await;
    assert_eq!((reply.status, reply.outcome("tally")), (503, "retry".into()));
}

#[tokio::test]
async fn replay_takes_ids_their_prefixes_a_rule_or_everything() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    let paths = ["orders/1", "orders/2", "orders/3", "refunds/1"];
    let [first, second, ..] = park(&scene, &proxy, paths).await;

    scene.app.run(&["failed", "replay", &first, &second[..10]]).await.exits(0);
    assert_eq!(by_id(&scene, "out", "n").await, json!({"tally-1": 1, "tally-2": 1}));
    scene.app.run(&["failed", "replay", "--rule", "other"]).await.exits(0);
    assert_eq!(parked_documents(&scene).await, json!(["orders/3"]));
    scene.app.run(&["failed", "replay"]).await.exits(0);

    let all = json!({"tally-1": 1, "tally-2": 1, "tally-3": 1, "other-1": 1});
    assert_eq!(by_id(&scene, "out", "n").await, all);
    assert_nothing_is_stored(&scene).await;
}

#[tokio::test]
async fn a_replay_that_fails_again_exits_1_and_keeps_only_that_event() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    park(&scene, &proxy, ["orders/1", "refunds/1"]).await;
    refuse_writes(&proxy, "out/tally");

    scene.app.run(&["failed", "replay"]).await.exits(1);
    assert_eq!(parked_documents(&scene).await, json!(["orders/1"]));
    assert_eq!(by_id(&scene, "out", "n").await, json!({"other-1": 1}));
}

#[tokio::test]
async fn a_replay_does_not_repeat_what_a_redelivery_has_applied() {
    let (mut scene, proxy) = Scene::proxied(RULES).await;
    park(&scene, &proxy, ["orders/1"]).await;
    assert_eq!(scene.settle().await[0].outcome("tally"), "applied");

    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(by_id(&scene, "out", "n").await, json!({"tally-1": 1}));
    assert_nothing_is_stored(&scene).await;
}

#[tokio::test]
async fn a_replay_repeats_nothing_even_once_the_dedup_document_has_expired() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    park(&scene, &proxy, ["orders/1"]).await;
    let event = Event::created(&scene.get("orders/1").await.unwrap());
    assert_eq!(scene.app.serve().await.deliver(&event).await.outcome("tally"), "applied");
    // Nor is it parked again by a delivery that fails after that.
    refuse_writes(&proxy, "out/");
    assert_eq!(scene.outcome(&event).await, "duplicate");
    proxy.heal();
    expire_bookkeeping(&scene).await;

    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(by_id(&scene, "out", "n").await, json!({"tally-1": 1}));
}

#[tokio::test]
async fn an_event_whose_rule_is_gone_is_kept_by_a_replay() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    park(&scene, &proxy, ["orders/1"]).await;
    let renamed = scene.project.app(&RULES.replace("write.tally", "write.renamed"));

    renamed.run(&["failed", "replay"]).await.exits(1);
    assert_eq!(parked_documents(&scene).await, json!(["orders/1"]));
}

#[tokio::test]
async fn drop_removes_the_named_events_or_all_without_running_them() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    let [first, ..] = park(&scene, &proxy, ["orders/1", "orders/2", "orders/3"]).await;

    scene.app.run(&["failed", "drop"]).await.exits(2);
    scene.app.run(&["failed", "drop", &first]).await.exits(0);
    assert_eq!(parked_documents(&scene).await, json!(["orders/2", "orders/3"]));
    scene.app.run(&["failed", "drop", "--all"]).await.exits(0);
    assert_nothing_is_stored(&scene).await;
    assert_eq!(scene.count("out").await, 0);
}

#[tokio::test]
async fn an_unknown_id_is_named_and_changes_nothing() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    park(&scene, &proxy, ["orders/1"]).await;
    for command in ["replay", "drop"] {
        let output = scene.app.run(&["failed", command, "no-such-id"]).await;
        assert!(output.code != Some(0) && output.text().contains("no-such-id"), "{output:?}");
    }
    assert_eq!(parked_documents(&scene).await, json!(["orders/1"]));
}

#[tokio::test]
async fn an_update_of_the_largest_document_is_parked_and_replayed_whole() {
    let rules = r#"
        [write.both]
        source = "files/{id}"
        target = "out/{id}"
        set.text = "after.text"
        set.sizeBefore = "size(before.text)"
    "#;
    let (scene, proxy) = Scene::proxied(rules).await;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = || (0..1_048_000).map(|_| rng.alphanumeric()).collect::<String>();
    let before = scene.set("files/1", json!({"text": text()})).await;
    let after = scene.set("files/1", json!({"text": text()})).await;
    refuse_writes(&proxy, "out/");
    assert_eq!(scene.outcome(&Event::updated(&before, &after)).await, "parked");

    proxy.heal();
    scene.app.run(&["failed", "replay"]).await.exits(0);
    let out = scene.fields("out/1").await;
    assert!(out["text"] == after["text"]);
    assert_eq!(out["sizeBefore"], 1_048_000);
    assert_nothing_is_stored(&scene).await;
}

#[tokio::test]
async fn an_unusable_event_of_the_largest_size_is_kept_until_it_is_dropped() {
    // Without triggers, which would send every piece of it back.
    let project = Project::new().await;
    let app = project.app(RULES);
    let event = Event::created(&project.made_up("orders/1", json!({})));
    let reply = app.serve().await.deliver(&event.with_body(vec![0xff; 16 << 20])).await;
    assert_eq!(reply.status, 202);

    app.run(&["failed", "replay"]).await.exits(1);
    let listed = app.run(&["failed", "list", "--json"]).await.exits(0).json();
    assert_eq!(listed["events"][0]["document"], "orders/1");
    app.run(&["failed", "drop", "--all"]).await.exits(0);
    assert_nothing_is_stored(&project).await;
}
