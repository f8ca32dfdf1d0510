//! The app. Its values are few, so that they often change and change back.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::base::sync::lock;
use crate::simulation::client::path;
use crate::store::{At, Edit, Memory, Store, Write};
use crate::value::{FieldPath, Timestamp, Value, fields};

/// They are there throughout, and listen.
pub(super) const MEMBERS: i64 = 8;
/// How many bins a plan lists, repeats included.
pub(super) const BINS: i64 = 7;
/// One is the start of another.
const IDS: [&str; 3] = ["1", "10", "1-"];

pub(super) struct Client {
    store: Arc<Memory>,
    /// The times of its commits.
    pub commits: Mutex<BTreeSet<Timestamp>>,
}

fn any<const N: usize, T>(all: [T; N]) -> T {
    fastrand::choice(all).unwrap()
}

fn set<const N: usize>(at: impl AsRef<str>, values: [(&str, Value); N]) -> Write {
    Write::set(path(at), fields(values))
}

fn merge(at: String, field: &str, value: Value) -> Write {
    Write::merge(path(at), vec![(FieldPath::of([field]), Edit::Set(value))])
}

fn delete(at: String) -> Write {
    Write::delete(path(at))
}

fn number() -> Value {
    fastrand::i64(1..4).into()
}

fn name() -> Value {
    any(["A", "B", "C"]).into()
}

/// A key that some documents lack.
fn key() -> Value {
    any([any(IDS).into(), any(IDS).into(), any(IDS).into(), Value::Null, "".into()])
}

impl Client {
    pub(super) fn new(store: Arc<Memory>) -> Self {
        Self { store, commits: Mutex::default() }
    }

    pub(super) async fn populate(&self) {
        for n in 0..MEMBERS {
            let member = set(format!("clubs/c/members/m{n}"), [("listens", true.into())]);
            self.commit(vec![member, set(format!("weights/m{n}"), [("w", n.into())])]).await;
        }
        self.commit(vec![self.plan()]).await;
        for _ in 0..30 {
            self.commit(self.followed()).await;
        }
    }

    /// With `all`, also to sources of rules that act once, whose events must not be lost.
    pub(super) async fn act(&self, actions: usize, all: bool) {
        for _ in 0..actions {
            let longest = any([1, 30, 30, 300, 3000]);
            tokio::time::sleep(Duration::from_millis(fastrand::u64(0..longest))).await;
            match fastrand::u8(0..6) {
                0..3 if all => self.commit(self.once()).await,
                3 | 4 => self.flicker().await,
                _ => self.commit(self.followed()).await,
            }
        }
    }

    /// A change that is undone while its event is being handled, so that the next has nothing to do.
    async fn flicker(&self) {
        let writes = self.followed();
        let path = writes[0].path.clone();
        let before =
            self.store.get(std::slice::from_ref(&path), &At::Now).await.unwrap().items.remove(0);
        self.commit(writes).await;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(100..700))).await;
        let undo = before.map_or(Write::delete(path.clone()), |it| Write::set(path, it.fields));
        self.commit(vec![undo]).await;
    }

    /// A change for every rule that follows the documents.
    pub(super) async fn touch_everything(&self) {
        let person = [("name", name()), ("nick", name()), ("handle", "last".into())];
        let note = [("by", "last".into()), ("on", true.into())];
        let all = |id| {
            [
                set(format!("people/{id}"), person.clone()),
                set(format!("notes/{id}"), note.clone()),
                set(format!("notes/{id}/replies/1"), []),
            ]
        };
        self.commit(all(fastrand::u32(100..)).into()).await;
    }

    async fn commit(&self, writes: Vec<Write>) {
        let time = self.store.commit(writes, None).await.unwrap();
        lock(&self.commits).insert(time);
    }

    fn plan(&self) -> Write {
        set("plans/p", [("bins", (0..BINS).map(|_| name()).collect::<Vec<_>>().into())])
    }

    /// The same person, named in each way that a read takes.
    fn author(&self) -> Value {
        let id = any(["1", "1", "10"]);
        let reference = path(format!("people/{id}")).reference(self.store.name());
        any([id.into(), id.into(), id.parse::<i64>().unwrap().into(), reference, Value::Null])
    }

    fn followed(&self) -> Vec<Write> {
        let (person, note) =
            (format!("people/{}", any(IDS)), format!("notes/{}", fastrand::u8(0..7)));
        let handle = || any(["x".into(), "x".into(), "y".into(), Value::Null]);
        vec![match fastrand::u8(0..16) {
            0..3 => merge(person, "name", name()),
            3 => merge(person, "nick", name()),
            4 => merge(person, "handle", handle()),
            5 => set(person, [("name", name()), ("handle", handle())]),
            6 => delete(person),
            7..10 => set(note, [("by", self.author()), ("on", true.into()), ("n", number())]),
            10 => merge(note, "by", self.author()),
            11 => merge(note, any(["extra", "byline"]), name()),
            12 => merge(note, "on", fastrand::bool().into()),
            13 => delete(note),
            _ => set(format!("notes/{}/replies/{}", fastrand::u8(0..2), fastrand::u8(0..5)), []),
        }]
    }

    fn once(&self) -> Vec<Write> {
        let (id, fresh) = (any(IDS), fastrand::u32(..));
        let pet = || format!("pets/{}", fastrand::u8(0..12));
        // Some lie under parents that never exist.
        let leaf =
            || format!("trees/{id}/{}/{}", any(["a", "a/1/b", "c/1/d/1/e"]), fastrand::u8(0..4));
        let several = |one: &dyn Fn() -> Write| {
            let mut all: Vec<_> = (0..8).map(|_| one()).collect();
            all.sort_by(|a, b| a.path.cmp(&b.path));
            all.dedup_by(|a, b| a.path == b.path);
            all
        };
        vec![match fastrand::u8(0..24) {
            0 => set(format!("news/{fresh}"), [("n", number())]),
            1 => self.plan(),
            2 => set(
                format!("clubs/c/members/{}", any(["a", "m3x", "z"])),
                [("listens", fastrand::bool().into())],
            ),
            3 => delete(format!("clubs/c/members/{}", any(["a", "m3x", "z"]))),
            4 => set(format!("kits/{fresh}"), []),
            5 => set("clubs/c/mottos/1", [("n", number())]),
            6 => return several(&|| set(leaf(), [("n", number())])),
            7 => {
                return [several(&|| set(leaf(), [])), vec![set(format!("trees/{id}"), [])]]
                    .concat();
            }
            8 => set(format!("trees/{id}"), []),
            9 | 10 => delete(format!("trees/{id}")),
            11 => return several(&|| set(pet(), [("owner", key())])),
            12 => set(pet(), [("owner", key())]),
            13 | 14 => set(
                format!("owners/{id}"),
                [("key", any([id.into(), id.into(), Value::Null, "".into()]))],
            ),
            15 => delete(format!("owners/{id}")),
            20 | 21 => set(format!("shouts/{}", any(["1", "2"])), []),
            22 | 23 => delete(format!("shouts/{}", any(["1", "2"]))),
            16 | 17 => set(format!("follows/{}", any(["1", "2"])), [("n", number())]),
            _ => delete(format!("follows/{}", any(["1", "2"]))),
        }]
    }
}
