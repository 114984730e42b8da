//! How two ends agree on one opening. Each says its whole state, so a lost or repeated signal does no harm.
//!
//! An end that wants the aperture offers a fresh key. Once it has the other's offer too, it readies a tunnel,
//! and says so by answering. Only then does it name its services. Being answered is the cue for the handshake.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use bifrost_backoff::Backoff;
use bifrost_wire::aperture::{Allowed, Message, Offer};
use boringtun::x25519::{PublicKey, StaticSecret};

const FIRST_REPEAT: Duration = Duration::from_millis(500);
const LAST_REPEAT: Duration = Duration::from_secs(8);

/// This end's half of an opening. It lives only in memory.
pub(super) struct Opening {
    id: NonZeroU64,
    pub secret: StaticSecret,
    key: PublicKey,
}

impl Opening {
    pub fn new(id: u64, secret: [u8; 32]) -> Self {
        let secret = StaticSecret::from(secret);
        Self { id: NonZeroU64::MIN | id, key: PublicKey::from(&secret), secret }
    }
}

/// Where this end can be reached.
#[derive(Clone, Default)]
pub(super) struct Whereabouts {
    pub port: u16,
    pub endpoints: Vec<SocketAddr>,
    pub mirrored: Vec<SocketAddr>,
}

#[derive(Default)]
pub(super) struct Negotiation {
    /// Where the mesh sees the peer, while it is live.
    pub live: Option<Vec<IpAddr>>,
    pub own: Option<Opening>,
    far: Option<Offer>,
    /// The far opening for which a tunnel stands.
    standing: Option<NonZeroU64>,
    /// Whether a handshake was done with this opening's key.
    pub used: bool,
    /// Whether the tunnel has yet to learn of the far offer or addresses.
    news: bool,
    said: Option<Offer>,
    repeat: Option<(Instant, Backoff)>,
    owes_withdrawal: bool,
}

impl Negotiation {
    pub fn handle_live(&mut self, addresses: Vec<IpAddr>) {
        self.live = Some(addresses);
        self.news = true;
    }

    pub fn handle_gone(&mut self) {
        (self.live, self.far) = (None, None);
    }

    /// `None` is a withdrawal.
    pub fn handle_offer(&mut self, offer: Option<Offer>) {
        self.owes_withdrawal |= self.own.is_none() && offer.as_ref().is_some_and(|it| it.answers.is_some());
        self.news |= self.far != offer;
        self.far = offer;
    }

    /// Whether a tunnel stands that must go.
    pub fn poll_close(&mut self, wanted: bool) -> bool {
        let active = wanted && self.live.is_some();
        let stale =
            self.standing.is_some() && (!active || self.standing != self.far.as_ref().map(|it| it.opening));
        if stale {
            self.standing = None;
        }
        // An unused key is kept, or two ends that crossed would go on replacing theirs in turn.
        if !active || stale && self.used {
            (self.own, self.used) = (None, false);
        }
        stale
    }

    /// The keys of a tunnel that should be readied.
    pub fn poll_ready(&self) -> Option<(StaticSecret, PublicKey)> {
        let (own, far) = (self.own.as_ref()?, self.far.as_ref()?);
        self.standing.is_none().then(|| (own.secret.clone(), far.key.into()))
    }

    pub fn handle_ready(&mut self) {
        self.standing = self.far.as_ref().map(|it| it.opening);
        self.news = true;
    }

    pub fn stands(&self) -> bool {
        self.standing.is_some()
    }

    /// The far offer, if tunnels stand at both ends.
    pub fn agreed(&self) -> Option<&Offer> {
        let own = self.own.as_ref().filter(|_| self.stands())?;
        self.far.as_ref().filter(|far| far.answers == Some(own.id))
    }

    /// Whether there is an agreed offer that the tunnel has not seen.
    pub fn poll_news(&mut self) -> bool {
        self.agreed().is_some() && std::mem::take(&mut self.news)
    }

