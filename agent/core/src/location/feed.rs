//! A source that runs here: whether it and its sensors are alive, its counts, and what it has been sent.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bifrost_topology::sources::{Kind, Source};
use jiff::Timestamp;

/// Names that are kept for `status`.
const MOST_UNKNOWN: usize = 8;

#[derive(Clone)]
pub struct Feed {
    /// Its places are in order, since each report searches them and a campus has thousands.
    pub source: Arc<Source>,
    /// The topology's name for a sensor, by ESPresense's spelling, or for a badge, by its bare digits.
    spellings: Arc<BTreeMap<String, String>>,
    /// Since when its messages have had a way in.
    pub open: Option<Timestamp>,
    /// Its own is under the empty name, and each sensor's under that sensor's.
    pub pulses: BTreeMap<String, Pulse>,
    /// By sensor.
    pub counts: BTreeMap<String, Counter>,
    pub accepted: u64,
    /// By reason.
    pub refused: BTreeMap<String, u64>,
    /// The latest sensors and ids that it has heard of, and does not know. The newest is last.
    pub unknown: VecDeque<String>,
    /// Whether it has heard of anyone or any count that it does know.
    pub has_known: bool,
}

/// An unbroken spell of being alive.
#[derive(Clone, Copy)]
pub struct Pulse {
    pub since: Timestamp,
    pub last: Timestamp,
}

#[derive(Clone, Copy)]
pub struct Counter {
    pub heads: u32,
    /// The time that others were given.
    pub told: Timestamp,
    /// The time of the newest report.
    pub newest: Timestamp,
}

impl Feed {
    /// A feed that goes on from `before`, as far as `source` still means the same.
    pub fn new(source: &Source, before: Option<Self>) -> Self {
        let spell = |(name, _): (&String, _)| match source.kind {
            Kind::Espresense => (espresense_room(name), name.clone()),
            _ => (bare_badge(name), name.clone()),
        };
        let names = if source.kind == Kind::Espresense { &source.sensors } else { &source.people };
        let mut sorted = source.clone();
        sorted.places.sort_unstable();
        let (source, spellings) = (Arc::new(sorted), Arc::new(names.iter().map(spell).collect()));
        let Some(mut feed) = before.filter(|feed| feed.source.kind == source.kind) else {
            let (pulses, counts, refused, unknown) = Default::default();
            return Self {
                source,
                spellings,
                open: None,
                pulses,
                counts,
                accepted: 0,
                refused,
                unknown,
                has_known: false,
            };
        };
        let is_same = |sensor: &String| feed.source.sensors.get(sensor) == source.sensors.get(sensor);
        feed.counts.retain(|sensor, _| is_same(sensor));
        feed.pulses.retain(|sensor, _| sensor.is_empty() || source.sensors.contains_key(sensor));
        Self { source, spellings, unknown: VecDeque::new(), ..feed }
    }

    /// A phone's regions are not devices that could fail.
    pub fn has_live_sensors(&self) -> bool {
        !matches!(self.source.kind, Kind::OwnTracks | Kind::Positions)
    }

    /// The topology's name for a sensor that a message names.
    pub fn sensor<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        let respelt = || self.spellings.get(name).filter(|_| self.source.kind == Kind::Espresense);
        if self.source.sensors.contains_key(name) { Some(name) } else { respelt().map(String::as_str) }
    }

    /// The person behind an id. A phone is known as `user/device`, or by its user alone.
    pub fn person(&self, id: &str) -> Option<&String> {
        self.source.people.get(id).or_else(|| match self.source.kind {
            Kind::OwnTracks => self.source.people.get(id.split_once('/')?.0),
            Kind::Badges => self.source.people.get(self.spellings.get(&bare_badge(id))?),
            _ => None,
        })
    }

    pub fn note_unknown(&mut self, kind: &str, name: &str) {
        let name = format!("{kind} {:?}", name.chars().take(80).collect::<String>());
        if !self.unknown.contains(&name) {
            self.unknown.drain(..self.unknown.len().saturating_sub(MOST_UNKNOWN - 1));
            self.unknown.push_back(name);
        }
    }

    /// Returns whether that is news.
    pub fn beat(&mut self, sensor: &str, online: bool, now: Timestamp) -> bool {
        let before = self.pulses.remove(sensor);
        if online {
            self.pulses
                .insert(sensor.into(), Pulse { since: before.map_or(now, |pulse| pulse.since), last: now });
        }
        before.is_some() != online
    }

    /// A broker that is up says nothing of a system behind it, but phones have no other sign of life.
    pub fn alive_since(&self) -> Option<Timestamp> {
        match self.source.kind {
            Kind::OwnTracks if self.source.mqtt.is_some() => self.open,
            _ => Some(self.open?.max(self.pulses.values().map(|pulse| pulse.since).min()?)),
        }
    }

    /// Each sensor that can fail, with the id of its place and whether it is silent.
    pub fn sensors(&self) -> impl Iterator<Item = (&String, &String, bool)> {
        let live = self.source.sensors.iter().filter(|_| self.has_live_sensors());
        live.map(|(sensor, place)| (sensor, place, !self.pulses.contains_key(sensor)))
    }

    /// Whether a sensor is silent whose place `is_beside` that of this one.
    pub fn has_silent_beside(&self, sensor: &str, is_beside: impl Fn(&str, &str) -> bool) -> bool {
        let sensors = &self.source.sensors;
        let Some(own) = sensors.get(sensor) else { return false };
        // Where sensors report in turn, the next one is still silent.
        let mut others = sensors.range(sensor.to_owned()..).chain(sensors);
        others.any(|(other, place)| !self.pulses.contains_key(other) && is_beside(own, place))
    }

    /// Since when it would, without a break, have reported someone in this place.
    pub fn watching_since(&self, place: &str) -> Option<Timestamp> {
        let mut sensors = self.sensors().filter(|(_, id, _)| *id == place);
        sensors.try_fold(self.alive_since()?, |since, (sensor, ..)| {
            Some(since.max(self.pulses.get(sensor)?.since))
        })
    }
}

/// A room as ESPresense's firmware writes it in a topic: `Room-101` is `room_101`.
fn espresense_room(name: &str) -> String {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty());
    Vec::from_iter(words).join("_").trim_matches('_').to_owned()
}

/// A badge's id without what some readers put between its bytes: `04:a1:b2` is `04a1b2`. Others stay as they are.
pub fn bare_badge(id: &str) -> String {
    let bytes = id.split([':', '-', ' ']);
    let is_byte = |byte: &str| byte.len() == 2 && byte.bytes().all(|digit| digit.is_ascii_hexdigit());
    if bytes.clone().all(is_byte) { bytes.collect() } else { id.to_owned() }
}
