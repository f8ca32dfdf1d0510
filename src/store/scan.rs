//! Reading every document of a query or a pattern, a page at a time.

use super::{At, Cursor, Db, Direction, Filter, Query, Snapshot, StoreResult};
use crate::event::{BOOKKEEPING, DocPath, Document};
use crate::route::{Glob, Pattern};

const PAGE_DOCUMENTS: u32 = 1000;
const PAGE_BYTES: usize = 4 << 20;

/// A position in a listing. Each page may come from its own snapshot, so none grows old.
#[derive(Clone, Debug)]
pub(crate) struct Scan {
    query: Query,
    /// The whole listing, where that is one document.
    only: Option<DocPath>,
    /// The collection whose end ends the listing.
    within: Option<String>,
    done: bool,
}

impl Scan {
    pub(crate) fn new(query: Query) -> Self {
        let query = Query { limit: Some(PAGE_DOCUMENTS), max_bytes: Some(PAGE_BYTES), ..query };
        Self { query, only: None, within: None, done: false }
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
        self.query.limit = Some(documents);
        self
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
            return Ok(Some(Snapshot { items: document.into_iter().collect(), time, more: false }));
        }
        let mut page = db.query(&self.query, at).await?;
        let whole_database = self.query.parent.is_none() && self.query.collection.is_none();
        if let Some(last) = page.items.last() {
            let ordered = self.query.order.iter().filter_map(|(field, _)| field.get(&last.fields));
            self.query.start = Some(match whole_database && last.path.is_bookkeeping() {
                // Bookkeeping can outnumber all else, so jump to the next name there can be.
                true => Cursor::Collection(format!("{BOOKKEEPING}\0")),
                false => Cursor::After(ordered.cloned().collect(), last.path.clone()),
            });
        }
        if let Some(collection) = &self.within {
            page.more &= page.items.last().is_some_and(|last| last.path.is_below(collection));
            page.items.retain(|document| document.path.is_below(collection));
        }
        self.done = !page.more;
        Ok(Some(page))
    }
}
