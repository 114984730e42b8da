//! What the name service is told.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// Where an agent stands in the tree of names. Names here have no final dot.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    /// The site's domain.
    pub domain: String,
    /// The spatial name of the agent's place.
    pub apex: String,
    /// The agent's addresses on the room's network.
    pub gateway: Vec<IpAddr>,
    /// The room's networks.
    pub networks: Vec<IpNet>,
    /// The addresses at which others ask this agent.
    pub public: Vec<IpAddr>,
    /// The agents next to this one in the containment tree.
    pub neighbours: Vec<Neighbour>,
    /// Zones of other sites, whose names never go upstream.
    pub reserved: Vec<String>,
    /// The networks of far rooms, and those that stand for them here. Their reverse names never go upstream.
    pub reserved_networks: Vec<IpNet>,
    /// Resolvers for all other names, in order of preference.
    pub upstream: Vec<SocketAddr>,
    /// The port on which far gateways answer.
    pub far_port: u16,
}

/// A parent, a child or another of the topmost agents.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbour {
    /// The spatial name of its place.
    pub zone: String,
    /// The parent is asked for every name of the site that no other zone holds.
    pub parent: bool,
    /// Where it answers. Empty while it is out of reach.
    pub addresses: Vec<SocketAddr>,
}

/// The kind of socket at which a query arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Arrival {
    /// Only the agent's own host reaches it.
    Loopback,
    /// Only the room and its tunnels reach it. The caller must have the kernel drop packets with one of the
    /// room's sources from anywhere but the room, and with any other source from the room.
    Gateway,
    /// Anyone may reach it.
    Outside,
}

/// A place, device or service with a spatial name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Named {
    /// Its spatial name.
    pub name: String,
    /// Its addresses in the room.
    pub addresses: Vec<IpAddr>,
    /// Its declared services.
    pub services: Vec<Service>,
    /// Told inside the room only, as TXT. `bluetooth` and `zigbee` also become EUI48 and EUI64.
    pub props: BTreeMap<String, String>,
    /// Told inside the room only, as LOC.
    pub location: Option<Location>,
    /// Whether the name resolves everywhere.
    pub exposed: bool,
    /// Whether the agent announces it in the room's mDNS, as a device does for itself.
    pub announced: bool,
}

/// One range of ports of a declared service.
#[derive(Clone, Debug, PartialEq)]
pub struct Service {
    /// Its name, such as `cast`.
    pub name: String,
    /// Its transport.
    pub protocol: Protocol,
    /// Its ports.
    pub ports: RangeInclusive<u16>,
    /// The outer names whose apertures carry it.
    pub carried_by: Vec<String>,
}

impl Service {
    /// Its type in DNS-SD, such as `_cast._tcp`.
    pub(crate) fn kind(&self) -> String {
        format!("_{}.{}", self.name, self.protocol.label())
    }
}

/// A service's transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
}

impl Protocol {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Tcp => "_tcp",
            Self::Udp => "_udp",
        }
    }
}

/// A point in WGS 84.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location {
    /// Degrees north.
    pub lat: f64,
    /// Degrees east.
    pub lon: f64,
    /// Metres.
    pub altitude: f64,
}

/// The far end of an open aperture.
#[derive(Clone, Debug, PartialEq)]
pub struct Far {
    /// The outer name.
    pub outer: String,
    /// The spatial name of the far place. Empty for a guest, who has no names.
    pub suffix: String,
    /// Where its agent answers, through the tunnel.
    pub gateway: Ipv6Addr,
    /// Its addresses.
    pub prefix: Ipv6Net,
    /// How its IPv4 addresses appear here.
    pub v4: Option<Mapping>,
}

/// Two IPv4 networks whose hosts correspond one to one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mapping {
    /// The network as the far room has it.
    pub theirs: Ipv4Net,
    /// The same network as this room reaches it.
    pub here: Ipv4Net,
}

impl Mapping {
    pub(crate) fn to_here(self, address: Ipv4Addr) -> Option<Ipv4Addr> {
        translate(address, self.theirs, self.here)
    }

    pub(crate) fn to_theirs(self, address: Ipv4Addr) -> Option<Ipv4Addr> {
        translate(address, self.here, self.theirs)
    }
}

fn translate(address: Ipv4Addr, from: Ipv4Net, to: Ipv4Net) -> Option<Ipv4Addr> {
    let moved = to.network() | (address & from.hostmask());
    (from.contains(&address) && to.contains(&moved)).then_some(moved)
}

/// A service that a device announces in mDNS. All of it is the device's own claim.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offer {
    /// Its type, such as `_ipp._tcp`.
    pub kind: String,
    /// Its name for people.
    pub instance: String,
    /// The host's name, without `.local`.
    pub host: String,
    /// Its port.
    pub port: u16,
    /// The strings of its TXT record.
    pub txt: Vec<Vec<u8>>,
    /// The host's addresses.
    pub addresses: Vec<IpAddr>,
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind, self.port)
    }
}
