//! Rules that are added, edited, renamed, removed and rolled back, and services that share a database.

use chrono::TimeDelta;
use serde_json::{Value, json};

use super::helpers::{assert_verified, backfill, bookkeeping, findings, numbered, report, set};
use crate::support::{
    Code, Db, Event, Fault, Project, Scene, Service, eventually, time_of, timestamp,
};

const COUNTER: &str = "[counter.products]\nsource = 'products/{id}'\ntarget = 'stats/all'\n";
const STAMPS: &str = "[timestamps.stamps]\nsource = 'posts/{id}'\n";
const LIKES: &str = "[counter.likes]\nsource = 'posts/{id}/likes/*'\ntarget = 'posts/{id}'\n";

/// Makes all that the control document records this much older.
async fn age(db: &Db, by: TimeDelta) {
    fn shift(value: &mut Value, by: TimeDelta) {
        match value.get("$timestamp") {
            Some(_) => *value = timestamp(time_of(value) - by),
            None => {
                value.as_object_mut().into_iter().flatten().for_each(|(_, inner)| shift(inner, by))
            }
        }
    }
    let mut control = db.fields("_afterwrite/control").await;
    shift(&mut control, by);
    db.set("_afterwrite/control", control).await;
}

/// Waits out the 5 s for which an instance trusts what it last read.
async fn let_instances_notice() {
    tokio::time::sleep(std::time::Duration::from_secs(5)).await;
}

async fn add_product(db: &Db, id: &str, to: &Service) {
    to.deliver(&Event::created(&db.set(&format!("products/{id}"), json!({"n": 1})).await)).await;
}

#[tokio::test]
async fn a_new_revisions_rule_moves_no_stamp_of_the_one_that_has_the_traffic() {
    let mut scene = Scene::cold(STAMPS).await;
    scene.batch([numbered("posts", 0..3), numbered("posts/0001/likes", 0..2)].concat()).await;
    scene.shake().await;
    let stamped = scene.fields("posts/0001").await["updatedAt"].take();

    let derive = "[derive.twice]\nsource = 'posts/{id}'\nset.twice = 'doc.n * 2'";
    let _new = scene.project.app(&format!("{STAMPS}{LIKES}{derive}")).serve().await;
    // Each echo reaches the old revision at once, while it still trusts what it last read.
    eventually("the new rules to start", async || {
        scene.shake().await;
        let post = scene.fields("posts/0001").await;
        (post["count"] == 2 && post["twice"] == 2).then_some(())
    })
    .await;
    scene.shake().await;
    assert!(scene.list("posts").await.iter().all(|post| post["updatedAt"] == stamped));

    let edited = scene.merge("posts/0001", json!({"title": "new"})).await;
    scene.shake().await;
    assert_eq!(scene.fields("posts/0001").await["updatedAt"], timestamp(edited.update_time));
}

#[tokio::test]
async fn two_revisions_with_differently_named_stamps_settle() {
    let mut scene = Scene::cold(STAMPS).await;
    scene.apply(numbered("posts", 0..1)).await;
    let renamed = format!("{STAMPS}created = 'born'\nupdated = 'modifiedAt'");
    let new = scene.project.app(&renamed).serve().await;
    let edited = timestamp(scene.merge("posts/0000", json!({"n": 1})).await.update_time);
    scene.triggers.settle_with(&[&scene.service, &new], 1, to_both).await;

    let post = scene.fields("posts/0000").await;
    assert_eq!([&post["updatedAt"], &post["modifiedAt"]], [&edited; 2]);
}

fn to_both(events: Vec<Event>) -> Vec<Event> {
    events.into_iter().flat_map(|event| [event.clone(), event]).collect()
}

