//! `mirror`: a target for as long as its source has one.

use std::time::Duration;

use super::*;
use crate::support::{Fault, Project, eventually};

const RULES: &str = r#"
[mirror.public_profiles]
source = "users/{uid}"
where = "doc.public"
target = "profiles/{doc.handle}"
data = "doc.omit(['email', 'public', 'handle'])"
set.uid = "params.uid"
"#;

fn user(id: &str, handle: &str) -> Op {
    set(format!("users/{id}"), json!({"public": true, "handle": handle, "email": "@", "name": id}))
}

async fn all(db: &Db, collection: &str) -> Value {
    db.list(collection).await.iter().map(|it| (it.id(), it.fields.clone())).collect()
}

#[tokio::test]
async fn a_target_comes_changes_moves_and_goes_with_its_source() {
    let mut scene = Scene::new(RULES).await;
    scene.apply([user("ann", "a"), set("users/bob", json!({"handle": "b"}))]).await;
    assert_eq!(all(&scene, "profiles").await, json!({"a": {"uid": "ann", "name": "ann"}}));

    let lean = json!({"public": true, "handle": "a", "bio": {"short": "hi"}});
    scene.apply([merge("profiles/a", json!({"visits": 3})), set("users/ann", lean)]).await;
    assert_eq!(
        all(&scene, "profiles").await,
        json!({"a": {"uid": "ann", "bio": {"short": "hi"}, "visits": 3}})
    );

    for handle in ["x", "y", "a", "z"] {
        scene.batch([user("ann", handle)]).await;
    }
    scene.shake().await;
    assert_eq!(all(&scene, "profiles").await, json!({"z": {"uid": "ann", "name": "ann"}}));

    scene
        .apply([
            merge("users/ann", json!({"public": false})),
            merge("users/bob", json!({"public": true})),
        ])
        .await;
    assert_eq!(all(&scene, "profiles").await, json!({"b": {"uid": "bob"}}));
    scene.apply([delete("users/bob")]).await;
    assert_eq!(all(&scene, "profiles").await, json!({}));
    let kept = scene.list_group("_afterwrite_mirrors").await;
    assert!(kept.iter().all(|entry| !entry["expireAt"].is_null()), "{kept:?}");
}

