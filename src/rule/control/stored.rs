//! The board as it is stored.
//!
//! The first release knows one current generation a name, and drops what else it finds when it
//! writes. So its keys are kept up, and outrank the rest.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::board::{Board, Generation, RuleState, Stage};
use crate::Result;
use crate::event::Document;
use crate::store::bookkeeping;
use crate::value::{Fields, Timestamp};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    rules: BTreeMap<String, StoredRule>,
    served: BTreeMap<String, Timestamp>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct StoredRule {
    paused_at: Option<Timestamp>,
    /// The last to take its fields, which the next three keys describe.
    generation: String,
    since: Timestamp,
    stage: Stage,
    gap_until: Option<Timestamp>,
    unwatched_since: Option<Timestamp>,
    seen: BTreeMap<String, Timestamp>,
    retired: BTreeSet<String>,
    // The first release has none of these.
    parked_until: Option<Timestamp>,
    filed_under: Option<String>,
    generations: BTreeMap<String, Generation>,
}

pub(super) fn decode(document: &Document) -> Result<Board> {
    let Stored { rules, served } = bookkeeping::decode(document)?;
    let rules = rules.into_iter().map(|(name, rule)| (name, rule.into())).collect();
    Ok(Board { rules, served, written_at: document.update_time, ..Board::default() })
}

pub(super) fn encode(board: &Board) -> Result<Fields> {
    let rules = board.rules.iter().map(|(name, state)| (name.clone(), state.into())).collect();
    bookkeeping::encode(&Stored { rules, served: board.served.clone() })
}

impl From<StoredRule> for RuleState {
    fn from(mut stored: StoredRule) -> Self {
        let generation = |(id, seen): (String, Timestamp)| {
            let mut found = stored.generations.remove(&id).unwrap_or_default();
            (found.seen, found.retired) = (seen, stored.retired.contains(&id));
            if id == stored.generation {
                (found.held, found.since) = (true, stored.since);
                (found.stage, found.gap_until) = (stored.stage, stored.gap_until);
                if found.began.is_none() {
                    found.began = Some(stored.since);
                    found.scanned = (stored.stage == Stage::Ready).then_some(stored.since);
                }
            }
            (id, found)
        };
        Self {
            generations: stored.seen.into_iter().map(generation).collect(),
            paused_at: stored.paused_at,
            unwatched_since: stored.unwatched_since,
            parked_until: stored.parked_until,
            filed_under: stored.filed_under,
        }
    }
}

impl From<&RuleState> for StoredRule {
    fn from(state: &RuleState) -> Self {
        let all = || state.generations.iter().map(|(id, generation)| (id.clone(), generation));
        let none = Generation::default();
        let last = all().filter(|(_, found)| found.held).max_by_key(|(_, found)| found.since);
        let (generation, last) = last.unwrap_or((String::new(), &none));
        Self {
            paused_at: state.paused_at,
            generation,
            since: last.since,
            stage: last.stage,
            gap_until: last.gap_until,
            unwatched_since: state.unwatched_since,
            seen: all().map(|(id, found)| (id, found.seen)).collect(),
            retired: all().filter(|(_, found)| found.retired).map(|(id, _)| id).collect(),
            parked_until: state.parked_until,
            filed_under: state.filed_under.clone(),
            generations: state.generations.clone(),
        }
    }
}

/// An outline is JSON text, so that it takes one index entry and not hundreds.
pub(super) mod as_text {
    use std::sync::Arc;

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::rule::Outline;

    type Field = Option<Arc<Outline>>;

    pub(crate) fn serialize<S: Serializer>(outline: &Field, to: S) -> Result<S::Ok, S::Error> {
        let text = outline.as_ref().map(serde_json::to_string).transpose();
        text.map_err(serde::ser::Error::custom)?.serialize(to)
    }

    /// One that cannot be read counts as unknown, and its rule enrols again.
    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Field, D::Error> {
        Ok(Option::<String>::deserialize(from)?.and_then(|text| serde_json::from_str(&text).ok()))
    }
}
