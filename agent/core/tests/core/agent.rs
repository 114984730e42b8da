//! A core with what it has stored, wanted and shown.

use std::collections::BTreeMap;
use std::fs;

use bifrost_core::report::Doubted;
use bifrost_core::{Core, Input, Key, Location, Output, Records, Resource, Start};
use bifrost_topology::{Slice, Topology};
use jiff::{SignedDuration, Timestamp};

/// A building with two peered rooms that it counts. `hq/a` has a badge reader and a head counter.
pub const SITE: &str = r#"
format = 1
domain = "t.internal"
rules = ["site.rules"]

[places.hq]
control = "Building"
agent = {}

[places."hq/a"]
control = "Room"
agent = { lan = "eth1", shows = ["count(Person)"] }
devices.display = { control = "Display", services = { cast = "tcp/8009" } }
devices.mic = { control = "Mic" }

[places."hq/b"]
control = "Room"
agent = { lan = "eth1", shows = ["count(Person)", "Person{authorized}"] }

[peerings.av]
members = ["hq/a", "hq/b"]
shows = ["count(Person)"]
allows = ["Display.cast"]

[sources.doors]
kind = "badges"
sensors = { reader = "hq/a" }
heartbeat = "10s"
http = { listen = "127.0.0.1:8083", token_file = "tokens" }

[sources.heads]
kind = "headcount"
sensors = { ceiling = "hq/a" }
http = { listen = "127.0.0.1:8083", token_file = "tokens" }

[people]
ada = { authorized = true }
bob = { authorized = true }
eve = { authorized = true }
kay = { authorized = true, expires = 2026-01-05T12:00:00Z }
"#;

pub const SHARE: &str = "hold share = Room.( Persons{authorized = true} | !Person{authorized = false} | ... )
  effect open_aperture(outer = `av`);";

pub fn requiring_doors() -> String {
    SITE.replace("devices.mic", "requires = [\"doors\"]\ndevices.mic")
}

pub fn slice(topology: &str, rules: &str, place: &str) -> Slice {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("site.rules"), rules).unwrap();
    fs::write(folder.path().join("topology.toml"), topology).unwrap();
    let topology =
        Topology::load(folder.path().join("topology.toml")).unwrap_or_else(|faults| panic!("{faults}"));
    let mut slice = topology.slice(place).unwrap();
    // Each load has a folder of its own, which must not make the rules look changed.
    slice.rules.iter_mut().for_each(|file| file.name = "site.rules".into());
    slice
}

pub struct Agent {
    pub core: Core,
    pub now: Timestamp,
    pub records: Records,
    pub resources: BTreeMap<Key, Resource>,
    /// Every output since this was last cleared.
    pub log: Vec<Output>,
    slice: Slice,
}

impl Agent {
    /// It starts at 09:00, three hours before kay's authority ends.
    pub fn new(topology: &str, rules: &str, place: &str) -> Self {
        Self::start(slice(topology, rules, place), Records::new(), "2026-01-05T09:00:00Z".parse().unwrap())
    }

    pub fn start(slice: Slice, records: Records, now: Timestamp) -> Self {
        let start = Start {
            sensors: None,
            slice: slice.clone(),
            records: &records,
            clock_trusted: true,
            fingerprint: String::new(),
        };
        let core = Core::start(start, now).unwrap();
        let mut agent = Self { core, now, records, resources: BTreeMap::new(), log: Vec::new(), slice };
        agent.drain();
        agent
    }

    pub fn restart(&mut self) {
        *self = Self::start(self.slice.clone(), self.records.clone(), self.now);
    }

    pub fn apply(&mut self, topology: &str, rules: &str) {
        self.slice = slice(topology, rules, &self.slice.place);
        self.handle(Input::Slice(self.slice.clone().into()));
    }

    pub fn handle(&mut self, input: Input) {
        self.core.handle(input, self.now);
        self.drain();
    }

    pub fn ask<T>(&mut self, request: impl FnOnce(&mut Core) -> T) -> T {
        let answer = request(self.core.at(self.now));
        self.drain();
        answer
    }

    fn drain(&mut self) {
        while let Some(output) = self.core.poll_output() {
            self.log.push(output.clone());
            match output {
                Output::Want(resource) => drop(self.resources.insert(resource.key(), resource)),
                Output::Drop(key) => {
                    assert!(self.resources.remove(&key).is_some(), "{key:?} was never wanted")
                }
                Output::Store(batch) => batch.write_to(&mut self.records),
                _ => {}
            }
        }
    }

    /// The core is woken only when it asks to be.
    pub fn wait(&mut self, seconds: i64) {
        let end = self.now + SignedDuration::from_secs(seconds);
        while let Some(due) = self.core.poll_timeout().filter(|due| *due <= end) {
            self.now = self.now.max(due);
            self.handle(Input::Timeout);
        }
        self.now = end;
    }

    pub fn enter(&mut self, person: &str) {
        self.ask(|core| core.enter(person, "")).unwrap();
    }

    pub fn set(&mut self, path: &str, key: &str, value: &str) {
        self.ask(|core| core.set(path, &[(key.into(), value.into())])).unwrap();
    }

    pub fn source(&mut self, name: &str, alive: bool) {
        self.handle(Input::Location(Location::Source { name: name.into(), alive }));
    }

    pub fn badge(&mut self, person: &str) {
        let (person, place, source) = (person.into(), self.slice.node.clone(), "doors".into());
        self.handle(Input::Location(Location::Seen { person, place, source, time: self.now, coarse: false }));
    }

    pub fn badge_out(&mut self, person: &str) {
        self.handle(Input::Location(Location::Gone { person: person.into(), source: "doors".into() }));
    }

    pub fn count(&mut self, count: u32) {
        self.source("heads", true);
        let place = self.slice.node.clone();
        self.handle(Input::Location(Location::HeadCount { place, count, source: "heads".into() }));
    }

    /// Takes what another agent now shows across an outer name.
    pub fn hear(&mut self, other: &Agent, outer: &str) {
        let (member, entries) = (other.slice.place.clone(), other.core.shown(outer).unwrap().clone());
        self.handle(Input::View { outer: outer.into(), member: member.clone(), entries });
        self.handle(Input::Peer { outer: outer.into(), member, live: true });
    }

    pub fn holds(&self, rule: &str) -> bool {
        self.core.engine().holds(rule)
    }

    pub fn is_open(&self) -> bool {
        self.resources.contains_key(&Key::Aperture("av".into()))
    }

    /// The names of the effects in force, such as the `name` of a `call`.
    pub fn effects(&self) -> Vec<&str> {
        self.core.effects().map(|effect| effect.action.subject()).collect()
    }

    pub fn in_doubt(&self, kind: Doubted) -> Vec<String> {
        let mut all: Vec<_> =
            self.core.doubts().into_iter().filter(|it| it.kind == kind).map(|it| it.what).collect();
        all.dedup();
        all
    }
}
