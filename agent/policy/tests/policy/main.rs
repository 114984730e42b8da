//! Policy tests and the search, on small sites.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod faults;
mod reduction;
mod stories;
mod verify;

use std::fs;

use bifrost_topology::Topology;
use tempfile::TempDir;

const MEETING: &str = include_str!("../../../../topologies/meeting/topology.toml");
const MEETING_RULES: &str = include_str!("../../../../topologies/meeting/meeting.rules");

/// One agent, in a zone that is not UTC, whose lab has a desk and a lock.
const LAB: &str = r#"
format = 1
domain = "lab.internal"
timezone = "Europe/Paris"
rules = ["meeting.rules"]
[people]
ada = { authorized = true }
"Zoë Li" = { authorized = true }
[places.lab]
control = "Room"
agent = {}
devices.lock = { control = "Lock" }
devices.camera = { control = "Camera", props = { live = false } }
[places."lab/Desk 1"]
control = "Desk"
"#;

/// Two peered rooms and a hall, and a room that keeps its sightings to itself. The building runs room a's door.
const OFFICE: &str = r#"
format = 1
domain = "office.internal"
rules = ["meeting.rules"]
[people]
ada = { authorized = true }
bob = { authorized = true }
[sources.doors]
kind = "badges"
agent = "hq"
sensors = { a = "hq/a" }
http = { listen = "127.0.0.1:8083", token_file = "tokens" }
[places]
hq = { control = "Building", agent = {} }
"hq/a" = { control = "Room", agent = { lan = "eth1" }, requires = ["doors"], devices.mic = { control = "Mic" } }
"hq/b" = { control = "Room", agent = { lan = "eth1" }, devices.lock = { control = "Lock" } }
"hq/hall" = { agent = {} }
"hq/private" = { agent = { handover = "none" } }
[peerings.av]
members = ["hq/a", "hq/b"]
props = { recording = false }
"#;
const SHARE: &str = "hold share = Room.(Persons{authorized = true} | !Person{authorized = false} | ...)
    effect open_aperture(outer = `av`);";

struct Folder(TempDir);

impl Folder {
    fn new(topology: &str, rules: &str) -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("topology.toml"), topology).unwrap();
        fs::write(folder.path().join("meeting.rules"), rules).unwrap();
        Self(folder)
    }

    /// With one more file.
    fn with(self, name: &str, text: &str) -> Self {
        fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    fn topology(&self) -> Topology {
        Topology::load(self.0.path().join("topology.toml")).unwrap_or_else(|faults| panic!("{faults}"))
    }

    /// The failures of these tests, or the faults in their file.
    fn run(&self, file: &str) -> Result<String, String> {
        fs::write(self.0.path().join("policy.tests"), file).unwrap();
        let report = bifrost_policy::test(&self.topology()).map_err(|faults| faults.to_string())?;
        assert!(!report.tests.is_empty());
        Ok(report.failures().to_string())
    }

    /// The failure of one test with these steps, or nothing.
    fn play(&self, steps: &str) -> String {
        self.run(&format!("format 1\ntest a story\n{steps}")).unwrap_or_else(|faults| panic!("{faults}"))
    }
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}
