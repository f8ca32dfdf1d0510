//! Aggregates over existing data: starting, repairing, pausing and sweeping.
