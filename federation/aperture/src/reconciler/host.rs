//! What tunnels need of the machine: the socket, the interface, routes, and its addresses.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bifrost_wire::aperture::Offer;
use ipnet::IpNet;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;
use parking_lot::Mutex;

use crate::config::{Options, Zone};
use crate::plane::Plane;
use crate::plane::interface::{self, Interface, Route};
use crate::plane::pump::Pump;
use crate::plane::socket::Socket;
use crate::status::{PathKind, Problem};

const ADDRESS_LIFETIME: Duration = Duration::from_secs(1);
/// The kernel drops a route without notice when the address that is its source goes.
const CHECK_ROUTES: Duration = Duration::from_secs(1);

pub(super) struct Host {
    plane: Arc<Mutex<Plane>>,
    options: Options,
    pump: Option<Pump>,
    interface: Option<Arc<Interface>>,
    routes: BTreeSet<Route>,
    routes_checked: Instant,
    addresses: Vec<IpNet>,
    addresses_read: Option<Instant>,
}

impl Host {
    pub fn new(plane: Arc<Mutex<Plane>>, options: Options) -> Self {
        let (routes, addresses) = Default::default();
        Self {
            plane,
            options,
            pump: None,
            interface: None,
            routes,
            routes_checked: Instant::now(),
            addresses,
            addresses_read: None,
        }
    }

    /// Opens the socket, if it is not open, and returns its port.
    pub fn listen(&mut self) -> Result<u16, Problem> {
        if let Some(pump) = &self.pump {
            return Ok(pump.socket.port);
        }
        let Options { port, offloads, rekey_after } = self.options;
        let pump = Socket::bind(port, offloads)
            .or_else(|_| Socket::bind(0, offloads))
            .and_then(|socket| Pump::start(self.plane.clone(), socket, rekey_after))
            .map_err(|error| Problem {
                problem: format!("apertures have no UDP socket: {error}"),
                remedy: "Check that the kernel has IPv6, and that the agent may open sockets.".into(),
            })?;
        Ok(self.pump.insert(pump).socket.port)
    }

    pub fn stop_listening(&mut self) {
        self.pump = None;
    }

    pub fn port_problem(&self) -> Option<Problem> {
        let (wished, port) = (self.options.port, self.pump.as_ref()?.socket.port);
        (wished != 0 && wished != port).then(|| Problem {
            problem: format!("UDP port {wished} is taken, so apertures use port {port}"),
            remedy: "If a firewall admits only that port, free it or set `agent.aperture_port`.".into(),
        })
    }

    pub fn send(&self, to: SocketAddr, datagram: &[u8]) {
        if let Some(pump) = &self.pump {
            pump.socket.send(to, datagram);
        }
    }

    /// Makes sure of the interface, and of these routes into it.
    pub fn raise(&mut self, routes: &[Route]) -> Result<(), Problem> {
        let interface = match &self.interface {
            Some(interface) => interface.clone(),
            None => {
                let interface =
                    Arc::new(Interface::create(self.options.offloads).map_err(|it| no_interface(&it))?);
                self.hand_over(Some(interface.clone()));
                interface
            }
        };
        let failed = |route: &Route, error| Problem {
            problem: format!("the route to {} cannot be added: {error}", route.to),
            remedy: "Check that net.ipv6.conf.default.disable_ipv6 is 0.".into(),
        };
        if self.routes_checked.elapsed() >= CHECK_ROUTES {
            for route in &self.routes {
                interface.restore_route(*route).map_err(|error| failed(route, error))?;
            }
            self.routes_checked = Instant::now();
        }
        for route in routes {
            if !self.routes.contains(route) {
                interface.add_route(*route).map_err(|error| failed(route, error))?;
                self.routes.insert(*route);
            }
        }
        Ok(())
    }

    /// Removes every other route, and the interface with the last.
    pub fn keep_only(&mut self, needed: &[Route]) {
        let Some(interface) = self.interface.clone() else { return };
        for route in self.routes.extract_if(.., |route| !needed.iter().any(|it| it.to == route.to)) {
            if let Err(error) = interface.remove_route(route) {
                tracing::debug!(to = %route.to, %error, "a route was gone already");
            }
        }
        if needed.is_empty() {
            self.hand_over(None);
            // The pump lets go when it wakes. Dropping the last handle here frees the name before it is needed
            // again.
            let deadline = Instant::now() + Duration::from_secs(2);
            while Arc::strong_count(&interface) > 1 && Instant::now() < deadline {
                std::thread::sleep(Duration::from_micros(200));
            }
        }
    }

