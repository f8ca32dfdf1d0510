use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use afterwrite::{
    Created, Direction, Document, Operator, Query, Result, Service, Tx, Update, Value,
};
use serde_json::json;

use super::{Mounted, settle};
use crate::support::{Event, Fault, Op, Project, Reply, time_of};

async fn run_once<A>(project: &Project, handler: impl afterwrite::Handler<A>) -> Reply {
    let mounted =
        Mounted::new(project, Service::new().on_created("handler", "jobs/{id}", handler)).await;
    mounted.deliver(&Event::created(&project.made_up("jobs/1", json!({})))).await
}

#[tokio::test]
async fn every_kind_of_write_commits_together_with_the_dedup_document() {
    let project = Project::new().await;
    project
        .set(
            "a/edited",
            json!({"n": 1, "more": [1], "less": [1, 2], "gone": 1, "map": {"kept": 1}}),
        )
        .await;
    project.set("a/deleted", json!({})).await;
    run_once(&project, async |tx: Tx| {
        let update =
            Update::new().increment("n", 2).array_union("more", [1, 2]).array_remove("less", [1]);
        let update = update.delete_field("gone").set(format!("map.{}", Update::escape("a.b")), "x");
        tx.update("a/edited", update)?;
        tx.create("a/created", &json!({"grid": [[1]]}))?;
        tx.update("a/created", Update::new().server_timestamp("at"))?;
        let tagged =
            json!({"a.b": 1, "map": {"at": {"special": true, "type": "server_timestamp"}}});
        tx.merge("a/merged", Update::from_tagged(&tagged)?)?;
        tx.delete("a/deleted")
    })
    .await;

    let edited = project.get("a/edited").await.unwrap();
    assert_eq!(
        edited.fields,
        json!({"n": 3, "more": [1, 2], "less": [2], "map": {"kept": 1, "a.b": "x"}})
    );
    let (created, merged) = (project.fields("a/created").await, project.fields("a/merged").await);
    assert_eq!(created["grid"], json!([{"special": true, "type": "nested_array", "value": [1]}]));
    assert_eq!(
        (time_of(&merged["map"]["at"]), &merged["a.b"]),
        (time_of(&created["at"]), &json!(1))
    );
    let mut all = project.everything().await;
    all.retain(|doc| doc.path() != "_afterwrite/control");
    assert!(
        all.len() == 4 && all.iter().all(|doc| doc.update_time == edited.update_time),
        "{all:#?}"
    );
}

#[tokio::test]
async fn a_write_that_cannot_succeed_is_parked_with_its_cause() {
    let project = Project::new().await;
    project.set("a/there", json!({})).await;
    type Write = fn(&Tx) -> Result;
    let cases: [(Write, &str); 7] = [
        (|tx| tx.update("a/missing", Update::new().set("n", 1)), "`a/missing`: it does not exist"),
        (|tx| tx.create("a/there", &json!({})), "`a/there`: it exists"),
        (|tx| tx.set("_afterwrite/control", &json!({})), "own collection"),
        (|tx| tx.set("a", &json!({})), "names a collection"),
        (|tx| tx.set("a/1", &3), "a struct or a map"),
        (|tx| tx.merge("a/1", Update::new().increment("n", "1")), "not by a number"),
        (|tx| tx.merge("a/1", Update::new().set("m.n", 1).delete_field("m")), "`m` twice"),
    ];
    for (write, cause) in cases {
        let reply = run_once(&project, move |tx: Tx| async move {
            tx.set("a/also", &json!({})).and(write(&tx))
        })
        .await;
        assert!(
            reply.outcome("handler") == "parked" && reply.detail("handler").contains(cause),
            "{reply:?}"
        );
    }
    assert_eq!(project.count("a").await, 1);
}

#[tokio::test]
async fn a_change_to_anything_that_was_read_runs_the_handler_again() {
    for (path, copied) in
        [("a/only_read", [2, 1, 1]), ("a/written", [1, 2, 1]), ("b/new", [1, 1, 2])]
    {
        let project = Project::new().await;
        project
            .batch(
                ["a/only_read", "a/written", "b/old"]
                    .map(|path| Op::Set(path.into(), json!({"n": 1}))),
            )
            .await;
        let (db, runs) = ((*project).clone(), Arc::new(AtomicUsize::new(0)));
        let counted = runs.clone();
        run_once(&project, move |tx: Tx| {
            let (db, first) = (db.clone(), counted.fetch_add(1, Ordering::Relaxed) == 0);
            async move {
                let n = |document: Option<Document>| document.unwrap().fields()["n"].clone();
                let top = Query::collection("b")
                    .filter("n", Operator::Gt, 0)
                    .order_by("n", Direction::Descending)
                    .limit(1);
                let seen = vec![
                    n(tx.get("a/only_read").await?),
                    n(tx.get("a/written").await?),
                    n(tx.query(top).await?.pop()),
                ];
                if first {
                    db.set(path, json!({"n": 2})).await;
                }
                tx.update("a/written", Update::new().set("seen", Value::Array(seen)))
            }
        })
        .await;
        assert_eq!(
            (&project.fields("a/written").await["seen"], runs.load(Ordering::Relaxed)),
            (&json!(copied), 2),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_limit_checked_by_a_query_holds_under_concurrency() {
    async fn book(Created(request): Created, tx: Tx) -> Result {
        match tx.query(Query::collection("seats")).await?.len() {
            ..3 => tx.create(format!("seats/{}", request.id()), &json!({})),
            _ => Ok(()),
        }
    }
    let project = Project::new().await;
    let mounted =
        Mounted::new(&project, Service::new().on_created("book", "requests/{id}", book)).await;
    let mut triggers = project.triggers().await;
    project.batch((0..12).map(|n| Op::Set(format!("requests/{n}"), json!({})))).await;
    settle(&mut triggers, &[&mounted, &mounted]).await;
    assert_eq!(project.count("seats").await, 3);
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_takes_effect_once() {
    async fn count(tx: Tx) -> Result {
        tx.get::<Document>("settings/all").await?;
        tx.merge("stats/all", Update::new().increment("n", 1))
    }
    for (index, fault) in
        [Fault::LoseReply, Fault::Disconnect, Fault::Refuse(crate::support::Code::Aborted)]
            .into_iter()
            .enumerate()
    {
        let project = Project::new().await;
        let proxy = project.proxy().await;
        let service = Service::new().on_created("count", "jobs/{id}", count);
        let mounted = Mounted::at(&project, proxy.address, service).await;
        let mut fault = Some(fault);
        proxy.inject(move |call| fault.take_if(|_| call.writes.contains(&"stats/all".into())));
        let reply = mounted.deliver(&Event::created(&project.made_up("jobs/1", json!({})))).await;
        assert_eq!(reply.outcome("count"), ["duplicate", "applied", "applied"][index]);
        assert_eq!(project.fields("stats/all").await, json!({"n": 1}));
    }
}
