//! The `tagged` form: a type is an object with `"special": true`.

use serde_json::{Map, Value as Json, json};

use super::read::{self, Read};
use crate::base::text;
use crate::value::{Timestamp, Value};

pub(super) fn encode(value: &Value) -> Json {
    match value {
        Value::Null => Json::Null,
        Value::Bool(b) => (*b).into(),
        Value::Integer(n) => (*n).into(),
        Value::Double(x) if x.is_finite() => (*x).into(),
        Value::Double(x) => holding("double", super::double(*x)),
        Value::Timestamp(time) => {
            let (seconds, nanos) = time.parts();
            json!({"special": true, "type": "timestamp", "seconds": seconds, "nanoseconds": nanos})
        }
        Value::String(text) => text.as_str().into(),
        Value::Bytes(bytes) => holding("blob", text::to_base64(bytes).into()),
        Value::Reference(name) => {
            json!({"special": true, "type": "document_reference", "document_path": name})
        }
        Value::GeoPoint { latitude, longitude } => json!({
            "special": true,
            "type": "geo_point",
            "latitude": super::double(*latitude),
            "longitude": super::double(*longitude),
        }),
        Value::Array(items) => items.iter().map(encode_item).collect(),
        Value::Vector(items) => holding("vector", super::doubles(items)),
        // Wrapped, or it would be read back as a type.
        Value::Map(map) if map.get("special") == Some(&Value::Bool(true)) => {
            holding("map", super::object(map, encode))
        }
        Value::Map(map) => super::object(map, encode),
    }
}

fn encode_item(item: &Value) -> Json {
    match item {
        Value::Array(_) => holding("nested_array", encode(item)),
        _ => encode(item),
    }
}

fn holding(tag: &str, value: Json) -> Json {
    json!({"special": true, "type": tag, "value": value})
}

/// The tag of an object that has one, whether it names a value or an edit.
pub(crate) fn sentinel(map: &Map<String, Json>) -> Option<&str> {
    let special = map.get("special") == Some(&Json::Bool(true));
    special.then(|| map.get("type").and_then(Json::as_str).unwrap_or_default())
}

pub(super) fn decode(json: &Json) -> Read<Value> {
    let ordinary = |map: &Map<String, Json>| read::fields(map, decode).map(Value::Map);
    read::ordinary(json, decode, |map| match sentinel(map) {
        None => ordinary(map),
        Some("timestamp") => {
            let seconds = read::integer(&json["seconds"]).map_err(|e| e.inside("seconds"))?;
            let nanos = read::integer(&json["nanoseconds"]).map_err(|e| e.inside("nanoseconds"))?;
            Ok(Timestamp::from_parts(seconds, nanos).ok_or("the time is out of range")?.into())
        }
        Some("geo_point") => read::geo_point(&json["latitude"], &json["longitude"]),
        Some("document_reference") => read::string(&json["document_path"]).map(Value::Reference),
        Some("nested_array") => read::items(&json["value"], decode).map(Value::Array),
        Some("double") => read::double(&json["value"]).map(Value::Double),
        Some("blob") => read::bytes(&json["value"]).map(Value::Bytes),
        Some("vector") => read::items(&json["value"], read::double).map(Value::Vector),
        Some("map") => ordinary(read::object(&json["value"])?),
        Some(edit @ ("delete" | "server_timestamp")) => {
            Err(format!("`{edit}` is an edit, not a value; read it with `Update::from_tagged`")
                .into())
        }
        Some(_) => Err("a special object has no known `type`".into()),
    })
}
