//! Runs each example as `docs/expressions.md` prints it.

use serde_json::{Value, json};

use super::helpers::warnings;
use crate::support::{App, Db, Scene, geopoint, timestamp};

const PAGE: &str = include_str!("../../../docs/expressions.md");

fn blocks(language: &str) -> Vec<&'static str> {
    let start = format!("```{language}\n");
    PAGE.split(&start).skip(1).map(|rest| rest.split_once("```").unwrap().0).collect()
}

/// Each expression, with what stands after its arrow.
fn examples() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lines = blocks("text").into_iter().flat_map(str::lines);
    lines.map(|line| line.split_once(" → ").unwrap()).map(|(text, result)| (text.trim(), result))
}

/// The page's document, with the values that JSON cannot show.
fn order(db: &Db) -> Value {
    let mut order: Value = serde_json::from_str(blocks("json")[0]).unwrap();
    order["at"] = timestamp("2025-03-30T23:30:00Z".parse().unwrap());
    order["owners"] = json!([db.reference("users/ann")]);
    order["stops"] = json!([geopoint(48.5, 2.25)]);
    order
}

fn rule(n: usize, expression: &str) -> String {
    let head = format!("[write.e{n}]\nsource = 'orders/{{id}}'\ntarget = 'results/{n}'");
    format!("{head}\nset.value = {}\n", json!(expression))
}

#[tokio::test]
async fn each_example_gives_what_the_page_says() {
    let runs = || examples().filter(|(_, result)| !result.starts_with("refused")).enumerate();
    let mut scene =
        Scene::new(&runs().map(|(n, (text, _))| rule(n, text)).collect::<String>()).await;
    scene.set("orders/o1", order(&scene)).await;
    let reply = scene.settle().await.remove(0).json();

    let mut wrong = Vec::new();
    for (n, (text, result)) in runs() {
        let mut written = scene.fields(&format!("results/{n}")).await;
        assert_eq!(written.is_null(), result.starts_with("fails"), "{text}");
        let value = written["value"].take();
        let warning = reply["results"][n]["warnings"][0].as_str().unwrap_or_default();
        let is_right = match result.strip_prefix("fails: ").or(result.strip_prefix("null: ")) {
            Some(cause) => value.is_null() && warning.contains(cause),
            None => value == serde_json::from_str::<Value>(result).unwrap() && warning.is_empty(),
        };
        wrong.extend((!is_right).then(|| format!("{text} → {value} {warning}")));
    }
    assert!(wrong.is_empty() && runs().count() > 50, "{wrong:#?}");
}

#[tokio::test]
async fn check_refuses_what_the_page_says_it_does() {
    let refused =
        examples().filter_map(|(text, result)| Some((text, result.strip_prefix("refused: ")?)));
    let refused: Vec<_> = refused.collect();
    assert!(!refused.is_empty());
    for (text, cause) in refused {
        let output = App::offline(&rule(0, text)).run(&["check"]).await.exits(2).text();
        assert!(output.contains(cause), "{text}: {output}");
    }
}

#[tokio::test]
async fn a_variable_serves_the_whole_rule() {
    let mut scene = Scene::new(blocks("toml")[0]).await;
    scene.set("orders/o1", order(&scene)).await;
    scene.set("orders/empty", json!({})).await;
    assert!(scene.shake().await.iter().all(|reply| warnings(reply).is_empty()));
    assert_eq!(scene.fields("stats/orders").await, json!({"revenue": 10, "largest": 10}));
}
