//! `heal = true`: targets that clients create and overwrite.

use std::time::Duration;

use serde_json::{Value, json};

use super::helpers::{assert_verified, delete, findings, merge, repair, report, set};
use crate::support::{Event, Fault, Op, Scene, Service};

const RULES: &str = r#"
[aggregate.ratings]
source = "places/{place}/ratings/{id}"
target = "places/{place}"
heal = true
fields.n = "count()"
fields.avg = "avg(doc.x)"
"#;

fn rating(id: u32, x: i64) -> Op {
    set(format!("places/a/ratings/{id}"), json!({"x": x}))
}

/// A place with two ratings.
async fn rated(rules: &str) -> Scene {
    let mut scene = Scene::new(rules).await;
    scene.apply([set("places/a", json!({"name": "A"})), rating(1, 2), rating(2, 5)]).await;
    scene
}

/// The reads and writes that one event takes.
async fn cost(service: &Service, event: &Event) -> (u64, u64) {
    let before = service.metrics().await.cost();
    service.deliver(event).await;
    let after = service.metrics().await.cost();
    (after.0 - before.0, after.1 - before.1)
}

#[tokio::test]
async fn an_overwritten_recreated_or_new_target_is_right_one_event_later() {
    for (rules, more) in
        [(RULES.to_owned(), json!({})), (RULES.to_owned() + "shards = 2", json!({"num_shards": 2}))]
    {
        let scene = &mut rated(&rules).await;
        let with = |mut fields: Value| {
            fields.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            fields
        };
        let right = with(json!({"name": "A", "n": 2, "avg": 3.5}));
        let stale = with(json!({"name": "A", "n": 0, "avg": null}));
        for (path, written, right) in [
            ("places/a", json!({"name": "A"}), &right),
            ("places/a", stale.clone(), &right),
            ("places/new", json!({"name": "A"}), &stale),
        ] {
            scene.set(path, written).await;
            let [event] = scene.held().await;
            assert_eq!(scene.outcome(&event).await, "applied");
            assert_eq!(scene.fields(path).await, *right);
            scene.settle().await;
        }
        scene.apply([delete("places/a")]).await;
        assert!(scene.get("places/a").await.is_none());
        scene.apply([set("places/a", json!({"name": "A"}))]).await;
        assert_eq!(scene.fields("places/a").await, right);
        assert_verified(&scene.app).await;
    }
}

#[tokio::test]
async fn its_own_echo_and_an_edit_of_other_fields_cost_nothing() {
    for rules in [RULES.to_owned(), RULES.to_owned() + "shards = 2"] {
        let scene = &mut rated(&rules).await;
        scene.batch([rating(3, 1)]).await;
        let [event] = scene.held().await;
        scene.service.deliver(&event).await;
        scene.merge("places/a", json!({"name": "B"})).await;
        let events = scene.changes().await;
        assert_eq!(events.iter().filter(|event| event.path() == "places/a").count(), 2);
        for event in events.iter().chain(&events) {
            assert_eq!(cost(&scene.service, event).await, (0, 0));
        }
    }
}

#[tokio::test]
async fn another_instance_reads_once_for_an_echo_until_it_knows_the_services_account() {
    let scene = &mut rated(RULES).await;
    let other = scene.app.serve_started().await;
    let Scene { project, triggers, service, .. } = scene;
    let mut echo = async |of: Op, by: &Service| {
        project.batch([of]).await;
        let mut next =
            async || triggers.take().await.into_iter().find(|e| !e.is_bookkeeping()).unwrap();
        by.deliver(&next().await).await;
        next().await.with_auth("service_account", "afterwrite@example.test")
    };
    assert_eq!(cost(&other, &echo(rating(3, 1), service).await).await, (1, 0));
    assert_eq!(cost(&other, &echo(rating(4, 1), &other).await).await, (0, 0));
    assert_eq!(cost(&other, &echo(rating(5, 1), service).await).await, (0, 0));

    project.merge("places/a", json!({"n": 99})).await;
    let forged = triggers.take().await.remove(0).with_auth("service_account", "app@example.test");
    assert_eq!(cost(&other, &forged).await, (1, 2));
    assert_eq!(project.fields("places/a").await["n"], 5);
}

#[tokio::test]
async fn a_late_event_brings_back_no_target_and_overwrites_race_members_safely() {
    let scene = &mut rated(RULES).await;
    for round in 0..6 {
        scene.set("places/a", json!({"round": round})).await;
        scene.batch([rating(round + 3, 2)]).await;
        scene.merge("places/a", json!({"n": -1})).await;
    }
    scene.set("places/gone", json!({})).await;
    scene.delete("places/gone").await;
    scene.shake().await;
    assert_eq!(scene.fields("places/a").await, json!({"round": 5, "n": 8, "avg": 2.375}));
    assert!(scene.get("places/gone").await.is_none());
}

