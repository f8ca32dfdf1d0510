//! Work that outgrows its request.

use super::*;
use crate::rules::helpers::refuse_writes;
use crate::support::{Code, Fault, Proxy, eventually};

const RULES: &str = r#"
[write.pay]
source = "rounds/{round}"
on = "created"
each.from = "members/*"
set.paid = "increment(1)"
"#;

/// A job that has done its first request, and the event for that.
async fn under_way() -> (Scene, Proxy, Event) {
    let (mut scene, proxy) = Scene::proxied(RULES).await;
    scene.apply_unseen(numbered("members", 0..MANY)).await;
    let event = created(&scene, "rounds/1", json!({})).await;
    let reply = scene.service.post(&event).await;
    assert!(
        reply.status == 200 && reply.detail("pay").contains("a job does the rest"),
        "{reply:?}"
    );
    (scene, proxy, event)
}

async fn assert_each_paid_once(scene: &Scene) {
    let members = scene.list("members").await;
    assert!(members.len() == MANY as usize && members.iter().all(|member| member["paid"] == 1));
    assert_eq!((jobs(&scene.app).await.len(), scene.parked().await.len()), (0, 0));
    assert_eq!(scene.list_group("_afterwrite_chunks").await.len(), 0);
    let left = scene.list_group("_afterwrite_events").await;
    assert!(left.iter().all(|dedup| !dedup["expireAt"].is_null()), "{left:?}");
}

