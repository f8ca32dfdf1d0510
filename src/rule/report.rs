//! What a rule did with an event.

use std::fmt;

use serde::Serialize;

/// What a rule or a handler did with an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    /// Its effect was committed.
    Applied,
    /// This change had been handled before.
    Duplicate,
    /// A newer change to the document stands.
    Stale,
    /// Everything was right already.
    Unchanged,
    /// The rule does not apply to this change, or is paused.
    Skipped,
    /// It cannot succeed, and the event is stored for `failed replay`.
    Parked,
    /// It failed for now, and the event should come again.
    Retry,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Outcome {
    pub(crate) fn because(self, detail: impl ToString) -> Report {
        Report {
            rule: String::new(),
            outcome: self,
            detail: detail.to_string(),
            warnings: Vec::new(),
        }
    }
}

/// One entry in the reply to an event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The rule's or the handler's name.
    pub rule: String,
    /// What it did.
    pub outcome: Outcome,
    /// What it wrote, or why it wrote nothing.
    pub detail: String,
    /// Expressions that failed, and fields that grew too large.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// The first few items, and a count of the rest.
pub(crate) fn listed<T: fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    let mut items = items.into_iter();
    let shown: Vec<_> = items.by_ref().take(5).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        rest => format!("{} and {rest} more", shown.join(", ")),
    }
}
