//! What the core makes of its sensors: sources of location, and Home Assistant's states.

use std::collections::BTreeSet;

use bifrost_bigraph::{Edit, NodeId};
use bifrost_rules::Doubt;
use bifrost_sync::Revision;
use bifrost_topology::Person;

use crate::doubt::Cause;
use crate::input::{Location, Sensing};
use crate::location::{self, Count, Entry, Message, Refusal, Subject, Tracker, Views};
use crate::output::Output;
use crate::presence::Sighting;
use crate::readings::{Heard, Reading};
use crate::report::SourceStatus;
use crate::state::Core;

impl Core {
    /// Takes a message for a source that runs here. Its sender may be told so once the next batch is stored.
    pub fn receive(&mut self, source: &str, message: &Message) -> Result<(), Refusal> {
        let tracker = self.tracker.as_mut().ok_or(Refusal::Unavailable)?;
        let outcome = tracker.pipeline.receive(source, message, tracker.time(self.now));
        self.follow_tracker();
        outcome.map(|lookup| self.outbox.later.extend(lookup.map(|it| Output::Lookup(Box::new(it)))))
    }

    /// How the sources are doing that run here, or reach here from above.
    pub fn sources(&self) -> Vec<SourceStatus> {
        self.tracker.as_ref().map(|tracker| tracker.status(&self.slice, &self.watching)).unwrap_or_default()
    }

    /// The properties whose entities in Home Assistant have no state that can be believed, by node and key.
    pub fn unknown_readings(&self) -> &BTreeSet<(String, String)> {
        &self.shown.withheld
    }

    /// Moves [`Sensors::real_time`](crate::Sensors::real_time) on, in a core that was started with one.
    pub fn set_real_time(&mut self, time: jiff::Timestamp) {
        self.tracker.iter_mut().flat_map(|tracker| &mut tracker.real_time).for_each(|it| *it = time);
    }

    pub(crate) fn on_sensing(&mut self, sensing: Sensing) {
        let Some(tracker) = self.tracker.as_deref_mut() else { return };
        let (slice, now) = (&self.slice, tracker.time(self.now));
        let Tracker { pipeline, relay, .. } = tracker;
        let is_parent = |outer: &str, member: &str| {
            outer == tie(&slice.place) && slice.parent().is_some_and(|parent| parent.place == member)
        };
        let is_child = |outer: &str, member: &str| outer == tie(member) && !is_parent(outer, member);
        match sensing {
            Sensing::Intake { source, open } => pipeline.set_open(&source, open, now),
            Sensing::LookedUp { lookup, found } => pipeline.looked_up(&lookup, found.as_deref(), now),
            Sensing::Link { outer, member, revision } => {
                let is_first_release = revision.map(|revision| revision == Revision::FIRST);
                if is_parent(&outer, &member) {
                    relay.parent_is(is_first_release);
                } else if is_child(&outer, &member) {
                    relay.child_is(&member, is_first_release);
                }
            }
            Sensing::Signal { outer, from, topic, bytes } if is_parent(&outer, &from) => {
                relay.hear_parent(topic, &bytes, now);
            }
            Sensing::Signal { outer, from, bytes, .. } if is_child(&outer, &from) => {
                relay.hear_child(&from, &bytes, now)
            }
            Sensing::Signal { .. } => {}
        }
        self.follow_tracker();
    }

    /// Tells children and the graph what has changed, and has it stored with what the graph makes of it.
    pub(crate) fn follow_tracker(&mut self) {
        let Some(tracker) = self.tracker.as_deref_mut() else { return };
        for subject in std::mem::take(&mut tracker.to_clear) {
            // A report that was on its way to the graph may have brought them back already.
            if !matches!(&subject, Subject::Person(name) if self.presence.people().contains_key(name)) {
                tracker.relay.clear(&subject, tracker.time(self.now));
            }
        }
        let mut out = tracker.poll(tracker.time(self.now));
        self.outbox.batch.0.append(&mut out.batch.0);
        for (child, topic, bytes) in out.signals {
            let outer = tie(child.as_ref().unwrap_or(&self.slice.place));
            let to = child.or_else(|| Some(self.slice.parent()?.place.clone()));
            self.outbox.later.extend(to.map(|to| Output::Signal { outer, to, topic, bytes }));
        }
        if !out.changes.is_empty() {
            self.learn(out.changes.into_iter().map(|(_, change)| change));
        }
    }

