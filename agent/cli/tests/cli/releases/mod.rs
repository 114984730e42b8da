//! The promise to users of the first release: its files, stores and agents work with this one.
//!
//! `first/` has the topology and rules that it was released with, and what `first/record` saw it write.

mod mixed;

use std::path::Path;
use std::process::Command;
use std::{collections::BTreeMap, fs};

use bifrost_runtime::federation::operator::Parcel;
use bifrost_topology::Topology;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::bed::{self, BIFROST, Bed, DISPLAY, LAPTOP, LONDON, PARIS};

pub const TOPOLOGY: &str = include_str!("first/topology.toml");
pub const RULES: &str = include_str!("first/meeting.rules");
const AGENTS: [&str; 4] = ["london", "paris", LONDON, PARIS];

fn unpack(archive: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cli/releases/first").join(archive);
    let mut tar = Command::new("tar");
    assert!(
        tar.args(["--no-same-owner", "-xzf"])
            .arg(archive)
            .arg("-C")
            .arg(folder.path())
            .status()
            .unwrap()
            .success()
    );
    folder
}

/// Each example's topology, with the parcels that the first release cut from it.
fn examples() -> Vec<(Topology, BTreeMap<String, Value>)> {
    let folder = unpack("examples.tar.gz");
    let example = |path: &Path| {
        let signed: Value = serde_json::from_slice(&fs::read(path.join("root.key.ledger")).unwrap()).unwrap();
        let topology = Topology::load(path).unwrap_or_else(|faults| panic!("{faults}"));
        (topology, serde_json::from_value(signed["parcels"].clone()).unwrap())
    };
    let examples: Vec<_> =
        fs::read_dir(folder.path()).unwrap().map(|it| example(&it.unwrap().path())).collect();
    assert_eq!(examples.len(), 6);
    examples
}

fn idle_site() -> Option<Bed> {
    Bed::up_with(TOPOLOGY, &[("meeting.rules", RULES)], |options| options.start = false)
}

/// Runs `apply` on London's host, and gives its report.
fn apply(bed: &Bed, binary: &Path, key: &Path, wait: &str) -> Value {
    let (topology, book) = (bed.topology(), bed.net.address_book());
    let [binary, topology, key, book] = [binary, &topology, key, &book].map(|path| path.to_str().unwrap());
    let words = ["--json", "apply", "--yes", "--topology", topology, "--key", key, "--address-book", book];
    let output = bed.exec("london", &[&[binary], &words[..], &["--wait", wait]].concat());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn can_cast(bed: &Bed, from: &str, to: &str) -> bool {
    bed.reaches(from, (bed.address(to), 8009).into())
}

#[test]
fn its_slices_open_whole_and_its_topologies_still_give_slices_that_it_can_read() {
    for (topology, parcels) in examples() {
        assert_eq!(topology.agents().len(), parcels.len());
        for (place, written) in parcels {
            let parcel = Parcel::decode(written.to_string().as_bytes()).unwrap();
            assert_eq!(serde_json::to_value(&parcel).unwrap(), written, "{place}");
            parcel.slice.engine(jiff::Timestamp::UNIX_EPOCH).unwrap();
            assert_eq!(Vec::from_iter(topology.slice(&place).unwrap().novelties()), [""; 0], "{place}");
        }
    }
}

#[test]
fn a_later_releases_key_is_never_passed_over_wherever_it_is_in_a_slice() {
    fn tables(json: &Value, pointer: &str, found: &mut BTreeMap<Vec<String>, String>) {
        let step = |key: &str| format!("{pointer}/{}", key.replace('~', "~0").replace('/', "~1"));
        if let Some(table) = json.as_object() {
            // One table of each shape will do.
            found.insert(table.keys().cloned().collect(), pointer.to_owned());
            table.iter().for_each(|(key, value)| tables(value, &step(key), found));
        }
        for (at, item) in json.as_array().into_iter().flatten().enumerate() {
            tables(item, &step(&at.to_string()), found);
        }
    }
    let mut named = 0;
    for written in examples().into_iter().flat_map(|(_, parcels)| parcels.into_values()) {
        let mut found = BTreeMap::new();
        tables(&written, "", &mut found);
        for pointer in found.into_values() {
            let mut later = written.clone();
            later.pointer_mut(&pointer).unwrap()["only_on_fridays"] = json!(true);
            match Parcel::decode(later.to_string().as_bytes()) {
                // In a table of the user's own names, it is one more of them.
                Ok(parcel) => assert_eq!(serde_json::to_value(parcel).unwrap(), later, "{pointer}"),
                Err(error) => named += usize::from(format!("{error:#}").contains("only_on_fridays`")),
            }
        }
        let mut later = written;
        later["slice"]["format"] = json!(3);
        assert!(Parcel::decode(later.to_string().as_bytes()).unwrap_err().to_string().contains("format 3"));
    }
    assert!(named > 100, "{named}");
}

#[test]
fn a_site_that_it_ran_goes_on_from_its_stores_with_nothing_lost() {
    let Some(bed) = idle_site() else { return };
    let recorded = unpack("state.tar.gz");
    for place in AGENTS {
        let state = bed.host(place).state.unwrap();
        fs::create_dir_all(&state).unwrap();
        for store in fs::read_dir(recorded.path().join(place.replace('/', "+"))).unwrap().flatten() {
            fs::copy(store.path(), state.join(store.file_name())).unwrap();
        }
        bed.start_with(place, &[]);
    }
    bed.wait_in_sync();
    let tree = bed.json(LONDON, &["tree"]).to_string();
    assert!(tree.contains("North") && tree.contains("Budget"), "{tree}");
    for (room, people) in [(LONDON, 2), (PARIS, 3)] {
        let status = bed.json(room, &["status"]);
        assert_eq!((&status["version"], &status["people"]), (&json!(1), &json!(people)), "{status}");
    }

    let _display = bed.echo(DISPLAY, 8009);
    assert!(!can_cast(&bed, LAPTOP, DISPLAY), "the visitor is still there");
    bed.bifrost(PARIS, &["leave", "mallory"]);
    bed::wait_for("the meeting begins", || can_cast(&bed, LAPTOP, DISPLAY));

    fs::write(bed.topology(), TOPOLOGY.replace("edsger =", "frances =")).unwrap();
    let applied = apply(&bed, BIFROST.as_ref(), &recorded.path().join("root.key"), "60s");
    assert_eq!((&applied["version"], &applied["done"]), (&json!(2), &json!(4)));
    bed::wait_for("it ends, since Edsger is now a visitor", || !can_cast(&bed, LAPTOP, DISPLAY));
}