#[tokio::test]
async fn an_edited_derive_stands_though_both_revisions_get_events() {
    let rules = |function| {
        format!("[derive.text]\nsource = 'notes/{{id}}'\nset.text = 'doc.raw.{function}()'")
    };
    let mut scene = Scene::cold(&rules("upperAscii")).await;
    scene.apply([set("notes/old", json!({"raw": "Old"}))]).await;
    let new = scene.project.app(&rules("lowerAscii")).serve().await;
    scene.set("notes/new", json!({"raw": "New"})).await;
    scene.triggers.settle_with(&[&scene.service, &new], 1, to_both).await;

    assert_eq!(scene.fields("notes/old").await["text"], "old");
    assert_eq!(scene.fields("notes/new").await["text"], "new");
}

#[tokio::test]
async fn a_rollback_counts_what_came_while_the_rule_was_renamed_edited_or_gone() {
    let renamed = COUNTER.replace("counter.products", "counter.renamed");
    let gone = "[log.all]\nsource = 'products/{id}'".to_owned();
    let case = async |between: String| {
        let mut scene = Scene::cold(COUNTER).await;
        scene.apply(numbered("products", 0..2)).await;
        scene.deploy(&between).await;
        scene.apply(numbered("products", 2..12)).await;
        scene.deploy(COUNTER).await;
        scene.apply(numbered("products", 12..13)).await;
        assert_eq!(scene.fields("stats/all").await["count"], 13, "{between}");
        assert_verified(&scene.app).await;
    };
    let edits = [format!("{renamed}where = 'doc.n > 5'"), format!("{COUNTER}field = 'other'")];
    futures::future::join_all([renamed, gone].into_iter().chain(edits).map(case)).await;
}

#[tokio::test]
async fn an_instance_that_stayed_up_through_a_rollback_catches_up_at_its_first_event() {
    let mut scene = Scene::cold(COUNTER).await;
    scene.apply(numbered("products", 0..2)).await;
    let without = scene.project.app("[log.all]\nsource = 'products/{id}'").serve().await;
    add_product(&scene, "missed", &without).await;
    let_instances_notice().await;
    add_product(&scene, "last", &scene.service).await;
    assert_eq!(scene.fields("stats/all").await, json!({"count": 4}));
}

#[tokio::test]
async fn an_instance_that_stayed_up_keeps_what_was_imported_while_another_served() {
    let mut scene = Scene::cold(STAMPS).await;
    scene.apply([set("posts/a", json!({}))]).await;
    let without = scene.project.app("[log.all]\nsource = 'posts/{id}'").serve().await;
    let imported = timestamp("2010-01-01T00:00:00Z".parse().unwrap());
    scene.set("posts/old", json!({"createdAt": imported})).await;
    scene.triggers.settle(&without).await;
    let_instances_notice().await;
    scene.apply([set("posts/b", json!({}))]).await;
    backfill(&scene.app).await;
    assert_eq!(scene.fields("posts/old").await["createdAt"], imported);
}

#[tokio::test]
async fn a_renamed_rule_of_any_size_goes_on_beside_its_old_name_with_no_backfill() {
    let once =
        "[write.changes]\nsource = 'products/{id}'\ntarget = 'stats/all'\nset.n = 'increment(1)'";
    let (project, rules) = (Project::new().await, format!("{COUNTER}{once}"));
    project.batch(numbered("products", 0..1001)).await;
    backfill(&project.app(&rules)).await;
    let renamed = project.app(&rules.replace(".products]", ".a]").replace(".changes]", ".b]"));
    let (old, new) = tokio::join!(async { project.app(&rules).serve().await }, renamed.serve());

    add_product(&project, "old", &old).await;
    add_product(&project, "new", &new).await;
    let event = Event::created(&project.set("products/both", json!({})).await);
    tokio::join!(old.deliver(&event), new.deliver(&event));
    assert_eq!(project.fields("stats/all").await, json!({"count": 1004, "n": 3}));
    assert_verified(&renamed).await;
}

