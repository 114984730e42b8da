//! The daemon: it turns the world into the core's inputs, and carries the core's outputs out.

mod agent;
pub mod apertures;
mod api;
mod audit;
mod console;
mod daemon;
mod disk;
pub mod federation;
pub mod health;
mod heap;
mod home_assistant;
mod identity;
mod location;
mod metrics;
mod mqtt;
mod queue;
mod replica;
pub mod report;
pub mod room;
pub mod rpc;
mod secrets;
mod socket;
pub mod store;
mod story;
mod supervisor;

pub use daemon::run;
