//! What the other tests take for granted about the harness and the emulator.

use serde_json::json;

use crate::support::{Code, Db, Fault, Op, Project, bytes, double, geopoint, timestamp};

#[tokio::test]
async fn every_type_of_value_reads_back_as_written() {
    let project = Project::new().await;
    let fields = json!({
        "plain": [null, true, 3, 3.0, "text", {"a.b": i64::MIN}],
        "special": [double(f64::NAN), double(f64::NEG_INFINITY), bytes(b"\0"), geopoint(1.0, 2.0)],
        "time": timestamp("2024-02-27T00:19:05.342001Z".parse().unwrap()),
        "reference": project.reference("cities/Zürich"),
    });
    let created = project.set("cities/Zürich", fields.clone()).await;
    assert_eq!(project.fields("cities/Zürich").await, fields);

    let merged = project.merge("cities/Zürich", json!({"a`b": 1})).await;
    assert_eq!((&merged["a`b"], &merged["time"]), (&json!(1), &fields["time"]));
    assert_eq!(merged.create_time, created.update_time);
    assert!(merged.update_time > created.update_time);
    assert_eq!(project.database("other").get("cities/Zürich").await, None);
}

#[tokio::test]
async fn queries_see_one_collection_a_group_or_everything() {
    let project = Project::new().await;
    let docs = [("a/1/b/1", 1), ("a/1/b/2", 2), ("b/1", 4), ("c/1", 8)];
    project.batch(docs.map(|(path, n)| Op::Set(path.into(), json!({"n": n})))).await;

    assert_eq!(project.list("a/1/b").await.len(), 2);
    assert_eq!(project.list_group("b").await.len(), 3);
    assert_eq!(project.everything().await.len(), 4);
    assert_eq!(project.count("a/1/b").await, 2);
    assert_eq!(project.sum("a/1/b", "n").await, json!(3));
    assert_eq!(project.avg("a/1/b", "n").await, json!(1.5));
}

#[tokio::test]
async fn triggers_give_every_change_so_far_and_in_order() {
    let project = Project::new().await;
    let mut triggers = project.triggers().await;
    triggers.watch("other").await;
    project.batch((0..200).map(|n| Op::Set(format!("items/{n}"), json!({})))).await;
    let elsewhere = project.database("other").set("chats/午餐", json!({"n": 1})).await;
    project.delete("items/0").await;

    let events = triggers.take().await;
    assert_eq!(events.len(), 202);
    assert_eq!(events[200].after, Some(elsewhere));
    assert_eq!((events[201].path(), &events[201].after), ("items/0", &None));
    assert!(triggers.take().await.is_empty());
}

#[tokio::test]
async fn a_failed_commit_reaches_firestore_only_where_the_fault_says_so() {
    let project = Project::new().await;
    let proxy = project.proxy().await;
    let faults = [
        (Fault::Refuse(Code::Aborted), false),
        (Fault::Disconnect, false),
        (Fault::LoseReply, true),
        (Fault::ReplaceReply(Code::Unavailable), true),
    ];
    for (n, (fault, stored)) in faults.into_iter().enumerate() {
        let path = format!("items/{n}");
        let db = Db::connect(proxy.address, &project.id).await;
        let write = Op::Set(path.clone(), json!({}));
        proxy.inject_once("Commit", fault);

        let commit = tokio::spawn(async move { db.batch([write]).await });
        assert!(commit.await.is_err(), "{fault:?}");
        assert_eq!(project.get(&path).await.is_some(), stored, "{fault:?}");
        assert_eq!(proxy.take_calls()[0].writes, [path]);
    }
}
