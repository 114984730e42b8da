//! Messages for the layer above, between live members.

use bifrost_wire::envelope::{Body, Signal};

use super::{Endpoint, Event};
use crate::error::{Error, Fault};
use crate::{Member, Now, PublicKey, limits};

/// Signals held for a member that is about to be live.
const MOST_WAITING: usize = 32;

impl Endpoint {
    /// Sends a message to a live member. It arrives in order, or else both ends see the other go.
    pub fn signal(
        &mut self,
        now: Now,
        outer: &str,
        to: &Member,
        topic: u8,
        bytes: &[u8],
    ) -> Result<(), Error> {
        Error::within("bytes in a signal", bytes.len(), limits::SIGNAL)
            .inspect_err(|_| self.interrupt(now, to))?;
        let key = self.peer_of(to).filter(|_| self.is_live(outer, to)).ok_or(Error::NotLive)?;
        let session = self.session(key).ok_or(Error::NotLive)?;
        session.signals_sent += 1;
        let signal = Signal { number: session.signals_sent, outer: outer.into(), topic, bytes: bytes.into() };
        self.send(now, key, Body::Signal(signal));
        Ok(())
    }

    /// A signal for a member was lost before it came here. Both ends see the other go, for a lease.
    pub fn interrupt(&mut self, now: Now, member: &Member) {
        let Some((key, peer)) = self.peer_of(member).and_then(|key| Some((key, self.peers.get_mut(&key)?)))
        else {
            return;
        };
        peer.paused_until = now.mono + limits::LEASE;
        self.restart(key);
        self.settle(now);
    }

    pub(super) fn take_signal(&mut self, key: PublicKey, signal: Signal) -> Result<(), Fault> {
        let Some(identity) = self.identity(key) else { return Ok(()) };
        let Some(session) = self.session(key).filter(|session| signal.number > session.signals_heard) else {
            return Ok(());
        };
        session.signals_heard += 1;
        let skipped = signal.number != session.signals_heard;
        if signal.bytes.len() > limits::SIGNAL {
            return Err(Fault::Oversized);
        }
        match session.channels.get_mut(&signal.outer) {
            // To go on past a lost signal might leave open what its sender has shut.
            _ if skipped => self.restart(key),
            None => return Err(Fault::NotMember),
            Some(channel) if channel.live => self.out.events.push_back(event(&identity.member, signal)),
            Some(channel) if channel.waiting.len() < MOST_WAITING => channel.waiting.push(signal),
            Some(_) => self.restart(key),
        }
        Ok(())
    }
}

pub(super) fn event(from: &Member, Signal { outer, topic, bytes, .. }: Signal) -> Event {
    Event::Signal { outer, from: from.clone(), topic, bytes }
}
