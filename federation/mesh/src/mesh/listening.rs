//! The sockets that this node listens on, and the addresses that it tells its peers of.

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
    net::{IpAddr, SocketAddr},
};

use libp2p::{Multiaddr, core::transport::ListenerId};

use super::Mesh;
use crate::{
    Route,
    address::{self, is_routable},
    frame::{Frame, MAX_ADDRESSES},
};

#[derive(Default)]
pub(super) struct Listeners {
    /// Each wanted address, over QUIC and over TCP: its listener, or why there is none.
    sockets: BTreeMap<(SocketAddr, bool), Result<ListenerId, String>>,
    bound: BTreeSet<SocketAddr>,
    hidden: Vec<IpAddr>,
    /// Where peers see this node: the outside of its NAT, if it has one. Newest first.
    pub(super) outside: Vec<SocketAddr>,
}

impl Listeners {
    pub(super) fn port(&self) -> Option<u16> {
        self.sockets.keys().map(|(address, _)| address.port()).max().filter(|port| *port != 0)
    }

    pub(super) fn reachable(&self) -> Vec<SocketAddr> {
        let shown = self.bound.iter().filter(|it| is_routable(it.ip()) && !self.hidden.contains(&it.ip()));
        shown.take(MAX_ADDRESSES).copied().collect()
    }
}

impl Mesh {
    /// Listens on exactly these addresses, over QUIC and TCP. One that cannot be bound is tried again
    /// every second. Peers are told of the machine's addresses, except the `hidden` ones.
    pub fn listen(&mut self, addresses: &[SocketAddr], hidden: Vec<IpAddr>) {
        self.listeners.hidden = hidden;
        let unwanted = self.listeners.sockets.extract_if(.., |(address, _), _| !addresses.contains(address));
        for listener in unwanted.filter_map(|(_, listener)| listener.ok()) {
            self.swarm.remove_listener(listener);
        }
        for socket in addresses.iter().flat_map(|address| [(*address, true), (*address, false)]) {
            self.listeners.sockets.entry(socket).or_insert(Err(String::new()));
        }
        self.bind();
    }

    /// The addresses at which QUIC listens now.
    pub fn listening(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners.bound.iter().copied()
    }

    /// The wanted addresses that could not be bound, each with the cause.
    pub fn listen_failures(&self) -> impl Iterator<Item = (SocketAddr, &str)> {
        let sockets = self.listeners.sockets.iter();
        sockets.filter_map(|((address, _), listener)| Some((*address, listener.as_ref().err()?.as_str())))
    }

    pub(super) fn bind(&mut self) {
        for (&(address, quic), listener) in self.listeners.sockets.iter_mut().filter(|(_, it)| it.is_err()) {
            let address = if quic { address::quic(address) } else { address::tcp(address) };
            *listener = self.swarm.listen_on(address).map_err(|error| {
                let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
                causes.last().map(ToString::to_string).unwrap_or_default()
            });
        }
    }

    pub(super) fn handle_listening(&mut self, address: &Multiaddr, up: bool) {
        let Some(Route::Quic(socket)) = address::route(address) else { return };
        let before = self.listeners.reachable();
        if up {
            self.listeners.bound.insert(socket);
        } else {
            self.listeners.bound.remove(&socket);
        }
        let reachable = self.listeners.reachable();
        if reachable == before {
            return;
        }
        if up {
            self.swarm.behaviour_mut().streams.offer(address.clone());
        }
        let frame = Frame::Listening(reachable);
        self.peers.keys().for_each(|key| self.tell(*key, &frame));
    }

    pub(super) fn handle_seen_at(&mut self, address: SocketAddr) {
        if !is_routable(address.ip()) {
            return;
        }
        self.swarm.behaviour_mut().streams.offer(address::quic(address));
        let outside = &mut self.listeners.outside;
        if outside.iter().all(|known| known.ip() != address.ip()) {
            outside.insert(0, address);
            outside.truncate(4);
            let frame = Frame::Outside(outside.clone());
            self.peers.keys().for_each(|key| self.tell(*key, &frame));
        }
    }

    pub(super) fn handle_listener_closed(&mut self, id: ListenerId, addresses: &[Multiaddr]) {
        addresses.iter().for_each(|address| self.handle_listening(address, false));
        for listener in self.listeners.sockets.values_mut().filter(|listener| **listener == Ok(id)) {
            *listener = Err("the socket closed".into());
        }
        for peer in self.peers.values_mut() {
            peer.reservation.take_if(|reservation| *reservation == id);
        }
    }
}
