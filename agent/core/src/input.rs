//! What happens to a core. Members are named by their places, as in the slice.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bifrost_bigraph::Value;
use bifrost_ingest::location;
use bifrost_sync::Entries;
use bifrost_topology::Slice;

use crate::devices::Discovered;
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

    /// What a source of location says.
    Location(location::Event),
    /// Every state that Home Assistant has for this agent, by entity.
    Readings(BTreeMap<String, String>),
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
