//! A closed-loop load generator, and who spent the CPU meanwhile.

use std::borrow::Borrow;
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::common::support::{Emulator, Event, Process, Service};

/// Eventarc's deadline: an event that is not acknowledged by then is abandoned.
const DEADLINE: Duration = Duration::from_secs(10);

/// When to stop sending new events.
#[derive(Clone, Copy)]
pub(crate) enum Until {
    Elapsed(Duration),
    Sent(usize),
}

/// How one run went.
#[derive(Clone, Default)]
pub(crate) struct Load {
    pub(crate) acknowledged: u64,
    /// Replies that asked for a redelivery.
    pub(crate) refused: u64,
    pub(crate) abandoned: u64,
    pub(crate) slowest: Duration,
    /// From the first request until the last was answered or abandoned.
    pub(crate) elapsed: Duration,
    /// CPU seconds of the service, the emulator and this process.
    pub(crate) cpu: [f64; 3],
}

impl Load {
    pub(crate) fn rate(&self) -> f64 {
        self.acknowledged as f64 / self.elapsed.as_secs_f64()
    }

    /// Microseconds of CPU per event: the service's, the emulator's and the generator's.
    pub(crate) fn cpu_per_event(&self) -> [f64; 3] {
        self.cpu.map(|seconds| seconds * 1e6 / self.acknowledged as f64)
    }

    /// How many cores the three kept busy.
    pub(crate) fn cores(&self) -> f64 {
        self.cpu.iter().sum::<f64>() / self.elapsed.as_secs_f64()
    }
}

/// Keeps `in_flight` requests going, and then waits for the last of them.
pub(crate) async fn drive<E: Borrow<Event>>(
    service: &Service,
    emulator: &Emulator,
    in_flight: usize,
    until: Until,
    next: impl Fn() -> E,
) -> Load {
    let cpu = || {
        [service.process.id(), emulator.process.id(), std::process::id()]
            .map(|id| Process::cpu_time_of(id).map_or(f64::NAN, |time| time.as_secs_f64()))
    };
    let (load, sent) = (RefCell::new(Load::default()), Cell::new(0));
    let (cpu_before, start) = (cpu(), Instant::now());
    let more = || match until {
        Until::Elapsed(duration) => start.elapsed() < duration,
        Until::Sent(count) => sent.replace(sent.get() + 1) < count,
    };
    let sender = async || {
        while more() {
            let (event, posted) = (next(), Instant::now());
            let delivery = async {
                while !service.post(event.borrow()).await.acknowledged() {
                    load.borrow_mut().refused += 1;
                }
            };
            let in_time = tokio::time::timeout(DEADLINE, delivery).await.is_ok();
            let mut load = load.borrow_mut();
            load.acknowledged += u64::from(in_time);
            load.abandoned += u64::from(!in_time);
            load.slowest = load.slowest.max(posted.elapsed());
        }
    };
    (0..in_flight).map(|_| sender()).collect::<FuturesUnordered<_>>().count().await;
    let (elapsed, cpu_after) = (start.elapsed(), cpu());
    Load { elapsed, cpu: std::array::from_fn(|n| cpu_after[n] - cpu_before[n]), ..load.take() }
}
