//! Requests and an index, where the receivers fail too.

mod receivers;
mod world;

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;
use tokio::time::{Instant, sleep};

use super::faults::Sabotage;
use crate::base::sync::lock;
use crate::value::{Value, fields};
use receivers::Mood;
use world::World;

const RULES: &str = r#"
    [send.tell]
    source = "orders/{order}"
    on = "created"
    each = "doc.to"
    url = "https://hook.test/{order}/{item}"
    body.n = "item"
    target = "tallies/all"
    set.told = "increment(reply.body.count)"

    [search.products]
    source = "shops/{shop}/products/{id}"
    where = "doc.shown"
    engine = "meilisearch"
    url = "https://index.test"
    index = "in_{doc.lang}"
    id = "params.shop + '-' + params.id + '-' + string(doc.slot)"
    read.shop = "shops/{shop}"
    set.price = "doc.price"
    set.shop = "read.shop.data.name"
"#;

const PLAIN: &str = "[send.hook]\nsource = 'orders/*'\nurl = 'https://hook.test/{meta.id}'";

/// In half of the histories only the receivers fail, and openly. Nothing is then sent twice.
pub(super) async fn run(sabotage: Sabotage) -> String {
    let is_rough = fastrand::bool();
    let world = World::start(RULES, sabotage, is_rough);
    let (mut owed, mut products, mut shops) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
    for step in 0..60 {
        let shop = fastrand::u8(0..2);
        let (path, small) =
            (format!("shops/{shop}/products/{}", fastrand::u8(0..2)), || fastrand::i64(0..2));
        match fastrand::u8(0..10) {
            0 => {
                let to = Vec::from_iter(0..fastrand::i64(0..25));
                owed.extend(to.iter().map(|item| format!("/{step}/{item}")));
                world.set(&format!("orders/{step}"), fields([("to", to.into())])).await;
            }
            1 => {
                let name = *shops.entry(shop).insert_entry(small()).get();
                world.set(&format!("shops/{shop}"), fields([("name", name.into())])).await;
            }
            2 => {
                products.remove(&path);
                world.delete(&path).await;
            }
            3 => world.receivers.set_mood(match fastrand::u8(0..3) {
                0 => Mood::Well,
                1 if is_rough => Mood::Treacherous,
                _ => Mood::Flaky,
            }),
            _ => {
                let [lang, slot, price] = [small() * small(), small() * small(), small()];
                let is_shown = fastrand::u8(0..5) > 0;
                products.insert(path.clone(), is_shown.then_some((shop, lang, slot, price)));
                let values =
                    [("lang", lang.into()), ("slot", slot.into()), ("price", price.into())];
                let mut product = fields(values);
                product.insert("shown".into(), is_shown.into());
                world.set(&path, product).await;
            }
        }
        sleep(Duration::from_millis(fastrand::u64(0..1 << fastrand::u8(1..13)))).await;
    }
    world.receivers.set_mood(Mood::Well);
    world.settle().await;

    let mut right = BTreeMap::new();
    for (path, (shop, lang, slot, price)) in
        products.iter().filter_map(|(path, it)| Some((path, (*it)?)))
    {
        let id = format!("{shop}-{}-{slot}", &path[path.len() - 1..]);
        let record = json!({"id": id, "price": price, "shop": shops.get(&shop)});
        right.insert((format!("in_{lang}"), id), record);
    }
    assert_eq!(world.receivers.index(), right);
    let told = world.get("tallies/all").await.and_then(|mut it| it.remove("told"));
    assert_eq!(told.unwrap_or(Value::Integer(0)), Value::Integer(owed.len() as i64));
    let taken = world.receivers.taken();
    owed.sort();
    assert!(taken.keys().eq(&owed), "{taken:?}");
    for keys in taken.values() {
        assert!(
            keys.iter().all(|key| *key == keys[0]) && (is_rough || keys.len() == 1),
            "{taken:?}"
        );
    }
    let refusals = lock(&world.refusals).clone();
    assert!(is_rough || refusals.is_empty(), "{refusals:?}");
    let (jobs, parked) = (world.jobs().await, world.parked().await);
    assert!(jobs.is_empty() && parked.is_empty(), "{jobs:?} {parked:?}");
    format!("{taken:?} {:?}", world.receivers.times())
}

async fn with_an_order(mood: Mood) -> std::sync::Arc<World> {
    let world = World::start(PLAIN, Sabotage::None, false);
    world.receivers.set_mood(mood);
    world.set("orders/1", fields([])).await;
    world
}

#[tokio::test(start_paused = true)]
async fn all_that_came_in_ten_minutes_of_silence_is_sent_once_afterwards() {
    let world = with_an_order(Mood::Silent).await;
    for order in 2..=300 {
        sleep(Duration::from_secs(2)).await;
        world.set(&format!("orders/{order}"), fields([])).await;
    }
    world.receivers.set_mood(Mood::Well);
    world.settle().await;
    let taken = world.receivers.taken();
    assert!(taken.len() == 300 && taken.values().all(|keys| keys.len() == 1));
    assert!(world.jobs().await.is_empty());
    assert_eq!(*lock(&world.refusals), []);
}

#[tokio::test(start_paused = true)]
async fn a_request_is_tried_with_backoff_for_a_day_and_then_parked() {
    let (world, start) = (with_an_order(Mood::Down(None)).await, Instant::now());
    world.settle().await;
    let times = world.receivers.times();
    let hours = (*times.last().unwrap() - start).as_secs_f64() / 3600.0;
    assert!(
        (22.0..24.0).contains(&hours) && (70..170).contains(&times.len()),
        "{hours} {}",
        times.len()
    );
    let [cause] = world.parked().await.try_into().unwrap();
    assert!(cause.contains("given up") && cause.contains("answered 503"), "{cause}");
}

#[tokio::test(start_paused = true)]
async fn retry_after_is_waited_out_unless_that_takes_over_a_day() {
    let world = with_an_order(Mood::Down(Some(7200))).await;
    sleep(Duration::from_secs(3600)).await;
    world.receivers.set_mood(Mood::Well);
    world.settle().await;
    let [first, second] = world.receivers.times().try_into().unwrap();
    assert!((7200..8000).contains(&(second - first).as_secs()));

    let world = with_an_order(Mood::Down(Some(u64::MAX))).await;
    world.settle().await;
    assert_eq!((world.receivers.times().len(), world.parked().await.len()), (1, 1));
}
