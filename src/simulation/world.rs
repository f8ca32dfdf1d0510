//! Several instances, and an Eventarc that repeats, delays and loses events.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::client::Client;
use super::faults::{Link, Sabotage};
use crate::auth::Auth;
use crate::engine::{DEADLINE, Delivery, Engine, Outcome};
use crate::event::{Change, DocPath};
use crate::store::Memory;
use crate::sync::lock;
use crate::upkeep::{self, Options};
use crate::value::json::Form;
use crate::value::{FieldPath, Value};
use crate::{Changed, Document, Result, Service, Tx, Update, hash};

const RULES: &str = r#"
[timestamps.stamps]
source = "items/{id}"

[derive.twice]
source = "items/{id}"
set.twice = "doc.n * 2"

[aggregate.stats]
source = "items/{id}"
where = "doc.on"
target = "groups/{doc.group}"
fields.count = "count()"
fields.sum = "sum(doc.n)"
fields.avg = "avg(doc.n)"
fields.min = "min(doc.n)"
fields.max = "max(doc.n)"
fields.by = "countBy(doc.n)"

[counter.tagged]
source = "items/{id}"
target = "tags/{doc.tags}"
shards = 2

# Counts the items, and the targets of the other rules.
[counter.everything]
source = "{path=**}"
exclude = "counters/{id}"
target = "counters/{meta.collectionId}"

[write.tally]
source = "items/{id}"
when = "before.n != after.n"
target = "log/rule"
set.changes = "increment(1)"

[write.mirror]
source = "items/{id}"
when = "before.n != after.n"
target = "mirrors/{id}"
set.n = "after.n"
"#;

/// Reads and then writes, so that a missed conflict would lose a count.
async fn tally(changed: Changed, tx: Tx) -> Result {
    if !changed.contains("n") {
        return Ok(());
    }
    tx.get::<Document>("log/never_written").await?;
    let so_far =
        tx.get::<Document>("log/handler").await?.and_then(|log| log.fields["changes"].as_integer());
    tx.merge("log/handler", Update::new().set("changes", so_far.unwrap_or(0) + 1))
}

#[derive(Clone)]
pub(super) struct Instance {
    pub engine: Arc<Engine>,
    link: Arc<Link>,
}

/// What the once-per-change rules must have done with the events that were not lost.
#[derive(Default)]
pub(super) struct Expected {
    pub changes: i64,
    pub mirrors: BTreeMap<DocPath, Value>,
    events: Vec<String>,
}

pub(super) struct World {
    pub client: Client,
    pub expected: Mutex<Expected>,
    sabotage: Sabotage,
    instances: Mutex<[Option<Instance>; 3]>,
    deliveries: Mutex<JoinSet<()>>,
    losing: AtomicBool,
    /// Whether to print every change.
    verbose: bool,
}

impl World {
    pub(super) fn new(sabotage: Sabotage) -> Arc<Self> {
        let store = Arc::new(Memory::starting_at("2025-01-01T00:00:00Z".parse().unwrap()));
        Arc::new(Self {
            client: Client { store, items: Mutex::default() },
            expected: Mutex::default(),
            sabotage,
            instances: Mutex::default(),
            deliveries: Mutex::default(),
            losing: AtomicBool::new(false),
            verbose: crate::connection::variable("SEED").is_some(),
        })
    }

    pub(super) fn new_instance(&self, steady: Option<Duration>) -> Instance {
        let service = Service::new().config_text(RULES).on_written("handler", "items/{id}", tally);
        let (store, crashed) = (self.client.store.clone(), AtomicBool::new(false));
        let link = Arc::new(Link { store, sabotage: self.sabotage, steady, crashed });
        let rules = service.compile().unwrap().accept().unwrap();
        Instance { engine: Engine::new(rules, Auth::default(), |_| link.clone()), link }
    }

    /// A live instance. One that has crashed is replaced.
    fn any_instance(&self) -> Instance {
        let slot = &mut lock(&self.instances)[fastrand::usize(0..3)];
        slot.take_if(|instance| instance.link.has_crashed());
        slot.get_or_insert_with(|| self.new_instance(None)).clone()
    }

