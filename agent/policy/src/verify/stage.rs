//! Plans the searches: which agents run in each, where people go, and what may fail.

use std::collections::BTreeSet;

use bifrost_rules::{RuleKind, Survey};
use bifrost_source::{Diagnostics, Source};
use bifrost_topology::Person;

use super::cast::Cast;
use super::likeness::{Census, Onlookers, digest, some_of_each};
use crate::layout::Spot;
use crate::story::{Claim, Fault, Never, Node};

/// All that one search is given.
#[derive(Clone)]
pub struct Stage<'a> {
    /// The agents that see all that they would see in the whole site, and whose alarms therefore count.
    pub watched: BTreeSet<usize>,
    /// The agents whose places people visit, or which suffer faults.
    pub actors: Vec<usize>,
    /// Where people go.
    pub places: Vec<&'a Spot>,
    /// How many of those may have people in them at once.
    pub occupied: usize,
    /// How many places one rule or `never` can look at.
    pub width: usize,
    pub onlookers: Onlookers,
    pub nevers: Vec<&'a Never>,
    pub cast: Cast,
}

impl<'a> Stage<'a> {
    /// One search of the whole site, with people in any of these places at once.
    pub fn whole(
        census: &Census<'a>,
        places: Vec<&'a Spot>,
        nevers: &'a [Never],
    ) -> Result<Self, Diagnostics> {
        let mut onlookers = Onlookers::default();
        nevers.iter().try_for_each(|never| look(census, never, &mut onlookers).map(drop))?;
        onlookers.surveys.extend(census.surveys.iter().filter(|survey| survey.reads_far()).cloned());
        let actors = BTreeSet::from_iter(places.iter().map(|place| place.agent)).into_iter().collect();
        let (watched, count) = ((0..census.surveys.len()).collect(), places.len());
        let (nevers, cast) = (nevers.iter().collect(), Cast::default());
        Ok(Self { watched, actors, places, occupied: count, width: count, onlookers, nevers, cast })
    }

    /// A search for each kind of agent that has rules to check, and one for each `never`.
    pub fn plan(census: &Census<'a>, nevers: &'a [Never]) -> Result<Vec<Self>, Diagnostics> {
        let busy = (0..census.surveys.len()).filter(|agent| !census.surveys[*agent].is_idle());
        let kinds = some_of_each(busy, 1, |agent| census.agent(*agent, &Onlookers::default()));
        let mut stages: Vec<_> = kinds.into_iter().map(|agent| Self::around(census, agent)).collect();
        for never in nevers {
            let mut onlookers = Onlookers::default();
            let claims = look(census, never, &mut onlookers)?;
            let width = claims.iter().map(|(_, width)| width).sum();
            // An agent that only some of the claims speak of is not like one that all do.
            let role =
                |agent: &usize| claims.iter().map(|(agents, _)| agents.contains(agent)).collect::<Vec<_>>();
            let pool = BTreeSet::from_iter(claims.iter().flat_map(|(agents, _)| agents).copied());
            let chosen = some_of_each(pool.into_iter(), width, |agent| {
                digest((census.agent(*agent, &onlookers), role(agent)))
            });
            stages.push(Self { nevers: vec![never], ..Self::new(census, &chosen, width, onlookers) });
        }
        Ok(stages)
    }

    /// An agent's rules see only its own graph, so it is searched alone unless neighbours show it something.
    fn around(census: &Census<'a>, agent: usize) -> Self {
        Self::new(census, &[agent], 0, Onlookers::default())
    }

    /// `span` is the number of places that a `never` looks at.
    fn new(census: &Census<'a>, centres: &[usize], span: usize, mut onlookers: Onlookers) -> Self {
        let layout = census.layout;
        let mut watched = BTreeSet::new();
        let mut unvisited = centres.to_vec();
        while let Some(agent) = unvisited.pop() {
            if watched.insert(agent) {
                unvisited.extend(census.children(agent).into_iter().chain(census.peers(agent)));
            }
        }
        let sizes: Vec<_> = watched.iter().flat_map(|agent| census.surveys[*agent].sizes(None)).collect();
        let widest = |invariant: bool| {
            sizes
                .iter()
                .filter(|size| (size.kind == RuleKind::Invariant) == invariant)
                .map(|size| size.places)
                .max()
        };
        // An invariant looks at some places, and a rule that leads to its breach may be set off from others.
        let (checked, acting) = (widest(true).unwrap_or(0).max(span), widest(false).unwrap_or(0));
        let (occupied, width) = ((checked + acting).max(1), checked.max(acting).max(1));

        let far_readers: Vec<_> =
            centres.iter().copied().filter(|agent| census.surveys[*agent].reads_far()).collect();
        for reader in &far_readers {
            onlookers.surveys.push(census.surveys[*reader].clone());
            // A rule can pick a far place out by its id, which ends in that place's path.
            let rules = &layout.slices[*reader].rules;
            let is_named = |path: &str| rules.iter().any(|file| file.text.contains(&format!("/{path}")));
            let named =
                watched.iter().map(|agent| &layout.slices[*agent]).filter(|slice| is_named(&slice.place));
            onlookers.named.extend(named.map(|slice| slice.node.clone()));
        }
        let (mut actors, mut next) = (centres.to_vec(), 0);
        while let Some(&agent) = actors.get(next) {
            let copies = if far_readers.is_empty() { 1 } else { occupied };
            let peers = if centres.contains(&agent) { census.peers(agent) } else { Vec::new() };
            for group in [census.children(agent), peers] {
                let fresh = BTreeSet::from_iter(group).into_iter().filter(|other| !actors.contains(other));
                let chosen = some_of_each(fresh, copies, |other| census.agent(*other, &onlookers));
                actors.extend(chosen);
            }
            next += 1;
        }
        // Where no rule reads what a neighbour shows, that neighbour matters only by being in doubt.
        let visited = if far_readers.is_empty() { centres } else { &actors };
        let places = visited.iter().flat_map(|agent| census.places(*agent, occupied, &onlookers)).collect();
        Self {
            watched,
            actors,
            places,
            occupied,
            width,
            onlookers,
            nevers: Vec::new(),
            cast: Cast::default(),
        }
    }

