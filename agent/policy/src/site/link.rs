//! The virtual link: it does for the cores what federation does for agents, at once and without loss.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use bifrost_core::{Core, Input, Location, Output};
use bifrost_rules::{Alarm, AlarmKind};
use bifrost_topology::OuterKind;
use jiff::Timestamp;

use super::host::{Host, Run};
use crate::layout::Layout;
use crate::story::Faults;

/// How often one view may change in one step, before agents are taken to be answering each other for ever.
const MAX_ROUNDS: usize = 64;

/// Every agent, and what is between them. Cloning it copies no core: one is copied when it next changes.
#[derive(Clone)]
pub struct Link {
    pub hosts: Vec<Rc<Host>>,
    pub faults: Faults,
    pub now: Timestamp,
    /// The alarms raised since the caller last cleared them, each with its agent.
    pub raised: Vec<(usize, Alarm)>,
    /// The outputs of each event, with its agent. None unless they are recorded.
    pub journal: Option<Vec<(usize, Vec<Output>)>>,
    /// The agents that may have outputs.
    busy: VecDeque<usize>,
    /// How many writes to shared properties there have been. The later of two wins.
    writes: u64,
}

impl Link {
    /// With no agent running.
    pub fn new(layout: &Rc<Layout>, now: Timestamp) -> Self {
        let hosts = layout.slices.iter().map(|_| Rc::new(Host::new(layout.clone()))).collect();
        Self {
            hosts,
            faults: Faults::default(),
            now,
            raised: Vec::new(),
            journal: None,
            busy: VecDeque::new(),
            writes: 0,
        }
    }

    pub fn run(&self, agent: usize) -> Option<&Run> {
        self.hosts[agent].run.as_ref()
    }

    /// A host that is about to change.
    pub fn host(&mut self, agent: usize) -> &mut Host {
        if !self.busy.contains(&agent) {
            self.busy.push_back(agent);
        }
        let host = Rc::make_mut(&mut self.hosts[agent]);
        host.run.iter().for_each(|run| run.fingerprint.set(None));
        host
    }

    /// A running agent's core, brought up to now.
    pub fn core(&mut self, agent: usize) -> Option<&mut Core> {
        let now = self.now;
        Some(self.host(agent).run.as_mut()?.core.at(now))
    }

    pub fn tell(&mut self, agent: usize, input: Input) {
        let now = self.now;
        if let Some(run) = &mut self.host(agent).run {
            run.core.handle(input, now);
        }
    }

    /// Passes views and shared properties on until no core has more to say.
    pub fn settle(&mut self) {
        let mut budget = None;
        while let Some(author) = self.busy.pop_front() {
            let asked = Rc::make_mut(&mut self.hosts[author]).carry_out(self.journal.is_some(), self.now);
            if let Some(journal) = &mut self.journal {
                journal.push((author, asked.outputs));
            }
            self.raised.extend(asked.alarms.into_iter().map(|alarm| (author, alarm)));
            for (outer, key, value) in asked.shared {
                self.writes += 1;
                let (write, now) = ((self.writes, value), self.now);
                let host = self.host(author);
                host.shared.entry(outer.clone()).or_default().insert(key, write);
                host.read_shared(&outer, now);
                self.share(author, &outer);
            }
            for outer in asked.shown {
                let views =
                    || self.hosts.iter().filter_map(|host| host.run.as_ref()).map(|run| run.shown.len());
                let left =
                    budget.get_or_insert_with(|| MAX_ROUNDS * views().sum::<usize>().max(self.hosts.len()));
                let Some(less) = left.checked_sub(1) else {
                    let message = format!(
                        "what is shown across `{outer}` never settles: the members' rules keep answering each other"
                    );
                    self.raised.push((author, Alarm { rule: outer, kind: AlarmKind::Stopped, message }));
                    continue;
                };
                *left = less;
                self.audience(author, &outer)
                    .into_iter()
                    .for_each(|reader| self.show(author, &outer, reader));
            }
        }
    }

    /// Tells each core who and what it can hear now, after a fault or a topology has changed that.
    ///
    /// A source is lost at once, and is back only at its next heartbeat, which is after the views have arrived.
    pub fn reconnect(&mut self) {
        self.roll_out();
        for agent in 0..self.hosts.len() {
            self.tell_sources(agent, false);
            self.tell_peers(agent);
        }
        for agent in 0..self.hosts.len() {
            for outer in self.hosts[agent].shared.keys().cloned().collect::<Vec<_>>() {
                self.share(agent, &outer);
            }
        }
        self.settle();
        (0..self.hosts.len()).for_each(|agent| self.tell_sources(agent, true));
        self.settle();
    }

