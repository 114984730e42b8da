//! What a testnet needs to know of a topology.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bifrost_bigraph::{Controls, Graph, spatial_name};
use bifrost_topology::{OuterKind, Slice, Topology};
use ipnet::IpNet;

use crate::plan::Impairment;
use crate::sites;

#[derive(Default)]
pub(crate) struct Outline {
    pub agents: BTreeMap<String, Agent>,
    pub routers: BTreeMap<String, Router>,
    pub impairments: BTreeMap<String, Impairment>,
    pub has_apertures: bool,
}

pub(crate) struct Agent {
    pub name: String,
    pub lan: Option<String>,
    /// Its own addresses in its zone, with the zone's lengths.
    pub gateways: [IpNet; 2],
    pub resolver: IpAddr,
    /// Where the topology tells its mesh to listen, if it does.
    pub listen: Vec<SocketAddr>,
    /// Addresses that it binds, which its host must therefore have.
    pub binds: BTreeSet<IpAddr>,
    pub devices: Vec<Device>,
    /// Whether its rules may start containers.
    pub needs_engine: bool,
}

pub(crate) struct Device {
    pub path: String,
    pub name: String,
    pub mac: Option<String>,
    pub addresses: Vec<IpNet>,
}

pub(crate) struct Router {
    pub nat: Option<Nat>,
    pub udp: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Nat {
    /// One outside port for each inside port, whoever is called.
    Easy,
    /// A random outside port for each destination.
    Hard,
}

impl Outline {
    /// A topology, with the other sites that stand beside it.
    pub fn load(path: &Path) -> Result<Self> {
        let mut outline = Self::of_site(path)?;
        for file in sites::others(path)? {
            let other = Self::of_site(&file)?;
            let top = |place: &String| place.split('/').next().map(str::to_owned);
            let shared = other
                .agents
                .keys()
                .filter_map(top)
                .find(|theirs| outline.agents.keys().filter_map(top).any(|ours| ours == *theirs));
            if let Some(place) = shared {
                bail!("two sites of the testnet have a place `{place}`: rename it in {}", file.display());
            }
            outline.agents.extend(other.agents);
            outline.routers.extend(other.routers);
            outline.impairments.extend(other.impairments);
            outline.has_apertures |= other.has_apertures;
        }
        Ok(outline)
    }

    fn of_site(path: &Path) -> Result<Self> {
        let topology = Topology::load(path)?;
        let mut outline = Self::default();
        for place in topology.agents() {
            let slice = topology.slice(place)?;
            outline.has_apertures |= slice.outers.iter().any(|outer| outer.kind == OuterKind::Peering);
            outline.agents.insert(place.to_owned(), Agent::new(&topology, &slice)?);
        }
        ensure!(!outline.agents.is_empty(), "{} has no agent: give a place `agent = {{}}`", path.display());
        for (place, uplink) in topology.testnet() {
            let nat = match uplink.nat {
                Some(bifrost_topology::Nat::Easy) => Some(Nat::Easy),
                Some(bifrost_topology::Nat::Hard) => Some(Nat::Hard),
                Some(bifrost_topology::Nat::None) | None => None,
            };
            if uplink.nat.is_some() || !uplink.udp {
                outline.routers.insert(place.clone(), Router { nat, udp: uplink.udp });
            }
            let impairment = Impairment { loss: uplink.loss, delay: uplink.delay, rate: uplink.rate };
            outline.impairments.insert(place.clone(), impairment);
        }
        Ok(outline)
    }
}

/// An agent with no `lan` may hold a campus of devices. Only this many of them get a host.
const MOST_HOSTS: usize = 256;

impl Agent {
    /// Where others dial it, if its host has this address on the backbone.
    pub fn dialled_at(&self, uplink: IpAddr) -> Vec<String> {
        let reachable = |at: &SocketAddr| {
            SocketAddr::new(if at.ip().is_unspecified() { uplink } else { at.ip() }, at.port()).to_string()
        };
        match &self.listen[..] {
            [] => vec![uplink.to_string()],
            listen => listen.iter().map(reachable).collect(),
        }
    }

    fn new(topology: &Topology, slice: &Slice) -> Result<Self> {
        let zone = &slice.zone;
        let in_zone = |v6: IpAddr, v4: IpAddr| -> Result<[IpNet; 2]> {
            Ok([IpNet::new(v6, zone.prefix.prefix_len())?, IpNet::new(v4, zone.v4.prefix_len())?])
        };
        let graph = Graph::from_file(&slice.graph, Controls::default())?;
        let (mut devices, most) =
            (Vec::new(), if slice.agent.lan.is_some() { usize::MAX } else { MOST_HOSTS });
        for (id, mac) in topology.devices(&slice.place).take(most) {
            let planned = slice.devices.iter().find(|device| device.id == id);
            let addresses = planned.map(|device| in_zone(device.v6.into(), device.v4.into())).transpose()?;
            let node = graph.find(id).context("a device is missing from its agent's graph")?;
            let above = graph.ancestors(node).filter(|above| *above != node);
            let mut labels: Vec<_> = above.take_while(|above| graph.id(*above) != slice.node).collect();
            labels.reverse();
            labels.push(node);
            devices.push(Device {
                path: id.to_owned(),
                name: spatial_name(labels.into_iter().map(|node| graph.name(node)), &slice.name),
                mac: mac.map(str::to_owned),
                addresses: addresses.into_iter().flatten().collect(),
            });
        }
        let lan = slice.agent.lan.clone();
        let in_zone_already = |ip: &IpAddr| {
            lan.is_some() && [IpAddr::from(zone.gateway()), zone.gateway_v4().into()].contains(ip)
        };
        let binds =
            slice.agent.listen.iter().chain(&slice.agent.metrics).chain(&slice.agent.api).map(SocketAddr::ip);
        Ok(Self {
            binds: binds
                .filter(|ip| !ip.is_unspecified() && !ip.is_loopback() && !in_zone_already(ip))
                .collect(),
            listen: slice.agent.listen.clone(),
            name: slice.name.clone(),
            gateways: in_zone(zone.gateway().into(), zone.gateway_v4().into())?,
            resolver: if lan.is_some() { zone.gateway().into() } else { Ipv4Addr::LOCALHOST.into() },
            lan,
            devices,
            needs_engine: slice.services.values().any(|service| service.image.is_some()),
        })
    }
}
