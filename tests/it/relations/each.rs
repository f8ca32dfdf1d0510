//! `each` in `write`.

use super::*;

const FEEDS: &str = r#"
[write.feeds]
source = "posts/{post}"
on = "created"
each.from = "users/{doc.authorId}/followers/*"
target = "users/{item.id}/feed/{post}"
data = "doc.pick(['title', 'authorId'])"
"#;

#[tokio::test]
async fn a_post_reaches_each_follower_and_small_work_costs_no_job() {
    let mut scene = Scene::new(FEEDS).await;
    let followers = [
        "users/ann/followers/bob",
        "users/ann/followers/cy",
        "users/anna/followers/dan",
        "users/ann/followers/bob/x/eve",
    ];
    scene.apply_unseen(empty(&followers)).await;
    scene
        .batch([
            set("posts/1", json!({"authorId": "ann", "title": "T", "body": "B"})),
            set("posts/2", json!({})),
        ])
        .await;
    let delivered = scene.triggers.settle_roughly(&[&scene.service], 1).await;

    assert!(!delivered.iter().any(|(event, _)| is_turn(event)));
    let feed: Value =
        scene.list_group("feed").await.iter().map(|it| (it.path(), it.fields.clone())).collect();
    let entry = json!({"authorId": "ann", "title": "T"});
    assert_eq!(feed, json!({"users/bob/feed/1": entry, "users/cy/feed/1": entry}));
}

#[tokio::test]
async fn the_item_of_a_query_is_the_target_and_is_never_brought_back() {
    let (mut scene, proxy) = Scene::proxied(
        r#"
        [write.leave_groups]
        source = "users/{uid}"
        on = "deleted"
        each = { from = "groups/*", contains.members = "params.uid" }
        set.members = "arrayRemove(params.uid)"
    "#,
    )
    .await;
    let group = |id, members| set(format!("groups/{id}"), json!({"members": members}));
    scene
        .apply_unseen([
            group(1, ["ann", "bob"]),
            group(2, ["ann", "cy"]),
            group(3, ["anna", "bob"]),
            set("users/ann", json!({})),
        ])
        .await;
    let mut is_first = true;
    proxy.inject(move |call| {
        let is_it = call.writes.contains(&"groups/2".into()) && std::mem::take(&mut is_first);
        is_it.then_some(crate::support::Fault::Delay(std::time::Duration::from_secs(2)))
    });
    let event = deleted(&scene, "users/ann").await;
    let meanwhile = async {
        crate::support::eventually("the write", async || {
            proxy.calls().into_iter().find(|it| it.fault.is_some())
        })
        .await;
        scene.delete("groups/2").await;
    };
    tokio::join!(scene.service.deliver(&event), meanwhile);
    assert_eq!(
        by_id(&scene, "groups", "members").await,
        json!({"1": ["bob"], "3": ["anna", "bob"]})
    );
}

#[tokio::test]
async fn each_item_of_a_list_counts_even_where_they_share_a_target() {
    let mut scene = Scene::new(
        r#"
        [write.stock]
        source = "orders/{id}"
        on = "created"
        each = "doc.lines"
        vars.taken = "item.quantity.orValue(1)"
        read.product = "stock/{item.sku}"
        when = "read.product.data.tracked"
        target = "stock/{item.sku}"
        set.left = "increment(-vars.taken)"

        [write.picks]
        source = "orders/{id}"
        on = "created"
        each = "doc.lines"
        target = "picks/{event.key}"
        set.sku = "item.sku"
    "#,
    )
    .await;
    let stock = |id, tracked| set(format!("stock/{id}"), json!({"left": 10, "tracked": tracked}));
    scene.apply_unseen([stock("a", true), stock("b", true), stock("c", false)]).await;
    let lines = json!([{"sku": "a", "quantity": 2}, {"sku": "b"}, {"sku": "a"}, {"sku": "a"}, {"sku": "c"}]);
    scene
        .apply([
            set("orders/1", json!({"lines": lines})),
            set("orders/2", json!({})),
            set("orders/3", json!({"lines": []})),
        ])
        .await;

    assert_eq!(by_id(&scene, "stock", "left").await, json!({"a": 6, "b": 9, "c": 10}));
    assert_eq!(scene.count("picks").await, 5);
    let reply =
        scene.service.deliver(&created(&scene, "orders/4", json!({"lines": "a"})).await).await;
    assert!(warnings(&reply).contains("`each` failed: it gave"), "{reply:?}");
}

