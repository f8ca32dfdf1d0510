//! The fields that a rule writes, in a form that other revisions can read.

use serde::{Deserialize, Serialize};

use super::Footprint;
use crate::event::{DocPath, Document};
use crate::route::{Pattern, Selection};
use crate::value::{FieldPath, Value};

/// What other revisions need to know of a rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub source: Selection,
    pub claims: Vec<Claim>,
}

/// One field of some documents.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub place: Selection,
    pub field: FieldPath,
    pub how: How,
    /// The digest of the only value ever written, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub constant: Option<String>,
}

/// In what way a field is written.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum How {
    Created,
    Updated,
    /// The time at which a rule dealt with the document.
    Receipt,
    /// Follows from the document itself.
    Derived,
    /// Follows from other documents.
    Total,
    Increment,
    Union,
    Remove,
    #[serde(other)]
    Set,
}

impl How {
    /// Whether a change to such a field alone is no edit.
    pub(crate) fn is_stamp(self) -> bool {
        matches!(self, Self::Created | Self::Updated | Self::Receipt)
    }

    /// Whether the rule puts the field back when another changes it.
    fn is_kept(self) -> bool {
        matches!(self, Self::Created | Self::Updated | Self::Derived | Self::Total)
    }
}

impl Outline {
    pub(crate) fn new(source: &Selection, footprint: &Footprint) -> Self {
        let mut claims = Vec::new();
        for effect in &footprint.effects {
            let Some(place) = &effect.place else { continue };
            claims.extend(effect.fields.iter().map(|written| Claim {
                place: place.clone(),
                field: written.path.clone(),
                how: written.how,
                constant: written.constant.as_ref().map(Value::digest),
            }));
        }
        Self { source: source.clone(), claims }
    }

    /// Whether the two rules would undo each other's writes.
    pub(crate) fn contests(&self, other: &Self, same_rule: bool) -> bool {
        self.claims.iter().any(|a| other.claims.iter().any(|b| a.contests(b, same_rule)))
    }
}

impl Claim {
    fn contests(&self, other: &Self, same_rule: bool) -> bool {
        let alike = |a: &Pattern| other.place.patterns.iter().any(|b| a.covers(b) && b.covers(a));
        let kept = self.how.is_kept() && other.how.is_kept();
        kept && self.overlaps(other)
            && match (self.how, other.how) {
                (How::Created, How::Created) | (How::Updated, How::Updated) => {
                    self.field != other.field
                }
                // A target's pattern says only where totals could land.
                (How::Total, How::Total) => same_rule || self.place.patterns.iter().any(alike),
                _ => true,
            }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.field.overlaps(&other.field) && self.place.overlaps(&other.place)
    }

    pub(crate) fn touches(&self, document: &DocPath, field: &FieldPath) -> bool {
        self.field.overlaps(field) && self.place.contains(document)
    }

    /// Whether its rule could have left `field` as `document` has it.
    pub(crate) fn explains(&self, document: &Document, field: &FieldPath) -> bool {
        let fits = || {
            self.field != *field
                || self.constant.is_none()
                || self.constant == field.get(&document.fields).map(Value::digest)
        };
        self.field.contains(field) && self.place.contains(&document.path) && fits()
    }
}
