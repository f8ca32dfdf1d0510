//! Whose write was that: a client's, or that of some rule of any revision or service?

use super::{Board, Claim, How, Site};
use crate::Result;
use crate::event::{DocPath, Document, fields_of};
use crate::route::{Glob, Pattern};
use crate::store::{At, Db, Scan};
use crate::value::{self, FieldPath, Timestamp};

/// How many documents are read in search of one that is the user's.
const SAMPLE: usize = 1000;

/// Fields that changed on the way to one version of a document.
pub(crate) struct Difference<'a> {
    after: &'a Document,
    fields: Vec<FieldPath>,
}

impl<'a> Difference<'a> {
    pub(crate) fn new(changed: &[FieldPath], after: &'a Document) -> Self {
        Self { after, fields: value::innermost(changed, &after.fields) }
    }

    pub(crate) fn between(before: Option<&Document>, after: &'a Document) -> Self {
        Self::new(&value::changed_fields(fields_of(before), &after.fields), after)
    }

    pub(crate) fn fields(&self) -> &[FieldPath] {
        &self.fields
    }

    pub(crate) fn without(mut self, unwanted: impl Fn(&FieldPath) -> bool) -> Self {
        self.fields.retain(|field| !unwanted(field));
        self
    }

    pub(crate) fn is_explained_by<'c>(
        &self,
        claims: impl Iterator<Item = &'c Claim> + Clone,
    ) -> bool {
        self.fields
            .iter()
            .all(|field| claims.clone().any(|claim| claim.explains(self.after, field)))
    }
}

impl Site<'_> {
    /// Whether rules that write in the `wanted` ways account for all of a difference that arose at
    /// `since` or later.
    pub(crate) async fn rules_made(
        &self,
        difference: &Difference<'_>,
        since: Timestamp,
        wanted: fn(How) -> bool,
    ) -> Result<bool> {
        let explained = |board: &Board, since| {
            let claims = self.route.neighbours.iter().chain(board.claims_since(since));
            difference.is_explained_by(claims.filter(|claim| wanted(claim.how)))
        };
        let board = self.database.control.current().await?;
        if explained(&board, since) {
            return Ok(true);
        }
        // A new rule gives notice before it writes, but an idle one that wakes does not.
        let may_have_woken =
            board.read_at < difference.after.update_time && explained(&board, Timestamp::default());
        Ok(may_have_woken && explained(&*self.database.control.reload().await?, since))
    }
}

impl Board {
    /// Whether collections of this document's kind hold nothing but what rules wrote.
    pub(crate) async fn only_rules_fill(&self, db: &Db, path: &DocPath) -> Result<bool> {
        let kind = kind_of(path);
        let is_a_rules = |document: &Document| {
            let content = Difference::between(None, document);
            !content.fields.is_empty()
                && content.is_explained_by(self.claims_since(Timestamp::default()))
        };
        let (mut scan, mut read) = (Scan::of(&kind).page_size(100), 0);
        while let Some(page) = scan.next(db, &At::Now).await? {
            read += page.items.len();
            if page.items.iter().any(|found| kind.matches(&found.path) && !is_a_rules(found)) {
                return Ok(false);
            } else if read >= SAMPLE {
                break;
            }
        }
        Ok(true)
    }
}

/// The path with any IDs in place of its own, such as `users/*/posts/*`.
pub(crate) fn kind_of(path: &DocPath) -> Pattern {
    let collections = path.segments().step_by(2);
    Pattern::of(collections.flat_map(|id| [Glob::Literal(id.to_owned()), Glob::ANY]))
}
