//! A handler's reads and writes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde::Serialize;
use tokio::sync::OnceCell;

use super::{FromDocument, Query, Update};
use crate::base::sync::lock;
use crate::event::{DocPath, Document};
use crate::store::{self, At, Db, Guard, Write};
use crate::value::{Timestamp, typed};
use crate::{Error, Result};

/// A handler's transaction, in the database of its event.
///
/// Reads see one snapshot, without the handler's own writes. Writes are kept until the handler
/// returns `Ok`, and then commit together with the record that this change was handled. If
/// anything that was read has changed by then, the handler runs again.
///
/// A path is such as `users/ada`. Pass data through [`escape_id`](crate::escape_id) on its way
/// into one.
///
/// ```
/// # use afterwrite::{Error, Result, Tx, Update};
/// #[derive(serde::Deserialize)]
/// struct Stock {
///     left: i64,
/// }
///
/// async fn reserve(tx: Tx) -> Result {
///     match tx.get::<Stock>("stock/tickets").await? {
///         Some(stock) if stock.left > 0 => tx.update("stock/tickets", Update::new().increment("left", -1)),
///         _ => Err(Error::park("sold out")),
///     }
/// }
/// ```
#[derive(Clone)]
pub struct Tx(Arc<Inner>);

struct Inner {
    db: Db,
    /// With what it is for as long as this work is not done.
    dedup: (DocPath, Guard),
    snapshot: OnceCell<Timestamp>,
    /// `None` once the handler has returned.
    log: Mutex<Option<Log>>,
}

/// All that one run read and wrote.
#[derive(Default)]
pub(super) struct Log {
    /// Each document as it was read, as the guard that says so.
    pub reads: BTreeMap<DocPath, Guard>,
    pub queries: Vec<(store::Query, Versions)>,
    pub writes: Vec<Write>,
    /// Whether a read found that the change had been handled.
    pub duplicate: bool,
}

pub(super) type Versions = Vec<(DocPath, Timestamp)>;

pub(super) fn versions(documents: &[Document]) -> Versions {
    documents.iter().map(|document| (document.path.clone(), document.update_time)).collect()
}

impl Tx {
    pub(super) fn new(db: Db, dedup: (DocPath, Guard)) -> Self {
        Self(Arc::new(Inner {
            db,
            dedup,
            snapshot: OnceCell::new(),
            log: Mutex::new(Some(Log::default())),
        }))
    }

    pub(super) fn close(self) -> Log {
        lock(&self.0.log).take().unwrap_or_default()
    }

    /// Reads a document, if it exists.
    pub async fn get<T: FromDocument>(&self, path: impl AsRef<str>) -> Result<Option<T>> {
        let path = parse(path)?;
        if self.record(|log| log.writes.iter().any(|write| write.path == path))? {
            return Err(Error::park(format!(
                "`{path}` is read after it is written; read it first"
            )));
        }
        let document = match self.snapshot(Some(&path)).await? {
            (_, Some(document)) => document,
            (at, None) => self.0.db.get_at(&path, &at).await?.0,
        };
        self.record(|log| log.reads.insert(path, Guard::unchanged(document.as_ref())))?;
        document.as_ref().map(T::from_document).transpose()
    }

    /// Runs a query. If its results would differ at the commit, the handler runs again.
    pub async fn query(&self, query: Query) -> Result<Vec<Document>> {
        let (query, (at, _)) = (query.build()?, self.snapshot(None).await?);
        let documents = self.0.db.query(&query, &at).await?.items;
        self.record(|log| log.queries.push((query, versions(&documents))))?;
        Ok(documents)
    }

    /// Creates or replaces a document.
    pub fn set<T: Serialize + ?Sized>(&self, path: impl AsRef<str>, document: &T) -> Result {
        self.write(Write::set(parse(path)?, typed::to_fields(document)?))
    }

    /// Creates a document. If it exists, the event is parked.
    pub fn create<T: Serialize + ?Sized>(&self, path: impl AsRef<str>, document: &T) -> Result {
        self.write(Write::set(parse(path)?, typed::to_fields(document)?).only_if(Guard::Missing))
    }

    /// Changes some fields of a document. If it does not exist, the event is parked.
    pub fn update(&self, path: impl AsRef<str>, update: Update) -> Result {
        self.write(Write::merge(parse(path)?, update.build()?).only_if(Guard::Exists))
    }

    /// Changes some fields of a document, and creates it if need be.
    pub fn merge(&self, path: impl AsRef<str>, update: Update) -> Result {
        self.write(Write::merge(parse(path)?, update.build()?))
    }

    /// Deletes a document, if it exists.
    pub fn delete(&self, path: impl AsRef<str>) -> Result {
        self.write(Write::delete(parse(path)?))
    }

    fn write(&self, write: Write) -> Result {
        self.record(|log| log.writes.push(write))
    }

    fn record<T>(&self, edit: impl FnOnce(&mut Log) -> T) -> Result<T> {
        let closed = || Error::park("a `Tx` was used after its handler had returned");
        lock(&self.0.log).as_mut().map(edit).ok_or_else(closed)
    }

    /// The first read fixes the snapshot and looks for the dedup document. To save a round trip
    /// it also fetches `along`, which is then returned.
    async fn snapshot(&self, along: Option<&DocPath>) -> Result<(At, Option<Option<Document>>)> {
        let mut fetched = None;
        let first_read = async {
            let paths: Vec<_> = [&self.0.dedup.0].into_iter().chain(along).cloned().collect();
            let snapshot = self.0.db.get_all(&paths, &At::Now).await?;
            let mut found = snapshot.items.into_iter();
            if ![Guard::None, Guard::unchanged(found.next().flatten().as_ref())]
                .contains(&self.0.dedup.1)
            {
                self.record(|log| log.duplicate = true)?;
                return Err(Error::retry("this change was already applied"));
            }
            fetched = found.next();
            Ok(snapshot.time)
        };
        let time = *self.0.snapshot.get_or_try_init(|| first_read).await?;
        Ok((At::Time(time), fetched))
    }
}

fn parse(path: impl AsRef<str>) -> Result<DocPath> {
    DocPath::parse_outside_bookkeeping(path.as_ref()).map_err(Error::park)
}
