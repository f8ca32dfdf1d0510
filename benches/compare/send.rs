//! A webhook for each event, and a counter beside one whose receiver is down.

use std::collections::HashSet;
use std::time::Duration;

use crate::common::support::{Answer, Event, Project, Receiver, Service};
use crate::common::{IN_FLIGHT, mebibytes, print_table, thousands};
use crate::contender::{peer, slowed};
use crate::load::{Load, Until, drive};
use crate::ratings::Ratings;
use crate::{Bench, NETWORK, median, ratings};

const RECEIVERS_TIME: Duration = Duration::from_millis(50);
const RULE: &str = r#"
    [send.hook]
    source = "orders/{order}"
    on = "created"
    url = "{env.HOOK_URL}"
    body.order = "params.order"
    body.text = "doc.text"
"#;

pub(crate) async fn measure(bench: &Bench) {
    let (receiver, mut rows) = (Receiver::start().await, Vec::new());
    receiver.answer(|_| Answer::ok().after(RECEIVERS_TIME));
    for latency in [Duration::ZERO, NETWORK] {
        let mut entrants = Vec::new();
        for is_peer in [false, true] {
            let project = Project::on(&bench.emulator).await;
            let app = project.app(RULE).env("HOOK_URL", receiver.url());
            let app = if is_peer { peer(app, &project, "send") } else { app };
            let (app, proxy) = slowed(app, &project, latency).await;
            let service = app.serve().await;
            run(bench, (&project, &service), &receiver, bench.seconds(if is_peer { 8 } else { 3 }))
                .await;
            entrants.push((project, service, proxy, Vec::new()));
        }
        for turn in 0..2 * bench.runs() {
            let (project, service, proxy, runs) = &mut entrants[turn % 2];
            runs.push(run(bench, (project, service), &receiver, bench.seconds(4)).await);
            proxy.iter().for_each(|proxy| drop(proxy.take_calls()));
        }
        let rates = [0, 1].map(|who| median(&entrants[who].3, Load::rate));
        let cpu = [0, 1].map(|who| thousands(median(&entrants[who].3, |it| it.cpu_per_event()[0])));
        let memory = [0, 1].map(|who| thousands(mebibytes(entrants[who].1.process.peak_memory())));
        let (added, times, rates) =
            (latency.as_millis(), rates[0] / rates[1], rates.map(thousands));
        let [rates, cpu, memory] = [rates, cpu, memory].map(|pair| pair.join(" | "));
        rows.push(format!("{added} ms | {rates} | {times:.1}× | {cpu} | {memory}"));
    }
    print_table(
        "Webhooks to a receiver that takes 50 ms",
        "added latency | events/s | Node | against Node | µs of CPU | Node | peak MiB | Node",
        &rows,
    );
    beside_a_counter(bench).await;
}

/// Each event is both counted and posted.
async fn beside_a_counter(bench: &Bench) {
    let source = "restaurants/{restaurant}/ratings/{order}";
    let (rules, mut rows) =
        (ratings::rules(1) + &RULE.replace("orders/{order}", source), Vec::new());
    for (state, answer) in [
        ("takes 50 ms", Answer::ok().after(RECEIVERS_TIME)),
        ("answers 503", Answer::new(503, "")),
        ("never answers", Answer::never()),
    ] {
        let (project, receiver) = (Project::on(&bench.emulator).await, Receiver::start().await);
        receiver.answer(move |_| answer.clone());
        let service = project.app(&rules).env("HOOK_URL", receiver.url()).serve_started().await;
        let mut runs = Vec::new();
        // The first run is the warm-up, in which the instance also finds out.
        for _ in 0..=bench.runs() {
            let (ratings, until) =
                (Ratings::new(&project, 100, 1), Until::Elapsed(bench.seconds(4)));
            let load = drive(&service, &bench.emulator, IN_FLIGHT, until, || ratings.next()).await;
            ratings.check(&load).await;
            runs.push(load);
        }
        let (rate, refused) =
            (median(&runs[1..], Load::rate), runs.iter().map(|it| it.refused + it.abandoned));
        rows.push(format!("{state} | {} | {}", thousands(rate), refused.sum::<u64>()));
    }
    print_table("A counter beside that", "the receiver | events/s | refused or late", &rows);
}

/// No job is run, so an event that was left to one is not counted.
async fn run(
    bench: &Bench,
    (project, service): (&Project, &Service),
    receiver: &Receiver,
    duration: Duration,
) -> Load {
    let order = || {
        Event::created(
            &project.made_up(&format!("orders/{}", fastrand::u64(..)), ratings::fields(4)),
        )
    };
    let load = drive(service, &bench.emulator, IN_FLIGHT, Until::Elapsed(duration), order).await;
    let received = receiver.take();
    let orders: HashSet<_> =
        received.iter().map(|request| request.json()["order"].to_string()).collect();
    assert_eq!(orders.len(), received.len(), "a request was sent twice");
    Load { acknowledged: load.acknowledged.min(orders.len() as u64), ..load }
}
