//! Changes to some of a document's fields.

use serde_json::Value as Json;

use crate::store::{Edit, Edits};
use crate::value::json::{Form, sentinel};
use crate::value::{FieldPath, Value};
use crate::{Error, Result};

/// Changes to some of a document's fields, for [`Tx::update`](super::Tx::update) and
/// [`Tx::merge`](super::Tx::merge).
///
/// A nested field is dotted. Pass data through [`Update::escape`] on its way into a field's name.
///
/// ```
/// use afterwrite::Update;
///
/// let update = Update::new()
///     .set("status", "paid")
///     .increment(format!("paidBy.{}", Update::escape("a@example.com")), 1)
///     .server_timestamp("paidAt")
///     .delete_field("basket");
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Update(Vec<(String, Edit)>);

impl Update {
    /// An update that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads an object in the [tagged](Form::Tagged) form, where a value may also be the edit
    /// `delete` or `server_timestamp`. Each key is one top-level field.
    ///
    /// ```
    /// let json = serde_json::json!({"name": "Ada", "draft": {"special": true, "type": "delete"}});
    /// let update = afterwrite::Update::from_tagged(&json)?;
    /// # Ok::<(), afterwrite::Error>(())
    /// ```
    pub fn from_tagged(json: &Json) -> Result<Self> {
        let object = json.as_object().ok_or_else(|| Error::park("an update is a JSON object"))?;
        object
            .iter()
            .try_fold(Self::new(), |update, (key, json)| update.tagged(Self::escape(key), json))
    }

    fn tagged(self, field: String, json: &Json) -> Result<Self> {
        fn holds_edit(json: &Json) -> bool {
            json.as_object().is_some_and(|map| match sentinel(map) {
                Some(tag) => matches!(tag, "delete" | "server_timestamp"),
                None => map.values().any(holds_edit),
            })
        }
        match json.as_object().filter(|_| holds_edit(json)).map(|map| (sentinel(map), map)) {
            None => {
                Ok(self
                    .set(&field, Form::Tagged.decode(json).map_err(|error| error.context(&field))?))
            }
            Some((Some("delete"), _)) => Ok(self.delete_field(field)),
            Some((Some(_), _)) => Ok(self.server_timestamp(field)),
            Some((None, map)) => map.iter().try_fold(self, |update, (key, json)| {
                update.tagged(format!("{field}.{}", Self::escape(key)), json)
            }),
        }
    }

    /// Makes any text one name in a field's path, dots and all.
    pub fn escape(name: &str) -> String {
        FieldPath::of([name]).to_string()
    }

    /// Sets a field. [`Value::from_serde`] converts a struct.
    pub fn set(self, field: impl AsRef<str>, value: impl Into<Value>) -> Self {
        self.with(field, Edit::Set(value.into()))
    }

    /// Adds an integer or a double to a field. A missing field counts as zero.
    pub fn increment(self, field: impl AsRef<str>, by: impl Into<Value>) -> Self {
        self.with(field, Edit::Increment(by.into()))
    }

    /// Appends those of `items` that the array lacks.
    pub fn array_union<V: Into<Value>>(
        self,
        field: impl AsRef<str>,
        items: impl IntoIterator<Item = V>,
    ) -> Self {
        self.with(field, Edit::ArrayUnion(items.into_iter().map(Into::into).collect()))
    }

    /// Removes every copy of `items` from the array.
    pub fn array_remove<V: Into<Value>>(
        self,
        field: impl AsRef<str>,
        items: impl IntoIterator<Item = V>,
    ) -> Self {
        self.with(field, Edit::ArrayRemove(items.into_iter().map(Into::into).collect()))
    }

    /// Sets a field to Firestore's time of the write.
    pub fn server_timestamp(self, field: impl AsRef<str>) -> Self {
        self.with(field, Edit::ServerTimestamp)
    }

    /// Removes a field.
    pub fn delete_field(self, field: impl AsRef<str>) -> Self {
        self.with(field, Edit::Delete)
    }

    fn with(mut self, field: impl AsRef<str>, edit: Edit) -> Self {
        self.0.push((field.as_ref().to_owned(), edit));
        self
    }

    pub(super) fn build(self) -> Result<Edits> {
        let parse = |(field, edit): (String, Edit)| match &edit {
            Edit::Increment(by) if by.as_double().is_none() => {
                Err(format!("`{field}` is incremented by {}, not by a number", by.type_name()))
            }
            _ => Ok((FieldPath::parse(&field)?, edit)),
        };
        let mut edits =
            self.0.into_iter().map(parse).collect::<Result<Edits, _>>().map_err(Error::park)?;
        edits.sort_by(|a, b| a.0.cmp(&b.0));
        match edits.windows(2).find(|pair| pair[0].0.overlaps(&pair[1].0)) {
            Some(pair) => {
                Err(Error::park(format!("an update changes the field `{}` twice", pair[0].0)))
            }
            None => Ok(edits),
        }
    }
}
