//! The wiring of a testnet, worked out from a topology: hosts, switches, links, addresses and routes.
//!
//! Switches form a tree that follows the places, so one cable joins any place, with all below it, to the rest.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bifrost_policy::story::{Host, Hosts};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::{Deserialize, Serialize};

use crate::outline::{Agent, Outline, Router};
use crate::router::firewall;

/// The host that routes between all segments and zones.
const BACKBONE: &str = "@backbone";

/// What a host is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Runs `bifrost agent` for its place.
    Agent,
    /// A device of the topology, or a host added later.
    Device,
    /// Forwards packets between parts of the backbone.
    Router,
}

/// Where an added host is plugged in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Attach {
    /// The LAN of this place's agent. The host has no address, as a newcomer would not.
    Lan(String),
    /// The backbone, with an address that every agent can reach.
    Backbone,
}

/// What is wrong with a link, in each direction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Impairment {
    /// The share of packets lost, from 0 to 1.
    pub loss: f64,
    /// Added to every packet's journey.
    pub delay: Duration,
    /// Bits in a second.
    pub rate: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub switches: Vec<Switch>,
    pub hosts: Vec<Machine>,
    /// The cable that a fault at each path acts on.
    pub links: BTreeMap<String, Link>,
    segments: Vec<Segment>,
    ports: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Switch {
    pub name: String,
    pub trunk: Option<Port>,
}

