//! The core's side of services and device effects: what it asks of them, and what it makes of their news.

use std::path::Path;

use anyhow::{Result, ensure};
use bifrost_rules::{Effect, Outcome};
use bifrost_services::{Services, SiteAuthority, State, Surroundings};
use bifrost_topology::Slice;

use super::Agent;
use crate::actuators::{self, Deed};
use crate::health::Warning;
use crate::inbox::{Event, Inbox};
use crate::instances;
use crate::room::{self, Room};

/// How long before a place's certificate authority ends that `status` says so.
const NOTICE_SECONDS: i64 = 90 * 24 * 3600;

pub(super) fn start(slice: &Slice, state: &Path, room: &Room, inbox: &Inbox) -> Result<Services> {
    let surroundings = Surroundings {
        state: state.to_owned(),
        names: room.names(),
        is_internet: room::is_internet,
        on_change: Box::new(inbox.sender(Event::Service)),
    };
    Services::start(slice, surroundings)
}

impl Agent {
    /// Whether a service or a device effect can be tried at all.
    pub(super) fn check_effect(&self, effect: &Effect) -> Result<()> {
        let (graph, slice) = (self.engine.graph(), &self.slice);
        if let Some((name, _)) = instances::program(graph, slice, effect).transpose()? {
            ensure!(
                self.instances.has_room_for(&name),
                "this agent runs {} services already",
                instances::MOST
            );
        }
        instances::name(graph, slice, effect).transpose()?;
        Deed::of(effect, graph, slice).transpose().map(drop)
    }

    pub(super) fn want_deeds(&self, wanted: &[Effect]) {
        let deed = |effect: &Effect| {
            Some((effect.clone(), Deed::of(effect, self.engine.graph(), &self.slice)?.ok()?))
        };
        self.actuators.want(wanted.iter().filter_map(deed).collect());
    }

    pub(super) fn on_service(&mut self, name: &str) {
        if self.instances.notice(self.services.statuses()) {
            self.follow_all(Outcome::default(), true);
        }
        self.instances.time(name);
        let Some((effect, status)) = self.instances.get(name) else { return };
        match (effect.clone(), status.state, status.problem.clone()) {
            (effect, State::Failed, Some(problem)) => self.judge(&effect, Some(&problem)),
            (effect, State::Ready, _) => self.judge(&effect, None),
            _ => {}
        }
    }

    pub(super) fn on_deed(&mut self, actuators::Event { effect, failure }: actuators::Event) {
        if self.effects.contains_key(&effect) {
            self.judge(&effect, failure.as_deref());
        }
    }

    fn judge(&mut self, effect: &Effect, failure: Option<&str>) {
        match failure {
            Some(reason) => {
                let outcome = self.engine.effect_failed(effect, reason, self.now());
                self.follow(outcome);
            }
            None => self.engine.effect_recovered(effect),
        }
    }

    pub(super) fn service_warnings(&self) -> Vec<Warning> {
        // One that has failed has an alarm.
        let troubled = self.instances.statuses().into_iter().filter(|status| status.state != State::Failed);
        let troubles = troubled.filter_map(|status| {
            let problem = format!("the service {} is {}: {}", status.name, status.state, status.problem?);
            Some(Warning::new(problem, "the agent's log has its output; the agent keeps trying"))
        });
        let authority = match &self.slice.authority {
            Some(authority) if authority.expires < self.now().as_second() + NOTICE_SECONDS => {
                Some("this place's certificate authority ends within 90 days")
            }
            None if SiteAuthority::is_needed(&self.slice) && self.federation.status().key.is_some() => {
                Some("this place's certificates do not lead to the site's root")
            }
            _ => None,
        };
        let authority = authority.map(|problem| Warning::new(problem, "run `bifrost apply`"));
        troubles.chain(authority).chain(self.actuators.warnings()).collect()
    }
}
