//! Shapes of value that several kinds of rule take.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

/// One value, or a list of them.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected text in quotes, or a list of it")]
pub(crate) enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

impl Default for OneOrMany {
    fn default() -> Self {
        Self::Many(Vec::new())
    }
}

impl OneOrMany {
    pub(crate) fn items(&self) -> &[String] {
        match self {
            Self::One(item) => std::slice::from_ref(item),
            Self::Many(items) => items,
        }
    }
}

/// An expression for each field.
pub(crate) type Settings = BTreeMap<String, Setting>;

/// A CEL expression, a constant, or a table of nested fields.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected an expression in quotes, such as \"doc.name\"")]
pub(crate) enum Setting {
    Expression(String),
    Bool(bool),
    Integer(i64),
    Double(f64),
    Nested(Settings),
}

/// Each expression, with the keys that lead to it.
pub(super) fn flatten<'a>(
    settings: &'a Settings,
    keys: &[&'a str],
    flat: &mut Vec<(Vec<&'a str>, String)>,
) {
    for (key, setting) in settings {
        let keys = [keys, &[key]].concat();
        match setting {
            Setting::Expression(text) => flat.push((keys, text.clone())),
            Setting::Bool(value) => flat.push((keys, value.to_string())),
            Setting::Integer(value) => flat.push((keys, value.to_string())),
            Setting::Double(value) => flat.push((keys, format!("{value:?}"))),
            Setting::Nested(inner) => flatten(inner, &keys, flat),
        }
    }
}
