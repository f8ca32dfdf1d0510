//! What must hold at rest, worked out from the list of all changes and with none of the rules' code.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::client::{BINS, MEMBERS};
use super::rules::Rules;
use crate::event::{Change, Document, Kind};
use crate::value::{Fields, Timestamp, Value, fields};

pub(super) struct Oracle<'a> {
    changes: &'a [Arc<Change>],
    by_client: &'a BTreeSet<Timestamp>,
    now: BTreeMap<&'a str, &'a Document>,
}

fn get(document: &Document, field: &str) -> Value {
    document.fields.get(field).cloned().unwrap_or_default()
}

/// The ID that a key names.
fn id_of(key: &Value) -> Option<String> {
    match key {
        Value::String(id) if !id.is_empty() => Some(id.clone()),
        Value::Integer(id) => Some(id.to_string()),
        Value::Reference(name) => name.rsplit('/').next().map(str::to_owned),
        _ => None,
    }
}

impl<'a> Oracle<'a> {
    pub(super) fn check(
        changes: &'a [Arc<Change>],
        by_client: &'a BTreeSet<Timestamp>,
        rules: Rules,
    ) {
        let mut now = BTreeMap::new();
        for change in changes {
            match change.after() {
                Some(after) => now.insert(after.path(), after),
                None => now.remove(change.path().as_str()),
            };
        }
        let oracle = Self { changes, by_client, now };
        oracle.joins_are_right(rules);
        oracle.mirrors_are_right(rules);
        oracle.each_item_is_affected_once();
        oracle.the_newest_write_stands();
        oracle.every_delete_had_its_cause();
        oracle.every_cascade_is_complete();
    }

