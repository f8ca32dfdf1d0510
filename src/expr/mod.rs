//! CEL over documents that have no schema, and the paths and field names built from it.

mod choice;
mod convert;
mod library;
mod machine;
mod name;
mod operators;
mod parse;
mod parts;
mod placeholder;
mod rewrite;
mod scope;
mod shape;
mod template;
#[cfg(test)]
mod tests;
mod types;
mod vars;

use std::sync::Arc;

use cel::common::ast::{Expr as Node, IdedExpr};
use regex::Regex;

use crate::value::{FieldPath, Value};
use scope::{Input, Root};

pub(crate) use choice::Choice;
pub(crate) use name::{FieldName, KEYS, MAX_COMPUTED_FIELDS, key};
pub(crate) use scope::{Scope, Vocabulary};
pub(crate) use shape::Syntax;
pub(crate) use template::Template;
pub(crate) use types::Types;
pub(crate) use vars::Vars;

/// A compiled expression.
#[derive(Clone, Debug)]
pub(crate) struct Expr {
    /// Rewritten so that it names its inputs by position.
    tree: IdedExpr,
    inputs: Vec<Input>,
    /// Its regular expressions that are constants.
    patterns: Arc<[Regex]>,
    gives: Types,
}

impl Expr {
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        Syntax::parse(text, vocabulary)?.compile(vocabulary)
    }

    /// Refuses one that gives none of `wanted`, whatever the document.
    pub(crate) fn giving(self, wanted: Types, user: &str) -> Result<Self, String> {
        wanted.admit(self.gives, user).map(|()| self)
    }

    pub(crate) fn condition(self) -> Result<Self, String> {
        self.giving(Types::BOOL, "a condition")
    }

    /// The error names types and functions, never a document's values.
    pub(crate) fn eval(&self, scope: &Scope) -> Result<Value, String> {
        // Most expressions are one field, which needs no interpreter.
        if let (Node::Ident(name), [input]) = (&self.tree.expr, &self.inputs[..])
            && name.starts_with('@')
        {
            let found = scope.read(input).map_err(|doubt| scope.warnings.add(doubt));
            return Ok(found.unwrap_or_default().into_owned());
        }
        let inputs = self.inputs.iter().map(|input| machine::load(scope.read(input)));
        let (result, doubts) = self.run(inputs.collect::<Result<_, _>>()?);
        doubts.into_iter().for_each(|doubt| scope.warnings.add(doubt));
        result
    }

    fn run(&self, inputs: Vec<machine::Loaded>) -> (Result<Value, String>, Vec<String>) {
        let (result, doubts) = machine::run(&self.tree, inputs, &self.patterns);
        (result.and_then(|result| convert::storable(&result)), doubts)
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
        self.inputs.iter().filter(|input| input.root.is_document()).flat_map(Input::fields)
    }

    /// Whether it reads one of `names` from `event`.
    pub(crate) fn reads_event(&self, names: &[&str]) -> bool {
        let wanted = |name: &String| names.contains(&name.as_str());
        let mut event = self.inputs.iter().filter(|input| input.root == Root::Event);
        event.any(|input| input.path.names().first().is_none_or(wanted))
    }

    /// Whether every write to the document moves it.
    pub(crate) fn reads_update_time(&self) -> bool {
        self.inputs.iter().any(|input| input.member_of(Root::Meta) == Some("updateTime"))
    }

    /// Whether two changes may give different values.
    pub(crate) fn varies(&self) -> bool {
        !self.inputs.is_empty()
    }

    /// Its value, if that depends on nothing.
    pub(crate) fn constant(&self) -> Option<Value> {
        self.inputs.is_empty().then(|| self.run(Vec::new()).0.ok())?
    }
}
