//! `[derive.NAME]`: fields that follow from the document itself.

use std::borrow::Cow;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::base::text::squeezed;
use crate::event::Document;
use crate::expr::{Expr, Scope};
use crate::route::{Captures, Selection};
use crate::rule::follow::{self, Decision, Follow, Needs, Survey};
use crate::rule::{
    Compiler, Cx, Effect, Fires, How, Outcome, Plan, Rule, Settings, Spec, Turn, Warnings, Written,
};
use crate::store::Edits;
use crate::value::FieldPath;

/// Keeps fields that follow from the document itself.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("required" = ["set"]))]
pub(super) struct DeriveSpec {
    /// An expression for each field, such as set.upper = "doc.name.upperAscii()".
    set: Settings,
}

impl Spec for DeriveSpec {
    const KIND: &str = "derive";

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let parsed = compiler.settings("set", &self.set, |text, names| {
            Ok((Expr::parse(text, names)?, squeezed(text)))
        });
        let meaning =
            parsed.iter().flat_map(|(field, (_, text))| [field.to_string(), text.clone()]);
        let generation = compiler.generation([Self::KIND.to_owned()].into_iter().chain(meaning));
        let mut fields: Vec<_> =
            parsed.into_iter().map(|(field, (expr, _))| (field, expr)).collect();
        // Each field comes after those that it reads. A cycle is reported with those among rules.
        for start in 0..fields.len() {
            let rest = &fields[start..];
            let waits = |expr: &Expr| {
                expr.fields().any(|read| rest.iter().any(|(field, _)| field.overlaps(read)))
            };
            let ready = rest.iter().position(|(_, expr)| !waits(expr)).unwrap_or(0);
            fields.swap(start, start + ready);
        }
        Some(follow::rule(Derive { fields }, generation))
    }
}

struct Derive {
    fields: Vec<(FieldPath, Expr)>,
}

impl Derive {
    fn edits(&self, document: &Document, params: &Captures, warnings: &Warnings) -> Edits {
        let (mut latest, mut edits) = (Cow::Borrowed(document), Edits::new());
        for (index, (field, expr)) in self.fields.iter().enumerate() {
            let value =
                warnings.check(format_args!("set.{field}"), expr.eval(&Scope::of(&latest, params)));
            let Some(edit) = follow::edit(document, field, value.clone()) else { continue };
            edits.push(edit);
            if self.fields[index + 1..]
                .iter()
                .any(|(_, later)| later.fields().any(|read| read.overlaps(field)))
            {
                match value {
                    Some(value) => field.set(&mut latest.to_mut().fields, value),
                    None => field.remove(&mut latest.to_mut().fields),
                }
            }
        }
        edits
    }
}

impl Follow for Derive {
    const TURN: Turn = Turn::Early;

    fn effects(&self, source: &Selection) -> Vec<Effect> {
        let effect = |(field, expr): &(FieldPath, Expr)| Effect {
            fires: Fires::On(expr.fields().cloned().collect()),
            // Reading the whole document, as `doc[key]` does, need not mean reading this field.
            certain: expr.fields().all(|read| !read.names().is_empty()),
            place: Some(source.clone()),
            fields: vec![Written::any(field, How::Derived)],
            exclusive: true,
            ..Effect::default()
        };
        self.fields.iter().map(effect).collect()
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        match self.edits(cx.change.document(), cx.params, &cx.warnings) {
            edits if edits.is_empty() => {
                Plan::Done(Outcome::Unchanged.because("the derived fields are right"))
            }
            edits => {
                Plan::run(follow::put_right(cx, edits, |current| Decision::by(self, cx, current)))
            }
        }
    }
}

#[async_trait]
impl Needs for Derive {
    async fn of(
        &self,
        _: &Survey<'_>,
        document: &Document,
        params: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits> {
        Ok(self.edits(document, params, warnings))
    }
}
