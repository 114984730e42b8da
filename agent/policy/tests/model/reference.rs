//! The reference model's state: only what has happened, and what the manual says an agent must remember of it.
//!
//! It has no graph and no rule engine. Each rule of the site is written out here again, as plain Rust.

use std::collections::BTreeMap;

use bifrost_policy::story::Fault;
use jiff::{SignedDuration, Timestamp};

use crate::steps::{Event, Plug, Step, TICK};
use crate::topology::*;

/// When each person was last seen.
pub type Claims = BTreeMap<&'static str, Timestamp>;

#[derive(Clone)]
pub struct Reference {
    pub now: Timestamp,
    pub faults: Vec<Fault>,
    /// The version that was applied last. It may not have reached everyone.
    pub applied: Version,
    pub agents: Vec<Agent>,
    /// Numbers topologies and writes of shared properties, since the later one wins.
    serial: u32,
}

/// All but `run` outlasts a restart.
#[derive(Clone, Default)]
pub struct Agent {
    at: usize,
    pub version: Version,
    serial: u32,
    pub people: BTreeMap<&'static str, Person>,
    /// Its own claims, and what a restart would leave of them.
    pub claims: Claims,
    stored_claims: Claims,
    pub label: Option<u8>,
    pub display_in_vault: bool,
    pub has_lamp: bool,
    pub screen_owner: Option<&'static str>,
    /// Who is invited to `desk`, with the number of that write.
    pub invited: (u32, Option<&'static str>),
    pub run: Run,
}

#[derive(Clone, Default)]
pub struct Run {
    pub hears_source: bool,
    pub doubts_clock: bool,
    pub is_degraded: bool,
    /// Whether `lock` or `clear` held when the agent became degraded.
    pub keeps_protection: bool,
    pub listens: bool,
    /// Each device, with the owner of a phone.
    pub plugged: BTreeMap<Hardware, (Plug, Option<&'static str>)>,
    /// What its parent and its children last said.
    heard: BTreeMap<usize, Claims>,
    /// Since when `settled` has matched.
    pub settled_since: Option<Timestamp>,
    /// Until when `notes` holds.
    pub notes_until: Option<Timestamp>,
}

#[derive(Clone, Default)]
pub struct Person {
    pub in_vault: bool,
    pub by_source: bool,
    seen: Timestamp,
    /// What a restart would leave of `seen`.
    stored: Timestamp,
    undated: bool,
    /// A source put them there before a restart, and has not seen them since.
    pub unaccounted: bool,
    /// What the operator or the `react` has set.
    authorized: Option<bool>,
    expires: Option<Timestamp>,
}

impl Reference {
    pub fn new(version: Version) -> Self {
        let agents = (0..PLACES.len()).map(|at| Agent { at, version, ..Agent::default() }).collect();
        let mut reference = Self { now: START, faults: Vec::new(), applied: version, agents, serial: 0 };
        reference.spread();
        reference
    }

    pub fn is_up(&self, agent: usize) -> bool {
        !self.faults.contains(&Fault::Down(PLACES[agent].to_owned()))
    }

    /// Whether both are running, with no cut between them.
    pub fn joins(&self, one: usize, other: usize) -> bool {
        let parts = |fault: &Fault| matches!(fault, Fault::Cut(top) if PLACES[one].starts_with(top) != PLACES[other].starts_with(top));
        self.is_up(one) && self.is_up(other) && !self.faults.iter().any(parts)
    }

    pub fn take(&mut self, step: &Step) {
        match step {
            Step::Wait(seconds) => self.wait(SignedDuration::from_secs(*seconds)),
            Step::Fault(fault, stands) => self.set_fault(fault, *stands),
            Step::Restart(agent) => {
                let down = Fault::Down(PLACES[*agent].to_owned());
                self.set_fault(&down, true);
                self.spread();
                self.set_fault(&down, false);
            }
            Step::Apply(change) => {
                (self.applied, self.serial) = (self.applied.toggled(*change), self.serial + 1);
                let first = (0..PLACES.len()).find(|agent| self.is_up(*agent)).expect("one is running");
                for at in Vec::from_iter((0..PLACES.len()).filter(|at| self.joins(first, *at))) {
                    self.agents[at].upgrade(self.applied, self.serial, self.now);
                }
            }
            Step::At(at, event) => {
                match event {
                    Event::Enter { .. } => self.wait(TICK),
                    Event::Invite(_) => self.serial += 1,
                    Event::Degrade(fails) if *fails != self.agents[*at].run.is_degraded => {
                        self.agents[*at].run.keeps_protection = *fails && self.is_surely_empty(*at);
                    }
                    _ => {}
                }
                self.agents[*at].take(event, self.serial, self.now);
            }
        }
        self.spread();
    }

