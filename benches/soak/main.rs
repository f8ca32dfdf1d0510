//! Sends a long stream of events through faults and kills, and counts what went wrong.
//!
//! `cargo bench --bench soak -- --events 200000`

#[path = "../common/mod.rs"]
mod common;

mod faults;
mod fleet;
mod orders;

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use fastrand::Rng;
use futures::{StreamExt, stream};

use common::support::{Emulator, Event, Project};
use common::{IN_FLIGHT, mebibytes, print_table, thousands};
use fleet::Fleet;
use orders::{Orders, RULES};

/// Events are shuffled within rounds of this many.
const ROUND: usize = 2500;
const KILLS: usize = 40;
const MEMORY_SAMPLES: usize = 10;

/// Sends events through faults and kills, and reports lost and doubled effects.
#[derive(Parser)]
struct Args {
    /// How many changes to make; a fifth of them are delivered twice
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(100..))]
    events: u32,
    /// Picks the changes, their order and the faults [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Passed by `cargo bench`.
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match soak(Args::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn soak(args: Args) -> Result<(), String> {
    let (events, seed) = (args.events as usize, args.seed.unwrap_or_else(|| fastrand::u64(..)));
    eprintln!("Seed {seed}");
    let mut rng = Rng::with_seed(seed);
    let project = Project::on(&Emulator::start(&[])?).await;
    let proxy = project.proxy().await;
    let fleet = Fleet::start(project.app(RULES).via(&proxy)).await;
    let orders = Orders::new(&project);
    proxy.inject(faults::plan(rng.fork()));

    let start = Instant::now();
    let rounds = (0..events).step_by(ROUND).map(|sent| (ROUND.min(events - sent), rng.fork()));
    let deliveries = stream::iter(rounds)
        .then(async |(changes, mut rng)| roughen(orders.change(changes, &mut rng).await, &mut rng))
        .flat_map(stream::iter)
        .map(|event| fleet.deliver(event))
        .buffer_unordered(IN_FLIGHT);
    let mut deliveries = std::pin::pin!(deliveries);

    let expected = events + events / 5;
    let (mut delivered, mut injected, mut memory) = (0, 0, Vec::new());
    while deliveries.next().await.is_some() {
        delivered += 1;
        if delivered % (expected / KILLS) == expected / KILLS / 2 {
            fleet.kill_and_replace().await;
        }
        if delivered % (expected / MEMORY_SAMPLES) == 0 {
            memory.push(format!("{:.0}", mebibytes(fleet.survivor.process.memory())));
            injected += proxy.take_calls().iter().filter(|call| call.fault.is_some()).count();
            eprintln!("{delivered} delivered in {:.0?}", start.elapsed());
        }
    }
    let elapsed = start.elapsed();
    proxy.heal();
    // A commit that was held back must land before the count, or it could not do harm.
    tokio::time::sleep(faults::LATE).await;

    let damage = orders.damage().await;
    let verify = project.app(RULES).run(&["verify"]).await;
    let tally = fleet.tally();
    let count = |name: &str, count: usize| format!("{name} | {}", thousands(count as f64));
    let rows = [
        count("changes", events),
        count("deliveries acknowledged", delivered),
        count("seconds", elapsed.as_secs() as usize),
        count("faults injected", injected),
        count("instances killed", tally.kills),
        count("503s", tally.refused),
        count("requests cut off by a kill", tally.cut_off),
        count("slowest reply, ms", tally.slowest.as_millis() as usize),
        count("events parked", tally.parked),
        count("**effects lost**", damage.lost),
        count("**effects doubled**", damage.doubled),
        count("**wrong totals**", damage.wrong_totals),
        format!("exit status of `verify` | {}", verify.code.unwrap_or(-1)),
        format!("MiB of the instance never killed, at each tenth | {}", memory.join(", ")),
    ];
    print_table("Soak", "measure | result", &rows);
    match damage.lost + damage.doubled + damage.wrong_totals + tally.parked {
        0 if verify.code == Some(0) => Ok(()),
        _ => Err(format!("the result is not exact (seed {seed})\n{}", verify.text())),
    }
}

/// Repeats a fifth of the events, half of those under a new ID, and shuffles.
fn roughen(mut events: Vec<Event>, rng: &mut Rng) -> Vec<Event> {
    rng.shuffle(&mut events);
    for n in 0..events.len() / 5 {
        let again = events[n].clone();
        events.push(if rng.bool() { again.with_new_id() } else { again });
    }
    rng.shuffle(&mut events);
    events
}
