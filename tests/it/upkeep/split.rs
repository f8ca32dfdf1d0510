//! Aggregates with a placeholder in a field's name.

use serde_json::{Value, json};

use super::helpers::{assert_verified, backfill, delete, findings, merge, repair, report, set};
use crate::support::{Op, Scene};

fn rule(name: &str, fields: &str) -> String {
    format!("[aggregate.{name}]\nsource = '{name}/{{id}}'\ntarget = 'stats/all'\n{fields}\n")
}

fn item(id: u32, key: impl Into<Value>, n: impl Into<Value>) -> Op {
    set(format!("items/{id}"), json!({"k": key.into(), "n": n.into()}))
}

async fn after(scene: &mut Scene, ops: impl IntoIterator<Item = Op>) -> Value {
    scene.apply(ops).await;
    assert_verified(&scene.app).await;
    scene.fields("stats/all").await
}

#[tokio::test]
async fn each_function_splits_and_a_key_goes_with_its_last_member() {
    let fields = r#"
        fields."count.{doc.k}" = "count()"
        fields."big.{doc.k}" = "countIf(doc.n > 2)"
        fields."sum.{doc.k}" = "sum(doc.n)"
        fields."avg.{doc.k}" = "round(avg(doc.n), 1)"
    "#;
    let scene = &mut Scene::cold(&rule("items", fields)).await;
    let items =
        [item(1, "a.b", 1), item(2, json!(["a.b", "c"]), 4), item(3, "d", 0), item(4, (), 9)];
    assert_eq!(
        after(scene, items).await,
        json!({
            "count": {"a.b": 2, "c": 1, "d": 1},
            "big": {"a.b": 1, "c": 1, "d": 0},
            "sum": {"a.b": 5, "c": 4, "d": 0},
            "avg": {"a.b": 2.5, "c": 4.0, "d": 0.0},
        })
    );
    let left = after(scene, [delete("items/1"), item(2, "d", 2)]).await;
    assert_eq!([&left["count"], &left["sum"]], [&json!({"d": 2}), &json!({"d": 2})]);
    let none = after(scene, [delete("items/2"), delete("items/3")]).await;
    assert_eq!(none, json!({"count": {}, "big": {}, "sum": {}, "avg": {}}));
}

#[tokio::test]
async fn rules_and_clients_share_a_map_and_each_keeps_its_own() {
    let rules = [
        rule(
            "items",
            "fields.'days.{doc.k}.n' = 'count()'\nfields.'days.{doc.k}.sum' = 'sum(doc.n)'",
        ),
        rule("refunds", "fields.'days.{doc.k}.refunds' = 'count()'"),
    ];
    let scene = &mut Scene::cold(&rules.concat()).await;
    scene.set("stats/all", json!({"days": {"mon": {"note": "mine"}, "sun": {"n": 7}}})).await;
    let refunds = (0..20).map(|n| set(format!("refunds/{n}"), json!({"k": "tue"})));
    let items = (0..20).map(|n| item(n, ["mon", "tue", "wed", "wed"][n as usize % 4], 2));
    assert_eq!(
        after(scene, items.chain(refunds)).await["days"],
        json!({
            "mon": {"note": "mine", "n": 5, "sum": 10},
            "tue": {"n": 5, "sum": 10, "refunds": 20},
            "wed": {"n": 10, "sum": 20},
        })
    );
    assert_eq!(
        after(scene, (0..20).map(|n| delete(format!("items/{n}")))).await["days"],
        json!({"mon": {"note": "mine"}, "tue": {"refunds": 20}})
    );
}

#[tokio::test]
async fn a_top_level_key_comes_and_goes_and_takes_nothing_that_is_no_total() {
    let fields = "fields.'{doc.k}' = 'count()'\nfields.all = 'count()'";
    let scene = &mut Scene::cold(&rule("items", fields)).await;
    scene.set("stats/all", json!({"name": "mine", "price": 5})).await;
    let items = [item(1, "open", 0), item(2, "name", 0), item(3, "all", 0)];
    assert_eq!(after(scene, items).await, json!({"name": "mine", "price": 5, "all": 3, "open": 1}));
    let notes = report(&scene.app, &["verify", "--wait", "0"]).await["notes"].to_string();
    assert!(notes.contains("already in use in `stats/all`"), "{notes}");

    let moved = [item(1, "done", 0), delete("items/2"), delete("items/3")];
    assert_eq!(after(scene, moved).await, json!({"name": "mine", "price": 5, "all": 1, "done": 1}));
}

#[tokio::test]
async fn keys_of_an_earlier_version_of_the_rule_go_too() {
    for (name, before, right) in [
        ("{doc.k}", json!({"a": 1, "b": 1}), json!({"b": 1})),
        ("{doc.k}.n", json!({"a": {"n": 1}, "b": {"n": 1}}), json!({"b": {"n": 1}})),
        ("by.{doc.k}", json!({"by": {"a": 1, "b": 1}}), json!({"by": {"b": 1}})),
    ] {
        let rules = rule("items", &format!("fields.'{name}' = 'count()'"));
        let scene = &mut Scene::cold(&rules).await;
        assert_eq!(after(scene, [item(1, "a", 1), item(2, "b", 2)]).await, before);
        scene.service.kill();
        let narrowed = scene.project.app(&(rules + "where = 'doc.n > 1'"));
        repair(&narrowed).await;
        assert_eq!(scene.fields("stats/all").await, right);
    }
}

