//! Carries out each peer's negotiation: its tunnel, its signals and its events.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bifrost_wire::aperture::{MAX_SERVICES, Message};
use ipnet::IpNet;

use super::negotiation::{Negotiation, Opening, Whereabouts};
use super::reflexive::{MAX_ASKED, Reflexive};
use super::{Reconciler, random, route};
use crate::alias::{self, Alias};
use crate::config::{Config, Peer, Wanted, Zone};
use crate::plane::frames;
use crate::plane::interface::{MTU, Route};
use crate::plane::tunnel::Party;
use crate::status::{ApertureStatus, Event, Problem, State};

/// How long a tunnel may stay relayed before neighbours are asked to help punch a hole.
const DIRECT_PATIENCE: Duration = Duration::from_millis(200);
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(5);

/// All that is known of one peer.
pub(super) struct Slot {
    zone: Zone,
    alias: Option<Alias>,
    pub negotiation: Negotiation,
    pub reflexive: Reflexive,
    /// Whether the last event was `Opened`.
    open: bool,
    /// Since when its tunnel has been relayed or silent.
    indirect: Option<Instant>,
}

impl Slot {
    pub fn new(zone: Zone) -> Self {
        let (negotiation, reflexive) = Default::default();
        Self { zone, alias: None, negotiation, reflexive, open: false, indirect: None }
    }

    /// The routes that its tunnel needs, if one stands.
    pub fn routes(&self, near: &Zone) -> Vec<Route> {
        if self.negotiation.stands() { self.all_routes(near) } else { Vec::new() }
    }

    fn all_routes(&self, near: &Zone) -> Vec<Route> {
        let ranges = [Some(IpNet::V6(self.zone.prefix)), self.alias.map(|alias| IpNet::V4(alias.seen_as))];
        ranges.into_iter().flatten().map(|to| route(near, to, MTU)).collect()
    }
}

impl Reconciler {
    pub(super) fn configure(&mut self, config: Config, now: Instant) {
        let moved = self.config.zone != config.zone;
        let mut old = std::mem::take(&mut self.slots);
        for (peer, slot) in &mut old {
            if moved || !config.peers.iter().any(|(known, zone)| known == peer && *zone == slot.zone) {
                self.reconcile_peer(peer, slot, None, &Whereabouts::default(), now);
            }
        }
        for (peer, zone) in &config.peers {
            let slot = old.remove(peer).map_or_else(|| Slot::new(*zone), |slot| Slot { zone: *zone, ..slot });
            self.slots.insert(peer.clone(), slot);
        }
        self.aliases.retain(|member, alias| {
            config.peers.iter().any(|(peer, zone)| peer.member == *member && zone.v4 == Some(alias.real))
        });
        if moved {
            self.host.keep_only(&[]);
        }
        self.config = config;
    }

    pub(super) fn handle_signal(&mut self, from: &Peer, message: Message, now: Instant) {
        let Some(slot) = self.slots.get_mut(from) else { return };
        match message {
            Message::Withdraw => slot.negotiation.handle_offer(None),
            Message::Offer(offer) => slot.negotiation.handle_offer(Some(offer)),
            Message::AskMirror(token) => {
                slot.reflexive.serve(token, now);
                let tokens =
                    self.slots.values().filter_map(|slot| slot.reflexive.served_token(now)).collect();
                self.plane.lock().mirror_tokens = tokens;
                if let Ok(port) = self.host.listen() {
                    self.link.signal(from, Message::Mirror(port).encode());
                }
            }
            Message::Mirror(port) => {
                let Some(token) = slot.reflexive.own_token() else { return };
                // NATs are IPv4's.
                for address in slot.negotiation.live.iter().flatten().filter(|it| it.to_canonical().is_ipv4())
                {
                    self.host.send(SocketAddr::new(*address, port), &frames::mirror(token));
                }
            }
            Message::Seen(seen) => slot.reflexive.seen = slot.reflexive.own_token().map(|_| seen),
        }
    }

    pub(super) fn report_reflexive(&self, token: u64, from: SocketAddr, now: Instant) {
        for (peer, _) in self.slots.iter().filter(|(_, slot)| slot.reflexive.served_token(now) == Some(token))
        {
            self.link.signal(peer, Message::Seen(from).encode());
        }
    }

    pub(super) fn reconcile_peers(&mut self, now: Instant) -> (Vec<ApertureStatus>, Vec<Problem>) {
        let whereabouts = self.whereabouts(now);
        let (mut slots, wanted) = (std::mem::take(&mut self.slots), std::mem::take(&mut self.wanted));
        let (mut apertures, mut problems) = (Vec::new(), Vec::new());
        for (peer, slot) in &mut slots {
            let wanted = wanted.iter().find(|wanted| wanted.outer == peer.outer);
            self.reconcile_peer(peer, slot, wanted.filter(|_| whereabouts.port != 0), &whereabouts, now);
            if wanted.is_some() {
                apertures.push(describe(peer, slot));
                problems.extend(diagnose(peer, slot, now));
            }
        }
        problems.extend(wanted.iter().filter(|it| it.services.len() > MAX_SERVICES).map(|it| Problem {
            problem: format!(
                "`{}` allows more than {MAX_SERVICES} services here, and the rest stay shut",
                it.outer
            ),
            remedy: "Join neighbouring ports into ranges, or narrow `allows`.".into(),
        }));
        (self.slots, self.wanted) = (slots, wanted);
        self.ask_neighbours(now);
        (apertures, problems)
    }

