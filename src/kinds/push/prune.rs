//! Removes dead tokens from where the rule found them, and nothing else.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::event::{DocPath, Document};
use crate::expr::{Expr, Origin, Scope};
use crate::route::{FieldPattern, Selection};
use crate::rule::job::Receipt;
use crate::rule::once::{Occasion, Planned};
use crate::rule::{Cx, Effect, How, Outcome, Report, Written};
use crate::store::{At, Edit, Edits, Guard, Write};
use crate::value::{FieldPath, Value};

pub(super) struct Pruner {
    /// Those that the tokens come through.
    exprs: Vec<Expr>,
    place: Selection,
}

/// Dead tokens, each with a document and the field that has it. With no field it is the ID.
pub(super) struct Dead(Vec<(DocPath, Option<FieldPath>, String)>);

impl Planned for Dead {
    /// Any number can share a commit, which merges them.
    fn targets(&self) -> impl Iterator<Item = &DocPath> {
        std::iter::empty()
    }

    fn size(&self) -> usize {
        0
    }
}

impl Pruner {
    pub(super) fn new(occasion: &Occasion, tokens: &Expr, source: &Selection) -> Self {
        let exprs = occasion.behind(tokens);
        Self { place: occasion.places_of(&exprs, source), exprs }
    }

    pub(super) fn effect(&self) -> Effect {
        let fields = vec![Written::any(FieldPattern::any(), How::Remove)];
        Effect {
            reads: Some(Vec::new()),
            place: Some(self.place.clone()),
            fields,
            ..Effect::default()
        }
    }

    pub(super) fn locate(&self, scope: &Scope, tokens: Vec<&str>) -> Option<Dead> {
        tokens.first()?;
        let origins: Vec<_> = self.exprs.iter().flat_map(|expr| expr.origins(scope)).collect();
        let mut dead = Vec::new();
        for token in tokens {
            let known = dead.len();
            for Origin { path, takes_id, fields } in &origins {
                let has =
                    |(field, value): &&(FieldPath, Value)| !edits(field, value, token).is_empty();
                let fields = fields.iter().filter(has).map(|(field, _)| Some(field.clone()));
                let places = fields.chain((*takes_id && path.id() == token).then_some(None));
                dead.extend(places.map(|field| (path.clone(), field, token.to_owned())));
            }
            if dead.len() == known {
                scope.warnings.add(
                    "a dead token is not pruned: no field that `tokens` names holds it".into(),
                );
            }
        }
        (!dead.is_empty()).then_some(Dead(dead))
    }
}

/// What takes `token` out of `value`, which is at `field`.
fn edits(field: &FieldPath, value: &Value, token: &str) -> Edits {
    let is_it = |value: &Value| value.as_str() == Some(token);
    match value {
        Value::Array(items) => {
            // A map in a list is one device's, unless it has a list of its own.
            let has_it =
                |it: &&Value| is_it(it) || it.as_map().is_some_and(|it| it.values().any(is_it));
            let doomed: Vec<_> = items.iter().filter(has_it).cloned().collect();
            Vec::from_iter((!doomed.is_empty()).then(|| (field.clone(), Edit::ArrayRemove(doomed))))
        }
        Value::Map(inner) => {
            let of_entry = |(key, value): (&String, &Value)| match field.join(&FieldPath::of([key]))
            {
                field if key == token => vec![(field, Edit::Delete)],
                field => edits(&field, value, token),
            };
            inner.iter().flat_map(of_entry).collect()
        }
        _ => Vec::from_iter(is_it(value).then(|| (field.clone(), Edit::Delete))),
    }
}

/// Goes by the document as it is now, where a live token may have taken a dead one's place.
fn write(now: &Document, dead: &BTreeSet<(&Option<FieldPath>, &str)>) -> Option<Write> {
    let mut all = Edits::new();
    for (field, token) in dead {
        let Some(field) = field else { return Some(Write::delete(now.path.clone())) };
        for (field, edit) in
            field.get(&now.fields).map(|it| edits(field, it, token)).unwrap_or_default()
        {
            match (all.iter_mut().find(|(other, _)| other.overlaps(&field)), edit) {
                (Some((_, Edit::ArrayRemove(items))), Edit::ArrayRemove(more)) => {
                    items.extend(more)
                }
                (Some(_), _) => {}
                (None, edit) => all.push((field, edit)),
            }
        }
    }
    (!all.is_empty()).then(|| Write::merge(now.path.clone(), all))
}

pub(super) async fn commit(
    cx: &Cx<'_>,
    all: &[Dead],
    receipt: &mut Receipt,
) -> Result<Option<Report>> {
    let mut by_document = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, field, token) in all.iter().flat_map(|dead| &dead.0) {
        by_document.entry(path.clone()).or_default().insert((field, token.as_str()));
    }
    let paths: Vec<_> = by_document.keys().cloned().collect();
    let found = cx.db().get_all(&paths, &At::Now).await?.items.into_iter();
    let guarded = |(now, dead): (Option<Document>, _)| {
        Some(write(now.as_ref()?, dead)?.only_if(Guard::unchanged(now.as_ref())))
    };
    let writes = found.zip(by_document.values()).filter_map(guarded).collect();
    Ok(receipt.passes(cx, writes).await?.then(|| Outcome::Applied.because("pruned")))
}
