//! Connections and sessions: frames coming in, hellos, and leases.

use std::time::Duration;

use bifrost_wire::envelope::{self as wire, Body, Credential, Frame, Message, Release, Revision, Signed};

use super::peer::{BATCH, Peer, Session, cost};
use super::{Endpoint, Event};
use crate::budget::Budget;
use crate::error::Fault;
use crate::{Kind, Now, PublicKey, Refusal, limits};

/// Anybody can send a refusal, so only so many are kept, and only while they are repeated.
const MOST_REFUSALS: usize = 16;
const REFUSAL_LIFE: Duration = Duration::from_secs(300);

impl Endpoint {
    /// The transport has authenticated a peer. Called again for one key, it starts afresh.
    pub fn handle_connected(&mut self, now: Now, key: PublicKey) {
        if key == self.key() || (self.peers.len() >= limits::PEERS && !self.peers.contains_key(&key)) {
            let reason = "it is this agent itself, or one connection too many".into();
            return self.out.events.push_back(Event::Close { peer: key, reason });
        }
        let peer = self.peers.entry(key).or_insert_with(|| Peer {
            inbound: Budget::new(limits::RATE),
            outbound: Budget::new(limits::RATE / 2),
            useful_at: now.mono,
            kept: false,
            paused_until: Duration::ZERO,
            session: Session::default(),
        });
        peer.useful_at = now.mono;
        self.restart(key);
        self.settle(now);
    }

    /// The transport has its own use for a connection, so it stays while the peer is admitted, with no outer name too.
    pub fn keep_connected(&mut self, key: PublicKey) {
        if let Some(peer) = self.peers.get_mut(&key) {
            peer.kept = true;
        }
    }

    /// The transport has lost a peer.
    pub fn handle_disconnected(&mut self, now: Now, key: PublicKey) {
        self.end_session(key);
        self.peers.remove(&key);
        self.out.enrolments.remove(&key);
        self.settle(now);
    }

    /// Leaves every peering, or joins them again. The parent and children stay, and all are told.
    pub fn set_degraded(&mut self, now: Now, degraded: bool) {
        if std::mem::replace(&mut self.degraded, degraded) == degraded {
            return;
        }
        for outer in self.outers() {
            if degraded && self.memberships[&outer].outer.kind == Kind::Peering {
                self.leave(&outer);
            }
        }
        self.hurry.extend(self.peers.keys());
        self.settle(now);
    }

    /// Ends the sessions in which an outer name is open. Merely closing it could go unnoticed, if it reopened
    /// before the next heartbeat arrived.
    pub(super) fn leave(&mut self, outer: &str) {
        for key in self.peers_on(outer) {
            if self.channel(key, outer).is_some() {
                self.restart(key);
            }
        }
    }

    /// A frame has come from a connected peer.
    pub fn handle_message(&mut self, now: Now, from: PublicKey, bytes: &[u8]) {
        if let Err(fault) = self.receive(now, from, bytes) {
            match self.identity(from) {
                Some(identity) => self.out.reject(&identity.member, "a message", fault),
                None => self.out.reject(from, "a message", fault),
            }
        }
        self.settle(now);
    }

    fn receive(&mut self, now: Now, from: PublicKey, bytes: &[u8]) -> Result<(), Fault> {
        // Frames that were on their way when the connection was closed are nobody's fault.
        let Some(peer) = self.peers.get_mut(&from) else { return Ok(()) };
        if !peer.inbound.allows(now.mono) {
            return Err(Fault::Flood);
        }
        let frame = if bytes.len() > limits::MESSAGE { Err(Fault::Oversized) } else { decode(bytes) };
        let units = frame.as_ref().map_or(1 + bytes.len() / 4096, |frame| cost(&frame.body, bytes.len()));
        peer.inbound.spend(now.mono, units);
        let Frame { session, echo, revision, body } = frame?;
        let current = session != 0 && session == peer.session.theirs && echo == peer.session.mine;
        match body {
            Body::Hello(credential) => self.hello(now, from, session, echo, revision, credential),
            Body::Enrolled(credential) => self.take_countersignature(credential),
            Body::Refusal(refusal) => self.take_refusal(now, from, refusal),
            // An honest peer says nothing else until it is admitted, and then it has this agent's name for it.
            Body::Deltas(_) if echo == 0 => Err(Fault::NotMember),
            _ if !current => Ok(()),
            Body::Beat(beat) => {
                self.take_beat(now, from, beat);
                Ok(())
            }
            Body::Deltas(deltas) => self.take_deltas(now, Some(from), deltas),
            Body::Release(release) => self.take_release(now, Some(from), release),
            Body::Offer(offer) => self.take_offer(now, from, offer),
            Body::Want(want) => self.take_want(now, from, want),
            Body::Signal(signal) => self.take_signal(from, signal),
        }
    }

