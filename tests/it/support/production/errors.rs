//! Firestore's errors, where the emulator has others or none. The codes are documented, and the texts
//! are as users have reported them.
//! <https://cloud.google.com/firestore/docs/understand-error-codes>

use gcloud_sdk::tonic::{Code, Status};

/// Why a database answers no call at all.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Unusable {
    Missing,
    ApiDisabled,
    DatastoreMode,
    KeyRevoked,
}

impl Unusable {
    pub(super) fn status(self) -> Status {
        match self {
            Self::Missing => Status::not_found(""),
            Self::ApiDisabled => Status::permission_denied(
                "Cloud Firestore API has not been used in this project before or it is disabled.",
            ),
            Self::DatastoreMode => Status::failed_precondition(
                "The Cloud Firestore API is not available for Firestore in Datastore Mode database.",
            ),
            Self::KeyRevoked => Status::failed_precondition(
                "The customer-managed encryption key required by the requested resource is not \
                 accessible.",
            ),
        }
    }
}

/// Firestore's words for a commit that the emulator refused. `document` is the first that it writes.
pub(crate) fn reword(emulators: &Status, document: &str) -> Option<Status> {
    let text = match emulators.code() {
        Code::NotFound => format!("No document to update: {document}"),
        Code::AlreadyExists => format!("Document already exists: {document}"),
        Code::Aborted => {
            "Too much contention on these datastore entities. Please try again.".to_owned()
        }
        _ => return None,
    };
    Some(Status::new(emulators.code(), text))
}

pub(crate) fn too_old() -> Status {
    Status::failed_precondition("The requested snapshot version is too old.")
}
