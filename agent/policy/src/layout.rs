//! One version of a topology as stories see it: its agents, their ties, and the names of its nodes and people.

use std::{collections::BTreeMap, path::PathBuf, rc::Rc};

use bifrost_bigraph::{Graph, label};
use bifrost_rules::{Pattern, Program};
use bifrost_source::{Diagnostic, Diagnostics, Source, nearest};
use bifrost_topology::{Outer, OuterKind, Slice, Topology};
use jiff::{Timestamp, civil, tz::TimeZone};

/// A Monday morning, at which every story starts unless it says otherwise.
pub const START: civil::DateTime = civil::date(2026, 1, 5).at(9, 0, 0, 0);

/// How the name of someone who is not in the topology begins, so that a misspelt name is no visitor.
pub const VISITOR: &str = "visitor";

/// A topology, sliced and compiled. An agent is an index into [`slices`](Self::slices).
pub struct Layout {
    /// The topology's file.
    pub file: PathBuf,
    /// Each agent's slice, parents first.
    pub slices: Vec<Slice>,
    /// Each agent's rules.
    pub programs: Vec<Program>,
    /// The site's time zone.
    pub zone: TimeZone,
    /// Every declared node, each agent's own place first among its own.
    pub spots: Vec<Spot>,
    /// Each agent, by the path of its place.
    agents: BTreeMap<String, usize>,
}

/// A declared node.
#[derive(Clone, Debug)]
pub struct Spot {
    /// The agent that owns it.
    pub agent: usize,
    /// Its id in that agent's graph.
    pub id: Rc<str>,
    /// Its path from the top of the site.
    pub path: String,
    /// Its control.
    pub control: String,
    /// Whether people can be in it.
    pub is_place: bool,
    labels: Vec<String>,
}

/// What is wrong with a name, and the remedy.
pub(crate) struct Unknown(pub String, pub String);

impl Unknown {
    pub fn new<'a>(what: &str, word: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let help = Diagnostic::in_file("", "").suggest(word, known).help;
        Self(format!("there is no {what} `{word}`"), help.unwrap_or_else(|| "the site has none".into()))
    }
}

impl Layout {
    /// Slices the topology for every agent, and compiles their rules.
    pub fn new(topology: &Topology) -> Result<Self, Diagnostics> {
        let slices = topology.agents().into_iter().map(|place| topology.slice(place));
        let slices = slices.collect::<Result<Vec<_>, _>>()?;
        let programs = slices.iter().map(Slice::program).collect::<Result<Vec<_>, _>>()?;
        let zone = slices.first().and_then(|slice| TimeZone::get(&slice.timezone).ok());
        let mut spots = Vec::new();
        for (agent, (slice, program)) in slices.iter().zip(&programs).enumerate() {
            let graph = Graph::from_file(&slice.graph, program.controls().clone())
                .map_err(|errors| Diagnostic::in_file(&slice.place, errors.to_string()))?;
            for node in graph.roots().iter().flat_map(|root| graph.subtree(*root)) {
                let path = match graph.path(node).split_once('/') {
                    Some((_, below)) => format!("{}/{below}", slice.place),
                    None => slice.place.clone(),
                };
                let (id, control) = (graph.id(node).into(), graph.control_name(node).into());
                let is_place = graph.parent(node).is_none() || graph.is_a(node, "Place");
                spots.push(Spot { agent, id, labels: labels(&path), path, control, is_place });
            }
        }
        let agents = slices.iter().map(|slice| slice.place.clone()).zip(0..).collect();
        Ok(Self {
            file: topology.path().to_owned(),
            agents,
            zone: zone.unwrap_or(TimeZone::UTC),
            slices,
            programs,
            spots,
        })
    }

    /// The instant of a local time.
    pub fn instant(&self, local: civil::DateTime) -> Result<Timestamp, String> {
        self.zone.to_timestamp(local).map_err(|error| error.to_string())
    }

