//! What an event costs in billed reads and writes.

use std::time::Duration;

use serde_json::json;

use crate::support::{Event, Project, Scene};

const RATINGS: &str = r#"
[aggregate.ratings]
source = "ratings/{id}"
target = "totals/all"
fields.n = "count()"
fields.avg = "avg(doc.n)"
"#;

/// Reads and writes for the changes so far, and for every echo that follows.
async fn cost(scene: &mut Scene) -> (u64, u64) {
    let before = scene.service.metrics().await.cost();
    scene.settle().await;
    let after = scene.service.metrics().await.cost();
    (after.0 - before.0, after.1 - before.1)
}

/// The cost of a create, an update and a delete of one document.
async fn costs(rules: &str, path: &str) -> [(u64, u64); 3] {
    let mut scene = Scene::new(rules).await;
    scene.set(path, json!({"n": 1})).await;
    let create = cost(&mut scene).await;
    scene.merge(path, json!({"n": 2})).await;
    let update = cost(&mut scene).await;
    scene.delete(path).await;
    [create, update, cost(&mut scene).await]
}

#[tokio::test]
async fn a_change_that_no_rule_matches_is_free() {
    assert_eq!(costs(RATINGS, "users/1").await, [(0, 0); 3]);
}

#[tokio::test]
async fn a_change_that_concerns_no_matching_rule_is_free() {
    let others = r#"
        [timestamps.stamps]
        source = "ratings/{id}"
        ignore = "seen"

        [derive.double]
        source = "ratings/{id}"
        set.double = "doc.n * 2"

        [write.edits]
        source = "ratings/{id}"
        when = "before.n != after.n"
        set.edits = "increment(1)"
    "#;
    let mut scene = Scene::new(&format!("{RATINGS}{others}")).await;
    scene.set("ratings/1", json!({"n": 1})).await;
    scene.settle().await;
    scene.merge("ratings/1", json!({"seen": true})).await;
    assert_eq!(cost(&mut scene).await, (0, 0));
}

#[tokio::test]
async fn timestamps_cost_one_write_and_their_echo_nothing() {
    let rules = "[timestamps.stamps]\nsource = 'users/{id}'";
    assert_eq!(costs(rules, "users/1").await, [(0, 1), (0, 1), (0, 0)]);
}

#[tokio::test]
async fn a_derived_field_costs_one_write_and_its_echo_nothing() {
    let rules = "[derive.double]\nsource = 'users/{id}'\nset.double = 'doc.n * 2'";
    assert_eq!(costs(rules, "users/1").await, [(0, 1), (0, 1), (0, 0)]);
}

#[tokio::test]
async fn a_write_costs_two_writes() {
    for settings in [
        "target = 'totals/all'\nset.n = 'increment(1)'",
        "target = 'log/{event.key}'\nset.n = 'doc.n'",
    ] {
        let rules = format!("[write.w]\nsource = 'users/{{id}}'\n{settings}");
        assert_eq!(costs(&rules, "users/1").await, [(0, 2); 3], "{settings}");
    }
}

#[tokio::test]
async fn a_write_that_a_late_change_could_undo_also_reads_its_target_and_keeps_a_version() {
    let rules = "[write.w]\nsource = 'users/{id}'\ntarget = 'cards/{id}'\nset.n = 'doc.n'";
    assert_eq!(costs(rules, "users/1").await, [(1, 3), (2, 3), (2, 3)]);
}

#[tokio::test]
async fn an_audit_costs_two_writes() {
    let rules = "[audit.a]\nsource = 'users/{id}'\ncollection = 'history'";
    assert_eq!(costs(rules, "users/1").await, [(0, 2); 3]);
}

#[tokio::test]
async fn a_lone_aggregate_event_costs_two_reads_and_three_writes() {
    assert_eq!(costs(RATINGS, "ratings/1").await, [(2, 3); 3]);
}

#[tokio::test]
async fn a_hot_aggregate_costs_about_one_read_and_one_write_an_event() {
    const EVENTS: u64 = 200;
    let project = Project::new().await;
    let proxy = project.proxy().await;
    let service = project.app(RATINGS).via(&proxy).serve_started().await;
    let rating = |n| Event::created(&project.made_up(&format!("ratings/{n}"), json!({"n": 3})));
    proxy.set_latency(Duration::from_millis(100));
    proxy.take_calls();
    service.deliver_all(&(0..EVENTS).map(rating).collect::<Vec<_>>()).await;

    assert_eq!(project.fields("totals/all").await, json!({"n": EVENTS, "avg": 3.0}));
    let (reads, writes) = service.metrics().await.cost();
    let about_one = EVENTS..EVENTS * 5 / 4;
    assert!(about_one.contains(&reads) && about_one.contains(&writes), "{reads}, {writes}");
    let sent = proxy.calls().into_iter().flat_map(|call| call.writes);
    let sent = sent.filter(|path| path != "_afterwrite/control").count();
    assert_eq!(writes, sent as u64, "the metric counts what reaches Firestore");
}
