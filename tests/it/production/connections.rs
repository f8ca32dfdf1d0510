//! More calls than one connection carries, and a connection that has died unnoticed.

use std::time::Duration;

use serde_json::json;

use crate::support::{Event, Fault, Op, Scene, eventually};

const DERIVE: &str = "[derive.twice]\nsource = 'items/{id}'\nset.twice = 'doc.n * 2'";

#[tokio::test]
async fn calls_past_the_hundredth_do_not_wait_for_a_free_stream() {
    let (mut scene, proxy) = Scene::proxied(DERIVE).await;
    scene.apply([Op::Set("items/first".into(), json!({"n": 0}))]).await;
    scene.batch((0..150).map(|n| Op::Set(format!("items/{n}"), json!({"n": n})))).await;
    let events = scene.changes().await;
    proxy.take_calls();
    proxy.inject(|call| call.is_commit().then_some(Fault::Stall));

    let all_at_once = async {
        let lines = eventually("each event's commit", async || {
            let mut calls = proxy.calls();
            calls.retain(|call| call.is_commit());
            (calls.len() >= 150).then(|| calls.iter().map(|call| call.connection).collect())
        });
        let lines: std::collections::BTreeSet<_> = lines.await;
        proxy.heal();
        lines.len()
    };
    let (_, connections) = tokio::join!(scene.service.deliver_all(&events), all_at_once);
    assert!(connections > 1);
    assert_eq!(scene.sum("items", "twice").await, json!(149 * 150));
}

#[tokio::test]
async fn a_connection_that_stops_answering_is_replaced() {
    let (scene, proxy) = Scene::proxied(DERIVE).await;
    scene.service.deliver(&Event::created(&scene.set("items/a", json!({"n": 1})).await)).await;
    let dead = proxy.take_calls().last().expect("a call").connection;
    proxy.inject(move |call| (call.connection == dead).then_some(Fault::Stall));

    let event = Event::created(&scene.set("items/b", json!({"n": 2})).await);
    let delivered = tokio::time::timeout(Duration::from_secs(60), scene.service.deliver(&event));
    assert_eq!(delivered.await.expect("another connection").outcomes(), ["applied"]);
    assert_eq!(scene.fields("items/b").await["twice"], 4);
}
