//! Every kind of bookkeeping document, as format 1 stores it, still opens and still counts.

use serde_json::{Value, json};

use crate::support::{App, Doc, Event, Op, Project, Time};

const RULES: &str = include_str!("../fixtures/format-1.toml");

/// A project that holds the fixture, and `loops/a` from the same commit as its chain record.
async fn restored() -> (Project, App) {
    let project = Project::new().await;
    let fixture: serde_json::Map<String, Value> =
        serde_json::from_str(include_str!("../fixtures/format-1.json")).unwrap();
    let documents = fixture.into_iter().chain([("loops/a".into(), json!({"n": 16}))]);
    project.batch(documents.map(|(path, fields)| Op::Set(path, fields))).await;
    let app = project.app(RULES);
    (project, app)
}

/// A document as it was this many seconds into 2025.
fn at(project: &Project, second: i64, path: &str, n: impl Into<Value>) -> Doc {
    let time = Time::from_timestamp(1_735_689_600 + second, 0).unwrap();
    Doc {
        name: project.name(path),
        fields: json!({"n": n.into()}),
        create_time: time,
        update_time: time,
    }
}

#[tokio::test]
async fn totals_members_and_tombstones_go_on_from_where_they_were() {
    let (project, app) = restored().await;
    let service = app.serve().await;
    let outcome = async |event: Event| service.deliver(&event).await.outcomes().concat();
    assert_eq!(outcome(Event::created(&at(&project, 1, "orders/1", 0.5))).await, "duplicate");
    assert_eq!(outcome(Event::created(&at(&project, 1, "orders/gone", 9))).await, "stale");
    assert_eq!(outcome(Event::deleted(&at(&project, 1, "orders/2", 7))).await, "applied");
    assert_eq!(outcome(Event::created(&at(&project, 2, "orders/3", 0))).await, "applied");
    assert_eq!(
        project.fields("stats/orders").await,
        json!({"count": 2, "sum": 0.5, "max": 0.5, "by": {"0": 1, "0.5": 1}})
    );

    assert_eq!(outcome(Event::created(&at(&project, 1, "likes/1", 0))).await, "duplicate");
    assert_eq!(outcome(Event::created(&at(&project, 2, "likes/new", 0))).await, "applied");
    assert_eq!(project.fields("stats/likes").await, json!({"count": 4, "num_shards": 2}));
}

#[tokio::test]
async fn what_was_remembered_of_events_still_holds() {
    let (project, app) = restored().await;
    project
        .batch(["templates/399", "templates/400"].map(|path| Op::Set(path.into(), json!({}))))
        .await;
    let service = app.serve().await;
    let outcome = async |event: Event| service.deliver(&event).await.outcomes().concat();
    assert_eq!(outcome(Event::created(&at(&project, 2, "notes/1", 2))).await, "duplicate");
    assert_eq!(outcome(Event::created(&at(&project, 1, "notes/1", 1))).await, "stale");
    assert_eq!(outcome(Event::created(&project.get("loops/a").await.unwrap())).await, "parked");
    assert_eq!(outcome(Event::created(&at(&project, 1, "quiet/1", 1))).await, "skipped");

    assert_eq!(outcome(Event::created(&at(&project, 1, "users/1", 1))).await, "applied");
    assert_eq!(Vec::from_iter(project.list("users/1/items").await.iter().map(Doc::id)), ["400"]);
}

#[tokio::test]
async fn parked_events_replay_and_a_backfill_resumes() {
    let (project, app) = restored().await;
    project.set("orders/parked", json!({"n": 4})).await;
    let replayed = app.run(&["failed", "replay", "--json"]).await.exits(1).json();
    let outcomes: Vec<_> =
        replayed["events"].as_array().unwrap().iter().map(|event| &event["outcome"]).collect();
    assert_eq!(outcomes, ["applied", "parked"]);
    assert_eq!(project.fields("stats/orders").await["sum"], 11.5);

    let report = app.run(&["backfill", "half_filled", "--json"]).await.exits(0).json();
    assert_eq!(report["rules"][0]["resumed"], true);
}

#[tokio::test]
async fn a_later_format_is_left_alone() {
    let (project, app) = restored().await;
    project.merge("_afterwrite/control", json!({"v": 2})).await;
    let reply = app.serve().await.post(&Event::created(&at(&project, 2, "orders/3", 1))).await;
    assert!(reply.status == 503 && reply.text.contains("from a later release"), "{reply:?}");
}
