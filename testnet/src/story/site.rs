//! A testnet as the site of a story.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Context, Result};
use bifrost_bigraph::{Edit, Graph};
use bifrost_policy::story::{Assignment, Command, Failure, Fault, Faults, Site};
use bifrost_policy::{Layout, MAX_DEADLINES, Spot};
use bifrost_rules::{Action, Alarm, AlarmKind, Effect, RuleKind, Why};
use jiff::{SignedDuration, Timestamp};

use super::agents::{StoryFile, Watch};
use super::appliance::Appliance;
use super::commands::{self, Commands};
use super::packets::Probes;
use super::settle::{Status, Statuses, settle};
use super::shell::Shell;
use super::stand_ins::{self, Sensors, Staged};
use crate::stage::Stage;
use crate::{Testnet, wait};

pub(super) struct RealSite<'a> {
    net: &'a Testnet,
    staged: &'a Staged,
    layout: Rc<Layout>,
    commands: Commands<'a>,
    faults: Faults,
    /// What the agents said once they had settled. Each step clears it.
    settled: Option<Statuses>,
    raised: Vec<(usize, Alarm)>,
    /// A scenario has none: its clock and its surroundings are real.
    test: Option<Test>,
}

/// What stands in for the world during a test.
struct Test {
    now: Timestamp,
    /// The time on the latest sighting.
    sighted: Timestamp,
    files: Vec<StoryFile>,
    watches: BTreeMap<usize, Watch>,
    sensors: Sensors,
    /// By device.
    appliances: Vec<(String, Appliance)>,
}

impl<'a> RealSite<'a> {
    /// On a testnet whose agents are running.
    pub fn for_scenario(stage: Stage<'a>, staged: &'a Staged, layout: Rc<Layout>) -> Self {
        let (net, (echoes, appliances)) = (stage.net, Default::default());
        let commands = Commands { stage, shell: Shell { net, folder: &staged.original }, echoes, appliances };
        Self {
            net,
            staged,
            layout,
            commands,
            faults: Faults::default(),
            settled: None,
            raised: Vec::new(),
            test: None,
        }
    }

    /// On a testnet whose agents have yet to start, since their clocks must be set first.
    pub fn for_test(
        stage: Stage<'a>,
        staged: &'a Staged,
        layout: Rc<Layout>,
        now: Timestamp,
    ) -> Result<Self> {
        let net = stage.net;
        let files = layout.slices.iter().map(|slice| StoryFile::new(net, &slice.place, now));
        let files = files.collect::<Result<Vec<_>>>()?;
        files.iter().try_for_each(StoryFile::save)?;
        let (sensors, appliances) = (Sensors::start(net)?, stand_ins::appliances(net, &layout)?);
        sensors.follow(&layout, &Faults::default())?;
        let places: Vec<_> = net.agents()?.into_iter().map(|agent| agent.path).collect();
        places.iter().try_for_each(|place| net.launch(place, None))?;
        net.wait_for(places)?;

        let test = Test { now, sighted: now, files, watches: BTreeMap::new(), sensors, appliances };
        let mut site = Self { test: Some(test), ..Self::for_scenario(stage, staged, layout) };
        (0..site.layout.slices.len()).try_for_each(|agent| site.watch(agent)).map(|()| site)
    }

    /// Begins to hear an agent's alarms. Those that stand once it has settled count as raised by its start.
    fn watch(&mut self, agent: usize) -> Result<()> {
        if self.test.is_none() {
            return Ok(());
        }
        let standing = self.status(agent)?.alarms.clone();
        self.raised.extend(standing.into_iter().map(|alarm| (agent, alarm)));
        let watch = Watch::start(self.net, &self.layout.slices[agent].place)?;
        self.test("")?.watches.insert(agent, watch);
        Ok(())
    }

    fn test(&mut self, step: &str) -> Result<&mut Test> {
        self.test
            .as_mut()
            .with_context(|| format!("a scenario has real clocks and sensors: `{step}` is for tests"))
    }

    fn statuses(&mut self) -> Result<&Statuses> {
        let settled = match self.settled.take() {
            Some(settled) => settled,
            None => settle(self.net, &self.layout, &self.faults, self.test.is_some())?,
        };
        Ok(self.settled.insert(settled))
    }

    fn status(&mut self, agent: usize) -> Result<&Status> {
        let place = self.layout.slices[agent].place.clone();
        self.statuses()?.get(&place).with_context(|| format!("the agent of {place} is not running"))
    }