#[tokio::test]
async fn a_large_rule_says_that_it_missed_events_and_verify_fails() {
    let project = Project::new().await;
    project.batch(numbered("products", 0..1001)).await;
    backfill(&project.app(COUNTER)).await;
    add_product(&project, "missed", &project.app("[log.all]\nsource = 'products/*'").serve().await)
        .await;

    let back = project.app(COUNTER).serve().await;
    add_product(&project, "last", &back).await;
    assert!(back.logs().contains("may have missed events"), "{}", back.logs());
    assert_eq!(findings(&project.app(COUNTER)).await[0]["right"], 1003);
}

#[tokio::test]
async fn a_revision_that_lost_its_targets_long_ago_takes_them_back_at_its_first_event() {
    let mut scene = Scene::cold(COUNTER).await;
    scene.apply(numbered("products", 0..4)).await;
    backfill(&scene.project.app(&format!("{COUNTER}where = 'doc.n > 2'"))).await;
    assert_eq!(scene.fields("stats/all").await, json!({"count": 1}));
    age(&scene, TimeDelta::minutes(11)).await;
    let_instances_notice().await;

    add_product(&scene, "first", &scene.service).await;
    assert_eq!(scene.fields("stats/all").await, json!({"count": 5}));
}

#[tokio::test]
async fn another_services_sweep_leaves_an_idle_counter_its_totals() {
    for (size, flags) in
        [(1001, &["sweep", "--grace", "0"][..]), (1001, &["sweep"]), (3, &["sweep"])]
    {
        let project = Project::new().await;
        project.batch(numbered("products", 0..size)).await;
        backfill(&project.app(COUNTER)).await;
        age(&project, TimeDelta::hours(2)).await;
        let (other, before) = (project.app(STAMPS), bookkeeping(&project).await.len());

        assert_eq!(
            report(&other, &[flags, &["--leave-to-ttl"]].concat()).await["kept"],
            json!(["products"])
        );
        assert_eq!(bookkeeping(&project).await.len(), before);
        report(&other, &["sweep", "--leave-to-ttl", "--forget", "products"]).await;
        assert_eq!(bookkeeping(&project).await.len(), 1);
    }
}

#[tokio::test]
async fn two_services_may_each_have_a_rule_of_one_name() {
    let project = Project::new().await;
    let others = project.app(&COUNTER.replace("products/", "orders/").replace("/all", "/orders"));
    let products = project.app(COUNTER).serve().await;
    add_product(&project, "1", &products).await;
    let orders = others.serve().await;
    orders.deliver(&Event::created(&project.set("orders/1", json!({})).await)).await;
    others.run(&["pause", "products"]).await.exits(0);
    let_instances_notice().await;

    add_product(&project, "2", &products).await;
    orders.deliver(&Event::created(&project.set("orders/2", json!({})).await)).await;
    assert_eq!(project.fields("stats/all").await, json!({"count": 2}));
    assert_eq!(project.fields("stats/orders").await, json!({"count": 1}));
}

#[tokio::test]
async fn a_rule_that_cannot_start_holds_up_no_other() {
    for fault in
        [Fault::Refuse(Code::Unavailable), Fault::Refuse(Code::PermissionDenied), Fault::Stall]
    {
        let project = Project::new().await;
        project.batch([set("posts/broken", json!({})), set("products/1", json!({}))]).await;
        let proxy = project.proxy().await;
        proxy.inject(move |call| call.writes.contains(&"posts/broken".into()).then_some(fault));
        let service = project.app(&format!("{STAMPS}{LIKES}{COUNTER}")).via(&proxy).serve().await;

        let product = Event::created(&project.set("products/2", json!({})).await);
        assert_eq!(service.post(&product).await.status, 200);
        service.deliver(&Event::created(&project.set("posts/a/likes/1", json!({})).await)).await;
        assert_eq!(project.fields("stats/all").await, json!({"count": 2}));
        assert_eq!(project.fields("posts/a").await["count"], 1);
        assert_eq!(project.fields("posts/broken").await, json!({}));
    }
}
