//! What is known of one connection.

use std::cmp::max_by_key;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bifrost_wire::envelope::{Body, Frame, Head, Message, Revision, Signal, Signed};

use super::{Endpoint, Transmit};
use crate::authority::Identity;
use crate::budget::Budget;
use crate::{Now, PublicKey, limits};

pub(super) struct Peer {
    pub inbound: Budget,
    /// Half of what the peer will take, and spent only on what a later heartbeat would ask for again.
    pub outbound: Budget,
    /// When it was last admitted with an outer name in common, or else connected.
    pub useful_at: Duration,
    /// Whether it is of use without an outer name.
    pub kept: bool,
    /// Until then no outer name opens with it, so that a fault which recurs at once makes no tight loop.
    pub paused_until: Duration,
    pub session: Session,
}

/// A stretch of unbroken contact. A connection has many if its lease runs out in between.
#[derive(Default)]
pub(super) struct Session {
    pub mine: u64,
    /// 0 until the peer is admitted.
    pub theirs: u64,
    pub identity: Option<Arc<Identity>>,
    /// The latest revision that both ends know.
    pub revision: Revision,
    /// Whether the peer has admitted this agent.
    pub welcome: bool,
    pub heard_at: Duration,
    pub beats_sent: u64,
    pub beats_heard: u64,
    pub their_micros: u64,
    pub rtt: Option<Duration>,
    pub their_version: u64,
    pub degraded: bool,
    /// Whether its latest heartbeat had the same notices as this agent.
    pub agreed: bool,
    pub disagreements: u32,
    pub signals_sent: u64,
    pub signals_heard: u64,
    pub transfer: Transfer,
    /// The outer names on which this agent is ready to talk to it.
    pub channels: BTreeMap<String, Channel>,
}

/// The parcels on their way in each direction.
#[derive(Default)]
pub(super) struct Transfer {
    /// The digest of what this agent has for the peer, once worked out.
    pub offer: Option<u64>,
    /// The digest of the peer's latest offer, and what is still to come of it.
    pub offered: u64,
    pub missing: Vec<u64>,
    pub taken: u64,
    /// The mark at which what was taken is on disk. The peer may drop its own copies once it hears.
    pub taken_mark: u64,
}

/// One outer name within a session.
#[derive(Default)]
pub(super) struct Channel {
    /// None until the peer is ready too.
    pub far: Option<Far>,
    pub live: bool,
    /// A view that the live member has announced and that has yet to arrive, and since when.
    pub overdue: Option<(Head, Duration)>,
    /// Signals that overtook the view which makes their sender live.
    pub waiting: Vec<Signal>,
    /// When a heartbeat was last taken as a request to send again what it lacks.
    pub repaired_at: Duration,
    /// The shared document's heads, here and there, if they differed then.
    pub mismatch: Option<(Head, Head)>,
    pub stuck: u32,
}

/// What the peer has, counting what is on its way to it.
pub(super) struct Far {
    pub own: Head,
    pub shared: Head,
    pub wanted: BTreeMap<u64, Head>,
    /// What it last said that it has of this agent's view.
    pub confirmed: Head,
}

impl Far {
    /// Keeps what `earlier` counted as on its way, where this does not have it yet.
    pub fn count_in_flight(&mut self, earlier: &Self) {
        let progress = |head: &Head| (head.invited, head.epoch, head.salt, head.extent);
        for (author, head) in &mut self.wanted {
            *head = earlier.wanted.get(author).map_or(*head, |sent| max_by_key(*head, *sent, progress));
        }
        if (earlier.shared.epoch, earlier.shared.salt) > (self.shared.epoch, self.shared.salt) {
            (self.shared.epoch, self.shared.salt) = (earlier.shared.epoch, earlier.shared.salt);
        }
    }
}

/// What a frame counts for against [`limits::RATE`].
pub(super) fn cost(body: &Body, bytes: usize) -> usize {
    let signatures = match body {
        Body::Hello(credential) | Body::Enrolled(credential) => 3 * credential.links.len(),
        Body::Deltas(deltas) => {
            deltas.envelopes.len()
                + deltas.credentials.iter().map(|chain| 3 * chain.links.len()).sum::<usize>()
        }
        Body::Release(release) => release.notices.len() + release.parcels.len(),
        Body::Refusal(refusal) => refusal.notices.len(),
        Body::Beat(_) | Body::Offer(_) | Body::Want(_) | Body::Signal(_) => 0,
    };
    signatures.max(1) + bytes / 4096
}

/// The most signed things in a frame, which bounds the time that one frame can take.
pub(super) const BATCH: usize = 512;

/// How many of `items` to put in the next frame: at least one, if there is one.
pub(super) fn batch<'a>(items: impl IntoIterator<Item = &'a Signed>) -> usize {
    let mut bytes = 0;
    let fits = |(i, item): &(usize, &Signed)| {
        bytes += item.body.len() + 128;
        *i == 0 || bytes <= limits::MESSAGE / 2
    };
    items.into_iter().take(BATCH).enumerate().take_while(fits).count()
}

impl Endpoint {
    pub(super) fn send(&mut self, now: Now, to: PublicKey, body: Body) {
        let Some(peer) = self.peers.get_mut(&to) else { return };
        let Session { mine, theirs, .. } = peer.session;
        let frame = Frame { session: mine, echo: theirs, revision: Revision::CURRENT, body };
        let bytes = frame.encode();
        if matches!(frame.body, Body::Deltas(_) | Body::Release(_) | Body::Offer(_)) {
            peer.outbound.spend(now.mono, cost(&frame.body, bytes.len()));
        }
        self.out.transmits.push_back(Transmit { to, bytes });
    }

    pub(super) fn may_send(&self, now: Now, to: PublicKey) -> bool {
        self.peers.get(&to).is_some_and(|peer| peer.outbound.allows(now.mono))
    }

    pub(super) fn session(&mut self, key: PublicKey) -> Option<&mut Session> {
        self.peers.get_mut(&key).map(|peer| &mut peer.session)
    }

    pub(super) fn channel(&mut self, key: PublicKey, outer: &str) -> Option<&mut Channel> {
        self.session(key)?.channels.get_mut(outer)
    }

    pub(super) fn far(&mut self, key: PublicKey, outer: &str) -> Option<&mut Far> {
        self.channel(key, outer)?.far.as_mut()
    }

    pub(super) fn identity(&self, key: PublicKey) -> Option<Arc<Identity>> {
        self.peers.get(&key)?.session.identity.clone()
    }

    pub(super) fn is_live(&self, outer: &str, member: &crate::Member) -> bool {
        let peer = self.admitted.get(member).and_then(|key| self.peers.get(key));
        peer.and_then(|peer| peer.session.channels.get(outer)).is_some_and(|channel| channel.live)
    }

    /// The admitted peers that are members of an outer name.
    pub(super) fn peers_on(&self, outer: &str) -> Vec<PublicKey> {
        let members =
            self.memberships.get(outer).into_iter().flat_map(|membership| membership.members.values());
        members.filter_map(|member| self.peer_of(member)).collect()
    }
}
