//! The process's environment.

use std::collections::BTreeMap;
use std::fmt;

/// Always there and no secret, however the project was chosen.
pub(crate) const PROJECT: &str = "GOOGLE_CLOUD_PROJECT";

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

/// The variables that rules send. No dump shows their values.
#[derive(Default)]
pub(crate) struct Secrets(BTreeMap<String, String>);

impl Secrets {
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

impl FromIterator<(String, String)> for Secrets {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(all: I) -> Self {
        Self(all.into_iter().collect())
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}
