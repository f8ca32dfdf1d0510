//! A group's exact totals, and the fields that they show as.

use std::collections::BTreeMap;

use super::function::Function;
use super::sum::Sum;
use crate::store::Direction;
use crate::value::{FieldPath, Ordered, Value};

/// Shared by a rule's `distinct` and `countBy` fields. Both are well inside Firestore's limits
/// on a document's size and index entries, which leaves room for the target's own fields.
const TALLY_BYTES: usize = 500_000;
const TALLY_ENTRIES: usize = 15_000;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Totals {
    pub members: i64,
    /// One for each of the rule's fields.
    slots: Vec<Slot>,
}

#[derive(Clone, Debug, PartialEq)]
enum Slot {
    Count,
    Sum(Sum),
    /// `lost` means that the holder left, so the members must be asked for the next.
    First {
        value: Option<Ordered>,
        direction: Direction,
        lost: bool,
    },
    Tally(Tally),
    /// A tally that outgrew its share. Only a recount brings it back.
    Oversized,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Tally {
    counts: BTreeMap<Ordered, i64>,
    bytes: usize,
}

impl Tally {
    fn add(&mut self, item: &Value, times: i64) {
        let (key, size) = (Ordered(item.clone()), item.size() + 12);
        let before =
            self.counts.remove(&key).inspect(|_| self.bytes = self.bytes.saturating_sub(size));
        let after = before.unwrap_or(0).saturating_add(times);
        if after != 0 {
            self.counts.insert(key, after);
            self.bytes += size;
        }
    }

    fn present(&self) -> impl Iterator<Item = (&Value, i64)> {
        self.counts.iter().map(|(item, count)| (&item.0, *count)).filter(|(_, count)| *count > 0)
    }
}

impl Totals {
    pub(super) fn empty(fields: &[(FieldPath, Function)]) -> Self {
        let slot = |(_, function): &(_, Function)| match function {
            Function::Count => Slot::Count,
            Function::Sum { .. } | Function::Avg { .. } => Slot::Sum(Sum::default()),
            Function::First(_, direction) => {
                Slot::First { value: None, direction: *direction, lost: false }
            }
            Function::Distinct(_) | Function::CountBy(_) => Slot::Tally(Tally::default()),
        };
        Self { members: 0, slots: fields.iter().map(slot).collect() }
    }

    /// Puts a member in, with `times` 1, or takes it out, with -1.
    pub(super) fn add(&mut self, values: &[Value], times: i64) {
        self.members = self.members.saturating_add(times);
        for (slot, value) in
            self.slots.iter_mut().zip(values).filter(|(_, value)| **value != Value::Null)
        {
            match slot {
                Slot::Sum(sum) => sum.add(value, times),
                Slot::First { value: first, direction, .. } if times > 0 => {
                    offer(first, value, *direction)
                }
                Slot::First { value: first, lost, .. } => {
                    *lost |= first.as_ref().is_none_or(|first| first.0.order(value).is_eq());
                }
                Slot::Tally(tally) => value
                    .as_array()
                    .unwrap_or_default()
                    .iter()
                    .for_each(|item| tally.add(item, times)),
                Slot::Count | Slot::Oversized => {}
            }
        }
        self.drop_oversized();
    }

    /// Puts in all of another's members, or takes them out.
    pub(super) fn merge(&mut self, other: &Self, times: i64) {
        self.members = self.members.saturating_add(other.members.saturating_mul(times));
        for (slot, other) in self.slots.iter_mut().zip(&other.slots) {
            match (slot, other) {
                (Slot::Sum(sum), Slot::Sum(other)) => sum.merge(other, times),
                (Slot::First { lost, .. }, _) if times < 0 => *lost = true,
                (Slot::First { value, direction, .. }, Slot::First { value: Some(other), .. }) => {
                    offer(value, &other.0, *direction);
                }
                (Slot::Tally(tally), Slot::Tally(other)) => {
                    other
                        .counts
                        .iter()
                        .for_each(|(item, count)| tally.add(&item.0, count.saturating_mul(times)));
                }
                (slot, Slot::Oversized) => *slot = Slot::Oversized,
                _ => {}
            }
        }
        self.drop_oversized();
    }

    fn drop_oversized(&mut self) {
        let shares = self
            .slots
            .iter()
            .filter(|slot| matches!(slot, Slot::Tally(_) | Slot::Oversized))
            .count();
        for slot in &mut self.slots {
            if matches!(slot, Slot::Tally(t) if t.bytes * shares > TALLY_BYTES || t.counts.len() * shares > TALLY_ENTRIES)
            {
                *slot = Slot::Oversized;
            }
        }
    }

    pub(super) fn oversized(&self) -> impl Iterator<Item = usize> {
        self.slots
            .iter()
            .enumerate()
            .filter(|(_, slot)| **slot == Slot::Oversized)
            .map(|(index, _)| index)
    }

