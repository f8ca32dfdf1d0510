//! `search`, on Meilisearch itself.

use std::process::Command;

use axum::http::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Http, Op, Project, Scene, eventually, free_address, geopoint};
use crate::{Server, serve};

const KEY: &str = "a-master-key-for-the-tests";
const RULES: &str = r#"
    [search.products]
    source = "products/{id}"
    where = "!doc.hidden"
    engine = "meilisearch"
    url = "{env.SEARCH_URL}"
    key = "env.SEARCH_KEY"
    index = "products"
"#;

struct Meilisearch {
    server: Server,
    _data: TempDir,
}

impl Meilisearch {
    fn at(address: std::net::SocketAddr) -> Self {
        let data = TempDir::new().unwrap();
        let mut command = Command::new("meilisearch");
        command.args(["--no-analytics", "--master-key", KEY, "--http-addr", &address.to_string()]);
        Self { server: serve(command.current_dir(data.path()), address), _data: data }
    }

    async fn call(&self, method: Method, path: &str, body: Value) -> Value {
        let headers = [
            ("authorization", format!("Bearer {KEY}")),
            ("content-type", "application/json".into()),
        ];
        let headers = headers
            .into_iter()
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let body = if body.is_null() { String::new() } else { body.to_string() };
        Http::new(self.server.address)
            .send(method, path, headers.collect(), body.into())
            .await
            .unwrap()
            .json()
    }

    /// Waits for the task.
    async fn change(&self, method: Method, path: &str, body: Value) {
        let task = format!("/tasks/{}", self.call(method, path, body).await["taskUid"]);
        let status = async || self.call(Method::GET, &task, Value::Null).await["status"].take();
        eventually("a task", async || (status().await == "succeeded").then_some(())).await;
    }

    /// One field of each record, by the document's own ID.
    async fn shown(&self, field: &str) -> Value {
        let found =
            self.call(Method::GET, "/indexes/products/documents?limit=5000", Value::Null).await;
        let entry = |it: &Value| {
            (
                it.get("originalId").unwrap_or(&it["id"]).as_str().unwrap().to_owned(),
                it[field].clone(),
            )
        };
        found["results"]
            .as_array()
            .into_iter()
            .flatten()
            .map(entry)
            .collect::<serde_json::Map<_, _>>()
            .into()
    }
}

async fn scene_for(address: std::net::SocketAddr) -> Scene {
    let project = Project::new().await;
    let app =
        project.app(RULES).env("SEARCH_URL", format!("http://{address}/")).env("SEARCH_KEY", KEY);
    app.run(&["backfill"]).await.exits(0);
    Scene::of(project, app).await
}

async fn start() -> (Scene, Meilisearch) {
    let address = free_address();
    (scene_for(address).await, Meilisearch::at(address))
}

fn set(id: impl std::fmt::Display, fields: Value) -> Op {
    Op::Set(format!("products/{id}"), fields)
}

#[tokio::test]
async fn the_index_is_exact_under_any_delivery_and_for_any_id() {
    let (mut scene, engine) = start().await;
    let (second, mut rng) = (scene.app.serve().await, fastrand::Rng::with_seed(3));
    let ids =
        ["a", "A-b_9", "a b", "é", "a.b", "ann@example.com", &"x".repeat(511), &"x".repeat(512)];
    // From an index that does not exist yet.
    scene.set("products/a", json!({})).await;
    scene.apply([Op::Delete("products/a".into())]).await;
    for seed in 0..3 {
        for _ in 0..30 {
            let (id, n) = (rng.choice(ids).unwrap(), rng.u8(0..3));
            let product = json!({"n": n, "shopId": 1, "hidden": rng.u8(0..5) == 0, "price": 2.0, "at": geopoint(1.0, 2.5)});
            scene
                .batch([if rng.u8(0..5) == 0 {
                    Op::Delete(format!("products/{id}"))
                } else {
                    set(id, product)
                }])
                .await;
        }
        scene.triggers.settle_roughly(&[&scene.service, &second], seed).await;
        let products = scene.list("products").await;
        let right =
            products.iter().filter(|it| it["hidden"] != true).map(|it| (it.id(), it["n"].clone()));
        assert_eq!(engine.shown("n").await, right.collect::<Value>());
    }
    scene.app.run(&["verify", "--wait", "0"]).await.exits(0);
    assert_eq!(scene.parked().await.len(), 0);
}

#[tokio::test]
async fn a_task_that_fails_parks_its_own_record_and_loses_no_other() {
    let (mut scene, engine) = start().await;
    engine
        .change(
            Method::PATCH,
            "/indexes/products/settings",
            json!({"filterableAttributes": ["_geo"]}),
        )
        .await;
    let product = |n| {
        set(n, json!({"_geo": {"lat": if n == 7 { json!("north") } else { json!(n) }, "lng": 0}}))
    };
    scene.apply((0..20).map(product)).await;
    let [parked] = scene.parked().await.try_into().unwrap();
    assert_eq!(parked["document"], "products/7");
    assert!(parked["reason"].to_string().contains("invalid_document_geo_field"), "{parked}");
    assert_eq!(engine.shown("id").await.as_object().unwrap().len(), 19);
    scene.app.run(&["verify", "--wait", "0"]).await.exits(1);

    scene.apply([set(7, json!({}))]).await;
    scene.app.run(&["failed", "replay"]).await.exits(0);
    scene.app.run(&["verify", "--wait", "0"]).await.exits(0);
}

#[tokio::test]
async fn backfill_fills_an_index_in_batches_and_again_once_it_is_emptied() {
    let (mut scene, engine) = start().await;
    scene.apply_unseen((0..1200).map(|n| set(n, json!({"n": n})))).await;
    for _ in 0..2 {
        scene.app.run(&["verify", "--wait", "0"]).await.exits(1);
        assert_eq!(
            scene.app.run(&["backfill", "--json"]).await.exits(0).json()["rules"][0]["corrected"],
            1200
        );
        scene.app.run(&["verify", "--wait", "0"]).await.exits(0);
        assert_eq!(engine.shown("n").await["1199"], 1199);
        engine.change(Method::DELETE, "/indexes/products/documents", Value::Null).await;
    }
    assert!(engine.call(Method::GET, "/tasks", Value::Null).await["total"].as_i64() < Some(30));
}

#[tokio::test]
async fn what_came_while_it_was_down_is_indexed_once_it_is_up() {
    let address = free_address();
    let mut scene = scene_for(address).await;
    scene.batch((0..10).map(|n| set(n, json!({"n": n})))).await;
    for event in scene.changes().await {
        assert_eq!(scene.service.post(&event).await.status, 200);
    }
    let engine = Meilisearch::at(address);
    scene.shake().await;
    assert_eq!(engine.shown("n").await, (0..10).map(|n| (n.to_string(), n)).collect::<Value>());
}

#[tokio::test]
async fn a_wrong_key_parks_the_event_and_fails_verify() {
    let (mut scene, _engine) = start().await;
    scene.app = scene.app.clone().env("SEARCH_KEY", "not-the-right-one");
    scene.service = scene.app.serve().await;
    scene.apply([set(1, json!({}))]).await;
    assert!(
        scene.parked().await[0]["reason"]
            .to_string()
            .contains("answered 403: The provided API key is invalid")
    );
    assert!(scene.app.run(&["verify"]).await.exits(1).stderr.contains("answered 403"));
}
