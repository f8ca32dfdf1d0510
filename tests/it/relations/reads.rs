//! `read` in rules that act once per change.

use super::*;

const TELL: &str = r#"
[write.tell_author]
source = "posts/{post}/comments/{comment}"
on = "created"
read.post = "posts/{post}"
read.commenter = "users/{doc.uid}"
when = "!doc.silent && read.post.data.authorId != doc.uid"
target = "users/{read.post.data.authorId}/inbox/{event.key}"
set.text = "read.commenter.data.name + ' commented'"
"#;

#[tokio::test]
async fn a_read_feeds_the_condition_the_target_and_a_value_and_is_made_only_if_needed() {
    let mut scene = Scene::new(TELL).await;
    let people =
        [set("posts/p", json!({"authorId": "ann"})), set("users/bob", json!({"name": "Bob"}))];
    scene.apply_unseen(people).await;
    for (comment, bill) in [
        (json!({"uid": "bob", "silent": true}), (0, 0)),
        (json!({"uid": "ann"}), (1, 0)),
        (json!({"uid": "bob"}), (2, 2)),
    ] {
        let event = created(&scene, &format!("posts/p/comments/{}", bill.0), comment).await;
        assert_eq!(cost(&scene, &event).await.0, bill);
    }
    scene.shake().await;
    let [entry] = scene.list("users/ann/inbox").await.try_into().unwrap();
    assert_eq!(entry.fields, json!({"text": "Bob commented"}));
}

#[tokio::test]
async fn a_snapshot_has_its_parts_whether_or_not_the_document_is_there() {
    let mut scene = Scene::new(
        r#"
        [write.show]
        source = "asks/{id}"
        target = "answers/{id}"
        read.it = "a/1/b/{doc.key}"
        set.it = "read.it"
    "#,
    )
    .await;
    let keys = [json!("x"), json!("gone"), json!(null), scene.reference("a/1/b/x")];
    let asks =
        keys.iter().enumerate().map(|(n, key)| set(format!("asks/{n}"), json!({"key": key})));
    scene.apply(asks.chain([set("a/1/b/x", json!({"n": 1}))]).collect::<Vec<_>>()).await;

    let shown = |id: &str, data: Value| {
        let (path, parent) = (format!("a/1/b/{id}"), json!({"id": "1", "path": "a/1"}));
        json!({"exists": id == "x", "id": id, "ref": scene.reference(&path), "path": path, "parent": parent, "data": data})
    };
    let none =
        json!({"exists": false, "id": null, "ref": null, "path": null, "parent": null, "data": {}});
    let there = shown("x", json!({"n": 1}));
    let right = json!({"0": there, "1": shown("gone", json!({})), "2": none, "3": there});
    assert_eq!(by_id(&scene, "answers", "it").await, right);
}

#[tokio::test]
async fn one_read_leads_to_the_next_and_one_that_fails_is_not_taken_for_a_missing_document() {
    let mut scene = Scene::new(
        r#"
        [audit.orphans]
        source = "orders/{id}"
        read.user = "users/{doc.uid}"
        read.org = "{read.user.data.org}"
        when = "!read.org.exists"
        collection = "orphans"
    "#,
    )
    .await;
    let user = |id, org| set(format!("users/{id}"), json!({"org": org}));
    let orgs = [
        user("a", scene.reference("orgs/1")),
        user("b", scene.reference("orgs/2")),
        user("c", json!("1")),
    ];
    scene.apply_unseen(orgs.into_iter().chain(empty(&["orgs/1"]))).await;
    for (uid, outcome) in [("a", "skipped"), ("b", "applied"), ("c", "skipped")] {
        let reply = scene
            .service
            .deliver(&created(&scene, &format!("orders/{uid}"), json!({"uid": uid})).await)
            .await;
        assert_eq!(reply.outcome("orphans"), outcome);
        assert_eq!(warnings(&reply).contains("`read.org` failed"), uid == "c", "{reply:?}");
    }
}

#[tokio::test]
async fn a_query_filters_sorts_and_limits_and_an_empty_key_matches_nothing() {
    let mut scene = Scene::new(r#"
        [write.show]
        source = "asks/{id}"
        target = "answers/{id}"
        read.best = { from = "shops/{doc.shops}/items/*", equals.by.id = "doc.by", contains.tags = "'new'", order_by = "-price", limit = 2 }
        read.all = { from = "**/items/*", equals.by.id = "doc.by" }
        set.best = "read.best.map(item, item.id)"
        set.all = "read.all.size()"
    "#).await;
    let item = |(path, by, price): (&str, Value, i64)| {
        let tags = if price == 9 { json!([]) } else { json!(["new"]) };
        set(format!("shops/{path}"), json!({"by": {"id": by}, "price": price, "tags": tags}))
    };
    let items = [
        ("a/items/cheap", json!("ann"), 1),
        ("a/items/fair", json!("ann"), 2),
        ("a/items/old", json!("ann"), 9),
        ("b/items/dear", json!("ann"), 3),
        ("c/items/far", json!("ann"), 8),
        ("a/items/null", json!(null), 5),
        ("a/items/empty", json!(""), 5),
    ];
    scene.apply_unseen(items.map(item)).await;
    let ask = |id, shops, by| set(format!("asks/{id}"), json!({"shops": shops, "by": by}));
    let both = json!(["a", "b"]);
    scene
        .apply([
            ask(1, &both, json!("ann")),
            ask(2, &both, json!(null)),
            ask(3, &both, json!("")),
            ask(4, &json!(""), json!("ann")),
        ])
        .await;

    assert_eq!(
        by_id(&scene, "answers", "best").await,
        json!({"1": ["dear", "fair"], "2": [], "3": [], "4": []})
    );
    assert_eq!(by_id(&scene, "answers", "all").await, json!({"1": 5, "2": 0, "3": 0, "4": 5}));
}

#[tokio::test]
async fn a_query_gives_up_to_a_thousand_documents_and_is_parked_past_that() {
    let mut scene = Scene::new(
        r#"
        [write.count]
        source = "asks/{id}"
        on = "created"
        read.all.from = "things/*"
        set.n = "read.all.size()"
    "#,
    )
    .await;
    scene.apply_unseen(numbered("things", 0..1000)).await;
    assert_eq!(scene.outcome(&created(&scene, "asks/1", json!({})).await).await, "applied");
    assert_eq!(scene.fields("asks/1").await["n"], 1000);

    scene.set("things/one-more", json!({})).await;
    let reply = scene.service.deliver(&created(&scene, "asks/2", json!({})).await).await;
    assert_eq!(reply.outcome("count"), "parked");
    assert!(reply.detail("count").contains("`read.all` finds more than 1,000 documents"));
    assert_eq!(scene.fields("asks/2").await, json!({}));
}

#[tokio::test]
async fn a_query_of_over_four_mebibytes_is_parked() {
    let mut scene = Scene::new("[write.count]\nsource = 'asks/{id}'\non = 'created'\nread.all.from = 'things/*'\nset.n = 'read.all.size()'").await;
    let large = |n| set(format!("things/{n}"), json!({"text": "x".repeat(1_000_000)}));
    scene.apply_unseen((0..4).map(large)).await;
    assert_eq!(scene.outcome(&created(&scene, "asks/1", json!({})).await).await, "applied");
    scene.apply_unseen([large(4)]).await;
    assert_eq!(scene.outcome(&created(&scene, "asks/2", json!({})).await).await, "parked");
}
