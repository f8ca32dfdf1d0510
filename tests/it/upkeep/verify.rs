//! The `verify` command: what it reports.

use chrono::DateTime;
use serde_json::json;

use super::helpers::{backfill, findings, merge, numbered, report, set};
use crate::support::{App, Project, Time, timestamp};

const RULES: &str = r#"
[aggregate.items]
source = "items/{id}"
target = "stats/all"
fields.count = "count()"
fields."n.sum" = "sum(doc.n)"

[derive.twice]
source = "items/{id}"
set.twice = "doc.n * 2"
"#;

/// A wrong total, a missing one, a wrong derived field and one that should be absent.
async fn damaged() -> (Project, App) {
    let project = Project::new().await;
    let app = project.app(RULES);
    project.batch(numbered("items", 40..43)).await;
    project.set("items/blank", json!({})).await;
    backfill(&app).await;
    let twice = |id| merge(format!("items/{id}"), json!({"twice": 1}));
    project
        .batch([set("stats/all", json!({"n": {"sum": 999}})), twice("0040"), twice("blank")])
        .await;
    (project, app)
}

#[tokio::test]
async fn each_wrong_value_is_listed_beside_the_right_one() {
    let (_project, app) = damaged().await;
    let listed = [
        json!({"rule": "twice", "document": "items/0040", "field": "twice", "found": 1, "right": 80}),
        json!({"rule": "twice", "document": "items/blank", "field": "twice", "found": 1}),
        json!({"rule": "items", "document": "stats/all", "field": "count", "right": 4}),
        json!({"rule": "items", "document": "stats/all", "field": "n.sum", "found": 999, "right": 123}),
    ];
    assert_eq!(findings(&app).await, listed);

    let text = app.run(&["verify", "items", "--wait", "0"]).await.exits(1).stdout;
    let has_all =
        |line: &str| ["stats/all", "n.sum", "999", "123"].iter().all(|s| line.contains(s));
    assert!(text.lines().any(has_all), "{text}");
    assert!(!text.contains("twice"), "{text}");
}

#[tokio::test]
async fn verify_writes_nothing_and_reports_its_reads() {
    let (project, _) = damaged().await;
    let proxy = project.proxy().await;
    // One rule is known to the database, and one is new.
    let app = project.app(&RULES.replace("derive.twice", "derive.double")).via(&proxy);
    let report = app.run(&["verify", "--wait", "0", "--json"]).await.exits(1).json();
    assert!(proxy.calls().iter().all(|call| !call.is_commit()));
    assert_eq!(report["writes"], 0);
    assert!((8..60).contains(&report["reads"].as_u64().unwrap()), "{report}");
}

#[tokio::test]
async fn missing_and_forged_timestamps_are_found() {
    let project = Project::new().await;
    let app = project.app("[timestamps.stamps]\nsource = 'items/{id}'");
    backfill(&app).await;
    let forged = timestamp(DateTime::UNIX_EPOCH);
    let doc = project.set("items/a", json!({"createdAt": forged})).await;

    let found = findings(&app).await;
    let time = |value: &serde_json::Value| value.as_str()?.parse::<Time>().ok();
    let times = found.iter().map(|f| (f["field"].as_str(), time(&f["found"]), time(&f["right"])));
    let right = [
        (Some("createdAt"), Some(DateTime::UNIX_EPOCH), Some(doc.create_time)),
        (Some("updatedAt"), None, Some(doc.update_time)),
    ];
    assert_eq!(Vec::from_iter(times), right);
}

#[tokio::test]
async fn an_empty_database_is_right() {
    let project = Project::new().await;
    assert_eq!(report(&project.app(RULES), &["verify"]).await["findings"], json!([]));
}
