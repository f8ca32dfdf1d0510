//! The promises, checked against a plain recount of what the client wrote.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;

use super::client::{GROUPS, NUMBERS};
use super::world::World;
use crate::event::{Change, DocPath, Document};
use crate::store::{At, Guard, Op, Query, Store, Write};
use crate::sync::lock;
use crate::upkeep;
use crate::value::{Fields, Value, fields};

fn stats_of(numbers: &[i64]) -> Fields {
    let (count, sum) = (numbers.len() as i64, numbers.iter().sum::<i64>());
    let times = |n: &i64| {
        (n.to_string(), (numbers.iter().filter(|other| *other == n).count() as i64).into())
    };
    fields([
        ("count", count.into()),
        ("sum", sum.into()),
        ("avg", (count > 0).then(|| sum as f64 / count as f64).into()),
        ("min", numbers.iter().min().copied().into()),
        ("max", numbers.iter().max().copied().into()),
        ("by", Value::Map(numbers.iter().map(times).collect())),
    ])
}

/// Exact, on the way: whatever a target shows is the aggregate of numbers that can exist.
pub(super) fn is_possible(change: &Change) {
    let Some(Document { path, fields, .. }) =
        change.after().filter(|after| !after.path.is_bookkeeping())
    else {
        return;
    };
    assert!(
        fields.get("count").and_then(Value::as_integer).is_none_or(|count| count >= 0),
        "{path}"
    );
    if path.collection() == "groups" {
        let times =
            |n: i64| fields["by"].as_map().unwrap().get(&n.to_string()).and_then(Value::as_integer);
        let numbers: Vec<_> =
            NUMBERS.flat_map(|n| vec![n; times(n).unwrap_or(0) as usize]).collect();
        assert_eq!(*fields, stats_of(&numbers), "{path} is impossible");
    }
}

/// Yours stays yours: on a client's document, only a rule's own fields, and only as it was seen.
pub(super) fn touches_only_its_own(write: &Write) {
    if write.path.collection() == "items" {
        let own = |name: &str| matches!(name, "createdAt" | "updatedAt" | "twice");
        let fits = matches!(&write.op, Op::Merge(edits) if edits.iter().all(|(field, _)| own(&field.to_string())));
        assert!(fits && matches!(write.guard, Guard::UpdatedAt(_)), "{write:?}");
    }
}

async fn everything(world: &World) -> BTreeMap<String, Document> {
    let rows = world.client.store.query(&Query::below(None, None), &At::Now).await.unwrap();
    let all: Vec<_> = rows.documents.try_collect().await.unwrap();
    all.into_iter().filter(|d| !d.path.is_bookkeeping()).map(|d| (d.path.to_string(), d)).collect()
}

/// `backfilled` excuses only what no backfill can know: when a client last changed a document.
pub(super) async fn at_rest(world: &World, backfilled: bool) {
    let (stored, items) = (everything(world).await, lock(&world.client.items).clone());
    let field = |path: &str, name: &str| stored.get(path).and_then(|d| d.fields.get(name)).cloned();
    let number =
        |path: &str, name| field(path, name).and_then(|value| value.as_integer()).unwrap_or(0);
    let size = |id: &str| stored.values().filter(|d| d.path.collection_id() == id).count() as i64;

    assert_eq!(size("items"), items.len() as i64, "a deleted item is back");
    for (path, item) in &items {
        let (found, mut right) = (&stored[path.as_str()], item.fields());
        let updated = found.fields.get("updatedAt").filter(|_| backfilled).cloned();
        right.insert("updatedAt".into(), updated.unwrap_or(item.written.into()));
        right.extend(fields([
            ("twice", (item.n * 2).into()),
            ("createdAt", found.create_time.into()),
        ]));
        assert_eq!(found.fields, right, "{path}");
    }
    for group in GROUPS {
        let numbers: Vec<_> = items
            .values()
            .filter(|item| item.on && item.group == group)
            .map(|item| item.n)
            .collect();
        let shown = stored.get(&format!("groups/{group}")).map(|found| found.fields.clone());
        assert_eq!(shown.unwrap_or_else(|| stats_of(&[])), stats_of(&numbers), "groups/{group}");

        let tagged = items.values().filter(|item| item.tags.contains(&group)).count() as i64;
        let shards = (0..2).map(|shard| number(&format!("tags/{group}/shards/{shard}"), "count"));
        assert_eq!(
            (number(&format!("tags/{group}"), "count"), shards.sum()),
            (tagged, tagged),
            "tags/{group}"
        );
    }
    for id in ["items", "groups", "tags", "shards", "log", "mirrors"] {
        assert_eq!(number(&format!("counters/{id}"), "count"), size(id), "counters/{id}");
    }
    {
        let expected = lock(&world.expected);
        assert_eq!(
            [number("log/rule", "changes"), number("log/handler", "changes")],
            [expected.changes; 2]
        );
        for (path, n) in &expected.mirrors {
            assert_eq!(field(path.as_str(), "n").as_ref(), Some(n), "{path}");
        }
    }
    let engine = world.new_instance(Some(Duration::ZERO)).engine;
    for (route, upkeep) in upkeep::in_turn(&engine.rules.routes) {
        let alarm = |finding| panic!("a false alarm: {finding:?}");
        upkeep::verify(engine.site(route), upkeep, Duration::ZERO, &alarm, &|_, _| {})
            .await
            .unwrap();
    }
}

pub(super) async fn a_deleted_target_stays_deleted(world: &Arc<World>) {
    let targets = ["groups/a", "tags/a"];
    let items: Vec<_> = lock(&world.client.items).keys().cloned().collect();
    for path in targets.map(|path| DocPath::parse(path).unwrap()).into_iter().chain(items) {
        world.client.delete(path).await;
    }
    world.settle().await;
    let stored = everything(world).await;
    assert!(
        targets.iter().all(|path| !stored.contains_key(*path)),
        "a removal brought a target back"
    );
}
