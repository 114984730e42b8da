//! One WireGuard session with one peer or guest: its handshakes, its timers and its path.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bifrost_backoff::Backoff;
use boringtun::noise::rate_limiter::RateLimiter;
use boringtun::noise::{Tunn, TunnResult};
use boringtun::x25519::{PublicKey, StaticSecret};

use super::frames::{self, Control, MAX_DATAGRAM, OVERHEAD};
use super::paths::{Path, Paths, SMALLEST, USUAL};
use super::socket::Outbox;
use crate::alias::Alias;
use crate::config::{Peer, Zone};
use crate::filter::Filter;
use crate::status::{PathKind, Traffic};

pub(crate) const INITIATION: u8 = 1;
const RESPONSE: u8 = 2;
const DATA: u8 = 4;
/// IPv6's minimum, which is safe for a client that cannot probe.
pub(crate) const GUEST_MTU: u16 = 1280;
/// Beyond this many handshakes a second, a sender must prove its address first.
const HANDSHAKE_LIMIT: u64 = 100;
const FIRST_RETRY: Duration = Duration::from_millis(250);
const RETRIES: Backoff = Backoff::new(FIRST_RETRY, Duration::from_secs(4));
/// Agents probe every second, and a guest's configuration has it speak every 25.
const PEER_SILENCE: Duration = Duration::from_secs(10);
const GUEST_SILENCE: Duration = Duration::from_secs(60);

/// Who is at the far end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Party {
    Peer(Peer),
    Guest { outer: String, name: String },
}

impl Party {
    pub fn outer(&self) -> &str {
        match self {
            Self::Peer(Peer { outer, .. }) | Self::Guest { outer, .. } => outer,
        }
    }

    fn name(&self) -> &str {
        match self {
            Self::Peer(Peer { member: name, .. }) | Self::Guest { name, .. } => name,
        }
    }
}

/// The keys of one opening. Making them into a session takes a while, so it is done outside the plane's lock.
pub(crate) struct Session {
    noise: Tunn,
    limiter: Arc<RateLimiter>,
    /// Tells this tunnel's datagrams from the others'.
    pub index: u32,
    /// Whether this end goes first when both could.
    leads: bool,
}

impl Session {
    pub fn new(secret: StaticSecret, far: PublicKey, index: u32) -> Self {
        let (near, index) = (PublicKey::from(&secret), index & 0xff_ffff);
        let limiter = Arc::new(RateLimiter::new(&near, HANDSHAKE_LIMIT));
        let noise = Tunn::new(secret, far, None, None, index, Some(limiter.clone()));
        Self { noise, limiter, index, leads: near.as_bytes() < far.as_bytes() }
    }
}

pub(crate) struct Tunnel {
    pub party: Party,
    pub far: Zone,
    pub alias: Option<Alias>,
    pub filter: Filter,
    pub session: Session,
    pub traffic: Traffic,
    reach: Reach,
    /// When the far end last proved itself. `None` while it is silent, and then nothing is sent but handshakes.
    heard: Option<Instant>,
    /// When to start the next handshake, and how long to wait after that.
    retry: Option<(Instant, Backoff)>,
}

enum Reach {
    Probed(Paths),
    /// A stock client is wherever it last spoke from.
    Roaming(Option<SocketAddr>),
}

/// What a datagram held.
pub(crate) enum Opened {
    /// It is not this tunnel's, or not authentic.
    Refused,
    /// A handshake, a keepalive or a probe.
    Upkeep,
    /// A packet of this length, not yet filtered.
    Packet(usize),
}

impl Tunnel {
    pub fn new(
        party: Party,
        far: Zone,
        alias: Option<Alias>,
        filter: Filter,
        session: Session,
        now: Instant,
    ) -> Self {
        let reach = match party {
            Party::Peer(_) => Reach::Probed(Paths::new(now)),
            Party::Guest { .. } => Reach::Roaming(None),
        };
        Self {
            party,
            far,
            alias,
            filter,
            session,
            traffic: Traffic::default(),
            reach,
            heard: None,
            retry: None,
        }
    }

    pub fn is_up(&self) -> bool {
        self.heard.is_some()
    }

    /// Whether this room's packets for `address` belong here.
    #[inline]
    pub fn leads_to(&self, address: IpAddr) -> bool {
        match (address, self.alias) {
            (IpAddr::V4(address), Some(alias)) => alias.seen_as.contains(&address),
            (IpAddr::V4(_), None) => matches!(self.party, Party::Guest { .. }) && self.far.contains(address),
            (IpAddr::V6(_), _) => self.far.contains(address),
        }
    }

