//! `each`: acting once for every item of a list or a query.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;

use super::{Act, Inputs, Occasion};
use crate::Result;
use crate::base::hash;
use crate::event::{DocPath, Document};
use crate::expr::{self, Expr, Scope, Template, Types, snapshot};
use crate::route::{Pattern, Selection};
use crate::rule::job::{self, Item, Items, Part, Receipt, Work};
use crate::rule::reads::{AsOf, Found, Query, TextOrQuery};
use crate::rule::{Compiler, Cx, Effect, Outcome, Plan, Reads, Report, duplicate};
use crate::store::{Conflicts, Index, MAX_COMMIT_BYTES, StoreError};
use crate::value::Value;

/// A part takes no further item once it has this many targets to read. Each may take 1 MiB.
const UNSEEN_PER_PART: usize = 100;

/// What a kind does for a change, or for each of its items.
#[async_trait]
pub(crate) trait ActOnEach: Send + Sync + 'static {
    type Planned: Planned;

    /// `own` are the documents that it is about where it names no target.
    fn effect(&self, own: &Selection) -> Effect;

    fn exprs(&self) -> Vec<&Expr>;

    /// Decides without I/O. `item` is the document that a query has found.
    fn prepare(
        &self,
        cx: &Cx,
        scope: &Scope,
        item: Option<&Document>,
    ) -> Result<Self::Planned, Report>;

    /// No two of `planned` share a target. `None` is a conflict, after which it is asked again.
    async fn commit(
        &self,
        cx: &Cx<'_>,
        planned: &[Self::Planned],
        receipt: &mut Receipt,
    ) -> Result<Option<Report>>;
}

pub(crate) trait Planned: Send + Sync {
    fn targets(&self) -> impl Iterator<Item = &DocPath>;

    /// Roughly the bytes that it adds to a commit.
    fn size(&self) -> usize;

    /// How many of its targets the commit may have to read.
    fn unseen(&self) -> usize {
        self.targets().count()
    }
}

/// The documents that `target` names. Without one, the item of a query or else the source.
pub(crate) fn targets(
    target: Option<&Template>,
    cx: &Cx,
    scope: &Scope,
    item: Option<&Document>,
) -> Vec<DocPath> {
    match target {
        Some(target) => scope.warnings.check("target", target.documents(scope)).unwrap_or_default(),
        None => Vec::from_iter(item.or(cx.change.after()).map(|own| own.path.clone())),
    }
}

pub(crate) struct Each {
    of: Of,
    /// A hash of whatever in the configuration decides the items.
    pub listing: String,
}

enum Of {
    List(Expr),
    Query(Query),
}

impl Each {
    pub(crate) fn compile(compiler: &mut Compiler, key: &TextOrQuery) -> Option<Self> {
        let of = match key {
            TextOrQuery::Text(text) => Of::List(compiler.parse("each", |names| {
                let pattern = |_| format!("`each` is a list, or a query: `each.from = \"{text}\"`");
                let is_pattern = text.ends_with('*');
                let list =
                    Expr::parse(text, names).map_err(|e| if is_pattern { pattern(e) } else { e });
                list?.giving(Types::LIST, "`each`")
            })?),
            TextOrQuery::Query(keys) => Of::Query(Query::compile(compiler, &["each"], keys)?),
        };
        if matches!(&of, Of::Query(query) if query.is_ordered() && query.limit.is_none()) {
            let problem = "`order_by` needs a `limit` here, since items are done in no fixed order";
            compiler.error(&["each", "order_by"], problem);
        }
        if compiler.source.patterns.iter().any(|it| it.names().any(|name| name == "item")) {
            compiler.error(&["source"], "with `each`, `{item}` is its item; rename that wildcard");
        }
        let text = compiler.text_of("each");
        Some(Self { of, listing: compiler.generation([text]) })
    }

    pub(crate) fn exprs(&self) -> Vec<&Expr> {
        match &self.of {
            Of::List(list) => vec![list],
            Of::Query(query) => query.exprs().collect(),
        }
    }

