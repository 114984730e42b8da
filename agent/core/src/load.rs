//! Starting, and taking a new topology: the graph is made afresh from all that is known, and only differences go out.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bifrost_bigraph::{Edit, Graph};
use bifrost_rules::{Doubt, Engine, Memory, Program, Restart};
use bifrost_source::Diagnostics;
use bifrost_topology::{Person, Slice};
use jiff::Timestamp;

use crate::capabilities::Capabilities;
use crate::doubt::Cause;
use crate::facts::Facts;
use crate::handover::Handover;
use crate::heads::{Change, Heads};
use crate::location::{Sensors, Tracker};
use crate::memory;
use crate::output::Output;
use crate::presence::Presence;
use crate::reactions::Reactions;
use crate::readings::Readings;
use crate::records::{Records, read_under};
use crate::report::{Backup, News, Restored};
use crate::state::{Core, OWN_FAULT};

/// The record that says whose facts a store holds.
const PLACE: &str = "place";

/// What a core starts from.
pub struct Start<'a> {
    /// The topology, as far as it concerns this agent.
    pub slice: Slice,
    /// All that earlier runs asked to have stored.
    pub records: &'a Records,
    /// Whether the time can be trusted.
    pub clock_trusted: bool,
    /// That of the certificate which the agent shows to programs. Each token pins it.
    pub fingerprint: String,
    /// With None it runs no source and expects nothing of Home Assistant, as in a story.
    pub sensors: Option<Sensors>,
}

/// Why a core did not start.
#[derive(Debug, thiserror::Error)]
pub enum Unstarted {
    /// The slice does not load.
    #[error(transparent)]
    Slice(#[from] Diagnostics),
    /// A record makes no sense.
    #[error("{cause:#}")]
    Damaged {
        /// What is wrong with it.
        cause: anyhow::Error,
        /// The slice that was given, for a start without the records.
        slice: Box<Slice>,
    },
    /// The records are those of the agent of this other place.
    #[error("the stored facts are those of {0}")]
    Elsewhere(String),
}

impl Core {
    /// Settles the rules on all that was stored. No source is alive yet, and no member is live.
    pub fn start(start: Start, now: Timestamp) -> Result<Self, Unstarted> {
        let Start { mut slice, records, clock_trusted, fingerprint, sensors } = start;
        let (program, base, lean) = compile(&mut slice)?;
        let stored = || -> Result<(Self, Memory, Option<String>)> {
            let mut core = Self {
                now,
                untrusted_since: (!clock_trusted).then_some(now),
                slice: lean,
                engine: Engine::new(program.clone(), Graph::new(program.controls().clone()), now).0,
                facts: Facts::load(base, records)?,
                presence: Presence::load(records)?,
                heads: Heads::load(records)?,
                reactions: Reactions::load(records)?,
                handover: Handover::load(records)?,
                capabilities: Capabilities::load(records, fingerprint)?,
                healthy: true,
                revoked: false,
                devices: Default::default(),
                readings: Readings::load(records)?,
                tracker: None,
                sensed: Default::default(),
                views: Default::default(),
                doubts: Default::default(),
                watching: Default::default(),
                faults: Default::default(),
                effects: Default::default(),
                apertures: Default::default(),
                services: Default::default(),
                names: Default::default(),
                shown: Default::default(),
                resources: Default::default(),
                tunnels: Default::default(),
                outbox: Default::default(),
            };
            if let Some(sensors) = &sensors {
                let (graph, held) = (core.facts.base().clone(), core.held_from_sources());
                core.tracker = Some(Tracker::start(sensors, &slice, graph, records, held, now)?.into());
            }
            let memory = memory::load(records, &mut core.outbox.batch)?;
            Ok((core, memory, read_under(records, PLACE)?.remove("")))
        };
        let (mut core, memory, place) = match stored() {
            Ok(stored) => stored,
            Err(cause) => return Err(Unstarted::Damaged { cause, slice: slice.into() }),
        };
        match place {
            Some(place) if place != slice.place => return Err(Unstarted::Elsewhere(place)),
            Some(_) => {}
            None => core.outbox.batch.put(PLACE, &slice.place),
        }
        core.outbox.ready.push_back(Output::Configure(slice.into()));
        // They may have left while nothing listened. So they make no quorum, and no absence either.
        for (name, _) in core.presence.people().iter().filter(|(_, sighting)| sighting.source.is_some()) {
            core.doubts.set(Doubt::Presence(Person::id(name).into()), Cause::Restart, true, now);
        }
        core.rebuild(program, memory);
        core.follow_tracker();
        Ok(core)
    }