#[tokio::test]
async fn by_default_it_shows_the_whole_document_and_with_a_set_only_that() {
    let mut scene = Scene::new(
        r#"
        [mirror.whole]
        source = "a/{id}"
        target = "whole/{id}"

        [mirror.part]
        source = "a/{id}"
        target = "tags/{doc.tags}/a/{id}"
        set."by.{doc.key}" = "doc.n > 1 ? doc.n : deleteField()"

        [timestamps.stamps]
        source = "whole/{id}"
        updated = false
    "#,
    )
    .await;
    let first = json!({"tags": ["x", "y"], "key": "k", "n": 2, "createdAt": "the source's"});
    scene.apply([set("a/1", first)]).await;
    let whole = scene.get("whole/1").await.unwrap();
    assert_eq!(
        whole.fields,
        json!({"tags": ["x", "y"], "key": "k", "n": 2, "createdAt": crate::support::timestamp(whole.create_time)})
    );
    assert_eq!(scene.fields("tags/x/a/1").await, json!({"by": {"k": 2}}));

    scene.apply([set("a/1", json!({"tags": ["y", "z"], "key": "k", "n": 1}))]).await;
    let shown: Value = scene
        .list_group("a")
        .await
        .iter()
        .skip(1)
        .map(|it| (it.path(), it.fields.clone()))
        .collect();
    assert_eq!(shown, json!({"tags/y/a/1": {}, "tags/z/a/1": {}}));
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn the_first_source_keeps_a_target_and_the_next_has_it_once_that_leaves() {
    let mut scene = Scene::new(RULES).await;
    scene.apply([user("zoe", "star")]).await;
    scene.batch([user("ann", "star"), merge("profiles/star", json!({"visits": 3}))]).await;
    assert!(warnings(&scene.settle().await[0]).contains("`profiles/star` is taken by `users/zoe`"));
    scene.apply([user("bob", "star")]).await;
    scene.apply([delete("users/bob")]).await;
    repair(&scene.app).await;
    assert_eq!(scene.fields("profiles/star").await["uid"], "zoe");

    scene.apply([user("zoe", "moon")]).await;
    assert_eq!(scene.fields("profiles/star").await, json!({"uid": "ann", "name": "ann"}));
    scene.apply([user("zoe", "star")]).await;
    assert_eq!(by_id(&scene, "profiles", "uid").await, json!({"star": "ann"}));
}

#[tokio::test]
async fn it_deletes_only_what_it_wrote() {
    let mut scene = Scene::new(RULES).await;
    let mine = |id| set(format!("profiles/{id}"), json!({"mine": true}));
    let private = set("users/private", json!({"handle": "never"}));
    scene
        .apply([mine("never"), mine("shared"), set("profiles/copy", json!({"name": "old"}))])
        .await;
    scene.apply([private, user("a", "shared"), user("b", "copy"), user("c", "replaced")]).await;
    assert_eq!(
        scene.fields("profiles/shared").await,
        json!({"mine": true, "uid": "a", "name": "a"})
    );
    scene.apply([delete("profiles/replaced")]).await;
    scene.apply([mine("replaced")]).await;

    let replies =
        scene.apply(["private", "a", "b", "c"].map(|id| delete(format!("users/{id}")))).await;
    assert!(
        replies.iter().any(|reply| warnings(reply).contains("`profiles/shared` was there before"))
    );
    let mine = json!({"mine": true});
    assert_eq!(
        all(&scene, "profiles").await,
        json!({"never": mine, "shared": mine, "replaced": mine})
    );
}

#[tokio::test]
async fn only_a_change_after_its_delete_brings_a_target_back() {
    let mut scene = Scene::new(RULES).await;
    scene.apply([user("ann", "a")]).await;
    let late = updated(&scene, "users/ann", json!({"name": "late"})).await;
    scene.delete("profiles/a").await;
    assert!(warnings(&scene.service.deliver(&late).await).contains("deleted since this change"));
    assert_eq!(scene.get("profiles/a").await, None);
    scene.service.deliver(&updated(&scene, "users/ann", json!({"name": "new"})).await).await;
    assert_eq!(scene.fields("profiles/a").await["name"], "new");
    scene.service.deliver(&deleted(&scene, "users/ann").await).await;
    assert_eq!(scene.get("profiles/a").await, None);
}

#[tokio::test]
async fn a_write_that_is_overtaken_by_a_change_with_nothing_to_write_does_not_land() {
    let (scene, proxy) = Scene::proxied(RULES).await;
    let other = scene.project.app(RULES).serve().await;
    proxy.inject(|call| {
        call.writes.contains(&"profiles/a".into()).then_some(Fault::Delay(Duration::from_secs(2)))
    });
    let shown = created(&scene, "users/ann", json!({"public": true, "handle": "a"})).await;
    let withdraw = async {
        eventually("the write to set out", async || {
            proxy.calls().into_iter().find(|call| call.fault.is_some())
        })
        .await;
        other.deliver(&deleted(&scene, "users/ann").await).await
    };
    tokio::join!(scene.service.deliver(&shown), withdraw);
    assert_eq!(scene.get("profiles/a").await, None);
}

#[tokio::test]
async fn a_read_decides_a_field_the_path_and_whether_there_is_a_target() {
    let mut scene = Scene::new(
        r#"
        [mirror.listing]
        source = "posts/{post}"
        read.author = "users/{doc.by}"
        where = "read.author.exists && !read.author.data.banned"
        target = "cities/{read.author.data.city}/posts/{post}"
        set.name = "read.author.data.name"
    "#,
    )
    .await;
    scene.apply((0..130).map(|n| set(format!("posts/{n}"), json!({"by": "ann"})))).await;
    scene.apply([set("users/ann", json!({"city": "oslo", "name": "Ann"}))]).await;
    assert_eq!(scene.count("cities/oslo/posts").await, 130);
    scene.apply([merge("users/ann", json!({"city": "rome", "name": "Anna"}))]).await;
    assert_eq!(
        (scene.count("cities/oslo/posts").await, scene.count("cities/rome/posts").await),
        (0, 130)
    );
    assert_eq!(scene.fields("cities/rome/posts/129").await, json!({"name": "Anna"}));
    scene.apply([merge("users/ann", json!({"banned": true}))]).await;
    assert_eq!(scene.count("cities/rome/posts").await, 0);
}

#[tokio::test]
async fn a_change_that_shows_nowhere_costs_nothing() {
    let mut scene = Scene::new(RULES).await;
    let private = created(&scene, "users/bob", json!({"handle": "b"})).await;
    assert_eq!(cost(&scene, &private).await.0, (0, 0));
    scene.batch([user("ann", "a")]).await;
    let [_, public] = scene.held().await;
    assert_eq!(cost(&scene, &public).await.0, (4, 3));
    for (change, bill) in [(json!({"email": "new"}), (0, 0)), (json!({"name": "new"}), (4, 2))] {
        assert_eq!(cost(&scene, &updated(&scene, "users/ann", change).await).await.0, bill);
    }
}

#[tokio::test]
async fn it_starts_from_what_is_there_and_backfill_mends_what_lost_events_leave() {
    let project = Project::new().await;
    project.batch(["a", "b", "c", "d"].map(|id| user(id, id))).await;
    let mut scene = Scene::on(project, RULES).await;
    scene.apply([user("e", "e")]).await;
    assert_eq!(scene.count("profiles").await, 5);

    scene
        .apply_unseen([
            delete("users/a"),
            user("b", "moved"),
            delete("profiles/c"),
            merge("profiles/d", json!({"name": "?"})),
        ])
        .await;
    let mut wrong: Vec<_> =
        findings(&scene.app).await.iter().map(|it| it["document"].clone()).collect();
    wrong.dedup();
    assert_eq!(wrong, ["a", "b", "c", "d", "moved"].map(|id| format!("profiles/{id}")));
    repair(&scene.app).await;
    assert_eq!(
        by_id(&scene, "profiles", "name").await,
        json!({"moved": "b", "c": "c", "d": "d", "e": "e"})
    );
}

#[tokio::test]
async fn an_edit_moves_the_targets_a_rename_keeps_them_and_forgetting_leaves_them() {
    let mut scene = Scene::new(RULES).await;
    scene.apply([user("ann", "a"), user("bob", "b")]).await;
    let edited = RULES.replace("profiles/{", "people/{");
    scene.deploy(&edited).await;
    scene.apply([user("cy", "c")]).await;
    assert_eq!((scene.count("profiles").await, scene.count("people").await), (0, 3));

    scene.deploy(&edited.replace("public_profiles", "renamed")).await;
    scene.apply([merge("people/a", json!({"visits": 1})), delete("users/ann")]).await;
    assert_eq!(by_id(&scene, "people", "uid").await, json!({"b": "bob", "c": "cy"}));

    scene.deploy("[log.other]\nsource = 'x/{id}'").await;
    scene.app.run(&["sweep", "--forget", "renamed"]).await.exits(0);
    assert_eq!(
        (scene.list_group("_afterwrite_mirrors").await.len(), scene.count("people").await),
        (0, 2)
    );
}

#[tokio::test]
async fn a_source_has_up_to_a_thousand_targets() {
    let scene = Scene::new(
        "[mirror.tags]\nsource = 'a/{id}'\ntarget = 'tags/{doc.tags}'\nset.a = 'params.id'",
    )
    .await;
    let tags = |count| json!({"tags": Vec::from_iter(0..count)});
    let reply = scene.service.deliver(&created(&scene, "a/1", tags(1001)).await).await;
    assert!(
        reply.outcome("tags") == "parked" && reply.detail("tags").contains("1,000 targets"),
        "{reply:?}"
    );
    scene.service.deliver(&updated(&scene, "a/1", tags(1000)).await).await;
    assert_eq!(scene.count("tags").await, 1000);
}

#[tokio::test]
async fn a_hundred_sources_stand_in_line_for_a_target_and_backfill_finds_any_more() {
    let mut scene = Scene::new(RULES).await;
    scene.batch((0..101).map(|n| user(&format!("{n:03}"), "star"))).await;
    let mut replies = Vec::new();
    for event in scene.changes().await {
        replies.push(warnings(&scene.service.deliver(&event).await).contains("too many wait"));
    }
    assert_eq!(replies.iter().position(|is_told| *is_told), Some(100));
    scene.apply_unseen((0..100).map(|n| delete(format!("users/{n:03}")))).await;
    scene.app.run(&["backfill"]).await.exits(0);
    assert_eq!(by_id(&scene, "profiles", "uid").await, json!({"star": "100"}));
}

#[tokio::test]
async fn backfill_finds_a_source_that_was_gone_for_its_listing_and_is_back_with_no_target() {
    let (mut scene, proxy) = Scene::proxied(RULES).await;
    scene.apply([user("ann", "a")]).await;
    scene.apply_unseen([delete("users/ann")]).await;
    let mut queries = 0;
    proxy.inject(move |call| {
        queries += usize::from(call.method == "RunQuery");
        (call.method == "RunQuery" && queries == 2).then_some(Fault::Delay(Duration::from_secs(2)))
    });
    let come_back = async {
        eventually("the listing to end", async || {
            proxy.calls().into_iter().find(|it| it.fault.is_some())
        })
        .await;
        scene.set("users/ann", json!({"public": false})).await;
    };
    tokio::join!(scene.app.run(&["backfill"]), come_back).0.exits(0);
    assert_eq!(scene.get("profiles/a").await, None);
}
