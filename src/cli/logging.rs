//! Log lines: Cloud Logging's JSON for machines, and one readable line for people.

use std::collections::BTreeMap;
use std::fmt::{self, Write as _};
use std::io::Write as _;

use serde_json::Value as Json;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber, span};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use crate::base::text::printable;
use crate::value::Timestamp;

/// The target of `log` rules, which stay on when `RUST_LOG` quietens the rest.
pub(crate) const RULE_TARGET: &str = "afterwrite::log";

#[derive(Clone, Copy)]
pub(crate) struct Logger {
    pub json: bool,
    /// For commands whose standard output is a report.
    pub to_stderr: bool,
    /// Whether to show events that needed nothing, too.
    pub verbose: bool,
}

impl Logger {
    /// Does nothing if the program has a subscriber of its own.
    pub(crate) fn install(self) {
        let chosen = crate::base::env::variable("RUST_LOG").and_then(|text| text.parse().ok());
        let usual = || {
            let own = if self.verbose { Level::DEBUG } else { Level::INFO };
            let quiet =
                ["firestore", "gcloud_sdk", "google_cloud_auth"].map(|name| (name, Level::WARN));
            Targets::new()
                .with_default(Level::INFO)
                .with_target("afterwrite", own)
                .with_targets(quiet)
        };
        let mut filter: Targets = chosen.unwrap_or_else(usual);
        if filter.iter().all(|(target, _)| target != RULE_TARGET) {
            filter = filter.with_target(RULE_TARGET, Level::INFO);
        }
        let subscriber = tracing_subscriber::registry().with(filter).with(self);
        if tracing::subscriber::set_global_default(subscriber).is_ok() {
            // The usual hook prints the message raw, and a handler's may quote a document.
            std::panic::set_hook(Box::new(|panic| {
                let place = panic.location().map(ToString::to_string).unwrap_or_default();
                tracing::error!(
                    "panicked at {place}: {}",
                    panic.payload_as_str().unwrap_or_default()
                );
            }));
        }
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Logger {
    fn on_new_span(&self, attributes: &span::Attributes, id: &span::Id, context: Context<S>) {
        let mut entry = Entry::default();
        attributes.record(&mut entry);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(entry);
        }
    }

    fn on_event(&self, event: &Event, context: Context<S>) {
        let mut entry = Entry::default();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            entry.0.extend(
                span.extensions()
                    .get::<Entry>()
                    .into_iter()
                    .flat_map(|own| &own.0)
                    .map(|(key, value)| (*key, value.clone())),
            );
        }
        event.record(&mut entry);
        let level = *event.metadata().level();
        let line = if self.json { entry.structured(level) } else { entry.readable(level) };
        // Escaped as a whole, so that no field can forge a line. In JSON the escapes are valid.
        let line = printable(&line).into_owned() + "\n";
        let _ = match self.to_stderr {
            true => std::io::stderr().write_all(line.as_bytes()),
            false => std::io::stdout().write_all(line.as_bytes()),
        };
    }
}

#[derive(Default)]
struct Entry(BTreeMap<&'static str, Json>);

impl Entry {
    fn structured(mut self, level: Level) -> String {
        let severity = match level {
            Level::WARN => "WARNING",
            Level::TRACE => "DEBUG",
            other => other.as_str(),
        };
        self.0.insert("severity", severity.into());
        if let Some(trace) = self.0.remove("trace") {
            self.0.insert("logging.googleapis.com/trace", trace);
        }
        serde_json::to_string(&self.0).unwrap_or_default()
    }

    fn readable(mut self, level: Level) -> String {
        let now = Timestamp::now().to_string();
        let mut line = format!("{} {level:<5}", now.get(11..19).unwrap_or_default());
        self.0.retain(|key, _| !matches!(*key, "trace" | "event"));
        for key in ["document", "rule", "outcome", "message"] {
            if let Some(Json::String(text)) = self.0.remove(key) {
                let _ = write!(line, "  {text}");
            }
        }
        for (key, value) in self.0 {
            let _ = write!(line, "  {key}={value}");
        }
        line
    }

    fn add(&mut self, field: &Field, value: impl Into<Json>) {
        self.0.insert(field.name(), value.into());
    }
}

impl Visit for Entry {
    /// A field named `json.NAME` holds JSON text, which is logged as structure.
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let text = format!("{value:?}");
        match field.name().strip_prefix("json.").and_then(|name| Some((name, text.parse().ok()?))) {
            Some((name, json)) => drop(self.0.insert(name, json)),
            None => self.add(field, text),
        }
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add(field, value);
    }
}
