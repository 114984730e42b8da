//! Plays a story's steps on a site, and keeps track of where its people really are.

use std::{collections::BTreeMap, ops::Range, rc::Rc};

use bifrost_bigraph::{Edit, Graph};
use bifrost_source::Diagnostic;
use bifrost_topology::Person;
use jiff::{Span, Timestamp};

use super::expect::Judge;
use super::site::{Failure, Site};
use super::steps::{Claim, Expectation, Fault, Never, Step, Story, StoryFile, Wait};
use crate::layout::Spot;

/// A site in the middle of a story.
#[derive(Clone)]
pub struct Player<S> {
    /// The site.
    pub site: S,
    /// The agent at which each person last entered. Others may still hold them, where hand-over has not worked.
    entered: BTreeMap<Rc<str>, usize>,
}

impl<S: Site> Player<S> {
    /// Begins on a site with nobody in it.
    pub fn new(site: S) -> Self {
        Self { site, entered: BTreeMap::new() }
    }

    /// Plays one of a file's stories, up to its first failure.
    pub fn play(&mut self, file: &StoryFile, story: &Story) -> Result<(), Diagnostic> {
        self.steps(story, &file.nevers).map_err(|(at, Failure { cause, found })| {
            let fault = file.source.error(at.clone(), cause);
            if found.is_empty() { fault } else { fault.help(found.join("; ")) }
        })
    }

    /// Plays one step. Alarms that it raises are left for the caller.
    pub fn step(&mut self, step: &Step) -> Result<(), Failure> {
        match step {
            Step::Enter(people, place) => people.iter().try_for_each(|person| self.enter(person, place)),
            Step::Leave(people) => people.iter().try_for_each(|person| self.leave(person)),
            Step::Wait(wait) => {
                let (end, now) = (self.end_of(wait)?, self.site.now());
                if end < now {
                    let local = self.site.layout().zone.to_datetime(now);
                    return Err(format!("time cannot go back: it is {local}").into());
                }
                self.site.wait_until(end)
            }
            Step::Set(assignment) | Step::Refused(assignment) => {
                let (agent, id) = self.judge().find(&assignment.node)?;
                match (self.site.set(agent, &id, assignment)?, step) {
                    (Some(refusal), Step::Set(_)) => Err(refusal.into()),
                    (None, Step::Refused(_)) => Err("no invariant refused this edit".into()),
                    _ => Ok(()),
                }
            }
            Step::Sense(assignment) => {
                let (agent, id) = self.judge().find(&assignment.node)?;
                // An agent takes a reading with no answer, so one that cannot fit is caught here.
                Graph::clone(&*self.site.graph(agent)?).apply(&Edit::set(
                    &id,
                    &assignment.key,
                    assignment.value.clone(),
                ))?;
                self.site.sense(agent, &id, assignment)
            }
            Step::Fault(fault, stands) => self.site.set_fault(fault, *stands),
            Step::Kill(place) => self.site.kill(place),
            Step::Restart(place) => {
                let down = Fault::Down(place.clone());
                self.site.set_fault(&down, true)?;
                self.site.set_fault(&down, false)
            }
            Step::Apply(layout) => self.site.apply(layout),
            Step::Expect(expectation) => self.judge().expect(expectation),
            Step::Command(command) => self.site.command(command),
        }
    }

    /// Whether an expectation is met now.
    pub fn meets(&mut self, expectation: &Expectation) -> Result<bool, Failure> {
        self.judge().meets(expectation)
    }

    /// Whether all of a `never` is true now.
    pub fn breaks(&mut self, never: &Never) -> Result<bool, Failure> {
        never.all.iter().try_fold(true, |so_far, expectation| Ok(so_far && self.meets(expectation)?))
    }

    /// The agent at which a person last entered, unless they have left since.
    pub fn entered_at(&self, person: &str) -> Option<usize> {
        self.entered.get(person).copied()
    }

