//! Stands in for Eventarc between the emulator and the service.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, Request};
use axum::http::{HeaderMap, Uri};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use crate::Result;
use crate::config::{Needs, Trigger};
use crate::event::{self, Unusable};
use crate::http::Endpoint;

const IN_FLIGHT: usize = 250;
/// Sooner than Eventarc's 10 s, since someone is watching.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const GIVE_UP: Duration = Duration::from_secs(24 * 3600);

pub(crate) async fn register(emulator: SocketAddr, project: &str, needs: &Needs) -> Result {
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    for Trigger { id, database, event_type, document, .. } in needs.all_triggers() {
        let url = format!(
            "http://{emulator}/emulator/v1/projects/{project}/eventarcTrigger?eventarcTriggerId={id}"
        );
        let trigger = json!({
            "eventType": event_type,
            "database": database,
            "namespace": "(default)",
            "document": {"value": document, "matchType": "PATH_PATTERN"},
        });
        client.post(url).json(&trigger).send().await?.error_for_status()?;
    }
    Ok(())
}

/// Acknowledges at once, since the emulator sends one event at a time and never sends it again.
pub(crate) fn relay(endpoint: Arc<Endpoint>) -> Router {
    let places = Arc::new(Semaphore::new(IN_FLIGHT));
    let receive = move |headers: HeaderMap, body: Bytes| {
        tokio::spawn(deliver(endpoint.clone(), places.clone(), headers, body));
        async {}
    };
    Router::new().fallback(receive).layer(DefaultBodyLimit::disable())
}

async fn deliver(endpoint: Arc<Endpoint>, places: Arc<Semaphore>, headers: HeaderMap, body: Bytes) {
    // Unlike Firestore, the emulator reports the delete of a missing document.
    if matches!(event::Body::decode(&body), Err(Unusable::NoDocument | Unusable::EmptyBody)) {
        return;
    }
    let (start, mut wait) = (Instant::now(), FIRST_RETRY);
    while start.elapsed() < GIVE_UP {
        let mut request = Request::new(Body::from(body.clone()));
        *request.uri_mut() = Uri::from_static("/?__GCP_CloudEventsMode=CE_PUBSUB_BINDING");
        *request.headers_mut() = headers.clone();
        let place = places.acquire().await;
        if endpoint.post(request).await.status().is_success() {
            return;
        }
        drop(place);
        sleep(wait).await;
        wait = LONGEST_WAIT.min(wait * 2);
    }
    tracing::error!("an event failed for 24 hours, and was dropped as Eventarc would drop it");
}
