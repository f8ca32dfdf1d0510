//! The pieces that every form reads.

use std::fmt;

use serde_json::{Map, Value as Json};

use crate::base::text;
use crate::value::{Fields, Timestamp, Value};

/// What was wrong with a piece of JSON, and where. It never quotes a value.
#[derive(Debug)]
pub(crate) struct Misread {
    /// Innermost first.
    at: Vec<String>,
    cause: String,
}

pub(super) type Read<T> = Result<T, Misread>;

impl Misread {
    pub(crate) fn inside(mut self, key: impl ToString) -> Self {
        self.at.push(text::excerpt(&key.to_string()).into_owned());
        self
    }
}

impl<S: Into<String>> From<S> for Misread {
    fn from(cause: S) -> Self {
        Self { at: Vec::new(), cause: cause.into() }
    }
}

impl fmt::Display for Misread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let at: Vec<_> = self.at.iter().rev().map(String::as_str).collect();
        match at.is_empty() {
            true => f.write_str(&self.cause),
            false => write!(f, "at `{}`: {}", at.join("."), self.cause),
        }
    }
}

/// Finds a proto-JSON key, given in camelCase, under either of its spellings.
pub(crate) fn member<'a>(object: &'a Map<String, Json>, key: &str) -> Option<&'a Json> {
    let found = object.iter().find(|(k, _)| k.replace('_', "").eq_ignore_ascii_case(key));
    found.map(|(_, value)| value).filter(|value| !value.is_null())
}

/// Reads ordinary JSON, handing each array item and each object to the form.
pub(super) fn ordinary(
    json: &Json,
    item: fn(&Json) -> Read<Value>,
    object: impl Fn(&Map<String, Json>) -> Read<Value>,
) -> Read<Value> {
    Ok(match json {
        Json::Null => Value::Null,
        Json::Bool(b) => Value::Bool(*b),
        Json::Number(n) => n.as_i64().map_or(Value::Double(double(json)?), Value::Integer),
        Json::String(text) => text.into(),
        Json::Array(_) => Value::Array(items(json, item)?),
        Json::Object(map) => object(map)?,
    })
}

pub(super) fn items<T>(json: &Json, read: impl Fn(&Json) -> Read<T>) -> Read<Vec<T>> {
    let items = json.as_array().ok_or("expected an array")?.iter().enumerate();
    items.map(|(index, item)| read(item).map_err(|e| e.inside(index))).collect()
}

pub(super) fn object(json: &Json) -> Read<&Map<String, Json>> {
    Ok(json.as_object().ok_or("expected an object")?)
}

pub(super) fn fields(map: &Map<String, Json>, read: fn(&Json) -> Read<Value>) -> Read<Fields> {
    map.iter()
        .map(|(key, json)| Ok((key.clone(), read(json).map_err(|e| e.inside(key))?)))
        .collect()
}

pub(super) fn string(json: &Json) -> Read<String> {
    Ok(json.as_str().ok_or("expected a string")?.to_owned())
}

pub(super) fn boolean(json: &Json) -> Read<bool> {
    Ok(json.as_bool().ok_or("expected true or false")?)
}

pub(super) fn integer(json: &Json) -> Read<i64> {
    let exact = |x: &f64| x.fract() == 0.0 && x.abs() < 2f64.powi(53);
    let number = match json {
        Json::String(text) => text.trim().parse().ok(),
        _ => json.as_i64().or_else(|| json.as_f64().filter(exact).map(|x| x as i64)),
    };
    Ok(number.ok_or("expected a 64-bit integer, such as \"3\"")?)
}

pub(super) fn double(json: &Json) -> Read<f64> {
    let number = json.as_f64().or_else(|| json.as_str()?.trim().parse().ok());
    Ok(number.ok_or("expected a number, \"NaN\", \"Infinity\" or \"-Infinity\"")?)
}

pub(super) fn timestamp(json: &Json) -> Read<Timestamp> {
    let text = json.as_str().unwrap_or_default();
    text.parse().map_err(|error: crate::Error| error.to_string().into())
}

pub(super) fn bytes(json: &Json) -> Read<Vec<u8>> {
    Ok(json.as_str().and_then(text::from_base64).ok_or("expected base64 text")?)
}

pub(super) fn geo_point(latitude: &Json, longitude: &Json) -> Read<Value> {
    Ok(Value::GeoPoint {
        latitude: double(latitude).map_err(|e| e.inside("latitude"))?,
        longitude: double(longitude).map_err(|e| e.inside("longitude"))?,
    })
}
