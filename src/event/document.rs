//! One version of a document.

use serde::de::DeserializeOwned;

use super::DocPath;
use crate::Result;
use crate::value::{Fields, Timestamp, typed};

/// One version of a document, with its fields as Firestore's own types.
#[derive(Clone, Debug, PartialEq)]
pub struct Document {
    pub(crate) path: DocPath,
    pub(crate) fields: Fields,
    pub(crate) create_time: Timestamp,
    pub(crate) update_time: Timestamp,
}

/// When a document was created, and when last written.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Life {
    pub created: Timestamp,
    pub updated: Timestamp,
}

impl Document {
    pub(crate) fn life(&self) -> Life {
        Life { created: self.create_time, updated: self.update_time }
    }

    /// Its path, such as `users/ada`.
    pub fn path(&self) -> &str {
        self.path.as_str()
    }

    /// The last segment of its path.
    pub fn id(&self) -> &str {
        self.path.id()
    }

    /// Its fields. [`Form`](crate::json::Form) writes them as JSON.
    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    /// Its fields as a serde type. The error names the field that does not fit.
    pub fn data<T: DeserializeOwned>(&self) -> Result<T> {
        let misfit =
            |error: crate::Error| error.context(format!("`{}` does not fit its type", self.path));
        typed::from_fields(&self.fields).map_err(misfit)
    }

    /// When it was created.
    pub fn create_time(&self) -> Timestamp {
        self.create_time
    }

    /// When this version was committed.
    pub fn update_time(&self) -> Timestamp {
        self.update_time
    }
}
