//! The app that writes documents, and its own record of what it wrote.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::base::sync::lock;
use crate::event::DocPath;
use crate::store::{At, Edit, Memory, Store, Write};
use crate::value::{FieldPath, Fields, Timestamp, Value, fields};

pub(super) const GROUPS: [&str; 3] = ["a", "b", "c"];
pub(super) const NUMBERS: std::ops::RangeInclusive<i64> = -3..=5;

/// One of the app's documents.
#[derive(Clone, Debug)]
pub(super) struct Own {
    /// What the app last wrote, without what a rule may change.
    pub fields: Fields,
    pub written: Timestamp,
    /// The create stamp that it had before any rule.
    pub imported: Option<Timestamp>,
}

impl Own {
    pub(super) fn n(&self) -> i64 {
        self.fields["n"].as_integer().unwrap()
    }
}

pub(super) struct Client {
    pub store: Arc<Memory>,
    pub documents: Mutex<BTreeMap<DocPath, Own>>,
}

pub(super) fn path(text: impl AsRef<str>) -> DocPath {
    DocPath::parse(text.as_ref()).unwrap()
}

fn any_group() -> &'static str {
    GROUPS[fastrand::usize(..GROUPS.len())]
}

fn item() -> Fields {
    let tags: Vec<_> = GROUPS.into_iter().filter(|_| fastrand::u8(0..3) == 0).collect();
    let on = fastrand::u8(0..4) > 0;
    fields([("group", any_group().into()), ("tags", tags.into()), ("on", on.into())])
}

fn long_ago() -> Timestamp {
    Timestamp::from_micros(fastrand::i64(0..1 << 49)).unwrap()
}

impl Client {
    /// What the database holds before any rule: bystanders, users, and some imported items.
    pub(super) async fn populate(&self) {
        let bystander = fields([("likes", 42.into()), ("count", 42.into())]);
        let writes = ["stock/widget", "users/admin/drafts/1"]
            .map(|p| Write::set(path(p), bystander.clone()));
        self.store.commit(writes.into(), None).await.unwrap();
        for user in GROUPS.into_iter().filter(|_| fastrand::u8(0..4) > 0).chain(["admin"]) {
            self.user(user).await;
        }
        // Never deleted, as with the admin, or the collection could come to look like a rule's.
        self.overwrite_board("admin").await;
        for _ in 0..fastrand::usize(0..6) {
            self.act().await;
        }
        for index in (0..5).filter(|_| fastrand::u8(0..3) == 0) {
            let (path, stamp) = (path(format!("items/{index}")), long_ago());
            self.write(&path, item(), fields([("createdAt", stamp.into())]), true).await;
            lock(&self.documents).get_mut(&path).unwrap().imported = Some(stamp);
        }
    }

    /// Few documents, so that their changes cross.
    async fn act(&self) {
        let item_path = path(format!("items/{}", fastrand::u8(0..5)));
        let like = path(format!("users/{}/likes/{}", any_group(), fastrand::u8(0..2)));
        let (none, other) = (Fields::new, path(format!("others/{}", fastrand::u8(0..2))));
        match fastrand::u8(0..18) {
            0 | 1 => self.delete(item_path).await,
            // A plain set wipes what rules wrote.
            2 | 3 => self.write(&item_path, item(), none(), true).await,
            4..9 => self.write(&item_path, item(), none(), false).await,
            9 => self.label(&item_path).await,
            10 => self.delete(path(format!("users/{}", any_group()))).await,
            11 => self.user(any_group()).await,
            12 | 13 => self.write(&like, none(), none(), true).await,
            14 => self.delete(like).await,
            15 => self.overwrite_board(any_group()).await,
            16 => self.delete(path(format!("boards/{}", any_group()))).await,
            _ => self.write(&other, none(), none(), false).await,
        }
    }

    /// `forges` says whether it also makes up create stamps.
    pub(super) async fn act_for_a_while(&self, actions: usize, forges: bool) {
        for _ in 0..actions {
            if forges && fastrand::u8(0..8) == 0 {
                let forged = fields([("createdAt", long_ago().into())]);
                self.write(&path(format!("items/{}", fastrand::u8(0..5))), item(), forged, false)
                    .await;
            } else {
                self.act().await;
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(0..400))).await;
        }
    }

    /// A change for every rule that follows the documents.
    pub(super) async fn touch_everything(&self) {
        let all = fields([("group", "a".into()), ("tags", vec!["a"].into()), ("on", true.into())]);
        for (text, content) in [("items/new", all), ("users/admin/likes/new", Fields::new())] {
            self.delete(path(text)).await;
            let content = content.into_iter().chain(fields([("n", 5.into())])).collect();
            self.write(&path(text), content, Fields::new(), true).await;
        }
    }

    pub(super) async fn import(&self, documents: usize) {
        for index in 0..documents {
            self.write(&path(format!("items/{index}")), item(), Fields::new(), true).await;
        }
    }

    pub(super) async fn delete(&self, path: DocPath) {
        lock(&self.documents).remove(&path);
        self.store.commit(vec![Write::delete(path)], None).await.unwrap();
    }

    async fn user(&self, id: &str) {
        let path = path(format!("users/{id}"));
        let is_new =
            self.store.get(std::slice::from_ref(&path), &At::Now).await.unwrap().items == [None];
        let stats = Fields::from_iter(is_new.then(|| ("stats".to_owned(), Value::Null)));
        self.write(&path, Fields::new(), stats, false).await;
    }

    /// With a note of its own, and sometimes with totals that are made up.
    async fn overwrite_board(&self, id: &str) {
        let forged = fastrand::bool().then(|| ("b".to_owned(), Value::map([("sum", 99.into())])));
        let tags = fields([("a", Value::map([("note", true.into())]))]).into_iter().chain(forged);
        let board = fields([("tags", Value::Map(tags.collect())), ("best", "none".into())]);
        self.write(&path(format!("boards/{id}")), Fields::new(), board, true).await;
    }

    /// Sets the field that a rule sets too, and nothing that the rule reads.
    async fn label(&self, path: &DocPath) {
        let Some(own) = lock(&self.documents).get(path).cloned() else { return };
        let label = fields([("label", format!("label {}", fastrand::u32(..)).into())]);
        self.write(path, own.fields, label, false).await;
    }

    async fn write(&self, path: &DocPath, mut content: Fields, shared: Fields, replaces: bool) {
        content.entry("n".into()).or_insert(fastrand::i64(NUMBERS).into());
        // Makes every write a change.
        content.insert("serial".into(), fastrand::i64(..).into());
        let all = content.clone().into_iter().chain(shared);
        let write = match replaces {
            true => Write::set(path.clone(), all.collect()),
            false => Write::merge(
                path.clone(),
                all.map(|(k, v)| (FieldPath::of([k]), Edit::Set(v))).collect(),
            ),
        };
        self.store.commit(vec![write], None).await.unwrap();
        let stored = self.store.get(std::slice::from_ref(path), &At::Now).await.unwrap();
        let written = stored.items[0].as_ref().unwrap().update_time;
        let mut documents = lock(&self.documents);
        let imported = documents.get(path).and_then(|own| own.imported);
        documents.insert(path.clone(), Own { fields: content, written, imported });
    }
}
