//! Every kind of rule, and a few changes whose exact result is known.

use std::collections::HashSet;

use futures::future::join_all;
use serde_json::{Value, json};

use super::deliver_in_time;
use crate::support::{Call, Doc, Fault, Op, Project, Proxy, Scene, timestamp};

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

pub(super) const NAMES: [&str; 9] = [
    "stamped", "derived", "counted", "sharded", "summed", "written", "mirrored", "audited",
    "copied",
];

/// Every kind of rule behind a proxy, and the same few changes to each one's source.
pub(super) struct Trial {
    pub(super) scene: Scene,
    pub(super) proxy: Proxy,
    /// The commit time of [`Self::change`].
    changed: Value,
}

impl Trial {
    pub(super) async fn new() -> Self {
        let project = Project::new().await;
        let template = |n| Op::Set(format!("templates/{n}"), json!({"n": n}));
        project.batch((0..3).map(template)).await;
        let proxy = project.proxy().await;
        let app = project.app(RULES).via(&proxy);
        let mut trial = Self { scene: Scene::of(project, app).await, proxy, changed: Value::Null };
        // Once these are through the rules have started, and any later call is an event's.
        trial.write(&[("edited", Some(5)), ("deleted", Some(1))]).await;
        trial.settle().await;
        trial.proxy.take_calls();
        trial
    }

    /// Sets `n` of each document, or deletes it, in every source collection.
    async fn write(&self, changes: &[(&str, Option<i64>)]) -> Value {
        let ops = NAMES.iter().flat_map(|name| {
            changes.iter().map(move |(id, n)| match n {
                Some(n) => Op::Merge(format!("{name}/{id}"), json!({"n": n})),
                None => Op::Delete(format!("{name}/{id}")),
            })
        });
        timestamp(self.scene.project.batch(ops).await)
    }

    /// Two creates, an update, and the delete of the minimum.
    pub(super) async fn change(&mut self) {
        let changes =
            [("new", Some(3)), ("newer", Some(4)), ("edited", Some(7)), ("deleted", None)];
        self.changed = self.write(&changes).await;
    }

    /// Delivers all events at once, each until it is acknowledged, and then their echoes.
    pub(super) async fn settle(&mut self) {
        for _ in 0..10 {
            let events = self.scene.changes().await;
            if events.is_empty() {
                return;
            }
            join_all(events.iter().map(|event| deliver_in_time(&self.scene.service, event))).await;
        }
        panic!("the writes do not settle");
    }

    /// Breaks the first commit that carries each rule's effect.
    pub(super) fn break_each_rules_commit(&self, fault: Fault) {
        let mut spared = HashSet::from(NAMES);
        self.proxy.inject(move |call| {
            let before = spared.len();
            spared.retain(|name| !writes_for(call, name));
            (spared.len() < before).then_some(fault)
        });
    }

    pub(super) fn assert_each_rule_met_a_fault(&self) {
        let calls = self.proxy.calls();
        for name in NAMES {
            let met = calls.iter().any(|call| call.fault.is_some() && writes_for(call, name));
            assert!(met, "no commit of {name} was broken");
        }
    }

    /// What [`Self::change`] must lead to.
    pub(super) async fn assert_exact(&self) {
        let db = &self.scene.project;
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

pub(super) fn column(docs: Vec<Doc>, field: &str) -> Value {
    docs.iter().map(|doc| doc[field].clone()).collect()
}
