//! The topology file, as its users write it.

#![allow(clippy::unwrap_used)]

mod faults;
mod short;
mod slices;
mod slips;
mod views;

use std::fs;

use bifrost_source::Diagnostics;
use bifrost_topology::Topology;

const MEETING: &str = include_str!("../../../../topologies/meeting/topology.toml");
const RULES: &str = include_str!("../../../../topologies/meeting/meeting.rules");
const LONDON: &str = "london/floor-1/room-101";
const PARIS: &str = "paris/floor-2/room-204";

/// Loads a topology from a folder that also has `meeting.rules` and these files.
fn load(topology: impl AsRef<[u8]>, files: &[(&str, &str)]) -> Result<Topology, Diagnostics> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [("meeting.rules", RULES)].iter().chain(files) {
        fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        fs::write(folder.path().join(name), text).unwrap();
    }
    fs::write(folder.path().join("topology.toml"), topology).unwrap();
    Topology::load(folder.path().join("topology.toml"))
}

#[track_caller]
fn good(topology: &str, files: &[(&str, &str)]) -> Topology {
    load(topology, files).unwrap_or_else(|faults| panic!("{faults}"))
}
