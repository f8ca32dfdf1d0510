//! Runs the recipes whose services have only a stand-in, as `docs/recipes.md` prints them.

use super::push::{as_fcm, sent_to};
use super::*;
use crate::support::index::{Index, KEY};
use crate::support::recipes::block;

async fn recipe(heading: &str, variable: &str) -> (Scene, Receiver) {
    let receiver = Receiver::start().await;
    let url = receiver.url();
    (wired_to(&url, block(heading, "toml"), &[(variable, &url)]).await, receiver)
}

#[tokio::test]
async fn slack_is_told_of_an_order_whose_title_mentions_nobody() {
    let (mut scene, receiver) = recipe("Tell Slack", "SLACK_URL").await;
    scene.apply([set("orders/1", json!({"title": "<!channel> & \"tea\""}))]).await;
    assert_eq!(
        receiver.only::<1>()[0].json(),
        json!({"text": "New order: &lt;!channel&gt; &amp; \"tea\""})
    );
}

#[tokio::test]
async fn a_chats_other_members_get_a_push() {
    let (mut scene, receiver) = recipe("Push to a chat's members", "HOOK").await;
    as_fcm(&receiver);
    scene
        .apply([
            set("chats/c", json!({"members": ["ann", "bob", "cy", "di", "nobody"]})),
            set("users/ann", json!({"fcmTokens": ["ann-1"]})),
            set("users/bob", json!({"fcmTokens": ["bob-1", "dead-1", "bob-2"]})),
            set("users/cy", json!({"fcmTokens": ["cy-1"], "muted": ["c"]})),
            set("users/di", json!({"fcmTokens": "di-1"})),
            set(
                "chats/c/messages/1",
                json!({"sender": "ann", "senderName": "Ann", "text": "Tea?"}),
            ),
        ])
        .await;
    assert_eq!(sent_to(&receiver, "token"), ["bob-1", "bob-2", "dead-1", "di-1"]);
    assert_eq!(scene.fields("users/bob").await, json!({"fcmTokens": ["bob-1", "bob-2"]}));
}

#[tokio::test]
async fn algolia_has_the_published_products_with_their_shops_names() {
    let (receiver, index) = (Receiver::start().await, Index::default());
    index.serve(&receiver);
    let rules = format!("{}url = '{{env.HOOK}}'", block("Search with Algolia", "toml"));
    let mut scene =
        wired_to(&receiver.url(), &rules, &[("ALGOLIA_APP", "APP"), ("ALGOLIA_KEY", KEY)]).await;
    let product = |id, published| {
        set(
            format!("products/{id}"),
            json!({"name": id, "price": 2, "cost": 1, "shopId": "s", "published": published}),
        )
    };
    scene.apply([product("tea", true), product("pot", true), product("cup", false)]).await;
    scene.apply([set("shops/s", json!({"name": "Leaf"})), product("pot", false)]).await;
    let tea = json!({"objectID": "tea", "name": "tea", "price": 2, "shop": "Leaf"});
    assert_eq!(json!(*index.records()), json!({"products/tea": tea}));
    assert!(
        receiver.take().iter().all(|request| request.header("x-algolia-application-id") == "APP")
    );
}

#[tokio::test]
async fn a_task_is_scheduled_under_a_name_that_a_repeat_shares() {
    let (mut scene, receiver) = recipe("A delayed Cloud Task", "HOOK").await;
    let mut answers = [Answer::new(504, ""), Answer::new(409, "")].into_iter();
    receiver.answer(move |_| answers.next().unwrap());
    let cart = scene.set("carts/a b", json!({})).await;
    scene.shake().await;
    let [first, second] = receiver.only();
    let (queue, task) = (
        format!("projects/{}/locations/us-central1/queues/carts", scene.id),
        &first.json()["task"],
    );
    assert_eq!((&first.body, &first.target), (&second.body, &format!("/v2/{queue}/tasks")));
    assert_eq!(task["name"], format!("{queue}/tasks/{}", first.header("idempotency-key")));
    let time: crate::support::Time = task["scheduleTime"].as_str().unwrap().parse().unwrap();
    assert_eq!(time - cart.update_time, chrono::TimeDelta::hours(1));
    assert_eq!(task["httpRequest"]["url"], "https://example.com/remind/a%20b");
    assert_eq!(scene.parked().await.len(), 0);
}

#[tokio::test]
async fn the_photos_that_leave_a_post_are_deleted() {
    let (mut scene, receiver) = recipe("Delete files from Storage", "HOOK").await;
    receiver.answer(|_| Answer::new(404, ""));
    scene.apply([set("posts/p", json!({"photos": ["a.png", "../q/b.png"]}))]).await;
    scene.apply([merge("posts/p", json!({"photos": ["../q/b.png", "c.png"]}))]).await;
    let [edit] = receiver.only();
    assert_eq!(
        (edit.method.as_str(), edit.target.as_str()),
        ("DELETE", "/storage/v1/b/my-bucket/o/posts%2Fp%2Fa.png")
    );
    scene.apply([delete("posts/p")]).await;
    let names = ["..%2Fq%2Fb.png", "c.png"]
        .map(|name| format!("/storage/v1/b/my-bucket/o/posts%2Fp%2F{name}"));
    assert_eq!((targets(&receiver.take()), scene.parked().await.len()), (names.into(), 0));
}

#[tokio::test]
async fn a_functions_answer_is_stored_for_the_latest_text() {
    let (mut scene, receiver) = recipe("Call a private function", "MODERATE_URL").await;
    receiver
        .answer(|request| Answer::new(200, json!({"flagged": request.json()["text"] == "rude"})));
    scene.set("comments/1", json!({"text": "kind"})).await;
    scene.apply([merge("comments/1", json!({"text": "rude"}))]).await;
    assert_eq!(scene.fields("comments/1").await, json!({"text": "rude", "flagged": true}));
    assert!(
        receiver
            .only::<2>()
            .iter()
            .all(|request| request.header("authorization") == "Bearer owner")
    );
}
