//! Queries, as plain values.

use std::cmp::Ordering;

use crate::event::DocPath;
use crate::value::{FieldPath, Fields, Value};

/// Results come in their `full_order`, then by path.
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
    /// Results stop short of this collection, in a query ordered by path alone.
    pub end: Option<String>,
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

    /// `order`, then each other field that has an inequality, as Standard edition sorts.
    pub(super) fn full_order(&self) -> Vec<(FieldPath, Direction)> {
        use Operator::{Ge, Gt, Le, Lt, Ne, NotIn};
        let mut implied: Vec<_> = (self.filters.iter())
            .filter(|filter| matches!(filter.operator, Lt | Le | Gt | Ge | Ne | NotIn))
            .map(|filter| &filter.field)
            .filter(|field| self.order.iter().all(|(ordered, _)| ordered != *field))
            .collect();
        implied.sort_by_key(|field| field.names());
        implied.dedup();
        let implied = implied.into_iter().map(|field| (field.clone(), self.last_direction()));
        self.order.iter().cloned().chain(implied).collect()
    }

    /// The direction of all that `order` leaves out.
    pub(super) fn last_direction(&self) -> Direction {
        self.order.last().map_or(Direction::Ascending, |(_, direction)| *direction)
    }
}

/// An index that a query relies on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Index {
    pub collection: String,
    pub fields: Vec<(FieldPath, Sort)>,
    /// Whether it spans all collections with that ID, as no automatic index does.
    pub group: bool,
}

/// How an index holds a field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Sort {
    By(Direction),
    /// By each item of an array.
    Contains,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Filter {
    pub field: FieldPath,
    pub operator: Operator,
    pub value: Value,
}

impl Filter {
    pub(crate) fn passes(&self, fields: &Fields) -> bool {
        let Self { field, operator, value } = self;
        let Some(found) = field.get(fields) else { return false };
        let holds = |list: &Value, item: &Value| {
            list.as_array().unwrap_or_default().iter().any(|other| other.order(item).is_eq())
        };
        // A range only ever matches values of the bound's own type.
        let ranged = |test: fn(Ordering) -> bool| {
            found.type_rank() == value.type_rank() && test(found.order(value))
        };
        match operator {
            Operator::Eq => found.order(value).is_eq(),
            Operator::Ne => *found != Value::Null && found.order(value).is_ne(),
            Operator::Lt => ranged(Ordering::is_lt),
            Operator::Le => ranged(Ordering::is_le),
            Operator::Gt => ranged(Ordering::is_gt),
            Operator::Ge => ranged(Ordering::is_ge),
            Operator::In => holds(value, found),
            Operator::NotIn => *found != Value::Null && !holds(value, found),
            Operator::Contains => holds(found, value),
            Operator::ContainsAny => {
                value.as_array().unwrap_or_default().iter().any(|item| holds(found, item))
            }
        }
    }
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

impl Direction {
    /// `ordering` as it is in this direction.
    pub(crate) fn apply(self, ordering: Ordering) -> Ordering {
        match self {
            Self::Ascending => ordering,
            Self::Descending => ordering.reverse(),
        }
    }
}
