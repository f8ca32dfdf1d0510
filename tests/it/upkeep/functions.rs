//! The aggregate functions, as members come and go.

use chrono::DateTime;
use serde_json::{Value, json};

use super::helpers::{assert_verified, backfill, delete, repair, set};
use crate::support::{Op, Scene, bytes, double, geopoint, timestamp};

/// An aggregate of `items` into `stats/all`, with a field named after each function.
async fn aggregate(functions: &[&str]) -> Scene {
    let mut rules =
        String::from("[aggregate.items]\nsource = 'items/{id}'\ntarget = 'stats/all'\n");
    for name in functions {
        let operand = if *name == "count" { "" } else { "doc.x" };
        rules += &format!("fields.{name} = '{name}({operand})'\n");
    }
    Scene::cold(&rules).await
}

fn item(id: impl ToString, x: impl Into<Value>) -> Op {
    set(format!("items/{}", id.to_string()), json!({"x": x.into()}))
}

/// Applies the writes, and returns the target.
async fn after(scene: &mut Scene, ops: impl IntoIterator<Item = Op>) -> Value {
    scene.apply(ops).await;
    scene.fields("stats/all").await
}

#[tokio::test]
async fn min_and_max_pass_on_when_their_holder_leaves() {
    let scene = &mut aggregate(&["min", "max"]).await;
    let items = [("a", 1), ("twin", 1), ("b", 3), ("c", 5), ("d", 7), ("e", 9)];
    assert_eq!(after(scene, items.map(|(id, x)| item(id, x))).await, json!({"min": 1, "max": 9}));
    assert_eq!(after(scene, [delete("items/a")]).await, json!({"min": 1, "max": 9}));
    assert_eq!(
        after(scene, [delete("items/twin"), item("e", 4)]).await,
        json!({"min": 3, "max": 7})
    );
    let three_at_once = [delete("items/d"), delete("items/c"), item("b", Value::Null)];
    assert_eq!(after(scene, three_at_once).await, json!({"min": 4, "max": 4}));
}

#[tokio::test]
async fn min_and_max_follow_firestores_order_of_values() {
    let scene = &mut aggregate(&["min", "max"]).await;
    let ascending = [
        json!(false),
        double(f64::NAN),
        json!(-1.5),
        json!(2),
        timestamp(DateTime::UNIX_EPOCH),
        json!("Z"),
        json!("a"),
        bytes(b"a"),
        scene.reference("users/ann"),
        geopoint(1.0, 2.0),
        json!([1, 2]),
        json!({"a": 1}),
    ];
    scene.batch([item("null", Value::Null), set("items/missing", json!({}))]).await;
    let mut ops: Vec<_> = ascending.iter().enumerate().map(|(id, x)| item(id, x.clone())).collect();
    for (low, high) in (0..6).zip((6..12).rev()) {
        assert_eq!(after(scene, ops).await, json!({"min": ascending[low], "max": ascending[high]}));
        ops = vec![delete(format!("items/{low}")), delete(format!("items/{high}"))];
    }
    assert_eq!(after(scene, ops).await, json!({"min": null, "max": null}));
}

#[tokio::test]
async fn a_value_leaves_distinct_and_count_by_with_its_last_member() {
    let scene = &mut aggregate(&["distinct", "countBy"]).await;
    let items = [item(1, "b.c"), item(2, "b.c"), item(3, "a"), item(4, 4), item(5, 4.0)];
    let all = json!({"distinct": [4, "a", "b.c"], "countBy": {"4": 2, "a": 1, "b.c": 2}});
    assert_eq!(after(scene, items).await, all);
    let fewer = json!({"distinct": [true, 4, "b.c"], "countBy": {"4": 1, "b.c": 1, "true": 1}});
    assert_eq!(after(scene, [delete("items/1"), item(3, true), item(4, Value::Null)]).await, fewer);
}

