//! The commands that need no running service, and `dev`.

mod config;
mod decode;
pub(crate) mod dev;
mod doctor;
