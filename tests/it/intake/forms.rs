use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::{CREATE, PROTOBUF, UPDATE, WRITTEN, headers, mirror};
use crate::support::{App, Event, Http};

const RATING: &str = "restaurants/a/ratings/1";

fn structured(id: &str, key: &str, data: Value) -> String {
    json!({"specversion": "1.0", "id": id, "source": "curl", "type": WRITTEN, key: data})
        .to_string()
}

#[tokio::test]
async fn every_form_of_request_carries_an_event() {
    let (project, service) = mirror().await;
    let protobuf =
        |rating| Event::created(&project.made_up(RATING, json!({"rating": rating}))).body;
    let base64 = |rating| BASE64_STANDARD.encode(protobuf(rating));
    let attributes: serde_json::Map<_, _> =
        headers("envelope").into_iter().map(|(k, v)| (k.into(), v.into())).collect();
    let envelope =
        json!({"message": {"data": base64(4), "attributes": attributes}, "subscription": "s"});
    let labelled = vec![("content-type", "application/cloudevents+json; charset=utf-8")];
    let requests = [
        ("protobuf", 1, headers("protobuf"), protobuf(1)),
        ("base64", 2, headers("base64"), base64(2).into()),
        ("json", 5, headers("json"), CREATE.into()),
        ("sample", 3, headers("sample"), PROTOBUF.into()),
        ("data", 5, labelled.clone(), structured("data", "data", CREATE.parse().unwrap()).into()),
        (
            "data_base64",
            6,
            labelled,
            structured("data_base64", "data_base64", base64(6).into()).into(),
        ),
        ("unlabelled", 7, vec![], structured("unlabelled", "data_base64", base64(7).into()).into()),
        ("envelope", 4, vec![], envelope.to_string().into()),
    ];
    for (id, rating, headers, body) in requests {
        let reply = service.post_raw("/any/path", &headers, body).await;
        assert_eq!((reply.status, &reply.json()["event"]), (200, &json!(id)), "{reply:?}");
        assert_eq!(project.fields(&format!("seen/{id}")).await["rating"], rating, "{id}");
    }
}

#[tokio::test]
async fn the_path_and_the_kind_come_from_the_body_under_all_eight_types() {
    let (project, service) = mirror().await;
    for kind in ["created", "updated", "deleted", "written"] {
        for suffix in ["", ".withAuthContext"] {
            let event = Event::deleted(&project.made_up(RATING, json!({"rating": 1})));
            let event =
                event.with_type(&format!("{kind}{suffix}")).with_header("ce-document", "other/1");
            let right = json!({"event": event.id(), "document": RATING, "results": [
                {"rule": "mirror", "outcome": "applied", "detail": format!("seen/{}", event.id())},
            ]});
            assert_eq!(service.post(&event).await.json(), right);
            assert_eq!(project.fields(&format!("seen/{}", event.id())).await["kind"], "deleted");
        }
    }
}

#[tokio::test]
async fn an_event_that_no_rule_matches_is_acknowledged_with_the_reason_over_h2c_too() {
    let service = App::offline(super::MIRROR).serve().await;
    let body = CREATE.replace("restaurants", "cafes");
    for http in [Http::new(service.address), Http::h2c(service.address)] {
        let reply = http.post_raw("/health", &headers("1"), body.clone()).await;
        assert_eq!((reply.status, &reply.json()["results"]), (200, &json!([])));
        assert!(reply.json()["detail"].as_str().unwrap().starts_with("no rule matches"));
        assert_eq!((http.get("/health").await.status, http.get("/").await.status), (200, 405));
    }
}

#[tokio::test]
async fn a_body_gives_the_same_result_however_it_was_saved() {
    let (project, service) = mirror().await;
    let utf16 = |text: &str| {
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let base64 = |n| {
        BASE64_STANDARD.encode(
            Event::created(&project.made_up(&format!("{RATING}{n}"), json!({"rating": 2}))).body,
        )
    };
    let wrapped = |text: String| text.as_bytes().chunks(64).collect::<Vec<_>>().join(&b"\r\n"[..]);
    let bodies: [Vec<u8>; 10] = [
        format!("\u{feff}{UPDATE}").into(),
        format!("\n{UPDATE}").into(),
        UPDATE.replace('\n', "\r\n").into(),
        // What curl's -d makes of a file.
        UPDATE.replace('\n', "").into(),
        utf16(UPDATE),
        UPDATE.replace("oldValue", "old_value").replace("integerValue", "integer_value").into(),
        UPDATE.replace(r#""2""#, "2").into(),
        wrapped(base64(1)),
        base64(22).trim_end_matches('=').into(),
        utf16(&base64(333)),
    ];
    for (index, body) in bodies.into_iter().enumerate() {
        let id = index.to_string();
        let as_curl_sends =
            [headers(&id), vec![("content-type", "application/x-www-form-urlencoded")]].concat();
        let reply = service.post_raw("/", &as_curl_sends, body).await;
        assert_eq!(project.fields(&format!("seen/{id}")).await["rating"], 2, "{index}: {reply:?}");
    }
}

#[tokio::test]
async fn outside_the_emulator_another_projects_event_is_unusable() {
    // No rule matches, so nothing is looked up or called.
    let app = App::offline("")
        .without_env("FIRESTORE_EMULATOR_HOST")
        .env("GOOGLE_CLOUD_PROJECT", "demo-afterwrite");
    let service = app.serve().await;
    assert_eq!(service.post_raw("/", &headers("1"), CREATE).await.status, 200);
    let reply =
        service.post_raw("/", &headers("1"), CREATE.replace("demo-afterwrite", "other")).await;
    assert!(reply.status == 400 && reply.text.contains("from the project `other`"), "{reply:?}");
}
