//! The documents that a rule is about, a page at a time.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::event::{DocPath, Document};
use crate::route::{Captures, Selection};
use crate::store::{At, Db, Scan, StoreResult};
use crate::value::Timestamp;

/// With more source documents than this, a rule waits for `backfill`.
const START_LIMIT: usize = 1000;
/// How many documents a start reads in search of them.
pub(crate) const START_SCAN_LIMIT: usize = 10_000;

/// Whether an instance can scan these documents while an event waits.
pub(crate) async fn is_small(db: &Db, source: &Selection) -> Result<bool> {
    // It may stop early, so it fetches nothing ahead.
    let (mut listing, mut found) = (Listing { streams: false, ..Listing::new(source) }, 0);
    while let Some(page) = listing.next(db, &At::Now).await? {
        found += page.documents.len();
        if found > START_LIMIT || listing.scanned > START_SCAN_LIMIT {
            return Ok(false);
        }
    }
    Ok(true)
}

/// How far a backfill has come.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Position {
    pub stage: u32,
    pub pattern: usize,
    after: Option<String>,
}

impl Position {
    pub(crate) fn new(stage: u32, pattern: usize, after: Option<&DocPath>) -> Self {
        Self { stage, pattern, after: after.map(ToString::to_string) }
    }

    pub(crate) fn after(&self) -> Option<DocPath> {
        DocPath::parse(self.after.as_ref()?).ok()
    }
}

pub(crate) struct Page {
    pub documents: Vec<(Document, Captures)>,
    pub time: Timestamp,
    /// From where to go on, once this page is dealt with.
    pub position: Position,
}

pub(crate) struct Listing<'a> {
    selection: &'a Selection,
    position: Position,
    scan: Option<Scan>,
    streams: bool,
    /// Documents read, including those that did not match.
    pub scanned: usize,
}

impl<'a> Listing<'a> {
    pub(crate) fn new(selection: &'a Selection) -> Self {
        Self::from(selection, Some(Position::default()))
    }

    /// Without a position there is nothing left to list.
    pub(crate) fn from(selection: &'a Selection, position: Option<Position>) -> Self {
        let position = position.unwrap_or(Position { pattern: usize::MAX, ..Position::default() });
        Self { selection, position, scan: None, streams: true, scanned: 0 }
    }

    pub(crate) async fn next(&mut self, db: &Db, at: &At) -> StoreResult<Option<Page>> {
        let (stage, index) = (self.position.stage, self.position.pattern);
        let Some(pattern) = self.selection.patterns.get(index) else { return Ok(None) };
        let scan = self.scan.get_or_insert_with(|| {
            let scan = Scan::of(pattern).after(self.position.after());
            if self.streams { scan.streaming() } else { scan }
        });
        let (found, time) =
            scan.next(db, at).await?.map_or((Vec::new(), db.now()), |page| (page.items, page.time));
        self.scanned += found.len();
        self.position = match self.scan.take_if(|scan| scan.is_done()) {
            Some(_) => Position::new(stage, index + 1, None),
            None => Position::new(stage, index, found.last().map(|last| &last.path)),
        };
        // A document that several patterns match belongs to the first.
        let own = |document: Document| {
            let (_, params) =
                self.selection.find(&document.path).filter(|(first, _)| *first == index)?;
            Some((document, params))
        };
        Ok(Some(Page {
            documents: found.into_iter().filter_map(own).collect(),
            time,
            position: self.position.clone(),
        }))
    }
}
