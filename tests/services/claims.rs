//! `claims` and reads of users, on the Firebase Auth emulator.

use serde_json::{Value, json};

use crate::auth::Auth;
use crate::support::{Event, Op, Project, Reply, Scene, time_of};

const RULES: &str = "[claims.roles]\nsource = 'userClaims/{uid}'";
const ANN: &str = "userClaims/ann";

/// One instance, and a project with the user `ann`.
pub(crate) async fn with_ann(rules: &str) -> (Scene, Auth) {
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

const MEMBERS: &str = r#"
    [claims.teams]
    source = "teams/{team}/members/{id}"
    uid = "doc.uid"
    set."teams.{team}" = "doc.role"
    merge = true

    [claims.plan]
    source = "users/{uid}"
    set.plan = "doc.plan"
    set.admin = "doc.admin ? true : deleteField()"
    merge = true
"#;

#[tokio::test]
async fn merged_claims_follow_several_sources_and_keep_those_of_others() {
    let (mut scene, auth) = with_ann(MEMBERS).await;
    auth.add_user("bob").await;
    auth.set_claims("ann", json!({"foreign": [[1]], "teams": {"foreign": "x"}})).await;
    let (second, mut rng) = (scene.app.serve().await, fastrand::Rng::with_seed(2));
    for seed in 0..4 {
        for _ in 0..12 {
            let (member, uid) = (
                format!("teams/{}/members/m", rng.u8(0..3)),
                *rng.choice(&["ann", "bob"]).unwrap(),
            );
            scene
                .batch([match rng.u8(0..4) {
                    0 => Op::Delete(member),
                    1 => Op::Set(
                        format!("users/{uid}"),
                        json!({"plan": rng.u8(..), "admin": rng.bool()}),
                    ),
                    _ => Op::Set(member, json!({"uid": uid, "role": rng.u8(0..3)})),
                }])
                .await;
        }
        scene.triggers.settle_roughly(&[&scene.service, &second], seed).await;
        let mut right = json!({"ann": {"foreign": [[1]], "teams": {"foreign": "x"}}, "bob": {}});
        for member in scene.list_group("members").await {
            right[member["uid"].as_str().unwrap()]["teams"][&member.path()[6..7]] =
                member["role"].clone();
        }
        for user in scene.list("users").await {
            right[user.id()]["plan"] = user["plan"].clone();
            right[user.id()]
                .as_object_mut()
                .unwrap()
                .extend((user["admin"] == true).then(|| ("admin".into(), true.into())));
        }
        let bob = Some(auth.claims("bob").await).filter(|it| !it.is_null()).unwrap_or(json!({}));
        assert_eq!(json!({"ann": auth.claims("ann").await, "bob": bob}), right);
    }
}

#[tokio::test]
async fn without_merge_the_rules_claims_are_all_that_a_user_has() {
    let (mut scene, auth) = with_ann(&MEMBERS.replace("merge = true", "")).await;
    auth.set_claims("ann", json!({"foreign": 1})).await;
    set(&mut scene, "users/ann", json!({"plan": "pro", "email": "@"})).await;
    assert_eq!(auth.claims("ann").await, json!({"plan": "pro"}));
    let reply = set(&mut scene, "users/ann", json!({"plan": "pro", "email": "@@"})).await;
    assert_eq!(reply.outcome("plan"), "unchanged");
}

#[tokio::test]
async fn a_merged_document_takes_along_the_claims_that_it_had_before_the_rule() {
    let (mut scene, auth) = with_ann(&format!("{RULES}\nmerge = true")).await;
    scene.apply_unseen([Op::Set(ANN.into(), json!({"admin": true, "level": 1}))]).await;
    auth.set_claims("ann", json!({"admin": true, "level": 1, "foreign": 1})).await;
    set(&mut scene, ANN, json!({"level": 2})).await;
    assert_eq!(auth.claims("ann").await, json!({"level": 2, "foreign": 1}));
}

#[tokio::test]
async fn a_grant_that_is_too_large_is_parked_and_blocks_no_revocation() {
    let (mut scene, auth) = with_ann(MEMBERS).await;
    set(&mut scene, "users/ann", json!({"plan": 1, "admin": true})).await;
    let reply =
        set(&mut scene, "teams/a/members/m", json!({"uid": "ann", "role": "x".repeat(990)})).await;
    assert_eq!(reply.outcome("teams"), "parked");
    set(&mut scene, "users/ann", json!({"plan": 1})).await;
    assert_eq!(auth.claims("ann").await, json!({"plan": 1}));
}

#[tokio::test]
async fn a_user_is_read_by_uid_or_address_and_shows_no_password() {
    let rules = r#"
        [write.look]
        source = "asks/{id}"
        on = "created"
        read.by_uid = { user = "doc.key" }
        read.by_email = { email = "doc.key" }
        vars.user = "read.by_uid.exists ? read.by_uid : read.by_email"
        set.uid = "vars.user.exists ? vars.user.id : null"
        set.user = "vars.user.data.omit(['metadata', 'providerData'])"
        set.isDated = "vars.user.data.metadata.creationTime <= event.time"
    "#;
    let (mut scene, auth) = with_ann(rules).await;
    auth.add(json!({"localId": "bob", "email": "bob@example.com", "password": "hunter22", "displayName": "Bob"})).await;
    auth.set_claims("bob", json!({"admin": true})).await;
    let user = json!({
        "uid": "bob", "email": "bob@example.com", "emailVerified": false, "displayName": "Bob",
        "disabled": false, "customClaims": {"admin": true},
    });
    for (n, key) in ["bob", "BOB@example.com"].into_iter().enumerate() {
        set(&mut scene, &format!("asks/{n}"), json!({"key": key})).await;
        assert_eq!(
            scene.fields(&format!("asks/{n}")).await,
            json!({"key": key, "uid": "bob", "user": user, "isDated": true})
        );
    }
    for (n, key) in [json!("nobody"), json!("a@b@"), json!("x".repeat(200)), json!(""), json!(null)]
        .into_iter()
        .enumerate()
    {
        let reply = set(&mut scene, &format!("asks/none{n}"), json!({"key": key})).await;
        assert_eq!(reply.outcome("look"), "applied");
        assert_eq!(scene.fields(&format!("asks/none{n}")).await["user"], json!({}));
    }
}

#[tokio::test]
async fn a_grant_whose_delete_was_missed_is_not_given_again() {
    let (mut scene, auth) = with_ann(MEMBERS).await;
    set(&mut scene, "teams/a/members/m", json!({"uid": "ann", "role": "owner"})).await;
    scene.apply_unseen([Op::Delete("teams/a/members/m".into())]).await;
    set(&mut scene, "users/ann", json!({"plan": 1})).await;
    assert_eq!(auth.claims("ann").await, json!({"plan": 1}));
}
