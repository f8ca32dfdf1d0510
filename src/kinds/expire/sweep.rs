//! Finding what is due without reading all that ever was.
//!
//! A mark says up to which time the last sweep came. What is written with an earlier time is found
//! by the note that its event leaves or, where no event came, by a count.

use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::Expire;
use crate::Result;
use crate::base::hash;
use crate::event::{DocPath, Document};
use crate::route::{Captures, Pattern};
use crate::rule::follow::{self, Needs, Survey};
use crate::rule::{Cx, Progress, Route, Site, Warnings};
use crate::store::bookkeeping::{self, EVENTS, RETENTION, WORTH_A_MARK};
use crate::store::{At, Edits, Filter, Guard, Operator, Query, Scan, StoreError, Write};
use crate::value::{Timestamp, Value};

/// A count bills a read for every thousand.
const COUNT_LIMIT: u32 = 10_000;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Mark {
    generation: String,
    until: Timestamp,
    /// For each pattern, how many documents had a time up to then.
    due: Vec<u64>,
}

fn note_path(route: &Route, source: &str) -> DocPath {
    let parent = DocPath::bookkeeping(&format!("overdue.{}", route.filing.name()));
    parent.child(EVENTS, &hash::id([source]))
}

/// It differs with each change, so that a sweep can tell whether it has seen the last.
pub(super) fn note(cx: &Cx) -> Write {
    let source = cx.change.path().as_str();
    let fields = [("document", source.into()), ("event", cx.change.key().into())];
    let fields = bookkeeping::expiring(bookkeeping::record(fields), cx.db().now());
    Write::set(note_path(cx.site.route, source), fields)
}

struct Sweep<'a> {
    rule: &'a Expire,
    survey: Survey<'a>,
    /// By Firestore's clock, so whatever a query misses was written after it.
    now: Timestamp,
    problems: &'a Warnings,
    progress: Progress<'a>,
    is_enrolled: bool,
    read: usize,
    written: u64,
}

pub(super) async fn run(
    rule: &Expire,
    site: Site<'_>,
    problems: &Warnings,
    progress: Progress<'_>,
) -> Result<u64> {
    let (db, route, board) = (site.db(), site.route, site.database.control.reload().await?);
    let (path, now) = (bookkeeping::sweep_path(route.filing.name()), board.read_at);
    let stored: Option<Mark> =
        db.get(&path).await?.as_ref().map(bookkeeping::decode).transpose()?;
    // An older one may have outlived the notes since.
    let holds = |mark: &&Mark| {
        mark.generation == route.generation && now.since(mark.until) < RETENTION - DAY
    };
    let (last, survey) = (stored.as_ref().filter(holds), Survey::new(site, board));
    let mut sweep =
        Sweep { rule, survey, now, problems, progress, is_enrolled: false, read: 0, written: 0 };

    let (noted, mut due) = (sweep.notes().await?, Vec::new());
    for (index, pattern) in route.source.patterns.iter().enumerate() {
        let last = last.and_then(|mark| Some((mark.until, *mark.due.get(index)?)));
        due.push(sweep.pattern(pattern, last, noted).await?);
    }
    let moved = match last {
        Some(last) => sweep.read > 0 || last.due != due || now.since(last.until) > DAY,
        None => sweep.read > WORTH_A_MARK || stored.is_some(),
    };
    if moved {
        let mark = Mark { generation: route.generation.clone(), until: now, due };
        let fields = bookkeeping::expiring(bookkeeping::encode(&mark)?, now);
        db.commit(vec![Write::set(path, fields)]).await?;
    }
    Ok(sweep.written)
}

#[async_trait]
impl Needs for Sweep<'_> {
    async fn of(
        &self,
        survey: &Survey<'_>,
        document: &Document,
        params: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits> {
        Ok(self.rule.edits(&survey.site.scope(document, params, warnings), self.now))
    }
}

