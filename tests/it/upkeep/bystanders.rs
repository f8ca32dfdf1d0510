//! A rule resets only documents that it can show to be its targets.

use serde_json::json;

use super::helpers::{backfill, findings, repair, report, set};
use crate::support::{Project, Scene};

#[tokio::test]
async fn a_start_leaves_an_unrelated_field_of_the_same_name() {
    let project = Project::new().await;
    let widget = project.set("stock/widget", json!({"count": 42})).await;
    let rules = "[counter.likes]\nsource = '{parent=**}/likes/{uid}'\ntarget = '{parent}'";
    let mut scene = Scene::on(project, rules).await;
    scene.apply([set("posts/a/likes/ann", json!({}))]).await;
    let warnings = repair(&scene.app).await["rules"][0]["warnings"].to_string();

    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
    assert_eq!(scene.get("stock/widget").await, Some(widget));
    assert!(warnings.contains("stock/widget") && warnings.contains("left alone"), "{warnings}");
}

#[tokio::test]
async fn a_start_leaves_the_shards_that_it_sums() {
    let rules = r#"
        [aggregate.views]
        source = "{parent=**}/shards/{s}"
        target = "{parent}"
        fields.views = "sum(doc.views)"
    "#;
    let project = Project::new().await;
    let shard = |id, views| set(format!("pages/a/shards/{id}"), json!({"views": views}));
    project.batch([set("pages/a", json!({})), shard(0, 2), shard(1, 3)]).await;
    let shards = project.list("pages/a/shards").await;
    let mut scene = Scene::on(project, rules).await;
    scene.apply([set("pages/b/shards/0", json!({"views": 1}))]).await;

    assert_eq!(scene.list("pages/a/shards").await, shards);
    assert_eq!(scene.fields("pages/a").await, json!({"views": 5}));
}

#[tokio::test]
async fn a_document_that_only_looks_like_a_target_keeps_its_field() {
    for (keys, bystander) in [
        ("source = '{kind}/{id}/likes/{uid}'\ntarget = '{kind}/{id}'", "stock/widget"),
        ("source = 'posts/{id}'\ntarget = 'counters/{meta.collection}'", "counters/visits"),
        ("source = 'files/{name=*.txt}/likes/{uid}'\ntarget = 'files/{name}'", "files/a.png"),
        (
            "source = 'posts/{id}/likes/*'\nexclude = 'posts/old/**'\ntarget = 'posts/{id}'",
            "posts/old",
        ),
    ] {
        let project = Project::new().await;
        let before = project.set(bystander, json!({"count": 42})).await;
        repair(&project.app(&format!("[counter.n]\n{keys}"))).await;
        assert_eq!(project.get(bystander).await, Some(before), "{keys}");
    }
}

#[tokio::test]
async fn a_source_without_members_keeps_the_field_that_is_summed() {
    let rules = r#"
        [aggregate.sizes]
        source = "folders/{id}"
        target = "folders/{doc.parent}"
        fields.size = "sum(doc.size)"
    "#;
    let project = Project::new().await;
    project.set("folders/top", json!({"name": "top"})).await;
    let leaf = project.set("folders/leaf", json!({"parent": "top", "size": 7})).await;
    repair(&project.app(rules)).await;
    assert_eq!(project.get("folders/leaf").await, Some(leaf));
    assert_eq!(project.fields("folders/top").await["size"], 7);
}

#[tokio::test]
async fn another_services_total_in_the_same_collection_stays() {
    let project = Project::new().await;
    project.batch([set("users/ann", json!({})), set("orders/1", json!({"status": "paid"}))]).await;
    let users = project.app("[counter.users]\nsource = 'users/{id}'\ntarget = 'stats/users'");
    let orders =
        project.app("[counter.orders]\nsource = 'orders/{id}'\ntarget = 'stats/{doc.status}'");
    repair(&users).await;
    repair(&orders).await;
    assert_eq!(project.fields("stats/users").await, json!({"count": 1}));
    assert_eq!(project.fields("stats/paid").await, json!({"count": 1}));
    assert_eq!(report(&users, &["verify"]).await["notes"], json!([]));
}

#[tokio::test]
async fn a_rule_that_this_one_replaced_keeps_no_total_from_being_reset() {
    let orders = "source = 'orders/{id}'";
    let paid = format!("[counter.paid]\n{orders}\ntarget = 'stats/paid'\nwhere = 'doc.paid'");
    let mut scene = Scene::cold(&paid).await;
    scene.apply([set("orders/1", json!({"status": "paid", "paid": true}))]).await;
    scene.deploy(&format!("[counter.by_status]\n{orders}\ntarget = 'stats/{{doc.status}}'")).await;
    scene.apply([set("orders/1", json!({"status": "refunded"}))]).await;
    assert_eq!(scene.fields("stats/paid").await, json!({"count": 0}));
}

#[tokio::test]
async fn a_target_that_an_edit_empties_is_reset_wherever_it_is() {
    for (target, author) in [("{doc.author}", "users/ann"), ("{parent}", "blogs/b")] {
        let project = Project::new().await;
        let post = json!({"author": project.reference("users/ann"), "draft": true});
        project.batch([set(author, json!({"name": "A"})), set("blogs/b/posts/1", post)]).await;
        let rules =
            format!("[counter.posts]\nsource = '{{parent=**}}/posts/*'\ntarget = '{target}'\n");
        backfill(&project.app(&rules)).await;
        assert_eq!(project.fields(author).await["count"], 1);

        let narrowed = project.app(&format!("{rules}where = 'doc.draft == false'"));
        let [wrong] = findings(&narrowed).await.try_into().unwrap();
        assert_eq!(json!([wrong["document"], wrong["right"]]), json!([author, 0]));
        repair(&narrowed).await;
        assert_eq!(project.fields(author).await, json!({"name": "A", "count": 0}));
    }
}