    /// Tells a core of the sources that have come `alive`, or else of those that have fallen silent.
    fn tell_sources(&mut self, agent: usize, alive: bool) {
        let (Some(run), layout) = (self.run(agent), &self.hosts[agent].layout) else { return };
        let trusted = &layout.slices[agent].sources.trusted;
        let is_heard = |name: &String| trusted.contains_key(name) && self.faults.hears(layout, agent, name);
        let changed = |name: &&String| run.heard.contains(*name) != alive && is_heard(name) == alive;
        for name in BTreeSet::from_iter(trusted.keys().chain(&run.heard).filter(changed).cloned()) {
            if let Some(run) = &mut self.host(agent).run {
                _ = if alive { run.heard.insert(name.clone()) } else { run.heard.remove(&name) };
            }
            self.tell(agent, Input::Location(Location::Source { name, alive }));
        }
    }

    fn tell_peers(&mut self, agent: usize) {
        let live = Rc::new(self.neighbours(agent, |_| true));
        let Some(was_live) = self.run(agent).map(|run| run.live.clone()).filter(|was| *was != live) else {
            return;
        };
        for seat @ (outer, other) in live.symmetric_difference(&was_live) {
            // A member is live only once the view that is held of it is the present one.
            if live.contains(seat) {
                self.show(*other, outer, agent);
            }
            let member = self.hosts[agent].layout.slices[*other].place.clone();
            self.tell(agent, Input::Peer { outer: outer.clone(), member, live: live.contains(seat) });
        }
        if let Some(run) = &mut self.host(agent).run {
            run.live = live;
        }
    }

    /// Gives an agent a version of the topology.
    pub fn upgrade(&mut self, agent: usize, layout: Rc<Layout>, version: u32) {
        let host = self.host(agent);
        let slice = Box::new(layout.slices[agent].clone());
        host.shared.retain(|outer, _| slice.outer(outer).is_some());
        (host.layout, host.version) = (layout, version);
        self.tell(agent, Input::Slice(slice));
    }

    /// A topology travels between parents and children, and among the topmost agents.
    fn roll_out(&mut self) {
        let newest = self.hosts.iter().map(|host| host.version).max().unwrap_or(0);
        let source = |link: &Self, agent: usize| {
            let near =
                link.neighbours(agent, |kind| kind != OuterKind::Peering).into_iter().map(|(_, other)| other);
            near.map(|other| link.hosts[other].clone())
                .find(|other| other.version > link.hosts[agent].version)
        };
        let behind = |link: &Self| {
            let mut agents = (0..link.hosts.len()).filter(|agent| link.hosts[*agent].version < newest);
            agents.find_map(|agent| Some((agent, source(link, agent)?)))
        };
        while let Some((agent, ahead)) = behind(self) {
            self.upgrade(agent, ahead.layout.clone(), ahead.version);
        }
    }

    /// The running agents that this one can reach, each with an outer name that both take themselves to share.
    fn neighbours(&self, agent: usize, wanted: impl Fn(OuterKind) -> bool) -> BTreeSet<(String, usize)> {
        let layout = &self.hosts[agent].layout;
        let (slice, mut found) = (&layout.slices[agent], BTreeSet::new());
        for outer in slice.outers.iter().filter(|outer| wanted(outer.kind) && self.run(agent).is_some()) {
            for other in layout.members(outer).filter(|other| *other != agent && self.run(*other).is_some()) {
                let theirs = &self.hosts[other].layout.slices[other];
                let agrees = theirs
                    .outer(&outer.name)
                    .is_some_and(|it| it.members.iter().any(|it| it.place == slice.place));
                if agrees && self.faults.joins(&slice.place, &theirs.place) {
                    found.insert((outer.name.clone(), other));
                }
            }
        }
        found
    }

    /// The agents that are live to this one across an outer name.
    pub fn audience(&self, agent: usize, outer: &str) -> Vec<usize> {
        let seats = (outer.to_owned(), 0)..=(outer.to_owned(), usize::MAX);
        self.run(agent)
            .map(|run| run.live.range(seats).map(|(_, other)| *other).collect())
            .unwrap_or_default()
    }

    fn show(&mut self, author: usize, outer: &str, reader: usize) {
        let entries =
            self.run(author).and_then(|run| run.shown.get(outer)).map(|entries| (**entries).clone());
        let member = self.hosts[author].layout.slices[author].place.clone();
        // An agent that has only just started shows its first view when its outputs are carried out.
        if let Some(entries) = entries {
            self.tell(reader, Input::View { outer: outer.to_owned(), member, entries });
        }
    }

    /// Gives the members that an agent can reach those of its shared properties that are newer than theirs.
    fn share(&mut self, author: usize, outer: &str) {
        let (ours, now) = (self.hosts[author].shared.get(outer).cloned().unwrap_or_default(), self.now);
        for reader in self.audience(author, outer) {
            let theirs = self.hosts[reader].shared.get(outer);
            let mut newer = ours.clone();
            newer.retain(|key, write| {
                theirs.and_then(|theirs| theirs.get(key)).is_none_or(|old| old.0 < write.0)
            });
            if !newer.is_empty() {
                let host = self.host(reader);
                host.shared.entry(outer.to_owned()).or_default().extend(newer);
                host.read_shared(outer, now);
            }
        }
    }
}
