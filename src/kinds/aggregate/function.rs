//! The aggregate functions, and what one document gives to each.

use std::collections::BTreeSet;

use super::totals::ranking;
use crate::base::text::suggest;
use crate::expr::{self, Expr, Scope, Syntax, Types, Vocabulary};
use crate::store::Direction;
use crate::value::{Ordered, Sum, Value};

const NAMES: [&str; 13] = [
    "count", "countIf", "sum", "avg", "min", "max", "distinct", "countBy", "maxBy", "minBy", "top",
    "bottom", "round",
];
const MAX_PLACES: i64 = 1000;

#[derive(Debug)]
pub(super) enum Function {
    Count,
    CountIf(Expr),
    Sum(Expr),
    Avg(Expr),
    /// The first value in this direction: `min` or `max`.
    First(Expr, Direction),
    Distinct(Expr),
    CountBy(Expr),
    /// Something of the first members in this direction: a list of `places`, or else just one.
    Best {
        of: Expr,
        by: Expr,
        direction: Direction,
        places: Option<usize>,
    },
}

/// What a function may give to one field.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub bytes: usize,
    pub depth: usize,
    /// Whether the field does arithmetic with it.
    pub only_numbers: bool,
}

impl Function {
    pub(super) fn compile(
        name: &str,
        args: &[Syntax],
        vocabulary: &Vocabulary,
    ) -> Result<Self, String> {
        let compile = |arg: &Syntax| arg.compile(vocabulary);
        let giving =
            |arg, types: Types| compile(arg)?.giving(types.or(Types::LIST), &format!("`{name}`"));
        let direction = match name {
            "min" | "minBy" | "bottom" => Direction::Ascending,
            _ => Direction::Descending,
        };
        let best = |of, by, places| {
            Ok(Self::Best { of: compile(of)?, by: compile(by)?, direction, places })
        };
        match (name, args) {
            ("count", []) => Ok(Self::Count),
            ("countIf", [condition]) => compile(condition)?.condition().map(Self::CountIf),
            ("sum", [of]) => giving(of, Types::NUMBER).map(Self::Sum),
            ("avg", [of]) => giving(of, Types::NUMBER).map(Self::Avg),
            ("min" | "max", [of]) => Ok(Self::First(compile(of)?, direction)),
            ("distinct", [of]) => compile(of).map(Self::Distinct),
            ("countBy", [of]) => giving(of, expr::KEYS).map(Self::CountBy),
            ("maxBy" | "minBy", [of, by]) => best(of, by, None),
            ("top" | "bottom", [places, of, by]) => {
                let places = places.constant(vocabulary).and_then(|places| places.as_integer());
                let places = places.filter(|places| (1..=MAX_PLACES).contains(places));
                let fix =
                    || format!("`{name}` starts with a number of places, from 1 to {MAX_PLACES}");
                best(of, by, Some(places.ok_or_else(fix)? as usize))
            }
            ("count", _) => Err("`count()` takes no argument; use `countIf(…)`, or `where`".into()),
            ("maxBy" | "minBy", _) => Err(format!(
                "`{name}` takes a value and a rank, as in `{name}(doc.text, doc.sentAt)`"
            )),
            ("top" | "bottom", _) => Err(format!(
                "`{name}` takes places, a value and a rank, as in `{name}(3, meta.id, doc.score)`"
            )),
            _ if NAMES.contains(&name) => {
                Err(format!("`{name}` takes one argument, as in `{name}(doc.x)`"))
            }
            _ => Err(format!("unknown aggregate function `{name}`; {}", suggest(name, NAMES))),
        }
    }

    pub(super) fn adds_up(&self) -> bool {
        matches!(self, Self::Count | Self::CountIf(_) | Self::Sum(_) | Self::Avg(_))
    }

    pub(super) fn operands(&self) -> impl Iterator<Item = &Expr> {
        let both = match self {
            Self::Count => [None, None],
            Self::CountIf(of)
            | Self::Sum(of)
            | Self::Avg(of)
            | Self::First(of, _)
            | Self::Distinct(of)
            | Self::CountBy(of) => [Some(of), None],
            Self::Best { of, by, .. } => [Some(of), Some(by)],
        };
        both.into_iter().flatten()
    }

    /// The direction in which the members' records are read to find the next one, if they ever are.
    pub(super) fn order_of_members(&self) -> Option<Direction> {
        match self {
            Self::First(_, direction) => Some(*direction),
            Self::Best { .. } => Some(Direction::Ascending),
            _ => None,
        }
    }

    /// What a document gives to this function. Null is nothing. `left_out` is told of any part of
    /// it that does not count.
    pub(super) fn contribution(
        &self,
        scope: &Scope,
        room: Room,
        left_out: &dyn Fn(String),
    ) -> Result<Value, String> {
        let is_number = |value: &Value| {
            let admitted = Types::NUMBER.or(Types::NULL).admit(Types::of(value), "it");
            admitted.map_err(left_out).is_ok() && *value != Value::Null
        };
        Ok(match self {
            Self::Count => Value::Null,
            Self::CountIf(condition) => condition.holds(scope)?.then_some(1).into(),
            Self::Sum(of) | Self::Avg(of) => match of.eval(scope)? {
                Value::Array(items) => {
                    let mut sum = Sum::default();
                    items.iter().filter(|item| is_number(item)).for_each(|item| sum.add(item, 1));
                    (sum.count() > 0).then(|| sum.encode()).into()
                }
                value => Some(value).filter(is_number).into(),
            },
            Self::First(of, _) => match of.eval(scope)? {
                // Or the order of events would decide which of two zeros is shown.
                Value::Double(x) => (x + 0.0).into(),
                value => Some(value).filter(|value| !room.only_numbers || is_number(value)).into(),
            },
            Self::Distinct(of) => distinct_items(of.eval(scope)?, Some),
            Self::CountBy(of) => distinct_items(of.eval(scope)?, |item| {
                expr::key(item).map(Value::from).map_err(left_out).ok()
            }),
            Self::Best { of, by, direction, places } => match by.eval(scope)? {
                Value::Null => Value::Null,
                Value::Array(ranks) if ranks.first() == Some(&Value::Null) => Value::Null,
                by => {
                    let shown = of.eval(scope)?;
                    let entry = ranking::entry(&by, *direction, &scope.doc.path, &shown);
                    let bytes = room.bytes / places.unwrap_or(1);
                    if entry.len().max(shown.size()) > bytes {
                        return Err(format!("the value and its rank may take {bytes} bytes"));
                    } else if shown.depth() + 2 * usize::from(places.is_some()) > room.depth {
                        return Err("the value is nested too deep for the target".into());
                    }
                    Value::Bytes(entry)
                }
            },
        })
    }
}

/// A list counts once for each distinct item, as it does in a target.
fn distinct_items(value: Value, convert: impl Fn(Value) -> Option<Value>) -> Value {
    let present = value.into_items().into_iter().filter(|item| *item != Value::Null);
    let set: BTreeSet<_> =
        present.filter_map(|item| convert(item.normalized())).map(Ordered).collect();
    (!set.is_empty()).then(|| set.into_iter().map(|item| item.0).collect::<Vec<_>>()).into()
}
