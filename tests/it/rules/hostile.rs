//! Data stays data: no ID, field name or value steers a write, a log line or a metric.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::helpers::{by_id, paths, refuse_writes, warnings};
use crate::support::{Doc, Event, Project, Reply, Service, timestamp};

/// Breaks out of a JSON string, a log line, a terminal and a metric's label.
const FORGERY: &str = "x\"} 1\n{\"severity\":\"EMERGENCY\",\"message\":\"forged\"}\n\u{1b}[2J\\";

/// An instance without triggers: the emulator cannot put such IDs in its headers.
async fn serve(rules: &str) -> (Project, Service) {
    let project = Project::new().await;
    let service = project.app(rules).serve_started().await;
    (project, service)
}

async fn create(project: &Project, service: &Service, path: &str, fields: Value) -> Reply {
    service.deliver(&Event::created(&project.set(path, fields).await)).await
}

/// The documents that are not sources, which are all in `items`.
async fn written(project: &Project) -> Vec<String> {
    let mut paths = paths(project).await;
    paths.retain(|path| !path.starts_with("items/"));
    paths
}

#[tokio::test]
async fn a_value_that_is_no_legal_id_is_percent_encoded_into_one() {
    let rules = r#"
        [counter.counted]
        source = "items/{id}"
        target = "groups/{doc.group}"

        [write.written]
        source = "items/{id}"
        target = "groups/{doc.group}"
        set.group = "doc.group"
    "#;
    let (project, service) = serve(rules).await;
    let groups = json!({
        "a%2Fadmins%2Feve": "a/admins/eve",
        "..%2F_afterwrite%2Fcontrol": "../_afterwrite/control",
        "%2F": "/",
        "%2E": ".",
        "%2E%2E": "..",
        "%5F%5Fname%5F%5F": "__name__",
        "{doc.other}": "{doc.other}",
        "**": "**",
    });
    let values = groups.as_object().unwrap().values();
    for (n, group) in values.clone().enumerate() {
        let fields = json!({"group": group, "other": "other"});
        let reply = create(&project, &service, &format!("items/{n}"), fields).await;
        assert_eq!(reply.outcomes(), ["applied"; 2]);
    }
    assert_eq!(by_id(&project, "groups", "group").await, groups);
    assert_eq!(project.sum("groups", "count").await, values.len());
    assert_eq!(written(&project).await.len(), values.len());
}

#[tokio::test]
async fn two_harmless_values_cannot_add_up_to_an_illegal_id() {
    let rules = "[counter.n]\nsource = 'items/{id}'\ntarget = 'groups/{doc.a}{doc.b}'";
    let (project, service) = serve(rules).await;
    create(&project, &service, "items/1", json!({"a": ".", "b": "."})).await;
    create(&project, &service, "items/2", json!({"a": "__x", "b": "__"})).await;
    assert_eq!(written(&project).await, ["groups/%2E%2E", "groups/%5F%5Fx%5F%5F"]);
}

#[tokio::test]
async fn an_id_that_looks_encoded_is_never_decoded() {
    let rules = "[counter.n]\nsource = 'items/{id}'\ntarget = 'groups/{id}'";
    let (project, service) = serve(rules).await;
    create(&project, &service, "items/a%2Fadmins%2Feve", json!({})).await;
    assert_eq!(written(&project).await, ["groups/a%2Fadmins%2Feve"]);
}

#[tokio::test]
async fn a_placeholder_for_a_collection_cannot_name_the_services_own() {
    let rules = r#"
        [write.by_value]
        source = "items/{id}"
        on = ["created"]
        when = "has(doc.kind)"
        target = "{doc.kind}/control"
        set.planted = "true"

        [write.by_id]
        source = "items/{id}"
        on = ["created"]
        when = "has(doc.kind)"
        target = "{id}/other"
        set.planted = "true"

        [write.by_segments]
        source = "items/1/{rest=**}"
        exclude = "items/1"
        on = ["created"]
        when = "has(doc.kind)"
        target = "{rest}"
        set.nested = "true"
    "#;
    let (project, service) = serve(rules).await;
    for path in ["items/_afterwrite", "items/1/_afterwrite/nested"] {
        create(&project, &service, path, json!({"kind": "_afterwrite"})).await;
    }
    let planted = |doc: &Doc| doc["planted"] == true || doc["nested"] == true;
    assert!(!project.list("_afterwrite").await.iter().any(planted));
    assert_eq!(written(&project).await, ["%5Fafterwrite/control", "%5Fafterwrite/other"]);
}

#[tokio::test]
async fn a_reference_cannot_lead_into_bookkeeping_or_out_of_the_database() {
    let rules = "[counter.n]\nsource = 'items/{id}'\ntarget = '{doc.of}'";
    let (project, service) = serve(rules).await;
    let other = project.database("other");
    for of in [
        project.reference("_afterwrite/planted"),
        project.reference("_afterwrite/failed/_afterwrite_failed/planted"),
        other.reference("admins/planted"),
        json!("admins/planted"),
    ] {
        project.delete("items/1").await;
        let reply = create(&project, &service, "items/1", json!({"of": of})).await;
        assert!(warnings(&reply).contains("target"), "{of}: {reply:?}");
    }
    assert!(project.everything().await.iter().all(|doc| doc.id() != "planted"));
    assert_eq!(other.everything().await, []);
}

