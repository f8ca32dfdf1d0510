//! Google's Firestore emulator: finding it, running it, and wiring its triggers.

mod download;
mod jar;
mod process;
mod relay;

#[cfg(test)]
pub(crate) use jar::find;
pub(crate) use jar::find_or_download;
pub(crate) use process::{Emulator, check_java};
pub(crate) use relay::{register, relay};
