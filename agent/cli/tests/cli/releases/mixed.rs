//! A site in which half of the agents run the first release's real binary.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, os::unix::fs::symlink};

use serde_json::json;

use super::{RULES, TOPOLOGY, apply, can_cast, idle_site};
use crate::bed::{self, BIFROST, Bed, DISPLAY, LAPTOP, LONDON, PARIS};

/// `BIFROST_FIRST_RELEASE`, or else a build of it.
fn first_release() -> PathBuf {
    env::var_os("BIFROST_FIRST_RELEASE").map(PathBuf::from).unwrap_or_else(|| {
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../scripts/first-release");
        let built = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
        assert!(built.status.success());
        String::from_utf8(built.stdout).unwrap().trim().into()
    })
}

/// The testnet starts agents through a link, which leads to `binary` for that long.
fn start(bed: &Bed, place: &str, binary: &Path) {
    let link = bed.root_key().with_file_name("bin/bifrost");
    let point_at = |target: &Path| {
        fs::remove_file(&link).unwrap();
        symlink(target, &link).unwrap();
    };
    point_at(binary);
    bed.start(place);
    point_at(BIFROST.as_ref());
}

fn revision(bed: &Bed, place: &str, far: &str) -> Option<u64> {
    let status = bed.json(place, &["status"]);
    status["peers"].as_array()?.iter().find(|peer| peer["place"] == far)?["revision"].as_u64()
}

#[test]
#[ignore = "builds the first release"]
fn old_and_new_agents_meet_both_ways_and_take_versions_from_either_operator() {
    let (old, new) = (&first_release(), Path::new(BIFROST));
    let Some(bed) = idle_site() else { return };
    // Each release is the other's parent, child and peer.
    for (place, binary) in [("london", &**old), ("paris", new), (LONDON, new), (PARIS, old)] {
        start(&bed, place, binary);
    }
    bed.wait_in_sync();
    assert_eq!([revision(&bed, LONDON, PARIS), revision(&bed, "paris", PARIS)], [Some(1); 2]);

    let london_display = &format!("{LONDON}/display");
    let _displays = [bed.echo(DISPLAY, 8009), bed.echo(london_display, 8009)];
    let ways = || [can_cast(&bed, LAPTOP, DISPLAY), can_cast(&bed, &format!("{PARIS}/mic"), london_display)];
    bed.quorum();
    for room in [LONDON, PARIS] {
        bed::wait_for("each room reaches the other's display", || ways() == [true; 2]);
        bed.bifrost(room, &["enter", "mallory"]);
        assert_eq!(ways(), [false; 2]);
        bed.bifrost(room, &["leave", "mallory"]);
    }

    for (version, operator, name) in [(1, new, "barbara"), (2, old, "frances")] {
        fs::write(bed.topology(), TOPOLOGY.replace("[people]", &format!("[people]\n{name} = {{}}"))).unwrap();
        let applied = apply(&bed, operator, &bed.root_key(), "60s");
        assert_eq!((&applied["version"], &applied["done"]), (&json!(version), &json!(4)));
    }

    let novel = "hold wary = MeetingRoom.( any Person{authorized = false} | ... ) even in doubt;";
    fs::write(bed.dir().join("meeting.rules"), format!("{RULES}{novel}")).unwrap();
    let applied = apply(&bed, new, &bed.root_key(), "5s");
    assert_eq!(applied["done"], 2, "{applied}");
    let status = bed.json(PARIS, &["status"]);
    assert!(
        status["version"] == 2 && status["warnings"].to_string().contains("upgrade bifrost here"),
        "{status}"
    );

    for place in ["london", PARIS] {
        bed.stop(place);
        start(&bed, place, new);
        assert_eq!(bed.json(place, &["status"])["version"], 3);
    }
    bed::wait_for("the meeting goes on after the upgrade", || ways() == [true; 2]);
    assert_eq!(revision(&bed, LONDON, PARIS), Some(2));
}
