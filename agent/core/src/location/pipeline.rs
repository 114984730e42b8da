//! The one pipeline for every source that runs here: trust, order, liveness and lapsing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bifrost_bigraph::{NodeId, geometry::Position};
use bifrost_topology::sources::{Kind, Source, Sources};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::feed::{Counter, Feed, bare_badge};
use super::message::{Message, Observation, Refusal};
use super::owntracks;
use super::placing::Places;
use super::signals::later;
use super::view::{Change, Clearance, Count, Entry, Sighting, Subject, Views};
use super::whereabouts::{Hint, Occasion, RETELL, SKEW, Stored, Whereabouts, is_visitor, just_after};
use crate::records::{Batch, Records, read_under};
use crate::report::Warning;

const TRACKED: &str = "tracked/";
const COUNTER: &str = "counter/";

/// How the name of someone with an unknown badge begins.
const STRANGER: &str = "unknown-";
/// The most of them that are told apart. Any more are one visitor at each reader, whose name begins with `CROWD`.
const MOST_STRANGERS: usize = 5000;
const CROWD: &str = "unknown-many-";

/// Metres. A geocoder names the nearest thing to a point, which says little of a wider circle.
const LOOKUP_ACCURACY: f64 = 50.0;

#[derive(Clone, Default)]
pub struct Pipeline {
    places: Arc<Places>,
    /// Why the topology's places could not be taken. Until they can, every source is silent.
    fault: Option<String>,
    feeds: BTreeMap<String, Feed>,
    people: BTreeMap<String, Whereabouts>,
    strangers: usize,
    touched: Touched,
    batch: Batch,
}

/// What may have changed since the last poll.
#[derive(Clone, Default)]
struct Touched {
    /// The sources whose liveness may have.
    feeds: BTreeSet<String>,
    people: BTreeSet<String>,
    /// A source, and the id of a place that it counts.
    counts: BTreeSet<(String, String)>,
}

/// What a pipeline stored in an earlier run.
#[derive(Clone, Default)]
pub struct Memory {
    people: BTreeMap<String, Stored>,
    /// By `SOURCE/SENSOR`.
    counts: BTreeMap<String, StoredCount>,
}

#[derive(Clone, Serialize, Deserialize)]
struct StoredCount {
    place: String,
    heads: u32,
    time: Timestamp,
}

impl Memory {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        Ok(Self { people: read_under(records, TRACKED)?, counts: read_under(records, COUNTER)? })
    }
}

/// A fix that the map cannot place, to ask a geocoder about.
#[derive(Clone, Debug)]
pub struct Lookup {
    /// The server to ask.
    pub server: String,
    /// Longitude and latitude.
    pub at: (f64, f64),
    /// Metres.
    pub accuracy: f64,
    source: String,
    observation: Observation,
    /// Whether the source had them somewhere else until this fix.
    has_moved: bool,
}

impl Pipeline {
    /// Takes a new topology. What it still trusts a source for is kept.
    pub fn configure(&mut self, sources: &Sources) {
        let places = Places::new(&sources.places);
        self.fault = places.as_ref().err().map(ToString::to_string);
        let Ok(places) = places else { return };
        let old = std::mem::replace(&mut self.places, Arc::new(places));
        let mut before = std::mem::take(&mut self.feeds);
        let counted: Vec<_> = before
            .iter()
            .flat_map(|(name, it)| it.counts.keys().map(|it| (name.clone(), it.clone())))
            .collect();
        for (name, source) in &sources.running {
            self.feeds.insert(name.clone(), Feed::new(source, before.remove(name)));
        }
        for (name, sensor) in counted {
            if self.feeds.get(&name).is_none_or(|feed| !feed.counts.contains_key(&sensor)) {
                self.batch.remove(format!("{COUNTER}{name}/{sensor}"));
            }
        }
        for whereabouts in self.people.values_mut() {
            // Whoever has lost their place is somewhere in the one around it.
            let same =
                |place| old.outwards(place).find_map(|place| self.places.graph.find(old.graph.id(place)));
            whereabouts.tracks.values_mut().for_each(|track| track.remap(same));
        }
        self.drop_untrusted();
    }

