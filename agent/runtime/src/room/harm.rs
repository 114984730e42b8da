//! Decides, without IO, whether serving the room would harm a network that is not the room's.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::host::Address;
use super::plan::Lan;
use super::survey::Finding;
use crate::health::Warning;

/// How each refusal begins. A Pi's report on its first boot looks for these words.
const REFUSED: &str = "the room is not served";

/// The room's addresses would take the place of an uplink's: its whole network, its own address or its router's.
pub(super) fn clash(lan: &Lan, uplinks: &[&Address], routers: &[(String, Ipv4Addr)]) -> Option<Warning> {
    let own = uplinks.iter().map(|uplink| (&uplink.interface, uplink.network.addr()));
    let routers = routers.iter().filter(|(interface, _)| *interface != lan.interface);
    let mut needed = own.chain(routers.map(|(interface, router)| (interface, (*router).into())));
    needed.find_map(|(interface, address)| {
        let network = lan.networks().into_iter().find(|network| network.contains(&address))?;
        let key = if address.is_ipv4() { "ipv4" } else { "prefix" };
        Some(Warning::new(
            format!(
                "{REFUSED}: its network {} overlaps that of {interface}, which uses {address}",
                network.trunc()
            ),
            format!("set the agent's `{key}` in the topology to addresses that the building does not use"),
        ))
    })
}

/// Uplinks whose network is wider, and holds the room's. A derived /24 can happen to lie in a building's 10/8.
pub(super) fn overlapping<'a>(lan: &Lan, uplinks: &[&'a Address]) -> Vec<&'a Address> {
    let holds_room = |wider: IpNet| lan.networks().iter().any(|own| wider.contains(own));
    uplinks.iter().copied().filter(|uplink| holds_room(uplink.network)).collect()
}

/// The room's cable leads to a network that somebody else serves.
///
/// A server that turns up in a room that has been working must not be able to turn it off. But after a power
/// cut the building's router may start minutes after the agent. With crossed cables, the uplink then has no
/// address either.
pub(super) fn foreign(lan: &Lan, finding: &Finding, uplinks: &[&Address], refused: bool) -> Option<Warning> {
    let is_cut_off = !uplinks.iter().any(|uplink| uplink.network.addr().is_ipv4());
    (!finding.rivals.is_empty() && (finding.from_the_start || is_cut_off || refused)).then(|| {
        Warning::new(
            format!("{REFUSED}: `{}` leads to a network with {}", lan.interface, finding.rivals.join(" and ")),
            "if the two cables are crossed, swap them. If that device is in the room, unplug it or make it a plain bridge",
        )
    })
}

/// Another server has come into a room that goes on being served.
pub(super) fn rival(lan: &Lan, finding: &Finding) -> Option<Warning> {
    (!finding.rivals.is_empty()).then(|| {
        Warning::new(
            format!("the room on `{}` now has {}", lan.interface, finding.rivals.join(" and ")),
            "unplug that device or make it a plain bridge. Until then, a restart would leave the room unserved",
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uplink(network: &str) -> Address {
        Address { interface: "eth0".into(), network: network.parse().unwrap() }
    }

    #[test]
    fn a_room_inside_a_wider_uplink_is_refused_only_if_it_hides_the_host_or_its_router() {
        let refused = |network, router: [u8; 4]| {
            clash(&Lan::example(), &[&uplink(network)], &[("eth0".into(), router.into())]).is_some()
        };
        assert!(refused("10.0.1.20/24", [10, 0, 1, 254]));
        assert!(refused("10.0.1.130/25", [10, 0, 1, 129]));
        assert!(refused("10.0.1.20/8", [10, 0, 0, 1]));
        assert!(refused("10.9.9.9/8", [10, 0, 1, 254]));
        assert!(refused("fd00:1::20/64", [192, 168, 1, 1]));
        assert!(!refused("10.9.9.9/8", [10, 0, 0, 1]));
        assert_eq!(overlapping(&Lan::example(), &[&uplink("10.9.9.9/8"), &uplink("10.0.2.2/24")]).len(), 1);
    }

    #[test]
    fn a_latecomer_stops_the_room_only_while_the_uplink_has_no_address() {
        let late =
            Finding { looked: true, rivals: vec!["another DHCP server".into()], from_the_start: false };
        let (lan, uplink) = (Lan::example(), uplink("192.168.1.20/24"));
        assert!(foreign(&lan, &late, &[&uplink], false).is_none() && rival(&lan, &late).is_some());
        assert!(foreign(&lan, &late, &[], false).is_some());
        assert!(foreign(&lan, &Finding::default(), &[], true).is_none());
    }
}
