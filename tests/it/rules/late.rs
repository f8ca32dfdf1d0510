//! Events that come after later writes leave what an instant delivery would have.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::Notify;

use super::helpers::paths;
use crate::support::{Code, Event, Fault, Op, Scene, timestamp};

const RATINGS: &str = r#"
[counter.ratings]
source = "restaurants/{id}/ratings/{rating}"
target = "restaurants/{id}"
field = "numRatings"
"#;

const VISIBLE: &str = r#"
[write.show]
source = "posts/{id}"
when = "before.status != 'published' && after.status == 'published'"
set.visible = "true"

[write.hide]
source = "posts/{id}"
when = "before.status == 'published' && after.status != 'published'"
set.visible = "false"
"#;

/// Delivers the changes so far from the last to the first, and then their echoes.
async fn settle_in_reverse(scene: &mut Scene) {
    for event in scene.changes().await.iter().rev() {
        scene.service.deliver(event).await;
    }
    scene.settle().await;
}

#[tokio::test]
async fn a_deleted_restaurant_stays_deleted() {
    let write = r#"
        [write.ratings]
        source = "restaurants/{id}/ratings/{rating}"
        on = "created"
        target = "restaurants/{id}"
    "#;
    let writes =
        ["set.n = 'increment(1)'", "set.last = 'params.rating'"].map(|set| format!("{write}{set}"));
    for rules in [RATINGS.to_owned(), format!("{RATINGS}shards = 8")].into_iter().chain(writes) {
        let mut scene = Scene::new(&rules).await;
        scene.set("restaurants/a", json!({"name": "A"})).await;
        scene.set("restaurants/a/ratings/1", json!({})).await;
        scene.settle().await;
        scene.set("restaurants/a/ratings/2", json!({})).await;
        scene.batch(paths(&scene).await.into_iter().map(Op::Delete)).await;
        scene.settle().await;
        assert_eq!(paths(&scene).await, [""; 0], "{rules}");

        scene.set("restaurants/a/ratings/3", json!({})).await;
        scene.settle().await;
        assert!(scene.get("restaurants/a").await.is_some(), "a later change creates it: {rules}");
    }
}

#[tokio::test]
async fn a_target_that_a_rule_created_and_a_client_deleted_stays_deleted() {
    let mut scene = Scene::new(RATINGS).await;
    scene.set("restaurants/a/ratings/1", json!({})).await;
    scene.set("restaurants/a/ratings/2", json!({})).await;
    let [first, second] = scene.held().await;
    scene.service.deliver(&first).await;
    scene.delete("restaurants/a").await;
    scene.service.deliver(&second).await;
    assert_eq!(scene.get("restaurants/a").await, None);
}

#[tokio::test]
async fn an_event_older_than_firestores_history_creates_a_tag_and_no_user() {
    let rules = "[counter.tags]\nsource = 'posts/{id}'\ntarget = 'tags/{doc.tag}'\n\
                 [counter.posts]\nsource = 'posts/{id}'\ntarget = 'users/{doc.author}'";
    let (mut scene, proxy) = Scene::proxied(rules).await;
    // The emulator never forgets.
    proxy.inject(|call| call.looks_back.then_some(Fault::Refuse(Code::InvalidArgument)));
    scene.set("users/ann", json!({"name": "Ann"})).await;
    scene.set("posts/a", json!({"tag": "rust", "author": "bob"})).await;
    scene.settle().await;
    assert_eq!(paths(&scene).await, ["posts/a", "tags/rust", "users/ann"]);
}

#[tokio::test]
async fn a_copy_is_not_made_for_a_user_who_has_been_deleted() {
    let mut scene =
        Scene::new("[copy.kit]\nsource = 'users/{id}'\nfrom = 'kit'\nto = 'users/{id}/items'")
            .await;
    scene.set("kit/a", json!({})).await;
    scene.set("users/ann", json!({})).await;
    scene.delete("users/ann").await;
    scene.settle().await;
    assert_eq!(paths(&scene).await, ["kit/a"]);
}

