//! The fields that a rule writes, in a form that other revisions can read.

use serde::{Deserialize, Serialize};

use super::Footprint;
use crate::event::{DocPath, Document};
use crate::route::{FieldPattern, Pattern, Selection};
use crate::value::{FieldPath, Fields, Value};

/// What other revisions need to know of a rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outline {
    pub source: Selection,
    pub claims: Vec<Claim>,
}

/// One field of some documents, or those that data picks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub place: Selection,
    pub field: FieldPattern,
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
    /// Follows from the document that this one is a mirror of.
    Mirrored,
    /// The whole document goes.
    Deleted,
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
    pub(crate) fn is_kept(self) -> bool {
        matches!(self, Self::Created | Self::Updated | Self::Derived | Self::Total | Self::Mirrored)
    }

    /// Whether it is the effect of one change, which may come in any order with others.
    pub(crate) fn is_once(self) -> bool {
        matches!(self, Self::Increment | Self::Union | Self::Remove | Self::Set)
    }
}

impl Outline {
    pub(crate) fn new(source: &Selection, footprint: &Footprint) -> Self {
        let mut claims = Vec::new();
        for effect in footprint.effects.iter().filter(|effect| effect.set_off_by.is_none()) {
            let Some(place) = &effect.place else { continue };
            claims.extend(effect.fields.iter().map(|written| Claim {
                place: place.clone(),
                field: written.path.clone(),
                how: written.how,
                constant: written.constant.as_ref().map(Value::digest),
            }));
            claims.extend(effect.only_deletes().then(|| Claim {
                place: place.clone(),
                field: FieldPattern::any(),
                how: How::Deleted,
                constant: None,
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
        // A mirror has whole documents, and two versions of one share their register.
        if (self.how, other.how) == (How::Mirrored, How::Mirrored) {
            return same_rule || self.place.overlaps(&other.place);
        }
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
        self.field.clashes(&other.field) && self.place.overlaps(&other.place)
    }

    pub(crate) fn may_touch(&self, document: &DocPath, field: &FieldPath) -> bool {
        self.field.touches(field) && self.place.contains(document)
    }

    /// Whether the field is its rule's. One that could write any has a claim to none.
    pub(crate) fn touches(&self, document: &DocPath, field: &FieldPath) -> bool {
        !self.field.is_any() && self.may_touch(document, field)
    }

    /// Whether its rule could have left `field` as `document` has it.
    pub(crate) fn explains(&self, document: &Document, field: &FieldPath) -> bool {
        let fits = || {
            self.field.0.len() < field.names().len()
                || self.constant.is_none()
                || self.constant == field.get(&document.fields).map(Value::digest)
        };
        // The map that holds a rule's keys is left empty when the last has gone.
        let is_emptied = || {
            let is_empty =
                field.get(&document.fields).and_then(Value::as_map).is_none_or(Fields::is_empty);
            !self.field.is_literal() && is_empty && self.field.root() == *field
        };
        self.touches(&document.path, field)
            && (self.field.contains(field) && fits() || is_emptied())
    }
}
