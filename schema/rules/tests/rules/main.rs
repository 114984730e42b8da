//! The rule language and its engine, through their public interface.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod cases;
mod doubt;
mod errors;
mod fuzz;
mod guards;
mod holds;
mod meeting;
mod naive;
mod progress;
mod reacts;
mod safety;
mod site;
mod submitted;
