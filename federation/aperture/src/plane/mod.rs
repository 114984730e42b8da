//! The data plane: every tunnel, and the way of a packet through them.
//!
//! A packet is read, judged and written under one lock, and nothing is left in a buffer when the lock is released.
//! So once a caller has taken the lock and shut a tunnel, no packet passes it.

pub(crate) mod frames;
pub(crate) mod interface;
mod paths;
pub(crate) mod pump;
pub(crate) mod socket;
pub(crate) mod tunnel;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use bifrost_wire::aperture::Allowed;

use self::frames::{Joiner, MAX_DATAGRAM};
use self::interface::Interface;
pub(crate) use self::paths::Path;
use self::socket::Outbox;
use self::tunnel::{INITIATION, Opened, Party, Session, Tunnel};
use crate::Link;
use crate::alias::Alias;
use crate::config::{Config, Peer, Wanted, Zone};
use crate::filter::{Filter, Flows, Side, Way};
use crate::packet::coalesce::Coalescer;
use crate::packet::offload::{self, Pending};
use crate::packet::rewrite::{self, Field};
use crate::packet::{Body, Packet, SYN, array, checksum};
use crate::reconciler::Command;
use crate::status::PathKind;

/// How long flows that a closing cut can still resume.
const RESUMABLE: Duration = Duration::from_secs(300);

pub(crate) struct Plane {
    config: Config,
    wanted: Vec<Wanted>,
    tunnels: Vec<Tunnel>,
    closed: BTreeMap<Party, Closed>,
    pub interface: Option<Arc<Interface>>,
    pub outbox: Outbox,
    /// The tokens of neighbours that asked where their datagrams come from.
    pub mirror_tokens: Vec<u64>,
    inbox: Coalescer,
    joiner: Joiner,
    reconciler: Sender<Command>,
}

/// What outlives a tunnel, for the next opening.
struct Closed {
    at: Instant,
    flows: Flows,
    path: Option<Path>,
}

impl Plane {
    pub fn new(config: Config, link: Arc<dyn Link>, reconciler: Sender<Command>) -> Self {
        Self {
            config,
            wanted: Vec::new(),
            tunnels: Vec::new(),
            closed: BTreeMap::new(),
            interface: None,
            outbox: Outbox::new(link),
            mirror_tokens: Vec::new(),
            inbox: Coalescer::new(),
            joiner: Joiner::default(),
            reconciler,
        }
    }

    /// Shuts every tunnel of an outer name that is not wanted, and narrows or widens the others.
    pub fn want(&mut self, wanted: &[Wanted]) {
        self.wanted = wanted.to_vec();
        self.close_if(|tunnel| !wanted.iter().any(|it| it.outer == tunnel.party.outer()));
        for tunnel in &mut self.tunnels {
            if let Some(near) = near_side(self.config.zone, wanted, &tunnel.party) {
                *tunnel.filter.sides().0 = near;
            }
        }
    }

    /// Shuts every tunnel whose ends are no longer what they were.
    pub fn configure(&mut self, config: &Config) {
        let moved = self.config.zone != config.zone;
        self.close_if(|tunnel| moved || !is_configured(config, &tunnel.party, tunnel.far));
        self.config = config.clone();
    }

    /// Returns false if the tunnel ceased to be wanted while it was being prepared.
    pub fn open(&mut self, party: Party, far: Zone, alias: Option<Alias>, session: Session) -> bool {
        let Some(near) = near_side(self.config.zone, &self.wanted, &party) else { return false };
        if !is_configured(&self.config, &party, far) {
            return false;
        }
        let now = Instant::now();
        self.closed.retain(|_, closed| now < closed.at + RESUMABLE);
        let (flows, path) = self.closed.remove(&party).map(|it| (it.flows, it.path)).unwrap_or_default();
        let filter = Filter::new(near, Side::bare(far), flows);
        let mut tunnel = Tunnel::new(party, far, alias, filter, session, now);
        // A stock client would take 15 s to notice that its session is gone.
        if let (Party::Guest { .. }, Some(Path::Udp(endpoint))) = (&tunnel.party, path) {
            tunnel.call(&[(endpoint, PathKind::Direct)], now, &mut self.outbox);
        }
        self.tunnels.push(tunnel);
        true
    }

