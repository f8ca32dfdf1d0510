//! `[delete.NAME]`: deletes what a change names, and nothing that has come since.

use std::collections::HashMap;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::event::{DocPath, Document, Kind};
use crate::expr::{Expr, Scope, Template};
use crate::route::Selection;
use crate::rule::job::Receipt;
use crate::rule::once::mark::{self, Mark};
use crate::rule::once::{ActOnEach, Change, Occasion, On, Planned};
use crate::rule::{
    Compiler, Cx, Difference, Effect, How, Outcome, Report, Rule, Spec, TextOrQuery, listed,
};
use crate::store::{At, Guard, Write};
use crate::value::Timestamp;

/// Deletes a document, the results of a query or a whole subtree, once per change.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub(super) struct DeleteSpec {
    /// The kinds of change that the rule is for. By default "deleted".
    on: Option<On>,
    /// A list or a query, such as each.from = "posts/{post}/**".
    each: Option<TextOrQuery>,
    /// A condition on the change.
    when: Option<String>,
    /// The document to delete. By default the item of a query, and with no `each` the source.
    target: Option<String>,
}

impl Spec for DeleteSpec {
    const KIND: &str = "delete";
    const SEES_CHANGE: bool = true;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let is_of_source =
            compiler.text_of("target").is_empty() && compiler.text_of("each").is_empty();
        let on = self.on.unwrap_or(On::One(Change::Deleted));
        let occasion = Occasion::compile(compiler, Some(on), self.when.as_deref());
        let occasion = occasion.with_each(compiler, self.each.as_ref());
        if is_of_source && occasion.is_only_for(Kind::Deleted) {
            compiler.error(&["on"], "with neither `target` nor `each` this deletes the source, so give `on`: \"created\" or \"updated\"");
        } else if matches!(self.each, Some(TextOrQuery::Text(_))) && self.target.is_none() {
            compiler.error(
                &["each"],
                "the items of a list are no documents; add a `target`, such as \"tags/{item}\"",
            );
        } else if occasion.has_fixed_items() {
            compiler.error(&["each"], "`each` takes nothing from the change, so any change would delete all that it finds; use a wildcard or a field in it");
        }
        let target = self.target.and_then(|text| compiler.target(&text));
        Some(occasion.then_each(compiler, Delete { target }))
    }
}

struct Delete {
    target: Option<Template>,
}

/// When a document was created, and when last written.
#[derive(Clone, Copy)]
struct Life {
    created: Timestamp,
    updated: Timestamp,
}

impl Life {
    fn of(document: &Document) -> Self {
        Self { created: document.create_time, updated: document.update_time }
    }
}

/// Each is deleted only as a query has seen it, if one has: changed, it may no longer match.
struct Doomed(Vec<(DocPath, Option<Life>)>);

impl Planned for Doomed {
    fn targets(&self) -> impl Iterator<Item = &DocPath> {
        self.0.iter().map(|(path, _)| path)
    }

    fn size(&self) -> usize {
        self.targets().map(|path| Write::delete(path.clone()).size()).sum()
    }
}

#[async_trait]
impl ActOnEach for Delete {
    type Planned = Doomed;

    fn effect(&self, own: &Selection) -> Effect {
        let place = self.target.as_ref().map(|target| Selection::only(target.pattern()));
        Effect {
            reads: Some(self.exprs().into_iter().flat_map(Expr::fields).cloned().collect()),
            certain: !self.target.as_ref().is_some_and(Template::reads_fields),
            place: place.or_else(|| Some(own.clone())),
            deletes: true,
            ..Effect::default()
        }
    }

    fn exprs(&self) -> Vec<&Expr> {
        self.target.iter().flat_map(Template::exprs).collect()
    }

    fn prepare(&self, cx: &Cx, scope: &Scope, item: Option<&Document>) -> Result<Doomed, Report> {
        let paths = match &self.target {
            Some(target) => {
                scope.warnings.check("target", target.documents(scope)).unwrap_or_default()
            }
            None => Vec::from_iter(item.or(cx.change.after()).map(|own| own.path.clone())),
        };
        let source = cx.change.path();
        let doomed = |path: DocPath| {
            let seen = item.filter(|item| item.path == path).map(Life::of);
            (path != *source || cx.change.kind() != Kind::Deleted).then_some((path, seen))
        };
        match paths.into_iter().filter_map(doomed).collect::<Vec<_>>() {
            all if all.is_empty() => {
                Err(Outcome::Skipped.because("there is no document to delete"))
            }
            all => Ok(Doomed(all)),
        }
    }