#[tokio::test]
async fn an_emptied_group_shows_each_functions_empty_value() {
    let scene = &mut aggregate(&["count", "sum", "avg", "min", "max", "distinct", "countBy"]).await;
    assert_eq!(after(scene, [item(1, 0.5), item(2, 7)]).await["count"], 2);
    let empty = json!({
        "count": 0, "sum": 0, "avg": null, "min": null, "max": null, "distinct": [], "countBy": {},
    });
    assert_eq!(after(scene, [delete("items/1"), delete("items/2")]).await, empty);
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn a_sum_of_doubles_is_exact_and_rounded_once() {
    let scene = &mut aggregate(&["sum"]).await;
    // Added one by one, these give 0.9999999999999999.
    assert_eq!(after(scene, (0..10).map(|id| item(id, 0.1))).await, json!({"sum": 1.0}));
    assert_eq!(after(scene, [item("huge", 1e300)]).await, json!({"sum": 1e300}));
    assert_eq!(after(scene, [item("opposite", -1e300)]).await, json!({"sum": 1.0}));
    scene.batch([delete("items/huge"), delete("items/opposite")]).await;
    assert_eq!(after(scene, (0..10).map(|id| item(id, 3))).await, json!({"sum": 30}));
}

#[tokio::test]
async fn nan_and_infinity_last_only_while_their_member_does() {
    let scene = &mut aggregate(&["sum", "avg"]).await;
    let both = |x| json!({"sum": double(x), "avg": double(x)});
    let up = item("up", double(f64::INFINITY));
    assert_eq!(after(scene, [item(1, 1), item(2, 2), up]).await, both(f64::INFINITY));
    assert_eq!(after(scene, [item("down", double(f64::NEG_INFINITY))]).await, both(f64::NAN));
    assert_eq!(after(scene, [delete("items/up")]).await, both(f64::NEG_INFINITY));
    assert_eq!(after(scene, [item("down", double(f64::NAN))]).await, both(f64::NAN));
    repair(&scene.app).await;
    assert_eq!(after(scene, [delete("items/down")]).await, json!({"sum": 3, "avg": 1.5}));
}

#[tokio::test]
async fn a_sum_of_integers_is_a_double_only_while_it_overflows() {
    let scene = &mut aggregate(&["sum"]).await;
    assert_eq!(after(scene, [item(1, i64::MAX - 1), item(2, 1)]).await["sum"], json!(i64::MAX));
    assert_eq!(after(scene, [item(3, 1)]).await["sum"], json!(2f64.powi(63)));
    assert_eq!(after(scene, [item(3, -5)]).await["sum"], json!(i64::MAX - 5));
}

#[tokio::test]
async fn count_sum_and_avg_agree_with_firestores_own_queries() {
    let scene = &mut aggregate(&["count", "sum", "avg"]).await;
    let mut rng = fastrand::Rng::with_seed(4);
    scene.set("items/text", json!({"x": "7"})).await;
    for round in 0..6 {
        let stored = scene.list("items").await;
        let exists = |id: u8| stored.iter().any(|doc| doc.id() == id.to_string());
        // Quarters add up without rounding, in whatever order Firestore takes them.
        let mut op = |id| match rng.u8(..8) {
            0 if exists(id) => delete(format!("items/{id}")),
            1 => set(format!("items/{id}"), json!({})),
            2 => item(id, json!([null, true, "3", ["1"], {"x": 1}])[rng.usize(..5)].clone()),
            3 if round % 2 == 1 => item(id, f64::from(rng.i32(-400..400)) / 4.0),
            _ => item(id, rng.i64(-1000..1000)),
        };
        let shown = after(scene, Vec::from_iter((0..12).map(&mut op))).await;
        let queried = json!({
            "count": scene.count("items").await,
            "sum": scene.sum("items", "x").await,
            "avg": scene.avg("items", "x").await,
        });
        assert_eq!(shown, queried, "round {round}");
    }
}

#[tokio::test]
async fn a_list_puts_a_document_in_one_group_per_distinct_item() {
    let rules = "[counter.tags]\nsource = 'posts/{post}'\ntarget = 'tags/{doc.tags}'";
    let mut scene = Scene::cold(rules).await;
    let post = |id, tags| set(format!("posts/{id}"), json!({"tags": tags}));
    scene.batch([post(1, json!(["a", "b", "a"])), post(2, json!(["b", "c/d", 7, null, ""]))]).await;
    scene.apply([post(3, json!([])), post(4, json!("b"))]).await;
    let counts = async |scene: &Scene| -> Value {
        scene.list("tags").await.iter().map(|doc| (doc.id(), doc["count"].clone())).collect()
    };
    assert_eq!(counts(&scene).await, json!({"7": 1, "a": 1, "b": 3, "c%2Fd": 1}));

    scene.apply([post(1, json!(["e", "b"])), delete("posts/2")]).await;
    assert_eq!(counts(&scene).await, json!({"7": 0, "a": 0, "b": 2, "c%2Fd": 0, "e": 1}));
    assert_verified(&scene.app).await;
}

#[tokio::test]
async fn an_oversized_field_is_named_and_the_others_stay_right() {
    for function in ["distinct", "countBy"] {
        let scene = &mut aggregate(&["count", function]).await;
        let field = format!("fields.{function}");
        let small = after(scene, [item("small", "word")]).await;

        // Together over 1 MiB.
        let words = |id| Vec::from_iter((0..300).map(|n| format!("{id}{n:900}")));
        scene.batch((0..4).map(|id| item(id, words(id)))).await;
        let events = scene.triggers.take().await;
        let replies = scene.service.deliver_all(&events).await;
        assert!(replies.iter().all(|reply| reply.outcome("items") == "applied"), "{replies:?}");
        assert!(replies.iter().any(|reply| reply.text.contains(&field)), "{replies:?}");
        assert!(scene.service.logs().contains(&field));
        assert_eq!(scene.fields("stats/all").await, json!({"count": 5}));
        assert!(backfill(&scene.app).await["rules"][0]["warnings"].to_string().contains(&field));

        scene.triggers.take().await;
        scene.batch((0..4).map(|id| delete(format!("items/{id}")))).await;
        let events = scene.triggers.take().await;
        scene.service.deliver_all(&events).await;
        assert_eq!(scene.fields("stats/all").await["count"], 1);
        repair(&scene.app).await;
        assert_eq!(scene.fields("stats/all").await, small);
    }
}
