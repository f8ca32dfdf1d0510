//! `[expire.NAME]`: fields that `sweep` sets once a document's time has come.

mod sweep;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::{Document, Kind};
use crate::expr::{Choice, Expr, FieldName, Scope};
use crate::route::Selection;
use crate::rule::{
    Compiler, Cx, Effect, Footprint, How, Outcome, Plan, Progress, Requirements, Rule, Settings,
    Site, Spec, Warnings, Written, follow,
};
use crate::store::{Direction, Edits, Scan, Sort};
use crate::value::{FieldPath, FieldSet, MAX_DOCUMENT_BYTES, Timestamp, Value};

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
        let fields = compiler.settings("set", &self.set, Choice::parse);
        let is_set = |read: &FieldPath| {
            let mut patterns = fields.iter().map(|(name, _)| name.pattern());
            patterns.any(|pattern| !pattern.is_open() && pattern.touches(read))
        };
        let reads_itself = |expr: &Expr| expr.reads_update_time() || expr.fields().any(is_set);
        let is_restless = |(name, expr): &&(FieldName, Choice)| {
            name.exprs().chain(expr.exprs()).any(reads_itself)
        };
        if let Some((field, _)) = fields.iter().find(is_restless) {
            compiler.error(&["set"], format!("`{field}` reads what the rule sets, so each sweep would change it again; read another field"));
        }
        Some(Box::new(Expire { at: compiler.field("at", &self.at)?, fields }))
    }
}

struct Expire {
    at: FieldPath,
    fields: Vec<(FieldName, Choice)>,
}

impl Expire {
    fn is_due(&self, document: &Document, now: Timestamp) -> bool {
        self.at.get(&document.fields).and_then(Value::as_timestamp).is_some_and(|at| at <= now)
    }

    fn edits(&self, scope: &Scope, now: Timestamp) -> Edits {
        let (mut edits, mut taken) = (Edits::new(), FieldSet::default());
        let exprs = || self.fields.iter().flat_map(|(name, expr)| name.exprs().chain(expr.exprs()));
        for (name, expr) in self.fields.iter().filter(|_| self.is_due(scope.doc, now)) {
            let value = scope.warnings.check(format_args!("set.{name}"), expr.eval(scope));
            let fields = name.fields("set", scope);
            let value = value.filter(|value| {
                name.fits(
                    "set",
                    &fields,
                    value.as_ref().map_or(0, Value::size),
                    MAX_DOCUMENT_BYTES,
                    scope,
                )
            });
            for field in fields.iter().filter(|_| value.is_some()) {
                let mut read = exprs().flat_map(Expr::fields).chain([&self.at]);
                if name.literal().is_none() && read.any(|read| read.overlaps(field))
                    || !taken.add(field)
                {
                    scope.warnings.add(name.in_use("set"));
                } else {
                    edits.extend(follow::edit(scope.doc, field, value.clone().flatten()));
                }
            }
        }
        edits
    }
}

#[async_trait]
impl Rule for Expire {
    fn footprint(&self, source: &Selection) -> Footprint {
        let fields = self.fields.iter().map(|(name, expr)| Written {
            path: name.pattern().clone(),
            how: How::Set,
            constant: expr.constant(),
        });
        let (place, fields) = (Some(source.clone()), fields.collect());
        let at = (self.at.clone(), Sort::By(Direction::Ascending));
        let index = |pattern| Scan::of(pattern).index_on(vec![at.clone()]);
        Footprint {
            on: vec![Kind::Created, Kind::Updated],
            effects: vec![Effect { place, fields, scheduled: true, ..Effect::default() }],
            indexes: source.patterns.iter().filter_map(index).collect(),
            ..Footprint::default()
        }
    }

    /// A sweep reads only the times since the last, so it has to be told of one that is earlier.
    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        if self.edits(&cx.scope(), cx.change.time()).is_empty() {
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