    /// Learns where the far end may be, and starts a handshake if there has been none.
    pub fn call(&mut self, endpoints: &[(SocketAddr, PathKind)], now: Instant, outbox: &mut Outbox) {
        match &mut self.reach {
            Reach::Probed(paths) => {
                endpoints.iter().for_each(|(at, kind)| paths.add(Path::Udp(*at), *kind, now))
            }
            Reach::Roaming(endpoint) => *endpoint = endpoints.first().map(|(at, _)| *at),
        }
        if self.is_up() {
            self.probe(now, outbox);
        } else if self.retry.is_none() && self.traffic.handshakes > 0 {
            // The far end was quicker, and has been answered.
            self.retry = Some((now + FIRST_RETRY, RETRIES));
        } else if self.retry.is_none() {
            self.initiate(RETRIES, now, outbox);
        }
    }

    /// The largest packet that crosses in one datagram.
    #[inline]
    pub fn mtu(&self) -> usize {
        self.path().map_or(SMALLEST, |(_, size)| size) - OVERHEAD
    }

    /// The MTU to announce for a new connection, which will outlast a poor or unmeasured path.
    pub fn lasting_mtu(&self) -> usize {
        match &self.reach {
            Reach::Probed(paths) => {
                (paths.current().size().unwrap_or(USUAL) - OVERHEAD).max(GUEST_MTU.into())
            }
            Reach::Roaming(_) => GUEST_MTU.into(),
        }
    }

    /// Encrypts and sends a packet that the filter has passed.
    #[inline]
    pub fn send(&mut self, packet: &[u8], outbox: &mut Outbox) {
        let len = packet.len() + OVERHEAD;
        let Some((path, size)) = self.path().filter(|_| len <= MAX_DATAGRAM) else { return };
        self.traffic.sent_bytes += packet.len() as u64;
        match path {
            Path::Udp(to) if len <= size => outbox.queue(to, len, |buffer| self.seal(packet, buffer)),
            _ => self.send_now(packet, path, size, outbox),
        }
    }

    /// Decrypts a datagram into `buffer`, which holds [`MAX_DATAGRAM`] bytes.
    #[inline]
    pub fn open(
        &mut self,
        from: Path,
        datagram: &[u8],
        buffer: &mut [u8],
        now: Instant,
        outbox: &mut Outbox,
    ) -> Opened {
        let address = match (from, &self.reach) {
            (Path::Udp(from), _) => from.ip(),
            (Path::Relay, Reach::Probed(_)) => IpAddr::from([0; 4]),
            (Path::Relay, Reach::Roaming(_)) => return Opened::Refused,
        };
        let packet: &[u8] = match self.session.noise.decapsulate(Some(address), datagram, buffer) {
            TunnResult::Err(_) => return Opened::Refused,
            TunnResult::WriteToTunnelV4(packet, _) | TunnResult::WriteToTunnelV6(packet, _) => packet,
            TunnResult::Done if datagram[0] == DATA => &[],
            TunnResult::Done => return Opened::Upkeep,
            TunnResult::WriteToNetwork(reply) => {
                outbox.send(from, self.party.name(), reply);
                self.traffic.handshakes += u64::from(matches!(reply[0], RESPONSE | DATA));
                // Only a response proves that the far end holds a session. An initiation can be replayed.
                if reply[0] != DATA {
                    return Opened::Upkeep;
                }
                &[]
            }
        };
        let was_silent = self.heard.replace(now).is_none();
        self.retry = None;
        let control = Control::decode(packet);
        match (&mut self.reach, from) {
            (Reach::Roaming(endpoint), Path::Udp(from)) => *endpoint = Some(from),
            (Reach::Probed(paths), _) if was_silent || control.is_some() => {
                if was_silent {
                    paths.handle_handshake(from, now);
                }
                match control {
                    Some(Control::Echo(probe)) => paths.handle_echo(probe, now),
                    Some(Control::Probe(probe)) => {
                        paths.add(from, PathKind::Punched, now);
                        self.send_now(&Control::Echo(probe).encode(), from, MAX_DATAGRAM, outbox);
                    }
                    None => {}
                }
                self.probe(now, outbox);
            }
            _ => {}
        }
        if packet.is_empty() || control.is_some() { Opened::Upkeep } else { Opened::Packet(packet.len()) }
    }