    /// The port is 0 if there is no socket.
    fn whereabouts(&mut self, now: Instant) -> Whereabouts {
        if self.wanted.is_empty() {
            return Whereabouts::default();
        }
        let port =
            self.host.listen().unwrap_or_else(|problem| self.attempt(now, |_| Err(problem)).unwrap_or(0));
        let endpoints: Vec<_> =
            self.host.addresses(&self.config.zone, now).map(|it| (it, port).into()).collect();
        let seen = self.slots.values().filter_map(|slot| slot.reflexive.seen);
        let mut mirrored: Vec<_> = seen.filter(|seen| !endpoints.contains(seen)).collect();
        mirrored.sort();
        mirrored.dedup();
        Whereabouts { port, endpoints, mirrored }
    }

    fn reconcile_peer(
        &mut self,
        peer: &Peer,
        slot: &mut Slot,
        wanted: Option<&Wanted>,
        at: &Whereabouts,
        now: Instant,
    ) {
        let party = Party::Peer(peer.clone());
        if slot.negotiation.poll_close(wanted.is_some()) {
            self.plane.lock().close_if(|tunnel| tunnel.party == party);
            self.announce(peer, slot, false);
        }
        if wanted.is_some() && slot.negotiation.live.is_some() && slot.negotiation.own.is_none() {
            slot.negotiation.own =
                self.attempt(now, |_| Ok(Opening::new(u64::from_ne_bytes(random()?), random()?)));
        }
        if let Some(keys) = slot.negotiation.poll_ready() {
            slot.alias = self.alias(&peer.member, &slot.zone);
            if self.ready(
                party.clone(),
                slot.zone,
                slot.alias,
                &slot.all_routes(&self.config.zone),
                keys,
                now,
            ) {
                slot.negotiation.handle_ready();
            }
        }
        if slot.negotiation.poll_news()
            && let (Some(offer), Some(seen)) = (slot.negotiation.agreed(), &slot.negotiation.live)
        {
            let endpoints = self.host.candidates(offer, seen, [&self.config.zone, &slot.zone]);
            self.plane.lock().call(&party, &offer.services, &endpoints);
        }
        // After the handshake has left, so that the peer need not begin a second.
        let services = wanted.map(|wanted| wanted.services.as_slice()).unwrap_or_default();
        if let Some(message) = slot.negotiation.poll_signal(at, services, slot.open, now) {
            self.link.signal(peer, message.encode());
        }

        if !slot.negotiation.stands() {
            slot.indirect = None;
            return;
        }
        let (up, relayed) =
            self.plane.lock().tunnel(&party).map_or((false, false), |it| (it.is_up(), it.is_relayed()));
        slot.negotiation.used |= up;
        slot.indirect = (relayed || !up).then(|| slot.indirect.unwrap_or(now));
        self.announce(peer, slot, up && slot.negotiation.agreed().is_some());
    }

    fn announce(&self, peer: &Peer, slot: &mut Slot, open: bool) {
        if std::mem::replace(&mut slot.open, open) == open {
            return;
        }
        let Peer { outer, member } = peer.clone();
        self.link.event(match open {
            true => Event::Opened { outer, member, alias: slot.alias },
            false => Event::Closed { outer, member },
        });
    }

    fn alias(&mut self, member: &str, far: &Zone) -> Option<Alias> {
        let real = far.v4.filter(|_| self.config.zone.v4.is_some())?;
        if !self.aliases.contains_key(member) {
            let seen_as = alias::allot(member, real.prefix_len(), &self.taken_ranges())?;
            self.aliases.insert(member.into(), Alias { real, seen_as });
        }
        self.aliases.get(member).copied()
    }

    /// While some tunnel has no direct path, asks a few neighbours where this socket seems to be.
    fn ask_neighbours(&mut self, now: Instant) {
        if !self.slots.values().any(|slot| slot.negotiation.stands()) {
            return self.slots.values_mut().for_each(|slot| slot.reflexive.stop_asking());
        }
        if !self.slots.values().any(|slot| slot.indirect.is_some_and(|since| now >= since + DIRECT_PATIENCE))
        {
            return;
        }
        let is_direct =
            |slot: &Slot| slot.negotiation.live.as_ref().is_some_and(|addresses| !addresses.is_empty());
        let mut neighbours: Vec<_> = self.slots.iter_mut().filter(|(_, slot)| is_direct(slot)).collect();
        // A shorter path is a place higher in the tree, which is likelier to stand outside the NAT.
        neighbours.sort_by_key(|(peer, _)| peer.member.len());
        for (peer, slot) in
            neighbours.into_iter().take(MAX_ASKED).filter(|(_, slot)| slot.reflexive.is_due(now))
        {
            if let Ok(token) = random().map(u64::from_ne_bytes) {
                slot.reflexive.ask(token, now);
                self.link.signal(peer, Message::AskMirror(token).encode());
            }
        }
    }
}

fn describe(peer: &Peer, slot: &Slot) -> ApertureStatus {
    let state = match (slot.open, slot.negotiation.stands()) {
        (true, _) => State::Open,
        (false, true) => State::Opening,
        (false, false) => State::Waiting,
    };
    ApertureStatus { state, alias: slot.alias, ..ApertureStatus::waiting(peer) }
}

fn diagnose(Peer { outer, member }: &Peer, slot: &Slot, now: Instant) -> Option<Problem> {
    if !slot.open && slot.indirect.is_some_and(|since| now >= since + HANDSHAKE_PATIENCE) {
        return Some(Problem {
            problem: format!("both ends want `{outer}`, but no tunnel to {member} comes up"),
            remedy: format!("Run `bifrost status` on {member}, and check that UDP passes between the two."),
        });
    }
    let range = slot.zone.v4.filter(|_| slot.open && slot.alias.is_none())?;
    Some(Problem {
        problem: format!("the IPv4 range {range} of {member} has no alias here, so only IPv6 crosses"),
        remedy: "Give both rooms an IPv4 range. Those of all far rooms together must fit in a /16.".into(),
    })
}
