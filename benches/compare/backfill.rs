//! A rule added to a collection that already has documents, and is being written to.

use std::cell::Cell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::common::support::{App, Db, Event, Op, PATIENCE, Project, Service};
use crate::common::{mebibytes, print_table, thousands};
use crate::ratings::{fields, rules};
use crate::{Bench, median};

const GROUPS: usize = 100;
const WRITERS: usize = 4;
/// With [`WRITERS`], 40 writes a second.
const PAUSE: Duration = Duration::from_millis(100);

/// What a command took.
struct Usage {
    seconds: f64,
    peak_memory: f64,
}

struct Run {
    backfill: Usage,
    verify: Usage,
    live_writes: usize,
}

pub(crate) async fn measure(bench: &Bench) {
    let mut rows = Vec::new();
    // Above 1,000, or the service would do the backfill itself.
    for documents in [2000, bench.count(20_000)] {
        let mut runs = Vec::new();
        for _ in 0..bench.runs() {
            runs.push(run(bench, documents).await);
        }
        let seconds = median(&runs, |run| run.backfill.seconds);
        rows.push(format!(
            "{} | {seconds:.1} | {:.0} | {:.1} | {:.1} | {:.1} | {}",
            thousands(documents as f64),
            seconds * 1e6 / documents as f64,
            median(&runs, |run| run.backfill.peak_memory),
            median(&runs, |run| run.verify.seconds),
            median(&runs, |run| run.verify.peak_memory),
            median(&runs, |run| run.live_writes as f64),
        ));
    }
    print_table(
        "Backfill, then verify, during continuous writes",
        "documents | backfill, s | µs per document | peak MiB | verify, s | peak MiB | live writes",
        &rows,
    );
}

async fn run(bench: &Bench, documents: usize) -> Run {
    let project = Project::on(&bench.emulator).await;
    for first in (0..documents).step_by(500) {
        let numbers = first..documents.min(first + 500);
        project.batch(numbers.map(|n| Op::Set(path(n), fields(1 + n % 7)))).await;
    }
    let app = project.app(&rules(1));
    let service = app.serve().await;

    let (done, live_writes) = (Cell::new(false), Cell::new(0));
    let writer = async |lane| {
        let mut ticks = interval(PAUSE);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !done.get() {
            ticks.tick().await;
            // A lane of its own keeps a writer's before and after true. A tenth are new.
            let n = fastrand::usize(..documents * 11 / 10 / WRITERS) * WRITERS + lane;
            change(&project, &service, &path(n)).await;
            live_writes.set(live_writes.get() + 1);
        }
    };
    let commands = async {
        sleep(bench.seconds(1)).await;
        let usage = (timed(&app, "backfill").await, timed(&app, "verify").await);
        done.set(true);
        usage
    };
    let writers = (0..WRITERS).map(writer).collect::<FuturesUnordered<_>>().count();
    let ((backfill, verify), _) = tokio::join!(commands, writers);

    app.run(&["verify"]).await.exits(0);
    recount(&project).await;
    Run { backfill, verify, live_writes: live_writes.get() }
}

fn path(n: usize) -> String {
    format!("restaurants/{}/ratings/{n}", n / WRITERS % GROUPS)
}

/// Creates, edits or deletes a rating, and delivers the event.
async fn change(db: &Db, service: &Service, path: &str) {
    let before = db.get(path).await;
    let after = if before.is_some() && fastrand::u8(..3) == 0 {
        db.delete(path).await;
        None
    } else {
        Some(db.set(path, fields(fastrand::usize(1..100))).await)
    };
    service.deliver(&Event::written(before.as_ref(), after.as_ref())).await;
}

/// Runs a command, which must exit 0.
async fn timed(app: &App, command: &str) -> Usage {
    let (start, mut peak) = (Instant::now(), None);
    let mut running = app.spawn(&[command]);
    // The peak can be read only while the process lives.
    while running.exited().is_none() && start.elapsed() < PATIENCE {
        peak = peak.max(running.peak_memory());
        sleep(Duration::from_millis(5)).await;
    }
    running.finish().await.exits(0);
    Usage { seconds: start.elapsed().as_secs_f64(), peak_memory: mebibytes(peak) }
}

/// A second opinion on `verify`.
async fn recount(db: &Db) {
    let mut expected: HashMap<String, (i64, i64)> = HashMap::new();
    for rating in db.list_group("ratings").await {
        let restaurant = rating.path().split('/').nth(1).unwrap();
        let (count, sum) = expected.entry(restaurant.to_owned()).or_default();
        (*count, *sum) = (*count + 1, *sum + rating["rating"].as_i64().unwrap());
    }
    let stored = db.list("restaurants").await.into_iter().map(|doc| {
        (doc.id().to_owned(), (doc["count"].as_i64().unwrap(), doc["sum"].as_i64().unwrap()))
    });
    assert_eq!(stored.collect::<HashMap<_, _>>(), expected, "the totals differ from a recount");
}