#[tokio::test]
async fn a_job_is_listed_and_finishes_through_its_own_events_on_any_instance() {
    let (mut scene, _proxy, event) = under_way().await;
    let [job] = jobs(&scene.app).await.try_into().unwrap();
    assert_eq!(
        json!([job["rule"], job["document"], job["parked"]]),
        json!(["pay", "rounds/1", null])
    );
    let text = scene.app.run(&["jobs", "list", "--rule", "pay"]).await.exits(0).stdout;
    assert!(
        text.contains(&format!("pay  rounds/1  {} done", scene.sum("members", "paid").await))
            && text.ends_with("1 job stored.\n"),
        "{text}"
    );
    assert_eq!(scene.outcome(&event).await, "duplicate");

    let other = scene.app.serve().await;
    scene.triggers.settle_roughly(&[&scene.service, &other], 1).await;
    assert_eq!(scene.outcome(&event).await, "duplicate");
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn a_job_goes_on_across_kills_and_lost_replies() {
    let (mut scene, proxy, _) = under_way().await;
    let [turn] = turns(&mut scene).await.try_into().unwrap();
    for (member, fault) in [("members/0600", Fault::LoseReply), ("members/1100", Fault::Stall)] {
        proxy.take_calls();
        proxy.inject(move |call| call.writes.contains(&member.into()).then_some(fault));
        let struck = eventually("the fault", async || {
            proxy.calls().into_iter().find(|it| it.fault.is_some())
        });
        // A turn may end before that member, and leave it to the next.
        tokio::select! {
            _ = struck => {}
            _ = scene.service.try_post(&turn) => {}
        }
        scene.service.kill();
        proxy.heal();
        scene.service = scene.app.serve().await;
    }
    scene.service.deliver(&turn).await;
    finish_jobs(&mut scene).await;
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn a_cancelled_job_stays_so_whatever_is_delivered() {
    let (mut scene, _proxy, event) = under_way().await;
    let paid = scene.sum("members", "paid").await;
    let id = jobs(&scene.app).await[0]["id"].as_str().unwrap()[..8].to_owned();
    assert!(scene.app.run(&["jobs", "cancel"]).await.exits(2).stderr.contains("name the jobs"));
    assert!(
        scene
            .app
            .run(&["jobs", "cancel", "zz"])
            .await
            .exits(2)
            .stderr
            .contains("no job has the ID")
    );
    assert_eq!(scene.app.run(&["jobs", "cancel", &id]).await.exits(0).stdout, "Cancelled 1 job.\n");

    finish_jobs(&mut scene).await;
    assert_eq!(scene.outcome(&event).await, "duplicate");
    assert_eq!((scene.sum("members", "paid").await, jobs(&scene.app).await.len()), (paid, 0));
}

#[tokio::test]
async fn a_job_that_cannot_go_on_is_parked_at_that_item_and_replayed_from_there() {
    let (mut scene, proxy, event) = under_way().await;
    refuse_writes(&proxy, "members/0700");
    finish_jobs(&mut scene).await;
    assert_eq!(scene.outcome(&event).await, "parked");
    let ([job], [parked]) =
        (jobs(&scene.app).await.try_into().unwrap(), scene.parked().await.try_into().unwrap());
    assert!(job["parked"].as_str().unwrap().contains("Firestore refused"), "{job}");
    assert_eq!((&job["done"], &job["id"]), (&json!(700), &parked["id"]));

    proxy.heal();
    scene.app.run(&["failed", "replay"]).await.exits(0);
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn a_job_follows_its_rule_through_a_rename() {
    let (mut scene, _proxy, event) = under_way().await;
    scene.deploy(&RULES.replace("write.pay", "write.reward")).await;
    finish_jobs(&mut scene).await;
    assert_eq!(scene.outcome(&event).await, "duplicate");
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn a_job_waits_while_a_revision_may_have_its_rule_and_is_parked_once_none_can() {
    for rules in [
        RULES.replace("members/*", "guests/*"),
        RULES.replace("created", "deleted"),
        "[log.x]\nsource = 'x/{id}'".into(),
    ] {
        let (mut scene, _proxy, _) = under_way().await;
        scene.deploy(&rules).await;
        let [turn] = turns(&mut scene).await.try_into().unwrap();
        assert_eq!(scene.service.post(&turn).await.status, 503);

        // The old revision was last seen long ago.
        let mut control = scene.fields("_afterwrite/control").await;
        let seen = control["rules"]["pay"]["seen"].as_object_mut().unwrap();
        seen.values_mut().for_each(|at| {
            *at = crate::support::timestamp(chrono::Utc::now() - chrono::TimeDelta::hours(1))
        });
        scene.service.kill();
        scene.set("_afterwrite/control", control).await;
        scene.deploy(&rules).await;
        assert_eq!(scene.outcome(&turn).await, "parked", "{rules}");
        assert!(jobs(&scene.app).await[0]["parked"].as_str().unwrap().contains("cancel the job"));

        if rules.contains("guests") {
            scene.app.run(&["failed", "drop", "--all"]).await.exits(0);
            assert_eq!(jobs(&scene.app).await.len(), 0);
        } else {
            scene.deploy(RULES).await;
            scene.app.run(&["failed", "replay"]).await.exits(0);
            assert_each_paid_once(&scene).await;
        }
    }
}

#[tokio::test]
async fn a_pause_holds_a_job_and_resume_wakes_it() {
    let (mut scene, _proxy, _) = under_way().await;
    let paid = scene.sum("members", "paid").await;
    scene.app.run(&["pause", "pay"]).await.exits(0);
    scene.service = scene.app.serve().await;
    finish_jobs(&mut scene).await;
    scene.app.run(&["sweep", "--all"]).await.exits(0);
    assert_eq!(scene.sum("members", "paid").await, paid);

    scene.app.run(&["resume", "pay"]).await.exits(0);
    finish_jobs(&mut scene).await;
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn sweep_finishes_a_job_that_gets_no_event() {
    let (scene, _proxy, _) = under_way().await;
    assert_eq!(scene.app.run(&["sweep", "--json"]).await.exits(0).json()["finishedJobs"], 0);
    assert!(scene.app.run(&["sweep", "--all"]).await.exits(0).stdout.contains("Finished 1 job."));
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn a_list_that_was_read_stays_as_it_was_for_the_whole_job() {
    let rules = RULES.replace(
        "each.from = \"members/*\"",
        "read.team = 'teams/t'\neach = 'read.team.data.ids'\ntarget = 'members/{item}'",
    );
    let mut scene = Scene::new(&rules).await;
    let team = |ids: Vec<i64>| set("teams/t", json!({"ids": ids}));
    scene
        .apply_unseen(
            numbered("members", 1000..1000 + MANY)
                .into_iter()
                .chain([team((1000..1000 + MANY).collect())]),
        )
        .await;
    scene.service.deliver(&created(&scene, "rounds/1", json!({})).await).await;
    scene.batch([team((1000..1000 + MANY).rev().collect())]).await;
    finish_jobs(&mut scene).await;
    assert_each_paid_once(&scene).await;
}

#[tokio::test]
async fn a_job_waits_for_an_index_and_the_users_event_does_not() {
    let mut scene = Scene::new("[delete.likes]\nsource = 'users/{uid}'\neach = { from = '**/likes/*', equals.by = 'params.uid' }").await;
    scene
        .apply_unseen([set("users/ann", json!({})), set("posts/1/likes/1", json!({"by": "ann"}))])
        .await;
    scene.production().indexes_built = false;
    let reply = scene.service.post(&deleted(&scene, "users/ann").await).await;
    assert!(reply.status == 200 && warnings(&reply).contains("lacks an index"), "{reply:?}");
    let [turn] = turns(&mut scene).await.try_into().unwrap();
    assert_eq!(scene.service.post(&turn).await.status, 503);

    scene.production().indexes_built = true;
    scene.service.deliver(&turn).await;
    assert_eq!((paths(&scene).await.len(), jobs(&scene.app).await.len()), (0, 0));
}

#[tokio::test]
async fn a_copy_leaves_its_work_to_its_job_once_that_has_shown_life() {
    let (mut scene, proxy) =
        Scene::proxied("[copy.kit]\nsource = 'users/{id}'\nfrom = 'kit'\nto = 'users/{id}/items'")
            .await;
    scene.apply_unseen(numbered("kit", 0..MANY)).await;
    // Alone, it never gets past the first page.
    proxy.inject(|call| {
        call.writes.contains(&"users/1/items/0500".into()).then_some(Fault::Refuse(Code::Aborted))
    });
    let event = created(&scene, "users/1", json!({})).await;
    let Scene { triggers, service, .. } = &mut scene;
    let take_over = async {
        let turn =
            eventually("its job", async || triggers.take().await.into_iter().find(is_turn)).await;
        service.deliver(&turn).await;
    };
    tokio::join!(service.deliver(&event), take_over);
    assert!(scene.count("users/1/items").await < MANY);

    proxy.heal();
    finish_jobs(&mut scene).await;
    assert_eq!((scene.count("users/1/items").await, jobs(&scene.app).await.len()), (MANY, 0));
}
