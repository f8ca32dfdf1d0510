//! The best few members of a group.
//!
//! Each member's entry is one value, bytes that sort best first: its rank, then its path for ties,
//! then what is shown of it. So the automatic index on that field finds the next one, in a handful
//! of reads however many tie.

use std::collections::BTreeSet;

use crate::event::DocPath;
use crate::store::Direction;
use crate::value::json::Form;
use crate::value::{Value, sort_key};

pub(in crate::kinds::aggregate) fn entry(
    by: &Value,
    direction: Direction,
    source: &DocPath,
    shown: &Value,
) -> Vec<u8> {
    let mut entry = Vec::new();
    sort_key(by, &mut entry);
    if direction == Direction::Descending {
        entry.iter_mut().for_each(|byte| *byte = !*byte);
    }
    sort_key(&Value::Reference(source.to_string()), &mut entry);
    // A reference's key ends in a zero, and JSON has none.
    entry.extend(Form::Extended.encode(shown).to_string().bytes());
    entry
}

fn shown_of(entry: &[u8]) -> Option<Value> {
    let json = entry.rsplit(|byte| *byte == 0).next()?;
    Form::Extended.decode(&serde_json::from_slice(json).ok()?).ok()
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Ranking {
    places: usize,
    entries: BTreeSet<Vec<u8>>,
    /// Once one has left a full ranking: up to where it is known to lack no member.
    known_to: Option<Vec<u8>>,
}

impl Ranking {
    pub(super) fn new(places: usize) -> Self {
        Self { places, entries: BTreeSet::new(), known_to: None }
    }

    pub(super) fn add(&mut self, entry: &Value, times: i64) {
        let Value::Bytes(entry) = entry else { return };
        if times > 0 {
            self.entries.insert(entry.clone());
            if self.entries.len() > self.places {
                self.entries.pop_last();
            }
            if self.is_full() && self.entries.last() <= self.known_to.as_ref() {
                self.known_to = None;
            }
        } else if self.entries.contains(entry) {
            if self.is_full() && self.known_to.is_none() {
                self.known_to = self.entries.last().cloned();
            }
            self.entries.remove(entry);
        }
    }

    fn is_full(&self) -> bool {
        self.entries.len() == self.places
    }

    pub(super) fn merge(&mut self, other: &Self, times: i64) {
        match times > 0 {
            true => {
                other.entries.iter().for_each(|entry| self.add(&Value::Bytes(entry.clone()), 1))
            }
            false => self.known_to = Some(Vec::new()),
        }
    }

    /// How many places are open, and the entry after which to look for their members.
    pub(super) fn lost(&self) -> Option<(usize, &[u8])> {
        let known_to = self.known_to.as_ref()?;
        let known = self.entries.iter().take_while(|entry| *entry <= known_to).count();
        Some((self.places - known, known_to))
    }

    /// Fills the open places, from candidates that include the right ones.
    pub(super) fn recover<'a>(&mut self, candidates: impl Iterator<Item = &'a Value>) {
        if let Some(known_to) = self.known_to.take() {
            self.entries.retain(|entry| *entry <= known_to);
        }
        candidates.for_each(|entry| self.add(entry, 1));
    }

    pub(super) fn shown(&self) -> impl Iterator<Item = Value> {
        self.entries.iter().map(|entry| shown_of(entry).unwrap_or_default())
    }

    pub(super) fn encode(&self) -> Value {
        Value::Array(self.entries.iter().cloned().map(Value::Bytes).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_the_best_after_any_batch_and_asks_only_for_what_it_lacks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut ranking, mut members) = (Ranking::new(3), BTreeSet::new());
        for _ in 0..5000 {
            for entry in (0..rng.u8(1..6)).map(|_| vec![rng.u8(0..8)]) {
                let joins = members.insert(entry.clone()) || !members.remove(&entry);
                ranking.add(&Value::Bytes(entry), if joins { 1 } else { -1 });
            }
            if let Some((places, after)) = ranking.lost() {
                let next = members.iter().filter(|entry| entry.as_slice() > after).take(places);
                ranking.recover(Vec::from_iter(next.cloned().map(Value::Bytes)).iter());
            }
            assert!(ranking.entries.iter().eq(members.iter().take(3)));
        }
    }

    #[test]
    fn an_entry_is_what_it_always_was() {
        let (path, shown) = (DocPath::parse("a/b").unwrap(), Value::from("x\0"));
        let entry = entry(&true.into(), Direction::Descending, &path, &shown);
        assert_eq!(entry, b"\xfd\xfe\x07\x01a\0\0\x01b\0\0\0\"x\\u0000\"");
        assert_eq!(shown_of(&entry), Some(shown));
    }
}