    /// The `min` and `max` fields whose holder has left.
    pub(super) fn lost(&self) -> Vec<(usize, Direction)> {
        let lost = |(index, slot): (usize, &Slot)| match slot {
            Slot::First { direction, lost: true, .. } => Some((index, *direction)),
            _ => None,
        };
        self.slots.iter().enumerate().filter_map(lost).collect()
    }

    /// Settles a lost `min` or `max`, from candidates that include the right one.
    pub(super) fn recover<'a>(
        &mut self,
        index: usize,
        candidates: impl Iterator<Item = &'a Value>,
    ) {
        if let Some(Slot::First { value, direction, lost }) = self.slots.get_mut(index) {
            (*value, *lost) = (None, false);
            candidates
                .filter(|c| **c != Value::Null)
                .for_each(|candidate| offer(value, candidate, *direction));
        }
    }

    /// Each field's value, or `None` where it is oversized. A `share` must add up with others,
    /// so it is not rounded, and an average is its sum and count.
    pub(super) fn show(
        &self,
        fields: &[(FieldPath, Function)],
        share: bool,
    ) -> Vec<(FieldPath, Option<Value>)> {
        let value = |function: &Function, slot: &Slot| {
            Some(match (function, slot) {
                (_, Slot::Count) => self.members.max(0).into(),
                (Function::Sum { .. }, Slot::Sum(sum)) if share => sum.total(),
                (_, Slot::Sum(sum)) if share => {
                    Value::map([("sum", sum.total()), ("count", sum.count().into())])
                }
                (Function::Sum { digits, .. }, Slot::Sum(sum)) => round(sum.total(), *digits),
                (Function::Avg { digits, .. }, Slot::Sum(sum)) => round(sum.average(), *digits),
                (_, Slot::First { value, .. }) => value.clone().map(|first| first.0).into(),
                (Function::Distinct(_), Slot::Tally(tally)) => {
                    Value::Array(tally.present().map(|(item, _)| item.clone()).collect())
                }
                (_, Slot::Tally(tally)) => Value::Map(
                    tally
                        .present()
                        .filter_map(|(key, n)| Some((key.as_str()?.to_owned(), n.into())))
                        .collect(),
                ),
                _ => return None,
            })
        };
        fields
            .iter()
            .zip(&self.slots)
            .map(|((field, function), slot)| (field.clone(), value(function, slot)))
            .collect()
    }

    pub(super) fn encode_slots(&self) -> Value {
        let encode = |slot: &Slot| match slot {
            Slot::Count => Value::Null,
            Slot::Sum(sum) => sum.encode(),
            Slot::First { value, .. } => value.clone().map(|first| first.0).into(),
            Slot::Tally(tally) => Value::map([
                ("values", Value::Array(tally.counts.keys().map(|item| item.0.clone()).collect())),
                ("counts", tally.counts.values().copied().collect::<Vec<_>>().into()),
            ]),
            Slot::Oversized => "oversized".into(),
        };
        Value::Array(self.slots.iter().map(encode).collect())
    }

    pub(super) fn decode(
        fields: &[(FieldPath, Function)],
        members: i64,
        stored: &[Value],
    ) -> Option<Self> {
        let mut totals = Some(Self { members, ..Self::empty(fields) })
            .filter(|_| stored.len() == fields.len())?;
        for (slot, stored) in totals.slots.iter_mut().zip(stored) {
            match slot {
                Slot::Sum(sum) => *sum = Sum::decode(stored)?,
                Slot::First { value, .. } => {
                    *value = (*stored != Value::Null).then(|| Ordered(stored.clone()))
                }
                Slot::Tally(_) if stored.as_str() == Some("oversized") => *slot = Slot::Oversized,
                Slot::Tally(tally) => {
                    let list = |key| stored.as_map()?.get(key)?.as_array();
                    for (item, count) in list("values")?.iter().zip(list("counts")?) {
                        tally.add(item, count.as_integer()?);
                    }
                }
                Slot::Count | Slot::Oversized => {}
            }
        }
        Some(totals)
    }
}

fn offer(first: &mut Option<Ordered>, candidate: &Value, direction: Direction) {
    let ahead = |first: &Ordered| match direction {
        Direction::Ascending => candidate.order(&first.0).is_lt(),
        Direction::Descending => candidate.order(&first.0).is_gt(),
    };
    if first.as_ref().is_none_or(ahead) {
        *first = Some(Ordered(candidate.clone()));
    }
}

/// Halves go away from zero.
fn round(value: Value, digits: Option<i32>) -> Value {
    match (value, digits.map(|digits| 10f64.powi(digits))) {
        // Past 2^53 a double has no fraction left to drop.
        (Value::Double(x), Some(scale)) if (x * scale).abs() < 2f64.powi(53) => {
            ((x * scale).round() / scale).into()
        }
        (other, _) => other,
    }
}
