//! The forms in which an event is posted, each read into a change.
//!
//! They are told apart by content, since curl labels any body as a web form.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderValue, Uri, header};
use cloudevents::{Data, Event};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde_json::{Map, Value as Json};

use crate::base::text;
use crate::event::{Body, Change, Unusable, parse_json};

/// The attributes that are read. The rest, such as the path, are taken from the body.
const ATTRIBUTES: [&str; 7] =
    ["ce-specversion", "ce-id", "ce-type", "ce-source", "ce-time", "ce-authtype", "ce-authid"];
/// How many of those, from the first, an event must have.
const REQUIRED: usize = 4;
/// Longer than any path.
const MAX_KEPT_CHARS: usize = 8192;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

pub(crate) fn parse(headers: &HeaderMap, body: &[u8]) -> Result<Change, Unusable> {
    let header = |name: &str| headers.get(name).map(HeaderValue::as_bytes);
    if header("content-type").is_some_and(|label| label.starts_with(b"application/cloudevents")) {
        return match json_body(body).transpose()? {
            Some(Json::Object(event)) => structured(event),
            _ => Err(invalid("a structured event is one JSON object")),
        };
    }
    let has_attributes = ATTRIBUTES.iter().any(|name| headers.contains_key(*name));
    let whole = (!has_attributes).then(|| parse_self_contained(body)).flatten();
    whole.unwrap_or_else(|| binary(header, body.to_vec()))
}

/// Reads the forms that need no headers. `None` if the body is neither.
pub(crate) fn parse_self_contained(body: &[u8]) -> Option<Result<Change, Unusable>> {
    match json_body(body)? {
        Ok(Json::Object(event)) if event.contains_key("specversion") => Some(structured(event)),
        Ok(envelope) => envelope.get("message").map(enveloped),
        Err(cause) => Some(Err(cause)),
    }
}

/// `None` for a body that is not meant as a JSON object.
fn json_body(body: &[u8]) -> Option<Result<Json, Unusable>> {
    // Protobuf can start as a newline and a brace do, and goes on with a newline.
    if body.starts_with(b"\n{\n") && Body::decode(body).is_ok() {
        return None;
    }
    match text::decode(body) {
        Ok(text) => text.trim_start().starts_with('{').then(|| parse_json(&text)),
        Err(cause) => body.starts_with(b"{").then_some(Err(Unusable::Json(cause))),
    }
}

fn binary<'a>(
    attribute: impl Fn(&str) -> Option<&'a [u8]>,
    body: Vec<u8>,
) -> Result<Change, Unusable> {
    let mut headers = HeaderMap::with_capacity(ATTRIBUTES.len());
    for (index, name) in ATTRIBUTES.into_iter().enumerate() {
        // Firestore sends raw UTF-8, which the SDK refuses.
        let escaped = attribute(name).map(|value| percent_encode(value, ESCAPED).to_string());
        match escaped.and_then(|value| HeaderValue::try_from(value).ok()) {
            Some(value) => drop(headers.insert(name, value)),
            None if index < REQUIRED => return Err(Unusable::MissingAttribute(name)),
            None => {}
        }
    }
    let event = cloudevents::binding::http::to_event(&headers, body).map_err(|error| match error {
        cloudevents::message::Error::ParseTimeError { .. } => {
            invalid("`ce-time` is no time such as 2024-02-27T00:19:05Z")
        }
        other => invalid(other),
    });
    Change::from_event(event?, true)
}

fn structured(mut object: Map<String, Json>) -> Result<Change, Unusable> {
    // Set aside, since the SDK goes by `datacontenttype` and takes only the strictest base64.
    let mut take = |key| object.remove(key).filter(|data| !data.is_null());
    let data = match (take("data"), take("data_base64")) {
        (Some(_), Some(_)) => return Err(invalid("it has both `data` and `data_base64`")),
        (None, Some(text)) => {
            Some(Data::Binary(base64(&text).ok_or_else(|| invalid("`data_base64` is not base64"))?))
        }
        (data, None) => data.map(Data::Json),
    };
    object.retain(|key, _| ATTRIBUTES.iter().any(|name| name[3..] == *key));
    let mut event: Event = serde_json::from_value(object.into()).map_err(invalid)?;
    data.into_iter().for_each(|data| drop(event.set_data_unchecked(data)));
    Change::from_event(event, false)
}

fn enveloped(message: &Json) -> Result<Change, Unusable> {
    let attributes =
        message["attributes"].as_object().ok_or(Unusable::Envelope("it has no `attributes`"))?;
    let body = match &message["data"] {
        Json::Null => Vec::new(),
        data => base64(data).ok_or(Unusable::Envelope("`data` is not base64"))?,
    };
    binary(|name| Some(attributes.get(name)?.as_str()?.as_bytes()), body)
}

fn base64(json: &Json) -> Option<Vec<u8>> {
    text::from_base64(json.as_str()?)
}

fn invalid(cause: impl ToString) -> Unusable {
    Unusable::Attributes(text::excerpt(&cause.to_string()).into_owned())
}

/// Whether Eventarc or Pub/Sub sent this, and so would send it again if it were refused.
pub(super) fn is_pushed(uri: &Uri, body: &[u8]) -> bool {
    uri.query().is_some_and(|query| query.contains("__GCP_CloudEventsMode="))
        || matches!(json_body(body), Some(Ok(json)) if json["message"].is_object())
}

/// The headers that say what a request was. Credentials are not among them.
pub(super) fn worth_keeping(headers: &HeaderMap) -> BTreeMap<String, String> {
    let names = ATTRIBUTES.into_iter().chain(["ce-document", header::CONTENT_TYPE.as_str()]);
    let text = |name| {
        Some(
            String::from_utf8_lossy(headers.get(name)?.as_bytes())
                .chars()
                .take(MAX_KEPT_CHARS)
                .collect(),
        )
    };
    names.filter_map(|name| Some((name.to_owned(), text(name)?))).collect()
}

/// An attribute of a request that is no event, from its headers or from its envelope.
pub(super) fn attribute(
    name: &str,
    kept: &BTreeMap<String, String>,
    body: &[u8],
) -> Option<String> {
    let enveloped = || {
        Some(
            json_body(body)?.ok()?["message"]["attributes"][name]
                .as_str()?
                .chars()
                .take(MAX_KEPT_CHARS)
                .collect(),
        )
    };
    kept.get(name).cloned().or_else(enveloped)
}

/// Reads a request again from what `worth_keeping` kept.
pub(crate) fn parse_kept(kept: &BTreeMap<String, String>, body: &[u8]) -> Result<Change, Unusable> {
    let header = |(name, value): (&String, &String)| {
        Some((name.parse().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    parse(&kept.iter().filter_map(header).collect(), body)
}

pub(super) fn trace_id(headers: &HeaderMap) -> Option<&str> {
    let part =
        |name, separator, index| headers.get(name)?.to_str().ok()?.split(separator).nth(index);
    let id = part("traceparent", '-', 1).or_else(|| part("x-cloud-trace-context", '/', 0))?;
    (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(id)
}
