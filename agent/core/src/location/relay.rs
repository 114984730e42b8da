//! Routes what sources see down the tree of agents, and says what this agent's own graph must learn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bifrost_bigraph::{Graph, label};
use bifrost_topology::Slice;
use bifrost_topology::sources::Trust;
use jiff::{SignedDuration, Timestamp};

use super::signals::{self, FIRST_TOPIC, News, Receiver, Sender, TOPIC};
use super::view::{Change, Clearance, Entry, Sighting, Subject, View, Views};
use crate::records::{Batch, Records, read_under};
use crate::report::Warning;

const CLEARED: &str = "cleared/";
/// The whole costs a child's every entry, so it is not sent more often than this.
const BETWEEN_WHOLES: SignedDuration = SignedDuration::from_secs(1);

#[derive(Clone, Default)]
pub struct Relay {
    terms: Arc<Terms>,
    /// The sources whose whole view has come since the start.
    views: Views,
    /// Those of them that are alive, and all of whose entries have a place to go.
    sound: BTreeSet<String>,
    /// By source: entries that this agent's topology does not allow, and that so reach no graph.
    misfits: BTreeMap<String, BTreeSet<Subject>>,
    /// This agent's own part, as its graph has it.
    told: Views,
    /// By source. Each lasts until the source has dropped what it covers, or has told something newer.
    cleared: BTreeMap<String, BTreeMap<Subject, Clearance>>,
    /// Whether the store could not be read. The sources that run here then lack visitors whom children still hold,
    /// so children are told nothing of them.
    has_forgotten: bool,
    parent: Option<Receiver>,
    children: BTreeMap<String, Child>,
    /// What each child has yet to be sent. None is the whole.
    unsent: BTreeMap<String, Option<Vec<Change>>>,
    /// For the sources that run here.
    clearances: Vec<Clearance>,
    out: Outbox,
}

/// What the relay needs of a slice.
#[derive(Default)]
struct Terms {
    /// The places of each are in order.
    trusted: BTreeMap<String, Trust>,
    running: BTreeSet<String>,
    /// Whether each person on record is authorised, by the label of their name.
    known: BTreeMap<String, bool>,
    /// The places that the topology gives this agent.
    graph: Arc<Graph>,
    /// Each child, by the labels of its path. A topology may spell a path in several ways.
    children: BTreeMap<Vec<String>, String>,
}

#[derive(Clone)]
enum Child {
    Current { sender: Sender, asked_at: Timestamp },
    FirstRelease { fits: bool },
}

/// What the relay has for others.
#[derive(Clone, Default)]
pub struct Outbox {
    /// For this agent's graph, each with its rank. What shuts comes before what opens.
    pub changes: Vec<(u8, Change)>,
    /// The child that each is for, or None for the parent; its topic; and its bytes.
    pub signals: Vec<(Option<String>, u8, Vec<u8>)>,
    pub batch: Batch,
}

impl Relay {
    pub fn load(records: &Records) -> anyhow::Result<Self> {
        let by_subject = |all: Vec<Clearance>| all.into_iter().map(|it| (it.subject.clone(), it)).collect();
        let cleared =
            read_under(records, CLEARED)?.into_iter().map(|(source, all)| (source, by_subject(all)));
        Ok(Self { cleared: cleared.collect(), ..Self::default() })
    }

    /// Takes what the graph has from sources after a restart.
    pub fn restore(&mut self, held: Views, has_forgotten: bool) {
        (self.told, self.has_forgotten) = (held, has_forgotten);
    }

    /// Takes a new topology, with the views of the sources that run here under it.
    pub fn configure(&mut self, slice: &Slice, graph: Arc<Graph>, own: Views) {
        let mut trusted = slice.sources.trusted.clone();
        trusted.values_mut().for_each(|trust| trust.places.sort_unstable());
        let terms = Terms {
            trusted,
            running: slice.sources.running.keys().cloned().collect(),
            known: slice
                .people
                .iter()
                .map(|(name, it)| (label(name), it.props.get("authorized") == Some(&true.into())))
                .collect(),
            graph,
            children: slice.children.iter().map(|it| (labels(&it.place), it.place.clone())).collect(),
        };
        let before = std::mem::replace(&mut self.terms, Arc::new(terms));
        self.children.retain(|child, _| slice.children.iter().any(|it| it.place == *child));
        self.replace(own, |source| before.running.contains(source));
    }