    /// The agents to run. Those above the watched ones carry hand-over between them.
    pub fn running(&self, census: &Census<'_>) -> BTreeSet<usize> {
        let above = self.watched.iter().flat_map(|agent| census.layout.ancestors(*agent));
        above.filter(|_| self.watched.len() > 1).chain(self.watched.iter().copied()).collect()
    }

    /// All that can tell this search's people apart.
    pub fn surveys<'b>(&'b self, census: &'b Census<'_>) -> impl Iterator<Item = &'b Survey> + Clone {
        self.actors.iter().map(|agent| &census.surveys[*agent]).chain(&self.onlookers.surveys)
    }

    /// The faults that could make a difference here.
    pub fn faults(&self, census: &Census<'_>) -> Vec<Fault> {
        let mut faults = BTreeSet::new();
        for &agent in &self.actors {
            let slice = &census.layout.slices[agent];
            let is_visited = |id: &str| self.places.iter().any(|place| *place.id == *id);
            let has_visits = self.places.iter().any(|place| place.agent == agent);
            let required = slice.requires.iter().filter(|(id, _)| !has_visits || is_visited(id));
            faults.extend(required.flat_map(|(_, sources)| sources).cloned().map(Fault::Silent));
            faults.extend(census.reads_clock(agent).then(|| Fault::Untrusted(slice.place.clone())));
            let is_outside = |other: &usize| {
                *other != agent && !census.layout.ancestors(*other).any(|above| above == agent)
            };
            faults.extend(self.watched.iter().any(is_outside).then(|| Fault::Cut(slice.place.clone())));
        }
        faults.into_iter().collect()
    }
}

/// Notes what a `never` can tell apart. Gives the agents that each claim may be about, and how many at once.
fn look(
    census: &Census<'_>,
    never: &Never,
    onlookers: &mut Onlookers,
) -> Result<Vec<(Vec<usize>, usize)>, Diagnostics> {
    let layout = census.layout;
    let everyone = || (0..layout.slices.len()).collect::<Vec<_>>();
    let survey = |agent: usize, pattern: &Source| -> Result<_, Diagnostics> {
        let graph = &census.graphs[agent];
        Ok(Survey::of_pattern(&layout.pattern(pattern, graph)?, graph, &census.people(agent, 1)))
    };
    let mut claims = Vec::new();
    for expectation in &never.all {
        match &expectation.claim {
            Claim::Open { outer, agents, to } => {
                let members: Vec<_> = everyone()
                    .into_iter()
                    .filter(|agent| layout.slices[*agent].outer(outer).is_some())
                    .collect();
                onlookers.surveys.extend(to.as_ref().map(|pattern| survey(members[0], pattern)).transpose()?);
                onlookers.named.push(outer.clone());
                claims.extend([(agents.clone(), 1), (members, 1)]);
            }
            Claim::Holds { agents, .. } | Claim::Alarm { agents, .. } => claims.push((agents.clone(), 1)),
            Claim::Effect { place: None, .. } => claims.push((everyone(), 1)),
            Claim::Effect { place: Some(place), .. } => {
                onlookers.named.push(place.id.to_string());
                claims.push((vec![place.agent], 1));
            }
            Claim::Prop(assignment) => {
                let (id, agents) = match &assignment.node {
                    Node::Declared { agent, id } => (id.to_string(), vec![*agent]),
                    Node::Person(name) => (Person::id(name), everyone()),
                };
                onlookers.named.push(id);
                claims.push((agents, 1));
            }
            Claim::Match { agent, pattern } => {
                let survey = survey(*agent, pattern)?;
                claims.push((vec![*agent], survey.sizes(None).iter().map(|size| size.places).sum()));
                onlookers.surveys.push(survey);
            }
        }
    }
    Ok(claims)
}
