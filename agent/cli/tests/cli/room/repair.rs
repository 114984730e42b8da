//! What the kernel loses is put back, and what the room no longer has is taken back from its devices.

use std::net::{IpAddr, SocketAddr};

use super::{ROOM, apply, dig_afar, two_rooms};
use crate::bed::{self, Attach, Bed, DISPLAY, DISPLAY_NAME, LAPTOP, LONDON};

#[test]
fn an_open_aperture_carries_again_after_the_kernel_loses_its_addresses_or_routes() {
    if !bed::need(&["dig"]) {
        return;
    }
    let Some(bed) = Bed::meeting() else { return };
    let _echo = bed.echo(DISPLAY, 8009);
    bed.quorum();
    let far = ["A", "AAAA"].map(|kind| dig_afar(&bed, LAPTOP, &format!("{DISPLAY_NAME} {kind}")));
    let far = far.map(|address| SocketAddr::new(address.parse::<IpAddr>().unwrap(), 8009));
    let routes = || bed.sh(LONDON, "for v in 4 6; do ip -$v route show dev bifrost0 proto static; done");
    let before = routes();
    assert_eq!(before.matches(" src ").count(), 2, "{before}");
    // The first is what unplugging the room's adapter does.
    for loss in [
        "ip address flush dev eth1; ip link set eth1 down",
        "ip link set bifrost0 down",
        "for v in 4 6; do ip -$v route flush dev bifrost0; ip -$v route flush dev eth1; done",
    ] {
        bed.sh(LONDON, loss);
        for to in far {
            bed::wait_for(&format!("{to} is reached after `{loss}`"), || bed.reaches(LAPTOP, to));
        }
        bed::wait_for(&format!("the routes are as they were before `{loss}`"), || routes() == before);
    }
}

#[test]
fn a_renumbered_room_retires_its_old_prefix_even_if_the_agent_restarts_meanwhile() {
    let numbered = |n: u8| two_rooms(&format!(r#", prefix = "fd00:{n}::/64""#));
    let Some(bed) = Bed::up(&numbered(1), &[]) else { return };
    let preferred = |host: &str| bed.sh(host, "ip -6 -o address show dev eth0 scope global -deprecated");
    for host in ["awake", "asleep"] {
        bed.add_host(host, Attach::Lan(ROOM.into()));
        bed::wait_for("it has an address", || preferred(host).contains("fd00:1:"));
    }
    let is_renumbered = |host| {
        let addresses = preferred(host);
        addresses.contains("fd00:2:") && !addresses.contains("fd00:1:")
    };
    bed.cut("asleep");
    apply(&bed, &numbered(2));
    bed::wait_for("it prefers only the new prefix", || is_renumbered("awake"));
    assert!(!bed.sh(ROOM, "ip address show dev eth1").contains("fd00:1:"));

    bed.kill(ROOM);
    assert!(!is_renumbered("asleep"));
    bed.heal("asleep");
    bed.start(ROOM);
    bed::wait_for("the one that missed it learns it too", || is_renumbered("asleep"));
}

#[test]
fn a_room_whose_wall_cannot_be_put_back_has_no_gateway_until_it_can() {
    let Some(bed) = Bed::up_with(&two_rooms(""), &[], |options| options.start = false) else { return };
    let (folder, topology, state) = (bed.dir().display(), bed.topology(), bed.host(ROOM).state.unwrap());
    std::fs::write(
        bed.dir().join("nft"),
        "#!/bin/sh\n[ ! -e \"$0.broken\" ] && PATH=${PATH#*:} exec nft \"$@\"\n",
    )
    .unwrap();
    let agent = format!(
        "chmod +x {folder}/nft; PATH={folder}:$PATH exec {} agent {} --place {ROOM} --state {} 2>/dev/null",
        bed::BIFROST,
        topology.display(),
        state.display()
    );
    let _agent = bed.spawn(ROOM, &["sh", "-c", &agent]);
    let addresses = || bed.sh(ROOM, "ip -o address show dev eth1 scope global").lines().count();
    bed::wait_for("the agent runs", || bed.exec(ROOM, &[bed::BIFROST, "status"]).status.success());
    assert_eq!(addresses(), 2);

    bed.sh(ROOM, &format!("touch {folder}/nft.broken; nft flush ruleset"));
    bed::wait_for("it gives up its addresses", || addresses() == 0);
    bed::wait_for("status says why", || bed.bifrost(ROOM, &["status"]).contains("nft failed"));
    bed.sh(ROOM, &format!("rm {folder}/nft.broken"));
    bed::wait_for("it has them back", || addresses() == 2);
    assert!(bed.sh(ROOM, "nft list tables").contains("bifrost_eth1"));
}