    /// The node with this id or path, or the only one whose path ends this way.
    pub(crate) fn node(&self, word: &str) -> Result<&Spot, Unknown> {
        if let Some(spot) = self.spots.iter().find(|spot| &*spot.id == word) {
            return Ok(spot);
        }
        let wanted = labels(word);
        let mut found: Vec<_> = self.spots.iter().filter(|spot| spot.labels.ends_with(&wanted)).collect();
        if found.iter().any(|spot| spot.labels == wanted) {
            found.retain(|spot| spot.labels == wanted);
        }
        match found[..] {
            [spot] => Ok(spot),
            [a, b, ..] => Err(Unknown(
                format!("`{word}` could be any of {} nodes", found.len()),
                format!("give more of its path, or its id: `{}`, `{}`", a.id, b.id),
            )),
            [] => {
                let tail =
                    |spot: &Spot| spot.labels[spot.labels.len().saturating_sub(wanted.len())..].join("/");
                let mut tails: Vec<_> = self.spots.iter().map(tail).collect();
                tails.sort();
                tails.dedup();
                Err(Unknown::new("place or device", word, tails.iter().map(String::as_str)))
            }
        }
    }

    /// Like [`node`](Self::node), for where a person can be.
    pub(crate) fn place(&self, word: &str) -> Result<&Spot, Unknown> {
        let spot = self.node(word)?;
        if !spot.is_place {
            let remedy = "name the place that it is in".into();
            return Err(Unknown(format!("`{word}` is a {}, not a place", spot.control), remedy));
        }
        Ok(spot)
    }

    /// The agent at a place.
    pub(crate) fn agent(&self, word: &str) -> Result<usize, Unknown> {
        let spot = self.node(word)?;
        let slice = &self.slices[spot.agent];
        if *spot.id != slice.node {
            return Err(Unknown(
                format!("`{word}` has no agent"),
                format!("its rules run at `{}`", slice.place),
            ));
        }
        Ok(spot.agent)
    }

    /// The agent whose place has exactly this path.
    pub fn agent_at(&self, path: &str) -> Option<usize> {
        self.agents.get(path).copied()
    }

    /// The members of an outer name that are of this site.
    pub fn members(&self, outer: &Outer) -> impl Iterator<Item = usize> {
        outer
            .members
            .iter()
            .filter(|member| member.site.is_none())
            .filter_map(|member| self.agent_at(&member.place))
    }

    /// The path of a place as the topology spells it, if some agent is at or below it.
    pub(crate) fn branch(&self, place: &Spot) -> Option<String> {
        let below = self.slices.iter().find(|slice| labels(&slice.place).starts_with(&place.labels))?;
        Some(below.place.split('/').take(place.labels.len()).collect::<Vec<_>>().join("/"))
    }

    /// The agent that runs a source of location.
    pub fn runner(&self, source: &str) -> Option<usize> {
        self.slices.iter().position(|slice| slice.sources.running.contains_key(source))
    }

    /// The agents above this one, nearest first.
    pub fn ancestors(&self, agent: usize) -> impl Iterator<Item = usize> {
        self.slices[agent].ancestors.iter().filter_map(|above| self.agent_at(&above.place))
    }

    /// Compiles a story's pattern for a graph. It may test a property of someone who has yet to come.
    pub(crate) fn pattern(&self, source: &Source, graph: &Graph) -> Result<Pattern, Diagnostics> {
        Pattern::compile(source, graph).or_else(|_| {
            let mut knowing = graph.clone();
            let records = self.slices.iter().flat_map(|slice| slice.people.values());
            records.flat_map(|person| person.props.keys()).for_each(|key| drop(knowing.intern_key(key)));
            Pattern::compile(source, &knowing)
        })
    }

    /// Whether the topology has no record of this person.
    pub fn is_stranger(&self, person: &str) -> bool {
        !self.slices.iter().any(|slice| slice.people.contains_key(person))
    }

    /// A person's name as the topology spells it.
    pub(crate) fn person(&self, word: &str) -> Result<Rc<str>, Unknown> {
        if let Some((name, _)) = self.slices.iter().find_map(|slice| slice.record(word)) {
            return Ok(name.into());
        }
        if word.starts_with(VISITOR) && word.len() < 64 && !word.contains(char::is_control) {
            return Ok(word.into());
        }
        let known = self.slices.iter().flat_map(|slice| slice.people.keys()).map(String::as_str);
        let remedy = match nearest(word, known.chain([VISITOR])) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("add them to [people], or call a stranger `{VISITOR}` or `{VISITOR}-2`"),
        };
        Err(Unknown(format!("there is no person `{word}`"), remedy))
    }

    /// An agent's peerings.
    pub(crate) fn peerings(&self, agent: usize) -> impl Iterator<Item = &Outer> {
        self.slices[agent].outers.iter().filter(|outer| outer.kind == OuterKind::Peering)
    }
}

fn labels(path: &str) -> Vec<String> {
    path.trim_matches('/').split('/').map(label).collect()
}