    /// Runs a command that changes something, once the last change has had its effect everywhere.
    fn tell(&mut self, agent: usize, words: &[&str]) -> Result<()> {
        self.status(agent)?;
        self.settled = None;
        self.net.bifrost(&self.layout.slices[agent].place, words).map(drop)
    }

    fn ask<T: serde::de::DeserializeOwned>(&mut self, agent: usize, words: &[&str]) -> Result<T> {
        self.status(agent)?;
        Ok(serde_json::from_value(self.net.json(&self.layout.slices[agent].place, words)?)?)
    }

    fn rewrite(&mut self, step: &str, agent: usize, change: impl FnOnce(&mut StoryFile)) -> Result<()> {
        self.settled = None;
        let file = &mut self.test(step)?.files[agent];
        change(file);
        file.save()
    }

    fn set_clocks(&mut self, time: Timestamp) -> Result<()> {
        self.test("wait")?.now = time;
        (0..self.layout.slices.len())
            .try_for_each(|agent| self.rewrite("wait", agent, |file| file.time = time))
    }
}

impl Site for RealSite<'_> {
    fn layout(&self) -> &Rc<Layout> {
        &self.layout
    }

    fn faults(&self) -> &Faults {
        &self.faults
    }

    fn now(&self) -> Timestamp {
        self.test.as_ref().map_or_else(Timestamp::now, |test| test.now)
    }

    fn enter(&mut self, person: &str, place: &Spot) -> Result<(), Failure> {
        if let Some(test) = &mut self.test {
            test.sighted = test.now.max(test.sighted.checked_add(SignedDuration::from_micros(1))?);
            test.files[place.agent].sighted = test.sighted;
            test.files[place.agent].save()?;
        }
        Ok(self.tell(place.agent, &["enter", &format!("--at={}", place.id), "--", person])?)
    }

    fn leave(&mut self, person: &str, agent: usize) -> Result<(), Failure> {
        Ok(self.tell(agent, &["leave", "--", person])?)
    }

    fn set(&mut self, agent: usize, id: &str, assignment: &Assignment) -> Result<Option<String>, Failure> {
        let setting = format!("{}={}", assignment.key, assignment.text);
        let Err(error) = self.tell(agent, &["set", "--", id, &setting]) else { return Ok(None) };
        let answer = format!("{error:#}");
        let mut invariants =
            self.layout.programs[agent].rules().filter(|(_, kind)| *kind == RuleKind::Invariant);
        if invariants.any(|(name, _)| answer.contains(&format!("`{name}`"))) {
            Ok(Some(answer))
        } else {
            Err(answer.into())
        }
    }

    fn sense(&mut self, agent: usize, id: &str, assignment: &Assignment) -> Result<(), Failure> {
        self.status(agent)?;
        let reading = Edit::set(id, &assignment.key, assignment.value.clone());
        Ok(self.rewrite("sense", agent, |file| file.readings.push(reading))?)
    }

    fn wait_until(&mut self, end: Timestamp) -> Result<(), Failure> {
        if self.test.is_none() {
            self.settled = None;
            return Ok(wait::until("the time has come", std::time::Duration::MAX, || {
                Ok(Timestamp::now() >= end)
            })?);
        }
        for _ in 0..=MAX_DEADLINES {
            let (now, layout) = (self.now(), self.layout.clone());
            if now >= end {
                return Ok(());
            }
            let own = self.statuses()?.iter().filter(|(place, _)| layout.agent_at(place).is_some());
            let next = own.filter_map(|(_, status)| status.deadline).filter(|deadline| *deadline > now).min();
            self.set_clocks(next.map_or(end, |deadline| deadline.min(end)))?;
        }
        Err(format!("one wait may pass at most {MAX_DEADLINES} deadlines").into())
    }

    fn set_fault(&mut self, fault: &Fault, stands: bool) -> Result<(), Failure> {
        // A scenario goes on at once, as its own checks wait for what they need.
        if self.test.is_some() {
            self.raised()?;
        }
        self.settled = None;
        self.faults.set(fault, stands);
        match (fault, stands) {
            (Fault::Cut(path), true) => self.net.cut(path)?,
            (Fault::Cut(path), false) => self.net.heal(path)?,
            (Fault::Down(place), true) => self.net.stop(place)?,
            (Fault::Down(place), false) => {
                self.net.start(place, None)?;
                self.layout.agent_at(place).map_or(Ok(()), |agent| self.watch(agent))?;
            }
            (Fault::Silent(_), _) => {
                let (layout, faults) = (self.layout.clone(), self.faults.clone());
                self.test("silence")?.sensors.follow(&layout, &faults)?;
            }
            (Fault::Untrusted(place), _) => {
                let agent = self.layout.agent_at(place).context("there is no such agent")?;
                self.rewrite("clock", agent, |file| file.trusted = !stands)?;
            }
        }
        Ok(())
    }

    fn kill(&mut self, place: &str) -> Result<(), Failure> {
        self.settled = None;
        self.faults.set(&Fault::Down(place.to_owned()), true);
        Ok(self.net.kill(place)?)
    }

    fn apply(&mut self, layout: &Rc<Layout>) -> Result<(), Failure> {
        let file = self.staged.next(self.net, &layout.file, self.test.is_some())?;
        let is_parted = self.faults.iter().any(|fault| matches!(fault, Fault::Cut(_) | Fault::Down(_)));
        (self.settled, self.layout) = (None, layout.clone());
        commands::roll_out(self.net, &file, if is_parted { "10s" } else { "60s" })?;
        Ok(self.test.iter().try_for_each(|test| test.sensors.follow(layout, &self.faults))?)
    }

    fn command(&mut self, command: &Command) -> Result<(), Failure> {
        if let (Command::Appliance(device, _) | Command::Reaches(_, device, _), Some(test)) =
            (command, &mut self.test)
        {
            // The story's own listener needs the port.
            test.appliances.retain(|(path, _)| path != device);
        }
        self.settled = None;
        Ok(self.commands.play(command)?)
    }

    fn running(&self) -> Vec<usize> {
        let runs = |agent: &usize| !self.faults.has(&Fault::Down(self.layout.slices[*agent].place.clone()));
        (0..self.layout.slices.len()).filter(runs).collect()
    }

    fn graph(&mut self, agent: usize) -> Result<Cow<'_, Graph>, Failure> {
        let file = self.ask(agent, &["tree"])?;
        Ok(Cow::Owned(Graph::from_file(&file, self.layout.programs[agent].controls().clone())?))
    }

    fn why(&mut self, agent: usize, rule: &str) -> Result<Why, Failure> {
        Ok(self.ask(agent, &["why", rule])?)
    }

    fn effects(&mut self, agent: usize) -> Result<Vec<Effect>, Failure> {
        Ok(self.status(agent)?.effects.clone())
    }

    fn alarms(&mut self, agent: usize) -> Result<Vec<Alarm>, Failure> {
        Ok(self.status(agent)?.alarms.clone())
    }

    fn open_to(&mut self, agent: usize, name: &str) -> Result<Vec<String>, Failure> {
        let (net, layout) = (self.net, self.layout.clone());
        let slice = &layout.slices[agent];
        let outer = slice.outer(name).context("this agent is not in that peering")?;
        self.status(agent)?;
        let all = self.statuses()?;
        let is_selective = |effect: &Effect| matches!(&effect.action, Action::OpenAperture { outer, present_only: true } if outer == name);
        let may_refuse = all.values().flat_map(|status| &status.effects).any(is_selective);
        let mut open = Vec::new();
        for member in outer.members.iter().filter(|member| member.place != slice.place) {
            let mut apertures: Vec<_> = all[&slice.place].apertures.iter().collect();
            apertures.retain(|aperture| aperture.member == member.place && aperture.is_open());
            let others =
                apertures.iter().filter(|it| it.outer != name).filter_map(|it| slice.outer(&it.outer));
            let probes = Probes::between(
                net,
                &layout,
                outer,
                [&slice.place, &member.place],
                &others.collect::<Vec<_>>(),
            )?;
            if probes.judge(net, apertures.iter().any(|it| it.outer == name), may_refuse)? {
                open.push(member.place.clone());
            }
        }
        Ok(open)
    }

    fn raised(&mut self) -> Result<&mut Vec<(usize, Alarm)>, Failure> {
        self.statuses()?;
        for (agent, watch) in self.test.iter_mut().flat_map(|test| &mut test.watches) {
            self.raised.extend(watch.alarms()?.into_iter().map(|alarm| (*agent, alarm)));
        }
        // A testnet has no Home Assistant, broker or image, and in virtual time every effect works.
        self.raised.retain(|(_, alarm)| alarm.kind != AlarmKind::EffectFailed);
        Ok(&mut self.raised)
    }
}
