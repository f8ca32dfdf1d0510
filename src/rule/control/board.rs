//! What the control document says: which generation of a rule may write a field now, and which
//! fields are some rule's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::event::DocPath;
use crate::rule::{Claim, How, Outline};
use crate::store::bookkeeping::Id;
use crate::value::{FieldPath, Timestamp};

/// How often a revision that is at work reports in.
pub(crate) const HEARTBEAT: Duration = Duration::from_secs(600);
/// How long after its last report a revision may still be at work.
const LEASE: Duration = HEARTBEAT.saturating_add(Duration::from_secs(60));

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Board {
    pub rules: BTreeMap<String, RuleState>,
    /// When an instance of each service last reported in.
    pub served: BTreeMap<String, Timestamp>,
    /// By Firestore's clock, as is every time here.
    pub read_at: Timestamp,
    pub written_at: Timestamp,
}

/// What all the generations filed under one name share.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RuleState {
    pub paused_at: Option<Timestamp>,
    /// When a pause began that no backfill has yet made up for.
    pub unwatched_since: Option<Timestamp>,
    /// A change up to this time may be parked.
    pub parked_until: Option<Timestamp>,
    /// For a renamed rule, the name that its bookkeeping goes on under.
    pub filed_under: Option<String>,
    pub generations: BTreeMap<String, Generation>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Generation {
    /// `None` if only a release that recorded none has run it.
    #[serde(with = "super::stored::as_text")]
    pub outline: Option<Arc<Outline>>,
    /// `None` while only commands have run it.
    pub service: Option<String>,
    /// When it was last known to be in use.
    #[serde(skip)]
    pub seen: Timestamp,
    /// When a revision of its service that lacks it last reported in, and so took its events.
    pub passed_over: Option<Timestamp>,
    /// Since when it has been in force without a break.
    pub began: Option<Timestamp>,
    /// Whether it has its fields. No two rivals do at once.
    pub held: bool,
    /// Whether it waits for other instances to learn of it before it writes.
    pub announcing: bool,
    /// When it last took its fields, and set out from the existing documents.
    pub since: Timestamp,
    pub stage: Stage,
    /// The start of the last whole scan that had something to make up for.
    pub scanned: Option<Timestamp>,
    /// Events up to this time may have been missed, so a late one is not taken at its word.
    pub gap_until: Option<Timestamp>,
    /// Whether it has proved too large for an instance to scan.
    pub large: bool,
    /// Whether `sweep` is deleting it.
    #[serde(skip)]
    pub retired: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Stage {
    /// Instances are reading the existing documents.
    #[default]
    Starting,
    /// That is left to `backfill`.
    Waiting,
    /// The totals are complete, and are being written to the targets.
    Publishing,
    Ready,
}

/// Where one generation of a rule stands.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mode {
    Paused,
    Retired,
    Unknown,
    Superseded,
    Current(Stage),
}

impl Mode {
    /// Whether totals are complete, and so may be shown.
    pub(crate) fn publishes(self) -> bool {
        matches!(self, Self::Current(Stage::Publishing | Stage::Ready))
    }
}

impl Generation {
    pub(crate) fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.outline.iter().flat_map(|outline| &outline.claims)
    }

    /// Whether it may have been at work at `time`, or since.
    pub(crate) fn is_live_at(&self, time: Timestamp) -> bool {
        within_lease(self.seen, time)
    }

    /// Whether another revision has served in its place, with no sign of it since.
    pub(crate) fn is_absent(&self) -> bool {
        self.passed_over > Some(self.seen)
    }

    /// Whether another revision has surely had its events since the last scan.
    pub(crate) fn has_missed_events(&self) -> bool {
        self.passed_over > self.scanned
    }

    /// Whether another revision may have, under a lease that outlasted the scan.
    pub(crate) fn may_have_missed_events(&self) -> bool {
        self.passed_over.is_some_and(|at| self.scanned.is_none_or(|scan| within_lease(at, scan)))
    }

    /// A scan is due when another revision reports in, and once more when it has fallen silent.
    pub(crate) fn owes_a_scan(&self, now: Timestamp) -> bool {
        let silent = self.passed_over.is_some_and(|at| !within_lease(at, now));
        self.has_missed_events() || silent && self.may_have_missed_events()
    }
}

pub(super) fn within_lease(reported: Timestamp, time: Timestamp) -> bool {
    time.since(reported) <= LEASE
}

impl Board {
    pub(crate) fn is_paused(&self, rule: &str) -> bool {
        self.rules.get(rule).is_some_and(|state| state.paused_at.is_some())
    }

