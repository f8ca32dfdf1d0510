//! `[log.NAME]`: a log line for each change. Nothing else logs a document's contents.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::route::Selection;
use crate::rule::once::{Occasion, On};
use crate::rule::{Compiler, Cx, Footprint, OneOrMany, Outcome, Plan, Rule, Spec};
use crate::value::FieldPath;
use crate::value::json::Form;

/// Logs each change, with the document before and after.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct LogSpec {
    on: Option<On>,
    /// A condition on the change.
    when: Option<String>,
    /// Fields to leave out of the log.
    omit: OneOrMany,
}

impl Spec for LogSpec {
    const KIND: &str = "log";
    const SEES_CHANGE: bool = true;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let occasion = Occasion::compile(compiler, self.on, self.when.as_deref());
        Some(Box::new(Log { occasion, omit: compiler.fields("omit", &self.omit) }))
    }
}

struct Log {
    occasion: Occasion,
    omit: Vec<FieldPath>,
}

impl Rule for Log {
    fn footprint(&self, _: &Selection) -> Footprint {
        self.occasion.footprint(None, std::iter::empty())
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        if let Some(report) = self.occasion.declines(cx) {
            return Plan::Done(report);
        }
        Plan::run(async move {
            let [before, after] =
                super::audit::sides(cx.change, &self.omit).map(|side| Form::Plain.encode(&side));
            let (kind, path) = (cx.change.kind(), cx.change.path());
            tracing::info!(target: crate::cli::logging::RULE_TARGET, { json.before = %before, json.after = %after }, "{kind} {path}");
            Ok(Outcome::Applied.because("logged"))
        })
    }
}
