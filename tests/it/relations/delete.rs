//! `delete`: all that it should, and nothing else.

use std::time::Duration;

use super::*;
use crate::support::{Fault, Proxy, eventually};

const TREE: &str = r#"
[delete.post_tree]
source = "posts/{post}"
each.from = "posts/{post}/**"
"#;

const OWNED: &str = r#"
[delete.posts_of_user]
source = "users/{uid}"
each = { from = "posts/*", equals.authorId = "doc.key" }
"#;

/// Delivers the event, and does `meanwhile` after the rule has read and before it writes `path`.
async fn race(
    scene: &mut Scene,
    proxy: &Proxy,
    event: &Event,
    path: &'static str,
    meanwhile: Vec<Op>,
) -> Reply {
    let mut is_first = true;
    proxy.inject(move |call| {
        let is_it = call.writes.contains(&path.into()) && std::mem::take(&mut is_first);
        is_it.then_some(Fault::Delay(Duration::from_secs(2)))
    });
    let meanwhile = async {
        eventually("the delete to set out", async || {
            proxy.calls().into_iter().find(|it| it.fault.is_some())
        })
        .await;
        scene.batch(meanwhile).await;
    };
    let (reply, ()) = tokio::join!(scene.service.deliver(event), meanwhile);
    finish_jobs(scene).await;
    reply
}

#[tokio::test]
async fn a_subtree_goes_with_what_lies_under_missing_parents_and_no_neighbour_does() {
    let mut scene = Scene::new(TREE).await;
    let ids = ["a", "*", "**", "a b", "é", "__id7__", "{post}", "%2F"];
    let below = |id| {
        ["", "/c/1", "/c/1/r/1", "/c/gone/r/gone/s/1", "/é/1"]
            .map(|rest| format!("posts/{id}{rest}"))
    };
    let others = ["a-", "a0", "aa", "A", "a\u{1}", "b", "7", "é́"].into_iter().flat_map(below);
    let mut others: Vec<_> =
        others.chain(["other/a/c/1".into(), "x/1/posts/a/c/1".into()]).collect();
    let all = ids.into_iter().flat_map(below).chain(others.clone());
    scene.apply_unseen(all.map(|path| set(path, json!({})))).await;

    scene.apply(ids.map(|id| delete(format!("posts/{id}")))).await;
    others.sort();
    assert_eq!(paths(&scene).await, others);
}

#[tokio::test]
async fn a_null_or_empty_key_deletes_nothing() {
    let placed = r#"
        [delete.folder]
        source = "users/{uid}"
        each.from = "folders/{doc.key}/**"

        [delete.prefixed]
        source = "users/{uid}"
        target = "folders/x{doc.key}"

        [delete.tagged]
        source = "users/{uid}"
        each = { from = "posts/*", contains.tags = "doc.key" }

        [delete.rest]
        source = "users/{uid}/{rest=**}"
        each.from = "copies/all/{rest}/**"
    "#;
    let mut scene = Scene::new(&[OWNED, placed].concat()).await;
    let keys = [
        json!(null),
        json!(""),
        json!([]),
        json!({}),
        json!([null, ""]),
        crate::support::double(f64::NAN),
    ];
    let mut bystanders =
        empty(&["posts/none", "folders/x", "folders/null/f/1", "folders/x/f/1", "copies/all/f/1"]);
    for (n, key) in keys.iter().enumerate().filter(|(n, _)| *n != 4) {
        let tags = if key.is_array() { json!([]) } else { json!([key]) };
        bystanders.push(set(format!("posts/{n}"), json!({"authorId": key, "tags": tags})));
    }
    scene.apply_unseen(bystanders).await;
    let before = paths(&scene).await;
    let users =
        keys.iter().enumerate().map(|(n, key)| set(format!("users/{n}"), json!({"key": key})));
    scene.apply_unseen(users.chain(empty(&["users/6"]))).await;

    scene.apply((0..7).map(|n| delete(format!("users/{n}")))).await;
    assert_eq!(paths(&scene).await, before);
}

