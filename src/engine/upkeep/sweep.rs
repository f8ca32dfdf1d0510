//! Does the work that rules have for a schedule and the jobs that have stalled, and deletes
//! bookkeeping that is expired or belongs to no live rule.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::engine::Engine;
use crate::event::Document;
use crate::rule::{Board, Database, Generation, Mode, Progress, Route, Stage, Warnings, is_small};
use crate::store::bookkeeping::{self, EXPIRE_AT, Id, RETENTION, WORTH_A_MARK};
use crate::store::{At, Conflicts, Db, Guard, Query, Scan, StoreError, Write};
use crate::value::Value;
use crate::{Result, config};

const GRACE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default)]
pub(crate) struct SweepOptions {
    /// How long a generation must have been out of use before it is deleted, if the user says.
    pub grace: Option<Duration>,
    /// Rules that the user knows to be gone.
    pub forget: Vec<String>,
    /// Whether TTL policies delete what has expired.
    pub leave_to_ttl: bool,
    /// Whether to read again what earlier sweeps have dealt with, and to do jobs that are under way.
    pub all: bool,
}

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Swept {
    pub expired_documents: u64,
    pub expired_bookkeeping: u64,
    pub leftover_bookkeeping: u64,
    pub finished_jobs: u64,
    /// Rules that are not in this configuration, or not in this version, and may be in use.
    pub kept: Vec<String>,
    pub warnings: Vec<String>,
}

pub(crate) async fn sweep(
    engine: &Arc<Engine>,
    options: &SweepOptions,
    progress: Progress<'_>,
) -> Result<Swept> {
    let (mut swept, problems) = (Swept::default(), Warnings::default());
    for route in &engine.rules.routes {
        let site = engine.site(route);
        if route.requires.sweep && !site.preview().await?.is_paused(route.filing.name()) {
            if options.all {
                let mark = bookkeeping::sweep_path(route.filing.name());
                site.db().commit(vec![Write::delete(mark)]).await?;
            }
            swept.expired_documents += route.rule.sweep(site, &problems, progress).await?;
        }
    }
    for (name, database) in engine.databases() {
        let routes = engine.rules.routes.iter().filter(|route| route.database == name);
        if let Some(route) = routes.clone().next() {
            engine.site(route).preview().await?;
        }
        leftovers(database, &routes.collect::<Vec<_>>(), options, &mut swept, progress).await?;
        if !options.leave_to_ttl {
            swept.expired_bookkeeping += expired(&database.db, options.all, progress).await?;
        }
    }
    // Last, since one may take long.
    swept.finished_jobs = engine.finish_stalled(options.all, &problems).await?;
    Ok(Swept { warnings: problems.take(), ..swept })
}

/// Deletes the bookkeeping that has expired, unless the last sweep saw that none would have by now.
async fn expired(db: &Db, all: bool, progress: Progress<'_>) -> Result<u64> {
    let time = |document: &Document, key| document.fields.get(key).and_then(Value::as_timestamp);
    let (path, now) = (bookkeeping::next_expiry_path(), db.now());
    let mark = db.get(&path).await?;
    if !all && mark.as_ref().and_then(|mark| time(mark, "time")) > Some(now) {
        return Ok(0);
    }
    // What is written from now on lasts at least this long.
    let (mut next, mut kept, mut deleted) = (now.plus(RETENTION), 0, 0);
    for collection in config::expiring() {
        let has_expired = |document: &Document| match time(document, EXPIRE_AT) {
            Some(at) if at <= now => true,
            at => {
                (next, kept) = (at.map_or(next, |at| at.min(next)), kept + 1);
                false
            }
        };
        // Unfiltered: a filter would need an index, which a steadily rising field must not have.
        deleted += delete(db, Query::below(None, Some(collection)), has_expired, progress).await?;
    }
    if kept > WORTH_A_MARK {
        let fields = bookkeeping::expiring(bookkeeping::record([("time", next.into())]), now);
        db.commit(vec![Write::set(path, fields)]).await?;
    }
    Ok(deleted)
}

/// Whether a generation that this configuration lacks has been replaced.
fn is_replaced(board: &Board, id: Id, generation: &Generation, configured: &[&Route]) -> bool {
    let succeeds = |route: &&Route| {
        let shares_documents =
            generation.outline.as_ref().is_some_and(|own| own.source.overlaps(&route.source));
        route.id().rule == id.rule
            && shares_documents
            && board.mode(route.id()) == Mode::Current(Stage::Ready)
    };
    match generation.held {
        true => generation.is_absent() && configured.iter().any(succeeds),
        // Its successor needs it until then, to find the targets that it has emptied.
        false => board.holders(id).all(|holder| holder.stage == Stage::Ready),
    }
}

