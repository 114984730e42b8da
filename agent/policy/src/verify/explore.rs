//! The search itself. It goes breadth first, so the first story that it finds is a shortest one.

use std::collections::BTreeSet;

use bifrost_rules::{Alarm, AlarmKind};
use jiff::{SignedDuration, Span, Timestamp};
use rustc_hash::FxHashMap;

use super::moves::{Moves, State};
use super::terms::{Bounds, Search};
use crate::story::{Failure, Never, Site, Step, Wait};

/// The memory that the states waiting to be tried may take, and the rough cost of an agent and of a node in them.
const MAX_BYTES: usize = 1 << 30;
const AGENT_BYTES: usize = 20_000;
const NODE_BYTES: usize = 1000;

/// Why a search ended before it had met every state.
pub enum Stop {
    Found(Vec<Step>),
    Full,
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// A state's place in the trail. The start has none.
type Visit = Option<usize>;

pub struct Explorer<'a> {
    moves: &'a Moves<'a>,
    bounds: &'a Bounds,
    /// The `hold` rules that have held in no state so far.
    never_held: &'a mut BTreeSet<String>,
    start: Timestamp,
    /// Each state, and whether all that waiting leads to from it has been met.
    seen: FxHashMap<u64, bool>,
    trail: Vec<(Visit, Step)>,
    next: Vec<(Visit, u64, State)>,
}

impl<'a> Explorer<'a> {
    pub fn run(
        moves: &'a Moves<'a>,
        bounds: &'a Bounds,
        never_held: &'a mut BTreeSet<String>,
        start: State,
        search: &mut Search,
    ) -> Result<(), Stop> {
        let (seen, trail, next) = Default::default();
        let mut explorer = Self { moves, bounds, never_held, start: start.site.now(), seen, trail, next };
        let ending = explorer.search(start, search);
        search.states = explorer.seen.len();
        ending
    }

    fn search(&mut self, mut start: State, search: &mut Search) -> Result<(), Stop> {
        self.arrive(None, None, &mut start)?;
        while self.bounds.steps.is_none_or(|most| search.steps < most) {
            for (visit, key, state) in std::mem::take(&mut self.next) {
                for step in self.moves.from(&state) {
                    let mut next = state.clone();
                    match next.step(&step) {
                        // A sighting is refused only in a place that a rule has removed, where nobody can go.
                        Err(_) if matches!(step, Step::Enter(..)) => {}
                        played => drop(
                            played
                                .map_err(Stop::Failed)
                                .and_then(|()| self.arrive(visit, Some(step), &mut next))?,
                        ),
                    }
                }
                self.pass_time(visit, key, state)?;
            }
            if self.next.is_empty() {
                search.exhaustive = true;
                break;
            }
            search.steps += 1;
        }
        Ok(())
    }

    /// A wait is one step however long it is, so every later moment is one step from here.
    fn pass_time(&mut self, from: Visit, mut key: u64, mut state: State) -> Result<(), Stop> {
        let since = state.site.now();
        while self.seen.insert(key, true) == Some(false) {
            let Some(then) = self.next_moment(&state) else { break };
            state.site.wait_until(then)?;
            let span = Span::try_from(then.duration_since(since)).map_err(Failure::from)?;
            key = self.arrive(from, Some(Step::Wait(Wait::For(span))), &mut state)?;
        }
        Ok(())
    }

    fn next_moment(&self, state: &State) -> Option<Timestamp> {
        let (now, tick) = (state.site.now(), self.bounds.tick);
        let deadline = state.site.next_deadline().map(|deadline| deadline.duration_since(now));
        if !self.moves.reads_clock {
            return now.checked_add(deadline.map(|left| tick.map_or(left, |tick| tick.min(left)))?).ok();
        }
        let end = self.start.checked_add(self.bounds.horizon).unwrap_or(Timestamp::MAX);
        let tick = tick.map(|tick| {
            let past = now.duration_since(self.start).as_nanos() % tick.as_nanos();
            tick - SignedDuration::from_nanos_i128(past)
        });
        let then = now.checked_add(deadline.into_iter().chain(tick).min()?).unwrap_or(end);
        (then <= end).then_some(then)
    }

    /// Judges a state that a step has led to, and gives its key.
    fn arrive(&mut self, from: Visit, step: Option<Step>, state: &mut State) -> Result<u64, Stop> {
        let stage = self.moves.stage;
        state.site.raised()?.retain(|(agent, _)| stage.watched.contains(agent));
        let key = self.moves.key(state);
        let is_new = !self.seen.contains_key(&key);
        // An alarm belongs to the step that raised it, and a `never` to the state.
        if finding(state, self.bounds, if is_new { &stage.nevers } else { &[] })?.is_some() {
            let earlier = std::iter::successors(from, |visit| self.trail[*visit].0);
            let mut story: Vec<_> =
                step.into_iter().chain(earlier.map(|visit| self.trail[visit].1.clone())).collect();
            story.reverse();
            return Err(Stop::Found(story));
        }
        state.site.raised()?.clear();
        if !is_new {
            return Ok(key);
        }
        let engines = || stage.actors.iter().filter_map(|agent| Some(state.site.core(*agent)?.engine()));
        let bytes: usize = engines().map(|engine| AGENT_BYTES + NODE_BYTES * engine.graph().len()).sum();
        if self.seen.len() >= self.bounds.states || bytes * self.next.len() > MAX_BYTES {
            return Err(Stop::Full);
        }
        self.never_held.retain(|rule| !engines().any(|engine| engine.holds(rule)));
        self.seen.insert(key, false);
        self.next.push((step.is_some().then_some(self.trail.len()), key, state.clone()));
        self.trail.extend(step.map(|step| (from, step)));
        Ok(key)
    }
}

/// What is wrong with a state.
pub enum Wrong<'a> {
    /// The gravest alarm that the last step raised, with its agent.
    Alarm(usize, Alarm),
    Never(&'a Never),
}

pub fn finding<'a>(
    state: &mut State,
    bounds: &Bounds,
    nevers: &[&'a Never],
) -> Result<Option<Wrong<'a>>, Failure> {
    let counts = |alarm: &Alarm| !(bounds.allow_refusals && alarm.kind == AlarmKind::Refused);
    let raised = state.site.raised()?.iter().filter(|(_, alarm)| counts(alarm));
    if let Some((agent, alarm)) = raised.min_by_key(|(_, alarm)| alarm.kind) {
        return Ok(Some(Wrong::Alarm(*agent, alarm.clone())));
    }
    for never in nevers {
        if state.breaks(never)? {
            return Ok(Some(Wrong::Never(never)));
        }
    }
    Ok(None)
}