    fn judge(&mut self) -> Judge<'_, S> {
        Judge { site: &mut self.site, entered: &self.entered }
    }

    fn steps<'a>(&mut self, story: &'a Story, nevers: &[Never]) -> Result<(), (&'a Range<usize>, Failure)> {
        if story.is_scenario {
            return story
                .steps
                .iter()
                .try_for_each(|(at, step)| self.step(step).map_err(|failure| (at, failure)));
        }
        let (mut cause, mut expected) = (&story.at, Vec::new());
        for (at, step) in &story.steps {
            match step {
                Step::Expect(Expectation { affirmed: true, claim: Claim::Alarm { rule, agents } }) => {
                    expected.push((rule.as_str(), agents.as_slice()));
                }
                Step::Expect(_) => {}
                _ => {
                    self.move_on(&std::mem::take(&mut expected), nevers)
                        .map_err(|failure| (cause, failure))?;
                    self.changes_something(step).map_err(|failure| (at, failure))?;
                    cause = at;
                }
            }
            self.step(step).map_err(|failure| (at, failure))?;
        }
        self.move_on(&expected, nevers).map_err(|failure| (cause, failure))
    }

    /// Before the story moves on, no `never` may be true, and every new alarm must have been expected.
    fn move_on(&mut self, expected: &[(&str, &[usize])], nevers: &[Never]) -> Result<(), Failure> {
        for never in nevers {
            if self.breaks(never)? {
                return Err(format!("this breaks `never {}`", never.name).into());
            }
        }
        for (agent, alarm) in std::mem::take(self.site.raised()?) {
            if !expected.iter().any(|(rule, agents)| *rule == alarm.rule && agents.contains(&agent)) {
                return Err(Failure {
                    cause: format!(
                        "this raised an alarm at `{}`: {alarm}",
                        self.site.layout().slices[agent].place
                    ),
                    found: vec![format!("if it should, follow it with `expect alarm {}`", alarm.rule)],
                });
            }
        }
        Ok(())
    }

    /// A test that heals what is not cut does not test what its author thinks it does.
    fn changes_something(&self, step: &Step) -> Result<(), Failure> {
        let Step::Fault(fault, stands) = step else { return Ok(()) };
        if self.site.faults().has(fault) != *stands {
            return Ok(());
        }
        let (subject, state) = match fault {
            Fault::Cut(_) => ("place", "cut off"),
            Fault::Down(_) => ("agent", "stopped"),
            Fault::Silent(_) => ("source", "silent"),
            Fault::Untrusted(_) => ("clock", "untrusted"),
        };
        let (not, already) = if *stands { ("", " already") } else { ("not ", "") };
        Err(format!("this {subject} is {not}{state}{already}").into())
    }

    fn enter(&mut self, person: &Rc<str>, place: &Spot) -> Result<(), Failure> {
        self.site.enter(person, place)?;
        // Agents never hand a stranger over, since two rooms' `visitor` may be two people. So one who walks on
        // is signed out of the old room, as its door would do.
        match self.entered.insert(person.clone(), place.agent) {
            Some(old) if old != place.agent && self.site.layout().is_stranger(person) => {
                self.site.leave(person, old)
            }
            _ => Ok(()),
        }
    }

    fn leave(&mut self, person: &str) -> Result<(), Failure> {
        let agent = match self.entered.remove(person) {
            Some(agent) => agent,
            None => (self.judge().holder(&Person::id(person))?)
                .ok_or_else(|| format!("`{person}` is not here, so cannot leave"))?,
        };
        self.site.leave(person, agent)
    }

    fn end_of(&self, wait: &Wait) -> Result<Timestamp, jiff::Error> {
        let (instant, zone) = (self.site.now(), &self.site.layout().zone);
        let now = instant.to_zoned_datetime(zone.clone());
        match wait {
            Wait::For(span) => Ok(now.checked_add(*span)?.timestamp()),
            Wait::Until(end) => Ok(*end),
            Wait::UntilNext(time) => {
                let day = now.date().checked_add(Span::new().days(i64::from(*time < now.time())))?;
                // When the clocks go back an hour comes twice, and the first may be over.
                let twice = zone.to_ambiguous_timestamp(day.to_datetime(*time));
                twice.compatible().and_then(|end| if end < instant { twice.later() } else { Ok(end) })
            }
        }
    }
}