    /// Fires triggers from now on. What was written before has no events.
    pub(super) async fn deploy(self: &Arc<Self>) {
        self.client.store.take_changes("(default)");
        let world = self.clone();
        tokio::spawn(async move {
            loop {
                sleep(Duration::from_millis(100)).await;
                world.fire();
            }
        });
        loop {
            let started =
                timeout(DEADLINE, async { self.any_instance().engine.start().await }).await;
            if started.is_ok_and(|result| result.is_ok()) {
                return;
            }
        }
    }

    pub(super) fn lose_events(self: &Arc<Self>, losing: bool) {
        self.fire();
        self.losing.store(losing, Ordering::Relaxed);
    }

    fn fire(self: &Arc<Self>) {
        for change in self.client.store.take_changes("(default)").into_iter().map(Arc::new) {
            let mut expected = lock(&self.expected);
            expected.events.push(change.key().to_owned());
            if self.verbose {
                let fields = change
                    .after()
                    .map(|after| Form::Plain.encode_fields(&after.fields))
                    .unwrap_or_default();
                println!("{} {} {fields}", change.time(), change.path());
            }
            let checked = change.clone();
            lock(&self.deliveries).spawn(async move { super::checks::is_possible(&checked) });
            if change.path().is_bookkeeping()
                || self.losing.load(Ordering::Relaxed) && fastrand::u8(0..4) == 0
            {
                continue;
            }
            if change.path().collection() == "items"
                && change.changed().contains(&FieldPath::of(["n"]))
            {
                let mirror = DocPath::parse(&format!("mirrors/{}", change.path().id())).unwrap();
                expected
                    .mirrors
                    .insert(mirror, change.after().map(|after| after.fields["n"].clone()).into());
                expected.changes += 1;
            }
            for _ in 0..1 + u8::from(fastrand::u8(0..3) == 0) {
                lock(&self.deliveries).spawn(self.clone().deliver(change.clone()));
            }
        }
    }

    async fn deliver(self: Arc<Self>, change: Arc<Change>) {
        loop {
            let longest = if fastrand::u8(0..6) == 0 { 20_000 } else { 500 };
            sleep(Duration::from_millis(fastrand::u64(0..longest))).await;
            let Instance { engine, link } = self.any_instance();
            let reports = engine
                .process(&change, Delivery::Event { deadline: Instant::now() + DEADLINE })
                .await;
            assert!(reports.iter().all(|report| report.outcome != Outcome::Parked), "{reports:?}");
            if !link.has_crashed() && reports.iter().all(|report| report.outcome != Outcome::Retry)
            {
                return;
            }
        }
    }

    /// Waits until every event is acknowledged and no more come.
    pub(super) async fn settle(self: &Arc<Self>) {
        for _ in 0..1000 {
            sleep(Duration::from_secs(4)).await;
            self.fire();
            let mut deliveries = lock(&self.deliveries);
            if deliveries.is_empty() {
                return;
            }
            std::iter::from_fn(|| deliveries.try_join_next()).for_each(Result::unwrap);
        }
        panic!("the writes do not settle");
    }

    /// Runs a command, and again if it fails or crashes.
    pub(super) async fn command(&self, command: Command) {
        loop {
            let Instance { engine, link } = self.new_instance(None);
            let crash = async {
                while !link.has_crashed() {
                    sleep(Duration::from_millis(500)).await;
                }
            };
            tokio::select! {
                biased;
                () = crash => {}
                result = command.run(&engine) => if result.is_ok() { return },
            }
        }
    }

    pub(super) async fn backfill_with_latency(&self, latency: Duration) {
        Command::Backfill.run(&self.new_instance(Some(latency)).engine).await.unwrap();
    }

    pub(super) fn digest(&self) -> String {
        hash::id(&lock(&self.expected).events)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Command {
    Backfill,
    Pause,
    Resume,
}

impl Command {
    /// For every rule that can be backfilled.
    async fn run(self, engine: &Engine) -> Result {
        for (route, upkeep) in upkeep::in_turn(&engine.rules.routes) {
            let site = engine.site(route);
            match self {
                Self::Backfill => {
                    drop(upkeep::backfill(site, upkeep, Options::default(), &|_, _| {}).await?)
                }
                Self::Pause => upkeep::pause(site).await?,
                Self::Resume => drop(upkeep::resume(site, &|_, _| {}).await?),
            }
        }
        Ok(())
    }
}