    fn all(&self, collection: &'a str) -> impl Iterator<Item = &'a Document> {
        self.now.values().copied().filter(move |it| it.path.collection_id() == collection)
    }

    fn field(&self, path: &str, field: &str) -> Value {
        self.now.get(path).map(|document| get(document, field)).unwrap_or_default()
    }

    fn of_author(&self, note: &Document, field: &str) -> Value {
        id_of(&get(note, "by"))
            .map(|id| self.field(&format!("people/{id}"), field))
            .unwrap_or_default()
    }

    fn joins_are_right(&self, rules: Rules) {
        for note in self.all("notes") {
            let right = self.of_author(note, if rules.by_nick { "nick" } else { "name" });
            assert_eq!(note.fields.get("byline"), Some(&right), "{}", note.path);
        }
        for reply in self.all("replies") {
            let note = self.now.get(reply.path.parent().unwrap().as_str());
            let right = note.map(|note| get(note, "byline"));
            assert_eq!(reply.fields.get("to"), right.as_ref(), "{}", reply.path);
        }
    }

    fn mirrors_are_right(&self, rules: Rules) {
        let card = |note: &Document| {
            let name = self.of_author(note, "name");
            let holder = match rules.is_nested {
                // A reference names a document to read, and no ID of a target.
                true if matches!(get(note, "by"), Value::Reference(_)) => return None,
                true => format!("people/{}/", id_of(&get(note, "by"))?),
                false => String::new(),
            };
            let mut card = note.fields.clone();
            card.retain(|field, _| field == "n" || field == "extra");
            card.insert("name".into(), name.clone());
            let is_shown = get(note, "on") == true.into() && name != "C".into();
            is_shown.then(|| (format!("{holder}cards/{}", note.id()), card))
        };
        let right: BTreeMap<_, Fields> = self.all("notes").filter_map(card).collect();
        let found = self.all("cards").map(|card| (card.path.to_string(), card.fields.clone()));
        assert_eq!(BTreeMap::from_iter(found), right);

        let named: BTreeSet<_> =
            self.all("people").filter_map(|it| id_of(&get(it, "handle"))).collect();
        assert_eq!(BTreeSet::from_iter(self.all("handles").map(|it| it.id().to_owned())), named);
        for handle in self.all("handles") {
            let owner = self.now[&*format!("people/{}", id_of(&get(handle, "id")).unwrap())];
            assert_eq!(get(owner, "handle"), handle.id().into());
            assert_eq!(
                handle.fields,
                fields([("id", owner.id().into()), ("name", get(owner, "name"))])
            );
        }
    }

    fn each_item_is_affected_once(&self) {
        let news: Vec<_> = self.all("news").collect();
        let or_null = |n: i64| if news.is_empty() { Value::Null } else { n.into() };
        let sum: i64 = news.iter().filter_map(|news| get(news, "n").as_integer()).sum();
        assert_eq!(self.field("clubs/c", "rounds"), or_null(news.len() as i64));
        let mut told = BTreeSet::new();
        for entry in self.all("inbox") {
            let pair = ["news", "member"].map(|field| id_of(&get(entry, field)).unwrap());
            assert!(told.insert(pair), "{entry:?} is there twice");
        }
        for n in 0..MEMBERS {
            let tally = format!("tallies/m{n}");
            assert_eq!(self.field(&tally, "sum"), or_null(n * sum), "{tally}");
            assert_eq!(self.field(&tally, "greeted"), or_null(news.len() as i64), "{tally}");
            assert!(news.iter().all(|news| told.contains(&[news.id().into(), format!("m{n}")])));
            assert_eq!(
                self.field(&format!("walls/m{n}"), "motto"),
                self.field("clubs/c/mottos/1", "n")
            );
            for kit in self.all("kits") {
                assert_eq!(self.field(&format!("{}/parts/m{n}", kit.path), "w"), n.into());
            }
        }
        // The bins of one piece of news are those of one version of the plan.
        for news in news {
            let count = |bin: &Document| get(bin, "of").as_map()?.get(news.id())?.as_integer();
            let bins =
                self.all("bins").flat_map(|bin| vec![bin.id(); count(bin).unwrap_or(0) as usize]);
            let bins: Vec<_> = bins.collect();
            assert_eq!(bins.len() as i64, BINS, "{}", news.path);
            let is_it = |plan: &Arc<Change>| {
                let listed = get(plan.document(), "bins");
                let mut listed: Vec<_> = listed
                    .as_array()
                    .unwrap_or_default()
                    .iter()
                    .filter_map(Value::as_str)
                    .collect();
                listed.sort_unstable();
                listed == bins
            };
            assert!(self.changes.iter().any(is_it), "{}: {bins:?}", news.path);
        }
    }

    /// One rule writes what another deletes, and their events come in any order.
    fn the_newest_write_stands(&self) {
        let first = |follow: &Document| {
            let is_it =
                |it: &&Arc<Change>| *it.path() == follow.path && it.time() == follow.create_time;
            (follow.id().to_owned(), get(self.changes.iter().find(is_it).unwrap().document(), "n"))
        };
        let found = self.all("backs").map(|back| (back.id().to_owned(), get(back, "n")));
        assert_eq!(Vec::from_iter(found), Vec::from_iter(self.all("follows").map(first)));
    }

    /// The deletes whose cascade takes that document.
    fn causes(&self, document: &'a Document) -> impl Iterator<Item = &'a Arc<Change>> {
        self.changes.iter().filter(move |change| {
            let key = get(change.document(), "key");
            let takes = match change.path().collection() {
                "trees" => document.path.is_below(change.path().as_str()),
                "owners" => {
                    document.path.collection() == "pets"
                        && id_of(&key).is_some()
                        && get(document, "owner") == key
                }
                "shouts" => get(document, "shout") == change.path().id().into(),
                "follows" => document.path.as_str() == format!("backs/{}", change.path().id()),
                _ => false,
            };
            change.kind() == Kind::Deleted && takes
        })
    }

    /// When the source of a delete was next created.
    fn back_at(&self, cause: &Change) -> Option<Timestamp> {
        let later = self.changes.iter().filter(|it| it.path() == cause.path()).map(|it| it.time());
        later.filter(|time| *time > cause.time()).min()
    }

    fn every_delete_had_its_cause(&self) {
        for change in self.changes.iter().filter(|it| !self.by_client.contains(&it.time())) {
            let (document, collection) = (change.document(), change.path().collection_id());
            if change.kind() != Kind::Deleted || matches!(collection, "cards" | "handles") {
                continue;
            }
            let is_missing = |cause: &Change| {
                let earlier = self
                    .changes
                    .iter()
                    .rfind(|it| it.path() == cause.path() && it.time() < change.time());
                earlier.is_some_and(|last| last.kind() == Kind::Deleted)
            };
            let allows = |cause: &Arc<Change>| {
                let is_older = document.create_time < cause.time() || collection == "backs";
                cause.time() < change.time() && is_older && is_missing(cause)
            };
            assert!(
                self.causes(document).any(allows),
                "{} was deleted at {}",
                document.path,
                change.time()
            );
        }
    }

    fn every_cascade_is_complete(&self) {
        for echo in self.all("echoes") {
            let shout = format!("shouts/{}", id_of(&get(echo, "shout")).unwrap());
            assert!(self.now.contains_key(&*shout), "{} has outlived {shout}", echo.path);
        }
        for document in self.now.values() {
            let stands = |cause: &Arc<Change>| {
                document.update_time < cause.time() && self.back_at(cause).is_none()
            };
            assert!(!self.causes(document).any(stands), "{} is left", document.path);
        }
    }
}
