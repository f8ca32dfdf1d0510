//! Bounds on what a body may decode to: a few bytes on the wire can be a hundred in memory.

use prost::encoding::{self, DecodeContext, WireType};
use serde_json::Value as Json;

use super::Unusable;

/// Two documents of 1 MiB, in which no value takes less than a byte.
const MAX_PROTOBUF_VALUES: usize = 2_200_000;
/// Only people send JSON, and each item costs far more memory.
const MAX_JSON_VALUES: usize = 400_000;
/// Firestore's 20 levels take 62 nested messages.
const MAX_MESSAGE_DEPTH: usize = 100;

pub(crate) fn parse_json(text: &str) -> Result<Json, Unusable> {
    if text.len() > MAX_JSON_VALUES && count_json(text) > MAX_JSON_VALUES {
        return Err(Unusable::TooManyValues(MAX_JSON_VALUES));
    }
    serde_json::from_str(text).map_err(|error| {
        let hint = match text.contains(['“', '”']) {
            true => "; it has typographic quotes where \" belongs",
            false => "",
        };
        Unusable::Json(format!("{error}{hint}"))
    })
}

fn count_json(text: &str) -> usize {
    let (mut bytes, mut quoted, mut count) = (text.bytes(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => quoted = !quoted,
            b'{' | b'[' | b',' if !quoted => count += 1,
            _ => {}
        }
    }
    count
}

pub(super) fn check_protobuf(bytes: &[u8]) -> Result<(), Unusable> {
    // A value takes at least two bytes on the wire.
    if bytes.len() / 2 > MAX_PROTOBUF_VALUES {
        let count = count_protobuf(bytes, Message::Event, 0);
        if count.is_some_and(|count| count > MAX_PROTOBUF_VALUES) {
            return Err(Unusable::TooManyValues(MAX_PROTOBUF_VALUES));
        }
        count.ok_or_else(|| {
            Unusable::Protobuf("a message is cut short or nested too deep".into())
        })?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Message {
    Event,
    Mask,
    Document,
    Entry,
    Value,
    Array,
    Map,
}

/// Counts without decoding. `None` for what is no document event.
fn count_protobuf(mut bytes: &[u8], message: Message, depth: usize) -> Option<usize> {
    let mut count = 0;
    while !bytes.is_empty() {
        let (tag, wire_type) = encoding::decode_key(&mut bytes).ok()?;
        if wire_type != WireType::LengthDelimited {
            encoding::skip_field(wire_type, tag, &mut bytes, DecodeContext::default()).ok()?;
            continue;
        }
        let length = usize::try_from(encoding::decode_varint(&mut bytes).ok()?).ok()?;
        let content = bytes.split_off(..length).filter(|_| depth < MAX_MESSAGE_DEPTH)?;
        let within = |inner| count_protobuf(content, inner, depth + 1);
        count += match (message, tag) {
            (Message::Event, 1 | 2) => within(Message::Document)?,
            (Message::Event, 3) => within(Message::Mask)?,
            (Message::Mask, 1) => 1,
            (Message::Document, 2) | (Message::Map, 1) => 1 + within(Message::Entry)?,
            (Message::Entry, 2) => within(Message::Value)?,
            (Message::Array, 1) => 1 + within(Message::Value)?,
            (Message::Value, 6) => within(Message::Map)?,
            (Message::Value, 9) => within(Message::Array)?,
            // Functions and pipelines, which hold values and which no document does.
            (Message::Value, 20 | 21) => return None,
            _ => 0,
        };
    }
    Some(count)
}
