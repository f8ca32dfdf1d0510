//! Firestore misbehaves, clients hang up and instances compete: the result is still exact.

use std::cell::Cell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use futures::future::join_all;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::{
    App, Call, Code, Doc, Event, Fault, Op, Project, Proxy, Reply, Service, Triggers, eventually,
    timestamp,
};

/// Eventarc delivers an event again if it has no reply by then.
const DEADLINE: Duration = Duration::from_secs(10);
/// Longer than the service waits for one call.
const LATE: Duration = Duration::from_secs(5);

/// Each rule has a source collection of its own name, and writes under `NAME` or `NAME_out`.
const RULES: &str = r#"
[timestamps.stamped]
source = "stamped/{id}"

[derive.derived]
source = "derived/{id}"
set.twice = "doc.n * 2"

[counter.counted]
source = "counted/{id}"
target = "counted_out/all"

[counter.sharded]
source = "sharded/{id}"
target = "sharded_out/all"
shards = 3

[aggregate.summed]
source = "summed/{id}"
target = "summed_out/all"
fields.sum = "sum(doc.n)"
fields.min = "min(doc.n)"
fields.values = "distinct(doc.n)"

[write.written]
source = "written/{id}"
target = "written_out/all"
set.changes = "increment(1)"

[write.mirrored]
source = "mirrored/{id}"
on = ["created", "updated"]
target = "mirrored_out/{id}"
set.n = "doc.n"

[audit.audited]
source = "audited/{id}"
collection = "audited_out"

[copy.copied]
source = "copied/{id}"
from = "templates"
to = "copied_out/{id}/items"
"#;

const NAMES: [&str; 9] = [
    "stamped", "derived", "counted", "sharded", "summed", "written", "mirrored", "audited",
    "copied",
];

/// Every kind of rule behind a proxy, and the same few changes to each one's source.
struct Scene {
    project: Project,
    proxy: Proxy,
    triggers: Triggers,
    app: App,
    service: Service,
    /// The commit time of [`Self::change`].
    changed: Value,
}

impl Scene {
    async fn new() -> Self {
        let project = Project::new().await;
        let template = |n| Op::Set(format!("templates/{n}"), json!({"n": n}));
        project.batch((0..3).map(template)).await;
        let (proxy, triggers) = (project.proxy().await, project.triggers().await);
        let app = project.app(RULES).via(&proxy);
        let service = app.serve().await;
        let mut scene = Self { project, proxy, triggers, app, service, changed: Value::Null };
        // Once these are through the rules have started, and any later call is an event's.
        scene.write(&[("edited", Some(5)), ("deleted", Some(1))]).await;
        scene.settle().await;
        scene.proxy.take_calls();
        scene
    }

    /// Sets `n` of each document, or deletes it, in every source collection.
    async fn write(&self, changes: &[(&str, Option<i64>)]) -> Value {
        let ops = NAMES.iter().flat_map(|name| {
            changes.iter().map(move |(id, n)| match n {
                Some(n) => Op::Merge(format!("{name}/{id}"), json!({"n": n})),
                None => Op::Delete(format!("{name}/{id}")),
            })
        });
        timestamp(self.project.batch(ops).await)
    }

    /// Two creates, an update, and the delete of the minimum.
    async fn change(&mut self) {
        let changes =
            [("new", Some(3)), ("newer", Some(4)), ("edited", Some(7)), ("deleted", None)];
        self.changed = self.write(&changes).await;
    }

    /// Delivers all events at once, each until it is acknowledged, and then their echoes.
    async fn settle(&mut self) {
        for _ in 0..10 {
            let mut events = self.triggers.take().await;
            events.retain(|event| !event.is_bookkeeping());
            if events.is_empty() {
                return;
            }
            join_all(events.iter().map(|event| deliver_in_time(&self.service, event))).await;
        }
        panic!("the writes do not settle");
    }

    /// Breaks the first commit that carries each rule's effect.
    fn break_each_rules_commit(&self, fault: Fault) {
        let mut spared = HashSet::from(NAMES);
        self.proxy.inject(move |call| {
            let before = spared.len();
            spared.retain(|name| !writes_for(call, name));
            (spared.len() < before).then_some(fault)
        });
    }

    fn assert_each_rule_met_a_fault(&self) {
        let calls = self.proxy.calls();
        for name in NAMES {
            let met = calls.iter().any(|call| call.fault.is_some() && writes_for(call, name));
            assert!(met, "no commit of {name} was broken");
        }
    }

