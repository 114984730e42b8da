//! What the engine reports after an event.

use std::fmt;

use bifrost_bigraph::Edit;
use serde::{Deserialize, Serialize};

use crate::{Act, Effect, Memory};

/// Whether an edit outlives the agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// It is to be stored, and an invariant may reject it.
    Declared,
    /// It is a sighting or a reading, which no invariant rejects.
    Observed,
}

/// What came of an event, once the rules had settled.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use = "effects that have ended must be withdrawn"]
pub struct Outcome {
    /// Edits that take the graph from how it was to how it is.
    pub changes: Vec<Edit>,
    /// Edits to store: they do the same for the graph without observed and derived facts.
    pub declared: Vec<Edit>,
    /// What `react` rules and their roll-backs did to observed nodes, such as people. To make that outlast
    /// a restart, give these in [`Restart::observed`](crate::Restart::observed), after the sightings.
    pub observed: Vec<Edit>,
    /// The [parts](Memory::parts) of the engine's memory to store with them, in order. A None is to be removed.
    pub remembered: Vec<(String, Option<Memory>)>,
    /// Effects that are now wanted.
    pub started: Vec<Effect>,
    /// Effects that are no longer wanted. Withdraw these first.
    pub ended: Vec<Effect>,
    /// Alarms that this event raised.
    pub alarms: Vec<Alarm>,
    /// What submitted rules did.
    pub acts: Vec<Act>,
}

/// Something that an operator must know.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Alarm {
    /// The rule's name.
    pub rule: String,
    /// What sort of trouble it is.
    pub kind: AlarmKind,
    /// A sentence that names the rule, the place and the cause.
    pub message: String,
}

/// The kinds of [`Alarm`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AlarmKind {
    /// An invariant is broken.
    Breach,
    /// A rewrite was not made: it would break an invariant, or the graph cannot take it.
    Refused,
    /// A rule looped or passed a limit.
    Stopped,
    /// An effect failed.
    EffectFailed,
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Why edits were not made. None of them was.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Rejected {
    /// The graph cannot take one of them.
    #[error(transparent)]
    Edit(#[from] bifrost_bigraph::Error),
    /// They would break an invariant.
    #[error("{message}")]
    Breach {
        /// Its name.
        invariant: String,
        /// A sentence that names it and the nodes.
        message: String,
    },
}
