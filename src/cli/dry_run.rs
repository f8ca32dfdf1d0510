//! `backfill --dry-run`: what `verify` finds is what a backfill changes.

use std::sync::Mutex;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use super::Ended;
use super::output::{self, Billed, Format, Meter, counted, line};
use super::verify::Wrong;
use crate::base::sync::lock;
use crate::engine::{Engine, upkeep};
use crate::event::DocPath;
use crate::rule::{Check, Finding, Route, Upkeep};

const SAMPLES: usize = 10;

/// What one rule would change in the user's documents.
#[derive(Default, Serialize)]
struct Forecast<'a> {
    rule: &'a str,
    documents: usize,
    fields: usize,
    samples: Vec<Wrong<'a>>,
    notes: Vec<String>,
    /// A document's findings come together.
    #[serde(skip)]
    last: Option<DocPath>,
}

impl Forecast<'_> {
    fn add(&mut self, finding: Finding) {
        if finding.document.is_bookkeeping() {
            return;
        }
        let last = self.last.replace(finding.document.clone());
        self.documents += usize::from(last != self.last);
        self.fields += 1;
        if self.samples.len() < SAMPLES {
            self.samples.push(Wrong::new(self.rule, finding));
        }
    }
}

pub(super) async fn run(
    engine: &Engine,
    rules: &[(&Route, &dyn Upkeep)],
    create_targets: bool,
    format: Format,
) -> Ended {
    let (meter, check) = (Meter::new(), Check { wait: Duration::ZERO, create_targets });
    let mut forecasts = Vec::new();
    for &(route, upkeep) in rules {
        let forecast = Mutex::new(Forecast { rule: &route.name, ..Forecast::default() });
        let sink = |finding| lock(&forecast).add(finding);
        let progress = |rule: &str, read| meter.advance(rule, read);
        let notes = upkeep::verify(engine.site(route), upkeep, check, &sink, &progress).await;
        let notes =
            notes.map_err(|error| error.context(format!("cannot read `{}`", route.name)))?.notes;
        let mut forecast = Forecast { notes, ..std::mem::take(&mut *lock(&forecast)) };
        let fed = rules.iter().filter(|(other, _)| route.feeds.contains(&other.name));
        forecast.notes.extend(fed.filter(|_| forecast.fields > 0).map(|(other, _)| {
            format!(
                "`{}` reads what this changes, and may then change more than is shown",
                other.name
            )
        }));
        forecasts.push(forecast);
    }
    drop(meter);
    let report = Billed::new(engine, json!({"dryRun": true, "rules": forecasts}));
    if format.json {
        return output::json(&report);
    }
    for Forecast { rule, documents, fields, samples, notes, .. } in &forecasts {
        let (fields, documents) = (counted(*fields, "field"), counted(*documents, "document"));
        line(format!("{rule}: would change {fields} in {documents}"));
        samples.iter().for_each(|sample| line(format!("  {}", sample.render_change())));
        notes.iter().for_each(|note| line(format!("  note: {note}")));
    }
    line("Dry run: nothing was changed.");
    report.print_cost();
    Ok(())
}
