//! Services and device effects, seen from plain hosts of a room.

mod certificates;
mod containers;
mod declarations;
mod devices;
mod places;
mod processes;

use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::bed::{self, Bed, wait_for};

const ROOM: &str = "hq/room-101";
const LAPTOP: &str = "hq/room-101/laptop";
const DISPLAY: &str = "hq/room-101/display";
const NAME: &str = "probe.room-101.hq.acme.internal";
const WHILE_OCCUPIED: &str = "hold serve = Room.( any Person{authorized = true} | ... )
    effect spawn_process(name = `probe`), effect expose_dns(name = `probe`);";

/// A building with one room. `more` is added to the topology.
fn site(more: &str) -> String {
    format!(
        r#"
        format = 1
        domain = "acme.internal"
        rules = ["site.rules"]
        people.ada = {{ authorized = true, key = "ada's key" }}
        people.grace = {{ authorized = true, key = "grace's key" }}
        places.hq = {{ control = "Building", agent = {{}} }}

        [places."hq/room-101"]
        control = "MeetingRoom"
        props.label = "1.01"
        agent.lan = "eth1"
        devices.laptop = {{ control = "Laptop" }}
        devices.display = {{ control = "Display" }}
        devices.mic = {{ control = "Mic" }}
        {more}
        "#
    )
}

/// Declares probe.py as the service `name`, with further keys.
fn probe(name: &str, keys: &str) -> String {
    format!(
        r#"
        [services.{name}]
        command = ["/usr/bin/python3", "-c", '''{}''', "--in=${{place}}"]
        health = "/health"
        sees = ["Person{{key}}", "Display{{blank}}"]
        ports.http = {{ port = 80, to = 8000 }}
        {keys}
        "#,
        include_str!("probe.py")
    )
}

fn up(topology: &str, rules: &str) -> Option<Bed> {
    bed::need(&["curl", "/usr/bin/python3"]).then(|| Bed::up(topology, &[("site.rules", rules)]))?
}

/// Rolls out a changed topology.
fn apply(bed: &Bed, change: impl FnOnce(String) -> String) {
    fs::write(bed.topology(), change(fs::read_to_string(bed.topology()).unwrap())).unwrap();
    let paths = [bed.topology(), bed.root_key(), bed.net.address_book()];
    let [topology, key, book] = paths.each_ref().map(|path| path.to_str().unwrap());
    bed.bifrost("hq", &["apply", "--yes", "--topology", topology, "--key", key, "--address-book", book]);
}

/// The status of the first instance at a place, or null.
fn instance(bed: &Bed, place: &str) -> Value {
    bed.json(place, &["status"])["services"][0].clone()
}

#[track_caller]
fn wait_until(bed: &Bed, place: &str, state: &str) -> Value {
    let mut status = Value::Null;
    wait_for(&format!("the service is {state}"), || {
        status = instance(bed, place);
        status["state"] == state
    });
    status
}

#[track_caller]
fn wait_until_gone(bed: &Bed, place: &str) {
    wait_for("the service is gone", || instance(bed, place).is_null());
    assert_eq!(fs::read_dir(state(bed, place).join("services")).unwrap().count(), 0);
}

fn curl(bed: &Bed, host: &str, arguments: &[&str]) -> Result<String, String> {
    let output = bed.exec(host, &[&["curl", "-sS", "-g", "--noproxy", "*", "-m", "60"], arguments].concat());
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(stdout) } else { Err(stderr) }
}

#[track_caller]
fn ask(bed: &Bed, host: &str, url: &str) -> Value {
    serde_json::from_str(&curl(bed, host, &[url]).unwrap()).unwrap()
}

fn state(bed: &Bed, place: &str) -> PathBuf {
    bed.sh(place, "echo $BIFROST_STATE").trim().into()
}

/// How many probes run anywhere in a testnet.
fn probes(bed: &Bed) -> usize {
    bed.sh(ROOM, "grep -las 'the probe is u[p]' /proc/[0-9]*/cmdline || true").lines().count()
}
