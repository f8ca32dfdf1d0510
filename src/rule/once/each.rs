//! `each`: the items of a list or a query.

use std::sync::Arc;

use crate::Result;
use crate::base::hash;
use crate::event::{DocPath, Document};
use crate::expr::{self, Expr, Scope, Types, snapshot};
use crate::route::Pattern;
use crate::rule::job::{Item, Items};
use crate::rule::reads::{AsOf, Query, TextOrQuery};
use crate::rule::{Compiler, Cx, Outcome, Reads, Report};
use crate::store::Index;
use crate::value::Value;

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

pub(crate) fn no_items() -> Report {
    Outcome::Skipped.because("there is no item to act on")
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
