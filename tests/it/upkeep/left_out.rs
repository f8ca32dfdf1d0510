//! Data that is not quite what a function takes: all that can count does, and the rest is named.

use serde_json::{Value, json};

use super::helpers::{assert_verified, delete, report, set};
use crate::support::{Scene, double};

/// The field `x` of an aggregate over the documents, and every warning.
async fn total(function: &str, documents: &[Value]) -> (Value, String, Scene) {
    let head = "[aggregate.a]\nsource = 'items/{id}'\ntarget = 'stats/all'";
    let mut scene = Scene::new(&format!("{head}\n{function}")).await;
    let items =
        documents.iter().enumerate().map(|(id, doc)| set(format!("items/{id}"), doc.clone()));
    let replies = scene.apply(items).await;
    let drawn = replies.iter().map(|reply| reply.text.as_str());
    let drawn = drawn.filter(|text| text.contains("warnings")).collect();
    assert_verified(&scene.app).await;
    (scene.fields("stats/all").await["x"].take(), drawn, scene)
}

async fn left_out(scene: &Scene) -> Value {
    report(&scene.app, &["verify", "--wait", "0"]).await["leftOut"].take()
}

#[tokio::test]
async fn a_missing_flag_is_false() {
    let documents = [json!({}), json!({"deleted": false}), json!({"deleted": true})];
    let (count, drawn, _) = total("where = '!doc.deleted'\nfields.x = 'count()'", &documents).await;
    assert_eq!((count, drawn.as_str()), (json!(2), ""));
}

#[tokio::test]
async fn sums_and_averages_take_the_numbers_in_a_list() {
    let order = json!({"items": [{"price": 2, "qty": 3}, {"price": 4, "qty": 1}]});
    let lines = "doc.items.map(i, i.price * i.qty)";
    let documents = [order, json!({"items": [{"price": 0.5, "qty": 4}]}), json!({})];
    let (sum, drawn, _) = total(&format!("fields.x = 'sum({lines})'"), &documents[..1]).await;
    assert_eq!((sum, drawn.as_str()), (json!(10), ""));

    let (average, _, mut scene) = total(&format!("fields.x = 'avg({lines})'"), &documents).await;
    assert_eq!(average, json!(4.0));
    scene.apply([delete("items/0")]).await;
    assert_eq!(scene.fields("stats/all").await["x"], json!(2.0));
}

#[tokio::test]
async fn text_is_left_out_of_a_sum_with_a_warning_that_verify_counts() {
    let prices = [json!("9.99"), json!([1, "secret"]), json!(true), json!(null), json!(2)];
    let documents = prices.map(|price| json!({"price": price}));
    let (sum, drawn, scene) = total("fields.x = 'sum(doc.price)'", &documents).await;
    assert_eq!((sum, left_out(&scene).await), (json!(3), json!(3)));
    let warning =
        "items/0: `fields.x` leaves out a value: it takes a number, not text; `double(…)`";
    assert!(drawn.contains(warning) && !drawn.contains("secret"), "{drawn}");
    let text = scene.app.run(&["verify", "--wait", "0"]).await.exits(0).text();
    assert!(text.contains(warning) && text.contains("3 documents"), "{text}");
}

#[tokio::test]
async fn verify_counts_more_documents_than_it_names() {
    let documents = vec![json!({"price": "1"}); 30];
    assert_eq!(left_out(&total("fields.x = 'sum(doc.price)'", &documents).await.2).await, 30);
}

#[tokio::test]
async fn a_bad_key_takes_no_good_one_with_it() {
    let documents = [json!({"tags": ["rust", "go", "", {"a": 1}]}), json!({"tags": ["rust"]})];
    let (counts, drawn, _) = total("fields.x = 'countBy(doc.tags)'", &documents).await;
    assert_eq!(counts, json!({"rust": 2, "go": 1}));
    assert!(drawn.contains("empty text") && drawn.contains("a map cannot"), "{drawn}");
}

#[tokio::test]
async fn the_exact_value_is_rounded_and_never_to_a_negative_zero() {
    let ratings = [vec![json!({"n": 5}); 9], vec![json!({"n": 4}); 31]].concat();
    assert_eq!(total("fields.x = 'round(avg(doc.n), 2)'", &ratings).await.0, json!(4.23));
    for (function, n) in [("round(sum(doc.n), 2)", -0.001), ("max(doc.n)", -0.0)] {
        let (zero, ..) =
            total(&format!("fields.x = '{function}'"), &[json!({"n": double(n)})]).await;
        assert_eq!(zero.as_f64().unwrap().to_bits(), 0, "{function}");
    }
}

#[tokio::test]
async fn arithmetic_is_exact_a_double_where_it_divides_and_null_on_division_by_zero() {
    let documents = [json!({"a": 1, "b": 0, "on": true}), json!({"a": 4, "b": 0})];
    for (function, right) in [
        ("sum(doc.a) - 2 * countIf(doc.on)", json!(3)),
        ("sum(doc.a) / count()", json!(2.5)),
        ("100 * countIf(!doc.on) / count()", json!(50.0)),
        ("sum(doc.a) / sum(doc.b) + 1", json!(null)),
        ("round(avg(doc.gone).orValue(0), 1)", json!(0)),
        ("count() / sum(doc.a).orValue(0)", json!(0.4)),
        ("bottom(2, meta.id, [doc.on, doc.a])", json!(["0"])),
        ("-(max(doc.a) - min(doc.a))", json!(-3)),
        ("round(sum(doc.a) * 0.3)", json!(2.0)),
    ] {
        let (value, drawn, _) = total(&format!("fields.x = '{function}'"), &documents).await;
        assert_eq!((value, drawn.as_str()), (right, ""), "{function}");
    }
}

#[tokio::test]
async fn a_field_that_cannot_be_there_is_no_quiet_zero() {
    let documents = [json!({"items": [{"price": 2}]})];
    let (sum, drawn, scene) = total("fields.x = 'sum(doc.items.price)'", &documents).await;
    assert_eq!((sum, left_out(&scene).await), (json!(0), json!(1)));
    assert!(drawn.contains("a list has no fields"), "{drawn}");
}

#[tokio::test]
async fn a_value_too_large_for_its_place_is_left_out_and_blocks_nothing() {
    let deep = (0..19).fold(json!(1), |inner, _| json!({"a": inner}));
    let documents = [json!("x".repeat(6000)), deep, json!("fits")].map(|v| json!({"v": v}));
    let (top, drawn, scene) = total("fields.x = 'top(100, doc.v, meta.id)'", &documents).await;
    assert_eq!((top, left_out(&scene).await), (json!(["fits"]), json!(2)));
    assert!(drawn.contains("may take 5000 bytes") && drawn.contains("too deep"), "{drawn}");
}
