//! What a piece of work is for, a page at a time.

use std::collections::VecDeque;

use crate::Result;
use crate::event::{DocPath, Document};
use crate::store::{At, Db, Sought};
use crate::value::{Timestamp, Value};

/// A listing that stays in one order, whatever is written meanwhile.
pub(crate) enum Items {
    Values(Vec<Value>),
    /// These documents, provided that each still matches.
    Named(Vec<DocPath>, Vec<Sought>),
    /// Each by path. A document that several match belongs to the first.
    Matching(Vec<Sought>),
}

pub(crate) enum Item {
    /// With its position in the list.
    Value(usize, Value),
    Document(Document),
}

impl Item {
    /// What tells it from the others of its listing.
    pub(crate) fn id(&self) -> String {
        match self {
            Self::Value(index, _) => index.to_string(),
            Self::Document(document) => document.path.to_string(),
        }
    }

    pub(crate) fn document(&self) -> Option<&Document> {
        match self {
            Self::Document(document) => Some(document),
            Self::Value(..) => None,
        }
    }
}

/// Where a listing goes on.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Place {
    /// The position in a list, or of the query.
    pub index: usize,
    pub after: Option<DocPath>,
}

#[derive(Default)]
pub(crate) struct Page {
    pub items: Vec<Item>,
    /// Where to go on after each.
    pub places: VecDeque<Place>,
    /// Where to go on after them all. `None` at the end of the listing.
    pub next: Option<Place>,
    /// The documents that were read for it, or the values that it has.
    pub cost: usize,
    /// When a query's page was read.
    pub time: Option<Timestamp>,
}

impl Page {
    fn push(&mut self, item: Item, place: Place) {
        self.items.push(item);
        self.places.push_back(place);
    }

    /// Where to go on after the first `count` items.
    pub(super) fn after(&self, count: usize) -> Option<Place> {
        match count.checked_sub(1).filter(|_| count < self.items.len()) {
            Some(last) => self.places.get(last).cloned(),
            None => self.next.clone(),
        }
    }

    pub(super) fn drop_first(&mut self, count: usize) {
        self.items.drain(..count);
        self.places.drain(..count);
    }
}

/// How many documents that are named are read at once, since nothing says how large they are.
const NAMED_PER_PAGE: usize = 50;

impl Items {
    /// Those of the items with these IDs that there still are.
    pub(crate) async fn recall(&self, db: &Db, ids: &[String]) -> Result<Vec<Item>> {
        let all = match self {
            Self::Values(values) => {
                let item = |index| Some(Item::Value(index, values.get::<usize>(index)?.clone()));
                return Ok(ids.iter().filter_map(|id| item(id.parse().ok()?)).collect());
            }
            Self::Named(_, all) | Self::Matching(all) => all,
        };
        let paths: Vec<_> = ids.iter().filter_map(|id| DocPath::parse(id).ok()).collect();
        let found = db.get_all(&paths, &At::Now).await?.items.into_iter().flatten();
        Ok(found.filter(|it| all.iter().any(|one| one.matches(it))).map(Item::Document).collect())
    }

    /// A query leaves out documents that were created after `began`.
    pub(crate) async fn page(
        &self,
        db: &Db,
        from: &Place,
        size: usize,
        began: Option<Timestamp>,
    ) -> Result<Page> {
        let at = |index| Place { index, after: None };
        let mut page = Page::default();
        let (end, all) = match self {
            Self::Values(values) => {
                for (index, value) in values.iter().enumerate().skip(from.index).take(size) {
                    page.push(Item::Value(index, value.clone()), at(index + 1));
                }
                page.cost = page.items.len();
                (from.index + page.cost, values.len())
            }
            Self::Named(paths, all) => {
                let rest = paths.get(from.index..).unwrap_or_default();
                let named = &rest[..rest.len().min(size).min(NAMED_PER_PAGE)];
                for (index, found) in (from.index..).zip(db.get_all(named, &At::Now).await?.items) {
                    if let Some(found) = found.filter(|it| all.iter().any(|one| one.matches(it))) {
                        page.push(Item::Document(found), at(index + 1));
                    }
                }
                page.cost = named.len();
                (from.index + page.cost, paths.len())
            }
            Self::Matching(all) => {
                let Some(sought) = all.get(from.index) else { return Ok(page) };
                let mut scan = sought.scan().page_size(size as u32).after(from.after.clone());
                let found = scan.next(db, &At::Now).await?;
                page.time = found.as_ref().map(|found| found.time);
                let found = found.map_or_else(Vec::new, |found| found.items);
                let after = |path: &DocPath| Place { index: from.index, after: Some(path.clone()) };
                page.next = found.last().filter(|_| !scan.is_done()).map(|it| after(&it.path));
                page.cost = found.len().max(1);
                for document in found {
                    if all.iter().position(|one| one.matches(&document)) == Some(from.index)
                        && began.is_none_or(|began| document.create_time <= began)
                    {
                        let place = after(&document.path);
                        page.push(Item::Document(document), place);
                    }
                }
                (from.index + 1, all.len())
            }
        };
        page.next = page.next.or((end < all).then(|| at(end)));
        Ok(page)
    }
}
