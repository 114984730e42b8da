//! One far key: its connections, which of them carries the session, and which have had their day.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use libp2p::{PeerId, core::transport::ListenerId, swarm::ConnectionId};

use crate::{Admission, Route, session::Session, streams::Streams};

pub(crate) const HEARTBEAT: Duration = Duration::from_secs(1);
/// After this silence a replacement is dialled. A transport that has backed off recovers more slowly.
const SUSPECT_AFTER: Duration = Duration::from_secs(4);
const DEAD_AFTER: Duration = Duration::from_secs(12);
/// Long enough for a better connection to prove itself, and for hole punching to finish.
const SPARE_FOR: Duration = Duration::from_secs(3);

pub(crate) struct Link {
    pub(crate) id: ConnectionId,
    pub(crate) route: Route,
    pub(crate) streams: Streams,
    pub(crate) opened: Instant,
    pub(crate) heard: Instant,
    pub(crate) hello_sent: bool,
    pub(crate) hello_received: bool,
}

impl Link {
    pub(crate) fn is_suspect(&self, now: Instant) -> bool {
        now - self.heard > SUSPECT_AFTER
    }

    /// Lower is better.
    fn rank(&self, now: Instant) -> (bool, u8, Instant) {
        let kind = match self.route {
            Route::Quic(_) => 0,
            Route::Tcp(_) => 1,
            Route::Relayed(_) => 2,
        };
        (self.is_suspect(now), kind, self.opened)
    }
}

/// How well a peer is connected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Missing,
    Relayed,
    Direct,
}

pub(crate) enum Standing {
    Stranger,
    Admitted(Admission),
    /// Its connections stay until then, so that our last words get out.
    Dismissed(Instant),
}

pub(crate) struct Peer {
    pub(crate) id: PeerId,
    pub(crate) standing: Standing,
    pub(crate) links: Vec<Link>,
    pub(crate) carrier: Option<ConnectionId>,
    pub(crate) session: Session,
    pub(crate) our_session: u64,
    pub(crate) their_session: Option<u64>,
    pub(crate) round_trip: Option<Duration>,
    pub(crate) outside: Vec<SocketAddr>,
    /// The stamp of the caller's ping that is not yet answered.
    pub(crate) asked: Option<u64>,
    /// Our reservation with it as a relay.
    pub(crate) reservation: Option<ListenerId>,
}

impl Peer {
    pub(crate) fn new(id: PeerId) -> Self {
        Self {
            id,
            standing: Standing::Stranger,
            links: Vec::new(),
            carrier: None,
            session: Session::default(),
            our_session: rand::random(),
            their_session: None,
            round_trip: None,
            outside: Vec::new(),
            asked: None,
            reservation: None,
        }
    }

    pub(crate) fn admission(&self) -> Option<&Admission> {
        match &self.standing {
            Standing::Admitted(admission) => Some(admission),
            _ => None,
        }
    }

    pub(crate) fn carrier(&self) -> Option<&Link> {
        self.links.iter().find(|link| Some(link.id) == self.carrier)
    }

    pub(crate) fn reach(&self, now: Instant) -> Reach {
        match self.carrier().filter(|link| !link.is_suspect(now)).map(|link| link.route) {
            None => Reach::Missing,
            Some(Route::Relayed(_)) => Reach::Relayed,
            Some(_) => Reach::Direct,
        }
    }

    /// Moves the session to the best connection. Returns whether it moved.
    pub(crate) fn choose_carrier(&mut self, now: Instant) -> bool {
        let best = self.links.iter().filter(|link| link.streams.is_open()).min_by_key(|link| link.rank(now));
        let Some(best) = best.filter(|best| Some(best.id) != self.carrier) else { return false };
        for frame in self.session.unacknowledged() {
            best.streams.control.push(frame.clone());
        }
        self.carrier = Some(best.id);
        true
    }

    /// The connections to close. Only one end may `prune` spares, or each could close the other's choice.
    pub(crate) fn spent(&self, prune: bool, now: Instant) -> Vec<ConnectionId> {
        let settled = |link: &Link| now - link.opened > SPARE_FOR;
        let prune = prune && self.carrier().is_some_and(|link| settled(link) && !link.is_suspect(now));
        let dismissed = matches!(self.standing, Standing::Dismissed(until) if until <= now);
        let spare = |link: &Link| prune && settled(link) && Some(link.id) != self.carrier;
        let spent =
            self.links.iter().filter(|link| dismissed || spare(link) || now - link.heard > DEAD_AFTER);
        spent.map(|link| link.id).collect()
    }
}
