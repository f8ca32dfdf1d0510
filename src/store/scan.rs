//! Reading every document of a query or a pattern, a page at a time.

use std::sync::Mutex;
use std::time::Duration;

use futures::TryStreamExt;

use super::{
    At, Cursor, Db, Direction, Filter, Index, Query, Rows, Snapshot, Sort, StoreError, StoreResult,
};
use crate::base::sync::lock;
use crate::event::{BOOKKEEPING, DocPath, Document};
use crate::route::{Glob, Pattern};
use crate::value::{FieldPath, size_of_fields};

const PAGE_DOCUMENTS: u32 = 1000;
const PAGE_BYTES: usize = 4 << 20;
/// When streaming.
const PAGES_PER_QUERY: u32 = 25;
/// After this a stream is opened anew, so that its snapshot can still be read long after.
const STREAM_AGE: Duration = Duration::from_secs(120);

/// A position in a listing. Each page may come from its own snapshot, so none grows old.
pub(crate) struct Scan {
    query: Query,
    page_size: u32,
    streams: bool,
    /// The rest of the last query, and how many documents its limit still allows.
    open: Mutex<Option<(Rows, u32)>>,
    /// The whole listing, where that is one document.
    only: Option<DocPath>,
    done: bool,
}

impl Scan {
    pub(crate) fn new(query: Query) -> Self {
        let open = Mutex::default();
        Self { query, page_size: PAGE_DOCUMENTS, streams: false, open, only: None, done: false }
    }

    /// The narrowest listing that holds every match and needs no index.
    ///
    /// It may hold other documents too, and finds those whose parents do not exist.
    pub(crate) fn of(pattern: &Pattern) -> Self {
        let globs: Vec<_> = pattern.globs().collect();
        let mut literal: Vec<_> = globs.iter().map_while(|glob| glob.literal()).collect();
        if literal.len() == globs.len() {
            return Self {
                only: DocPath::parse(&literal.join("/")).ok(),
                ..Self::new(Query::default())
            };
        }
        if literal.len() % 2 == 0 && pattern.fixed() == literal.len() {
            // `a/b/**` matches `a/b`, which is not below itself.
            literal.pop();
        }
        let parent = DocPath::parse(&literal[..literal.len() / 2 * 2].join("/")).ok();
        let within = (literal.len() % 2 == 1).then(|| literal.join("/"));
        match (&globs[..], &within) {
            ([.., Glob::One { .. }], Some(collection)) if literal.len() + 1 == globs.len() => {
                Self::new(Query::collection(collection))
            }
            ([.., Glob::Literal(id), Glob::One { .. } | Glob::Literal(_)], _) => {
                Self::new(Query::below(parent, Some(id)))
            }
            _ => {
                // Bookkeeping can outnumber all else, so a scan of everything steps over it.
                let gap = parent.is_none().then(|| BOOKKEEPING.to_owned());
                let end = within.as_deref().map(following).or(gap);
                let start = within.map(Cursor::Collection);
                Self::new(Query { start, end, ..Query::below(parent, None) })
            }
        }
    }

    /// The ID of the collections that it lists. Without one, no index can serve it.
    pub(crate) fn collection(&self) -> Option<&str> {
        self.query.collection.as_deref()
    }

    /// The index that it takes for filters on these fields. `None` if none would do.
    pub(crate) fn index_on(&self, fields: Vec<(FieldPath, Sort)>) -> Option<Index> {
        let collection = self.collection()?.to_owned();
        Some(Index { collection, fields, group: self.query.descendants })
    }

    /// Has Firestore sort, if an index can serve that.
    pub(crate) fn ordered(mut self, order: Option<(FieldPath, Direction)>) -> Self {
        self.query.order.extend(order.filter(|_| self.query.collection.is_some()));
        self
    }

    /// Has Firestore apply filters, if an index can serve them.
    pub(crate) fn narrowed(mut self, filters: Vec<Filter>) -> Self {
        if self.query.collection.is_some() {
            self.query.filters = filters;
            self.query.order = self.query.full_order();
        }
        self
    }

