//! `backfill` and `verify` find the same documents that events would bring.

use serde_json::json;

use super::helpers::{findings, numbered, repair, set};
use crate::support::Project;

/// Neither `users/ghost` nor any parish, team or room exists.
const DOCUMENTS: [&str; 16] = [
    "Zoo/1",
    "files/file-1.txt",
    "files/file-2.png",
    "log-a/1",
    "parishes/Tromsø/people/1",
    "posts/1",
    "teams/a/rooms/b/posts/1",
    "users/ann",
    "users/ann/posts/1",
    "users/ann/posts/1/likes/1",
    "users/ann/settings/main",
    "users/ann/settings/other",
    "users/anna",
    "users/ghost/posts/1",
    "users2/ann",
    "users2/ann/posts/1",
];

/// The keys that select documents, and their places in `DOCUMENTS`.
const SELECTIONS: [(&str, &[usize]); 16] = [
    ("source = 'users/ann'", &[7]),
    ("source = 'users/{uid}'", &[7, 12]),
    ("source = 'users/ann/posts/{post}'", &[8]),
    ("source = 'users/{uid}/posts/{post}'", &[8, 13]),
    ("source = 'users/*/settings/main'", &[10]),
    ("source = 'parishes/Tromsø/people/{id}'", &[4]),
    ("source = 'files/{name=file-*.txt}'", &[1]),
    ("source = 'log-*/{id}'", &[3]),
    ("source = '{collection}/ann'", &[7, 14]),
    ("source = '{path=**}/posts/{post}'", &[5, 6, 8, 13, 15]),
    ("source = 'users/**/likes/{like}'", &[9]),
    ("source = 'users/ann/**'", &[7, 8, 9, 10, 11]),
    ("source = 'users/{uid}/{rest=**}'", &[7, 8, 9, 10, 11, 12, 13]),
    ("source = ['users/{uid}', '{collection}/ann', 'Zoo/{id}']", &[0, 7, 12, 14]),
    ("source = '{collection}/{id}'\nexclude = 'found/{id}'", &[0, 1, 2, 3, 5, 7, 12, 14]),
    ("source = '{path=**}'\nexclude = ['found/*', 'users/**']", &[0, 1, 2, 3, 4, 5, 6, 14, 15]),
];

#[tokio::test]
async fn every_kind_of_pattern_finds_its_documents_even_under_missing_parents() {
    let project = Project::new().await;
    project.batch(DOCUMENTS.map(|path| set(path, json!({})))).await;
    let rule = |(id, (keys, _)): (usize, &(&str, _))| {
        format!(
            "[aggregate.rule{id}]\n{keys}\ntarget = 'found/rule{id}'\n\
             fields.count = 'count()'\nfields.paths = 'distinct(meta.path)'\n"
        )
    };
    let app = project.app(&String::from_iter(SELECTIONS.iter().enumerate().map(rule)));

    let missing = findings(&app).await;
    repair(&app).await;
    for (id, (keys, places)) in SELECTIONS.iter().enumerate() {
        let paths = json!(Vec::from_iter(places.iter().map(|place| DOCUMENTS[*place])));
        let target = format!("found/rule{id}");
        let right = json!({"count": places.len(), "paths": paths});
        assert_eq!(project.fields(&target).await, right, "{keys}");
        let finding = missing.iter().find(|f| f["document"] == target && f["field"] == "paths");
        assert_eq!(finding.map(|finding| &finding["right"]), Some(&paths), "{keys}");
    }
}

#[tokio::test]
async fn a_catch_all_finds_what_lies_beyond_pages_of_bookkeeping() {
    let rules = r#"
        [counter.every_collection]
        source = "{path=**}"
        exclude = "counters/{id}"
        target = "counters/{meta.collection}"
    "#;
    let project = Project::new().await;
    // `_afterwrite` sorts between these two.
    project.batch([numbered("Upper", 0..1050), numbered("lower", 0..3)].concat()).await;
    repair(&project.app(rules)).await;
    assert_eq!(project.fields("counters/Upper").await, json!({"count": 1050}));
    assert_eq!(project.fields("counters/lower").await, json!({"count": 3}));
    assert_eq!(project.count("counters").await, 2);
}

#[tokio::test]
async fn a_rule_is_backfilled_in_the_database_that_it_names() {
    let rules = "[counter.items]\ndatabase = 'other'\nsource = 'items/{id}'\ntarget = 'stats/all'";
    let project = Project::new().await;
    let other = project.database("other");
    project.batch(numbered("items", 0..2)).await;
    other.batch(numbered("items", 0..5)).await;
    repair(&project.app(rules)).await;
    assert_eq!(other.fields("stats/all").await, json!({"count": 5}));
    assert_eq!(project.get("stats/all").await, None);
}
