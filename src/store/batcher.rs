//! Merges work by key, with no timer.
//!
//! Invariants: a key is leased to one worker at a time; what arrives meanwhile waits for the
//! next lease, in order; and no item waits while its key and a lane are both free.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use futures::future::BoxFuture;

use crate::base::sync::lock;
use crate::event::DocPath;

/// Batches in flight. Few, so that under load each one is large.
const LANES: usize = 4;
const MAX_KEYS: usize = 100;
const MAX_ITEMS: usize = 500;
const MAX_BYTES: usize = 2 << 20;

pub(crate) trait Weighed: Send + 'static {
    /// Roughly what the item adds to a commit.
    fn bytes(&self) -> usize;
}

type Worker<T> = Box<dyn Fn(Vec<Lease<T>>) -> BoxFuture<'static, ()> + Send + Sync>;

pub(crate) struct Batcher<T: Weighed>(Arc<Shared<T>>);

struct Shared<T: Weighed> {
    state: Mutex<State<T>>,
    worker: Worker<T>,
}

struct State<T> {
    /// A key is here while it is ready or leased.
    queues: HashMap<DocPath, VecDeque<T>>,
    /// Keys with items and no lease, longest waiting first.
    ready: VecDeque<DocPath>,
    busy_lanes: usize,
}

/// The sole right to work on a key, until it is dropped. It may outlive its lane.
pub(crate) struct Lease<T: Weighed> {
    key: DocPath,
    pub items: Vec<T>,
    shared: Arc<Shared<T>>,
}

struct Lane<T: Weighed>(Arc<Shared<T>>);

impl<T: Weighed> Batcher<T> {
    pub(crate) fn new(
        worker: impl Fn(Vec<Lease<T>>) -> BoxFuture<'static, ()> + Send + Sync + 'static,
    ) -> Self {
        let state = State { queues: HashMap::new(), ready: VecDeque::new(), busy_lanes: 0 };
        Self(Arc::new(Shared { state: Mutex::new(state), worker: Box::new(worker) }))
    }

    pub(crate) fn submit(&self, key: DocPath, item: T) {
        let mut state = lock(&self.0.state);
        if let Some(queue) = state.queues.get_mut(&key) {
            return queue.push_back(item);
        }
        state.queues.insert(key.clone(), [item].into());
        state.ready.push_back(key);
        drop(state);
        self.0.dispatch();
    }
}

impl<T: Weighed> Shared<T> {
    fn dispatch(self: &Arc<Self>) {
        // Leases are also dropped as the runtime shuts down.
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let mut state = lock(&self.state);
        // A full batch gains nothing by waiting, so it may take a spare lane.
        let lanes = if state.ready.len() >= MAX_KEYS { 4 * LANES } else { LANES };
        if state.ready.is_empty() || state.busy_lanes >= lanes {
            return;
        }
        state.busy_lanes += 1;
        drop(state);
        // The batch is cut once the task runs, to include whatever arrives until then.
        let shared = self.clone();
        runtime.spawn(async move {
            let lane = Lane(shared);
            let batch = lane.0.take();
            lane.0.dispatch();
            if !batch.is_empty() {
                (lane.0.worker)(batch).await;
            }
        });
    }

    fn take(self: &Arc<Self>) -> Vec<Lease<T>> {
        let mut state = lock(&self.state);
        let (mut batch, mut count, mut bytes) = (Vec::new(), 0, 0);
        let has_room = |count, bytes| count < MAX_ITEMS && bytes < MAX_BYTES;
        while batch.len() < MAX_KEYS && has_room(count, bytes) {
            let Some(key) = state.ready.pop_front() else { break };
            let queue = state.queues.entry(key.clone()).or_default();
            let mut items = Vec::new();
            while has_room(count, bytes) {
                let Some(item) = queue.pop_front() else { break };
                (count, bytes) = (count + 1, bytes + item.bytes());
                items.push(item);
            }
            batch.push(Lease { key, items, shared: self.clone() });
        }
        batch
    }
}

impl<T: Weighed> Lease<T> {
    /// The leased items, and all that wait behind them.
    pub(crate) fn take_all(&mut self) -> Vec<T> {
        let waiting = lock(&self.shared.state).queues.get_mut(&self.key).map(std::mem::take);
        self.items.drain(..).chain(waiting.unwrap_or_default()).collect()
    }
}

impl<T: Weighed> Drop for Lease<T> {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        if state.queues.get(&self.key).is_some_and(|queue| !queue.is_empty()) {
            state.ready.push_back(self.key.clone());
            drop(state);
            self.shared.dispatch();
        } else {
            state.queues.remove(&self.key);
        }
    }
}

impl<T: Weighed> Drop for Lane<T> {
    fn drop(&mut self) {
        lock(&self.0.state).busy_lanes -= 1;
        self.0.dispatch();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::FutureExt;
    use tokio::time::{Instant, sleep};

    use super::*;

    impl Weighed for usize {
        fn bytes(&self) -> usize {
            *self
        }
    }

    /// Submits each round a millisecond apart, to a worker that takes ten.
    async fn batches(rounds: &[&[(&str, usize)]]) -> Vec<(u128, Vec<usize>)> {
        let (seen, start) = (Arc::new(Mutex::new(Vec::new())), Instant::now());
        let record = seen.clone();
        let batcher = Batcher::new(move |batch: Vec<Lease<usize>>| {
            let items = batch.iter().flat_map(|lease| lease.items.clone()).collect();
            lock(&record).push((start.elapsed().as_millis(), items));
            sleep(Duration::from_millis(10)).map(|()| drop(batch)).boxed()
        });
        for round in rounds {
            round.iter().for_each(|(key, item)| batcher.submit(DocPath::bookkeeping(key), *item));
            sleep(Duration::from_millis(1)).await;
        }
        sleep(Duration::from_secs(1)).await;
        assert!(lock(&batcher.0.state).queues.is_empty());
        lock(&seen).clone()
    }

    #[tokio::test(start_paused = true)]
    async fn a_lone_item_waits_for_nothing_and_later_ones_share_a_batch() {
        let seen = batches(&[&[("a", 1)], &[("a", 2)], &[("a", 3), ("b", 4)]]).await;
        assert_eq!(seen, [(0, vec![1]), (2, vec![4]), (10, vec![2, 3])]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_batch_stops_at_its_size_limit() {
        let seen = batches(&[&[("a", MAX_BYTES), ("a", 1)]]).await;
        assert_eq!(seen, [(0, vec![MAX_BYTES]), (10, vec![1])]);
    }
}
