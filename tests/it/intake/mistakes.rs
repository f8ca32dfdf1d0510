use serde_json::json;

use super::{CREATE, MIRROR, PROTOBUF, UPDATE, headers, mirror};
use crate::support::{App, Event, Reply};

#[track_caller]
fn assert_refused(reply: Reply, cause: &str) {
    let error = reply.json()["error"].as_str().unwrap_or_default().to_owned();
    assert!(reply.status == 400 && error.contains(cause), "{cause}: {reply:?}");
}

#[tokio::test]
async fn a_wrong_header_is_named() {
    let service = App::offline(MIRROR).serve().await;
    let without = |name| headers("1").into_iter().filter(move |(other, _)| *other != name);
    for (name, _) in headers("1") {
        assert_refused(
            service.post_raw("/", &Vec::from_iter(without(name)), CREATE).await,
            &format!("`{name}` is missing"),
        );
    }
    assert_refused(service.post_raw("/", &[], CREATE).await, "`ce-specversion` is missing");
    assert_refused(service.post_raw("/", &[], PROTOBUF).await, "`ce-specversion` is missing");
    for (name, value, cause) in [
        ("ce-type", "created", "not a Firestore event type"),
        ("ce-time", "yesterday", "`ce-time` is no time"),
        ("ce-specversion", "9", "spec"),
        ("ce-id", "", "`id` is empty"),
        ("content-type", "application/cloudevents+json", "specversion"),
    ] {
        let headers: Vec<_> = without(name).chain([(name, value)]).collect();
        assert_refused(service.post_raw("/", &headers, CREATE).await, cause);
    }
}

#[tokio::test]
async fn a_wrong_body_is_explained() {
    let service = App::offline(MIRROR).serve().await;
    let sent_with_dash_d: Vec<u8> =
        PROTOBUF.iter().copied().filter(|byte| !b"\r\n\0".contains(byte)).collect();
    let bodies: [(Vec<u8>, &str); 12] = [
        (format!("// A rating\n{CREATE}").into(), "starts with a comment"),
        (Vec::new(), "the body is empty"),
        (sent_with_dash_d, "--data-binary"),
        (PROTOBUF[..40].into(), "neither protobuf"),
        ("config/events/create.json".into(), "neither protobuf"),
        ("{}".into(), "neither `value` nor `oldValue`"),
        (r#"{"rating": 5}"#.into(), "unknown key `rating`"),
        (
            CREATE.replace(r#"{"integerValue": "5"}"#, "5").into(),
            r#"`value.fields.rating`: found plain JSON"#,
        ),
        (CREATE.replace("integerValue", "intValue").into(), "did you mean `integerValue`?"),
        (CREATE.replace("/sample", "").into(), "names a collection"),
        (CREATE.replace(r#""5""#, "“5”").into(), "typographic quotes"),
        (UPDATE.replace("oldValue", "oldVale").into(), "did you mean `oldValue`?"),
    ];
    for (body, cause) in bodies {
        assert_refused(service.post_raw("/", &headers("1"), body).await, cause);
    }
}

#[tokio::test]
async fn what_eventarc_pushes_is_parked_rather_than_refused() {
    let (project, service) = mirror().await;
    let event = Event::created(&project.made_up("a/1", json!({})))
        .with_body("?")
        .with_header("authorization", "Bearer secret");
    assert_eq!(
        (service.post(&event).await.status, service.post(&event.clone().by_hand()).await.status),
        (202, 400)
    );
    assert_eq!(
        service.post_raw("/", &[], json!({"message": {"data": "?"}}).to_string()).await.status,
        202
    );

    let own = event.clone().with_new_id().with_header("ce-document", "_afterwrite/control");
    assert_eq!(service.post(&own).await.status, 200);

    let stored = project.app(MIRROR).run(&["failed", "list", "--json"]).await.json();
    assert_eq!(
        (&stored["events"][0]["document"], stored["events"].as_array().unwrap().len()),
        (&json!("a/1"), 2)
    );
    assert!(!format!("{:?}", project.everything().await).contains("secret"));

    // Unless it is stored, it is not acknowledged.
    assert_eq!(App::offline(MIRROR).serve().await.post(&event).await.status, 503);
}
