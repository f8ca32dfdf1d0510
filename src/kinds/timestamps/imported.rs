//! Stamps that a document had before the rule began, which are the user's data.
//!
//! Each is recorded when it is first met, so that a forged one can later be told from it.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::base::hash;
use crate::event::{DocPath, Document};
use crate::store::bookkeeping;
use crate::store::{Conflicts, Db, Guard, Write};
use crate::value::{FieldPath, Timestamp};

pub(super) const COLLECTION: &str = "_afterwrite_imported";

/// One stamp of a document that is older than the rule.
pub(super) struct Era {
    pub began: Timestamp,
    /// Whether a whole scan has recorded every imported stamp.
    pub scanned: bool,
    record: DocPath,
}

#[derive(Serialize, Deserialize)]
struct Record {
    times: Sighting,
}

/// The stamp as one version of the document had it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub stamp: Option<Timestamp>,
    pub version: Timestamp,
}

/// Who saw a stamp.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Witness {
    Event,
    Scan,
    /// Sees as a scan does, and records nothing.
    Reader,
}

impl Era {
    pub(super) fn new(
        document: &Document,
        field: &FieldPath,
        began: Timestamp,
        scanned: bool,
    ) -> Self {
        // With the create time, since a document that is created anew has nothing imported.
        let created = document.create_time.as_micros().to_string();
        let id = hash::id([document.path.as_str(), &created, &field.to_string()]);
        Self { began, scanned, record: DocPath::bookkeeping("stamps").child(COLLECTION, &id) }
    }

    /// The stamp of the earliest version known, `seen` included.
    pub(super) async fn original(
        &self,
        db: &Db,
        seen: Sighting,
        by: Witness,
    ) -> Result<Option<Timestamp>> {
        let mut conflicts = Conflicts::default();
        loop {
            let stored = db.get(&self.record).await?;
            let known = stored.as_ref().map(bookkeeping::decode::<Record>).transpose()?;
            // What the user wrote during a break in the rule replaces what was known before it.
            let is_new = |known: &Sighting| {
                let is_old = stored.as_ref().is_some_and(|found| found.update_time < self.began);
                let differs = seen.stamp.is_some() && seen.stamp != known.stamp;
                by != Witness::Event && !self.scanned && is_old && differs
            };
            match known.map(|record| record.times) {
                Some(known) if known.version <= seen.version && !is_new(&known) => {
                    return Ok(known.stamp);
                }
                None if self.scanned => return Ok(None),
                _ if by == Witness::Reader => return Ok(seen.stamp),
                _ => {}
            }
            let write =
                Write::set(self.record.clone(), bookkeeping::encode(&Record { times: seen })?);
            let committed = db.commit(vec![write.only_if(Guard::unchanged(stored.as_ref()))]).await;
            if conflicts.passed(committed).await? {
                return Ok(seen.stamp);
            }
        }
    }
}
