//! Receivers that fail or are slow, deliveries that race, and instances that die.

use std::collections::HashMap;

use super::*;
use crate::support::{Code, Fault, Service, free_address};

const PLAIN: &str = "url = '{env.HOOK}/{order}'";

fn counts(requests: &[Received]) -> HashMap<&str, usize> {
    let mut counts = HashMap::new();
    requests.iter().for_each(|request| *counts.entry(request.target.as_str()).or_default() += 1);
    counts
}

/// Delivers an event, and those of its job.
async fn see_through(service: &Service, scene: &mut Scene, event: &Event) {
    service.deliver(event).await;
    scene.triggers.settle(service).await;
}

#[tokio::test]
async fn two_deliveries_at_once_to_two_instances_send_one_request() {
    let (mut scene, receiver) = wired(&on_orders(PLAIN), &[]).await;
    let second = scene.app.serve().await;
    for (round, millis) in [0, 300, 3000].into_iter().enumerate() {
        receiver.answer(move |_| Answer::ok().after(Duration::from_millis(millis)));
        scene.batch(numbered("orders", round as i64 * 10..round as i64 * 10 + 10)).await;
        let events = scene.changes().await;
        let twins: Vec<_> = events.iter().map(|event| event.clone().with_new_id()).collect();
        tokio::join!(scene.service.deliver_all(&events), second.deliver_all(&twins));
        scene.triggers.settle_roughly(&[&scene.service, &second], 1).await;
        let requests = receiver.take();
        assert_eq!((requests.len(), counts(&requests).len()), (10, 10));
    }
    assert_eq!(jobs(&scene.app).await, [Value::Null; 0]);
}

#[tokio::test]
async fn a_twin_that_is_acknowledged_leaves_a_job_in_case_the_sender_dies() {
    let (mut scene, receiver) = wired(&on_orders(PLAIN), &[]).await;
    let mut doomed = scene.app.serve().await;
    receiver.answer(|_| Answer::never());
    scene.set("orders/1", json!({})).await;
    let [event] = scene.held().await;
    tokio::select! {
        _ = see_through(&doomed, &mut scene, &event) => panic!("it was answered"),
        _ = eventually("the request", async || (receiver.count() > 0).then_some(())) => {}
    }
    doomed.kill();
    receiver.answer(|_| Answer::ok());
    assert_eq!(scene.service.post(&event).await.status, 200);
    scene.settle().await;
    // For a machine so busy that the first call was a job's already, whose event was lost here.
    if receiver.count() == 1
        && scene.service.post(&event).await.text.contains("its job has gone on")
    {
        scene.app.run(&["sweep", "--all"]).await.exits(0);
    }
    let [lost, again] = receiver.only();
    assert_eq!(lost.header("idempotency-key"), again.header("idempotency-key"));
    assert_eq!(jobs(&scene.app).await, [Value::Null; 0]);
}

#[tokio::test]
async fn a_receiver_that_is_down_draws_no_503_and_gets_everything_afterwards() {
    let rules =
        on_orders(PLAIN) + "\n[counter.orders]\nsource = 'orders/*'\ntarget = 'stats/orders'";
    let address = free_address();
    let mut scene = wired_to(&format!("http://{address}"), &rules, &[]).await;
    scene.batch(numbered("orders", 0..30)).await;
    for event in scene.changes().await {
        let reply = scene.service.deliver(&event).await;
        assert_eq!(reply.outcome("hook"), "applied");
    }
    assert_eq!(scene.service.metrics().await.events("hook", "retry"), 0);
    assert_eq!(scene.fields("stats/orders").await["count"], 30);
    let turns = turns(&mut scene).await;
    let reply = scene.service.post(turns.last().unwrap()).await;
    assert_eq!((reply.status, jobs(&scene.app).await.len()), (503, 30));
    assert_has(&reply.text, "cannot connect: connection refused");

    let receiver = Receiver::at(address).await;
    scene.service.deliver_all(&turns).await;
    finish_jobs(&mut scene).await;
    let requests = receiver.take();
    assert_eq!((requests.len(), counts(&requests).len()), (30, 30));
    assert_eq!((jobs(&scene.app).await.len(), scene.parked().await.len()), (0, 0));
}

