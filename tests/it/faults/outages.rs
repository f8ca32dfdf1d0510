//! A start and a command that Firestore fails.

use serde_json::json;

use super::trial::column;
use super::{COUNTER, deliver_in_time, like, post_in_time};
use crate::support::{Code, Fault, Op, Project, timestamp};

#[tokio::test]
async fn a_service_that_starts_during_an_outage_recovers_by_itself() {
    let project = Project::new().await;
    like(&project, "a").await;
    let proxy = project.proxy().await;
    proxy.inject(|_| Some(Fault::Refuse(Code::Unavailable)));
    let service = project.app(COUNTER).via(&proxy).serve().await;
    let event = like(&project, "a").await;
    assert_eq!(post_in_time(&service, &event).await.status, 503);

    proxy.heal();
    deliver_in_time(&service, &event).await;
    assert_eq!(project.fields("posts/a").await, json!({"count": 2}));
}

#[tokio::test]
async fn a_sweep_whose_reply_is_lost_is_finished_by_the_next() {
    let project = Project::new().await;
    let due = json!({"until": timestamp("2020-01-01T00:00:00Z".parse().unwrap()), "n": 1});
    project.batch((0..5).map(|n| Op::Set(format!("offers/{n}"), due.clone()))).await;
    let rules = "[expire.offers]\nsource = 'offers/{id}'\nat = 'until'\nset.active = 'false'";
    let proxy = project.proxy().await;
    let app = project.app(rules).via(&proxy);

    proxy.inject_once("Commit", Fault::LoseReply);
    let first = app.run(&["sweep"]).await;
    assert!(matches!(first.code, Some(0 | 1)), "{first:?}");
    assert!(proxy.calls().iter().any(|call| call.fault.is_some()));

    app.run(&["sweep"]).await.exits(0);
    assert_eq!(column(project.list("offers").await, "active"), json!(vec![false; 5]));
}
