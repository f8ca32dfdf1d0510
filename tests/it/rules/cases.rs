//! Faults that people report with Firestore triggers, each with its right result.

use chrono::SecondsFormat;
use serde_json::json;

use super::helpers::{by_id, documents, expire_bookkeeping, paths, post_in_envelope};
use crate::support::{App, Event, Op, Project, Scene, timestamp};

const ECHO_ID: &str = "[derive.echo]\nsource = '{kind}/{id}'\nset.id = 'params.id'";

const VOTES: &str = r#"
[counter.votes]
source = "posts/{post}/votes/{uid}"
target = "posts/{post}"
"#;

const TALLY: &str = r#"
[write.tally]
source = "posts/{post}/votes/{uid}"
target = "tallies/{post}"
set.n = "increment(1)"
"#;

const REVENUE: &str = r#"
[aggregate.revenue]
source = "orders/{id}"
target = "companies/{doc.company}"
fields.total = "sum(doc.amount)"
"#;

#[tokio::test]
async fn raw_utf8_in_the_headers_gives_the_exact_wildcard_and_document() {
    let project = Project::new().await;
    let service = project.app(ECHO_ID).serve_started().await;
    let documents = ["chats/午餐", "cities/Z%C3%BCrich", "cities/Zürich"];
    for path in documents {
        let doc = project.set(path, json!({})).await;
        assert_eq!(service.post(&Event::created(&doc)).await.json()["document"], path);
        assert_eq!(project.fields(path).await, json!({"id": doc.id()}));
    }
    assert_eq!(paths(&project).await, documents);
}

#[tokio::test]
async fn a_query_and_a_backfill_work_under_a_parent_that_is_not_ascii() {
    let rules = r#"
        [counter.people]
        source = "parishes/Tromsø/people/{id}"
        target = "parishes/Tromsø"

        [copy.census]
        source = "censuses/{year}"
        from = "parishes/{doc.parish}/people"
        to = "censuses/{year}/people"
    "#;
    let project = Project::new().await;
    project.set("parishes/Tromsø/people/Åse", json!({"age": 30})).await;
    let app = project.app(rules);
    app.run(&["backfill"]).await.exits(0);
    assert_eq!(project.fields("parishes/Tromsø").await, json!({"count": 1}));

    let census = project.set("censuses/1900", json!({"parish": "Tromsø"})).await;
    app.serve().await.deliver(&Event::created(&census)).await;
    assert_eq!(by_id(&project, "censuses/1900/people", "age").await, json!({"Åse": 30}));
}

#[tokio::test]
async fn an_id_that_ends_in_a_space_is_handled_in_a_bare_envelope() {
    let project = Project::new().await;
    let service = project.app(ECHO_ID).serve_started().await;
    let event = Event::created(&project.set("notes/draft ", json!({})).await);

    let reply = post_in_envelope(&service, &event).await;
    assert_eq!((reply.status, reply.outcome("echo")), (200, "applied".into()));
    assert_eq!(by_id(&project, "notes", "id").await, json!({"draft ": "draft "}));
}

#[tokio::test]
async fn an_empty_body_is_unusable_and_not_a_delete() {
    let scene = Scene::new(VOTES).await;
    let vote = scene.set("posts/a/votes/1", json!({})).await;
    scene.service.deliver(&Event::created(&vote)).await;
    let emptied = Event::deleted(&vote).with_type("deleted").with_body("");

    let reply = scene.service.post(&emptied.clone().by_hand()).await;
    assert_eq!(reply.status, 400);
    assert!(reply.json()["error"].as_str().unwrap().contains("empty"), "{reply:?}");
    assert_eq!(scene.service.post(&emptied).await.status, 202);
    assert!(scene.parked().await[0]["reason"].as_str().unwrap().contains("empty"));
    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
}