#[tokio::test]
async fn a_value_that_a_client_set_since_stays() {
    for (target, written) in [("", "posts/a"), ("target = 'cards/{id}'", "cards/a")] {
        let rules = format!(
            "[write.slug]\nsource = 'posts/{{id}}'\n{target}\nwhen = 'before.title != after.title'\nset.slug = 'after.title'"
        );
        let mut scene = Scene::new(&rules).await;
        scene.set("posts/a", json!({"title": "one"})).await;
        scene.merge("posts/a", json!({"title": "two"})).await;
        scene.merge(written, json!({"slug": "mine"})).await;
        scene.settle().await;
        assert_eq!(scene.fields(written).await["slug"], "mine");

        for title in ["three", "four"] {
            scene.merge("posts/a", json!({"title": title})).await;
        }
        scene.settle().await;
        assert_eq!(scene.fields(written).await["slug"], "four");
    }
}

#[tokio::test]
async fn a_server_time_spares_what_a_client_has_put_on_the_source_since() {
    let rules = "[write.at]\nsource = 'posts/{id}'\non = 'created'\nset.at = 'serverTimestamp()'";
    let mut scene = Scene::new(rules).await;
    scene.batch(["a", "b"].map(|id| Op::Set(format!("posts/{id}"), json!({})))).await;
    scene.merge("posts/a", json!({"at": "mine"})).await;
    scene.merge("posts/b", json!({"title": "edited"})).await;
    scene.settle().await;
    assert_eq!(scene.fields("posts/a").await["at"], "mine");
    assert!(scene.fields("posts/b").await["at"]["$timestamp"].is_string());
}

#[tokio::test]
async fn the_newest_message_has_the_last_word_though_its_value_is_a_wildcard() {
    let rules = "[write.last]\nsource = 'chats/{chat}/messages/{msg}'\ntarget = 'chats/{chat}'\nset.lastId = 'params.msg'";
    let mut scene = Scene::new(rules).await;
    scene.set("chats/a/messages/m1", json!({})).await;
    scene.set("chats/a/messages/m2", json!({})).await;
    settle_in_reverse(&mut scene).await;
    assert_eq!(scene.fields("chats/a").await, json!({"lastId": "m2"}));
}

#[tokio::test]
async fn of_two_rules_that_set_one_field_the_later_change_stands() {
    let elsewhere = VISIBLE.replace("when", "target = 'cards/{id}'\nwhen");
    for (rules, written) in [(VISIBLE, "posts/a"), (&elsewhere, "cards/a")] {
        let mut scene = Scene::new(rules).await;
        for is_reversed in [false, true] {
            scene.set("posts/a", json!({"status": "published"})).await;
            scene.merge("posts/a", json!({"status": "withdrawn"})).await;
            if is_reversed {
                settle_in_reverse(&mut scene).await;
            }
            scene.settle().await;
            assert_eq!(scene.fields(written).await["visible"], false, "{rules}");
        }
    }
}

#[tokio::test]
async fn a_late_join_does_not_undo_a_leave() {
    let rule = |name, on, set| {
        format!(
            "[write.{name}]\nsource = 'teams/{{id}}/members/{{uid}}'\non = '{on}'\ntarget = 'teams/{{id}}'\nset.members = '{set}(params.uid)'\n"
        )
    };
    let mut scene = Scene::new(
        &(rule("join", "created", "arrayUnion") + &rule("leave", "deleted", "arrayRemove")),
    )
    .await;
    scene.set("teams/a", json!({"members": []})).await;
    scene.set("teams/a/members/bob", json!({})).await;
    scene.set("teams/a/members/ann", json!({})).await;
    scene.delete("teams/a/members/ann").await;
    settle_in_reverse(&mut scene).await;
    assert_eq!(scene.fields("teams/a").await, json!({"members": ["bob"]}));
}

#[tokio::test]
async fn a_reset_and_increments_end_as_they_were_made() {
    let rules = r#"
        [write.unread]
        source = "users/{uid}/messages/{id}"
        on = "created"
        target = "users/{uid}"
        set.unread = "increment(1)"

        [write.read]
        source = "users/{uid}/visits/{id}"
        on = "created"
        target = "users/{uid}"
        set.unread = "0"
    "#;
    for is_reversed in [false, true] {
        let mut scene = Scene::new(rules).await;
        for path in ["users/ann", "users/ann/messages/1", "users/ann/visits/1"] {
            scene.set(path, json!({})).await;
        }
        if is_reversed {
            settle_in_reverse(&mut scene).await;
        }
        scene.settle().await;
        assert_eq!(scene.fields("users/ann").await, json!({"unread": 0}));
    }
}