    /// Takes back what was stored. `others` add what it lacks, which is only what the first release stored.
    pub fn restore(&mut self, memory: Memory, others: &[&Views], now: Timestamp) {
        for (person, stored) in memory.people {
            self.people.insert(person, Whereabouts::restore(stored, &self.places, now));
        }
        for (key, count) in memory.counts {
            let (name, sensor) = key.split_once('/').unwrap_or_default();
            match self
                .feeds
                .get_mut(name)
                .filter(|feed| feed.source.sensors.get(sensor) == Some(&count.place))
            {
                Some(feed) => {
                    let counter =
                        Counter { heads: count.heads, told: count.time, newest: count.time.min(now) };
                    feed.counts.insert(sensor.to_owned(), counter);
                }
                None => self.batch.remove(format!("{COUNTER}{key}")),
            }
        }
        for (name, view) in others.iter().copied().flatten() {
            let Some(feed) = self.feeds.get_mut(name) else { continue };
            for (person, sighting) in &view.people {
                self.people.entry(person.clone()).or_default().adopt(name, sighting, &self.places, now);
            }
            let source = feed.source.clone();
            let counted: BTreeSet<_> =
                feed.counts.keys().filter_map(|sensor| source.sensors.get(sensor)).collect();
            for (sensor, place) in source.sensors.iter().filter(|(_, place)| !counted.contains(place)) {
                let Some(&Count { heads, time, .. }) = view.counts.get(place) else { continue };
                feed.counts.insert(sensor.clone(), Counter { heads, told: time, newest: time.min(now) });
                self.batch.put(
                    format!("{COUNTER}{name}/{sensor}"),
                    &StoredCount { place: place.clone(), heads, time },
                );
            }
        }
        self.strangers = self.people.keys().filter(|person| person.starts_with(STRANGER)).count();
        self.drop_untrusted();
    }

    fn drop_untrusted(&mut self) {
        for (person, whereabouts) in &mut self.people {
            whereabouts.tracks.retain(|name, track| {
                let Some(Feed { source, .. }) = self.feeds.get(name) else { return false };
                track.claim.take_if(|claim| !self.places.is_trusted(claim.place, source));
                // Someone whose id was taken from them can never be seen to leave, but may be a visitor now.
                let is_unauthorised = !source.authorized.contains_key(person);
                is_unauthorised || source.people.values().any(|known| known == person)
            });
        }
        self.touched.people = self.people.keys().cloned().collect();
    }

    /// Notes whether a source's messages have a way in. While they have none, any might be missed.
    pub fn set_open(&mut self, name: &str, open: bool, now: Timestamp) {
        if let Some(feed) = self.feeds.get_mut(name).filter(|feed| feed.open.is_some() != open) {
            feed.open = open.then_some(now);
            feed.pulses.retain(|_, _| open);
            self.touched.feeds.insert(name.to_owned());
        }
    }

    /// Takes a message for the source called `name`.
    pub fn receive(
        &mut self,
        name: &str,
        message: &Message,
        now: Timestamp,
    ) -> Result<Option<Lookup>, Refusal> {
        let outcome = self.read(name, message, now).and_then(|observation| {
            let lookup = self.lookup(name, &observation);
            // Leaving a place that the map has drawn must not wait for the geocoder's answer.
            match lookup.is_some() && self.is_placed_by_lookup(name, &observation) {
                true => Ok(lookup),
                false => self.observe(name, &observation, None, now).map(|()| lookup),
            }
        });
        if let Some(feed) = self.feeds.get_mut(name) {
            match &outcome {
                Ok(_) => feed.accepted += 1,
                Err(refusal) => *feed.refused.entry(refusal.to_string()).or_default() += 1,
            }
        }
        outcome
    }

