//! Firestore values as JSON, so that tests can write and compare them with `json!`.
//!
//! `3` is an integer and `3.0` a double. What JSON lacks is an object with one
//! `$` key, made by the functions here and by `Db::reference`.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{DateTime, SecondsFormat, Utc};
use gcloud_sdk::google::firestore::v1::{self as pb, value::ValueType};
use gcloud_sdk::google::r#type::LatLng;
use prost_types::Timestamp;
use serde_json::{Value, json};

pub(crate) type Time = DateTime<Utc>;

pub(crate) fn timestamp(time: Time) -> Value {
    json!({"$timestamp": time.to_rfc3339_opts(SecondsFormat::Micros, true)})
}

/// The time in a timestamp value.
#[track_caller]
pub(crate) fn time_of(value: &Value) -> Time {
    let time = value["$timestamp"].as_str().and_then(|text| text.parse().ok());
    time.unwrap_or_else(|| panic!("not a timestamp: {value}"))
}

/// Any double, NaN and the infinities included.
pub(crate) fn double(number: f64) -> Value {
    match number.is_finite() {
        true => json!(number),
        false => json!({"$double": number.to_string()}),
    }
}

pub(crate) fn bytes(bytes: &[u8]) -> Value {
    json!({"$bytes": BASE64_STANDARD.encode(bytes)})
}

pub(crate) fn geopoint(latitude: f64, longitude: f64) -> Value {
    json!({"$geopoint": [latitude, longitude]})
}

pub(super) fn encode_time(time: Time) -> Timestamp {
    Timestamp { seconds: time.timestamp(), nanos: time.timestamp_subsec_nanos() as i32 }
}

pub(super) fn decode_time(time: Timestamp) -> Time {
    Time::from_timestamp(time.seconds, time.nanos as u32).unwrap()
}

pub(super) fn encode_fields(fields: &Value) -> HashMap<String, pb::Value> {
    let fields = fields.as_object().expect("a document is a JSON object");
    fields.iter().map(|(name, value)| (name.clone(), encode(value))).collect()
}

pub(super) fn decode_fields(fields: &HashMap<String, pb::Value>) -> Value {
    Value::Object(fields.iter().map(|(name, value)| (name.clone(), decode(value))).collect())
}

fn encode(value: &Value) -> pb::Value {
    let value_type = match value {
        Value::Null => ValueType::NullValue(0),
        Value::Bool(flag) => ValueType::BooleanValue(*flag),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => ValueType::IntegerValue(integer),
            None => ValueType::DoubleValue(number.as_f64().unwrap()),
        },
        Value::String(text) => ValueType::StringValue(text.clone()),
        Value::Array(items) => {
            ValueType::ArrayValue(pb::ArrayValue { values: items.iter().map(encode).collect() })
        }
        Value::Object(_) => encode_special(value)
            .unwrap_or_else(|| ValueType::MapValue(pb::MapValue { fields: encode_fields(value) })),
    };
    pb::Value { value_type: Some(value_type) }
}

fn encode_special(value: &Value) -> Option<ValueType> {
    let (key, inner) = value.as_object().filter(|map| map.len() == 1)?.iter().next()?;
    Some(match key.as_str() {
        "$timestamp" => ValueType::TimestampValue(encode_time(time_of(value))),
        "$double" => ValueType::DoubleValue(inner.as_str()?.parse().ok()?),
        "$bytes" => ValueType::BytesValue(BASE64_STANDARD.decode(inner.as_str()?).ok()?),
        "$reference" => ValueType::ReferenceValue(inner.as_str()?.to_owned()),
        "$geopoint" => ValueType::GeoPointValue(LatLng {
            latitude: inner[0].as_f64()?,
            longitude: inner[1].as_f64()?,
        }),
        _ => return None,
    })
}

fn decode(value: &pb::Value) -> Value {
    match value.value_type.as_ref().expect("a value has a type") {
        ValueType::NullValue(_) => Value::Null,
        ValueType::BooleanValue(flag) => json!(flag),
        ValueType::IntegerValue(integer) => json!(integer),
        ValueType::DoubleValue(number) => double(*number),
        ValueType::TimestampValue(time) => timestamp(decode_time(*time)),
        ValueType::StringValue(text) => json!(text),
        ValueType::BytesValue(data) => bytes(data),
        ValueType::ReferenceValue(name) => json!({"$reference": name}),
        ValueType::GeoPointValue(point) => geopoint(point.latitude, point.longitude),
        ValueType::ArrayValue(array) => array.values.iter().map(decode).collect(),
        ValueType::MapValue(map) => decode_fields(&map.fields),
        other => panic!("no document holds {other:?}"),
    }
}