    /// Matches every item, if it is a query.
    pub(crate) fn pattern(&self) -> Option<Pattern> {
        self.query().map(Query::pattern)
    }

    fn query(&self) -> Option<&Query> {
        if let Of::Query(query) = &self.of { Some(query) } else { None }
    }

    pub(super) fn has_wildcard(&self) -> bool {
        self.query().is_some_and(Query::has_wildcard)
    }

    pub(super) fn indexes(&self) -> Vec<Index> {
        self.query().map(Query::indexes).unwrap_or_default()
    }

    /// The items, and what to keep if the change alone would not give the same again.
    pub(crate) async fn items(
        &self,
        cx: &Cx<'_>,
        reads: &Reads,
        kept: Option<&Value>,
    ) -> Result<(Items, Option<Value>)> {
        const FIRST: &str = "first";
        let mut subject = match kept {
            Some(kept) => kept.clone(),
            None => reads.resolve(cx.site, cx.scope(), AsOf::Now, |it| self.subject(it)).await?,
        };
        let limit = self.query().and_then(|query| Some((query, query.limit?)));
        // Which documents come first changes as they are written, so that is asked only once.
        if let Some((query, limit)) = limit.filter(|_| kept.is_none()) {
            let first = query.first(cx.db(), &subject, limit, None).await?;
            let paths: Vec<_> = first.iter().map(|document| document.path.as_str()).collect();
            if let Value::Map(subject) = &mut subject {
                subject.insert(FIRST.into(), paths.into());
            }
        }
        let items = match &self.of {
            Of::List(_) => Items::Values(subject.as_array().unwrap_or_default().to_vec()),
            Of::Query(query) if limit.is_none() => Items::Matching(query.sought(&subject)),
            Of::Query(query) => {
                let first = subject.as_map().and_then(|map| map.get(FIRST)?.as_array());
                let paths = first.unwrap_or_default().iter().filter_map(Value::as_str);
                let paths = paths.filter_map(|path| DocPath::parse(path).ok());
                Items::Named(paths.collect(), query.sought(&subject))
            }
        };
        let may_change = limit.is_some() || self.exprs().into_iter().any(Expr::is_related);
        Ok((items, may_change.then_some(subject)))
    }

    /// Whether it has no item, as far as that shows without I/O.
    pub(crate) fn is_empty(&self, scope: &Scope) -> bool {
        let is_empty =
            |subject: Value| subject.as_array().map_or(subject == Value::Null, <[_]>::is_empty);
        !self.exprs().into_iter().any(Expr::is_related) && is_empty(self.subject(scope))
    }

    /// The list, or the query's arguments.
    fn subject(&self, scope: &Scope) -> Value {
        let subject = match &self.of {
            Of::Query(query) => query.arguments(scope),
            Of::List(list) => list.eval(scope).and_then(|value| match value {
                Value::Null | Value::Array(_) => Ok(value),
                other => Err(format!("it gave {}, not a list", other.type_name())),
            }),
        };
        scope.warnings.check("each", subject).unwrap_or_default()
    }
}

/// The act of a kind that takes `each`, whether or not the rule has one.
pub(super) struct Repeated<A> {
    pub occasion: Arc<Occasion>,
    pub act: A,
}

impl<A: ActOnEach> Act for Repeated<A> {
    fn effect(&self, source: &Selection) -> Option<Effect> {
        Some(self.act.effect(&self.occasion.own(source)))
    }

    fn inputs(&self) -> Inputs<'_> {
        Inputs { exprs: self.act.exprs(), ..Inputs::default() }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>, scope: &Scope) -> Plan<'a> {
        let Some(each) = &self.occasion.each else {
            return match self.act.prepare(cx, scope, None) {
                Ok(planned) => Plan::run(self.commit_whole(cx, planned)),
                Err(report) => Plan::Done(report),
            };
        };
        match each.is_empty(scope) {
            true => Plan::Done(no_items()),
            false => Plan::run(async move { job::run(cx, &ForEach { rule: self, each }).await }),
        }
    }
}

