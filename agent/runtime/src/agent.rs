//! The core, joined to the world: its parts' news goes in as inputs, and its outputs go out to them.
//!
//! Nothing here decides or waits. Every change of the core goes through [`Agent::change`].

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Deref;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bifrost_bigraph::{Graph, geometry};
use bifrost_core::{
    Batch, Core, Discovered, Input, Output, Records, SIGNAL_TOPICS, Sensing, Sensors, Start, Unstarted,
    read_under,
};
use bifrost_host::files;
use bifrost_rules::RuleKind;
use bifrost_topology::Slice;
use jiff::Timestamp;
use tokio::sync::{broadcast, watch};

use crate::apertures::GuestCall;
use crate::audit::AuditLog;
use crate::disk::Disk;
use crate::federation::{self, Boot, Federation};
use crate::health::Warning;
use crate::identity::Identity;
use crate::location::{self, Location, Receipt};
use crate::queue::Queue;
use crate::report::{Happening, News, Status};
use crate::room::{self, Room, Wall};
use crate::store::{self, Store, Unusable};
use crate::story::Story;
use crate::supervisor::{self, Supervisor};

/// Where the first release kept the visitors that its sources had seen.
const LEGACY: &str = "location.json";
const IDENTITY: &str = "api-identity";
/// A watcher that falls this many lines behind skips some.
const NEWS_DEPTH: usize = 1024;

/// The queue from the agent's threads to its core.
pub type Inbox = Queue<Agent>;

/// Something that serves people or programs, and asks the agent through its [`Inbox`].
pub trait Frontend {
    /// Takes a new version of the topology.
    fn configure(&mut self, slice: &Slice);
    /// What keeps it from serving.
    fn warning(&self) -> Option<Warning>;
    /// Adds its own part to the status.
    fn describe(&self, _: &mut Status) {}
}

/// A copy of the graph, for other threads to read.
pub struct Snapshot {
    pub graph: Graph,
    pub shapes: OnceLock<geometry::Index>,
}

/// It reads as its core.
pub struct Agent {
    core: Core,
    /// Numbers the events, for the log.
    events: u64,
    healthy: bool,
    /// Whether a member has become live since the event loop last asked.
    new_peer: bool,
    /// Made for the first reader after each change.
    snapshot: Option<Arc<Snapshot>>,
    /// Made for the first query after each change.
    shapes: Option<geometry::Index>,
    news: broadcast::Sender<Happening>,
    /// By the name of a capability. Dropping one ends its connections and subscriptions.
    endings: BTreeMap<String, watch::Sender<()>>,

    /// Under `bifrost test --testnet`, where the core's time comes from.
    story: Option<Story>,

    frontends: Vec<Box<dyn Frontend>>,
    location: Location,
    supervisor: Supervisor,
    federation: Federation,
    disk: Disk,
}

/// What frontends start from.
pub struct Started {
    pub agent: Agent,
    /// With its graph.
    pub slice: Arc<Slice>,
    pub identity: Identity,
    /// All news from the start.
    pub history: broadcast::Receiver<Happening>,
}

impl Deref for Agent {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.core
    }
}

impl Agent {
    /// Opens the state, raises the wall, and settles the rules on all that was stored.
    pub fn start(boot: Boot, inbox: &Inbox) -> Result<Started> {
        let (state, path) = (boot.state.clone(), boot.state.join("facts.redb"));
        let lost_facts = !path.exists() && state.join("mesh.redb").exists();
        let (store, records) = match Store::open(&path) {
            Ok((store, records)) => (Ok(store), records),
            Err(cause) if cause.is::<Unusable>() => (Err(cause), Store::salvage(&path).unwrap_or_default()),
            Err(cause) => return Err(cause),
        };
        let (federation, slice) = Federation::start(boot, inbox.sender(Self::on_federation))?;
        let story = Story::from_env()?;
        let real = || (federation.now(), federation.status().clock_trusted);
        let clock = story.as_ref().map_or_else(real, |story| (story.moment.time, story.moment.trusted));
        let legacy = match std::fs::read(state.join(LEGACY)) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => None,
            // The core warns of one that it cannot make sense of.
            read => Some(read.unwrap_or_default()),
        };
        let sensors = Sensors {
            legacy,
            has_forgotten: lost_facts,
            real_time: story.as_ref().map(|_| federation.now()),
        };
        let (mut core, identity, store) = start_core(slice, clock, &path, store, &records, &sensors)?;
        core.handle(Input::Degraded { part: "mesh.redb".to_owned(), fault: federation.degraded() }, clock.0);
        let fault = lost_facts.then(|| {
            Warning::new(
                "facts.redb was missing, so edits and sightings from before this start are lost",
                "`bifrost restore` a backup and check who is here, then restart the agent",
            )
        });
        core.handle(Input::Degraded { part: "lost facts".to_owned(), fault }, clock.0);
        let Some(Output::Configure(slice)) = core.poll_output() else { bail!("the core gave no slice") };

