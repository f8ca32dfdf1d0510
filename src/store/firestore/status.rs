//! What a gRPC status means, and what to do about it.

use gcloud_sdk::tonic::{Code, Status};

use super::{Firestore, credentials};
use crate::base::error::with_causes;
use crate::store::StoreError;

/// How a `FAILED_PRECONDITION` opens that is about the database, and not about a document.
const UNUSABLE: [&str; 4] = [
    "the cloud firestore api",
    "cloud firestore api",
    "the customer-managed encryption key",
    "access to this database",
];

/// What was asked, since one code means different things for each.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Asked {
    Query,
    /// A commit with a precondition.
    Guarded,
    Other,
}

impl Firestore {
    pub(super) fn explain(&self, status: &Status, asked: Asked) -> StoreError {
        let Self { project, database, .. } = self;
        let message = status.message();
        // Messages about a document quote its path, which may hold any of these words.
        let opens = |words: &str| message.to_lowercase().starts_with(words);
        let of_a_document = asked == Asked::Guarded && !UNUSABLE.into_iter().any(opens);
        match status.code() {
            _ if is_unsigned(status) => StoreError::Setup(format!(
                "no usable Google credentials ({message}); {}",
                credentials::FIX
            )),
            Code::PermissionDenied => StoreError::Setup(format!(
                "Firestore denied access ({message}); enable firestore.googleapis.com in the project \
                 `{project}` and grant this account roles/datastore.user"
            )),
            Code::NotFound
                if of_a_document
                    && !message.is_empty()
                    && !["the database", "database", "the project"].into_iter().any(opens) =>
            {
                StoreError::Missing
            }
            Code::NotFound => StoreError::Setup(format!(
                "the project `{project}` has no database `{database}`; correct `database` in the \
                 configuration, or run `gcloud firestore databases create`"
            )),
            Code::AlreadyExists => StoreError::Exists,
            Code::FailedPrecondition | Code::InvalidArgument
                if opens("the requested 'read_time'") || opens("the requested snapshot") =>
            {
                StoreError::TooOld
            }
            Code::FailedPrecondition
                if asked == Asked::Query && (message.is_empty() || opens("the query requires")) =>
            {
                StoreError::NoIndex(message.to_owned())
            }
            // Whatever else it is also refuses the read that follows a conflict.
            Code::FailedPrecondition if of_a_document => StoreError::Conflict,
            Code::FailedPrecondition => StoreError::Setup(format!(
                "the database `{database}` of the project `{project}` cannot be used ({message}); it \
                 must be in Native mode, with the Firestore API enabled and its key accessible"
            )),
            Code::InvalidArgument if opens("the referenced transaction") => StoreError::Conflict,
            Code::Aborted => StoreError::Conflict,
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

fn is_unsigned(status: &Status) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(status), |e| e.source());
    status.code() == Code::Unauthenticated
        || causes.any(|cause| {
            cause.is::<gcloud_sdk::error::Error>() || cause.is::<Box<gcloud_sdk::error::Error>>()
        })
}

/// Whether the connection or its token failed, rather than the request.
pub(super) fn blames_the_line(status: &Status) -> bool {
    is_unsigned(status) || std::error::Error::source(status).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Workload;

    fn explain(status: &Status, asked: Asked) -> StoreError {
        Firestore::new("p", "d", None, None, Workload::Command).explain(status, asked)
    }

    #[test]
    fn a_fault_in_the_set_up_is_retried_and_names_its_fix_whatever_was_asked() {
        let unusable = |text| (Status::failed_precondition(text), "Native mode");
        for (status, fix) in [
            (
                Status::permission_denied("Missing or insufficient permissions."),
                "roles/datastore.user",
            ),
            (Status::unauthenticated("bad token"), "application-default login"),
            (Status::not_found("The database d does not exist for project p"), "databases create"),
            (Status::not_found(""), "databases create"),
            unusable("The Cloud Firestore API is not available for Datastore Mode projects."),
            unusable("The customer-managed encryption key required is not accessible."),
        ] {
            for asked in [Asked::Query, Asked::Guarded, Asked::Other] {
                let error = crate::Error::from(explain(&status, asked));
                assert!(error.is_retry() && error.to_string().contains(fix), "{error}");
            }
        }
    }

    #[test]
    fn only_a_guarded_commit_can_lose_to_another_write() {
        for status in [
            Status::failed_precondition("the stored version (2) does not match"),
            Status::not_found("No document to update: the database"),
        ] {
            assert!(explain(&status, Asked::Guarded).is_conflict());
            assert!(matches!(explain(&status, Asked::Other), StoreError::Setup(_)));
            assert!(matches!(explain(&status, Asked::Query), StoreError::Setup(_)));
        }
    }

    #[test]
    fn only_an_invalid_request_is_parked() {
        let is_retry = |status| crate::Error::from(explain(&status, Asked::Query)).is_retry();
        assert!(!is_retry(Status::invalid_argument("too big")));
        assert!(is_retry(Status::resource_exhausted("quota")));
        assert!(is_retry(Status::failed_precondition("The query requires an index.")));
    }
}
