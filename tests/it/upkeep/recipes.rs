//! Runs each recipe as `docs/recipes.md` prints it.

use chrono::{TimeDelta, Utc};
use gcloud_sdk::google::firestore::v1::{self as pb, document_transform as transform};
use serde_json::{Value, json};

use super::client::{Client, load_rules};
use super::helpers::{delete, merge, numbered, report, set};
use crate::support::recipes::{PAGE, block};
use crate::support::{App, Db, Scene, timestamp};

pub(crate) async fn recipe(heading: &str) -> Scene {
    Scene::cold(block(heading, "toml")).await
}

#[tokio::test]
async fn every_recipe_passes_check_and_has_a_test() {
    for heading in PAGE.lines().filter_map(|line| line.strip_prefix("## ")) {
        let output = App::offline(block(heading, "toml")).run(&["check"]).await.exits(0);
        assert!(!output.text().contains("warning"), "{heading}: {}", output.text());
        let tests = [
            include_str!("recipes.rs"),
            include_str!("../relations/recipes.rs"),
            include_str!("../outside/recipes.rs"),
            include_str!("../../services/recipes.rs"),
        ];
        assert!(tests.concat().contains(&format!("{heading:?}")), "{heading}");
    }
}

#[tokio::test]
async fn a_collection_is_counted() {
    let mut scene = recipe("Count a collection").await;
    scene.apply(numbered("products", 0..5)).await;
    scene.apply([delete("products/0000"), set("products/0001/parts/a", json!({}))]).await;
    assert_eq!(scene.fields("stats/products").await, json!({"count": 4}));
}

#[tokio::test]
async fn every_collection_is_counted() {
    let mut scene = recipe("Count every collection").await;
    scene.apply([numbered("users", 0..2), numbered("users/ann/posts", 0..4)].concat()).await;
    scene.apply([delete("users/ann/posts/0000")]).await;
    let counters = scene.list("counters").await;
    let counts: Value = counters.iter().map(|doc| (doc.id(), doc["count"].clone())).collect();
    assert_eq!(counts, json!({"users": 2, "users%2Fann%2Fposts": 3}));
}

#[tokio::test]
async fn published_posts_are_counted_per_user() {
    let mut scene = recipe("Posts per user").await;
    let post = |id, author: Option<&str>, status| {
        set(format!("posts/{id}"), json!({"authorId": author, "status": status}))
    };
    scene.batch([set("users/ann", json!({"name": "Ann"})), set("users/bob", json!({}))]).await;
    scene.apply((1..=4).map(|id| post(id, Some("ann"), "published"))).await;
    assert_eq!(scene.fields("users/ann").await, json!({"name": "Ann", "postsCount": 4}));

    scene.batch([post(5, None, "published"), post(6, Some("gone"), "published")]).await;
    let withdrawn = post(1, Some("ann"), "draft");
    scene.apply([withdrawn, post(2, Some("bob"), "published"), delete("posts/3")]).await;
    assert_eq!(scene.fields("users/ann").await, json!({"name": "Ann", "postsCount": 1}));
    assert_eq!(scene.fields("users/bob").await, json!({"postsCount": 1}));
    assert_eq!(scene.count("users").await, 2);
}

#[tokio::test]
async fn ratings_are_averaged() {
    let mut scene = recipe("Average rating").await;
    let rate = |(id, n)| set(format!("restaurants/{id}"), json!({"rating": n}));
    let ratings = [("a/ratings/1", 4), ("a/ratings/2", 4), ("a/ratings/3", 5), ("b/ratings/1", 1)];
    scene.apply(ratings.map(rate)).await;
    let rated = json!({"numRatings": 3, "avgRating": 4.33, "stars": {"4": 2, "5": 1}});
    assert_eq!(scene.fields("restaurants/a").await, rated);

    scene.delete("restaurants/b").await;
    scene.apply(ratings.map(|(id, _)| delete(format!("restaurants/{id}")))).await;
    let unrated = json!({"numRatings": 0, "avgRating": null, "stars": {}});
    assert_eq!(scene.fields("restaurants/a").await, unrated);
    assert_eq!(scene.get("restaurants/b").await, None);
}

#[tokio::test]
async fn revenue_follows_an_order_between_companies() {
    let mut scene = recipe("Revenue per company").await;
    let order = |id, status, price, quantity| {
        let fields =
            json!({"companyId": "a", "status": status, "price": price, "quantity": quantity});
        set(format!("orders/{id}"), fields)
    };
    let cart = order(3, "cart", 99.0, 1);
    scene.apply([order(1, "paid", 0.1, 2), order(2, "paid", 19.5, 3), cart]).await;
    assert_eq!(scene.fields("companies/a").await, json!({"revenue": 58.7, "largestOrder": 58.5}));

    scene.apply([merge("orders/2", json!({"companyId": "b", "quantity": 1}))]).await;
    assert_eq!(scene.fields("companies/a").await, json!({"revenue": 0.2, "largestOrder": 0.2}));
    assert_eq!(scene.fields("companies/b").await, json!({"revenue": 19.5, "largestOrder": 19.5}));
}

