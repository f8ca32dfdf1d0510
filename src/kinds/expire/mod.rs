//! `[expire.NAME]`: fields that `sweep` sets once a document's time has come.

mod sweep;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::{Document, Kind};
use crate::expr::{Expr, Scope};
use crate::route::{Captures, Selection};
use crate::rule::{
    Compiler, Cx, Effect, Footprint, How, Outcome, Plan, Progress, Requirements, Rule, Settings,
    Site, Spec, Warnings, Written, follow,
};
use crate::store::{Edits, Scan};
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

impl Expire {
    fn is_due(&self, document: &Document, now: Timestamp) -> bool {
        self.at.get(&document.fields).and_then(Value::as_timestamp).is_some_and(|at| at <= now)
    }

    fn edits(
        &self,
        document: &Document,
        params: &Captures,
        now: Timestamp,
        warnings: &Warnings,
    ) -> Edits {
        let edit = |(field, expr): &(FieldPath, Expr)| {
            let value = warnings
                .check(format_args!("set.{field}"), expr.eval(&Scope::of(document, params)))?;
            follow::edit(document, field, Some(value))
        };
        self.fields.iter().filter(|_| self.is_due(document, now)).filter_map(edit).collect()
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
        let (place, fields) = (Some(source.clone()), fields.collect());
        let index = |pattern| Scan::of(pattern).index_on(&self.at);
        Footprint {
            on: vec![Kind::Created, Kind::Updated],
            effects: vec![Effect { place, fields, scheduled: true, ..Effect::default() }],
            indexes: source.patterns.iter().filter_map(index).collect(),
            ..Footprint::default()
        }
    }

    /// A sweep reads only the times since the last, so it has to be told of one that is earlier.
    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let (document, time) = (cx.change.document(), cx.change.time());
        if self.edits(document, cx.params, time, &cx.warnings).is_empty() {
            return Plan::Done(Outcome::Skipped.because("applied by `sweep`"));
        }
        Plan::run(async {
            cx.db().commit(vec![sweep::note(cx)]).await?;
            Ok(Outcome::Applied.because("noted as overdue, for the next `sweep`"))
        })
    }

    async fn sweep(
        &self,
        site: Site<'_>,
        problems: &Warnings,
        progress: Progress<'_>,
    ) -> Result<u64> {
        sweep::run(self, site, problems, progress).await
    }
}
