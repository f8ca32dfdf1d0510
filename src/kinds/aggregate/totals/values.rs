//! The values that totals show as.

use super::{Slot, Totals};
use crate::kinds::aggregate::formula::Field;
use crate::kinds::aggregate::function::Function;
use crate::value::{Exact, FieldPath, Sum, Value};

impl Totals {
    /// Each field with its values, or `None` where it is oversized. A `share` must add up with
    /// others, so it is not rounded, an average is its sum and count, and arithmetic has none.
    pub(in crate::kinds::aggregate) fn values<'a>(
        &'a self,
        fields: &'a [Field],
        share: bool,
    ) -> impl Iterator<Item = (&'a Field, Option<Vec<(FieldPath, Value)>>)> {
        let all = self.by_field(fields);
        all.filter(move |(field, _)| !share || field.formula.has_shares()).map(
            move |(field, slots)| {
                let value = |key| self.value(field, slots, key, share);
                let values = match (slots.first(), field.name.literal()) {
                    _ if slots.contains(&Slot::Oversized) => None,
                    (Some(Slot::Split(split)), _) => {
                        let keys = split.parts.iter().filter(|(_, (members, _))| *members > 0);
                        let entry = |(key, _): (&'a String, _)| {
                            Some((FieldPath::parse(key).ok()?, value(Some(key))))
                        };
                        Some(keys.filter_map(entry).collect())
                    }
                    (_, name) => name.map(|name| vec![(name.clone(), value(None))]),
                };
                (field, values)
            },
        )
    }

    fn value(
        &self,
        Field { formula, .. }: &Field,
        slots: &[Slot],
        key: Option<&str>,
        share: bool,
    ) -> Value {
        let number = |n: usize| slots.get(n)?.number(formula.functions.get(n)?, self.members, key);
        let Some((function, slot)) = formula.functions.first().zip(slots.first()) else {
            return Value::Null;
        };
        match (function, slot) {
            (Function::Avg(_), _) if share => {
                let sum = slot.part(self.members, key).and_then(|(_, sum)| sum);
                let share = |sum: &Sum| {
                    Value::map([("sum", sum.total().value()), ("count", sum.count().into())])
                };
                sum.map(share).into()
            }
            _ if share => number(0).map(|exact| exact.value()).into(),
            (_, Slot::First { value, .. }) if formula.is_bare() => {
                value.clone().map(|first| first.0).into()
            }
            (Function::Best { places: None, .. }, Slot::Ranking(ranking)) => {
                ranking.shown().next().into()
            }
            (_, Slot::Ranking(ranking)) => Value::Array(ranking.shown().collect()),
            (Function::Distinct(_), Slot::Tally(tally)) => {
                Value::Array(tally.present().map(|(item, _)| item.clone()).collect())
            }
            (_, Slot::Tally(tally)) => {
                let entry = |(key, n): (&Value, i64)| Some((key.as_str()?.to_owned(), n.into()));
                Value::Map(tally.present().filter_map(entry).collect())
            }
            _ => formula.value(&number),
        }
    }
}

impl Slot {
    /// Its function's number, over all `members` or those of one key.
    fn number(&self, function: &Function, members: i64, key: Option<&str>) -> Option<Exact> {
        let (members, sum) = self.part(members, key)?;
        match (function, self) {
            (Function::Count, _) => Some(members.max(0).into()),
            (_, Self::First { value, .. }) => Exact::as_printed(&value.as_ref()?.0),
            (Function::Avg(_), _) => sum?.average(),
            _ => sum.map(Sum::total),
        }
    }

    fn part(&self, members: i64, key: Option<&str>) -> Option<(i64, Option<&Sum>)> {
        match self {
            Self::Split(split) => split.parts.get(key?).map(|(members, sum)| (*members, Some(sum))),
            Self::Sum(sum) => Some((members, Some(sum))),
            _ => Some((members, None)),
        }
    }
}