    /// What [`Self::change`] must lead to.
    async fn assert_exact(&self) {
        let db = &self.project;
        for name in NAMES {
            assert_eq!(db.get(&format!("{name}/deleted")).await, None);
        }
        for doc in db.list("stamped").await {
            assert_eq!(doc["createdAt"], timestamp(doc.create_time), "{doc:?}");
            assert_eq!(doc["updatedAt"], self.changed, "{doc:?}");
        }
        assert_eq!(column(db.list("derived").await, "twice"), json!([14, 6, 8]));
        assert_eq!(db.fields("counted_out/all").await, json!({"count": 3}));
        assert_eq!(db.fields("sharded_out/all").await, json!({"count": 3, "num_shards": 3}));
        assert_eq!(db.sum("sharded_out/all/shards", "count").await, json!(3));
        let summed = json!({"sum": 14, "min": 3, "values": [3, 4, 7]});
        assert_eq!(db.fields("summed_out/all").await, summed);
        assert_eq!(db.fields("written_out/all").await, json!({"changes": 6}));
        assert_eq!(column(db.list("mirrored_out").await, "n"), json!([1, 7, 3, 4]));
        assert_eq!(db.count("audited_out").await, 6);
        assert_eq!(db.list_group("items").await.len(), 4 * 3);
    }
}

fn writes_for(call: &Call, rule: &str) -> bool {
    call.writes.iter().any(|path| path.starts_with(rule))
}

fn column(docs: Vec<Doc>, field: &str) -> Value {
    docs.iter().map(|doc| doc[field].clone()).collect()
}

/// Posts once. A fault may cost a 503, but neither the deadline nor the event.
async fn post_in_time(service: &Service, event: &Event) -> Reply {
    let start = Instant::now();
    let reply = service.post(event).await;
    assert!(start.elapsed() < DEADLINE, "the reply to the {event:?} missed the deadline");
    assert!(matches!(reply.status, 200 | 503), "{reply:?}");
    assert!(!reply.outcomes().contains(&"parked".to_owned()), "{reply:?}");
    reply
}

async fn deliver_in_time(service: &Service, event: &Event) {
    eventually("the service to recover", async || {
        post_in_time(service, event).await.acknowledged().then_some(())
    })
    .await;
}

async fn every_rule_ends_exact_after_a_commit_meets(fault: Fault) {
    let mut scene = Scene::new().await;
    scene.break_each_rules_commit(fault);
    scene.change().await;
    scene.settle().await;
    scene.assert_each_rule_met_a_fault();
    scene.assert_exact().await;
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
    let mut scene = Scene::new().await;
    scene.break_each_rules_commit(Fault::Delay(LATE));
    scene.change().await;
    scene.settle().await;
    scene.assert_each_rule_met_a_fault();

    let held = scene.proxy.calls().into_iter().rfind(|call| call.fault.is_some()).unwrap();
    tokio::time::sleep_until((held.arrived + LATE + Duration::from_millis(500)).into()).await;
    scene.assert_exact().await;
}

