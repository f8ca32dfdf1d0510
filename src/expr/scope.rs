//! The names that an expression may use, and their values.

use std::borrow::Cow;

use crate::base::text::suggest;
use crate::event::{Change, Document, fields_of};
use crate::route::{Captures, Selection};
use crate::value::{FieldPath, Fields, Value};

const META: [&str; 5] = ["id", "path", "collection", "collectionId", "createTime"];
const EVENT: [&str; 7] = ["id", "key", "kind", "time", "changed", "authType", "authId"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Root {
    Doc,
    Before,
    After,
    Params,
    Meta,
    Event,
}

impl Root {
    pub(super) fn is_document(self) -> bool {
        matches!(self, Self::Doc | Self::Before | Self::After)
    }
}

/// One thing that an expression reads, such as `doc.a.b` or `has(doc.a)`.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Input {
    pub root: Root,
    pub path: FieldPath,
    pub presence: bool,
}

/// What one rule's expressions may name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Vocabulary<'a> {
    pub source: &'a Selection,
    pub database: &'a str,
    /// Whether the rule is about a change, rather than a document.
    pub change: bool,
}

impl Vocabulary<'_> {
    pub(super) fn wildcards(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.source.patterns.iter().flat_map(|p| p.names()).collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    pub(super) fn input(
        &self,
        name: &str,
        path: FieldPath,
        presence: bool,
    ) -> Result<Input, String> {
        let wildcards = self.wildcards();
        let (root, members): (_, Option<&[&str]>) = match name {
            "before" | "after" | "event" if !self.change => {
                return Err(format!(
                    "`{name}` exists only in write, audit, copy and log rules; use `doc`"
                ));
            }
            "doc" => (Root::Doc, None),
            "before" => (Root::Before, None),
            "after" => (Root::After, None),
            "params" => (Root::Params, Some(&wildcards)),
            "meta" => (Root::Meta, Some(&META)),
            "event" => (Root::Event, Some(&EVENT)),
            _ if wildcards.contains(&name) => {
                return Err(format!("unknown name `{name}`; did you mean `params.{name}`?"));
            }
            _ => {
                let roots = ["doc", "params", "meta", "before", "after", "event"];
                let known = roots.into_iter().take(if self.change { 6 } else { 3 });
                let fix = suggest(name, known.chain(wildcards));
                return Err(format!(
                    "unknown name `{name}` (a field is `doc.{name}`, and text goes in quotes: '{name}'); {fix}"
                ));
            }
        };
        match (members, path.names().first()) {
            (Some(members), Some(member)) if !members.contains(&member.as_str()) => Err(format!(
                "`{name}` has no `{member}`; {}",
                suggest(member, members.iter().copied())
            )),
            _ => Ok(Input { root, path, presence }),
        }
    }
}

/// The values behind those names.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scope<'a> {
    pub doc: &'a Document,
    pub params: &'a Captures,
    pub change: Option<&'a Change>,
}

impl<'a> Scope<'a> {
    pub(crate) fn of(doc: &'a Document, params: &'a Captures) -> Self {
        Self { doc, params, change: None }
    }

    pub(super) fn param(&self, name: &str) -> Option<&'a str> {
        self.params.iter().find(|(n, _)| n == name).map(|(_, value)| value.as_str())
    }

    /// What is missing reads as null.
    pub(super) fn read(&self, input: &Input) -> Cow<'a, Value> {
        let names = input.path.names();
        let found = match input.root {
            Root::Doc => field(&self.doc.fields, names),
            Root::Before => field(fields_of(self.change.and_then(Change::before)), names),
            Root::After => field(fields_of(self.change.and_then(Change::after)), names),
            Root::Params => {
                let all = self.params.iter().map(|(name, _)| name.as_str());
                record(all, names, |name| self.param(name).map(Value::from))
            }
            Root::Meta => record(META, names, |name| self.meta(name)),
            Root::Event => record(EVENT, names, |name| self.event(name)),
        };
        match input.presence {
            true => Cow::Owned(found.is_some().into()),
            false => found.unwrap_or_default(),
        }
    }

    fn meta(&self, name: &str) -> Option<Value> {
        let path = &self.doc.path;
        Some(match name {
            "id" => path.id().into(),
            "path" => path.as_str().into(),
            "collection" => path.collection().into(),
            "collectionId" => path.collection_id().into(),
            "createTime" => self.doc.create_time.into(),
            _ => return None,
        })
    }

    fn event(&self, name: &str) -> Option<Value> {
        let change = self.change?;
        Some(match name {
            "id" => change.attributes.id.as_str().into(),
            "key" => change.key().into(),
            "kind" => change.kind().as_str().into(),
            "time" => change.time().into(),
            "changed" => {
                Value::Array(change.changed().iter().map(|f| f.to_string().into()).collect())
            }
            "authType" => change.attributes.auth_type.as_ref()?.into(),
            "authId" => change.attributes.auth_id.as_ref()?.into(),
            _ => return None,
        })
    }
}

fn field<'a>(fields: &'a Fields, names: &[String]) -> Option<Cow<'a, Value>> {
    let Some((name, rest)) = names.split_first() else {
        return Some(Cow::Owned(Value::Map(fields.clone())));
    };
    match (fields.get(name)?, rest) {
        (value, []) => Some(Cow::Borrowed(value)),
        (Value::Map(inner), _) => field(inner, rest),
        (value, [part]) => part_of(value, part).map(Cow::Owned),
        _ => None,
    }
}

/// The parts of the two types that CEL has no notation for.
fn part_of(value: &Value, part: &str) -> Option<Value> {
    match (value, part) {
        (Value::GeoPoint { latitude, .. }, "latitude") => Some((*latitude).into()),
        (Value::GeoPoint { longitude, .. }, "longitude") => Some((*longitude).into()),
        (Value::Reference(name), "id") => name.rsplit('/').next().map(Value::from),
        (Value::Reference(name), "path") => name.splitn(6, '/').nth(5).map(Value::from),
        _ => None,
    }
}

/// Reads from a map whose entries are computed only when asked for.
fn record<'a, 'n>(
    members: impl IntoIterator<Item = &'n str>,
    names: &[String],
    get: impl Fn(&str) -> Option<Value>,
) -> Option<Cow<'a, Value>> {
    let entry = |name: &str| Some((name.to_owned(), get(name)?));
    match names {
        [] => Some(Cow::Owned(Value::Map(members.into_iter().filter_map(entry).collect()))),
        [name] => get(name).map(Cow::Owned),
        _ => None,
    }
}
