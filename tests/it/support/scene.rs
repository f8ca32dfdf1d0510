//! One instance, on a project whose triggers a test delivers as it likes.

use std::ops::Deref;

use serde_json::Value;

use super::{App, Event, Op, Project, Proxy, Reply, Service, Triggers};

/// Dereferences to the project.
pub(crate) struct Scene {
    pub(crate) project: Project,
    pub(crate) triggers: Triggers,
    pub(crate) app: App,
    pub(crate) service: Service,
    seed: u64,
}

impl Scene {
    /// On an empty project, with the rules started, so that all it does is an event's doing.
    pub(crate) async fn new(rules: &str) -> Self {
        let project = Project::new().await;
        let app = project.app(rules);
        Self::started(project, app).await
    }

    /// Like [`Self::new`], with a proxy between the binary and Firestore.
    pub(crate) async fn proxied(rules: &str) -> (Self, Proxy) {
        let project = Project::new().await;
        let proxy = project.proxy().await;
        let app = project.app(rules).via(&proxy);
        (Self::started(project, app).await, proxy)
    }

    /// On an empty project, where the instance has to start the rules itself.
    pub(crate) async fn cold(rules: &str) -> Self {
        Self::on(Project::new().await, rules).await
    }

    /// Like [`Self::cold`]. What `project` already holds has fired no events.
    pub(crate) async fn on(project: Project, rules: &str) -> Self {
        let app = project.app(rules);
        Self::of(project, app).await
    }

    pub(crate) async fn of(project: Project, app: App) -> Self {
        Self {
            triggers: project.triggers().await,
            service: app.serve().await,
            project,
            app,
            seed: 0,
        }
    }

    async fn started(project: Project, app: App) -> Self {
        let service = app.serve_started().await;
        Self { triggers: project.triggers().await, project, app, service, seed: 0 }
    }

    /// Replaces the instance by one with other rules.
    pub(crate) async fn deploy(&mut self, rules: &str) {
        self.service.kill();
        self.app = self.project.app(rules);
        self.service = self.app.serve().await;
    }

    /// The events since the last call, in order and undelivered, without bookkeeping.
    pub(crate) async fn changes(&mut self) -> Vec<Event> {
        let mut events = self.triggers.take().await;
        events.retain(|event| !event.is_bookkeeping());
        events
    }

    /// Like [`Self::changes`], where there must be `N`.
    pub(crate) async fn held<const N: usize>(&mut self) -> [Event; N] {
        self.changes().await.try_into().expect("another number of changes")
    }

    /// Delivers in order until the writes stop. Returns the replies, without bookkeeping's.
    pub(crate) async fn settle(&mut self) -> Vec<Reply> {
        let delivered = self.triggers.settle(&self.service).await.into_iter();
        delivered.filter(|(event, _)| !event.is_bookkeeping()).map(|(_, reply)| reply).collect()
    }

    /// Delivers each event twice and out of order, until the writes stop.
    pub(crate) async fn settle_roughly(&mut self, seed: u64) -> Vec<Reply> {
        let delivered = self.triggers.settle_roughly(&[&self.service], seed).await;
        delivered.into_iter().map(|(_, reply)| reply).collect()
    }

    /// Like [`Self::settle_roughly`], in another order each time.
    pub(crate) async fn shake(&mut self) -> Vec<Reply> {
        self.seed += 1;
        self.settle_roughly(self.seed).await
    }

    /// Commits the writes together, and shakes.
    pub(crate) async fn apply(&mut self, ops: impl IntoIterator<Item = Op>) -> Vec<Reply> {
        self.batch(ops).await;
        self.shake().await
    }

    /// Commits the writes together, and loses their events.
    pub(crate) async fn apply_unseen(&mut self, ops: impl IntoIterator<Item = Op>) {
        self.batch(ops).await;
        self.triggers.take().await;
    }

    /// Delivers an event that one rule matches, and returns the outcome.
    pub(crate) async fn outcome(&self, event: &Event) -> String {
        let [outcome] = self.service.deliver(event).await.outcomes().try_into().expect("one rule");
        outcome
    }

    /// What `failed list` shows.
    pub(crate) async fn parked(&self) -> Vec<Value> {
        let list = self.app.run(&["failed", "list", "--json"]).await.exits(0).json();
        list["events"].as_array().expect("a list of events").clone()
    }
}

impl Deref for Scene {
    type Target = Project;

    fn deref(&self) -> &Project {
        &self.project
    }
}
