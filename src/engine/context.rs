//! What a rule is given to work with.

use std::sync::{Arc, Mutex};

use super::{Control, Outcome, Report, Route, RuleSet};
use crate::auth::Auth;
use crate::bookkeeping;
use crate::event::{Change, DocPath};
use crate::expr::Scope;
use crate::metrics::Metrics;
use crate::route::Captures;
use crate::rules::aggregate::Queues;
use crate::store::{Db, Guard, Purpose, Store, Write};
use crate::sync::{Turns, lock};

/// One Firestore database, and what this instance keeps for it.
pub(crate) struct Database {
    pub db: Db,
    pub control: Arc<Control>,
    pub queues: Queues,
    /// Lines up handlers that contend for a document.
    pub turns: Turns,
}

impl Database {
    pub(super) fn new(store: Arc<dyn Store>, metrics: &Metrics) -> Self {
        let control = Arc::new(Control::new(Db::new(store.clone(), metrics, Purpose::Control)));
        let db = Db::new(store, metrics, Purpose::Rule);
        let queues = Queues::new(db.clone(), control.clone(), metrics);
        Self { db, control, queues, turns: Turns::default() }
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

    pub(crate) fn dedup_path(&self) -> DocPath {
        bookkeeping::mark_path(&self.site.route.name, self.change.key())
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
pub(crate) struct Warnings(Mutex<Vec<String>>);

impl Warnings {
    const MAX: usize = 20;

    pub(crate) fn add(&self, warning: String) {
        let mut all = lock(&self.0);
        if all.len() < Self::MAX && !all.contains(&warning) {
            all.push(warning);
        }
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
        std::mem::take(&mut lock(&self.0))
    }
}
