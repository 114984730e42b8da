//! The engine: takes edits and the time, runs the rules, and says which effects they want.

mod cells;
mod doubts;
mod edits;
mod effects;
mod event;
mod hiding;
mod hold;
mod memory;
mod progress;
mod react;
mod rewrite;
mod settle;
mod shortfall;
mod state;
mod submitted;
mod undo_map;
mod why;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bifrost_bigraph::{Edit, Graph, NodeId};
use jiff::Timestamp;
pub use memory::Restart;
pub use progress::Progress;
use rustc_hash::{FxHashMap, FxHashSet};
use undo_map::UndoMap;
pub use why::{UnknownRule, Why};

use crate::matcher::{Clock, MatchKey, Matcher};
use crate::rule::Rule;
use crate::{Doubt, Effect, Lifetime, Outcome, Program, Rejected};

/// A graph, and a program's rules running over it. The same inputs always give the same outcomes.
#[derive(Clone)]
pub struct Engine {
    program: Program,
    matcher: Matcher,

    // These are rolled back with the graph.
    instances: UndoMap<state::Instances>,
    layers: UndoMap<cells::Layers>,
    origins: UndoMap<FxHashMap<NodeId, edits::Origin>>,
    hiders: UndoMap<BTreeMap<hiding::Hider, ()>>,
    owned: UndoMap<FxHashMap<NodeId, Arc<react::Owned>>>,
    claims: UndoMap<FxHashMap<Effect, effects::Claims>>,

    // These follow from `instances`.
    timers: BTreeSet<(Timestamp, MatchKey)>,
    refused: BTreeSet<MatchKey>,

    stopped: BTreeMap<usize, event::Stop>,
    /// Rules whose apertures are shut because they cannot be judged.
    unjudged: BTreeSet<usize>,
    /// What the caller has said of why things are in doubt.
    causes: BTreeMap<Doubt, String>,
    announced: FxHashSet<Effect>,
    unannounced: Vec<Effect>,
    failures: FxHashMap<Effect, String>,
    /// What the caller has yet to be told.
    outcome: Outcome,

    // These last for one event.
    agenda: settle::Agenda,
    /// Rewrites that must not be made, each with words for the breach that it would bring about.
    vetoes: FxHashMap<MatchKey, String>,
    /// Holds that were dropped, each with the end of its wait.
    interrupted: FxHashMap<MatchKey, Timestamp>,
    /// Holds that go on from an earlier engine, each with the time at which it read `now`.
    resumed: FxHashMap<MatchKey, Timestamp>,
    retrying: bool,
}

impl Engine {
    /// Runs the rules over a graph that was made with the program's controls. All its nodes count as declared.
    pub fn new(program: Program, graph: Graph, now: Timestamp) -> (Self, Outcome) {
        Self::restore(program, graph, Restart::default(), now)
    }

    /// Like [`new`](Self::new), with all that an earlier engine knew in place before any rule fires.
    pub fn restore(program: Program, graph: Graph, restart: Restart, now: Timestamp) -> (Self, Outcome) {
        let mut engine = Self {
            matcher: Matcher::new(
                program.0.clone(),
                graph,
                Clock::new(now, !restart.clock_untrusted, &program.0.zone),
            ),
            program,
            instances: UndoMap::default(),
            layers: UndoMap::default(),
            origins: UndoMap::default(),
            hiders: UndoMap::default(),
            owned: UndoMap::default(),
            claims: UndoMap::default(),
            timers: BTreeSet::new(),
            refused: BTreeSet::new(),
            stopped: BTreeMap::new(),
            unjudged: BTreeSet::new(),
            causes: BTreeMap::new(),
            announced: FxHashSet::default(),
            unannounced: Vec::new(),
            failures: FxHashMap::default(),
            outcome: Outcome::default(),
            agenda: settle::Agenda::default(),
            vetoes: FxHashMap::default(),
            interrupted: FxHashMap::default(),
            resumed: FxHashMap::default(),
            retrying: false,
        };
        engine.impose(&|engine| {
            engine.apply_where_possible(&restart.observed, Lifetime::Observed);
            restart.doubts.iter().for_each(|doubt| engine.set_doubt(doubt, true));
            engine.recall(&restart.memory);
            engine.resume_holds(&restart.progress);
        });
        engine.outcome.remembered = engine.memory().changes_since(&restart.memory);
        let outcome = engine.announce();
        (engine, outcome)
    }

