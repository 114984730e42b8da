//! Reaches targets: by address, DNS name or mDNS, and failing that through a relay.

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
    net::SocketAddr,
    time::{Duration, Instant},
};

use futures::FutureExt;
use libp2p::{
    Multiaddr,
    multiaddr::Protocol,
    swarm::{
        ConnectionId, DialError,
        dial_opts::{DialOpts, PeerCondition},
    },
};

use super::Mesh;
use crate::{
    Address, Key, Route,
    address::{self, is_routable},
    frame::{Frame, MAX_ADDRESSES},
    peer::Reach,
};

const KEEP_IDLE_RELAY: Duration = Duration::from_secs(20);

/// A target's name, what its DNS names resolved to, and the last failure among them.
pub(super) type Lookup = (String, Vec<SocketAddr>, Option<String>);

/// The system's resolver follows /etc/hosts, and a resolv.conf that DHCP rewrites.
pub(super) fn system_resolver(
    host: String,
) -> futures::future::BoxFuture<'static, Result<Vec<std::net::IpAddr>, String>> {
    Box::pin(async move {
        let found = tokio::net::lookup_host((host, 0)).await.map_err(|error| error.to_string())?;
        Ok(found.map(|address| address.ip()).collect())
    })
}

impl Mesh {
    /// Takes every step that is due, for every target.
    pub(super) fn search(&mut self, now: Instant) {
        let present = self.present(now);
        let reach = |name: &str| present.get(name).map_or(Reach::Missing, |(reach, _)| *reach);
        let mut relays = BTreeSet::new();
        for (name, search) in self.searches.iter_mut().filter(|(_, search)| !search.target.standby) {
            search.handle_reach(reach(name), now);
            if search.needs_help(now) {
                relays.extend(search.target.via.iter().cloned());
            }
        }
        for (name, search) in self.searches.iter_mut().filter(|(_, search)| search.target.standby) {
            let needed = relays.contains(name);
            search.handle_reach(if needed { reach(name) } else { Reach::Direct }, now);
            if needed {
                self.borrowed.insert(name.clone(), now);
            }
        }
        let idle: Vec<_> =
            self.borrowed.extract_if(.., |_, needed| now - *needed > KEEP_IDLE_RELAY).collect();
        for (name, _) in idle {
            if let Some((_, key)) = present.get(&name)
                && self.searches.get(&name).is_none_or(|search| search.target.standby)
            {
                self.drop_peer(*key, "it is no longer needed as a relay");
            }
        }

        let due = self.searches.iter_mut().filter_map(|(name, it)| Some((name.clone(), it.poll_round(now)?)));
        for (name, round) in due.collect::<Vec<_>>() {
            self.dial(&name, round.tcp);
            self.look_up(&name);
            self.ask_relays(&name, &present, now);
        }
        if let Some(lan) = &mut self.lan {
            let lost =
                self.searches.iter().filter(|(_, search)| search.is_missing() && search.needs_help(now));
            lan.ask_for(&lost.map(|(name, _)| name.as_str()).collect::<Vec<_>>(), now);
        }
        let deadlines = self.searches.values().filter_map(|search| search.deadline());
        self.next_search = deadlines.fold(self.next_heartbeat, Instant::min);
    }

    /// The best session under each name. There are two while a machine is being replaced.
    fn present(&self, now: Instant) -> BTreeMap<String, (Reach, Key)> {
        let mut present = BTreeMap::new();
        for (key, peer) in &self.peers {
            if let Some(name) = peer.admission().and_then(|admission| admission.name.clone()) {
                let session = (peer.reach(now), *key);
                present.entry(name).and_modify(|best| *best = session.max(*best)).or_insert(session);
            }
        }
        present
    }

    /// Dials whatever is not being dialled. Handshakes that overlapped would bury a peer that is slow already.
    fn dial(&mut self, name: &str, tcp: bool) {
        let Some(search) = self.searches.get(name) else { return };
        let now = Instant::now();
        for candidate in search.candidates() {
            // Whoever is there has answered, and has yet to prove its name, or has another.
            let mut links = self.peers.values().flat_map(|peer| &peer.links);
            if links.any(|link| link.route.address() == Some(candidate) && !link.is_suspect(now)) {
                continue;
            }
            for route in [Route::Quic(candidate)].into_iter().chain(tcp.then_some(Route::Tcp(candidate))) {
                if self.dials.values().any(|dial| dial.1 == route) {
                    continue;
                }
                let dial = DialOpts::unknown_peer_id();
                let dial = match route {
                    // Two ends that dialled from their listening ports at once would both start the handshake.
                    Route::Tcp(_) => dial.address(address::tcp(candidate)).allocate_new_port().build(),
                    // From the listening port, so that a NAT's mapping for it can be learnt and punched.
                    _ => dial.address(address::quic(candidate)).build(),
                };
                let id = dial.connection_id();
                if self.swarm.dial(dial).is_ok() {
                    self.dials.insert(id, (name.to_owned(), route));
                }
            }
        }
    }

    pub(super) fn handle_dial_failure(&mut self, id: ConnectionId, error: &DialError) {
        let cause = match error {
            DialError::Transport(attempts) => attempts.first().and_then(|(address, error)| {
                let root =
                    std::iter::successors(Some(error as &dyn Error), |&error| error.source()).last()?;
                Some(format!("{}: {root}", address::route(address)?.address()?))
            }),
            _ => None,
        };
        self.blame(id, cause.unwrap_or_else(|| error.to_string()));
    }

