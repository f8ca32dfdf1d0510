//! The triggers and indexes that relations need. The strict proxy refuses a query that lacks one.

use super::*;
use crate::support::Project;

const RULES: &str = r#"
[derive.author]
source = "posts/{post}/comments/{id}"
read.author = "users/{doc.by}"
set.name = "read.author.data.name"

[delete.likes]
source = "users/{uid}"
each = { from = "**/likes/*", equals.by = "params.uid", contains.kinds = "'heart'" }

[write.latest]
source = "teams/{team}"
on = "created"
read.last = { from = "games/*", contains.teams = "params.team", equals.over = true, order_by = "-at", limit = 1 }
read.first = { from = "games/*", order_by = "at", limit = 1 }
set.games = "(read.first + read.last).map(game, game.id)"
"#;

#[tokio::test]
async fn what_triggers_lists_suffices_in_both_editions() {
    for enterprise in [false, true] {
        let project = Project::new().await;
        project.production().enterprise = enterprise;
        let mut scene = Scene::on(project, RULES).await;
        let game = |at| set(format!("games/{at}"), json!({"teams": ["t"], "over": true, "at": at}));
        let like = set("posts/1/likes/1", json!({"by": "bob", "kinds": ["heart"]}));
        scene
            .apply([
                game(1),
                game(2),
                like,
                set("posts/1/comments/1", json!({"by": "ann"})),
                set("users/bob", json!({})),
            ])
            .await;
        scene
            .apply([
                set("users/ann", json!({"name": "Ann"})),
                delete("users/bob"),
                set("teams/t", json!({})),
            ])
            .await;

        assert_eq!(scene.fields("posts/1/comments/1").await["name"], "Ann");
        assert_eq!(scene.get("posts/1/likes/1").await, None);
        assert_eq!(scene.fields("teams/t").await["games"], json!(["1", "2"]));
        scene.app.run(&["jobs"]).await.exits(0);
    }
}

#[tokio::test]
async fn triggers_lists_what_is_read_the_jobs_of_each_rule_and_every_index() {
    let app = App::offline(RULES);
    let text = app.run(&["triggers"]).await.exits(0).stdout;
    for line in [
        "v1.written  users/*  for author, likes",
        "v1.written  _afterwrite/jobs.author/_afterwrite_jobs/*  for the jobs of author",
        "v1.written  _afterwrite/jobs.likes/_afterwrite_jobs/*  for the jobs of likes",
    ] {
        assert!(text.contains(line), "{text}");
    }
    assert!(!text.contains("jobs.latest"), "{text}");
    assert_eq!(app.run(&["triggers", "--json"]).await.exits(0).json()["sweep"], true);

    let file = app.run(&["triggers", "--indexes"]).await.exits(0).json();
    let fields = json!([
        {"fieldPath": "over", "order": "ASCENDING"},
        {"fieldPath": "teams", "arrayConfig": "CONTAINS"},
        {"fieldPath": "at", "order": "DESCENDING"},
    ]);
    assert_eq!(
        file["indexes"],
        json!([{"collectionGroup": "games", "queryScope": "COLLECTION", "fields": fields}])
    );
    let overrides =
        file["fieldOverrides"].as_array().unwrap().iter().filter(|it| it["indexes"] != json!([]));
    let added: Value = overrides
        .map(|it| json!([it["collectionGroup"], it["fieldPath"], it["indexes"][3]]))
        .collect();
    let [by_value, by_item] = [("order", "ASCENDING"), ("arrayConfig", "CONTAINS")]
        .map(|(key, how)| json!({"queryScope": "COLLECTION_GROUP", key: how}));
    assert_eq!(
        added,
        json!([
            ["comments", "by", by_value],
            ["likes", "by", by_value],
            ["likes", "kinds", by_item]
        ])
    );
}