    /// Reads a message, and takes it as a sign of its sensor's life.
    fn read(&mut self, name: &str, message: &Message, now: Timestamp) -> Result<Observation, Refusal> {
        let feed = self.feeds.get_mut(name).filter(|_| self.fault.is_none()).ok_or(Refusal::Unavailable)?;
        let mut observation = match parse(message, &feed.source) {
            // A reader says each thing once, so what cannot be taken may have been a visitor.
            Err(refusal @ (Refusal::Malformed(_) | Refusal::Untrusted(_)))
                if matches!(feed.source.kind, Kind::Badges | Kind::HeadCount) =>
            {
                match message.sensor(&feed.source) {
                    Some(sensor) => drop(feed.pulses.remove(&sensor)),
                    None => feed.pulses.clear(),
                }
                self.touched.feeds.insert(name.to_owned());
                return Err(refusal);
            }
            other => other?,
        };
        let (sensor, online) = match &mut observation {
            _ if !feed.has_live_sensors() => (None, true),
            Observation::Status { sensor, online } => (sensor.as_mut(), *online),
            Observation::Crossing { sensor, .. }
            | Observation::Range { sensor, .. }
            | Observation::Count { sensor, .. } => (Some(sensor), true),
            Observation::Fix { .. } => (None, true),
        };
        let mut pulse = String::new();
        if let Some(sensor) = sensor {
            let Some(known) = feed.sensor(sensor) else {
                feed.note_unknown("sensor", sensor);
                return Err(Refusal::Untrusted("the source has no such sensor"));
            };
            pulse = known.to_owned();
            sensor.clone_from(&pulse);
        }
        // Anyone may have come while a counter was away, so only a new count brings it back.
        let is_stale = feed.counts.contains_key(&pulse) && !feed.pulses.contains_key(&pulse);
        if is_stale && matches!(observation, Observation::Status { .. }) {
            return Ok(observation);
        }
        if feed.beat(&pulse, online, now) {
            // After a start every sensor is news, and working out the source's liveness reads them all.
            let is_same_agent =
                |one: &str, other: &str| self.places.agent_of(one) == self.places.agent_of(other);
            if !online || feed.pulses.len() == 1 || !feed.has_silent_beside(&pulse, is_same_agent) {
                self.touched.feeds.insert(name.to_owned());
            }
        }
        if let Observation::Fix { id, .. } | Observation::Crossing { id, .. } = &observation
            && message.retained
        {
            let (time, credible) = Occasion::timing(observation.sent(), now);
            if !credible {
                return Err(Refusal::Ignored("it is retained, and from the future"));
            }
            if feed.person(id).and_then(|person| self.people.get(person)?.cleared) >= Some(time) {
                return Err(Refusal::Ignored("it is retained, and the person has been cleared since"));
            }
        }
        Ok(observation)
    }

    fn lookup(&self, name: &str, observation: &Observation) -> Option<Lookup> {
        let (Observation::Fix { id, fix, .. }, feed) = (observation, self.feeds.get(name)?) else {
            return None;
        };
        let (Position::Earth { lon, lat }, Some(server)) = (&fix.at, &feed.source.nominatim) else {
            return None;
        };
        let accuracy = fix.accuracy.filter(|metres| *metres <= LOOKUP_ACCURACY.min(feed.source.limit))?;
        (feed.person(id).is_some() && self.places.of(fix, &feed.source, false).is_none()).then(|| Lookup {
            server: server.clone(),
            at: (*lon, *lat),
            accuracy,
            source: name.into(),
            observation: observation.clone(),
            has_moved: self.held(name, observation).is_some(),
        })
    }

