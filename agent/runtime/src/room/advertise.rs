//! Router advertisements (RFC 4861), with routes (RFC 4191), the gateway as resolver and the room as search
//! domain (RFC 8106), and the withdrawal of what the room used to have (RFC 9096).

use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::IpNet;

use super::plan::{Lan, Numbering};
use super::roster::Mac;

pub(super) const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
pub(super) const ALL_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2);
pub(super) const ROUTER_SOLICITATION: u8 = 133;
pub(super) const ROUTER_ADVERTISEMENT: u8 = 134;

/// Long enough to outlast an upgrade of the agent.
const LIFETIME: u16 = 1800;
/// How long a device keeps an address: RFC 9096's ND_VALID_LIMIT.
pub(super) const VALID: Duration = Duration::from_secs(5400);
/// RFC 4191, 4.
const MAX_ROUTES: usize = 17;
/// Hosts ignore an advertisement that came in fragments (RFC 6980), so it must fit IPv6's smallest packet.
const MAX_BYTES: usize = 1280 - 40;
const LOW_PREFERENCE: u8 = 0b0001_1000;
const ON_LINK_AND_AUTONOMOUS: u8 = 0b1100_0000;

struct Advertisement(Vec<u8>);

/// `former` holds what the room had before it was renumbered or renamed, newest first.
pub(super) fn advertisement(lan: &Lan, own: Option<Mac>, former: &[Numbering]) -> Vec<u8> {
    // Hosts that take no routes reach far rooms by the default one. A better way to the Internet still wins.
    let mut packet = Advertisement::new(if lan.leads_out() { 0 } else { LOW_PREFERENCE }, LIFETIME);
    if let Some(own) = own {
        packet.option(1, &[&own.0]);
    }
    packet.network(&lan.numbering(), true);
    packet.search(&lan.name, LIFETIME);
    packet.routes(lan, LIFETIME);
    for former in former {
        if former.v6 != lan.v6 {
            packet.network(former, false);
        }
        if former.name != lan.name {
            packet.search(&former.name, 0);
        }
    }
    packet.0
}

/// Takes everything back, when the gateway stops serving for good (RFC 4861, 6.2.5).
pub(super) fn farewell(lan: &Lan) -> Vec<u8> {
    let mut packet = Advertisement::new(0, 0);
    packet.network(&lan.numbering(), false);
    packet.search(&lan.name, 0);
    packet.routes(lan, 0);
    packet.0
}

impl Advertisement {
    /// The kernel fills in the checksum.
    fn new(flags: u8, lifetime: u16) -> Self {
        Self([&[ROUTER_ADVERTISEMENT, 0, 0, 0, 64, flags][..], &lifetime.to_be_bytes(), &[0; 8]].concat())
    }

    /// The prefix, and the resolver in it.
    fn network(&mut self, numbering: &Numbering, current: bool) {
        let (valid, preferred) = if current { (VALID.as_secs() as u32, u32::from(LIFETIME)) } else { (0, 0) };
        let (valid, preferred, v6) = (valid.to_be_bytes(), preferred.to_be_bytes(), numbering.v6);
        self.option(
            3,
            &[
                &[v6.prefix_len(), ON_LINK_AND_AUTONOMOUS],
                &valid,
                &preferred,
                &[0; 4],
                &v6.network().octets(),
            ],
        );
        self.option(25, &[&[0; 2], &preferred, &v6.addr().octets()]);
    }

    fn search(&mut self, name: &str, lifetime: u16) {
        self.option(31, &[&[0; 4], &lifetime.to_be_bytes(), &super::dhcp::labels(name)]);
    }

    fn routes(&mut self, lan: &Lan, lifetime: u16) {
        let routes =
            lan.routes.iter().filter_map(|route| if let IpNet::V6(v6) = route { Some(v6) } else { None });
        for route in routes.take(MAX_ROUTES) {
            let significant = &route.network().octets()[..usize::from(route.prefix_len()).div_ceil(64) * 8];
            self.option(24, &[&[route.prefix_len(), 0, 0, 0], &lifetime.to_be_bytes(), significant]);
        }
    }

    fn option(&mut self, kind: u8, parts: &[&[u8]]) {
        let body = parts.concat();
        let units = (body.len() + 2).div_ceil(8);
        if self.0.len() + units * 8 <= MAX_BYTES {
            self.0.extend(
                [kind, units as u8].into_iter().chain(body).chain(std::iter::repeat(0)).take(units * 8),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_advertisement_fits_one_packet_and_keeps_what_is_current() {
        let name = |letter: &str| [letter.repeat(62).as_str(); 4].join(".");
        let prefix = |n: u16| format!("fd00:{n:x}::1/64");
        let routes = (100..600).map(|n| prefix(n).parse().unwrap()).collect();
        let lan = Lan { name: name("a"), routes, ..Lan::example() };
        let former = |n| Numbering { v6: prefix(n).parse().unwrap(), name: name("b"), ..lan.numbering() };
        let packet = advertisement(&lan, Some(Mac([2; 6])), &[2, 3, 4, 5].map(former));
        assert!(packet.len() <= MAX_BYTES);

        let (mut kinds, mut rest) = (Vec::new(), &packet[16..]);
        while let [kind, units, ..] = *rest {
            kinds.push(kind);
            rest = &rest[usize::from(units) * 8..];
        }
        assert_eq!(kinds[..24], [&[1, 3, 25, 31][..], &[24; MAX_ROUTES], &[3, 25, 31]].concat());
    }
}
