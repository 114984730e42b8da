//! Learns this socket's reflexive address, the one outside a NAT, as STUN does, from a neighbour that the mesh reaches directly.
//!
//! Question and answer go over the mesh. The only datagram carries a token, and is never answered over UDP.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// Often enough to keep a NAT's mapping, and to notice when it changes.
const ASK_INTERVAL: Duration = Duration::from_secs(5);
/// How long a neighbour's question keeps the socket open.
const PATIENCE: Duration = Duration::from_secs(30);
/// How many neighbours are asked.
pub(super) const MAX_ASKED: usize = 3;

/// Both roles, towards one neighbour.
#[derive(Default)]
pub(super) struct Reflexive {
    asked: Option<(u64, Instant)>,
    /// Where the neighbour last saw this socket.
    pub seen: Option<SocketAddr>,
    serving: Option<(u64, Instant)>,
}

impl Reflexive {
    pub fn is_due(&self, now: Instant) -> bool {
        self.asked.is_none_or(|(_, at)| now >= at + ASK_INTERVAL)
    }

    pub fn ask(&mut self, token: u64, now: Instant) {
        self.asked = Some((token, now));
    }

    /// The token to send to the neighbour's port.
    pub fn own_token(&self) -> Option<u64> {
        self.asked.map(|(token, _)| token)
    }

    pub fn stop_asking(&mut self) {
        (self.asked, self.seen) = (None, None);
    }

    pub fn serve(&mut self, token: u64, now: Instant) {
        self.serving = Some((token, now));
    }

    /// The token that the neighbour will send.
    pub fn served_token(&self, now: Instant) -> Option<u64> {
        self.serving.filter(|(_, at)| now < *at + PATIENCE).map(|(token, _)| token)
    }
}
