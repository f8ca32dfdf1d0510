//! What a mirror makes of one source.

use crate::event::DocPath;
use crate::expr::{Choice, Expr, FieldName, Scope, Syntax, Template, Types};
use crate::route::FieldPattern;
use crate::rule::{Compiler, Settings};
use crate::value::{FieldPath, FieldSet, Fields, MAX_DOCUMENT_BYTES, Value};

pub(super) struct Projection {
    pub condition: Option<Expr>,
    pub target: Template,
    /// With the fields that it may give.
    data: Option<(Expr, Vec<FieldPattern>)>,
    set: Vec<(FieldName, Choice)>,
}

/// The targets of one source, and what each shows.
#[derive(Default, PartialEq)]
pub(super) struct View {
    pub targets: Vec<DocPath>,
    pub values: Fields,
    /// The fields in `values` that are the rule's as a whole. No two overlap.
    pub fields: Vec<FieldPath>,
}

impl Projection {
    pub(super) fn compile(
        compiler: &mut Compiler,
        condition: Option<&str>,
        target: &str,
        data: Option<&str>,
        set: &Settings,
    ) -> Option<Self> {
        let data = data.or(set.is_empty().then_some("doc")).and_then(|text| {
            compiler.parse("data", |names| {
                let syntax = Syntax::parse(text, names)?;
                Ok((syntax.compile(names)?.giving(Types::MAP, "`data`")?, syntax.fields(names)))
            })
        });
        let set = (!set.is_empty()).then(|| compiler.settings("set", set, Choice::parse));
        let condition = compiler.condition("where", condition);
        Some(Self {
            condition,
            target: compiler.target(target)?,
            data,
            set: set.unwrap_or_default(),
        })
    }

    pub(super) fn exprs(&self) -> Vec<&Expr> {
        let set = self.set.iter().flat_map(|(name, value)| name.exprs().chain(value.exprs()));
        let data = self.data.iter().map(|(data, _)| data);
        self.condition.iter().chain(self.target.exprs()).chain(data).chain(set).collect()
    }

    /// Every field that it may give, and at least one.
    pub(super) fn written(&self) -> Vec<FieldPattern> {
        let data = self.data.iter().flat_map(|(_, fields)| fields);
        let all = self.set.iter().map(|(name, _)| name.pattern()).chain(data);
        let all: Vec<_> = all.cloned().collect();
        if all.is_empty() { vec![FieldPattern::any()] } else { all }
    }

    pub(super) fn view(&self, scope: &Scope) -> View {
        let holds = |condition: &Expr| scope.warnings.check("where", condition.holds(scope));
        if self.condition.as_ref().is_some_and(|condition| holds(condition) != Some(true)) {
            return View::default();
        }
        let mut targets =
            scope.warnings.check("target", self.target.documents(scope)).unwrap_or_default();
        if targets.extract_if(.., |target| *target == scope.doc.path).count() > 0 {
            scope.warnings.add("`target` names the source itself, which is left alone".into());
        }
        if targets.is_empty() {
            return View::default();
        }
        let mut values = scope.warnings.check("data", self.data(scope)).unwrap_or_default();
        let mut fields: Vec<_> = values.keys().map(|key| FieldPath::of([key])).collect();
        let mut taken = FieldSet::default();
        for (name, value) in &self.set {
            let paths = name.fields("set", scope);
            let evaluate = || scope.warnings.check(format_args!("set.{name}"), value.eval(scope));
            let fits = |it: &Value| name.fits("set", &paths, it.size(), MAX_DOCUMENT_BYTES, scope);
            let value = (!paths.is_empty()).then(evaluate).flatten().flatten().filter(fits);
            for path in paths {
                match &value {
                    _ if !taken.add(&path) => scope.warnings.add(name.in_use("set")),
                    Some(value) => {
                        path.set(&mut values, value.clone());
                        fields.push(path);
                    }
                    // What `set` hides must not show through when it fails.
                    None => path.remove(&mut values),
                }
            }
        }
        let mut outermost = FieldSet::default();
        fields.sort();
        fields.retain(|field| field.get(&values).is_some() && outermost.add(field));
        View { targets, values, fields }
    }

    fn data(&self, scope: &Scope) -> Result<Fields, String> {
        match self.data.as_ref().map_or(Ok(Value::Null), |(data, _)| data.eval(scope))? {
            Value::Null => Ok(Fields::new()),
            Value::Map(fields) => Ok(fields),
            other => Err(format!("it gave {}, not a map", other.type_name())),
        }
    }
}
