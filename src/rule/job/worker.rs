//! One delivery's share of the work: part after part, until it ends or is handed over.

use std::time::Duration;

use futures::future::{OptionFuture, join};
use tokio::time::{Instant, timeout_at};

use super::items::Page;
use super::progress::Progress;
use super::{Part, Work};
use crate::base::error::Fate;
use crate::rule::{Cx, Outcome, Report};
use crate::store::Conflicts;
use crate::{Error, Result};

/// After this a request gives up the part at hand, and has time left to hand over before its deadline.
const LAST_CALL: Duration = Duration::from_millis(6500);
/// A part that took less may be followed by one of twice its size.
const BRISK: Duration = Duration::from_secs(1);
/// How long a job may fail without moving before it is parked. Eventarc gives up after a day.
pub(crate) const PATIENCE: Duration = Duration::from_secs(23 * 3600);

/// Does as much as this delivery should.
pub(crate) async fn run<W: Work>(cx: &Cx<'_>, work: &W) -> Result<Report> {
    deliver(cx, work, None).await
}

/// Leaves to a job the work that has just failed with `error`, if that is one for a job.
pub(crate) async fn defer<W: Work>(cx: &Cx<'_>, work: &W, error: Error) -> Result<Report> {
    deliver(cx, work, Some(error)).await
}

async fn deliver<W: Work>(cx: &Cx<'_>, work: &W, mut failure: Option<Error>) -> Result<Report> {
    let (start, mut conflicts) = (Instant::now(), Conflicts::default());
    let page = W::PAGE.min(cx.db().allowance().await as usize);
    let mut worker = Worker { cx, work, start, page, cost: 0, progress: Progress::default() };
    loop {
        let stored = Progress::read(cx).await?;
        worker.progress = Progress { size: worker.progress.size.or(stored.size), ..stored };
        let done = worker.progress.done;
        let ended = match (worker.progress.is_anothers(cx, W::INSISTS.into()).await?, &failure) {
            (Some(report), _) => Ok(Some(report)),
            (None, Some(error)) => Err(error.clone()),
            (None, None) => worker.go_on().await,
        };
        let has_moved = worker.progress.done > done;
        let ended = match ended {
            Err(error) => worker.fail(failure.insert(error).clone(), has_moved).await?,
            Ok(ended) => ended,
        };
        match ended {
            Some(report) => return Ok(report),
            None if has_moved => conflicts = Conflicts::default(),
            None => conflicts.wait().await?,
        }
    }
}

struct Worker<'a, W> {
    cx: &'a Cx<'a>,
    work: &'a W,
    start: Instant,
    progress: Progress,
    /// The most items in a part.
    page: usize,
    /// Of all its pages so far.
    cost: usize,
}

