//! Which people, places and agents the rules cannot tell apart. Only those may stand in for each other.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use bifrost_bigraph::{Graph, NodeId, NodeSpec};
use bifrost_rules::Survey;
use bifrost_source::Diagnostics;
use bifrost_topology::{OuterKind, Show};

use crate::layout::{Layout, Spot, VISITOR};

/// Equal for two things that the rules cannot tell apart.
pub type Likeness = u64;

/// Each agent's declared graph, and what its rules can tell.
pub struct Census<'a> {
    pub layout: &'a Layout,
    pub graphs: Vec<Graph>,
    pub surveys: Vec<Survey>,
}

/// What looks at an agent from outside: a neighbour's rules, or the patterns of a `never`.
#[derive(Clone, Default)]
pub struct Onlookers {
    pub surveys: Vec<Survey>,
    /// The ids of nodes that are singled out.
    pub named: Vec<String>,
    /// Whether it matters who is in which peering.
    pub sees_peerings: bool,
}

impl<'a> Census<'a> {
    pub fn new(layout: &'a Layout) -> Result<Self, Diagnostics> {
        let mut census = Self { layout, graphs: Vec::new(), surveys: Vec::new() };
        for (agent, (slice, program)) in layout.slices.iter().zip(&layout.programs).enumerate() {
            let graph = slice.declared_graph(program)?;
            census.surveys.push(Survey::new(program, &graph, &census.people(agent, 1)));
            census.graphs.push(graph);
        }
        Ok(census)
    }

    /// The nodes of all whom an agent has a record of, and of some visitors.
    pub fn people(&self, agent: usize, visitors: usize) -> Vec<NodeSpec> {
        let slice = &self.layout.slices[agent];
        let names = slice.people.keys().map(String::as_str).chain(std::iter::repeat_n(VISITOR, visitors));
        names.map(|name| slice.person(name, &slice.node)).collect()
    }

    /// Whether anything at an agent depends on the date, and not just on how much time has passed.
    pub fn reads_clock(&self, agent: usize) -> bool {
        let mut records = self.layout.slices[agent].people.values();
        self.surveys[agent].reads_clock() || records.any(|person| person.props.contains_key("expires"))
    }

    /// The children whose views reach an agent's rules, or put its place in doubt.
    pub fn children(&self, agent: usize) -> Vec<usize> {
        let slice = &self.layout.slices[agent];
        let ties = slice.outers.iter().filter(|outer| outer.kind == OuterKind::Tie);
        let seen = ties.filter(|tie| !tie.shows.is_empty() || self.surveys[agent].reads_far());
        let children = seen.filter_map(|tie| self.layout.agent_at(&tie.members.last()?.place));
        children.filter(|child| *child != agent).collect()
    }

    /// The other members of each of an agent's peerings, if its rules look across any.
    pub fn peers(&self, agent: usize) -> Vec<Vec<usize>> {
        let peerings = self.layout.peerings(agent).filter(|_| self.surveys[agent].reads_far());
        peerings.map(|outer| self.layout.members(outer).filter(|peer| *peer != agent).collect()).collect()
    }

    /// True if an agent's rules change nothing that it shows, so that its neighbours see only who is there.
    pub fn is_passive(&self, agent: usize) -> bool {
        let (survey, outers) = (&self.surveys[agent], &self.layout.slices[agent].outers);
        let is_written = |show: &Show| matches!(show, Show::Nodes { props, .. } if survey.written().any(|key| props.iter().any(|shown| shown == key)));
        !survey.restructures() && !outers.iter().flat_map(|outer| &outer.shows).any(is_written)
    }

    pub fn person(&self, agent: usize, name: &str, onlookers: &Onlookers) -> Likeness {
        let slice = &self.layout.slices[agent];
        let node = slice.person(name, &slice.node);
        // The agent reads these two itself.
        let own = ["authorized", "expires"].map(|key| node.props.get(key).map(ToString::to_string));
        digest((self.traits(agent, &node, onlookers), own))
    }

