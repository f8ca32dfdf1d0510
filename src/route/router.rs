//! An index from a path to the selections that may match it.

use std::collections::HashMap;

use super::Pattern;
use crate::event::DocPath;

/// Narrows the search by top-level collection, so that unrelated rules cost nothing.
#[derive(Debug, Default)]
pub(crate) struct Router {
    by_collection: HashMap<String, Vec<usize>>,
    /// Those that may match in any collection. Each list above includes them.
    anywhere: Vec<usize>,
}

impl Router {
    pub(crate) fn new<'a>(
        selections: impl IntoIterator<Item: IntoIterator<Item = &'a Pattern>>,
    ) -> Self {
        let mut router = Self::default();
        for (index, selection) in selections.into_iter().enumerate() {
            for pattern in selection {
                let list = match pattern.first_literal() {
                    Some(collection) => router.by_collection.entry(collection.into()).or_default(),
                    None => &mut router.anywhere,
                };
                list.push(index);
            }
        }
        router.anywhere.dedup();
        for list in router.by_collection.values_mut() {
            list.extend(&router.anywhere);
            list.sort_unstable();
            list.dedup();
        }
        router
    }

    /// Positions in the order given to `new`.
    pub(crate) fn candidates(&self, path: &DocPath) -> &[usize] {
        let collection = path.segments().next().unwrap_or_default();
        self.by_collection.get(collection).unwrap_or(&self.anywhere)
    }
}
