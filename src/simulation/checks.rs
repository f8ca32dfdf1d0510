//! The promises, checked against a plain recount of what the client wrote.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::TryStreamExt;

use super::client::{GROUPS, NUMBERS, Own, path};
use super::rules::Rules;
use super::world::{Deployed, World};
use crate::base::sync::lock;
use crate::engine::upkeep;
use crate::event::{Change, DocPath, Document};
use crate::rule::{Check, Finding};
use crate::store::bookkeeping::ledger_root;
use crate::store::{At, Op, Query, Store, Write};
use crate::value::{FieldPath, Fields, Value, fields};

fn stats_of(numbers: &[i64]) -> Fields {
    let (count, sum) = (numbers.len() as i64, numbers.iter().sum::<i64>());
    let times = |n: &i64| {
        (n.to_string(), (numbers.iter().filter(|other| *other == n).count() as i64).into())
    };
    let sum_of = |n: &i64| {
        (n.to_string(), numbers.iter().filter(|m| *m == n).map(|m| m + 1).sum::<i64>().into())
    };
    let mut top = numbers.to_vec();
    top.sort_by_key(|n| -n);
    top.truncate(3);
    let positive = numbers.iter().filter(|n| **n > 0).count() as i64;
    let tenths = (count > 0).then(|| (2000 * positive + count) / (2 * count));
    fields([
        ("top", top.into()),
        ("positive", tenths.map(|tenths| tenths as f64 / 10.0).into()),
        ("sums", Value::Map(numbers.iter().map(sum_of).collect())),
        ("count", count.into()),
        ("sum", sum.into()),
        ("avg", (count > 0).then(|| sum as f64 / count as f64).into()),
        ("min", numbers.iter().min().copied().into()),
        ("max", numbers.iter().max().copied().into()),
        ("by", Value::Map(numbers.iter().map(times).collect())),
    ])
}