    /// Takes changes from the sources that run here, or from the parent.
    pub fn apply(&mut self, changes: Vec<Change>) {
        let (terms, mut touched) = (self.terms.clone(), BTreeSet::new());
        for (source, new) in changes {
            let old = self.views.entry(source.clone()).or_default().apply(new.clone());
            if old == new || !terms.trusted.contains_key(&source) {
                continue;
            }
            let [from, to] = [&old, &new].map(|entry| terms.route(&source, entry));
            if let Some(from) = from.filter(|from| Some(*from) != to) {
                self.queue(from, &source, new.removed());
            }
            match to {
                Some(to) => {
                    self.tell(&source, new.removed());
                    self.queue(to, &source, new);
                }
                None => self.tell(&source, new),
            }
            touched.insert(source);
        }
        touched.iter().for_each(|source| self.judge_liveness(source));
    }

    /// Notes that the parent is connected, and whether it is of the first release. None if it is gone.
    pub fn parent_is(&mut self, is_first_release: Option<bool>) {
        // A parent is announced again whenever its addresses change.
        if self.parent.as_ref().map(|it| it.is_first_release) != is_first_release {
            self.parent = is_first_release.map(Receiver::new);
            self.learn(News::Doubt);
        }
    }

    /// The same of a child. One of this release gets nothing until it asks.
    pub fn child_is(&mut self, child: &str, is_first_release: Option<bool>) {
        match is_first_release {
            Some(true) => {
                self.children.insert(child.to_owned(), Child::FirstRelease { fits: true });
                self.unsent.insert(child.to_owned(), None);
            }
            Some(false) => {}
            None => drop(self.children.remove(child)),
        }
    }

    pub fn hear_parent(&mut self, topic: u8, bytes: &[u8], now: Timestamp) {
        let above = self.views.iter().filter(|(source, _)| !self.terms.running.contains(*source));
        let held = above.map(|(_, view)| view.size()).sum();
        if let Some(news) = self.parent.as_mut().and_then(|parent| parent.receive(topic, bytes, held, now)) {
            self.learn(news);
        }
    }

    /// A request that is refused here leaves the child in doubt, and it asks again.
    pub fn hear_child(&mut self, child: &str, bytes: &[u8], now: Timestamp) {
        match signals::read_request(bytes) {
            Some(Some(clearance)) => {
                let entry = self.views.get(&clearance.source).map(|view| view.get(&clearance.subject));
                // A child clears only what is in its own places.
                if entry.is_some_and(|entry| self.terms.route(&clearance.source, &entry) == Some(child)) {
                    self.pass_up(clearance);
                }
            }
            Some(None) => {
                let is_early = matches!(self.children.get(child),
                    Some(Child::Current { asked_at, .. }) if now.duration_since(*asked_at).abs() < BETWEEN_WHOLES);
                if !is_early {
                    self.children.insert(
                        child.to_owned(),
                        Child::Current { sender: Sender::default(), asked_at: now },
                    );
                    self.unsent.insert(child.to_owned(), None);
                }
            }
            None => {}
        }
    }

    /// Takes the operator's word that something is not here, whatever has been reported until now.
    pub fn clear(&mut self, subject: &Subject, now: Timestamp) {
        for source in self.terms.clone().trusted.keys() {
            let held =
                self.told.get_mut(source).and_then(|told| told.apply(told.get(subject).removed()).time());
            // The source's own time needs no two clocks to agree. But one that is out of touch may have told
            // something since, which is still older than the operator's word.
            let is_in_touch = self.views.get(source).is_some_and(|view| view.alive);
            let Some(until) = held.max((!is_in_touch).then_some(now)) else { continue };
            let clearance = Clearance { source: source.clone(), subject: subject.clone(), until, at: now };
            self.cleared.entry(source.clone()).or_default().insert(subject.clone(), clearance.clone());
            self.store_clearances(source);
            self.pass_up(clearance);
        }
    }

