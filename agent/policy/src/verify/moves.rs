//! What can happen next in a search, and when two states are the same.

use std::{collections::BTreeMap, rc::Rc};

use bifrost_topology::Person;

use super::likeness::digest;
use super::stage::Stage;
use crate::site::VirtualSite;
use crate::story::{Fault, Player, Site, Step};

pub type State = Player<VirtualSite>;

/// One search's stage, with all that follows from its rules and bounds.
pub struct Moves<'a> {
    pub stage: &'a Stage<'a>,
    /// What may fail.
    pub faults: Vec<Fault>,
    /// How many of those may stand at once. With none, agents do not restart either.
    pub most_faults: usize,
    /// Whether to try only one of several people whom the rules cannot tell apart.
    pub reduces: bool,
    /// True if states that differ by swapping such people are the same.
    pub is_anonymous: bool,
    /// True if rules treat two such people in one place differently, by how long each has been there.
    pub remembers: bool,
    pub reads_clock: bool,
    /// The properties of people that rules change.
    pub written: Vec<String>,
}

/// Someone of the cast, and where they are. The order puts alike people in alike situations side by side.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Standing<'a> {
    kind: usize,
    /// The agent at which they last entered.
    entered: Option<usize>,
    /// Each agent that holds them, with the id of the place.
    held: Vec<(usize, &'a str)>,
    name: &'a Rc<str>,
}

impl Moves<'_> {
    /// Every step but a wait.
    pub fn from(&self, state: &State) -> Vec<Step> {
        let (people, mut steps) = (self.standings(state), Vec::new());
        for (at, person) in people.iter().enumerate() {
            let alike = |other: &&Standing| {
                (other.kind, other.entered, &other.held) == (person.kind, person.entered, &person.held)
            };
            // Where rules keep names, a second newcomer is needed: the first may be one whom they remember.
            let enough = match (person.held.is_empty(), self.is_anonymous) {
                (true, true) => 1,
                (true, false) => 2,
                (false, true) if !self.remembers => 1,
                _ => usize::MAX,
            };
            if self.reduces && people[..at].iter().filter(alike).count() >= enough {
                continue;
            }
            let is_there =
                |agent, id: &str| person.entered == Some(agent) && person.held.contains(&(agent, id));
            let places = self.stage.places.iter().filter(|place| !is_there(place.agent, &place.id));
            let places = places.filter(|place| self.has_room(&people, person, (place.agent, &place.id)));
            steps.extend(places.map(|place| Step::Enter(vec![person.name.clone()], (*place).clone())));
            steps.extend(person.entered.map(|_| Step::Leave(vec![person.name.clone()])));
        }
        let standing = state.site.faults();
        let is_cut = |fault: &Fault| matches!(fault, Fault::Cut(_));
        for fault in &self.faults {
            // With two cuts, the order of sightings would matter in ways that a state's key does not hold.
            let may_begin =
                standing.iter().count() < self.most_faults && !(is_cut(fault) && standing.iter().any(is_cut));
            steps.extend(
                (standing.has(fault) || may_begin).then(|| Step::Fault(fault.clone(), !standing.has(fault))),
            );
        }
        let actors = self.stage.actors.iter().filter(|_| self.most_faults > 0);
        steps.extend(actors.map(|agent| Step::Restart(state.site.layout().slices[*agent].place.clone())));
        steps
    }

    /// Equal for two states from which the same can happen.
    pub fn key(&self, state: &State) -> u64 {
        let mut people = self.standings(state);
        people.retain(|person| person.entered.is_some() || !person.held.is_empty());
        if self.is_anonymous {
            people.sort_unstable();
        }
        let whereabouts: Vec<_> =
            people.iter().map(|it| (it.kind, it.entered, (!self.is_anonymous).then_some(it.name))).collect();
        let ranks: BTreeMap<&str, usize> =
            people.iter().filter(|_| self.is_anonymous).map(|it| &**it.name).zip(0..).collect();
        // A far member's people have ids that end in their own.
        let prefix = Person::id("");
        let alias = |id: &str| {
            id.split_once(&prefix).and_then(|(before, name)| Some(digest((before, ranks.get(name)?))))
        };
        let site = &state.site;
        let agents: Vec<_> =
            self.stage.watched.iter().map(|agent| site.fingerprint(*agent, &alias, &self.written)).collect();
        digest((agents, whereabouts, site.faults(), self.reads_clock.then(|| site.now())))
    }

    fn standings<'s>(&'s self, state: &'s State) -> Vec<Standing<'s>> {
        let graphs = self
            .stage
            .actors
            .iter()
            .filter_map(|agent| Some((*agent, state.site.core(*agent)?.engine().graph())));
        let graphs: Vec<_> = graphs.collect();
        let standing = |(kind, name): (usize, &'s Rc<str>)| {
            let id = Person::id(name);
            let held = graphs
                .iter()
                .filter_map(|(agent, graph)| Some((*agent, graph.id(graph.parent(graph.find(&id)?)?))));
            Standing { kind, entered: state.entered_at(name), held: held.collect(), name }
        };
        self.stage.cast.people().map(standing).collect()
    }

    /// Whether the cast's limits let someone go to a place.
    fn has_room(&self, people: &[Standing<'_>], mover: &Standing<'_>, place: (usize, &str)) -> bool {
        let cast = &self.stage.cast;
        let kind = &cast.kinds[mover.kind];
        let most_alike = if self.stage.passive.contains(&place.0) { kind.far_crowd } else { kind.crowd };
        let others: Vec<_> =
            people.iter().filter(|other| other.name != mover.name && !other.held.is_empty()).collect();
        let there = || others.iter().filter(|other| other.held.contains(&place));
        let mut occupied: Vec<_> = others.iter().flat_map(|other| &other.held).chain([&place]).collect();
        occupied.sort_unstable();
        occupied.dedup();
        others.len() < cast.total
            && occupied.len() <= self.stage.occupied
            && there().count() < cast.crowd
            && there().filter(|other| other.kind == mover.kind).count() < most_alike
    }
}
