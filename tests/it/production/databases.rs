//! Each edition, and databases that cannot be used at all.

use chrono::{TimeDelta, Utc};
use serde_json::json;

use crate::support::{Event, Op, Project, Scene, Unusable, timestamp};

const RULES: &str = r#"
[aggregate.prices]
source = "shops/{shop}/offers/{id}"
target = "shops/{shop}"
fields.low = "min(doc.price)"
fields.high = "max(doc.price)"

[expire.offers]
source = ["offers/{id}", "shops/{shop}/offers/{id}"]
at = "until"
set.over = "true"
"#;

#[tokio::test]
async fn the_planned_indexes_suffice_in_each_edition() {
    for enterprise in [false, true] {
        let project = Project::new().await;
        project.production().enterprise = enterprise;
        let until = timestamp(Utc::now() - TimeDelta::hours(1));
        let offer = |n| json!({"price": n, "until": until});
        project.batch((1..=5).map(|n| Op::Set(format!("shops/a/offers/{n}"), offer(n)))).await;
        project.set("offers/a", offer(0)).await;
        let mut scene = Scene::on(project, RULES).await;
        scene.app.run(&["backfill"]).await.exits(0);

        scene.apply([1, 5].map(|n| Op::Delete(format!("shops/a/offers/{n}")))).await;
        assert_eq!(scene.fields("shops/a").await, json!({"low": 2, "high": 4}));
        let swept = scene.app.run(&["sweep", "--json"]).await.exits(0).json();
        assert_eq!(swept["expiredDocuments"], 4);
        scene.shake().await;
        scene.app.run(&["verify", "--wait", "0"]).await.exits(0);
    }
}

#[tokio::test]
async fn a_database_that_cannot_be_used_is_named_and_no_event_is_lost() {
    let scene = Scene::new("[derive.twice]\nsource = 'items/*'\nset.twice = 'doc.n * 2'").await;
    for (n, (unusable, fix)) in [
        (Unusable::Missing, "gcloud firestore databases create"),
        (Unusable::ApiDisabled, "enable firestore.googleapis.com"),
        (Unusable::DatastoreMode, "Native mode"),
        (Unusable::KeyRevoked, "its key accessible"),
    ]
    .into_iter()
    .enumerate()
    {
        let event = Event::created(&scene.set(&format!("items/{n}"), json!({"n": 1})).await);
        scene.production().unusable = Some(unusable);
        let reply = scene.service.post(&event).await;
        assert!(reply.status == 503 && reply.text.contains(fix), "{unusable:?}: {reply:?}");
        assert!(scene.app.run(&["backfill"]).await.exits(1).stderr.contains(fix), "{unusable:?}");
        scene.production().unusable = None;
        assert_eq!(scene.outcome(&event).await, "applied");
    }
}

#[tokio::test]
async fn the_next_extreme_is_right_among_values_that_an_index_cannot_tell_apart() {
    let rules = "[aggregate.words]\nsource = 'words/*'\ntarget = 'stats/words'\n\
                 fields.first = 'min(doc.text)'\nfields.last = 'max(doc.text)'";
    let mut scene = Scene::new(rules).await;
    let text = |n: u32| format!("{}{n:02}", "a".repeat(1600));
    scene.apply((0..30).map(|n| Op::Set(format!("words/{n}"), json!({"text": text(n)})))).await;
    for n in 0..4 {
        scene.apply([n, 29 - n].map(|n| Op::Delete(format!("words/{n}")))).await;
        let expected = json!({"first": text(n + 1), "last": text(28 - n)});
        assert!(scene.fields("stats/words").await == expected, "after {n}");
    }
}
