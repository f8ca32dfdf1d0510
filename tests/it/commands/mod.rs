//! The commands that need no running service, and `dev`.

mod config;
mod decode;
mod dev;
mod doctor;
