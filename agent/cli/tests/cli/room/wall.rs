//! Nothing crosses the wall but what the topology allows.

use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{LAPTOP, NEXT_DOOR, PRINTER, ROOM, sockets, status, two_rooms};
use crate::bed::{self, Answer, Attach, BIFROST, Bed, DISPLAY, DISPLAY_NAME, Echo, LONDON, MEETING};

const INTERNET: [&str; 2] = ["203.0.113.7", "2001:db8:ffff::7"];

/// A host on the backbone, which also stands for a server beyond it.
fn outsider(bed: &Bed) -> (Echo, [SocketAddr; 2]) {
    bed.add_host("outsider", Attach::Backbone);
    for via in bed.host("outsider").addresses {
        let address = INTERNET[usize::from(via.is_ipv6())];
        bed.sh("outsider", &format!("ip address add {address} dev lo"));
        for room in [ROOM, NEXT_DOOR] {
            bed.sh(room, &format!("ip route add {address} via {via}"));
        }
    }
    (bed.echo("outsider", 80), INTERNET.map(|address| SocketAddr::new(address.parse().unwrap(), 80)))
}

/// Tries every pair at once, since a dropped packet takes a second to give up on.
fn crossings<'a>(bed: &Bed, tries: &[(&'a str, &[SocketAddr])]) -> Vec<(&'a str, SocketAddr)> {
    let tries = tries.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (*from, *to)));
    std::thread::scope(|scope| {
        let tries: Vec<_> = tries
            .map(|(from, to)| scope.spawn(move || bed.reaches(from, to).then_some((from, to))))
            .collect();
        tries.into_iter().filter_map(|attempt| attempt.join().unwrap()).collect()
    })
}

fn wait_until_reached(bed: &Bed, from: &str, targets: &[SocketAddr]) {
    for to in targets {
        bed::wait_for(&format!("{from} reaches {to}"), || bed.reaches(from, *to));
    }
}

#[test]
fn the_wall_returns_after_a_flush_and_stands_when_the_agent_is_killed() {
    let Some(bed) = Bed::up(&two_rooms(""), &[]) else { return };
    let (_server, internet) = outsider(&bed);
    let _echoes = [bed.echo(LAPTOP, 80), bed.echo(ROOM, 80)];
    let (laptop, outsider, uplink) =
        (sockets(&bed, LAPTOP, 80), sockets(&bed, "outsider", 80), sockets(&bed, ROOM, 80));
    let gateway = [SocketAddr::new(bed.host(LAPTOP).resolver.unwrap(), 80)];
    let open =
        [("outsider", &laptop[..]), ("outsider", &gateway), (LAPTOP, &outsider), (LAPTOP, &uplink[..1])];
    assert_eq!(crossings(&bed, &[&open[..], &[(LAPTOP, &internet), (PRINTER, &laptop)]].concat()), []);
    wait_until_reached(&bed, LAPTOP, &gateway);

    bed.sh(ROOM, "nft flush ruleset");
    bed::wait_for("the wall is back", || bed.sh(ROOM, "nft list tables").contains("bifrost_eth1"));
    bed.kill(ROOM);
    assert_eq!(crossings(&bed, &open), []);

    // The same tries succeed without the wall, so it was the wall that stopped them.
    bed.sh(ROOM, "nft delete table inet bifrost_eth1");
    for (from, targets) in open {
        wait_until_reached(&bed, from, targets);
    }
}

#[test]
fn internet_access_works_beside_dockers_rules_and_leads_into_no_room() {
    if !bed::need(&["iptables", "ip6tables"]) {
        return;
    }
    let Some(bed) = Bed::up(&two_rooms(", internet = true"), &[]) else { return };
    let (_server, internet) = outsider(&bed);
    let _echoes = [bed.echo(LAPTOP, 80), bed.echo(PRINTER, 80)];
    bed.sh(ROOM, "iptables -P FORWARD DROP; ip6tables -P FORWARD DROP; iptables -P INPUT DROP");
    bed.sh(ROOM, "iptables -I INPUT -i eth0 -j ACCEPT");
    wait_until_reached(&bed, LAPTOP, &internet);
    bed::wait_for("the room's queries are let in", || {
        bed.sh(ROOM, "iptables -S INPUT").contains("bifrost:eth1:udp")
    });

    // Even a room whose own wall is gone is not the Internet.
    bed.kill(NEXT_DOOR);
    bed.sh(NEXT_DOOR, "nft delete table inet bifrost_eth1");
    let (laptop, printer, outsider) =
        (sockets(&bed, LAPTOP, 80), sockets(&bed, PRINTER, 80), sockets(&bed, "outsider", 80));
    wait_until_reached(&bed, "outsider", &printer);
    assert_eq!(crossings(&bed, &[(LAPTOP, &printer), (LAPTOP, &outsider), ("outsider", &laptop)]), []);

    bed.sh(ROOM, "nft 'add table inet own; add chain inet own out { type filter hook forward priority 0; policy drop; }'");
    bed::wait_for("status names the chain in the way", || {
        status(&bed, ROOM).to_string().contains("`inet own out`")
    });
}

