//! `claims`, on the Firebase Auth emulator. It needs Node, so plain `cargo test` leaves it out:
//!
//! ```sh
//! npm ci --prefix tests/claims --ignore-scripts
//! cargo test --test claims
//! ```

mod auth;
#[path = "../it/support/mod.rs"]
mod support;

use serde_json::{Value, json};

use auth::Auth;
use support::{Event, Project, Reply, Scene, time_of};

const RULES: &str = "[claims.roles]\nsource = 'userClaims/{uid}'";
const ANN: &str = "userClaims/ann";

/// One instance, and a project with the user `ann`.
async fn with_ann(rules: &str) -> (Scene, Auth) {
    let project = Project::new().await;
    let auth = Auth::of(&project.id);
    auth.add_user("ann").await;
    let app = project.app(rules).env("FIREBASE_AUTH_EMULATOR_HOST", auth.address.to_string());
    (Scene::of(project, app).await, auth)
}

/// Writes a document and settles. Returns the reply to that change.
async fn set(scene: &mut Scene, path: &str, fields: Value) -> Reply {
    scene.set(path, fields).await;
    scene.settle().await.remove(0)
}

#[track_caller]
fn assert_parked(reply: &Reply, cause: &str) {
    assert_eq!((reply.status, reply.outcome("roles")), (200, "parked".into()));
    assert!(reply.detail("roles").contains(cause), "{reply:?}");
}

#[tokio::test]
async fn a_document_replaces_its_users_claims() {
    let (mut scene, auth) = with_ann(RULES).await;
    auth.add_user("bob").await;
    for claims in
        [json!({"admin": true, "teams": ["Å"], "quota": {"gb": 1.5}}), json!({"level": 2})]
    {
        set(&mut scene, ANN, claims.clone()).await;
        assert_eq!(auth.claims("ann").await, claims);
    }
    assert_eq!(auth.claims("bob").await, json!(null));
}

#[tokio::test]
async fn last_committed_is_stamped_once_per_change_and_is_no_claim() {
    let (mut scene, auth) = with_ann(RULES).await;
    for level in 1..=2 {
        let written = scene.merge(ANN, json!({"level": level})).await;
        let outcomes: Vec<_> = scene.settle().await.iter().map(|r| r.outcome("roles")).collect();

        assert_eq!(outcomes, ["applied", "unchanged"]);
        let stamp = time_of(&scene.fields(ANN).await["_lastCommitted"]);
        assert!(stamp.timestamp_millis() >= written.update_time.timestamp_millis());
        assert_eq!(auth.claims("ann").await, json!({"level": level}));
    }
}

#[tokio::test]
async fn a_delete_clears_the_claims_and_the_document_stays_deleted() {
    let (mut scene, auth) = with_ann(RULES).await;
    set(&mut scene, ANN, json!({"admin": true})).await;
    scene.delete(ANN).await;
    scene.settle().await;
    assert_eq!(auth.claims("ann").await, json!({}));
    assert_eq!(scene.get(ANN).await, None);
}

#[tokio::test]
async fn a_late_event_does_not_give_back_a_revoked_claim() {
    let (mut scene, auth) = with_ann(RULES).await;
    scene.set(ANN, json!({"admin": true})).await;
    scene.set(ANN, json!({"admin": false})).await;
    let mut events = scene.triggers.take().await;
    events.retain(|event| !event.is_bookkeeping());

    assert_eq!(events.len(), 2);
    for event in events.iter().rev() {
        scene.service.deliver(event).await;
        assert_eq!(auth.claims("ann").await, json!({"admin": false}));
    }
}

#[tokio::test]
async fn a_late_delete_does_not_clear_the_claims_of_a_recreated_document() {
    let (mut scene, auth) = with_ann(RULES).await;
    let first = scene.set(ANN, json!({"level": 1})).await;
    scene.delete(ANN).await;
    scene.triggers.take().await;
    set(&mut scene, ANN, json!({"level": 2})).await;

    scene.service.deliver(&Event::deleted(&first)).await;
    assert_eq!(auth.claims("ann").await, json!({"level": 2}));
}

