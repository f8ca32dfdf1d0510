//! What a rule is given to work with.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::{Board, Control, Difference, Outcome, Report, Revision, Route, RuleSet};
use crate::Result;
use crate::base::sync::{Turns, lock};
use crate::engine::metrics::Metrics;
use crate::event::{Change, DocPath, Kind};
use crate::expr::Scope;
use crate::kinds::aggregate::Queues;
use crate::outside::Auth;
use crate::route::Captures;
use crate::store::bookkeeping::{self, RETENTION};
use crate::store::{Db, Guard, Purpose, Store, Write};
use crate::value::{FieldPath, Timestamp};

/// One Firestore database, and what this instance keeps for it.
pub(crate) struct Database {
    pub db: Db,
    pub control: Arc<Control>,
    pub queues: Queues,
    /// Lines up handlers that contend for a document.
    pub turns: Turns,
    /// A document older than this cannot be one that these rules were there for.
    pub booted: Timestamp,
}

impl Database {
    pub(crate) fn new(store: Arc<dyn Store>, metrics: &Metrics) -> Self {
        let control = Arc::new(Control::new(Db::new(store.clone(), metrics, Purpose::Control)));
        let db = Db::new(store, metrics, Purpose::Rule);
        let queues = Queues::new(db.clone(), control.clone(), metrics);
        Self { booted: db.now(), db, control, queues, turns: Turns::default() }
    }
}

/// A rule in its place in a running service.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub rules: &'a RuleSet,
    pub route: &'a Route,
    pub database: &'a Database,
    pub auth: &'a Auth,
}

impl<'a> Site<'a> {
    pub(crate) fn db(&self) -> &'a Db {
        &self.database.db
    }

    /// This process's rules for the database, as a command has them.
    pub(crate) fn revision(&self) -> Revision<'a> {
        let routes = self.rules.routes.iter().filter(|route| route.database == self.route.database);
        Revision {
            routes: routes.collect(),
            service: None,
            booted: self.database.booted,
            is_new: true,
        }
    }

    /// Puts the revision on the board. No rule writes before that.
    pub(crate) async fn enrol(&self, revision: &Revision<'_>) -> Result<Arc<Board>> {
        let board = self.database.control.update(|board| board.enrol(revision)).await?;
        revision.file(&board);
        Ok(board)
    }

    /// The board as it would be with these rules on it. Writes nothing.
    pub(crate) async fn preview(&self) -> Result<Board> {
        let (mut board, revision) =
            ((*self.database.control.reload().await?).clone(), self.revision());
        board.enrol(&revision);
        revision.file(&board);
        Ok(board)
    }
}

/// One try of one rule at one change.
pub(crate) struct Cx<'a> {
    pub site: Site<'a>,
    pub change: &'a Change,
    pub params: &'a Captures,
    /// Whether the change comes from `failed replay`, and so may be of any age.
    pub replay: bool,
    pub warnings: Warnings,
}

impl<'a> Cx<'a> {
    pub(crate) fn db(&self) -> &'a Db {
        self.site.db()
    }

    pub(crate) fn scope(&self) -> Scope<'a> {
        Scope { doc: self.change.document(), params: self.params, change: Some(self.change) }
    }

    /// Whether the event's times say nothing of the stored documents. No real one comes so late.
    pub(crate) fn is_sample(&self) -> bool {
        !self.change.timed || !self.replay && self.db().now().since(self.change.time()) > RETENTION
    }

    /// For a rule that acts on edits: what an update changed, unless the rule reads some of that.
    pub(crate) fn unread_difference(&self) -> Option<Difference<'a>> {
        let read = self.site.route.footprint.stamps_read.as_ref()?;
        let change = Some(self.change).filter(|change| change.kind() == Kind::Updated)?;
        let difference = Difference::new(change.changed(), change.document());
        let is_read = |field: &FieldPath| read.iter().any(|read| read.overlaps(field));
        (!difference.fields().iter().any(is_read)).then_some(difference)
    }

    pub(crate) fn dedup_path(&self) -> DocPath {
        bookkeeping::mark_path(self.site.route.filing.name(), self.change.key())
    }

    /// Creates the dedup document, and so fails the commit if this change was handled before.
    pub(crate) fn dedup(&self) -> Write {
        let fields = bookkeeping::record([
            ("event", self.change.attributes.id.as_str().into()),
            ("document", self.change.path().as_str().into()),
        ]);
        Write::set(self.dedup_path(), bookkeeping::expiring(fields, self.db().now()))
            .only_if(Guard::Missing)
    }
}

pub(crate) fn duplicate() -> Report {
    Outcome::Duplicate.because("this change was already applied")
}

/// Things that went wrong without stopping the work. Each is kept once.
#[derive(Debug, Default)]
pub(crate) struct Warnings {
    kept: Mutex<Vec<String>>,
    /// How many more documents drew one.
    untold: AtomicUsize,
}

impl Warnings {
    const MAX: usize = 20;

    pub(crate) fn add(&self, warning: String) {
        let mut all = lock(&self.kept);
        if all.len() < Self::MAX && !all.contains(&warning) {
            all.push(warning);
        }
    }

    /// Takes over the warnings that one document drew, and names it in each.
    pub(crate) fn add_about(&self, document: &DocPath, drawn: &Self) {
        let drawn = drawn.take();
        if !drawn.is_empty() && lock(&self.kept).len() == Self::MAX {
            self.untold.fetch_add(1, Ordering::Relaxed);
        }
        drawn.iter().for_each(|warning| self.add(format!("{document}: {warning}")));
    }

    /// The value of an expression, or a warning that names the setting it belongs to.
    pub(crate) fn check<T>(
        &self,
        setting: impl std::fmt::Display,
        result: Result<T, String>,
    ) -> Option<T> {
        result.map_err(|cause| self.add(format!("`{setting}` failed: {cause}"))).ok()
    }

    pub(crate) fn take(&self) -> Vec<String> {
        let mut all = std::mem::take(&mut *lock(&self.kept));
        let untold = self.untold.swap(0, Ordering::Relaxed);
        all.extend((untold > 0).then(|| format!("and warnings about more documents: {untold}")));
        all
    }
}
