//! What `doctor` finds in Firestore, and `triggers --indexes`. `deploy/tests` has Google Cloud's side.

use serde_json::{Value, json};

use crate::support::{App, Code, Event, Fault, Op, Project, Scene};

const COUNTER: &str = "[counter.items]\nsource = 'items/*'\ntarget = 'stats/all'\n";

/// Each problem's link and advice. No trigger is wired up, so the canary is among them.
async fn problems(app: &App) -> Vec<(String, String)> {
    let report = app.run(&["doctor", "--wait", "0", "--json"]).await.exits(1).json();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let found = report["findings"].as_array().unwrap().iter().filter(|f| f["level"] == "problem");
    found.map(|finding| (text(&finding["link"]), text(&finding["mend"]))).collect()
}

#[tokio::test]
async fn a_waiting_or_paused_rule_is_named_with_the_command_that_mends_it() {
    let project = Project::new().await;
    project.batch((0..1001).map(|id| Op::Set(format!("items/{id}"), json!({})))).await;
    let scene = Scene::on(project, COUNTER).await;
    scene.service.deliver(&Event::created(&scene.set("items/new", json!({})).await)).await;
    assert_eq!(problems(&scene.app).await[0], ("rules".into(), "run `backfill items`".into()));

    scene.app.run(&["backfill", "items"]).await.exits(0);
    let [(link, mend)] = problems(&scene.app).await.try_into().unwrap();
    assert!(link == "canary" && mend.contains("start `dev`"), "{mend}");

    scene.app.run(&["pause", "items"]).await.exits(0);
    assert_eq!(problems(&scene.app).await[0], ("rules".into(), "run `resume items`".into()));
}

#[tokio::test]
async fn parked_events_are_a_problem() {
    let (scene, proxy) = Scene::proxied("[derive.copy]\nsource = 'items/*'\nset.m = 'doc.n'").await;
    proxy.inject(|call| {
        (call.writes == ["items/a"]).then_some(Fault::Refuse(Code::InvalidArgument))
    });
    let event = Event::created(&scene.set("items/a", json!({"n": 1})).await);
    assert_eq!(scene.outcome(&event).await, "parked");
    let (link, mend) = &problems(&scene.app).await[0];
    assert!(link == "parked" && mend.contains("failed replay"), "{mend}");
}

#[tokio::test]
async fn an_emulator_that_is_not_there_is_the_only_finding() {
    let [(link, _)] = problems(&App::offline(COUNTER)).await.try_into().unwrap();
    assert_eq!(link, "database");
}

#[tokio::test]
async fn the_index_file_keeps_ttl_policies_and_a_queried_fields_automatic_indexes() {
    let app = App::offline("[expire.a]\nsource = 'a/*/offers/*'\nat = 'until'\nset.over = 'true'");
    let ttl = json!({
        "collectionGroup": "_afterwrite_events", "fieldPath": "expireAt", "ttl": true, "indexes": [],
    });
    let standard = app.run(&["triggers", "--indexes"]).await.exits(0).json();
    let overrides = standard["fieldOverrides"].as_array().unwrap();
    assert_eq!((&standard["indexes"], &overrides[0]), (&json!([]), &ttl));
    let until = json!({"collectionGroup": "offers", "fieldPath": "until", "indexes": [
        {"queryScope": "COLLECTION", "order": "ASCENDING"},
        {"queryScope": "COLLECTION", "order": "DESCENDING"},
        {"queryScope": "COLLECTION", "arrayConfig": "CONTAINS"},
        {"queryScope": "COLLECTION_GROUP", "order": "ASCENDING"},
    ]});
    assert_eq!(overrides.last(), Some(&until));

    let file = app.run(&["triggers", "--indexes", "--edition", "enterprise"]).await.exits(0).json();
    assert!(file["fieldOverrides"].as_array().unwrap().iter().all(|entry| entry["ttl"] == true));
    assert_eq!(
        file["indexes"][0]["fields"][0],
        json!({"fieldPath": "until", "order": "ASCENDING"})
    );
}
