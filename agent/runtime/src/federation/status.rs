//! What `status` and `ping` report of federation.

use std::{collections::BTreeMap, fmt, net::SocketAddr};

use serde::{Deserialize, Serialize};

use crate::health::Warning;

/// The agent's standing in its site.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// The agent's public key, unless it runs alone.
    pub key: Option<String>,
    /// The site's root public key, unless the agent runs alone.
    pub site: Option<String>,
    /// The version of the topology that it runs. An invitation's is 0.
    pub version: u64,
    /// Whether it has the newest version, and is level with every member of its outer names.
    pub in_sync: bool,
    /// Whether time-limited grants can be judged.
    pub clock_trusted: bool,
    /// The place of the agent above.
    pub parent: Option<String>,
    /// Every other member of its outer names.
    pub peers: Vec<PeerStatus>,
    /// How many messages and deltas were dropped, by cause.
    pub dropped: BTreeMap<String, u64>,
    /// Payload sent since the start.
    pub bytes_sent: u64,
    /// Payload received since the start.
    pub bytes_received: u64,
    /// What an operator should mend.
    pub warnings: Vec<Warning>,
}

/// One other member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerStatus {
    /// Its place.
    pub place: String,
    /// The outer names that we share with it.
    pub outers: Vec<String>,
    /// Whether it is connected, and has exchanged versions and revocations.
    pub live: bool,
    /// Whether each end has all that the other shows.
    pub in_sync: bool,
    /// Its public key, once seen.
    pub key: Option<String>,
    /// How it is reached now.
    pub path: Option<Path>,
    /// How long it takes to confirm what we send: the round trip, with any queue before it.
    pub lag_ms: Option<f64>,
    /// How many of our deltas it has yet to confirm.
    pub unconfirmed: u64,
    /// The version of the topology that it runs.
    pub version: Option<u64>,
    /// The latest revision of the protocol that both ends know. The first release's is 1.
    pub revision: Option<u16>,
}

/// The way to a peer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Path {
    /// No other agent is between.
    Direct {
        /// `quic` or `tcp`.
        transport: String,
        /// The far end.
        address: SocketAddr,
    },
    /// Through another agent, which cannot read what it carries.
    Relayed {
        /// That agent's place.
        via: String,
    },
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Direct { transport, address } => write!(f, "direct, {transport} {address}"),
            Self::Relayed { via } => write!(f, "relayed by {via}"),
        }
    }
}

/// A peer's answer to a ping.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pong {
    /// Who answered.
    pub place: String,
    /// The way it went.
    pub path: Path,
    /// The round-trip time.
    pub rtt_ms: f64,
}
