//! Rust handlers: in the examples' own binaries, and mounted in a router of ours.

mod batches;
mod examples;
mod extractors;
mod failures;
mod transactions;

use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;

use crate::support::{Event, Http, Project, Reply, Triggers, eventually};

/// A service in this process, nested in another router as a user would nest it.
struct Mounted(Http);

impl Mounted {
    async fn new(project: &Project, service: afterwrite::Service) -> Self {
        Self::at(project, project.firestore(), service).await
    }

    async fn at(project: &Project, firestore: SocketAddr, service: afterwrite::Service) -> Self {
        let service = service.config_text("").project(&project.id).emulator(firestore.to_string());
        let router = axum::Router::new()
            .route("/own", axum::routing::get(async || "mine"))
            .nest_service("/events", service.into_router().await.unwrap());
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let http = Http::new(listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, router).into_future());
        Self(http)
    }

    async fn post(&self, event: &Event) -> Reply {
        let event = Event { uri: "/events".into(), ..event.clone() };
        self.0.try_post(&event).await.unwrap()
    }

    async fn deliver(&self, event: &Event) -> Reply {
        eventually("an acknowledgement", async || {
            Some(self.post(event).await).filter(Reply::acknowledged)
        })
        .await
    }
}

/// Delivers every event to every instance at once, until no more come.
async fn settle(triggers: &mut Triggers, instances: &[&Mounted]) -> Vec<Reply> {
    let mut replies = Vec::new();
    let rounds = async {
        loop {
            let events = triggers.take().await;
            if events.is_empty() {
                return;
            }
            let pairs = events
                .iter()
                .flat_map(|event| instances.iter().map(move |instance| (instance, event)));
            replies.extend(join_all(pairs.map(|(instance, event)| instance.deliver(event))).await);
        }
    };
    tokio::time::timeout(Duration::from_secs(120), rounds).await.expect("the writes settle");
    replies
}
