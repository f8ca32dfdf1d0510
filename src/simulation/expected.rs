//! What the changes so far call for, worked out from them in order.

use std::collections::{BTreeMap, BTreeSet};

use super::client::path;
use crate::event::{Change, DocPath, Kind, fields_of};
use crate::value::{FieldPath, Value};

#[derive(Default)]
pub(super) struct Expected {
    /// What the once-per-change rules must have left, with the events that were not lost.
    pub values: BTreeMap<(DocPath, &'static str), Value>,
    /// Whether each item's last `n` was positive.
    pub positive: BTreeMap<String, bool>,
    /// Users who were missing when a member was last written for them, and so may be created.
    wanted: BTreeSet<DocPath>,
    present: BTreeSet<DocPath>,
    pub events: Vec<String>,
}

impl Expected {
    /// Yours stays yours: only a change made after a user was deleted brings that user back.
    pub(super) fn follow_users(&mut self, change: &Change) {
        let (document, by_client) = (change.document(), is_by_client(change));
        let user = match document.path.collection_id() {
            "users" if change.kind() == Kind::Deleted => {
                self.present.remove(&document.path);
                None
            }
            "users" => {
                let is_new = self.present.insert(document.path.clone());
                return assert!(
                    !is_new || by_client || self.wanted.contains(&document.path),
                    "{} is back",
                    document.path
                );
            }
            "items" => document
                .fields
                .get("group")
                .and_then(Value::as_str)
                .map(|id| path(format!("users/{id}"))),
            "likes" => document.path.parent(),
            _ => None,
        };
        if change.after().is_some() {
            self.wanted.extend(user.filter(|user| !self.present.contains(user)));
        }
    }

    /// Call it while no event is on its way.
    pub(super) fn forget_wishes(&mut self) {
        self.wanted.clear();
    }

    pub(super) fn apply(&mut self, change: &Change, is_lost: bool) {
        let (source, changed) =
            (change.path(), |name| change.changed().contains(&FieldPath::of([name])));
        let after = |name: &str| fields_of(change.after()).get(name).cloned();
        if source.collection() == "others"
            && change.kind() == Kind::Updated
            && changed("serial")
            && !is_lost
        {
            self.count("log/others", "edits");
        }
        if source.collection() != "items" || !is_by_client(change) {
            return;
        }
        // A rule that is late cannot see that a field which it has yet to set was wiped.
        for name in ["label", "visible"].into_iter().filter(|name| after(name).is_none()) {
            if after("createdAt").is_none() || changed(name) {
                self.values.remove(&(source.clone(), name));
            }
        }
        if let Some(label @ Value::String(_)) = after("label").filter(|_| changed("label")) {
            self.values.insert((source.clone(), "label"), label);
        }
        if is_lost {
            return;
        }
        if change.kind() == Kind::Created {
            self.values.insert((path("log/last"), "id"), source.id().into());
        }
        if changed("n") {
            self.values.insert((path(format!("mirrors/{}", source.id())), "n"), after("n").into());
            self.values.extend(after("n").map(|n| ((source.clone(), "label"), n)));
            self.positive
                .insert(source.id().into(), after("n").and_then(|n| n.as_integer()) > Some(0));
            self.count("log/rule", "changes");
            self.count("log/handler", "changes");
        }
        let on = after("on")
            .filter(|on| changed("on") && (change.before().is_some() || *on == true.into()));
        self.values.extend(on.map(|on| ((source.clone(), "visible"), on)));
    }

    fn count(&mut self, document: &str, field: &'static str) {
        let count = self.values.entry((path(document), field)).or_insert(0.into());
        *count = (count.as_integer().unwrap() + 1).into();
    }
}

fn is_by_client(change: &Change) -> bool {
    change.changed().contains(&FieldPath::of(["serial"]))
}
