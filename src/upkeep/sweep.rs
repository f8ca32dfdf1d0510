//! Applies `expire` rules, and deletes bookkeeping that is expired or belongs to no live rule.

use std::time::Duration;

use serde::Serialize;

use super::Progress;
use crate::Result;
use crate::bookkeeping::{self, EXPIRE_AT, EXPIRING};
use crate::engine::{Board, Database, Engine, Warnings};
use crate::event::Document;
use crate::store::{At, Conflicts, Db, Guard, Query, Scan, Write};
use crate::value::Value;

#[derive(Clone, Copy, Debug)]
pub(crate) struct SweepOptions {
    /// How long a generation must have been out of use before it is deleted.
    pub grace: Duration,
    /// Whether TTL policies delete what has expired.
    pub leave_to_ttl: bool,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Swept {
    pub expired_documents: u64,
    pub expired_bookkeeping: u64,
    pub leftover_bookkeeping: u64,
    /// Rules that are not in this configuration, or not in this version, yet were in use lately.
    pub kept: Vec<String>,
    pub warnings: Vec<String>,
}

pub(crate) async fn sweep(
    engine: &Engine,
    options: SweepOptions,
    progress: Progress<'_>,
) -> Result<Swept> {
    let (mut swept, problems) = (Swept::default(), Warnings::default());
    for route in &engine.rules.routes {
        let site = engine.site(route);
        if let Some(expire) = route.rule.expiry()
            && !site.database.control.current().await?.is_paused(&route.name)
        {
            swept.expired_documents += expire.apply(site, &problems, progress).await?;
        }
    }
    for (name, database) in engine.databases() {
        let configured = |rule: &str, generation: &str| {
            let route = engine.rules.find(rule).ok().filter(|route| route.database == name);
            route
                .and_then(|route| route.rule.upkeep())
                .is_some_and(|upkeep| upkeep.generation() == generation)
        };
        leftovers(database, &configured, options.grace, &mut swept, progress).await?;
        for collection in EXPIRING.into_iter().filter(|_| !options.leave_to_ttl) {
            // Unfiltered: a filter would need an index, which a steadily rising field must not have.
            let (query, now) = (Query::below(None, Some(collection)), database.db.now());
            let expired = |document: &Document| {
                document
                    .fields
                    .get(EXPIRE_AT)
                    .and_then(Value::as_timestamp)
                    .is_some_and(|at| at <= now)
            };
            swept.expired_bookkeeping += delete(&database.db, query, expired, progress).await?;
        }
    }
    Ok(Swept { warnings: problems.take(), ..swept })
}

/// A generation is retired first, so that no instance uses it while it is half deleted.
async fn leftovers(
    database: &Database,
    configured: &(dyn Fn(&str, &str) -> bool + Sync),
    grace: Duration,
    swept: &mut Swept,
    progress: Progress<'_>,
) -> Result {
    let retire = |board: &mut Board| {
        for (rule, state) in &mut board.rules {
            let idle = state
                .seen
                .iter()
                .filter(|(id, seen)| !configured(rule, id) && board.read_at.since(**seen) >= grace);
            state.retired.extend(idle.map(|(id, _)| id.clone()));
        }
    };
    for (rule, state) in &database.control.update(retire).await?.rules {
        if state.seen.keys().any(|id| !configured(rule, id) && !state.retired.contains(id)) {
            swept.kept.push(rule.clone());
        }
        for generation in &state.retired {
            let totals = Query::below(Some(bookkeeping::totals_root(rule, generation)), None);
            swept.leftover_bookkeeping += delete(&database.db, totals, |_| true, progress).await?;
            database
                .db
                .commit(vec![Write::delete(bookkeeping::checkpoint_path(rule, generation))])
                .await?;
            let forget = |board: &mut Board| {
                let state = board.rule(rule);
                state.retired.remove(generation);
                state.seen.remove(generation);
                if state.generation == *generation {
                    state.generation.clear();
                }
                board.rules.retain(|_, state| !state.seen.is_empty() || state.paused_at.is_some());
            };
            database.control.update(forget).await?;
        }
    }
    Ok(())
}

async fn delete(
    db: &Db,
    query: Query,
    wanted: impl Fn(&Document) -> bool,
    progress: Progress<'_>,
) -> Result<u64> {
    let from = |position| Scan::new(query.clone()).page_size(500).after(position);
    let (mut scan, mut position, mut deleted) = (from(None), None, 0);
    let mut conflicts = Conflicts::default();
    loop {
        let Some(page) = scan.next(db, &At::Now).await? else { return Ok(deleted) };
        let doomed =
            page.items.iter().filter(|document| document.path.is_bookkeeping() && wanted(document));
        // Guarded, since a tombstone can come back to life.
        let writes: Vec<_> = doomed
            .map(|d| Write::delete(d.path.clone()).only_if(Guard::unchanged(Some(d))))
            .collect();
        let count = writes.len() as u64;
        match conflicts.passed(db.commit(writes).await).await? {
            true => {
                (deleted, conflicts) = (deleted + count, Conflicts::default());
                position = page.items.last().map(|last| last.path.clone());
            }
            false => scan = from(position.clone()),
        }
        progress("bookkeeping", page.items.len());
    }
}
