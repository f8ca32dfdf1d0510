//! Firestore misbehaves, clients hang up and instances compete: the result is still exact.

mod batches;
mod every_rule;
mod outages;
mod trial;

use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::{Event, Project, Proxy, Reply, Service, eventually};

/// Eventarc delivers an event again if it has no reply by then.
const DEADLINE: Duration = Duration::from_secs(10);

/// Posts once. A fault may cost a 503, but neither the deadline nor the event.
async fn post_in_time(service: &Service, event: &Event) -> Reply {
    let start = Instant::now();
    let reply = service.post(event).await;
    assert!(start.elapsed() < DEADLINE, "the reply to the {event:?} missed the deadline");
    assert!(matches!(reply.status, 200 | 503), "{reply:?}");
    assert!(!reply.outcomes().contains(&"parked".to_owned()), "{reply:?}");
    reply
}

async fn deliver_in_time(service: &Service, event: &Event) {
    eventually("the service to recover", async || {
        post_in_time(service, event).await.acknowledged().then_some(())
    })
    .await;
}

const COUNTER: &str = r#"
[counter.likes]
source = "posts/{post}/likes/{uid}"
target = "posts/{post}"
"#;

/// Stores a like, and returns its event.
async fn like(project: &Project, post: &str) -> Event {
    let path = format!("posts/{post}/likes/{}", fastrand::u64(..));
    Event::created(&project.set(&path, json!({})).await)
}

/// An instance behind a proxy, which has started its rules by handling a first like.
async fn warm_service(project: &Project, rules: &str) -> (Service, Proxy) {
    let proxy = project.proxy().await;
    let service = project.app(rules).via(&proxy).serve().await;
    service.deliver(&like(project, "first").await).await;
    proxy.take_calls();
    (service, proxy)
}