    /// Makes all of the edits or none, and lets the rules settle.
    ///
    /// If they are rejected, what had fallen due is reported by the next call, and the next deadline is now.
    pub fn submit(
        &mut self,
        edits: &[Edit],
        lifetime: Lifetime,
        now: Timestamp,
    ) -> Result<Outcome, Rejected> {
        self.catch_up(now);
        self.transact(lifetime, &|engine| engine.apply_all(edits, lifetime))?;
        Ok(self.conclude())
    }

    /// Makes observed edits, and begins (`true`) or ends doubts, in one step: no rule sees one without the other.
    ///
    /// If the graph cannot take an edit, nothing changes, not even the doubts.
    pub fn observe(
        &mut self,
        edits: &[Edit],
        doubts: &[(Doubt, bool)],
        now: Timestamp,
    ) -> Result<Outcome, Rejected> {
        self.catch_up(now);
        self.transact(Lifetime::Observed, &|engine| {
            doubts.iter().for_each(|(doubt, begins)| engine.set_doubt(doubt, *begins));
            engine.apply_all(edits, Lifetime::Observed)
        })?;
        doubts.iter().filter(|(_, begins)| !begins).for_each(|(doubt, _)| drop(self.causes.remove(doubt)));
        Ok(self.conclude())
    }

    /// Jumps to a time. A window that closed over a minute before it is missed, so in virtual time visit each deadline.
    pub fn advance(&mut self, now: Timestamp) -> Outcome {
        self.catch_up(now);
        self.conclude()
    }

    /// When [`advance`](Self::advance) must next be called, if nothing else happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let owes = !self.unannounced.is_empty() || self.outcome != Outcome::default();
        if owes { Some(self.now()) } else { self.deadline() }
    }

    /// While the clock is not trusted, a guard that reads it is only possible.
    pub fn set_clock_trusted(&mut self, trusted: bool, now: Timestamp) -> Outcome {
        // Nothing may be judged by a time that is not trusted, neither the old one nor the new.
        if trusted {
            self.catch_up(now);
        }
        if std::mem::replace(&mut self.matcher.clock.trusted, trusted) != trusted {
            self.rejudge_clock();
            self.impose(&|_| {});
        }
        self.advance(now)
    }

    /// Says that an effect has failed for good. A react that started it is rolled back, with its other
    /// effects. A hold goes on wanting it, and raises an alarm.
    pub fn effect_failed(&mut self, effect: &Effect, reason: &str, now: Timestamp) -> Outcome {
        self.catch_up(now);
        self.impose(&|engine| engine.take_back(effect, reason));
        let alarms = self.failure_alarms(effect, reason);
        if !alarms.is_empty() && self.failures.insert(effect.clone(), reason.into()).is_none() {
            self.outcome.alarms.extend(alarms);
        }
        self.conclude()
    }

    /// Says that an effect which had failed now works, which ends its alarm.
    pub fn effect_recovered(&mut self, effect: &Effect) {
        self.failures.remove(effect);
    }

    /// The graph, with all that the rules have done to it.
    pub fn graph(&self) -> &Graph {
        self.matcher.graph()
    }

    /// The rules.
    pub fn program(&self) -> &Program {
        &self.program
    }

    /// The last time that it was given.
    pub fn now(&self) -> Timestamp {
        self.matcher.clock.now()
    }

    /// Every effect that has started and not ended, in order.
    pub fn wanted(&self) -> Vec<Effect> {
        let mut wanted: Vec<_> = self.announced.iter().cloned().collect();
        wanted.sort_unstable();
        wanted
    }

    /// The names of the rules that want an effect.
    pub fn wanted_by(&self, effect: &Effect) -> Vec<String> {
        self.claimants(effect).map(|rule| self.program.0.rules[rule].name.to_string()).collect()
    }

    /// True if an effect gives access, and false if it may be protecting something. An agent that cannot go on
    /// withdraws the first kind and keeps the second.
    ///
    /// Apertures, services, exposed names and firewall openings give access. So does any other effect if each
    /// rule that wants it needs someone there who may be authorised, as a rule that unlocks a door does,
    /// and does not hold `even in doubt`.
    pub fn grants(&self, effect: &Effect) -> bool {
        let mut rules = self.claimants(effect).map(|rule| &self.program.0.rules[rule]);
        effect.action.opens() || rules.all(|rule| rule.needs_staff && !rule.shape.takes_possible)
    }

    fn rule(&self, key: &MatchKey) -> &Rule {
        &self.program.0.rules[key.rule()]
    }
}

impl std::fmt::Debug for Engine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Engine")
            .field("now", &self.now())
            .field("wanted", &self.wanted())
            .finish_non_exhaustive()
    }
}
