//! The write that makes one target show a view, or no longer show one.

use super::projection::View;
use super::register::Shown;
use crate::event::{DocPath, Document};
use crate::route::FieldPattern;
use crate::rule::{Claim, Difference, Finding, follow};
use crate::store::{Edit, Guard, Op, Write};
use crate::value::{FieldPath, FieldSet, Fields};

pub(super) struct Target<'a> {
    pub path: &'a DocPath,
    pub now: Option<&'a Document>,
    /// What the rule has written to this very document, and not to one that was there before it.
    pub shown: Option<&'a Shown>,
    /// What other rules keep there.
    pub kept: Vec<&'a Claim>,
}

impl Target<'_> {
    /// `is_heir` says that the view is of another source than the last was.
    pub(super) fn show(&self, view: &View, is_heir: bool) -> (Option<Write>, Shown) {
        let is_free = |field: &&FieldPath| !self.kept.iter().any(|it| it.touches(self.path, field));
        let fields: Vec<_> = view.fields.iter().filter(is_free).cloned().collect();
        let onto = |mut right: Fields| {
            let values = fields.iter().filter_map(|field| Some((field, field.get(&view.values)?)));
            values.for_each(|(field, value)| field.set(&mut right, value.clone()));
            right
        };
        let is_made = self.now.is_none() || self.shown.is_some_and(|shown| shown.is_made);
        let write = match self.now {
            Some(now) if !(is_heir && is_made) => {
                self.edit(now, onto(self.without_own(now)), &fields)
            }
            // What others have added was about the former source, and would have gone with it.
            _ => Some(Write::set(self.path.clone(), onto(Fields::new()))),
        };
        let created = self.now.map(|now| now.create_time);
        (write.map(|it| it.only_if(Guard::unchanged(self.now))), Shown { fields, created, is_made })
    }

    /// Deletes the document if the rule created it, or if it has nothing of anyone else's.
    pub(super) fn withdraw(&self) -> Option<Write> {
        let (now, shown) = self.now.zip(self.shown)?;
        let rest = Document { fields: self.without_own(now), ..now.clone() };
        let is_bare =
            || Difference::between(None, &rest).is_explained_by(self.kept.iter().copied());
        let write = match shown.is_made || is_bare() {
            true => Write::delete(self.path.clone()),
            false => self.edit(now, rest.fields, &[])?,
        };
        Some(write.only_if(Guard::unchanged(self.now)))
    }

    /// Those of the rule's fields that no other has taken over since.
    fn own(&self) -> impl Iterator<Item = &FieldPath> {
        let all = self.shown.into_iter().flat_map(|shown| &shown.fields);
        all.filter(|field| !self.kept.iter().any(|claim| claim.touches(self.path, field)))
    }

    fn without_own(&self, now: &Document) -> Fields {
        let mut rest = now.fields.clone();
        self.own().for_each(|field| FieldPattern::from(field).uproot(&mut rest));
        rest
    }

    fn edit(&self, now: &Document, right: Fields, fields: &[FieldPath]) -> Option<Write> {
        // A map goes with the last of the rule's fields in it.
        let emptied = |field: &FieldPath| {
            let mut maps = (1..field.names().len()).map(|n| FieldPath::of(&field.names()[..n]));
            maps.find(|map| map.get(&right).is_none() && map.get(&now.fields).is_some())
        };
        let former = self.own().map(|field| emptied(field).unwrap_or_else(|| field.clone()));
        let (mut all, mut outermost) =
            (Vec::from_iter(former.chain(fields.to_vec())), FieldSet::default());
        all.sort();
        all.retain(|field| outermost.add(field));
        let edits = all.iter().filter_map(|it| follow::edit(now, it, it.get(&right).cloned()));
        let edits: Vec<_> = edits.collect();
        (!edits.is_empty()).then(|| Write::merge(self.path.clone(), edits))
    }
}

/// What a write to a target corrects.
pub(super) fn findings(write: &Write, now: Option<&Document>) -> Vec<Finding> {
    let found = |field: &FieldPath| field.get(&now?.fields).cloned();
    let finding = |field: &FieldPath, right| Finding::new(&write.path, field, found(field), right);
    let whole = |right: &Fields| {
        let mut names: Vec<_> =
            right.keys().chain(now.iter().flat_map(|it| it.fields.keys())).collect();
        names.sort();
        names.dedup();
        let all =
            names.into_iter().map(|name| finding(&FieldPath::of([name]), right.get(name).cloned()));
        all.filter(|finding| finding.found != finding.right).collect::<Vec<_>>()
    };
    let mut all = match &write.op {
        Op::Set(right) => whole(right),
        Op::Delete => whole(&Fields::new()),
        Op::Merge(edits) => {
            let right =
                |edit: &Edit| if let Edit::Set(value) = edit { Some(value.clone()) } else { None };
            edits.iter().map(|(field, edit)| finding(field, right(edit))).collect()
        }
    };
    // A document with no fields differs by its name alone.
    let name = |exists: bool| exists.then(|| write.path.as_str().into());
    let (found, right) = (name(now.is_some()), name(write.op != Op::Delete));
    if all.is_empty() && found != right {
        all.push(Finding::new(&write.path, &FieldPath::of(["__name__"]), found, right));
    }
    all
}
