//! FCM's message, without its recipient.

use serde_json::Value as Json;

use super::PushSpec;
use crate::expr::{Expr, Scope, Types, as_text};
use crate::rule::{Compiler, Payload, PayloadKey, text_at};
use crate::value::json::Form;
use crate::value::{FieldPath, Fields, Value};

/// Of the keys and values in `notification` and `data`. A topic's message may have half.
const MAX_BYTES: usize = 4096;
const OPTIONS: [&str; 6] =
    ["notification", "android", "apns", "webpush", "fcm_options", "fcmOptions"];

pub(super) struct Content {
    title: Option<Expr>,
    body: Option<Expr>,
    data: Option<Payload>,
    options: Option<Payload>,
}

fn is_reserved(key: &str) -> bool {
    matches!(key, "from" | "message_type" | "gcm")
        || key.starts_with("google")
        || key.starts_with("gcm.")
}

impl Content {
    pub(super) fn compile(compiler: &mut Compiler, keys: &PushSpec) -> Self {
        let named = |key: &Option<PayloadKey>| match key {
            Some(PayloadKey::Fields(fields)) => fields.keys().cloned().collect(),
            _ => Vec::new(),
        };
        for key in named(&keys.data).iter().filter(|key| is_reserved(key)) {
            compiler
                .error(&["data", key], format!("FCM keeps the key `{key}` for itself; rename it"));
        }
        for key in named(&keys.options) {
            compiler
                .check(&["options", &key], check_option(key.split('.').next().unwrap_or_default()));
        }
        Self {
            title: compiler.value("title", keys.title.as_deref(), Types::ANY),
            body: compiler.value("body", keys.body.as_deref(), Types::ANY),
            data: Payload::compile(compiler, "data", keys.data.as_ref(), Types::MAP),
            options: Payload::compile(compiler, "options", keys.options.as_ref(), Types::MAP),
        }
    }

    pub(super) fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let payloads = self.data.iter().chain(&self.options).flat_map(Payload::exprs);
        self.title.iter().chain(&self.body).chain(payloads)
    }

    pub(super) fn eval(&self, scope: &Scope, is_to_topic: bool) -> Result<Json, String> {
        let fields =
            |it: &Option<Payload>| it.as_ref().map_or(Ok(Fields::new()), |it| it.fields(scope));
        let (mut message, mut bytes) = (fields(&self.options)?, 0);
        message.keys().try_for_each(|key| check_option(key))?;
        let mut put = |part: &str, key: &str, text: Option<String>| {
            let Some(text) = text else { return };
            bytes += key.len() + text.len();
            FieldPath::of([part, key]).set(&mut message, Value::String(text));
        };
        for (key, expr) in [("title", &self.title), ("body", &self.body)] {
            put("notification", key, text_at(key, expr.as_ref(), scope)?);
        }
        for (key, value) in fields(&self.data)? {
            if is_reserved(&key) {
                return Err("`data` has a key that FCM keeps for itself, such as `from`".into());
            }
            put("data", &key, as_text(value));
        }
        match if is_to_topic { MAX_BYTES / 2 } else { MAX_BYTES } {
            most if bytes > most => Err(format!(
                "the message takes {bytes} bytes, and FCM allows {most}; shorten it with `truncate`"
            )),
            _ => Ok(Form::Plain.encode_fields(&message)),
        }
    }
}

/// Keeps data from picking another recipient, too.
fn check_option(key: &str) -> Result<(), String> {
    match OPTIONS.contains(&key) {
        true => Ok(()),
        false => Err("`options` takes notification, android, apns, webpush and fcm_options".into()),
    }
}
