//! The replies to a posted event.

use std::fmt::Display;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;

use crate::base::text::printable;
use crate::event::{Change, DocPath};
use crate::rule::{Outcome, Report};

pub(super) struct Reply(StatusCode, String);

#[derive(Serialize)]
struct Handled<'a> {
    event: &'a str,
    document: &'a str,
    results: &'a [Report],
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
}

impl Reply {
    fn new(status: StatusCode, body: &impl Serialize) -> Self {
        // Escaped, since curl shows it on a terminal.
        Self(
            status,
            printable(&serde_json::to_string(body).unwrap_or_default()).into_owned() + "\n",
        )
    }

    pub(super) fn error(status: StatusCode, cause: impl Display) -> Self {
        Self::new(status, &json!({"error": cause.to_string()}))
    }

    pub(super) fn parked(cause: impl Display) -> Self {
        Self::new(
            StatusCode::ACCEPTED,
            &json!({"error": cause.to_string(), "outcome": Outcome::Parked}),
        )
    }

    pub(super) fn results(event: &str, document: &DocPath, results: &[Report]) -> Self {
        let status = match results.iter().any(|report| report.outcome == Outcome::Retry) {
            true => StatusCode::SERVICE_UNAVAILABLE,
            false => StatusCode::OK,
        };
        Self::new(status, &Handled { event, document: document.as_str(), results, detail: None })
    }

    pub(super) fn unmatched(change: &Change) -> Self {
        let (event, document) = (&change.attributes.id, change.path().as_str());
        let detail =
            Some(format!("no rule matches this document in the database {}", change.database));
        Self::new(StatusCode::OK, &Handled { event, document, results: &[], detail })
    }

    pub(super) fn status(&self) -> StatusCode {
        self.0
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        (self.0, [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], self.1)
            .into_response()
    }
}
