//! The workload: ratings, counted and summed per restaurant.

use std::cell::Cell;
use std::collections::HashMap;

use serde_json::{Value, json};

use crate::common::support::{Db, Event};
use crate::load::Load;

/// `count` rules, each on a collection of its own. The first is what the peers do.
pub(crate) fn rules(count: usize) -> String {
    let rule = |n| {
        let collection = collection(n);
        format!(
            r#"
            [aggregate.{collection}]
            source = "{collection}/{{restaurant}}/ratings/{{rating}}"
            target = "{collection}/{{restaurant}}"
            fields.count = "count()"
            fields.sum = "sum(doc.rating)"
            "#
        )
    };
    (0..count).map(rule).collect()
}

fn collection(rule: usize) -> String {
    match rule {
        0 => "restaurants".to_owned(),
        n => format!("restaurants{n}"),
    }
}

/// A rating document of an ordinary size.
pub(crate) fn fields(rating: usize) -> Value {
    json!({
        "rating": rating,
        "user": "tq3PzJ0aVbX8mKc2LwR7yHdN5fS1",
        "text": "Quick service, a short menu, and the best dumplings on this side of the river.",
        "tags": ["lunch", "takeaway"],
        "verified": true,
    })
}

/// An edit that moves no total.
pub(crate) fn edit_of_text(db: &Db) -> Event {
    let before = db.made_up(&format!("restaurants/a/ratings/{}", fastrand::u64(..)), fields(4));
    let mut edited = fields(4);
    edited["text"] = json!("Slower on a second visit.");
    Event::updated(&before, &before.edited(edited))
}

/// An endless supply of new ratings, dealt in turn to targets of its own.
pub(crate) struct Ratings<'a> {
    db: &'a Db,
    targets: Vec<String>,
    rules: usize,
    made: Cell<usize>,
}

impl<'a> Ratings<'a> {
    pub(crate) fn new(db: &'a Db, targets: usize, rules: usize) -> Self {
        let run = fastrand::u32(..);
        let target = |n| format!("{}/{run:x}-{n}", collection(n % rules));
        Self { db, targets: (0..targets).map(target).collect(), rules, made: Cell::new(0) }
    }

    pub(crate) fn next(&self) -> Event {
        let n = self.made.replace(self.made.get() + 1);
        let (target, rating) = self.nth(n);
        let path = format!("{target}/ratings/{:020}", fastrand::u64(..));
        Event::created(&self.db.made_up(&path, fields(rating)))
    }

    /// Panics unless the stored totals are those of the ratings made. An event
    /// that was never acknowledged may or may not have counted.
    pub(crate) async fn check(&self, load: &Load) {
        let mut expected: HashMap<&str, (u64, u64)> = HashMap::new();
        for (target, rating) in (0..self.made.get()).map(|n| self.nth(n)) {
            let (count, sum) = expected.entry(target).or_default();
            (*count, *sum) = (*count + 1, *sum + rating as u64);
        }
        let mut stored = HashMap::new();
        for rule in 0..self.rules {
            for doc in self.db.list(&collection(rule)).await {
                let total = |field| doc[field].as_u64().expect("a total is a whole number");
                stored.insert(doc.path().to_owned(), (total("count"), total("sum")));
            }
        }
        let mut missing = 0;
        for (target, (count, sum)) in expected {
            let found = stored.get(target).copied().unwrap_or_default();
            let right = found == (count, sum) || (found.0 < count && found.1 < sum);
            assert!(right, "{target} has count and sum {found:?}, not ({count}, {sum})");
            missing += count - found.0;
        }
        assert!(missing <= load.abandoned, "{missing} ratings were not counted");
    }

    fn nth(&self, n: usize) -> (&str, usize) {
        (&self.targets[n % self.targets.len()], 1 + n % 7 % 5)
    }
}
