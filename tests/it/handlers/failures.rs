use afterwrite::{Created, Error, Result, Service, Tx, Update};
use serde::Deserialize;
use serde_json::json;

use super::{Mounted, settle};
use crate::support::{Event, Project};

#[derive(Deserialize)]
struct Job {
    fate: String,
}

async fn work(Created(job): Created<Job>, tx: Tx) -> Result {
    tx.merge("stats/work", Update::new().increment("done", 1))?;
    match job.fate.as_str() {
        "retry" => Err(Error::retry("the mailer is down")),
        "park" => Err(Error::park("no such user")),
        "io" => Err(std::io::Error::other("broken pipe").into()),
        "panic" => panic!("out of cheese"),
        _ => Ok(()),
    }
}

async fn tally(tx: Tx) -> Result {
    tx.merge("stats/tally", Update::new().increment("done", 1))
}

#[tokio::test]
async fn a_failed_handler_writes_nothing_and_harms_no_other() {
    let project = Project::new().await;
    let service = Service::new().on_created("work", "jobs/{id}", work).on_created(
        "tally",
        "jobs/{id}",
        tally,
    );
    let mounted = Mounted::new(&project, service).await;
    let cases = [
        (json!("retry"), 503, "retry", "the mailer is down"),
        (json!("io"), 503, "retry", "broken pipe"),
        (json!("park"), 200, "parked", "no such user"),
        (json!("panic"), 200, "parked", "panicked: out of cheese"),
        (json!(3), 200, "parked", "field `fate`: expected a string"),
    ];
    for (fate, status, outcome, cause) in &cases {
        let event = Event::created(&project.made_up("jobs/1", json!({"fate": fate})));
        for neighbour in ["applied", "duplicate"] {
            let reply = mounted.post(&event).await;
            assert_eq!(
                (reply.status, reply.outcomes()),
                (*status, vec![outcome.to_string(), neighbour.into()])
            );
            assert!(reply.detail("work").contains(cause), "{reply:?}");
        }
    }
    assert_eq!(project.get("stats/work").await, None);
    assert_eq!(project.fields("stats/tally").await, json!({"done": cases.len()}));
    let stored = project.app("").run(&["failed", "list", "--json"]).await.json();
    assert_eq!(stored["events"].as_array().unwrap().len(), 3);

    let fine = Event::created(&project.made_up("jobs/2", json!({"fate": "fine"})));
    assert_eq!(mounted.post(&fine).await.outcome("work"), "applied");
}

#[tokio::test]
async fn a_handler_that_triggers_itself_is_cut_at_depth_16_across_instances() {
    let project = Project::new().await;
    let looping = || {
        Service::new().on_written("bump", "loops/{id}", async |event: afterwrite::Event, tx: Tx| {
            tx.update(event.path, Update::new().increment("n", 1))
        })
    };
    let instances =
        [&Mounted::new(&project, looping()).await, &Mounted::new(&project, looping()).await];
    let mut triggers = project.triggers().await;
    project.set("loops/a", json!({"n": 0})).await;

    let replies = settle(&mut triggers, &instances).await;
    assert_eq!(project.fields("loops/a").await, json!({"n": 16}));
    assert!(
        replies
            .iter()
            .any(|reply| reply.text.contains("parked") && reply.text.contains("depth 16"))
    );

    // A client's write starts a new chain.
    project.set("loops/a", json!({"n": 100})).await;
    settle(&mut triggers, &instances).await;
    assert_eq!(project.fields("loops/a").await, json!({"n": 116}));
}

#[tokio::test]
async fn a_loop_through_creates_and_deletes_is_cut_too() {
    let project = Project::new().await;
    let service = Service::new()
        .on_created("remove", "loops/{id}", async |event: afterwrite::Event, tx: Tx| {
            tx.delete(event.path)
        })
        .on_deleted("restore", "loops/{id}", async |event: afterwrite::Event, tx: Tx| {
            tx.set(event.path, &json!({}))
        });
    let (mounted, mut triggers) = (Mounted::new(&project, service).await, project.triggers().await);
    project.set("loops/a", json!({})).await;

    let replies = settle(&mut triggers, &[&mounted]).await;
    let with = |outcome: &str| {
        replies.iter().filter(|reply| reply.outcomes().iter().any(|o| o == outcome)).count()
    };
    assert_eq!((with("applied"), with("parked")), (16, 1));
}
