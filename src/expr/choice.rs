//! A field's value, or that it has none: an expression that may have `deleteField()` in a branch.

use super::{Expr, Scope, Syntax, Vocabulary};
use crate::value::Value;

pub(crate) enum Choice {
    Value(Expr),
    Nothing,
    Either(Expr, Box<[Choice; 2]>),
}

impl Choice {
    pub(crate) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        Self::compile(&Syntax::parse(text, vocabulary)?, vocabulary)
    }

    fn compile(syntax: &Syntax, vocabulary: &Vocabulary) -> Result<Self, String> {
        let (name, args) = syntax.call().unwrap_or_default();
        let either = match (name, &args[..]) {
            ("deleteField", []) => return Ok(Self::Nothing),
            (Syntax::CONDITIONAL, [condition, a, b]) => {
                Some((condition, [Self::compile(a, vocabulary)?, Self::compile(b, vocabulary)?]))
            }
            _ => None,
        };
        match either {
            None | Some((_, [Self::Value(_), Self::Value(_)])) => {
                syntax.compile(vocabulary).map(Self::Value)
            }
            Some((condition, both)) => {
                Ok(Self::Either(condition.compile(vocabulary)?.condition()?, both.into()))
            }
        }
    }

    pub(crate) fn eval(&self, scope: &Scope) -> Result<Option<Value>, String> {
        match self {
            Self::Value(expr) => expr.eval(scope).map(Some),
            Self::Nothing => Ok(None),
            Self::Either(condition, both) => {
                both[usize::from(!condition.holds(scope)?)].eval(scope)
            }
        }
    }

    pub(crate) fn exprs(&self) -> Vec<&Expr> {
        match self {
            Self::Value(expr) => vec![expr],
            Self::Nothing => Vec::new(),
            Self::Either(condition, both) => {
                [vec![condition], both[0].exprs(), both[1].exprs()].concat()
            }
        }
    }

    /// Its value, if that depends on nothing.
    pub(crate) fn constant(&self) -> Option<Value> {
        if let Self::Value(expr) = self { expr.constant() } else { None }
    }
}