#[tokio::test]
async fn backfill_and_verify_find_a_missed_member_and_a_forged_key() {
    let scene = &mut Scene::new(&rule("items", "fields.'by.{doc.k}' = 'sum(doc.n)'")).await;
    after(scene, [item(1, "a", 1), item(2, "b", 2)]).await;
    let forged = merge("stats/all", json!({"by": {"a": 1, "b": 2, "z": 9}}));
    scene.apply_unseen([item(1, "c", 0.5), forged]).await;
    assert_eq!(findings(&scene.app).await[0]["right"], json!({"b": 2, "c": 0.5}));
    repair(&scene.app).await;
    assert_eq!(scene.fields("stats/all").await, json!({"by": {"b": 2, "c": 0.5}}));
}

#[tokio::test]
async fn shards_add_up_by_key_and_hold_no_share_of_arithmetic() {
    let fields =
        "shards = 3\nfields.'by.{doc.k}' = 'count()'\nfields.mean = 'sum(doc.n) / count()'";
    let scene = &mut Scene::cold(&rule("items", fields)).await;
    let items = (0..9).map(|n| item(n, ["a", "b", "b"][n as usize % 3], n));
    assert_eq!(
        after(scene, items).await,
        json!({"by": {"a": 3, "b": 6}, "mean": 4.0, "num_shards": 3})
    );
    let shards = scene.list("stats/all/shards").await;
    assert_eq!(shards.iter().filter_map(|shard| shard["by"]["b"].as_i64()).sum::<i64>(), 6);
    assert!(shards.iter().all(|shard| shard.fields.get("mean").is_none()));
}

#[tokio::test]
async fn too_many_keys_leave_the_field_out_with_a_warning_until_they_fit_again() {
    let fields = "fields.'by.{doc.k}' = 'count()'\nfields.n = 'count()'";
    let scene = &mut Scene::cold(&rule("items", fields)).await;
    let keys = |id: u32| Vec::from_iter((0..200).map(|n| format!("{id}-{n}-{}", "x".repeat(900))));
    let replies = scene.apply([1, 2].map(|id| item(id, keys(id), 0))).await;
    assert!(replies.iter().any(|reply| reply.text.contains("has too many values")));
    assert_eq!(scene.fields("stats/all").await, json!({"n": 2}));

    scene.apply([delete("items/2")]).await;
    backfill(&scene.app).await;
    assert_eq!(scene.fields("stats/all").await["by"].as_object().unwrap().len(), 200);
}

#[tokio::test]
async fn a_change_of_keys_does_not_move_the_targets_timestamp() {
    let stamps = "[timestamps.stamps]\nsource = 'stats/{id}'";
    let scene =
        &mut Scene::cold(&(rule("items", "fields.'by.{doc.k}' = 'count()'") + stamps)).await;
    let stamp = after(scene, [set("stats/all", json!({"name": "x"}))]).await["updatedAt"].take();
    for op in [item(1, "a", 0), item(1, "b", 0), delete("items/1"), item(1, "c", 0)] {
        assert_eq!(after(scene, [op]).await["updatedAt"], stamp);
    }
}

#[tokio::test]
async fn a_top_level_key_never_takes_another_rules_total() {
    let open = rule("items", "heal = true\nfields.'{doc.k}' = 'count()'");
    let scene =
        &mut Scene::new(&(open + &rule("likes", "heal = true\nfields.total = 'count()'"))).await;
    let likes = (0..3).map(|n| set(format!("likes/{n}"), json!({})));
    let items = [item(1, "total", 0), item(2, "a", 0)];
    assert_eq!(after(scene, likes.chain(items)).await, json!({"total": 3, "a": 1}));
    let ops = [delete("items/1"), set("stats/all", json!({"name": "x"}))];
    assert_eq!(after(scene, ops).await, json!({"name": "x", "total": 3, "a": 1}));
}

#[tokio::test]
async fn rules_that_share_a_map_each_heal_their_keys_and_spare_what_is_no_map() {
    let split =
        |name| rule(name, &format!("heal = true\nfields.'by.{{doc.k}}.{name}' = 'count()'"));
    let twice =
        "[counter.twice]\nsource = 'items/{id}'\ntarget = 'stats/all'\nfield = 'x.{doc.k}.{doc.n}'";
    let scene = &mut Scene::new(&[split("items"), split("likes"), twice.into()].concat()).await;
    let own = json!({"by": {"label": "mine"}, "x": {"label": "mine"}});
    let ops = [
        set("stats/all", own),
        item(1, json!(["a", "label"]), 7),
        set("likes/1", json!({"k": "a"})),
    ];
    let by = json!({"label": "mine", "a": {"items": 1, "likes": 1}});
    assert_eq!(after(scene, ops).await, json!({"by": by, "x": {"label": "mine", "a": {"7": 1}}}));
    assert_eq!(
        after(scene, [merge("stats/all", json!({"by": {"label": "mine"}}))]).await["by"],
        by
    );
}
