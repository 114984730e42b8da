//! The libp2p transport between agents: finds them by name, and carries bytes that it does not understand.
//!
//! The caller lists the [`Target`]s that it wants, and judges the card of whoever knocks. An admitted peer
//! has one ordered, reliable session, which outlives the connections under it, and a lossy datagram stream.

mod address;
mod frame;
mod handshakes;
mod lan;
mod mesh;
mod peer;
mod search;
mod session;
mod streams;
mod swarm;

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

pub use address::{Address, AddressError, DEFAULT_PORT};
use bytes::Bytes;
use futures::future::BoxFuture;
pub use mesh::Mesh;

/// An ed25519 public key, which is a peer's libp2p identity.
pub type Key = [u8; 32];

/// Looks up a host's addresses, or says why it has none.
pub type Resolver = fn(String) -> BoxFuture<'static, Result<Vec<IpAddr>, String>>;

/// The largest message, in bytes.
pub const MAX_MESSAGE: usize = 16 << 20;

/// Somebody to stay connected to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Target {
    /// The name under which the caller will admit it.
    pub name: String,
    /// Where it can be dialled, if that is known.
    pub addresses: Vec<Address>,
    /// The names of targets that may relay to it.
    pub via: Vec<String>,
    /// Only a relay: it is dialled while another target needs it.
    pub standby: bool,
}

/// What the caller grants to a peer whose card it accepts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Admission {
    /// The name that it has proved. Without one it can talk, but ends no search.
    pub name: Option<String>,
    /// Whether it may use this node as a relay.
    pub may_relay: bool,
}

/// Something that the caller must know.
#[derive(Debug)]
pub enum Event {
    /// The holder of a key presents its card. Nothing more is read from it before [`Mesh::admit`].
    Knock(Key, Bytes),
    /// The next message of an admitted peer.
    Message(Key, Bytes),
    /// A datagram of an admitted peer.
    Datagram(Key, Bytes),
    /// The session's route or addresses have changed.
    Rerouted(Key),
    /// The answer to [`Mesh::ping`], with its round-trip time.
    Pong(Key, Duration),
    /// The session of an admitted peer ended. Its last messages may have been lost.
    Disconnected(Key),
}

/// How a peer is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Directly, over QUIC.
    Quic(SocketAddr),
    /// Directly, over TCP.
    Tcp(SocketAddr),
    /// Through the relay with this key, encrypted from end to end.
    Relayed(Key),
}

impl Route {
    /// The far address, unless the route is relayed.
    pub fn address(self) -> Option<SocketAddr> {
        match self {
            Self::Quic(address) | Self::Tcp(address) => Some(address),
            Self::Relayed(_) => None,
        }
    }
}

/// Totals since the start, without the transport's own overhead.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Bytes of messages and datagrams sent.
    pub sent: u64,
    /// Bytes of messages and datagrams received.
    pub received: u64,
}