/// The end of a cable that is plugged into a switch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Port {
    pub name: String,
    pub switch: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Link {
    pub port: Port,
    pub impairment: Impairment,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Machine {
    pub path: String,
    pub kind: Kind,
    pub name: Option<String>,
    /// The uplink comes first, then the LAN.
    pub interfaces: Vec<Interface>,
    pub loopback: Vec<IpAddr>,
    pub routes: Vec<(IpNet, IpAddr)>,
    pub resolver: Option<IpAddr>,
    pub firewall: Option<String>,
    pub behind_nat: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Interface {
    pub name: String,
    pub port: Port,
    pub mac: Option<String>,
    pub addresses: Vec<IpNet>,
}

/// One subnet of the backbone, whose first address is its router's.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Segment {
    router: usize,
    parent: Option<usize>,
    nat: bool,
    /// Behind a NAT there is no IPv6, which would go round it.
    v4_only: bool,
    taken: u16,
}

/// A switch, and the segment that it carries.
#[derive(Clone)]
struct Outlet {
    switch: String,
    segment: usize,
}

impl Plan {
    pub fn new(outline: &Outline) -> Result<Self> {
        let mut plan = Self::default();
        let outlet = Outlet { switch: plan.switch(None), segment: 0 };
        plan.segments.push(Segment { router: 0, parent: None, nat: false, v4_only: false, taken: 0 });
        let interface = plan.uplink("eth0", &outlet)?;
        plan.hosts.push(Machine::new(BACKBONE, Kind::Router, vec![interface]));
        for top in branches(outline, "") {
            plan.place(outline, top, outlet.clone())?;
        }
        for (path, impairment) in &outline.impairments {
            plan.link(path)?.impairment = *impairment;
        }
        Ok(plan)
    }

    /// Adds a plain host, and gives its number.
    pub fn add(&mut self, name: &str, attach: &Attach) -> Result<usize> {
        ensure!(self.index(name).is_err() && !self.links.contains_key(name), "`{name}` is taken");
        let machine = match attach {
            Attach::Backbone => {
                let outlet = Outlet { switch: self.switches[0].name.clone(), segment: 0 };
                self.on_backbone(name, Kind::Device, "eth0", &outlet)?
            }
            Attach::Lan(place) => {
                let agent = self.hosts[self.agent(place)?].clone();
                let lan = agent.interfaces.get(1).with_context(|| format!("`{place}` has no `lan`"))?;
                let interface = self.interface("eth0", &lan.port.switch, Vec::new());
                Machine { resolver: agent.resolver, ..Machine::new(name, Kind::Device, vec![interface]) }
            }
        };
        Ok(self.host(machine))
    }

    pub fn index(&self, path: &str) -> Result<usize> {
        let paths = || self.hosts.iter().map(|host| host.path.as_str());
        paths().position(|known| known == path).with_context(|| unknown("host", path, paths()))
    }

    pub fn agent(&self, place: &str) -> Result<usize> {
        let index = self.index(place)?;
        ensure!(self.hosts[index].kind == Kind::Agent, "`{place}` runs no agent");
        Ok(index)
    }

    pub fn device(&self, path: &str) -> Result<usize> {
        let index = self.index(path)?;
        ensure!(self.hosts[index].kind == Kind::Device, "`{path}` is not a device");
        Ok(index)
    }

    pub fn link(&mut self, path: &str) -> Result<&mut Link> {
        let missing = unknown("link to", path, self.links.keys().map(String::as_str));
        self.links.get_mut(path).context(missing)
    }

    fn place(&mut self, outline: &Outline, path: &str, mut outside: Outlet) -> Result<()> {
        let below = branches(outline, path);
        let router = outline.routers.get(path);
        if !below.is_empty() || router.is_some() {
            let port = self.port(&outside.switch);
            self.links
                .insert(path.to_owned(), Link { port: port.clone(), impairment: Impairment::default() });
            outside.switch = self.switch(Some(port));
        }
        let inside = match router {
            Some(router) => self.router(path, router, &outside)?,
            None => outside.clone(),
        };
        if let Some(agent) = outline.agents.get(path) {
            // An ancestor stands where those behind the router, and their peers, can both reach it.
            self.agent_host(path, agent, if below.is_empty() { &inside } else { &outside })?;
        }
        below.into_iter().try_for_each(|branch| self.place(outline, branch, inside.clone()))
    }

    fn router(&mut self, path: &str, router: &Router, outside: &Outlet) -> Result<Outlet> {
        ensure!(self.segments.len() <= 256, "a testnet has room for 256 routers");
        let mut machine = self.on_backbone(&format!("{path}/@router"), Kind::Router, "eth0", outside)?;
        let inside = Outlet { switch: self.switch(None), segment: self.segments.len() };
        let nat = router.nat.is_some();
        let v4_only = nat || self.segments[outside.segment].v4_only;
        let parent = Some(outside.segment);
        self.segments.push(Segment { router: self.hosts.len(), parent, nat, v4_only, taken: 0 });
        machine.interfaces.push(self.uplink("eth1", &inside)?);
        machine.firewall = Some(firewall(router));
        let index = self.host(machine);
        if !nat {
            for subnet in self.hosts[index].interfaces[1].addresses.clone() {
                self.announce(subnet.trunc(), index, outside.segment);
            }
        }
        Ok(inside)
    }

    fn agent_host(&mut self, path: &str, agent: &Agent, outlet: &Outlet) -> Result<()> {
        let uplink = if agent.lan.as_deref() == Some("eth0") { "uplink0" } else { "eth0" };
        let mut machine = self.on_backbone(path, Kind::Agent, uplink, outlet)?;
        machine.name = Some(agent.name.clone());
        machine.resolver = Some(agent.resolver);
        let lan = agent.lan.as_ref().map(|name| {
            let switch = self.switch(None);
            machine.interfaces.push(self.interface(name, &switch, Vec::new()));
            switch
        });
        machine.loopback = agent.binds.iter().copied().collect();
        let index = self.host(machine);
        for address in &agent.binds {
            self.announce((*address).into(), index, outlet.segment);
        }
        for gateway in agent.gateways.iter().filter(|_| lan.is_some()) {
            // A campus routes to every room, so that nothing but the walls keeps them apart.
            self.announce(gateway.trunc(), index, outlet.segment);
        }
        for device in &agent.devices {
            let mut machine = match &lan {
                None => self.on_backbone(&device.path, Kind::Device, "eth0", outlet)?,
                Some(switch) => {
                    let interface = self.interface("eth0", switch, device.addresses.clone());
                    let mut machine = Machine::new(&device.path, Kind::Device, vec![interface]);
                    machine.route_through(agent.gateways.iter().map(IpNet::addr));
                    machine.resolver = Some(agent.resolver);
                    machine
                }
            };
            machine.name = Some(device.name.clone());
            machine.interfaces[0].mac = device.mac.clone();
            self.host(machine);
        }
        Ok(())
    }

    /// Routes `prefix` to a host, from its segment's router upwards, as far as the first NAT.
    fn announce(&mut self, prefix: IpNet, host: usize, segment: usize) {
        let addresses = self.hosts[host].interfaces[0].addresses.iter().map(IpNet::addr);
        let Some(via) = addresses.into_iter().find(|via| via.is_ipv4() == prefix.addr().is_ipv4()) else {
            return;
        };
        let Segment { router, parent, nat, .. } = self.segments[segment];
        let routes = &mut self.hosts[router].routes;
        // Rooms may reuse one IPv4 subnet, which never leaves them.
        if !routes.iter().any(|(known, _)| *known == prefix) {
            routes.push((prefix, via));
        }
        if let Some(parent) = parent.filter(|_| !nat) {
            self.announce(prefix, router, parent);
        }
    }

    fn on_backbone(&mut self, path: &str, kind: Kind, interface: &str, outlet: &Outlet) -> Result<Machine> {
        let mut machine = Machine::new(path, kind, vec![self.uplink(interface, outlet)?]);
        machine.route_through(self.addresses(outlet.segment, 1)?.iter().map(IpNet::addr));
        machine.behind_nat = self.segments[outlet.segment].v4_only;
        Ok(machine)
    }

    fn uplink(&mut self, name: &str, outlet: &Outlet) -> Result<Interface> {
        self.segments[outlet.segment].taken += 1;
        let addresses = self.addresses(outlet.segment, self.segments[outlet.segment].taken)?;
        Ok(self.interface(name, &outlet.switch, addresses))
    }

    /// From the ranges set aside for carriers, private use and documentation. Zones and apertures use others.
    fn addresses(&self, segment: usize, number: u16) -> Result<Vec<IpNet>> {
        let segment_number = u16::try_from(segment)?;
        let (base, length) = match u32::from(segment_number).checked_sub(1) {
            None => (u32::from(Ipv4Addr::new(100, 64, 0, 0)), 16),
            Some(routed) => (u32::from(Ipv4Addr::new(172, 16, 0, 0)) + (routed << 12), 20),
        };
        if u32::from(number) + 1 >= 1 << (32 - length) {
            bail!(
                "too many hosts share one router: give places their own, with `testnet = {{ nat = \"none\" }}`"
            );
        }
        let mut addresses = vec![Ipv4Net::new(Ipv4Addr::from(base + u32::from(number)), length)?.into()];
        if !self.segments[segment].v4_only {
            let address = Ipv6Addr::new(0x2001, 0xdb8, 0, segment_number, 0, 0, 0, number);
            addresses.push(Ipv6Net::new(address, 64)?.into());
        }
        Ok(addresses)
    }

    fn host(&mut self, machine: Machine) -> usize {
        let link = Link { port: machine.interfaces[0].port.clone(), impairment: Impairment::default() };
        self.links.entry(machine.path.clone()).or_insert(link);
        self.hosts.push(machine);
        self.hosts.len() - 1
    }

    fn interface(&mut self, name: &str, switch: &str, addresses: Vec<IpNet>) -> Interface {
        Interface { name: name.to_owned(), port: self.port(switch), mac: None, addresses }
    }

    fn port(&mut self, switch: &str) -> Port {
        self.ports += 1;
        Port { name: format!("p{}", self.ports), switch: switch.to_owned() }
    }

    fn switch(&mut self, trunk: Option<Port>) -> String {
        let name = format!("s{}", self.switches.len());
        self.switches.push(Switch { name: name.clone(), trunk });
        name
    }
}

impl Hosts for Plan {
    fn check(&self, kind: Host, path: &str) -> Result<(), String> {
        let found = match kind {
            Host::Any => self.index(path),
            Host::Agent => self.agent(path),
            Host::Device => self.device(path),
            Host::Link if self.links.contains_key(path) => return Ok(()),
            Host::Link => return Err(unknown("link to", path, self.links.keys().map(String::as_str))),
        };
        found.map(drop).map_err(|error| error.to_string())
    }
}

impl Machine {
    fn new(path: &str, kind: Kind, interfaces: Vec<Interface>) -> Self {
        let path = path.to_owned();
        Self {
            path,
            kind,
            name: None,
            interfaces,
            loopback: Vec::new(),
            routes: Vec::new(),
            resolver: None,
            firewall: None,
            behind_nat: false,
        }
    }

    fn route_through(&mut self, gateways: impl Iterator<Item = IpAddr>) {
        for gateway in gateways {
            let everywhere =
                if gateway.is_ipv4() { Ipv4Net::default().into() } else { Ipv6Net::default().into() };
            if self.addresses().any(|own| own.is_ipv4() == gateway.is_ipv4()) {
                self.routes.push((everywhere, gateway));
            }
        }
    }

    pub fn hostname(&self) -> &str {
        self.name.as_deref().and_then(|name| name.split('.').next()).unwrap_or("host")
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.interfaces[0].addresses.iter().map(IpNet::addr)
    }
}

/// The places just below `path` that have an agent at or below them.
fn branches<'a>(outline: &'a Outline, path: &str) -> BTreeSet<&'a str> {
    let prefix = if path.is_empty() { String::new() } else { format!("{path}/") };
    let branch = |place: &'a String| {
        let rest = place.strip_prefix(&prefix)?;
        Some(&place[..prefix.len() + rest.find('/').unwrap_or(rest.len())])
    };
    outline.agents.keys().filter_map(branch).collect()
}

pub(crate) fn unknown<'a>(what: &str, path: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.collect();
    let ending = format!("/{path}");
    let likely = known.iter().copied().find(|known| known.ends_with(&ending));
    match likely.or_else(|| bifrost_source::nearest(path, known.iter().copied())) {
        Some(likely) => format!("the testnet has no {what} `{path}`: did you mean `{likely}`?"),
        None => format!("the testnet has no {what} `{path}`: `bifrost testnet status` lists its hosts"),
    }
}