#[tokio::test]
async fn every_rule_ends_exact_when_a_quarter_of_all_calls_fail_on_two_instances() {
    let mut scene = Scene::new().await;
    let second = scene.app.serve().await;
    let faults = [
        Fault::Disconnect,
        Fault::LoseReply,
        Fault::ReplaceReply(Code::DeadlineExceeded),
        Fault::Refuse(Code::Aborted),
        Fault::Refuse(Code::Unavailable),
        Fault::Refuse(Code::ResourceExhausted),
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    scene.proxy.inject(move |_| rng.choice(faults).filter(|_| rng.u8(..4) == 0));
    scene.change().await;
    scene.triggers.settle_roughly(&[&scene.service, &second], 7).await;

    let calls = scene.proxy.calls();
    assert!(calls.iter().any(|call| call.fault.is_some() && !call.is_commit()));
    scene.assert_exact().await;
}

async fn every_rule_answers_503_and_recovers_when_all_calls_meet(fault: Fault) {
    let mut scene = Scene::new().await;
    scene.proxy.inject(move |_| Some(fault));
    scene.change().await;
    let events = scene.triggers.take().await;

    let creates = events.iter().filter(|event| event.doc().id() == "new");
    let replies = join_all(creates.map(|event| post_in_time(&scene.service, event))).await;
    let results: Vec<_> = replies.iter().map(|reply| (reply.status, reply.outcomes())).collect();
    assert_eq!(results, vec![(503, vec!["retry".to_owned()]); NAMES.len()], "{replies:#?}");
    assert_eq!(scene.service.get("/health").await.status, 200);

    scene.proxy.heal();
    join_all(events.iter().map(|event| deliver_in_time(&scene.service, event))).await;
    scene.settle().await;
    scene.assert_exact().await;
}

#[tokio::test]
async fn an_outage_is_answered_with_503_and_ends_without_a_restart() {
    every_rule_answers_503_and_recovers_when_all_calls_meet(Fault::Disconnect).await;
}

#[tokio::test]
async fn a_firestore_that_never_answers_gets_a_503_inside_the_deadline() {
    every_rule_answers_503_and_recovers_when_all_calls_meet(Fault::Stall).await;
}

const COUNTER: &str = r#"
[counter.likes]
source = "posts/{post}/likes/{uid}"
target = "posts/{post}"
"#;

/// Stores a like, and returns its event.
async fn like(project: &Project, post: &str) -> Event {
    let path = format!("posts/{post}/likes/{}", fastrand::u64(..));
    Event::created(&project.set(&path, json!({})).await)
}

/// An instance behind a proxy, which has started its rules by handling a first like.
async fn warm_service(project: &Project, rules: &str) -> (Service, Proxy) {
    let proxy = project.proxy().await;
    let service = project.app(rules).via(&proxy).serve().await;
    service.deliver(&like(project, "first").await).await;
    proxy.take_calls();
    (service, proxy)
}

#[tokio::test]
async fn a_service_that_starts_during_an_outage_recovers_by_itself() {
    let project = Project::new().await;
    like(&project, "a").await;
    let proxy = project.proxy().await;
    proxy.inject(|_| Some(Fault::Refuse(Code::Unavailable)));
    let service = project.app(COUNTER).via(&proxy).serve().await;
    let event = like(&project, "a").await;
    assert_eq!(post_in_time(&service, &event).await.status, 503);

    proxy.heal();
    deliver_in_time(&service, &event).await;
    assert_eq!(project.fields("posts/a").await, json!({"count": 2}));
}

#[tokio::test]
async fn a_sweep_whose_reply_is_lost_is_finished_by_the_next() {
    let project = Project::new().await;
    let due = json!({"until": timestamp("2020-01-01T00:00:00Z".parse().unwrap()), "n": 1});
    project.batch((0..5).map(|n| Op::Set(format!("offers/{n}"), due.clone()))).await;
    let rules = "[expire.offers]\nsource = 'offers/{id}'\nat = 'until'\nset.active = 'false'";
    let proxy = project.proxy().await;
    let app = project.app(rules).via(&proxy);

    proxy.inject_once("Commit", Fault::LoseReply);
    let first = app.run(&["sweep"]).await;
    assert!(matches!(first.code, Some(0 | 1)), "{first:?}");
    assert!(proxy.calls().iter().any(|call| call.fault.is_some()));

    app.run(&["sweep"]).await.exits(0);
    assert_eq!(column(project.list("offers").await, "active"), json!(vec![false; 5]));
}

#[tokio::test]
async fn a_poisonous_event_is_parked_and_its_neighbours_are_applied() {
    let project = Project::new().await;
    let note = "[write.notes]\nsource = 'posts/{post}/likes/{uid}'\ntarget = 'notes/{post}'\n\
                set.likes = 'increment(1)'";
    let (service, proxy) = warm_service(&project, &format!("{COUNTER}{note}")).await;
    // As Firestore answers when one of a commit's documents would grow too large.
    proxy.inject(|call| {
        let poisoned = call.writes.iter().any(|path| path == "posts/9" || path == "notes/9");
        poisoned.then_some(Fault::Refuse(Code::InvalidArgument))
    });
    let events = join_all((0..20).map(async |post| like(&project, &post.to_string()).await)).await;
    // Slow round trips make the events queue up and share commits.
    proxy.set_latency(Duration::from_millis(50));

    let replies = join_all(events.iter().map(|event| service.post(event))).await;
    for (post, reply) in replies.iter().enumerate() {
        let (outcome, count) =
            if post == 9 { ("parked", json!(null)) } else { ("applied", json!(1)) };
        assert_eq!(
            (reply.status, reply.outcomes()),
            (200, vec![outcome.to_owned(); 2]),
            "{reply:?}"
        );
        assert_eq!(project.fields(&format!("posts/{post}")).await["count"], count);
        assert_eq!(project.fields(&format!("notes/{post}")).await["likes"], count);
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_cancels_no_one_elses_event() {
    let project = Project::new().await;
    let (service, proxy) = warm_service(&project, COUNTER).await;
    let events = join_all((0..11).map(|_| like(&project, "a"))).await;
    let (leader, followers) = events.split_first().unwrap();
    proxy.set_latency(Duration::from_millis(300));

    // The leader's request starts the work that the others queue behind.
    let mut leaving = Box::pin(service.post(leader));
    tokio::select! {
        reply = &mut leaving => panic!("answered without Firestore: {reply:?}"),
        _ = eventually("a call", async || proxy.calls().pop()) => {}
    }
    let hang_up = async {
        sleep(Duration::from_millis(100)).await;
        drop(leaving);
    };
    let (replies, ()) = tokio::join!(join_all(followers.iter().map(|e| service.post(e))), hang_up);
    for reply in replies {
        assert_eq!(reply.outcome("likes"), "applied");
    }

    service.deliver(leader).await;
    assert_eq!(project.fields("posts/a").await, json!({"count": 11}));
}

#[tokio::test]
async fn commits_stay_under_the_request_limit_with_large_documents() {
    const REQUEST_LIMIT: usize = 10 << 20;
    const DOCUMENTS: usize = 24;
    let rules = r#"
        [audit.history]
        source = "files/{id}"
        collection = "history"

        [aggregate.last]
        source = "files/{id}"
        target = "last/{id}"
        fields.text = "max(doc.text)"
    "#;
    let project = Project::new().await;
    let (service, proxy) = warm_service(&project, &format!("{COUNTER}{rules}")).await;
    let file = |n| project.made_up(&format!("files/{n}"), json!({"text": "x".repeat(480_000)}));
    let events: Vec<_> = (0..DOCUMENTS).map(|n| Event::created(&file(n))).collect();
    proxy.set_latency(Duration::from_millis(300));

    for reply in service.deliver_all(&events).await {
        assert!(!reply.outcomes().contains(&"parked".to_owned()), "{reply:?}");
    }
    let sizes: Vec<_> = proxy.calls().iter().map(|call| call.bytes).collect();
    assert!(sizes.iter().sum::<usize>() > 2 * REQUEST_LIMIT);
    assert!(sizes.iter().all(|&size| size < REQUEST_LIMIT), "{sizes:?}");
    assert_eq!(project.count("history").await, DOCUMENTS as i64);
    assert_eq!(project.count("last").await, DOCUMENTS as i64);
}

#[tokio::test]
async fn of_four_instances_on_one_target_none_starves_or_fails_for_contention() {
    const SENDERS: usize = 4;
    const SHARE: usize = 40;
    let project = Project::new().await;
    let mut instances = Vec::new();
    for _ in 0..4 {
        let (service, proxy) = warm_service(&project, COUNTER).await;
        proxy.set_latency(Duration::from_millis(20));
        instances.push((service, proxy, Cell::new(0)));
    }

    // All keep going until the last has had its share, so a winner never makes room.
    let send = async |(service, _, applied): &(Service, Proxy, Cell<usize>)| {
        while instances.iter().any(|(_, _, applied)| applied.get() < SHARE) {
            let like = project.made_up(&format!("posts/a/likes/{}", fastrand::u64(..)), json!({}));
            let reply = service.post(&Event::created(&like)).await;
            assert_eq!(reply.outcome("likes"), "applied", "{reply:?}");
            applied.update(|count| count + 1);
            assert!(applied.get() < 50 * SHARE, "one instance crowds out another");
        }
    };
    join_all(instances.iter().cycle().take(4 * SENDERS).map(send)).await;

    let total: usize = instances.iter().map(|(_, _, applied)| applied.get()).sum();
    assert_eq!(project.fields("posts/a").await, json!({"count": total}));
}

#[tokio::test]
async fn a_lone_event_takes_two_round_trips_at_most() {
    const LATENCY: Duration = Duration::from_millis(250);
    let scene = Scene::new().await;
    scene.proxy.set_latency(LATENCY);
    for name in ["stamped", "derived", "counted", "summed", "written", "mirrored", "audited"] {
        let doc = scene.project.set(&format!("{name}/lone"), json!({"n": 9})).await;
        scene.proxy.take_calls();
        assert_eq!(scene.service.post(&Event::created(&doc)).await.outcome(name), "applied");

        // Calls that start less than a round trip apart are concurrent.
        let mut round_trips = scene.proxy.take_calls();
        round_trips.dedup_by(|later, first| later.arrived - first.arrived < LATENCY);
        assert!(matches!(round_trips.len(), 1 | 2), "{name}: {round_trips:#?}");
    }
}
