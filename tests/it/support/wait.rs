//! Bounded waiting.

use std::time::{Duration, Instant};

/// How long anything may take. Generous, since only a hang should reach it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Polls `probe` until it gives a value.
pub(crate) async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        // A twentieth of the wait so far: prompt at first, cheap later.
        tokio::time::sleep((start.elapsed() / 20).min(Duration::from_millis(100))).await;
    }
}