    pub(crate) fn take_slice(&mut self, mut slice: Slice) {
        let (program, base, lean) = match compile(&mut slice) {
            Ok(compiled) => compiled,
            Err(faults) => return self.fail(format!("the new topology does not load here: {faults}")),
        };
        tracing::info!("running a new version of the topology");
        let before = std::mem::replace(&mut self.slice, lean);
        self.views.configure(&self.slice);
        self.facts.replace(base.into(), &self.facts.edits(), &mut self.outbox.batch);
        self.tracker.iter_mut().for_each(|tracker| tracker.configure(&slice, self.facts.base().clone()));
        self.outbox.ready.push_back(Output::Configure(slice.into()));
        self.rebuild(program, self.engine.memory());
        self.claim_former_strangers(&before);
        self.follow_tracker();
    }

    /// Someone who is given a record while they are here is handed over from then on. Otherwise they would
    /// still make a quorum here after walking to another room.
    fn claim_former_strangers(&mut self, before: &Slice) {
        let is_new =
            |name: &String| self.slice.people.contains_key(name) && !before.people.contains_key(name);
        let former = self.people().iter().filter(|(name, _)| is_new(name));
        let (former, mut moved) =
            (Vec::from_iter(former.map(|(name, at)| (name.clone(), at.clone()))), Vec::new());
        for (name, sighting) in former {
            if !self.handover.is_superseded(&self.slice, &name, sighting.time) {
                self.handover.claim(&self.slice, &name, sighting.time, false, &mut self.outbox.batch);
                self.presence.enter(&name, sighting, false, &mut self.outbox.batch);
            } else if !sighting.undated {
                moved.push(name);
            }
        }
        self.depart(&moved);
    }

    /// The declared facts, for [`Self::restore`].
    pub fn backup(&self) -> Backup {
        let (name, edits) = (self.slice.name.clone(), self.facts.edits());
        Backup { format: Backup::FORMAT, name, edits, memory: self.engine.memory() }
    }

    /// Replaces the declared facts.
    pub fn restore(&mut self, backup: Backup) -> Result<Restored> {
        ensure!(
            backup.format == Backup::FORMAT,
            "the backup has format {}. Upgrade Bifröst to read it",
            backup.format
        );
        ensure!(
            backup.name == self.slice.name,
            "the backup is of {}, and this agent is {}",
            backup.name,
            self.slice.name
        );
        let mut trial = Graph::clone(self.facts.base());
        backup.edits.iter().for_each(|edit| drop(trial.apply(edit)));
        let intact = trial.find(&self.slice.node).is_some_and(|place| trial.parent(place).is_none());
        // A node with such an id would keep a later sighting out of the graph.
        let reserved =
            |edit: &Edit| ["person:", "head:", "mac:"].iter().any(|kind| edit.id().starts_with(kind));
        ensure!(
            intact && !backup.edits.iter().any(reserved),
            "the backup changes what only the topology or a sighting may"
        );
        let skipped = self.facts.replace(self.facts.base().clone(), &backup.edits, &mut self.outbox.batch);
        memory::store(backup.memory.changes_since(&self.engine.memory()), &mut self.outbox.batch);
        self.rebuild(self.engine.program().clone(), backup.memory);
        Ok(Restored { restored: backup.edits.len() - skipped, skipped })
    }

    /// All that is known is in the graph before the first rule fires, and each rule goes on where it was.
    fn rebuild(&mut self, program: Program, memory: Memory) {
        let (program, slice) = (self.with_submitted(program), self.slice.clone());
        self.faults.remove(OWN_FAULT);
        let mut observed = self.populate_people();
        observed.extend(self.populate_readings());
        let graph = self.facts.graph();
        observed.extend(self.devices.populate(&slice));
        observed.extend(self.views.populate(graph, &slice));
        observed.extend(self.sensed.iter().map(|((id, key), value)| Edit::set(id, key, value.clone())));
        observed.extend(self.reactions.all());
        self.doubt_places();

        let (doubts, progress) = (self.doubts.take_all(), self.engine.progress());
        let restart = Restart {
            memory,
            observed,
            doubts: doubts.clone(),
            progress,
            clock_untrusted: !self.trusts_clock(),
        };
        let mut outcome;
        (self.engine, outcome) = Engine::restore(program, self.facts.graph().clone(), restart, self.now);
        doubts.iter().for_each(|doubt| self.explain_doubt(doubt));
        let graph = self.engine.graph();
        self.names.touch_all(graph, &slice);
        self.devices.touch_all(graph);
        self.apertures.forget();
        self.shown.configure(graph, &slice);
        self.shown.set_health(&slice, self.healthy);
        self.handover.configure(&slice, self.presence.people().keys());
        self.announce(News::Reloaded);

        if self.faults.is_empty() {
            self.effects.kept.clear();
        }
        outcome.ended = std::mem::take(&mut self.effects.asked).into_iter().collect();
        self.follow(outcome);
        self.reconsider_all();
        let is_left_out = |id: &str| self.graph().find(id).is_none() && !self.reactions.is_removed(id);
        if let Some(name) = self.people().keys().find(|name| is_left_out(&Person::id(name))) {
            self.fail(format!("{name} is here, and cannot be put in the graph"));
        }
    }

