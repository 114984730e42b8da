//! Who is where, and with what authority.
//!
//! Places are looked up in the declared facts, since a hold may hide one from the rules' graph while people are in it.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::{Graph, NodeSpec, Value};
use bifrost_topology::{Person, Props, Slice};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::records::{Batch, Records, read_under};

const PERSON: &str = "person/";
const AMENDED: &str = "amended/";
pub const AUTHORIZED: &str = "authorized";
pub const EXPIRES: &str = "expires";
/// The most people that an agent holds, and the most visitors that a head count adds.
pub const MAX_PEOPLE: usize = 10_000;

/// Where someone was last seen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sighting {
    /// The id of the place.
    pub place: String,
    /// None is the operator.
    pub source: Option<String>,
    /// When they were last seen there.
    pub time: Timestamp,
    /// It is of an unauthorised person, by a clock that was not trusted. So no other agent's is known to be newer.
    #[serde(default)]
    pub undated: bool,
    /// When they came there, if that was before `time`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    /// Whether a head count has since shown that someone is gone, who may be this person.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub uncounted: bool,
}

impl Sighting {
    pub(crate) fn new(place: &str, source: Option<String>, time: Timestamp) -> Self {
        Self { place: place.to_owned(), source, time, undated: false, since: None, uncounted: false }
    }
}

#[derive(Clone, Default)]
pub struct Presence {
    /// By name.
    people: BTreeMap<String, Sighting>,
    /// Their names, by the ids of their nodes.
    names: BTreeMap<String, String>,
    /// What the operator and `react` rules have set on each person. It lasts until they leave.
    amended: BTreeMap<String, Props>,
    /// When each one's authority ends, for those who still have it.
    ends: BTreeMap<String, Timestamp>,
    /// The same, earliest first.
    timers: BTreeSet<(Timestamp, String)>,
    /// Those whose `expires` has taken their authority.
    expired: BTreeSet<String>,
}

impl Presence {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        let people: BTreeMap<String, Sighting> = read_under(records, PERSON)?;
        let names = people.keys().map(|name| (Person::id(name), name.clone())).collect();
        Ok(Self { people, names, amended: read_under(records, AMENDED)?, ..Self::default() })
    }

    pub fn people(&self) -> &BTreeMap<String, Sighting> {
        &self.people
    }

    /// The name of the person whose node this is, if it is a sighted person's.
    pub fn name_of(&self, id: &str) -> Option<&str> {
        self.names.get(id).map(String::as_str)
    }

    /// Takes a sighting. One that only `repeats` is not stored, so sitting still writes nothing.
    pub fn enter(&mut self, name: &str, mut sighting: Sighting, repeats: bool, batch: &mut Batch) {
        let before = self.people.get(name).filter(|old| old.place == sighting.place);
        sighting.since = sighting.since.or(before.map(|old| old.since.unwrap_or(old.time)));
        if !repeats {
            batch.put(format!("{PERSON}{name}"), &sighting);
        }
        if self.people.insert(name.to_owned(), sighting).is_none() {
            self.names.insert(Person::id(name), name.to_owned());
        }
    }

    /// Changes the record of someone who is here.
    pub fn change(&mut self, name: &str, batch: &mut Batch, change: impl FnOnce(&mut Sighting)) {
        let Some(sighting) = self.people.get_mut(name) else { return };
        let before = sighting.clone();
        change(sighting);
        if *sighting != before {
            batch.put(format!("{PERSON}{name}"), sighting);
        }
    }

    /// Forgets someone, with what was set on them.
    pub fn leave(&mut self, name: &str, batch: &mut Batch) -> Option<(Sighting, Props)> {
        let sighting = self.people.remove(name)?;
        self.names.remove(&Person::id(name));
        self.set_end(name, None);
        self.expired.remove(name);
        batch.remove(format!("{PERSON}{name}"));
        let amended = self.amended.remove(name).inspect(|_| batch.remove(format!("{AMENDED}{name}")));
        Some((sighting, amended.unwrap_or_default()))
    }

    /// Notes a property that was set on someone who is here. None goes back to their record.
    pub fn amend(&mut self, name: &str, key: &str, value: Option<Value>, batch: &mut Batch) {
        let props = self.amended.entry(name.to_owned()).or_default();
        match value {
            Some(value) => props.insert(key.to_owned(), value),
            None => props.remove(key),
        };
        batch.put(format!("{AMENDED}{name}"), props);
    }

    pub fn amendment(&self, name: &str, key: &str) -> Option<&Value> {
        self.amended.get(name)?.get(key)
    }

    /// A property as their record, and whatever was set on them since, gives it.
    pub fn given<'a>(&'a self, slice: &'a Slice, name: &str, key: &str) -> Option<&'a Value> {
        self.amendment(name, key).or_else(|| slice.people.get(name)?.props.get(key))
    }

    /// When their authority ends, if they have any and it has an end.
    pub fn end_of_authority(&self, slice: &Slice, name: &str) -> Option<Timestamp> {
        match (self.given(slice, name, AUTHORIZED)?, self.given(slice, name, EXPIRES)?) {
            (Value::Bool(true), Value::Time(end)) => Some(*end),
            _ => None,
        }
    }

    pub fn is_authorized(&self, slice: &Slice, name: &str, now: Timestamp) -> bool {
        self.given(slice, name, AUTHORIZED) == Some(&true.into())
            && self.end_of_authority(slice, name).is_none_or(|end| now < end)
    }

    /// Sets the timer for someone's `expires`. Gives what `authorized` must be if that has, or had, a say in it.
    pub fn watch_expiry(&mut self, slice: &Slice, name: &str, now: Timestamp) -> Option<bool> {
        let end = self.end_of_authority(slice, name).filter(|_| self.people.contains_key(name));
        self.set_end(name, end.filter(|end| now < *end));
        match end.is_some_and(|end| end <= now) {
            true => {
                self.expired.insert(name.to_owned());
                Some(false)
            }
            false => self.expired.remove(name).then(|| self.is_authorized(slice, name, now)),
        }
    }

    pub fn has_timer(&self, name: &str) -> bool {
        self.ends.contains_key(name)
    }

    /// Who loses their authority next, and when.
    pub fn next_expiry(&self) -> Option<&(Timestamp, String)> {
        self.timers.first()
    }

    fn set_end(&mut self, name: &str, end: Option<Timestamp>) {
        if let Some(old) = self.ends.remove(name) {
            self.timers.remove(&(old, name.to_owned()));
        }
        if let Some(end) = end {
            self.ends.insert(name.to_owned(), end);
            self.timers.insert((end, name.to_owned()));
        }
    }

    /// The node of someone who is in `place`.
    pub fn node(&self, graph: &Graph, slice: &Slice, name: &str, place: &str, now: Timestamp) -> NodeSpec {
        let (controls, mut spec) = (graph.controls(), slice.person(name, place));
        // What no longer has its property's type is left out, since it would keep the person out of the graph.
        for (key, value) in self.amended.get(name).into_iter().flatten() {
            let typed = controls.control(&spec.control).zip(controls.key(key));
            if typed
                .is_none_or(|(control, key)| controls.admit(control, key, value.clone(), &spec.id).is_ok())
            {
                spec.props.insert(key.clone(), value.clone());
            }
        }
        match self.end_of_authority(slice, name) {
            Some(end) if end <= now => spec.with(AUTHORIZED, false),
            _ => spec,
        }
    }
}