impl Sweep<'_> {
    /// Deals with the documents that events have noted, and counts them.
    async fn notes(&mut self) -> Result<u64> {
        let Site { route, database, .. } = self.survey.site;
        let (db, mut noted) = (&database.db, 0);
        let mut scan = Scan::new(Query::collection(note_path(route, "").collection()));
        while let Some(page) = scan.next(db, &At::Now).await? {
            let source = |note: &Document| {
                DocPath::parse(note.fields.get("document").and_then(Value::as_str)?).ok()
            };
            for notes in page.items.chunks(100) {
                let paths: Vec<_> = notes.iter().filter_map(source).collect();
                let found = db.get_all(&paths, &At::Now).await?.items;
                self.apply(found.into_iter().flatten().collect()).await?;
                let done = |note: &Document| {
                    Write::delete(note.path.clone()).only_if(Guard::unchanged(Some(note)))
                };
                match db.commit(notes.iter().map(done).collect()).await {
                    // One was noted again, so these are for the next sweep too.
                    Err(error) if error.is_conflict() => {}
                    other => other?,
                }
            }
            noted += page.items.len() as u64;
        }
        Ok(noted)
    }

    /// Returns how many documents are due. `last` is the mark's time and count.
    async fn pattern(
        &mut self,
        pattern: &Pattern,
        last: Option<(Timestamp, u64)>,
        noted: u64,
    ) -> Result<u64> {
        let (name, mut due) = (&self.survey.site.route.name, 0);
        let (mut scan, mut lack) = (Scan::of(pattern), None);
        if scan.collection().is_none() {
            lack = (!scan.is_one()).then_some("name the collection in `source`");
        } else {
            match self.since(pattern, last, noted).await {
                Err(StoreError::NoIndex(_)) => {
                    lack = Some("`deploy` creates the index on `at`, which takes a while to build");
                }
                narrowed => (scan, due) = narrowed?,
            }
        }
        let before = self.read;
        while let Some(page) = scan.next(self.survey.site.db(), &At::Now).await? {
            let is_due = |document: &&Document| self.rule.is_due(document, self.now);
            due += page.items.iter().filter(is_due).count() as u64;
            self.apply(page.items).await?;
        }
        if let Some(fix) = lack.filter(|_| self.read - before > WORTH_A_MARK) {
            self.problems.add(format!("`{name}` had to read every document of `{pattern}`; {fix}"));
        }
        Ok(due)
    }

    /// The scan of what has fallen due, and how many were due before where it starts.
    async fn since(
        &self,
        pattern: &Pattern,
        last: Option<(Timestamp, u64)>,
        noted: u64,
    ) -> Result<(Scan, u64), StoreError> {
        let db = self.survey.site.db();
        let between =
            |after: Option<Timestamp>, until: Timestamp| {
                let bounds = after.map(|time| (Operator::Gt, time)).into_iter();
                let filters = bounds.chain([(Operator::Le, until)]).map(|(operator, time)| {
                    Filter { field: self.rule.at.clone(), operator, value: time.into() }
                });
                Scan::of(pattern).narrowed(filters.collect())
            };
        let (until, known) = last.unwrap_or_default();
        // Even a count of one tells whether the index is there.
        let counts = last.is_some() && known + noted < COUNT_LIMIT.into();
        let counted = between(None, until).count(db, if counts { COUNT_LIMIT } else { 1 }).await?;
        Ok(match last {
            Some(_) if !counts => (between(Some(until), self.now), known),
            Some(_) if counted <= known + noted => (between(Some(until), self.now), counted),
            _ => (between(None, self.now), 0),
        })
    }

    async fn apply(&mut self, documents: Vec<Document>) -> Result {
        let site = self.survey.site;
        self.read += documents.len();
        (self.progress)(&site.route.name, documents.len());
        let entry = |document: Document| {
            site.route.source.captures(&document.path).map(|params| (document, params))
        };
        let page: Vec<_> = documents.into_iter().filter_map(entry).collect();
        let wrong = follow::wrong_in(&self.survey, &page, self, self.problems).await?;
        // A sweep with nothing due writes nothing, not even this.
        if !wrong.is_empty() && !std::mem::replace(&mut self.is_enrolled, true) {
            site.enrol(&site.revision()).await?;
            site.database.control.await_notice(site.route.id()).await?;
        }
        self.written += follow::repair(&self.survey, wrong, self, self.problems).await?;
        Ok(())
    }
}
