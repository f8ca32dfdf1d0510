//! Switching a rule off and on.

use std::time::{Duration, Instant};

use serde_json::json;

use super::helpers::{assert_verified, delete, merge, numbered, report};
use crate::support::{Event, Project, Scene, eventually, timestamp};

const RULES: &str = r#"
[counter.items]
source = "items/{id}"
target = "stats/items"

[counter.bystander]
source = "items/{id}"
target = "stats/bystander"

[timestamps.stamps]
source = "items/{id}"

[write.changes]
source = "items/{id}"
on = ["created", "deleted"]
target = "stats/changes"
set.count = "increment(1)"
"#;

const PAUSED: [&str; 3] = ["items", "stamps", "changes"];

#[tokio::test]
async fn paused_rules_stop_on_every_instance_and_resume_catches_up() {
    let mut scene = Scene::cold(RULES).await;
    let other = scene.app.serve().await;
    scene.batch(numbered("items", 0..3)).await;
    let delivered = scene.triggers.settle_roughly(&[&scene.service, &other], 1).await;
    let mut events = delivered.iter().map(|(event, _)| event);
    let probe =
        events.find(|event| event.path() == "items/0000" && event.before.is_none()).unwrap();
    scene.set("items/late", json!({})).await;
    let late = scene.triggers.take().await;

    for rule in PAUSED {
        scene.app.run(&["pause", rule]).await.exits(0);
    }
    let paused = Instant::now();
    for service in [&scene.service, &other] {
        eventually("the pause", async || {
            let overdue = paused.elapsed() > Duration::from_secs(10);
            let reply = service.deliver(probe).await;
            let off = PAUSED.iter().all(|rule| reply.detail(rule).contains("paused"));
            assert!(off || !overdue, "{reply:?}");
            off.then_some(())
        })
        .await;
    }

    let changes = vec![delete("items/late"), merge("items/0000", json!({"n": 9}))];
    let imported = timestamp(scene.batch([numbered("items", 3..8), changes].concat()).await);
    scene.triggers.settle_roughly(&[&scene.service, &other], 2).await;
    assert_eq!(scene.fields("stats/items").await, json!({"count": 3}));
    assert_eq!(scene.fields("stats/changes").await, json!({"count": 3}));
    assert_eq!(scene.fields("items/0003").await, json!({"n": 3}));
    assert_eq!(scene.fields("stats/bystander").await, json!({"count": 8}));

    let resume = async |rule| report(&scene.app, &["resume", rule]).await;
    let (items, ..) = tokio::join!(resume("items"), resume("stamps"), resume("changes"));
    assert_eq!(items["rules"][0]["rule"], "items");
    assert_eq!(scene.fields("stats/items").await, json!({"count": 8}));
    assert_eq!(scene.fields("items/0000").await["updatedAt"], imported);
    assert_eq!(scene.fields("items/0003").await["createdAt"], imported);

    // The delete that followed this create fell in the pause.
    other.deliver_all(&late).await;
    scene.apply(numbered("items", 8..9)).await;
    assert_eq!(scene.fields("stats/items").await, json!({"count": 9}));
    assert_eq!(scene.fields("stats/changes").await, json!({"count": 5}));
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn a_paused_rule_costs_nothing_and_backfill_does_not_end_the_pause() {
    let project = Project::new().await;
    let app = project.app("[counter.items]\nsource = 'items/{id}'\ntarget = 'stats/items'");
    app.run(&["pause", "items"]).await.exits(0);
    let item = project.set("items/a", json!({})).await;

    let refusal = app.run(&["backfill", "items"]).await.exits(1);
    assert!(refusal.text().contains("resume items"), "{refusal:?}");
    let service = app.serve().await;
    assert_eq!(service.deliver(&Event::created(&item)).await.outcome("items"), "skipped");
    assert_eq!(service.metrics().await.cost(), (0, 0));
    assert_eq!(project.get("stats/items").await, None);
}

#[tokio::test]
async fn a_resume_that_was_killed_still_makes_up_for_the_pause() {
    let project = Project::new().await;
    let app = project.app("[timestamps.stamps]\nsource = 'items/{id}'");
    project.set("items/a", json!({"n": 1})).await;
    report(&app, &["backfill"]).await;
    app.run(&["pause", "stamps"]).await.exits(0);
    let edited = project.merge("items/a", json!({"n": 2})).await;

    let resuming = app.spawn(&["resume", "stamps"]);
    eventually("the rule to be on", async || {
        project.fields("_afterwrite/control").await["rules"]["stamps"]["pausedAt"]
            .is_null()
            .then_some(())
    })
    .await;
    drop(resuming);
    report(&app, &["resume", "stamps"]).await;
    assert_eq!(project.fields("items/a").await["updatedAt"], timestamp(edited.update_time));
}

#[tokio::test]
async fn resume_restores_an_oversized_field_that_came_to_fit_during_the_pause() {
    let rules = "[aggregate.words]\nsource = 'items/{id}'\ntarget = 'stats/all'\nfields.all = 'distinct(doc.words)'";
    let project = Project::new().await;
    let app = project.app(rules);
    let words = |id| Vec::from_iter((0..300).map(|n| format!("{id}{n:900}")));
    project.batch((0..3).map(|id| merge(format!("items/{id}"), json!({"words": words(id)})))).await;
    project.set("items/small", json!({"words": ["word"]})).await;
    let warnings = report(&app, &["backfill"]).await["rules"][0]["warnings"].to_string();
    assert!(warnings.contains("too many values"), "{warnings}");

    app.run(&["pause", "words"]).await.exits(0);
    project.batch((0..3).map(|id| delete(format!("items/{id}")))).await;
    app.run(&["verify", "--wait", "0"]).await.exits(1);
    let resumed = report(&app, &["resume", "words"]).await;
    assert_eq!(project.fields("stats/all").await, json!({"all": ["word"]}));
    assert_eq!(resumed["rules"][0]["warnings"], json!([]));
}
