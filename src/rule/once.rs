//! The shape of a rule that acts once per change: `on`, `when`, and then its effect.

use std::sync::OnceLock;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{Compiler, Cx, Difference, Effect, Fires, Footprint, How, Outcome, Plan, Report, Rule};
use crate::event::Kind;
use crate::expr::{Expr, Syntax};
use crate::route::Selection;
use crate::value::FieldPath;

/// What a kind of this shape does with a change that it is for.
pub(crate) trait Act: Send + Sync + 'static {
    /// What it writes, before `when` is taken into account.
    fn effect(&self, source: &Selection) -> Option<Effect>;

    fn inputs(&self) -> Inputs<'_>;

    /// Its work commits by way of `Cx::once`.
    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a>;
}

/// What an act takes from a change.
#[derive(Default)]
pub(crate) struct Inputs<'a> {
    pub exprs: Vec<&'a Expr>,
    /// Whether it needs to know who made the change, beside what its expressions say.
    pub auth: bool,
    /// Whether it wants a change of stamps alone, which is no edit.
    pub stamps: bool,
}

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
        let needs_change_in = when
            .and_then(|text| Syntax::parse(text, &compiler.vocabulary()).ok()?.needs_change_in());
        Self { on, when: compiler.condition("when", when), needs_change_in }
    }

    /// With no condition.
    pub(crate) fn on(kinds: &[Kind]) -> Self {
        Self { on: kinds.to_vec(), when: None, needs_change_in: None }
    }

    /// The rule that does `act` on this occasion.
    pub(crate) fn then(self, act: impl Act) -> Box<dyn Rule> {
        Box::new(Once { occasion: self, act, stamps_read: OnceLock::new() })
    }
}

struct Once<A> {
    occasion: Occasion,
    act: A,
    /// The fields whose change it must see even if they are stamps. The empty path is all of them.
    stamps_read: OnceLock<Vec<FieldPath>>,
}

impl<A: Act> Once<A> {
    fn stamps_read(&self, footprint: &Footprint) -> &[FieldPath] {
        self.stamps_read.get_or_init(|| {
            let Inputs { exprs, stamps, .. } = self.act.inputs();
            // A rule that only copies a document must copy its stamps, and can do no harm by it.
            let copies = footprint.effects.iter().any(|effect| effect.reads.is_some());
            let read = exprs.into_iter().chain(&self.occasion.when).flat_map(Expr::fields);
            let named = read.filter(|field| copies || !field.names().is_empty());
            let named = named.chain(self.occasion.needs_change_in.iter().flatten());
            named.cloned().chain(stamps.then(FieldPath::default)).collect()
        })
    }

    /// What an update changed, unless the rule reads some of that.
    fn unread_difference<'a>(&self, cx: &Cx<'a>) -> Option<Difference<'a>> {
        let read = self.stamps_read(&cx.site.route.footprint);
        if cx.change.kind() != Kind::Updated || read.contains(&FieldPath::default()) {
            return None;
        }
        let difference = Difference::new(cx.change.changed(), cx.change.document());
        let is_read = |field: &FieldPath| read.iter().any(|read| read.overlaps(field));
        (!difference.fields().iter().any(is_read)).then_some(difference)
    }
}

impl<A: Act> Rule for Once<A> {
    fn footprint(&self, source: &Selection) -> Footprint {
        let (Occasion { on, when, needs_change_in }, inputs) = (&self.occasion, self.act.inputs());
        let conditional = |mut effect: Effect| {
            effect.fires = needs_change_in.clone().map_or(effect.fires, Fires::On);
            effect.certain &= when.is_none();
            if let Some(reads) = &mut effect.reads {
                reads.extend(when.iter().flat_map(Expr::fields).cloned());
            }
            effect
        };
        let mut exprs = inputs.exprs.into_iter().chain(when);
        Footprint {
            on: on.clone(),
            auth: inputs.auth || exprs.any(|expr| expr.reads_event(&["authType", "authId"])),
            effects: Vec::from_iter(self.act.effect(source).map(conditional)),
            ..Footprint::default()
        }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let (route, difference) = (cx.site.route, self.unread_difference(cx));
        let stamps = route.neighbours.iter().filter(|claim| claim.how.is_stamp());
        if difference.as_ref().is_some_and(|difference| difference.is_explained_by(stamps)) {
            return Plan::Done(only_stamps());
        }
        if let Some(when) = &self.occasion.when
            && cx.warnings.check("when", when.holds(&cx.scope())) != Some(true)
        {
            return Plan::Done(Outcome::Skipped.because("`when` does not hold"));
        }
        match (self.act.plan(cx), difference) {
            // The stamps may be those of another revision or service.
            (Plan::Run(work), Some(difference)) => Plan::run(async move {
                match cx.site.rules_made(&difference, cx.change.time(), How::is_stamp).await {
                    Ok(true) => Ok(only_stamps()),
                    Err(error) if !route.footprint.effects.is_empty() => Err(error),
                    _ => work.await,
                }
            }),
            (plan, _) => plan,
        }
    }
}

fn only_stamps() -> Report {
    Outcome::Unchanged.because("only timestamps changed, which is no edit")
}