    /// Stops wherever someone's authority ends, since a `linger` runs from then.
    fn wait(&mut self, span: SignedDuration) {
        let end = self.now + span;
        while self.now < end {
            let ends = self.agents.iter().flat_map(|it| it.people.keys().filter_map(|name| it.end(name)));
            self.now = ends.filter(|time| *time > self.now).fold(end, Timestamp::min);
            self.settle();
        }
    }

    fn set_fault(&mut self, fault: &Fault, stands: bool) {
        self.faults.retain(|other| other != fault);
        self.faults.extend(stands.then(|| fault.clone()));
        for agent in &mut self.agents {
            let place = PLACES[agent.at].to_owned();
            if *fault == Fault::Down(place.clone()) {
                agent.forget();
            }
            agent.run.doubts_clock = self.faults.contains(&Fault::Untrusted(place));
        }
    }

    fn settle(&mut self) {
        for at in Vec::from_iter((0..PLACES.len()).filter(|at| self.is_up(*at))) {
            self.agents[at].settle(self.now);
        }
    }

    /// Lets topologies, claims and shared properties reach all whom they can. A source is lost before the claims
    /// arrive, and is back only after them.
    fn spread(&mut self) {
        self.settle();
        while let Some((at, ahead)) = self.behind() {
            let Agent { version, serial, .. } = self.agents[ahead];
            self.agents[at].upgrade(version, serial, self.now);
        }
        let heard = ROOMS.map(|room| {
            let (name, runner) = source(room);
            (room, self.joins(room, runner) && !self.faults.contains(&Fault::Silent(name.to_owned())))
        });
        heard.iter().for_each(|(room, hears)| self.agents[*room].run.hears_source &= *hears);
        self.settle();
        while self.hand_over() {}
        self.settle();
        heard.iter().for_each(|(room, hears)| self.agents[*room].run.hears_source = *hears);
        self.settle();
        if self.joins(DESK[0], DESK[1]) {
            let latest = self.agents[DESK[0]].invited.max(self.agents[DESK[1]].invited);
            DESK.into_iter().for_each(|member| self.agents[member].invited = latest);
        }
    }

    /// An agent whose parent or child has a later topology, and that neighbour.
    fn behind(&self) -> Option<(usize, usize)> {
        let mut pairs = (0..PLACES.len())
            .flat_map(|at| parent(at).into_iter().chain(children(at)).map(move |it| (at, it)));
        pairs.find(|(at, other)| {
            self.joins(*at, *other) && self.agents[*other].serial > self.agents[*at].serial
        })
    }

    /// One round in which all tell their neighbours of their claims. False if that was news to nobody.
    fn hand_over(&mut self) -> bool {
        let mut is_news = false;
        for (child, above) in (0..PLACES.len()).filter_map(|child| Some((child, parent(child)?))) {
            // Both ends speak at once, so a parent may still answer a claim that its child has just withdrawn.
            let told =
                [(child, above), (above, child)].map(|(from, to)| (from, to, self.agents[from].tells(to)));
            for (from, to, claims) in told {
                if self.joins(from, to) {
                    is_news |= self.agents[to].run.heard.insert(from, claims.clone()) != Some(claims);
                    self.agents[to].yield_to_newer_claims();
                }
            }
        }
        is_news
    }
}

impl Agent {
    fn end(&self, name: &str) -> Option<Timestamp> {
        self.people[name].expires.or_else(|| self.version.record(name)?.expires)
    }

