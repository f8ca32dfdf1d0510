//! Aggregates over existing data: starting, repairing, pausing and sweeping.

mod client;
mod scene;

mod backfill;
mod functions;
mod live;
mod patterns;
mod pause;
mod recipes;
mod repair;
mod revisions;
mod security_rules;
mod shards;
mod start;
mod sweep;
mod verify;
