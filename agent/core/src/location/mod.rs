//! Live location: from a sensor's message to the graph of the agent whose place it is about.
//!
//! A `Pipeline` judges the messages of the sources that run here, and holds the record of whom they have seen.
//! A `Relay` takes its changes, and those that come from the parent, and parts them between this agent's graph and
//! its children. Whatever cannot be delivered makes its source count as silent there.

mod feed;
mod message;
mod owntracks;
mod pipeline;
mod placing;
mod relay;
mod signals;
mod view;
mod whereabouts;

use std::collections::BTreeSet;
use std::sync::Arc;

use bifrost_bigraph::Graph;
use bifrost_topology::Slice;
use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;

pub use self::message::{Message, Refusal};
pub use self::pipeline::Lookup;
use self::pipeline::{Memory, Pipeline};
use self::relay::{Outbox, Relay};
pub use self::signals::TOPICS;
use self::signals::later;
pub use self::view::{Change, Count, Entry, Sighting, Subject, Views};
use crate::records::Records;
use crate::report::{SourceStatus, Warning};

const TICK: SignedDuration = SignedDuration::from_secs(1);
/// A tick that comes this much too early or too late shows that the clock has stepped.
const STEP: SignedDuration = SignedDuration::from_secs(5);

/// What a core with real sensors starts from, beside its records.
#[derive(Clone, Default)]
pub struct Sensors {
    /// What the first release kept in `location.json`.
    pub legacy: Option<Vec<u8>>,
    /// Whether the records could not be read, so that visitors whom its sources saw may be forgotten.
    pub has_forgotten: bool,
    /// The real time, if the core is given a story's. Heartbeats go by it, and nothing is expected of Home Assistant.
    pub real_time: Option<Timestamp>,
}

impl Sensors {
    /// Whether `legacy` can be read, and so is of no more use once the first batch is stored.
    pub fn migrates(&self) -> bool {
        self.legacy_views().is_some()
    }

    fn legacy_views(&self) -> Option<Views> {
        serde_json::from_slice::<Legacy>(self.legacy.as_ref()?)
            .ok()
            .filter(|it| it.format == 1)
            .map(|it| it.seen)
    }
}

/// The part of `location.json` that the records lack.
#[derive(Deserialize)]
struct Legacy {
    format: u32,
    seen: Views,
}

#[derive(Clone)]
pub struct Tracker {
    pub pipeline: Pipeline,
    pub relay: Relay,
    /// What has been taken off the record, of which the relay has yet to be told.
    pub to_clear: Vec<Subject>,
    pub real_time: Option<Timestamp>,
    next_tick: Timestamp,
    is_legacy_lost: bool,
}

impl Tracker {
    /// `held` is what the graph has from each source.
    pub fn start(
        sensors: &Sensors,
        slice: &Slice,
        graph: Arc<Graph>,
        records: &Records,
        held: Views,
        now: Timestamp,
    ) -> anyhow::Result<Self> {
        let (real_time, now) = (sensors.real_time, sensors.real_time.unwrap_or(now));
        let legacy = sensors.legacy_views();
        let is_legacy_lost = sensors.legacy.is_some() && legacy.is_none();
        let (mut pipeline, mut relay) = (Pipeline::default(), Relay::load(records)?);
        pipeline.configure(&slice.sources);
        pipeline.restore(Memory::load(records)?, &[&held, &legacy.unwrap_or_default()], now);
        relay.restore(held, sensors.has_forgotten);
        relay.configure(slice, graph, pipeline.views());
        Ok(Self {
            pipeline,
            relay,
            to_clear: Vec::new(),
            real_time,
            next_tick: later(now, TICK),
            is_legacy_lost,
        })
    }

    pub fn configure(&mut self, slice: &Slice, graph: Arc<Graph>) {
        self.pipeline.configure(&slice.sources);
        self.relay.configure(slice, graph, self.pipeline.views());
    }

    /// The time that sources go by, when the core's is `now`.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        self.real_time.unwrap_or(now)
    }

    pub fn poll_timeout(&self) -> Option<Timestamp> {
        (self.relay.is_in_use() && self.real_time.is_none()).then_some(self.next_tick)
    }

    /// Does what has fallen due. False if nothing had.
    pub fn advance(&mut self, now: Timestamp) -> bool {
        let late = now.duration_since(self.next_tick);
        if late.abs() > STEP {
            // Or the agent was stalled. Either way nothing watched for that long, so nobody may lapse for it.
            self.pipeline.clock_stepped(late, now);
            self.relay.clock_stepped(late);
        } else if late.is_negative() {
            return false;
        }
        self.next_tick = later(now, TICK);
        self.pipeline.tick(now);
        self.relay.tick(now);
        true
    }

    /// All that follows from what the two have been given since the last call.
    pub fn poll(&mut self, now: Timestamp) -> Outbox {
        loop {
            let changes = self.pipeline.poll(self.relay.batch());
            self.relay.apply(changes);
            // A clearance makes the pipeline drop what it covers or tell it afresh, so none comes round twice.
            let clearances = self.relay.take_clearances();
            if clearances.is_empty() {
                return self.relay.poll(now);
            }
            clearances.iter().for_each(|clearance| self.pipeline.clear(clearance, now));
        }
    }

    /// `watching` names the sources that are alive for this agent's places.
    pub fn status(&self, slice: &Slice, watching: &BTreeSet<String>) -> Vec<SourceStatus> {
        let status = |name: &String| {
            let feed = self.pipeline.feed(name);
            SourceStatus {
                name: name.clone(),
                alive: watching.contains(name),
                accepted: feed.map_or(0, |feed| feed.accepted),
                refused: feed.map(|feed| feed.refused.clone()).unwrap_or_default(),
                unknown: feed.into_iter().flat_map(|feed| feed.unknown.clone()).collect(),
            }
        };
        slice.sources.trusted.keys().map(status).collect()
    }

    pub fn warnings(&self, slice: &Slice, watching: &BTreeSet<String>) -> Vec<Warning> {
        let mut warnings = Vec::from_iter(self.pipeline.warnings().chain(self.relay.warnings()));
        warnings.extend(self.is_legacy_lost.then(|| {
            let problem =
                "location.json could not be read, so visitors in the places of agents below may be forgotten";
            Warning::new(problem, "check who is there, then delete that file and restart the agent")
        }));
        for name in slice.sources.trusted.keys() {
            let feed = self.pipeline.feed(name);
            let sensors = feed.into_iter().flat_map(|feed| feed.sensors());
            let silent: Vec<_> =
                sensors.filter(|(.., is_silent)| *is_silent).map(|(it, ..)| it.as_str()).collect();
            let is_required = || slice.requires.values().flatten().any(|required| required == name);
            let problem = match silent[..] {
                [] if watching.contains(name) || !is_required() => None,
                [] => Some(format!("source {name} is silent, so no absence holds where it is required")),
                _ => Some(format!("source {name} hears nothing from {}", silent.join(", "))),
            };
            let remedy =
                "check its power and network, that it sends heartbeats, and `refused` in `status --json`";
            warnings.extend(problem.map(|problem| Warning::new(problem, remedy)));
            if let Some(feed) =
                feed.filter(|it| !it.unknown.is_empty() && (!it.has_known || !silent.is_empty()))
            {
                let unknown = Vec::from_iter(feed.unknown.iter().map(String::as_str)).join(", ");
                let problem = format!("source {name} hears names that it does not know: {unknown}");
                warnings.push(Warning::new(
                    problem,
                    "spell them so in its `sensors` or `people`, if they are meant",
                ));
            }
        }
        warnings
    }
}