    pub(crate) fn on_location(&mut self, event: Location) {
        let agent = self.slice.place.clone();
        self.learn([match event {
            Location::Seen { person, place, source, time, coarse } => {
                let sighting =
                    location::Sighting { place, agent, time, coarse, visitor: false, unconfirmed: false };
                (source, Entry::Person(person, Some(sighting)))
            }
            Location::Gone { person, source } => (source, Entry::Person(person, None)),
            Location::HeadCount { place, count, source } => {
                (source, Entry::Count(place, Some(Count { heads: count, agent, time: self.now })))
            }
            Location::Source { name, alive } => (name, Entry::Alive(alive)),
        }]);
    }

    /// What the graph has from each source. After a restart, none of it is confirmed.
    pub(crate) fn held_from_sources(&self) -> Views {
        let (mut held, agent) = (Views::new(), &self.slice.place);
        for (name, Sighting { place, source, time, .. }) in self.people() {
            let Some(source) = source else { continue };
            let visitor = !self.presence.is_authorized(&self.slice, name, self.now);
            let (place, agent) = (place.clone(), agent.clone());
            let sighting =
                location::Sighting { place, agent, time: *time, coarse: false, visitor, unconfirmed: true };
            held.entry(source.clone()).or_default().people.insert(name.clone(), sighting);
        }
        for (place, source, heads) in self.heads.counts() {
            let count = Count { heads, agent: agent.clone(), time: jiff::Timestamp::UNIX_EPOCH };
            held.entry(source.clone()).or_default().counts.insert(place.clone(), count);
        }
        held
    }

    pub(crate) fn on_heard(&mut self, heard: Heard) {
        let entities = self.readings.hear(&self.slice, heard, &mut self.outbox.batch);
        let mut edits = self.read(&entities);
        edits.retain(|edit| self.graph().find(edit.id()).is_some());
        self.observe(&edits);
    }

    /// The edits that put every reading into the declared graph.
    pub(crate) fn populate_readings(&mut self) -> Vec<Edit> {
        let slice = self.slice.clone();
        let entities = slice.agent.home_assistant.as_ref().map(|it| &it.entities);
        let is_read = |entity: &String, id: &str, key: &str| {
            entities
                .and_then(|all| all.get(entity))
                .is_some_and(|it| (it.0.as_str(), it.1.as_str()) == (id, key))
        };
        let is_over = |doubt: &Doubt, cause: &Cause| matches!((doubt, cause), (Doubt::Reading(id, key), Cause::Entity(entity)) if !is_read(entity, id, key));
        self.doubts.end(is_over, self.now);
        self.readings.configure(&slice, &mut self.outbox.batch);
        self.shown.withheld.clear();
        self.read(&Vec::from_iter(entities.into_iter().flat_map(|all| all.keys().cloned())))
    }

    /// The edits for these entities' properties. One with no known value goes back to what is declared, in doubt.
    fn read(&mut self, entities: &[String]) -> Vec<Edit> {
        let (slice, mut edits) = (self.slice.clone(), Vec::new());
        for entity in entities {
            let declared = self.facts.graph();
            let Some(Reading { id, key, value, .. }) = self.readings.get(declared, &slice, entity) else {
                continue;
            };
            let own = || declared.own(declared.find(id)?, declared.controls().key(key)?).cloned();
            let is_unknown =
                value.is_none() && self.tracker.as_ref().is_some_and(|it| it.real_time.is_none());
            edits.push(Edit::Set { id: id.into(), key: key.into(), value: value.or_else(own) });
            self.doubt(Doubt::Reading(id.into(), key.into()), Cause::Entity(entity.clone()), is_unknown);
            let (withheld, cell) = (&mut self.shown.withheld, (id.to_owned(), key.to_owned()));
            if if is_unknown { withheld.insert(cell) } else { withheld.remove(&cell) } {
                self.shown.touch(self.engine.graph(), &slice, id);
            }
        }
        edits
    }

