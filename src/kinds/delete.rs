//! `[delete.NAME]`: deletes what a change names, and nothing that has come since.

use std::collections::HashMap;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::event::{DocPath, Document, Kind, Life};
use crate::expr::{Expr, Scope, Template};
use crate::route::Selection;
use crate::rule::job::Receipt;
use crate::rule::once::mark::{self, Mark};
use crate::rule::once::{self, ActOnEach, Change, Occasion, On, Planned};
use crate::rule::{
    Compiler, Cx, Difference, Effect, How, Outcome, Report, Rule, Spec, TextOrQuery, listed,
};
use crate::store::{At, Guard, Write};
use crate::value::Timestamp;
use crate::{Error, Result};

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
        } else if occasion.has_a_list() && self.target.is_none() {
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

/// How many targets one change, or one item, may name.
const MAX_NAMED: usize = 1000;

struct Doomed(Vec<Target>);

struct Target {
    path: DocPath,
    /// How a query or a read has seen it. Changed since, it may no longer match.
    seen: Option<Life>,
    is_item: bool,
}

impl Planned for Doomed {
    fn targets(&self) -> impl Iterator<Item = &DocPath> {
        self.0.iter().map(|target| &target.path)
    }

    fn size(&self) -> usize {
        self.targets().map(|path| Write::delete(path.clone()).size()).sum()
    }

    fn unseen(&self) -> usize {
        self.0.iter().filter(|target| !target.is_item).count()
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
        let paths = once::targets(self.target.as_ref(), cx, scope, item);
        let source = cx.change.path();
        let doomed = |path: DocPath| {
            let item = item.filter(|item| item.path == path).map(Document::life);
            let seen = item.map(Some).or(scope.related.seen(&path));
            let is_gone =
                matches!(seen, Some(None)) || path == *source && cx.change.after().is_none();
            (!is_gone).then(|| Target { path, seen: seen.flatten(), is_item: item.is_some() })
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
        if planned.iter().any(|doomed| doomed.unseen() > MAX_NAMED) {
            return Err(Error::park(
                "`target` names more than 1,000 documents; `each` takes any number",
            ));
        }
        let (source, is_cascade) = (cx.change.path(), cx.change.kind() == Kind::Deleted);
        let all = || planned.iter().flat_map(|doomed| &doomed.0);
        let board = cx.site.database.control.current().await?;
        // Only where a `write` could come in the wrong order with this.
        let writers = board.claims_since(Timestamp::default()).filter(|claim| claim.how.is_once());
        let is_marked = |path: &DocPath| writers.clone().any(|claim| claim.place.contains(path));
        let marks = all().filter(|it| is_marked(&it.path)).map(|it| mark::of_target(&it.path));
        let named = all().filter(|it| !it.is_item || it.path == *source).map(|it| it.path.clone());
        let paths: Vec<_> = named.chain(marks).chain(is_cascade.then(|| source.clone())).collect();
        let found = cx.db().get_all(&paths, &At::Now).await?.items.into_iter().flatten();
        let found: HashMap<_, _> = found.map(|it| (it.path.clone(), it)).collect();

        if is_cascade && found.contains_key(source) {
            return Ok(Some(Outcome::Stale.because("the document has been created anew")));
        } else if !is_cascade && cx.is_long_outdated().await? {
            return Ok(Some(Outcome::Stale.because("the document has changed since")));
        }
        receipt.require(source, is_cascade.then_some(false));
        let (mut writes, mut deleted, mut spared) = (Vec::new(), Vec::new(), Vec::new());
        for Target { path, seen, .. } in all() {
            let (mark_path, now) = (mark::of_target(path), found.get(path));
            let mut mark = Mark::read(mark_path.clone(), found.get(&mark_path))?;
            let life = seen.or(now.map(Document::life));
            let is_newer = match now {
                _ if life.is_some_and(|life| is_made_since(cx, life, &mark)) => true,
                Some(now) => is_edited_since(cx, now, &mark).await?,
                None => false,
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
            if is_marked(path) && cx.change.timed {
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
fn is_made_since(cx: &Cx, life: Life, mark: &Mark) -> bool {
    let is_new = life.created > cx.change.latest_time() && !mark.shows_made(life.created);
    cx.change.timed && (is_new || mark.is_wanted_since(cx.change))
}

/// Whether anyone but a rule has written the document since the change, or may have.
async fn is_edited_since(cx: &Cx<'_>, now: &Document, mark: &Mark) -> Result<bool> {
    let (change, time) = (cx.change, cx.change.latest_time());
    let is_source = now.path == *change.path();
    // An event without times says only what its own document holds.
    if change.timed && now.update_time <= time || !change.timed && !is_source {
        return Ok(false);
    }
    let then = match is_source {
        true => Some(change.document().clone()),
        false => match cx.db().recall(std::slice::from_ref(&now.path), time).await? {
            Some(mut then) => then.pop().flatten(),
            None => return Ok(true),
        },
    };
    let difference = Difference::between(then.as_ref(), now);
    if change.timed && difference.fields().is_empty() && !mark.saw_target_since(time) {
        // It was changed, and changed back.
        return Ok(true);
    }
    let difference = difference.without(|field| mark.accounts_for(field, now, change.time()));
    let is_a_rules = |how: How| how.is_kept() || how.is_stamp();
    let board = cx.site.database.control.current().await?;
    let claims = board.claims_since(change.time()).filter(|claim| is_a_rules(claim.how));
    Ok(!difference.is_explained_by(claims))
}