    pub(crate) fn mode(&self, id: Id) -> Mode {
        match self.generation(id) {
            _ if self.is_paused(id.rule) => Mode::Paused,
            Some(generation) if generation.retired => Mode::Retired,
            Some(generation) if generation.held => Mode::Current(generation.stage),
            Some(_) => Mode::Superseded,
            None => Mode::Unknown,
        }
    }

    pub(crate) fn rule(&mut self, name: &str) -> &mut RuleState {
        self.rules.entry(name.to_owned()).or_default()
    }

    pub(crate) fn generation(&self, id: Id) -> Option<&Generation> {
        self.rules.get(id.rule)?.generations.get(id.generation)
    }

    pub(crate) fn generation_mut(&mut self, id: Id) -> Option<&mut Generation> {
        self.rules.get_mut(id.rule)?.generations.get_mut(id.generation)
    }

    pub(crate) fn generations(&self) -> impl Iterator<Item = (Id<'_>, &Generation)> {
        self.rules.iter().flat_map(|(rule, state)| {
            state.generations.iter().map(|(generation, found)| (Id { rule, generation }, found))
        })
    }

    pub(crate) fn generations_mut(&mut self) -> impl Iterator<Item = (Id<'_>, &mut Generation)> {
        self.rules.iter_mut().flat_map(|(rule, state)| {
            state.generations.iter_mut().map(|(generation, found)| (Id { rule, generation }, found))
        })
    }

    /// The generations that would undo this one's writes.
    pub(crate) fn rivals<'a>(
        &'a self,
        id: Id<'a>,
    ) -> impl Iterator<Item = (Id<'a>, &'a Generation)> {
        let own = self.generation(id).and_then(|generation| generation.outline.as_ref());
        self.generations().filter(move |(other, generation)| {
            let same_rule = other.rule == id.rule;
            let contested = |(a, b): (&Arc<Outline>, &Arc<Outline>)| a.contests(b, same_rule);
            *other != id && own.zip(generation.outline.as_ref()).map_or(same_rule, contested)
        })
    }

    /// Those of its rivals that have their fields.
    pub(crate) fn holders<'a>(&'a self, id: Id<'a>) -> impl Iterator<Item = &'a Generation> {
        self.rivals(id).map(|(_, rival)| rival).filter(|rival| rival.held)
    }

    /// Whether that field of that document has gone to a rival.
    pub(crate) fn has_lost(&self, id: Id, document: &DocPath, field: &FieldPath) -> bool {
        let has_it = |rival: &Generation| {
            rival.outline.is_none() || rival.claims().any(|claim| claim.touches(document, field))
        };
        self.mode(id) == Mode::Superseded && self.holders(id).any(has_it)
    }

    /// What is kept in `document` by rules that are no rivals of this one, such as another service's.
    pub(crate) fn kept_by_others<'a>(&'a self, id: Id<'a>, document: &DocPath) -> Vec<&'a Claim> {
        let own = self.generation(id).and_then(|own| own.outline.as_ref());
        // What is gone, and had the same source, was most likely this rule's forerunner.
        let is_former = |other: &Generation| {
            let both = other.outline.as_ref().zip(own);
            other.is_absent() && both.is_some_and(|(a, b)| a.source.overlaps(&b.source))
        };
        let others = self.generations().filter(|(other, found)| {
            found.held
                && *other != id
                && !is_former(found)
                && self.rivals(id).all(|(rival, _)| rival != *other)
        });
        others
            .flat_map(|(_, other)| other.claims())
            .filter(|claim| claim.place.contains(document))
            .collect()
    }

    /// The claims of every rule that may have been at work at `time`, or since.
    pub(crate) fn claims_since(&self, time: Timestamp) -> impl Iterator<Item = &Claim> + Clone {
        let all = self.rules.values().flat_map(|state| state.generations.values());
        let live = all.filter(move |generation| generation.is_live_at(time));
        live.flat_map(|generation| &generation.outline).flat_map(|outline| &outline.claims)
    }

    /// Since when rules have kept that field in that way, and whether a scan has seen it since.
    pub(crate) fn kept_since(
        &self,
        document: &DocPath,
        field: &FieldPath,
        how: How,
    ) -> Option<(Timestamp, bool)> {
        let keeps = |claim: &Claim| claim.how == how && claim.touches(document, field);
        let keepers = self.generations().filter(|(_, generation)| generation.claims().any(keeps));
        keepers
            .filter_map(|(_, generation)| Some((generation.began?, generation.scanned.is_some())))
            .reduce(|a, b| (a.0.min(b.0), a.1 || b.1))
    }
}