    fn learn(&mut self, changes: impl IntoIterator<Item = location::Change>) {
        let mut gone = Vec::new();
        for (source, entry) in changes {
            match entry {
                Entry::Person(person, Some(sighting)) => self.on_sighting(source, &person, &sighting),
                Entry::Person(person, None) => {
                    let is_theirs =
                        self.people().get(&person).is_some_and(|held| held.source == Some(source));
                    gone.extend(is_theirs.then_some(person));
                }
                Entry::Count(place, Some(count)) => self.count_heads(&place, &source, count.heads),
                Entry::Count(place, None) => {
                    self.heads.forget(&place, &source, &mut self.outbox.batch);
                    self.recount_all();
                }
                Entry::Alive(alive) => {
                    // Whoever has gone must make no quorum in the instant that the place is certain again.
                    self.depart(&std::mem::take(&mut gone));
                    self.set_alive(source, alive);
                }
                Entry::Deaf(..) => {}
            }
        }
        self.depart(&gone);
    }

    fn set_alive(&mut self, name: String, alive: bool) {
        for (place, _) in self.slice.clone().requires.iter().filter(|(_, sources)| sources.contains(&name)) {
            self.doubt(Doubt::Place(place.into()), Cause::Silent(name.clone()), !alive);
        }
        _ = if alive { self.watching.insert(name) } else { self.watching.remove(&name) };
        self.recount_all();
    }

    fn on_sighting(&mut self, source: String, person: &str, seen: &location::Sighting) {
        // Someone in a place that the graph lacks is still somewhere in the agent's own.
        let graph = self.facts.graph();
        let Some(node) = self.facts.surviving(&seen.place).or(graph.find(&self.slice.node)) else { return };
        let sighting = Sighting::new(graph.id(node), Some(source), seen.time);
        let held = self.people().get(person);
        let is_same =
            held.is_some_and(|held| (&held.place, &held.source) == (&sighting.place, &sighting.source));
        if seen.unconfirmed && held.is_some_and(|held| is_same || held.time >= seen.time) {
            // It adds nothing to the record. A visitor on record stays certain.
            let may_be_gone = is_same && self.presence.is_authorized(&self.slice, person, self.now);
            if may_be_gone {
                self.doubt(Doubt::Presence(Person::id(person).into()), Cause::Restart, true);
            }
            return;
        }
        if self.is_news(person, &sighting, seen.coarse.then_some(node))
            && let Err(cause) = self.sight(person, sighting, !seen.unconfirmed)
        {
            self.fail(format!("a sighting could not be recorded: {cause}"));
        }
    }

    /// Sources have settled their own differences. This settles those with the operator and other agents.
    /// `coarse` is the sighting's place, if the person may be anywhere inside it.
    fn is_news(&self, person: &str, sighting: &Sighting, coarse: Option<NodeId>) -> bool {
        let Some(held) = self.people().get(person) else {
            let is_deeper = coarse.is_some() && self.handover.is_below(&self.slice, person);
            return !is_deeper
                && (self.is_undated(person)
                    || !self.handover.is_superseded(&self.slice, person, sighting.time));
        };
        let agrees = coarse.is_some_and(|place| self.facts.is_within(&held.place, place));
        held.source.is_some() || (!agrees && held.time < sighting.time)
    }
}

/// The outer name between an agent and its parent.
fn tie(child: &str) -> String {
    format!("tie:{child}")
}
