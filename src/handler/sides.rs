//! The document before and after a change, as the user's types.

use serde::de::DeserializeOwned;

use super::extract::{Call, Extract, Needs};
use crate::event::{Document, Kind};
use crate::{Error, Result};

/// What a document can be read as: any serde type, or [`Document`] itself.
///
/// A document that does not fit parks its event, with the field's name.
pub trait FromDocument: Sized {
    /// Converts the document.
    fn from_document(document: &Document) -> Result<Self>;
}

impl<T: DeserializeOwned> FromDocument for T {
    fn from_document(document: &Document) -> Result<Self> {
        document.data()
    }
}

impl FromDocument for Document {
    fn from_document(document: &Document) -> Result<Self> {
        Ok(document.clone())
    }
}

/// The new document, for [`on_created`](crate::Service::on_created).
#[derive(Clone, Debug)]
pub struct Created<T = Document>(pub T);

/// Both versions, for [`on_updated`](crate::Service::on_updated).
#[derive(Clone, Debug)]
pub struct Updated<T = Document> {
    /// The document before the change.
    pub before: T,
    /// The document after it.
    pub after: T,
}

/// The document as it last was, for [`on_deleted`](crate::Service::on_deleted).
#[derive(Clone, Debug)]
pub struct Deleted<T = Document>(pub T);

/// Both versions, for any kind of change.
#[derive(Clone, Debug)]
pub struct Written<T = Document> {
    /// `None` for a create.
    pub before: Option<T>,
    /// `None` for a delete.
    pub after: Option<T>,
}

fn only_for(kind: Kind, extractor: &str, needs: &mut Needs) {
    if needs.on != [kind] {
        needs
            .problems
            .push(format!("`{extractor}` is for `on_{kind}`; register it so, or take `Written`"));
    }
}

fn present<T: FromDocument>(side: Option<&Document>) -> Result<T> {
    T::from_document(side.ok_or_else(|| Error::park("the change is of another kind"))?)
}

impl<T: FromDocument> Extract for Created<T> {
    fn declare(needs: &mut Needs) {
        only_for(Kind::Created, "Created", needs);
    }

    fn extract(call: &Call) -> Result<Self> {
        present(call.cx.change.after()).map(Self)
    }
}

impl<T: FromDocument> Extract for Updated<T> {
    fn declare(needs: &mut Needs) {
        only_for(Kind::Updated, "Updated", needs);
    }

    fn extract(call: &Call) -> Result<Self> {
        Ok(Self {
            before: present(call.cx.change.before())?,
            after: present(call.cx.change.after())?,
        })
    }
}

impl<T: FromDocument> Extract for Deleted<T> {
    fn declare(needs: &mut Needs) {
        only_for(Kind::Deleted, "Deleted", needs);
    }

    fn extract(call: &Call) -> Result<Self> {
        present(call.cx.change.before()).map(Self)
    }
}

impl<T: FromDocument> Extract for Written<T> {
    fn extract(call: &Call) -> Result<Self> {
        let read = |side: Option<_>| side.map(T::from_document).transpose();
        Ok(Self { before: read(call.cx.change.before())?, after: read(call.cx.change.after())? })
    }
}
