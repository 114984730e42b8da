//! The places that an agent's sources are trusted for, and which of them a fix is in.

use bifrost_bigraph::{
    Controls, Graph, GraphFile, NodeId,
    geometry::{Index, Levels},
};
use bifrost_topology::sources::Source;

use super::message::Fix;
use super::owntracks::region_name;

/// Metres: about what a phone manages indoors. A fix of unknown accuracy is taken to be no better.
const USUAL_ACCURACY: f64 = 100.0;

#[derive(Default)]
pub(super) struct Places {
    pub graph: Graph,
    index: Index,
}

impl Places {
    pub fn new(file: &GraphFile) -> Result<Self, bifrost_bigraph::Errors> {
        let graph = Graph::from_file(file, Controls::builtin())?;
        Ok(Self { index: Index::new(&graph), graph })
    }

    /// The place, and then those around it.
    pub fn outwards(&self, place: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(place), |place| self.graph.parent(*place))
    }

    pub fn is_within(&self, place: NodeId, outer: NodeId) -> bool {
        self.outwards(place).any(|place| place == outer)
    }

    /// `source` is a feed's, whose places are in order.
    pub fn is_trusted(&self, place: NodeId, source: &Source) -> bool {
        let mut ids = self.outwards(place).map(|place| self.graph.id(place));
        ids.any(|id| source.places.binary_search_by(|it| it.as_str().cmp(id)).is_ok())
    }

    /// Whether someone here would count towards a room's quorum.
    pub fn is_in_room(&self, place: NodeId) -> bool {
        self.outwards(place).any(|place| self.graph.is_a(place, "Room"))
    }

    /// The path of the agent that owns a place.
    pub fn agent(&self, place: NodeId) -> &str {
        self.outwards(place).find_map(|place| self.graph.prop(place, "agent")?.as_str()).unwrap_or_default()
    }

    /// The same for a place's id.
    pub fn agent_of(&self, id: &str) -> &str {
        self.graph.find(id).map_or("", |place| self.agent(place))
    }

    /// Whether only a geocoder can put a fix here. Where the map has a shape, it has already said no.
    pub fn needs_lookup(&self, place: NodeId) -> bool {
        self.graph.prop(place, "geom").is_none() && !self.is_in_room(place)
    }

    pub fn sensor(&self, source: &Source, name: &str) -> Option<NodeId> {
        self.graph.find(source.sensors.get(name)?)
    }

    /// The place of a phone's region: as the source says, or else the only one of its name.
    pub fn region(&self, source: &Source, name: &str) -> Option<NodeId> {
        let namesake = || <[_; 1]>::try_from(self.graph.named(region_name(name))).ok().map(|[place]| place);
        let declared = self.sensor(source, name).or_else(|| self.sensor(source, region_name(name)));
        declared.or_else(namesake).filter(|place| self.is_trusted(*place, source))
    }

    /// The innermost place that certainly contains a fix. That is never a room if it is old, or of unknown accuracy.
    ///
    /// Such a fix still puts a `visitor` where it points, since a visitor who is left out is worse than one too many.
    pub fn of(&self, fix: &Fix, source: &Source, visitor: bool) -> Option<NodeId> {
        let radius = fix.accuracy.unwrap_or(if visitor { 0.0 } else { USUAL_ACCURACY.min(source.limit) });
        let place = self.index.locate(&self.graph, &fix.at, fix.level, radius).ok()??;
        let is_sharp = fix.accuracy.is_some() && fix.repeated.is_none();
        let place = self.outwards(place).find(|place| is_sharp || !self.is_in_room(*place));
        place.filter(|place| self.is_trusted(*place, source))
    }

    /// Whether a fix is in WGS84, or in a frame that these places have.
    pub fn has_frame(&self, fix: &Fix) -> bool {
        self.index.locate(&self.graph, &fix.at, None, 0.0).is_ok()
    }

    /// Whether a fix leaves it possible that its owner is in `place`.
    pub fn allows(&self, fix: &Fix, place: NodeId, source: &Source) -> bool {
        let levels = self.outwards(place).find_map(|place| self.graph.prop(place, "level"));
        let levels = levels
            .and_then(|level| level.as_f64().map(Levels::only).or_else(|| Levels::parse(level.as_str()?)));
        if fix.level.zip(levels).is_some_and(|(level, on)| !on.contains(level)) {
            return false;
        }
        // A place that has no shape may be anywhere in the one around it.
        let drawn = self.outwards(place).find(|place| self.graph.prop(*place, "geom").is_some());
        let metres = drawn.and_then(|place| self.index.clearance(&self.graph, &fix.at, place));
        metres.is_some_and(|metres| metres <= fix.accuracy.unwrap_or(source.limit))
    }
}
