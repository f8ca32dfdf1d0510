//! `[expire.NAME]`: fields that `sweep` sets once a document's time has come.

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::Document;
use crate::expr::{Expr, Scope};
use crate::route::{Captures, Selection};
use crate::rule::follow::{self, Needs};
use crate::rule::{
    Compiler, Cx, Effect, Footprint, How, Listing, Outcome, Plan, Progress, Rule, Settings, Site,
    Spec, Warnings, Written,
};
use crate::store::{At, Edits, Filter, Operator};
use crate::value::{FieldPath, Timestamp, Value};

/// Sets fields once a document's time has come. Applied by `afterwrite sweep`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("required" = ["at", "set"]))]
pub(super) struct ExpireSpec {
    /// The timestamp field that says when, such as "expiration".
    at: String,
    /// An expression for each field, such as set.active = "false".
    set: Settings,
}

impl Spec for ExpireSpec {
    const KIND: &str = "expire";

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let fields = compiler.settings("set", &self.set, Expr::parse);
        let reads_itself = |expr: &Expr| {
            expr.fields().any(|read| fields.iter().any(|(field, _)| field.overlaps(read)))
        };
        if let Some((field, _)) = fields.iter().find(|(_, expr)| reads_itself(expr)) {
            compiler.error(&["set"], format!("`{field}` reads what the rule sets, so each sweep would change it again; read another field"));
        }
        Some(Box::new(Expire { at: compiler.field("at", &self.at)?, fields }))
    }
}

pub(crate) struct Expire {
    at: FieldPath,
    fields: Vec<(FieldPath, Expr)>,
}

impl Expire {
    /// Applies the rule to every document that is due, and counts those written.
    pub(crate) async fn apply(
        &self,
        site: Site<'_>,
        problems: &Warnings,
        progress: Progress<'_>,
    ) -> Result<u64> {
        let (now, mut written) = (site.db().now(), 0);
        let due = Filter { field: self.at.clone(), operator: Operator::Le, value: now.into() };
        let mut listing = Listing::new(&site.route.source).narrowed(due);
        while let Some(page) = listing.next(site.db(), &At::Now).await? {
            let needs = Due { rule: self, now };
            let wrong = follow::wrong_in(&page.documents, &needs, problems).await?;
            if !wrong.is_empty() {
                site.enrol(&site.revision()).await?;
                site.database.control.await_notice(site.route.id()).await?;
            }
            written += follow::repair(site.db(), wrong, &needs, problems).await?;
            progress(&site.route.name, page.documents.len());
        }
        Ok(written)
    }
}

struct Due<'a> {
    rule: &'a Expire,
    now: Timestamp,
}

#[async_trait]
impl Needs for Due<'_> {
    async fn of(
        &self,
        document: &Document,
        params: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits> {
        let at = self.rule.at.get(&document.fields).and_then(Value::as_timestamp);
        let edit = |(field, expr): &(FieldPath, Expr)| {
            let value = warnings
                .check(format_args!("set.{field}"), expr.eval(&Scope::of(document, params)))?;
            follow::edit(document, field, Some(value))
        };
        let fields = self.rule.fields.iter().filter(|_| at.is_some_and(|at| at <= self.now));
        Ok(fields.filter_map(edit).collect())
    }
}

impl Rule for Expire {
    fn footprint(&self, source: &Selection) -> Footprint {
        let fields = self.fields.iter().map(|(path, expr)| Written {
            path: path.clone(),
            how: How::Set,
            constant: expr.constant(),
        });
        let effect =
            Effect { place: Some(source.clone()), fields: fields.collect(), ..Effect::default() };
        Footprint { effects: vec![effect], ..Footprint::default() }
    }

    fn plan<'a>(&'a self, _: &'a Cx<'a>) -> Plan<'a> {
        Plan::Done(Outcome::Skipped.because("applied by `sweep`"))
    }

    fn expiry(&self) -> Option<&Expire> {
        Some(self)
    }
}