#[tokio::test]
async fn what_may_pass_is_tried_again_and_any_other_refusal_is_parked_at_once() {
    let (mut scene, receiver) = wired(&on_orders(PLAIN), &[]).await;
    let (elsewhere, mut seen) = (Receiver::start().await, std::collections::HashSet::new());
    let location = elsewhere.url();
    receiver.answer(move |request| {
        match (&request.target[1..], seen.insert(request.target.clone())) {
            (_, false) => Answer::ok(),
            ("slow", _) => Answer::never(),
            ("429", _) => Answer::new(429, "").header("retry-after", 3),
            (status, _) => {
                Answer::new(status.parse().unwrap(), "no_way").header("location", &location)
            }
        }
    });
    let ids = ["307", "400", "401", "404", "408", "429", "500", "503", "slow"];
    scene.apply(ids.map(|id| set(format!("orders/{id}"), json!({})))).await;
    let requests = receiver.take();
    assert_eq!(ids.map(|id| counts(&requests)[&*format!("/{id}")]), [1, 1, 1, 1, 2, 2, 2, 2, 2]);
    let limited: Vec<_> = requests.iter().filter(|request| request.target == "/429").collect();
    assert!(limited[1].at - limited[0].at >= Duration::from_millis(2990));
    assert_eq!(limited[0].header("idempotency-key"), limited[1].header("idempotency-key"));
    let reasons = reasons(&scene).await;
    assert_eq!((reasons.len(), elsewhere.count()), (4, 0));
    assert_has(&reasons.concat(), "answered 400: no_way");
    assert_has(&reasons.concat(), "a redirect is not followed");

    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(targets(&receiver.take()), ["/307", "/400", "/401", "/404"]);
}

#[tokio::test]
async fn one_item_that_fails_holds_up_no_other_and_none_is_sent_again() {
    let (mut scene, receiver) =
        wired(&on_orders("each.from = 'users/*'\nurl = '{env.HOOK}/{item.id}'"), &[]).await;
    let mut failures = 0;
    receiver.answer(move |request| match request.target.as_str() {
        "/0003" => Answer::new(400, ""),
        "/0005" if failures < 2 => {
            failures += 1;
            Answer::new(500, "")
        }
        _ => Answer::ok(),
    });
    scene.apply_unseen(numbered("users", 0..250)).await;
    scene.apply([set("orders/1", json!({}))]).await;
    let requests = receiver.take();
    assert_eq!(
        (requests.len(), counts(&requests).len(), counts(&requests)["/0005"]),
        (252, 250, 3)
    );
    assert_eq!((scene.parked().await.len(), jobs(&scene.app).await.len()), (1, 1));

    // What it has done is remembered for as long as it is parked.
    let [dedup] = scene.list("_afterwrite/rule.hook/_afterwrite_events").await.try_into().unwrap();
    assert!(dedup["expireAt"].is_null());
    receiver.answer(|_| Answer::ok());
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(
        (targets(&receiver.take()), jobs(&scene.app).await.len()),
        (vec!["/0003".into()], 0)
    );
}

#[tokio::test]
async fn a_fan_out_that_is_killed_half_way_repeats_at_most_one_round() {
    let rules = on_orders("each = 'lists.range(1000)'\nurl = '{env.HOOK}/{item}'\nbody = 'item'");
    let (mut scene, receiver) = wired(&rules, &[]).await;
    let mut doomed = scene.app.serve().await;
    receiver.answer(|request| match request.json().as_i64() < Some(450) {
        true => Answer::ok(),
        false => Answer::never(),
    });
    scene.set("orders/1", json!({})).await;
    let [event] = scene.held().await;
    tokio::select! {
        _ = see_through(&doomed, &mut scene, &event) => panic!("it was finished"),
        _ = eventually("half of it", async || (receiver.count() > 450).then_some(())) => {}
    }
    doomed.kill();
    receiver.answer(|_| Answer::ok());
    scene.app.run(&["sweep", "--all"]).await.exits(0);
    scene.service.deliver(&event).await;
    scene.settle().await;
    let requests = receiver.take();
    assert!(counts(&requests).len() == 1000 && requests.len() <= 1100, "{}", requests.len());
    assert!((0..400).all(|n| counts(&requests)[&*format!("/{n}")] == 1));
}

#[tokio::test]
async fn no_more_than_a_hundred_calls_of_a_rule_are_in_flight() {
    let (mut scene, receiver) =
        wired(&on_orders("each = 'lists.range(60)'\nurl = '{env.HOOK}'"), &[]).await;
    receiver.answer(|_| Answer::ok().after(Duration::from_secs(1)));
    scene.apply(numbered("orders", 0..5)).await;
    assert_eq!(receiver.count(), 300);
    assert!((60..=100).contains(&receiver.most_open()), "{}", receiver.most_open());
}

