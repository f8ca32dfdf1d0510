//! As many connections as the calls in flight need, each replaced once it stops answering.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use firestore::FirestoreDb;
use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::base::sync::lock;

/// What Google's front end allows on one connection. Further calls would wait in line.
const STREAMS: usize = 100;
/// An idle instance has no CPU to keep a connection alive, and finding it dead costs a timeout.
const IDLE: Duration = Duration::from_secs(240);

#[derive(Default)]
pub(super) struct Pool(Mutex<Vec<Arc<Line>>>);

/// One connection, with its own source of tokens. Each call holds it until its reply has ended.
pub(super) struct Line {
    /// Connected on first use, so that the service listens at once and outlives an outage.
    pub client: OnceCell<FirestoreDb>,
    answered: Mutex<Instant>,
}

impl Pool {
    pub(super) fn take(&self) -> Arc<Line> {
        let calls = |line: &Arc<Line>| Arc::strong_count(line) - 1;
        let mut lines = lock(&self.0);
        lines.retain(|line| calls(line) > 0 || lock(&line.answered).elapsed() < IDLE);
        if let Some(line) = lines.iter().find(|line| calls(line) < STREAMS) {
            return line.clone();
        }
        let line = Arc::new(Line { client: OnceCell::new(), answered: Instant::now().into() });
        lines.push(line.clone());
        line
    }

    /// Gives up a line on which a call failed, unless another has had an answer since it was `sent`.
    pub(super) fn doubt(&self, line: &Arc<Line>, sent: Instant) {
        if *lock(&line.answered) <= sent {
            lock(&self.0).retain(|other| !Arc::ptr_eq(other, line));
        }
    }
}

impl Line {
    pub(super) fn has_answered(&self) {
        *lock(&self.answered) = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_line_takes_a_hundred_calls_and_goes_when_idle_or_silent() {
        let pool = Pool::default();
        let calls: Vec<_> = (0..201).map(|_| pool.take()).collect();
        let loads: Vec<_> = calls.chunk_by(Arc::ptr_eq).map(<[_]>::len).collect();
        assert_eq!(loads, [100, 100, 1]);

        let sent = Instant::now();
        tokio::time::advance(Duration::from_secs(1)).await;
        calls[0].has_answered();
        [0, 100].into_iter().for_each(|call| pool.doubt(&calls[call], sent));
        assert_eq!(lock(&pool.0).len(), 2);

        drop(calls);
        tokio::time::advance(IDLE).await;
        assert_eq!(lock(&pool.take().answered).elapsed(), Duration::ZERO);
        assert_eq!(lock(&pool.0).len(), 1);
    }
}
