//! Totals that have an entry for each value or key.

use std::collections::BTreeMap;

use crate::value::{Ordered, Sum, Value};

/// How many members have each value.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Tally {
    pub counts: BTreeMap<Ordered, i64>,
    pub bytes: usize,
}

impl Tally {
    pub(super) fn add(&mut self, item: &Value, times: i64) {
        let (key, size) = (Ordered(item.clone()), item.size() + 12);
        let before =
            self.counts.remove(&key).inspect(|_| self.bytes = self.bytes.saturating_sub(size));
        let after = before.unwrap_or(0).saturating_add(times);
        if after != 0 {
            self.counts.insert(key, after);
            self.bytes += size;
        }
    }

    pub(super) fn merge(&mut self, other: &Self, times: i64) {
        other
            .counts
            .iter()
            .for_each(|(item, count)| self.add(&item.0, count.saturating_mul(times)));
    }

    pub(super) fn present(&self) -> impl Iterator<Item = (&Value, i64)> {
        self.counts.iter().map(|(item, count)| (&item.0, *count)).filter(|(_, count)| *count > 0)
    }

    pub(super) fn encode(&self) -> Value {
        Value::map([
            ("values", Value::Array(self.counts.keys().map(|item| item.0.clone()).collect())),
            ("counts", self.counts.values().copied().collect::<Vec<_>>().into()),
        ])
    }

    pub(super) fn decode(stored: &Value) -> Option<Self> {
        let mut tally = Self::default();
        for (item, count) in list(stored, "values")?.iter().zip(list(stored, "counts")?) {
            tally.add(item, count.as_integer()?);
        }
        Some(tally)
    }
}

/// A count and a sum for each field that a name with placeholders gives.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Split {
    /// By the field's path.
    pub parts: BTreeMap<String, (i64, Sum)>,
    pub bytes: usize,
}

impl Split {
    /// `given` is what `Field::contributions` made.
    pub(super) fn add(&mut self, given: &Value, times: i64) {
        let mut sum = Sum::default();
        given.as_map().and_then(|given| given.get("value")).inspect(|value| sum.add(value, 1));
        for key in list(given, "keys").into_iter().flatten().filter_map(Value::as_str) {
            self.change(key, 1, &sum, times);
        }
    }

    pub(super) fn merge(&mut self, other: &Self, times: i64) {
        other.parts.iter().for_each(|(key, (members, sum))| self.change(key, *members, sum, times));
    }

    fn change(&mut self, key: &str, members: i64, sum: &Sum, times: i64) {
        // Twice, as the group may also list the key among those that its target shows.
        let size = |sum: &Sum| 2 * key.len() + 24 + sum.size();
        let before = self.parts.remove(key);
        self.bytes = self.bytes.saturating_sub(before.as_ref().map_or(0, |(_, sum)| size(sum)));
        let mut part = before.unwrap_or_default();
        part.0 = part.0.saturating_add(members.saturating_mul(times));
        part.1.merge(sum, times);
        if part != Default::default() {
            self.bytes += size(&part.1);
            self.parts.insert(key.to_owned(), part);
        }
    }

    pub(super) fn encode(&self) -> Value {
        let sum = |(_, sum): &(_, Sum)| (*sum != Sum::default()).then(|| sum.encode());
        Value::map([
            ("keys", self.parts.keys().collect::<Vec<_>>().into()),
            ("counts", self.parts.values().map(|part| part.0).collect::<Vec<_>>().into()),
            ("sums", self.parts.values().map(sum).collect::<Vec<_>>().into()),
        ])
    }

    pub(super) fn decode(stored: &Value) -> Option<Self> {
        let mut split = Self::default();
        let keys = list(stored, "keys")?.iter();
        for ((key, count), sum) in keys.zip(list(stored, "counts")?).zip(list(stored, "sums")?) {
            let sum = if *sum == Value::Null { Sum::default() } else { Sum::decode(sum)? };
            split.change(key.as_str()?, count.as_integer()?, &sum, 1);
        }
        Some(split)
    }
}

fn list<'a>(stored: &'a Value, key: &str) -> Option<&'a [Value]> {
    stored.as_map()?.get(key)?.as_array()
}
