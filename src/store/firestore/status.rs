//! What a gRPC status means, and what to do about it.

use gcloud_sdk::tonic::{Code, Status};

use super::{Firestore, credentials};
use crate::base::error::with_causes;
use crate::store::StoreError;

impl Firestore {
    pub(super) fn explain(&self, status: &Status) -> StoreError {
        let Self { project, database, .. } = self;
        let message = status.message();
        // Messages about a document quote its path, which may hold any of these words.
        let opens = |words: &str| message.to_lowercase().starts_with(words);
        let mut causes = std::iter::successors(std::error::Error::source(status), |e| e.source());
        let unsigned = causes.any(|cause| {
            cause.is::<gcloud_sdk::error::Error>() || cause.is::<Box<gcloud_sdk::error::Error>>()
        });
        match status.code() {
            code if unsigned || code == Code::Unauthenticated => StoreError::Setup(format!(
                "no usable Google credentials ({message}); {}",
                credentials::FIX
            )),
            Code::PermissionDenied => StoreError::Setup(format!(
                "Firestore denied access ({message}); enable firestore.googleapis.com in the project \
                 `{project}` and grant this account roles/datastore.user"
            )),
            Code::NotFound if opens("the database") || opens("the project") => {
                StoreError::Setup(format!(
                    "the project `{project}` has no database `{database}`; correct `database` in the \
                 configuration, or run `gcloud firestore databases create`"
                ))
            }
            Code::NotFound => StoreError::Missing,
            Code::AlreadyExists => StoreError::Exists,
            Code::FailedPrecondition | Code::InvalidArgument
                if opens("the requested 'read_time'") || opens("the requested snapshot") =>
            {
                StoreError::TooOld
            }
            Code::FailedPrecondition
                if opens("the query requires") || opens("the cloud firestore api") =>
            {
                StoreError::Setup(message.to_owned())
            }
            Code::InvalidArgument if opens("the referenced transaction") => StoreError::Conflict,
            Code::FailedPrecondition | Code::Aborted => StoreError::Conflict,
            Code::InvalidArgument => StoreError::Invalid(message.to_owned()),
            code => match std::error::Error::source(status) {
                Some(cause) => self.unreachable(&with_causes(cause)),
                None => StoreError::Unavailable(format!("{code:?}: {message}")),
            },
        }
    }

    pub(super) fn unreachable(&self, cause: &str) -> StoreError {
        StoreError::Unavailable(match &self.emulator {
            Some(host) => {
                format!("{cause}; is the emulator running at {host} (FIRESTORE_EMULATOR_HOST)?")
            }
            None => cause.to_owned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explain(status: Status) -> crate::Error {
        Firestore::new("p", "d", None, Default::default()).explain(&status).into()
    }

    #[test]
    fn a_fault_in_the_set_up_is_retried_and_names_its_fix() {
        for (status, fix) in [
            (
                Status::permission_denied("Missing or insufficient permissions."),
                "roles/datastore.user",
            ),
            (Status::unauthenticated("bad token"), "application-default login"),
            (Status::not_found("The database d does not exist for project p"), "databases create"),
            (
                Status::failed_precondition("The query requires an index. Create it here"),
                "Create it",
            ),
        ] {
            let error = explain(status);
            assert!(error.is_retry() && error.to_string().contains(fix), "{error}");
        }
    }

    #[test]
    fn only_an_invalid_request_is_parked() {
        assert!(!explain(Status::invalid_argument("too big")).is_retry());
        assert!(explain(Status::resource_exhausted("quota")).is_retry());
    }
}
