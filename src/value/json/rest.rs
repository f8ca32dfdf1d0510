//! The `rest` form: proto-JSON, as in Firestore's REST API and in typed events.

use serde_json::{Value as Json, json};

use super::read::{self, Read};
use crate::base::text;
use crate::value::{Fields, Value, proto};

const TYPES: [&str; 11] = [
    "nullValue",
    "booleanValue",
    "integerValue",
    "doubleValue",
    "timestampValue",
    "stringValue",
    "bytesValue",
    "referenceValue",
    "geoPointValue",
    "arrayValue",
    "mapValue",
];

pub(super) fn encode(value: &Value) -> Json {
    match value {
        Value::Null => json!({"nullValue": null}),
        Value::Bool(b) => json!({"booleanValue": b}),
        Value::Integer(n) => json!({"integerValue": n.to_string()}),
        Value::Double(x) => json!({"doubleValue": super::double(*x)}),
        Value::Timestamp(time) => json!({"timestampValue": time.to_string()}),
        Value::String(text) => json!({"stringValue": text}),
        Value::Bytes(bytes) => json!({"bytesValue": text::to_base64(bytes)}),
        Value::Reference(name) => json!({"referenceValue": name}),
        Value::GeoPoint { latitude, longitude } => json!({"geoPointValue": {
            "latitude": super::double(*latitude),
            "longitude": super::double(*longitude),
        }}),
        Value::Array(items) => {
            json!({"arrayValue": {"values": items.iter().map(encode_item).collect::<Json>()}})
        }
        Value::Vector(items) => encode(&Value::Map(proto::wrap_vector(items.clone()))),
        Value::Map(map) => json!({"mapValue": {"fields": super::object(map, encode)}}),
    }
}

fn encode_item(item: &Value) -> Json {
    match item {
        Value::Array(_) => encode(&proto::wrap_nested(item.clone())),
        _ => encode(item),
    }
}

pub(crate) fn decode_fields(json: &Json) -> Read<Fields> {
    read::fields(read::object(json)?, decode)
}

pub(super) fn decode(json: &Json) -> Read<Value> {
    let entry = json.as_object().filter(|map| map.len() == 1).and_then(|map| map.iter().next());
    let (key, inner) = entry.ok_or_else(|| untyped(json))?;
    let bare = key.replace('_', "");
    let value = match TYPES.into_iter().find(|name| name.eq_ignore_ascii_case(&bare)) {
        Some("nullValue") => Ok(Value::Null),
        Some("booleanValue") => read::boolean(inner).map(Value::Bool),
        Some("integerValue") => read::integer(inner).map(Value::Integer),
        Some("doubleValue") => read::double(inner).map(Value::Double),
        Some("timestampValue") => read::timestamp(inner).map(Value::Timestamp),
        Some("stringValue") => read::string(inner).map(Value::String),
        Some("bytesValue") => read::bytes(inner).map(Value::Bytes),
        Some("referenceValue") => read::string(inner).map(Value::Reference),
        Some("geoPointValue") => geo_point(inner),
        Some("arrayValue") => content(inner, "values", |values| {
            read::items(values, |item| decode(item).map(proto::unwrap_nested))
        })
        .map(Value::Array),
        Some("mapValue") => content(inner, "fields", decode_fields).map(proto::unwrap_vector),
        _ if bare.ends_with("Value") => Err(format!(
            "unknown type; {}",
            text::suggest(
                &text::excerpt(&key.replace("intV", "integerV").replace("boolV", "booleanV")),
                TYPES
            )
        )
        .into()),
        _ => return Err(untyped(json).into()),
    };
    value.map_err(|error| error.inside(key))
}

/// Reads the only key of an array or a map, which proto-JSON leaves out when empty.
fn content<T: Default>(json: &Json, key: &str, read: impl Fn(&Json) -> Read<T>) -> Read<T> {
    let map = json.as_object().filter(|map| map.keys().all(|k| k == key));
    let map = map.ok_or_else(|| format!("expected an object with the one key `{key}`"))?;
    map.get(key).map_or(Ok(T::default()), read).map_err(|error| error.inside(key))
}

fn geo_point(json: &Json) -> Read<Value> {
    let (map, zero) = (read::object(json)?, json!(0));
    if map.keys().any(|key| key != "latitude" && key != "longitude") {
        return Err("expected the keys `latitude` and `longitude`".into());
    }
    read::geo_point(map.get("latitude").unwrap_or(&zero), map.get("longitude").unwrap_or(&zero))
}

fn untyped(json: &Json) -> String {
    let example = match json {
        Json::Null => r#"{"nullValue": null}"#,
        Json::Bool(_) => r#"{"booleanValue": true}"#,
        Json::Number(n) if n.is_f64() => r#"{"doubleValue": 4.5}"#,
        Json::Number(_) => r#"{"integerValue": "4"}"#,
        Json::String(_) => r#"{"stringValue": "text"}"#,
        Json::Array(_) => r#"{"arrayValue": {"values": […]}}"#,
        Json::Object(_) => r#"{"mapValue": {"fields": {…}}}"#,
    };
    format!("found plain JSON where a typed value belongs, such as {example}")
}
