//! A store in memory, for unit tests and simulation. It passes the same tests as Firestore.

mod apply;
mod select;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use futures::{StreamExt, stream};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::{At, Query, Rows, Snapshot, Store, StoreError, StoreResult, TransactionId, Write};
use crate::base::sync::lock;
use crate::event::{Attributes, Change, DocPath, Document, Sides};
use crate::value::Timestamp;

const HISTORY: Duration = Duration::from_secs(3600);

pub(crate) struct Memory {
    state: Mutex<State>,
    /// The clock is tokio's, so that a paused runtime controls it.
    origin: (Instant, Timestamp),
    commits: Notify,
}

#[derive(Default)]
struct State {
    /// Every version of each document, oldest first.
    versions: BTreeMap<DocPath, Vec<(Timestamp, Option<Document>)>>,
    last_time: Timestamp,
    /// What each open transaction has read, to be checked when it commits.
    transactions: BTreeMap<Vec<u8>, Vec<(Read, Vec<Document>)>>,
    changes: Vec<(Timestamp, Sides)>,
}

enum Read {
    Paths(Vec<DocPath>),
    Query(Query),
}

impl Memory {
    pub(crate) fn starting_at(time: Timestamp) -> Self {
        Self { state: Mutex::default(), origin: (Instant::now(), time), commits: Notify::new() }
    }

    /// Returns once there has been a commit since it last did.
    #[cfg(test)]
    pub(crate) async fn changed(&self) {
        self.commits.notified().await;
    }

    /// The changes since the last call, as triggers would report them.
    pub(crate) fn take_changes(&self, database: &str) -> Vec<Change> {
        let change = |(index, (time, sides)): (usize, (Timestamp, Sides))| {
            let id = format!("{}-{index}", time.as_micros());
            let attributes = Attributes {
                id,
                source: "memory".into(),
                time: Some(time),
                ..Attributes::default()
            };
            Change::of(attributes, "memory", database, sides)
        };
        std::mem::take(&mut lock(&self.state).changes).into_iter().enumerate().map(change).collect()
    }

    fn read(&self, read: Read, at: &At) -> StoreResult<(Vec<Document>, Timestamp)> {
        let mut state = lock(&self.state);
        let now = state.tick(self.now());
        let time = match at {
            At::Time(time) if *time > now || now.since(*time) > HISTORY => {
                return Err(StoreError::TooOld);
            }
            At::Time(time) => *time,
            At::Now | At::Transaction(_) => now,
        };
        let documents = state.answer(&read, time);
        if let At::Transaction(id) = at {
            state
                .transactions
                .get_mut(&id.0)
                .ok_or(StoreError::Conflict)?
                .push((read, documents.clone()));
        }
        Ok((documents, time))
    }
}

impl State {
    /// A time later than any given out before.
    fn tick(&mut self, now: Timestamp) -> Timestamp {
        self.last_time = now.max(self.last_time.plus(Duration::from_micros(1)));
        self.last_time
    }

    fn document(&self, path: &DocPath, time: Timestamp) -> Option<&Document> {
        as_of(self.versions.get(path)?, time)
    }

    fn answer(&self, read: &Read, time: Timestamp) -> Vec<Document> {
        match read {
            Read::Paths(paths) => {
                paths.iter().filter_map(|path| self.document(path, time)).cloned().collect()
            }
            Read::Query(query) => {
                // What lies below a document comes right after it.
                let from = query.parent.as_ref().map_or(Bound::Unbounded, Bound::Excluded);
                let below = |path: &DocPath| {
                    query.parent.as_ref().is_none_or(|p| path.is_below(p.as_str()))
                };
                let all = self
                    .versions
                    .range((from, Bound::Unbounded))
                    .take_while(|(path, _)| below(path));
                select::run(query, all.filter_map(|(_, versions)| as_of(versions, time)))
            }
        }
    }
}

fn as_of(versions: &[(Timestamp, Option<Document>)], time: Timestamp) -> Option<&Document> {
    versions.iter().rev().find(|(since, _)| *since <= time)?.1.as_ref()
}

#[async_trait]
impl Store for Memory {
    async fn get(&self, paths: &[DocPath], at: &At) -> StoreResult<Snapshot<Option<Document>>> {
        let (found, time) = self.read(Read::Paths(paths.to_vec()), at)?;
        let mut found = found.into_iter().peekable();
        let items =
            paths.iter().map(|path| found.next_if(|document| document.path == *path)).collect();
        Ok(Snapshot { items, time })
    }

    async fn query(&self, query: &Query, at: &At) -> StoreResult<Rows> {
        let (items, time) = self.read(Read::Query(query.clone()), at)?;
        Ok(Rows { documents: stream::iter(items).map(Ok).boxed(), time })
    }

    async fn commit(
        &self,
        writes: Vec<Write>,
        transaction: Option<TransactionId>,
    ) -> StoreResult<Timestamp> {
        let mut state = lock(&self.state);
        let time = state.tick(self.now());
        if let Some(id) = transaction {
            let reads = state.transactions.remove(&id.0).ok_or(StoreError::Conflict)?;
            if reads.iter().any(|(read, seen)| state.answer(read, time) != *seen) {
                return Err(StoreError::Conflict);
            }
        }
        let mut staged = BTreeMap::new();
        for write in writes {
            let path = write.path.clone();
            let current =
                staged.remove(&path).unwrap_or_else(|| state.document(&path, time).cloned());
            staged.insert(path, apply::write(current, write, time)?);
        }
        for (path, after) in staged {
            let sides = match (state.document(&path, time).cloned(), after.clone()) {
                (None, Some(after)) => Sides::Created(after),
                (Some(before), None) => Sides::Deleted(before),
                (Some(before), Some(after)) if before.fields != after.fields => {
                    Sides::Updated { before, after }
                }
                // A write of equal content keeps the update time, and fires nothing.
                _ => continue,
            };
            state.changes.push((time, sides));
            state.versions.entry(path).or_default().push((time, after));
        }
        self.commits.notify_one();
        Ok(time)
    }

    fn name(&self) -> &str {
        "projects/memory/databases/(default)"
    }

    async fn begin(&self) -> StoreResult<TransactionId> {
        let mut state = lock(&self.state);
        let id = state.tick(self.now()).as_micros().to_be_bytes().to_vec();
        state.transactions.insert(id.clone(), Vec::new());
        Ok(TransactionId(id))
    }

    async fn rollback(&self, transaction: TransactionId) -> StoreResult<()> {
        lock(&self.state).transactions.remove(&transaction.0);
        Ok(())
    }

    fn now(&self) -> Timestamp {
        self.origin.1.plus(self.origin.0.elapsed())
    }
}
