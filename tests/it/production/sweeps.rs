//! What `sweep` is billed, and that reading little costs it no document.

use chrono::{TimeDelta, Utc};
use serde_json::{Value, json};

use crate::support::{App, Op, Project, Scene, timestamp};

const EXPIRE: &str = r#"
[expire.offers]
source = ["offers/{id}", "shops/{shop}/offers/{id}"]
at = "until"
set.over = "true"
"#;

fn until(hours: i64) -> Value {
    json!({"until": timestamp(Utc::now() + TimeDelta::hours(hours))})
}

/// 150 that are due and 150 that are not, at the top and as many again under 50 shops.
async fn stocked() -> Project {
    let project = Project::new().await;
    let paths = |n| [format!("offers/{n}"), format!("shops/{}/offers/{n}", n % 50)];
    let offers = |n| paths(n).map(|path| Op::Set(path, until(if n < 150 { -2 } else { 2 })));
    project.batch((0..300).flat_map(offers)).await;
    project
}

/// The documents that expired, and the reads that the proxy counted.
async fn sweep(project: &Project, app: &App) -> (u64, u64) {
    project.production().reads = 0;
    let report = app.run(&["sweep", "--json"]).await.exits(0).json();
    (report["expiredDocuments"].as_u64().unwrap(), project.production().reads)
}

#[tokio::test]
async fn a_second_sweep_reads_little_and_a_time_moved_into_the_past_still_expires() {
    let mut scene = Scene::on(stocked().await, EXPIRE).await;
    assert_eq!(sweep(&scene, &scene.app).await.0, 300);
    scene.settle().await;
    let (expired, reads) = sweep(&scene, &scene.app).await;
    assert!(expired == 0 && reads <= 50, "{reads} reads");

    let moved = ["offers/200", "shops/0/offers/200", "shops/new/offers/a"];
    scene.apply(moved.map(|path| Op::Set(path.into(), until(-100)))).await;
    // It leaves the count of those due as it was.
    scene.apply([Op::Delete("offers/0".into())]).await;
    let (expired, reads) = sweep(&scene, &scene.app).await;
    assert!(expired == 3 && reads <= 50, "{expired} in {reads} reads");
}

#[tokio::test]
async fn a_past_time_that_fired_no_event_expires_too() {
    let project = stocked().await;
    let app = project.app(EXPIRE);
    sweep(&project, &app).await;
    project.set("shops/0/offers/200", until(-100)).await;
    assert_eq!(sweep(&project, &app).await.0, 1);
    assert!(sweep(&project, &app).await.1 <= 50);
}

#[tokio::test]
async fn until_its_index_is_built_a_sweep_reads_everything_and_says_so() {
    let project = stocked().await;
    project.production().indexes_built = false;
    let output = project.app(EXPIRE).run(&["sweep", "--json"]).await.exits(0);
    assert_eq!(output.json()["expiredDocuments"], 300);
    assert!(output.text().contains("had to read every document"), "{}", output.text());
}

#[tokio::test]
async fn a_second_sweep_does_not_read_the_bookkeeping_again() {
    let project = stocked().await;
    let app = project.app("[counter.offers]\nsource = 'shops/{s}/offers/*'\ntarget = 'shops/{s}'");
    app.run(&["backfill"]).await.exits(0);
    sweep(&project, &app).await;
    let (_, reads) = sweep(&project, &app).await;
    assert!(reads <= 50, "{reads} reads");
}

#[tokio::test]
async fn a_commit_that_is_too_big_is_made_smaller() {
    let project = stocked().await;
    let counter = project.app("[counter.offers]\nsource = 'offers/*'\ntarget = 'stats/offers'");
    counter.run(&["backfill"]).await.exits(0);
    project.production().commit_bytes = 8000;

    let args = ["sweep", "--grace", "0", "--json"];
    let report = project.app(EXPIRE).run(&args).await.exits(0).json();
    assert_eq!(report["expiredDocuments"], 300);
    assert!(report["leftoverBookkeeping"].as_u64() > Some(300), "{report}");
    assert_eq!(project.list_group("_afterwrite_members").await, []);
}
