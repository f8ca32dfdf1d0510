//! CEL over documents that have no schema, and target paths built from it.

mod convert;
mod functions;
mod rewrite;
mod scope;
mod shape;
mod template;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};

use cel::common::ast::{Expr as Node, IdedExpr};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;

use crate::value::{FieldPath, Value};
use scope::{Input, Root};

pub(crate) use scope::{Scope, Vocabulary};
pub(crate) use shape::Syntax;
pub(crate) use template::Template;

/// A compiled expression.
#[derive(Clone, Debug)]
pub(crate) struct Expr {
    /// Rewritten so that it names its inputs by position.
    tree: IdedExpr,
    inputs: Vec<Input>,
}

impl Expr {
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        Syntax::parse(text)?.compile(vocabulary)
    }

    /// The error names types and functions, never a document's values.
    pub(crate) fn eval(&self, scope: &Scope) -> Result<Value, String> {
        // Most expressions are one field, which needs no interpreter.
        if let (Node::Ident(name), [input]) = (&self.tree.expr, &self.inputs[..])
            && name.starts_with('@')
        {
            return Ok(scope.read(input).into_owned());
        }
        let load = |input| convert::to_cel(&scope.read(input));
        let inputs = Loaded(self.inputs.iter().map(load).collect::<Result<_, _>>()?);
        // The interpreter can panic at the edges of its date arithmetic.
        let result = catch_unwind(AssertUnwindSafe(|| functions::run(&self.tree, &inputs)));
        convert::from_cel(&result.unwrap_or_else(|_| Err("a value is out of range".into()))?)
    }

    /// Evaluates a condition. A missing field is false.
    pub(crate) fn holds(&self, scope: &Scope) -> Result<bool, String> {
        match self.eval(scope)? {
            Value::Bool(holds) => Ok(holds),
            Value::Null => Ok(false),
            other => Err(format!("the condition gave {}, not a boolean", other.type_name())),
        }
    }

    /// The document fields that it reads. The empty path is the whole document.
    pub(crate) fn fields(&self) -> impl Iterator<Item = &FieldPath> {
        self.inputs.iter().filter(|input| input.root.is_document()).map(|input| &input.path)
    }

    /// Whether it reads one of `names` from `event`.
    pub(crate) fn reads_event(&self, names: &[&str]) -> bool {
        let wanted = |name: &String| names.contains(&name.as_str());
        let mut event = self.inputs.iter().filter(|input| input.root == Root::Event);
        event.any(|input| input.path.names().first().is_none_or(wanted))
    }

    /// Whether two changes may give different values.
    pub(crate) fn varies(&self) -> bool {
        !self.inputs.is_empty()
    }

    /// Its value, if that depends on nothing.
    pub(crate) fn constant(&self) -> Option<Value> {
        let run = || convert::from_cel(&functions::run(&self.tree, &Loaded(Vec::new())).ok()?).ok();
        self.inputs.is_empty().then(|| catch_unwind(AssertUnwindSafe(run)).ok()?)?
    }
}

/// The inputs of one evaluation, each with the cost of using it.
struct Loaded(Vec<(Box<dyn Val>, usize)>);

impl VariableResolver for Loaded {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let (value, cost) = self.0.get(variable.strip_prefix('@')?.parse::<usize>().ok()?)?;
        functions::spend(*cost).ok()?;
        Some(CowVal::Borrowed(value.as_ref()))
    }
}
