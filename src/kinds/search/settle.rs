//! Pass after pass, until each record is right or refused, or patience ends.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Search;
use super::pass::State;
use super::projection::Key;
use super::row::Want;
use crate::rule::{Cx, Site, Warnings};
use crate::store::Conflicts;
use crate::{Error, Result};

const ENGINE: &str = "the search engine";

#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// After this no pass starts.
    last_start: Instant,
    /// When calls must have ended, if the work has a request to stay within.
    limit: Option<Instant>,
    /// How many passes may fail for a reason that could pass.
    failures: u32,
}

impl Patience {
    pub(super) fn of(cx: &Cx) -> Self {
        // That leaves time to record the last pass, and to hand over to a job.
        let limit = cx.deadline.map(|deadline| deadline - Duration::from_secs(2));
        let last_start = limit.map_or_else(
            || Instant::now() + Duration::from_secs(30),
            |limit| limit - Duration::from_secs(3),
        );
        Self { last_start, limit, failures: 0 }
    }

    /// For `backfill`, which may stand behind a long queue.
    pub(super) fn long() -> Self {
        Self { last_start: Instant::now() + Duration::from_secs(600), limit: None, failures: 4 }
    }
}

#[derive(Default)]
pub(super) struct Settled {
    pub sent: Vec<Key>,
    pub refused: Vec<(Key, String)>,
}

impl Search {
    pub(super) async fn settle(
        &self,
        site: Site<'_>,
        mut wants: Vec<Want>,
        Patience { last_start, limit, failures }: Patience,
        warnings: &Warnings,
    ) -> Result<Settled> {
        let (mut settled, mut conflicts, mut failed) =
            (Settled::default(), Conflicts::default(), 0);
        let mut pause = Duration::from_millis(50);
        while !wants.is_empty() {
            let pass = |wants: Vec<Want>| async move { self.pass(site, &wants, limit).await };
            let states = match limit {
                Some(limit) => self.queue.share(wants.clone(), (last_start, limit), pass).await?,
                None => Arc::new(pass(wants.clone()).await?),
            };
            let (mut delay, mut failure) = (None, None);
            wants.retain(|Want { key, source, .. }| {
                let Some((state, drawn)) = states.get(key) else { return false };
                drawn.iter().for_each(|warning| warnings.add(warning.clone()));
                match state {
                    State::Right => {}
                    State::Sent => settled.sent.push(key.clone()),
                    State::Refused(cause) => {
                        let of =
                            source.as_ref().map(|it| format!(" of `{it}`")).unwrap_or_default();
                        let cause = format!("{ENGINE} refused the record{of}: {cause}");
                        settled.refused.push((key.clone(), cause));
                    }
                    State::Failed(found) => failure = Some(found.clone().of(ENGINE)),
                    State::Waiting(cause) => delay = Some(*cause),
                    State::Again => {}
                }
                matches!(state, State::Again | State::Waiting(_) | State::Failed(_))
            });
            match (failure, delay) {
                (Some(failure), _) if failure.is_final || failed == failures => {
                    return Err(failure.into());
                }
                (Some(_), _) => {
                    sleep(Duration::from_millis(500 << failed)).await;
                    failed += 1;
                }
                (_, Some(cause)) if Instant::now() + pause > last_start => {
                    return Err(Error::lasting(cause));
                }
                (_, Some(_)) => {
                    sleep(pause).await;
                    pause = (2 * pause).min(Duration::from_secs(2));
                }
                _ if wants.is_empty() => {}
                _ => conflicts.wait().await?,
            }
        }
        settled.sent.sort();
        settled.sent.dedup();
        Ok(settled)
    }
}
