//! Reports and progress. Everything is escaped, since paths and values come from anyone.

use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use super::Ended;
use crate::base::text::printable;
use crate::engine::Engine;

#[derive(Clone, Copy, clap::Args)]
pub(super) struct Format {
    /// Report in JSON
    #[arg(long)]
    pub json: bool,
}

/// Prints a line. A reader that has gone, as `head` does, is no error.
pub(super) fn line(text: impl AsRef<str>) {
    let _ = writeln!(std::io::stdout(), "{}", printable(text.as_ref()));
}

pub(super) fn warning(text: impl AsRef<str>) {
    eprintln!("warning: {}", printable(text.as_ref()));
}

pub(super) fn json(report: &impl Serialize) -> Ended {
    serde_json::to_string_pretty(report)?.lines().for_each(line);
    Ok(())
}

/// The name that this program was run by, which in a user's own binary is not ours.
pub(super) fn program() -> String {
    let path = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    path.file_stem().map_or("afterwrite".into(), |name| name.to_string_lossy().into_owned())
}

pub(super) fn counted(count: impl TryInto<u64>, noun: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// A report, with what Firestore bills for the work behind it.
#[derive(Serialize)]
pub(super) struct Billed<T> {
    #[serde(flatten)]
    pub report: T,
    reads: u64,
    writes: u64,
}

impl<T> Billed<T> {
    pub(super) fn new(engine: &Engine, report: T) -> Self {
        let (reads, writes) = engine.metrics.spent();
        Self { report, reads, writes }
    }

    pub(super) fn print_cost(&self) {
        line(format!(
            "Used {} and {}.",
            counted(self.reads, "read"),
            counted(self.writes, "write")
        ));
    }
}

/// A count of documents read, shown on a terminal only.
pub(super) struct Meter(ProgressBar);

impl Meter {
    pub(super) fn new() -> Self {
        let style =
            ProgressStyle::with_template("{spinner} {msg}: {human_pos} documents read, {elapsed}");
        let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
        Self(bar)
    }

    pub(super) fn advance(&self, rule: &str, documents: usize) {
        if self.0.message().is_empty() && !self.0.is_hidden() {
            self.0.enable_steady_tick(Duration::from_millis(120));
        }
        self.0.set_message(rule.to_owned());
        self.0.inc(documents as u64);
    }

    pub(super) fn line(&self, text: String) {
        self.0.suspend(|| line(text));
    }
}
