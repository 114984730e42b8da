//! What federation tells the rest of the agent.

use std::net::IpAddr;

use bifrost_sync::{Entries, Revision};
use bifrost_topology::Slice;

use crate::health::Warning;

/// What federation tells the agent. Members are named by their places, as in the slice.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Event {
    /// The slice to run from now on.
    Slice(Box<Slice>),
    /// All that a member shows. It may come forwarded, from a member that is not live.
    View { outer: String, member: String, entries: Entries },
    /// The outer name's own properties. They are in force, but stored only once `Federation::stored` says so.
    Shared { outer: String, entries: Entries },
    /// A member is connected, and has exchanged versions and revocations. Repeated when its addresses change.
    /// Tell it nothing that came after `revision`.
    Live { outer: String, member: String, addresses: Vec<IpAddr>, revision: Revision },
    /// A member is disconnected, revoked or silent.
    Gone { outer: String, member: String },
    /// A live member's word to this agent alone.
    Signal { outer: String, from: String, topic: u8, bytes: Vec<u8> },
    /// Whether `Federation::now` can be trusted: once at the start, then when that changes or it steps.
    Time { trusted: bool },
    /// This agent's key is revoked, or another machine has its place. Only a restart can undo that.
    Revoked,
    /// Why the agent cannot rely on its store or read its slice, or None once it can again. Meanwhile it is a
    /// member of no peering, and must grant nothing. Federation's own status has the warning.
    Degraded(Option<Warning>),
}

pub(super) type Listener = Box<dyn Fn(Event) + Send + Sync>;
