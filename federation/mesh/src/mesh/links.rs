//! The life of connections: greeting, frames, heartbeats and closing.

use std::time::{Duration, Instant};

use bytes::Bytes;
use libp2p::{PeerId, core::ConnectedPoint, swarm::ConnectionId};

use super::Mesh;
use crate::{
    Event, Key, Route, address,
    frame::Frame,
    handshakes::first_of_busiest,
    peer::{Link, Peer, Standing},
    session::{Broken, Session},
    streams::Arrival,
};

/// Connections whose cards are not yet accepted. Beyond this one makes way, so that they cannot keep members out.
const MAX_STRANGERS: usize = 512;

impl Mesh {
    pub(super) fn handle_connection(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        endpoint: &ConnectedPoint,
        now: Instant,
    ) {
        let streams = self.swarm.behaviour_mut().streams.claim(id);
        let route = self.route_of(endpoint);
        let (Some(streams), Some(route), Some(key)) = (streams, route, address::key(&peer)) else {
            self.dials.remove(&id);
            self.swarm.close_connection(id);
            return;
        };
        self.evict_a_stranger();
        self.owners.insert(id, key);
        let peer = self.peers.entry(key).or_insert_with(|| Peer::new(peer));
        // Whoever merely finds our port is not shown the card.
        let hello_sent = endpoint.is_dialer() || peer.admission().is_some();
        if hello_sent {
            streams
                .control
                .push(Frame::Hello { session: peer.our_session, card: self.card.clone() }.encode());
        }
        peer.links.push(Link {
            id,
            route,
            streams,
            opened: now,
            heard: now,
            hello_sent,
            hello_received: false,
        });
    }

    fn route_of(&self, endpoint: &ConnectedPoint) -> Option<Route> {
        match endpoint {
            // An incoming circuit names the relay's address, and not always its key.
            ConnectedPoint::Listener { local_addr, .. } if endpoint.is_relayed() => {
                let outer = address::route(local_addr)?;
                let carries = |peer: &Peer| peer.links.iter().any(|link| link.route == outer);
                match outer {
                    Route::Relayed(_) => Some(outer),
                    _ => {
                        self.peers.iter().find(|(_, peer)| carries(peer)).map(|(key, _)| Route::Relayed(*key))
                    }
                }
            }
            _ => address::route(endpoint.get_remote_address()),
        }
    }

    fn evict_a_stranger(&mut self) {
        let strangers = self.peers.iter().filter(|(_, peer)| peer.admission().is_none());
        let mut links: Vec<_> =
            strangers.flat_map(|(key, peer)| peer.links.iter().map(|link| (*key, link))).collect();
        if links.len() < MAX_STRANGERS {
            return;
        }
        links.sort_by_key(|(_, link)| link.opened);
        let hosts = Vec::from_iter(links.iter().map(|(_, link)| link.route.address().map(|it| it.ip())));
        if let Some(first) = first_of_busiest(&hosts) {
            self.drop_peer(links[first].0, "too many strangers");
        }
    }

    pub(super) fn handle_arrival(&mut self, key: Key, id: ConnectionId, arrival: Arrival, now: Instant) {
        let Some(peer) = self.peers.get_mut(&key) else { return };
        let admitted = peer.admission().is_some();
        let Some(link) = peer.links.iter_mut().find(|link| link.id == id) else { return };
        link.heard = now;
        match arrival {
            Arrival::Broken(cause) => {
                tracing::debug!(peer = %peer.id, cause, "connection broke");
                self.close_link(id, now);
            }
            Arrival::Datagram(datagram) if admitted => {
                self.traffic.received += datagram.len() as u64;
                self.events.push_back(Event::Datagram(key, datagram));
            }
            Arrival::Datagram(_) => {}
            Arrival::Control(bytes) => match (Frame::decode(bytes), link.hello_received) {
                (Some(Frame::Hello { session, card }), false) => {
                    self.handle_hello(key, id, session, card, now)
                }
                (Some(frame), true) if admitted => {
                    if let Err(broken) = self.handle_frame(key, id, frame, now) {
                        self.drop_peer(key, &broken.to_string());
                    }
                }
                (Some(_), true) => {}
                _ => self.drop_peer(key, "it sent a malformed frame"),
            },
        }
    }

    fn handle_hello(&mut self, key: Key, id: ConnectionId, session: u64, card: Bytes, now: Instant) {
        self.dials.remove(&id);
        let Some(peer) = self.peers.get_mut(&key) else { return };
        let known = peer.their_session.replace(session);
        let is_new = known != Some(session);
        if is_new && known.is_some() {
            // It has restarted, or given us up: what it greeted us on before is dead.
            if peer.admission().is_some() {
                self.events.push_back(Event::Disconnected(key));
            }
            self.relay_clients.set(peer.id, false);
            (peer.standing, peer.session, peer.carrier) = (Standing::Stranger, Session::default(), None);
            for stale in peer.links.extract_if(.., |link| link.hello_received) {
                self.owners.remove(&stale.id);
                self.swarm.close_connection(stale.id);
            }
        }
        peer.links.iter_mut().filter(|link| link.id == id).for_each(|link| link.hello_received = true);
        match peer.standing {
            Standing::Stranger if is_new => self.events.push_back(Event::Knock(key, card)),
            Standing::Admitted(_) => self.open_links(key, now),
            _ => {}
        }
    }