    async fn commit(
        &self,
        cx: &Cx<'_>,
        planned: &[Doomed],
        receipt: &mut Receipt,
    ) -> Result<Option<Report>> {
        let (source, is_cascade) = (cx.change.path(), cx.change.kind() == Kind::Deleted);
        let all = || planned.iter().flat_map(|doomed| &doomed.0);
        let board = cx.site.database.control.current().await?;
        // Only where a `write` could come in the wrong order with this.
        let writers = board.claims_since(Timestamp::default()).filter(|claim| claim.how.is_once());
        let is_marked = |path: &DocPath| writers.clone().any(|claim| claim.place.contains(path));
        let marks =
            all().filter(|(path, _)| is_marked(path)).map(|(path, _)| mark::of_target(path));
        let unseen = all().filter(|(path, seen)| seen.is_none() || path == source);
        let paths = unseen.map(|(path, _)| path.clone()).chain(marks);
        let paths: Vec<_> = paths.chain(is_cascade.then(|| source.clone())).collect();
        let found = cx.db().get_all(&paths, &At::Now).await?.items.into_iter().flatten();
        let found: HashMap<_, _> =
            found.map(|document| (document.path.clone(), document)).collect();

        if is_cascade {
            if found.contains_key(source) {
                return Ok(Some(Outcome::Stale.because("the document has been created anew")));
            }
            receipt.require_missing(source);
        } else if cx.is_long_outdated().await? {
            return Ok(Some(Outcome::Stale.because("the document has changed since")));
        }
        let (mut writes, mut deleted, mut spared) = (Vec::new(), Vec::new(), Vec::new());
        for (path, seen) in all() {
            let mark_path = mark::of_target(path);
            let mut mark = Mark::read(mark_path.clone(), found.get(&mark_path))?;
            let life = seen.or(found.get(path).map(Life::of));
            let is_newer = match (life, found.get(path)) {
                (_, Some(now)) if path == source => is_edited_since(cx, now, &mark).await?,
                (Some(life), _) => is_newer(cx, life, &mark),
                (None, _) => false,
            };
            match life {
                Some(_) if is_newer => spared.push(path),
                Some(life) => {
                    writes
                        .push(Write::delete(path.clone()).only_if(Guard::UpdatedAt(life.updated)));
                    deleted.push(path);
                }
                None => {}
            }
            if is_marked(path) && !cx.is_sample() {
                mark.record_deleted(cx.change, !is_newer);
                writes.extend(mark.into_write(is_newer, cx.db().now())?);
            }
        }
        if !receipt.passes(cx, writes).await? {
            return Ok(None);
        }
        let left = format!("newer than this change, and left: {}", listed(&spared));
        if !spared.is_empty() && spared != [source] {
            cx.warnings.add(left.clone());
        }
        Ok(Some(match (deleted.is_empty(), spared.is_empty()) {
            (false, _) => Outcome::Applied.because(format!("deleted {}", listed(deleted))),
            (true, false) => Outcome::Stale.because(left),
            (true, true) => Outcome::Unchanged.because("there is nothing to delete"),
        }))
    }
}

/// Whether the document would be there had this change been applied at once.
fn is_newer(cx: &Cx, life: Life, mark: &Mark) -> bool {
    let is_made_since = life.created > cx.change.latest_time() && !mark.shows_made(life.created);
    !cx.is_sample() && (is_made_since || mark.is_wanted_since(cx.change))
}

/// Whether anyone but a rule has written the source since the change.
async fn is_edited_since(cx: &Cx<'_>, now: &Document, mark: &Mark) -> Result<bool> {
    let (then, time) = (cx.change.document(), cx.change.time());
    let difference = Difference::between(Some(then), now);
    if !cx.is_sample() && (now.create_time != then.create_time || difference.fields().is_empty()) {
        return Ok(now.update_time != then.update_time);
    }
    let difference = difference.without(|field| mark.accounts_for(field, now, time));
    let is_a_rules = |how: How| how.is_kept() || how.is_stamp();
    Ok(!cx.site.rules_made(&difference, time, is_a_rules).await?)
}
