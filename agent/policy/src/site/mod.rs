//! A whole site in one process: every agent's core, joined by a virtual link, in virtual time.

mod host;
mod link;

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use bifrost_bigraph::Graph;
use bifrost_core::{Core, Input, Key, Output, Records, Resource};
use bifrost_rules::{Alarm, Effect, Rejected, Why};
use jiff::{SignedDuration, Timestamp};

use self::link::Link;
use crate::layout::{Layout, Spot};
use crate::story::{Assignment, Command, Failure, Fault, Faults, MAX_DEADLINES, Site};

/// The cores of a site's agents. Drive it as a [`Site`], or give a core any input with [`tell`](Self::tell).
///
/// Every call returns with all views delivered. Cloning it is cheap, since a core is copied only when it changes.
#[derive(Clone)]
pub struct VirtualSite {
    layout: Rc<Layout>,
    link: Link,
    /// The time on the latest sighting.
    sighted: Timestamp,
}

impl VirtualSite {
    /// Starts every agent with an empty store, and lets them find each other and their sources.
    pub fn start(layout: Rc<Layout>, now: Timestamp) -> Result<Self, Failure> {
        let everyone = (0..layout.slices.len()).collect();
        Self::start_some(layout, now, everyone)
    }

    /// The same with only these agents. The others cannot be reached, but their sources can.
    pub(crate) fn start_some(
        layout: Rc<Layout>,
        now: Timestamp,
        agents: BTreeSet<usize>,
    ) -> Result<Self, Failure> {
        let mut site = Self { link: Link::new(&layout, now), layout, sighted: now };
        site.boot(&agents).map(|()| site)
    }

    /// Like [`start`](Self::start), but keeps every output for [`take_outputs`](Self::take_outputs).
    pub fn start_recording(layout: Rc<Layout>, now: Timestamp) -> Result<Self, Failure> {
        let mut site = Self::start_some(layout, now, BTreeSet::new())?;
        site.link.journal = Some(Vec::new());
        site.boot(&(0..site.layout.slices.len()).collect()).map(|()| site)
    }

    /// The outputs since the last call, in order: for each event, the agent and all that its core gave out.
    pub fn take_outputs(&mut self) -> Vec<(usize, Vec<Output>)> {
        self.link.journal.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// An agent's core, unless it is down.
    pub fn core(&self, agent: usize) -> Option<&Core> {
        self.link.run(agent).map(|run| &run.core)
    }

    /// The resources that an agent's core has asked for and not dropped, unless it is down.
    pub fn resources(&self, agent: usize) -> Option<&BTreeMap<Key, Resource>> {
        self.link.run(agent).map(|run| &*run.resources)
    }

    /// All that an agent's cores have asked to have stored.
    pub fn records(&self, agent: usize) -> &Records {
        &self.link.hosts[agent].records
    }

    /// Gives a running agent's core an input.
    pub fn tell(&mut self, agent: usize, input: Input) {
        self.link.tell(agent, input);
        self.link.settle();
    }

    /// Makes a request of a running agent's core.
    pub fn ask<T>(&mut self, agent: usize, request: impl FnOnce(&mut Core) -> T) -> Result<T, Failure> {
        let answer = self.link.core(agent).map(request).ok_or_else(|| self.is_down(agent));
        self.link.settle();
        answer
    }

    /// When time alone will next change something.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let deadlines = (0..self.layout.slices.len()).filter_map(|agent| self.core(agent)?.poll_timeout());
        let soonest = self.link.now.checked_add(SignedDuration::from_nanos(1)).ok()?;
        deadlines.min().map(|deadline| deadline.max(soonest))
    }

    /// See [`Engine::fingerprint_with`](bifrost_rules::Engine::fingerprint_with).
    pub(crate) fn fingerprint(
        &self,
        agent: usize,
        alias: &dyn Fn(&str) -> Option<u64>,
        kept: &[String],
    ) -> Option<u64> {
        let run = self.link.run(agent)?;
        run.fingerprint.get().or_else(|| {
            let is_aliased = Cell::new(false);
            let noting = |id: &str| alias(id).inspect(|_| is_aliased.set(true));
            let fingerprint = run.core.engine().fingerprint_with(&noting, kept, self.link.now);
            run.fingerprint
                .set((!is_aliased.get() && run.core.poll_timeout().is_none()).then_some(fingerprint));
            Some(fingerprint)
        })
    }

    fn boot(&mut self, agents: &BTreeSet<usize>) -> Result<(), Failure> {
        for &agent in agents {
            let is_untrusted =
                self.link.faults.has(&Fault::Untrusted(self.layout.slices[agent].place.clone()));
            let now = self.link.now;
            self.link.host(agent).boot(agent, !is_untrusted, now)?;
        }
        self.link.settle();
        self.link.reconnect();
        // An agent doubts everything until it has heard from its sources and its neighbours. That moment is not
        // part of a story, so only the alarms that outlast it count as raised.
        self.link.raised.retain(|(agent, _)| !agents.contains(agent));
        for &agent in agents {
            let standing = self.alarms(agent)?;
            self.link.raised.extend(standing.into_iter().map(|alarm| (agent, alarm)));
        }
        Ok(())
    }

    fn running_core(&self, agent: usize) -> Result<&Core, Failure> {
        self.core(agent).ok_or_else(|| self.is_down(agent))
    }

    fn is_down(&self, agent: usize) -> Failure {
        format!("the agent of {} is not running", self.layout.slices[agent].place).into()
    }

    fn agent_at(&self, place: &str) -> Result<usize, Failure> {
        Ok(self.layout.agent_at(place).ok_or_else(|| format!("`{place}` has no agent"))?)
    }

