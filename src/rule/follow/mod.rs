//! The shape of a rule that follows the documents: work out what should be, compare, and write the
//! difference under a precondition. One function serves events, `backfill` and `verify`.

pub(crate) mod readers;
mod repair;

use std::sync::Arc;

use async_trait::async_trait;

use super::{
    AsOf, Audit, Board, Cx, Effect, Footprint, Outcome, Plan, Reads, Report, Rule, Run, Site, Turn,
    Upkeep, Warnings, listed,
};
use crate::Result;
use crate::event::{Document, Kind};
use crate::route::{Captures, Selection};
use crate::store::{At, Conflicts, Edit, Edits, Guard, StoreResult, Write};
use crate::value::{FieldPath, Timestamp, Value};
use readers::Refresh;

pub(crate) use repair::{repair, wrong_in};

/// Says what a document lacks, as it is now and with no event to go by.
#[async_trait]
pub(crate) trait Needs: Sync {
    /// None, if it is right.
    async fn of(
        &self,
        survey: &Survey<'_>,
        document: &Document,
        params: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits>;

    /// The same for each of `page`. Their warnings go to `problems`.
    async fn of_page(
        &self,
        survey: &Survey<'_>,
        page: &[(Document, Captures)],
        problems: &Warnings,
    ) -> Result<Vec<Edits>> {
        repair::one_by_one(self, survey, page, problems).await
    }
}

/// Who is asking.
pub(crate) struct Survey<'a> {
    pub site: Site<'a>,
    pub board: Arc<Board>,
    /// False for `verify`, which may not even keep bookkeeping.
    pub may_write: bool,
    /// Which state of other documents it goes by.
    pub as_of: AsOf,
    /// The change that has led to it, unless it is a scan.
    pub cause: Option<&'a Cx<'a>>,
}

impl<'a> Survey<'a> {
    /// For a scan that writes.
    pub(crate) fn new(site: Site<'a>, board: Arc<Board>) -> Self {
        Self { site, board, may_write: true, as_of: AsOf::Now, cause: None }
    }

    /// For `verify`, whose page is of that time.
    pub(crate) fn of(audit: &Audit<'a>, time: Timestamp) -> Self {
        Self {
            may_write: false,
            as_of: AsOf::Exactly(time),
            ..Self::new(audit.site, audit.board.clone())
        }
    }

    pub(crate) async fn caused_by(cx: &'a Cx<'a>) -> Result<Self> {
        let board = cx.site.database.control.current().await?;
        Ok(Self { cause: Some(cx), ..Self::new(cx.site, board) })
    }

    pub(crate) fn at(&self) -> At {
        self.as_of.at()
    }

    /// Commits as a link in the chain of its cause.
    pub(crate) async fn commit(&self, writes: Vec<Write>) -> Result<StoreResult<()>> {
        let writes = match self.cause {
            Some(cx) => cx.chained(writes).await?,
            None => writes,
        };
        Ok(self.site.db().commit(writes).await)
    }
}

/// A kind of this shape.
pub(crate) trait Follow: Needs + Send + 'static {
    const TURN: Turn;

    fn effects(&self, source: &Selection) -> Vec<Effect>;

    /// The other documents that its sources read.
    fn reads(&self) -> Option<&Reads> {
        None
    }

    /// Mostly ends in `Plan::Done`, or else in `put_right`.
    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a>;
}

/// The rule for `kind`. `generation` is a hash of what it means.
pub(crate) fn rule(kind: impl Follow, generation: String) -> Box<dyn Rule> {
    Box::new(Following { kind, generation })
}

struct Following<F> {
    kind: F,
    generation: String,
}

impl<F: Follow> Rule for Following<F> {
    fn footprint(&self, source: &Selection) -> Footprint {
        let on = vec![Kind::Created, Kind::Updated];
        let own = Footprint { on, effects: self.kind.effects(source), ..Footprint::default() };
        self.kind.reads().into_iter().fold(own, |own, reads| own.following(reads, source))
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        match self.kind.reads() {
            Some(reads) => readers::plan(cx, reads, self, || self.kind.plan(cx)),
            None => self.kind.plan(cx),
        }
    }

