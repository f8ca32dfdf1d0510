//! Every kind of rule at once, on two instances, with each event twice and out of order.

use std::collections::BTreeMap;

use serde_json::json;

use super::helpers::{by_id, documents};
use crate::support::{Op, Project, timestamp};

#[tokio::test]
async fn every_kind_of_rule_ends_right_beside_all_the_others() {
    let db = Project::new().await;
    let mut triggers = db.triggers().await;
    let app = db.app(include_str!("example.toml"));
    let services = [&app.serve().await, &app.serve().await];
    let post = |status| json!({"authorId": "ann", "status": status});
    let rating =
        |id, rating| Op::Set(format!("restaurants/a/ratings/{id}"), json!({"rating": rating}));
    let long_ago = timestamp("2020-01-01T00:00:00Z".parse().unwrap());

    db.set("templates/welcome", json!({"text": "hello"})).await;
    let restaurant = db.set("restaurants/a", json!({"name": "Alba"})).await;
    db.set("users/ann", json!({"name": "Ann"})).await;
    db.set("posts/1", post("draft")).await;
    db.set("posts/2", post("published")).await;
    db.batch([rating(1, 5), rating(2, 1), rating(3, 2), rating(4, 4)]).await;
    db.batch((0..5).map(|n| Op::Set(format!("posts/1/likes/{n}"), json!({})))).await;
    db.set("messages/1", json!({"original": "hello"})).await;
    db.set("orders/1", json!({"total": 1})).await;
    db.set("promotions/1", json!({"expiration": long_ago, "active": true})).await;
    let mut delivered = triggers.settle_roughly(&services, 1).await;

    db.merge("users/ann", json!({"name": "Anne"})).await;
    let renamed = db.merge("users/ann", json!({"name": "Anna"})).await;
    db.merge("posts/1", post("published")).await;
    db.delete("posts/2").await;
    db.batch([rating(2, 4), Op::Delete("restaurants/a/ratings/3".into())]).await;
    db.delete("posts/1/likes/0").await;
    db.merge("messages/1", json!({"original": "bye"})).await;
    db.merge("orders/1", json!({"total": 2})).await;
    db.delete("orders/1").await;
    app.run(&["sweep"]).await.exits(0);
    delivered.extend(triggers.settle_roughly(&services, 2).await);

    let opened = timestamp(restaurant.create_time);
    let restaurant = json!({
        "name": "Alba",
        "createdAt": opened,
        "updatedAt": opened,
        "numRatings": 3,
        "avgRating": 4.33,
        "stats": {"best": 5},
        "stars": {"4": 2, "5": 1},
    });
    assert_eq!(db.fields("restaurants/a").await, restaurant);
    let user = json!({
        "name": "Anna",
        "createdAt": timestamp(renamed.create_time),
        "updatedAt": timestamp(renamed.update_time),
        "postsCount": 1,
        "nameChanges": 2,
    });
    assert_eq!(db.fields("users/ann").await, user);
    let item = db.get("users/ann/items/welcome").await.unwrap();
    let copied = timestamp(item.create_time);
    assert_eq!(item.fields, json!({"text": "hello", "createdAt": copied, "updatedAt": copied}));

    assert_eq!(by_id(&db, "posts", "likes").await, json!({"1": 4}));
    assert_eq!(db.sum("posts/1/shards", "likes").await, 4);
    assert_eq!(db.fields("messages/1").await["uppercase"], "BYE");
    assert_eq!(db.fields("promotions/1").await["active"], false);
    assert_eq!(db.count("auditLog").await, 3);
    let mut published = db.list("publishLog").await;
    published.sort_by_key(|entry| entry["post"].to_string());
    assert_eq!(published.iter().map(|entry| &entry["post"]).collect::<Vec<_>>(), ["1", "2"]);
    assert!(services.iter().any(|service| service.logs().contains(r#""name":"Anne""#)));

    let mut sizes = BTreeMap::from([("orders".to_owned(), 0)]);
    for doc in documents(&db).await.iter().filter(|doc| !doc.path().starts_with("counters/")) {
        *sizes.entry(doc.path().rsplit_once('/').unwrap().0.replace('/', "%2F")).or_default() += 1;
    }
    assert_eq!(by_id(&db, "counters", "count").await, json!(sizes));

    delivered.retain(|(_, reply)| reply.outcomes().contains(&"parked".into()));
    assert!(delivered.is_empty(), "{delivered:?}");
}
