//! Where Firestore is stricter than its emulator: that the proxy is too, and that the product copes.

mod bulk;
mod connections;
mod databases;
mod refusals;
mod sweeps;
