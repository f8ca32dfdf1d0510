//! `[write.NAME]`: a write that happens once per change.

mod action;
mod commit;
mod content;
mod target;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::{DocPath, Document, Kind};
use crate::expr::{Expr, Scope, Template};
use crate::route::Selection;
use crate::rule::job::Receipt;
use crate::rule::once::{ActOnEach, Occasion, On};
use crate::rule::{
    Compiler, Creates, Cx, Effect, Outcome, Report, Rule, Settings, Spec, TextOrQuery,
};
use crate::store::Edit;
use commit::Planned;
use content::Content;
use target::{Creation, Step};

/// Makes a write, once per change.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct WriteSpec {
    on: Option<On>,
    /// A list or a query. The rule then acts once for each `item`.
    each: Option<TextOrQuery>,
    /// A condition on the change.
    when: Option<String>,
    /// The document to write. By default the source, or the item of a query, if it still exists.
    target: Option<String>,
    /// Whether a missing target is created. By default it is, except that a delete creates no
    /// parent, no target named by a field, and none that it takes something away from.
    create_target: Option<bool>,
    /// An expression for each field, such as set.edits = "increment(1)".
    set: Settings,
    /// A map of fields to write under those of `set`, such as "doc.pick(['title'])".
    data: Option<String>,
}

impl Spec for WriteSpec {
    const KIND: &str = "write";
    const SEES_CHANGE: bool = true;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let occasion = Occasion::compile(compiler, self.on, self.when.as_deref());
        let occasion = occasion.with_each(compiler, self.each.as_ref());
        let rule = WriteRule {
            target: self.target.and_then(|text| compiler.target(&text)),
            create_target: self.create_target,
            content: Content::compile(compiler, self.data.as_deref(), &self.set),
        };
        Some(occasion.then_each(compiler, rule))
    }
}

struct WriteRule {
    target: Option<Template>,
    create_target: Option<bool>,
    content: Content,
}

impl WriteRule {
    /// Whether each change has a target to itself.
    fn target_is_fresh(&self) -> bool {
        self.target.iter().flat_map(Template::exprs).any(|expr| expr.reads_event(&["id", "key"]))
    }

    /// A delete is often part of a cascade, in which what the source belonged to has gone first.
    fn creation(&self, cx: &Cx, target: &DocPath, takes_away: bool) -> Creation {
        let source = cx.change.path();
        let named_by_a_field = self.target.as_ref().is_some_and(Template::reads_fields);
        let belonged = source.is_below(target.as_str()) || named_by_a_field || takes_away;
        let could_revive = cx.change.kind() == Kind::Deleted && belonged && !self.target_is_fresh();
        if target == source || self.target.is_none() || !self.create_target.unwrap_or(!could_revive)
        {
            Creation::Never
        } else if self.target.as_ref().is_some_and(Template::names_an_entity)
            && !self.target_is_fresh()
        {
            Creation::UnlessDeletedSince
        } else {
            Creation::Always
        }
    }
}

fn takes_away(step: &Step) -> bool {
    match &step.edit {
        Edit::Increment(by) => by.as_double().is_some_and(|by| by < 0.0),
        other => matches!(other, Edit::Delete | Edit::ArrayRemove(_)),
    }
}

#[async_trait]
impl ActOnEach for WriteRule {
    type Planned = Planned;

    fn effect(&self, own: &Selection) -> Effect {
        let restless = self.target_is_fresh()
            || self.content.is_restless()
            || self.exprs().into_iter().any(Expr::reads_update_time);
        let reads = self.exprs().into_iter().flat_map(Expr::fields).cloned();
        Effect {
            reads: (!restless).then(|| reads.collect()),
            certain: self.content.is_certain()
                && !self.target.as_ref().is_some_and(Template::reads_fields),
            place: Some(
                self.target.as_ref().map_or_else(|| own.clone(), |t| Selection::only(t.pattern())),
            ),
            fields: self.content.written().to_vec(),
            creates: match (&self.target, self.create_target) {
                (None, _) | (_, Some(false)) => Creates::Never,
                _ if self.target_is_fresh() => Creates::Always,
                _ => Creates::IfMissing,
            },
            ..Effect::default()
        }
    }

    fn exprs(&self) -> Vec<&Expr> {
        self.content.exprs().chain(self.target.iter().flat_map(Template::exprs)).collect()
    }

    fn prepare(&self, cx: &Cx, scope: &Scope, item: Option<&Document>) -> Result<Planned, Report> {
        let targets = match &self.target {
            Some(target) => {
                scope.warnings.check("target", target.documents(scope)).unwrap_or_default()
            }
            None => Vec::from_iter(item.or(cx.change.after()).map(|own| own.path.clone())),
        };
        if targets.is_empty() {
            return Err(Outcome::Skipped.because("there is no document to write"));
        }
        let steps = self.content.steps(scope);
        if steps.is_empty() {
            return Err(Outcome::Skipped.because("no field has a value"));
        }
        let takes_away = steps.iter().any(takes_away);
        let creation = |path: &DocPath| match item.is_some_and(|item| item.path == *path) {
            true => Creation::Never,
            false => self.creation(cx, path, takes_away),
        };
        let targets = targets.into_iter().map(|path| (path.clone(), creation(&path))).collect();
        Ok(Planned { targets, steps })
    }

    async fn commit(
        &self,
        cx: &Cx<'_>,
        planned: &[Planned],
        receipt: &mut Receipt,
    ) -> Result<Option<Report>> {
        commit::commit(cx, planned, self.target_is_fresh(), receipt).await.map(Some)
    }
}
