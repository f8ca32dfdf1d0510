//! The shape of a rule that acts once per change: `on`, `each`, `read`, `when`, and then its effect.

mod each;
pub(crate) mod mark;

use std::sync::{Arc, OnceLock};

use schemars::JsonSchema;
use serde::Deserialize;

use super::calls::{Caller, Calling};
use super::{
    AsOf, Compiler, Cx, Difference, Effect, Fires, Footprint, Found, How, Outcome, Outreach, Plan,
    Reads, Report, Rule, TextOrQuery,
};
use crate::event::Kind;
use crate::expr::{Expr, Scope, Syntax};
use crate::outside::google::Permission;
use crate::route::Selection;
use crate::value::FieldPath;
use each::{Each, Repeated};

pub(crate) use each::{ActOnEach, Planned, targets};
pub(super) use each::{no_items, shown};

/// What a kind of this shape does with a change that it is for.
pub(crate) trait Act: Send + Sync + 'static {
    /// What it writes, before `when` is taken into account.
    fn effect(&self, source: &Selection) -> Option<Effect>;

    fn inputs(&self) -> Inputs<'_>;

    /// Its work commits by way of `Cx::once`, or is a `job`. If `scope` lacks a read that it comes
    /// to, the plan is dropped, and it is asked again.
    fn plan<'a>(&'a self, cx: &'a Cx<'a>, scope: &Scope) -> Plan<'a>;
}

/// What an act takes from a change.
#[derive(Default)]
pub(crate) struct Inputs<'a> {
    pub exprs: Vec<&'a Expr>,
    /// Whether it needs to know who made the change, beside what its expressions say.
    pub auth: bool,
    /// Whether it wants a change of stamps alone, which is no edit.
    pub stamps: bool,
    /// Whether its work can outgrow a request.
    pub has_jobs: bool,
    pub outreach: Outreach,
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