#[tokio::test]
async fn a_key_that_looks_like_a_pattern_or_a_path_names_only_that_id() {
    let mut scene = Scene::new(
        "[delete.folder]\nsource = 'users/{uid}'\neach.from = 'folders/{doc.key}/files/*'",
    )
    .await;
    scene
        .apply_unseen(empty(&[
            "folders/a/files/1",
            "folders/a/files/1/x/b/files/1",
            "folders/*/files/1",
        ]))
        .await;
    let keys = ["*", "**", ".", "..", "a/files/1/x/b", "a/", "/", "a*"];
    scene
        .apply_unseen(
            keys.iter().enumerate().map(|(n, key)| set(format!("users/{n}"), json!({"key": key}))),
        )
        .await;
    scene.apply((0..keys.len()).map(|n| delete(format!("users/{n}")))).await;
    assert_eq!(paths(&scene).await, ["folders/a/files/1", "folders/a/files/1/x/b/files/1"]);
}

#[tokio::test]
async fn a_parent_that_is_created_anew_keeps_its_tree_from_a_late_or_repeated_event() {
    let mut scene = Scene::new(TREE).await;
    scene.apply_unseen(empty(&["posts/a", "posts/a/c/old", "posts/b", "posts/b/c/old"])).await;
    let (late, repeated) = (deleted(&scene, "posts/a").await, deleted(&scene, "posts/b").await);
    assert_eq!(scene.outcome(&repeated).await, "applied");
    scene.batch(empty(&["posts/a", "posts/a/c/new", "posts/b/c/new"])).await;

    assert_eq!(scene.outcome(&late).await, "stale");
    assert_eq!(scene.outcome(&repeated.clone().with_new_id()).await, "duplicate");
    let left = ["posts/a", "posts/a/c/new", "posts/a/c/old", "posts/b/c/new"];
    assert_eq!(paths(&scene).await, left);

    // Even once the record of it has expired.
    crate::rules::helpers::expire_bookkeeping(&scene).await;
    let reply = scene.service.deliver(&repeated).await;
    assert!(
        warnings(&reply).contains("newer than this change, and left: posts/b/c/new"),
        "{reply:?}"
    );
    assert_eq!(paths(&scene).await, left);
}

#[tokio::test]
async fn a_parent_that_comes_back_between_the_look_and_the_delete_stops_it() {
    let (mut scene, proxy) = Scene::proxied(TREE).await;
    scene.apply_unseen(empty(&["posts/a", "posts/a/c/1"])).await;
    let event = deleted(&scene, "posts/a").await;
    let reply = race(&mut scene, &proxy, &event, "posts/a/c/1", empty(&["posts/a"])).await;
    assert_eq!(reply.outcome("post_tree"), "stale");
    assert_eq!(paths(&scene).await, ["posts/a", "posts/a/c/1"]);
}

#[tokio::test]
async fn a_parent_that_comes_back_half_way_ends_the_job() {
    let mut scene = Scene::new(TREE).await;
    scene.apply_unseen(numbered("posts/a/c", 0..MANY).into_iter().chain(empty(&["posts/a"]))).await;
    scene.service.deliver(&deleted(&scene, "posts/a").await).await;
    let left = scene.count("posts/a/c").await;
    scene.set("posts/a", json!({})).await;
    finish_jobs(&mut scene).await;
    assert!(left > 0 && scene.count("posts/a/c").await == left);
    assert_eq!(jobs(&scene.app).await.len(), 0);
}

