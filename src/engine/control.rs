//! The document that tells every instance which rules are paused, starting or ready.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::event::DocPath;
use crate::store::{At, Conflicts, Db, Guard, Write};
use crate::sync::{Flight, lock};
use crate::value::Timestamp;
use crate::{Result, bookkeeping};

/// How long an instance trusts what it last read.
pub(crate) const CONTROL_TTL: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Board {
    pub rules: BTreeMap<String, RuleState>,
    /// By Firestore's clock.
    #[serde(skip)]
    pub read_at: Timestamp,
}

/// A generation is one meaning of a rule, named by its hash. Each keeps its own totals.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct RuleState {
    pub paused_at: Option<Timestamp>,
    /// The one generation that may write targets.
    pub generation: String,
    /// When that generation last began from the existing documents.
    pub since: Timestamp,
    pub stage: Stage,
    /// Events up to this time may have been missed, so a late one is not taken at its word.
    pub gap_until: Option<Timestamp>,
    /// When a pause began that no backfill has yet made up for.
    pub unwatched_since: Option<Timestamp>,
    /// When each generation was last known to be in use.
    pub seen: BTreeMap<String, Timestamp>,
    /// Generations that `sweep` is deleting.
    pub retired: BTreeSet<String>,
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

impl Board {
    pub(crate) fn is_paused(&self, rule: &str) -> bool {
        self.rules.get(rule).is_some_and(|state| state.paused_at.is_some())
    }

    pub(crate) fn mode(&self, rule: &str, generation: &str) -> Mode {
        match self.rules.get(rule) {
            Some(state) if state.paused_at.is_some() => Mode::Paused,
            Some(state) if state.retired.contains(generation) => Mode::Retired,
            Some(state) if state.generation == generation => Mode::Current(state.stage),
            Some(state) if state.seen.contains_key(generation) => Mode::Superseded,
            _ => Mode::Unknown,
        }
    }

    pub(crate) fn rule(&mut self, name: &str) -> &mut RuleState {
        self.rules.entry(name.to_owned()).or_default()
    }

    /// Gives a generation the targets, and has it begin from the existing documents.
    pub(crate) fn begin(&mut self, rule: &str, generation: &str, stage: Stage) {
        let now = self.read_at;
        let state = self.rule(rule);
        (state.generation, state.since, state.stage) = (generation.to_owned(), now, stage);
        state.gap_until = None;
        state.seen.insert(generation.to_owned(), now);
    }
}

pub(crate) struct Control {
    db: Db,
    cache: Mutex<Option<(Instant, Arc<Board>)>>,
    refresh: Flight<Arc<Board>>,
}

impl Control {
    pub(crate) fn new(db: Db) -> Self {
        Self { db, cache: Mutex::default(), refresh: Flight::default() }
    }

    fn path() -> DocPath {
        DocPath::bookkeeping("control")
    }

    pub(crate) fn last_known(&self) -> Option<Arc<Board>> {
        lock(&self.cache).as_ref().map(|(_, board)| board.clone())
    }

    /// The board, at most `CONTROL_TTL` old. Nothing polls, since an idle instance has no CPU.
    pub(crate) async fn current(self: &Arc<Self>) -> Result<Arc<Board>> {
        let fresh = lock(&self.cache).clone().filter(|(at, _)| at.elapsed() < CONTROL_TTL);
        if let Some((_, board)) = fresh {
            return Ok(board);
        }
        let this = self.clone();
        self.refresh.join(async move { this.reload().await }).await
    }

    /// The board as of a moment after this call.
    pub(crate) async fn reload(&self) -> Result<Arc<Board>> {
        let asked = Instant::now();
        let (board, _) = self.read().await?;
        Ok(self.remember(asked, board))
    }

    /// Applies `edit` to the latest board, and writes only if that changes it.
    pub(crate) async fn update(&self, edit: impl Fn(&mut Board)) -> Result<Arc<Board>> {
        let mut conflicts = Conflicts::default();
        loop {
            let asked = Instant::now();
            let (before, guard) = self.read().await?;
            let mut after = before.clone();
            edit(&mut after);
            if after == before {
                return Ok(self.remember(asked, after));
            }
            let write = Write::set(Self::path(), bookkeeping::encode(&after)?).only_if(guard);
            if conflicts.passed(self.db.commit(vec![write]).await).await? {
                return Ok(self.remember(Instant::now(), after));
            }
        }
    }

    async fn read(&self) -> Result<(Board, Guard)> {
        let (document, read_at) = self.db.get_at(&Self::path(), &At::Now).await?;
        let board = document.as_ref().map(bookkeeping::decode).transpose()?.unwrap_or_default();
        Ok((Board { read_at, ..board }, Guard::unchanged(document.as_ref())))
    }

    fn remember(&self, at: Instant, board: Board) -> Arc<Board> {
        let (board, mut cache) = (Arc::new(board), lock(&self.cache));
        if cache.as_ref().is_none_or(|(cached, _)| *cached <= at) {
            *cache = Some((at, board.clone()));
        }
        board
    }
}
