//! Pacing for a loop that tries a commit again after each conflict.

use std::time::Duration;

use super::{StoreError, StoreResult};
use crate::{Error, Result};

/// Most conflicts are with a write that is over by the time they are reported.
const IMMEDIATE: u64 = 2;
/// Longer than any event's deadline. It ends commands, which have none.
const MAX: u64 = 200;

#[derive(Default)]
pub(crate) struct Conflicts(u64);

impl Conflicts {
    /// True if the commit went through, and false once it is time for another try.
    pub(crate) async fn passed(&mut self, committed: StoreResult<()>) -> Result<bool> {
        match committed {
            Err(error) if StoreError::is_conflict(&error) => self.wait().await.map(|()| false),
            other => Ok(other.map(|()| true)?),
        }
    }

    /// Waits a random time that grows, so that rivals fall out of step.
    pub(crate) async fn wait(&mut self) -> Result {
        self.0 += 1;
        if self.0 > MAX {
            return Err(Error::retry(format!(
                "Firestore refused {MAX} commits in a row for a conflict"
            )));
        }
        if self.0 > IMMEDIATE {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(0..(5 * self.0).min(250))))
                .await;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_conflict_that_never_passes_ends_in_an_error() {
        let mut conflicts = Conflicts::default();
        for _ in 0..MAX {
            assert!(!conflicts.passed(Err(StoreError::Conflict)).await.unwrap());
        }
        assert!(conflicts.passed(Err(StoreError::Conflict)).await.unwrap_err().is_retry());
    }
}
