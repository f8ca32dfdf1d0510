//! Queries, as plain values.

use crate::event::DocPath;
use crate::value::{FieldPath, Value};

/// Results come in `order`, then by path.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Query {
    pub parent: Option<DocPath>,
    /// The collection ID. Without one, every document below the parent.
    pub collection: Option<String>,
    /// Whether collections at any depth below the parent count.
    pub descendants: bool,
    pub filters: Vec<Filter>,
    pub order: Vec<(FieldPath, Direction)>,
    pub start: Option<Cursor>,
    pub limit: Option<u32>,
}

impl Query {
    /// The documents of the collection at `path`.
    pub(crate) fn collection(path: &str) -> Self {
        let (parent, id) = path.rsplit_once('/').unwrap_or(("", path));
        Self {
            parent: DocPath::parse(parent).ok(),
            collection: Some(id.to_owned()),
            ..Self::default()
        }
    }

    /// Every document below `parent`, optionally only those in collections with one ID.
    pub(crate) fn below(parent: Option<DocPath>, collection: Option<&str>) -> Self {
        Self {
            parent,
            collection: collection.map(str::to_owned),
            descendants: true,
            ..Self::default()
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Filter {
    pub field: FieldPath,
    pub operator: Operator,
    pub value: Value,
}

/// Where results start.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cursor {
    /// After the document with these values of the ordered fields and this path.
    After(Vec<Value>, DocPath),
    /// At the first document of this collection, or else of whatever follows it.
    Collection(String),
}

/// How a query compares a field with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Operator {
    /// `==`
    Eq,
    /// `!=`
    Ne,
    /// `<`
    Lt,
    /// `<=`
    Le,
    /// `>`
    Gt,
    /// `>=`
    Ge,
    /// The field is one of the items of the value.
    In,
    /// The field is none of the items of the value.
    NotIn,
    /// The field is an array that holds the value.
    Contains,
    /// The field is an array that holds one of the items of the value.
    ContainsAny,
}

/// The direction in which a query sorts by a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Smallest first.
    Ascending,
    /// Largest first.
    Descending,
}
