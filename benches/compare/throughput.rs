//! Events a second under full load, with the CPU, memory and Firestore use behind them.

use std::time::Duration;

use crate::common::{IN_FLIGHT, mebibytes, print_table, thousands};
use crate::contender::{Contender, Entrant};
use crate::load::{Load, Until, drive};
use crate::ratings::{Ratings, edit_of_text};
use crate::{Bench, NETWORK, median};

#[derive(Clone, Copy, PartialEq)]
enum Traffic {
    OneTarget,
    ManyTargets,
    /// Edits that move no total, so that Firestore is not needed.
    RouteOnly,
}

/// One kind of traffic, and the runs of each contender on it.
pub(crate) struct Case {
    pub(crate) name: String,
    runs: [Vec<Run>; 3],
}

struct Run {
    load: Load,
    /// Billed reads and writes, where the service counts them.
    cost: Option<(u64, u64)>,
}

impl Case {
    fn new(traffic: Traffic, latency: Duration) -> Self {
        let traffic = match traffic {
            Traffic::OneTarget => "one target",
            Traffic::ManyTargets => "1,000 targets",
            Traffic::RouteOnly => "decode and route only",
        };
        let name = match latency.as_millis() {
            0 => traffic.to_owned(),
            added => format!("{traffic}, +{added} ms"),
        };
        Self { name, runs: Default::default() }
    }

    /// The median of events a second, if the contender ran.
    pub(crate) fn rate(&self, contender: Contender) -> Option<f64> {
        let runs = &self.runs[contender as usize];
        (!runs.is_empty()).then(|| median(runs, |run| run.load.rate()))
    }
}

/// The JVM compiles for a long while, which would count against whoever ran first.
pub(crate) async fn warm_up_emulator(bench: &Bench) {
    let entrant = Contender::Afterwrite.start(bench, Duration::ZERO).await;
    for traffic in [Traffic::ManyTargets, Traffic::OneTarget] {
        run(bench, &entrant, traffic, bench.seconds(12)).await;
    }
}

pub(crate) async fn measure(bench: &Bench) -> Vec<Case> {
    use Traffic::*;
    let (mut cases, mut memory) = (Vec::new(), Vec::new());
    for (latency, traffics) in [
        (Duration::ZERO, &[OneTarget, ManyTargets, RouteOnly][..]),
        (NETWORK, &[OneTarget, ManyTargets]),
    ] {
        let mut entrants = Vec::new();
        for contender in Contender::ALL {
            let entrant = contender.start(bench, latency).await;
            let warm_up = if contender == Contender::Afterwrite { 2 } else { 8 };
            run(bench, &entrant, ManyTargets, bench.seconds(warm_up)).await;
            entrants.push(entrant);
        }
        for &traffic in traffics {
            let mut case = Case::new(traffic, latency);
            // The two peers differ only in how they write.
            let rivals = &entrants[..if traffic == RouteOnly { 2 } else { 3 }];
            // In turns, so that a slow spell of the machine falls on all alike.
            for entrant in rivals.iter().cycle().take(rivals.len() * bench.runs()) {
                let run = run(bench, entrant, traffic, bench.seconds(3)).await;
                case.runs[entrant.contender as usize].push(run);
            }
            cases.push(case);
        }
        let peaks = entrants.iter().map(|entrant| mebibytes(entrant.service.process.peak_memory()));
        memory.push(memory_row(latency, &peaks.collect::<Vec<_>>()));
    }
    let contenders = Contender::ALL.map(Contender::name).join(" | ");
    let rates: Vec<_> = cases.iter().map(rate_row).collect();
    print_table("Events a second", &format!("traffic | {contenders} | against batch"), &rates);
    print_table("Peak memory, MiB", &format!("added latency | {contenders} | of batch"), &memory);
    print_table(
        "Per event: microseconds of CPU, reads and writes",
        "traffic and service | events/s, range | service | emulator | generator | cores busy \
         | reads | writes | refused or late",
        &cases.iter().flat_map(detail_rows).collect::<Vec<_>>(),
    );
    cases
}

async fn run(bench: &Bench, entrant: &Entrant, traffic: Traffic, duration: Duration) -> Run {
    let Entrant { contender, service, project, proxy } = entrant;
    let cost = async || match contender {
        Contender::Afterwrite => Some(service.metrics().await.cost()),
        _ => None,
    };
    let (cost_before, until) = (cost().await, Until::Elapsed(duration));
    let load = if traffic == Traffic::RouteOnly {
        // Made beforehand: at this rate, making events would take more CPU than serving them.
        let edits: Vec<_> = (0..1000).map(|_| edit_of_text(project)).collect();
        let any = || &edits[fastrand::usize(..edits.len())];
        let load = drive(service, &bench.emulator, IN_FLIGHT, until, any).await;
        assert_eq!(project.get("restaurants/a").await, None, "an edit of text wrote a total");
        load
    } else {
        let ratings =
            Ratings::new(project, if traffic == Traffic::OneTarget { 1 } else { 1000 }, 1);
        let load = drive(service, &bench.emulator, IN_FLIGHT, until, || ratings.next()).await;
        ratings.check(&load).await;
        load
    };
    if let Some(proxy) = proxy {
        proxy.take_calls();
    }
    let cost = cost().await.zip(cost_before).map(|(now, then)| (now.0 - then.0, now.1 - then.1));
    Run { load, cost }
}

fn rate_row(case: &Case) -> String {
    let rates = Contender::ALL.map(|contender| case.rate(contender));
    let cells = rates.map(|rate| rate.map(thousands).unwrap_or_default()).join(" | ");
    format!("{} | {cells} | {:.1}×", case.name, rates[0].unwrap() / rates[1].unwrap())
}

fn memory_row(latency: Duration, peaks: &[f64]) -> String {
    let (added, share) = (latency.as_millis(), peaks[1] / peaks[0]);
    format!("{added} ms | {:.0} | {:.0} | {:.0} | 1/{share:.1}", peaks[0], peaks[1], peaks[2])
}

fn detail_rows(case: &Case) -> impl Iterator<Item = String> {
    let ran = Contender::ALL.into_iter().zip(&case.runs).filter(|(_, runs)| !runs.is_empty());
    ran.map(|(contender, runs)| {
        let rates = || runs.iter().map(|run| run.load.rate());
        let range = [rates().fold(f64::MAX, f64::min), rates().fold(0.0, f64::max)];
        let figure = |value: f64| {
            if value.is_finite() { thousands(value) } else { String::new() }
        };
        let cpu = [0, 1, 2].map(|who| figure(median(runs, |run| run.load.cpu_per_event()[who])));
        let per_event = |pick: fn((u64, u64)) -> u64| match runs[0].cost {
            Some(_) => {
                let cost =
                    |run: &Run| pick(run.cost.unwrap()) as f64 / run.load.acknowledged as f64;
                format!("{:.2}", median(runs, cost))
            }
            None => String::new(),
        };
        format!(
            "{}: {} | {} | {} | {:.1} | {} | {} | {}",
            case.name,
            contender.name(),
            range.map(thousands).join("–"),
            cpu.join(" | "),
            median(runs, |run| run.load.cores()),
            per_event(|cost| cost.0),
            per_event(|cost| cost.1),
            runs.iter().map(|run| run.load.refused + run.load.abandoned).sum::<u64>(),
        )
    })
}
