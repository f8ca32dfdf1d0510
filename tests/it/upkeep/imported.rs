//! Stamps that a document had before the rule began are the user's data.

use serde_json::{Value, json};

use super::helpers::{assert_verified, backfill, findings, merge, repair, report, set};
use crate::support::{Doc, Project, Scene, timestamp};

const RULES: &str = "[timestamps.stamps]\nsource = 'posts/{id}'\n";

fn year(year: u32) -> Value {
    timestamp(format!("{year}-01-01T00:00:00Z").parse().unwrap())
}

/// A post from 2015, imported before the rule was deployed.
async fn imported() -> (Scene, Doc) {
    let project = Project::new().await;
    let post = json!({"title": "old", "createdAt": year(2015), "updatedAt": year(2016)});
    let post = project.set("posts/old", post).await;
    let mut scene = Scene::on(project, RULES).await;
    scene.apply([set("posts/new", json!({}))]).await;
    (scene, post)
}

#[tokio::test]
async fn neither_a_start_nor_a_backfill_touches_an_imported_document() {
    let (scene, post) = imported().await;
    repair(&scene.app).await;
    assert_eq!(scene.get("posts/old").await, Some(post));
}

#[tokio::test]
async fn an_edit_moves_only_the_time_of_the_last_change() {
    let (mut scene, _) = imported().await;
    let edited = timestamp(scene.merge("posts/old", json!({"title": "new"})).await.update_time);
    scene.shake().await;
    let right = json!({"title": "new", "createdAt": year(2015), "updatedAt": edited});
    assert_eq!(scene.fields("posts/old").await, right);
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn an_imported_time_comes_back_after_forgeries_and_wipes_in_any_order() {
    let (mut scene, _) = imported().await;
    for _ in 0..4 {
        scene.merge("posts/old", json!({"createdAt": year(1999)})).await;
        scene.merge("posts/old", json!({"createdAt": year(2000)})).await;
        scene.set("posts/old", json!({"title": "wiped"})).await;
        scene.merge("posts/old", json!({"createdAt": year(2001)})).await;
        scene.shake().await;
        assert_eq!(scene.fields("posts/old").await["createdAt"], year(2015));
    }
}

#[tokio::test]
async fn a_forgery_whose_event_is_lost_is_found_and_put_right() {
    let (mut scene, _) = imported().await;
    let forge = |path| merge(path, json!({"createdAt": year(1999)}));
    scene.apply_unseen([forge("posts/old"), forge("posts/new"), forge("posts/newer")]).await;
    let found = findings(&scene.app).await;
    assert_eq!(found.iter().filter(|finding| finding["field"] == "createdAt").count(), 3);

    repair(&scene.app).await;
    for post in scene.list("posts").await {
        let right = if post.id() == "old" { year(2015) } else { timestamp(post.create_time) };
        assert_eq!(post["createdAt"], right, "{post:?}");
    }
}

#[tokio::test]
async fn a_rule_that_waits_for_backfill_keeps_and_restores_imported_times() {
    let project = Project::new().await;
    let post = |id| set(format!("posts/{id}"), json!({"createdAt": year(2015)}));
    project.batch((0..1001).map(post)).await;
    let mut scene = Scene::on(project, RULES).await;
    let forged = merge("posts/1", json!({"createdAt": year(1999)}));
    scene.apply([merge("posts/0", json!({"title": "new"})), forged]).await;
    backfill(&scene.app).await;
    assert!(scene.list("posts").await.iter().all(|post| post["createdAt"] == year(2015)));
}

#[tokio::test]
async fn a_rename_or_an_edit_of_the_rule_forgets_nothing() {
    let (mut scene, _) = imported().await;
    for rules in [RULES.replace("stamps]", "times]"), format!("{RULES}updated = 'modifiedAt'")] {
        scene.service.kill();
        scene.apply_unseen([merge("posts/old", json!({"createdAt": year(1999)}))]).await;
        scene.deploy(&rules).await;
        backfill(&scene.app).await;
        assert_eq!(scene.fields("posts/old").await["createdAt"], year(2015), "{rules}");
    }
}

#[tokio::test]
async fn what_is_imported_while_the_rule_is_not_deployed_is_kept() {
    let (mut scene, _) = imported().await;
    scene.deploy("[log.all]\nsource = 'posts/{id}'").await;
    let import = |path| merge(path, json!({"createdAt": year(2010)}));
    scene.apply([import("posts/old"), import("posts/new"), import("posts/newer")]).await;
    scene.deploy(RULES).await;
    scene.apply([merge("posts/old", json!({"title": "edited"}))]).await;
    repair(&scene.app).await;
    assert!(scene.list("posts").await.iter().all(|post| post["createdAt"] == year(2010)));
}

#[tokio::test]
async fn a_lost_edit_is_told_from_a_rules_write_and_gets_its_own_time() {
    let rules =
        format!("{RULES}[counter.likes]\nsource = 'posts/{{id}}/likes/*'\ntarget = 'posts/{{id}}'");
    let mut scene = Scene::cold(&rules).await;
    let created =
        timestamp(scene.batch([set("posts/a", json!({})), set("posts/b", json!({}))]).await);
    scene.shake().await;
    let edited = timestamp(scene.merge("posts/a", json!({"title": "new"})).await.update_time);
    scene.triggers.take().await;
    scene.app.run(&["pause", "stamps"]).await.exits(0);
    for like in 0..3 {
        scene.apply(["a", "b"].map(|id| set(format!("posts/{id}/likes/{like}"), json!({})))).await;
    }
    let [wrong] = findings(&scene.app).await.try_into().unwrap();
    assert_eq!(json!([wrong["document"], wrong["field"]]), json!(["posts/a", "updatedAt"]));

    report(&scene.app, &["resume", "stamps"]).await;
    assert_eq!(scene.fields("posts/a").await["updatedAt"], edited);
    assert_eq!(scene.fields("posts/b").await["updatedAt"], created);
}

#[tokio::test]
async fn an_imported_time_of_another_type_is_kept_and_comes_back() {
    let project = Project::new().await;
    let post = json!({"createdAt": 1_420_070_400_000_i64, "updatedAt": "2016-01-01"});
    let old = project.set("posts/old", post.clone()).await;
    let mut scene = Scene::on(project, RULES).await;
    scene.apply([set("posts/new", post.clone())]).await;
    repair(&scene.app).await;
    assert_eq!(scene.get("posts/old").await, Some(old));
    let new = scene.get("posts/new").await.unwrap();
    assert_eq!(new["createdAt"], timestamp(new.create_time));

    let wiped = timestamp(scene.set("posts/old", json!({"title": "wiped"})).await.update_time);
    scene.shake().await;
    let right = json!({"title": "wiped", "createdAt": post["createdAt"], "updatedAt": wiped});
    assert_eq!(scene.fields("posts/old").await, right);
}

#[tokio::test]
async fn what_is_imported_while_the_rule_leaves_its_collection_out_is_kept() {
    let both = RULES.replace("'posts/{id}'", "['posts/{id}', 'users/{id}']");
    let mut scene = Scene::cold(&both).await;
    scene.apply([set("posts/a", json!({}))]).await;
    scene.deploy(RULES).await;
    scene
        .apply([set("posts/b", json!({})), set("users/a", json!({"createdAt": year(2010)}))])
        .await;
    scene.deploy(&both).await;
    repair(&scene.app).await;
    assert_eq!(scene.fields("users/a").await["createdAt"], year(2010));
}

#[tokio::test]
async fn sweep_forget_lets_an_import_in_though_no_revision_served_meanwhile() {
    let (mut scene, _) = imported().await;
    scene.service.kill();
    scene.apply_unseen([set("posts/later", json!({"createdAt": year(2010)}))]).await;
    scene
        .project
        .app("[log.all]\nsource = 'posts/{id}'")
        .run(&["sweep", "--forget", "stamps"])
        .await
        .exits(0);
    scene.deploy(RULES).await;
    repair(&scene.app).await;
    assert_eq!(scene.fields("posts/later").await["createdAt"], year(2010));
    assert_eq!(scene.fields("posts/old").await["createdAt"], year(2015));
}
