//! `bifrost testnet run`, and the topologies that come with the project.

use std::fs;
use std::process::Command;

use super::{Named, can_run, succeeded, topologies};
use crate::bed::{DISPLAY, LAPTOP, MEETING, MEETING_RULES};

/// Plays a scenario on the meeting, and gives its complaint.
fn complaint(scenario: &str) -> String {
    let folder = tempfile::tempdir().expect("there is room");
    for (name, text) in
        [("topology.toml", MEETING), ("meeting.rules", MEETING_RULES), ("scenario.txt", scenario)]
    {
        fs::write(folder.path().join(name), text).expect("there is room");
    }
    Named::new().fails(&["run", &folder.path().to_string_lossy()])
}

#[test]
#[ignore = "slow: starts 33 agents"]
fn the_scenario_of_the_campus_passes() {
    let _turn = crate::bed::heavy();
    if can_run() {
        assert!(Named::new().ok(&["run", "campus"]).contains("checks passed"));
    }
}

#[test]
fn the_scenarios_of_the_meeting_and_the_home_pass() {
    for folder in ["meeting", "home"].into_iter().filter(|_| can_run()) {
        assert!(Named::new().ok(&["run", folder]).contains("checks passed"));
    }
}

#[test]
fn a_check_that_does_not_hold_fails_with_its_line() {
    if can_run() {
        let error = complaint(&format!("format 1\n\nshut {LAPTOP} london/floor-1/room-101/display 8009\n"));
        assert!(error.contains("scenario.txt:3") && error.contains("it is not so that no packet"), "{error}");
    }
}

#[test]
fn a_scenario_can_use_the_steps_of_a_test() {
    if can_run() {
        let error = complaint(
            "format 1\nenter ada, grace at room-101\nenter alan, edsger at room-204\nwait 1s\nexpect open av\n\
             expect shut av\n",
        );
        assert!(error.contains("scenario.txt:6") && error.contains("`av` is open"), "{error}");
    }
}

#[test]
fn commands_that_fail_end_the_scenario_with_their_output() {
    if can_run() {
        let error = complaint("format 1\ncheck pigs fly: on london hostname | tr a-z A-Z; false; true\n");
        assert!(error.contains("it is not so that pigs fly") && error.contains("LONDON"), "{error}");
    }
}

#[test]
fn an_appliance_that_is_told_something_is_not_untold() {
    if can_run() {
        let error = complaint(&format!(
            "format 1\nappliance {LAPTOP} 80\nexec {LAPTOP} curl --noproxy * -d on http://localhost/lamp\n\
             told {LAPTOP} 'POST /lamp on'\nuntold {LAPTOP} off\nuntold {LAPTOP} on\n"
        ));
        assert!(error.contains("scenario.txt:6"), "{error}");
    }
}

#[test]
fn a_wrong_scenario_gets_every_error_at_once() {
    let error = complaint(&format!(
        "\u{feff}format 1\r\nraches a b 1\r\ncut londn\r\nshut {LAPTOP} {DISPLAY} 70000\r\nexec london 'true\r\nkill {LAPTOP}\r\n"
    ));
    for words in
        ["expected `reaches DEVICE", "did you mean `london`", "is no port", "is not closed", "runs no agent"]
    {
        assert!(error.contains(words), "{error}");
    }
    let error = complaint(&format!("format 1\ntold {LAPTOP} on\ncheck true\n"));
    assert!(error.contains("nothing listens there") && error.contains("`check TEXT: COMMANDS`"), "{error}");
    assert!(complaint("format 2\nsync\n").contains("`format 1`"));
    assert!(complaint("format 1\n").contains("does nothing"));
}

#[test]
fn the_generator_writes_the_campus_and_valid_ones_of_other_sizes() {
    let generate = |size: [&str; 3]| {
        let folder = tempfile::tempdir().unwrap();
        succeeded(
            Command::new(topologies().join("generate")).arg(folder.path()).args(size).output().unwrap(),
        );
        let file = folder.path().join("topology.toml");
        (bifrost_topology::Topology::load(&file).unwrap().agents().len(), fs::read_to_string(file).unwrap())
    };
    assert_eq!(
        generate(["3", "2", "4"]),
        (33, fs::read_to_string(topologies().join("campus/topology.toml")).unwrap())
    );
    assert_eq!(generate(["1", "1", "1"]).0, 3);
    assert_eq!(generate(["5", "1", "2"]).0, 20);
}