    /// The far end stands ready, at one of these endpoints, and offers these services.
    pub fn call(&mut self, party: &Party, services: &[Allowed], endpoints: &[(SocketAddr, PathKind)]) {
        for tunnel in self.tunnels.iter_mut().filter(|tunnel| tunnel.party == *party) {
            tunnel.filter.sides().1.services = services.to_vec();
            tunnel.call(endpoints, Instant::now(), &mut self.outbox);
        }
    }

    pub fn close_if(&mut self, shut: impl Fn(&Tunnel) -> bool) {
        let at = Instant::now();
        for tunnel in self.tunnels.extract_if(.., |tunnel| shut(tunnel)) {
            let path = tunnel.path().map(|(path, _)| path);
            self.closed.insert(tunnel.party, Closed { at, flows: tunnel.filter.into_flows(), path });
        }
    }

    /// Shuts a tunnel, and ends its flows for good.
    pub fn forget(&mut self, party: &Party) {
        self.tunnels.retain(|tunnel| tunnel.party != *party);
        self.closed.remove(party);
    }

    /// The members of every outer name that is wanted.
    pub fn wanted_peers(&self) -> BTreeSet<&Peer> {
        let peers = self.config.peers.iter().map(|(peer, _)| peer);
        peers.filter(|peer| self.wanted.iter().any(|it| it.outer == peer.outer)).collect()
    }

    pub fn tunnels(&self) -> &[Tunnel] {
        &self.tunnels
    }

    pub fn tunnel(&self, party: &Party) -> Option<&Tunnel> {
        self.tunnels.iter().find(|tunnel| tunnel.party == *party)
    }

    /// Takes a packet that the kernel routed to the interface.
    pub fn handle_packet(&mut self, bytes: &mut [u8], pending: Pending, now: Instant) {
        let Some(mut packet) = Packet::parse(bytes) else { return };
        let addressed = packet.ip.destination;
        let Some(first) = self.tunnels.iter().position(|tunnel| tunnel.leads_to(addressed)) else { return };
        if let Some(alias) = self.tunnels[first].alias.filter(|_| addressed.is_ipv4()) {
            rewrite::translate(bytes, &packet, Field::Destination, alias.real);
            let Some(translated) = Packet::parse(bytes) else { return };
            packet = translated;
        }
        // Two rooms may share several outer names, and each has its own tunnel.
        let carrier = self.tunnels[first..].iter_mut().find_map(|tunnel| {
            (tunnel.leads_to(addressed) && tunnel.is_up() && tunnel.filter.admits(Way::Out, &packet, now))
                .then_some(tunnel)
        });
        let Some(tunnel) = carrier else {
            self.tunnels[first].traffic.refused_packets += 1;
            return;
        };

        if pending == Pending::Checksum && matches!(packet.body, Body::Transport { .. }) {
            checksum::seal(&packet.ip, bytes);
        }
        // TCP can be cut anywhere, so it always fits the path, whatever size the devices agreed on.
        let mtu = tunnel.mtu();
        let size = match (pending, packet.tcp()) {
            (Pending::Segments(size), Some((_, headers_len))) => size.min(mtu - headers_len),
            (Pending::Segments(size), None) => size,
            (_, Some((flags, headers_len)))
                if bytes.len() > mtu && flags & SYN == 0 && checksum::is_valid(&packet.ip, bytes) =>
            {
                mtu - headers_len
            }
            _ => {
                rewrite::clamp_segment_size(bytes, &packet, tunnel.lasting_mtu());
                return tunnel.send(bytes, &mut self.outbox);
            }
        };
        offload::segment(bytes, &packet, size, |segment| tunnel.send(segment, &mut self.outbox));
    }