#[tokio::test]
async fn turning_it_on_keeps_the_totals_and_backfill_gives_the_zeros() {
    let scene = &mut rated(&RULES.replace("heal = true", "")).await;
    scene.apply([set("places/empty", json!({"name": "E"}))]).await;
    scene.deploy(RULES).await;
    scene.apply([rating(3, 5)]).await;
    assert_eq!(scene.fields("places/a").await["avg"], 4.0);
    let ledgers = scene.list_group("_afterwrite_groups").await;
    assert_eq!(ledgers.len(), 1, "a new generation would have its own");

    assert_eq!(findings(&scene.app).await.len(), 2);
    repair(&scene.app).await;
    assert_eq!(scene.fields("places/empty").await, json!({"name": "E", "n": 0, "avg": null}));
}

#[tokio::test]
async fn a_document_that_may_be_no_target_gets_no_zeros() {
    let rules =
        "[counter.likes]\nsource = '{parent=**}/likes/{id}'\ntarget = '{parent}'\nheal = true";
    let mut scene = Scene::new(rules).await;
    assert!(scene.app.run(&["check"]).await.text().contains("gives none its zeros"));
    let others = [set("stock/widget", json!({"count": 42})), set("stock/bolt", json!({}))];
    scene.apply(others.into_iter().chain([set("posts/1/likes/a", json!({}))])).await;
    scene
        .apply([set("posts/1", json!({"text": "t"})), merge("stock/widget", json!({"count": 41}))])
        .await;
    assert_eq!(scene.fields("posts/1").await, json!({"text": "t", "count": 1}));
    assert_eq!(scene.fields("stock/widget").await, json!({"count": 41}));
    repair(&scene.app).await;
    assert_eq!(scene.fields("stock/bolt").await, json!({}));
}

#[tokio::test]
async fn a_source_that_is_also_a_target_is_counted_and_healed() {
    let rules =
        "[counter.replies]\nsource = 'notes/{id}'\ntarget = 'notes/{doc.parent}'\nheal = true";
    let mut scene = Scene::new(rules).await;
    scene.apply([set("notes/1", json!({})), set("notes/2", json!({"parent": "1"}))]).await;
    scene
        .apply([set("notes/3", json!({"parent": "2"})), set("notes/1", json!({"edited": true}))])
        .await;
    let notes = scene.list("notes").await;
    assert_eq!(json!(Vec::from_iter(notes.iter().map(|note| &note["count"]))), json!([1, 1, 0]));
}

#[tokio::test]
async fn two_services_that_keep_one_field_do_not_heal_it_back_and_forth() {
    let rule = |name: &str, target: &str| {
        format!("[counter.{name}]\nsource = '{name}/{{id}}'\ntarget = '{target}'\nheal = true")
    };
    let mut scene = Scene::new(&rule("a", "stats/{doc.of}")).await;
    let other = scene.project.app(&rule("b", "stats/all")).env("K_SERVICE", "other");
    let other = other.serve_started().await;
    scene.service = scene.app.serve_started().await;
    scene
        .batch([set("a/1", json!({"of": "all"})), set("b/1", json!({})), set("b/2", json!({}))])
        .await;
    for _ in 0..4 {
        let events = scene.changes().await;
        for service in [&scene.service, &other] {
            service.deliver_all(&events).await;
        }
    }
    assert!(scene.changes().await.is_empty());
}

#[tokio::test]
async fn a_deployment_gets_a_trigger_on_the_targets() {
    let triggers = report(&Scene::cold(RULES).await.app, &["triggers"]).await["triggers"].take();
    let on_targets =
        triggers.as_array().unwrap().iter().find(|t| t["document"] == "places/*").unwrap();
    assert_eq!(
        on_targets["eventType"],
        "google.cloud.firestore.document.v1.written.withAuthContext"
    );
}

#[tokio::test]
async fn a_renamed_rule_heals_from_its_totals_though_that_is_its_first_event() {
    let scene = &mut rated(RULES).await;
    scene.service.kill();
    scene.set("places/a", json!({"name": "A"})).await;
    let [event] = scene.held().await;
    // So that the event is there before the instance has learnt its former name.
    let proxy = scene.proxy().await;
    proxy.inject(|_| Some(Fault::Delay(Duration::from_millis(300))));
    let renamed = scene.project.app(&RULES.replace("aggregate.ratings", "aggregate.reviews"));
    renamed.via(&proxy).serve().await.deliver(&event).await;
    assert_eq!(scene.fields("places/a").await, json!({"name": "A", "n": 2, "avg": 3.5}));
}
