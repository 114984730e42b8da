//! What the topology asks of the room's network.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use bifrost_topology::effects::{DeviceEffect, Opening};
use bifrost_topology::{Device, Member, OuterKind, Slice};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

/// Where far rooms' IPv4 addresses appear.
pub(super) const ALIASES: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 19, 0, 0), 16);
/// With more far rooms than an advertisement has space for, each is advertised only while it is open.
const MAX_STANDING_ROUTES: usize = 12;

/// All that the room's thread is told.
#[derive(Clone)]
pub(super) struct Wanted {
    pub plan: Arc<Plan>,
    /// The addresses of live members, by outer name and place.
    pub live: BTreeMap<(String, String), Vec<IpAddr>>,
    /// The prefixes of open apertures that are not among the plan's routes.
    pub more_routes: Vec<IpNet>,
    pub exposes: bool,
    pub stop: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Plan {
    pub domain: String,
    pub name: String,
    pub resolvers: Option<Vec<SocketAddr>>,
    pub lan: Option<Lan>,
    /// Whether an ACME server may come asking.
    pub acme: bool,
    /// The other members of the agent's outer names.
    pub others: Vec<Other>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Lan {
    pub interface: String,
    /// The room's spatial name, which is its devices' search domain.
    pub name: String,
    /// The gateway's address, with the network's length.
    pub v6: Ipv6Net,
    pub v4: Ipv4Net,
    pub internet: bool,
    pub observe: bool,
    pub declared: Vec<Device>,
    /// The labels of what is declared directly in the room, and of the servers that the agent calls.
    pub labels: BTreeSet<String>,
    /// The addresses that are kept for services.
    pub kept: Vec<Ipv4Addr>,
    pub openings: BTreeMap<String, Opening>,
    /// What lies behind the gateway even when the Internet does not.
    pub routes: Vec<IpNet>,
}

/// What devices learn of a network, and go on using until they are told otherwise.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Numbering {
    pub interface: String,
    pub name: String,
    pub v6: Ipv6Net,
    pub v4: Ipv4Net,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Other {
    pub outer: String,
    pub member: Member,
    pub relation: Relation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Relation {
    Parent,
    /// A child, or another of the topmost agents.
    Delegate,
    Peer,
}

impl Wanted {
    pub fn new(plan: Plan) -> Self {
        Self {
            plan: Arc::new(plan),
            live: BTreeMap::new(),
            more_routes: Vec::new(),
            exposes: false,
            stop: false,
        }
    }
}

impl Plan {
    pub fn new(slice: &Slice) -> Self {
        let parent = slice.parent().map(|parent| &parent.name);
        let others = slice.outers.iter().flat_map(|outer| {
            outer.members.iter().filter(|member| member.name != slice.name).map(move |member| Other {
                outer: outer.name.clone(),
                member: member.clone(),
                relation: match outer.kind {
                    OuterKind::Peering => Relation::Peer,
                    OuterKind::Tie if Some(&member.name) == parent => Relation::Parent,
                    OuterKind::Tie | OuterKind::Top => Relation::Delegate,
                },
            })
        });
        let others: Vec<_> = others.collect();
        let zone = &slice.zone;
        let inside = slice.graph.nodes.iter().filter(|node| node.parent.as_ref() == Some(&slice.node));
        let lan = slice.agent.lan.clone().map(|interface| Lan {
            interface,
            name: slice.name.clone(),
            v6: Ipv6Net::new(zone.gateway(), zone.prefix.prefix_len()).unwrap_or(zone.prefix),
            v4: Ipv4Net::new(zone.gateway_v4(), zone.v4.prefix_len()).unwrap_or(zone.v4),
            internet: slice.agent.internet,
            observe: slice.agent.observe,
            declared: slice.devices.clone(),
            labels: inside
                .map(|node| bifrost_bigraph::label(node.name.as_ref().unwrap_or(&node.id)))
                .chain(slice.services.keys().cloned())
                .chain(servers(slice))
                .collect(),
            kept: slice.service_addresses(),
            openings: (slice.effects.iter())
                .filter_map(|(name, effect)| match effect {
                    DeviceEffect::Firewall(opening) => Some((name.clone(), opening.clone())),
                    _ => None,
                })
                .collect(),
            routes: routes(slice, &others),
        });
        let acme = slice.services.values().any(|it| it.is_certified() && it.certificates.acme.is_some());
        let (domain, name, resolvers) =
            (slice.domain.clone(), slice.name.clone(), slice.agent.resolvers.clone());
        Self { domain, name, resolvers, lan, acme, others }
    }
}

fn routes(slice: &Slice, others: &[Other]) -> Vec<IpNet> {
    let peers = others.iter().filter(|other| other.relation == Relation::Peer);
    let mut far: BTreeSet<IpNet> = peers.map(|peer| peer.member.zone.prefix.into()).collect();
    if far.len() > MAX_STANDING_ROUTES {
        far.clear();
    }
    let openings = slice.effects.values().flat_map(|effect| match effect {
        DeviceEffect::Firewall(opening) => opening.to.clone(),
        _ => Vec::new(),
    });
    [ALIASES.into()].into_iter().chain(far).chain(IpNet::aggregate(&openings.collect())).collect()
}

/// The first labels of servers that are looked up in the room first. A stranger with one would be sent their secrets.
fn servers(slice: &Slice) -> impl Iterator<Item = String> {
    let acme = slice.services.values().filter_map(|service| Some(service.certificates.acme.as_ref()?.host()));
    let hosts = slice.effects.values().filter_map(DeviceEffect::host).chain(acme);
    hosts.filter_map(|host| host.split('.').next().map(bifrost_bigraph::label))
}

impl Other {
    pub fn networks(&self) -> [IpNet; 2] {
        [self.member.zone.prefix.into(), self.member.zone.v4.into()]
    }
}

impl Lan {
    pub fn gateway_v6(&self) -> Ipv6Addr {
        self.v6.addr()
    }

    pub fn gateway_v4(&self) -> Ipv4Addr {
        self.v4.addr()
    }

    /// The gateway's addresses, each with its network's length.
    pub fn networks(&self) -> [IpNet; 2] {
        [self.v6.into(), self.v4.into()]
    }

    pub fn numbering(&self) -> Numbering {
        Numbering { interface: self.interface.clone(), name: self.name.clone(), v6: self.v6, v4: self.v4 }
    }

    /// Whether a default route through the gateway is of any use.
    pub fn leads_out(&self) -> bool {
        self.internet || self.observe
    }

    /// The device that is declared with this hardware address.
    pub fn device(&self, mac: &str) -> Option<&Device> {
        self.declared.iter().find(|device| device.mac.as_deref() == Some(mac))
    }

    /// Whether a device could hold this address.
    pub fn is_host(&self, address: IpAddr) -> bool {
        !self.kept.iter().any(|kept| *kept == address)
            && self.networks().iter().any(|network| {
                network.contains(&address)
                    && ![network.addr(), network.network(), network.broadcast()].contains(&address)
            })
    }

    #[cfg(test)]
    pub fn example() -> Self {
        let device = |id: &str, mac: Option<&str>, host: u8| Device {
            id: id.into(),
            mac: mac.map(Into::into),
            v6: Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, host.into()),
            v4: Ipv4Addr::new(10, 0, 1, host),
            services: BTreeMap::new(),
        };
        Self {
            interface: "eth1".into(),
            name: "room-101.acme.internal".into(),
            v6: "fd00:1::1/64".parse().unwrap(),
            v4: "10.0.1.1/24".parse().unwrap(),
            internet: false,
            observe: false,
            declared: vec![device("display", Some("02:00:00:00:00:d1"), 2), device("mic", None, 3)],
            labels: ["display".into(), "mic".into()].into(),
            kept: Vec::new(),
            openings: BTreeMap::new(),
            routes: vec![ALIASES.into()],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_discovered_device_can_take_the_name_of_an_effects_server() -> anyhow::Result<()> {
        let folder = tempfile::tempdir()?;
        let site = r#"format = 1
            domain = "acme.internal"
            rules = ["site.rules"]
            places.hall = { control = "Room", agent.lan = "eth1" }
            [effects.door]
            http.url = "http://latch.hall:8080"
            do = { path = "/open" }
            undo = { path = "/shut" }"#;
        std::fs::write(folder.path().join("topology.toml"), site)?;
        std::fs::write(
            folder.path().join("site.rules"),
            "hold open = Room effect http_call(name = `door`);",
        )?;
        let plan = Plan::new(&bifrost_topology::Topology::load(&folder)?.slice("hall")?);
        assert!(plan.lan.is_some_and(|lan| lan.labels.contains("latch")));
        Ok(())
    }
}