    /// What to tell the peer: any change at once, and the same again now and then until it is open.
    pub fn poll_signal(
        &mut self,
        at: &Whereabouts,
        services: &[Allowed],
        open: bool,
        now: Instant,
    ) -> Option<Message> {
        let owed = std::mem::take(&mut self.owes_withdrawal);
        let Some(own) = &self.own else {
            let withdraws = self.said.take().is_some() || owed;
            return (withdraws && self.live.is_some()).then_some(Message::Withdraw);
        };
        let offer = Offer {
            opening: own.id,
            key: own.key.to_bytes(),
            port: at.port,
            endpoints: at.endpoints.clone(),
            mirrored: at.mirrored.clone(),
            answers: self.standing,
            services: if self.stands() { services.to_vec() } else { Vec::new() },
        };
        let mut wait = match self.repeat {
            Some((due, wait)) if self.said.as_ref() == Some(&offer) => {
                // An open tunnel shows that the last answer arrived, but not that later changes did.
                let due = if open { due + LAST_REPEAT } else { due };
                (now >= due).then_some(wait)?
            }
            _ => Backoff::new(FIRST_REPEAT, LAST_REPEAT),
        };
        self.repeat = Some((wait.next_try(now), wait));
        self.said = Some(offer.clone());
        Some(Message::Offer(offer))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use bifrost_wire::aperture::Protocol;
    use proptest::prelude::*;

    use super::*;

    #[derive(Default)]
    struct End {
        negotiation: Negotiation,
        wanted: bool,
        inbox: VecDeque<Message>,
    }

    #[derive(Default)]
    struct Pair {
        ends: [End; 2],
        openings: u64,
        /// The pairs of openings that did a handshake.
        used: Vec<[NonZeroU64; 2]>,
    }

    impl Pair {
        /// Does what the reconciler does.
        fn reconcile(&mut self, side: usize, now: Instant) {
            let End { negotiation, wanted, .. } = &mut self.ends[side];
            negotiation.poll_close(*wanted);
            if *wanted && negotiation.live.is_some() && negotiation.own.is_none() {
                self.openings += 2;
                let id = NonZeroU64::new(self.openings).unwrap();
                negotiation.own = Some(Opening { id, secret: [0; 32].into(), key: [0; 32].into() });
            }
            if negotiation.poll_ready().is_some() {
                negotiation.handle_ready();
            }
            assert!(!negotiation.stands() || *wanted && negotiation.live.is_some());
            let service = Allowed { address: [10, 0, 0, 1].into(), protocol: Protocol::Tcp, ports: 1..=1 };
            let signal = negotiation.poll_signal(&Whereabouts::default(), &[service], false, now);
            if let Some(Message::Offer(offer)) = &signal {
                assert_eq!(offer.services.is_empty(), offer.answers.is_none());
            }
            self.ends[1 - side].inbox.extend(signal);
            if let Some(pair) = self.matched() {
                self.ends.iter_mut().for_each(|end| end.negotiation.used = true);
                let shares_a_key = |old: &[_; 2]| *old != pair && (old[0] == pair[0] || old[1] == pair[1]);
                assert!(!self.used.iter().any(shares_a_key), "a key served two openings");
                self.used.push(pair);
            }
        }

        fn matched(&self) -> Option<[NonZeroU64; 2]> {
            let [a, b] = self.ends.each_ref().map(|end| &end.negotiation);
            let pair = [a.own.as_ref()?.id, b.own.as_ref()?.id];
            ([b.standing?, a.standing?] == pair).then_some(pair)
        }

        fn deliver(&mut self, side: usize) {
            match self.ends[side].inbox.pop_front() {
                Some(Message::Offer(offer)) => self.ends[side].negotiation.handle_offer(Some(offer)),
                Some(_) => self.ends[side].negotiation.handle_offer(None),
                None => {}
            }
        }
    }

    proptest! {
        #[test]
        fn whatever_is_lost_the_ends_settle_open_exactly_when_both_want_it(
            steps in prop::collection::vec((0..2usize, 0..12u8), 0..80),
        ) {
            let (mut pair, mut now) = (Pair::default(), Instant::now());
            for (side, step) in steps {
                let end = &mut pair.ends[side];
                match step {
                    0 | 1 => end.wanted = true,
                    2 => end.wanted = false,
                    3 | 4 => end.negotiation.handle_live(Vec::new()),
                    5 => end.negotiation.handle_gone(),
                    6 => drop(end.inbox.pop_front()),
                    7 => end.negotiation = Negotiation::default(),
                    _ => pair.deliver(side),
                }
                pair.reconcile(side, now);
            }
            pair.ends.iter_mut().for_each(|end| end.negotiation.handle_live(Vec::new()));
            for _ in 0..3 {
                now += LAST_REPEAT;
                for side in (0..2).cycle().take(200) {
                    pair.deliver(side);
                    pair.reconcile(side, now);
                }
                prop_assert!(pair.ends.iter().all(|end| end.inbox.is_empty()), "the ends never fall quiet");
            }
            let both = pair.ends.iter().all(|end| end.wanted);
            prop_assert_eq!(pair.matched().is_some(), both);
            prop_assert!(pair.ends.iter().all(|end| end.negotiation.agreed().is_some() == both));
            prop_assert!(both || pair.ends.iter().all(|end| !end.negotiation.stands()));
        }
    }
}