#[tokio::test]
async fn a_create_delivered_three_times_twice_at_once_has_one_effect() {
    let mut scene = Scene::new(&format!("{VOTES}{TALLY}")).await;
    scene.set("posts/a/votes/1", json!({})).await;
    let [event] = scene.held().await;

    let mut replies = scene.service.deliver_all(&[event.clone(), event.clone()]).await;
    replies.push(scene.service.deliver(&event).await);
    for rule in ["votes", "tally"] {
        let mut outcomes: Vec<_> = replies.iter().map(|reply| reply.outcome(rule)).collect();
        outcomes.sort();
        assert_eq!(outcomes, ["applied", "duplicate", "duplicate"], "{rule}");
    }
    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
    assert_eq!(scene.fields("tallies/a").await, json!({"n": 1}));
}

#[tokio::test]
async fn one_event_runs_two_rules_and_one_write_under_two_ids_counts_once() {
    let second = TALLY.replace("write.tally", "write.second").replace("set.n", "set.m");
    let mut scene = Scene::new(&format!("{VOTES}{TALLY}{second}")).await;
    scene.set("posts/a/votes/1", json!({})).await;
    let [event] = scene.held().await;

    assert_eq!(scene.service.post(&event).await.outcomes(), ["applied"; 3]);
    assert_eq!(scene.service.post(&event.with_new_id()).await.outcomes(), ["duplicate"; 3]);
    assert_eq!(scene.fields("posts/a").await, json!({"count": 1}));
    assert_eq!(scene.fields("tallies/a").await, json!({"n": 1, "m": 1}));
}

#[tokio::test]
async fn version_3_stands_when_version_2_comes_after_it() {
    let others = r#"
        [derive.double]
        source = "orders/{id}"
        set.double = "doc.amount * 2"

        [write.mirror]
        source = "orders/{id}"
        target = "mirrors/{id}"
        set.amount = "doc.amount"
    "#;
    let mut scene = Scene::new(&format!("{REVENUE}{others}")).await;
    for amount in 1..=3 {
        scene.set("orders/1", json!({"company": "a", "amount": amount})).await;
    }
    let [first, second, third] = scene.held().await;
    scene.service.deliver(&first).await;
    scene.service.deliver(&third).await;

    let reply = scene.service.deliver(&second).await;
    assert_eq!([reply.outcome("revenue"), reply.outcome("mirror")], ["stale"; 2]);
    assert_eq!(scene.fields("companies/a").await, json!({"total": 3}));
    assert_eq!(scene.fields("mirrors/1").await, json!({"amount": 3}));
    assert_eq!(scene.fields("orders/1").await["double"], 6);
}

#[tokio::test]
async fn a_delete_before_its_create_never_counts_minus_one() {
    let mut scene = Scene::new(VOTES).await;
    scene.set("posts/a", json!({"count": 0})).await;
    scene.set("posts/a/votes/1", json!({})).await;
    scene.delete("posts/a/votes/1").await;
    let [_, created, deleted] = scene.held().await;

    for event in [deleted, created] {
        scene.service.deliver(&event).await;
        assert_eq!(scene.fields("posts/a").await, json!({"count": 0}), "after the {event:?}");
    }
}

#[tokio::test]
async fn a_deleted_post_stays_deleted_when_its_comments_follow() {
    let rules = r#"
        [counter.comments]
        source = "posts/{post}/comments/{id}"
        target = "posts/{post}"

        [write.activity]
        source = "posts/{post}/comments/{id}"
        target = "posts/{post}"
        set.lastActivity = "serverTimestamp()"
    "#;
    let mut scene = Scene::new(rules).await;
    let comments = || (0..3).map(|n| format!("posts/a/comments/{n}"));
    scene.batch(comments().map(|path| Op::Set(path, json!({})))).await;
    scene.settle().await;
    assert_eq!(scene.fields("posts/a").await["count"], 3);

    scene.delete("posts/a").await;
    scene.batch(comments().map(Op::Delete)).await;
    scene.settle_roughly(1).await;
    assert_eq!(documents(&scene).await, []);
}

