//! Home Assistant: what agents leave at a real broker and take from it, and what the real thing makes of that.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::{HQ, operate};
use crate::bed::{self, BIFROST, Bed, Running, wait_for};

const STUDY: &str = "hq/study";

/// A house with two kitchens, and a study that has its own agent and a peering with the house.
const SITE: &str = r#"format = 1
domain = "test.internal"
rules = ["site.rules"]
people.ada = { authorized = true }
[peerings.av]
members = ["hq", "hq/study"]
shows = ["Display"]
[places.hq]
control = "Building"
props.label = "Home"
[places.hq.agent.home_assistant]
mqtt = { url = "mqtt://127.0.0.1" }
shows = ["Room", "count(Person)", "Light{on}"]
apertures = ["av"]
holds = ["dusk"]
entities."sensor.kitchen_lux" = { path = "hq/kitchen", property = "lux" }
entities."binary_sensor.front_door" = { property = "ajar" }
[places."hq/kitchen"]
control = "Room"
props = { label = "Kitchen", lux = 500.0 }
devices.lamp = { control = "Light" }
devices.spy = { control = "Camera" }
[places."hq/loft/kitchen"]
control = "Room"
props.label = "Kitchen"
[places."hq/study"]
control = "Room"
agent = { shows = ["count(Person)"] }
devices.screen = { control = "Display" }
"#;

