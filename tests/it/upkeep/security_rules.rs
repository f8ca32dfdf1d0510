//! The example in `deploy/firestore.rules`.

use serde_json::json;

use super::client::{Client, load_rules};
use super::helpers::{bookkeeping, set};
use crate::support::Scene;

const RULES: &str = r#"
[timestamps.stamps]
source = "restaurants/{restaurant}"

[aggregate.ratings]
source = "restaurants/{restaurant}/ratings/{rating}"
target = "restaurants/{restaurant}"
fields.numRatings = "count()"
fields.avgRating = "avg(doc.rating)"

[counter.restaurants]
source = "restaurants/{restaurant}"
target = "counters/restaurants"
"#;

/// A restaurant with all its derived fields, and a user.
async fn guarded() -> (Scene, Client) {
    let mut scene = Scene::cold(RULES).await;
    load_rules(&scene.project, include_str!("../../../deploy/firestore.rules")).await;
    let rating = set("restaurants/a/ratings/1", json!({"rating": 4}));
    scene.apply([set("restaurants/a", json!({"seats": 10})), rating]).await;
    let user = Client::signed_in(&scene.project, "ann");
    (scene, user)
}

#[tokio::test]
async fn bookkeeping_is_closed_to_clients() {
    let (scene, user) = guarded().await;
    let documents = bookkeeping(&scene).await;
    assert!(documents.len() > 1);
    for path in documents.iter().map(|doc| doc.path()) {
        assert!(!user.read(path).await, "{path}");
        assert!(!user.update(path, "v", Some(2)).await, "{path}");
        assert!(!user.delete(path).await, "{path}");
    }
    assert!(!user.set("_afterwrite/new", &[]).await);
}

#[tokio::test]
async fn clients_cannot_write_or_drop_derived_fields() {
    let (scene, user) = guarded().await;
    let before = scene.get("restaurants/a").await;
    for field in ["createdAt", "updatedAt", "numRatings", "avgRating"] {
        assert!(!user.set("restaurants/new", &[(field, 5)]).await, "{field}");
        assert!(!user.update("restaurants/a", field, Some(5)).await, "{field}");
        assert!(!user.update("restaurants/a", field, None).await, "{field}");
    }
    assert!(!user.set("restaurants/a", &[("seats", 12)]).await);
    assert_eq!(scene.get("restaurants/a").await, before);
    assert!(!user.update("counters/restaurants", "count", Some(5)).await);
    assert!(!user.delete("counters/restaurants").await);
}

#[tokio::test]
async fn clients_write_their_own_fields_and_the_service_does_the_rest() {
    let (mut scene, user) = guarded().await;
    assert!(user.update("restaurants/a", "seats", Some(12)).await);
    assert!(user.set("restaurants/a/ratings/2", &[("rating", 5)]).await);
    assert!(user.set("restaurants/b", &[("seats", 4)]).await);
    scene.shake().await;
    let a = scene.fields("restaurants/a").await;
    assert_eq!(json!([a["seats"], a["numRatings"], a["avgRating"]]), json!([12, 2, 4.5]));
    assert_eq!(scene.fields("counters/restaurants").await, json!({"count": 2}));
}

#[tokio::test]
async fn reads_and_writes_need_a_signed_in_user() {
    let (scene, user) = guarded().await;
    let visitor = Client::signed_out(&scene.project);
    for path in ["restaurants/a", "restaurants/a/ratings/1", "counters/restaurants"] {
        assert!(user.read(path).await, "{path}");
        assert!(!visitor.read(path).await, "{path}");
        assert!(!visitor.update(path, "seats", Some(1)).await, "{path}");
        assert!(!visitor.delete(path).await, "{path}");
    }
}
