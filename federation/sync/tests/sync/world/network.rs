//! Virtual time, connections, and frames that may be lost, repeated or late.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bifrost_sync::{Event, limits};
use bifrost_wire::envelope::{Body, Frame, Message};

use super::{Id, World, site};

/// Chances are in percent.
#[derive(Clone, Copy, Default)]
pub struct Weather {
    pub loss: u64,
    pub duplication: u64,
    pub reordering: u64,
}

#[derive(Default)]
pub struct Network {
    pub weather: Weather,
    /// Agents on different sides cannot reach each other. The rest are on side 0.
    pub sides: BTreeMap<Id, u64>,
    pub severed: BTreeSet<(Id, Id)>,
    /// The number of the connection between two agents, under both orders of the pair.
    pub connections: BTreeMap<(Id, Id), u64>,
    /// While recording: the latest frame in each direction, from which an insider reads the session's names.
    pub latest: BTreeMap<(Id, Id), Vec<u8>>,
    pub recording: bool,
    /// Every frame's time, ends and bytes, hashed: equal for equal runs.
    pub trace: std::hash::DefaultHasher,
    queue: BTreeMap<(Duration, u64), Step>,
    serial: u64,
    next_dial: Duration,
}

enum Step {
    Frame { from: Id, to: Id, connection: u64, bytes: Vec<u8> },
    HangUp { a: Id, b: Id, connection: u64 },
    Timer(Id),
}

const LATENCY: Duration = Duration::from_millis(1);

impl Network {
    pub fn reaches(&self, a: Id, b: Id) -> bool {
        let side = |id| self.sides.get(&id).copied().unwrap_or(0);
        side(a) == side(b) && !self.severed.contains(&(a.min(b), a.max(b)))
    }

    fn schedule(&mut self, at: Duration, step: Step) {
        self.serial += 1;
        self.queue.insert((at, self.serial), step);
    }
}

impl World {
    pub fn run(&mut self, span: Duration) {
        let end = self.elapsed + span;
        loop {
            let next = self.network.queue.first_key_value().map_or(Duration::MAX, |((at, _), _)| *at);
            if next.min(self.network.next_dial) > end {
                self.elapsed = end;
                return;
            }
            if self.network.next_dial <= next {
                self.elapsed = self.elapsed.max(self.network.next_dial);
                self.network.next_dial = self.elapsed + Duration::from_secs(1);
                self.dial();
            } else if let Some((_, step)) = self.network.queue.pop_first() {
                self.elapsed = self.elapsed.max(next);
                self.step(step);
            }
        }
    }

    fn step(&mut self, step: Step) {
        match step {
            Step::Frame { from, to, connection, bytes } => {
                if self.network.connections.get(&(from, to)) == Some(&connection) {
                    self.deliver(from, to, bytes);
                }
            }
            Step::HangUp { a, b, connection } => {
                if self.network.connections.get(&(a, b)) == Some(&connection) {
                    self.disconnect(a, b);
                }
            }
            Step::Timer(id) => {
                let due = self.agents[id].timer.take_if(|at| *at <= self.elapsed);
                if due.is_some() && self.is_running(id) {
                    self.call(id, |endpoint, now| endpoint.handle_timeout(now));
                }
            }
        }
    }

    pub fn deliver(&mut self, from: Id, to: Id, bytes: Vec<u8>) {
        let key = self.agents[from].key;
        self.call(to, |endpoint, now| endpoint.handle_message(now, key, &bytes));
        self.agents[to].bytes_heard += bytes.len();
        self.agents[to].heard.extend(self.network.recording.then_some(bytes));
    }

    /// Agents dial places, not keys, so they reach an impostor as readily as the holder.
    fn dial(&mut self) {
        for a in 0..self.agents.len() {
            let members = self.agents[a].plan.outers.iter().flat_map(|outer| &outer.members);
            let wanted: Vec<Id> =
                members.filter_map(|member| self.at.get(member)).flatten().copied().collect();
            for b in wanted {
                let free = !self.network.connections.contains_key(&(a, b));
                let running = self.is_running(a) && self.is_running(b);
                if free
                    && running
                    && self.agents[a].member != self.agents[b].member
                    && self.network.reaches(a, b)
                {
                    self.connect(a, b);
                }
            }
        }
    }