const RULES: &str = "control Room { lux: float; }
hold dusk = Room{lux < 50}.( Person | Light | ... ) --> Room.( Person | Light{on = true} | ... );
hold airing = Building{ajar = true} --> Building{label = \"secret\"};";

const KITCHEN: &str = "Kitchen (kitchen)";
const LOFT: &str = "Kitchen (loft/kitchen)";

struct House {
    bed: Bed,
    broker: Option<Running>,
}

/// States, by `AREA: DEVICE: ENTITY`.
type States = BTreeMap<String, String>;

impl House {
    fn up() -> Option<Self> {
        bed::need(&["mosquitto", "mosquitto_pub", "mosquitto_sub"]).then_some(())?;
        let broker = "user root\nlog_dest none\nallow_anonymous true\nlistener 1883 127.0.0.1\n";
        let mut house =
            Self { bed: Bed::up(SITE, &[("site.rules", RULES), ("broker.conf", broker)])?, broker: None };
        house.start_broker();
        Some(house)
    }

    fn start_broker(&mut self) {
        self.wait_for_warning("Home Assistant has no broker at 127.0.0.1:1883", true);
        let settings = self.bed.dir().join("broker.conf");
        self.broker = Some(self.bed.spawn(HQ, &["mosquitto", "-c", settings.to_str().unwrap()]));
        self.wait_for_warning("has no broker", false);
    }

    fn wait_for_warning(&self, words: &str, stands: bool) {
        wait_for(words, || self.bed.bifrost(HQ, &["status"]).contains(words) == stands);
    }

    fn publish(&self, topic: &str, payload: &str) {
        self.bed.sh(HQ, &format!("mosquitto_pub -h 127.0.0.1 -r -q 1 -t '{topic}' -m '{payload}'"));
    }

    fn retained(&self) -> BTreeMap<String, String> {
        let all = self.bed.sh(HQ, "mosquitto_sub -h 127.0.0.1 -v --retained-only -W 1 -t '#' || true");
        all.lines()
            .filter_map(|line| line.split_once(' '))
            .map(|(topic, it)| (topic.into(), it.into()))
            .collect()
    }

    /// What a newcomer to the broker discovers.
    fn discovered(&self) -> States {
        let retained = self.retained();
        let entity = |config: &String| {
            let config: Value = serde_json::from_str(config).unwrap();
            let text = |value: &Value| value.as_str().unwrap().to_owned();
            let payload = |key| retained.get(&text(&config[key])).cloned().unwrap_or_default();
            let name =
                [&config["device"]["suggested_area"], &config["device"]["name"], &config["name"]].map(text);
            let online = payload("availability_topic") == "online";
            (name.join(": "), if online { payload("state_topic") } else { "unavailable".to_owned() })
        };
        retained
            .iter()
            .filter(|(topic, _)| topic.ends_with("/config"))
            .map(|(_, config)| entity(config))
            .collect()
    }

    fn wait_for_prop(&self, id: &str, key: &str, value: Value) {
        wait_for(&format!("{key} of {id} is {value}"), || {
            let tree = self.bed.json(HQ, &["tree"]);
            tree["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .any(|node| node["id"] == id && node["props"][key] == value)
        });
    }

    fn apply(&self, topology: &str) {
        fs::write(self.bed.topology(), topology).unwrap();
        operate(&self.bed, &["apply", "--yes"]);
    }
}

/// Waits until each entity of a place's own device has its state, where "" means that there is no such entity.
#[track_caller]
fn wait_for_states(mut look: impl FnMut() -> States, wanted: &[(&str, &str, &str)]) -> States {
    let mut states = States::new();
    wait_for(&format!("{wanted:?}"), || {
        let new = look();
        if new != states {
            println!("{new:#?}");
        }
        states = new;
        wanted.iter().all(|(place, entity, state)| {
            states.get(&format!("{place}: {place}: {entity}")).map_or("", String::as_str) == *state
        })
    });
    states
}

#[test]
fn what_the_topology_shows_is_discovered_in_its_area_and_follows_the_site() {
    let Some(mut house) = House::up() else { return };
    let both_want = "hold a = Building.( any Light{on = true} | ... ) effect open_aperture(outer = `av`);
        hold b = Room.( Display | ... ) effect open_aperture(outer = `av`);";
    let empty = [(KITCHEN, "Occupancy", "OFF"), ("study", "People", "0"), ("Home", "Aperture av", "OFF")];
    let states = wait_for_states(|| house.discovered(), &empty);
    assert_eq!(states[&format!("{KITCHEN}: {KITCHEN} lamp: on")], "OFF");
    assert_eq!(states[&format!("{LOFT}: {LOFT}: Spatial name")], "kitchen.loft.hq.test.internal");

    fs::write(house.bed.dir().join("site.rules"), format!("{RULES}{both_want}")).unwrap();
    house.apply(SITE);
    house.publish("statestream/sensor/kitchen_lux/state", "12");
    house.publish("statestream/binary_sensor/front_door/state", "on");
    house.bed.bifrost(HQ, &["enter", "ada", "--at", "hq/kitchen"]);
    house.bed.bifrost(STUDY, &["enter", "mallory"]);
    house.wait_for_prop(HQ, "label", json!("secret"));
    let busy = [
        (KITCHEN, "Occupancy", "ON"),
        (KITCHEN, "Hold dusk", "ON"),
        (LOFT, "Occupancy", "OFF"),
        (LOFT, "Hold dusk", "OFF"),
        ("study", "People", "1"),
        ("Home", "People", "2"),
        ("Home", "Aperture av", "ON"),
    ];
    wait_for_states(|| house.discovered(), &busy);
    let mut everything = String::new();
    wait_for("the broker has been read", || {
        everything = format!("{:?}", house.retained());
        everything.contains("Aperture av")
    });
    for unshown in ["mallory", "spy", "screen", "airing", "secret"] {
        assert!(!everything.contains(unshown), "{unshown}: {everything}");
    }

    house.broker = None;
    house.start_broker();
    wait_for_states(|| house.discovered(), &[(KITCHEN, "Occupancy", "ON"), (KITCHEN, "Hold dusk", "OFF")]);

    house.bed.kill(HQ);
    wait_for_states(|| house.discovered(), &[(KITCHEN, "Occupancy", "unavailable")]);
    house.bed.stop(STUDY);
    house.bed.start(HQ);
    wait_for_states(|| house.discovered(), &[(KITCHEN, "Occupancy", "ON"), ("study", "People", "None")]);
    house.bed.start(STUDY);

    house.apply(&SITE.replace(r#"{ shows = ["count(Person)"] }"#, "{}").replace(r#", "Light{on}""#, ""));
    let narrowed = [("study", "People", ""), ("study", "Spatial name", "study.hq.test.internal")];
    wait_for_states(|| house.discovered(), &narrowed);
    wait_for("the lamp is withdrawn", || house.discovered().keys().all(|entity| !entity.contains("lamp")));

    let table = SITE.find("[places.hq.agent").unwrap()..SITE.find(r#"[places."hq/kitchen"#).unwrap();
    fs::write(house.bed.dir().join("site.rules"), "").unwrap();
    house.apply(&SITE.replace(&SITE[table], "agent = {}\n"));
    house.publish("another/program", "its own");
    wait_for("nothing of ours is left at the broker", || house.retained().keys().eq(["another/program"]));
}

#[test]
fn chosen_states_are_properties_for_as_long_as_they_are_known() {
    let Some(mut house) = House::up() else { return };
    let (lux, room) = ("statestream/sensor/kitchen_lux/state", "hq/kitchen");
    for (state, value) in [("12.5", 12.5), ("unavailable", 500.0), ("30", 30.0), ("NaN", 500.0)] {
        house.publish(lux, state);
        house.wait_for_prop(room, "lux", json!(value));
    }
    house.wait_for_warning("sensor.kitchen_lux is \"NaN\"", true);
    house.publish(lux, "7");
    house.wait_for_warning("sensor.kitchen_lux", false);
    house.bed.bifrost(HQ, &["enter", "ada", "--at", room]);
    house.wait_for_prop("hq/kitchen/lamp", "on", json!(true));
    assert_eq!(house.bed.json(HQ, &["backup"])["edits"], json!([]), "a reading is no declared fact");

    house.publish("homeassistant/status", "offline");
    house.wait_for_prop(room, "lux", json!(500.0));
    house.publish("homeassistant/status", "online");
    // The broker gives the old state again to each new connection, ahead of this one.
    house.bed.stop(HQ);
    house.bed.start(HQ);
    house.publish("statestream/binary_sensor/front_door/state", "on");
    house.wait_for_prop(HQ, "ajar", json!(true));
    let cause = "the state of Home Assistant's sensor.kitchen_lux is not known";
    wait_for_states(|| house.discovered(), &[(KITCHEN, "Doubt cause", cause), (LOFT, "Doubt", "OFF")]);
    house.wait_for_prop(room, "lux", json!(500.0));
    house.publish(lux, "7");
    house.wait_for_prop(room, "lux", json!(7.0));
    house.apply(&SITE.replace("lux = 500.0", "lux = 400.0"));
    house.wait_for_prop(room, "lux", json!(7.0));
    house.broker = None;
    house.wait_for_prop(room, "lux", json!(400.0));
    house.wait_for_prop("hq/kitchen/lamp", "on", json!(false));
}

#[test]
fn a_room_that_nothing_watches_is_not_called_empty() {
    let Some(house) = House::up() else { return };
    let counter = "[sources.heads]\nkind = 'headcount'\nmqtt = { url = 'mqtt://127.0.0.1' }\n\
        sensors = { ceiling = 'hq/kitchen' }\n";
    house.apply(&(SITE.replace("devices.lamp", "requires = ['heads']\ndevices.lamp") + counter));
    house.publish("statestream/sensor/kitchen_lux/state", "12");
    let silent = (KITCHEN, "Doubt cause", "source heads is silent");
    let blind =
        [(KITCHEN, "Occupancy", "None"), (LOFT, "Occupancy", "OFF"), (KITCHEN, "Doubt", "ON"), silent];
    let since =
        &wait_for_states(|| house.discovered(), &blind)[&format!("{KITCHEN}: {KITCHEN}: Doubt since")];
    assert!(since.parse::<jiff::Timestamp>().is_ok(), "{since}");
    let counted = || {
        let count =
            r#"mosquitto_pub -h 127.0.0.1 -t bifrost/heads/ceiling -m '{"sensor": "ceiling", "count": 0}'"#;
        house.bed.sh(HQ, count);
        house.discovered()
    };
    wait_for_states(
        counted,
        &[(KITCHEN, "Occupancy", "OFF"), (KITCHEN, "Doubt", "OFF"), (KITCHEN, "Doubt since", "None")],
    );
}

#[test]
fn check_names_each_slip_in_the_table() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("site.rules"), RULES).unwrap();
    for (right, wrong, complaint) in [
        (r#"["dusk"]"#, r#"["dusc"]"#, "`dusk`"),
        (r#"["av"]"#, r#"["tv"]"#, "no peering of this agent called `tv`"),
        ("Light{on}", "Light{onn}", "no Light property `onn`"),
        ("sensor.kitchen_lux", "sensor.#", "not an entity's id"),
        (r#"path = "hq/kitchen""#, r#"path = "hq/study""#, "does not own it"),
        (
            r#"{ property = "ajar" }"#,
            r#"{ path = "hq/kitchen", property = "lux" }"#,
            "sets this property too",
        ),
        (r#"mqtt = { url = "mqtt://127.0.0.1" }"#, "", "`mqtt` is missing"),
    ] {
        fs::write(folder.path().join("topology.toml"), SITE.replace(right, wrong)).unwrap();
        let checked = Command::new(BIFROST).args(["check", "topology.toml"]).current_dir(&folder).output();
        let said = super::complaint(checked.unwrap());
        assert!(said.contains(complaint), "{wrong}: {said}");
    }
}

/// Starts the real thing. Each call of the result sets some states there, and gives all that it has discovered.
fn real_home_assistant(house: &House, flags: &[&str]) -> impl FnMut(Value) -> States + use<> {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../scripts/peers/home-assistant");
    assert!(Command::new(&script).arg("install").status().unwrap().success());
    let mut assistant = house.bed.spawn(HQ, &[&[script.to_str().unwrap(), "live"], flags].concat());
    let mut answers = BufReader::new(assistant.stdout.take().unwrap()).lines();
    let mut set = move |states: Value| -> States {
        writeln!(assistant.stdin.as_mut().unwrap(), "{states}").unwrap();
        serde_json::from_str(&answers.next().expect("Home Assistant has ended").unwrap()).unwrap()
    };
    // It answers once it has started, which on a loaded machine takes longer than any wait.
    set(json!({}));
    set
}

#[test]
#[ignore = "installs Home Assistant from PyPI"]
fn a_real_home_assistant_with_changed_topics_leaves_no_old_state_behind_when_it_restarts() {
    let Some(house) = House::up() else { return };
    let table = |more: &str| {
        SITE.replace(
            r#"127.0.0.1" }"#,
            &format!("127.0.0.1\", topic = 'ha' }}\nstatestream = 'states'\n{more}"),
        )
    };
    let flags = ["--prefix", "ha", "--statestream", "states"];
    let lux = |value: f64| house.wait_for_prop("hq/kitchen", "lux", json!(value));
    house.apply(&table(""));
    let mut set = real_home_assistant(&house, &[&flags[..], &["--republish", "--lux", "12"]].concat());
    lux(12.0);
    wait_for_states(|| set(json!({})), &[(KITCHEN, "Doubt", "off"), ("Home", "Doubt", "on")]);
    // Its will is still at the default topic, whatever its prefix.
    drop(set);
    lux(500.0);

    house.apply(&table("status = 'hass/up'"));
    let mut set =
        real_home_assistant(&house, &[&flags[..], &["--status", "hass/up", "--lux", "900"]].concat());
    let states = wait_for_states(|| set(json!({})), &[(KITCHEN, "Doubt", "on")]);
    assert!(states[&format!("{KITCHEN}: {KITCHEN}: Doubt since")].parse::<jiff::Timestamp>().is_ok());
    lux(500.0);
    set(json!({ "sensor.kitchen_lux": "30" }));
    lux(30.0);
    drop(set);
    lux(500.0);
}

#[test]
#[ignore = "installs Home Assistant from PyPI"]
fn a_real_home_assistant_files_rooms_in_their_areas_and_feeds_a_rule() {
    let Some(house) = House::up() else { return };
    // An entity as the first release announced it, which Home Assistant then meets before the agent's own word.
    let is_it = |(_, config): &(String, String)| config.contains("sensor.study People");
    wait_for("the study is announced", || house.retained().into_iter().any(|it| is_it(&it)));
    let (topic, config) = house.retained().into_iter().find(is_it).unwrap();
    house.bed.stop(HQ);
    house.publish(&topic, &config.replace(r#""default_entity_id":"sensor.study People","#, ""));
    let mut set = real_home_assistant(&house, &[]);
    wait_for_states(|| set(json!({})), &[("study", "People", "unavailable")]);
    house.bed.start(HQ);
    let empty = [(KITCHEN, "Occupancy", "off"), ("study", "People", "0"), ("Home", "Aperture av", "off")];
    let states = wait_for_states(|| set(json!({})), &empty);
    assert_eq!(states["study: study: Occupancy id"], "binary_sensor.study_occupancy");
    assert_eq!(states["study: study: People id"], "sensor.study_study_people", "it keeps the id that it has");

    set(json!({ "sensor.kitchen_lux": "12" }));
    house.bed.bifrost(HQ, &["enter", "ada", "--at", "hq/kitchen"]);
    let busy = [(KITCHEN, "Occupancy", "on"), (KITCHEN, "Hold dusk", "on"), (LOFT, "Hold dusk", "off")];
    wait_for_states(|| set(json!({})), &busy);
    wait_for("the lamp is on", || set(json!({}))[&format!("{KITCHEN}: {KITCHEN} lamp: on")] == "on");
    set(json!({ "sensor.kitchen_lux": "unavailable" }));
    wait_for_states(|| set(json!({})), &[(KITCHEN, "Hold dusk", "off")]);

    house.apply(&SITE.replace(r#"holds = ["dusk"]"#, ""));
    wait_for_states(|| set(json!({})), &[(KITCHEN, "Hold dusk", ""), (KITCHEN, "People", "1")]);
    house.bed.stop(STUDY);
    wait_for_states(|| set(json!({})), &[("study", "Occupancy", "unknown"), ("study", "People", "unknown")]);
    house.bed.kill(HQ);
    wait_for_states(|| set(json!({})), &[(KITCHEN, "Occupancy", "unavailable")]);
}
