//! Reading every document of a query or a pattern, a page at a time.

use std::sync::Mutex;
use std::time::Duration;

use futures::TryStreamExt;

use super::{At, Cursor, Db, Direction, Filter, Query, Rows, Snapshot, StoreError, StoreResult};
use crate::base::sync::lock;
use crate::event::{BOOKKEEPING, DocPath, Document};
use crate::route::{Glob, Pattern};
use crate::value::size_of_fields;

const PAGE_DOCUMENTS: u32 = 1000;
const PAGE_BYTES: usize = 4 << 20;
/// When streaming. What is fetched ahead of a scan that stops early is billed, so not too many.
const PAGES_PER_QUERY: u32 = 25;
/// After this a stream is opened anew, so that its snapshot can still be read long after.
const STREAM_AGE: Duration = Duration::from_secs(120);

/// A position in a listing. Each page may come from its own snapshot, so none grows old.
pub(crate) struct Scan {
    query: Query,
    page_size: u32,
    pages_per_query: u32,
    /// The rest of the last query, and how many documents its limit still allows.
    open: Mutex<Option<(Rows, u32)>>,
    /// The whole listing, where that is one document.
    only: Option<DocPath>,
    /// The collection whose end ends the listing.
    within: Option<String>,
    done: bool,
}

impl Scan {
    pub(crate) fn new(query: Query) -> Self {
        let open = Mutex::default();
        Self {
            query,
            page_size: PAGE_DOCUMENTS,
            pages_per_query: 1,
            open,
            only: None,
            within: None,
            done: false,
        }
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
                let start = within.clone().map(Cursor::Collection);
                Self { within, ..Self::new(Query { start, ..Query::below(parent, None) }) }
            }
        }
    }

    /// Has Firestore apply a range filter, if that takes no index but the automatic ones.
    pub(crate) fn narrowed(mut self, filter: Filter) -> Self {
        if !self.query.descendants {
            self.query.order = vec![(filter.field.clone(), Direction::Ascending)];
            self.query.filters = vec![filter];
        }
        self
    }

    pub(crate) fn page_size(mut self, documents: u32) -> Self {
        self.page_size = documents;
        self
    }

    /// For a scan that goes to the end: has one query feed many pages, at the reader's pace. On the
    /// emulator, each query takes time for every document that there is.
    pub(crate) fn streaming(self) -> Self {
        Self { pages_per_query: PAGES_PER_QUERY, ..self }
    }

    /// Continues after `path`, in a listing ordered by path alone.
    pub(crate) fn after(mut self, path: Option<DocPath>) -> Self {
        if let Some(path) = path {
            self.query.start = Some(Cursor::After(Vec::new(), path));
            self.done = self.only.is_some();
        }
        self
    }

    pub(crate) fn is_done(&self) -> bool {
        self.done
    }

    /// The next page, which may be empty. After an error, the same page can be asked for again.
    pub(crate) async fn next(
        &mut self,
        db: &Db,
        at: &At,
    ) -> StoreResult<Option<Snapshot<Document>>> {
        if self.done {
            return Ok(None);
        }
        if let Some(path) = &self.only {
            let (document, time) = db.get_at(path, at).await?;
            self.done = true;
            return Ok(Some(Snapshot { items: document.into_iter().collect(), time }));
        }
        let suits = |(rows, _): &(Rows, u32)| match at {
            At::Time(time) => *time == rows.time,
            _ => db.now().since(rows.time) < STREAM_AGE,
        };
        let open = lock(&self.open).take().filter(suits);
        if let Some((rows, left)) = open {
            match self.read_page(rows, left).await {
                // Firestore ends a stream that is read too slowly.
                Err(StoreError::Unavailable(_)) => {}
                page => return page.map(Some),
            }
        }
        let limit = self.page_size * self.pages_per_query;
        self.query.limit = Some(limit);
        self.read_page(db.rows(&self.query, at).await?, limit).await.map(Some)
    }

    /// Moves the position only once the page is whole.
    async fn read_page(
        &mut self,
        mut rows: Rows,
        mut left: u32,
    ) -> StoreResult<Snapshot<Document>> {
        let (mut items, mut bytes, mut ended) = (Vec::new(), 0, false);
        while !ended && left > 0 && items.len() < self.page_size as usize && bytes < PAGE_BYTES {
            match rows.documents.try_next().await? {
                Some(document) => {
                    (left, bytes) = (left - 1, bytes + size_of_fields(&document.fields));
                    items.push(document);
                }
                None => ended = true,
            }
        }
        let whole_database = self.query.parent.is_none() && self.query.collection.is_none();
        if let Some(last) = items.last() {
            let ordered = self.query.order.iter().filter_map(|(field, _)| field.get(&last.fields));
            self.query.start = Some(Cursor::After(ordered.cloned().collect(), last.path.clone()));
            if whole_database && last.path.is_bookkeeping() {
                // Bookkeeping can outnumber all else, so jump to the next name there can be.
                (self.query.start, left) =
                    (Some(Cursor::Collection(format!("{BOOKKEEPING}\0"))), 0);
            }
        }
        if let Some(collection) = &self.within {
            ended |= items.last().is_some_and(|last| !last.path.is_below(collection));
            items.retain(|document| document.path.is_below(collection));
        }
        self.done = ended;
        let page = Snapshot { items, time: rows.time };
        *lock(&self.open) = (!ended && left > 0).then_some((rows, left));
        Ok(page)
    }
}