    /// Where a source has the person whom a fix is of.
    fn held(&self, name: &str, observation: &Observation) -> Option<NodeId> {
        let Observation::Fix { id, .. } = observation else { return None };
        Some(self.people.get(self.feeds.get(name)?.person(id)?)?.tracks.get(name)?.claim?.place)
    }

    fn is_placed_by_lookup(&self, name: &str, observation: &Observation) -> bool {
        self.held(name, observation).is_some_and(|place| self.places.needs_lookup(place))
    }

    /// Goes on with a fix, given the id of the node that the geocoder found there.
    pub fn looked_up(&mut self, lookup: &Lookup, found: Option<&str>, now: Timestamp) {
        let Some(feed) = self.feeds.get(&lookup.source) else { return };
        let hint = found.and_then(|id| self.places.graph.find(id));
        let hint = hint
            .filter(|place| self.places.needs_lookup(*place) && self.places.is_trusted(*place, &feed.source));
        // The message was counted when it came, and all that can refuse it now is a newer one.
        if hint.is_some() || self.is_placed_by_lookup(&lookup.source, &lookup.observation) {
            let hint = hint.map(|place| Hint { place, has_moved: lookup.has_moved });
            self.observe(&lookup.source, &lookup.observation, hint, now).ok();
        }
    }

    fn observe(
        &mut self,
        name: &str,
        observation: &Observation,
        hint: Option<Hint>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let (id, fix, time) = match observation {
            Observation::Status { .. } => return Ok(()),
            Observation::Count { sensor, heads, time } => {
                return self.count(name, sensor, *heads, *time, now);
            }
            Observation::Fix { id, fix, time } => (id, Some(fix), *time),
            Observation::Crossing { id, fix, time, certain, .. } => {
                (id, fix.as_ref().filter(|_| !certain), *time)
            }
            Observation::Range { id, .. } => (id, None, None),
        };
        let person = self.identify(name, id, observation)?;
        let (places, Some(Feed { source, .. })) = (&*self.places, self.feeds.get(name)) else {
            return Err(Refusal::Unavailable);
        };
        if fix.is_some_and(|fix| !places.has_frame(fix)) {
            return Err(Refusal::Malformed("`frame` is neither a frame's name nor a place's id"));
        }
        let ((time, credible), (sent, _)) =
            (Occasion::timing(time, now), Occasion::timing(observation.sent(), now));
        // A reader with a slow clock must not hide a visitor.
        let is_stale = now.duration_since(sent) >= source.lapse;
        if is_stale && (source.kind != Kind::Badges || source.authorized.contains_key(&person)) {
            return Err(Refusal::Ignored("it is older than lapse"));
        }
        let [time, sent] = [time, sent].map(|time| if is_stale { now } else { time });
        let on =
            Occasion { places, name, source, person: &person, time, sent, credible: credible && !is_stale };
        self.strangers += usize::from(person.starts_with(STRANGER) && !self.people.contains_key(&person));
        self.touched.people.insert(person.clone());
        let whereabouts = self.people.entry(person.clone()).or_default();
        if let Observation::Fix { fix, .. } = observation
            && whereabouts.stays_in_region(fix, &on)
        {
            return Ok(());
        }
        if fix.and_then(|fix| fix.accuracy).is_some_and(|metres| metres > source.limit) {
            return Err(Refusal::Ignored("it is less accurate than max_accuracy"));
        }
        match observation {
            Observation::Fix { fix, .. } => whereabouts.fix(fix, hint, &on),
            Observation::Crossing { sensor, entered: true, certain, fix, .. } => {
                whereabouts.enter(sensor, places.region(source, sensor), *certain, fix.as_ref(), &on)
            }
            Observation::Crossing { sensor, fix, .. } => {
                whereabouts.leave(sensor, places.region(source, sensor), fix.as_ref(), &on)
            }
            Observation::Range { sensor, metres, .. } => whereabouts.range(sensor, *metres, &on),
            Observation::Count { .. } | Observation::Status { .. } => Ok(()),
        }
    }

