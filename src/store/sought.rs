//! The documents that match a pattern and some filters.

use std::cmp::Ordering;

use super::{Direction, Filter, Index, Operator, Scan, Sort};
use crate::event::Document;
use crate::route::Pattern;
use crate::value::FieldPath;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Sought {
    pub pattern: Pattern,
    /// None is a range, so that results come by path unless there is an `order`.
    pub filters: Vec<Filter>,
    pub order: Option<(FieldPath, Direction)>,
}

impl Sought {
    pub(crate) fn all_of(pattern: Pattern) -> Self {
        Self { pattern, filters: Vec::new(), order: None }
    }

    /// May list other documents too, so each has to be put to `matches`.
    pub(crate) fn scan(&self) -> Scan {
        Scan::of(&self.pattern).ordered(self.order.clone()).narrowed(self.filters.clone())
    }

    /// Exact, where an index is not: it holds only the first 1,500 bytes of a value.
    pub(crate) fn matches(&self, document: &Document) -> bool {
        self.pattern.matches(&document.path)
            && self.filters.iter().all(|filter| filter.passes(&document.fields))
            && self.order.iter().all(|(field, _)| field.get(&document.fields).is_some())
    }

    /// The order of its results.
    pub(crate) fn compare(&self, a: &Document, b: &Document) -> Ordering {
        let Some((field, direction)) = &self.order else { return a.path.cmp(&b.path) };
        let values = field.get(&a.fields).zip(field.get(&b.fields));
        direction
            .apply(values.map_or(Ordering::Equal, |(a, b)| a.order(b)).then(a.path.cmp(&b.path)))
    }

    /// Filters alone are served by merging an index for each. With an order they need one for all.
    pub(crate) fn indexes(&self) -> Vec<Index> {
        let scan = Scan::of(&self.pattern);
        let filtered = self.filters.iter().map(|Filter { field, operator, .. }| match operator {
            Operator::Contains | Operator::ContainsAny => (field.clone(), Sort::Contains),
            _ => (field.clone(), Sort::By(Direction::Ascending)),
        });
        match self.order.clone() {
            None => filtered.filter_map(|field| scan.index_on(vec![field])).collect(),
            Some((field, direction)) => Vec::from_iter(
                scan.index_on(filtered.chain([(field, Sort::By(direction))]).collect()),
            ),
        }
    }
}
