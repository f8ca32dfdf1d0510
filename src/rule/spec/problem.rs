//! Something wrong with a configuration.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Problem {
    pub severity: Severity,
    /// `None` for a Rust handler, or the file as a whole.
    pub line: Option<usize>,
    pub message: String,
}

impl Problem {
    pub(crate) fn error(line: Option<usize>, message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, line, message: message.into() }
    }

    pub(crate) fn warning(line: Option<usize>, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, line, message: message.into() }
    }

    pub(crate) fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }

    /// In the form that editors link to.
    pub(crate) fn render(&self, file: &str) -> String {
        let severity = if self.is_error() { "error" } else { "warning" };
        let place = self.line.map(|line| format!("{file}:{line}: ")).unwrap_or_default();
        crate::base::text::printable(&format!("{place}{severity}: {}", self.message)).into_owned()
    }
}