    /// The name of whoever has `id`. An unknown badge is a visitor's, but an unknown phone need not be anyone's here.
    fn identify(&mut self, name: &str, id: &str, observation: &Observation) -> Result<String, Refusal> {
        let feed = self.feeds.get_mut(name).ok_or(Refusal::Unavailable)?;
        if let Some(person) = feed.person(id).cloned() {
            feed.has_known = true;
            return Ok(person);
        }
        let (Kind::Badges, Observation::Crossing { sensor, entered, .. }) = (feed.source.kind, observation)
        else {
            feed.note_unknown("id", id);
            return Err(Refusal::Untrusted("the source is not trusted for this id"));
        };
        // The first release named a visitor by the id as it was written.
        let [written, bare] = [id, &bare_badge(id)].map(|id| format!("{STRANGER}{:08x}", hash(name, id)));
        if self.people.contains_key(&written) {
            Ok(written)
        } else if self.strangers < MOST_STRANGERS || self.people.contains_key(&bare) || !entered {
            Ok(bare)
        } else {
            Ok(format!("{CROWD}{:08x}", hash(name, sensor)))
        }
    }

    fn count(
        &mut self,
        name: &str,
        sensor: &str,
        heads: u32,
        time: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let feed = self.feeds.get_mut(name).ok_or(Refusal::Unavailable)?;
        let place = feed.source.sensors.get(sensor).ok_or(Refusal::Unavailable)?.clone();
        let ((time, credible), old) = (Occasion::timing(time, now), feed.counts.get(sensor).copied());
        let mut counter = old.unwrap_or(Counter { heads, told: time, newest: Timestamp::MIN });
        // A counter whose clock has gone back must not hide a visitor.
        if time < counter.newest && heads <= counter.heads {
            return Err(Refusal::Ignored("a newer count has overtaken it"));
        }
        let has_changed = old.is_none_or(|old| old.heads != heads);
        if has_changed || time.duration_since(counter.told) >= RETELL {
            counter.told = old.map_or(time, |old| time.max(just_after(old.told)));
        }
        if has_changed {
            let stored = StoredCount { place: place.clone(), heads, time: counter.told };
            self.batch.put(format!("{COUNTER}{name}/{sensor}"), &stored);
        }
        (counter.heads, counter.newest) = (heads, if credible { time } else { counter.newest });
        feed.counts.insert(sensor.to_owned(), counter);
        feed.has_known = true;
        self.touched.counts.insert((name.to_owned(), place));
        Ok(())
    }

    /// Drops what an operator has cleared. What has been reported again since is told afresh instead.
    pub fn clear(&mut self, clearance: &Clearance, now: Timestamp) {
        let Clearance { source: name, subject, until, at } = clearance;
        // They come from another agent's clock, which must not carry this one's times away.
        let [until, at] = [*until, *at].map(|time| time.min(later(now, SKEW)));
        match subject {
            Subject::Person(person) => {
                let is_retained = self.feeds.get(name).is_some_and(|it| it.source.kind == Kind::OwnTracks);
                if let Some(whereabouts) = self.people.get_mut(person) {
                    whereabouts.clear(name, until, at, is_retained, &self.places);
                    self.touched.people.insert(person.clone());
                }
            }
            Subject::Count(place) => {
                let Some(Feed { source, counts, .. }) = self.feeds.get_mut(name) else { return };
                for (sensor, _) in source.sensors.iter().filter(|(_, counted)| *counted == place) {
                    let Some(counter) = counts.get_mut(sensor).filter(|it| it.told <= until) else {
                        continue;
                    };
                    if counter.newest > at.max(until) {
                        counter.told = counter.newest;
                    } else {
                        counts.remove(sensor);
                        self.batch.remove(format!("{COUNTER}{name}/{sensor}"));
                    }
                }
                self.touched.counts.insert((name.clone(), place.clone()));
            }
        }
    }

