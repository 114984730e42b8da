//! One agent's side of federation.
//!
//! Nothing here is acknowledged or retransmitted. A heartbeat says what its sender has, and the receiver sends
//! what that lacks; changes are also pushed as they happen. So any frame may be lost, repeated or late.

mod admission;
mod beat;
mod exchange;
mod membership;
mod outbox;
mod peer;
mod releases;
mod report;
mod rollout;
mod session;
mod signals;
mod store;
mod writing;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bifrost_wire::envelope::{Deltas, Slots};
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::Rng;
use zeroize::Zeroizing;

use self::membership::Membership;
use self::outbox::Outbox;
pub use self::outbox::{Event, Record, Transmit};
use self::peer::Peer;
use self::rollout::Rollout;
use crate::authority::{Identity, Notices, SecretKey};
use crate::clock::Clock;
use crate::{Member, Now, PublicKey, Refusal, Time, limits};

/// One agent's side of federation.
///
/// After any call that takes `&mut self`, drain [`poll_store`](Self::poll_store), [`poll_event`](Self::poll_event)
/// and [`poll_transmit`](Self::poll_transmit). Nothing need wait for the disk: the endpoint holds back the little
/// that must, until [`handle_stored`](Self::handle_stored).
pub struct Endpoint {
    secret: SecretKey,
    slice_key: Zeroizing<[u8; 32]>,
    me: Arc<Identity>,
    rng: ChaCha20Rng,
    /// Fresh at each boot. It names this agent as a writer, and starts the names of its sessions.
    nonce: u64,
    sessions: u32,
    clock: Clock,
    notices: Notices,

    /// The newest slice, which may not be the one that runs.
    slice: (u64, Vec<u8>),
    /// The [`store_mark`](Self::store_mark) at which that slice is on disk.
    slice_mark: u64,
    version: u64,
    degraded: bool,
    parent: Option<Member>,
    memberships: BTreeMap<String, Membership>,
    /// The outer names shared with each far member.
    seats: BTreeMap<Member, Vec<String>>,
    /// Who holds each place that concerns this agent. A revoked holder stays, or its invitation would be unused.
    holders: BTreeMap<Member, Arc<Identity>>,
    rollout: Rollout,

    peers: BTreeMap<PublicKey, Peer>,
    admitted: BTreeMap<Member, PublicKey>,
    /// Who has refused this agent, and when it last did.
    refusals: BTreeMap<PublicKey, (Refusal, Duration)>,
    /// Peers that should not wait for the next heartbeat.
    hurry: BTreeSet<PublicKey>,
    /// Peers that should hear of a change to a document by `confirm_by`.
    unconfirmed: BTreeSet<PublicKey>,
    confirm_by: Option<Duration>,
    next_beat: Duration,
    next_timeout: Duration,

    /// Documents from the store, until the first plan says which outer names exist.
    restored: Vec<(String, Restored)>,
    out: Outbox,
}

enum Restored {
    View(Deltas),
    Shared(Slots),
}

impl Endpoint {
    /// The agent's key.
    pub fn key(&self) -> PublicKey {
        self.me.key
    }

    /// The agent's ed25519 secret, for the transport to authenticate with.
    pub fn secret(&self) -> [u8; 32] {
        *self.secret.bytes()
    }

    /// The agent's site and place.
    pub fn member(&self) -> &Member {
        &self.me.member
    }

    /// The key of the invitation that the agent was enrolled with.
    pub fn invitation_key(&self) -> PublicKey {
        PublicKey(self.me.grant.invitation)
    }

    /// The newest slice and its version, from which to [`configure`](Self::configure).
    pub fn slice(&self) -> (u64, &[u8]) {
        (self.slice.0, &self.slice.1)
    }

    /// The time of day: never below the stored floor, and from the parent if this machine's is not trusted.
    pub fn time(&self, now: Now) -> Time {
        self.clock.time(now)
    }

    /// The key of a member that is connected and admitted.
    pub fn peer_of(&self, member: &Member) -> Option<PublicKey> {
        self.admitted.get(member).copied()
    }

    /// The member behind a connection that is admitted.
    pub fn member_of(&self, peer: PublicKey) -> Option<&Member> {
        Some(&self.peers.get(&peer)?.session.identity.as_ref()?.member)
    }

    /// The key that a member was last seen with, unless that is revoked.
    pub fn known_key(&self, member: &Member) -> Option<PublicKey> {
        self.holder(member).map(|holder| holder.key)
    }

    /// Call at or after [`poll_timeout`](Self::poll_timeout).
    pub fn handle_timeout(&mut self, now: Now) {
        if now.mono >= self.next_beat {
            self.next_beat = now.mono + limits::HEARTBEAT;
            self.hurry.extend(self.peers.keys());
            self.store_far_views(now);
        }
        if self.confirm_by.take_if(|deadline| *deadline <= now.mono).is_some() {
            self.hurry.append(&mut self.unconfirmed);
        }
        self.next_timeout = self.next_beat.min(self.confirm_by.unwrap_or(Duration::MAX));
        self.expire_leases(now);
        for outer in self.outers() {
            self.commit(now, &outer);
        }
        self.settle(now);
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), on the scale of [`Now::mono`].
    pub fn poll_timeout(&self) -> Duration {
        self.next_timeout
    }

    /// What to store. It includes secrets.
    pub fn poll_store(&mut self) -> Option<Record> {
        self.out.records.pop_first().map(|(key, value)| Record { key, value })
    }

    /// What has happened.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    /// What to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.out.transmits.pop_front()
    }

    /// Ends every call, so that however much it changed, each peer gets one heartbeat.
    fn settle(&mut self, now: Now) {
        self.count_rollout();
        while let Some(key) = self.hurry.pop_first() {
            self.beat(now, key);
        }
        if let Some(time) = self.clock.news(now) {
            self.out.events.push_back(Event::Time(time));
        }
        self.store_clock(now);
    }

    fn wake_at(&mut self, deadline: Duration) {
        self.next_timeout = self.next_timeout.min(deadline);
    }

    fn site(&self) -> PublicKey {
        self.me.member.site
    }

    fn outers(&self) -> Vec<String> {
        self.memberships.keys().cloned().collect()
    }

    fn outers_of(&self, member: &Member) -> Vec<String> {
        self.seats.get(member).cloned().unwrap_or_default()
    }

    fn holder(&self, member: &Member) -> Option<&Arc<Identity>> {
        self.holders.get(member).filter(|holder| !self.is_revoked(holder))
    }

    fn is_revoked(&self, identity: &Identity) -> bool {
        self.notices.against(self.site(), identity).is_some()
    }

    fn newest(&self) -> u64 {
        self.notices.newest(self.site()).map_or(0, |known| known.notice.number)
    }

    fn salt(&mut self) -> u64 {
        self.rng.next_u64()
    }
}