#[tokio::test]
async fn a_catch_all_settles_and_bookkeeping_and_its_expiry_cause_no_writes() {
    let rules = r#"
        [timestamps.stamps]
        source = "{path=**}"

        [counter.collections]
        source = "{path=**}"
        exclude = "counters/{id}"
        target = "counters/{meta.collection}"

        [write.deletes]
        source = "{path=**}"
        on = ["deleted"]
        target = "counters/deletes"
        set.n = "increment(1)"
    "#;
    let mut scene = Scene::new(rules).await;
    scene.set("items/1", json!({})).await;
    scene.set("items/2", json!({})).await;
    scene.delete("items/2").await;
    scene.settle().await;
    assert_eq!(by_id(&scene, "counters", "count").await, json!({"items": 1, "deletes": null}));
    assert_eq!(scene.fields("counters/deletes").await["n"], 1);

    let expired = expire_bookkeeping(&scene).await;
    let delivered = scene.triggers.settle(&scene.service).await;
    assert_eq!(delivered.len(), expired);
    assert!(delivered.iter().all(|(_, reply)| reply.outcomes().is_empty()), "{delivered:?}");
}

#[tokio::test]
async fn of_two_edits_in_one_second_the_second_gives_updated_at() {
    let mut scene = Scene::new("[timestamps.stamps]\nsource = 'notes/{id}'").await;
    scene.set("notes/a", json!({})).await;
    scene.settle().await;
    scene.merge("notes/a", json!({"n": 1})).await;
    let second = scene.merge("notes/a", json!({"n": 2})).await;

    assert_eq!(scene.settle().await.len(), 3, "two edits, and the echo of one stamp");
    assert_eq!(scene.fields("notes/a").await["updatedAt"], timestamp(second.update_time));
}

#[tokio::test]
async fn a_flag_that_goes_back_and_forth_counts_0_1_0_1() {
    let mut scene = Scene::new(&format!("{VOTES}where = 'doc.up'")).await;
    scene.set("posts/a", json!({"count": 0})).await;
    for (up, count) in [(false, 0), (true, 1), (false, 0), (true, 1)] {
        scene.set("posts/a/votes/1", json!({"up": up})).await;
        scene.settle().await;
        assert_eq!(scene.fields("posts/a").await, json!({"count": count}));
    }
}

#[tokio::test]
async fn an_order_that_changes_company_and_amount_at_once_leaves_both_totals_right() {
    let mut scene = Scene::new(REVENUE).await;
    for (id, company, amount) in [(1, "a", 10), (2, "a", 1), (3, "b", 2)] {
        scene.set(&format!("orders/{id}"), json!({"company": company, "amount": amount})).await;
    }
    scene.settle().await;
    scene.set("orders/1", json!({"company": "b", "amount": 30})).await;
    scene.settle_roughly(1).await;
    assert_eq!(by_id(&scene, "companies", "total").await, json!({"a": 1, "b": 32}));
}

#[tokio::test]
async fn ce_time_may_have_0_3_6_or_9_fraction_digits() {
    use SecondsFormat::{Micros, Millis, Nanos, Secs};
    let scene = Scene::new(VOTES).await;
    for digits in [Secs, Millis, Micros, Nanos] {
        let vote = scene.set(&format!("posts/a/votes/{digits:?}"), json!({})).await;
        let time = vote.update_time.to_rfc3339_opts(digits, true);
        let event = Event::created(&vote).with_header("ce-time", &time);
        assert_eq!(scene.outcome(&event).await, "applied", "{time}");
    }
    assert_eq!(scene.fields("posts/a").await, json!({"count": 4}));
}

#[tokio::test]
async fn a_pattern_that_names_a_collection_stops_the_start_with_a_suggestion() {
    let app = App::offline("[timestamps.stamps]\nsource = 'users'").env("PORT", "0");
    let output = app.run(&["serve"]).await.exits(2);
    assert!(output.text().contains("users/{id}"), "{output:?}");
}
