//! Services other than Firestore.

mod auth;

pub(crate) use auth::Auth;
