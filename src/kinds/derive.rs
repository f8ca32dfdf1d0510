//! `[derive.NAME]`: fields that follow from the document itself, and from those that it reads.

use std::borrow::Cow;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Result;
use crate::base::text::squeezed;
use crate::event::{Document, Kind};
use crate::expr::{Choice, Expr, FieldName, Scope};
use crate::route::{Captures, Selection};
use crate::rule::follow::{self, Decision, Follow, Needs, Survey};
use crate::rule::{
    AsOf, Board, Claim, Compiler, Cx, Effect, Fires, Found, How, Outcome, Plan, Reading, Reads,
    Rule, Settings, Site, Spec, Turn, Wanted, Warnings, Written, lay_out,
};
use crate::store::Edits;
use crate::value::{FieldPath, FieldSet, MAX_DOCUMENT_BYTES, Value};

/// Keeps fields that follow from the document itself, and from those that it reads.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("required" = ["set"]))]
pub(super) struct DeriveSpec {
    /// An expression for each field, such as set.upper = "doc.name.upper()".
    set: Settings,
}

impl Spec for DeriveSpec {
    const KIND: &str = "derive";
    const READS: Reading = Reading::Followed;

    fn compile(self, compiler: &mut Compiler) -> Option<Box<dyn Rule>> {
        let parsed = compiler.settings("set", &self.set, |text, names| {
            Ok((Choice::parse(text, names)?, squeezed(text)))
        });
        let meaning =
            parsed.iter().flat_map(|(field, (_, text))| [field.to_string(), text.clone()]);
        let read = Some(compiler.text_of("read")).filter(|text| !text.is_empty());
        let generation =
            compiler.generation([Self::KIND.to_owned()].into_iter().chain(meaning).chain(read));
        let mut fields: Vec<_> =
            parsed.into_iter().map(|(name, (value, _))| Field { name, value }).collect();
        if fields.iter().flat_map(Field::exprs).any(Expr::reads_update_time) {
            compiler.error(&["set"], "each write moves `meta.updateTime`, so the field would never be right; use a timestamps rule");
        }
        // Each field comes after those that it reads. A cycle is reported with those among rules.
        for start in 0..fields.len() {
            let rest = &fields[start..];
            let waits = |field: &Field| rest.iter().any(|other| field.reads_from(other));
            let ready = rest.iter().position(|field| !waits(field)).unwrap_or(0);
            fields.swap(start, start + ready);
        }
        let reads = compiler.take_reads().used_by(compiler, fields.iter().flat_map(Field::exprs));
        Some(follow::rule(Derive { fields, reads }, generation))
    }
}

struct Derive {
    fields: Vec<Field>,
    reads: Reads,
}

struct Field {
    name: FieldName,
    value: Choice,
}

impl Field {
    fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.name.exprs().chain(self.value.exprs())
    }

    fn reads(&self) -> impl Iterator<Item = &FieldPath> {
        self.exprs().flat_map(Expr::fields)
    }

    /// No top-level field that data picks is ever one that the rule reads.
    fn reads_from(&self, other: &Self) -> bool {
        let written = other.name.pattern();
        !written.is_open() && self.reads().any(|read| written.touches(read))
    }
}

impl Derive {
    fn edits(&self, site: Site, board: Option<&Board>, scope: Scope) -> Edits {
        // Only a name that data picks can meet them, since `check` and the board settle the rest.
        let board =
            board.filter(|_| self.fields.iter().any(|field| field.name.pattern().is_open()));
        let board = board.filter(|board| board.generation(site.route.id()).is_some());
        let others = board.map(|board| board.kept_by_others(site.route.id(), &scope.doc.path));
        let others = others.iter().flatten().copied().chain(&site.route.neighbours);
        let (mut latest, mut values) = (Cow::Borrowed(scope.doc), Wanted::new());
        let mut taken = FieldSet::default();
        for (index, field @ Field { name, value }) in self.fields.iter().enumerate() {
            let scope = Scope { doc: &latest, ..scope };
            let mut paths = name.fields("set", &scope);
            if name.literal().is_none() {
                paths.retain(|path| self.is_free(others.clone(), &scope, field, path, &mut taken));
            }
            let evaluate = || scope.warnings.check(format_args!("set.{name}"), value.eval(&scope));
            let value = if paths.is_empty() { None } else { evaluate().flatten() };
            let fits =
                |value: &Value| name.fits("set", &paths, value.size(), MAX_DOCUMENT_BYTES, &scope);
            let value = value.filter(|value| name.literal().is_some() || fits(value));
            // Only its own value shows a top-level field that data picks to be the rule's.
            paths.retain(|_| value.is_some() || !name.pattern().is_open());
            if self.fields[index + 1..].iter().any(|later| later.reads_from(field)) {
                let fields = &mut latest.to_mut().fields;
                name.pattern().remove_from(fields);
                let given = paths.iter().filter_map(|path| Some((path, value.clone()?)));
                given.for_each(|(path, value)| path.set(fields, value));
            }
            values.extend(std::iter::repeat_n(value, paths.len()).zip(paths).map(|(v, p)| (p, v)));
        }
        let patterns = self.fields.iter().map(|field| field.name.pattern());
        let wanted = lay_out(patterns, values, &scope.doc.fields).into_iter();
        wanted.filter_map(|(field, value)| follow::edit(scope.doc, &field, value)).collect()
    }