    /// Gives up on a parent that has fallen silent, and shows idle children that this agent has not.
    pub fn tick(&mut self, now: Timestamp) {
        if let Some(news) = self.parent.as_mut().and_then(|parent| parent.expire(now)) {
            self.learn(news);
        }
        for (name, child) in &self.children {
            if matches!(child, Child::Current { sender, .. } if sender.is_idle(now)) {
                self.unsent.entry(name.clone()).or_insert(Some(Vec::new()));
            }
        }
    }

    pub fn clock_stepped(&mut self, by: SignedDuration) {
        self.parent.iter_mut().for_each(|parent| parent.clock_stepped(by));
    }

    pub fn batch(&mut self) -> &mut Batch {
        &mut self.out.batch
    }

    pub fn take_clearances(&mut self) -> Vec<Clearance> {
        std::mem::take(&mut self.clearances)
    }

    pub fn poll(&mut self, now: Timestamp) -> Outbox {
        for (name, changes) in std::mem::take(&mut self.unsent) {
            let is_current = matches!(self.children.get(&name), Some(Child::Current { .. }));
            let changes = changes.filter(|_| is_current);
            let whole = if changes.is_none() { self.whole_for(&name) } else { Views::new() };
            let (topic, signals) = match self.children.get_mut(&name) {
                Some(Child::Current { sender, .. }) => match changes {
                    Some(changes) => (TOPIC, sender.send(changes, now)),
                    None => (TOPIC, sender.send_whole(&whole, now)),
                },
                Some(Child::FirstRelease { fits }) => {
                    let bytes;
                    (bytes, *fits) = signals::for_first_release(whole);
                    (FIRST_TOPIC, vec![bytes])
                }
                None => continue,
            };
            self.out.signals.extend(signals.into_iter().map(|bytes| (Some(name.clone()), topic, bytes)));
        }
        let needs_parent = self.terms.trusted.len() > self.terms.running.len();
        let request =
            self.parent.as_mut().filter(|_| needs_parent).and_then(|parent| parent.poll_request(now));
        self.out.signals.extend(request.map(|bytes| (None, TOPIC, bytes)));
        self.out.changes.sort_by_key(|(rank, _)| *rank);
        std::mem::take(&mut self.out)
    }

