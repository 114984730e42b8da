//! Everything that an agent decides, as one pure state machine. It has no IO, clock, thread or randomness.
//!
//! [`Core::start`] takes a slice and what an earlier run stored. [`Core::handle`] takes an [`Input`] with the time.
//! [`Core::poll_output`] gives what changed, withdrawals first, and [`Core::poll_timeout`] says when to call next.
//! A request that has an answer is a method, called after [`Core::at`]: `core.at(now).enter("ada", "")`.
//!
//! The daemon carries the outputs out. `bifrost test` and `bifrost verify` pass them from core to core.

// What goes in and out.
mod audit;
mod error;
mod input;
mod output;
mod records;
pub mod report;
mod resource;

// What the core knows. None of these knows the core.
mod apertures;
mod calls;
mod capabilities;
mod devices;
mod doubt;
mod facts;
mod handover;
mod heads;
mod location;
mod memory;
mod naming;
mod placeholders;
mod presence;
mod reactions;
mod readings;
mod scope;
mod services;
mod shown;
mod views;

// The core. Each of these adds methods to it, and calls only those above.
mod state;

mod follow;

mod differences;

mod programs;

mod load;

mod sightings;

mod sources;

mod neighbours;

mod requests;

mod edits;

mod inquiries;

mod handle;

pub use audit::Crossing;
pub use calls::{Call, Confirm, DeviceCall, Http};
pub use capabilities::Holder;
pub use devices::Discovered;
pub use error::Error;
pub use input::{Input, Location, Sensing};
pub use load::{Start, Unstarted};
pub use location::{Lookup, Message, Refusal, Sensors, TOPICS as SIGNAL_TOPICS};
pub use output::Output;
pub use presence::Sighting;
pub use readings::Heard;
pub use records::{Batch, Records, read_under};
pub use requests::Pending;
pub use resource::{Aperture, Coordinates, Instance, Key, Name, NamedService, Resource, State};
pub use scope::{Scope, Seen};
pub use state::Core;
pub use views::decode as decode_view;
