//! One delivery's hold on the dedup document. Each write is guarded by the last.

use std::time::Duration;

use super::ledger::{Lease, Ledger};
use crate::base::error::Fate;
use crate::base::sync::pause_briefly;
use crate::outside::Failure;
use crate::rule::job::{Progress, Receipt};
use crate::rule::{Cx, Report};
use crate::store::Write;
use crate::value::Value;
use crate::{Error, Result};

/// How long a lease outlasts its calls: for the commits after them, and clocks that differ.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Account<'a> {
    cx: &'a Cx<'a>,
    holder: i64,
    /// Of one call.
    timeout: Duration,
    pub progress: Progress,
    pub ledger: Ledger,
    has_leased: bool,
    /// Whether anything has happened that must be stored.
    is_dirty: bool,
    /// Whether that includes calls that were made.
    has_news: bool,
    has_ended: bool,
}

/// Calls of one item that have passed.
pub(super) struct Entry {
    pub id: String,
    pub recipients: Vec<String>,
    /// Whether the item has no other to make.
    pub is_last: bool,
}

impl<'a> Account<'a> {
    pub(super) fn new(cx: &'a Cx<'a>, timeout: Duration) -> Self {
        let (holder, progress, ledger) = (fastrand::i64(..), Progress::new(), Ledger::default());
        Self {
            cx,
            holder,
            timeout,
            progress,
            ledger,
            has_leased: false,
            is_dirty: false,
            has_news: false,
            has_ended: false,
        }
    }

    /// A report says that nothing is left for this delivery.
    pub(super) async fn read(&mut self) -> Result<Option<Report>> {
        let (cx, progress) = (self.cx, Progress::read(self.cx).await?);
        if let Some(report) = progress.is_anothers(cx, 0).await? {
            return Ok(Some(report));
        }
        self.ledger = progress.calls.as_ref().map(Value::to_serde).transpose()?.unwrap_or_default();
        // One that stands by is on no record.
        let job = progress.job.clone().or(cx.shift.map(|shift| shift.job.place()));
        self.progress = Progress { job, ..progress };
        (self.is_dirty, self.has_news, self.has_ended) =
            (self.ledger.lease.is_some(), false, false);
        if cx.replay && !self.has_leased {
            self.ledger.retry_all();
        }
        Ok(None)
    }

    /// Whether another delivery may be making calls.
    pub(super) fn is_leased(&self) -> bool {
        let now = self.cx.db().now();
        self.ledger.lease.is_some_and(|lease| lease.holder != self.holder && lease.until > now)
    }

    pub(super) async fn is_overtaken(&self) -> Result<bool> {
        let stored = self.cx.db().get(&self.cx.dedup_path()).await?;
        Ok(stored.map(|stored| stored.update_time) != self.progress.written)
    }

    pub(super) fn enter(&mut self, entry: &Entry, failure: Option<&Failure>) {
        entry.recipients.iter().for_each(|to| self.ledger.record(&entry.id, to, failure));
        self.progress.done += usize::from(entry.is_last && self.ledger.close(&entry.id));
        (self.is_dirty, self.has_news) = (true, true);
    }

    /// As `Ledger::rest`.
    pub(super) fn rest(&mut self, asked: Option<Duration>) -> bool {
        self.is_dirty = true;
        self.ledger.rest(self.cx.db().now(), asked)
    }

    pub(super) fn receipt(&self) -> Result<Receipt> {
        let place = self.progress.place.clone().filter(|_| !self.ledger.is_settled());
        let calls = Some(Value::from_serde(&self.ledger)?);
        Ok(Progress { place, calls, ..self.progress.clone() }.receipt(self.cx))
    }

    /// Whether that receipt has been committed.
    pub(super) fn note(&mut self, receipt: &Receipt) -> bool {
        let Some(time) = receipt.committed else { return false };
        (self.progress.written, self.has_news) = (Some(time), false);
        // A lease that is stored has to be given back.
        (self.is_dirty, self.has_ended) = (self.ledger.lease.is_some(), self.ledger.is_settled());
        true
    }

    /// False after a conflict, as for those below.
    async fn store(&mut self, beside: Vec<Write>) -> Result<bool> {
        let (mut receipt, mut tries) = (self.receipt()?, Tries::default());
        loop {
            match receipt.passes(self.cx, beside.clone()).await {
                Err(error) if tries.allow(&error).await => {}
                other => return other.map(|_| self.note(&receipt)),
            }
        }
    }

    /// Takes or renews the lease, for one round.
    pub(super) async fn lease(&mut self) -> Result<bool> {
        let until = self.cx.db().now().plus(self.timeout + GRACE);
        (self.ledger.lease, self.ledger.not_before) =
            (Some(Lease { holder: self.holder, until }), None);
        let is_taken = self.store(Vec::new()).await?;
        self.has_leased |= is_taken;
        Ok(is_taken)
    }

    /// Stores the calls that were made, before work that may take any time.
    pub(super) async fn save(&mut self) -> Result<bool> {
        if self.has_news { self.store(Vec::new()).await } else { Ok(true) }
    }

    pub(super) async fn release(&mut self) -> Result<bool> {
        self.ledger.lease = None;
        let is_due = self.is_dirty || self.ledger.is_settled() && self.progress.written.is_some();
        if is_due && !self.has_ended { self.store(Vec::new()).await } else { Ok(true) }
    }

    pub(super) async fn hand_over(&mut self) -> Result<bool> {
        let (next, job) = self.progress.for_next_turn(self.cx)?;
        let mut next = Self { progress: next, ..self.clone() };
        next.ledger.lease = None;
        let is_stored = next.store(job).await?;
        *self = next;
        Ok(is_stored)
    }
}

/// A reply that is lost costs another call, so Firestore is given several chances to take it.
#[derive(Default)]
pub(super) struct Tries(u32);

impl Tries {
    /// Pauses, if there is to be another.
    pub(super) async fn allow(&mut self, error: &Error) -> bool {
        self.0 += 1;
        let is_allowed = error.fate == Fate::Transient && !error.lasts && self.0 < 5;
        if is_allowed {
            pause_briefly(self.0).await;
        }
        is_allowed
    }
}
