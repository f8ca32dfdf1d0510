//! `on` and `when`: the changes that a once-per-change rule is for.

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Compiler, Cx, Effect, Fires, Footprint, Outcome, Report};
use crate::event::Kind;
use crate::expr::{Expr, Syntax};
use crate::value::FieldPath;

/// The kinds of change that the rule is for: one or a list. All of them by default.
#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected \"created\", \"updated\" or \"deleted\", or a list of them"
)]
pub(crate) enum On {
    One(Change),
    Many(Vec<Change>),
}

// Apart from `Kind`, to keep schemars out of the public API.
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Change {
    Created,
    Updated,
    Deleted,
}

impl Change {
    fn kind(self) -> Kind {
        match self {
            Self::Created => Kind::Created,
            Self::Updated => Kind::Updated,
            Self::Deleted => Kind::Deleted,
        }
    }
}

pub(crate) struct Occasion {
    on: Vec<Kind>,
    when: Option<Expr>,
    /// Fields of which one must change for `when` to hold, if that is known.
    needs_change_in: Option<Vec<FieldPath>>,
}

impl Occasion {
    pub(crate) fn compile(compiler: &mut Compiler, on: Option<On>, when: Option<&str>) -> Self {
        let on = match on {
            None => Kind::ALL.to_vec(),
            Some(On::One(change)) => vec![change.kind()],
            Some(On::Many(changes)) => changes.into_iter().map(Change::kind).collect(),
        };
        if on.is_empty() {
            compiler.error(
                &["on"],
                "`on` is empty, so the rule would never run; leave it out for all changes",
            );
        }
        let needs_change_in = when.and_then(|text| Syntax::parse(text).ok()?.needs_change_in());
        Self { on, when: compiler.condition("when", when), needs_change_in }
    }

    /// The report for a change that `when` rules out.
    pub(crate) fn declines(&self, cx: &Cx) -> Option<Report> {
        let holds = cx.warnings.check("when", self.when.as_ref()?.holds(&cx.scope()));
        (holds != Some(true)).then(|| Outcome::Skipped.because("`when` does not hold"))
    }

    pub(crate) fn condition(&self) -> Option<&Expr> {
        self.when.as_ref()
    }

    /// The footprint of a rule that has `effect` on this occasion, and also evaluates `exprs`.
    pub(crate) fn footprint<'a>(
        &'a self,
        effect: Option<Effect>,
        exprs: impl Iterator<Item = &'a Expr>,
    ) -> Footprint {
        let effect = effect.map(|effect| Effect {
            fires: self.needs_change_in.clone().map(Fires::On).unwrap_or_default(),
            certain: effect.certain && self.when.is_none(),
            ..effect
        });
        let exprs: Vec<_> = exprs.chain(&self.when).collect();
        // A rule that only copies a document must copy its stamps, and can do no harm by it.
        let copies = effect.as_ref().is_some_and(|effect| effect.reads.is_some());
        let read = exprs.iter().flat_map(|expr| expr.fields());
        let read = read.filter(|field| copies || !field.names().is_empty());
        Footprint {
            on: self.on.clone(),
            auth: exprs.iter().any(|expr| expr.reads_event(&["authType", "authId"])),
            stamps_read: Some(read.chain(self.needs_change_in.iter().flatten()).cloned().collect()),
            effects: effect.into_iter().collect(),
        }
    }
}
