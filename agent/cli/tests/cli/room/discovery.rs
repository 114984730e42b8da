//! Unmodified devices are plugged in, and get addresses, a node and a name.

use std::net::{IpAddr, SocketAddr};

use serde_json::Value;
use socket2::{Domain, Protocol, Type};

use super::stock::{Avahi, dhclient};
use super::{LAPTOP, NEXT_DOOR, PRINTER, ROOM, dig, two_rooms};
use crate::bed::{self, Answer, Attach, Bed, MEETING, PARIS};

fn plug_in(bed: &Bed, host: &str, room: &str, mac: &str) {
    bed.add_host(host, Attach::Lan(room.into()));
    bed.sh(host, &format!("ip link set eth0 down; ip link set eth0 address {mac} up"));
}

fn node(bed: &Bed, room: &str, id: &str) -> Option<Value> {
    bed.json(room, &["tree"])["nodes"].as_array().unwrap().iter().find(|node| node["id"] == id).cloned()
}

fn own_address(bed: &Bed, host: &str, family: &str) -> Option<IpAddr> {
    let listing = bed.sh(host, &format!("ip {family} -br address show dev eth0 scope global"));
    listing.split_whitespace().nth(2)?.split('/').next()?.parse().ok()
}

#[test]
fn a_device_gets_addresses_a_node_and_the_name_of_the_room_that_it_is_in() {
    if !bed::need(&["dig", "dhclient"]) || !bed::need(&Avahi::PROGRAMS) {
        return;
    }
    let Some(bed) = Bed::up(&two_rooms(""), &[]) else { return };
    let mac = "02:00:00:00:00:07";
    plug_in(&bed, "tablet", ROOM, mac);
    let resolv_conf = dhclient(&bed, "tablet", "Tablet");
    assert!(
        resolv_conf.contains("search room-1.hq.acme.internal") && resolv_conf.contains("nameserver 10."),
        "{resolv_conf}"
    );
    bed::wait_for("it has an IPv6 address", || own_address(&bed, "tablet", "-6").is_some());
    for (family, kind) in [("-4", "A"), ("-6", "AAAA")] {
        let address = own_address(&bed, "tablet", family).unwrap().to_string();
        bed::wait_for("its name resolves", || {
            dig(&bed, LAPTOP, &format!("tablet.room-1.hq.acme.internal {kind}")) == address
        });
    }

    let avahi = Avahi::start(&bed, "tablet", "tablet");
    let _offer = avahi.publish(&["I am a display", "_googlecast._tcp", "8009"]);
    let found = || node(&bed, ROOM, &format!("mac:{mac}")).unwrap();
    bed::wait_for("its node tells what it offers", || found().to_string().contains("_googlecast._tcp/8009"));
    assert_eq!(found()["control"], "Device");

    // The same hardware turns up next door.
    bed.sh("tablet", "ip link set eth0 down");
    plug_in(&bed, "moved", NEXT_DOOR, mac);
    dhclient(&bed, "moved", "Tablet");
    let address = own_address(&bed, "moved", "-4").unwrap().to_string();
    bed::wait_for("it has that room's name", || {
        dig(&bed, PRINTER, "tablet.room-2.hq.acme.internal") == address
    });
    bed.sh(ROOM, "ip neighbour flush dev eth1");
    bed::wait_for("its old name is gone", || {
        bed.resolve(LAPTOP, "tablet.room-1.hq.acme.internal") == Answer::NoSuchName
    });
    assert_eq!(node(&bed, ROOM, &format!("mac:{mac}")), None);
}

#[test]
#[ignore = "slow: waits for the kernel to give up on a silent device"]
fn a_device_that_is_unplugged_without_a_word_loses_its_name() {
    let Some(bed) = Bed::up(&two_rooms(""), &[]) else { return };
    bed.sh(ROOM, "echo 2000 >/proc/sys/net/ipv6/neigh/eth1/base_reachable_time_ms");
    plug_in(&bed, "sensor", ROOM, "02:00:00:00:00:09");
    let answer = || bed.resolve(LAPTOP, "device-000009.room-1.hq.acme.internal");
    bed::wait_for("it has a name", || matches!(answer(), Answer::Addresses(_)));
    bed.cut("sensor");
    bed::wait_for("its name is gone", || answer() == Answer::NoSuchName);
}

#[test]
fn an_advertisement_names_the_resolver_and_the_room() {
    let Some(bed) = Bed::up(&two_rooms(""), &[]) else { return };
    let IpAddr::V6(gateway) = bed.host(LAPTOP).resolver.unwrap() else { panic!("the resolver is not IPv6") };
    let socket: std::net::UdpSocket =
        bed.socket(LAPTOP, Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6)).into();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    bed.add_host("newcomer", Attach::Lan(ROOM.into()));
    let mut packet = [0; 1280];
    let length = std::iter::repeat_with(|| (socket.recv(&mut packet).unwrap(), packet[0]))
        .find(|(_, kind)| *kind == 134);
    let holds = |bytes: &[u8]| packet[..length.unwrap().0].windows(bytes.len()).any(|window| window == bytes);
    assert!(holds(&[&[25, 3, 0, 0, 0, 0, 7, 8][..], &gateway.octets()].concat()));
    assert!(holds(b"\x1f\x05\0\0\0\0\x07\x08\x06room-1\x02hq\x04acme\x08internal\0"));
}