    /// Lets authority expire, sensors fall silent and sightings lapse.
    pub fn tick(&mut self, now: Timestamp) {
        for feed in self.feeds.values_mut() {
            let ended = feed.source.expires.iter().filter(|(_, end)| **end <= now);
            for person in Vec::from_iter(ended.map(|(person, _)| person.clone())) {
                let source = Arc::make_mut(&mut feed.source);
                source.expires.remove(&person);
                source.authorized.remove(&person);
                self.touched.people.insert(person);
            }
        }
        for (name, feed) in self.feeds.iter_mut().filter(|(_, feed)| feed.source.kind != Kind::Espresense) {
            let count = feed.pulses.len();
            feed.pulses.retain(|_, pulse| now.duration_since(pulse.last) <= feed.source.heartbeat);
            self.touched.feeds.extend((feed.pulses.len() != count).then(|| name.clone()));
        }
        for (person, whereabouts) in &mut self.people {
            for (name, track) in &mut whereabouts.tracks {
                let Some(feed) = self.feeds.get(name) else { continue };
                let has_lapsed = |since: Timestamp| now.duration_since(since) >= feed.source.lapse;
                let lapsed = track.claim.take_if(|claim| {
                    has_lapsed(claim.heard)
                        && (!is_visitor(person, claim.place, &feed.source, &self.places)
                            || feed.watching_since(self.places.graph.id(claim.place)).is_some_and(has_lapsed))
                });
                self.touched.people.extend(lapsed.map(|_| person.clone()));
            }
        }
    }

    /// Takes note that the clock has stepped to `now`, so that nothing lapses early or late.
    pub fn clock_stepped(&mut self, by: SignedDuration, now: Timestamp) {
        let step = |time: &mut Timestamp| *time = later(*time, by).min(now);
        for feed in self.feeds.values_mut() {
            let pulses = feed.pulses.values_mut().flat_map(|pulse| [&mut pulse.since, &mut pulse.last]);
            pulses.chain(&mut feed.open).for_each(step);
            feed.counts.values_mut().for_each(|counter| counter.newest = counter.newest.min(now));
        }
        self.people.values_mut().for_each(|whereabouts| whereabouts.shift(step, now));
    }

    /// What may have changed since the last call. What a restart must not forget of it goes into `batch`.
    pub fn poll(&mut self, batch: &mut Batch) -> Vec<Change> {
        let (Touched { feeds, people, counts }, mut changes) =
            (std::mem::take(&mut self.touched), Vec::new());
        for name in feeds {
            changes.extend(self.liveness(&name).into_iter().map(|entry| (name.clone(), entry)));
        }
        for (name, place) in counts {
            changes.push((name.clone(), self.counted(&name, &place)));
        }
        for person in people {
            let best = self.sighting(&person);
            let Some(whereabouts) = self.people.get_mut(&person) else { continue };
            for name in whereabouts.tracks.keys() {
                let sighting =
                    best.clone().filter(|(source, _)| source == name).map(|(_, sighting)| sighting);
                changes.push((name.clone(), Entry::Person(person.clone(), sighting)));
            }
            match whereabouts.take_unstored(&self.places) {
                Some(stored) if stored.is_empty() => batch.remove(format!("{TRACKED}{person}")),
                Some(stored) => batch.put(format!("{TRACKED}{person}"), stored),
                None => {}
            }
            if best.is_none() && person.starts_with(STRANGER) {
                self.people.remove(&person);
                self.strangers -= 1;
            }
        }
        batch.0.append(&mut self.batch.0);
        changes
    }