    /// An agent with its rules, its places, its people and the children that it sees.
    pub fn agent(&self, agent: usize, onlookers: &Onlookers) -> Likeness {
        let slice = &self.layout.slices[agent];
        let rules: Vec<_> = slice.rules.iter().map(|file| &file.text).collect();
        let people = sorted(slice.people.keys().map(|name| self.person(agent, name, onlookers)));
        let place = self.graphs[agent].find(&slice.node).map(|node| self.node(agent, node, onlookers));
        let children = sorted(self.children(agent).into_iter().map(|child| self.agent(child, onlookers)));
        let shows = slice
            .outers
            .iter()
            .filter(|outer| outer.kind == OuterKind::Tie)
            .map(|tie| format!("{:?}", tie.shows));
        // Who is in which peering matters only to what looks from one agent to another.
        let looks_across = self.surveys[agent].reads_far() || onlookers.sees_peerings;
        let peerings: Vec<_> =
            self.layout.peerings(agent).filter(|_| looks_across).map(|outer| &outer.name).collect();
        let shows = sorted(shows.map(digest));
        digest((
            rules,
            people,
            place,
            children,
            shows,
            peerings,
            slice.agent.withholds_sightings,
            slice.parent().is_some(),
        ))
    }

    /// An agent's own place, and in each chosen place up to `copies` of each kind of place.
    pub fn places(&self, agent: usize, copies: usize, onlookers: &Onlookers) -> Vec<&'a Spot> {
        let graph = &self.graphs[agent];
        let spots = || self.layout.spots.iter().filter(|spot| spot.agent == agent && spot.is_place);
        let mut chosen = Vec::from_iter(graph.find(&self.layout.slices[agent].node));
        let mut next = 0;
        while let Some(&around) = chosen.get(next) {
            let inside = graph.children(around).iter().copied();
            chosen.extend(some_of_each(inside, copies, |node| self.node(agent, *node, onlookers)));
            next += 1;
        }
        spots().filter(|spot| graph.find(&spot.id).is_some_and(|node| chosen.contains(&node))).collect()
    }

    /// A declared node, with all that is in it.
    fn node(&self, agent: usize, node: NodeId, onlookers: &Onlookers) -> Likeness {
        let (graph, slice) = (&self.graphs[agent], &self.layout.slices[agent]);
        let spec = graph.spec_as_written(node);
        let inside = sorted(graph.children(node).iter().map(|child| self.node(agent, *child, onlookers)));
        // Rooms that share a source are in doubt together, and rooms with one each are not.
        let sharing =
            |source: &String| slice.requires.values().filter(|sources| sources.contains(source)).count();
        let required: Vec<_> = slice.requires.get(&spec.id).into_iter().flatten().map(sharing).collect();
        let entities = slice.agent.home_assistant.iter().flat_map(|tie| tie.entities.values());
        let sensed: Vec<_> = entities.filter(|(id, _)| *id == spec.id).map(|(_, key)| key).collect();
        digest((&spec.control, self.traits(agent, &spec, onlookers), inside, required, sensed))
    }

    fn traits(&self, agent: usize, node: &NodeSpec, onlookers: &Onlookers) -> Likeness {
        let surveys = [&self.surveys[agent]].into_iter().chain(&onlookers.surveys);
        let traits: Vec<_> = surveys.map(|survey| survey.traits(node)).collect();
        digest((traits, onlookers.named.iter().find(|id| **id == node.id)))
    }
}

/// The first `copies` of each likeness, in the order given.
pub fn some_of_each<T>(
    all: impl Iterator<Item = T>,
    copies: usize,
    likeness: impl Fn(&T) -> Likeness,
) -> Vec<T> {
    let mut met = BTreeMap::<Likeness, usize>::new();
    let is_early = |item: &T| {
        let count = met.entry(likeness(item)).or_default();
        *count += 1;
        *count <= copies
    };
    all.filter(is_early).collect()
}

pub fn digest(item: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    item.hash(&mut hasher);
    hasher.finish()
}

fn sorted(items: impl Iterator<Item = Likeness>) -> Vec<Likeness> {
    let mut items: Vec<_> = items.collect();
    items.sort_unstable();
    items
}
