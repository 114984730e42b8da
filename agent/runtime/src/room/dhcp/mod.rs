//! The room's DHCP server (RFC 2131), without IO.
//!
//! It keeps nothing on disk. A device's address follows from its hardware address where it can, and after a
//! restart a device that renews keeps what it has.

mod message;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use dhcproto::v4::MessageType;
use ipnet::{IpNet, Ipv4Net};

use self::message::Request;
pub(super) use self::message::labels;
use super::plan::Lan;
use super::roster::{Mac, Roster};

const LEASE: Duration = Duration::from_secs(600);
/// Time enough to take up an offer, or to check a leased address and begin to answer at it.
const GRACE: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Leases {
    /// It has at most one entry for each address of the room.
    held: BTreeMap<Ipv4Addr, Lease>,
    /// When a client last found no address free.
    ran_out: Option<Instant>,
}

struct Lease {
    client: Client,
    state: State,
    since: Instant,
}

/// In the order in which they give way when no address is free.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    /// The client found the address in use.
    Declined,
    Offered,
    Granted,
    /// Granted, and the client has answered ARP at the address, so it is not made up.
    InUse,
}

/// Virtual machines on a laptop's Wi-Fi, and clients of some repeaters, differ only in their identifiers.
#[derive(Clone)]
struct Client {
    mac: Mac,
    identifier: Option<Vec<u8>>,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Outcome {
    /// A packet, and where to send it.
    pub reply: Option<(Vec<u8>, SocketAddrV4)>,
    pub change: Option<Change>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Change {
    Leased { mac: Mac, address: Ipv4Addr, hostname: Option<String> },
    Released(Ipv4Addr),
}

impl Leases {
    /// The roster tells who is seen to use an address, with or without a lease.
    pub fn handle(&mut self, packet: &[u8], lan: &Lan, roster: &Roster, now: Instant) -> Outcome {
        self.held.retain(|_, lease| lease.stands(now));
        // A repeater may relay from an address in the room. Any other relay speaks for another network.
        let here = |request: &Request| request.relay.is_none_or(|relay| lan.is_host(relay.into()));
        let Some(request) = Request::read(packet).filter(here) else { return Outcome::default() };
        let (mac, identifier) = (request.mac, request.option(message::CLIENT).map(<[u8]>::to_vec));
        let client = Client { mac, identifier };
        if request.address(message::SERVER).is_some_and(|server| server != lan.gateway_v4()) {
            self.held.retain(|_, lease| !(lease.state == State::Offered && lease.is_of(&client)));
            return Outcome::default();
        }
        let asked = request.address(message::REQUESTED_ADDRESS).unwrap_or(request.current);
        let declared = lan.device(&mac.to_string());
        let own = self.held.iter().find(|(_, lease)| lease.is_of(&client)).map(|(address, _)| *address);
        // Another box may answer ARP for a client: a repeater, a sleep proxy, the host of a virtual machine.
        // So what ARP says counts only against a client that neither holds the address nor is using it.
        let unclaimed = |address: &Ipv4Addr| {
            is_in_pool(lan, *address)
                && (own == Some(*address)
                    || request.current == *address
                    || roster.holder((*address).into()).is_none_or(|holder| holder == mac))
        };
        let reply =
            |kind, address| request.reply(kind, address, options(&request, kind, address, lan, roster));
        match request.kind {
            MessageType::Discover => {
                let free = |address: &Ipv4Addr| !self.held.contains_key(address) && unclaimed(address);
                let planned = declared.map(|device| device.v4);
                let found = planned
                    .or(own.filter(unclaimed))
                    .or_else(|| [asked].into_iter().chain(pool(lan, mac)).find(free));
                let Some(address) = found.or_else(|| self.reclaim(unclaimed, now)) else {
                    return Outcome::default();
                };
                if own != Some(address) || self.held[&address].state == State::Offered {
                    self.give(address, Lease { client, state: State::Offered, since: now });
                }
                Outcome { reply: reply(MessageType::Offer, Some(address)), change: None }
            }
            MessageType::Request => {
                // An offer to somebody else gives way: after a restart it may be of an address that is in use.
                let held = self.held.get(&asked).filter(|lease| lease.state != State::Offered);
                let available = unclaimed(&asked) && held.is_none_or(|lease| lease.is_of(&client));
                if !declared.map_or(available, |device| device.v4 == asked) {
                    // Most often a device that has come from another room. Told so, it starts again at once.
                    return Outcome { reply: reply(MessageType::Nak, None), change: None };
                }
                let state = held.map_or(State::Granted, |lease| lease.state.max(State::Granted));
                self.give(asked, Lease { client, state, since: now });
                let change = Some(Change::Leased { mac, address: asked, hostname: request.hostname() });
                Outcome { reply: reply(MessageType::Ack, Some(asked)), change }
            }
            MessageType::Inform if lan.is_host(request.current.into()) => {
                Outcome { reply: reply(MessageType::Ack, None), change: None }
            }
            MessageType::Release | MessageType::Decline if own == Some(asked) => {
                self.held.remove(&asked);
                if request.kind == MessageType::Decline {
                    self.held.insert(asked, Lease { client, state: State::Declined, since: now });
                }
                Outcome { reply: None, change: Some(Change::Released(asked)) }
            }
            _ => Outcome::default(),
        }
    }

    /// Something answers ARP at `address`. Returns the client that has it on lease, if one does.
    pub fn handle_answer(&mut self, address: Ipv4Addr, now: Instant) -> Option<Mac> {
        let lease = self.held.get_mut(&address).filter(|it| it.state >= State::Granted && it.stands(now))?;
        lease.state = State::InUse;
        Some(lease.client.mac)
    }

    /// Whether a client has lately found every address taken.
    pub fn has_run_out(&self, now: Instant) -> bool {
        self.ran_out.is_some_and(|at| now < at + LEASE)
    }

    /// A flood of made-up clients must not keep a real one out, so what nobody is seen to use is given again.
    fn reclaim(&mut self, unclaimed: impl Fn(&Ipv4Addr) -> bool, now: Instant) -> Option<Ipv4Addr> {
        self.ran_out = Some(now);
        let idle = self.held.iter().filter(|(address, lease)| {
            unclaimed(address)
                && match lease.state {
                    State::Offered => true,
                    State::Declined | State::Granted => now >= lease.since + GRACE,
                    State::InUse => false,
                }
        });
        idle.min_by_key(|(_, lease)| (lease.state, lease.since)).map(|(address, _)| *address)
    }

    fn give(&mut self, address: Ipv4Addr, lease: Lease) {
        self.held.retain(|_, held| !held.is_of(&lease.client));
        self.held.insert(address, lease);
    }
}

impl Lease {
    fn stands(&self, now: Instant) -> bool {
        now < self.since + if self.state == State::Offered { GRACE } else { LEASE }
    }

    /// RFC 2131, 4.2. A boot loader may send no identifier, and the system that it starts then does.
    fn is_of(&self, client: &Client) -> bool {
        self.state != State::Declined
            && match (&self.client.identifier, &client.identifier) {
                (Some(held), Some(given)) => held == given,
                _ => self.client.mac == client.mac,
            }
    }
}

fn is_in_pool(lan: &Lan, address: Ipv4Addr) -> bool {
    lan.is_host(address.into()) && lan.declared.iter().all(|device| device.v4 != address)
}

/// The network's addresses, starting from one that depends only on the device.
fn pool(lan: &Lan, mac: Mac) -> impl Iterator<Item = Ipv4Addr> {
    let (network, mask) = (lan.v4.network().to_bits(), lan.v4.hostmask().to_bits());
    let start = mac.0.iter().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add((*byte).into()));
    (0..=mask).map(move |step| Ipv4Addr::from_bits(network | (start.wrapping_add(step) & mask)))
}

/// Most needed first.
fn options(
    request: &Request,
    kind: MessageType,
    leased: Option<Ipv4Addr>,
    lan: &Lan,
    roster: &Roster,
) -> Vec<(u8, Vec<u8>)> {
    let gateway = lan.gateway_v4().octets().to_vec();
    let mut options = vec![(message::SERVER, gateway.clone())];
    if kind == MessageType::Nak {
        return options;
    }
    if leased.is_some() {
        let times = [
            (message::LEASE_TIME, LEASE),
            (message::RENEWAL_TIME, LEASE / 2),
            (message::REBINDING_TIME, LEASE * 7 / 8),
        ];
        options.extend(times.map(|(code, time)| (code, (time.as_secs() as u32).to_be_bytes().to_vec())));
    }
    options.extend([
        (message::SUBNET_MASK, lan.v4.netmask().octets().to_vec()),
        (message::RESOLVER, gateway.clone()),
    ]);

    // A laptop prefers its cable to Wi-Fi, so a default route that leads nowhere would cut it off. It is given
    // just the routes that work. Appliances have no other network, and many do not start without a default.
    let declared = lan.device(&request.mac.to_string());
    let is_appliance = declared.is_some_and(|device| !device.services.is_empty());
    let is_default = lan.leads_out() || is_appliance || !request.asks_for(message::ROUTES);
    options.extend(is_default.then(|| (message::ROUTER, gateway.clone())));
    if request.asks_for(message::ROUTES) {
        // A client that takes this option ignores the router's, so the default is repeated here (RFC 3442).
        let routes =
            lan.routes.iter().filter_map(|route| if let IpNet::V4(v4) = route { Some(*v4) } else { None });
        let routes = routes.chain(is_default.then(Ipv4Net::default)).flat_map(|route| {
            let significant = &route.network().octets()[..usize::from(route.prefix_len().div_ceil(8))];
            [&[route.prefix_len()], significant, &gateway].concat()
        });
        options.push((message::ROUTES, routes.collect()));
    }
    options.push((message::DOMAIN, lan.name.clone().into()));
    options.extend(request.asks_for(message::SEARCH).then(|| (message::SEARCH, labels(&lan.name))));
    if request.asks_for(message::BROADCAST_ADDRESS) {
        options.push((message::BROADCAST_ADDRESS, lan.v4.broadcast().octets().to_vec()));
    }
    if leased.is_some() && declared.is_none() && request.option(message::FQDN).is_some() {
        let label = roster.label_for(lan, request.mac, request.hostname().as_deref());
        options.extend(request.named(&format!("{label}.{}", lan.name)).map(|name| (message::FQDN, name)));
    }
    options
}