#[derive(Default)]
pub(crate) struct Occasion {
    on: Vec<Kind>,
    pub(super) each: Option<Each>,
    pub(super) reads: Reads,
    when: Option<Expr>,
    /// Fields of which one must change for `when` to hold, if that is known.
    needs_change_in: Option<Vec<FieldPath>>,
    /// Whether its act is a `Caller`, which takes even a whole change for an item.
    calls: bool,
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
        let (reads, when) = (compiler.take_reads(), compiler.condition("when", when));
        Self { on, each: None, reads, when, needs_change_in, calls: false }
    }

    /// The rule that does `act` for these kinds of change, with no condition.
    pub(crate) fn always(on: &[Kind], act: impl Act) -> Box<dyn Rule> {
        Once::rule(Arc::new(Self { on: on.to_vec(), ..Self::default() }), act)
    }

    pub(crate) fn with_each(mut self, compiler: &mut Compiler, each: Option<&TextOrQuery>) -> Self {
        self.each = each.and_then(|each| Each::compile(compiler, each));
        if self.each.as_ref().is_some_and(|each| self.uses_item(each.exprs())) {
            compiler.error(&["each"], "`each` cannot use `item`, nor a read that does");
            self.each = None;
        }
        self
    }

    pub(crate) fn is_only_for(&self, kind: Kind) -> bool {
        self.on.iter().all(|on| *on == kind)
    }

    pub(crate) fn is_for_any_update(&self) -> bool {
        self.on.contains(&Kind::Updated) && self.when.is_none()
    }

    pub(crate) fn has_a_list(&self) -> bool {
        self.each.as_ref().is_some_and(|each| each.pattern().is_none())
    }

    /// Whether `each` lists the same items for every change.
    pub(crate) fn has_fixed_items(&self) -> bool {
        let varies = |each: &Each| each.has_wildcard() || self.reads.vary_by_change(each.exprs());
        self.each.as_ref().is_some_and(|each| !varies(each))
    }

    /// The rule that does `act` on this occasion.
    pub(crate) fn then(self, compiler: &mut Compiler, act: impl Act) -> Box<dyn Rule> {
        Once::rule(self.completed(compiler, act.inputs().exprs), act)
    }

    /// The same, for a kind that takes `each`.
    pub(crate) fn then_each(self, compiler: &mut Compiler, act: impl ActOnEach) -> Box<dyn Rule> {
        let occasion = self.completed(compiler, act.exprs());
        Once::rule(occasion.clone(), Repeated { occasion, act })
    }

    /// The same, for a kind whose effect is outside Firestore.
    pub(crate) fn then_call(self, compiler: &mut Compiler, caller: impl Caller) -> Box<dyn Rule> {
        let occasion = Self { calls: true, ..self }.completed(compiler, caller.exprs());
        Once::rule(occasion.clone(), Calling::new(occasion, caller))
    }

    /// The documents that the rule is about where it names no target.
    pub(super) fn own(&self, source: &Selection) -> Selection {
        self.each.as_ref().and_then(Each::pattern).map_or_else(|| source.clone(), Selection::only)
    }

    /// `expr`, and the list whose item it uses.
    pub(crate) fn behind(&self, expr: &Expr) -> Vec<Expr> {
        let list = self.each.iter().filter(|_| self.has_a_list() && expr.uses_item());
        list.flat_map(Each::exprs).chain([expr]).cloned().collect()
    }

    /// The documents that `exprs` can take something from.
    pub(crate) fn places_of(&self, exprs: &[Expr], source: &Selection) -> Selection {
        let mut patterns = self.reads.patterns_of(exprs);
        let items = self.each.iter().filter(|_| exprs.iter().any(Expr::uses_item));
        patterns.extend(items.filter_map(Each::pattern));
        let own = source.patterns.iter().filter(|_| exprs.iter().any(Expr::is_of_the_change));
        Selection { patterns: own.cloned().chain(patterns).collect(), excluded: Vec::new() }
    }

    fn completed(mut self, compiler: &mut Compiler, exprs: Vec<&Expr>) -> Arc<Self> {
        let reads = std::mem::take(&mut self.reads);
        self.reads = reads.used_by(compiler, self.exprs().chain(exprs));
        Arc::new(self)
    }

    fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.when.iter().chain(self.each.iter().flat_map(Each::exprs)).chain(self.reads.exprs())
    }

    fn uses_item(&self, exprs: Vec<&Expr>) -> bool {
        self.reads.with_theirs(exprs).into_iter().any(Expr::uses_item)
    }

    pub(super) fn holds(&self, scope: &Scope) -> bool {
        let holds = |when: &Expr| scope.warnings.check("when", when.holds(scope)) == Some(true);
        self.when.as_ref().is_none_or(holds)
    }

    /// Whether `when` is left to the act. A job's is, since a read may have changed meanwhile.
    fn asks_each_item(&self, cx: &Cx) -> bool {
        let is_open = |when: &Expr| match self.each {
            Some(_) => cx.shift.is_some() || cx.replay || self.uses_item(vec![when]),
            None => self.calls,
        };
        self.when.as_ref().is_some_and(|it| it.is_related() && is_open(it))
    }
}

struct Once<A> {
    occasion: Arc<Occasion>,
    act: A,
    /// The fields whose change it must see even if they are stamps. The empty path is all of them.
    stamps_read: OnceLock<Vec<FieldPath>>,
}

impl<A: Act> Once<A> {
    fn rule(occasion: Arc<Occasion>, act: A) -> Box<dyn Rule> {
        Box::new(Self { occasion, act, stamps_read: OnceLock::new() })
    }

