//! What a story needs of the site that it is played on.

use std::{borrow::Cow, collections::BTreeSet, fmt::Display, path::Path, rc::Rc};

use bifrost_bigraph::Graph;
use bifrost_rules::{Alarm, Effect, Why};
use jiff::Timestamp;

use super::command::Command;
use super::steps::{Assignment, Fault};
use crate::layout::{Layout, Spot};

/// The most deadlines that one wait may pass.
pub const MAX_DEADLINES: usize = 100_000;

/// A site's agents, virtual or real. An agent is an index into the [`Layout`].
///
/// The methods that look at an agent answer for the moment when all that earlier calls set off has happened.
pub trait Site {
    /// The topology that was applied last.
    fn layout(&self) -> &Rc<Layout>;
    /// The faults that stand.
    fn faults(&self) -> &Faults;
    /// The story's time.
    fn now(&self) -> Timestamp;

    /// Tells a place's agent that a person is there. Other agents learn of it only by hand-over.
    fn enter(&mut self, person: &str, place: &Spot) -> Result<(), Failure>;
    /// Tells one agent that a person has gone.
    fn leave(&mut self, person: &str, agent: usize) -> Result<(), Failure>;
    /// Edits the node with this id. Gives the agent's answer if an invariant refuses the edit.
    fn set(&mut self, agent: usize, id: &str, assignment: &Assignment) -> Result<Option<String>, Failure>;
    /// Gives an agent a sensor's reading for the node with this id.
    fn sense(&mut self, agent: usize, id: &str, assignment: &Assignment) -> Result<(), Failure>;
    /// Lets time pass, and stops at each agent's deadlines on the way.
    fn wait_until(&mut self, end: Timestamp) -> Result<(), Failure>;
    /// Begins or ends a fault.
    fn set_fault(&mut self, fault: &Fault, stands: bool) -> Result<(), Failure>;
    /// Begins [`Fault::Down`] with no warning to the agent.
    fn kill(&mut self, place: &str) -> Result<(), Failure>;
    /// Submits a topology at the first agent that is running, from where it spreads to all that can be reached.
    fn apply(&mut self, layout: &Rc<Layout>) -> Result<(), Failure>;
    /// Does or checks something on real hosts.
    fn command(&mut self, command: &Command) -> Result<(), Failure>;

    /// The agents that are running.
    fn running(&self) -> Vec<usize>;
    /// A running agent's graph.
    fn graph(&mut self, agent: usize) -> Result<Cow<'_, Graph>, Failure>;
    /// Whether a rule holds at a running agent, and why.
    fn why(&mut self, agent: usize, rule: &str) -> Result<Why, Failure>;
    /// The effects that a running agent wants.
    fn effects(&mut self, agent: usize) -> Result<Vec<Effect>, Failure>;
    /// The alarms that stand at a running agent.
    fn alarms(&mut self, agent: usize) -> Result<Vec<Alarm>, Failure>;
    /// The places of the members of a peering to which a running agent has an aperture open.
    fn open_to(&mut self, agent: usize, outer: &str) -> Result<Vec<String>, Failure>;
    /// The alarms that have been raised, each with its agent. The caller clears those that it has dealt with.
    fn raised(&mut self) -> Result<&mut Vec<(usize, Alarm)>, Failure>;
}

/// Why a step failed.
#[derive(Clone, Debug)]
pub struct Failure {
    /// What went wrong.
    pub cause: String,
    /// What was found instead, or what to do.
    pub found: Vec<String>,
}

impl<T: Display> From<T> for Failure {
    fn from(cause: T) -> Self {
        Self { cause: format!("{cause:#}"), found: Vec::new() }
    }
}

/// The faults that stand, and what follows from them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Faults(BTreeSet<Fault>);

impl Faults {
    /// Begins or ends one.
    pub fn set(&mut self, fault: &Fault, stands: bool) {
        if stands {
            self.0.insert(fault.clone())
        } else {
            self.0.remove(fault)
        };
    }

    /// Whether this one stands.
    pub fn has(&self, fault: &Fault) -> bool {
        self.0.contains(fault)
    }

    /// All of them.
    pub fn iter(&self) -> impl Iterator<Item = &Fault> {
        self.0.iter()
    }

    /// Whether the agents at two paths are running, with no cut between them.
    pub fn joins(&self, a: &str, b: &str) -> bool {
        self.0.iter().all(|fault| match fault {
            Fault::Cut(path) => Path::new(a).starts_with(path) == Path::new(b).starts_with(path),
            Fault::Down(path) => path != a && path != b,
            Fault::Silent(_) | Fault::Untrusted(_) => true,
        })
    }

    /// Whether a source's reports reach an agent. They travel down the tree from the agent that runs it.
    pub fn hears(&self, layout: &Layout, agent: usize, source: &str) -> bool {
        let place = |agent: usize| layout.slices[agent].place.as_str();
        let runner = layout.runner(source);
        let between = [agent].into_iter().chain(layout.ancestors(agent)).take_while(|at| Some(*at) != runner);
        !self.has(&Fault::Silent(source.to_owned()))
            && between.chain(runner).all(|above| self.joins(place(agent), place(above)))
    }
}
