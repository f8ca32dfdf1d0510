use serde_json::json;

use crate::support::{App, Event, Project, bytes, double, geopoint, timestamp};

#[tokio::test]
async fn an_event_from_the_emulator_is_shown_in_each_form() {
    let project = Project::new().await;
    let mut triggers = project.triggers().await;
    let time = timestamp("2024-02-27T00:19:05.342001Z".parse().unwrap());
    let fields = json!({"n": i64::MAX, "x": double(f64::NAN), "t": time, "b": bytes(b"hi"), "g": geopoint(1.5, 2.5), "r": project.reference("a/2")});
    project.set("a/1", fields).await;
    let app = App::bare().file("event", &triggers.take().await[0].body);
    let decode = async |form| app.run(&["decode", "event", "--format", form]).await.exits(0).json();

    let (name, time, max) =
        (project.name("a/2"), "2024-02-27T00:19:05.342001Z", i64::MAX.to_string());
    let plain = json!({"n": i64::MAX, "x": "NaN", "t": time, "b": {"_byteString": "aGk="}, "g": {"latitude": 1.5, "longitude": 2.5}, "r": name});
    assert_eq!(decode("plain").await, json!({"value": plain}));
    let extended = json!({
        "n": {"$numberInt": max}, "x": {"$numberDouble": "NaN"}, "t": {"$date": time}, "b": {"$binary": "aGk="},
        "g": {"$geopoint": {"$latitude": 1.5, "$longitude": 2.5}}, "r": {"$reference": name},
    });
    assert_eq!(decode("extended").await["value"], extended);
    assert_eq!(decode("rest").await["value"]["n"], json!({"integerValue": max}));
    let tagged = json!({"special": true, "type": "timestamp", "seconds": 1_708_993_145, "nanoseconds": 342_001_000});
    assert_eq!(decode("tagged").await["value"]["t"], tagged);
}

#[tokio::test]
async fn protobuf_that_starts_as_json_would_is_still_protobuf() {
    let project = Project::new().await;
    // A document of 123 bytes starts the event with a newline and a brace.
    let padded = |length| Event::created(&project.made_up("a/1", json!({"s": "x".repeat(length)})));
    let event =
        (0..60).cycle().map(padded).take(600).find(|event| event.body.starts_with(b"\n{")).unwrap();
    let shown =
        App::bare().file("event", &event.body).run(&["decode", "event"]).await.exits(0).json();
    assert_eq!(shown["value"], event.doc().fields);
}

#[tokio::test]
async fn standard_input_is_read_and_bad_input_is_explained() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/config/events/update.json");
    let shell = App::bare()
        .program("sh", &["-c", "\"$0\" decode < \"$1\"", env!("CARGO_BIN_EXE_afterwrite")]);
    assert_eq!(
        shell.run(&[sample]).await.exits(0).json(),
        json!({"value": {"rating": 2}, "oldValue": {"rating": 5}})
    );
    assert!(shell.run(&["/dev/null"]).await.exits(1).stderr.contains("the body is empty"));
    assert!(
        App::bare().run(&["decode", "none"]).await.exits(2).stderr.contains("cannot read none")
    );
}
