//! Sensors, told as stories: messages go in at one agent's core, and each core learns its part.

#![allow(clippy::unwrap_used)]

mod delivery;
mod fixes;
mod home_assistant;
mod memory;
mod sensors;
mod site;

use bifrost_core::{Message, Refusal};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value as Json, json};

use self::site::{Site, sample, topology};

/// In metres around `ORIGIN`: a campus with a building, which has a room with its own agent and one without.
const PLACES: &str = r#"
format = 1
domain = "test.internal"
[people]
ada = { authorized = true }
grace = { authorized = true }
mallory = {}
[places.campus]
control = "Campus"
agent = {}
props = { crs = "metres:site@ORIGIN,0", geom = "POLYGON((-5000 -5000,5000 -5000,5000 5000,-5000 5000,-5000 -5000))" }
[places."campus/hq"]
control = "Building"
props = { geom = "POLYGON((-200 -200,200 -200,200 200,-200 200,-200 -200))" }
[places."campus/annex"]
control = "Building"
props = { geom = "POLYGON((900 -50,1000 -50,1000 50,900 50,900 -50))" }
[places."campus/hq/board"]
control = "MeetingRoom"
agent = {}
props = { geom = "POLYGON((-4 -4,4 -4,4 4,-4 4,-4 -4))" }
[places."campus/hq/lab"]
control = "Room"
props = { geom = "POLYGON((10 -4,18 -4,18 4,10 4,10 -4))", level = 1 }
[sources.phones]
kind = "owntracks"
places = ["campus"]
people = { ada = "ada", grace = "grace/phone", mallory = "mallory" }
sensors = { mybeacon = "campus/hq/board" }
mqtt = { url = "mqtt://localhost" }
[sources.tags]
kind = "positions"
agent = "campus"
places = ["campus/hq"]
people = { ada = "t1" }
mqtt = { url = "mqtt://localhost" }
[sources.ble]
kind = "espresense"
sensors = { board = "campus/hq/board", lab = "campus/hq/lab" }
people = { ada = "mifit:020000000001", mallory = "irk:m" }
mqtt = { url = "mqtt://localhost" }
[sources.doors]
kind = "badges"
sensors = { board = "campus/hq/board", lab = "campus/hq/lab" }
people = { ada = "04A1" }
lapse = "10m"
mqtt = { url = "mqtt://localhost" }
[sources.heads]
kind = "headcount"
agent = "campus"
sensors = { board = "campus/hq/board" }
mqtt = { url = "mqtt://localhost" }
"#;

const BOARD: Option<&str> = Some("campus/hq/board");
const LAB: Option<&str> = Some("campus/hq/lab");
const HQ: Option<&str> = Some("campus/hq");
const ANNEX: Option<&str> = Some("campus/annex");
const CAMPUS: Option<&str> = Some("campus");

/// The two agents.
const TOP: &str = "campus";
const ROOM: &str = "campus/hq/board";

#[test]
fn a_wrong_source_gets_every_error_with_a_suggestion() {
    let wrong = PLACES
        .replace("ORIGIN", "0,0")
        .replace("grace = \"grace/phone\"", "grase = \"x\"")
        .replace("lapse = \"10m\"", "lapsse = 1")
        + r#"[sources.far]
kind = "badges"
agent = "campus/hq/board"
sensors = { lab = "campus/hq/lab" }
mqtt = { url = "mqtt://user:secret@host" }"#;
    let faults = topology(&wrong, "").err().unwrap();
    for words in ["`grace`", "`lapse`", "not an agent that has all", "not a broker's URL"] {
        assert!(faults.contains(words), "{words}: {faults}");
    }
}