#[tokio::test]
async fn an_orders_total_follows_its_lines() {
    let mut scene = recipe("An order's total from its lines").await;
    let lines = json!([{"price": 0.1, "quantity": 3}, {"price": 4}]);
    scene.apply([set("orders/1", json!({"lines": lines})), set("orders/2", json!({}))]).await;
    assert_eq!(scene.fields("orders/1").await["total"], 4.3);
    assert_eq!(scene.fields("orders/2").await, json!({"total": 0}));
}

fn at(time: &str) -> Value {
    timestamp(time.parse().unwrap())
}

#[tokio::test]
async fn days_are_those_of_the_zone_on_both_sides_of_a_change_of_clocks() {
    let mut scene = recipe("Daily totals in a time zone").await;
    let order = |(id, time)| {
        set(format!("orders/{id}"), json!({"placedAt": at(time), "total": 2, "channel": "web"}))
    };
    let times = ["2025-03-29T23:00:00Z", "2025-03-30T21:59:59Z", "2025-03-30T22:00:00Z"];
    scene.apply(times.into_iter().enumerate().map(order)).await;
    let day = |n: i64| json!({"orders": n, "revenue": 2 * n, "revenueBy": {"web": 2 * n}});
    assert_eq!(scene.fields("days/2025-03-30").await, day(2));

    scene.apply([order((0, times[2])), merge("orders/1", json!({"cancelled": true}))]).await;
    assert_eq!(scene.fields("days/2025-03-31").await, day(2));
    assert_eq!(scene.fields("days/2025-03-30").await["revenueBy"], json!({}));
}

#[tokio::test]
async fn a_vote_is_changed_and_withdrawn() {
    let mut scene = recipe("A poll").await;
    let vote = |(uid, option)| set(format!("polls/p/votes/{uid}"), json!({"option": option}));
    scene.apply([set("polls/p", json!({}))]).await;
    assert_eq!(scene.fields("polls/p").await, json!({"voters": 0, "votes": {}}));
    scene.apply([("ann", "tea"), ("bob", "tea"), ("cy", "no.1")].map(vote)).await;
    scene.apply([vote(("ann", "milk")), delete("polls/p/votes/cy")]).await;
    assert_eq!(scene.fields("polls/p").await, json!({"voters": 2, "votes": {"tea": 1, "milk": 1}}));
}

#[tokio::test]
async fn a_chat_shows_its_last_message() {
    let mut scene = recipe("The last message").await;
    let message = |n: u32| {
        let sent = at(&format!("2025-01-01T00:00:0{n}Z"));
        set(format!("chats/c/messages/m{}", 9 - n), json!({"text": "é".repeat(90), "sentAt": sent}))
    };
    scene.apply((1..4).map(message)).await;
    scene
        .apply([delete("chats/c/messages/m6"), merge("chats/c/messages/m8", json!({"read": true}))])
        .await;
    scene.apply([set("chats/c", json!({"title": "t"}))]).await;
    let last = json!({"id": "m7", "text": "é".repeat(80)});
    assert_eq!(
        scene.fields("chats/c").await,
        json!({"title": "t", "lastMessage": last, "unread": 1})
    );
    scene
        .apply([set("chats/c/messages/photo", json!({"sentAt": at("2025-01-02T00:00:00Z")}))])
        .await;
    assert_eq!(scene.fields("chats/c").await["lastMessage"], json!({"id": "photo", "text": ""}));
}

#[tokio::test]
async fn the_best_ten_are_kept_and_the_earlier_score_wins_a_tie() {
    let mut scene = recipe("A leaderboard").await;
    let player = |n: u32| {
        let scored = at(&format!("2025-01-01T00:00:{}Z", 59 - n));
        set(
            format!("games/g/players/{n:02}"),
            json!({"name": "x", "score": n / 2, "scoredAt": scored}),
        )
    };
    scene.apply((0..16).map(player)).await;
    scene.apply([delete("games/g/players/14")]).await;
    let entry = |n: u32| json!({"uid": format!("{n:02}"), "name": "x", "score": n / 2});
    let best = [15, 13, 12, 11, 10, 9, 8, 7, 6, 5].map(entry);
    assert_eq!(scene.fields("leaderboards/g").await, json!({"best": best}));
}

#[tokio::test]
async fn a_type_is_active_until_its_last_promotion_expires() {
    let mut scene = recipe("The set of active types, with expiry").await;
    let promotion = |(id, kind, hours)| {
        let expiration = timestamp(Utc::now() + TimeDelta::hours(hours));
        let fields = json!({"type": kind, "active": true, "expiration": expiration});
        set(format!("promotions/{id}"), fields)
    };
    scene.apply([(1, "sale", -1), (2, "sale", 1), (3, "coupon", -1)].map(promotion)).await;
    assert_eq!(scene.fields("stats/promotions").await, json!({"activeTypes": ["coupon", "sale"]}));

    report(&scene.app, &["sweep"]).await;
    scene.shake().await;
    assert_eq!(scene.fields("stats/promotions").await, json!({"activeTypes": ["sale"]}));
}

