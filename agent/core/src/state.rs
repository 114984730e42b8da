//! All that a core knows, and the ways to read it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bifrost_bigraph::{Graph, NodeId, Value};
use bifrost_rules::{Doubt, Effect, Engine};
use bifrost_sync::Entries;
use bifrost_topology::Slice;
use bifrost_topology::view::Origin;
use jiff::Timestamp;

use crate::apertures::Apertures;
use crate::audit::Crossing;
use crate::capabilities::Capabilities;
use crate::devices::Devices;
use crate::doubt::{Cause, Doubts};
use crate::facts::Facts;
use crate::handover::Handover;
use crate::heads::Heads;
use crate::location::Tracker;
use crate::naming::Names;
use crate::output::Output;
use crate::presence::{Presence, Sighting};
use crate::reactions::Reactions;
use crate::readings::Readings;
use crate::records::Batch;
use crate::report::{Happening, News, Warning};
use crate::resource::{Key, Resource};
use crate::services::Services;
use crate::shown::Shown;
use crate::views::Views;

/// The key, among a core's faults, of one that it found itself. A new topology ends it.
pub const OWN_FAULT: &str = "";

/// One agent's graph under its rules. The same inputs at the same times always give the same outputs.
#[derive(Clone)]
pub struct Core {
    pub(crate) now: Timestamp,
    /// Since when the time has not been trusted. None while it is.
    pub(crate) untrusted_since: Option<Timestamp>,
    /// Without its graph and its sources' places, which `facts` and `tracker` hold in far less memory.
    pub(crate) slice: Arc<Slice>,
    pub(crate) engine: Engine,

    // What the graph is made from.
    pub(crate) facts: Facts,
    pub(crate) presence: Presence,
    pub(crate) heads: Heads,
    pub(crate) reactions: Reactions,
    pub(crate) devices: Devices,
    pub(crate) readings: Readings,
    /// Properties that were observed directly, by node and key.
    pub(crate) sensed: BTreeMap<(String, String), Value>,
    pub(crate) views: Views,
    pub(crate) doubts: Doubts,
    /// The sources of location that are alive.
    pub(crate) watching: BTreeSet<String>,
    /// None in a story, whose sightings and readings are plain inputs.
    pub(crate) tracker: Option<Box<Tracker>>,
    pub(crate) handover: Handover,
    pub(crate) capabilities: Capabilities,

    // How the agent itself stands.
    /// Why the core cannot go on, by the part that says so. While there is a reason, nothing is granted.
    pub(crate) faults: BTreeMap<String, Warning>,
    pub(crate) healthy: bool,
    pub(crate) revoked: bool,

    // What follows from the graph.
    pub(crate) effects: Effects,
    pub(crate) apertures: Apertures,
    pub(crate) services: Services,
    pub(crate) names: Names,
    pub(crate) shown: Shown,
    /// The resources that were last asked for, but for names.
    pub(crate) resources: BTreeMap<Key, Resource>,
    /// The open tunnels, by outer name and member, with the rules that opened each.
    pub(crate) tunnels: BTreeMap<(String, String), Vec<String>>,

    pub(crate) outbox: Outbox,
}

#[derive(Clone, Default)]
pub struct Effects {
    /// What the rules want.
    pub asked: BTreeSet<Effect>,
    /// Protections that only a fault has made the rules stop wanting. They last as long as it does.
    pub kept: BTreeSet<Effect>,
    /// What the agent acts on.
    pub in_force: BTreeSet<Effect>,
    /// Those that are asked for and start or name a service. They depend on the names in the graph.
    pub naming: BTreeSet<Effect>,
    /// Those that expose a name outside.
    pub exposing: BTreeMap<Effect, Exposure>,
}

#[derive(Clone)]
pub struct Exposure {
    /// The id of the node that has the name, if one does.
    pub node: Option<String>,
    /// The rules that the audit log gives for it.
    pub rules: Vec<String>,
}

/// What the caller has yet to be given.
#[derive(Clone, Default)]
pub struct Outbox {
    pub ready: VecDeque<Output>,
    /// Whether what an aperture carries may have changed.
    pub apertures: bool,
    /// The effects whose exposed names may have.
    pub exposures: BTreeSet<Effect>,
    /// The effects whose calls to devices may have.
    pub calls: BTreeSet<Effect>,
    pub settled: bool,
    /// These come after all resources and views.
    pub later: Vec<Output>,
    pub batch: Batch,
}

impl Core {
    /// The slice in force. Its `graph` is empty: see [`Self::graph`].
    pub fn slice(&self) -> &Arc<Slice> {
        &self.slice
    }

    /// The rules, running over the graph.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The graph, with all that has been seen and that rules have done.
    pub fn graph(&self) -> &Graph {
        self.engine.graph()
    }

    /// The last time that it was given.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// Whether the time can be trusted.
    pub fn trusts_clock(&self) -> bool {
        self.untrusted_since.is_none()
    }

    /// Everyone on record here, by name.
    pub fn people(&self) -> &BTreeMap<String, Sighting> {
        self.presence.people()
    }

    /// The effects that the agent acts on, in order.
    pub fn effects(&self) -> impl Iterator<Item = &Effect> {
        self.effects.in_force.iter()
    }

    /// How many people are in its place, named or not.
    pub fn headcount(&self) -> usize {
        let graph = self.graph();
        let people =
            graph.controls().control("Person").into_iter().flat_map(|person| graph.instances(person));
        people.filter(|person| Origin::of(graph, *person).is_near()).count()
    }

    /// All that it shows across an outer name, as of the last [`Output::Show`].
    pub fn shown(&self, outer: &str) -> Option<&Entries> {
        self.shown.entries(outer)
    }

    /// Whether its key is revoked.
    pub fn is_revoked(&self) -> bool {
        self.revoked
    }

    /// A node's path from the top of the site.
    pub(crate) fn path(&self, graph: &Graph, node: NodeId) -> String {
        let path = graph.path(node);
        format!("{}{}", self.slice.place, path.find('/').map_or("", |below| &path[below..]))
    }

    /// Says whether `cause` puts something in doubt. The rules learn of it with the next observation.
    pub(crate) fn doubt(&mut self, doubt: Doubt, cause: Cause, stands: bool) {
        self.doubts.set(doubt, cause, stands, self.now);
    }

    pub(crate) fn announce(&mut self, news: News) {
        self.outbox.later.push(Output::News(Happening { time: self.now, news }));
    }

    /// Adds a line to the audit log.
    pub(crate) fn audit(&mut self, crossing: &Crossing) {
        self.outbox.later.push(Output::Audit(crossing.line(self.now)));
    }
}