#[tokio::test]
async fn a_limit_takes_the_first_even_as_the_write_moves_them() {
    let mut scene = Scene::new(
        r#"
        [write.serve]
        source = "calls/{id}"
        on = "created"
        each = { from = "queue/*", equals.open = true, order_by = "n", limit = 120 }
        set.n = "increment(1000)"
    "#,
    )
    .await;
    scene
        .apply_unseen(
            (0..200).map(|n| set(format!("queue/{}", 999 - n), json!({"n": n, "open": n > 0}))),
        )
        .await;
    scene.apply([set("calls/1", json!({}))]).await;
    let served = scene
        .list("queue")
        .await
        .into_iter()
        .filter_map(|it| Some(it["n"].as_i64()? - 1000).filter(|n| *n >= 0));
    assert_eq!(Vec::from_iter(served.rev()), Vec::from_iter(1..=120));
}

#[tokio::test]
async fn a_late_change_does_not_undo_a_newer_one_on_any_item() {
    let mut scene = Scene::new(
        r#"
        [write.rename]
        source = "teams/{team}"
        on = "updated"
        each = { from = "players/*", equals.team.id = "params.team" }
        set.team.name = "doc.name"
    "#,
    )
    .await;
    let player = |id| set(format!("players/{id}"), json!({"team": {"id": "t"}}));
    scene.apply_unseen([set("teams/t", json!({})), player(1), player(2)]).await;
    let first = updated(&scene, "teams/t", json!({"name": "first"})).await;
    let second = updated(&scene, "teams/t", json!({"name": "second"})).await;
    scene.set("players/2", json!({"team": {"id": "t", "name": "mine"}})).await;
    scene.service.deliver(&second).await;
    scene.service.deliver(&first).await;
    let right = json!({"1": {"id": "t", "name": "second"}, "2": {"id": "t", "name": "mine"}});
    assert_eq!(by_id(&scene, "players", "team").await, right);
}

#[tokio::test]
async fn items_that_are_too_large_for_one_commit_go_in_several() {
    let mut scene = Scene::new(&FEEDS.replace("'authorId'", "'body'")).await;
    scene.apply_unseen(numbered("users/ann/followers", 0..14)).await;
    let event =
        created(&scene, "posts/1", json!({"authorId": "ann", "body": "x".repeat(900_000)})).await;
    assert_eq!(scene.outcome(&event).await, "applied");
    finish_jobs(&mut scene).await;
    assert_eq!(scene.list_group("feed").await.len(), 14);
}

#[tokio::test]
async fn what_a_rule_adds_to_the_collection_that_it_lists_is_no_item() {
    let mut scene = Scene::new(
        r#"
        [write.twins]
        source = "calls/{id}"
        on = "created"
        each.from = "tasks/*"
        target = "tasks/z{item.id}"
        set.at = "serverTimestamp()"
    "#,
    )
    .await;
    scene.apply_unseen(numbered("tasks", 0..510)).await;
    scene.service.deliver(&created(&scene, "calls/1", json!({})).await).await;
    finish_jobs(&mut scene).await;
    assert_eq!(scene.count("tasks").await, 1020);
}

#[tokio::test]
async fn a_list_from_a_read_that_is_too_large_to_keep_is_parked_before_anything_is_written() {
    let mut scene = Scene::new(
        r#"
        [write.count]
        source = "calls/{id}"
        on = "created"
        read.all.from = "things/*"
        each = "read.all"
        target = "stats/things"
        set.n = "increment(1)"
    "#,
    )
    .await;
    scene
        .apply_unseen(
            [1, 2].map(|n| set(format!("things/{n}"), json!({"text": "x".repeat(460_000)}))),
        )
        .await;
    let reply = scene.service.deliver(&created(&scene, "calls/1", json!({})).await).await;
    assert!(
        reply.outcome("count") == "parked" && reply.detail("count").contains("over 900 KB"),
        "{reply:?}"
    );
    assert_eq!(scene.get("stats/things").await, None);
}