#[tokio::test]
async fn likes_are_counted_in_shards() {
    let mut scene = recipe("A sharded like counter").await;
    scene.batch(numbered("posts/a/likes", 0..8)).await;
    scene.apply([set("posts/a/likes/0000", json!({})), delete("posts/a/likes/0001")]).await;
    assert_eq!(scene.fields("posts/a").await, json!({"likes": 7, "num_shards": 10}));
    assert_eq!(scene.sum("posts/a/shards", "likes").await, 7);
}

#[tokio::test]
async fn shards_that_clients_increment_are_rolled_up() {
    let mut scene = recipe("Roll up shards that clients increment").await;
    for view in 0..20 {
        increment(&scene, &format!("pages/home/shards/{}", view % 3), "count").await;
    }
    scene.shake().await;
    assert_eq!(scene.fields("pages/home").await, json!({"views": 20}));
}

async fn increment(db: &Db, path: &str, field: &str) {
    let one = pb::Value { value_type: Some(pb::value::ValueType::IntegerValue(1)) };
    let field_transforms = vec![transform::FieldTransform {
        field_path: field.to_owned(),
        transform_type: Some(transform::field_transform::TransformType::Increment(one)),
    }];
    let transform = pb::DocumentTransform { document: db.name(path), field_transforms };
    let operation = Some(pb::write::Operation::Transform(transform));
    db.commit(vec![pb::Write { operation, ..Default::default() }]).await;
}

#[tokio::test]
async fn a_quota_holds_once_the_count_has_caught_up() {
    let heading = "A per-user quota";
    let mut scene = recipe(heading).await;
    load_rules(&scene.project, block(heading, "rules")).await;
    let [ann, bob] = ["ann", "bob"].map(|uid| Client::signed_in(&scene.project, uid));
    let note = async |id: &str| ann.set(&format!("users/ann/notes/{id}"), &[]).await;

    assert!(note("first").await);
    scene.apply(numbered("users/ann/notes", 1..19)).await;
    assert!(note("20th").await);
    assert!(note("21st").await, "the count lags");
    scene.shake().await;
    assert_eq!(scene.fields("usage/ann").await, json!({"notes": 21}));
    assert!(!note("more").await);

    assert!(ann.update("users/ann/notes/first", "n", Some(1)).await);
    assert!(ann.read("usage/ann").await);
    assert!(!ann.update("usage/ann", "notes", Some(0)).await);
    assert!(!ann.delete("usage/ann").await);
    assert!(bob.set("users/bob/notes/first", &[]).await);
    assert!(!ann.set("users/bob/notes/more", &[]).await);

    assert!(ann.delete("users/ann/notes/21st").await);
    scene.shake().await;
    assert!(!note("more").await, "20 is the limit");
    assert!(ann.delete("users/ann/notes/20th").await);
    assert!(!note("more").await, "the count lags");
    scene.shake().await;
    assert!(note("more").await);
}

#[tokio::test]
async fn an_alert_is_written_each_time_a_count_leaves_zero() {
    let mut scene = recipe("Act when a count goes from 0 to 1").await;
    let ticket = |id, open| set(format!("teams/a/tickets/{id}"), json!({"open": open}));
    let steps = [
        (vec![set("teams/a", json!({"name": "A"}))], 0),
        (vec![ticket(1, true), ticket(2, true)], 1),
        (vec![ticket(3, true), merge("teams/a", json!({"name": "B"}))], 1),
        (vec![ticket(1, false), ticket(2, false)], 1),
        (vec![ticket(3, false)], 1),
        (vec![ticket(1, true)], 2),
        (vec![delete("teams/a")], 2),
    ];
    for (ops, alerts) in steps {
        let replies = scene.apply(ops.clone()).await;
        assert!(replies.iter().all(|reply| !reply.text.contains("warnings")), "{replies:?}");
        let found: Vec<_> = scene.list("alerts").await.into_iter().map(|doc| doc.fields).collect();
        assert_eq!(found, vec![json!({"team": "a"}); alerts], "after {ops:?}");
    }
}

#[tokio::test]
async fn an_import_is_counted_on_resuming() {
    let heading = "Pause for an import";
    let mut scene = recipe(heading).await;
    let order = |id| set(format!("orders/{id}"), json!({"amount": 5}));
    scene.apply([order(0)]).await;
    for line in block(heading, "sh").lines() {
        let words: Vec<_> = line.split_whitespace().take_while(|word| *word != "#").collect();
        if let ["afterwrite", args @ ..] = &words[..] {
            scene.app.run(args).await.exits(0);
        } else {
            // A new instance sees the pause at once.
            scene.deploy(block(heading, "toml")).await;
            scene.apply((1..30).map(order)).await;
            assert_eq!(scene.fields("stats/sales").await, json!({"orders": 1, "total": 5}));
        }
    }
    assert_eq!(scene.fields("stats/sales").await, json!({"orders": 30, "total": 150}));
}
