//! Scans: under a set rate, under pushback, on a snapshot that gets too old, and where they end.

use std::time::Duration;

use serde_json::json;

use crate::support::{Code, Fault, Op, Project};

const RULES: &str = r#"
[counter.items]
source = "items/{id}"
target = "stats/all"

[derive.twice]
source = "items/{id}"
set.twice = "doc.n * 2"
"#;

async fn with_items(count: i64) -> Project {
    let project = Project::new().await;
    project.batch((0..count).map(|n| Op::Set(format!("items/{n}"), json!({"n": n})))).await;
    project
}

async fn assert_whole(project: &Project, count: i64) {
    assert_eq!(project.fields("stats/all").await, json!({"count": count}));
    assert_eq!(project.sum("items", "twice").await, json!(count * (count - 1)));
}

#[tokio::test]
async fn a_rate_spreads_the_work_out() {
    let project = with_items(100).await;
    let proxy = project.proxy().await;
    let app = project.app(RULES).via(&proxy);
    let report = app.run(&["backfill", "--rate", "100", "--json"]).await.exits(0).json();
    assert_whole(&project, 100).await;

    // A slow machine only makes this truer. The last page is not waited for.
    let calls = proxy.calls();
    let operations = report["reads"].as_f64().unwrap() + report["writes"].as_f64().unwrap();
    let taken = (calls.last().unwrap().arrived - calls[0].arrived).as_secs_f64();
    assert!(taken >= operations / 100.0 - 2.0, "{operations} operations in {taken} s");
    assert!(calls.iter().all(|call| call.writes.len() <= 100));
    assert!(app.run(&["backfill", "--rate", "0"]).await.exits(2).stderr.contains("--rate"));
}

#[tokio::test]
async fn pushback_is_waited_out_with_ever_longer_pauses() {
    for code in [Code::ResourceExhausted, Code::Aborted, Code::Unavailable] {
        let project = with_items(20).await;
        let (proxy, mut left) = (project.proxy().await, 7);
        proxy.inject(move |call| {
            let refuses = left > 0 && call.writes.iter().any(|path| path.starts_with("stats/"));
            left -= i32::from(refuses);
            refuses.then_some(Fault::Refuse(code))
        });
        project.app(RULES).via(&proxy).run(&["backfill"]).await.exits(0);
        assert_whole(&project, 20).await;

        let mut refused = proxy.calls();
        refused.retain(|call| call.fault.is_some());
        assert!(refused[6].arrived - refused[5].arrived >= Duration::from_millis(800), "{code}");
    }
}

#[tokio::test]
async fn a_scan_whose_snapshot_is_refused_goes_on_in_a_new_one() {
    let project = with_items(1100).await;
    let proxy = project.proxy().await;
    let app = project.app(RULES).via(&proxy);
    app.run(&["backfill"]).await.exits(0);
    project.merge("items/999", json!({"twice": 0})).await;

    proxy.inject(|call| (call.method == "RunQuery" && call.looks_back).then_some(Fault::TooOld));
    let report = app.run(&["verify", "--wait", "0", "--json"]).await.exits(1).json();
    assert!(proxy.calls().iter().any(|call| call.fault.is_some()));
    let [finding] = &report["findings"].as_array().unwrap()[..] else { panic!("{report}") };
    assert_eq!(finding["document"], "items/999");
}

#[tokio::test]
async fn a_scan_of_one_tree_reads_nothing_of_the_next() {
    let project = with_items(300).await;
    project.set("groups/a/notes/1", json!({"n": 1})).await;
    let app = project.app("[derive.copy]\nsource = 'groups/**'\nset.m = 'doc.n'");
    app.run(&["backfill"]).await.exits(0);
    assert_eq!(project.fields("groups/a/notes/1").await["m"], 1);
    let reads = project.production().reads;
    assert!(reads < 30, "{reads} reads");
}
