//! Two instances, events shuffled and repeated, and a SIGKILL midway: the totals are exact.

use std::cell::Cell;

use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::support::{Doc, Event, Http, Op, Scene};

const CHANGES: usize = 1000;
const RATINGS: u32 = 60;
const RESTAURANTS: u8 = 3;

/// Each rating has a bit of its own, so `bits` tells which of them a total holds.
const RULES: &str = r#"
[aggregate.ratings]
source = "ratings/{id}"
where = "doc.visible"
target = "restaurants/{doc.restaurant}"
fields.n = "count()"
fields.sum = "sum(doc.stars)"
fields.avg = "avg(doc.stars)"
fields.bits = "sum(doc.bit)"

[write.changes]
source = "ratings/{id}"
target = "changes/{id}"
set.n = "increment(1)"
"#;

/// Makes random changes, several to a commit but never two to one document.
async fn make_changes(scene: &Scene, rng: &mut fastrand::Rng) {
    let mut ids: Vec<_> = (0..RATINGS).collect();
    let mut existing = 0_i64;
    for round in 0..CHANGES / 10 {
        rng.shuffle(&mut ids);
        let change = |id: &u32| {
            let (path, bit) = (format!("ratings/{id}"), 1_i64 << id);
            if existing & bit != 0 && rng.u8(..4) == 0 {
                existing &= !bit;
                return Op::Delete(path);
            }
            existing |= bit;
            let fields = json!({
                "restaurant": rng.u8(..RESTAURANTS),
                "stars": rng.u8(1..=5),
                "visible": rng.u8(..8) > 0,
                "bit": bit,
                "round": round,
            });
            Op::Set(path, fields)
        };
        scene.batch(ids[..10].iter().map(change)).await;
    }
}

fn is_member(rating: &Doc, restaurant: &Doc) -> bool {
    rating["visible"] == true && rating["restaurant"].as_u64() == restaurant.id().parse().ok()
}

fn integer(doc: &Doc, field: &str) -> i64 {
    doc[field].as_i64().unwrap_or_else(|| panic!("`{field}` is no integer in {doc:?}"))
}

fn totals(n: i64, sum: i64, bits: i64) -> Value {
    json!({"n": n, "sum": sum, "avg": (n > 0).then(|| sum as f64 / n as f64), "bits": bits})
}

/// Asserts that `shown` could be the totals of one real version of each rating that it holds.
fn assert_possible(shown: &Doc, versions: &[&Doc]) {
    let (bits, sum) = (integer(shown, "bits"), integer(shown, "sum"));
    assert_eq!(shown.fields, totals(bits.count_ones().into(), sum, bits));
    let (mut least, mut most) = (0, 0);
    for bit in (0..64).map(|id| 1 << id).filter(|bit| bits & bit != 0) {
        let own = versions.iter().filter(|doc| doc["bit"] == bit && is_member(doc, shown));
        let stars: Vec<_> = own.map(|doc| integer(doc, "stars")).collect();
        least += stars.iter().min().expect("the rating has been in this group");
        most += stars.iter().max().unwrap();
    }
    assert!((least..=most).contains(&sum), "{shown:?}");
}

#[tokio::test]
async fn a_thousand_random_changes_end_exact_though_an_instance_is_killed() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut scene = Scene::new(RULES).await;
    make_changes(&scene, &mut rng).await;
    let changes = scene.changes().await;
    assert_eq!(changes.len(), CHANGES);

    let mut events = changes.clone();
    events.extend(changes.iter().step_by(3).cloned());
    events.extend(changes.iter().step_by(10).cloned().map(Event::with_new_id));
    rng.shuffle(&mut events);

    let mut victim = scene.app.serve().await;
    let (to_victim, taken, lost) = (Http::clone(&victim), Cell::new(0), Cell::new(0));
    let deliver = async |(n, event): (usize, &Event)| {
        if n % 2 == 0 {
            match to_victim.try_post(event).await {
                Ok(reply) if reply.acknowledged() => return taken.update(|n| n + 1),
                _ => lost.update(|n| n + 1),
            }
        }
        scene.service.deliver(event).await;
    };
    let mut deliveries = stream::iter(events.iter().enumerate()).map(deliver).buffer_unordered(64);
    deliveries.by_ref().take(events.len() / 2).count().await;
    victim.kill();
    deliveries.count().await;
    assert!(taken.get() > 0 && lost.get() > 0);

    let versions: Vec<_> = changes.iter().filter_map(|event| event.after.as_ref()).collect();
    let mut on_the_way = scene.changes().await;
    on_the_way.retain(|event| event.path().starts_with("restaurants/"));
    assert!(on_the_way.len() > RESTAURANTS.into());
    on_the_way.iter().for_each(|event| assert_possible(event.doc(), &versions));

    let (ratings, restaurants) = (scene.list("ratings").await, scene.list("restaurants").await);
    assert_eq!(restaurants.len(), usize::from(RESTAURANTS));
    for restaurant in restaurants {
        let members = || ratings.iter().filter(|rating| is_member(rating, &restaurant));
        let sum = |field| members().map(|rating| integer(rating, field)).sum();
        assert_eq!(restaurant.fields, totals(members().count() as i64, sum("stars"), sum("bit")));
    }
    assert_eq!(scene.sum("changes", "n").await, CHANGES);
}
