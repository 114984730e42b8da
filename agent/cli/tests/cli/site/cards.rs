//! A room whose card has worn out.

use super::*;
use crate::room::stock::dhclient;

/// West restarts in the middle of a meeting, after `harm` has run in its state folder.
fn serves_its_room_with_apertures_shut(harm: &str, left_alone: &str, remedy: &str) {
    let Some(bed) = bed::need(&["dhclient"]).then(office).flatten() else { return };
    let _display = meet(&bed);
    let state = bed.host(WEST).state.unwrap();
    let on_its_card = |script: &str| bed.sh(WEST, &format!("cd '{}' && {script}", state.display()));
    let checksums = || on_its_card(&format!("cksum {left_alone}"));
    bed.kill(WEST);
    on_its_card(harm);
    let before = checksums();
    let agent = bed.spawn(WEST, &[BIFROST, "agent", "--address-book", text(&bed.net.address_book())]);
    let status = || String::from_utf8(bed.exec(WEST, &[BIFROST, "status"]).stdout).unwrap();

    wait_for_warning(&bed, HQ, "hq/west has shut its apertures");
    bed::wait_for("west names the file", || status().contains(".redb"));
    let name = bed.resolve(WEST_DISPLAY, "display.west.hq.acme.internal");
    assert!(matches!(name, bed::Answer::Addresses(all) if all.contains(&bed.address(WEST_DISPLAY))));
    bed.add_host("tablet", bed::Attach::Lan(WEST.into()));
    assert!(dhclient(&bed, "tablet", "tablet").contains("search west.hq.acme.internal"));
    for person in ["alan", "edsger"] {
        // The sighting may be refused, since it cannot be stored. Either way it must open nothing.
        bed.exec(WEST, &[BIFROST, "enter", person]);
    }
    assert!(!can_cast(&bed) && peer(&bed, EAST, WEST)["live"] == false);
    drop(agent);
    bed::wait_for("it has ended", || status().is_empty());
    assert_eq!(checksums(), before);

    on_its_card(remedy);
    bed.start(WEST);
    if left_alone == "facts.redb" {
        // A visitor may have been on record, so it grants nothing until an operator has looked and restarted it.
        assert!(status().contains("every aperture is shut: facts.redb was missing"));
        bed.kill(WEST);
        bed.start(WEST);
    }
    quorum(&bed, WEST);
    bed::wait_for("the meeting goes on", || can_cast(&bed));
}

#[test]
fn a_read_only_card() {
    let harm = r#"mount --bind "$PWD" "$PWD" && mount -o remount,bind,ro "$PWD""#;
    serves_its_room_with_apertures_shut(harm, "*.redb", r#"umount --lazy "$PWD""#);
}

#[test]
fn a_torn_store_of_facts() {
    let harm = "truncate -s -4096 facts.redb && dd if=/dev/zero of=facts.redb bs=4096 count=1 conv=notrunc";
    serves_its_room_with_apertures_shut(harm, "facts.redb", "mv facts.redb torn");
}

#[test]
fn a_torn_store_of_the_mesh() {
    serves_its_room_with_apertures_shut("truncate -s 8192 mesh.redb", "mesh.redb", "mv mesh.redb torn");
}