#[tokio::test]
async fn claims_follow_the_latest_state_beside_every_other_rule_in_any_order() {
    let (mut scene, auth) = with_ann(include_str!("../it/rules/example.toml")).await;
    let second = scene.app.serve().await;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut latest = [("ann", json!({})), ("bob", json!({})), ("cyd", json!({}))];
    auth.add_user("bob").await;
    auth.add_user("cyd").await;
    for seed in 0..3 {
        for (uid, claims) in &mut latest {
            let path = format!("userClaims/{uid}");
            for _ in 0..4 {
                *claims = json!({"level": rng.u32(..)});
                scene.set(&path, claims.clone()).await;
                if rng.u8(..3) == 0 {
                    *claims = json!({});
                    scene.delete(&path).await;
                }
            }
        }
        scene.triggers.settle_roughly(&[&scene.service, &second], seed).await;
        for (uid, claims) in &latest {
            assert_eq!(auth.claims(uid).await, *claims, "{uid}");
        }
    }
}

#[tokio::test]
async fn claims_over_1000_bytes_are_parked_and_the_former_ones_stay() {
    let (mut scene, auth) = with_ann(RULES).await;
    let of_size = |bytes: usize| json!({"a": "x".repeat(bytes - r#"{"a":""}"#.len())});
    assert_eq!(set(&mut scene, ANN, of_size(1000)).await.outcome("roles"), "applied");

    assert_parked(&set(&mut scene, ANN, of_size(1001)).await, "1001 bytes");
    assert_eq!(auth.claims("ann").await, of_size(1000));
    assert_eq!(scene.fields(ANN).await, of_size(1001));
}

#[tokio::test]
async fn a_reserved_claim_is_parked_by_name_and_its_replay_sends_the_corrected_document() {
    let (mut scene, auth) = with_ann(RULES).await;
    assert_parked(&set(&mut scene, ANN, json!({"admin": true, "sub": "bob"})).await, "`sub`");
    assert_eq!(auth.claims("ann").await, json!(null));
    scene.app.run(&["failed", "replay"]).await.exits(1);

    set(&mut scene, ANN, json!({"admin": false})).await;
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(auth.claims("ann").await, json!({"admin": false}));
}

#[tokio::test]
async fn an_unknown_user_is_parked_and_replayed_once_there_is_one() {
    let (mut scene, auth) = with_ann(RULES).await;
    assert_parked(&set(&mut scene, "userClaims/bob", json!({"admin": true})).await, "no user");

    auth.add_user("bob").await;
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_eq!(auth.claims("bob").await, json!({"admin": true}));
}

#[tokio::test]
async fn the_delete_of_a_deleted_users_document_is_not_parked() {
    let (mut scene, auth) = with_ann(RULES).await;
    set(&mut scene, ANN, json!({"admin": true})).await;
    auth.delete_user("ann").await;
    scene.delete(ANN).await;
    assert_eq!(scene.settle().await[0].outcome("roles"), "applied");
}

#[tokio::test]
async fn an_outage_of_auth_is_retried_and_not_parked() {
    let (scene, auth) = with_ann(RULES).await;
    let cut_off = scene.app(RULES).serve().await;
    let event = Event::created(&scene.set(ANN, json!({"admin": true})).await);

    let reply = cut_off.post(&event).await;
    assert_eq!((reply.status, reply.outcome("roles")), (503, "retry".into()));
    assert_eq!(scene.fields(ANN).await, json!({"admin": true}));
    scene.service.deliver(&event).await;
    assert_eq!(auth.claims("ann").await, json!({"admin": true}));
}

#[tokio::test]
async fn a_redelivery_mends_what_a_delivery_that_died_had_sent() {
    let (scene, auth) = with_ann(RULES).await;
    let event = Event::created(&scene.set(ANN, json!({"admin": false})).await);
    scene.service.deliver(&event).await;
    auth.set_claims("ann", json!({"admin": true})).await;

    assert_eq!(scene.service.deliver(&event).await.outcome("roles"), "duplicate");
    assert_eq!(auth.claims("ann").await, json!({"admin": false}));
}
