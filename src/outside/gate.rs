//! What one instance allows itself towards one rule's receiver.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use super::Failure;
use crate::base::sync::lock;

/// As many as one HTTP/2 connection to Google carries.
pub(crate) const IN_FLIGHT: usize = 100;
/// Failures in a row after which the receiver counts as down, and for how long after the last.
const STRIKES: u32 = 3;
const MEMORY: Duration = Duration::from_secs(30);

pub(crate) struct Gate {
    places: Semaphore,
    /// How many in a row, and when they are forgotten.
    failures: Mutex<Option<(u32, Instant)>>,
}

impl Default for Gate {
    fn default() -> Self {
        Self { places: Semaphore::new(IN_FLIGHT), failures: Mutex::default() }
    }
}

impl Gate {
    /// Waits for one place, and takes up to `most` if they are free.
    pub(crate) async fn enter(&self, most: usize, until: Instant) -> Option<SemaphorePermit<'_>> {
        let mut places = timeout_at(until, self.places.acquire()).await.ok()?.ok()?;
        let more = self.places.available_permits().min(most.saturating_sub(1));
        if let Ok(more) = self.places.try_acquire_many(more as u32) {
            places.merge(more);
        }
        Some(places)
    }

    /// Notes how a call went. A refusal shows the receiver to be up.
    pub(crate) fn note(&self, failure: Option<&Failure>) {
        let mut failures = lock(&self.failures);
        let count = failures.map_or(0, |(count, _)| count).saturating_add(1);
        *failures = failure.filter(|it| !it.is_final).map(|_| (count, Instant::now() + MEMORY));
    }

    /// If so, a user's event leaves the call to its job, and is not held up.
    pub(crate) fn is_down(&self) -> bool {
        lock(&self.failures)
            .is_some_and(|(count, until)| count >= STRIKES && Instant::now() < until)
    }
}
