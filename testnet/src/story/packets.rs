//! Finds out with packets whether an aperture is open, whatever its agents say.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bifrost_bigraph::Graph;
use bifrost_policy::Layout;
use bifrost_topology::{Outer, Protocol};
use socket2::{Domain, Type};

use crate::stage::SILENCE;
use crate::wait;
use crate::{Attach, Kind, Testnet, Witness, tools};

/// How long packets may take to cross an aperture that both its agents call open.
const CROSSING: Duration = Duration::from_secs(15);

/// A way through an aperture that its peering allows: from a host in one room to a service in the other.
struct Probe {
    from: String,
    source: IpAddr,
    to: SocketAddr,
    protocol: Protocol,
    witness: Witness,
}

/// The probes between two members of a peering.
pub(super) struct Probes(Vec<Probe>);

impl Probes {
    /// Leaves out the services that `others` allow, since a packet to one of those could take another aperture.
    pub fn between(
        net: &Testnet,
        layout: &Layout,
        outer: &Outer,
        ends: [&str; 2],
        others: &[&Outer],
    ) -> Result<Self> {
        let mut probes = Vec::new();
        for [near, far] in [ends, [ends[1], ends[0]]] {
            let Some(agent) = layout.agent_at(far) else { continue };
            let slice = &layout.slices[agent];
            let graph = Graph::from_file(&slice.graph, layout.programs[agent].controls().clone())?;
            for device in slice.devices.iter().filter(|_| slice.agent.lan.is_some()) {
                let allows = |outer: &Outer, service: &str| {
                    let is_a = |control| graph.find(&device.id).is_some_and(|node| graph.is_a(node, control));
                    outer.allows.iter().any(|allow| allow.service == service && is_a(&allow.control))
                };
                let only_here = |service: &str| {
                    allows(outer, service) && !others.iter().any(|other| allows(other, service))
                };
                let mut ports =
                    device.services.iter().filter(|(name, _)| only_here(name)).flat_map(|(_, ports)| ports);
                // A device that a later topology added has no host.
                let Some(ports) = ports.next().filter(|_| net.host(&device.id).is_ok()) else { continue };
                for (from, source) in clients(net, layout, near)? {
                    let to = SocketAddr::new(device.v6.into(), *ports.range.start());
                    probes.push(Probe {
                        from,
                        source,
                        to,
                        protocol: ports.protocol,
                        witness: net.witness(&device.id)?,
                    });
                }
            }
        }
        Ok(Self(probes))
    }

    /// Whether the aperture is open. `is_said_open` is its agent's word, which stands where there is no probe.
    ///
    /// With `may_refuse`, an open aperture may be for other clients than these hosts.
    pub fn judge(&self, net: &Testnet, is_said_open: bool, may_refuse: bool) -> Result<bool> {
        if self.0.is_empty() || (is_said_open && may_refuse) {
            return Ok(is_said_open);
        }
        let crossed = wait::within(if is_said_open { CROSSING } else { SILENCE }, || {
            self.0.iter().try_for_each(|probe| probe.send(net))?;
            Ok(self.0.iter().any(|probe| probe.witness.last_from(probe.source, probe.to.port()).is_some()))
        })?;
        if is_said_open && !crossed {
            bail!(
                "the agents call the aperture open, but no packet from {} reaches {}",
                self.0[0].from,
                self.0[0].to
            );
        }
        Ok(crossed)
    }
}

impl Probe {
    /// One datagram, or one SYN. A wall may refuse either on the spot, and only the witness's word counts.
    fn send(&self, net: &Testnet) -> Result<()> {
        let kind = if self.protocol == Protocol::Tcp { Type::STREAM } else { Type::DGRAM };
        let socket = net.socket(&self.from, Domain::IPV6, kind.nonblocking(), None)?;
        // A host may also have made itself an address from the room's advertisements.
        let _ = socket.bind(&SocketAddr::new(self.source, 0).into());
        let _ = socket.connect(&self.to.into()).and_then(|()| socket.send(b"hello"));
        Ok(())
    }
}

/// The hosts on a room's own network, with their addresses. A room with no device is given a laptop.
fn clients(net: &Testnet, layout: &Layout, room: &str) -> Result<Vec<(String, IpAddr)>> {
    let Ok(agent) = net.host(room) else { return Ok(Vec::new()) };
    let mut hosts = net.hosts()?;
    hosts.retain(|host| host.kind == Kind::Device && host.resolver == agent.resolver);
    let declared: Vec<_> =
        hosts.iter().filter_map(|host| Some((host.path.clone(), *host.addresses.first()?))).collect();
    let slice = layout.agent_at(room).map(|agent| &layout.slices[agent]);
    let Some(slice) = slice.filter(|slice| declared.is_empty() && slice.agent.lan.is_some()) else {
        return Ok(declared);
    };
    let (path, gateway) = (format!("{room}/@client"), slice.zone.gateway());
    // Planned addresses have bit 16 set, so this one is free.
    let address = Ipv6Addr::from_bits(gateway.to_bits() + 0xfe);
    if hosts.is_empty() {
        net.add_host(&path, Attach::Lan(room.to_owned()))?;
        let script =
            format!("ip address add {address}/64 dev eth0 nodad; ip -6 route replace default via {gateway}");
        tools::run(&mut net.command(&path, &["sh", "-ec", &script]), "")
            .context("cannot plug in a client")?;
    }
    Ok(vec![(path, address.into())])
}
