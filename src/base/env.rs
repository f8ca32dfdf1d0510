//! The process's environment.

pub(crate) fn on_cloud_run() -> bool {
    variable("K_SERVICE").or_else(|| variable("CLOUD_RUN_JOB")).is_some()
}

/// What tells this service's revisions from other services on the same database.
pub(crate) fn service_name() -> String {
    variable("K_SERVICE").unwrap_or_else(|| "unnamed".to_owned())
}

/// An environment variable, unless it is blank.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}