#[tokio::test]
async fn a_document_that_stops_matching_at_the_last_moment_is_spared() {
    let (mut scene, proxy) = Scene::proxied(OWNED).await;
    let post = |id, author| set(format!("posts/{id}"), json!({"authorId": author}));
    scene
        .apply_unseen([
            set("users/ann", json!({"key": "ann"})),
            post(1, "ann"),
            post(2, "ann"),
            post(3, "ann"),
            post(4, "anna"),
        ])
        .await;
    let event = deleted(&scene, "users/ann").await;
    race(
        &mut scene,
        &proxy,
        &event,
        "posts/1",
        vec![post(2, "bob"), merge("posts/3", json!({"edited": true}))],
    )
    .await;
    assert_eq!(paths(&scene).await, ["posts/2", "posts/4"]);
}

#[tokio::test]
async fn a_replay_deletes_nothing_that_has_come_since() {
    let (mut scene, proxy) = Scene::proxied(TREE).await;
    scene.apply_unseen(empty(&["posts/a", "posts/a/c/old", "posts/b", "posts/b/c/old"])).await;
    crate::rules::helpers::refuse_writes(&proxy, "posts/");
    for post in ["posts/a", "posts/b"] {
        assert_eq!(scene.outcome(&deleted(&scene, post).await).await, "parked");
    }
    proxy.heal();
    scene.batch(empty(&["posts/a", "posts/b/c/new"])).await;
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(paths(&scene).await, ["posts/a", "posts/a/c/old", "posts/b/c/new"]);
}

#[tokio::test]
async fn the_other_side_goes_once_and_not_if_it_has_been_made_anew() {
    let mut scene = Scene::new(
        r#"
        [delete.other_side]
        source = "users/{a}/friends/{b}"
        target = "users/{b}/friends/{a}"
    "#,
    )
    .await;
    let pair = ["users/a/friends/b", "users/b/friends/a"];
    scene.apply_unseen(empty(&pair)).await;
    scene.apply([delete(pair[0])]).await;
    assert_eq!(paths(&scene).await.len(), 0);

    scene.apply_unseen(empty(&pair)).await;
    let late = deleted(&scene, pair[0]).await;
    scene.delete(pair[1]).await;
    scene.set(pair[1], json!({"asksAgain": true})).await;
    assert_eq!(scene.outcome(&late).await, "stale");
    assert_eq!(paths(&scene).await, [pair[1]]);
}

#[tokio::test]
async fn the_source_goes_unless_a_client_has_changed_it_since() {
    let mut scene = Scene::new(
        r#"
        [timestamps.stamps]
        source = "posts/{id}"

        [write.seen]
        source = "posts/{id}"
        on = "created"
        set.seen = true

        [delete.spam]
        source = "posts/{id}"
        on = "created"
        when = "doc.spam"
    "#,
    )
    .await;
    let mut events = Vec::new();
    for id in ["plain", "edited", "undone", "anew", "stamped"] {
        events.push(created(&scene, &format!("posts/{id}"), json!({"spam": true})).await);
    }
    scene
        .batch([
            merge("posts/edited", json!({"spam": false})),
            merge("posts/undone", json!({"spam": false})),
            delete("posts/anew"),
        ])
        .await;
    scene
        .batch([
            merge("posts/undone", json!({"spam": true})),
            set("posts/anew", json!({"spam": true})),
        ])
        .await;
    // The other rules come first at this one.
    scene.app.run(&["pause", "spam"]).await.exits(0);
    let paused = scene.app.serve().await;
    paused.deliver(&events[4]).await;
    assert_eq!(scene.fields("posts/stamped").await["seen"], true);
    scene.app.run(&["resume", "spam"]).await.exits(0);
    scene.app.run(&["pause", "stamps"]).await.exits(0);
    scene.app.run(&["pause", "seen"]).await.exits(0);

    scene.app.serve().await.deliver_all(&events).await;
    assert_eq!(paths(&scene).await, ["posts/anew", "posts/edited", "posts/undone"]);
    scene.triggers.take().await;
}