    /// Records why a dial of ours came to nothing.
    pub(super) fn blame(&mut self, id: ConnectionId, cause: String) {
        if let Some(search) = self.dials.remove(&id).and_then(|(name, _)| self.searches.get_mut(&name)) {
            tracing::debug!(name = search.target.name, cause, "dial failed");
            search.failure = Some(cause);
        }
    }

    fn look_up(&mut self, name: &str) {
        let Some(search) = self.searches.get_mut(name).filter(|search| !search.resolving) else { return };
        let named = |address: &Address| match address {
            Address::Name(host, port) => Some((host.clone(), *port)),
            Address::Ip(_) => None,
        };
        let hosts: Vec<_> = search.target.addresses.iter().filter_map(named).collect();
        if hosts.is_empty() {
            return;
        }
        search.resolving = true;
        let (name, resolve) = (name.to_owned(), self.resolver);
        let lookup = async move {
            let (mut addresses, mut failure) = (Vec::new(), None);
            for (host, port) in hosts {
                match resolve(host.clone()).await {
                    Ok(found) => addresses
                        .extend(found.iter().take(MAX_ADDRESSES).map(|ip| SocketAddr::new(*ip, port))),
                    Err(error) => failure = Some(format!("{host}:{port}: {error}")),
                }
            }
            (name, addresses, failure)
        };
        self.lookups.push(lookup.boxed());
    }

    pub(super) fn handle_lookup(&mut self, (name, mut addresses, failure): Lookup) {
        let Some(search) = self.searches.get_mut(&name) else { return };
        search.resolving = false;
        search.failure = failure.or(search.failure.take());
        addresses.sort();
        // While DNS is down, the last answer is the best guess.
        if !addresses.is_empty() && addresses != search.resolved {
            let first = std::mem::replace(&mut search.resolved, addresses).is_empty();
            if first {
                self.dial(&name, false);
            }
        }
    }

    pub(super) fn handle_lan_answer(&mut self, name: &str, mut addresses: Vec<SocketAddr>) {
        addresses.sort();
        if let Some(search) = self.searches.get_mut(name).filter(|search| search.on_lan != addresses) {
            let first = std::mem::replace(&mut search.on_lan, addresses).is_empty();
            if first && search.leads {
                self.dial(name, false);
            }
        }
    }

    pub(super) fn handle_told(&mut self, key: Key, mut addresses: Vec<SocketAddr>, now: Instant) {
        let name = self.admitted(key).and_then(|peer| peer.admission()?.name.clone());
        let Some(search) = name.and_then(|name| self.searches.get_mut(&name)) else { return };
        addresses.retain(|address| is_routable(address.ip()));
        if search.told.is_empty() && !addresses.is_empty() && search.leads {
            search.hurry(now);
            self.next_search = now;
        }
        if !addresses.is_empty() {
            search.told = addresses;
        }
    }

    fn ask_relays(&mut self, name: &str, present: &BTreeMap<String, (Reach, Key)>, now: Instant) {
        let Some(search) = self.searches.get(name).filter(|search| search.needs_help(now)) else { return };
        let asks = search.leads && search.is_missing();
        let relays = search.target.via.iter().filter_map(|relay| present.get(relay));
        for (_, relay) in relays.copied().collect::<Vec<_>>() {
            let Some(circuit) = self.circuit(relay) else { continue };
            if let Some(peer) = self.peers.get_mut(&relay).filter(|peer| peer.reservation.is_none()) {
                peer.reservation = self.swarm.listen_on(circuit).ok();
            }
            if asks {
                self.tell(relay, &Frame::Find { name: name.to_owned() });
            }
        }
    }

    pub(super) fn handle_find(&mut self, asker: Key, name: String, now: Instant) {
        if self.admitted(asker).and_then(|peer| peer.admission()).is_some_and(|it| it.may_relay)
            && let Some(&(Reach::Direct, key)) = self.present(now).get(&name)
        {
            self.tell(asker, &Frame::Found { key, name });
        }
    }

    /// A relay that lies gains nothing: whoever answers must still show a card for that name.
    pub(super) fn handle_found(&mut self, relay: Key, found: Key, name: &str) {
        let relay_name = self.admitted(relay).and_then(|peer| peer.admission()?.name.as_ref());
        let asked = self.searches.get(name).zip(relay_name);
        let under_way = self
            .peers
            .get(&found)
            .is_some_and(|it| it.links.iter().any(|link| !link.is_suspect(Instant::now())));
        if !under_way
            && asked.is_some_and(|(search, relay)| search.is_missing() && search.target.via.contains(relay))
            && let (Some(circuit), Some(peer)) = (self.circuit(relay), address::peer_id(&found))
        {
            let dial = DialOpts::peer_id(peer).addresses(vec![circuit]).condition(PeerCondition::NotDialing);
            let _ = self.swarm.dial(dial.build());
        }
    }

    fn circuit(&self, relay: Key) -> Option<Multiaddr> {
        let address = match self.route(relay)? {
            Route::Quic(address) => address::quic(address),
            Route::Tcp(address) => address::tcp(address),
            Route::Relayed(_) => return None,
        };
        Some(address.with(Protocol::P2p(self.admitted(relay)?.id)).with(Protocol::P2pCircuit))
    }
}
