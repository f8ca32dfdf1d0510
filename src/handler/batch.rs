//! Work on more documents than one request can take.

use std::sync::{Arc, OnceLock};

use super::Query;
use super::extract::{Call, Extract, Needs};
use crate::event::Document;
use crate::store::Sought;
use crate::{Error, Result};

/// Lets a handler work through a query of any size, a few hundred documents at a time.
///
/// The handler runs once for each batch, and its writes commit with the position in the query. So
/// each document is dealt with once, and what does not fit the event's request goes on as a job.
/// A write to one of the documents goes through only if that is still as it was listed.
///
/// ```
/// use afterwrite::{Batch, Event, Operator, Query, Result, Tx, Update};
///
/// async fn anonymise(event: Event, batch: Batch, tx: Tx) -> Result {
///     let reviews = Query::collection("reviews").filter("author", Operator::Eq, event.path);
///     for review in batch.of(reviews)? {
///         tx.update(review.path(), Update::new().delete_field("author"))?;
///     }
///     Ok(())
/// }
/// ```
#[derive(Clone, Default)]
pub struct Batch(Arc<Inner>);

#[derive(Default)]
struct Inner {
    asked: OnceLock<Sought>,
    /// `None` in the run that only finds out what the query is.
    documents: Option<Vec<Document>>,
    is_last: bool,
}

impl Batch {
    pub(super) fn new(asked: Sought, documents: Vec<Document>, is_last: bool) -> Self {
        Self(Arc::new(Inner { asked: asked.into(), documents: Some(documents), is_last }))
    }

    pub(super) fn asked(&self) -> Option<&Sought> {
        self.0.asked.get()
    }

    /// The documents to deal with in this run. Pass its error on with `?`: the first run ends
    /// there, since its only purpose is to name the query.
    ///
    /// The query has to be the same in every run for one change. It takes no order and no limit,
    /// and only the filters `Eq`, `In`, `Contains` and `ContainsAny`.
    pub fn of(&self, query: Query) -> Result<&[Document]> {
        let sought = query.sought()?;
        if *self.0.asked.get_or_init(|| sought.clone()) != sought {
            return Err(Error::park("a handler's `Batch` is of one query, the same in every run"));
        }
        self.0.documents.as_deref().ok_or_else(|| Error::retry("the batch is yet to be read"))
    }

    /// Whether no batch follows. That is so in one run whose writes commit, even with no documents.
    pub fn is_last(&self) -> bool {
        self.0.is_last
    }
}

impl Extract for Batch {
    fn declare(needs: &mut Needs) {
        needs.batches = true;
    }

    fn extract(call: &Call) -> Result<Self> {
        Ok(call.batch.clone())
    }
}
