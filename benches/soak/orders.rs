//! The workload: orders that are created, edited, moved and deleted, and what they should add up to.

use std::cell::RefCell;
use std::collections::HashMap;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::common::support::{Db, Doc, Event, Op};

/// An order's nth change adds 1 to the nth byte of `applied`. A plain count
/// would let a lost effect and a doubled one cancel out.
pub(crate) const RULES: &str = r#"
[write.effects]
source = "orders/{order}"
target = "effects/{order}"
set.applied = "increment(has(after.mark) ? after.mark : before.mark * 256)"

[aggregate.revenue]
source = "orders/{order}"
target = "companies/{doc.company}"
fields.count = "count()"
fields.sum = "sum(doc.amount)"

[aggregate.largest]
source = "orders/{order}"
where = "doc.amount % 20 == 0"
target = "records/{doc.company}"
fields.max = "max(doc.amount)"

[counter.rush]
source = "orders/{order}"
where = "doc.amount % 100 == 0"
target = "stats/rush"
shards = 4
"#;

const COMPANIES: u32 = 20;
/// As many as have a byte of their own in a positive integer.
const MOST_CHANGES: usize = 7;

/// Writes orders to Firestore, and remembers enough to judge the result.
pub(crate) struct Orders<'a> {
    db: &'a Db,
    /// How many changes each order had, by its ID.
    changes: RefCell<Vec<usize>>,
}

#[derive(Default)]
pub(crate) struct Damage {
    pub(crate) lost: usize,
    pub(crate) doubled: usize,
    pub(crate) wrong_totals: usize,
}

impl<'a> Orders<'a> {
    pub(crate) fn new(db: &'a Db) -> Self {
        Self { db, changes: RefCell::default() }
    }

    /// Makes `count` changes to new orders, and returns their events.
    pub(crate) async fn change(&self, count: usize, rng: &mut Rng) -> Vec<Event> {
        let lives = self.plan_lives(count, rng);
        let (mut events, mut latest) = (Vec::new(), HashMap::<&str, Doc>::new());
        for step in 0..MOST_CHANGES {
            let changes = lives.iter().filter_map(|(path, life)| Some((path, life.get(step)?)));
            let ops = changes.clone().map(|(path, fields)| match fields {
                Some(fields) => Op::Set(path.clone(), fields.clone()),
                None => Op::Delete(path.clone()),
            });
            let update_time = self.db.batch(ops).await;
            for (path, fields) in changes {
                let before = latest.remove(path.as_str());
                let create_time = before.as_ref().map_or(update_time, |doc| doc.create_time);
                let name = self.db.name(path);
                let after =
                    fields.clone().map(|fields| Doc { name, fields, create_time, update_time });
                events.push(Event::written(before.as_ref(), after.as_ref()));
                latest.extend(after.map(|doc| (path.as_str(), doc)));
            }
        }
        events
    }

    /// Each new order's path and versions, where `None` is a delete.
    fn plan_lives(&self, mut count: usize, rng: &mut Rng) -> Vec<(String, Vec<Option<Value>>)> {
        let (mut changes, mut lives) = (self.changes.borrow_mut(), Vec::new());
        while count > 0 {
            let mut life: Vec<Option<Value>> = Vec::new();
            for step in 0..rng.usize(1..=MOST_CHANGES).min(count) {
                let deleted = matches!(life.last(), Some(Some(_))) && rng.u8(..5) == 0;
                life.push((!deleted).then(|| {
                    let (company, amount) = (rng.u32(..COMPANIES), rng.u32(1..1_000_000));
                    json!({"company": company, "amount": amount, "mark": 1_i64 << (8 * step)})
                }));
            }
            count -= life.len();
            changes.push(life.len());
            lives.push((format!("orders/{}", changes.len() - 1), life));
        }
        lives
    }

    /// Compares what the rules wrote with the changes made and the orders that are left.
    pub(crate) async fn damage(&self) -> Damage {
        let mut damage = Damage::default();
        let effects = self.db.list("effects").await;
        let applied: HashMap<_, _> =
            effects.iter().map(|d| (d.id(), d["applied"].as_u64())).collect();
        for (order, &changes) in self.changes.borrow().iter().enumerate() {
            let applied = applied.get(order.to_string().as_str()).copied().flatten().unwrap_or(0);
            for times in &applied.to_le_bytes()[..changes] {
                damage.lost += usize::from(*times == 0);
                damage.doubled += usize::from(*times > 1);
            }
        }

        let orders = self.db.list("orders").await;
        let amounts = |company: Option<u32>, multiple_of: i64| {
            let orders = orders.iter().filter(move |o| company.is_none_or(|c| o["company"] == c));
            orders.map(|o| o["amount"].as_i64().unwrap()).filter(move |a| a % multiple_of == 0)
        };
        let mut totals =
            vec![("stats/rush".to_owned(), "count", json!(amounts(None, 100).count()))];
        for id in 0..COMPANIES {
            let all = amounts(Some(id), 1);
            totals.extend([
                (format!("companies/{id}"), "count", json!(all.clone().count())),
                (format!("companies/{id}"), "sum", json!(all.sum::<i64>())),
                (format!("records/{id}"), "max", json!(amounts(Some(id), 20).max())),
            ]);
        }
        for (target, field, right) in totals {
            let stored = self.db.fields(&target).await[field].clone();
            // A group that never had a member has no target.
            if stored != right && !(stored.is_null() && right == 0) {
                eprintln!("{target} has {field} = {stored}, not {right}");
                damage.wrong_totals += 1;
            }
        }
        damage
    }
}
