//! The revisions of a service whose rules relate documents to each other.

use crate::simulation::world::Revision;
use crate::{Batch, Query, Result, Service, Tx, Update};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Rules {
    /// Which of two names every rule has.
    is_renamed: bool,
    /// Whether the byline is of the author's `nick`, and not the `name`.
    pub by_nick: bool,
    /// Whether a card lies under its author, and so moves with its note.
    pub is_nested: bool,
}

impl Rules {
    pub(super) fn changed(mut self) -> Self {
        self.by_nick ^= fastrand::bool();
        // A mirror that is renamed and edited at once is a new rule, and leaves the old targets.
        *if fastrand::bool() { &mut self.is_renamed } else { &mut self.is_nested } ^=
            fastrand::u8(0..4) > 0;
        self
    }
}

impl Revision for Rules {
    const PAGE: u32 = 3;

    fn service(&self) -> Service {
        let cards = if self.is_nested { "people/{doc.by}/cards" } else { "cards" };
        let text = RULES
            .replace("~]", if self.is_renamed { "_2]" } else { "]" })
            .replace("BYLINE", if self.by_nick { "nick" } else { "name" })
            .replace("CARDS", cards);
        Service::new().config_text(&text).on_created("greet", "news/{id}", greet)
    }
}

async fn greet(batch: Batch, tx: Tx) -> Result {
    for member in batch.of(Query::collection("clubs/c/members"))? {
        tx.merge(format!("tallies/{}", member.id()), Update::new().increment("greeted", 1))?;
    }
    match batch.is_last() {
        true => tx.merge("clubs/c", Update::new().increment("rounds", 1)),
        false => Ok(()),
    }
}

const RULES: &str = r#"
[derive.byline~]
source = "notes/{note}"
read.author = "people/{doc.by}"
set.byline = "read.author.data.BYLINE"

[derive.thread~]
source = "notes/{note}/replies/{id}"
read.note = "notes/{note}"
set.to = "read.note.exists ? read.note.data.byline : deleteField()"

[mirror.cards~]
source = "notes/{note}"
read.author = "people/{doc.by}"
where = "doc.on && read.author.data.name != 'C'"
target = "CARDS/{note}"
data = "doc.pick(['n', 'extra'])"
set.name = "read.author.data.name"

[mirror.handles~]
source = "people/{id}"
target = "handles/{doc.handle}"
set.id = "params.id"
set.name = "doc.name"

[write.tally~]
source = "news/{id}"
on = "created"
each.from = "clubs/c/members/*"
read.weight = "weights/{item.id}"
target = "tallies/{item.id}"
set.sum = "increment(doc.n * read.weight.data.w.orValue(1))"

[write.inbox~]
source = "news/{id}"
on = "created"
each = { from = "clubs/*/members/*", equals.listens = true }
target = "inbox/{event.key}"
set.news = "params.id"
set.member = "item.id"

[write.bins~]
source = "news/{id}"
on = "created"
read.plan = "plans/p"
each = "read.plan.data.bins"
target = "bins/{item}"
set."of.{id}" = "increment(1)"

[write.latest~]
source = "clubs/{club}/mottos/{id}"
on = ["created", "updated"]
each.from = "clubs/{club}/members/*"
target = "walls/{item.id}"
set.motto = "doc.n"

[copy.kit~]
source = "kits/{kit}"
from = "weights"
to = "kits/{kit}/parts"

[delete.tree~]
source = "trees/{tree}"
each.from = "trees/{tree}/**"

[delete.pets~]
source = "owners/{id}"
each = { from = "pets/*", equals.owner = "doc.key" }

[write.spread~]
source = "shouts/{id}"
on = "created"
each.from = "clubs/c/members/*"
target = "echoes/{event.key}"
set.shout = "params.id"

[delete.hush~]
source = "shouts/{id}"
each = { from = "echoes/*", equals.shout = "params.id" }

[write.link~]
source = "follows/{id}"
on = "created"
target = "backs/{id}"
set.n = "doc.n"

[delete.unlink~]
source = "follows/{id}"
target = "backs/{id}"
"#;
