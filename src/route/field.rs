//! Patterns for the fields that a rule writes, where data picks part of the name.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Glob;
use super::algebra::globs_overlap;
use crate::value::{FieldPath, Fields, Value};

/// Such as `days.*.count`. No segment is `**`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub(crate) struct FieldPattern(pub Vec<Glob>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Stored {
    Field(FieldPath),
    /// Each is a name, or the text before and after a wildcard.
    Segments(Vec<(String, Option<String>)>),
}

impl From<Stored> for FieldPattern {
    fn from(stored: Stored) -> Self {
        let glob = |(prefix, suffix)| match suffix {
            Some(suffix) => Glob::One { prefix, suffix },
            None => Glob::Literal(prefix),
        };
        match stored {
            Stored::Field(field) => Self::from(&field),
            Stored::Segments(segments) => Self(segments.into_iter().map(glob).collect()),
        }
    }
}

impl From<FieldPattern> for Stored {
    fn from(pattern: FieldPattern) -> Self {
        let segment = |glob| match glob {
            Glob::Literal(name) => (name, None),
            Glob::One { prefix, suffix } => (prefix, Some(suffix)),
            Glob::Many => (String::new(), Some(String::new())),
        };
        match pattern.is_literal() {
            true => Self::Field(pattern.root()),
            false => Self::Segments(pattern.0.into_iter().map(segment).collect()),
        }
    }
}

impl From<&FieldPath> for FieldPattern {
    fn from(field: &FieldPath) -> Self {
        Self(field.names().iter().cloned().map(Glob::Literal).collect())
    }
}

impl From<&Self> for FieldPattern {
    fn from(pattern: &Self) -> Self {
        pattern.clone()
    }
}

impl FieldPattern {
    /// Every top-level field.
    pub(crate) fn any() -> Self {
        Self(vec![Glob::ANY])
    }

    pub(crate) fn is_any(&self) -> bool {
        self.0 == [Glob::ANY]
    }

    pub(crate) fn is_literal(&self) -> bool {
        self.0.iter().all(|glob| glob.literal().is_some())
    }

    /// Whether data picks the top-level field, so that a name does not show whose it is.
    pub(crate) fn is_open(&self) -> bool {
        self.0.first().is_some_and(|glob| glob.literal().is_none())
    }

    /// The field that all of its fields lie in: the names before the first wildcard.
    pub(crate) fn root(&self) -> FieldPath {
        FieldPath::of(self.0.iter().map_while(Glob::literal))
    }

    /// Whether `field` is one of its fields, lies inside one, or may hold one.
    pub(crate) fn touches(&self, field: &FieldPath) -> bool {
        self.0.iter().zip(field.names()).all(|(glob, name)| glob.matches(name))
    }

    /// Whether `field` is one of its fields, or lies inside one.
    pub(crate) fn contains(&self, field: &FieldPath) -> bool {
        self.0.len() <= field.names().len() && self.touches(field)
    }

    pub(crate) fn may_overlap(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(a, b)| globs_overlap(a, b))
    }

    /// Whether the two are about the same fields. An open one could meet almost any other, so it
    /// clashes only with its like.
    pub(crate) fn clashes(&self, other: &Self) -> bool {
        self.may_overlap(other)
            && (!self.is_open() && !other.is_open() || self.0.first() == other.0.first())
    }

    /// Whether writing its `field` would replace a value on the way there that is no map, and that
    /// the configuration does not name.
    pub(crate) fn would_replace(&self, field: &FieldPath, found: &Fields) -> bool {
        let is_in_the_way = |value: &Value| !matches!(value, Value::Null | Value::Map(_));
        let mut parents = self.root().names().len() + 1..field.names().len();
        parents.any(|n| FieldPath::of(&field.names()[..n]).get(found).is_some_and(is_in_the_way))
    }

    /// Removes its fields, and the maps below its root that this leaves empty.
    pub(crate) fn remove_from(&self, fields: &mut Fields) {
        remove(&self.0, fields, self.root().names().len());
    }

    /// Removes its fields, and every map that this leaves empty.
    pub(crate) fn uproot(&self, fields: &mut Fields) {
        remove(&self.0, fields, 0);
    }
}

/// `kept` is the number of levels at which an emptied map stays.
fn remove(globs: &[Glob], fields: &mut Fields, kept: usize) {
    let Some((glob, rest)) = globs.split_first() else { return };
    fields.retain(|name, value| match value {
        _ if !glob.matches(name) => true,
        _ if rest.is_empty() => false,
        Value::Map(inner) if !inner.is_empty() => {
            remove(rest, inner, kept.saturating_sub(1));
            kept > 0 || !inner.is_empty()
        }
        _ => true,
    });
}

impl fmt::Display for FieldPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let segment = |glob: &Glob| match glob {
            Glob::Literal(name) => FieldPath::of([name]).to_string(),
            other => other.to_string(),
        };
        f.write_str(&self.0.iter().map(segment).collect::<Vec<_>>().join("."))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_plain_field_is_stored_as_its_path_and_any_other_reads_back() {
        let plain = FieldPattern::from(&FieldPath::of(["a", "*"]));
        let split = FieldPattern(vec![Glob::Literal("*".into()), Glob::ANY]);
        assert_eq!(json!(plain), json!("a.`*`"));
        for pattern in [plain, split, FieldPattern::any()] {
            assert_eq!(serde_json::from_value::<FieldPattern>(json!(pattern)).unwrap(), pattern);
        }
    }
}