/// `members` are in the order of their paths.
fn board_of(members: &[(&DocPath, &Own)], has_note: bool) -> Fields {
    let ids = |sign: i64| {
        let mut ranked = members.to_vec();
        ranked.sort_by_key(|(_, own)| sign * own.n());
        ranked.into_iter().map(|(path, _)| path.id())
    };
    let mut board = fields([
        ("best", ids(-1).next().into()),
        ("worst", ids(1).take(2).collect::<Vec<_>>().into()),
        ("tags", Fields::new().into()),
    ]);
    for tag in GROUPS {
        let tagged = members
            .iter()
            .filter(|(_, own)| own.fields["tags"].as_array().unwrap().contains(&tag.into()));
        if let Some(sum) = tagged.map(|(_, own)| own.n()).reduce(|a, b| a + b) {
            FieldPath::of(["tags", tag, "sum"]).set(&mut board, sum.into());
        }
    }
    if has_note {
        FieldPath::of(["tags", "a", "note"]).set(&mut board, true.into());
    }
    board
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

/// Yours stays yours: only a rule's own fields on a client's document, and none on a bystander.
pub(super) fn touches_only_its_own(write: &Write) {
    let own: &[&str] = match write.path.collection_id() {
        "items" => &["createdAt", "updatedAt", "modifiedAt", "scaled", "label", "visible"],
        "users" => &["createdAt", "updatedAt", "modifiedAt", "stats.posts", "likes", "others"],
        "others" => &["createdAt", "updatedAt"],
        "stock" | "drafts" | "likes" => &[],
        _ => return,
    };
    let is_own = |field: &FieldPath| own.contains(&field.to_string().as_str());
    let fits =
        matches!(&write.op, Op::Merge(edits) if edits.iter().all(|(field, _)| is_own(field)));
    assert!(fits, "{write:?}");
}

async fn below(world: &World, parent: Option<DocPath>) -> Vec<Document> {
    let rows = world.client.store.query(&Query::below(parent, None), &At::Now).await.unwrap();
    rows.documents.try_collect().await.unwrap()
}

/// The user's documents, and those that rules made for the user.
struct Stored(BTreeMap<String, Document>);

impl Stored {
    async fn of(world: &World) -> Self {
        let all = below(world, None).await.into_iter().filter(|found| !found.path.is_bookkeeping());
        Self(all.map(|found| (found.path.to_string(), found)).collect())
    }

    fn field(&self, path: &str, name: &str) -> Option<Value> {
        FieldPath::parse(name).unwrap().get(&self.0.get(path)?.fields).cloned()
    }

    fn number(&self, path: &str, name: &str) -> i64 {
        self.field(path, name).and_then(|value| value.as_integer()).unwrap_or(0)
    }

    fn size(&self, id: &str) -> i64 {
        self.0.values().filter(|found| found.path.collection_id() == id).count() as i64
    }
}

fn deployed(world: &World, rules: Rules) -> impl Iterator<Item = Deployed> {
    [Some(rules)].into_iter().chain(world.is_shared.load(Ordering::Relaxed).then_some(None))
}

/// The totals and members of the rules that are deployed.
pub(super) async fn live_bookkeeping(world: &World, rules: Rules) -> Vec<DocPath> {
    let mut all = Vec::new();
    for of in deployed(world, rules) {
        let engine = world.new_instance(of, Some(Duration::ZERO)).engine;
        for route in &engine.rules.routes {
            engine.site(route).preview().await.unwrap();
            all.extend(
                below(world, Some(ledger_root(route.id()))).await.into_iter().map(|d| d.path),
            );
        }
    }
    all
}

/// What no rule can know after some histories.
#[derive(Clone, Copy, Default)]
pub(super) struct Excuses {
    /// A stamp that no rule kept for a while has missed edits.
    pub stamp_was_renamed: bool,
    /// Firestore has forgotten who made a write whose event was lost.
    pub history_is_gone: bool,
}

pub(super) async fn at_rest(world: &World, rules: Rules, excuses: Excuses) {
    let (stored, own) = (Stored::of(world).await, lock(&world.client.documents).clone());
    lock(&world.expected).forget_wishes();
    the_clients_documents_are_whole(&stored, &own, rules, excuses);
    totals_equal_a_recount(&stored, &own, rules);
    for ((path, field), right) in &lock(&world.expected).values {
        assert_eq!(stored.field(path.as_str(), field).as_ref(), Some(right), "{path}: {field}");
    }
    for (id, is_positive) in &lock(&world.expected).positive {
        let flag = stored.field("log/flags", &format!("positive.{id}"));
        assert_eq!(flag, is_positive.then_some(true.into()), "the flag of items/{id}");
    }
    for of in deployed(world, rules) {
        let engine = world.new_instance(of, Some(Duration::ZERO)).engine;
        // A user who was created anew gets totals that are not healed with the next change to them.
        let alarm = |finding: Finding| {
            let is_new = finding.document.collection() == "users"
                && finding.found.is_none()
                && finding.field.names()[0] != "stats";
            assert!(
                is_new || excuses.stamp_was_renamed && finding.field.to_string() == rules.updated,
                "a false alarm: {finding:?}"
            );
        };
        for (route, upkeep) in upkeep::in_turn(&engine.rules.routes) {
            upkeep::verify(engine.site(route), upkeep, Check::default(), &alarm, &|_, _| {})
                .await
                .unwrap();
        }
    }
}

fn the_clients_documents_are_whole(
    stored: &Stored,
    own: &BTreeMap<DocPath, Own>,
    rules: Rules,
    excuses: Excuses,
) {
    let items = own.keys().filter(|path| path.collection() == "items");
    assert_eq!(stored.size("items"), items.count() as i64, "a deleted item is back");
    for (path, own) in own {
        let (found, mut right) = (&stored.0[path.as_str()], own.fields.clone());
        if matches!(path.collection(), "items" | "users") {
            right.insert("createdAt".into(), own.imported.unwrap_or(found.create_time).into());
            let any = found.fields.get(rules.updated).cloned();
            let any = any.filter(|_| excuses.stamp_was_renamed || excuses.history_is_gone);
            right.insert(rules.updated.into(), any.unwrap_or(own.written.into()));
        }
        if let Some(factor) = rules.scaled.filter(|_| path.collection() == "items") {
            right.insert("scaled".into(), (own.n() * factor).into());
        }
        for (name, right) in right {
            assert_eq!(found.fields.get(&name), Some(&right), "{path}: {name}");
        }
    }
}

fn totals_equal_a_recount(stored: &Stored, own: &BTreeMap<DocPath, Own>, rules: Rules) {
    let within = |collection: String| {
        own.iter().filter(move |(path, _)| path.collection() == collection).map(|(_, own)| own)
    };
    for group in GROUPS {
        let members = |least| {
            within("items".into())
                .filter(move |item| item.fields["group"] == group.into() && item.n() >= least)
        };
        if let Some(least) = rules.stats {
            let on = members(least).filter(|item| item.fields["on"] == true.into());
            let shown = stored.0.get(&format!("groups/{group}")).map(|found| found.fields.clone());
            let right = stats_of(&on.map(Own::n).collect::<Vec<_>>());
            assert_eq!(shown.unwrap_or_else(|| stats_of(&[])), right, "groups/{group}");

            let is_member = |(path, own): &(&DocPath, &Own)| {
                path.collection() == "items"
                    && own.fields["group"] == group.into()
                    && own.n() >= least
            };
            let board = path(format!("boards/{group}"));
            if let Some(mut shown) = stored.0.get(board.as_str()).map(|found| found.fields.clone())
            {
                shown.retain(|name, _| name != "n" && name != "serial");
                let members: Vec<_> = own.iter().filter(is_member).collect();
                assert_eq!(shown, board_of(&members, own.contains_key(&board)), "{board}");
            }
        }
        let user = format!("users/{group}");
        let likes =
            |least| within(format!("{user}/likes")).filter(|like| like.n() >= least).count();
        let posts = rules.posts.map(|least| ("stats.posts", members(least).count()));
        for (field, right) in
            posts.into_iter().chain(rules.likes.map(|least| ("likes", likes(least))))
        {
            let shown = stored.field(&user, field);
            assert!(
                shown.is_none() && (field == "likes" || !stored.0.contains_key(&user))
                    || shown == Some((right as i64).into()),
                "{user}: {field} is {shown:?}, not {right}"
            );
        }
        if let Some(shards) = rules.tagged {
            let has_tag =
                |item: &&Own| item.fields["tags"].as_array().unwrap().contains(&group.into());
            let (tag, right) =
                (format!("tags/{group}"), within("items".into()).filter(has_tag).count() as i64);
            let shares: i64 =
                (0..3).map(|n| stored.number(&format!("{tag}/shards/{n}"), "count")).sum();
            let found = [stored.number(&tag, "count"), shares, stored.number(&tag, "num_shards")];
            // A target without members may lack any of the rule's fields.
            let shards = if right == 0 && found[2] == 0 { 0 } else { shards };
            assert_eq!(found, [right, if shards > 0 { right } else { 0 }, shards], "{tag}");
        }
    }
    for id in ["items", "users", "likes", "groups", "tags", "shards", "log", "mirrors"] {
        assert_eq!(
            stored.number(&format!("counters/{id}"), "count"),
            stored.size(id),
            "counters/{id}"
        );
    }
}

pub(super) async fn a_deleted_target_stays_deleted(world: &Arc<World>) {
    let targets = ["groups/a", "tags/a", "users/a"];
    let mut members: Vec<_> = lock(&world.client.documents).keys().cloned().collect();
    members.retain(|path| path.collection() != "users");
    for path in targets.map(path).into_iter().chain(members) {
        world.client.delete(path).await;
    }
    world.settle().await;
    let stored = Stored::of(world).await;
    assert!(
        targets.iter().all(|path| !stored.0.contains_key(*path)),
        "a removal brought a target back"
    );
}
