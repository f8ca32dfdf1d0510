//! Firestore triggers in Rust, with derived data that is always right.
