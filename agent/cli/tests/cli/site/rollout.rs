//! `bifrost apply` on a running site.

use std::io::{Read, Write};

use super::*;

fn knows(bed: &Bed, place: &str, person: &str) -> bool {
    bed.json(place, &["enter", person])["authorized"] == true
}

fn hire(bed: &Bed, person: &str) {
    edit(&bed.topology(), "[people]\n", &format!("[people]\n{person} = {{ authorized = true }}\n"));
}

#[test]
fn a_change_reaches_every_agent_without_a_restart_and_spares_a_flow_that_it_does_not_touch() {
    let Some(bed) = office() else { return };
    let _display = meet(&bed);
    let mut flow = bed.connect(EAST_LAPTOP, (bed.address(WEST_DISPLAY), 8009).into()).unwrap();
    flow.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();

    hire(&bed, "barbara");
    let applied = operate(&bed, &["apply", "--yes"]);
    assert_eq!((&applied["version"], &applied["done"]), (&1.into(), &3.into()));
    assert!(applied["changes"].to_string().contains("people.barbara"));
    bed::wait_for("east runs it", || status(&bed, EAST)["version"] == 1);
    assert!(knows(&bed, EAST, "barbara"));
    flow.write_all(b"?").unwrap();
    flow.read_exact(&mut [0]).unwrap();
    assert!(!bed.log(EAST).contains("gone"), "no session was disturbed");
    assert_eq!(operate(&bed, &["apply"])["version"], 1, "with no change there is no new version");

    edit(&bed.topology(), r#"allows = ["Display.cast"]"#, "");
    operate(&bed, &["apply", "--yes"]);
    bed::wait_for("casting stops", || !can_cast(&bed));
}

#[test]
fn an_offline_agent_catches_up_and_neither_a_restored_disk_nor_a_lost_ledger_rewinds_the_site() {
    let Some(bed) = office() else { return };
    bed.stop(WEST);
    let (store, copy) = (bed.host(WEST).state.unwrap().join("mesh.redb"), bed.dir().join("copy"));
    fs::copy(&store, &copy).unwrap();
    hire(&bed, "barbara");
    assert_eq!(operate(&bed, &["apply", "--yes", "--wait", "15s"])["version"], 1);
    bed.kill(HQ);
    bed.start(HQ);
    bed.start(WEST);
    bed::wait_for("west catches up", || status(&bed, WEST)["version"] == 1);

    fs::remove_file(bed.root_key().with_added_extension("ledger")).unwrap();
    edit(&bed.topology(), "barbara", "frances");
    assert_eq!(operate(&bed, &["apply", "--yes"])["version"], 2);
    bed.stop(WEST);
    fs::copy(&copy, &store).unwrap();
    bed.start(WEST);
    bed::wait_for("west catches up again", || status(&bed, WEST)["version"] == 2);
    bed.wait_in_sync();
    assert!(knows(&bed, WEST, "frances") && !knows(&bed, WEST, "barbara"));
}

#[test]
fn a_room_that_is_added_later_joins_and_one_that_is_taken_out_of_a_peering_leaves_it() {
    let Some(bed) = idle_office(true) else { return };
    fs::write(
        bed.topology(),
        OFFICE.split(r#"[places."hq/west"]"#).next().unwrap().replace("rules = ", "# "),
    )
    .unwrap();
    fs::remove_file(bed.root_key().with_added_extension("ledger")).unwrap();
    for place in [HQ, EAST] {
        reinvite(&bed, place, "1h");
        bed.start(place);
    }
    bed.wait_in_sync();

    fs::write(bed.topology(), OFFICE).unwrap();
    reinvite(&bed, WEST, "1h");
    bed.start(WEST);
    assert_eq!(operate(&bed, &["apply", "--yes"])["done"], 3);
    let _display = meet(&bed);

    edit(&bed.topology(), r#"["hq/east", "hq/west"]"#, r#"["hq/east", "hq"]"#);
    operate(&bed, &["apply", "--yes"]);
    bed::wait_for("they part", || !can_cast(&bed) && peer(&bed, EAST, WEST).is_null());
}

#[test]
#[ignore = "slow: waits out the trial of new network settings"]
fn an_agent_that_a_version_cuts_off_goes_back_to_its_last_settings_and_takes_the_correction() {
    let behind_nat = OFFICE.replace("[places.hq]\n", "[places.hq]\ntestnet = { nat = \"hard\" }\n");
    let Some(bed) = Bed::up_with(&behind_nat, &[], |options| (options.start, options.hints) = (false, false))
    else {
        return;
    };
    let address = bed.address(HQ).to_string();
    edit(&bed.topology(), "agent = {}", &format!("agent = {{ address = \"{address}\" }}"));
    for place in [HQ, EAST] {
        reinvite(&bed, place, "1h");
        bed.start(place);
    }
    bed::wait_for("east joins", || peer(&bed, EAST, HQ)["in_sync"] == true);
    operate(&bed, &["apply", "--yes", "--wait", "2s"]);

    // An address on the testnet's own backbone that no host has.
    edit(&bed.topology(), &address, "100.64.250.250");
    hire(&bed, "barbara");
    operate(&bed, &["apply", "--yes", "--wait", "2s"]);
    wait_for_warning(&bed, EAST, "went back to its last network settings");
    bed::wait_for("east is back", || peer(&bed, EAST, HQ)["in_sync"] == true);
    assert!(knows(&bed, EAST, "barbara"), "the rest of the version stands");

    edit(&bed.topology(), "100.64.250.250", &address);
    operate(&bed, &["apply", "--yes", "--wait", "2s"]);
    bed::wait_for("the warning clears", || {
        let status = status(&bed, EAST);
        status["version"] == 3 && !status["warnings"].to_string().contains("went back")
    });
}

#[test]
fn the_old_wall_is_kept_up_while_a_new_interface_is_missing() {
    let Some(bed) = office() else { return };
    edit(&bed.topology(), "eth1", "eht1");
    operate(&bed, &["apply", "--yes"]);
    wait_for_warning(&bed, EAST, "not as the topology asks");
    bed.sh(EAST, "nft flush ruleset");
    bed::wait_for("the wall is back", || bed.sh(EAST, "nft list tables").contains("bifrost_eth1"));
    assert!(
        !status(&bed, EAST)["warnings"].to_string().contains("went back"),
        "it took the end of the trial"
    );
}

#[test]
#[ignore = "slow: waits out the trial of new network settings"]
fn a_room_whose_new_interface_does_not_exist_keeps_the_old_and_can_start_again() {
    let Some(bed) = office() else { return };
    edit(&bed.topology(), "eth1", "eht1");
    operate(&bed, &["apply", "--yes", "--wait", "2s"]);
    wait_for_warning(&bed, EAST, "went back to its last network settings");
    bed.stop(EAST);
    bed.start(EAST);
    edit(&bed.topology(), "eht1", "eth1");
    operate(&bed, &["apply", "--yes", "--wait", "2s"]);
    bed::wait_for("east takes the correction", || status(&bed, EAST)["version"] == 2);
    let _display = meet(&bed);
}

#[test]
fn an_older_checkout_cannot_undo_a_colleagues_change_unless_it_is_told_to() {
    let Some(bed) = office() else { return };
    operate(&bed, &["apply", "--yes"]);
    let files = [bed.topology(), bed.root_key().with_added_extension("ledger")];
    let checkout = files.clone().map(|file| fs::read(file).unwrap());
    let go_back = || files.iter().zip(&checkout).for_each(|(file, bytes)| fs::write(file, bytes).unwrap());
    let dismiss = || edit(&bed.topology(), "alan = { authorized = true }\n", "");
    dismiss();
    operate(&bed, &["apply", "--yes"]);

    go_back();
    hire(&bed, "barbara");
    for words in [&["apply", "--yes"][..], &["apply", "--yes", "--replace", "1"]] {
        let refusal = complaint(try_operate(&bed, words));
        assert!(refusal.contains("+ people.alan") && refusal.contains("--replace 2"), "{refusal}");
        assert!(!refusal.contains("barbara"), "{refusal}");
    }
    assert!(!knows(&bed, WEST, "alan"));

    dismiss();
    let applied = operate(&bed, &["apply", "--yes"]);
    assert!(applied["version"] == 3 && !applied["changes"].to_string().contains("alan"), "{applied}");

    go_back();
    let applied = operate(&bed, &["apply", "--yes", "--replace", "3"]);
    assert!(applied["version"] == 4 && applied["changes"].to_string().contains("+ people.alan"), "{applied}");

    fs::remove_file(&files[1]).unwrap();
    assert_eq!(operate(&bed, &["apply", "--yes"])["version"], 4, "the site says what it runs");
}

#[test]
fn check_refuses_just_what_could_not_be_sent() {
    let Some(bed) = idle_office(true) else { return };
    bed.start(HQ);
    let write = |rooms: usize, kibibytes: usize| {
        let rooms: String = (0..rooms).map(|n| format!("[places.\"hq/r{n}\"]\nagent = {{}}\n")).collect();
        let bulk = format!("[people]\nbulk = {{ note = \"{}\" }}", "x".repeat(kibibytes << 10));
        fs::write(bed.topology(), OFFICE.replace("[people]", &bulk) + &rooms).unwrap();
    };
    for (rooms, kibibytes, cause) in [(0, 1984, "the slice of hq has"), (13, 1024, "over the 16 MiB")] {
        write(rooms, kibibytes);
        for refusal in [
            bed.exec(HQ, &[BIFROST, "check", text(&bed.topology())]),
            try_operate(&bed, &["apply", "--dry-run"]),
        ] {
            let refusal = complaint(refusal);
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
    for (rooms, kibibytes) in [(0, 1970), (13, 1015)] {
        write(rooms, kibibytes);
        assert!(bed.exec(HQ, &[BIFROST, "check", text(&bed.topology())]).status.success());
    }
}