#[tokio::test]
async fn a_write_and_a_delete_of_one_target_end_as_their_changes_came() {
    let rules = r#"
        [write.claim]
        source = "users/{uid}"
        on = ["created", "updated"]
        target = "slugs/{doc.slug}"
        set.uid = "params.uid"

        [delete.release]
        source = "users/{uid}"
        on = "updated"
        when = "before.slug != after.slug"
        target = "slugs/{before.slug}"
    "#;
    let scene = Scene::new(rules).await;
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    for (n, order) in orders.into_iter().enumerate() {
        let (user, slug) = (format!("users/{n}"), |name| json!({"slug": format!("{name}{n}")}));
        let events = [
            created(&scene, &user, slug("a")).await,
            updated(&scene, &user, slug("b")).await,
            updated(&scene, &user, slug("a")).await,
        ];
        for index in order {
            scene.service.deliver(&events[index]).await;
        }
    }
    let right: Value = (0..6).map(|n| (format!("a{n}"), n.to_string())).collect();
    assert_eq!(by_id(&scene, "slugs", "uid").await, right);
}

#[tokio::test]
async fn deletes_that_lead_to_deletes_go_to_any_depth_and_backfill_runs_none() {
    let mut scene = Scene::new(
        r#"
        [delete.replies]
        source = "comments/{id}"
        each = { from = "comments/*", equals.parent = "params.id" }
    "#,
    )
    .await;
    let comment = |n: i64| set(format!("comments/{n}"), json!({"parent": (n - 1).to_string()}));
    scene.apply_unseen((0..25).chain([40]).map(comment)).await;
    scene.apply([delete("comments/0")]).await;
    scene.app.run(&["backfill"]).await.exits(0);
    scene.app.run(&["backfill", "replies"]).await.exits(2);
    assert_eq!(paths(&scene).await, ["comments/40"]);
}

#[tokio::test]
async fn a_large_tree_takes_one_read_and_one_write_a_document() {
    let mut scene = Scene::new(TREE).await;
    scene.apply_unseen(numbered("posts/a/c", 0..MANY).into_iter().chain(empty(&["posts/a"]))).await;
    scene.delete("posts/a").await;
    scene.triggers.settle_with(&[&scene.service], 32, |events| events).await;
    assert_eq!(paths(&scene).await.len(), 0);
    let (reads, writes) = scene.service.metrics().await.cost();
    assert!(reads.max(writes) < MANY as u64 + 30, "{reads} reads, {writes} writes");
}

#[tokio::test]
async fn a_target_that_stops_meeting_when_at_the_last_moment_is_spared() {
    let (mut scene, proxy) = Scene::proxied(
        r#"
        [delete.release]
        source = "users/{uid}"
        read.slug = "slugs/{doc.slug}"
        when = "read.slug.data.uid == params.uid"
        target = "slugs/{doc.slug}"

        [derive.owner]
        source = "slugs/{id}"
        set.uid = "doc.owners[0]"
    "#,
    )
    .await;
    scene
        .apply([set("users/ann", json!({"slug": "a"})), set("slugs/a", json!({"owners": ["ann"]}))])
        .await;
    let event = deleted(&scene, "users/ann").await;
    // As a rule's field, it could pass for no edit at all.
    let reply =
        race(&mut scene, &proxy, &event, "slugs/a", vec![merge("slugs/a", json!({"uid": "bob"}))])
            .await;
    assert_eq!(
        (reply.outcome("release"), paths(&scene).await),
        ("skipped".into(), vec!["slugs/a".into()])
    );
}

#[tokio::test]
async fn a_named_target_that_a_client_has_rewritten_since_is_spared_and_one_that_a_rule_has_is_not()
{
    let mut scene = Scene::new(
        r#"
        [delete.profile]
        source = "users/{uid}"
        target = "profiles/{uid}"

        [derive.name]
        source = "profiles/{uid}"
        read.user = "users/{uid}"
        set.name = "read.user.data.name"
    "#,
    )
    .await;
    let pair = |id| {
        [set(format!("users/{id}"), json!({"name": id})), set(format!("profiles/{id}"), json!({}))]
    };
    scene.apply([pair("ann"), pair("bob")].concat()).await;
    let events = [deleted(&scene, "users/ann").await, deleted(&scene, "users/bob").await];
    scene
        .batch([
            merge("profiles/ann", json!({"mine": true})),
            merge("profiles/bob", json!({"name": null})),
        ])
        .await;
    let replies = scene.service.deliver_all(&events).await;
    assert!(warnings(&replies[0]).contains("and left: profiles/ann"), "{replies:?}");
    assert_eq!(paths(&scene).await, ["profiles/ann"]);
}

