//! Rules as the builder compiles them.

mod configuration;
mod jobs;
mod revisions;