#[tokio::test]
async fn a_value_cannot_steer_an_audit_or_a_copy_to_another_collection() {
    let rules = r#"
        [audit.history]
        source = "items/{id}"
        collection = "teams/{doc.team}/history"

        [copy.kit]
        source = "items/{id}"
        from = "kits/{doc.kit}/parts"
        to = "teams/{doc.team}/parts"
    "#;
    let (project, service) = serve(rules).await;
    project.set("kits/a/parts/public", json!({})).await;
    project.set("kits/a/vault/b/parts/private", json!({})).await;
    create(&project, &service, "items/1", json!({"team": "t/admins/eve", "kit": "a"})).await;
    create(&project, &service, "items/2", json!({"team": "t/admins/eve", "kit": "a/vault/b"}))
        .await;

    assert_eq!(project.count("teams/t%2Fadmins%2Feve/history").await, 2);
    assert_eq!(written(&project).await[4..], ["teams/t%2Fadmins%2Feve/parts/public"]);
}

#[tokio::test]
async fn keys_and_values_are_written_as_they_are_and_never_as_paths_or_transforms() {
    let rules = r#"
        [write.mirror]
        source = "items/{id}"
        target = "out/all"
        set.map = "doc.map"
        set.text = "doc.text"

        [aggregate.kinds]
        source = "items/{id}"
        target = "out/all"
        fields.kinds = "countBy(doc.kinds)"
    "#;
    let (project, service) = serve(rules).await;
    project.set("out/all", json!({"admin": false})).await;
    let map = json!({"a.b": 1, "`": 1, "x`.`admin": 1, "\\": 1, "../admin": 1, "*": 1});
    let kinds: Vec<_> = map.as_object().unwrap().keys().collect();
    let fields = json!({"map": map, "kinds": kinds, "text": "deleteField()"});
    create(&project, &service, "items/1", fields).await;

    let out = json!({"admin": false, "map": map, "kinds": map, "text": "deleteField()"});
    assert_eq!(project.fields("out/all").await, out);
}

#[tokio::test]
async fn a_field_named_with_a_dot_is_not_the_nested_field() {
    let rules = r#"
        [timestamps.stamps]
        source = "items/{id}"
        ignore = "stats.views"

        [derive.copied]
        source = "items/{id}"
        set."stats.twice" = "has(doc.stats.views) ? doc.stats.views * 2 : 0"
    "#;
    let (project, service) = serve(rules).await;
    create(&project, &service, "items/1", json!({"stats.twice": "mine"})).await;
    let before = project.get("items/1").await.unwrap();
    let after = project.merge("items/1", json!({"stats.views": 5})).await;
    service.deliver(&Event::updated(&before, &after)).await;

    let item = project.fields("items/1").await;
    assert_eq!(json!([item["stats"], item["stats.twice"]]), json!([{"twice": 0}, "mine"]));
    assert_eq!(item["updatedAt"], timestamp(after.update_time));
}

const NOISY: &str = r#"
[log.logged]
source = "items/{id}"

[aggregate.counted]
source = "items/{id}"
target = "groups/{doc.group}"
fields.failing = "sum(doc.group * 2)"
"#;

async fn create_forged(project: &Project, service: &Service) {
    let fields = json!({"group": FORGERY, FORGERY: 1, "severity": "EMERGENCY"});
    let doc = project.set(&format!("items/{FORGERY}"), fields).await;
    let event = Event::created(&doc).with_header("ce-id", FORGERY).with_auth(FORGERY, FORGERY);
    assert_eq!(service.deliver(&event).await.outcomes(), ["applied"; 2]);
}

#[tokio::test]
async fn data_adds_no_metric_and_no_label() {
    let (project, service) = serve(NOISY).await;
    let series = async || -> BTreeSet<_> {
        let text = service.metrics().await.text;
        text.lines().map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect()
    };
    create(&project, &service, "items/plain", json!({"group": "plain"})).await;
    let before = series().await;
    create_forged(&project, &service).await;
    assert_eq!(series().await, before);
}

#[tokio::test]
async fn data_forges_no_log_line() {
    let (project, service) = serve(NOISY).await;
    create_forged(&project, &service).await;

    let entries = service.log_entries();
    assert!(entries.iter().any(|entry| entry["after"]["group"] == FORGERY));
    assert!(entries.iter().all(|entry| entry["severity"] != "EMERGENCY"));
    assert!(!service.logs().contains('\u{1b}'));
}

#[tokio::test]
async fn a_parked_id_puts_no_escape_code_or_line_in_a_commands_output() {
    let project = Project::new().await;
    let proxy = project.proxy().await;
    let app = project.app(NOISY).via(&proxy);
    let service = app.serve_started().await;
    refuse_writes(&proxy, "groups/");
    let path = format!("items/{FORGERY}");
    let reply = create(&project, &service, &path, json!({"group": FORGERY})).await;
    assert_eq!(reply.outcome("counted"), "parked");
    proxy.heal();

    for command in ["list", "replay"] {
        let output = app.run(&["failed", command]).await.text();
        assert!(output.contains("items/x") && !output.contains('\u{1b}'), "{output:?}");
        assert!(!output.contains("\n{\"severity\":\"EMERGENCY\""), "{output:?}");
    }
}
