//! Runs the recipes that relate documents, as `docs/recipes.md` prints them.

use super::*;
use crate::upkeep::recipes::recipe;

#[tokio::test]
async fn posts_show_their_author_as_they_are_now() {
    let mut scene = recipe("An author's name on posts").await;
    let post = |id, author| set(format!("posts/{id}"), json!({"authorId": author}));
    scene
        .apply([
            set("users/ann", json!({"name": "Ann", "email": "@"})),
            post(1, "ann"),
            post(2, "ann"),
        ])
        .await;
    scene
        .apply([
            merge("users/ann", json!({"photo": "a.png"})),
            merge("posts/2", json!({"authorId": "nobody"})),
        ])
        .await;
    assert_eq!(
        by_id(&scene, "posts", "author").await,
        json!({"1": {"name": "Ann", "photo": "a.png"}, "2": null})
    );
}

#[tokio::test]
async fn a_feed_follows_posts_and_followings() {
    let mut scene = recipe("A feed").await;
    scene.apply(empty(&["users/ann/followers/bob", "users/ann/followers/cy"])).await;
    let post = |id, title| set(format!("posts/{id}"), json!({"authorId": "ann", "title": title}));
    scene.apply([post(1, "one"), post(2, "two")]).await;
    scene.apply([post(1, "first"), delete("posts/2"), delete("users/ann/followers/cy")]).await;

    // Its delete overtakes it.
    let late = created(&scene, "posts/3", json!({"authorId": "ann"})).await;
    scene.service.deliver(&deleted(&scene, "posts/3").await).await;
    scene.triggers.take().await;
    scene.service.deliver(&late).await;
    scene.shake().await;
    let [entry] = scene.list_group("feed").await.try_into().unwrap();
    assert_eq!((entry.path(), &entry["title"]), ("users/bob/feed/1", &json!("first")));
}

#[tokio::test]
async fn a_comment_tells_the_author_and_those_mentioned_once_each() {
    let mut scene = recipe("A notification inbox").await;
    let user = |id| set(format!("users/{id}"), json!({"name": id}));
    scene
        .apply([
            user("ann"),
            user("bob"),
            user("cy"),
            set("posts/p", json!({"authorId": "ann", "title": "Tea"})),
        ])
        .await;
    let mentions = json!({"uid": "bob", "mentions": ["ann", "bob", "cy", "nobody"]});
    scene
        .apply([
            set("posts/p/comments/1", mentions),
            set("posts/p/comments/2", json!({"uid": "ann"})),
        ])
        .await;
    assert_eq!(by_id(&scene, "users", "unread").await, json!({"ann": 1, "bob": null, "cy": 1}));

    let [entry] = scene.list("users/ann/inbox").await.try_into().unwrap();
    assert_eq!(
        (&entry["text"], scene.list_group("inbox").await.len()),
        (&json!("bob commented on Tea"), 2)
    );
    scene.apply([merge(entry.path(), json!({"seen": true}))]).await;
    assert_eq!(scene.fields("users/ann").await["unread"], 0);
}

#[tokio::test]
async fn a_users_data_goes_and_no_one_elses() {
    let mut scene = recipe("Delete a user's data").await;
    let of = |uid: &str, other: &str| {
        let comment = set(format!("posts/{other}/comments/by-{uid}"), json!({"uid": uid}));
        let post = set(format!("posts/{uid}"), json!({"authorId": uid}));
        [empty(&[&format!("users/{uid}"), &format!("users/{uid}/a/1/b/1")]), vec![comment, post]]
            .concat()
    };
    scene
        .apply(
            [
                of("ann", "anna"),
                of("anna", "ann"),
                vec![set("groups/g", json!({"members": ["ann", "anna"]}))],
            ]
            .concat(),
        )
        .await;
    scene.apply([delete("users/ann")]).await;
    assert_eq!(paths(&scene).await, ["groups/g", "posts/anna", "users/anna", "users/anna/a/1/b/1"]);
    assert_eq!(scene.fields("groups/g").await["members"], json!(["anna"]));
}

#[tokio::test]
async fn a_profile_is_public_while_its_user_is() {
    let mut scene = recipe("A public profile").await;
    scene.apply([set("users/ann", json!({"public": true, "name": "Ann", "email": "@"}))]).await;
    assert_eq!(scene.fields("profiles/ann").await, json!({"name": "Ann"}));
    scene.apply([merge("users/ann", json!({"public": false}))]).await;
    assert_eq!(scene.get("profiles/ann").await, None);
}

#[tokio::test]
async fn no_two_posts_have_one_slug() {
    let mut scene = recipe("Unique slugs").await;
    let post = |id| set(format!("posts/{id}"), json!({"title": "Hello, Wörld"}));
    scene.apply([post("z"), set("posts/untitled", json!({}))]).await;
    scene.apply([post("a")]).await;
    assert_eq!(
        by_id(&scene, "posts", "slug").await,
        json!({"z": "hello-world", "a": "hello-world-a", "untitled": null})
    );
    scene.apply([merge("posts/z", json!({"title": "Bye"}))]).await;
    assert_eq!(
        by_id(&scene, "posts", "slug").await,
        json!({"z": "bye", "a": "hello-world", "untitled": null})
    );
    assert_eq!(by_id(&scene, "slugs", "post").await, json!({"bye": "z", "hello-world": "a"}));
}

#[tokio::test]
async fn a_note_comes_back_from_the_bin_each_time() {
    let mut scene = recipe("A recycle bin").await;
    let note = json!({"text": "milk", "tags": {"a.b": [1]}});
    scene.apply([set("notes/1", note.clone())]).await;
    for _ in 0..2 {
        let event = deleted(&scene, "notes/1").await;
        scene.triggers.take().await;
        scene.service.deliver(&event).await;
        assert_eq!(scene.fields("bin/1").await["note"], note);
        scene.apply([merge("bin/1", json!({"restore": true}))]).await;
        assert_eq!(
            (paths(&scene).await, scene.fields("notes/1").await),
            (vec!["notes/1".into()], note.clone())
        );
    }
}
