use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::json;

use super::{Lone, node};
use crate::bed::{Bed, PARIS, wait_for};

#[test]
fn what_was_acknowledged_survives_kill_9_at_any_moment() {
    let mut agent = Lone::room("");
    agent.says(&["enter", "visitor"]);
    let acknowledged = AtomicU64::new(0);
    for round in 0..8 {
        let (mut process, from) = (agent.process.take().unwrap(), acknowledged.load(Ordering::SeqCst));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let stored = |n: &u64| agent.run(&["set", "display", &format!("count={n}")]).status.success();
                (from + 1..from + 1000)
                    .take_while(stored)
                    .for_each(|n| acknowledged.store(n, Ordering::SeqCst));
            });
            wait_for("some edits are acknowledged", || acknowledged.load(Ordering::SeqCst) > from + 1);
            // Not a wait: it moves the kill through the phases of a write.
            std::thread::sleep(std::time::Duration::from_micros(round * 1700));
            process.kill().unwrap();
            process.wait().unwrap();
        });
        agent.start();
        assert!(agent.prop("display", "count").as_u64().unwrap() >= acknowledged.load(Ordering::SeqCst));
        assert_eq!(agent.prop("display", "blank"), true, "the visitor is still here");
    }
    agent.says(&["leave", "visitor"]);
    assert_eq!(agent.prop("display", "blank"), false, "what a hold set was never stored");
}

#[test]
fn a_react_does_not_fire_again_after_a_restart() {
    let mut agent =
        Lone::room("react greet = MeetingRoom.(Person | ...) --> MeetingRoom.(Person | Light | ...);");
    agent.says(&["enter", "alan"]);
    agent.kill();
    agent.start();
    assert_eq!(agent.says(&["tree"]).matches("Light").count(), 1);
}

#[test]
fn with_a_damaged_store_the_agent_runs_grants_nothing_and_leaves_the_file_alone() {
    let mut agent = Lone::room("");
    agent.kill();
    fs::write(agent.path("state/facts.redb"), "not a database").unwrap();
    agent.start();
    assert!(agent.says(&["status"]).contains("facts.redb is damaged"));
    for person in ["alan", "edsger"] {
        agent.refuses(&["enter", person], "facts.redb is damaged");
    }
    let status = agent.json(&["status"]);
    assert_eq!((&status["people"], &status["effects"]), (&2.into(), &serde_json::json!([])));
    agent.kill();
    assert_eq!(fs::read(agent.path("state/facts.redb")).unwrap(), b"not a database");
}

#[test]
fn one_places_state_is_refused_for_another() {
    let mut agent = Lone::room("");
    // Only an acknowledged change says that the store has been written.
    agent.says(&["set", "display", "label=A"]);
    agent.kill();
    agent.refuses(&["agent", "topology.toml", "--place", "paris"], "holds the facts of");
}

#[test]
fn a_backup_brings_declared_facts_to_a_new_agent() {
    let (old, new) = (Lone::room(""), Lone::room(""));
    old.says(&["set", "display", "label=1.10", "inches=65"]);
    old.says(&["enter", "visitor"]);
    fs::write(new.path("backup.json"), old.says(&["backup"])).unwrap();
    new.says(&["set", "mic", "gain=3"]);
    assert_eq!(new.json(&["restore", "backup.json"]), json!({"restored": 2, "skipped": 0}));
    let tree = new.json(&["tree"]);
    assert_eq!(node(&tree, "display")["props"], json!({"label": "1.10", "inches": 65, "blank": false}));
    assert_eq!(node(&tree, "mic")["props"], json!({"live": true}));
    new.refuses(&["restore", "topology.toml"], "bifrost backup");
}

#[test]
fn an_edit_outlasts_a_change_of_topology_and_can_be_taken_back() {
    let mut agent = Lone::room("");
    agent.says(&["set", "display", "label=mine"]);
    agent.kill();
    let topology = fs::read_to_string(agent.path("topology.toml")).unwrap();
    let changed = topology.replace(
        "control = \"Display\",",
        "control = \"Display\", props = { label = \"theirs\", inches = 55 },",
    );
    fs::write(agent.path("topology.toml"), changed).unwrap();
    agent.start();
    assert_eq!((agent.prop("display", "label"), agent.prop("display", "inches")), (json!("mine"), json!(55)));
    assert_eq!(agent.json(&["set", "display", "label="])["props"]["label"], "theirs");
}

#[test]
fn a_full_disk_refuses_edits_still_records_a_visitor_and_heals() {
    // The testnet only lends a mount namespace, for a disk that is small enough to fill.
    let topology = crate::bed::MEETING.replace("lan = \"eth1\"", "");
    let Some(bed) = Bed::up_with(&topology, &[], |options| options.start = false) else { return };
    let script = r#"
        cd "$1"; mkdir small; mount -t tmpfs -o size=8m none small
        export BIFROST_STATE=$PWD/small; unset BIFROST_SOCKET
        run() { bifrost agent topology.toml --place "$2" 2>>log & agent=$!; for _ in $(seq 600); do bifrost status >/dev/null 2>&1 && break; sleep 0.1; done; }
        run "$@"
        cat /dev/zero >small/filler 2>/dev/null
        bifrost set display "note=$(printf '%060000d' 0)x" 2>&1 | cut -c1-300
        bifrost enter "$(printf 'v%0150d' 0)" >/dev/null 2>&1
        bifrost tree; bifrost status
        rm small/filler; bifrost set display label=later
        kill -9 $agent; wait $agent; run "$@"
        echo RESTARTED; bifrost tree; kill $agent"#;
    let output = bed
        .exec(PARIS, &["unshare", "--mount", "sh", "-c", script, "sh", bed.dir().to_str().unwrap(), PARIS]);
    let told = String::from_utf8_lossy(&output.stdout);
    let (full, later) = told.split_once("RESTARTED").unwrap_or_else(|| panic!("{output:?}"));
    assert!(full.contains("it was not set") && full.contains("the disk is full"), "{told}");
    assert!(full.contains("blank = true") && !told.contains("note ="), "{told}");
    assert!(later.contains("blank = true") && later.contains("label = \"later\""), "{told}");
}

#[test]
fn what_is_set_on_a_person_outlasts_a_crash_and_ends_when_they_leave() {
    let mut agent = Lone::room("");
    agent.says(&["enter", "ada"]);
    agent.says(&["set", "ada", "authorized=false"]);
    agent.kill();
    agent.start();
    assert_eq!(agent.prop("ada", "authorized"), false);
    agent.says(&["leave", "ada"]);
    agent.says(&["enter", "ada"]);
    assert_eq!(agent.prop("ada", "authorized"), true);
}

#[test]
fn a_store_that_has_gone_is_not_replaced_in_silence() {
    let mut agent = Lone::room("");
    assert!(!agent.says(&["status"]).contains("facts.redb"));
    agent.kill();
    std::fs::remove_file(agent.path("state/facts.redb")).unwrap();
    agent.start();
    assert!(agent.says(&["status"]).contains("every aperture is shut: facts.redb was missing"));
    agent.kill();
    agent.start();
    assert!(!agent.says(&["status"]).contains("facts.redb"));
}