    /// The act's plan, after the reads that it takes to make one.
    fn decide<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let occasion = &*self.occasion;
        let decide = move |scope: &Scope| match occasion.asks_each_item(cx) || occasion.holds(scope)
        {
            true => self.act.plan(cx, scope),
            false => Plan::Done(Outcome::Skipped.because("`when` does not hold")),
        };
        let after_reads = |_| {
            Plan::run(async move {
                occasion.reads.resolve(cx.site, cx.scope(), AsOf::Now, decide).await?.finish().await
            })
        };
        occasion
            .reads
            .attempt(cx.scope(), None, &Found::default(), decide)
            .unwrap_or_else(after_reads)
    }

    fn stamps_read(&self, footprint: &Footprint) -> &[FieldPath] {
        self.stamps_read.get_or_init(|| {
            let Inputs { exprs, stamps, .. } = self.act.inputs();
            // A rule that only copies a document must copy its stamps, and can do no harm by it.
            let copies = footprint.effects.iter().any(|effect| effect.reads.is_some());
            let read = exprs.into_iter().chain(self.occasion.exprs()).flat_map(Expr::fields);
            let named = read.filter(|field| copies || !field.names().is_empty());
            let named = named.chain(self.occasion.needs_change_in.iter().flatten());
            named.cloned().chain(stamps.then(FieldPath::default)).collect()
        })
    }

    /// What an update changed, unless the rule reads some of that.
    fn unread_difference<'a>(&self, cx: &Cx<'a>) -> Option<Difference<'a>> {
        let read = self.stamps_read(&cx.site.route.footprint);
        if cx.change.kind() != Kind::Updated
            || cx.shift.is_some()
            || read.contains(&FieldPath::default())
        {
            return None;
        }
        let difference = Difference::new(cx.change.changed(), cx.change.document());
        let is_read = |field: &FieldPath| read.iter().any(|read| read.overlaps(field));
        (!difference.fields().iter().any(is_read)).then_some(difference)
    }
}

impl<A: Act> Rule for Once<A> {
    fn footprint(&self, source: &Selection) -> Footprint {
        let Occasion { on, each, reads, when, needs_change_in, .. } = &*self.occasion;
        let inputs = self.act.inputs();
        let conditional = |mut effect: Effect| {
            effect.fires = needs_change_in.clone().map_or(effect.fires, Fires::On);
            effect.certain &= when.is_none() && each.is_none() && reads.is_empty();
            effect.cascades =
                effect.only_deletes() && when.is_none() && on.contains(&Kind::Deleted);
            if let Some(fields) = &mut effect.reads {
                fields.extend(self.occasion.exprs().flat_map(Expr::fields).cloned());
            }
            effect
        };
        let mut outreach = inputs.outreach.sending(inputs.exprs.iter().copied());
        outreach.permissions.extend(reads.has_users().then_some(Permission::GET_USERS));
        let mut exprs = inputs.exprs.into_iter().chain(self.occasion.exprs());
        Footprint {
            on: on.clone(),
            auth: inputs.auth || exprs.any(|expr| expr.reads_event(&["authType", "authId"])),
            effects: Vec::from_iter(self.act.effect(source).map(conditional)),
            indexes: reads.indexes().chain(each.iter().flat_map(Each::indexes)).collect(),
            has_jobs: inputs.has_jobs || each.is_some(),
            outreach,
            ..Footprint::default()
        }
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let (route, difference) = (cx.site.route, self.unread_difference(cx));
        let stamps = route.neighbours.iter().filter(|claim| claim.how.is_stamp());
        if difference.as_ref().is_some_and(|difference| difference.is_explained_by(stamps)) {
            return Plan::Done(only_stamps());
        }
        match (self.decide(cx), difference) {
            // The stamps may be those of another revision or service.
            (Plan::Run(work), Some(difference)) => Plan::run(async move {
                match cx.site.rules_made(&difference, cx.change.time(), How::is_stamp).await {
                    Ok(true) => Ok(only_stamps()),
                    Err(error)
                        if !route.footprint.effects.is_empty() || route.footprint.has_jobs =>
                    {
                        Err(error)
                    }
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
