//! Handlers that work through a query of any size.

use afterwrite::{Batch, Direction, Event as Change, Operator, Query, Result, Service, Tx, Update};
use serde_json::json;

use super::{Mounted, settle};
use crate::support::{Event, Op, Project};

async fn pay(change: Change, batch: Batch, tx: Tx) -> Result {
    let rate = tx.get::<serde_json::Value>("config/rate").await?.unwrap_or_default();
    for member in batch.of(Query::collection("members").filter("active", Operator::Eq, true))? {
        let paid = member.fields()["paid"].as_integer().unwrap_or(0);
        tx.update(
            member.path(),
            Update::new().set("paid", paid + rate["n"].as_i64().unwrap_or(0)),
        )?;
    }
    match batch.is_last() {
        true => tx.merge(change.path, Update::new().increment("finished", 1)),
        false => Ok(()),
    }
}

#[tokio::test]
async fn each_document_is_dealt_with_once_by_rounds_that_race() {
    let project = Project::new().await;
    let member = |n| Op::Set(format!("members/{n}"), json!({"active": n > 0, "paid": 0}));
    project
        .batch((0..=450).map(member).chain([Op::Set("config/rate".into(), json!({"n": 2}))]))
        .await;
    let mut triggers = project.triggers().await;
    let service = || Service::new().on_created("pay", "rounds/{id}", pay);
    let instances =
        [&Mounted::new(&project, service()).await, &Mounted::new(&project, service()).await];
    project.batch([1, 2].map(|n| Op::Set(format!("rounds/{n}"), json!({})))).await;
    let replies = settle(&mut triggers, &instances).await;

    assert!(replies.iter().any(|reply| reply.text.contains("a job does the rest")));
    let members = project.list("members").await;
    assert!(members.iter().all(|it| it["paid"] == if it["active"] == true { 4 } else { 0 }));
    assert_eq!(project.sum("rounds", "finished").await, 2);
}

#[tokio::test]
async fn a_query_that_could_list_a_document_twice_is_parked() {
    async fn sorted(batch: Batch) -> Result {
        batch.of(Query::collection("members").order_by("paid", Direction::Ascending)).map(drop)
    }
    let project = Project::new().await;
    let mounted =
        Mounted::new(&project, Service::new().on_created("sorted", "rounds/{id}", sorted)).await;
    let reply = mounted.deliver(&Event::created(&project.set("rounds/1", json!({})).await)).await;
    assert!(
        reply.outcome("sorted") == "parked" && reply.detail("sorted").contains("takes no order")
    );
}
