//! Each rule of the strict proxy refuses what the emulator lets through.

use std::time::SystemTime;

use gcloud_sdk::google::firestore::v1::{self as pb, structured_query as sq};
use serde_json::{Value, json};

use crate::support::{Code, Db, Fault, Op, Project, eventually};

const EXPIRE: &str =
    "[expire.offers]\nsource = 'shops/*/offers/*'\nat = 'until'\nset.over = 'true'";

async fn strict(project: &Project) -> Db {
    Db::connect(project.firestore(), &project.id).await
}

/// `from` is a collection, or a group after `**/`. A field after `-` descends.
fn query(from: &str, order: &[&str]) -> pb::StructuredQuery {
    let by = |field: &&str| sq::Order {
        field: Some(sq::FieldReference { field_path: field.trim_start_matches('-').into() }),
        direction: if field.starts_with('-') { 2 } else { 1 },
    };
    let from = vec![sq::CollectionSelector {
        collection_id: from.trim_start_matches("**/").into(),
        all_descendants: from.starts_with("**/"),
    }];
    pb::StructuredQuery { from, order_by: order.iter().map(by).collect(), ..Default::default() }
}

/// The proxy's words for a query that the emulator runs, or none if it runs it too.
async fn refusal(project: &Project, from: &str, order: &[&str]) -> String {
    project.try_query(query(from, order), None).await.unwrap();
    let answer = strict(project).await.try_query(query(from, order), None).await;
    let violations = std::mem::take(&mut project.production().violations);
    assert_eq!(violations.len(), usize::from(answer.is_err()));
    answer.err().map(|status| status.message().to_owned()).unwrap_or_default()
}

#[tokio::test]
async fn a_query_needs_an_index_that_is_automatic_or_planned_and_not_exempt() {
    let project = Project::new().await;
    let (up, down) = (["until", "__name__"], ["-until", "-__name__"]);
    assert_eq!(refusal(&project, "offers", &up).await, "");
    assert_eq!(refusal(&project, "**/offers", &["__name__"]).await, "");
    assert_eq!(
        refusal(&project, "**/offers", &up).await,
        "The query requires a COLLECTION_GROUP_ASC index for collection offers and field until."
    );
    project.app(EXPIRE);
    assert_eq!(refusal(&project, "**/offers", &up).await, "");

    for (from, order) in [
        ("**/offers", &down[..]),
        ("offers", &["a", "b", "__name__"]),
        ("offers", &["a", "-__name__"]),
        ("_afterwrite_members", &["time", "__name__"]),
        ("_afterwrite_members", &["expireAt", "__name__"]),
        ("_afterwrite_events", &["anything", "__name__"]),
    ] {
        assert!(
            refusal(&project, from, order).await.starts_with("The query requires"),
            "{order:?}"
        );
    }

    project.production().enterprise = true;
    assert!(refusal(&project, "offers", &up).await.contains("COLLECTION_ASC"));
}

#[tokio::test]
async fn a_query_must_ask_for_its_whole_order() {
    let project = Project::new().await;
    for order in [&[][..], &["n"]] {
        assert!(refusal(&project, "items", order).await.contains("full order"));
    }
}

#[tokio::test]
#[should_panic(expected = "not fit for production")]
async fn a_refused_query_fails_its_test_even_if_the_caller_gets_by() {
    let project = Project::new().await;
    strict(&project).await.try_query(query("items", &[]), None).await.unwrap_err();
}

#[tokio::test]
async fn a_connection_carries_a_hundred_calls_at_once() {
    let project = Project::new().await;
    let proxy = project.proxy().await;
    let db = Db::connect(proxy.address, &project.id).await;
    db.get("items/first").await;
    proxy.take_calls();
    proxy.inject(|_| Some(Fault::Stall));
    let get = |db: Db| tokio::spawn(async move { db.get("items/a").await });
    let calls: Vec<_> = (0..110).map(|_| get(db.clone())).collect();
    eventually("a hundred calls", async || (proxy.calls().len() >= 100).then_some(())).await;

    // One on another connection, sent after them all, gets past those that wait.
    proxy.heal();
    Db::connect(proxy.address, &project.id).await.get("items/last").await;
    assert_eq!(proxy.calls().len(), 101);
    calls.iter().for_each(tokio::task::JoinHandle::abort);
}

#[tokio::test]
async fn a_read_looks_back_an_hour_at_most() {
    let project = Project::new().await;
    let db = strict(&project).await;
    let now = prost_types::Timestamp::from(SystemTime::now()).seconds;
    for (seconds, nanos, code) in [
        (now - 59 * 60, 0, None),
        (now - 61 * 60, 0, Some(Code::FailedPrecondition)),
        (now + 60, 0, Some(Code::InvalidArgument)),
        (now - 1, 1, Some(Code::InvalidArgument)),
    ] {
        let at = Some(prost_types::Timestamp { seconds, nanos });
        let answer = db.try_query(query("items", &["__name__"]), at).await;
        assert_eq!(answer.err().map(|status| status.code()), code, "{at:?}");
    }
}

#[tokio::test]
async fn a_commits_size_includes_its_index_entries() {
    let project = Project::new().await;
    let db = strict(&project).await;
    let list = |n: u32| json!({"list": (0..n).collect::<Vec<_>>()});
    let commit = async |collection: &str, documents: u32, fields: Value| {
        let set = |id| db.write(Op::Set(format!("{collection}/{id:0200}"), fields.clone()));
        let answer = db.try_commit((0..documents).map(set).collect()).await;
        answer.err().map(|status| status.message().to_owned()).unwrap_or_default()
    };
    assert_eq!(commit("items", 1, list(10_000)).await, "");
    let refused = commit("items", 3, list(10_000)).await;
    assert_eq!(refused, "Transaction too big. Decrease transaction size.");
    assert_eq!(commit("_afterwrite_chunks", 3, list(10_000)).await, "");
    assert!(commit("items", 1, list(40_001)).await.starts_with("too many index entries"));
}

#[tokio::test]
async fn a_failed_precondition_comes_in_productions_words() {
    let project = Project::new().await;
    let db = strict(&project).await;
    project.set("items/there", json!({})).await;
    for (path, exists, code, text) in [
        ("items/gone", true, Code::NotFound, "No document to update"),
        ("items/there", false, Code::AlreadyExists, "Document already exists"),
    ] {
        let condition_type = Some(pb::precondition::ConditionType::Exists(exists));
        let current_document = Some(pb::Precondition { condition_type });
        let write = pb::Write { current_document, ..db.write(Op::Set(path.into(), json!({}))) };
        let status = db.try_commit(vec![write]).await.unwrap_err();
        assert!(status.code() == code && status.message().starts_with(text), "{status}");
    }
}

#[tokio::test]
async fn each_document_that_a_query_returns_is_billed_and_an_empty_one_costs_a_read() {
    let project = Project::new().await;
    project.batch((0..30).map(|id| Op::Set(format!("items/{id}"), json!({})))).await;
    for from in ["items", "none"] {
        strict(&project).await.try_query(query(from, &["__name__"]), None).await.unwrap();
    }
    assert_eq!(project.production().reads, 31);
}