    /// All that each source holds. A source whose places did not load is left out, as one that is out of touch.
    pub fn views(&self) -> Views {
        let mut views = Views::new();
        for (name, feed) in self.feeds.iter().filter(|_| self.fault.is_none()) {
            let view = views.entry(name.clone()).or_default();
            let places = feed.counts.keys().filter_map(|sensor| feed.source.sensors.get(sensor));
            let counts = places.map(|place| self.counted(name, place));
            self.liveness(name).into_iter().chain(counts).for_each(|entry| drop(view.apply(entry)));
        }
        for person in self.people.keys() {
            let Some((name, sighting)) = self.sighting(person) else { continue };
            views.get_mut(&name).map(|view| view.people.insert(person.clone(), sighting));
        }
        views
    }

    pub fn feed(&self, name: &str) -> Option<&Feed> {
        self.feeds.get(name)
    }

    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        let fault = self.fault.as_ref().map(|fault| {
            Warning::new(
                format!("every source is silent, since their places do not load: {fault}"),
                "run `bifrost check`",
            )
        });
        let first = self.people.range(CROWD.to_owned()..).next();
        let crowd = first.filter(|(name, _)| name.starts_with(CROWD)).map(|(name, _)| {
            let problem = format!(
                "over {MOST_STRANGERS} unknown badges are inside, so the latest are one visitor, {name}"
            );
            Warning::new(
                problem,
                "shorten the source's `lapse`, and `bifrost leave` that visitor when they have all gone",
            )
        });
        fault.into_iter().chain(crowd)
    }

    fn liveness(&self, name: &str) -> Vec<Entry> {
        let Some(feed) = self.feeds.get(name) else { return Vec::new() };
        let mut deaf = BTreeMap::<&str, bool>::new();
        for (_, place, is_silent) in feed.sensors() {
            *deaf.entry(self.places.agent_of(place)).or_default() |= is_silent;
        }
        let deaf = deaf.into_iter().map(|(agent, is_deaf)| Entry::Deaf(agent.to_owned(), is_deaf));
        deaf.chain([Entry::Alive(feed.alive_since().is_some() && self.fault.is_none())]).collect()
    }

    /// The highest count among a place's sensors.
    fn counted(&self, name: &str, place: &str) -> Entry {
        let counters = self.feeds.get(name).into_iter().flat_map(|feed| {
            feed.counts
                .iter()
                .filter(|(sensor, _)| feed.source.sensors.get(*sensor).is_some_and(|it| it == place))
        });
        let highest = counters.map(|(_, it)| (it.heads, it.told)).reduce(|a, b| (a.0.max(b.0), a.1.max(b.1)));
        let agent = self.places.agent_of(place).to_owned();
        Entry::Count(place.to_owned(), highest.map(|(heads, time)| Count { heads, agent, time }))
    }

    /// Where someone is, with the source that says so.
    fn sighting(&self, person: &str) -> Option<(String, Sighting)> {
        let (name, claim) = self.people.get(person)?.best(&self.places)?;
        let sighting = Sighting {
            place: self.places.graph.id(claim.place).into(),
            agent: self.places.agent(claim.place).into(),
            time: claim.told,
            coarse: claim.coarse,
            visitor: is_visitor(person, claim.place, &self.feeds.get(name)?.source, &self.places),
            unconfirmed: claim.restored,
        };
        Some((name.to_owned(), sighting))
    }
}

fn parse(message: &Message, source: &Source) -> Result<Observation, Refusal> {
    match source.kind {
        Kind::Badges | Kind::HeadCount | Kind::Positions if message.retained => {
            Err(Refusal::Ignored("a retained message says nothing of now"))
        }
        _ if message.payload.len() > Message::MAX_BYTES => {
            Err(Refusal::Malformed("the message is too large"))
        }
        Kind::OwnTracks => owntracks::read(message),
        Kind::Espresense => message.espresense(),
        _ => message.own(source),
    }
}

/// The top of FNV-1a. Stored names are made from it, so it must never change.
fn hash(source: &str, id: &str) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    source.bytes().chain(id.bytes()).fold(0xcbf2_9ce4_8422_2325, step) >> 32
}
