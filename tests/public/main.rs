//! Other projects' test data, which is not in this repository.
//!
//! `PUBLIC_DATA=DIR cargo test --test public`, where DIR has a folder for each of
//! firestoreproto2json, Google's google-cloudevents and its functions-framework-conformance.

#[path = "../it/support/mod.rs"]
mod support;

use std::path::PathBuf;

use serde_json::{Value, json};

use support::{App, Project};

fn files(folder: &str) -> Vec<(PathBuf, Value)> {
    let root =
        PathBuf::from(std::env::var_os("PUBLIC_DATA").expect("PUBLIC_DATA names the folder"));
    let paths = root.join(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        (path.clone(), serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap())
    };
    let files: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "json"))
        .map(read)
        .collect();
    assert!(!files.is_empty(), "{folder} is empty");
    files
}

async fn decode(body: &str, form: &str) -> Value {
    App::bare().file("body", body).run(&["decode", "body", "--format", form]).await.exits(0).json()
}

#[tokio::test]
async fn protobuf_gives_the_plain_json_of_firestoreproto2json() {
    for (path, case) in files("firestoreproto2json") {
        let mut right = case["output"].clone();
        right.as_object_mut().unwrap().retain(|_, side| !side.is_null());
        assert_eq!(
            decode(case["input"]["protocolBuffer"].as_str().unwrap(), "plain").await,
            right,
            "{path:?}"
        );
    }
}

/// Proto-JSON can spell one value in several ways.
fn canonical(fields: &Value) -> afterwrite::Value {
    afterwrite::json::Form::Rest.decode(&json!({"mapValue": {"fields": fields}})).unwrap()
}

#[tokio::test]
async fn googles_samples_decode_and_reach_a_rule_with_every_field() {
    let bare = |data| json!({"specversion": "1.0", "id": "1", "source": "s", "type": "google.cloud.firestore.document.v1.written", "data": data});
    let bodies = files("google-cloudevents").into_iter().map(|(path, data)| (path, bare(data)));
    for (path, event) in bodies.chain(files("functions-framework-conformance")) {
        let (data, project) = (&event["data"], Project::new().await);
        let decoded = decode(&data.to_string(), "rest").await;
        assert_eq!(canonical(&decoded["value"]), canonical(&data["value"]["fields"]), "{path:?}");
        assert_eq!(decoded["oldValue"].is_null(), data["oldValue"]["name"].is_null(), "{path:?}");

        let service = project
            .app("[audit.all]\nsource = '**'\nexclude = 'log/*'\ncollection = 'log'")
            .serve()
            .await;
        let reply = service
            .post_raw("/", &[("content-type", "application/cloudevents+json")], event.to_string())
            .await;
        assert_eq!(reply.outcome("all"), "applied", "{path:?}");
        let names = |fields: &Value| Vec::from_iter(fields.as_object().unwrap().keys().cloned());
        assert_eq!(
            names(&project.list("log").await[0]["after"]),
            names(&data["value"]["fields"]),
            "{path:?}"
        );
    }
}
