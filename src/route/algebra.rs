//! How two patterns relate, as sets of documents.

use std::iter;

use super::{Glob, Pattern};
use crate::event::BOOKKEEPING;

static ANY: Glob = Glob::ANY;

impl Pattern {
    /// Whether some document matches both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        if self.first_literal().zip(other.first_literal()).is_some_and(|(a, b)| a != b) {
            return false;
        }
        self.depths(other).any(|depth| match (self.at_depth(depth), other.at_depth(depth)) {
            (Some(a), Some(b)) => iter::zip(a, b).all(|(a, b)| globs_overlap(a, b)),
            _ => false,
        })
    }

    /// Whether every document that matches `other` matches this.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.depths(other).all(|depth| match (self.at_depth(depth), other.at_depth(depth)) {
            (Some(a), Some(b)) => iter::zip(a, b).all(|(a, b)| glob_covers(a, b)),
            (_, other) => other.is_none(),
        })
    }

    /// A narrow pattern that covers both.
    pub(crate) fn union(&self, other: &Self) -> Self {
        let wider = |(a, b): (&Glob, &Glob)| match (glob_covers(a, b), glob_covers(b, a)) {
            (true, _) => a.clone(),
            (_, true) => b.clone(),
            _ => Glob::ANY,
        };
        if let Some((wide, _)) = [(self, other), (other, self)].iter().find(|(a, b)| a.covers(b)) {
            return (*wide).clone();
        }
        let single = |(a, b): &(&Glob, &Glob)| **a != Glob::Many && **b != Glob::Many;
        let head: Vec<_> =
            iter::zip(self.globs(), other.globs()).take_while(single).map(wider).collect();
        if head.len() == self.segments.len() && head.len() == other.segments.len() {
            return Self::of(head);
        }
        let tail = iter::zip(self.globs().rev(), other.globs().rev()).take_while(single);
        let room = self.fixed().min(other.fixed()) - head.len();
        let tail: Vec<_> = tail.take(room).map(wider).collect();
        Self::of(head.into_iter().chain([Glob::Many]).chain(tail.into_iter().rev()))
    }

    /// Whether Eventarc, which knows no exception for it, would fire on bookkeeping.
    pub(crate) fn reaches_bookkeeping(&self) -> bool {
        let mut collection = Glob::Literal(BOOKKEEPING.into());
        let mut globs = Vec::new();
        (0..3).any(|_| {
            let below = Glob::One { prefix: format!("{BOOKKEEPING}_"), suffix: String::new() };
            globs.extend([std::mem::replace(&mut collection, below), Glob::ANY]);
            self.overlaps(&Self::of(globs.clone()))
        })
    }

    /// How many segments are not `**`.
    pub(crate) fn fixed(&self) -> usize {
        self.globs().filter(|glob| **glob != Glob::Many).count()
    }

    /// Past these depths, both patterns only repeat themselves.
    fn depths(&self, other: &Self) -> impl Iterator<Item = usize> {
        (2..=self.segments.len() + other.segments.len() + 2).step_by(2)
    }

    /// One glob per segment of a path that has `depth` of them.
    fn at_depth(&self, depth: usize) -> Option<Vec<&Glob>> {
        let spare = depth.checked_sub(self.fixed())?;
        let expand = |glob| match glob {
            &Glob::Many => iter::repeat_n(&ANY, spare),
            _ => iter::repeat_n(glob, 1),
        };
        Some(self.globs().flat_map(expand).collect::<Vec<_>>()).filter(|globs| globs.len() == depth)
    }
}

pub(super) fn globs_overlap(a: &Glob, b: &Glob) -> bool {
    match (a, b) {
        (Glob::Literal(id), glob) | (glob, Glob::Literal(id)) => glob.matches(id),
        (Glob::One { prefix: p, suffix: s }, Glob::One { prefix: q, suffix: t }) => {
            (p.starts_with(q) || q.starts_with(p)) && (s.ends_with(t) || t.ends_with(s))
        }
        _ => true,
    }
}

fn glob_covers(a: &Glob, b: &Glob) -> bool {
    match (a, b) {
        (glob, Glob::Literal(id)) => glob.matches(id),
        (Glob::One { prefix: p, suffix: s }, Glob::One { prefix: q, suffix: t }) => {
            q.starts_with(p) && t.ends_with(s)
        }
        _ => false,
    }
}
