//! Reads Prometheus text.

/// One scrape of `/metrics`.
#[derive(Debug)]
pub(crate) struct Metrics {
    pub(crate) text: String,
}

impl Metrics {
    /// The sum of the samples called `name` that have all of `labels`; 0 if none has.
    pub(crate) fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let sample = |line: &str| {
            let (series, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let has = |(key, value): &(&str, &str)| series.contains(&format!("{key}=\"{value}\""));
            let wanted = (series.is_empty() || series.starts_with('{')) && labels.iter().all(has);
            wanted.then(|| value.parse::<f64>().expect("a sample is a number"))
        };
        self.text.lines().filter_map(sample).sum()
    }

    pub(crate) fn events(&self, rule: &str, outcome: &str) -> u64 {
        self.sum("afterwrite_events_total", &[("rule", rule), ("outcome", outcome)]) as u64
    }

    /// Billed reads and writes that rules made, without the control document's.
    pub(crate) fn cost(&self) -> (u64, u64) {
        let of = |name| self.sum(name, &[("purpose", "rule")]) as u64;
        (of("afterwrite_reads_total"), of("afterwrite_writes_total"))
    }
}
