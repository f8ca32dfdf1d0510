//! Firestore values to and from the interpreter's.

use std::collections::HashMap;
use std::sync::Arc;

use cel::Value as Cel;
use cel::common::value::Val;
use cel::objects::{Key, Map, Opaque};

use crate::value::{Timestamp, Value};

/// A type that CEL lacks. It can be compared and passed on.
#[derive(Debug, PartialEq, Eq)]
struct Foreign(Value);

impl Opaque for Foreign {
    fn runtime_type_name(&self) -> &str {
        match self.0 {
            Value::Reference(_) => "reference",
            Value::GeoPoint { .. } => "geopoint",
            _ => "vector",
        }
    }
}

/// The value, and what each use of it costs.
pub(super) fn to_cel(value: &Value) -> Result<(Box<dyn Val>, usize), String> {
    let converted = convert(value).try_into().map_err(|_| "a value cannot be used in CEL")?;
    Ok((converted, value.size()))
}

fn convert(value: &Value) -> Cel {
    match value {
        Value::Null => Cel::Null,
        Value::Bool(b) => Cel::Bool(*b),
        Value::Integer(n) => Cel::Int(*n),
        Value::Double(x) => Cel::Float(*x),
        Value::Timestamp(time) => Cel::Timestamp(time.to_chrono().fixed_offset()),
        Value::String(text) => Cel::String(Arc::new(text.clone())),
        Value::Bytes(bytes) => Cel::Bytes(Arc::new(bytes.clone())),
        Value::Array(items) => Cel::List(Arc::new(items.iter().map(convert).collect())),
        Value::Map(fields) => {
            let entry =
                |(key, value): (&String, _)| (Key::String(Arc::new(key.clone())), convert(value));
            Cel::Map(Map { map: Arc::new(fields.iter().map(entry).collect::<HashMap<_, _>>()) })
        }
        Value::Reference(_) | Value::GeoPoint { .. } | Value::Vector(_) => {
            Cel::Opaque(Arc::new(Foreign(value.clone())))
        }
    }
}

pub(super) fn from_cel(value: &Cel) -> Result<Value, String> {
    const UNSTORABLE: &str = "the result is of a type that Firestore cannot store";
    Ok(match value {
        Cel::Null => Value::Null,
        Cel::Bool(b) => Value::Bool(*b),
        Cel::Int(n) => Value::Integer(*n),
        Cel::UInt(n) => i64::try_from(*n).map_or(Value::Double(*n as f64), Value::Integer),
        Cel::Float(x) => Value::Double(*x),
        Cel::Timestamp(time) => Timestamp::from_micros(time.timestamp_micros())
            .ok_or("the time is out of range")?
            .into(),
        Cel::String(text) => text.as_str().into(),
        Cel::Bytes(bytes) => Value::Bytes(bytes.to_vec()),
        Cel::List(items) => Value::Array(items.iter().map(from_cel).collect::<Result<_, _>>()?),
        Cel::Map(map) => {
            let entries =
                map.map.iter().map(|(key, value)| Ok((key.to_string(), from_cel(value)?)));
            Value::Map(entries.collect::<Result<_, String>>()?)
        }
        Cel::Opaque(opaque) => opaque.downcast_ref::<Foreign>().ok_or(UNSTORABLE)?.0.clone(),
        _ => return Err(UNSTORABLE.into()),
    })
}