    /// How many documents there are to list, up to `most`.
    pub(crate) async fn count(&self, db: &Db, most: u32) -> StoreResult<u64> {
        db.count(&Query { limit: Some(most), ..self.query.clone() }).await
    }

    pub(crate) fn page_size(mut self, documents: u32) -> Self {
        self.page_size = documents;
        self
    }

    /// For a scan that goes to the end: lets one query feed many pages, where the store gains by that.
    pub(crate) fn streaming(self) -> Self {
        Self { streams: true, ..self }
    }

    /// Continues after `path`, in a listing ordered by path alone.
    pub(crate) fn after(mut self, path: Option<DocPath>) -> Self {
        if let Some(path) = path {
            if self.stops_at_bookkeeping() && path.segments().next() >= Some(BOOKKEEPING) {
                self.query.end = None;
            }
            self.query.start = Some(Cursor::After(Vec::new(), path));
            self.done = self.only.is_some();
        }
        self
    }

    /// Whether the listing is of a single document.
    pub(crate) fn is_one(&self) -> bool {
        self.only.is_some()
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done
    }

    fn stops_at_bookkeeping(&self) -> bool {
        self.query.end.as_deref() == Some(BOOKKEEPING)
    }

    /// The next page, which may be empty. After an error, the same page can be asked for again.
    ///
    /// If Firestore no longer keeps the snapshot asked for, the page has a newer one.
    pub(crate) async fn next(
        &mut self,
        db: &Db,
        at: &At,
    ) -> StoreResult<Option<Snapshot<Document>>> {
        while !self.done {
            let size = self.page_size.min(db.allowance().await);
            let page = match self.page(db, at, size).await {
                Err(StoreError::TooOld) => self.page(db, &At::Now, size).await?,
                page => page?,
            };
            if self.done || !page.items.is_empty() {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }

    async fn page(&mut self, db: &Db, at: &At, size: u32) -> StoreResult<Snapshot<Document>> {
        if let Some(path) = &self.only {
            let (document, time) = db.get_at(path, at).await?;
            self.done = true;
            return Ok(Snapshot { items: document.into_iter().collect(), time });
        }
        let suits = |(rows, _): &(Rows, u32)| match at {
            At::Time(time) => *time == rows.time,
            _ => db.now().since(rows.time) < STREAM_AGE,
        };
        let open = lock(&self.open).take().filter(suits);
        if let Some((rows, left)) = open {
            match self.read_page(rows, left, size).await {
                // Firestore ends a stream that is read too slowly.
                Err(StoreError::Unavailable(_)) => {}
                page => return page,
            }
        }
        let limit = size * if self.streams && db.reads_ahead() { PAGES_PER_QUERY } else { 1 };
        self.query.limit = Some(limit);
        self.read_page(db.rows(&self.query, at).await?, limit, size).await
    }

    /// Moves the position only once the page is whole.
    async fn read_page(
        &mut self,
        mut rows: Rows,
        mut left: u32,
        size: u32,
    ) -> StoreResult<Snapshot<Document>> {
        let (mut items, mut bytes, mut ended) = (Vec::new(), 0, false);
        while !ended && left > 0 && items.len() < size as usize && bytes < PAGE_BYTES {
            match rows.documents.try_next().await? {
                Some(document) => {
                    (left, bytes) = (left - 1, bytes + size_of_fields(&document.fields));
                    items.push(document);
                }
                None => ended = true,
            }
        }
        if let Some(last) = items.last() {
            let ordered = self.query.order.iter().filter_map(|(field, _)| field.get(&last.fields));
            self.query.start = Some(Cursor::After(ordered.cloned().collect(), last.path.clone()));
        }
        if ended && self.stops_at_bookkeeping() {
            self.query.start = Some(Cursor::Collection(following(BOOKKEEPING)));
            self.query.end = None;
        } else {
            self.done = ended;
        }
        let page = Snapshot { items, time: rows.time };
        *lock(&self.open) = (!ended && left > 0).then_some((rows, left));
        Ok(page)
    }
}

/// The first collection that there can be after this one, and all below it.
fn following(collection: &str) -> String {
    format!("{collection}\0")
}
