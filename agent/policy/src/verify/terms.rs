//! What `verify` is asked, and what it answers.

use bifrost_rules::Alarm;
use jiff::{SignedDuration, civil};
use serde::Serialize;

use crate::layout::START;

/// How far to search.
#[derive(Clone, Debug, Serialize)]
pub struct Bounds {
    /// Who moves. With none: some of each kind of person, and as many as the rules can count.
    pub people: Vec<String>,
    /// Where they go. With none, there is one search for each kind of agent and each `never`.
    #[serde(skip)]
    pub places: Vec<String>,
    /// The most steps in a story. With none, the search goes on until it finds no new state.
    pub steps: Option<usize>,
    /// The most states in one search.
    pub states: usize,
    /// The local time at which stories start.
    pub start: civil::DateTime,
    /// How long stories last where rules read the clock. Elsewhere time has no end.
    pub horizon: SignedDuration,
    /// How often people may move between deadlines. With none, every hour where rules both read the clock and remember.
    pub tick: Option<SignedDuration>,
    /// Whether to go on past a rewrite that an invariant refused, which leaves the invariant unbroken.
    pub allow_refusals: bool,
    /// The most silent sources, untrusted clocks and cuts at once. With 0, no agent restarts either.
    pub faults: usize,
    /// Whether one may stand for others that the rules cannot tell from it. If not, all go everywhere in one search.
    pub reduce: bool,
}

impl Default for Bounds {
    fn default() -> Self {
        Self {
            people: Vec::new(),
            places: Vec::new(),
            steps: None,
            states: 200_000,
            start: START,
            horizon: SignedDuration::from_hours(7 * 24),
            tick: None,
            allow_refusals: false,
            faults: 2,
            reduce: true,
        }
    }
}

/// What the searches showed, and within which bounds.
#[derive(Clone, Debug, Serialize)]
pub struct Verification {
    /// The answer.
    pub finding: Finding,
    /// The invariants that were checked, and each `never` of the story files.
    pub invariants: Vec<String>,
    /// The bounds, with the people and the tick that were used.
    pub bounds: Bounds,
    /// Whether some rule reads the clock, so that the start and the horizon matter.
    pub reads_clock: bool,
    /// Each search that was made.
    pub searches: Vec<Search>,
    /// The `hold` rules that held in no state, so that nothing was shown about them.
    pub never_held: Vec<String>,
    /// The invariants that could never match, so that their holding shows nothing.
    pub never_matched: Vec<Unmatched>,
    /// All that was not explored, in sentences.
    pub unexplored: Vec<String>,
    /// The shortest story that raises an alarm.
    pub counterexample: Option<Counterexample>,
}

/// An invariant that could never match.
#[derive(Clone, Debug, Serialize)]
pub struct Unmatched {
    /// Its name.
    pub invariant: String,
    /// What it asks for that the site lacks.
    pub reason: String,
}

/// The answer of a [`Verification`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Finding {
    /// No story within the bounds raises an alarm.
    Holds,
    /// One does.
    Broken,
    /// A search ran out of room first, or the people are of too many kinds to be tried together.
    Undecided,
}

/// One search, with people free to move among some places.
#[derive(Clone, Debug, Serialize)]
pub struct Search {
    /// The paths of those places.
    pub places: Vec<String>,
    /// Who moved.
    pub people: Vec<String>,
    /// The most places that had people in them at once.
    pub occupied: usize,
    /// The faults that it tried, as a story's steps.
    pub faults: Vec<String>,
    /// How many states it met.
    pub states: usize,
    /// Every story of up to this many steps was tried.
    pub steps: usize,
    /// Whether longer stories reach no other state.
    pub exhaustive: bool,
    /// Whether it ran out of room.
    pub overflowed: bool,
}

/// A story that raises an alarm.
#[derive(Clone, Debug, Serialize)]
pub struct Counterexample {
    /// The place of the agent that raises it. It is empty for a `never`, which is no one agent's.
    pub agent: String,
    /// The alarm.
    pub alarm: Alarm,
    /// How many steps it takes.
    pub steps: usize,
    /// The story as a test file, which fails until the policy is mended.
    pub story: String,
}
