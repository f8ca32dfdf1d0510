//! One rule's backfill: claiming the rule, keeping a checkpoint, and making the rule ready.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Listing, Position, Progress, Upkeep};
use crate::engine::{Board, Mode, RuleState, Site, Stage, Warnings, pause_briefly};
use crate::error::Fate;
use crate::event::DocPath;
use crate::route::Selection;
use crate::store::Write;
use crate::value::Timestamp;
use crate::{Error, Result, bookkeeping};

/// Failures in a row, without progress, after which a backfill gives up.
const TRIES: u32 = 6;
/// After this, what an interrupted run had checked is checked again.
const CHECKPOINT_AGE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Options {
    /// Whether the service does this itself, for a small rule that is new.
    pub automatic: bool,
    /// Whether to bring back targets that were deleted.
    pub create_targets: bool,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Summary {
    pub rule: String,
    /// Sources, bookkeeping and targets.
    pub scanned: usize,
    pub corrected: u64,
    pub resumed: bool,
    pub warnings: Vec<String>,
}

impl Summary {
    pub(super) fn add(&mut self, run: Self) {
        self.scanned += run.scanned;
        self.corrected += run.corrected;
        self.resumed |= run.resumed;
        self.warnings = run.warnings;
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Checkpoint {
    /// The start of the rule that it belongs to.
    since: Timestamp,
    position: Position,
}

pub(crate) struct Run<'a> {
    pub site: Site<'a>,
    pub options: Options,
    /// By Firestore's clock.
    pub started: Timestamp,
    /// The rule as it stood then.
    pub state: RuleState,
    pub problems: Warnings,
    generation: &'a str,
    checkpoint: Checkpoint,
    checkpoint_stored: bool,
    summary: Summary,
    progress: Progress<'a>,
}

pub(crate) async fn backfill(
    site: Site<'_>,
    upkeep: &dyn Upkeep,
    options: Options,
    progress: Progress<'_>,
) -> Result<Summary> {
    let mut run = Run::begin(site, upkeep.generation(), options, progress).await?;
    let (mut failures, mut stuck_at) = (0, None);
    while let Err(error) = upkeep.backfill(&mut run).await {
        let position = Some(run.checkpoint.position.clone());
        failures = if position == stuck_at { failures + 1 } else { 1 };
        if error.fate != Fate::Transient || failures == TRIES || options.automatic {
            return Err(error);
        }
        stuck_at = position;
        pause_briefly(failures).await;
    }
    run.finish().await
}

impl<'a> Run<'a> {
    async fn begin(
        site: Site<'a>,
        generation: &'a str,
        options: Options,
        progress: Progress<'a>,
    ) -> Result<Self> {
        let name = &site.route.name;
        let claim = |board: &mut Board| {
            if !options.automatic
                && matches!(board.mode(name, generation), Mode::Unknown | Mode::Superseded)
            {
                board.begin(name, generation, Stage::Waiting);
            }
        };
        let mut board = site.database.control.update(claim).await?;
        // Just after `resume` an instance may still drop events, and the scan has to come after those.
        if let Some(until) = board
            .rules
            .get(name)
            .and_then(|state| state.gap_until)
            .filter(|until| *until > board.read_at)
        {
            tokio::time::sleep(until.since(board.read_at)).await;
            board = site.database.control.reload().await?;
        }
        let since = current_since(&board, name, generation)?;
        let mut run = Self {
            site,
            options,
            // Other instances may be starting it too, and then be counting events already.
            started: if options.automatic { since } else { board.read_at },
            state: board.rules.get(name).cloned().unwrap_or_default(),
            problems: Warnings::default(),
            generation,
            checkpoint: Checkpoint { since, position: Position::default() },
            checkpoint_stored: false,
            summary: Summary { rule: name.clone(), ..Summary::default() },
            progress,
        };
        if !options.automatic
            && let Some(stored) = site.db().get(&run.checkpoint_path()).await?
        {
            let checkpoint: Checkpoint = bookkeeping::decode(&stored)?;
            run.checkpoint_stored = true;
            if checkpoint.since == since && board.read_at.since(stored.update_time) < CHECKPOINT_AGE
            {
                (run.checkpoint, run.summary.resumed) = (checkpoint, true);
            }
        }
        Ok(run)
    }

    fn checkpoint_path(&self) -> DocPath {
        bookkeeping::checkpoint_path(&self.site.route.name, self.generation)
    }

    /// Where to take up a stage. `None` if it is done.
    pub(crate) fn resume(&self, stage: u32) -> Option<Position> {
        let position = &self.checkpoint.position;
        (position.stage <= stage).then(|| {
            if position.stage == stage { position.clone() } else { Position::new(stage, 0, None) }
        })
    }

    pub(crate) fn listing<'s>(&self, stage: u32, selection: &'s Selection) -> Listing<'s> {
        Listing::from(selection, self.resume(stage))
    }

    pub(crate) fn note(&self, warnings: &Warnings) {
        warnings.take().into_iter().for_each(|warning| self.problems.add(warning));
    }

    /// Records that everything before `position` is right.
    pub(crate) async fn advance(
        &mut self,
        position: Position,
        scanned: usize,
        corrected: u64,
    ) -> Result {
        self.checkpoint.position = position;
        self.summary.scanned += scanned;
        self.summary.corrected += corrected;
        (self.progress)(&self.summary.rule, scanned);
        // A run that finds nothing wrong writes nothing, not even this.
        if !self.options.automatic && (self.checkpoint_stored || self.summary.corrected > 0) {
            self.checkpoint_stored = true;
            self.site
                .db()
                .commit(vec![Write::set(
                    self.checkpoint_path(),
                    bookkeeping::encode(&self.checkpoint)?,
                )])
                .await?;
        }
        Ok(())
    }

    /// Declares the totals complete, so that events show them from now on.
    pub(crate) async fn publish(&self) -> Result {
        self.move_to(Stage::Publishing, false).await
    }

    async fn move_to(&self, stage: Stage, closes_gap: bool) -> Result {
        let (name, since) = (&self.site.route.name, self.checkpoint.since);
        let edit = |board: &mut Board| {
            if current_since(board, name, self.generation).is_ok_and(|current| current == since) {
                let state = board.rule(name);
                if state.stage != Stage::Ready {
                    state.stage = stage;
                }
                state.unwatched_since.take_if(|_| closes_gap);
                // What had to be corrected was missed, and its older events may still be on their way.
                if closes_gap && (self.checkpoint_stored || state.gap_until.is_none()) {
                    state.gap_until = state.gap_until.max(Some(self.started));
                }
            }
        };
        let board = self.site.database.control.update(edit).await?;
        match current_since(&board, name, self.generation)? == since {
            true => Ok(()),
            false => {
                Err(Error::retry("the rule was started again meanwhile; run `backfill` once more"))
            }
        }
    }

    async fn finish(self) -> Result<Summary> {
        self.move_to(Stage::Ready, !self.options.automatic).await?;
        if self.checkpoint_stored {
            self.site.db().commit(vec![Write::delete(self.checkpoint_path())]).await?;
        }
        Ok(Summary { warnings: self.problems.take(), ..self.summary })
    }
}

/// When the generation began, provided that it has the targets.
fn current_since(board: &Board, name: &str, generation: &str) -> Result<Timestamp> {
    match (board.mode(name, generation), board.rules.get(name)) {
        (Mode::Current(_), Some(state)) => Ok(state.since),
        (Mode::Paused, _) => {
            Err(Error::retry(format!("the rule is paused; `resume {name}` backfills it")))
        }
        (Mode::Retired, _) => Err(Error::retry(
            "this version of the rule is half swept; run `sweep`, then `backfill`",
        )),
        _ => Err(Error::retry(
            "another version of the rule has taken over; run `backfill` once only one is deployed",
        )),
    }
}
