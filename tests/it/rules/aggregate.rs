//! `aggregate` with `count`, `sum`, `avg` and `round`.

use serde_json::{Value, json};

use crate::support::{Op, Scene};

const RULES: &str = r#"
[aggregate.orders]
source = "orders/{order}"
target = "companies/{doc.company}"
fields.n = "count()"
fields.sum = "sum(doc.amount)"
fields.avg = "avg(doc.amount)"
"#;

fn order(company: &str, amount: impl Into<Value>) -> Value {
    json!({"company": company, "amount": amount.into()})
}

#[tokio::test]
async fn totals_follow_creates_edits_and_deletes() {
    let mut scene = Scene::new(RULES).await;
    scene.set("orders/1", order("a", 1)).await;
    scene.set("orders/2", order("a", 2)).await;
    scene.settle_roughly(1).await;
    assert_eq!(scene.fields("companies/a").await, json!({"n": 2, "sum": 3, "avg": 1.5}));

    scene.set("orders/2", order("a", -7)).await;
    scene.settle_roughly(2).await;
    assert_eq!(scene.fields("companies/a").await, json!({"n": 2, "sum": -6, "avg": -3.0}));

    scene.batch(["orders/1", "orders/2"].map(|path| Op::Delete(path.into()))).await;
    scene.settle_roughly(3).await;
    assert_eq!(scene.fields("companies/a").await, json!({"n": 0, "sum": 0, "avg": null}));
}

#[tokio::test]
async fn sum_and_avg_take_only_numbers_as_firestores_own_queries_do() {
    let mut scene = Scene::new(RULES).await;
    let amounts = [json!(4), json!(0.5), json!("7"), json!(true), json!(null), json!({"n": 1})];
    for (n, amount) in amounts.into_iter().enumerate() {
        scene.set(&format!("orders/{n}"), order("a", amount)).await;
    }
    scene.set("orders/none", json!({"company": "a"})).await;
    scene.settle_roughly(1).await;

    let (sum, avg) = (scene.sum("orders", "amount").await, scene.avg("orders", "amount").await);
    assert_eq!((&sum, &avg), (&json!(4.5), &json!(2.25)));
    assert_eq!(scene.fields("companies/a").await, json!({"n": 7, "sum": sum, "avg": avg}));
}

#[tokio::test]
async fn a_sum_is_an_integer_again_once_its_last_double_has_left() {
    let mut scene = Scene::new(RULES).await;
    scene.set("orders/1", order("a", 3)).await;
    scene.set("orders/2", order("a", 1.0)).await;
    scene.settle().await;
    assert_eq!(scene.fields("companies/a").await["sum"], json!(4.0));

    scene.set("orders/2", order("a", 1)).await;
    scene.settle().await;
    assert_eq!(scene.fields("companies/a").await["sum"], json!(4));
}

#[tokio::test]
async fn round_applies_to_the_total_and_not_to_its_members() {
    let rules = r#"
        [aggregate.rounded]
        source = "orders/{order}"
        target = "totals/all"
        fields.sum = "round(sum(doc.amount), 1)"
        fields.avg = "round(avg(doc.amount), 2)"
    "#;
    let mut scene = Scene::new(rules).await;
    for (id, amount) in [("a", 1.04), ("b", 1.04), ("c", 2.04)] {
        scene.set(&format!("orders/{id}"), json!({"amount": amount})).await;
    }
    scene.settle().await;
    assert_eq!(scene.fields("totals/all").await, json!({"sum": 4.1, "avg": 1.37}));

    scene.batch(["a", "b", "c"].map(|id| Op::Delete(format!("orders/{id}")))).await;
    scene.settle().await;
    assert_eq!(scene.fields("totals/all").await, json!({"sum": 0, "avg": null}));
}

#[tokio::test]
async fn a_member_that_moves_on_is_counted_only_where_it_ends_in_any_order() {
    let mut scene = Scene::new(RULES).await;
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    for (n, arrival) in orders.into_iter().enumerate() {
        let (home, away) = (format!("home{n}"), format!("away{n}"));
        scene.changes().await;
        for (company, amount) in [(&home, 1), (&away, 2), (&home, 4)] {
            scene.set(&format!("orders/{n}"), order(company, amount)).await;
        }
        let events: [_; 3] = scene.held().await;
        for index in arrival {
            scene.service.deliver(&events[index]).await;
        }

        let home = scene.fields(&format!("companies/{home}")).await;
        assert_eq!(home, json!({"n": 1, "sum": 4, "avg": 4.0}), "{arrival:?}");
        let away = scene.fields(&format!("companies/{away}")).await;
        assert!(away.is_null() || away == json!({"n": 0, "sum": 0, "avg": null}), "{away}");
    }
}

#[tokio::test]
async fn fields_that_a_client_overwrote_are_all_right_after_the_next_change() {
    let mut scene = Scene::new(RULES).await;
    scene.set("orders/1", order("a", 1)).await;
    scene.settle().await;
    scene.set("companies/a", json!({"name": "Acme", "n": "many"})).await;
    scene.set("orders/1", order("a", 2)).await;
    scene.settle().await;
    let company = json!({"name": "Acme", "n": 1, "sum": 2, "avg": 2.0});
    assert_eq!(scene.fields("companies/a").await, company);
}

#[tokio::test]
async fn an_edit_or_a_move_away_does_not_bring_back_a_deleted_target() {
    let mut scene = Scene::new(RULES).await;
    scene.set("orders/1", order("a", 1)).await;
    scene.settle().await;
    scene.delete("companies/a").await;
    for edit in [order("a", 2), order("b", 2)] {
        scene.set("orders/1", edit).await;
        scene.settle().await;
        assert_eq!(scene.get("companies/a").await, None);
    }
    assert_eq!(scene.fields("companies/b").await["sum"], 2);
}