    /// Starts the timers of a new tunnel.
    pub fn wake(&self) {
        self.pump.iter().for_each(Pump::wake);
    }

    fn hand_over(&mut self, interface: Option<Arc<Interface>>) {
        self.plane.lock().interface.clone_from(&interface);
        self.interface = interface;
        self.wake();
    }

    /// This host's addresses outside its room.
    pub fn addresses(&mut self, zone: &Zone, now: Instant) -> impl Iterator<Item = IpAddr> {
        if self.addresses_read.is_none_or(|read| now >= read + ADDRESS_LIFETIME) {
            self.addresses = read_addresses();
            self.addresses.retain(|net| is_usable(net.addr()) && !zone.contains(net.addr()));
            self.addresses_read = Some(now);
        }
        self.addresses.iter().map(IpNet::addr)
    }

    /// Where to try a peer: at what it says of itself, and where the mesh sees it, since many NATs keep the port.
    pub fn candidates(
        &self,
        offer: &Offer,
        seen: &[IpAddr],
        zones: [&Zone; 2],
    ) -> Vec<(SocketAddr, PathKind)> {
        let own = offer.endpoints.iter().map(|at| {
            let on_link = self.addresses.iter().any(|net| net.contains(&at.ip()));
            (*at, if on_link { PathKind::Lan } else { PathKind::Direct })
        });
        let guessed = seen.iter().map(|address| SocketAddr::new(address.to_canonical(), offer.port));
        let outside = offer.mirrored.iter().copied().chain(guessed).map(|at| (at, PathKind::Punched));
        let [near, far] = zones;
        own.chain(outside)
            .filter(|(at, _)| at.port() != 0 && is_usable(at.ip()))
            // A peer must not have this agent send into its own room, to itself, or into the tunnel.
            .filter(|(at, _)| !(near.contains(at.ip()) || at.is_ipv6() && far.contains(at.ip())))
            .filter(|(at, _)| self.addresses.iter().all(|net| net.addr() != at.ip()))
            .collect()
    }
}

fn no_interface(error: &io::Error) -> Problem {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "Run the agent as root, or give it CAP_NET_ADMIN and /dev/net/tun."
        }
        io::ErrorKind::ResourceBusy => "Run one agent with apertures in each network namespace.",
        _ => "Load the kernel's tun module; in a container, pass in /dev/net/tun.",
    };
    Problem {
        problem: format!("the interface {} cannot be made: {error}", interface::NAME),
        remedy: remedy.into(),
    }
}

/// Whether another host could be there.
fn is_usable(address: IpAddr) -> bool {
    let special = match address {
        IpAddr::V4(v4) => v4.is_link_local() || v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.to_ipv4_mapped().is_some(),
    };
    !(special || address.is_loopback() || address.is_multicast() || address.is_unspecified())
}

fn read_addresses() -> Vec<IpNet> {
    let ip = |address: SockaddrStorage| {
        let v4 = address.as_sockaddr_in().map(|it| IpAddr::V4(it.ip()));
        v4.or_else(|| address.as_sockaddr_in6().map(|it| IpAddr::V6(it.ip())))
    };
    let all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    all.filter(|it| it.flags.contains(InterfaceFlags::IFF_UP))
        .filter_map(|it| IpNet::with_netmask(ip(it.address?)?, ip(it.netmask?)?).ok())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_point_the_agent_at_loopback_link_local_or_multicast_addresses() {
        for address in
            ["127.0.0.1", "::1", "::ffff:127.0.0.1", "169.254.1.1", "fe80::1", "224.0.0.251", "0.0.0.0"]
        {
            assert!(!is_usable(address.parse().unwrap()), "{address}");
        }
        assert!(is_usable("192.0.2.1".parse().unwrap()) && is_usable("2001:db8::1".parse().unwrap()));
    }
}
