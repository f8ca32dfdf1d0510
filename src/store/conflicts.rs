//! Pacing for a loop that tries a commit again after each conflict.

use std::time::Duration;

use super::{StoreError, StoreResult};
use crate::{Error, Result};

#[derive(Clone, Copy)]
struct Pace {
    /// Most conflicts are with a write that is over by the time they are reported.
    waits_at: fn(u64) -> bool,
    /// In milliseconds: how the longest wait grows with each conflict, and where it ends.
    step: u64,
    longest: u64,
    /// More than fit in an event's deadline. It ends commands, which have none.
    limit: u64,
}

const USUAL: Pace = Pace { waits_at: |count| count > 2, step: 5, longest: 250, limit: 200 };
const BRISK: Pace = Pace { waits_at: |count| count % 3 == 0, step: 1, longest: 20, limit: 2000 };

pub(crate) struct Conflicts {
    count: u64,
    pace: Pace,
}

impl Default for Conflicts {
    fn default() -> Self {
        Self { count: 0, pace: USUAL }
    }
}

impl Conflicts {
    /// For a document that several instances write without pause, where one that waits long starves.
    pub(crate) fn brisk() -> Self {
        Self { count: 0, pace: BRISK }
    }

    /// Whether it waited after the last conflict.
    pub(crate) fn has_waited(&self) -> bool {
        (self.pace.waits_at)(self.count)
    }

    /// True if the commit went through, and false once it is time for another try.
    pub(crate) async fn passed(&mut self, committed: StoreResult<()>) -> Result<bool> {
        match committed {
            Err(error) if StoreError::is_conflict(&error) => self.wait().await.map(|()| false),
            other => Ok(other.map(|()| true)?),
        }
    }

    /// Waits a random time that grows, so that rivals fall out of step.
    pub(crate) async fn wait(&mut self) -> Result {
        self.count += 1;
        let Pace { step, longest, limit, .. } = self.pace;
        if self.count > limit {
            return Err(Error::retry(format!(
                "Firestore refused {limit} commits in a row for a conflict"
            )));
        }
        if self.has_waited() {
            let millis = fastrand::u64(0..(step * self.count).min(longest));
            tokio::time::sleep(Duration::from_millis(millis)).await;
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
        for _ in 0..USUAL.limit {
            assert!(!conflicts.passed(Err(StoreError::Conflict)).await.unwrap());
        }
        assert!(conflicts.passed(Err(StoreError::Conflict)).await.unwrap_err().is_retry());
    }
}
