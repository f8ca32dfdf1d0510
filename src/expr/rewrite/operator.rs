//! Operators: refusing those that can never work, and making the rest gentle with null.

use cel::common::ast::{CallExpr, operators as op};

use super::tree::{function, literal_text, lookup};
use super::{Rewriter, Typed};
use crate::base::text::suggest;
use crate::event::Kind;
use crate::expr::Types;
use crate::expr::library::RANGE;
use crate::expr::operators::mismatch;
use crate::value::FieldPath;

const TIMES: Types = Types::TIME.or(Types::DURATION);
const ADDABLE: Types =
    Types::NUMBER.or(Types::TEXT).or(Types::BYTES).or(Types::LIST).or(Types::MAP).or(TIMES);

impl Typed {
    /// As a condition, to which null is false.
    pub(super) fn truth(self) -> Result<Self, String> {
        Types::BOOL.or(Types::NULL).admit(self.gives, "a condition")?;
        match self.gives {
            Types::BOOL => Ok(self),
            _ => Self::of(vec![self], Types::BOOL, |args| function("@truth", args)),
        }
    }
}

impl Rewriter<'_> {
    pub(super) fn operator(&mut self, call: &CallExpr) -> Result<Typed, String> {
        check_kind(call)?;
        let (name, mut args) = (call.func_name.as_str(), self.each(&call.args)?);
        let symbol = name.trim_matches('_');
        let [a, b] = [0, 1].map(|n| args.get(n).map_or(Types::ANY, |arg| arg.gives.unless_null()));
        let (called, gives) = match name {
            op::LOGICAL_NOT | op::LOGICAL_AND | op::LOGICAL_OR => {
                args = args.into_iter().map(Typed::truth).collect::<Result<_, _>>()?;
                (name.to_owned(), Types::BOOL)
            }
            op::CONDITIONAL => {
                let condition = args.remove(0).truth()?;
                let gives = args.iter().map(|arg| arg.gives).reduce(Types::or);
                args.insert(0, condition);
                (name.to_owned(), gives.unwrap_or(Types::ANY))
            }
            op::EQUALS
            | op::NOT_EQUALS
            | op::LESS
            | op::LESS_EQUALS
            | op::GREATER
            | op::GREATER_EQUALS
                if !a.meets(b) && a != Types::NULL && b != Types::NULL =>
            {
                return Err(mismatch(symbol, a, b));
            }
            op::EQUALS | op::NOT_EQUALS => (name.to_owned(), Types::BOOL),
            op::LESS | op::LESS_EQUALS | op::GREATER | op::GREATER_EQUALS => {
                (format!("@{symbol}"), Types::BOOL)
            }
            op::ADD | op::SUBSTRACT | op::MULTIPLY | op::DIVIDE | op::MODULO => {
                (format!("@{symbol}"), result_of(name, a, b).ok_or_else(|| mismatch(symbol, a, b))?)
            }
            op::IN => {
                RANGE.admit(b, "`in`")?;
                ("@within".to_owned(), Types::BOOL)
            }
            op::INDEX => ("@field".to_owned(), Types::ANY),
            op::OPT_INDEX | op::OPT_SELECT => ("@optional".to_owned(), Types::ANY),
            _ => (name.to_owned(), Types::ANY),
        };
        Typed::of(args, gives, |args| function(&called, args))
    }
}

/// What arithmetic on such values gives, if it ever works.
fn result_of(operator: &str, a: Types, b: Types) -> Option<Types> {
    let (alike, with_times) = match operator {
        op::SUBSTRACT if [a, b] == [Types::TIME; 2] => return Some(Types::DURATION),
        op::ADD => (ADDABLE, true),
        op::SUBSTRACT => (Types::NUMBER, true),
        _ => (Types::NUMBER, false),
    };
    let gives = a.and(b).and(alike);
    let gives =
        if with_times && a.meets(TIMES) && b.meets(TIMES) { gives.or(TIMES) } else { gives };
    gives.meets(Types::ANY).then_some(gives)
}

/// `event.kind == 'create'` would just never hold.
fn check_kind(call: &CallExpr) -> Result<(), String> {
    let (kinds, [kind, text]) = (Kind::ALL.map(Kind::as_str), &call.args[..]) else {
        return Ok(());
    };
    match literal_text(text) {
        Some(text)
            if matches!(&*call.func_name, op::EQUALS | op::NOT_EQUALS)
                && lookup(kind) == Some(("event", FieldPath::of(["kind"])))
                && !kinds.contains(&text) =>
        {
            Err(format!("`event.kind` is never '{text}'; {}", suggest(text, kinds)))
        }
        _ => Ok(()),
    }
}