    /// The source's fields that one of the rule's follows from.
    fn taken<'a>(&'a self, field: &'a Field) -> impl Iterator<Item = &'a FieldPath> {
        self.reads.with_theirs(field.exprs().collect()).into_iter().flat_map(Expr::fields)
    }

    /// Whether the change could have made any field wrong.
    fn is_concerned(&self, cx: &Cx) -> bool {
        let concerns = |field: &Field, changed: &FieldPath| {
            field.name.pattern().touches(changed)
                || self.taken(field).any(|it| it.overlaps(changed))
        };
        cx.change.kind() != Kind::Updated
            || cx
                .change
                .changed()
                .iter()
                .any(|it| self.fields.iter().any(|field| concerns(field, it)))
    }

    fn write<'a>(&'a self, cx: &'a Cx<'a>, edits: Edits) -> Plan<'a> {
        match edits.is_empty() {
            true => Plan::Done(Outcome::Unchanged.because("the derived fields are right")),
            false => Plan::run(follow::put_right(cx, edits, |now| Decision::by(self, cx, now))),
        }
    }

    /// Whether a field that data has picked is none that the rule reads, or that is spoken for.
    fn is_free<'a>(
        &self,
        mut others: impl Iterator<Item = &'a Claim>,
        scope: &Scope,
        field: &Field,
        path: &FieldPath,
        taken: &mut FieldSet,
    ) -> bool {
        let named = self.fields.iter().filter_map(|field| field.name.literal());
        let read = self
            .fields
            .iter()
            .flat_map(|it| self.taken(it))
            .filter(|_| field.name.pattern().is_open());
        let mut own = named.chain(read.filter(|read| !read.names().is_empty()));
        let is_free = !own.any(|own| own.overlaps(path))
            && !others.any(|claim| claim.touches(&scope.doc.path, path))
            && !field.name.pattern().would_replace(path, &scope.doc.fields)
            && taken.add(path);
        if !is_free {
            scope.warnings.add(field.name.in_use("set"));
        }
        is_free
    }
}

impl Follow for Derive {
    const TURN: Turn = Turn::Early;

    fn effects(&self, source: &Selection) -> Vec<Effect> {
        let effect = |field: &Field| Effect {
            fires: Fires::On(self.taken(field).cloned().collect()),
            // Reading the whole document, as `doc[key]` does, need not mean reading this field.
            certain: field.reads().all(|read| !read.names().is_empty())
                && field.name.literal().is_some()
                && !field.exprs().any(Expr::is_related),
            place: Some(source.clone()),
            fields: vec![Written::any(field.name.pattern(), How::Derived)],
            exclusive: true,
            ..Effect::default()
        };
        let effects =
            |field| effect(field).and_by_reads(&self.reads, &Vec::from_iter(field.exprs()));
        self.fields.iter().flat_map(effects).collect()
    }

    fn reads(&self) -> Option<&Reads> {
        Some(&self.reads)
    }

    fn plan<'a>(&'a self, cx: &'a Cx<'a>) -> Plan<'a> {
        let board = cx.site.database.control.last_known().map(|(board, _)| board);
        let edits = move |scope: &Scope| self.edits(cx.site, board.as_deref(), *scope);
        match self.reads.attempt(cx.scope(), None, &Found::default(), &edits) {
            Ok(edits) => self.write(cx, edits),
            Err(_) if !self.is_concerned(cx) => self.write(cx, Edits::new()),
            // Any read since this version will do: a later change to what was read finds the source.
            // That makes each echo the second look at a write, which may have been of a stale value.
            Err(_) => Plan::run(async move {
                let written = cx.change.document().update_time;
                let as_of = if cx.is_sample() { AsOf::Now } else { AsOf::AtLeast(written) };
                self.write(cx, self.reads.resolve(cx.site, cx.scope(), as_of, edits).await?)
                    .finish()
                    .await
            }),
        }
    }
}

#[async_trait]
impl Needs for Derive {
    async fn of(
        &self,
        survey: &Survey<'_>,
        document: &Document,
        params: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits> {
        let (site, scope) = (survey.site, survey.site.scope(document, params, warnings));
        let edits = |scope: &Scope| self.edits(site, Some(&survey.board), *scope);
        self.reads.resolve(site, scope, survey.as_of, edits).await
    }

    async fn of_page(
        &self,
        survey: &Survey<'_>,
        page: &[(Document, Captures)],
        problems: &Warnings,
    ) -> Result<Vec<Edits>> {
        let (site, drawn) = (survey.site, Vec::from_iter(page.iter().map(|_| Warnings::default())));
        let scopes = page.iter().zip(&drawn).map(|((doc, params), it)| site.scope(doc, params, it));
        let edits = |scope: &Scope| self.edits(site, Some(&survey.board), *scope);
        let all =
            self.reads.resolve_all(site, &Vec::from_iter(scopes), survey.as_of, edits).await?;
        page.iter().zip(&drawn).for_each(|((doc, _), drawn)| problems.add_about(&doc.path, drawn));
        Ok(all)
    }
}