#[test]
fn only_the_device_with_the_declared_mac_is_reached_from_afar() {
    if !bed::need(&["dig", "dhclient"]) {
        return;
    }
    let mac = "02:00:00:00:00:d2";
    let wall =
        format!(r#"devices.wall = {{ control = "Display", mac = "{mac}", services.cast = "tcp/8009" }}"#);
    let Some(bed) = Bed::up(&MEETING.replace("devices.mic", &format!("{wall}\ndevices.mic")), &[]) else {
        return;
    };
    // Real hardware has no planned address set, and takes what it is given.
    let planned = bed.host(&format!("{PARIS}/wall")).addresses;
    bed.sh(&format!("{PARIS}/wall"), "ip link delete eth0");
    bed.sh(PARIS, "ip neighbour flush dev eth1");
    plug_in(&bed, "real", PARIS, mac);
    plug_in(&bed, "pretender", PARIS, "02:00:00:00:00:66");
    let _echoes = ["real", "pretender"].map(|host| {
        dhclient(&bed, host, "wall");
        bed::wait_for("it has an IPv6 address", || own_address(&bed, host, "-6").is_some());
        bed.echo(host, 8009)
    });
    assert!(planned.contains(&own_address(&bed, "real", "-4").unwrap()));
    let [real, pretender] = ["real", "pretender"].map(|host| own_address(&bed, host, "-6").unwrap());
    bed.sh("pretender", &format!("ip address add {}/64 dev eth0", planned[0]));
    bed.quorum();

    let far =
        |label: &str| bed.resolve(bed::LAPTOP, &format!("{label}.room-204.floor-2.paris.acme.internal"));
    bed::wait_for("its name leads to it", || far("wall") == Answer::Addresses(vec![real]));
    bed::wait_for("it is reached", || bed.reaches(bed::LAPTOP, SocketAddr::new(real, 8009)));
    assert_eq!(node(&bed, PARIS, "mac:02:00:00:00:00:66").unwrap()["name"], "wall-000066");
    assert_eq!(far("wall-000066"), Answer::NoSuchName);
    for address in [pretender, planned[0]] {
        assert!(!bed.reaches(bed::LAPTOP, SocketAddr::new(address, 8009)));
    }
}

#[test]
#[ignore = "slow: waits for mDNS browsing to start afresh"]
fn a_device_that_floods_mdns_does_not_keep_others_from_being_heard() {
    if !bed::need(&Avahi::PROGRAMS) {
        return;
    }
    let Some(bed) = Bed::up(&two_rooms(""), &[]) else { return };
    let flooder = bed.udp(LAPTOP, 5353);
    let mut hosts = 0..200_000u32;
    bed::wait_for("the agent starts afresh", || {
        let mut packet = vec![0, 0, 0x84, 0, 0, 0, 0, 40, 0, 0, 0, 0];
        for _ in 0..10 {
            packet.truncate(12);
            for host in hosts.by_ref().take(40) {
                packet.extend(format!("\x08{host:08}\x05local\0").bytes());
                packet.extend([0, 1, 0, 1, 0, 1, 0, 0, 0, 4, 10, 0, 0, 1]);
            }
            flooder.send_to(&packet, "[ff02::fb]:5353").unwrap();
        }
        bed.log(ROOM).contains("too many mDNS records")
    });
    drop(flooder);

    plug_in(&bed, "speaker", ROOM, "02:00:00:00:00:05");
    bed::wait_for("it has an address", || own_address(&bed, "speaker", "-6").is_some());
    let avahi = Avahi::start(&bed, "speaker", "speaker");
    let _offer = avahi.publish(&["Speaker", "_raop._tcp", "7000"]);
    bed::wait_for("its offer is heard", || {
        node(&bed, ROOM, "mac:02:00:00:00:00:05")
            .is_some_and(|node| node.to_string().contains("_raop._tcp/7000"))
    });
}

#[test]
fn one_announcement_is_enough_to_list_what_a_device_offers() {
    let Some(bed) = Bed::up(&two_rooms(""), &[]) else { return };
    plug_in(&bed, "gadget", ROOM, "02:00:00:00:00:05");
    bed::wait_for("it has an address", || own_address(&bed, "gadget", "-6").is_some());
    super::announce(&bed, "gadget", own_address(&bed, "gadget", "-6").unwrap(), "Gadget", &["a=b".into()]);
    bed::wait_for("its node tells what it offers", || {
        node(&bed, ROOM, "mac:02:00:00:00:00:05")
            .is_some_and(|node| node.to_string().contains("_googlecast._tcp/8009"))
    });
}
