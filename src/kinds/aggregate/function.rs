//! The aggregate functions, and what one document gives to each.

use std::collections::BTreeSet;

use crate::base::text::suggest;
use crate::event::escape_name;
use crate::expr::{Expr, Scope, Syntax, Vocabulary};
use crate::store::Direction;
use crate::value::{Ordered, Value, is_reserved};

const NAMES: [&str; 8] = ["count", "sum", "avg", "min", "max", "distinct", "countBy", "round"];

#[derive(Debug)]
pub(super) enum Function {
    Count,
    Sum {
        of: Expr,
        digits: Option<i32>,
    },
    Avg {
        of: Expr,
        digits: Option<i32>,
    },
    /// The first value in this direction: `min` or `max`.
    First(Expr, Direction),
    Distinct(Expr),
    CountBy(Expr),
}

impl Function {
    pub(super) fn parse(text: &str, vocabulary: &Vocabulary) -> Result<Self, String> {
        Self::compile(&Syntax::parse(text)?, None, vocabulary)
    }

    fn compile(
        syntax: &Syntax,
        digits: Option<i32>,
        vocabulary: &Vocabulary,
    ) -> Result<Self, String> {
        let call = syntax.call().filter(|(name, _)| name.starts_with(char::is_alphabetic));
        let (name, args) = call.ok_or(
            "a field is one function, such as `sum(doc.amount)`; arithmetic goes inside it",
        )?;
        let rounds =
            "`round` takes a sum or an average, and 0 to 15 digits, as in `round(avg(doc.x), 2)`";
        match (name, &args[..]) {
            ("sum", [of]) => Ok(Self::Sum { of: of.compile(vocabulary)?, digits }),
            ("avg", [of]) => Ok(Self::Avg { of: of.compile(vocabulary)?, digits }),
            _ if digits.is_some() => Err(rounds.into()),
            ("round", [inner, digits]) => {
                let digits =
                    digits.integer().filter(|digits| (0..=15).contains(digits)).ok_or(rounds)?;
                Self::compile(inner, Some(digits as i32), vocabulary)
            }
            ("round", _) => Err(rounds.into()),
            ("count", []) => Ok(Self::Count),
            ("count", _) => {
                Err("`count()` takes no argument; filter with `where`, or use `sum(cond ? 1 : 0)`"
                    .into())
            }
            ("min", [of]) => Ok(Self::First(of.compile(vocabulary)?, Direction::Ascending)),
            ("max", [of]) => Ok(Self::First(of.compile(vocabulary)?, Direction::Descending)),
            ("distinct", [of]) => Ok(Self::Distinct(of.compile(vocabulary)?)),
            ("countBy", [of]) => Ok(Self::CountBy(of.compile(vocabulary)?)),
            _ if NAMES.contains(&name) => {
                Err(format!("`{name}` takes one argument, as in `{name}(doc.x)`"))
            }
            _ => Err(format!("unknown aggregate function `{name}`; {}", suggest(name, NAMES))),
        }
    }

    pub(super) fn adds_up(&self) -> bool {
        matches!(self, Self::Count | Self::Sum { .. } | Self::Avg { .. })
    }

    pub(super) fn operand(&self) -> Option<&Expr> {
        match self {
            Self::Count => None,
            Self::Sum { of, .. }
            | Self::Avg { of, .. }
            | Self::First(of, _)
            | Self::Distinct(of)
            | Self::CountBy(of) => Some(of),
        }
    }

    /// What a document gives to this function. Null is nothing.
    pub(super) fn contribution(&self, scope: &Scope) -> Result<Value, String> {
        let Some(operand) = self.operand() else { return Ok(Value::Null) };
        let value = operand.eval(scope)?;
        match self {
            Self::Distinct(_) => distinct_items(value, Ok),
            Self::CountBy(_) => distinct_items(value, key),
            Self::First(..) => Ok(value),
            _ => Ok(if value.as_double().is_some() { value } else { Value::Null }),
        }
    }
}

/// A list counts once for each distinct item, as it does in a target.
fn distinct_items(
    value: Value,
    convert: fn(Value) -> Result<Value, String>,
) -> Result<Value, String> {
    let items = match value {
        Value::Array(items) => items,
        other => vec![other],
    };
    let present = items.into_iter().filter(|item| *item != Value::Null);
    let set = present
        .map(|item| convert(item.normalized()).map(Ordered))
        .collect::<Result<BTreeSet<_>, _>>()?;
    Ok((!set.is_empty()).then(|| set.into_iter().map(|item| item.0).collect::<Vec<_>>()).into())
}

/// A value as a map key that Firestore accepts.
fn key(value: Value) -> Result<Value, String> {
    let text = match value {
        Value::String(text) if is_reserved(&text) => escape_name(&text),
        Value::String(text) | Value::Reference(text) => text,
        Value::Bool(b) => b.to_string(),
        Value::Integer(n) => n.to_string(),
        Value::Double(x) => format!("{x:?}").replace("inf", "Infinity"),
        Value::Timestamp(time) => time.to_string(),
        other => return Err(format!("{} cannot be a key", other.type_name())),
    };
    // The whole field path, of which the key is the end, may take 1,500 bytes.
    match (1..=1000).contains(&text.len()) {
        true => Ok(text.into()),
        false => Err("a key must have 1 to 1,000 bytes".into()),
    }
}
