//! The stamps that a document should have when no event says so.

use std::time::Duration;

use async_trait::async_trait;

use super::imported::{Sighting, Witness};
use super::{Stamps, Timestamps};
use crate::Result;
use crate::event::Document;
use crate::route::Captures;
use crate::rule::follow::{Needs, Survey};
use crate::rule::{Board, How, PROPAGATION, Site, Warnings};
use crate::store::Edits;
use crate::value::{Timestamp, Value};

/// How far back earlier versions are read. Firestore keeps them for an hour.
const HISTORY: Duration = Duration::from_secs(55 * 60);

#[async_trait]
impl Needs for Timestamps {
    async fn of(
        &self,
        survey: &Survey<'_>,
        document: &Document,
        _: &Captures,
        warnings: &Warnings,
    ) -> Result<Edits> {
        let witness = if survey.may_write { Witness::Scan } else { Witness::Reader };
        let inquiry = Inquiry { rule: self, site: survey.site, board: &survey.board, witness };
        let created = Some(inquiry.created(document).await?);
        let updated = match self.updated {
            Some(_) => Some(inquiry.updated(document, warnings).await?),
            None => None,
        };
        Ok(self.edits(document, &Stamps { created, updated }))
    }
}

struct Inquiry<'a> {
    rule: &'a Timestamps,
    site: Site<'a>,
    board: &'a Board,
    witness: Witness,
}

impl Inquiry<'_> {
    async fn created(&self, document: &Document) -> Result<Value> {
        let (stamp, own) = (self.rule.stamps(document).created, document.create_time.into());
        let Some(era) = self.rule.era(self.board, document, How::Created) else { return Ok(own) };
        let is_of_interest = match (&stamp, era.scanned) {
            (Some(stamp), _) if *stamp != own => true,
            (stamp, true) => stamp.is_none(),
            // The event of a change that hid an imported stamp may still come, and needs a record
            // to correct: without one it would be taken for a forgery.
            (_, false) => document.update_time >= era.began,
        };
        if !is_of_interest {
            return Ok(own);
        }
        let seen = Sighting { stamp, version: document.update_time };
        Ok(era.original(self.site.db(), seen, self.witness).await?.unwrap_or(own))
    }

    async fn updated(&self, document: &Document, warnings: &Warnings) -> Result<Value> {
        let era = self.rule.era(self.board, document, How::Updated);
        let shown = self.rule.stamps(document).updated;
        // What happened before the rule began is not for it to judge.
        let from = match (self.rule.plausible_stamp(document), era) {
            (Some(stamp), era) => Some(era.map_or(stamp, |era| era.began.max(stamp))),
            (None, Some(era)) if shown.is_some() => {
                let seen = Sighting { stamp: shown.clone(), version: document.update_time };
                let original = era.original(self.site.db(), seen, self.witness).await?;
                (original == shown).then_some(era.began)
            }
            (None, _) => None,
        };
        let Some((shown, from)) = shown.zip(from) else {
            return Ok(self.last_edit(document, document.create_time).await?.0.into());
        };
        let stamp = shown.as_timestamp().unwrap_or(document.create_time);
        Ok(match self.last_edit(document, from).await? {
            (edit, true) => edit.into(),
            (write, false) if self.fell_in_a_pause(stamp, write, from) => {
                let claims = self.board.claims_since(stamp).filter(|claim| !claim.how.is_stamp());
                let mut others = claims.filter(|claim| claim.place.contains(&document.path));
                if others.next().is_none() && self.rule.ignore.is_empty() {
                    return Ok(write.into());
                }
                warnings.add(
                    "was written during the pause, too long ago to tell whether by an edit; its \
                     stamp is left as it is"
                        .into(),
                );
                shown
            }
            _ => shown,
        })
    }

    /// Whether a write whose author is unknown came while no instance was stamping.
    fn fell_in_a_pause(&self, stamp: Timestamp, write: Timestamp, from: Timestamp) -> bool {
        let state = self.board.rules.get(self.site.route.filing.name());
        let since = state.and_then(|state| state.unwatched_since.or(state.paused_at));
        write > from && since.is_some_and(|since| stamp < since.plus(PROPAGATION) && since <= write)
    }

    /// The time of the last edit after `from`, and true. If the versions that Firestore still has
    /// show none: the time of the oldest of those, and false.
    async fn last_edit(&self, document: &Document, from: Timestamp) -> Result<(Timestamp, bool)> {
        let horizon = self.site.db().now().minus(HISTORY);
        let from = from.max(horizon).max(document.create_time);
        let mut high = document.update_time;
        if high <= from {
            return Ok((high, false));
        }
        let Some(oldest) = self.version_at(document, from).await? else { return Ok((high, false)) };
        if !self.rule.was_edited(self.site, &oldest, document).await? {
            return Ok((oldest.update_time, false));
        }
        // An edit lies after `low`, and none after `high`. Mostly it is the very last write.
        let (mut low, mut halve) = (from, false);
        while high.since(low) > Duration::from_micros(1) {
            let at = if halve {
                low.plus(high.since(low) / 2)
            } else {
                high.minus(Duration::from_micros(1))
            };
            let Some(version) = self.version_at(document, at).await? else { break };
            match self.rule.was_edited(self.site, &version, document).await? {
                true => low = at,
                false => high = version.update_time,
            }
            halve = !halve;
        }
        Ok((high, true))
    }

    async fn version_at(&self, document: &Document, time: Timestamp) -> Result<Option<Document>> {
        let found = self.site.db().recall(std::slice::from_ref(&document.path), time).await?;
        Ok(found.and_then(|mut found| found.pop().flatten()))
    }
}
