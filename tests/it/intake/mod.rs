//! The endpoint: every form of request, what people get wrong, and the limits.

mod forms;
mod limits;
mod mistakes;

use crate::support::{Project, Service};

const MIRROR: &str = r#"
[write.mirror]
source = "restaurants/{restaurant}/ratings/{id}"
target = "seen/{event.id}"
set.path = "meta.path"
set.kind = "event.kind"
set.rating = "doc.rating"
"#;

const CREATE: &str = include_str!("../../../config/events/create.json");
const UPDATE: &str = include_str!("../../../config/events/update.json");
const PROTOBUF: &[u8] = include_bytes!("../../../config/events/create.pb");
const WRITTEN: &str = "google.cloud.firestore.document.v1.written";

/// The least that an event needs.
fn headers(id: &str) -> Vec<(&str, &str)> {
    vec![("ce-specversion", "1.0"), ("ce-id", id), ("ce-source", "curl"), ("ce-type", WRITTEN)]
}

async fn mirror() -> (Project, Service) {
    let project = Project::new().await;
    let service = project.app(MIRROR).serve().await;
    (project, service)
}
