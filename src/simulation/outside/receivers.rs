//! A webhook's receiver, and an index with a queue of tasks as Meilisearch has.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use reqwest::header::{HeaderMap, RETRY_AFTER};
use serde_json::{Value as Json, json};
use tokio::time::{Instant, sleep};

use crate::base::sync::lock;
use crate::outside::{Failure, Reply, Transport, Wire};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Mood {
    #[default]
    Well,
    /// Refuses half of its requests, and some tasks fail.
    Flaky,
    /// Also acts on some so late that no reply gets back.
    Treacherous,
    /// With its `Retry-After`.
    Down(Option<u64>),
    Silent,
}

#[derive(Clone, Default)]
pub(super) struct Receivers(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    mood: Mood,
    /// Of every request.
    times: Vec<Instant>,
    /// By path, the key of each request that was acted on.
    taken: BTreeMap<String, Vec<String>>,
    /// By index and ID.
    records: BTreeMap<(String, String), Json>,
    /// When each is over, and whether it fails.
    tasks: Vec<(Instant, bool)>,
}

impl Receivers {
    pub(super) fn set_mood(&self, mood: Mood) {
        lock(&self.0).mood = mood;
    }

    pub(super) fn times(&self) -> Vec<Instant> {
        lock(&self.0).times.clone()
    }

    pub(super) fn taken(&self) -> BTreeMap<String, Vec<String>> {
        lock(&self.0).taken.clone()
    }

    pub(super) fn index(&self) -> BTreeMap<(String, String), Json> {
        lock(&self.0).records.clone()
    }
}

impl State {
    fn act(&mut self, request: &Wire) -> (u16, Json) {
        let path = request.url.path();
        if request.url.host_str() == Some("hook.test") {
            let key = request.headers["idempotency-key"].to_str().unwrap();
            self.taken.entry(path.into()).or_default().push(key.into());
            return (200, json!({"count": 1}));
        }
        let key = |index: &str, id: &str| (index.to_owned(), id.to_owned());
        match (request.method.as_str(), &Vec::from_iter(path.split('/').skip(1))[..]) {
            ("GET", ["tasks", task]) => match self.tasks[task.parse::<usize>().unwrap()] {
                (end, _) if Instant::now() < end => (200, json!({"status": "processing"})),
                (_, true) => (200, json!({"status": "failed", "error": {"type": "internal"}})),
                (_, false) => (200, json!({"status": "succeeded"})),
            },
            ("GET", [_, index, _, id]) => {
                self.records.get(&key(index, id)).map_or((404, json!({})), |it| (200, it.clone()))
            }
            (_, [_, index, ..]) => {
                let fails = self.mood != Mood::Well && fastrand::u8(0..5) == 0;
                let items: Vec<Json> = serde_json::from_str(&request.body).unwrap();
                for item in items.into_iter().filter(|_| !fails) {
                    match item.as_str() {
                        Some(id) => self.records.remove(&key(index, id)),
                        None => self.records.insert(key(index, item["id"].as_str().unwrap()), item),
                    };
                }
                let wait = Duration::from_millis(fastrand::u64(0..1 << fastrand::u8(1..14)));
                self.tasks.push((Instant::now() + wait, fails));
                (202, json!({"taskUid": self.tasks.len() - 1}))
            }
            _ => panic!("no such call: {path}"),
        }
    }
}

#[async_trait]
impl Transport for Receivers {
    async fn carry(&self, request: Wire) -> Result<Reply, Failure> {
        lock(&self.0).times.push(Instant::now());
        let (mood, state) = (lock(&self.0).mood, self.0.clone());
        let longest = match mood {
            Mood::Silent => return std::future::pending().await,
            Mood::Down(wait) => {
                let headers = HeaderMap::from_iter(wait.map(|wait| (RETRY_AFTER, wait.into())));
                return Ok(Reply { status: 503, headers, ..Reply::default() });
            }
            Mood::Flaky | Mood::Treacherous if fastrand::bool() => {
                return Ok(Reply { status: 500, ..Reply::default() });
            }
            Mood::Treacherous => 9000,
            _ => 1 << fastrand::u8(1..11),
        };
        // It goes on when its caller has given up.
        let acted = tokio::spawn(async move {
            sleep(Duration::from_millis(fastrand::u64(0..longest))).await;
            lock(&state).act(&request)
        });
        let (status, body) = acted.await.unwrap();
        Ok(Reply { status, body: body.to_string().into(), ..Reply::default() })
    }
}
