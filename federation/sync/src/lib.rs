//! Identity, delegation and signed Automerge deltas, as a state machine.
//!
//! A [`Root`] is the operator's side: it signs invitations, topology versions and revocations. An
//! [`Endpoint`] is one agent's side. It does no IO and reads no clock: `handle_*` takes input and the time,
//! and `poll_*` gives what to store, report and send. With one seed and one input it gives one output.

// The order of a hash map would make a seed's run unrepeatable.
#![warn(clippy::iter_over_hash_type)]

mod authority;
mod budget;
mod clock;
mod document;
mod endpoint;
mod error;
pub mod limits;
mod plan;
mod status;

pub use authority::{Invitation, Member, PublicKey, Root, Terms};
pub use bifrost_wire::envelope::Revision;
pub use clock::{Now, Time};
pub use document::{Entries, Proven};
pub use endpoint::{Endpoint, Event, Record, Transmit};
pub use error::Error;
pub use plan::{Kind, Outer, Plan};
pub use status::{PeerStatus, Refusal, Rollout, Status};