    pub fn connect(&mut self, a: Id, b: Id) {
        self.network.serial += 1;
        self.network.connections.extend([((a, b), self.network.serial), ((b, a), self.network.serial)]);
        for (here, there) in [(a, b), (b, a)] {
            let key = self.agents[there].key;
            self.call(here, |endpoint, now| endpoint.handle_connected(now, key));
        }
    }

    pub fn disconnect(&mut self, a: Id, b: Id) {
        for (here, there) in [(a, b), (b, a)] {
            let key = self.agents[there].key;
            if self.network.connections.remove(&(here, there)).is_some() && self.is_running(here) {
                self.call(here, |endpoint, now| endpoint.handle_disconnected(now, key));
            }
        }
    }

    pub fn neighbours(&self, id: Id) -> Vec<Id> {
        self.network.connections.range((id, 0)..(id + 1, 0)).map(|((_, far), _)| *far).collect()
    }

    /// Does what a driver must, in the order that it must.
    pub(super) fn drain(&mut self, id: Id) {
        let agent = &mut self.agents[id];
        let now = agent.now(self.elapsed);
        let endpoint = agent.endpoint.as_mut().unwrap();
        if !agent.disk_stalled {
            while let Some(record) = endpoint.poll_store() {
                agent.writes += 1;
                match record.value {
                    Some(value) => agent.disk.insert(record.key, value),
                    None => agent.disk.remove(&record.key),
                };
            }
            endpoint.handle_stored(now, endpoint.store_mark());
        }
        let events: Vec<_> = std::iter::from_fn(|| endpoint.poll_event()).collect();
        let transmits: Vec<_> = std::iter::from_fn(|| endpoint.poll_transmit()).collect();
        let deadline = (agent.booted + endpoint.poll_timeout()).max(self.elapsed);
        if agent.timer.is_none_or(|set| deadline < set) {
            agent.timer = Some(deadline);
            self.network.schedule(deadline, Step::Timer(id));
        }
        for transmit in transmits {
            self.transmit(id, self.by_key[&transmit.to], transmit.bytes);
        }
        let mut plan = None;
        for event in events {
            match &event {
                Event::Slice { version, bytes } => {
                    assert!(*version > self.agents[id].plan.version, "an old version came back");
                    plan = Some(site::plan(*version, bytes));
                }
                Event::Close { peer, .. } => self.hang_up(id, self.by_key[peer]),
                Event::View { outer, member, entries } => self.check_authorship(outer, member, entries),
                _ => {}
            }
            self.agents[id].tell(event);
        }
        plan.into_iter().for_each(|plan| self.configure(id, plan));
    }

    fn hang_up(&mut self, a: Id, b: Id) {
        if let Some(connection) = self.network.connections.get(&(a, b)).copied() {
            self.network.schedule(self.elapsed + LATENCY, Step::HangUp { a, b, connection });
        }
    }

    fn transmit(&mut self, from: Id, to: Id, bytes: Vec<u8>) {
        assert!(bytes.len() <= limits::MESSAGE);
        let bytes = match self.agents[from].revision {
            Some(revision) => Frame { revision, ..Frame::decode(&bytes).unwrap() }.encode(),
            None => bytes,
        };
        let Some(connection) = self.network.connections.get(&(from, to)).copied() else { return };
        std::hash::Hash::hash(&(self.elapsed, from, to, &bytes), &mut self.network.trace);
        if self.network.recording {
            self.network.latest.insert((from, to), bytes.clone());
        }
        let is_deltas = || matches!(Frame::decode(&bytes).unwrap().body, Body::Deltas(_));
        if self.agents[from].loses_deltas && is_deltas() {
            return;
        }
        let weather = self.network.weather;
        if !self.network.reaches(from, to) || self.below(100) < weather.loss {
            return;
        }
        for _ in 0..1 + u32::from(self.below(100) < weather.duplication) {
            let late = if self.below(100) < weather.reordering { self.below(3000) } else { 0 };
            let at = self.elapsed + LATENCY + Duration::from_millis(late);
            self.network.schedule(at, Step::Frame { from, to, connection, bytes: bytes.clone() });
        }
    }
}
