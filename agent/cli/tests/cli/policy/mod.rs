//! `bifrost match`, `test` and `verify`.

use std::{fs, path::Path, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// The exit status, the output and the errors of a run in this folder.
fn bifrost(folder: &Path, arguments: &[&str]) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_bifrost")).current_dir(folder).args(arguments).output();
    let output = output.expect("bifrost runs");
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    (output.status.code().expect("an exit status"), text(&output.stdout), text(&output.stderr))
}

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error} in {text:?}"))
}

#[test]
fn match_gives_the_right_node_sets_in_all_400_cases() {
    let Ok(cases) = fs::read_to_string(format!("{ROOT}/../shared/data/matching/cases.jsonl")) else {
        assert!(std::env::var_os("CI").is_none(), "../shared/data/matching is missing");
        return eprintln!("skipped: ../shared/data/matching is missing");
    };
    let folder = TempDir::new().unwrap();
    assert_eq!(cases.lines().count(), 400);
    for case in cases.lines().map(parse) {
        fs::write(folder.path().join("graph.json"), case["graph"].to_string()).unwrap();
        let pattern = case["pattern"].as_str().unwrap();
        let (status, output, errors) = bifrost(folder.path(), &["match", "graph.json", pattern]);
        assert_eq!(status, 0, "{pattern}: {errors}");
        let mut sets: Vec<Vec<String>> = serde_json::from_value(case["node_sets"].clone()).unwrap();
        sets.sort();
        let matches: Vec<_> = sets.iter().map(|nodes| json!({"nodes": nodes})).collect();
        assert_eq!(parse(&output), json!({"matches": matches}), "{pattern}");
    }
}

#[test]
fn match_takes_controls_from_a_rule_file_and_stops_at_a_limit() {
    let folder = TempDir::new().unwrap();
    let nodes = ["a", "b"].map(|id| json!({"id": id, "control": "Kiosk", "parent": null}));
    fs::write(folder.path().join("g.json"), json!({"format": 1, "nodes": nodes}).to_string()).unwrap();
    fs::write(folder.path().join("kiosk.rules"), "control Kiosk: Display { }").unwrap();
    let count = |more: &[&str]| {
        let (_, output, _) =
            bifrost(folder.path(), &[&["match", "g.json", "Display{blank = false}"], more].concat());
        parse(&output)["matches"].as_array().unwrap().len()
    };
    assert_eq!(count(&[]), 0);
    assert_eq!(count(&["--controls", "kiosk.rules"]), 2);
    assert_eq!(count(&["--controls", "kiosk.rules", "--limit", "1"]), 1);

    let (status, output, errors) = bifrost(folder.path(), &["match", "g.json", "Kiosc"]);
    assert!(status == 1 && output.is_empty() && errors.contains("`Kiosk`"), "{errors}");
}

#[test]
fn the_meeting_passes_its_own_policy_tests() {
    let (status, output, errors) =
        bifrost(Path::new(ROOT), &["test", "topologies/meeting/topology.toml", "--json"]);
    assert_eq!(status, 0, "{output}{errors}");
    assert_eq!((&parse(&output)["passed"], &parse(&output)["failed"]), (&json!(7), &json!(0)));
}

#[test]
fn verify_finds_a_planted_bug_whose_story_fails_until_the_rule_is_mended() {
    let folder = TempDir::new().unwrap();
    let (here, rules) = (folder.path(), folder.path().join("meeting.rules"));
    fs::copy(format!("{ROOT}/topologies/meeting/topology.toml"), here.join("topology.toml")).unwrap();
    let sound = fs::read_to_string(format!("{ROOT}/topologies/meeting/meeting.rules")).unwrap()
        + "invariant private = never MeetingRoom.(any Person{authorized = false} | ...) while open_aperture;";
    fs::write(&rules, sound.replace("| !Person{authorized = false} ", "")).unwrap();

    let (status, _, errors) = bifrost(here, &["test"]);
    assert!(status == 1 && errors.contains("there are no tests"), "{errors}");
    let (status, output, _) = bifrost(here, &["verify", "-o", "found.tests"]);
    assert!(status == 1 && output.contains("3 steps") && output.contains("enter visitor at"), "{output}");
    let (status, output, errors) = bifrost(here, &["test"]);
    assert!(
        status == 1 && output.contains("1 failed") && errors.contains("found.tests:"),
        "{output}{errors}"
    );

    fs::write(&rules, sound).unwrap();
    assert_eq!(bifrost(here, &["test"]).0, 0);
    let (status, output, _) = bifrost(here, &["verify"]);
    assert!(
        status == 0
            && output.contains("6 states: all that can be reached")
            && output.contains("Not explored:"),
        "{output}"
    );
}

#[test]
fn a_check_that_a_closed_pipe_cuts_short_is_quiet_and_does_not_pass() {
    // Unlike a closed pipe, a socket that is shut down stays so in a process that another test forks meanwhile.
    let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    ours.shutdown(std::net::Shutdown::Both).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bifrost"));
    command.current_dir(ROOT).args(["test", "topologies/meeting/topology.toml"]);
    let output = command.stdout(std::os::fd::OwnedFd::from(theirs)).output().unwrap();
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(141), ""));
}
