//! Aggregates over existing data: starting, repairing, pausing and sweeping.

mod client;
mod helpers;

mod backfill;
mod bystanders;
mod deleted;
mod dry_run;
mod functions;
mod imported;
mod live;
mod patterns;
mod pause;
mod recipes;
mod redeploys;
mod repair;
mod revisions;
mod security_rules;
mod shards;
mod start;
mod sweep;
mod verify;
