//! `copy`: on create, a copy of a collection of any size.

use serde_json::json;

use super::helpers::by_id;
use crate::support::{Event, Fault, Op, Project, Scene, bytes, eventually, geopoint};

const RULES: &str = r#"
[copy.kit]
source = "users/{uid}"
from = "templates"
to = "users/{uid}/items"
"#;

#[tokio::test]
async fn a_create_copies_the_collection_and_no_other_change_does() {
    let mut scene = Scene::new(RULES).await;
    let link = scene.reference("a/b");
    let fields = json!({"n": 1.0, "a.b": [bytes(b"\0"), geopoint(1.0, 2.0)], "link": link});
    scene.set("templates/a", fields.clone()).await;
    scene.set("users/ann", json!({})).await;
    scene.settle_roughly(1).await;
    scene.set("templates/b", json!({})).await;
    scene.set("users/ann", json!({"name": "Ann"})).await;
    scene.settle_roughly(2).await;

    let [item] = scene.list("users/ann/items").await.try_into().unwrap();
    assert_eq!((item.id(), &item.fields), ("a", &fields));
}

#[tokio::test]
async fn a_copy_keeps_what_the_user_wrote_before_it_and_after_it() {
    let mut scene = Scene::new(RULES).await;
    let template = |id| Op::Set(format!("templates/{id}"), json!({"by": "kit"}));
    scene.batch(["early", "edited", "deleted", "kept"].map(template)).await;
    scene.set("users/ann/items/early", json!({"by": "ann"})).await;
    let event = Event::created(&scene.set("users/ann", json!({})).await);
    scene.settle().await;
    scene.set("users/ann/items/edited", json!({"by": "ann"})).await;
    scene.delete("users/ann/items/deleted").await;

    assert_eq!(scene.outcome(&event).await, "duplicate");
    let items = json!({"early": "ann", "edited": "ann", "kept": "kit"});
    assert_eq!(by_id(&scene, "users/ann/items", "by").await, items);
}

#[tokio::test]
async fn a_copy_of_thousands_resumes_after_a_crash_and_keeps_the_users_edits() {
    const TEMPLATES: i64 = 2000;
    let project = Project::new().await;
    let template = |n| Op::Set(format!("templates/{n:04}"), json!({"n": 1}));
    project.batch((0..TEMPLATES).map(template)).await;
    let event = Event::created(&project.set("users/ann", json!({})).await);

    let proxy = project.proxy().await;
    let halfway = "users/ann/items/1000".to_owned();
    proxy.inject(move |call| call.writes.contains(&halfway).then_some(Fault::Stall));
    let mut crashing = project.app(RULES).via(&proxy).serve().await;
    let stalled = async || proxy.calls().into_iter().find(|call| call.fault.is_some());
    tokio::select! {
        reply = crashing.deliver(&event) => panic!("acknowledged half a copy: {reply:?}"),
        _ = eventually("the copy to get halfway", stalled) => crashing.kill(),
    }
    assert!((2..TEMPLATES).contains(&project.count("users/ann/items").await));

    project.set("users/ann/items/0000", json!({"n": "edited"})).await;
    project.delete("users/ann/items/0001").await;
    project.set("users/ann/items/1999", json!({"n": "ahead"})).await;
    let reply = project.app(RULES).serve().await.deliver(&event).await;

    assert_eq!(reply.outcome("kit"), "applied");
    let items = by_id(&project, "users/ann/items", "n").await;
    assert_eq!(
        json!([items["0000"], items["0001"], items["1999"]]),
        json!(["edited", null, "ahead"])
    );
    assert_eq!(project.sum("users/ann/items", "n").await, TEMPLATES - 3);
}

#[tokio::test]
async fn an_empty_collection_is_copied_without_complaint() {
    let mut scene = Scene::new(RULES).await;
    scene.set("users/ann", json!({})).await;
    let [reply] = scene.settle().await.try_into().unwrap();
    assert_eq!(reply.outcome("kit"), "applied");
}

#[tokio::test]
async fn a_page_that_firestore_finds_too_big_is_split() {
    use crate::support::{Code, Fault};
    let rules = "[copy.kit]\nsource = 'users/{id}'\nfrom = 'kit'\nto = 'users/{id}/items'";
    let (mut scene, proxy) = Scene::proxied(rules).await;
    scene.batch((0..30).map(|n| Op::Set(format!("kit/{n}"), json!({})))).await;
    proxy.inject(|call| (call.writes.len() > 10).then_some(Fault::Refuse(Code::InvalidArgument)));
    scene.set("users/1", json!({})).await;
    scene.settle().await;
    assert_eq!(scene.count("users/1/items").await, 30);
}