    /// Takes a datagram from the socket or the relay.
    pub fn handle_datagram(&mut self, from: Path, datagram: &[u8], now: Instant) {
        if datagram.len() > MAX_DATAGRAM {
            return;
        }
        if datagram.first() == Some(&frames::PIECE) {
            let is_open = |index| self.tunnels.iter().any(|tunnel| tunnel.session.index == index);
            if let Some(whole) = self.joiner.add(from, datagram, is_open) {
                self.handle_wireguard(from, &whole, now);
            }
        } else if let (Some(token), Path::Udp(from)) = (frames::mirror_token(datagram), from) {
            // Each token is answered once, so nobody can flood the reconciler.
            if let Some(index) = self.mirror_tokens.iter().position(|known| *known == token) {
                self.mirror_tokens.swap_remove(index);
                let _ = self.reconciler.send(Command::Mirrored(token, from));
            }
        } else {
            self.handle_wireguard(from, datagram, now);
        }
    }

    fn handle_wireguard(&mut self, from: Path, datagram: &[u8], now: Instant) {
        if !(frames::OVERHEAD..=MAX_DATAGRAM).contains(&datagram.len()) {
            return;
        }
        // An initiation names no receiver, but its MAC fits only one tunnel's key.
        let receiver = |at| Some(u32::from_le_bytes(array(datagram, at)) >> 8);
        let index = match datagram[0] {
            INITIATION => None,
            2 => receiver(8),
            _ => receiver(4),
        };
        for tunnel in self.tunnels.iter_mut().filter(|it| index.is_none_or(|index| index == it.session.index))
        {
            let was_up = tunnel.is_up();
            let buffer = self.inbox.space(MAX_DATAGRAM, &self.interface);
            match tunnel.open(from, datagram, buffer, now, &mut self.outbox) {
                Opened::Refused => continue,
                Opened::Upkeep => {}
                Opened::Packet(len) => match admit(tunnel, &mut buffer[..len], now) {
                    Some(packet) => {
                        tunnel.traffic.received_bytes += len as u64;
                        self.inbox.push(len, &packet, &self.interface);
                    }
                    None => tunnel.traffic.refused_packets += 1,
                },
            }
            if tunnel.is_up() != was_up {
                let _ = self.reconciler.send(Command::Look);
            }
            return;
        }
    }

    pub fn tick(&mut self, rekey_after: Duration, now: Instant) {
        for tunnel in &mut self.tunnels {
            let was_up = tunnel.is_up();
            tunnel.tick(rekey_after, now, &mut self.outbox);
            if tunnel.is_up() != was_up {
                let _ = self.reconciler.send(Command::Look);
            }
        }
    }

    /// Must be called before the lock is released.
    pub fn flush(&mut self) {
        self.inbox.flush(&self.interface);
        self.outbox.flush();
    }
}

/// Judges a packet from the far end, and gives its source the alias that this room knows it by.
#[inline]
fn admit(tunnel: &mut Tunnel, bytes: &mut [u8], now: Instant) -> Option<Packet> {
    let packet = Packet::parse(bytes).filter(|packet| tunnel.filter.admits(Way::In, packet, now))?;
    match (tunnel.alias, &tunnel.party) {
        _ if packet.ip.source.is_ipv6() => Some(packet),
        (Some(alias), _) => {
            rewrite::translate(bytes, &packet, Field::Source, alias.seen_as);
            Packet::parse(bytes)
        }
        (None, Party::Guest { .. }) => Some(packet),
        (None, Party::Peer(_)) => None,
    }
}

fn near_side(zone: Zone, wanted: &[Wanted], party: &Party) -> Option<Side> {
    let wanted = wanted.iter().find(|wanted| wanted.outer == party.outer())?;
    Some(Side { zone, services: wanted.services.clone(), clients: wanted.clients.clone() })
}

fn is_configured(config: &Config, party: &Party, far: Zone) -> bool {
    match party {
        Party::Peer(peer) => config.peers.iter().any(|(known, zone)| known == peer && *zone == far),
        Party::Guest { .. } => true,
    }
}
