//! Keeping the sources that read a document right when that changes.

use async_trait::async_trait;

use crate::Result;
use crate::event::{Document, Kind};
use crate::expr::Expr;
use crate::route::{Captures, Selection};
use crate::rule::job::{self, Items, Part, Work};
use crate::rule::{Cx, Effect, Fires, Footprint, Outcome, Plan, Reads, Report};
use crate::store::Sought;
use crate::value::Value;

/// A rule that follows the documents, and has reads.
#[async_trait]
pub(crate) trait Refresh: Sync {
    /// How many sources it takes at once.
    const PAGE: usize;

    /// Puts right what follows from these sources, and counts those that needed it.
    async fn refresh(&self, cx: &Cx<'_>, sources: &[(Document, Captures)]) -> Result<u64>;
}

impl Footprint {
    /// Adds what it takes to follow `reads`.
    pub(crate) fn following(mut self, reads: &Reads, source: &Selection) -> Self {
        self.indexes.extend(reads.reader_indexes(source));
        Self { follows: reads.watched(), has_jobs: !reads.is_empty(), ..self }
    }
}

impl Effect {
    /// Itself, and its like for each read of `exprs`, whose changes set that off.
    pub(crate) fn and_by_reads(self, reads: &Reads, exprs: &[&Expr]) -> Vec<Self> {
        let by_read = |(documents, fields): (Selection, Vec<_>)| Self {
            set_off_by: Some(documents),
            fires: Fires::On(fields),
            certain: false,
            ..self.clone()
        };
        let mut all: Vec<_> = reads.taken_by(exprs).into_iter().map(by_read).collect();
        all.insert(0, self);
        all
    }
}

/// The work on the change's readers, after `own`, which is that on the change as a source.
pub(crate) fn plan<'a>(
    cx: &'a Cx<'a>,
    reads: &Reads,
    rule: &'a impl Refresh,
    own: impl FnOnce() -> Plan<'a>,
) -> Plan<'a> {
    let route = cx.site.route;
    if reads.is_empty() && cx.shift.is_none() {
        return own();
    }
    let readers = reads.readers(cx.change, &route.source, cx.db().name());
    let is_source =
        route.source.contains(cx.change.path()) && route.footprint.on.contains(&cx.change.kind());
    let own = (is_source && cx.shift.is_none()).then(own);
    if readers.is_empty() && cx.shift.is_none() {
        let why = match cx.change.kind() {
            Kind::Updated => "no field that is read has changed",
            _ => "no source can read this document",
        };
        return own.unwrap_or_else(|| Plan::Done(Outcome::Unchanged.because(why)));
    }
    Plan::run(async move {
        let own = match own {
            Some(Plan::Run(work)) => Some(work.await?),
            _ => None,
        };
        let others =
            job::run(cx, &Readers { rule, readers, generation: &route.generation }).await?;
        Ok(own.filter(|_| others.outcome != Outcome::Applied).unwrap_or(others))
    })
}

struct Readers<'a, R> {
    rule: &'a R,
    readers: Vec<Sought>,
    generation: &'a str,
}

#[async_trait]
impl<R: Refresh> Work for Readers<'_, R> {
    const PAGE: usize = R::PAGE;
    const IS_REPEATABLE: bool = true;

    fn listing(&self) -> &str {
        self.generation
    }

    async fn items(&self, _: &Cx<'_>, _: Option<&Value>) -> Result<(Items, Option<Value>)> {
        Ok((Items::Matching(self.readers.clone()), None))
    }

    async fn apply(&self, cx: &Cx<'_>, part: &mut Part<'_>) -> Result<Option<Report>> {
        let source = |it: &Document| Some((it.clone(), cx.site.route.source.captures(&it.path)?));
        let sources: Vec<_> = part.items.iter().filter_map(|it| source(it.document()?)).collect();
        Ok(Some(match self.rule.refresh(cx, &sources).await? {
            0 => Outcome::Unchanged.because("all that read it are right"),
            written => Outcome::Applied.because(format!("{written} that read it")),
        }))
    }
}