#[tokio::test]
async fn a_change_of_stamps_alone_is_no_edit() {
    let rules = r#"
        [timestamps.stamps]
        source = "posts/{id}"

        [audit.history]
        source = "posts/{id}"
        collection = "history"

        [write.edits]
        source = "posts/{id}"
        on = "updated"
        target = "stats/all"
        set.edits = "increment(1)"

        # It asks for the stamp, and so sees it come.
        [write.card]
        source = "posts/{id}"
        target = "cards/{id}"
        set.at = "doc.updatedAt"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("posts/a", json!({"title": "one"})).await;
    scene.settle().await;
    let edited = scene.merge("posts/a", json!({"title": "two"})).await;
    scene.settle().await;
    assert_eq!(scene.count("history").await, 2);
    assert_eq!(scene.fields("stats/all").await, json!({"edits": 1}));
    assert_eq!(scene.fields("cards/a").await, json!({"at": timestamp(edited.update_time)}));
}

#[tokio::test]
async fn a_write_into_a_field_that_was_null_moves_no_stamp() {
    let rules = r#"
        [timestamps.stamps]
        source = "users/{uid}"
        updated = "meta.updatedAt"

        [counter.followers]
        source = "users/{uid}/followers/{id}"
        target = "users/{uid}"
        field = "stats.followers"
    "#;
    let mut scene = Scene::new(rules).await;
    let user = scene.set("users/ann", json!({"stats": Value::Null, "meta": Value::Null})).await;
    scene.settle().await;
    scene.set("users/ann/followers/bob", json!({})).await;
    scene.settle().await;
    let found = scene.fields("users/ann").await;
    assert_eq!(found["stats"], json!({"followers": 1}));
    assert_eq!(found["meta"], json!({"updatedAt": timestamp(user.update_time)}));
}

#[tokio::test]
async fn a_numeric_id_from_datastore_names_its_document() {
    let by_field = "[counter.orders]\nsource = 'orders/{id}'\ntarget = 'restaurants/{doc.at}'\nfield = 'orders'";
    let mut scene = Scene::new(&format!("{RATINGS}{by_field}")).await;
    scene.set("restaurants/__id7__", json!({"name": "Seven"})).await;
    scene.set("restaurants/__id7__/ratings/1", json!({})).await;
    scene.set("orders/1", json!({"at": "__id7__"})).await;
    scene.settle().await;
    let [restaurant] = scene.list("restaurants").await.try_into().unwrap();
    assert_eq!(restaurant.fields, json!({"name": "Seven", "numRatings": 1, "orders": 1}));
}

#[tokio::test]
async fn a_target_that_appears_between_two_looks_is_not_taken_for_a_deleted_one() {
    let rules = "[write.w]\nsource = 'a/{id}'\ntarget = 'b/{id}'\nset.n = 'increment(1)'";
    let (scene, proxy) = Scene::proxied(rules).await;
    // From a clock that is ahead, so that the look back at the target sees the present.
    let time = (chrono::Utc::now() + chrono::TimeDelta::minutes(1)).to_rfc3339();
    let event = Event::deleted(&scene.set("a/1", json!({})).await).with_header("ce-time", &time);
    let (looked, has_looked) = (Arc::new(Notify::new()), AtomicUsize::new(0));
    let looks = looked.clone();
    proxy.inject(move |call| {
        let after_the_commit = call.is_commit() || has_looked.load(Ordering::Relaxed) > 0;
        let is_second_look = after_the_commit && has_looked.fetch_add(1, Ordering::Relaxed) == 2;
        is_second_look.then(|| looks.notify_one()).map(|()| Fault::Delay(Duration::from_secs(1)))
    });
    let create = async {
        looked.notified().await;
        scene.set("b/1", json!({"n": 1})).await;
    };
    tokio::join!(scene.service.deliver(&event), create);
    assert_eq!(scene.fields("b/1").await, json!({"n": 2}));
}