#[tokio::test]
async fn an_event_from_long_ago_deletes_nothing_of_today() {
    let mut scene = Scene::new(TREE).await;
    scene.apply_unseen(empty(&["posts/a/c/1"])).await;
    let (mut post, long_ago) = (scene.made_up("posts/a", json!({})), "2020-01-01T00:00:00.5Z");
    (post.create_time, post.update_time) = (long_ago.parse().unwrap(), long_ago.parse().unwrap());
    assert_eq!(
        scene.outcome(&Event::deleted(&post).with_header("ce-time", long_ago)).await,
        "stale"
    );
    assert_eq!(paths(&scene).await, ["posts/a/c/1"]);
}

#[tokio::test]
async fn a_fan_out_does_not_outlive_the_delete_of_its_source() {
    let (mut scene, proxy) = Scene::proxied(
        r#"
        [write.spread]
        source = "posts/{post}"
        on = "created"
        each.from = "members/*"
        target = "members/{item.id}/feed/{post}"
        set.post = "params.post"

        [delete.withdraw]
        source = "posts/{post}"
        each = { from = "**/feed/*", equals.post = "params.post" }
    "#,
    )
    .await;
    scene.apply_unseen(numbered("members", 0..600)).await;
    scene.service.deliver(&created(&scene, "posts/half", json!({})).await).await;
    assert!(!scene.list_group("feed").await.is_empty());
    scene.service.deliver(&deleted(&scene, "posts/half").await).await;
    finish_jobs(&mut scene).await;

    let event = created(&scene, "posts/race", json!({})).await;
    race(&mut scene, &proxy, &event, "members/0000/feed/race", vec![delete("posts/race")]).await;
    assert_eq!(scene.list_group("feed").await.len(), 0);
}

#[tokio::test]
async fn a_copy_does_not_outlive_the_delete_of_its_source() {
    let copy = "[copy.kit]\nsource = 'posts/{post}'\nfrom = 'kit'\nto = 'posts/{post}/parts'";
    let (mut scene, proxy) = Scene::proxied(&[TREE, copy].concat()).await;
    scene.apply_unseen(empty(&["kit/1"])).await;
    let event = created(&scene, "posts/a", json!({})).await;
    race(&mut scene, &proxy, &event, "posts/a/parts/1", vec![delete("posts/a")]).await;
    assert_eq!(paths(&scene).await, ["kit/1"]);
}

#[tokio::test]
async fn lists_name_up_to_a_thousand_targets_or_places() {
    let mut scene = Scene::new(
        r#"
        [delete.named]
        source = "a/{id}"
        target = "tags/{doc.ids}"

        [delete.places]
        source = "b/{id}"
        each.from = "shelves/{doc.ids}/books/*"
    "#,
    )
    .await;
    scene.apply_unseen(empty(&["shelves/0/books/1", "tags/0"])).await;
    for (source, count, left) in
        [("a/1", 1001, 2), ("b/1", 1001, 2), ("a/2", 1000, 1), ("b/2", 1000, 0)]
    {
        scene.set(source, json!({"ids": Vec::from_iter(0..count)})).await;
        let reply = scene.service.deliver(&deleted(&scene, source).await).await;
        assert_eq!(reply.text.contains("more than 1,000"), count > 1000, "{reply:?}");
        finish_jobs(&mut scene).await;
        assert_eq!(paths(&scene).await.len(), left);
    }
}