/// A generation is retired first, so that no instance uses it while it is half deleted.
async fn leftovers(
    database: &Database,
    configured: &[&Route],
    options: &SweepOptions,
    swept: &mut Swept,
    progress: Progress<'_>,
) -> Result {
    let is_foreign = |id: Id| configured.iter().all(|route| route.id() != id);
    let (board, mut doomed) = (database.control.reload().await?, Vec::new());
    let is_named = |id: Id| {
        let filed_there = |name| board.rules.get(name)?.filed_under.as_deref();
        options.forget.iter().any(|name| name == id.rule || filed_there(name) == Some(id.rule))
    };
    for (id, generation) in board.generations().filter(|(id, _)| is_foreign(*id)) {
        let is_idle = board.read_at.since(generation.seen) >= options.grace.unwrap_or(GRACE);
        // One that was not replaced may be another service's, however long it has been idle.
        let goes = match &generation.outline {
            _ if is_named(id) => true,
            // It has nothing to delete, and its entry tells since when its fields have been kept.
            _ if !is_idle || !generation.has_ledger() => false,
            _ if is_replaced(&board, id, generation, configured) => true,
            Some(outline) if options.grace.is_some() => {
                !generation.large && is_small(&database.db, &outline.source).await?
            }
            _ => false,
        };
        doomed.extend(goes.then_some((id, generation)));
    }
    let retire = |now: &mut Board| {
        for (id, then) in &doomed {
            let unmoved =
                |found: &&mut Generation| (found.seen, found.since) == (then.seen, then.since);
            now.generation_mut(*id)
                .filter(unmoved)
                .into_iter()
                .for_each(|found| found.retired = true);
        }
    };
    let is_gone = |rule: &&String| configured.iter().all(|route| route.id().rule != *rule);
    for rule in
        board.rules.keys().filter(is_gone).filter(|rule| is_named(Id { rule, generation: "" }))
    {
        for root in bookkeeping::register_roots(rule) {
            let register = Query::below(Some(root), None);
            swept.leftover_bookkeeping +=
                delete(&database.db, register, |_| true, progress).await?;
        }
    }
    for (id, generation) in database.control.update(retire).await?.generations() {
        if generation.retired {
            let ledger = Query::below(Some(bookkeeping::ledger_root(id)), None);
            swept.leftover_bookkeeping += delete(&database.db, ledger, |_| true, progress).await?;
            let checkpoint = Write::delete(bookkeeping::checkpoint_path(id));
            database.db.commit(vec![checkpoint]).await?;
            let forget =
                |board: &mut Board| board.forget(|other, found| other == id && found.retired);
            database.control.update(forget).await?;
        } else if is_foreign(id) && generation.has_ledger() {
            swept.kept.push(id.rule.to_owned());
        }
    }
    swept.kept.dedup();
    Ok(())
}

async fn delete(
    db: &Db,
    query: Query,
    mut wanted: impl FnMut(&Document) -> bool,
    progress: Progress<'_>,
) -> Result<u64> {
    let from = |position, size| Scan::new(query.clone()).page_size(size).after(position);
    let (mut size, mut position, mut deleted) = (500, None, 0);
    let (mut scan, mut conflicts) = (from(None, size), Conflicts::default());
    loop {
        let Some(page) = scan.next(db, &At::Now).await? else { return Ok(deleted) };
        let doomed =
            page.items.iter().filter(|document| document.path.is_bookkeeping() && wanted(document));
        // Guarded, since a tombstone can come back to life.
        let writes: Vec<_> = doomed
            .map(|d| Write::delete(d.path.clone()).only_if(Guard::unchanged(Some(d))))
            .collect();
        let count = writes.len() as u64;
        match db.commit(writes).await {
            Ok(()) => {
                (deleted, conflicts) = (deleted + count, Conflicts::default());
                position = page.items.last().map(|last| last.path.clone());
            }
            Err(error) => {
                match error {
                    // Index entries count towards the size of a commit, and only Firestore knows them.
                    StoreError::Invalid(_) if count > 1 => size = count as u32 / 2,
                    error if error.is_conflict() => conflicts.wait().await?,
                    error => return Err(error.into()),
                }
                scan = from(position.clone(), size);
            }
        }
        progress("bookkeeping", page.items.len());
    }
}
