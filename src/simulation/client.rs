//! The app that writes documents, and its own record of what it wrote.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::event::DocPath;
use crate::store::{Edit, Memory, Store, Write};
use crate::sync::lock;
use crate::value::{FieldPath, Fields, Timestamp, Value, fields};

pub(super) const GROUPS: [&str; 3] = ["a", "b", "c"];
pub(super) const NUMBERS: std::ops::RangeInclusive<i64> = -3..=5;

#[derive(Clone, Debug)]
pub(super) struct Item {
    pub group: &'static str,
    pub tags: Vec<&'static str>,
    pub n: i64,
    pub on: bool,
    /// Makes every write a change.
    serial: i64,
    pub written: Timestamp,
}

impl Item {
    fn random() -> Self {
        Self {
            group: GROUPS[fastrand::usize(..GROUPS.len())],
            tags: GROUPS.into_iter().filter(|_| fastrand::u8(0..3) == 0).collect(),
            n: fastrand::i64(NUMBERS),
            on: fastrand::u8(0..5) > 0,
            serial: fastrand::i64(..),
            written: Timestamp::default(),
        }
    }

    pub(super) fn fields(&self) -> Fields {
        fields([
            ("group", self.group.into()),
            ("tags", self.tags.clone().into()),
            ("n", self.n.into()),
            ("on", self.on.into()),
            ("serial", self.serial.into()),
        ])
    }
}

pub(super) struct Client {
    pub store: Arc<Memory>,
    pub items: Mutex<BTreeMap<DocPath, Item>>,
}

impl Client {
    /// Few documents, so that their changes cross.
    pub(super) async fn act(&self) {
        let path = DocPath::parse(&format!("items/{}", fastrand::u8(0..5))).unwrap();
        match fastrand::u8(0..8) {
            0 | 1 => self.delete(path).await,
            // A plain set wipes what rules wrote.
            2 | 3 => self.write(path, Write::set).await,
            _ => self.write(path, |path, fields| Write::merge(path, edits(fields))).await,
        }
    }

    pub(super) async fn act_for_a_while(&self, actions: usize) {
        for _ in 0..actions {
            self.act().await;
            tokio::time::sleep(Duration::from_millis(fastrand::u64(0..400))).await;
        }
    }

    pub(super) async fn import(&self, documents: usize) {
        for index in 0..documents {
            self.write(DocPath::parse(&format!("items/{index}")).unwrap(), Write::set).await;
        }
    }

    pub(super) async fn delete(&self, path: DocPath) {
        lock(&self.items).remove(&path);
        self.store.commit(vec![Write::delete(path)], None).await.unwrap();
    }

    async fn write(&self, path: DocPath, how: fn(DocPath, Fields) -> Write) {
        let item = Item::random();
        self.store.commit(vec![how(path.clone(), item.fields())], None).await.unwrap();
        let stored =
            self.store.get(std::slice::from_ref(&path), &crate::store::At::Now).await.unwrap();
        let written = stored.items[0].as_ref().unwrap().update_time;
        lock(&self.items).insert(path, Item { written, ..item });
    }
}

fn edits(fields: Fields) -> Vec<(FieldPath, Edit)> {
    fields
        .into_iter()
        .map(|(name, value): (String, Value)| (FieldPath::of([name]), Edit::Set(value)))
        .collect()
}
