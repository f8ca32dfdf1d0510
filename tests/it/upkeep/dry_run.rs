//! `backfill --dry-run`

use serde_json::{Value, json};

use super::helpers::{backfill, numbered, report, set};
use crate::support::Project;

const RULES: &str = r#"
[derive.twice]
source = "items/{id}"
set.twice = "doc.n * 2"

[timestamps.stamps]
source = "items/{id}"

[counter.items]
source = "items/{id}"
target = "users/{doc.n % 2}"
"#;

fn counts(report: &Value) -> Value {
    let rules = report["rules"].as_array().unwrap().iter();
    rules
        .map(|rule| (rule["rule"].as_str().unwrap(), json!([rule["documents"], rule["fields"]])))
        .collect()
}

#[tokio::test]
async fn a_dry_run_counts_and_samples_what_a_backfill_changes_and_writes_nothing() {
    let project = Project::new().await;
    project
        .batch([numbered("items", 0..30), vec![set("users/0", json!({"name": "A"}))]].concat())
        .await;
    let (app, before) = (project.app(RULES), project.everything().await);

    let dry = report(&app, &["backfill", "--dry-run"]).await;
    assert_eq!(counts(&dry), json!({"stamps": [30, 60], "twice": [30, 30], "items": [1, 1]}));
    assert_eq!(dry["rules"][1]["samples"].as_array().unwrap().len(), 10);
    let sample = json!({"rule": "items", "document": "users/0", "field": "count", "right": 15});
    assert_eq!(dry["rules"][2]["samples"], json!([sample]));
    assert!(dry["rules"][2]["notes"].to_string().contains("left 1 target missing"), "{dry}");
    let creating = report(&app, &["backfill", "items", "--dry-run", "--create-targets"]).await;
    assert_eq!(counts(&creating), json!({"items": [2, 2]}));
    let text = app.run(&["backfill", "--dry-run"]).await.exits(0).stdout;
    for part in ["twice: would change 30 fields in 30 documents", "items/0003: twice: absent → 6"]
    {
        assert!(text.contains(part), "{text}");
    }
    assert_eq!((&dry["writes"], project.everything().await), (&json!(0), before));

    backfill(&app).await;
    let after = report(&app, &["backfill", "--dry-run"]).await;
    assert_eq!(counts(&after), json!({"stamps": [0, 0], "twice": [0, 0], "items": [0, 0]}));
}
