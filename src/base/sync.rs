//! Small tools for sharing work between tasks.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::OwnedMutexGuard;
use tokio::time::sleep;

use crate::{Error, Result};

/// Locks, whether or not a holder panicked: a handler's panic must harm no other event.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits a random time that grows with each try, so that rivals fall out of step.
pub(crate) async fn pause_briefly(tries: u32) {
    sleep(Duration::from_millis(fastrand::u64(0..25 << tries.min(6)))).await;
}

/// A job that runs once for all who ask meanwhile, and goes on if they give up.
pub(crate) struct Flight<T>(Arc<Mutex<Option<Running<T>>>>);

pub(crate) type Running<T> = Shared<BoxFuture<'static, Result<T>>>;

impl<T> Default for Flight<T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<T: Clone + Send + Sync + 'static> Flight<T> {
    /// Joins the run in progress, or starts `job`.
    pub(crate) fn join(&self, job: impl Future<Output = Result<T>> + Send + 'static) -> Running<T> {
        let start = || {
            let slot = self.0.clone();
            let task = tokio::spawn(async move {
                let result = std::panic::AssertUnwindSafe(job).catch_unwind().await;
                lock(&slot).take();
                result.ok()
            });
            let failed = || Err(Error::retry("a background task failed"));
            task.map(move |result| result.ok().flatten().unwrap_or_else(failed)).boxed().shared()
        };
        lock(&self.0).get_or_insert_with(start).clone()
    }
}

/// First-come, first-served locks by name, kept only while in use.
#[derive(Default)]
pub(crate) struct Turns(Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    pub(crate) async fn take(&self, name: &str) -> OwnedMutexGuard<()> {
        let mutex = {
            let mut all = lock(&self.0);
            all.retain(|_, mutex| mutex.strong_count() > 0);
            let mutex = all.get(name).and_then(Weak::upgrade).unwrap_or_default();
            all.insert(name.to_owned(), Arc::downgrade(&mutex));
            mutex
        };
        mutex.lock_owned().await
    }
}