        federation.set_degraded(store.is_err());
        let disk =
            Disk::start(store, AuditLog::new(&state)).context("cannot start the thread that writes")?;
        if !records.contains_key(IDENTITY) {
            let mut batch = Batch::default();
            batch.put(IDENTITY, &identity);
            disk.write(batch);
        }
        let room = Room::start(&slice, &state, inbox.sender(Self::on_room))?;
        let (news, history) = broadcast::channel(NEWS_DEPTH);
        let mut agent = Self {
            supervisor: Supervisor::start(
                core.slice(),
                &state,
                room,
                &federation,
                inbox.sender(Self::on_resource),
            )?,
            location: Location::start(&slice, &state, inbox.sender(Self::on_location))?,
            core,
            events: 0,
            healthy: true,
            new_peer: false,
            snapshot: None,
            shapes: None,
            news,
            endings: BTreeMap::new(),
            story,
            frontends: Vec::new(),
            federation,
            disk,
        };
        agent.handle(Input::Timeout);
        if sensors.migrates() {
            let synced = agent.synced();
            tokio::spawn(async move {
                if let Err(cause) = synced.await.and_then(|()| Ok(files::remove(&state.join(LEGACY))?)) {
                    tracing::warn!("{LEGACY} will be read again at the next start: {cause:#}");
                }
            });
        }
        Ok(Started { agent, slice, identity, history })
    }

    pub fn attach(&mut self, frontend: impl Frontend + 'static) {
        self.frontends.push(Box::new(frontend));
    }

    pub fn stop(mut self) {
        self.supervisor.shut_apertures();
        self.federation.stop();
        for (outer, member) in self.supervisor.tunnels() {
            self.handle(Input::Tunnel { outer, member, open: false });
        }
    }

    /// The time that the core is given.
    pub fn now(&self) -> Timestamp {
        self.story.as_ref().map_or_else(|| self.federation.now(), |story| story.moment.time)
    }

    /// How long it is until the core's next deadline. A story's time does not pass by itself, but its sources'
    /// does.
    pub fn until_timeout(&self) -> Option<Duration> {
        if self.story.is_some() {
            return Some(Duration::from_millis(500));
        }
        let deadline = self.poll_timeout()?;
        Some(Duration::try_from(self.now().duration_until(deadline)).unwrap_or_default())
    }

    /// Brings the core up to the moment that a story has reached. Gives the time for a sighting made now.
    pub fn follow_story(&mut self) -> Option<Timestamp> {
        let inputs = self.story.as_mut()?.follow();
        inputs.into_iter().chain([Input::Timeout]).for_each(|input| self.handle(input));
        self.story.as_ref().map(|story| story.moment.sighted)
    }

    pub fn handle(&mut self, input: Input) {
        self.step(|core, now| core.handle(input, now));
    }

    /// Makes a request of the core. What it withdraws is withdrawn when this returns.
    pub fn change<T>(&mut self, request: impl FnOnce(&mut Core) -> T) -> T {
        self.step(|core, now| request(core.at(now)))
    }

    /// Everything that the log says of one event, on this thread, is in the span of its number.
    fn step<T>(&mut self, step: impl FnOnce(&mut Core, Timestamp) -> T) -> T {
        self.events += 1;
        let (_span, began, now) =
            (tracing::info_span!("event", n = self.events).entered(), Instant::now(), self.now());
        if self.story.is_some() {
            self.core.set_real_time(self.federation.now());
        }
        let answer = step(&mut self.core, now);
        self.supervisor.begin(began);
        while let Some(output) = self.core.poll_output() {
            self.carry_out(output);
        }
        self.supervisor.flush();
        answer
    }

    fn carry_out(&mut self, output: Output) {
        if !matches!(output, Output::Want(_) | Output::Drop(_)) {
            self.supervisor.flush();
        }
        match output {
            Output::Configure(slice) => {
                self.supervisor.configure(self.core.slice(), &slice);
                self.location.configure(&slice);
                self.frontends.iter_mut().for_each(|frontend| frontend.configure(&slice));
            }
            Output::Drop(key) => self.supervisor.drop(key),
            Output::Want(resource) => self.supervisor.want(resource),
            Output::Settled => self.supervisor.settle(),
            Output::Show { outer, .. } => self.show(&outer),
            Output::Share { outer, key, value } => self.federation.share(&outer, &key, value),
            Output::Signal { outer, to, topic, bytes } => self.federation.signal(&outer, &to, topic, bytes),
            Output::Lookup(lookup) => self.location.look_up(lookup),
            Output::Disconnect(capability) => drop(self.endings.remove(&capability)),
            Output::Audit(line) => self.disk.audit(line),
            Output::News(happening) => {
                if matches!(happening.news, News::Edit { .. } | News::Reloaded) {
                    (self.snapshot, self.shapes) = (None, None);
                }
                if matches!(happening.news, News::Reloaded) {
                    // Federation starts an outer name afresh when its members change.
                    self.core.slice().outers.iter().for_each(|outer| self.show(&outer.name));
                }
                drop(self.news.send(happening));
            }
            Output::Store(batch) => self.disk.write(batch),
        }
    }

    fn show(&self, outer: &str) {
        self.federation.show(outer, self.core.shown(outer).cloned().unwrap_or_default());
    }

    fn on_federation(&mut self, event: federation::Event) {
        use federation::Event;
        self.supervisor.on_federation(&event);
        if let Event::Live { outer, member, .. } | Event::Gone { outer, member } = &event {
            let revision = if let Event::Live { revision, .. } = event { Some(revision) } else { None };
            self.handle(Input::Sensing(Sensing::Link {
                outer: outer.clone(),
                member: member.clone(),
                revision,
            }));
        }
        self.new_peer |= matches!(event, Event::Live { .. });
        self.handle(match event {
            Event::Slice(slice) => Input::Slice(slice),
            Event::View { outer, member, entries } => Input::View { outer, member, entries },
            Event::Shared { outer, entries } => Input::Shared { outer, entries },
            Event::Live { outer, member, .. } => Input::Peer { outer, member, live: true },
            Event::Gone { outer, member } => Input::Peer { outer, member, live: false },
            Event::Time { .. } if self.story.is_some() => return,
            Event::Time { trusted } => Input::Clock { trusted },
            Event::Degraded(fault) => Input::Degraded { part: "mesh.redb".to_owned(), fault },
            Event::Revoked => Input::Revoked,
            Event::Signal { outer, from, topic, bytes } if SIGNAL_TOPICS.contains(&topic) => {
                Input::Sensing(Sensing::Signal { outer, from, topic, bytes })
            }
            Event::Signal { .. } => return,
        });
    }

    fn on_location(&mut self, event: location::Event) {
        match event {
            location::Event::Sensing(sensing) => self.handle(Input::Sensing(sensing)),
            location::Event::Message { source, message, reply } => {
                let outcome = self.change(|core| core.receive(&source, &message));
                drop(reply.send(Receipt { outcome, stored: Box::pin(self.synced()) }));
            }
        }
    }

    fn on_room(&mut self, event: room::Event) {
        self.handle(match event {
            room::Event::Discovered(room::Device { mac, declared, label, addresses, hostname, services }) => {
                let offers = services.iter().map(ToString::to_string).collect();
                Input::Discovered(Discovered { mac, declared, label, addresses, hostname, offers })
            }
            room::Event::Lost { mac, .. } => Input::Lost { mac },
        });
    }

    fn on_resource(&mut self, event: supervisor::Event) {
        for input in self.supervisor.notice(event) {
            self.handle(input);
        }
    }

    /// Resolves once all that the core has asked to have stored is durable.
    pub fn synced(&self) -> impl Future<Output = Result<()>> + use<> {
        self.disk.synced()
    }

    pub fn watch(&self) -> broadcast::Receiver<Happening> {
        self.news.subscribe()
    }

    /// What closes when the capability with this name ends.
    pub fn ending(&mut self, capability: &str) -> watch::Receiver<()> {
        self.endings.entry(capability.to_owned()).or_default().subscribe()
    }

    pub fn federation(&self) -> Federation {
        self.federation.clone()
    }

    pub fn snapshot(&mut self) -> Arc<Snapshot> {
        let copy = || Arc::new(Snapshot { graph: self.core.graph().clone(), shapes: OnceLock::new() });
        self.snapshot.get_or_insert_with(copy).clone()
    }

    pub fn query(&mut self, query: &geometry::Query) -> Result<geometry::Answer> {
        let graph = self.core.graph();
        Ok(self.shapes.get_or_insert_with(|| geometry::Index::new(graph)).answer(graph, query)?)
    }

    pub fn guest(&self, request: &str) -> Result<String> {
        let call = serde_json::from_str(request).context("the request about guests cannot be read")?;
        ensure!(
            !self.is_revoked() || !matches!(call, GuestCall::Add { .. }),
            "this agent is revoked, and lets nobody in"
        );
        self.supervisor.apertures().guest(call, |crossing| self.disk.audit(crossing.line(self.now())))
    }

    pub fn status(&self) -> Status {
        let (apertures, engine) = (self.supervisor.apertures().status(), self.engine());
        let holding =
            engine.program().rules().filter(|(rule, kind)| *kind == RuleKind::Hold && engine.holds(rule));
        let mut status = Status {
            place: self.slice().place.clone(),
            name: self.slice().name.clone(),
            federation: federation::Status { warnings: self.warnings(), ..self.federation.status() },
            room: self.supervisor.room().status(),
            apertures: apertures.apertures,
            guests: apertures.guests,
            sources: self.location.describe(self.sources()),
            services: self.supervisor.services(),
            people: self.headcount(),
            holds: holding.map(|(rule, _)| rule.to_owned()).collect(),
            effects: self.effects().cloned().collect(),
            alarms: engine.alarms(),
            doubts: self.doubts(),
            deadline: self.poll_timeout(),
            console: None,
        };
        status.federation.warnings.extend(self.undecided());
        self.frontends.iter().for_each(|frontend| frontend.describe(&mut status));
        status
    }

    fn warnings(&self) -> Vec<Warning> {
        let disk = self
            .disk
            .failure()
            .map(|cause| Warning::new(cause, "until then, changes are in force but not stored"));
        let mesh = self.federation.status();
        (disk.into_iter().chain(self.core.warnings()).chain(mesh.warnings))
            .chain(self.location.warnings())
            .chain(self.frontends.iter().filter_map(|frontend| frontend.warning()))
            .chain(self.supervisor.warnings(self.slice(), mesh.key.is_some(), self.now()))
            .collect()
    }

    pub fn take_new_peer(&mut self) -> bool {
        std::mem::take(&mut self.new_peer)
    }

    /// Tells the core, and so the parent, if the agent's health has changed.
    pub fn check_health(&mut self) {
        // That a building's agent is no wall is worth saying, and is no fault.
        let expected = usize::from(
            self.supervisor.room().status().wall == Wall::None && self.slice().agent.lan.is_none(),
        );
        let healthy = self.warnings().len() <= expected;
        if std::mem::replace(&mut self.healthy, healthy) != healthy {
            self.handle(Input::Health(healthy));
        }
    }
}

