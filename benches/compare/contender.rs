//! The services that are compared.

use std::path::Path;
use std::time::Duration;

use crate::common::support::{App, Project, Proxy, Service};
use crate::{Bench, ratings};

const PEER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peer");

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Contender {
    Afterwrite,
    /// Node: an event-ID marker and `increment` in one batch.
    Batch,
    /// Node: an event-ID document checked in a transaction.
    Transaction,
}

impl Contender {
    pub(crate) const ALL: [Self; 3] = [Self::Afterwrite, Self::Batch, Self::Transaction];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Afterwrite => "afterwrite",
            Self::Batch => "Node, batch",
            Self::Transaction => "Node, transaction",
        }
    }

    pub(crate) fn check_peer_installed() -> Result<(), String> {
        match Path::new(PEER).join("node_modules/firebase-functions").exists() {
            true => Ok(()),
            false => {
                Err("the Node peer is not installed: run `npm ci --prefix benches/peer`".into())
            }
        }
    }

    pub(crate) fn app(self, project: &Project) -> App {
        let app = project.app(&ratings::rules(1));
        let handler = match self {
            Self::Afterwrite => return app,
            Self::Batch => "batch",
            Self::Transaction => "transaction",
        };
        peer(app, project, handler)
    }

    /// Starts an instance in a new project, with `latency` added to its round trips.
    pub(crate) async fn start(self, bench: &Bench, latency: Duration) -> Entrant {
        let project = Project::on(&bench.emulator).await;
        let (app, proxy) = slowed(self.app(&project), &project, latency).await;
        Entrant { contender: self, service: app.serve().await, project, proxy }
    }
}

/// Runs one of the Node functions in the binary's place.
pub(crate) fn peer(app: App, project: &Project, function: &str) -> App {
    app.program("node", &[&format!("{PEER}/serve.js")])
        .env("FUNCTION_TARGET", function)
        .env("GCLOUD_PROJECT", &project.id)
        .env("METADATA_SERVER_DETECTION", "none")
        .env("NODE_ENV", "production")
}

/// A contender that is running.
pub(crate) struct Entrant {
    pub(crate) contender: Contender,
    pub(crate) service: Service,
    pub(crate) project: Project,
    pub(crate) proxy: Option<Proxy>,
}

/// Puts a proxy in the way only if there is latency to add, since it takes CPU.
pub(crate) async fn slowed(app: App, project: &Project, latency: Duration) -> (App, Option<Proxy>) {
    if latency.is_zero() {
        return (app, None);
    }
    let proxy = project.proxy().await;
    proxy.set_latency(latency);
    (app.via(&proxy), Some(proxy))
}
