//! Removes dead tokens from where the rule found them, and nothing else.

use std::collections::{BTreeMap, BTreeSet};

use crate::Result;
use crate::event::{DocPath, Document};
use crate::expr::{Expr, Origin, Scope};
use crate::route::{FieldPattern, Selection};
use crate::rule::job::Receipt;
use crate::rule::once::{Occasion, Planned};
use crate::rule::{Cx, Effect, How, Outcome, Report, Written};
use crate::store::{At, Edits, Guard, Write};
use crate::value::{FieldPath, FieldSet, Value};

pub(super) struct Pruner {
    /// Those that the tokens come through.
    exprs: Vec<Expr>,
    pub place: Selection,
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
                let has = |(_, value): &&(FieldPath, Value)| {
                    without(value, token).as_ref() != Some(value)
                };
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

/// `None` if nothing is left. Of a map only the token's entry goes: the rest may be a whole member.
fn without(value: &Value, token: &str) -> Option<Value> {
    // A map that held nothing else goes with it, unless it is the field itself.
    let inner = |value: &Value| {
        without(value, token)
            .filter(|left| left == value || left.as_map().is_none_or(|it| !it.is_empty()))
    };
    match value {
        Value::Array(items) => Some(Value::Array(items.iter().filter_map(inner).collect())),
        Value::Map(entries) => {
            let others = entries.iter().filter(|(key, _)| *key != token);
            Some(Value::Map(
                others.filter_map(|(key, it)| Some((key.clone(), inner(it)?))).collect(),
            ))
        }
        _ => (value.as_str() != Some(token)).then(|| value.clone()),
    }
}

/// Goes by the document as it is now, where a live token may have taken a dead one's place.
fn write(now: &Document, dead: &BTreeSet<(&Option<FieldPath>, &str)>) -> Option<Write> {
    let mut left = now.fields.clone();
    for (field, token) in dead {
        let Some(field) = field else { return Some(Write::delete(now.path.clone())) };
        match field.get(&left).and_then(|value| without(value, token)) {
            Some(value) => field.set(&mut left, value),
            None => field.remove(&mut left),
        }
    }
    let mut outermost = FieldSet::default();
    let fields = dead.iter().filter_map(|(field, _)| field.as_ref());
    let fields = fields.filter(|it| it.get(&left) != it.get(&now.fields) && outermost.add(it));
    let edits: Edits = fields.map(|it| (it.clone(), it.get(&left).cloned().into())).collect();
    (!edits.is_empty()).then(|| Write::merge(now.path.clone(), edits))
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
