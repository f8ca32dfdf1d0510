//! Which rules an event reaches: patterns, `exclude` and databases.

use serde_json::{Value, json};

use super::helpers::{by_id, paths};
use crate::support::Scene;

/// For each of `documents`, the wildcards that a rule with these settings sees, or `null`.
async fn captures(settings: &str, documents: &[&str]) -> Value {
    let mut scene = Scene::new(&format!("[derive.seen]\n{settings}\nset.seen = 'params'")).await;
    for path in documents {
        scene.set(path, json!({})).await;
    }
    scene.settle().await;
    let mut seen = Vec::new();
    for path in documents {
        seen.push(scene.fields(path).await["seen"].take());
    }
    seen.into()
}

#[tokio::test]
async fn a_literal_matches_one_document() {
    let seen = captures("source = 'a/b'", &["a/b", "a/bb", "A/b", "a/b/c/d"]).await;
    assert_eq!(seen, json!([{}, null, null, null]));
}

#[tokio::test]
async fn a_wildcard_matches_exactly_one_segment() {
    let source = "source = '{kind}/*/notes/{note_1=*}'";
    let seen = captures(source, &["a/1/notes/x", "a/1", "a/1/b/x", "a/1/notes/x/notes/y"]).await;
    assert_eq!(seen, json!([{"kind": "a", "note_1": "x"}, null, null, null]));
}

#[tokio::test]
async fn a_star_inside_a_segment_matches_between_its_ends() {
    let documents = ["v1/file-a.txt", "v/file-.txt", "v1/file-a.txt2", "w1/file-a.txt"];
    let seen = captures("source = 'v*/{file=file-*.txt}'", &documents).await;
    assert_eq!(seen, json!([{"file": "file-a.txt"}, {"file": "file-.txt"}, null, null]));
}

#[tokio::test]
async fn two_stars_at_the_end_match_zero_or_more_segments() {
    let source = "source = 'users/{uid}/{rest=**}'";
    let seen = captures(source, &["users/a", "users/a/b/c/d/e", "teams/a"]).await;
    assert_eq!(seen, json!([{"uid": "a", "rest": ""}, {"uid": "a", "rest": "b/c/d/e"}, null]));
}

#[tokio::test]
async fn two_stars_match_at_the_start_and_in_the_middle() {
    let source = "source = ['{up=**}/notes/*', 'users/**/tags/{tag}']";
    let documents = ["notes/1", "a/b/notes/1", "notes/1/a/b", "users/a/b/c/tags/t", "tags/t"];
    let seen = captures(source, &documents).await;
    assert_eq!(seen, json!([{"up": ""}, {"up": "a/b"}, null, {"tag": "t"}, null]));
}

#[tokio::test]
async fn exclude_takes_documents_out_of_the_source() {
    let settings = "source = '{all=**}'\nexclude = ['private/**', '*/draft-*']";
    let documents = ["a/1", "private/1", "private/1/a/1", "a/draft-1", "a/draft-1/b/1"];
    let seen = captures(settings, &documents).await;
    assert_eq!(seen, json!([{"all": "a/1"}, null, null, null, {"all": "a/draft-1/b/1"}]));
}

#[tokio::test]
async fn a_document_that_matches_two_patterns_of_a_rule_has_one_effect() {
    let rules = r#"
        [write.tally]
        source = ["a/{id}", "{any}/1"]
        exclude = "totals/*"
        target = "totals/all"
        set.n = "increment(1)"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("a/1", json!({})).await;
    assert_eq!(scene.settle().await[0].outcomes(), ["applied"]);
    assert_eq!(scene.fields("totals/all").await, json!({"n": 1}));
}

#[tokio::test]
async fn an_event_that_no_rule_matches_is_acknowledged() {
    let mut scene = Scene::new("[timestamps.stamps]\nsource = 'posts/{id}'").await;
    scene.set("users/a", json!({})).await;
    let [reply] = scene.settle().await.try_into().unwrap();
    assert_eq!((reply.status, &reply.json()["results"]), (200, &json!([])));
}

#[tokio::test]
async fn a_rule_reads_and_writes_only_in_its_own_database() {
    let rules = r#"
        database = "main"

        [counter.of_the_file]
        source = "items/{id}"
        target = "totals/main"

        [counter.of_its_own]
        database = "archive"
        source = "items/{id}"
        target = "totals/archive"
    "#;
    let mut scene = Scene::new(rules).await;
    let (main, archive) = (scene.database("main"), scene.database("archive"));
    scene.triggers.watch("main").await;
    scene.triggers.watch("archive").await;
    scene.set("items/1", json!({})).await;
    main.set("items/1", json!({})).await;
    archive.set("items/1", json!({})).await;
    archive.set("items/2", json!({})).await;
    scene.settle_roughly(1).await;

    assert_eq!(by_id(&main, "totals", "count").await, json!({"main": 1}));
    assert_eq!(by_id(&archive, "totals", "count").await, json!({"archive": 2}));
    assert_eq!(paths(&scene).await, ["items/1"]);
}