impl<A: ActOnEach> Repeated<A> {
    async fn commit_whole(&self, cx: &Cx<'_>, planned: A::Planned) -> Result<Report> {
        let (planned, mut conflicts) = ([planned], Conflicts::default());
        loop {
            if let Some(report) = self.act.commit(cx, &planned, &mut Receipt::whole(cx)).await? {
                return Ok(report);
            } else if cx.db().get(&cx.dedup_path()).await?.is_some() {
                return Ok(duplicate());
            } else if !self.occasion.reads.is_empty() {
                // What was read may be what has changed, so the engine has to start over.
                return Err(StoreError::Conflict.into());
            }
            conflicts.wait().await?;
        }
    }
}

pub(crate) fn no_items() -> Report {
    Outcome::Skipped.because("there is no item to act on")
}

struct ForEach<'a, A> {
    rule: &'a Repeated<A>,
    each: &'a Each,
}

impl<A: ActOnEach> ForEach<'_, A> {
    /// Plans as many of `items` as can share a commit, and counts them.
    async fn plan(&self, cx: &Cx<'_>, items: &[Item]) -> Result<(Vec<A::Planned>, usize)> {
        let Repeated { occasion, act } = self.rule;
        let (mut all, mut count, mut found) = (Vec::new(), 0, Found::default());
        let (mut targets, mut bytes, mut unseen) = (HashSet::new(), 0, 0);
        loop {
            let mut wants = Vec::new();
            for item in &items[count..] {
                let work = |scope: &Scope| {
                    occasion.holds(scope).then(|| act.prepare(cx, scope, item.document()).ok())?
                };
                match occasion.reads.attempt(cx.scope(), Some(shown(cx, item)), &found, work) {
                    Err(more) => wants.extend(more),
                    Ok(_) if !wants.is_empty() => {}
                    Ok(None) => count += 1,
                    Ok(Some(planned)) => {
                        (bytes, unseen) = (bytes + planned.size(), unseen + planned.unseen());
                        let is_full = bytes > MAX_COMMIT_BYTES / 2 || unseen > UNSEEN_PER_PART;
                        if !all.is_empty() && is_full
                            || planned.targets().any(|it| targets.contains(it))
                        {
                            return Ok((all, count));
                        }
                        targets.extend(planned.targets().cloned());
                        all.push(planned);
                        count += 1;
                    }
                }
            }
            if wants.is_empty() {
                return Ok((all, count));
            }
            occasion.reads.fetch(cx.site, wants, AsOf::Now, &mut found).await?;
        }
    }
}

/// The item as expressions see it.
pub(crate) fn shown(cx: &Cx, item: &Item) -> expr::Item {
    let value = match item {
        Item::Value(_, value) => value.clone(),
        Item::Document(Document { path, fields, .. }) => {
            snapshot(cx.db().name(), Some(path), Some(fields.clone()))
        }
    };
    let key = hash::id([cx.change.key(), &item.id()]);
    expr::Item { value: Arc::new(value), is_snapshot: item.document().is_some(), key }
}

#[async_trait]
impl<A: ActOnEach> Work for ForEach<'_, A> {
    fn listing(&self) -> &str {
        &self.each.listing
    }

    async fn items(&self, cx: &Cx<'_>, kept: Option<&Value>) -> Result<(Items, Option<Value>)> {
        self.each.items(cx, &self.rule.occasion.reads, kept).await
    }

    async fn apply(&self, cx: &Cx<'_>, part: &mut Part<'_>) -> Result<Option<Report>> {
        let (planned, count) = self.plan(cx, part.items).await?;
        let receipt = part.receipt(cx, count)?;
        match planned.is_empty() {
            true => Ok(receipt.passes(cx, Vec::new()).await?.then(no_items)),
            false => self.rule.act.commit(cx, &planned, receipt).await,
        }
    }
}
