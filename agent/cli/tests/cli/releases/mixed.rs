//! A site in which half of the agents run the first release's real binary.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, os::unix::fs::symlink};

use serde_json::json;

use super::{RULES, TOPOLOGY, apply, can_cast, idle_site};
use crate::bed::{self, BIFROST, Bed, DISPLAY, LAPTOP, LONDON, PARIS};
use crate::maps::sources::{post, staff};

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

#[test]
#[ignore = "builds the first release"]
fn sightings_pass_between_releases_and_those_that_do_not_fit_silence_the_source() {
    let (old, new, (records, ids)) = (&first_release(), Path::new(BIFROST), staff(150));
    let text = format!(
        "format = 1\ndomain = 'test.internal'\n[people]\n{records}[places]\nhq.agent = {{}}
        'hq/room' = {{ control = 'Room', agent = {{}}, requires = ['doors'] }}
        [sources.doors]\nkind = 'badges'\nagent = 'hq'\nsensors.door = 'hq/room'
        http = {{ listen = '127.0.0.1:8083', token_file = 'tokens' }}\n[sources.doors.people]\n{ids}"
    );
    for (parent, child, warner) in [(&**old, new, "hq/room"), (new, old, "hq")] {
        let Some(bed) = Bed::up_with(&text, &[], |options| options.start = false) else { return };
        start(&bed, "hq", parent);
        start(&bed, "hq/room", child);
        fs::write(bed.host("hq").state.unwrap().join("tokens"), "any-token").unwrap();
        let badge = |id: usize, event| post(&bed, "hq", "doors", json!({"id": id, "event": event}));
        let wait_for_room = |people: Option<u64>| {
            bed::wait_for("the room follows", || {
                let status = bed.json("hq/room", &["status"]);
                status["people"].as_u64().filter(|_| status["sources"][0]["alive"] == true) == people
            });
        };
        bed::wait_for("the agent serves", || badge(999, "enter"));
        assert!((0..50).all(|id| badge(id, "enter")));
        wait_for_room(Some(51));
        assert!((50..150).all(|id| badge(id, "enter")));
        wait_for_room(None);
        assert!(bed.bifrost(warner, &["status"]).contains("so many"));
        assert!(bed.bifrost("hq/room", &["tree"]).contains("unknown-"));
        assert!((50..150).all(|id| badge(id, "leave")));
        wait_for_room(Some(51));
    }
}