    /// Whether time alone can change anything.
    pub fn is_in_use(&self) -> bool {
        !self.terms.trusted.is_empty() || self.children.values().any(|it| matches!(it, Child::Current { .. }))
    }

    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        let parent = self.parent.as_ref().and_then(|parent| parent.fault).map(|fault| {
            let problem =
                format!("the parent's sightings do not all arrive, so its sources count as silent: {fault}");
            Warning::new(problem, "run the same release on both, and see the parent's status")
        });
        let overflowing =
            self.children.iter().filter(|(_, it)| matches!(it, Child::FirstRelease { fits: false }));
        let children = overflowing.map(|(child, _)| {
            let problem = format!(
                "the release that {child} runs cannot take so many sightings, so its sources count as silent"
            );
            Warning::new(problem, "upgrade that agent")
        });
        let misfits = self.misfits.keys().map(|source| {
            let problem = format!("source {source} counts as silent: it speaks of a place or a person that it is not trusted for here");
            Warning::new(problem, "apply the topology again, so that every agent runs the same version")
        });
        parent.into_iter().chain(children).chain(misfits)
    }

    fn learn(&mut self, news: News) {
        let terms = self.terms.clone();
        let is_above = |source: &String| !terms.running.contains(source);
        match news {
            News::Changes(changes) => {
                self.apply(changes.into_iter().filter(|(source, _)| is_above(source)).collect())
            }
            News::Whole(views) => {
                self.replace(views.into_iter().filter(|(source, _)| is_above(source)).collect(), is_above)
            }
            News::Doubt => self.replace(Views::new(), is_above),
        }
    }

    /// Takes whole views. A source that is `expected` among them, and is not, is out of touch.
    fn replace(&mut self, views: Views, expected: impl Fn(&String) -> bool) {
        let terms = self.terms.clone();
        self.views.retain(|source, _| !expected(source) || terms.trusted.contains_key(source));
        self.views.iter_mut().filter(|(source, _)| expected(source)).for_each(|(_, view)| view.lose_touch());
        self.views.extend(views);
        self.unsent = self.children.keys().map(|child| (child.clone(), None)).collect();
        let sources = terms.trusted.keys().chain(self.told.keys()).chain(self.cleared.keys());
        for source in sources.cloned().collect::<BTreeSet<_>>() {
            self.tell_whole(&source);
            self.judge_liveness(&source);
        }
        self.told.retain(|source, _| terms.trusted.contains_key(source));
    }

    fn tell_whole(&mut self, source: &str) {
        let mut held = self.told.get(source).cloned().unwrap_or_default();
        let mut own = View::default();
        match (self.terms.trusted.contains_key(source), self.views.get(source)) {
            (true, Some(view)) => {
                let here = view.entries().filter(|entry| self.terms.route(source, entry).is_none());
                here.for_each(|entry| drop(own.apply(entry)));
            }
            // Nothing is known of it yet, so what the graph has stands.
            (true, None) => {
                held.lose_touch();
                return held.entries().for_each(|entry| self.record(source, entry));
            }
            // A source that is renamed or removed has not seen its visitors leave.
            (false, _) => held.people.retain(|_, it| !it.visitor),
        }
        self.misfits.remove(source);
        self.told.entry(source.to_owned()).or_default().deaf = std::mem::take(&mut own.deaf);
        let cleared = self.cleared.get(source).into_iter().flat_map(BTreeMap::keys).cloned();
        let subjects = own.entries().chain(held.entries()).filter_map(|entry| entry.subject()).chain(cleared);
        for subject in subjects.collect::<BTreeSet<_>>() {
            self.tell(source, own.get(&subject));
        }
    }

    /// Takes an entry of this agent's own part, unless it is not allowed or has been cleared.
    fn tell(&mut self, source: &str, entry: Entry) {
        let Some(subject) = entry.subject() else {
            if matches!(entry, Entry::Deaf(..)) {
                self.told.entry(source.to_owned()).or_default().apply(entry);
            }
            return;
        };
        let Some(entry) = self.terms.admit(source, &entry) else {
            self.misfits.entry(source.to_owned()).or_default().insert(subject);
            // A visitor who has gone somewhere unknown may still be in the room.
            if matches!(entry, Entry::Person(_, Some(Sighting { visitor: false, .. }))) {
                self.record(source, entry.removed());
            }
            return;
        };
        if self.misfits.get_mut(source).is_some_and(|misfits| misfits.remove(&subject) && misfits.is_empty())
        {
            self.misfits.remove(source);
        }
        if let Some(clearance) = self.cleared.get(source).and_then(|all| all.get(&subject)) {
            match entry.time() {
                Some(time) if time <= clearance.until => return self.pass_up(clearance.clone()),
                // The first release hears of no clearance, and leaves people out only while it is cut off.
                None if self.is_from_first_release(source) => {}
                _ => {
                    self.cleared.get_mut(source).map(|all| all.remove(&subject));
                    self.store_clearances(source);
                }
            }
        }
        self.record(source, entry);
    }

    /// Passes an entry on to the graph, if it is news there.
    fn record(&mut self, source: &str, mut new: Entry) {
        let told = self.told.entry(source.to_owned()).or_default();
        // A source that restarts knows only when someone came, which is no news.
        if let Entry::Person(name, Some(new)) = &mut new
            && let Some(old) = told.people.get(name).filter(|old| old.place == new.place)
        {
            new.time = new.time.max(old.time);
        }
        let rank = match (told.apply(new.clone()), &new) {
            (old, new) if old == *new => return,
            (_, Entry::Alive(false)) => 0,
            (_, Entry::Person(_, Some(sighting))) if sighting.visitor || sighting.unconfirmed => 0,
            (Entry::Count(_, old), Entry::Count(_, Some(new)))
                if old.as_ref().is_none_or(|old| old.heads < new.heads) =>
            {
                1
            }
            (_, Entry::Person(_, Some(_))) => 2,
            (_, Entry::Alive(true)) => 4,
            _ => 3,
        };
        self.out.changes.push((rank, (source.to_owned(), new)));
    }

    fn judge_liveness(&mut self, source: &str) {
        let terms = self.terms.clone();
        let trust = terms.trusted.get(source);
        let is_alive = trust.and(self.views.get(source)).is_some_and(|view| view.alive);
        let is_sound = is_alive && !self.misfits.contains_key(source);
        if if is_sound { self.sound.insert(source.to_owned()) } else { self.sound.remove(source) } {
            trust
                .iter()
                .flat_map(|it| &it.children)
                .for_each(|it| self.queue(it, source, Entry::Alive(is_sound)));
        }
        let hears_all = self.told.get(source).is_none_or(|told| told.deaf.is_empty());
        self.record(source, Entry::Alive(is_sound && hears_all));
    }

    fn queue(&mut self, child: &str, source: &str, entry: Entry) {
        if self.children.contains_key(child)
            && self.passes_on(source)
            && let Some(changes) = self.unsent.entry(child.to_owned()).or_insert(Some(Vec::new()))
        {
            changes.push((source.to_owned(), entry));
        }
    }

    fn whole_for(&self, child: &str) -> Views {
        let reaching =
            self.terms.trusted.iter().filter(|(_, trust)| trust.children.iter().any(|it| it == child));
        let part = |source: &String| {
            let mut part = View { alive: self.sound.contains(source), ..View::default() };
            let theirs =
                self.views.get(source)?.entries().filter(|it| self.terms.route(source, it) == Some(child));
            theirs.for_each(|entry| drop(part.apply(entry)));
            Some((source.clone(), part))
        };
        reaching.filter(|(source, _)| self.passes_on(source)).filter_map(|(source, _)| part(source)).collect()
    }

    fn passes_on(&self, source: &str) -> bool {
        !(self.has_forgotten && self.terms.running.contains(source))
    }

    /// One that cannot be sent now is sent when the sighting next comes down.
    fn pass_up(&mut self, clearance: Clearance) {
        if self.terms.running.contains(&clearance.source) {
            self.clearances.push(clearance);
        } else if self.parent.as_ref().is_some_and(|parent| !parent.is_first_release) {
            self.out.signals.push((None, TOPIC, signals::request(Some(clearance))));
        }
    }

    fn is_from_first_release(&self, source: &str) -> bool {
        let is_above = self.terms.trusted.contains_key(source) && !self.terms.running.contains(source);
        is_above && self.parent.as_ref().is_none_or(|parent| parent.is_first_release)
    }

    fn store_clearances(&mut self, source: &str) {
        match self.cleared.get(source).filter(|all| !all.is_empty()) {
            Some(all) => self.out.batch.put(format!("{CLEARED}{source}"), &Vec::from_iter(all.values())),
            None => {
                self.cleared.remove(source);
                self.out.batch.remove(format!("{CLEARED}{source}"));
            }
        }
    }
}