    fn hello(
        &mut self,
        now: Now,
        key: PublicKey,
        theirs: u64,
        echo: u64,
        revision: Revision,
        credential: Credential,
    ) -> Result<(), Fault> {
        let Some(session) = self.session(key) else { return Ok(()) };
        let (mine, known) = (session.mine, session.theirs);
        // The upper half of a session's name is the same throughout a boot, and the lower half counts.
        if theirs == 0 || (theirs >> 32 == known >> 32 && theirs < known) {
            return Ok(());
        }
        if theirs != known {
            let identity = match self.admit(now, key, credential) {
                Ok(Some(identity)) => identity,
                Ok(None) => return Ok(()),
                Err(fault) => {
                    self.refuse(now, key, fault, None);
                    return Err(fault);
                }
            };
            self.end_session(key);
            let member = identity.member.clone();
            if let Some(other) = self.admitted.get(&member).copied() {
                self.refuse(now, other, Fault::Used, None);
            }
            if let Some(session) = self.session(key) {
                *session = Session {
                    mine,
                    theirs,
                    identity: Some(identity),
                    revision: revision.clamp(Revision::FIRST, Revision::CURRENT),
                    heard_at: now.mono,
                    ..Session::default()
                };
            }
            self.admitted.insert(member.clone(), key);
            self.out.events.push_back(Event::Admitted { peer: key, member });
        }
        if let Some(session) = self.session(key) {
            session.welcome |= echo == mine;
        }
        self.hurry.insert(key);
        Ok(())
    }

    fn take_refusal(&mut self, now: Now, from: PublicKey, refusal: wire::Refusal) -> Result<(), Fault> {
        let known = Refusal::new(from, &refusal.reason);
        if self.refusals.len() >= MOST_REFUSALS {
            self.refusals.pop_first();
        }
        if self.refusals.get(&from).is_none_or(|(earlier, _)| *earlier != known) {
            tracing::warn!(by = %from, remedy = known.remedy, "refused: {}", known.problem);
        }
        self.refusals.insert(from, (known, now.mono));
        self.take_release(now, None, Release { notices: refusal.notices, parcels: Vec::new() })
    }

    /// Tells a peer why, and forgets it.
    pub(super) fn refuse(&mut self, now: Now, key: PublicKey, fault: Fault, notice: Option<Signed>) {
        let refusal = wire::Refusal { reason: fault.name().into(), notices: Vec::from_iter(notice) };
        self.send(now, key, Body::Refusal(refusal));
        self.close(key, format!("its credential is refused: {fault}"));
    }

    fn close(&mut self, key: PublicKey, reason: String) {
        self.end_session(key);
        self.out.enrolments.remove(&key);
        if self.peers.remove(&key).is_some() {
            self.out.events.push_back(Event::Close { peer: key, reason });
        }
    }

    /// Starts a new session on the same connection.
    pub(super) fn restart(&mut self, key: PublicKey) {
        self.end_session(key);
        self.sessions = self.sessions.wrapping_add(1).max(1);
        let mine = self.nonce << 32 | u64::from(self.sessions);
        if let Some(session) = self.session(key) {
            session.mine = mine;
            self.hurry.insert(key);
        }
    }

    fn end_session(&mut self, key: PublicKey) {
        let Some(Session { identity: Some(identity), channels, .. }) = self.session(key).map(std::mem::take)
        else {
            return;
        };
        self.admitted.remove(&identity.member);
        for (outer, _) in channels.into_iter().filter(|(_, channel)| channel.live) {
            self.out.events.push_back(Event::Gone { outer, member: identity.member.clone() });
        }
    }

    pub(super) fn expire_leases(&mut self, now: Now) {
        self.refusals.retain(|_, (_, at)| now.mono < *at + REFUSAL_LIFE);
        let (mut silent, mut useless) = (Vec::new(), Vec::new());
        for (key, peer) in &mut self.peers {
            if let Some(identity) = &peer.session.identity {
                let lease = peer.session.heard_at + limits::LEASE;
                if lease <= now.mono {
                    tracing::info!(peer = %identity.member, "its lease ran out");
                    silent.push(*key);
                } else {
                    self.next_timeout = self.next_timeout.min(lease);
                }
                if peer.kept || self.seats.contains_key(&identity.member) {
                    peer.useful_at = now.mono;
                }
            }
            if peer.useful_at + limits::GRACE <= now.mono {
                useless.push(*key);
            }
        }
        silent.into_iter().for_each(|key| self.restart(key));
        useless.into_iter().for_each(|key| self.close(key, "it is silent, or shares no outer name".into()));
    }
}

fn decode(bytes: &[u8]) -> Result<Frame, Fault> {
    let frame = Frame::decode(bytes)?;
    if cost(&frame.body, 0) > 4 * BATCH { Err(Fault::Oversized) } else { Ok(frame) }
}