    pub fn is_authorized(&self, name: &str, now: Timestamp) -> bool {
        let given = self.people[name].authorized.or_else(|| Some(self.version.record(name)?.authorized));
        given == Some(true) && self.end(name).is_none_or(|end| now < end)
    }

    /// Whether someone's authority may have ended, by a clock that cannot say.
    pub fn may_have_expired(&self, name: &str, now: Timestamp) -> bool {
        self.run.doubts_clock && self.is_authorized(name, now) && self.end(name).is_some()
    }

    /// Its places that are in doubt for a reason of their own: the whole as false, and the vault as true.
    pub fn blind_spots(&self) -> Vec<bool> {
        let misses = |requires: bool| requires && !self.run.hears_source;
        let needs_doors = self.at == A || self.at == B && self.version.has(Change::BRequiresDoors);
        let spots = [(false, self.run.is_degraded || misses(needs_doors)), (true, misses(self.at == ANNEX))];
        spots.into_iter().filter_map(|(spot, is_blind)| is_blind.then_some(spot)).collect()
    }

    pub fn is_surely_here(&self, name: &str) -> bool {
        let person = &self.people[name];
        !person.unaccounted && self.blind_spots().into_iter().all(|is_vault| is_vault && !person.in_vault)
    }

    /// Those who are certainly here, and certainly authorised.
    pub fn staff(&self, now: Timestamp) -> Vec<&'static str> {
        let counts = |name: &&str| {
            self.is_authorized(name, now) && !self.may_have_expired(name, now) && self.is_surely_here(name)
        };
        self.people.keys().copied().filter(counts).collect()
    }

    pub fn has_visitor(&self, now: Timestamp) -> bool {
        self.people.keys().any(|name| !self.is_authorized(name, now))
    }

    pub fn may_have_visitor(&self, now: Timestamp) -> bool {
        self.has_visitor(now)
            || !self.blind_spots().is_empty()
            || self.people.keys().any(|name| self.may_have_expired(name, now))
    }

    /// The claims that it shows to its parent or a child.
    pub fn tells(&self, other: usize) -> Claims {
        let newest = |name: &str, takes: &dyn Fn(usize) -> bool| {
            let heard = self.run.heard.iter().filter(|(from, _)| takes(**from)).map(|(_, claims)| claims);
            heard.chain([&self.claims]).filter_map(|claims| claims.get(name)).max().copied()
        };
        let tell = |name: &'static str| match parent(self.at) == Some(other) {
            true if self.at == ANNEX && self.version.has(Change::AnnexKeepsSightings) => None,
            true => newest(name, &|from| from != other),
            false => {
                let theirs = self.run.heard.get(&other)?.get(name)?;
                newest(name, &|_| true).filter(|time| time > theirs)
            }
        };
        PEOPLE.into_iter().filter_map(|name| Some((name, tell(name)?))).collect()
    }

    fn yield_to_newer_claims(&mut self) {
        let is_beaten = |name: &str, time: Timestamp| {
            self.run.heard.values().any(|claims| claims.get(name).is_some_and(|theirs| *theirs > time))
        };
        self.claims.retain(|name, time| !is_beaten(name, *time));
        self.stored_claims.retain(|name, _| self.claims.contains_key(name));
        self.people.retain(|name, it| {
            it.undated || self.version.record(name).is_none() || !is_beaten(name, it.seen)
        });
    }

    /// Runs the rules that have a memory: the `react`, the `wait` and the `linger`.
    fn settle(&mut self, now: Timestamp) {
        let staff = self.staff(now);
        for (_, person) in self.people.iter_mut().filter(|(name, it)| it.in_vault && staff.contains(name)) {
            person.authorized = Some(false);
        }
        // A visitor on record is certain.
        let visitors = Vec::from_iter(self.people.keys().copied().filter(|it| !self.is_authorized(it, now)));
        self.people.iter_mut().for_each(|(name, person)| person.unaccounted &= !visitors.contains(name));

        let has_staff = ROOMS.contains(&self.at) && !self.staff(now).is_empty();
        let is_settling = has_staff && !self.may_have_visitor(now);
        self.run.settled_since = is_settling.then(|| self.run.settled_since.unwrap_or(now));

        let all_have_badges =
            self.blind_spots().is_empty() && self.people.keys().all(|it| self.version.record(it).is_some());
        let lingering = self.run.notes_until.map(|until| until.min(now + self.version.linger()));
        let until = if has_staff { Some(Timestamp::MAX) } else { lingering };
        self.run.notes_until = until.filter(|until| all_have_badges && now < *until);
    }

