//! How far one rule has come with one change.
//!
//! It is kept in the change's dedup document. Each part commits with the next position, guarded by
//! the last, so a part that is repeated does nothing.

use super::items::Place;
use super::stored::Job;
use crate::Result;
use crate::event::{DocPath, Document};
use crate::rule::Cx;
use crate::store::bookkeeping::{self, EXPIRE_AT, POSITION};
use crate::store::{Guard, Op, StoreResult, Write};
use crate::value::{Timestamp, Value, fields};

pub(super) const PARKED: &str = "parked";
pub(super) const DONE: &str = "done";

#[derive(Clone, Default)]
pub(super) struct Progress {
    /// When it was last stored.
    pub written: Option<Timestamp>,
    /// `None` once all is done.
    pub place: Option<Place>,
    /// How many items are.
    pub done: usize,
    /// What `place` is a position in: a hash of the keys that list the items.
    pub listing: Option<String>,
    /// What it takes to list the same items again, where the change alone does not say.
    pub kept: Option<Value>,
    /// When a query's first page was read. What is created later is no item, or a rule that
    /// writes into what it lists would never end.
    pub began: Option<Timestamp>,
    /// How many items the next part may have. One that fails or is slow makes it smaller.
    pub size: Option<usize>,
    /// How often it has been left to its job. Only whoever has this turn goes on.
    pub turn: i64,
    /// Its job, and the number of pieces of that job's event.
    pub job: Option<(DocPath, usize)>,
    pub parked: Option<String>,
}

impl Progress {
    pub(super) async fn read(cx: &Cx<'_>) -> Result<Self> {
        let Some(document) = cx.db().get(&cx.dedup_path()).await? else {
            return Ok(Self { place: Some(Place::default()), ..Self::default() });
        };
        let fields = bookkeeping::open(&document)?;
        let text = |key| fields.get(key).and_then(Value::as_str);
        let number = |key| fields.get(key).and_then(Value::as_integer).unwrap_or(0);
        let count = |key| usize::try_from(number(key)).unwrap_or(0);
        let place = |after| Place { index: count("index"), after: DocPath::parse(after).ok() };
        let job = text("job").and_then(|path| DocPath::parse(path).ok());
        Ok(Self {
            written: Some(document.update_time),
            place: text(POSITION).map(place),
            done: count(DONE),
            listing: text("listing").map(str::to_owned),
            kept: fields.get("kept").cloned(),
            began: fields.get("began").and_then(Value::as_timestamp),
            size: Some(count("size")).filter(|size| *size > 0),
            turn: number("turn"),
            job: job.map(|path| (path, count("chunks"))),
            parked: text(PARKED).map(str::to_owned),
        })
    }

    /// What stores this, provided that nobody has since `written`.
    pub(super) fn receipt(&self, cx: &Cx) -> Receipt {
        let mut write = cx.dedup().only_if(self.written.map_or(Guard::Missing, Guard::UpdatedAt));
        let (Some(place), Op::Set(stored)) = (&self.place, &mut write.op) else {
            let job = self.job.iter().flat_map(|(path, chunks)| Job::removal(path, *chunks));
            return Receipt { writes: [write].into_iter().chain(job).collect(), committed: None };
        };
        let count = |count: usize| Value::from(count as i64);
        stored.extend(fields([
            (POSITION, place.after.as_ref().map_or("", DocPath::as_str).into()),
            ("index", count(place.index)),
            (DONE, count(self.done)),
            ("listing", self.listing.as_ref().into()),
            ("began", self.began.into()),
            ("size", self.size.map(count).into()),
            ("turn", self.turn.into()),
        ]));
        stored.extend(self.kept.clone().map(|kept| ("kept".to_owned(), kept)));
        stored.extend(self.parked.as_ref().map(|cause| (PARKED.to_owned(), cause.into())));
        if let Some((path, chunks)) = &self.job {
            // A job can wait for any time, and must not start again then.
            stored.remove(EXPIRE_AT);
            stored.extend(fields([("job", path.as_str().into()), ("chunks", count(*chunks))]));
        }
        Receipt { writes: vec![write], committed: None }
    }
}

/// The record that some effects have happened. They commit with it, and so only once.
pub(crate) struct Receipt {
    /// The dedup document comes first.
    writes: Vec<Write>,
    pub(super) committed: Option<Timestamp>,
}

impl Receipt {
    /// For work that is all done in one commit.
    pub(crate) fn whole(cx: &Cx) -> Self {
        Self { writes: vec![cx.dedup()], committed: None }
    }

    /// What the dedup document must be for this to commit.
    pub(crate) fn guard(&self) -> Guard {
        self.writes.first().map_or(Guard::None, |dedup| dedup.guard)
    }

    /// Whether the dedup document, as read just now, shows that another delivery came first.
    pub(crate) fn is_spent(&self, dedup: Option<&Document>) -> bool {
        Guard::unchanged(dedup) != self.guard()
    }

    /// The whole commit for `effects`.
    pub(crate) async fn with(&self, cx: &Cx<'_>, effects: Vec<Write>) -> Result<Vec<Write>> {
        Ok(self.writes.iter().cloned().chain(cx.chained(effects).await?).collect())
    }

    /// Notes how that commit went.
    pub(crate) fn note(&mut self, committed: StoreResult<Timestamp>) -> StoreResult<()> {
        committed.map(|time| self.committed = Some(time))
    }

    pub(crate) async fn commit(
        &mut self,
        cx: &Cx<'_>,
        effects: Vec<Write>,
    ) -> Result<StoreResult<()>> {
        let writes = self.with(cx, effects).await?;
        Ok(self.note(cx.db().commit_in(writes, None).await))
    }

    /// Like `commit`, where a conflict is no error but `false`.
    pub(crate) async fn passes(&mut self, cx: &Cx<'_>, effects: Vec<Write>) -> Result<bool> {
        match self.commit(cx, effects).await? {
            Err(error) if error.is_conflict() => Ok(false),
            other => Ok(other.map(|()| true)?),
        }
    }

    /// Lets it commit only while there is a document at `path`, or is none. That takes a write
    /// which changes nothing, and so fires no event.
    pub(crate) fn require(&mut self, path: &DocPath, exists: Option<bool>) {
        self.writes.retain(|write| write.path != *path);
        self.writes.extend(exists.map(|exists| match exists {
            true => Write::merge(path.clone(), Vec::new()).only_if(Guard::Exists),
            false => Write::delete(path.clone()).only_if(Guard::Missing),
        }));
    }
}
