//! The agent's core: one graph under its rules, and the parts that follow it.
//!
//! Every input becomes edits, and every outcome goes through [`Agent::follow`]. Nothing here waits.

mod effects;
mod events;
mod located;
mod programs;
mod readings;
mod requests;
mod services;
mod sightings;
mod status;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use bifrost_bigraph::{Edit, Graph, geometry};
use bifrost_rules::{Effect, Engine, Lifetime, Memory, Outcome, Program, Restart};
use bifrost_services::Services;
use bifrost_topology::Slice;
use jiff::Timestamp;
use tokio::sync::broadcast;

pub use self::programs::Holder;
use self::programs::Programs;
use crate::actuators::Actuators;
use crate::apertures::Apertures;
use crate::audit::{AuditLog, Crossing};
use crate::console::Console;
use crate::devices::Devices;
use crate::disk::{Batch, Disk};
use crate::facts::Facts;
use crate::federation::{Boot, Federation};
use crate::handover::Handover;
use crate::home_assistant::HomeAssistant;
use crate::inbox::{Event, Inbox};
use crate::instances::Instances;
use crate::location::Location;
use crate::presence::Presence;
use crate::report::{Happening, News};
use crate::room::{Far, Room};
use crate::store::{self, Records, Store};
use crate::views::Views;

const MEMORY: &str = "memory";
const PLACE: &str = "place";
/// A watcher that falls this many lines behind skips some.
const NEWS_DEPTH: usize = 1024;

pub struct Agent {
    slice: Slice,
    engine: Engine,
    facts: Facts,
    presence: Presence,
    programs: Programs,
    handover: Handover,
    devices: Devices,
    instances: Instances,
    views: Views,
    readings: readings::Readings,

    /// The effects that the rules want, with the rules that want each.
    effects: BTreeMap<Effect, Vec<String>>,
    /// The open apertures, by outer name and member, with the rules that opened each.
    open: BTreeMap<(String, String), (Far, Vec<String>)>,
    /// Why the graph cannot be trusted. While there is a reason, every aperture is shut.
    fault: Option<String>,
    healthy: bool,
    /// A revoked agent still runs its room, but lets nobody in.
    revoked: bool,
    /// Whether the store of facts had gone from a state folder that was in use.
    lost_facts: bool,
    /// The sources of location that are alive.
    watching: BTreeSet<String>,
    /// Made for the first query after each change.
    shapes: Option<geometry::Index>,
    /// What the input in hand has to store.
    batch: Batch,
    news: broadcast::Sender<Happening>,

    apertures: Apertures,
    console: Console,
    federation: Federation,
    home_assistant: HomeAssistant,
    location: Location,
    actuators: Actuators,
    services: Services,
    room: Room,
    disk: Disk,
}

impl Agent {
    /// Opens the state, raises the wall, and settles the rules on all that was stored.
    pub fn start(boot: Boot, inbox: &Inbox) -> Result<Self> {
        let (path, audit) = (boot.state.join("facts.redb"), AuditLog::new(&boot.state));
        let lost_facts = !path.exists() && boot.state.join("mesh.redb").exists();
        let (store, records) = Store::open(&path)?;
        let state = boot.state.clone();
        let (federation, slice) = Federation::start(boot, inbox.sender(Event::Federation))?;
        let program = slice.program()?;
        let base = slice.declared_graph(&program)?;
        let Stored { place, facts, presence, handover, memory } =
            Stored::load(base, &records).map_err(|cause| store::damaged(&path, cause))?;
        let mut batch = Batch::default();
        match place {
            Some(place) if place == slice.place => {}
            Some(place) => bail!(
                "{} holds the facts of {place}, not {}. Choose another `--state`",
                path.display(),
                slice.place
            ),
            None => batch.put(PLACE, &slice.place),
        }

        let programs = Programs::start(&slice, &path, &records, inbox, &mut batch)?;
        let room = Room::start(&slice, inbox.sender(Event::Room))?;
        let apertures = Apertures::start(&slice, federation.clone(), inbox.sender(Event::Aperture))?;
        let location = Location::start(&slice, &state, federation.clone(), inbox.sender(Event::Location))?;
        let news = broadcast::Sender::new(NEWS_DEPTH);
        let actuators = Actuators::start(&state, room.names(), inbox.sender(Event::Deed))?;
        let services = services::start(&slice, &state, &room, inbox)?;
        let mut agent = Self {
            console: Console::start(&slice, &state, inbox, news.subscribe())?,
            home_assistant: HomeAssistant::start(&slice, &state, inbox),
            readings: readings::Readings::default(),
            engine: Engine::new(program.clone(), Graph::new(program.controls().clone()), federation.now()).0,
            disk: Disk::start(store, audit).context("cannot start the thread that writes")?,
            slice,
            facts,
            presence,
            programs,
            handover,
            devices: Devices::default(),
            instances: Instances::default(),
            views: Views::default(),
            effects: BTreeMap::new(),
            open: BTreeMap::new(),
            fault: None,
            healthy: true,
            revoked: false,
            lost_facts,
            watching: BTreeSet::new(),
            shapes: None,
            batch,
            news,
            apertures,
            federation,
            location,
            actuators,
            services,
            room,
        };
        agent.rebuild(program, memory);
        Ok(agent)
    }

