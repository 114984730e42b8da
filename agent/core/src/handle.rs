//! Where inputs and the time come in.

use bifrost_bigraph::Edit;
use jiff::Timestamp;

use crate::devices::{self, Discovered};
use crate::heads::Change;
use crate::input::Input;
use crate::resource::{Key, State};
use crate::state::Core;

impl Core {
    /// Takes one event. Then call [`Self::poll_output`] until it gives None.
    pub fn handle(&mut self, input: Input, now: Timestamp) {
        if let Input::Clock { trusted } = input {
            // Nothing may fall due by a time that is about to be doubted.
            self.now = now;
            self.set_clock_trusted(trusted);
        }
        self.at(now);
        match input {
            Input::Timeout | Input::Clock { .. } => {}
            Input::Slice(slice) => self.take_slice(*slice),
            Input::Revoked => (self.revoked, self.outbox.apertures) = (true, true),
            Input::Degraded { part, fault } => self.set_fault(&part, fault),
            Input::Health(healthy) => {
                self.healthy = healthy;
                self.shown.set_health(&self.slice, healthy);
            }
            Input::Location(event) => self.on_location(event),
            Input::Sensing(sensing) => self.on_sensing(sensing),
            Input::Heard(heard) => self.on_heard(heard),
            Input::Sensed { id, key, value } => {
                if self.graph().find(&id).is_some() {
                    let cell = (id.clone(), key.clone());
                    self.sensed.remove(&cell);
                    self.sensed.extend(value.clone().map(|value| (cell, value)));
                    self.observe(&[Edit::Set { id, key, value }]);
                }
            }
            Input::Discovered(device) => self.on_device(&device.mac.clone(), Some(device)),
            Input::Lost { mac } => self.on_device(&mac, None),
            Input::View { outer, member, entries } => self.on_view(&outer, &member, &entries),
            Input::Shared { outer, entries } => self.on_shared(&outer, &entries),
            Input::Peer { outer, member, live } => self.on_peer(outer, member, live),
            Input::Resource { key, state } => self.on_resource(key, state),
            Input::Listening { service, addresses } => {
                if self.services.listen(&service, addresses) {
                    self.names.refresh_name(&service);
                    self.apertures.forget();
                    self.outbox.apertures = true;
                }
            }
            Input::Tunnel { outer, member, open } => self.on_tunnel(outer, member, open),
        }
    }

    /// Does all that has fallen due by `now`. A request is made on what this returns.
    pub fn at(&mut self, now: Timestamp) -> &mut Self {
        self.now = now;
        let is_due = |(time, _): &&(Timestamp, String)| *time <= now;
        // Authority ends first, so that no `wait` that ends in the same instant acts on it.
        let mut edits = Vec::new();
        while let Some((_, name)) = self.presence.next_expiry().filter(is_due).cloned() {
            edits.extend(self.review(&name));
        }
        self.observe(&edits);
        while let Some((_, place)) = self.heads.next_timer().filter(is_due).cloned() {
            self.observe_with_heads(Vec::new(), &[&place], Change::Other);
        }
        if self.tracker.as_mut().is_some_and(|tracker| tracker.advance(tracker.time(now))) {
            self.follow_tracker();
        }
        self.end_lapsed_grants();
        if self.engine.next_deadline().is_some_and(|deadline| deadline <= now) {
            let outcome = self.engine.advance(now);
            self.follow(outcome);
        }
        self
    }

    /// When time alone will next change something. In virtual time, visit each of these in turn.
    pub fn poll_timeout(&self) -> Option<Timestamp> {
        let timers =
            self.presence.next_expiry().into_iter().chain(self.heads.next_timer()).map(|(time, _)| *time);
        timers
            .chain(self.engine.next_deadline())
            .chain(self.tracker.as_ref().and_then(|it| it.poll_timeout()))
            .chain(self.capabilities.due.filter(|_| self.trusts_clock()))
            .min()
    }

    fn set_clock_trusted(&mut self, trusted: bool) {
        let changed = self.trusts_clock() != trusted;
        self.untrusted_since = self.untrusted_since.or(Some(self.now)).filter(|_| !trusted);
        let outcome = self.engine.set_clock_trusted(trusted, self.now);
        self.follow(outcome);
        if changed {
            let names: Vec<String> = self.people().keys().cloned().collect();
            let edits: Vec<Edit> = names.iter().filter_map(|name| self.review(name)).collect();
            self.observe(&edits);
            self.suspend_or_resume_grants();
        }
    }

    fn on_device(&mut self, mac: &str, device: Option<Discovered>) {
        let (id, declared) = (devices::id(mac), device.as_ref().and_then(|device| device.declared.clone()));
        if device.is_none() {
            self.reactions.forget(&id, &mut self.outbox.batch, |_| true);
        }
        let (before, mut edits) = self.devices.notice(self.engine.graph(), &self.slice, mac, device);
        if edits.iter().any(|edit| matches!(edit, Edit::Add(_))) {
            // A new label makes a new node. It keeps its properties, such as its `owner`, and nothing else.
            let is_property = |edit: &Edit| matches!(edit, Edit::Set { .. }) && edit.id() == id;
            self.reactions.forget(&id, &mut self.outbox.batch, |edit| !is_property(edit));
            edits.extend(self.reactions.of(&id).iter().cloned());
        }
        // A declared device's addresses are no part of the graph.
        for declared in declared.into_iter().chain(before.and_then(|device| device.declared)) {
            self.names.refresh(&declared);
            self.apertures.forget();
        }
        self.names.refresh(&id);
        self.outbox.apertures = true;
        self.observe(&edits);
    }

    fn on_resource(&mut self, key: Key, state: State) {
        let effect = match &key {
            Key::Service(name) => self.services.effect(name),
            Key::Call(effect) => self.effects.in_force.get(effect),
            // Their troubles are the supervisor's to report: no rule is rolled back for want of a far end.
            Key::Aperture(_) | Key::Name(_) => None,
        };
        match (effect.cloned(), state) {
            (Some(effect), State::Failed(reason)) => {
                let outcome = self.engine.effect_failed(&effect, &reason, self.now);
                self.follow(outcome);
            }
            (Some(effect), State::Working) => self.engine.effect_recovered(&effect),
            (None, _) => {}
        }
    }
}