    /// Puts to use every connection on which an admitted peer has greeted us.
    pub(super) fn open_links(&mut self, key: Key, now: Instant) {
        let Some(peer) = self.peers.get_mut(&key) else { return };
        for link in peer.links.iter_mut().filter(|link| link.hello_received && !link.streams.is_open()) {
            let say = |frame: Frame| link.streams.control.push(frame.encode());
            if !link.hello_sent {
                say(Frame::Hello { session: peer.our_session, card: self.card.clone() });
            }
            if let Route::Quic(address) = link.route {
                say(Frame::SeenAt(address));
            }
            say(Frame::Listening(self.listeners.reachable()));
            say(Frame::Outside(self.listeners.outside.clone()));
            link.hello_sent = true;
            link.streams.open();
        }
        let first = peer.carrier.is_none();
        if peer.choose_carrier(now) && !first {
            self.events.push_back(Event::Rerouted(key));
        }
        self.next_search = now;
    }

    fn handle_frame(&mut self, key: Key, id: ConnectionId, frame: Frame, now: Instant) -> Result<(), Broken> {
        let clock = self.stamp(now);
        let Some(peer) = self.peers.get_mut(&key) else { return Ok(()) };
        match frame {
            Frame::Message { number, bytes } => {
                if peer.session.receive(number, bytes.len())? {
                    self.traffic.received += bytes.len() as u64;
                    self.events.push_back(Event::Message(key, bytes));
                }
                if peer.session.receipt_is_due() {
                    let received = peer.session.receipt();
                    self.tell(key, &Frame::Ping { received, stamp: clock });
                }
            }
            Frame::Ping { received, stamp } => {
                peer.session.acknowledge(received)?;
                let link = peer.links.iter().find(|link| link.id == id);
                if link.is_some_and(|link| !link.streams.control.push(Frame::Pong { stamp }.encode())) {
                    return Err(Broken::Backlog);
                }
            }
            Frame::Pong { stamp } => {
                let round_trip = Duration::from_nanos(clock.saturating_sub(stamp));
                if peer.carrier == Some(id) {
                    peer.round_trip = Some(round_trip);
                }
                if peer.asked.take_if(|asked| *asked == stamp).is_some() {
                    self.events.push_back(Event::Pong(key, round_trip));
                }
            }
            Frame::SeenAt(address) => self.handle_seen_at(address),
            Frame::Outside(addresses) => {
                if std::mem::replace(&mut peer.outside, addresses) != peer.outside {
                    self.events.push_back(Event::Rerouted(key));
                }
            }
            Frame::Listening(addresses) => self.handle_told(key, addresses, now),
            Frame::Find { name } => self.handle_find(key, name, now),
            Frame::Found { key: found, name } => self.handle_found(key, found, &name),
            Frame::Hello { .. } => return Err(Broken::OutOfStep),
        }
        Ok(())
    }

    pub(super) fn heartbeat(&mut self, now: Instant) {
        let stamp = self.stamp(now);
        let mut spent = Vec::new();
        for (key, peer) in &mut self.peers {
            if peer.admission().is_some() {
                if peer.choose_carrier(now) {
                    self.events.push_back(Event::Rerouted(*key));
                }
                let ping = Frame::Ping { received: peer.session.receipt(), stamp }.encode();
                for link in peer.links.iter().filter(|link| link.streams.is_open()) {
                    link.streams.control.push(ping.clone());
                }
            }
            spent.extend(peer.spent(*self.swarm.local_peer_id() < peer.id, now));
        }
        spent.into_iter().for_each(|id| self.close_link(id, now));
    }

    pub(super) fn close_link(&mut self, id: ConnectionId, now: Instant) {
        let Some(key) = self.owners.remove(&id) else { return };
        self.swarm.close_connection(id);
        self.blame(id, "it hung up without a greeting: it is overloaded, or of another site".into());
        let Some(peer) = self.peers.get_mut(&key) else { return };
        peer.links.retain(|link| link.id != id);
        // A connection that has not yet greeted us may have told the far end that this session goes on.
        if peer.links.is_empty() {
            self.drop_peer(key, "its last connection closed");
        } else if peer.admission().is_some() && peer.choose_carrier(now) {
            self.events.push_back(Event::Rerouted(key));
        }
    }

    pub(super) fn drop_peer(&mut self, key: Key, cause: &str) {
        let Some(peer) = self.peers.remove(&key) else { return };
        self.relay_clients.set(peer.id, false);
        for link in &peer.links {
            self.owners.remove(&link.id);
            self.dials.remove(&link.id);
            self.swarm.close_connection(link.id);
        }
        if let Some(admission) = peer.admission() {
            tracing::debug!(name = admission.name, cause, "session ended");
            self.events.push_back(Event::Disconnected(key));
            // The pause keeps a peer that admits us and at once hangs up from being dialled in a tight loop.
            self.next_search = self.next_search.min(Instant::now() + Duration::from_millis(100));
        }
    }
}
