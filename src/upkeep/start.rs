//! Starts rules that are new or edited from the documents already there.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing::Instrument;

use super::{Listing, Options, Turn, Upkeep, backfill, in_turn};
use crate::Result;
use crate::engine::{Board, Database, Engine, Mode, Site, Stage};
use crate::error::Fate;
use crate::store::At;
use crate::sync::{Flight, lock};
use crate::value::Timestamp;

/// With more source documents than this, a rule waits for `backfill`.
const START_LIMIT: usize = 1000;
/// How many documents a start reads in search of them.
pub(crate) const START_SCAN_LIMIT: usize = 10_000;
/// How often an instance tells `sweep` that a generation is in use.
const HEARTBEAT: Duration = Duration::from_secs(600);
/// How long an instance leaves the targets to a revision that took them from it. If it still
/// gets events after that, the other was rolled back.
const DEFERENCE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Starter {
    /// For each rule, the start that this instance has dealt with.
    settled: Mutex<HashMap<String, Timestamp>>,
    /// Rules too large to start by themselves. Taking the targets from another generation would
    /// only stop that one from showing its totals, so they leave that to `backfill`.
    too_large: Mutex<HashSet<String>>,
    flight: Flight<()>,
}

impl Starter {
    /// Whether the rule needs `Engine::start` before it handles an event.
    pub(crate) fn is_due(&self, site: Site, board: &Board) -> bool {
        site.route.rule.upkeep().is_some_and(|upkeep| {
            self.takes_over(site, upkeep, board)
                || needs_heartbeat(site, upkeep, board)
                || self.is_unsettled(site, upkeep, board)
        })
    }

    fn takes_over(&self, site: Site, upkeep: &dyn Upkeep, board: &Board) -> bool {
        let name = &site.route.name;
        let waited = || {
            board.rules.get(name).is_some_and(|state| board.read_at.since(state.since) > DEFERENCE)
        };
        match board.mode(name, upkeep.generation()) {
            _ if is_held(board, name) && lock(&self.too_large).contains(name) => false,
            Mode::Unknown => true,
            Mode::Superseded => !lock(&self.settled).contains_key(name) || waited(),
            _ => false,
        }
    }

    fn is_unsettled(&self, site: Site, upkeep: &dyn Upkeep, board: &Board) -> bool {
        let name = &site.route.name;
        matches!(board.mode(name, upkeep.generation()), Mode::Current(_))
            && lock(&self.settled).get(name) != board.rules.get(name).map(|state| &state.since)
    }
}

fn is_held(board: &Board, rule: &str) -> bool {
    board.rules.get(rule).is_some_and(|state| !state.generation.is_empty())
}

fn needs_heartbeat(site: Site, upkeep: &dyn Upkeep, board: &Board) -> bool {
    let seen =
        board.rules.get(&site.route.name).and_then(|state| state.seen.get(upkeep.generation()));
    seen.is_none_or(|seen| board.read_at.since(*seen) > HEARTBEAT)
}

impl Engine {
    /// Registers every rule, and backfills those that are new and small. Events wait for this.
    pub(crate) async fn start(self: &Arc<Self>) -> Result {
        let engine = self.clone();
        self.starter.flight.join(async move { engine.start_all().await }).await
    }

    async fn start_all(&self) -> Result {
        let mut result = Ok(());
        for (name, database) in self.databases() {
            let rules = in_turn(self.rules.routes.iter().filter(|route| route.database == name));
            let rules: Vec<_> =
                rules.into_iter().map(|(route, upkeep)| (self.site(route), upkeep)).collect();
            if !rules.is_empty() {
                result = result.and(self.start_in(database, &rules).await);
            }
        }
        result
    }

    /// One rule's failure leaves the others to start.
    async fn start_in(&self, database: &Database, rules: &[(Site<'_>, &dyn Upkeep)]) -> Result {
        let board = database.control.reload().await?;
        for &(site, upkeep) in rules {
            let name = &site.route.name;
            if is_held(&board, name)
                && self.starter.takes_over(site, upkeep, &board)
                && matches!(is_small(site).await, Ok(false))
            {
                lock(&self.starter.too_large).insert(name.clone());
                warn_of_waiting(name);
            }
        }
        let register = |board: &mut Board| {
            rules.iter().for_each(|(site, upkeep)| self.register(*site, *upkeep, board))
        };
        let (board, mut result) = (database.control.update(register).await?, Ok(()));
        for &(site, upkeep) in rules {
            if self.starter.is_unsettled(site, upkeep, &board) {
                let span = tracing::error_span!("rule", rule = site.route.name);
                match self.settle_start(site, upkeep, &board).instrument(span).await {
                    // Worth waiting for: other rules' writes would hide when a client last wrote.
                    Err(error)
                        if error.fate == Fate::Transient && upkeep.turn() == Turn::Timestamps =>
                    {
                        return Err(error);
                    }
                    settled => result = result.and(settled),
                }
            }
        }
        result
    }

    fn register(&self, site: Site, upkeep: &dyn Upkeep, board: &mut Board) {
        let (name, generation, now) = (&site.route.name, upkeep.generation(), board.read_at);
        if self.starter.takes_over(site, upkeep, board) {
            board.begin(name, generation, Stage::Starting);
        } else if needs_heartbeat(site, upkeep, board) {
            board.rule(name).seen.insert(generation.to_owned(), now);
        }
    }

    async fn settle_start(&self, site: Site<'_>, upkeep: &dyn Upkeep, board: &Board) -> Result {
        let name = &site.route.name;
        let Some(state) = board.rules.get(name) else { return Ok(()) };
        // In `Publishing`, whoever was at it may have died.
        let unfinished = matches!(state.stage, Stage::Starting | Stage::Publishing);
        if unfinished && is_small(site).await? {
            let options = Options { automatic: true, ..Options::default() };
            match backfill(site, upkeep, options, &|_, _| {}).await {
                Ok(summary) => {
                    summary.warnings.iter().for_each(|warning| tracing::warn!("{warning}"))
                }
                // Paused or superseded meanwhile, which leaves nothing to start.
                Err(_)
                    if !self.starter.is_unsettled(
                        site,
                        upkeep,
                        &*site.database.control.reload().await?,
                    ) => {}
                Err(error) => return Err(error.context(format!("cannot start `{name}`"))),
            }
        } else if state.stage != Stage::Ready {
            let wait = |board: &mut Board| {
                let current = board.rule(name);
                if (current.since, current.stage) == (state.since, Stage::Starting) {
                    current.stage = Stage::Waiting;
                }
            };
            site.database.control.update(wait).await?;
            warn_of_waiting(name);
        }
        lock(&self.starter.settled).insert(name.clone(), state.since);
        Ok(())
    }
}

fn warn_of_waiting(rule: &str) {
    tracing::warn!(
        rule,
        "`{rule}` waits for `backfill`: it has too many documents to start by itself"
    );
}

async fn is_small(site: Site<'_>) -> Result<bool> {
    let (mut listing, mut found) = (Listing::new(&site.route.source).by_page(), 0);
    while let Some(page) = listing.next(site.db(), &At::Now).await? {
        found += page.documents.len();
        if found > START_LIMIT || listing.scanned > START_SCAN_LIMIT {
            return Ok(false);
        }
    }
    Ok(true)
}
