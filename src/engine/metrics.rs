//! What `/metrics` shows. Labels are rule names and fixed words, never data.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::rule::{Outcome, Report};
use crate::store::Bill;

type Counters<const N: usize, V = &'static str> = Family<[(&'static str, V); N], Counter>;

pub(crate) struct Metrics {
    registry: Registry,
    events: Counters<2, String>,
    warnings: Counters<1, String>,
    replies: Counters<1, u16>,
    reads: Counters<1>,
    writes: Counters<1>,
    conflicts: Counter,
    lag: Histogram,
    pub batch_size: Histogram,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Purpose {
    /// The work of rules and handlers.
    Rule,
    /// Following the control document.
    Control,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let mut this = Self {
            registry: Registry::with_prefix("afterwrite"),
            events: Family::default(),
            warnings: Family::default(),
            replies: Family::default(),
            reads: Family::default(),
            writes: Family::default(),
            conflicts: Counter::default(),
            lag: Histogram::new(exponential_buckets(0.004, 4.0, 13)),
            batch_size: Histogram::new(exponential_buckets(1.0, 2.0, 10)),
        };
        let registry = &mut this.registry;
        registry.register("events", "Events by rule and outcome", this.events.clone());
        registry.register(
            "warnings",
            "Failed expressions and oversized fields",
            this.warnings.clone(),
        );
        registry.register("replies", "Replies to posted events, by status", this.replies.clone());
        registry.register("reads", "Billed document reads", this.reads.clone());
        registry.register("writes", "Billed document writes and deletes", this.writes.clone());
        registry.register("conflicts", "Commits refused by a precondition", this.conflicts.clone());
        registry.register(
            "lag_seconds",
            "Time from a change's commit to its effect",
            this.lag.clone(),
        );
        registry.register(
            "batch_size",
            "Member updates per aggregate commit",
            this.batch_size.clone(),
        );
        this
    }

    pub(super) fn bill(&self, purpose: Purpose) -> Bill {
        let label = match purpose {
            Purpose::Rule => [("purpose", "rule")],
            Purpose::Control => [("purpose", "control")],
        };
        Bill {
            reads: self.reads.get_or_create_owned(&label),
            writes: self.writes.get_or_create_owned(&label),
            conflicts: self.conflicts.clone(),
        }
    }

    /// Reads and writes so far, for every purpose.
    pub(crate) fn spent(&self) -> (u64, u64) {
        let [rule, control] = [Purpose::Rule, Purpose::Control].map(|purpose| self.bill(purpose));
        (rule.reads.get() + control.reads.get(), rule.writes.get() + control.writes.get())
    }

    pub(crate) fn record(&self, rule: &str, report: &Report, lag: Duration) {
        let rule = ("rule", rule.to_owned());
        if !report.warnings.is_empty() {
            self.warnings
                .get_or_create(std::array::from_ref(&rule))
                .inc_by(report.warnings.len() as u64);
        }
        self.events.get_or_create(&[rule, ("outcome", report.outcome.to_string())]).inc();
        if report.outcome == Outcome::Applied {
            self.lag.observe(lag.as_secs_f64());
        }
    }

    pub(crate) fn record_reply(&self, status: u16) {
        self.replies.get_or_create(&[("status", status)]).inc();
    }

    pub(crate) fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}
