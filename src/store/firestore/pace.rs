//! How hard a process may press Firestore, and how it gives way when Firestore pushes back.

use std::num::NonZeroU32;
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use crate::base::sync::lock;

// Google's advice for new traffic: https://cloud.google.com/firestore/docs/best-practices#ramping_up_traffic
const FIRST_RATE: f64 = 500.0;
const GROWTH: f64 = 1.5;
const STEP: Duration = Duration::from_secs(300);
/// By then the rate is past all that one process can do.
const STEPS: u32 = 20;

/// How long one call of bulk work is tried again.
const PATIENCE: Duration = Duration::from_secs(600);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What a process is there for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Workload {
    /// Each has a deadline, and Eventarc to try it again.
    Events,
    /// A few calls, with someone waiting for them.
    Command,
    /// Going over many documents.
    Bulk(Rate),
}

/// Documents read or written a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rate {
    Rising,
    Steady(NonZeroU32),
    Unlimited,
}

pub(super) struct Pace {
    workload: Workload,
    state: Mutex<State>,
}

struct State {
    /// When the rate was at its first step.
    began: Instant,
    /// When all that has been done so far is paid for.
    paid: Instant,
    /// Commits in a row that Firestore aborted.
    aborted: u32,
}

impl Pace {
    pub(super) fn new(workload: Workload) -> Self {
        let now = Instant::now();
        Self { workload, state: Mutex::new(State { began: now, paid: now, aborted: 0 }) }
    }

    /// For one call. An event's is short enough for a second try before its deadline.
    pub(super) fn timeout(&self) -> Duration {
        Duration::from_secs(if self.workload == Workload::Events { 4 } else { 60 })
    }

    pub(super) fn is_patient(&self) -> bool {
        matches!(self.workload, Workload::Bulk(_))
    }

    pub(super) fn rate(&self) -> Option<f64> {
        match self.workload {
            Workload::Bulk(Rate::Steady(rate)) => Some(rate.get().into()),
            Workload::Bulk(Rate::Rising) => {
                let steps = lock(&self.state).began.elapsed().div_duration_f64(STEP);
                Some(FIRST_RATE * GROWTH.powf(steps.floor().min(STEPS.into())))
            }
            _ => None,
        }
    }

    pub(super) fn charge(&self, documents: usize) {
        if let Some(rate) = self.rate() {
            let paid = &mut lock(&self.state).paid;
            *paid = Instant::now().max(*paid) + Duration::from_secs_f64(documents as f64 / rate);
        }
    }

    /// Work waits only here, between pages. A wait between a read and its commit would lose every
    /// race with live events.
    pub(super) async fn allowance(&self) -> u32 {
        let Some(rate) = self.rate() else { return u32::MAX };
        let paid = lock(&self.state).paid;
        sleep_until(paid).await;
        // Each document of a page leads to a few more operations.
        (rate / 4.0).ceil() as u32
    }

    /// Waits after the call that began at `began` has been refused `tries` times. False if it is
    /// time to give up.
    pub(super) async fn give_way(&self, began: Instant, tries: u32) -> bool {
        if began.elapsed() >= PATIENCE {
            return false;
        }
        {
            // A rate that is being refused steps down, and does not go on rising.
            let mut state = lock(&self.state);
            let risen = state.began.elapsed().min(STEP * STEPS);
            state.began = Instant::now() - risen.saturating_sub(STEP * u32::from(tries > 1));
        }
        pause(tries, LONGEST_PAUSE).await;
        true
    }

    /// For a caller that will read and decide again: waits longer the more has been aborted.
    pub(super) async fn after_abort(&self) {
        let aborted = {
            let mut state = lock(&self.state);
            state.aborted = state.aborted.saturating_add(1);
            state.aborted
        };
        pause(aborted, Duration::from_secs(1)).await;
    }

    pub(super) fn after_commit(&self) {
        lock(&self.state).aborted = 0;
    }
}

async fn pause(tries: u32, longest: Duration) {
    let full = FIRST_PAUSE.saturating_mul(1 << (tries - 1).min(16)).min(longest);
    sleep(full.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Works as fast as `pace` lets it, and counts what it did.
    async fn work(pace: &Pace, time: Duration) -> f64 {
        let (start, mut done) = (Instant::now(), 0);
        while start.elapsed() < time {
            let operations = 4 * pace.allowance().await;
            pace.charge(operations as usize);
            done += operations;
        }
        f64::from(done) / time.as_secs_f64()
    }

    #[tokio::test(start_paused = true)]
    async fn bulk_work_starts_at_500_a_second_and_grows_by_half_every_five_minutes() {
        let pace = Pace::new(Workload::Bulk(Rate::Rising));
        for advised in [500.0, 750.0, 1125.0, 1687.5] {
            let rate = work(&pace, STEP).await;
            assert!((rate / advised - 1.0).abs() < 0.02, "{rate} in place of {advised}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn pushback_is_borne_for_ten_minutes_in_few_tries_and_lowers_the_rate() {
        let pace = Pace::new(Workload::Bulk(Rate::Rising));
        sleep(4 * STEP).await;
        let (began, mut tries) = (Instant::now(), 1);
        while pace.give_way(began, tries).await {
            tries += 1;
        }
        assert!(began.elapsed() >= PATIENCE && tries < 55, "{tries} tries");
        assert_eq!(pace.rate(), Some(FIRST_RATE));
    }
}
