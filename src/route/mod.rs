//! Path patterns, and finding those that match a document.

mod algebra;
mod field;
mod pattern;
mod router;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::event::DocPath;

pub(crate) use field::FieldPattern;
pub(crate) use pattern::{Glob, Pattern, Segment};
pub(crate) use router::Router;

/// The values of a pattern's wildcards, by name.
pub(crate) type Captures = Vec<(String, String)>;

/// The documents that a rule is about.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Selection {
    pub patterns: Vec<Pattern>,
    pub excluded: Vec<Pattern>,
}

impl Selection {
    pub(crate) fn only(pattern: Pattern) -> Self {
        Self { patterns: vec![pattern], excluded: Vec::new() }
    }

    pub(crate) fn contains(&self, path: &DocPath) -> bool {
        let in_any = |patterns: &[Pattern]| patterns.iter().any(|pattern| pattern.matches(path));
        in_any(&self.patterns) && !in_any(&self.excluded)
    }

    /// The position and captures of the first pattern that matches.
    pub(crate) fn find(&self, path: &DocPath) -> Option<(usize, Captures)> {
        if self.excluded.iter().any(|pattern| pattern.matches(path)) {
            return None;
        }
        let mut patterns = self.patterns.iter().enumerate();
        patterns.find_map(|(index, pattern)| Some((index, pattern.captures(path)?)))
    }

    pub(crate) fn captures(&self, path: &DocPath) -> Option<Captures> {
        self.find(path).map(|(_, captures)| captures)
    }

    /// Whether one of its documents could give the wildcards these values.
    pub(crate) fn could_capture(&self, captures: &Captures) -> bool {
        let bind = |Segment { name, glob }: &Segment| match captures
            .iter()
            .find(|(captured, _)| Some(captured) == name.as_ref())
        {
            Some((_, id)) => glob.matches(id).then(|| Glob::Literal(id.clone())),
            None => Some(glob.clone()),
        };
        let bound =
            |pattern: &Pattern| pattern.segments.iter().map(bind).collect::<Option<Vec<_>>>();
        let mut narrowed = self.patterns.iter().filter_map(bound).map(Pattern::of);
        narrowed.any(|pattern| !self.excluded.iter().any(|excluded| excluded.covers(&pattern)))
    }

    /// Whether every document of `other` is in this one. Errs towards no.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let within = |all: &[Pattern], one: &Pattern| all.iter().any(|any| any.covers(one));
        let is_no_loss = |excluded: &Pattern| {
            within(&other.excluded, excluded)
                || !other.patterns.iter().any(|p| p.overlaps(excluded))
        };
        self == other
            || other.patterns.iter().all(|pattern| within(&self.patterns, pattern))
                && self.excluded.iter().all(is_no_loss)
    }

    /// Whether some document may be in both. Errs towards yes.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let excluded =
            |p: &Pattern| self.excluded.iter().chain(&other.excluded).any(|e| e.covers(p));
        let mut pairs =
            self.patterns.iter().flat_map(|a| other.patterns.iter().map(move |b| (a, b)));
        pairs.any(|(a, b)| a.overlaps(b) && !excluded(a) && !excluded(b))
    }
}
