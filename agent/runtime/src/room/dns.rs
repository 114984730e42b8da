//! Where the agent answers DNS, and whom it asks.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bifrost_names::{Arrival, Config, Listening, NameService, Neighbour};

use super::host::Address;
use super::plan::{ALIASES, Lan, Relation, Wanted};
use crate::health::Warning;

const PORT: u16 = 53;
/// Tried first for the socket that needs no privilege.
const OWN_PORT: u16 = 5300;
const MAX_PUBLIC: usize = 16;
const MAX_FOR_A_NEIGHBOUR: usize = 4;

pub(super) struct Dns {
    names: NameService,
    own: Option<Listening>,
    sockets: BTreeMap<(Arrival, IpAddr), Listening>,
}

impl Dns {
    pub fn new(names: NameService) -> Self {
        let listen = |port| names.listen((Ipv4Addr::LOCALHOST, port).into(), Arrival::Loopback);
        let own = listen(OWN_PORT).or_else(|_| listen(0)).ok();
        Self { names, own, sockets: BTreeMap::new() }
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.own.iter().chain(self.sockets.values()).map(Listening::address).collect()
    }

    /// `walled` is the room's network if its wall stands: the wall is what makes a source there believable.
    pub fn reconcile(&mut self, wanted: &Wanted, walled: Option<&Lan>, host: &[Address]) -> Vec<Warning> {
        let plan = &wanted.plan;
        let neighbours = neighbours(wanted, host);
        let mut places = Vec::new();
        places.extend(walled.iter().flat_map(|lan| lan.networks()).map(|net| (Arrival::Gateway, net.addr())));
        // Port 53 is the host's, and is left alone until somebody else has reason to ask.
        let asked =
            wanted.exposes || plan.acme || neighbours.iter().any(|neighbour| !neighbour.addresses.is_empty());
        if asked || plan.lan.is_some() {
            let loopback = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
            places.extend(loopback.map(|address| (Arrival::Loopback, address)));
            let lan = plan.lan.as_ref().map(|lan| &lan.interface);
            let public = host.iter().filter(|address| Some(&address.interface) != lan).take(MAX_PUBLIC);
            places.extend(public.map(|address| (Arrival::Outside, address.network.addr())));
        }
        let warnings = self.listen(&places, asked);

        let mut upstream = plan.resolvers.clone().unwrap_or_else(host_resolvers);
        let at = |arrival| self.sockets.keys().filter(move |key| key.0 == arrival).map(|key| key.1);
        let own = self.addresses();
        upstream.retain(|resolver| !own.contains(resolver));
        let networks = plan.lan.iter().flat_map(Lan::networks);
        let far = plan.others.iter().map(|other| other.member.zone.prefix.into());
        self.names.configure(Config {
            domain: plan.domain.clone(),
            apex: plan.name.clone(),
            gateway: networks.clone().map(|network| network.addr()).collect(),
            networks: networks.collect(),
            public: at(Arrival::Outside).collect(),
            neighbours,
            reserved: plan.others.iter().map(|other| other.member.name.clone()).collect(),
            reserved_networks: far.chain([ALIASES.into()]).collect(),
            upstream,
            far_port: PORT,
        });
        warnings
    }

    fn listen(&mut self, places: &[(Arrival, IpAddr)], asked: bool) -> Vec<Warning> {
        self.sockets.retain(|place, _| places.contains(place));
        let mut failures = Vec::new();
        for &(arrival, address) in places {
            if !self.sockets.contains_key(&(arrival, address)) {
                match self.names.listen((address, PORT).into(), arrival) {
                    Ok(socket) => _ = self.sockets.insert((arrival, address), socket),
                    Err(error) => failures.push((arrival, address, error)),
                }
            }
        }
        // Another server may well have some of the host's addresses. One is enough for those who ask.
        let unreachable = asked && self.sockets.keys().all(|(arrival, _)| *arrival != Arrival::Outside);
        failures.retain(|(arrival, ..)| {
            *arrival == Arrival::Gateway || (*arrival == Arrival::Outside && unreachable)
        });
        failures.dedup_by_key(|(arrival, ..)| *arrival);
        let warning = |(arrival, address, error): (Arrival, IpAddr, std::io::Error)| {
            let who = if arrival == Arrival::Gateway { "the room" } else { "other agents" };
            Warning::new(
                format!("cannot answer DNS for {who} at {}: {error}", SocketAddr::new(address, PORT)),
                match error.kind() {
                    ErrorKind::PermissionDenied => "give the agent the capability CAP_NET_BIND_SERVICE",
                    _ => {
                        "make the host's other DNS server listen only on its own addresses (dnsmasq: bind-interfaces)"
                    }
                },
            )
        };
        failures.into_iter().map(warning).collect()
    }
}

fn host_resolvers() -> Vec<SocketAddr> {
    bifrost_names::resolvers_in(&String::from_utf8_lossy(
        &std::fs::read("/etc/resolv.conf").unwrap_or_default(),
    ))
}

fn neighbours(wanted: &Wanted, host: &[Address]) -> Vec<Neighbour> {
    let tree = wanted.plan.others.iter().filter(|other| other.relation != Relation::Peer);
    tree.map(|other| {
        let live = wanted.live.get(&(other.outer.clone(), other.member.place.clone()));
        // At one of this host's own addresses, the agent would be asking itself.
        let usable = |address: &IpAddr| {
            !address.is_loopback()
                && host.iter().all(|own| own.network.addr() != *address)
                && other.networks().iter().all(|walled| !walled.contains(address))
        };
        let addresses = live.into_iter().flatten().map(IpAddr::to_canonical).filter(usable);
        Neighbour {
            zone: other.member.name.clone(),
            parent: other.relation == Relation::Parent,
            addresses: addresses.take(MAX_FOR_A_NEIGHBOUR).map(|address| (address, PORT).into()).collect(),
        }
    })
    .collect()
}