    pub fn slice(&self) -> &Slice {
        &self.slice
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn now(&self) -> Timestamp {
        self.federation.now()
    }

    /// When time alone will next change something.
    pub fn deadline(&self) -> Option<Timestamp> {
        self.engine.next_deadline().into_iter().chain(self.programs.deadline()).min()
    }

    pub fn advance(&mut self) {
        self.tend_programs();
        if self.deadline().is_some_and(|deadline| deadline <= self.now()) {
            let outcome = self.engine.advance(self.now());
            self.follow(outcome);
        }
    }

    pub fn stop(self) {
        self.apertures.stop();
        self.federation.stop();
        for ((outer, member), (_, rules)) in &self.open {
            self.audit(&Crossing::ApertureClosed { outer, member, rules });
        }
    }

    /// Starts the engine afresh. All that is known is in the graph before the first rule fires.
    fn rebuild(&mut self, program: Program, memory: Memory) {
        let program = self.with_submitted(program);
        let graph = self.facts.graph();
        let mut observed = self.presence.populate(&self.facts, &self.slice, &mut self.batch);
        observed.extend(self.devices.populate(&self.slice));
        observed.extend(self.views.populate(graph, &self.slice));
        observed.extend(self.readings.populate(graph, &self.slice));
        let clock_untrusted = !self.federation.status().clock_trusted;
        let restart =
            Restart { memory, observed, unwatched: self.unwatched(), clock_untrusted, ..Restart::default() };
        let (engine, outcome) = Engine::restore(program, graph.clone(), restart, self.now());
        (self.engine, self.fault, self.shapes) = (engine, None, None);
        self.announce(|| News::Reloaded);
        self.follow_all(outcome, true);
        self.show_tree();
    }

    /// Records what has been seen. If the graph cannot take it, the rules can no longer be judged.
    fn observe(&mut self, edits: &[Edit]) {
        match self.engine.submit(edits, Lifetime::Observed, self.now()) {
            Ok(outcome) => self.follow(outcome),
            Err(cause) => self.fail(format!("a sighting could not be recorded: {cause}")),
        }
    }

    /// Records what a device or another agent says. What the graph cannot take is left out.
    fn hear(&mut self, edits: &[Edit]) {
        match self.engine.submit(edits, Lifetime::Observed, self.now()) {
            Ok(outcome) => self.follow(outcome),
            Err(cause) => tracing::warn!(%cause, "left out of the graph"),
        }
    }

    fn fail(&mut self, fault: String) {
        tracing::error!("every aperture is shut: {fault}");
        self.fault = Some(fault);
        self.follow_all(Outcome::default(), true);
    }

    fn announce(&self, news: impl FnOnce() -> News) {
        if self.news.receiver_count() > 0 {
            drop(self.news.send(Happening { time: self.now(), news: news() }));
        }
    }

    fn audit(&self, crossing: &Crossing) {
        self.disk.audit(crossing.line(self.now()));
    }
}

struct Stored {
    place: Option<String>,
    facts: Facts,
    presence: Presence,
    handover: Handover,
    memory: Memory,
}

impl Stored {
    fn load(base: Graph, records: &Records) -> Result<Self> {
        Ok(Self {
            place: store::read_under(records, PLACE)?.remove(""),
            facts: Facts::load(base, records)?,
            presence: Presence::load(records)?,
            handover: Handover::load(records)?,
            memory: store::read_under(records, MEMORY)?.remove("").unwrap_or_default(),
        })
    }
}
