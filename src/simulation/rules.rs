//! The revisions that a history deploys, and another service on the same database.

use super::world::Revision;
use crate::{Changed, Document, Result, Service, Tx, Update};

/// What can differ between two revisions. `None` is a rule that is not there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rules {
    /// Which of two names every rule has.
    pub is_renamed: bool,
    pub updated: &'static str,
    /// The factor of the derived field.
    pub scaled: Option<i64>,
    /// The least `n` that counts in the statistics, on users, and among likes.
    pub stats: Option<i64>,
    pub posts: Option<i64>,
    pub likes: Option<i64>,
    /// The tags' shards, if above 0.
    pub tagged: Option<i64>,
}

const LEAST: [i64; 2] = [-3, 2];

fn maybe(values: &[i64]) -> Option<i64> {
    fastrand::choice(values).copied().filter(|_| fastrand::u8(0..4) > 0)
}

impl Rules {
    pub(super) const FULL: Self = Self {
        is_renamed: false,
        updated: "updatedAt",
        scaled: Some(2),
        stats: Some(-3),
        posts: Some(-3),
        likes: Some(-3),
        tagged: Some(2),
    };

    /// Some of its rules added, edited, renamed or removed.
    pub(super) fn changed(mut self) -> Self {
        for _ in 0..fastrand::u8(1..4) {
            match fastrand::u8(0..19) {
                0..3 => self.is_renamed = !self.is_renamed,
                3..6 => self.scaled = maybe(&[2, 3]),
                6..9 => self.stats = maybe(&LEAST),
                9..12 => self.posts = maybe(&LEAST),
                12..15 => self.likes = maybe(&LEAST),
                15..18 => self.tagged = maybe(&[0, 2, 3]),
                _ => {
                    self.updated =
                        if self.updated == "updatedAt" { "modifiedAt" } else { "updatedAt" }
                }
            }
        }
        self
    }
}

impl Revision for Rules {
    fn service(&self) -> Service {
        let optional = |value: Option<i64>, text: &str| {
            value.map(|value| text.replace('#', &value.to_string())).unwrap_or_default()
        };
        let text = [
            ALWAYS.replace("updatedAt", self.updated),
            optional(self.scaled, SCALED),
            optional(self.stats, STATS),
            optional(self.posts, POSTS),
            optional(self.likes, LIKES),
            optional(self.tagged, TAGGED).replace("shards = 0", ""),
        ];
        let text = text.concat().replace("~]", if self.is_renamed { "_2]" } else { "]" });
        Service::new().config_text(&text).on_written("handler", "items/{id}", tally)
    }
}

const ALWAYS: &str = r#"
[timestamps.stamps~]
source = ["items/{id}", "users/{id}"]
updated = "updatedAt"

# Counts the items, and the targets of the other rules.
[counter.everything~]
source = "{path=**}"
exclude = "counters/{id}"
target = "counters/{meta.collectionId}"

[write.tally~]
source = "items/{id}"
when = "before.n != after.n"
target = "log/rule"
set.changes = "increment(1)"

[write.mirror~]
source = "items/{id}"
when = "before.n != after.n"
target = "mirrors/{id}"
set.n = "after.n"

[write.last~]
source = "items/{id}"
on = "created"
target = "log/last"
set.id = "params.id"

# A client sets this field too.
[write.label~]
source = "items/{id}"
when = "before.n != after.n"
set.label = "after.n"

[write.show~]
source = "items/{id}"
when = "before.on != true && after.on == true"
set.visible = "true"

[write.hide~]
source = "items/{id}"
when = "before.on == true && after.on == false"
set.visible = "false"

[write.flags~]
source = "items/{id}"
when = "before.n != after.n"
target = "log/flags"
set."positive.{id}" = "after.n > 0 ? true : deleteField()"

# The other service stamps these.
[write.edits~]
source = "others/{id}"
on = "updated"
target = "log/others"
set.edits = "increment(1)"
"#;

const SCALED: &str = r#"
[derive.scaled~]
source = "items/{id}"
set.scaled = "doc.n * #"
"#;

/// A client overwrites the boards, and keeps notes among the rule's keys.
const STATS: &str = r#"
[aggregate.stats~]
source = "items/{id}"
where = "doc.on && doc.n >= #"
target = "groups/{doc.group}"
fields.count = "count()"
fields.sum = "sum(doc.n)"
fields.avg = "avg(doc.n)"
fields.min = "min(doc.n)"
fields.max = "max(doc.n)"
fields.by = "countBy(doc.n)"
fields.top = "top(3, doc.n, doc.n)"
fields.positive = "round(100 * countIf(doc.n > 0) / count(), 1)"
fields."sums.{doc.n}" = "sum([doc.n, 1])"

[aggregate.boards~]
source = "items/{id}"
where = "doc.n >= #"
target = "boards/{doc.group}"
heal = true
fields.best = "maxBy(meta.id, doc.n)"
fields.worst = "bottom(2, meta.id, doc.n)"
fields."tags.{doc.tags}.sum" = "sum(doc.n)"
"#;

const POSTS: &str = r#"
[counter.posts~]
source = "items/{id}"
where = "doc.n >= #"
target = "users/{doc.group}"
field = "stats.posts"
heal = true
"#;

const LIKES: &str = r#"
[counter.likes~]
source = "{parent=**}/likes/{id}"
where = "doc.n >= #"
target = "{parent}"
field = "likes"
"#;

const TAGGED: &str = r#"
[counter.tagged~]
source = "items/{id}"
target = "tags/{doc.tags}"
heal = true
shards = #
"#;

/// It shares a rule's name with the first service, and writes to a document that the first stamps.
pub(super) fn neighbour() -> Service {
    Service::new().config_text(
        r#"
        [timestamps.stamps]
        source = "others/{id}"

        [aggregate.neighbour]
        source = "others/{id}"
        target = "users/admin"
        fields.others = "sum(doc.n)"
        "#,
    )
}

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
