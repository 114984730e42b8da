//! Simulated buildings in network namespaces or containers, and the stories told in them.
//!
//! Every agent is the real binary, driven by its commands. Every device is a plain Linux host.

mod control;
pub mod demo;
mod driver;
mod exec;
mod folder;
mod keeper;
mod outline;
mod plan;
mod probe;
mod router;
mod sites;
mod stage;
pub mod story;
mod testnet;
mod tools;
mod up;
mod wait;
mod witness;

pub use driver::{Driver, Unavailable};
pub use keeper::keep;
pub use plan::{Attach, Impairment, Kind};
pub use probe::{Answer, Echo};
pub use stage::Line;
pub use testnet::{Host, Testnet};
pub use up::Options;
pub use wait::{catch_interrupts, interrupted};
pub use witness::Witness;
