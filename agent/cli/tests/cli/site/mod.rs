//! An operator's life with a site: starting it, enrolling and revoking agents, rolling out changes.

#![allow(clippy::unwrap_used)]

mod cards;
mod enrolment;
mod files;
mod home_assistant;
mod reach;
mod rollout;
pub mod upkeep;

use std::{fs, path::Path, process::Output};

use serde_json::Value;

use crate::bed::{self, BIFROST, Bed};

const HQ: &str = "hq";
const EAST: &str = "hq/east";
const WEST: &str = "hq/west";
const EAST_LAPTOP: &str = "hq/east/laptop";
const WEST_DISPLAY: &str = "hq/west/display";

/// A building with two peered rooms, under the meeting's rules.
const OFFICE: &str = r#"format = 1
domain = "acme.internal"
rules = ["meeting.rules"]
[people]
ada = { authorized = true }
grace = { authorized = true }
alan = { authorized = true }
edsger = { authorized = true }
[places.hq]
control = "Building"
agent = {}
[places."hq/east"]
control = "MeetingRoom"
agent = { lan = "eth1" }
devices.laptop = { control = "Laptop" }
[places."hq/west"]
control = "MeetingRoom"
agent = { lan = "eth1" }
devices.display = { control = "Display", services = { cast = "tcp/8009" } }
[peerings.av]
members = ["hq/east", "hq/west"]
shows = ["count(Person)"]
allows = ["Display.cast"]
"#;

fn office() -> Option<Bed> {
    Bed::up(OFFICE, &[])
}

/// The office wired and invited, with no agent started.
fn idle_office(hints: bool) -> Option<Bed> {
    Bed::up_with(OFFICE, &[], |options| (options.start, options.hints) = (false, hints))
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

fn edit(file: &Path, from: &str, to: &str) {
    let before = fs::read_to_string(file).unwrap();
    assert!(before.contains(from), "{from} is not in {}", file.display());
    fs::write(file, before.replacen(from, to, 1)).unwrap();
}

/// Runs an operator's command, with the bed's topology and root key, on the building's host.
fn try_operate(bed: &Bed, words: &[&str]) -> Output {
    let (topology, key, book) = (bed.topology(), bed.root_key(), bed.net.address_book());
    let mut words =
        [&[BIFROST, "--json"], words, &["--topology", text(&topology), "--key", text(&key)]].concat();
    if !words.contains(&"invite") {
        words.extend(["--address-book", text(&book)]);
    }
    bed.exec(HQ, &words)
}

#[track_caller]
fn operate(bed: &Bed, words: &[&str]) -> Value {
    let output = try_operate(bed, words);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn complaint(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn reinvite(bed: &Bed, place: &str, expires: &str) {
    operate(bed, &["invite", place, "--expires", expires, "-o", text(&bed.invitation(place))]);
}

/// Null while the agent does not answer.
fn status(bed: &Bed, place: &str) -> Value {
    bed.net.json(place, &["status"]).unwrap_or_default()
}

fn peer(bed: &Bed, place: &str, far: &str) -> Value {
    let status = status(bed, place);
    status["peers"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|peer| peer["place"] == far)
        .cloned()
        .unwrap_or_default()
}

#[track_caller]
fn wait_for_warning(bed: &Bed, place: &str, words: &str) {
    bed::wait_for(&format!("{place} warns of {words}"), || {
        status(bed, place)["warnings"].to_string().contains(words)
    });
}

fn quorum(bed: &Bed, room: &str) {
    for person in if room == EAST { ["ada", "grace"] } else { ["alan", "edsger"] } {
        bed.bifrost(room, &["enter", person]);
    }
}

fn can_cast(bed: &Bed) -> bool {
    bed.reaches(EAST_LAPTOP, (bed.address(WEST_DISPLAY), 8009).into())
}

/// Starts a meeting between the rooms. Their display listens until the result is dropped.
fn meet(bed: &Bed) -> bed::Echo {
    let display = bed.echo(WEST_DISPLAY, 8009);
    quorum(bed, EAST);
    quorum(bed, WEST);
    bed::wait_for("east can cast to west", || can_cast(bed));
    display
}
