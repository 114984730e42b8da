//! The real state machine, many at a time, on a simulated network with virtual time.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod chaos;
mod clocks;
mod delivery;
mod dishonest;
mod enrolment;
mod fuzz;
mod insider;
mod privacy;
mod revisions;
mod rollout;
mod shared;
mod views;
mod world;
