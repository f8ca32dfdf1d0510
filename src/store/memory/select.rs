//! Runs a query over documents in memory.

use std::cmp::Ordering;

use crate::event::{DocPath, Document};
use crate::store::{Cursor, Query};
use crate::value::Value;

type Position<'a> = (Vec<&'a Value>, &'a DocPath);

pub(super) fn run<'a>(query: &Query, all: impl Iterator<Item = &'a Document>) -> Vec<Document> {
    let query = &Query { order: query.full_order(), ..query.clone() };
    let position = |document: &'a Document| -> Option<(Position<'a>, &'a Document)> {
        let values = query.order.iter().map(|(field, _)| field.get(&document.fields));
        Some(((values.collect::<Option<_>>()?, &document.path), document))
    };
    let started = |position: &Position| match &query.start {
        None => true,
        Some(Cursor::After(values, path)) => {
            compare(query, position, &(values.iter().collect(), path)).is_gt()
        }
        Some(Cursor::Collection(path)) => position.1.segments().ge(path.split('/')),
    };
    let mut found: Vec<_> = all
        .filter(|document| in_scope(query, &document.path))
        .filter(|document| {
            query.end.as_ref().is_none_or(|end| document.path.segments().lt(end.split('/')))
        })
        .filter(|document| query.filters.iter().all(|filter| filter.passes(&document.fields)))
        .filter_map(position)
        .filter(|(position, _)| started(position))
        .collect();
    found.sort_by(|a, b| compare(query, &a.0, &b.0));
    let limit = query.limit.map_or(usize::MAX, |limit| limit as usize);
    found.into_iter().take(limit).map(|(_, document)| document.clone()).collect()
}

fn in_scope(query: &Query, path: &DocPath) -> bool {
    let placed = match query.descendants {
        true => query.parent.as_ref().is_none_or(|parent| path.is_below(parent.as_str())),
        false => path.parent() == query.parent,
    };
    placed && query.collection.as_ref().is_none_or(|id| path.collection_id() == id)
}

fn compare(query: &Query, a: &Position, b: &Position) -> Ordering {
    let by_path = query.last_direction().apply(a.1.cmp(b.1));
    let fields = a.0.iter().zip(&b.0).zip(&query.order);
    fields.map(|((a, b), order)| order.1.apply(a.order(b))).find(|o| o.is_ne()).unwrap_or(by_path)
}
