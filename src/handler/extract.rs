//! What a handler can ask for, beside the document.

use std::any::type_name;

use axum::http::Extensions;
use serde::de::DeserializeOwned;

use super::{Batch, Tx};
use crate::event::Kind;
use crate::route::Selection;
use crate::rule::Cx;
use crate::value::{FieldPath, Timestamp};
use crate::{Error, Result};

/// A type that a [`Handler`](super::Handler) can take as an argument.
///
/// The set is closed: the types that its methods take have no public name.
pub trait Extract: Sized {
    #[doc(hidden)]
    fn declare(_: &mut Needs) {}

    #[doc(hidden)]
    fn extract(call: &Call) -> Result<Self>;
}

/// One run of a handler.
pub struct Call<'a> {
    pub(super) cx: &'a Cx<'a>,
    pub(super) states: &'a Extensions,
    pub(super) tx: &'a Tx,
    pub(super) batch: &'a Batch,
}

/// What a handler's arguments ask of its registration, gathered at start-up.
pub struct Needs<'a> {
    pub(super) on: &'a [Kind],
    pub(super) source: &'a Selection,
    pub(super) states: &'a Extensions,
    pub(super) auth: bool,
    pub(super) writes: bool,
    pub(super) batches: bool,
    pub(super) problems: Vec<String>,
}

/// The pattern's wildcards, as a struct or a map. Numbers are parsed.
#[derive(Clone, Debug)]
pub struct Params<T>(pub T);

fn parse_params<T: DeserializeOwned>(params: impl serde::Serialize) -> Result<T, String> {
    let text = serde_urlencoded::to_string(params).map_err(|error| error.to_string())?;
    let form = serde_urlencoded::Deserializer::new(form_urlencoded::parse(text.as_bytes()));
    serde_path_to_error::deserialize(form).map_err(|error| error.to_string())
}

impl<T: DeserializeOwned> Extract for Params<T> {
    fn declare(needs: &mut Needs) {
        for pattern in &needs.source.patterns {
            let trial =
                parse_params::<T>(pattern.names().map(|name| (name, "1")).collect::<Vec<_>>());
            // Other failures may be down to the made-up values.
            match trial.err() {
                Some(cause) if cause.starts_with("missing field") => needs.problems.push(format!(
                    "`Params` does not fit the wildcards of `{pattern}`: {cause}; name them alike"
                )),
                Some(cause) if cause.starts_with("invalid type: map") => {
                    needs
                        .problems
                        .push("`Params` takes a struct with a field for each wildcard".into());
                }
                _ => {}
            }
        }
    }

    fn extract(call: &Call) -> Result<Self> {
        let misfit = |cause| Error::park(format!("the wildcards do not fit `Params`: {cause}"));
        parse_params(call.cx.params).map(Self).map_err(misfit)
    }
}

/// The fields that differ between before and after. For a create or a delete, all of them.
#[derive(Clone, Debug)]
pub struct Changed(Vec<FieldPath>);

impl Changed {
    /// Whether this field, or one inside it, changed. Nested fields are dotted: `address.city`.
    pub fn contains(&self, field: &str) -> bool {
        FieldPath::parse(field)
            .is_ok_and(|field| self.0.iter().any(|changed| changed.overlaps(&field)))
    }

    /// The innermost fields that changed, in order.
    pub fn fields(&self) -> Vec<String> {
        self.0.iter().map(ToString::to_string).collect()
    }
}

impl Extract for Changed {
    fn extract(call: &Call) -> Result<Self> {
        Ok(Self(call.cx.change.changed().to_vec()))
    }
}

/// Who made the change. Taking it gives the handler's trigger auth context.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Auth {
    /// Such as `service_account`, `api_key`, `system`, `unauthenticated` or `unknown`.
    pub auth_type: Option<String>,
    /// The principal's identifier, where there is one.
    pub auth_id: Option<String>,
}

impl Extract for Auth {
    fn declare(needs: &mut Needs) {
        needs.auth = true;
    }

    fn extract(call: &Call) -> Result<Self> {
        let attributes = &call.cx.change.attributes;
        Ok(Self { auth_type: attributes.auth_type.clone(), auth_id: attributes.auth_id.clone() })
    }
}

/// What is known of the event itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// The CloudEvent's ID. One change can arrive under several.
    pub id: String,
    /// The same for every delivery of one change, and a legal document ID.
    pub key: String,
    /// What happened to the document.
    pub kind: Kind,
    /// When the change was committed.
    pub time: Timestamp,
    /// The document's path, such as `users/ada`.
    pub path: String,
    /// The document's database.
    pub database: String,
    /// Whether it comes from `failed replay`, and so may be of any age.
    pub is_replay: bool,
}

impl Extract for Event {
    fn extract(call: &Call) -> Result<Self> {
        let change = call.cx.change;
        Ok(Self {
            id: change.attributes.id.clone(),
            key: change.key().to_owned(),
            kind: change.kind(),
            time: change.time(),
            path: change.path().to_string(),
            database: change.database.clone(),
            is_replay: call.cx.replay,
        })
    }
}

/// A clone of the value of this type that was given to [`Service::state`](crate::Service::state).
#[derive(Clone, Debug)]
pub struct State<T>(pub T);

fn no_state<T>() -> String {
    format!("there is no state of type `{}`; add it with `.state(…)`", type_name::<T>())
}

impl<T: Clone + Send + Sync + 'static> Extract for State<T> {
    fn declare(needs: &mut Needs) {
        needs.problems.extend(needs.states.get::<T>().is_none().then(no_state::<T>));
    }

    fn extract(call: &Call) -> Result<Self> {
        call.states.get().cloned().map(Self).ok_or_else(|| Error::retry(no_state::<T>()))
    }
}

impl Extract for Tx {
    fn declare(needs: &mut Needs) {
        needs.writes = true;
    }

    fn extract(call: &Call) -> Result<Self> {
        Ok(call.tx.clone())
    }
}