    fn forget(&mut self) {
        self.run = Run::default();
        self.claims = self.stored_claims.clone();
        self.people.values_mut().for_each(|it| (it.seen, it.unaccounted) = (it.stored, it.by_source));
    }

    fn upgrade(&mut self, version: Version, serial: u32, now: Timestamp) {
        let before = std::mem::replace(&mut self.version, version);
        self.serial = serial;
        self.run.settled_since.take_if(|_| before.wait() != version.wait());
        // A `linger` that has begun goes on. A match that the topology itself ends begins none.
        self.run.notes_until.take_if(|until| *until == Timestamp::MAX || before.linger() != version.linger());
        let has_vault = version.has_vault(self.at);
        self.display_in_vault &= has_vault;
        for (name, person) in &mut self.people {
            if person.in_vault && !has_vault {
                (person.in_vault, person.stored) = (false, person.seen);
            }
            // A stranger who is given a record is handed over from then on.
            if before.record(name).is_none() && version.record(name).is_some() {
                person.stored = person.seen;
                self.claims.insert(*name, person.seen);
                self.stored_claims.insert(*name, person.seen);
            }
        }
        self.settle(now);
        self.yield_to_newer_claims();
        self.settle(now);
    }

    fn take(&mut self, event: &Event, serial: u32, now: Timestamp) {
        match *event {
            Event::Enter { person, in_vault, by_source } => self.see(person, in_vault, by_source, now),
            // A source ends only its own sightings.
            Event::Leave { person, by_source } => {
                self.people.retain(|name, it| *name != person || by_source && !it.by_source)
            }
            Event::Authorize(name, value) => self.people.entry(name).or_default().authorized = value,
            Event::Expire(name, seconds) => {
                self.people.entry(name).or_default().expires =
                    seconds.map(|it| now + SignedDuration::from_secs(it))
            }
            Event::Label(label) => self.label = label,
            Event::Own(Hardware::Screen, owner) => self.screen_owner = owner,
            Event::Own(hardware, owner) => _ = self.run.plugged.entry(hardware).and_modify(|it| it.1 = owner),
            Event::Invite(person) => self.invited = (serial, person),
            Event::MoveDisplay { in_vault } => self.display_in_vault = in_vault,
            Event::Lamp(present) => self.has_lamp = present,
            Event::Plug(hardware, plug) => self.run.plugged.entry(hardware).or_insert((plug, None)).0 = plug,
            Event::Unplug(hardware) => _ = self.run.plugged.remove(&hardware),
            Event::Listen(listens) => self.run.listens = listens,
            Event::Degrade(fails) => self.run.is_degraded = fails,
        }
    }

    fn see(&mut self, name: &'static str, in_vault: bool, by_source: bool, now: Timestamp) {
        let before = self.people.get(name).cloned();
        let seen = Person {
            in_vault,
            by_source,
            seen: now,
            unaccounted: false,
            ..before.clone().unwrap_or_default()
        };
        self.people.insert(name, seen);
        let is_known = self.version.record(name).is_some();
        let is_barred = is_known && !self.is_authorized(name, now);
        let undated = is_barred && self.run.doubts_clock;
        // Someone who sits still must not wear the card out. But a restart must not let an older sighting
        // elsewhere take an unauthorised person out of a room that they have come back to.
        let repeats = by_source
            && before.is_some_and(|it| {
                let is_back = is_barred && now.duration_since(it.seen) > SignedDuration::from_mins(1);
                (it.in_vault, it.by_source, it.undated) == (in_vault, true, undated) && !is_back
            })
            && (!is_known || self.claims.contains_key(name));
        let person = self.people.entry(name).or_default();
        person.undated = undated;
        self.claims.extend(is_known.then_some((name, now)));
        if !repeats {
            person.stored = now;
            self.stored_claims.extend(is_known.then_some((name, now)));
        }
    }
}
