//! Whatever call fails, and however, every kind of rule ends exact.

use std::time::Duration;

use futures::future::join_all;
use serde_json::json;

use super::trial::{NAMES, Trial};
use super::{deliver_in_time, post_in_time};
use crate::support::{Code, Event, Fault};

/// Longer than the service waits for one call.
const LATE: Duration = Duration::from_secs(5);

async fn every_rule_ends_exact_after_a_commit_meets(fault: Fault) {
    let mut trial = Trial::new().await;
    trial.break_each_rules_commit(fault);
    trial.change().await;
    trial.settle().await;
    trial.assert_each_rule_met_a_fault();
    trial.assert_exact().await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_a_dropped_connection() {
    every_rule_ends_exact_after_a_commit_meets(Fault::Disconnect).await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_a_stalled_commit() {
    every_rule_ends_exact_after_a_commit_meets(Fault::Stall).await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_a_commit_whose_reply_is_lost() {
    every_rule_ends_exact_after_a_commit_meets(Fault::LoseReply).await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_a_commit_that_succeeds_and_reports_failure() {
    every_rule_ends_exact_after_a_commit_meets(Fault::ReplaceReply(Code::Unavailable)).await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_aborted() {
    every_rule_ends_exact_after_a_commit_meets(Fault::Refuse(Code::Aborted)).await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_unavailable() {
    every_rule_ends_exact_after_a_commit_meets(Fault::Refuse(Code::Unavailable)).await;
}

#[tokio::test]
async fn every_rule_ends_exact_after_resource_exhausted() {
    every_rule_ends_exact_after_a_commit_meets(Fault::Refuse(Code::ResourceExhausted)).await;
}

#[tokio::test]
async fn a_commit_that_lands_after_its_retry_changes_nothing() {
    let mut trial = Trial::new().await;
    trial.break_each_rules_commit(Fault::Delay(LATE));
    trial.change().await;
    trial.settle().await;
    trial.assert_each_rule_met_a_fault();

    let held = trial.proxy.calls().into_iter().rfind(|call| call.fault.is_some()).unwrap();
    tokio::time::sleep_until((held.arrived + LATE + Duration::from_millis(500)).into()).await;
    trial.assert_exact().await;
}

#[tokio::test]
async fn every_rule_ends_exact_when_a_quarter_of_all_calls_fail_on_two_instances() {
    let mut trial = Trial::new().await;
    let second = trial.scene.app.serve().await;
    let faults = [
        Fault::Disconnect,
        Fault::LoseReply,
        Fault::ReplaceReply(Code::DeadlineExceeded),
        Fault::Refuse(Code::Aborted),
        Fault::Refuse(Code::Unavailable),
        Fault::Refuse(Code::ResourceExhausted),
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    trial.proxy.inject(move |_| rng.choice(faults).filter(|_| rng.u8(..4) == 0));
    trial.change().await;
    trial.scene.triggers.settle_roughly(&[&trial.scene.service, &second], 7).await;

    let calls = trial.proxy.calls();
    assert!(calls.iter().any(|call| call.fault.is_some() && !call.is_commit()));
    trial.assert_exact().await;
}

async fn every_rule_answers_503_and_recovers_when_all_calls_meet(fault: Fault) {
    let mut trial = Trial::new().await;
    trial.proxy.inject(move |_| Some(fault));
    trial.change().await;
    let events = trial.scene.triggers.take().await;

    let creates = events.iter().filter(|event| event.doc().id() == "new");
    let replies = join_all(creates.map(|event| post_in_time(&trial.scene.service, event))).await;
    let results: Vec<_> = replies.iter().map(|reply| (reply.status, reply.outcomes())).collect();
    assert_eq!(results, vec![(503, vec!["retry".to_owned()]); NAMES.len()], "{replies:#?}");
    assert_eq!(trial.scene.service.get("/health").await.status, 200);

    trial.proxy.heal();
    join_all(events.iter().map(|event| deliver_in_time(&trial.scene.service, event))).await;
    trial.settle().await;
    trial.assert_exact().await;
}

#[tokio::test]
async fn an_outage_is_answered_with_503_and_ends_without_a_restart() {
    every_rule_answers_503_and_recovers_when_all_calls_meet(Fault::Disconnect).await;
}

#[tokio::test]
async fn a_firestore_that_never_answers_gets_a_503_inside_the_deadline() {
    every_rule_answers_503_and_recovers_when_all_calls_meet(Fault::Stall).await;
}

#[tokio::test]
async fn a_lone_event_takes_two_round_trips_at_most() {
    const LATENCY: Duration = Duration::from_millis(250);
    let trial = Trial::new().await;
    trial.proxy.set_latency(LATENCY);
    for name in ["stamped", "derived", "counted", "summed", "written", "mirrored", "audited"] {
        let doc = trial.scene.project.set(&format!("{name}/lone"), json!({"n": 9})).await;
        trial.proxy.take_calls();
        assert_eq!(trial.scene.service.post(&Event::created(&doc)).await.outcome(name), "applied");

        // Calls that start less than a round trip apart are concurrent.
        let mut round_trips = trial.proxy.take_calls();
        round_trips.dedup_by(|later, first| later.arrived - first.arrived < LATENCY);
        assert!(matches!(round_trips.len(), 1 | 2), "{name}: {round_trips:#?}");
    }
}
