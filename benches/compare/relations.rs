//! One change that affects many documents: a renamed author, and a deleted tree.

use std::time::Instant;

use futures::{StreamExt, stream};
use serde_json::json;

use crate::common::support::{Doc, Event, Op, Project, Service};
use crate::common::{IN_FLIGHT, mebibytes, print_table, thousands};
use crate::contender::{peer, slowed};
use crate::{Bench, NETWORK, median};

const RULES: &str = r#"
[derive.author]
source = "posts/{post}"
read.author = "users/{doc.authorId}"
set.authorName = "read.author.data.name"

[delete.tree]
source = "trees/{tree}"
each.from = "trees/{tree}/**"
"#;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Rename,
    Delete,
}

struct Run {
    seconds: f64,
    peak_memory: f64,
    /// The rest is of afterwrite alone.
    requests: usize,
    echo_seconds: f64,
    reads: f64,
    writes: f64,
}

pub(crate) async fn measure(bench: &Bench) {
    let mut rows = Vec::new();
    for (task, name, function) in
        [(Task::Rename, "rename", "rename"), (Task::Delete, "delete", "deleteTree")]
    {
        for documents in [1000, bench.count(10_000)] {
            let peers = [None, Some((function, "on")), Some((function, "off"))];
            let mut runs = peers.map(|_| Vec::new());
            for _ in 0..bench.runs() {
                for (peer, runs) in peers.into_iter().zip(&mut runs) {
                    runs.push(run(bench, task, documents, peer).await);
                }
            }
            let each = |cell: fn(&Run) -> f64| {
                runs.each_ref().map(|runs| format!("{:.1}", median(runs, cell)))
            };
            let own = |cell: fn(&Run) -> f64| median(&runs[0], cell);
            rows.push(format!(
                "{name} {} | {} | {} | {:.3} | {:.3} | {} | {:.1}",
                thousands(documents as f64),
                each(|run| run.seconds).join(" | "),
                each(|run| run.peak_memory).join(", "),
                own(|run| run.reads),
                own(|run| run.writes),
                own(|run| run.requests as f64),
                own(|run| run.echo_seconds),
            ));
        }
    }
    print_table(
        "One change, many documents, +20 ms",
        "documents | afterwrite, s | Node, s | Node unthrottled, s | peak MiB of each \
         | reads a document | writes a document | requests | echoes, s",
        &rows,
    );
}

/// `function` is the peer's, with whether its `BulkWriter` throttles.
async fn run(bench: &Bench, task: Task, documents: usize, function: Option<(&str, &str)>) -> Run {
    let project = Project::on(&bench.emulator).await;
    let mut app = project.app(RULES);
    app.run(&["backfill"]).await.exits(0);
    if let Some((function, throttling)) = function {
        project.production().completes_order = true;
        app = peer(app, &project, function).env("THROTTLING", throttling);
    }
    let (app, _proxy) = slowed(app, &project, NETWORK).await;
    let service = app.serve().await;
    // Neither pays for its first connection.
    let warm = format!("{}/warm", if task == Task::Rename { "users" } else { "trees" });
    service.deliver(&change(&project, task, &warm).await).await;

    let document = |n: usize| match task {
        Task::Rename => {
            let post = json!({"authorId": "a", "authorName": "Old", "text": "x".repeat(200)});
            Op::Set(format!("posts/{n}"), post)
        }
        Task::Delete => Op::Set(
            format!("trees/a/branches/{}/leaves/{n}", n / 10),
            json!({"text": "x".repeat(200)}),
        ),
    };
    for first in (0..documents).step_by(500) {
        project.batch((first..first + 500).map(document)).await;
    }
    let (before, bill) = (project.list("posts").await, cost(&service, function).await);
    let mut event =
        change(&project, task, if task == Task::Rename { "users/a" } else { "trees/a" }).await;

    let (mut seconds, mut requests) = (0.0, 0);
    loop {
        let start = Instant::now();
        assert!(service.post(&event).await.acknowledged(), "a refusal: {}", service.logs());
        (seconds, requests) = (seconds + start.elapsed().as_secs_f64(), requests + 1);
        // In Eventarc's place, whose own delay is not counted.
        match project.list_group("_afterwrite_jobs").await.first() {
            Some(job) => event = Event::created(job),
            None => break,
        }
    }
    let after = project.list("posts").await;
    assert!(after.iter().all(|post| post["authorName"] == "New") && after.len() == before.len());
    assert_eq!(project.list_group("leaves").await.len(), 0);

    let start = Instant::now();
    if function.is_none() {
        echo(&service, &before, &after).await;
    }
    let (echo_seconds, (reads, writes)) =
        (start.elapsed().as_secs_f64(), cost(&service, function).await);
    let [reads, writes] = [reads - bill.0, writes - bill.1].map(|it| it as f64 / documents as f64);
    let peak_memory = mebibytes(service.process.peak_memory());
    Run { seconds, peak_memory, requests, echo_seconds, reads, writes }
}

async fn change(project: &Project, task: Task, path: &str) -> Event {
    let before = project.set(path, json!({"name": "Old"})).await;
    match task {
        Task::Rename => Event::updated(&before, &project.set(path, json!({"name": "New"})).await),
        Task::Delete => {
            project.delete(path).await;
            Event::deleted(&before)
        }
    }
}

/// The rule watches the posts too, so each of its writes comes back as an event.
async fn echo(service: &Service, before: &[Doc], after: &[Doc]) {
    let deliver =
        async |(before, after)| drop(service.deliver(&Event::updated(before, after)).await);
    stream::iter(before.iter().zip(after)).for_each_concurrent(IN_FLIGHT, deliver).await;
}

async fn cost(service: &Service, function: Option<(&str, &str)>) -> (u64, u64) {
    match function {
        None => service.metrics().await.cost(),
        Some(_) => (0, 0),
    }
}