impl<W: Work> Worker<'_, W> {
    fn is_endless(&self) -> bool {
        self.cx.deadline.is_none()
    }

    /// `None` after a conflict.
    async fn go_on(&mut self) -> Result<Option<Report>> {
        let (cx, listing) = (self.cx, self.work.listing());
        match self.progress.check_listing(listing) {
            Err(_) if W::IS_REPEATABLE => self.progress.place = Some(Default::default()),
            other => other?,
        }
        self.progress.listing = Some(listing.to_owned());
        let items;
        (items, self.progress.kept) = self.work.items(cx, self.progress.kept.as_ref()).await?;
        let (mut page, mut ahead) = (Page::default(), None);
        while let Some(place) = self.progress.place.clone() {
            if self.is_time_to_hand_over(page.items.is_empty()) {
                match self.hand_over().await? {
                    Some(_) if W::INSISTS && cx.shift.is_none() => {}
                    other => return Ok(other),
                }
            }
            if page.items.is_empty() {
                page = match ahead.take() {
                    Some(page) => page,
                    None => items.page(cx.db(), &place, self.size(), self.progress.began).await?,
                };
                self.progress.began =
                    self.progress.began.or(page.time).filter(|_| !W::IS_REPEATABLE);
                self.cost += page.cost;
            }
            let is_whole = self.progress.written.is_none() && self.progress.done == 0;
            let next = page.next.clone().filter(|_| ahead.is_none() && self.may_read_ahead());
            let read =
                next.as_ref().map(|it| items.page(cx.db(), it, self.page, self.progress.began));
            let (step, read) = join(self.part(&mut page), OptionFuture::from(read)).await;
            // A page that has failed is asked for again when it is due.
            ahead = ahead.or(read.and_then(Result::ok));
            match step? {
                Step::Again => {}
                Step::Conflict => return Ok(None),
                Step::Done(report)
                    if (is_whole || self.progress.done == 0) && self.progress.place.is_none() =>
                {
                    return Ok(Some(report));
                }
                Step::Done(_) => {}
                Step::Halt(report) => {
                    self.progress.place = None;
                    return Ok(self.store().await?.then_some(report));
                }
            }
        }
        Ok(Some(Outcome::Applied.because(self.count())))
    }

    async fn part(&mut self, page: &mut Page) -> Result<Step> {
        if page.items.is_empty() && page.next.is_some() {
            self.progress.place = page.next.clone();
            return Ok(Step::Again);
        }
        let (items, start) = (&page.items[..page.items.len().min(self.size())], Instant::now());
        let mut part = Part { items, page, progress: &self.progress, taken: None };
        let (apply, offered) = (self.work.apply(self.cx, &mut part), items.len());
        let applied = match self.may_hand_over() {
            true => timeout_at(self.start + LAST_CALL, apply).await,
            false => Ok(apply.await),
        };
        let Ok(applied) = applied else {
            self.progress.size = Some((offered / 4).max(1));
            // A turn that hands over has made progress, and would never be parked.
            return match offered <= 1 && self.cx.shift.is_some() && start < self.start + BRISK {
                true => Err(Error::retry("one item takes longer than a request has")),
                false if self.cost == 0 => {
                    Err(Error::lasting("it takes longer than a request has"))
                }
                false => Ok(Step::Again),
            };
        };
        let committed = part.taken.and_then(|(count, it)| Some((count, it.committed?)));
        let (report, count) = match (applied, committed) {
            (Ok(Some(report)), Some((count, _))) => (report, count),
            (Ok(Some(report)), None) if W::IS_REPEATABLE => (report, offered),
            (Ok(Some(report)), None) if report.outcome != Outcome::Duplicate => {
                return Ok(Step::Halt(report));
            }
            (Err(error), _) if error.is_retry() || offered <= 1 => return Err(error),
            // A commit may be too large by its index entries, or fail for one item alone.
            (refused, _) => {
                self.progress.size = Some((offered / 2).max(1));
                return Ok(if refused.is_ok() { Step::Conflict } else { Step::Again });
            }
        };
        self.progress = self.progress.after(page, count);
        self.progress.written = committed.map(|(_, time)| time).or(self.progress.written);
        let size = if count < offered { count } else { self.size() };
        self.progress.size = Some(size.max(1) * if start.elapsed() < BRISK { 2 } else { 1 });
        page.drop_first(count);
        // Repeatable work is stored at the end of a turn, and not at all if it is small.
        let is_due = match self.progress.place {
            None => self.progress.written.is_some(),
            Some(_) => self.is_endless(),
        };
        match W::IS_REPEATABLE && is_due && !self.store().await? {
            true => Ok(Step::Conflict),
            false => Ok(Step::Done(report)),
        }
    }

    fn size(&self) -> usize {
        self.progress.size.unwrap_or(self.page).min(self.page)
    }

    /// The change's own event does so only once.
    fn may_hand_over(&self) -> bool {
        !self.is_endless() && (self.cx.shift.is_some() || self.progress.turn == 0)
    }

    /// Whether the next page is all but sure to be used, since reading it is billed.
    fn may_read_ahead(&self) -> bool {
        let has_time = self.cx.shift.is_some() && self.start.elapsed() + BRISK < W::TURN;
        self.size() == self.page && (has_time || self.is_endless())
    }

    fn is_time_to_hand_over(&self, between_pages: bool) -> bool {
        let is_due = match self.cx.shift {
            None => between_pages && self.cost >= self.page,
            // That tells the change's own event, which is at work too, that it may stop.
            Some(_) => W::INSISTS && self.progress.turn == 1,
        };
        self.may_hand_over() && (is_due || self.cost > 0 && self.start.elapsed() > W::TURN)
    }

    /// `None` after a conflict.
    async fn hand_over(&mut self) -> Result<Option<Report>> {
        let (next, writes) = self.progress.for_next_turn(self.cx)?;
        let mut receipt = next.receipt(self.cx);
        if !receipt.passes(self.cx, writes).await? {
            return Ok(None);
        }
        self.progress = Progress { written: receipt.committed, ..next };
        Ok(Some(Outcome::Applied.because(match self.progress.done {
            0 => "left to a job".to_owned(),
            _ => format!("{} so far; a job does the rest", self.count()),
        })))
    }

    /// False after a conflict.
    async fn store(&mut self) -> Result<bool> {
        let mut receipt = self.progress.receipt(self.cx);
        let passed = receipt.passes(self.cx, Vec::new()).await?;
        self.progress.written = receipt.committed.or(self.progress.written);
        Ok(passed)
    }

    /// `None` after a conflict.
    async fn fail(&mut self, error: Error, has_moved: bool) -> Result<Option<Report>> {
        let (written, is_turn) = (self.progress.written, self.cx.shift.is_some());
        let is_for_a_job = match error.fate {
            // Repeatable work stores its position only by handing over.
            _ if is_turn => W::IS_REPEATABLE && has_moved && self.progress.place.is_some(),
            // A job's refusals slow no other event, and its position outlasts a parked event.
            Fate::Retry => error.lasts,
            Fate::Park => written.is_some(),
            Fate::Transient => false,
        };
        if is_for_a_job
            && self.may_hand_over()
            && let Ok(report) = self.hand_over().await
            && !W::INSISTS
        {
            self.cx.warnings.add(error.to_string());
            return Ok(report);
        }
        let is_stuck = written.is_some_and(|at| self.cx.db().now().since(at) > PATIENCE);
        Err(match is_turn && error.fate == Fate::Retry && is_stuck {
            true => Error::park(format!("no progress for a day: {error}")),
            false => error,
        })
    }

    fn count(&self) -> String {
        let done = self.progress.done;
        format!("{done} {}", if done == 1 { "item" } else { "items" })
    }
}

enum Step {
    Done(Report),
    /// Nothing has happened, and the page still holds.
    Again,
    Conflict,
    Halt(Report),
}