#[tokio::test]
async fn a_long_timeout_is_waited_out_by_a_job_and_never_by_the_event() {
    let (mut scene, receiver) =
        wired(&on_orders("url = '{env.HOOK}'\ntimeout = 30\nset.said = 'reply.body'"), &[]).await;
    receiver.answer(|_| Answer::new(200, "at last").after(Duration::from_secs(9)));
    let reply = scene.service.deliver(&created(&scene, "orders/1", json!({})).await).await;
    assert_eq!((reply.outcome("hook"), receiver.count()), ("applied".into(), 0));
    finish_jobs(&mut scene).await;
    assert_eq!((scene.fields("orders/1").await, receiver.count()), (json!({"said": "at last"}), 1));
}

#[tokio::test]
async fn a_condition_that_held_is_not_asked_again_at_a_retry() {
    let rules =
        on_orders("read.shop = 'shops/1'\nwhen = 'read.shop.data.open'\nurl = '{env.HOOK}'");
    let (mut scene, receiver) = wired(&rules, &[]).await;
    receiver.answer(|_| Answer::new(500, ""));
    scene.set("shops/1", json!({"open": true})).await;
    scene.service.deliver(&created(&scene, "orders/1", json!({})).await).await;
    receiver.answer(|_| Answer::ok());
    scene.apply([set("shops/1", json!({"open": false})), set("orders/2", json!({}))]).await;
    let sent: Vec<_> =
        receiver.take().into_iter().filter(|request| request.status == 200).collect();
    assert_eq!(Vec::from_iter(sent.iter().map(|it| it.json()["document"].clone())), ["orders/1"]);
}

#[tokio::test]
async fn a_hiccup_of_firestore_after_the_call_repeats_no_request() {
    for keys in ["", "set.calls = 'increment(1)'"] {
        let (project, receiver) = (Project::new().await, Receiver::start().await);
        let proxy = std::sync::Arc::new(project.proxy().await);
        let app = project.app(&on_orders(&format!("{PLAIN}\n{keys}"))).via(&proxy);
        let mut scene = Scene::of(project, app.env("HOOK", receiver.url())).await;
        let faults = [Fault::Refuse(Code::Unavailable), Fault::ReplaceReply(Code::Unavailable)];
        let mut faults = faults.into_iter();
        receiver.answer(move |_| {
            faults.next().into_iter().for_each(|fault| proxy.inject_once("Commit", fault));
            Answer::ok()
        });
        for order in ["orders/1", "orders/2"] {
            scene.set(order, json!({})).await;
            scene.settle().await;
            assert!(keys.is_empty() || scene.fields(order).await["calls"] == 1);
        }
        assert_eq!(targets(&receiver.take()), ["/1", "/2"]);
    }
}

#[tokio::test]
async fn a_paused_rule_sends_nothing_and_a_cancelled_job_is_not_taken_up() {
    let (mut scene, receiver) =
        wired(&on_orders("url = '{env.HOOK}/{order}'\ntimeout = 20"), &[]).await;
    let event = created(&scene, "orders/1", json!({})).await;
    scene.service.deliver(&event).await;
    scene.app.run(&["jobs", "cancel", "--all"]).await.exits(0);
    assert!(scene.settle().await.iter().all(|reply| reply.outcomes() == ["duplicate"]));

    scene.app.run(&["pause", "hook"]).await.exits(0);
    scene.service = scene.app.serve().await;
    scene.apply([set("orders/2", json!({}))]).await;
    assert!(receiver.count() == 0 && !scene.triggers.take().await.iter().any(is_turn));
}

#[tokio::test]
async fn many_refusals_stop_a_fan_out_only_if_nothing_passes() {
    let rules =
        on_orders("each = 'lists.range(1500)'\nurl = '{env.HOOK}'\nbody = 'item % 10 == 0'");
    let (mut scene, receiver) = wired(&rules, &[]).await;
    receiver.answer(|_| Answer::new(401, ""));
    scene.apply([set("orders/1", json!({}))]).await;
    assert_has(&reasons(&scene).await[0], "1000 calls are owed, and the other items wait");
    receiver.take();

    receiver.answer(|request| Answer::new(if request.body == "true" { 200 } else { 400 }, ""));
    scene.app.run(&["failed", "replay"]).await.exits(1);
    assert_eq!(receiver.take().len(), 1500);
    receiver.answer(|_| Answer::ok());
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(receiver.take().len(), 1350);
}
