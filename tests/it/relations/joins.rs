//! `derive` with a `read`: right when either side changes.

use std::time::Duration;

use super::*;
use crate::support::{Fault, Project, eventually};

const RULES: &str = r#"
[derive.author]
source = "posts/{post}"
read.author = "users/{doc.authorId}"
set.authorName = "read.author.data.name"
"#;

fn post(id: impl std::fmt::Display, author: impl Into<Value>) -> Op {
    set(format!("posts/{id}"), json!({"authorId": author.into()}))
}

fn user(id: &str, name: &str) -> Op {
    set(format!("users/{id}"), json!({"name": name}))
}

#[tokio::test]
async fn the_field_follows_either_side_however_the_key_is_stored() {
    let mut scene = Scene::new(RULES).await;
    let keys =
        [json!("7"), json!(7), scene.reference("users/7"), json!("a/b"), json!(null), json!("70")];
    scene.apply(keys.into_iter().enumerate().map(|(id, key)| post(id, key))).await;
    scene.apply([user("7", "Ann"), user("a%2Fb", "Slash"), user("70", "Bob")]).await;
    let names = |seven: Value, last: Value| json!({"0": seven, "1": seven, "2": seven, "3": "Slash", "4": null, "5": last});
    assert_eq!(by_id(&scene, "posts", "authorName").await, names(json!("Ann"), json!("Bob")));

    scene
        .apply([
            user("7", "Anna"),
            merge("posts/5", json!({"authorId": "7"})),
            merge("posts/0", json!({"authorName": "forged"})),
        ])
        .await;
    assert_eq!(by_id(&scene, "posts", "authorName").await, names(json!("Anna"), json!("Anna")));
    scene.apply([delete("users/7")]).await;
    assert_eq!(by_id(&scene, "posts", "authorName").await, names(json!(null), json!(null)));
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn a_key_whose_document_could_not_find_it_draws_a_warning_and_no_value() {
    let mut scene = Scene::new(RULES).await;
    scene
        .apply([user("true", "T"), user("ann", "Ann"), set("admins/ann", json!({"name": "Admin"}))])
        .await;
    let foreign = json!({"$reference": "projects/other/databases/(default)/documents/users/ann"});
    for (id, key) in [json!(true), json!(["ann"]), scene.reference("admins/ann"), foreign]
        .into_iter()
        .enumerate()
    {
        let reply = scene
            .service
            .deliver(&created(&scene, &format!("posts/{id}"), json!({"authorId": key})).await)
            .await;
        assert!(warnings(&reply).contains("`read.author` failed"), "{reply:?}");
        assert_eq!(scene.fields(&format!("posts/{id}")).await, json!({"authorId": key}));
    }
}

#[tokio::test]
async fn a_read_may_be_of_a_parent_a_fixed_document_or_a_key_inside_a_map_or_a_reference() {
    let mut scene = Scene::new(
        r#"
        [derive.all]
        source = "shops/{shop}/items/{id}"
        read.shop = "shops/{shop}"
        read.rates = "config/rates"
        read.maker = "makers/{doc.maker.id}"
        set.label = "[read.shop.data.name, read.rates.data.vat, read.maker.data.name]"
    "#,
    )
    .await;
    let items = [
        set("shops/a/items/map", json!({"maker": {"id": "m"}})),
        set("shops/b/items/ref", json!({"maker": scene.reference("makers/m")})),
    ];
    scene.apply(items).await;
    scene.apply([set("shops/a", json!({"name": "A"}))]).await;
    scene.apply([set("config/rates", json!({"vat": 20}))]).await;
    scene.apply([set("makers/m", json!({"name": "M"}))]).await;
    assert_eq!(scene.fields("shops/a/items/map").await["label"], json!(["A", 20, "M"]));
    assert_eq!(scene.fields("shops/b/items/ref").await["label"], json!([null, 20, "M"]));
}

#[tokio::test]
async fn a_stale_write_is_mended_when_the_value_has_changed_back_meanwhile() {
    let (mut scene, proxy) = Scene::proxied(RULES).await;
    scene.apply([user("ann", "Ann"), post(1, "ann")]).await;
    let other = scene.project.app(RULES).serve().await;
    proxy.inject(|call| {
        call.writes.contains(&"posts/1".into()).then_some(Fault::Delay(Duration::from_secs(2)))
    });
    let there = updated(&scene, "users/ann", json!({"name": "Anna"})).await;
    let back = async {
        eventually("the write to set out", async || {
            proxy.calls().into_iter().find(|call| call.fault.is_some())
        })
        .await;
        proxy.heal();
        other.deliver(&updated(&scene, "users/ann", json!({"name": "Ann"})).await).await
    };
    tokio::join!(scene.service.deliver(&there), back);

    let mut echoes = scene.changes().await;
    echoes.retain(|event| event.path() == "posts/1");
    scene.service.deliver_all(&echoes).await;
    assert_eq!(scene.fields("posts/1").await["authorName"], "Ann");
}

#[tokio::test]
async fn a_change_that_no_expression_reads_costs_nothing_and_small_work_no_job() {
    let mut scene = Scene::new(RULES).await;
    scene.apply([user("ann", "Ann"), post(1, "ann"), post(2, "ann")]).await;
    for (path, change, bill) in [
        ("users/ann", json!({"bio": "new"}), (0, 0)),
        ("posts/1", json!({"title": "new"}), (0, 0)),
        // How far it has come, the two posts, and the author.
        ("users/ann", json!({"name": "Anna"}), (4, 2)),
    ] {
        assert_eq!(cost(&scene, &updated(&scene, path, change).await).await.0, bill, "{path}");
    }
}

#[tokio::test]
async fn many_readers_take_a_job_and_one_read_and_write_each_with_all_their_echoes() {
    let project = Project::new().await;
    project
        .batch((0..MANY).map(|id| post(id, "ann")).chain([user("ann", "Ann"), post("x", "bob")]))
        .await;
    project.app(RULES).run(&["backfill"]).await.exits(0);
    let mut scene = Scene::on(project, RULES).await;
    scene.batch([user("ann", "Anna")]).await;
    let [renamed] = scene.changes().await.try_into().unwrap();
    let reply = scene.service.post(&renamed).await;
    assert!(reply.status == 200 && reply.detail("author").contains("a job"), "{reply:?}");

    scene.triggers.settle_with(&[&scene.service], 32, |events| events).await;
    let names = by_id(&scene, "posts", "authorName").await;
    assert_eq!(
        names.as_object().unwrap().values().filter(|name| *name == "Anna").count(),
        MANY as usize
    );
    let (reads, writes) = scene.service.metrics().await.cost();
    assert!(reads.max(writes) < MANY as u64 + 30, "{reads} reads, {writes} writes");
    assert_eq!(jobs(&scene.app).await.len(), 0);
}

#[tokio::test]
async fn verify_finds_what_lost_events_have_left_and_backfill_mends_it() {
    let mut scene = Scene::new(RULES).await;
    scene.apply([user("ann", "Ann"), post(1, "ann")]).await;
    scene.apply_unseen([user("ann", "Anna"), post(2, "ann")]).await;
    let wrong = findings(&scene.app).await;
    assert_eq!(
        json!([wrong[0]["document"], wrong[1]["document"], wrong.len()]),
        json!(["posts/1", "posts/2", 2])
    );
    repair(&scene.app).await;
    assert_eq!(by_id(&scene, "posts", "authorName").await, json!({"1": "Anna", "2": "Anna"}));
}

#[tokio::test]
async fn a_path_down_a_tree_settles_and_one_round_a_circle_is_cut() {
    let mut scene = Scene::new(
        r#"
        [derive.depth]
        source = "nodes/{id}"
        read.parent = "nodes/{doc.parent}"
        set.depth = "read.parent.data.depth.orValue(0) + 1"
    "#,
    )
    .await;
    let node = |id, parent| set(format!("nodes/{id}"), json!({"parent": parent}));
    scene.apply([node("c", "b"), node("b", "a"), node("a", "")]).await;
    assert_eq!(by_id(&scene, "nodes", "depth").await, json!({"a": 1, "b": 2, "c": 3}));

    scene.batch([node("x", "y"), node("y", "x")]).await;
    scene.settle().await;
    assert!(scene.parked().await[0]["reason"].as_str().unwrap().contains("cut at depth 16"));
}

#[tokio::test]
async fn readers_below_the_document_that_they_read_are_found_without_a_look_at_its_neighbours() {
    let mut scene = Scene::new("[derive.plan]\nsource = 'users/{uid}/{rest=**}'\nread.user = 'users/{uid}'\nset.tier = 'read.user.data.plan'").await;
    scene.apply(numbered("users", 0..20).into_iter().chain(empty(&["users/0007/a/1/b/1"]))).await;
    let ((reads, _), _) =
        cost(&scene, &updated(&scene, "users/0007", json!({"plan": "pro"})).await).await;
    assert_eq!(scene.fields("users/0007/a/1/b/1").await["tier"], "pro");
    assert!(reads < 10, "{reads}");
}