/// A store that cannot be used is left as it is. The core then runs the room on what could be read, and grants nothing.
fn start_core(
    slice: Slice,
    (now, clock_trusted): (Timestamp, bool),
    path: &Path,
    store: Result<Store>,
    records: &Records,
    sensors: &Sensors,
) -> Result<(Core, Identity, Result<Store>)> {
    let stored = read_under::<Identity>(records, IDENTITY).map(|mut all| all.remove(""));
    let (identity, store) = match stored {
        Ok(identity) => (identity.map_or_else(Identity::generate, Ok)?, store),
        Err(cause) => (Identity::generate()?, Err(store::damaged(path, cause))),
    };
    let place = slice.place.clone();
    let known = Sensors { has_forgotten: store.is_err() || sensors.has_forgotten, ..sensors.clone() };
    let start =
        Start { slice, records, clock_trusted, fingerprint: identity.fingerprint(), sensors: Some(known) };
    match Core::start(start, now) {
        Ok(mut core) => {
            let remedy = "the agent stores nothing until it is restarted";
            let fault = store.as_ref().err().map(|cause| Warning::new(format!("{cause:#}"), remedy));
            core.handle(Input::Degraded { part: "facts.redb".to_owned(), fault }, now);
            Ok((core, identity, store))
        }
        Err(Unstarted::Damaged { cause, slice }) => start_core(
            *slice,
            (now, clock_trusted),
            path,
            Err(store::damaged(path, cause)),
            &Records::new(),
            sensors,
        ),
        Err(Unstarted::Elsewhere(other)) => {
            bail!("{} holds the facts of {other}, not {place}. Choose another `--state`", path.display())
        }
        Err(Unstarted::Slice(faults)) => Err(faults.into()),
    }
}