    fn wants(&self, agent: usize, outer: &str) -> bool {
        self.resources(agent)
            .is_some_and(|resources| resources.contains_key(&Key::Aperture(outer.to_owned())))
    }
}

impl Site for VirtualSite {
    fn layout(&self) -> &Rc<Layout> {
        &self.layout
    }

    fn faults(&self) -> &Faults {
        &self.link.faults
    }

    fn now(&self) -> Timestamp {
        self.link.now
    }

    fn enter(&mut self, person: &str, place: &Spot) -> Result<(), Failure> {
        // Steps share an instant, and hand-over must still tell which sighting came last.
        self.sighted = self.link.now.max(self.sighted.checked_add(SignedDuration::from_micros(1))?);
        let time = self.sighted;
        Ok(self.ask(place.agent, |core| core.enter_as_of(person, &place.id, time))?.map(drop)?)
    }

    fn leave(&mut self, person: &str, agent: usize) -> Result<(), Failure> {
        self.ask(agent, |core| drop(core.leave(person)))
    }

    fn set(&mut self, agent: usize, id: &str, assignment: &Assignment) -> Result<Option<String>, Failure> {
        match self.ask(agent, |core| core.set(id, &[(assignment.key.clone(), assignment.text.clone())]))? {
            Ok(_) => Ok(None),
            Err(error) if matches!(error.downcast_ref(), Some(Rejected::Breach { .. })) => {
                Ok(Some(error.to_string()))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn sense(&mut self, agent: usize, id: &str, assignment: &Assignment) -> Result<(), Failure> {
        let (key, value) = (assignment.key.clone(), Some(assignment.value.clone()));
        self.tell(agent, Input::Sensed { id: id.to_owned(), key, value });
        Ok(())
    }

    fn wait_until(&mut self, end: Timestamp) -> Result<(), Failure> {
        for _ in 0..=MAX_DEADLINES {
            if self.link.now >= end {
                return Ok(());
            }
            self.link.now = self.next_deadline().map_or(end, |deadline| deadline.min(end));
            for agent in 0..self.layout.slices.len() {
                if self
                    .core(agent)
                    .and_then(Core::poll_timeout)
                    .is_some_and(|deadline| deadline <= self.link.now)
                {
                    self.link.tell(agent, Input::Timeout);
                }
            }
            self.link.settle();
        }
        Err(format!("one wait may pass at most {MAX_DEADLINES} deadlines").into())
    }

    fn set_fault(&mut self, fault: &Fault, stands: bool) -> Result<(), Failure> {
        self.link.faults.set(fault, stands);
        match fault {
            Fault::Down(place) if !stands => return self.boot(&[self.agent_at(place)?].into()),
            Fault::Down(place) => {
                let agent = self.agent_at(place)?;
                self.link.host(agent).run = None;
            }
            Fault::Untrusted(place) => {
                self.link.tell(self.agent_at(place)?, Input::Clock { trusted: !stands })
            }
            Fault::Cut(_) | Fault::Silent(_) => {}
        }
        self.link.reconnect();
        Ok(())
    }

    fn kill(&mut self, place: &str) -> Result<(), Failure> {
        // A core has no last words: what it has stored is all that it leaves, however it ends.
        self.set_fault(&Fault::Down(place.to_owned()), true)
    }

    fn apply(&mut self, layout: &Rc<Layout>) -> Result<(), Failure> {
        let running = self.running();
        let first = &layout.slices[*running.first().ok_or("no agent is running")?].place;
        let version = self.link.hosts.iter().map(|host| host.version).max().unwrap_or(0) + 1;
        for agent in running {
            if self.link.faults.joins(first, &layout.slices[agent].place) {
                self.link.upgrade(agent, layout.clone(), version);
            }
        }
        self.layout = layout.clone();
        self.link.reconnect();
        Ok(())
    }

    fn command(&mut self, command: &Command) -> Result<(), Failure> {
        match command {
            Command::Heading(_) => Ok(()),
            _ => Err("this step needs real hosts".into()),
        }
    }

    fn running(&self) -> Vec<usize> {
        (0..self.layout.slices.len()).filter(|agent| self.core(*agent).is_some()).collect()
    }

    fn graph(&mut self, agent: usize) -> Result<Cow<'_, Graph>, Failure> {
        Ok(Cow::Borrowed(self.running_core(agent)?.graph()))
    }

    fn why(&mut self, agent: usize, rule: &str) -> Result<Why, Failure> {
        Ok(self.ask(agent, |core| core.why(rule))??)
    }

    fn effects(&mut self, agent: usize) -> Result<Vec<Effect>, Failure> {
        Ok(self.running_core(agent)?.effects().cloned().collect())
    }

    fn alarms(&mut self, agent: usize) -> Result<Vec<Alarm>, Failure> {
        Ok(self.running_core(agent)?.engine().alarms())
    }

    fn open_to(&mut self, agent: usize, name: &str) -> Result<Vec<String>, Failure> {
        let slice = self.running_core(agent)?.slice();
        let Some(outer) = slice.outer(name).filter(|_| self.wants(agent, name)) else {
            return Ok(Vec::new());
        };
        let near = self.link.audience(agent, name).into_iter().filter(|other| self.wants(*other, name));
        // A member at another site is taken to want the aperture always.
        let foreign = outer
            .members
            .iter()
            .filter(|it| it.site.is_some() && self.link.faults.joins(&slice.place, &it.place));
        Ok(near
            .map(|other| &self.layout.slices[other].place)
            .chain(foreign.map(|it| &it.place))
            .cloned()
            .collect())
    }

    fn raised(&mut self) -> Result<&mut Vec<(usize, Alarm)>, Failure> {
        Ok(&mut self.link.raised)
    }
}
