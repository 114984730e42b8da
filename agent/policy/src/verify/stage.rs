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
    /// Those of them that matter only by who is there: see [`Census::is_passive`]. Their own searches try their rules.
    pub passive: BTreeSet<usize>,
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
        Ok(Self {
            watched,
            actors,
            passive: BTreeSet::new(),
            places,
            occupied: count,
            width: count,
            onlookers,
            nevers,
            cast,
        })
    }

    /// A search for each kind of agent that has rules to check, and one for each `never`.
    pub fn plan(census: &Census<'a>, nevers: &'a [Never]) -> Result<Vec<Self>, Diagnostics> {
        let busy = (0..census.surveys.len()).filter(|agent| !census.surveys[*agent].is_idle());
        let kinds = some_of_each(busy, 1, |agent| census.agent(*agent, &Onlookers::default()));
        let mut stages: Vec<_> =
            kinds.into_iter().map(|agent| Self::new(census, &[agent], 0, Onlookers::default())).collect();
        for never in nevers {
            let mut onlookers = Onlookers { sees_peerings: true, ..Onlookers::default() };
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
    ///
    /// `span` is the number of places that a `never` looks at.
    fn new(census: &Census<'a>, centres: &[usize], span: usize, mut onlookers: Onlookers) -> Self {
        let (mut watched, mut unvisited) = (BTreeSet::new(), centres.to_vec());
        while let Some(agent) = unvisited.pop() {
            if watched.insert(agent) {
                unvisited.extend(census.children(agent).into_iter().chain(census.peers(agent).concat()));
            }
        }
        let mut reach = 0;
        for &reader in centres.iter().filter(|agent| census.surveys[**agent].reads_far()) {
            let survey = census.surveys[reader].far();
            reach = survey.sizes(None).iter().map(|size| size.places).fold(reach, usize::max);
            onlookers.surveys.push(survey);
            // A rule can pick a far place out by its id, which ends in that place's path.
            let rules = &census.layout.slices[reader].rules;
            let is_named = |path: &str| rules.iter().any(|file| file.text.contains(&format!("/{path}")));
            let slices = watched.iter().map(|agent| &census.layout.slices[*agent]);
            onlookers
                .named
                .extend(slices.filter(|slice| is_named(&slice.place)).map(|slice| slice.node.clone()));
        }
        // With two like neighbours, one can be cut off while the other has people.
        let copies = if reach > 0 && span == 0 { reach.max(2) } else { reach.max(1) };
        let actors = neighbours(census, centres, copies, &onlookers);
        let others = actors.iter().copied().filter(|agent| !centres.contains(agent));
        // Where no rule reads what a neighbour shows, that neighbour matters only by being in doubt.
        let passive: BTreeSet<_> = others.filter(|agent| reach == 0 || census.is_passive(*agent)).collect();

        let active = actors.iter().filter(|agent| !passive.contains(agent));
        let sizes: Vec<_> = active.flat_map(|agent| census.surveys[*agent].sizes(None)).collect();
        let widest = |invariant: bool| {
            let sizes = sizes.iter().filter(|size| (size.kind == RuleKind::Invariant) == invariant);
            sizes.map(|size| size.places).max().unwrap_or(0)
        };
        // An invariant looks at some places, and a rule that leads to its breach may be set off from others.
        let (checked, acting) = (widest(true).max(span), widest(false));
        let (occupied, width) = ((checked + acting).max(copies), checked.max(acting).max(1));
        let visited = if reach == 0 { centres } else { &actors };
        let places = visited.iter().flat_map(|agent| census.places(*agent, occupied, &onlookers)).collect();
        let (nevers, cast) = Default::default();
        Self { watched, actors, passive, places, occupied, width, onlookers, nevers, cast }
    }

    /// The agents to run. Those above the watched ones carry hand-over between them.
    pub fn running(&self, census: &Census<'_>) -> BTreeSet<usize> {
        let above = self.watched.iter().flat_map(|agent| census.layout.ancestors(*agent));
        above.filter(|_| self.watched.len() > 1).chain(self.watched.iter().copied()).collect()
    }

    /// All that can tell this search's people apart.
    pub fn surveys<'b>(&'b self, census: &'b Census<'_>) -> impl Iterator<Item = &'b Survey> + Clone {
        self.actors
            .iter()
            .filter(|agent| !self.passive.contains(agent))
            .map(|agent| &census.surveys[*agent])
            .chain(&self.onlookers.surveys)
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

/// The centres, with up to `copies` of each kind of neighbour that they see, and so on down to the last children.
fn neighbours(census: &Census<'_>, centres: &[usize], copies: usize, onlookers: &Onlookers) -> Vec<usize> {
    let (mut actors, mut next) = (centres.to_vec(), 0);
    while let Some(&agent) = actors.get(next) {
        let peers = if centres.contains(&agent) { census.peers(agent) } else { Vec::new() };
        for mut group in peers.into_iter().chain([census.children(agent)]) {
            group.sort_by_key(|other| !actors.contains(other));
            let mut chosen = some_of_each(group.into_iter(), copies, |other| census.agent(*other, onlookers));
            chosen.retain(|other| !actors.contains(other));
            actors.extend(chosen);
        }
        next += 1;
    }
    actors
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