    pub fn tick(&mut self, rekey_after: Duration, now: Instant, outbox: &mut Outbox) {
        let is_peer = matches!(self.reach, Reach::Probed(_));
        let mut buffer = [0; MAX_DATAGRAM];
        self.session.limiter.reset_count();
        if let TunnResult::WriteToNetwork(datagram) = self.session.noise.update_timers(&mut buffer) {
            self.send_upkeep(datagram, outbox);
        }
        let age = self.session.noise.time_since_last_handshake();
        let silence = if is_peer { PEER_SILENCE } else { GUEST_SILENCE };
        if self.heard.is_some_and(|heard| age.is_none() || now > heard + silence) {
            self.heard = None;
            self.retry = Some((now, RETRIES));
        }
        match self.retry {
            // A guest that does not answer has left, and calls when it returns.
            Some((_, wait)) if !is_peer && wait.is_longest() => {}
            Some((due, wait)) if now >= due => self.initiate(wait, now, outbox),
            _ => {}
        }
        if !self.is_up() {
            return;
        }
        // After crossed handshakes each end may take itself for the responder, and then boringtun rekeys at
        // neither until the session has expired.
        let due = if self.session.leads { rekey_after } else { rekey_after + rekey_after / 8 };
        if is_peer
            && age.is_some_and(|age| age >= due)
            && let TunnResult::WriteToNetwork(datagram) =
                self.session.noise.format_handshake_initiation(&mut buffer, false)
        {
            self.send_upkeep(datagram, outbox);
        }
        self.probe(now, outbox);
    }

    pub fn report(&self, now: Instant) -> Traffic {
        let endpoint = match self.path() {
            Some((Path::Udp(endpoint), _)) => Some(endpoint),
            _ => None,
        };
        let (path, rtt) = match &self.reach {
            Reach::Probed(paths) => (paths.current().kind, paths.current().rtt),
            Reach::Roaming(_) => (PathKind::Direct, None),
        };
        Traffic {
            path: self.is_up().then_some(path),
            endpoint,
            rtt_us: rtt.map(|rtt| rtt.as_micros() as u64),
            mtu: self.is_up().then(|| self.mtu()),
            flows: self.filter.flows().count(now),
            ..self.traffic
        }
    }

    pub fn is_relayed(&self) -> bool {
        matches!(self.path(), Some((Path::Relay, _)))
    }

    /// The path in use, and the largest datagram that it carries.
    #[inline]
    pub fn path(&self) -> Option<(Path, usize)> {
        match &self.reach {
            Reach::Probed(paths) => Some((paths.current().path, paths.current().size().unwrap_or(SMALLEST))),
            Reach::Roaming(endpoint) => endpoint.map(|at| (Path::Udp(at), usize::from(GUEST_MTU) + OVERHEAD)),
        }
    }

    fn initiate(&mut self, mut wait: Backoff, now: Instant, outbox: &mut Outbox) {
        self.retry = Some((wait.next_try(now), wait));
        let mut buffer = [0; MAX_DATAGRAM];
        if let TunnResult::WriteToNetwork(datagram) =
            self.session.noise.format_handshake_initiation(&mut buffer, true)
        {
            self.send_upkeep(datagram, outbox);
        }
    }

    /// On the path in use, or on every path while none is known to work.
    fn send_upkeep(&self, datagram: &[u8], outbox: &mut Outbox) {
        let send = |path| outbox.send(path, self.party.name(), datagram);
        match &self.reach {
            Reach::Probed(paths) if !self.is_up() => paths.all().for_each(send),
            _ => self.path().map(|(path, _)| path).into_iter().for_each(send),
        }
    }

    fn probe(&mut self, now: Instant, outbox: &mut Outbox) {
        let Reach::Probed(paths) = &mut self.reach else { return };
        for (path, probe) in paths.poll_probes(now) {
            self.send_now(&Control::Probe(probe).encode(), path, MAX_DATAGRAM, outbox);
        }
    }

    fn send_now(&mut self, packet: &[u8], path: Path, size: usize, outbox: &mut Outbox) {
        let mut buffer = [0; MAX_DATAGRAM];
        if !self.seal(packet, &mut buffer) {
            return;
        }
        let datagram = &buffer[..packet.len() + OVERHEAD];
        if datagram.len() <= size || matches!(self.reach, Reach::Roaming(_)) {
            outbox.send(path, self.party.name(), datagram);
        } else {
            frames::pieces(datagram, size).for_each(|piece| outbox.send(path, self.party.name(), &piece));
        }
    }

    /// Without a session boringtun queues the packet. That queue is never drained, since the aperture may have
    /// narrowed by then.
    #[inline]
    fn seal(&mut self, packet: &[u8], buffer: &mut [u8]) -> bool {
        self.is_up()
            && matches!(
                self.session.noise.encapsulate(packet, buffer),
                TunnResult::WriteToNetwork([DATA, ..])
            )
    }
}
