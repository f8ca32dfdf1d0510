//! A handler's queries.

use crate::event::{DocPath, count_ids};
use crate::route::{Glob, Pattern};
use crate::store::{self, Direction, Filter, Operator, Sought};
use crate::value::{FieldPath, Value};
use crate::{Error, Result};

/// A query, for [`Tx::query`](super::Tx::query). It needs the indexes that it would in any client.
///
/// ```
/// use afterwrite::{Direction, Operator, Query};
///
/// let query = Query::collection("users/ada/orders")
///     .filter("total", Operator::Ge, 100)
///     .order_by("total", Direction::Descending)
///     .limit(10);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Query(Result<store::Query, String>);

impl Query {
    /// The documents of one collection.
    pub fn collection(path: impl AsRef<str>) -> Self {
        let path = path.as_ref();
        Self(match count_ids(path) {
            Ok(ids) if ids % 2 == 0 => Err(format!("`{path}` names a document, not a collection")),
            ids => ids
                .and_then(|_| DocPath::parse_outside_bookkeeping(&format!("{path}/x")))
                .map(|_| store::Query::collection(path)),
        })
    }

    /// The documents of every collection with this ID, at any depth.
    pub fn collection_group(id: &str) -> Self {
        Self(match count_ids(id) {
            Ok(1) => Ok(store::Query::below(None, Some(id))),
            _ => Err(format!("`{id}` is not a collection ID")),
        })
    }

    /// Keeps the documents whose field compares so with `value`.
    pub fn filter(self, field: &str, operator: Operator, value: impl Into<Value>) -> Self {
        self.with(field, |query, field| {
            query.filters.push(Filter { field, operator, value: value.into() })
        })
    }

    /// Sorts by a field, and leaves out documents that lack it.
    pub fn order_by(self, field: &str, direction: Direction) -> Self {
        self.with(field, |query, field| query.order.push((field, direction)))
    }

    /// Stops after this many documents.
    pub fn limit(self, documents: u32) -> Self {
        Self(self.0.map(|query| store::Query { limit: Some(documents), ..query }))
    }

    fn with(self, field: &str, edit: impl FnOnce(&mut store::Query, FieldPath)) -> Self {
        Self(self.0.and_then(|mut query| {
            edit(&mut query, FieldPath::parse(field)?);
            Ok(query)
        }))
    }

    /// For a `Batch`, whose position is a path: no write can move a document past that.
    pub(super) fn sought(self) -> Result<Sought> {
        use Operator::{Contains, ContainsAny, Eq, In};
        let store::Query { parent, collection, descendants, filters, order, limit, .. } =
            self.build()?;
        let is_range =
            |filter: &Filter| !matches!(filter.operator, Eq | In | Contains | ContainsAny);
        if !order.is_empty() || limit.is_some() || filters.iter().any(is_range) {
            return Err(Error::park(
                "the query of a `Batch` takes no order, limit or inequality; test each document",
            ));
        }
        let ids = parent.iter().flat_map(DocPath::segments).chain(collection.as_deref());
        let globs = descendants
            .then_some(Glob::Many)
            .into_iter()
            .chain(ids.map(|id| Glob::Literal(id.into())));
        Ok(Sought { pattern: Pattern::of(globs).with_any_id(), filters, order: None })
    }

    pub(super) fn build(self) -> Result<store::Query> {
        self.0.map_err(Error::park)
    }
}
