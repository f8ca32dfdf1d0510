//! Events that share a commit, or compete for one, do each other no harm.

use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use super::{COUNTER, like, warm_service};
use crate::support::{Code, Event, Fault, Project, Proxy, Service, eventually};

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
