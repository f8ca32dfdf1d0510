//! One history: a few episodes, each of which ends in a check of every promise.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::sleep;

use super::checks::{self, Excuses};
use super::faults::Sabotage;
use super::rules::Rules;
use super::world::{Command, World};
use crate::base::sync::lock;

struct History {
    world: Arc<World>,
    rules: Rules,
    excuses: Excuses,
}

pub(super) async fn run(world: Arc<World>) {
    let rules = if fastrand::bool() { Rules::FULL } else { Rules::FULL.changed() };
    world.client.populate().await;
    world.deploy(rules).await;
    world.say(rules);
    let mut history = History { world, rules, excuses: Excuses::default() };
    for _ in 0..2 {
        match fastrand::u8(0..8) {
            // Only a redeploy can show that they are missing.
            _ if history.world.sabotage == Sabotage::Reports => history.redeploy().await,
            0 => history.act(12).await,
            1 => history.lose_events().await,
            2 => history.pause().await,
            3 => history.idle_and_sweep().await,
            4 => history.share().await,
            _ => history.redeploy().await,
        }
        history.world.settle().await;
        checks::at_rest(&history.world, history.rules, history.excuses).await;
    }
    checks::a_deleted_target_stays_deleted(&history.world).await;
}

impl History {
    async fn act(&self, actions: usize) {
        self.world.client.act_for_a_while(actions, true).await;
    }

    /// Clients go on meanwhile.
    async fn command(&self, command: Command) {
        tokio::join!(self.world.command(Some(self.rules), command), self.act(6));
    }

    async fn lose_events(&self) {
        self.world.lose_events(|_| true);
        self.act(12).await;
        // Eventarc loses an event by giving up on it, and by then on all older ones too.
        self.world.settle().await;
        self.world.lose_events(|_| false);
        self.command(Command::Backfill).await;
    }

    async fn pause(&self) {
        self.command(Command::Pause).await;
        sleep(Duration::from_secs(fastrand::u64(0..6))).await;
        self.act(6).await;
        self.command(Command::Resume).await;
    }

    /// Either service sweeps, once both have been idle for longer than the grace period.
    async fn idle_and_sweep(&self) {
        sleep(Duration::from_secs(2 * 3600)).await;
        let before = checks::live_bookkeeping(&self.world, self.rules).await;
        let by_other = self.world.is_shared.load(Ordering::Relaxed) && fastrand::bool();
        self.world.command(Some(self.rules).filter(|_| !by_other), Command::Sweep).await;
        let after = checks::live_bookkeeping(&self.world, self.rules).await;
        assert_eq!(before, after, "live totals were swept");
        self.act(8).await;
    }

    async fn share(&self) {
        self.world.say("the other service is deployed");
        self.world.is_shared.store(true, Ordering::Relaxed);
        tokio::join!(self.world.boot(None), self.act(12));
    }

    /// One or two revisions come up beside the last, and any of them is the one that stays.
    async fn redeploy(&mut self) {
        let (world, mut all) = (self.world.clone(), vec![self.rules]);
        for _ in 0..fastrand::u8(1..3) {
            let (old, new) = (self.rules, self.rules.changed());
            world.say(new);
            self.excuses.stamp_was_renamed |= new.updated != old.updated;
            tokio::join!(world.boot(Some(new)), self.act(3));
            *lock(&world.traffic) = if fastrand::bool() { vec![old, new] } else { vec![new] };
            self.act(8).await;
            self.rules = new;
            all.push(new);
        }
        if fastrand::u8(0..3) == 0 {
            self.rules = all[fastrand::usize(..all.len())];
            if fastrand::bool() {
                world.stop_idle_instances();
            }
        }
        world.say(("only", self.rules));
        *lock(&world.traffic) = vec![self.rules];
        self.act(4).await;
        world.settle().await;
        if fastrand::bool() {
            self.command(Command::Backfill).await;
        } else {
            // With no command at all, each rule catches up once the others have fallen silent.
            sleep(Duration::from_secs(12 * 60)).await;
            world.say("a change for every rule");
            world.client.touch_everything().await;
        }
    }
}
