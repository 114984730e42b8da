//! An agent's clock and disk.

use super::*;

/// Starts an agent on a machine that believes it is 1970, and has no source of time.
pub fn start_in_the_past(bed: &Bed, place: &str) -> Option<bed::Running> {
    start_at(bed, place, "1970-01-02 00:00:00")
}

fn start_at(bed: &Bed, place: &str, date: &str) -> Option<bed::Running> {
    let (invitation, book) = (bed.invitation(place), bed.net.address_book());
    // faketime names a semaphore after its process id, which is not unique across beds, and leaves it behind.
    let script = r#"mount -t tmpfs shm /dev/shm && exec faketime --exclude-monotonic "$@""#;
    let clock = ["unshare", "--mount", "sh", "-c", script, "sh", date];
    let agent = [BIFROST, "agent", "--invitation", text(&invitation), "--address-book", text(&book)];
    bed::need(&["faketime"]).then(|| bed.spawn(place, &[&clock[..], &agent].concat()))
}

#[test]
fn a_machine_that_boots_in_1970_runs_its_room_joins_and_takes_the_time_from_its_parent() {
    let Some(bed) = idle_office(true) else { return };
    let Some(_agent) = start_in_the_past(&bed, EAST) else { return };
    wait_for_warning(&bed, EAST, "the clock is not trusted");
    quorum(&bed, EAST);
    assert!(status(&bed, EAST)["holds"].to_string().contains("share_displays"));
    let mut watch = Vec::new();
    bed::wait_for("`watch` has an event", || {
        watch = bed.exec(EAST, &["timeout", "2", BIFROST, "watch", "--json"]).stdout;
        !watch.is_empty()
    });
    let first: Value = serde_json::Deserializer::from_slice(&watch).into_iter().next().unwrap().unwrap();
    let time: jiff::Timestamp = first["time"].as_str().unwrap().parse().unwrap();
    assert!(
        time.duration_until(jiff::Timestamp::now()).as_secs() < 3600,
        "its invitation's date is the floor"
    );

    let (invitation, book) = (bed.invitation(HQ), bed.net.address_book());
    let parent = ["agent", "--invitation", text(&invitation), "--address-book", text(&book)];
    let _parent = bed.spawn(HQ, &[&["env", "BIFROST_CLOCK=trusted", BIFROST], &parent[..]].concat());
    bed::wait_for("east trusts its parent's time", || status(&bed, EAST)["clock_trusted"] == true);
}

#[test]
fn a_room_that_was_cut_off_until_long_after_its_invitation_expired_runs_and_rejoins() {
    let Some(bed) = office() else { return };
    bed.cut(EAST);
    bed.stop(EAST);
    let Some(_agent) = start_at(&bed, EAST, "35 days") else { return };
    wait_for_warning(&bed, EAST, "cannot reach hq");
    quorum(&bed, EAST);
    assert!(status(&bed, EAST)["holds"].to_string().contains("share_displays"));
    bed.heal(EAST);
    bed::wait_for("east is in sync", || status(&bed, EAST)["in_sync"] == true);
}

#[test]
fn idle_agents_write_nothing() {
    let Some(bed) = office() else { return };
    let stamps = || -> Vec<_> {
        let files =
            [HQ, EAST].into_iter().flat_map(|place| fs::read_dir(bed.host(place).state.unwrap()).unwrap());
        files.map(|file| file.unwrap().metadata().unwrap().modified().unwrap()).collect()
    };
    let heartbeats = |count| {
        for _ in 0..count {
            let before = status(&bed, EAST)["bytes_received"].clone();
            bed::wait_for("a heartbeat", || status(&bed, EAST)["bytes_received"] != before);
        }
    };
    // Until then east has news for its parent, which it logs.
    bed::wait_for("both rooms are well", || {
        bed.bifrost(HQ, &["tree", "--json"]).matches("\"healthy\":true").count() == 2
    });
    heartbeats(4);
    let before = stamps();
    heartbeats(10);
    assert_eq!(stamps(), before);
}

#[test]
fn a_damaged_store_with_no_copy_stops_the_agent_and_is_left_as_it_is() {
    let Some(bed) = idle_office(true) else { return };
    bed.start(HQ);
    bed.stop(HQ);
    let store = bed.host(HQ).state.unwrap().join("mesh.redb");
    fs::write(&store, "not a store").unwrap();
    fs::remove_file(store.with_file_name("identity.redb")).unwrap();
    let error = complaint(bed.exec(HQ, &[BIFROST, "agent", "--invitation", text(&bed.invitation(HQ))]));
    assert!(error.contains("mesh.redb is damaged"), "{error}");
    assert_eq!(fs::read(store).unwrap(), b"not a store");
}

#[test]
#[ignore = "slow: fills a disk, and waits out a roll-out that cannot finish"]
fn an_agent_with_a_full_disk_confirms_no_version_until_there_is_room() {
    let Some(bed) = idle_office(true) else { return };
    let (disk, invitation) = (bed.dir().join("disk"), bed.invitation(HQ));
    for folder in [&disk, &bed.host(HQ).state.unwrap()] {
        fs::create_dir_all(folder).unwrap();
    }
    let script = r#"mount -t tmpfs -o size=16m disk "$1" && exec "$2" agent --state "$1" --invitation "$3""#;
    let _agent = bed.spawn(
        HQ,
        &["unshare", "--mount", "sh", "-c", script, "sh", text(&disk), BIFROST, text(&invitation)],
    );
    bed::wait_for("hq answers", || status(&bed, HQ)["version"] == 0);
    let on_its_disk = |command: &str| {
        let its_root = format!(
            "for p in /proc/[0-9]*; do [ -e $p/root{0}/mesh.redb ] && cd $p/root{0} && break; done",
            disk.display()
        );
        bed.sh(HQ, &format!("{its_root}; [ -e mesh.redb ] && {{ {command}; }}"))
    };
    on_its_disk("! cat /dev/zero > ballast");

    // More than the store has in free pages.
    let crowd: String =
        (0..5000).map(|number| format!("person-{number} = {{ authorized = true }}\n")).collect();
    edit(&bed.topology(), "[people]\n", &format!("[people]\n{crowd}"));
    let error = complaint(try_operate(&bed, &["apply", "--yes", "--wait", "5s"]));
    assert!(error.contains("no agent confirmed"), "{error}");
    wait_for_warning(&bed, HQ, "the disk is full");

    on_its_disk("rm ballast");
    bed::wait_for("the warning clears", || !status(&bed, HQ)["warnings"].to_string().contains("disk"));
    assert_eq!(operate(&bed, &["apply", "--yes", "--wait", "2s"])["version"], 1);
}

#[test]
fn no_other_agent_clears_an_intruder_who_was_seen_by_a_clock_that_is_not_trusted() {
    let topology = OFFICE.replace("[people]", "[people]\nmallory = { authorized = false }");
    let Some(bed) = Bed::up_with(&topology, &[], |options| options.start = false) else { return };
    let Some(_agent) = start_in_the_past(&bed, EAST) else { return };
    wait_for_warning(&bed, EAST, "the clock is not trusted");
    for person in ["mallory", "ada"] {
        bed.bifrost(EAST, &["enter", person]);
    }
    bed.start(HQ);
    bed.start(WEST);
    for person in ["mallory", "ada"] {
        bed.bifrost(WEST, &["enter", person]);
    }
    let is_east = |person: &str| bed.bifrost(EAST, &["tree", "--json"]).contains(&format!("person:{person}"));
    bed::wait_for("ada is handed over", || !is_east("ada"));
    assert!(is_east("mallory"));
}