#[test]
fn an_observing_wall_stops_nothing_and_tells_what_it_would_have() {
    let Some(bed) = Bed::up(&two_rooms(r#", wall = "observe""#), &[]) else { return };
    let _server = outsider(&bed);
    let targets = sockets(&bed, "outsider", 80);
    wait_until_reached(&bed, LAPTOP, &targets);
    for to in targets {
        let from =
            bed.host(LAPTOP).addresses.into_iter().find(|from| from.is_ipv4() == to.is_ipv4()).unwrap();
        let flow = format!("{from} -> {} tcp/80", to.ip());
        bed::wait_for("the flow is in the status", || status(&bed, ROOM).to_string().contains(&flow));
        assert!(bed.log(ROOM).contains(&format!("the wall would stop {flow}")));
    }
    assert!(bed.bifrost(ROOM, &["status"]).contains("the wall only observes"));
}

#[test]
fn an_agent_that_cannot_raise_its_wall_says_why_and_forwards_nothing() {
    let Some(bed) = Bed::up_with(&two_rooms(""), &[], |options| options.start = false) else { return };
    let (topology, state) = (bed.topology(), bed.dir().join("state"));
    let agent = format!("{BIFROST} agent {} --place {ROOM} --state {}", topology.display(), state.display());
    let complaint = |script: String| {
        let output = bed.exec(ROOM, &["unshare", "--mount", "sh", "-c", &script]);
        assert_eq!(output.status.code(), Some(1));
        assert_eq!(bed.sh(ROOM, "cat /proc/sys/net/ipv6/conf/all/forwarding").trim(), "0");
        String::from_utf8(output.stderr).unwrap()
    };
    let unprivileged = complaint(format!("setpriv --bounding-set=-all {agent}"));
    assert!(unprivileged.contains("CAP_NET_ADMIN"), "{unprivileged}");
    let no_tool = complaint(format!("mount -t tmpfs none /usr/sbin; PATH=/usr/sbin {agent}"));
    assert!(no_tool.contains("apt install nftables"), "{no_tool}");
    let uplink = complaint(format!("ip route add default dev eth1 metric 9; {agent}"));
    assert!(uplink.contains("carries this host's default route"), "{uplink}");
    let unplugged = complaint(format!("ip link delete eth1; {agent}"));
    assert!(unplugged.contains("no interface `eth1`") && unplugged.contains("eth0"), "{unplugged}");
}

#[test]
fn a_gateway_does_not_become_a_router_between_its_uplinks() {
    let Some(bed) = Bed::up_with(&two_rooms(""), &[], |options| options.start = false) else { return };
    bed.add_host("outsider", Attach::Backbone);
    bed.add_host("beyond", Attach::Backbone);
    // A second uplink, as a Pi with both a cable and Wi-Fi has.
    bed.sh(
        ROOM,
        "ip link add wlan0 up link eth0 type macvlan mode bridge; ip address add 192.0.2.1/24 dev wlan0",
    );
    bed.sh("beyond", "ip address add 192.0.2.2/24 dev eth0");
    bed.sh("outsider", &format!("ip route add 192.0.2.0/24 via {}", bed.address(ROOM)));
    let (_echo, beyond) = (bed.echo("beyond", 80), [SocketAddr::from(([192, 0, 2, 2], 80))]);
    bed.sh(ROOM, "cd /proc/sys/net/ipv6/conf; echo 1 >eth0/accept_ra; echo 1 >eth1/accept_ra");
    bed.start(ROOM);
    assert_eq!(crossings(&bed, &[("outsider", &beyond)]), []);
    let heeds = bed.sh(ROOM, "cd /proc/sys/net/ipv6/conf; cat eth0/accept_ra eth1/accept_ra");
    assert_eq!(heeds, "2\n0\n", "it takes its route from the uplink, and never from the room");
    bed.kill(ROOM);
    bed.sh(ROOM, "nft delete table inet bifrost-uplinks-ipv4");
    wait_until_reached(&bed, "outsider", &beyond);
}

#[test]
fn an_agent_without_a_lan_needs_no_privilege_changes_nothing_and_still_answers() {
    if !bed::need(&["dig"]) {
        return;
    }
    let Some(bed) = Bed::up_with(&two_rooms(""), &[], |options| options.start = false) else { return };
    let network =
        || bed.sh("hq", "ip -br address; ip route; nft list ruleset; cat /proc/sys/net/ipv4/ip_forward");
    let before = network();
    let (topology, state) =
        (bed.topology().display().to_string(), bed.host("hq").state.unwrap().display().to_string());
    let _agent = bed.spawn(
        "hq",
        &["setpriv", "--bounding-set=-all", BIFROST, "agent", &topology, "--place", "hq", "--state", &state],
    );
    bed::wait_for("it says that it is no wall", || {
        String::from_utf8_lossy(&bed.exec("hq", &[BIFROST, "status"]).stdout).contains("it is no wall")
    });
    assert_eq!(super::dig(&bed, "hq", "@127.0.0.1 -p 5300 hq.acme.internal NS"), "_ns.hq.acme.internal.");
    assert_eq!(network(), before);
}

#[test]
fn a_stranger_who_claims_a_source_in_the_room_cannot_use_its_aperture() {
    if !bed::need(&["dig"]) {
        return;
    }
    let Some(bed) = Bed::up(&MEETING.replace("tcp/8009", "udp/8009"), &[]) else { return };
    bed.add_host("outsider", Attach::Backbone);
    let display = bed.udp(DISPLAY, 8009);
    display.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    bed.quorum();
    bed::wait_for("the aperture opens", || {
        matches!(bed.resolve(bed::LAPTOP, DISPLAY_NAME), Answer::Addresses(_))
    });
    for (via, kind) in bed.host(LONDON).addresses.into_iter().zip(["A", "AAAA"]) {
        let to: IpAddr =
            super::dig_afar(&bed, bed::LAPTOP, &format!("{DISPLAY_NAME} {kind}")).parse().unwrap();
        let claimed =
            bed.host(bed::LAPTOP).addresses.into_iter().find(|own| own.is_ipv4() == to.is_ipv4()).unwrap();
        bed.sh(
            "outsider",
            &format!("ip address add {claimed} dev lo; ip route add {to} via {via} src {claimed}"),
        );
        let (stranger, laptop) = (bed.udp("outsider", 0), bed.udp(bed::LAPTOP, 0));
        let (mut heard, mut packet) = (0, [0; 16]);
        bed::wait_for("the laptop's packets have come five times", || {
            stranger.send_to(b"stranger", (to, 8009)).unwrap();
            laptop.send_to(b"laptop", (to, 8009)).unwrap();
            while let Ok(length) = display.recv(&mut packet) {
                assert_eq!(&packet[..length], b"laptop");
                heard += 1;
            }
            heard >= 5
        });
    }
}

#[test]
fn the_room_follows_a_new_topology_and_outlasts_a_network_manager() {
    if !bed::need(&["dig", "dhclient"]) {
        return;
    }
    let Some(bed) = Bed::up(&two_rooms(", internet = true"), &[]) else { return };
    let (_server, [_, internet]) = outsider(&bed);
    wait_until_reached(&bed, LAPTOP, &[internet]);
    let mut flow = bed.connect(LAPTOP, internet).unwrap();
    flow.set_read_timeout(Some(Duration::from_secs(1))).unwrap();

    super::apply(&bed, &two_rooms(r#", ipv4 = "192.168.7.0/24""#));
    let addresses = || bed.sh(ROOM, "ip -4 -br address show dev eth1");
    bed::wait_for("the gateway has its new address", || addresses().contains("192.168.7.1/24"));
    assert!(!addresses().contains("10."), "{}", addresses());
    flow.write_all(b"?").unwrap();
    assert!(flow.read(&mut [0]).is_err(), "a flow to the Internet ends with the access");

    bed.sh(ROOM, "ip address flush dev eth1 scope global; ip link set eth1 down");
    bed.add_host("phone", Attach::Lan(ROOM.into()));
    assert!(super::stock::dhclient(&bed, "phone", "phone").contains("nameserver 192.168.7.1"));
    bed::wait_for("names work again", || super::dig(&bed, LAPTOP, "phone").starts_with("192.168.7."));
}
