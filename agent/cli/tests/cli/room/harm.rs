//! An agent does no harm to the building's network, nor to a laptop that is on both.

use std::net::{IpAddr, SocketAddr};

use super::stock::dhclient;
use super::{LAPTOP, ROOM, apply, dig_afar, sockets, two_rooms};
use crate::bed::{self, Attach, BIFROST, Bed, DISPLAY, DISPLAY_NAME, LONDON, Running};

const REPORT: &str = include_str!("../../../../flash/system/report.sh");

fn addresses(bed: &Bed) -> String {
    bed.sh(ROOM, "ip -o address show dev eth1 scope global")
}

fn wait_for_warning(bed: &Bed, words: &str) {
    bed::wait_for(&format!("status says `{words}`"), || bed.bifrost(ROOM, &["status"]).contains(words));
}

/// A stock router on the network that the room's cable leads to. It takes three seconds over an offer.
fn router(bed: &Bed, serves: &str) -> Running {
    bed.add_host("router", Attach::Lan(ROOM.into()));
    bed.sh("router", "ip address add 192.168.1.1/24 dev eth0; ip address add fd99::1/64 dev eth0");
    let dnsmasq = format!("exec dnsmasq -d -C /dev/null -p 0 --leasefile-ro {serves} 2>/dev/null");
    let running = bed.spawn("router", &["sh", "-c", &dnsmasq]);
    bed::wait_for("the router listens", || !bed.sh("router", "ss -Huwl").is_empty());
    running
}

#[test]
fn with_crossed_cables_the_agent_serves_nothing_and_says_why_until_they_are_swapped() {
    if !bed::need(&["dnsmasq", "dhclient"]) {
        return;
    }
    let Some(bed) = Bed::up_with(&two_rooms(""), &[], |options| options.start = false) else { return };
    let router = router(&bed, "--dhcp-authoritative --dhcp-range=192.168.1.50,192.168.1.99");
    bed.start("hq");
    bed.start(ROOM);
    bed.add_host("desk", Attach::Lan(ROOM.into()));
    dhclient(&bed, "desk", "desk");
    assert!(bed.sh("desk", "ip -4 address show dev eth0").contains("192.168.1."));
    wait_for_warning(&bed, "`eth1` leads to a network with another DHCP server (192.168.1.1)");
    assert_eq!(addresses(&bed), "");
    assert_eq!(bed.sh("desk", "ip -6 route show default; ip -6 address show scope global"), "");

    let result = bed.dir().join("bifrost-result.txt");
    let script = REPORT.replace("/boot/firmware", bed.dir().to_str().unwrap());
    let _report = bed.spawn(
        ROOM,
        &["sh", "-c", &format!("bifrost() {{ '{BIFROST}' \"$@\"; }}; sync() {{ :; }}\n{script}")],
    );
    bed::wait_for("the result is written", || result.exists());
    let result = std::fs::read_to_string(result).unwrap();
    assert!(
        result.contains("result: refused\nTo do no harm, the room is not served: `eth1` leads"),
        "{result}"
    );

    drop(router);
    bed.sh(ROOM, "ip link set eth1 down");
    bed::wait_for("the room has its gateway", || addresses(&bed).lines().count() == 2);
    assert!(dhclient(&bed, "desk", "desk").contains("search room-1.hq.acme.internal"));
}

#[test]
fn an_ipv6_router_a_slow_server_and_a_holder_of_the_gateways_address_are_each_noticed() {
    if !bed::need(&["dnsmasq"]) {
        return;
    }
    let topology = two_rooms(r#", ipv4 = "192.168.1.0/24""#);
    let Some(bed) = Bed::up_with(&topology, &[], |options| options.start = false) else { return };
    let _router = router(&bed, "--dhcp-range=fd99::,ra-only --dhcp-range=192.168.1.50,192.168.1.99");
    // What an agent that did not look has left behind.
    bed.sh(ROOM, "ip address add 192.168.1.1/24 dev eth1");
    bed.start(ROOM);
    wait_for_warning(&bed, "another holder of 192.168.1.1");
    wait_for_warning(&bed, "another DHCP server");
    wait_for_warning(&bed, "another IPv6 router (fe80::");
    assert_eq!(addresses(&bed), "");
}

#[test]
fn a_room_that_is_given_the_uplinks_subnet_leaves_it_alone() {
    let Some(bed) = Bed::up(&two_rooms(r#", ipv4 = "192.168.77.0/24""#), &[]) else { return };
    bed.add_host("router", Attach::Backbone);
    bed.sh("router", "ip address add 192.168.77.1/24 dev eth0");
    let (_echo, router) = (bed.echo("router", 80), SocketAddr::from(([192, 168, 77, 1], 80)));
    // The uplink gets its lease after the agent has started.
    bed.sh(ROOM, "ip address add 192.168.77.20/24 dev eth0");
    wait_for_warning(&bed, "the room is not served: its network 192.168.77.0/24 overlaps that of eth0");
    bed::wait_for("the host reaches its router", || bed.reaches(ROOM, router));
    bed.stop(ROOM);
    bed.start(ROOM);
    assert_eq!(addresses(&bed), "");
    assert!(bed.reaches(ROOM, router));
    let _laptop = bed.echo(LAPTOP, 80);
    assert!(!bed.reaches("router", sockets(&bed, LAPTOP, 80)[0]));

    // It is still in its site, so the topology can be mended from a desk.
    apply(&bed, &two_rooms(r#", ipv4 = "192.168.78.0/24""#));
    bed::wait_for("the room has its gateway", || addresses(&bed).contains("192.168.78.1/24"));
}

#[test]
fn a_docked_laptop_keeps_its_internet_and_reaches_the_far_room() {
    if !bed::need(&["dhclient", "dig"]) {
        return;
    }
    let Some(bed) = Bed::meeting() else { return };
    let _echo = bed.echo(DISPLAY, 8009);
    bed.quorum();
    bed.add_host("docked", Attach::Lan(LONDON.into()));
    // Wi-Fi has the worse metric, as every system gives it. NetworkManager too takes advertised routes.
    bed.sh(
        "docked",
        "echo 64 >/proc/sys/net/ipv6/conf/eth0/accept_ra_rt_info_max_plen
        ip link add wlan0 up type veth peer name air; ip link set air up
        ip address add 192.0.2.2/24 dev wlan0; ip route add default via 192.0.2.1 metric 600
        ip address add 2001:db8:99::2/64 dev wlan0; ip route add default via fe80::99 dev wlan0 metric 1024 pref medium",
    );
    dhclient(&bed, "docked", "docked");
    for (kind, internet) in [("A", "203.0.113.1"), ("AAAA", "2001:db8:ffff::1")] {
        let far: IpAddr = dig_afar(&bed, bed::LAPTOP, &format!("{DISPLAY_NAME} {kind}")).parse().unwrap();
        bed::wait_for("it reaches the far display", || bed.reaches("docked", (far, 8009).into()));
        assert!(bed.sh("docked", &format!("ip route get {internet}")).contains("dev wlan0"));
    }
}
