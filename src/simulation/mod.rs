//! The real rules on a store in memory, under seeded faults and on paused time.
//!
//! `SEEDS=10000 cargo test --release --lib simulation` tries more seeds, and `SEED=17` prints the
//! history of one.

mod checks;
mod client;
mod faults;
mod world;

use std::panic::catch_unwind;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::connection::variable;
use faults::Sabotage;
use world::{Command, World};

/// One history, which ends in a check of every promise. Returns a digest of what happened.
fn run(seed: u64, sabotage: Sabotage) -> String {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    // The service's own jitter comes from this generator too.
    fastrand::seed(seed);
    runtime.unwrap().block_on(async {
        let world = World::new(sabotage);
        for _ in 0..fastrand::usize(0..4) {
            world.client.act().await;
        }
        world.deploy().await;

        let repair =
            fastrand::choice([None, Some(Command::Backfill), Some(Command::Resume)]).unwrap();
        let loses_events = repair == Some(Command::Backfill) && fastrand::u8(0..4) > 0;
        world.lose_events(loses_events);
        world.client.act_for_a_while(6).await;
        if repair == Some(Command::Resume) {
            world.command(Command::Pause).await;
            sleep(Duration::from_secs(fastrand::u64(0..6))).await;
        }
        world.client.act_for_a_while(6).await;
        if loses_events {
            // Eventarc loses an event by giving up on it, and by then on all older ones too.
            world.settle().await;
            world.lose_events(false);
        }
        if let Some(repair) = repair {
            tokio::join!(world.command(repair), world.client.act_for_a_while(6));
        }
        world.settle().await;
        checks::at_rest(&world, repair.is_some()).await;
        checks::a_deleted_target_stays_deleted(&world).await;
        world.digest()
    })
}

fn seeds() -> std::ops::Range<u64> {
    let number = |name| variable(name).map(|text| text.parse::<u64>().expect("a number"));
    number("SEED").map_or(0..number("SEEDS").unwrap_or(30), |seed| seed..seed + 1)
}

fn passes(seed: u64, sabotage: Sabotage) -> bool {
    catch_unwind(|| run(seed, sabotage)).is_ok()
}

#[test]
fn the_promises_hold_under_any_delivery() {
    for seed in seeds() {
        assert!(passes(seed, Sabotage::None), "seed {seed} fails; repeat it with SEED={seed}");
    }
}

#[test]
fn a_seed_always_gives_the_same_history() {
    assert_eq!(run(1, Sabotage::None), run(1, Sabotage::None));
    assert_ne!(run(1, Sabotage::None), run(2, Sabotage::None));
}

#[test]
fn it_fails_without_the_version_comparison() {
    assert!((0..20).any(|seed| !passes(seed, Sabotage::Versions)));
}

#[test]
fn it_fails_without_the_commit_guard() {
    assert!((0..20).any(|seed| !passes(seed, Sabotage::Guard)));
}

#[tokio::test(start_paused = true)]
async fn a_backfill_that_outlasts_the_read_time_window_ends_right() {
    fastrand::seed(1);
    let world = World::new(Sabotage::None);
    world.client.import(1100).await;
    world.deploy().await;

    let start = Instant::now();
    let writes = async {
        for _ in 0..20 {
            world.client.act().await;
            sleep(Duration::from_secs(600)).await;
        }
    };
    let backfill = async {
        world.backfill_with_latency(Duration::from_secs(150)).await;
        assert!(start.elapsed() > Duration::from_secs(2 * 3600));
    };
    tokio::join!(backfill, writes);
    world.settle().await;
    checks::at_rest(&world, true).await;
}
