//! A fresh project on an emulator: what keeps tests apart.

use std::ops::Deref;
use std::sync::Arc;

use super::{App, Db, Emulator, Proxy, Triggers};

/// An empty project. Dereferences to its default database.
pub(crate) struct Project {
    pub(crate) id: String,
    pub(crate) emulator: Arc<Emulator>,
    db: Db,
}

impl Project {
    /// A project on the shared emulator.
    pub(crate) async fn new() -> Self {
        Self::on(&Emulator::shared()).await
    }

    pub(crate) async fn on(emulator: &Arc<Emulator>) -> Self {
        let id = format!("demo-{:016x}", fastrand::u64(..));
        let db = Db::connect(emulator.address, &id).await;
        Self { id, emulator: emulator.clone(), db }
    }

    /// The binary, set up for this project with `config` as its rules.
    pub(crate) fn app(&self, config: &str) -> App {
        App::offline(config)
            .env("GOOGLE_CLOUD_PROJECT", &self.id)
            .env("FIRESTORE_EMULATOR_HOST", self.emulator.address.to_string())
    }

    /// Starts collecting the default database's changes. Call it once.
    pub(crate) async fn triggers(&self) -> Triggers {
        Triggers::start(self).await
    }

    /// A proxy to the emulator, for [`App::via`].
    pub(crate) async fn proxy(&self) -> Proxy {
        Proxy::start(self.emulator.address).await
    }
}

impl Deref for Project {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}