impl Terms {
    /// The child that an entry is for. What is for no child that the source reaches is this agent's to judge.
    fn route(&self, source: &str, entry: &Entry) -> Option<&str> {
        let path = labels(entry.agent()?);
        let child = (1..=path.len()).find_map(|depth| self.children.get(&path[..depth]))?;
        self.trusted.get(source)?.children.contains(child).then_some(child)
    }

    /// What the graph may take of an entry, by this agent's own signed slice. None if the two do not fit.
    fn admit(&self, source: &str, entry: &Entry) -> Option<Entry> {
        let (Entry::Person(_, Some(Sighting { place, .. })) | Entry::Count(place, Some(_))) = entry else {
            return Some(entry.clone());
        };
        let trust = self.trusted.get(source)?;
        let mut outwards = std::iter::successors(self.graph.find(place), |place| self.graph.parent(*place));
        let is_trusted = |id: &str| trust.places.binary_search_by(|it| it.as_str().cmp(id)).is_ok();
        outwards.find(|place| is_trusted(self.graph.id(*place)))?;
        match entry {
            Entry::Person(name, Some(sighting)) if !trust.people.contains(name) => {
                match self.known.get(&label(name)) {
                    // A source takes someone whose id it has lost for a visitor. It can put them in no quorum.
                    Some(true) => sighting.visitor.then(|| entry.removed()),
                    // Whoever loses their authority and their badge at once is still in the room.
                    Some(false) | None => Some(entry.clone()),
                }
            }
            _ => Some(entry.clone()),
        }
    }
}

fn labels(path: &str) -> Vec<String> {
    path.split('/').map(label).collect()
}