    fn upkeep(&self) -> Option<&dyn Upkeep> {
        Some(self)
    }
}

#[async_trait]
impl<F: Follow> Refresh for Following<F> {
    const PAGE: usize = 1000;

    async fn refresh(&self, cx: &Cx<'_>, sources: &[(Document, Captures)]) -> Result<u64> {
        let survey = Survey::caused_by(cx).await?;
        let mut wrong = wrong_in(&survey, sources, &self.kind, &cx.warnings).await?;
        wrong.retain_mut(|((source, _), edits)| {
            edits.retain(|(field, _)| {
                !survey.board.has_lost(cx.site.route.id(), &source.path, field)
            });
            !edits.is_empty()
        });
        repair(&survey, wrong, &self.kind, &cx.warnings).await
    }
}

#[async_trait]
impl<F: Follow> Upkeep for Following<F> {
    fn generation(&self) -> &str {
        &self.generation
    }

    fn turn(&self) -> Turn {
        F::TURN
    }

    async fn backfill(&self, run: &mut Run<'_>) -> Result {
        repair::backfill(run, &self.kind).await
    }

    async fn verify(&self, audit: &mut Audit<'_>) -> Result {
        repair::verify(audit, &self.kind).await
    }
}

/// The edit that gives a field its value, or removes it, unless the field is right already.
pub(crate) fn edit(
    document: &Document,
    field: &FieldPath,
    wanted: Option<Value>,
) -> Option<(FieldPath, Edit)> {
    // By Firestore's equality, or a client that saves 3.0 back as 3 would cause a write.
    let right = match (field.get(&document.fields), &wanted) {
        (Some(found), Some(wanted)) => found.order(wanted).is_eq(),
        (found, wanted) => found.is_none() && wanted.is_none(),
    };
    (!right).then(|| (field.clone(), wanted.into()))
}

/// What to do about a document that has moved on since its event.
pub(crate) enum Decision {
    Write(Edits),
    Stop(Report),
}

impl Decision {
    /// Goes by the document alone.
    pub(crate) async fn by(needs: &dyn Needs, cx: &Cx<'_>, document: Document) -> Result<Self> {
        let survey = Survey::caused_by(cx).await?;
        needs.of(&survey, &document, cx.params, &cx.warnings).await.map(Self::Write)
    }
}

/// Writes `edits`, decided on the event's document. If that has moved on, reads it and asks `decide`.
pub(crate) async fn put_right<F: Future<Output = Result<Decision>>>(
    cx: &Cx<'_>,
    edits: Edits,
    decide: impl Fn(Document) -> F,
) -> Result<Report> {
    let (path, mut conflicts) = (cx.change.path(), Conflicts::default());
    let mut next = cx.change.timed.then(|| (cx.change.document().update_time, edits));
    loop {
        if let Some((version, mut edits)) = next {
            let board = cx.site.database.control.current().await?;
            edits.retain(|(field, _)| !board.has_lost(cx.site.route.id(), path, field));
            if edits.is_empty() {
                return Ok(Outcome::Skipped.because("another version of this rule has the fields"));
            }
            let fields = listed(edits.iter().map(|(field, _)| field));
            let write = Write::merge(path.clone(), edits).only_if(Guard::UpdatedAt(version));
            if conflicts.passed(cx.db().commit(cx.chained(vec![write]).await?).await).await? {
                return Ok(Outcome::Applied.because(fields));
            }
        }
        let Some(current) = cx.db().get(path).await? else {
            return Ok(Outcome::Skipped.because("the document is not in Firestore"));
        };
        let version = current.update_time;
        next = match decide(current).await? {
            Decision::Write(edits) if edits.is_empty() => {
                return Ok(Outcome::Duplicate.because("the document is already right"));
            }
            Decision::Write(edits) => Some((version, edits)),
            Decision::Stop(report) => return Ok(report),
        };
    }
}
