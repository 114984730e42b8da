//! How agents find and keep each other.

use super::*;

#[test]
fn agents_and_their_operator_find_each_other_on_a_lan_with_no_address_given() {
    let Some(bed) = Bed::up_with(OFFICE, &[], |options| options.hints = false) else { return };
    let pong = bed.json(EAST, &["ping", WEST]);
    assert_eq!(pong["place"], WEST);
    bed::wait_for("the path is direct", || peer(&bed, EAST, WEST)["path"]["kind"] == "direct");
    assert_eq!(operate(&bed, &["apply", "--yes"])["done"], 3);
}

#[test]
fn a_room_finds_a_parent_whose_address_ends_in_local() {
    let Some(bed) = idle_office(false) else { return };
    edit(&bed.topology(), "agent = {}", r#"agent = { address = "hq.local" }"#);
    let std::net::IpAddr::V4(address) = bed.address(HQ) else { panic!("the backbone is IPv4") };
    let responder = bed.udp(HQ, 5353);
    responder.join_multicast_v4(&[224, 0, 0, 251].into(), &address).unwrap();
    responder.set_nonblocking(true).unwrap();
    for place in [HQ, EAST] {
        reinvite(&bed, place, "1h");
        bed.start(place);
    }
    let (name, mut query) = (b"\x02hq\x05local\0", [0; 1500]);
    bed::wait_for("east joins", || {
        while let Ok((length, asker)) = responder.recv_from(&mut query) {
            if query[..length].windows(name.len()).any(|asked| asked == name) {
                let (one_answer, a_record) =
                    ([0x84, 0, 0, 0, 0, 1, 0, 0, 0, 0], [0, 1, 0, 1, 0, 0, 0, 10, 0, 4]);
                let answer = [&query[..2], &one_answer, name, &a_record, &address.octets()].concat();
                responder.send_to(&answer, asker).unwrap();
            }
        }
        peer(&bed, EAST, HQ)["live"] == true
    });
}

#[test]
fn rooms_join_over_tcp_443_when_nothing_else_passes_and_meet_through_their_building() {
    let Some(bed) = idle_office(false) else { return };
    edit(&bed.topology(), "agent = {}", &format!("agent = {{ address = \"{}:443\" }}", bed.address(HQ)));
    for room in [EAST, WEST] {
        let firewall = "table inet campus { chain out { type filter hook postrouting priority 0; \
                        oifname eth0 meta l4proto udp drop; oifname eth0 tcp dport != 443 drop; }; }";
        bed.sh(room, &format!("echo '{firewall}' | nft -f -"));
    }
    for place in [HQ, EAST, WEST] {
        reinvite(&bed, place, "1h");
        bed.start(place);
    }
    let _display = meet(&bed);
    let parent = peer(&bed, EAST, HQ)["path"].clone();
    assert_eq!(parent["transport"], "tcp");
    assert!(parent["address"].as_str().unwrap().ends_with(":443"));
    assert!(bed.bifrost(EAST, &["ping", WEST]).contains("relayed by hq"));
}

#[test]
fn rooms_behind_one_nat_use_their_lan_addresses_and_stay_in_sync_while_their_parent_is_down() {
    let behind_nat = OFFICE.replace("[places.hq]\n", "[places.hq]\ntestnet = { nat = \"hard\" }\n");
    let Some(bed) = Bed::up_with(&behind_nat, &[], |options| options.start = false) else { return };
    for room in [EAST, WEST] {
        let no_mdns =
            "table inet campus { chain in { type filter hook input priority 0; udp dport 5353 drop; }; }";
        bed.sh(room, &format!("echo '{no_mdns}' | nft -f -"));
    }
    [HQ, EAST, WEST].into_iter().for_each(|place| bed.start(place));
    let lan_addresses = bed.host(WEST).addresses;
    bed::wait_for("east reaches west's own address", || {
        let address = peer(&bed, EAST, WEST)["path"]["address"].as_str().and_then(|it| it.parse().ok());
        address.is_some_and(|address: std::net::SocketAddr| lan_addresses.contains(&address.ip()))
    });
    bed.wait_in_sync();

    bed.kill(HQ);
    wait_for_warning(&bed, EAST, "cannot reach hq");
    bed.stop(WEST);
    bed.start(WEST);
    let _display = meet(&bed);
}

#[test]
fn a_peering_s_named_relay_joins_rooms_that_no_ancestor_can() {
    let topology = OFFICE
        .replace("agent = {}\n", "[places.depot]\ncontrol = \"Building\"\nagent = {}\n")
        .replace("agent = { lan", "testnet = { nat = \"hard\" }\nagent = { lan")
        .replace("[peerings.av]\n", "[peerings.av]\nrelay = \"depot\"\n");
    let Some(bed) = Bed::up(&topology, &[]) else { return };
    let _display = meet(&bed);
    assert_eq!(
        bed.json(EAST, &["ping", WEST])["path"],
        serde_json::json!({"kind": "relayed", "via": "depot"})
    );
}
