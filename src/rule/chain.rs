//! Cutting chains of writes that keep triggering themselves.
//!
//! A commit that writes a watched document also writes a record of the chain's depth. The two
//! share an update time, so any instance can tell that an event echoes that commit. Only rules
//! that lie on a possible cycle pay for this.

use super::Cx;
use crate::base::hash;
use crate::event::{DocPath, Kind};
use crate::store::bookkeeping::{self, EVENTS};
use crate::store::{At, Op, StoreError, Write};
use crate::value::{Timestamp, Value};
use crate::{Error, Result};

const MAX_DEPTH: i64 = 16;

fn record_path(document: &DocPath) -> DocPath {
    DocPath::bookkeeping("chains").child(EVENTS, &hash::id([document.as_str()]))
}

/// The record to commit beside `write`.
pub(crate) fn record(write: &Write, depth: i64, now: Timestamp) -> Write {
    // The expiry makes the content new, without which the update time would not move.
    let fields = bookkeeping::record([
        ("depth", depth.into()),
        ("deleted", (write.op == Op::Delete).into()),
    ]);
    Write::set(record_path(&write.path), bookkeeping::expiring(fields, now))
}

impl Cx<'_> {
    /// Whether a write to `path` could come back to this rule.
    pub(crate) fn may_loop(&self, path: &DocPath) -> bool {
        let route = self.site.route;
        route.on_cycle
            && self
                .site
                .rules
                .matching(&route.database, path)
                .any(|(other, _)| other.on_cycle && other.is_set_off_by(path))
    }

    /// Adds the records that `writes` need.
    pub(crate) async fn chained(&self, mut writes: Vec<Write>) -> Result<Vec<Write>> {
        let watched: Vec<_> = writes.iter().filter(|write| self.may_loop(&write.path)).collect();
        if !watched.is_empty() {
            let (depth, now) = (self.next_depth().await?, self.db().now());
            let records: Vec<_> =
                watched.into_iter().map(|write| record(write, depth, now)).collect();
            writes.extend(records);
        }
        Ok(writes)
    }

    /// The depth of this change's effects, or the error that cuts the chain.
    pub(crate) async fn next_depth(&self) -> Result<i64> {
        match self.depth().await? {
            depth if depth < MAX_DEPTH => Ok(depth + 1),
            _ => Err(Error::park(format!(
                "a chain of writes that trigger each other was cut at depth {MAX_DEPTH}; \
                 a rule or a handler is reacting to its own effect"
            ))),
        }
    }

    async fn depth(&self) -> Result<i64> {
        if self.replay || !self.change.timed {
            return Ok(0);
        }
        let (path, written) = (record_path(self.change.path()), self.change.document().update_time);
        let deleted = self.change.kind() == Kind::Deleted;
        // Read as of the change, since a later commit may have replaced its record.
        let at = if deleted { At::Now } else { At::Time(written) };
        let found = match self.db().get_at(&path, &at).await {
            Err(StoreError::TooOld | StoreError::Invalid(_)) => self.db().get(&path).await?,
            other => other?.0,
        };
        let Some(record) = found else { return Ok(0) };
        let fields = bookkeeping::open(&record)?;
        let echoes = match deleted {
            true => {
                record.update_time > written && fields.get("deleted") == Some(&Value::Bool(true))
            }
            false => record.update_time == written,
        };
        Ok(fields.get("depth").and_then(Value::as_integer).filter(|_| echoes).unwrap_or(0))
    }
}
