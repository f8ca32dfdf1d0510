//! The integration tests, linked as one binary so that they share one emulator.

mod support;

mod faults;
mod harness;
mod rules;
mod upkeep;
