//! What happens to a core. Members are named by their places, as in the slice.

use std::net::IpAddr;

use bifrost_bigraph::Value;
use bifrost_sync::{Entries, Revision};
use bifrost_topology::Slice;
use jiff::Timestamp;

use crate::devices::Discovered;
use crate::location::Lookup;
use crate::readings::Heard;
use crate::report::Warning;
use crate::resource::{Key, State};

/// One event.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Input {
    /// Only time has passed.
    Timeout,
    /// The time can be trusted now, or no longer.
    Clock { trusted: bool },
    /// A new version of the topology. Whatever it does not touch stays as it is.
    Slice(Box<Slice>),
    /// This agent's key is revoked. It still runs its room, but opens no aperture.
    Revoked,
    /// A part of the agent, such as a store, cannot go on, or with None can again. Meanwhile nothing is granted.
    Degraded { part: String, fault: Option<Warning> },
    /// Whether the agent as a whole has no warning. Its parent is told.
    Health(bool),

    /// What a source of location says, in a core that has no [`Sensors`](crate::Sensors) to work it out from.
    Location(Location),
    /// News of the way by which real sources' messages come. They themselves go to [`Core::receive`](crate::Core::receive).
    Sensing(Sensing),
    /// What comes from Home Assistant's broker.
    Heard(Heard),
    /// A property of the node with this id was observed, or with None is back to its default.
    Sensed { id: String, key: String, value: Option<Value> },
    /// A device is new on the room's network, or something about it has changed.
    Discovered(Discovered),
    /// The device with this hardware address no longer answers.
    Lost { mac: String },

    /// All that a member shows across an outer name.
    View { outer: String, member: String, entries: Entries },
    /// The properties that members have set on an outer name.
    Shared { outer: String, entries: Entries },
    /// A member is connected, or no longer.
    Peer { outer: String, member: String, live: bool },

    /// A wanted resource works, or has failed.
    Resource { key: Key, state: State },
    /// Where the instance of a service listens. Empty if it does not.
    Listening { service: String, addresses: Vec<IpAddr> },
    /// The tunnel to one member has opened or closed.
    Tunnel { outer: String, member: String, open: bool },
}

/// A plain sighting, or a source's liveness.
#[derive(Clone, Debug, PartialEq)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Location {
    /// Someone is in the place with this id. If that is `coarse`, they may as well be in any place inside it.
    Seen { person: String, place: String, source: String, time: Timestamp, coarse: bool },
    /// A source no longer has someone in this agent's places.
    Gone { person: String, source: String },
    /// The place with this id holds so many people.
    HeadCount { place: String, count: u32, source: String },
    /// Whether a source would report someone who came into this agent's places.
    Source { name: String, alive: bool },
}

/// What happens between a real sensor and the core.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Sensing {
    /// Whether a source's messages have a way in: its broker is reached, its port is served, and so on.
    Intake { source: String, open: bool },
    /// The id of the node that a geocoder found, for an [`Output::Lookup`](crate::Output::Lookup).
    LookedUp { lookup: Box<Lookup>, found: Option<String> },
    /// A member is connected, and knows this revision. With None, it is gone.
    Link { outer: String, member: String, revision: Option<Revision> },
    /// A member's [`Output::Signal`](crate::Output::Signal).
    Signal { outer: String, from: String, topic: u8, bytes: Vec<u8> },
}
