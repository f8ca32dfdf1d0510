//! `[expire.NAME]`: fields that `sweep` sets once a document's time has come.

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::Document;
use crate::expr::{Expr, Scope};
use crate::route::{Captures, Selection};
use crate::rule::follow::{self, Needs, Survey};
use crate::rule::{
    Compiler, Cx, Effect, Footprint, How, Listing, Outcome, Plan, Progress, Requirements, Rule,
    Settings, Site, Spec, Warnings, Written,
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
    const REQUIRES: Requirements = Requirements { sweep: true, ..Requirements::NONE };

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

struct Expire {
    at: FieldPath,
    fields: Vec<(FieldPath, Expr)>,
}

struct Due<'a> {
    rule: &'a Expire,
    now: Timestamp,
}

#[async_trait]
impl Needs for Due<'_> {
    async fn of(
        &self,
        _: &Survey<'_>,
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

#[async_trait]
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

    async fn sweep(
        &self,
        site: Site<'_>,
        problems: &Warnings,
        progress: Progress<'_>,
    ) -> Result<u64> {
        let (due, mut written) = (Due { rule: self, now: site.db().now() }, 0);
        let filter =
            Filter { field: self.at.clone(), operator: Operator::Le, value: due.now.into() };
        let survey =
            Survey { site, board: site.database.control.current().await?, may_write: true };
        let (mut listing, mut is_enrolled) =
            (Listing::new(&site.route.source).narrowed(filter), false);
        while let Some(page) = listing.next(site.db(), &At::Now).await? {
            let wrong = follow::wrong_in(&survey, &page.documents, &due, problems).await?;
            // A sweep with nothing due writes nothing, not even this.
            if !wrong.is_empty() && !std::mem::replace(&mut is_enrolled, true) {
                site.enrol(&site.revision()).await?;
                site.database.control.await_notice(site.route.id()).await?;
            }
            written += follow::repair(&survey, wrong, &due, problems).await?;
            progress(&site.route.name, page.documents.len());
        }
        Ok(written)
    }
}
