//! Merges the passes of an instance's events, with no timer: what arrives during one shares the next.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout_at};

use super::pass::States;
use super::row::Want;
use crate::base::sync::lock;
use crate::{Error, Result};

const MAX_RECORDS: usize = 500;

type Waiter = (Vec<Want>, oneshot::Sender<Result<Arc<States>>>);

#[derive(Default)]
pub(super) struct Queue {
    /// Whoever has it makes a pass, within its own request, for all who wait.
    lane: tokio::sync::Mutex<()>,
    waiting: Mutex<VecDeque<Waiter>>,
}

impl Queue {
    /// The caller makes no pass after `last_start`, and waits for none after `limit`.
    pub(super) async fn share<F: Future<Output = Result<States>>>(
        &self,
        wants: Vec<Want>,
        (last_start, limit): (Instant, Instant),
        pass: impl Fn(Vec<Want>) -> F,
    ) -> Result<Arc<States>> {
        let late = || Error::lasting("the search engine is slow");
        let (sender, mut receiver) = oneshot::channel();
        lock(&self.waiting).push_back((wants, sender));
        loop {
            let _lane = tokio::select! {
                biased;
                shared = timeout_at(limit, &mut receiver) => {
                    return shared.ok().and_then(Result::ok).ok_or_else(late)?;
                }
                lane = self.lane.lock() => lane,
            };
            if Instant::now() > last_start {
                return receiver.try_recv().map_err(|_| late())?;
            }
            let (wants, senders): (Vec<_>, Vec<_>) = self.take().into_iter().unzip();
            let states = pass(wants.concat()).await.map(Arc::new);
            senders.into_iter().for_each(|sender| drop(sender.send(states.clone())));
        }
    }

    fn take(&self) -> Vec<Waiter> {
        let (mut waiting, mut taken, mut count) = (lock(&self.waiting), Vec::new(), 0);
        while count < MAX_RECORDS
            && let Some(waiter) = waiting.pop_front()
        {
            if !waiter.1.is_closed() {
                count += waiter.0.len();
                taken.push(waiter);
            }
        }
        taken
    }
}
