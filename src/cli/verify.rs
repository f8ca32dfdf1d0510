//! `verify`

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value as Json, json};

use super::output::{self, Billed, Format, Meter, counted, line, program};
use super::{Context, Ended, Exit, backfill};
use crate::base::sync::lock;
use crate::base::text::excerpt;
use crate::engine::upkeep;
use crate::rule::{Check, Finding};
use crate::store::{Rate, Workload};
use crate::value::json::Form;

#[derive(clap::Args)]
pub(super) struct Verify {
    /// The rules to verify [default: all]
    #[arg(value_name = "RULE")]
    rules: Vec<String>,
    /// How long to wait for an event in flight to put a value right
    #[arg(long, value_name = "SECONDS", default_value_t = 10)]
    wait: u32,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
pub(super) struct Wrong<'a> {
    rule: &'a str,
    document: String,
    field: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    found: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    right: Option<Json>,
}

impl<'a> Wrong<'a> {
    pub(super) fn new(rule: &'a str, Finding { document, field, found, right }: Finding) -> Self {
        let [found, right] =
            [found, right].map(|value| value.map(|value| Form::Plain.encode(&value)));
        Self { rule, document: document.to_string(), field: field.to_string(), found, right }
    }

    fn render(&self) -> String {
        let Self { rule, document, field, found, right } = self;
        format!("{rule}: {document}: {field} is {}, and should be {}", show(found), show(right))
    }

    pub(super) fn render_change(&self) -> String {
        let Self { document, field, found, right, .. } = self;
        format!("{document}: {field}: {} → {}", show(found), show(right))
    }
}

fn show(value: &Option<Json>) -> String {
    value.as_ref().map_or("absent".into(), |json| excerpt(&json.to_string()).into_owned())
}

impl Verify {
    pub(super) async fn run(self, context: Context) -> Ended {
        let ((rules, connection), meter) = (context.connect().await?, Meter::new());
        let engine = connection.engine(rules, Workload::Bulk(Rate::Rising));
        let (count, findings, mut notes) =
            (AtomicUsize::new(0), Mutex::new(Vec::new()), Vec::new());
        let mut left_out = 0;
        let check = Check::after(Duration::from_secs(self.wait.into()));
        for (route, upkeep) in backfill::chosen(&engine, &self.rules)? {
            let sink = |finding| {
                count.fetch_add(1, Ordering::Relaxed);
                match (Wrong::new(&route.name, finding), self.format.json) {
                    (wrong, true) => lock(&findings).push(wrong),
                    (wrong, false) => meter.line(wrong.render()),
                }
            };
            let found = upkeep::verify(engine.site(route), upkeep, check, &sink, &|rule, read| {
                meter.advance(rule, read)
            })
            .await;
            let found =
                found.map_err(|error| error.context(format!("cannot verify `{}`", route.name)))?;
            left_out += found.left_out;
            notes.extend(found.notes.iter().map(|note| format!("{}: {note}", route.name)));
        }
        drop(meter);
        let (count, report) = (
            count.into_inner(),
            Billed::new(
                &engine,
                json!({"findings": *lock(&findings), "notes": notes, "leftOut": left_out}),
            ),
        );
        if self.format.json {
            output::json(&report)?;
        } else {
            notes.iter().for_each(|note| line(format!("note: {note}")));
            if left_out > 0 {
                line(format!(
                    "Left out of a value, as the notes say: {}.",
                    counted(left_out, "document")
                ));
            }
            line(match count {
                0 => format!("Every value is right in the project {}.", connection.project),
                _ => {
                    format!("{}; `{} backfill` repairs.", counted(count, "wrong value"), program())
                }
            });
            report.print_cost();
        }
        if count == 0 { Ok(()) } else { Err(Exit::Reported(1)) }
    }
}