    /// The edits that put everyone into the declared graph. Whoever has lost their place stays, in one around it.
    fn populate_people(&mut self) -> Vec<Edit> {
        let (slice, mut edits) = (self.slice.clone(), Vec::new());
        // A record may have come since, with its own spelling of a name.
        let respelt = self.people().keys().filter_map(|name| Some((name.clone(), slice.record(name)?.0)));
        for (name, known) in respelt.filter(|(name, known)| name != known).collect::<Vec<_>>() {
            let (id, batch) = (Person::id(&name), &mut self.outbox.batch);
            let Some((sighting, amended)) = self.presence.leave(&name, batch) else { continue };
            self.presence.enter(known, sighting, false, batch);
            amended.into_iter().for_each(|(key, value)| self.presence.amend(known, &key, Some(value), batch));
            self.reactions.forget(&id, batch, |_| true);
            self.doubts.end(
                |doubt, _| matches!(doubt, Doubt::Presence(it) | Doubt::Reading(it, _) if *it == id),
                self.now,
            );
        }
        let names: Vec<String> = self.people().keys().cloned().collect();
        for name in &names {
            let place =
                self.facts.around(&self.people()[name].place).next().unwrap_or(&slice.node).to_owned();
            edits.push(Edit::Add(self.presence.node(self.facts.graph(), &slice, name, &place, self.now)));
            self.presence.change(name, &mut self.outbox.batch, |sighting| sighting.place = place);
        }
        let places = self.heads.index(&self.facts, &self.presence);
        self.recount(&Vec::from_iter(places.iter().map(String::as_str)), Change::Other);
        names.iter().for_each(|name| drop(self.review(name)));
        edits.into_iter().chain(self.heads.populate()).collect()
    }

    /// Works out again which places, and which of members' readings, are in doubt. A doubt that goes on keeps the time at which it began.
    fn doubt_places(&mut self) {
        let slice = self.slice.clone();
        let mut standing =
            Vec::from_iter((!self.faults.is_empty()).then(|| (slice.node.clone(), Cause::Fault)));
        for (place, sources) in &slice.requires {
            let silent = sources.iter().filter(|source| !self.watching.contains(*source));
            standing.extend(silent.map(|source| (place.clone(), Cause::Silent(source.clone()))));
        }
        for outer in &slice.outers {
            let doubts =
                outer.members.iter().flat_map(|member| self.views.doubts(&slice, outer, &member.place));
            standing.extend(doubts.filter_map(|(id, cause, stands)| stands.then_some((id, cause))));
        }
        let mut standing =
            BTreeSet::from_iter(standing.into_iter().map(|(id, cause)| (Doubt::Place(id.into()), cause)));
        for outer in &slice.outers {
            standing.extend(
                outer.members.iter().flat_map(|member| self.views.withheld(&slice, outer, &member.place)),
            );
        }
        let is_ours = |doubt: &Doubt, cause: &Cause| {
            matches!((doubt, cause), (Doubt::Place(_), _) | (_, Cause::Child(_) | Cause::Peer(_)))
        };
        self.doubts.end(
            |doubt, cause| is_ours(doubt, cause) && !standing.contains(&(doubt.clone(), cause.clone())),
            self.now,
        );
        standing.into_iter().for_each(|(doubt, cause)| self.doubt(doubt, cause, true));
    }
}

/// A slice's rules, its declared graph, and the rest of it as the core keeps it.
fn compile(slice: &mut Slice) -> Result<(Program, Graph, Arc<Slice>), Diagnostics> {
    let program = slice.program()?;
    let base = slice.declared_graph(&program)?;
    let graphs = (std::mem::take(&mut slice.graph), std::mem::take(&mut slice.sources.places));
    let mut lean = slice.clone();
    (slice.graph, slice.sources.places) = graphs;
    lean.devices.sort_by(|one, other| one.id.cmp(&other.id));
    Ok((program, base, lean.into()))
}
