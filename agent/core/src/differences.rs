//! Gives out what has changed, the most urgent first. Each kind is worked out only once those before it are taken.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_rules::{Action, Effect, Named};
use bifrost_topology::OuterKind;

use crate::apertures::Room;
use crate::audit::Crossing;
use crate::calls::DeviceCall;
use crate::output::Output;
use crate::resource::{Key, Resource};
use crate::state::{Core, Exposure};
use crate::{handover, naming, services};

impl Core {
    /// The next thing to do. Call it until it gives None, after each input and request.
    pub fn poll_output(&mut self) -> Option<Output> {
        while self.tracker.as_ref().is_some_and(|tracker| !tracker.to_clear.is_empty()) {
            self.follow_tracker();
        }
        let stages = [
            Self::ask_for_apertures,
            Self::ask_for_services_and_calls,
            Self::publish_a_name,
            Self::tell_the_rest,
        ];
        for stage in stages {
            if self.outbox.ready.is_empty() {
                stage(self);
            }
        }
        self.outbox.ready.pop_front()
    }

    fn ask_for_apertures(&mut self) {
        if !std::mem::take(&mut self.outbox.apertures) {
            return;
        }
        let Self { engine, slice, devices, services, presence, doubts, apertures, effects, .. } = self;
        let room = Room { graph: engine.graph(), slice, devices, services, presence, doubts };
        let standing = self.resources.keys().take_while(|key| matches!(key, Key::Aperture(_)));
        let mut changes: BTreeMap<Key, Option<Resource>> = standing.map(|key| (key.clone(), None)).collect();
        for outer in slice.outers.iter().filter(|outer| outer.kind == OuterKind::Peering && !self.revoked) {
            let wanted = apertures.wanted(&room, outer, |effect| effects.in_force.contains(effect));
            changes.extend(wanted.map(Resource::Aperture).map(|aperture| (aperture.key(), Some(aperture))));
        }
        self.ask(changes);
    }

    fn ask_for_services_and_calls(&mut self) {
        let (graph, slice) = (self.engine.graph(), &*self.slice);
        let instances = self.services.take_changes(graph, slice).into_iter();
        let instances =
            instances.map(|(name, it)| (Key::Service(name), it.map(|it| Resource::Service(it.into()))));
        let calls = std::mem::take(&mut self.outbox.calls).into_iter().map(|effect| {
            let call = self
                .effects
                .in_force
                .get(&effect)
                .and_then(|effect| DeviceCall::of(effect, graph, slice)?.ok());
            let protects = call.is_some() && !self.engine.grants(&effect);
            (
                Key::Call(effect.clone()),
                call.map(|call| Resource::Call(effect, call.protecting(protects).into())),
            )
        });
        self.ask(instances.chain(calls).collect());
    }

    /// Gives out those that differ from what was last asked for, with the withdrawals ahead.
    fn ask(&mut self, changes: BTreeMap<Key, Option<Resource>>) {
        for (key, _) in changes.iter().filter(|(_, resource)| resource.is_none()) {
            self.outbox.ready.extend(self.resources.remove(key).map(|_| Output::Drop(key.clone())));
        }
        for (key, resource) in changes.into_iter().filter_map(|(key, resource)| Some((key, resource?))) {
            if self.resources.get(&key) != Some(&resource) {
                self.resources.insert(key, resource.clone());
                self.outbox.ready.push_back(Output::Want(resource));
            }
        }
    }

    /// One at a time, since a campus starts with very many.
    fn publish_a_name(&mut self) {
        let effects = std::mem::take(&mut self.outbox.exposures);
        let (wanted, ended): (Vec<_>, Vec<_>) = effects.into_iter().partition(|effect| {
            self.effects.asked.contains(effect) && self.effects.in_force.contains(effect)
        });
        ended.into_iter().for_each(|effect| self.follow_exposure(effect, false));
        wanted.into_iter().for_each(|effect| self.follow_exposure(effect, true));
        let (graph, slice) = (self.engine.graph(), &*self.slice);
        while let Some(name) = self.names.next_unpublished() {
            let described = self.names.describe(
                graph,
                slice,
                &self.devices,
                &name,
                self.services.name(graph, slice, &name),
            );
            if self.names.publish(&name, described.as_ref()) {
                let dropped = || Output::Drop(Key::Name(name.to_string()));
                return self
                    .outbox
                    .ready
                    .push_back(described.map_or_else(dropped, |it| Output::Want(Resource::Name(it))));
            }
        }
    }

    fn follow_exposure(&mut self, effect: Effect, is_wanted: bool) {
        let Action::ExposeDns(Named { name, .. }) = &effect.action else { return };
        let (graph, slice) = (self.engine.graph(), &*self.slice);
        let node = is_wanted.then(|| naming::exposed(graph, slice, &effect)).flatten();
        let (is_found, node) = (node.is_some(), node.map(|node| graph.id(node).to_owned()));
        let now = (is_wanted && services::is_for_outside(graph, slice, &effect))
            .then(|| Exposure { node, rules: self.engine.wanted_by(&effect) });
        if is_found {
            self.engine.effect_recovered(&effect);
        }
        let before = self.effects.exposing.remove(&effect);
        let [from, to] = [&before, &now].map(|exposure| exposure.as_ref().and_then(|it| it.node.as_deref()));
        self.names.move_exposure(from, to);
        match (&before, &now) {
            (Some(Exposure { rules, .. }), None) => self.audit(&Crossing::NameWithdrawn { name, rules }),
            (None, Some(Exposure { rules, .. })) => self.audit(&Crossing::NameExposed { name, rules }),
            _ => {}
        }
        self.effects.exposing.extend(now.map(|exposure| (effect, exposure)));
    }

    fn tell_the_rest(&mut self) {
        if !std::mem::replace(&mut self.outbox.settled, true) {
            self.outbox.ready.push_back(Output::Settled);
        }
        self.show_views();
        self.outbox.ready.extend(self.outbox.later.drain(..));
        if !self.outbox.batch.0.is_empty() {
            self.outbox.ready.push_back(Output::Store(std::mem::take(&mut self.outbox.batch)));
        }
    }

    fn show_views(&mut self) {
        let slice = self.slice.clone();
        self.shown.set_doubts(&slice, &mut self.doubts);
        // People who sit still are claimed again twice a minute. That tells nothing new, and would fill the log.
        let mut repeated = BTreeSet::new();
        for (outer, key, claims) in self.handover.take_changes(&slice) {
            if self
                .shown(&outer)
                .and_then(|it| it.get(&key))
                .is_some_and(|old| handover::repeats(old, &claims))
            {
                repeated.insert((outer.clone(), key.clone()));
            }
            self.shown.put(&outer, key, Some(claims).filter(|claims| !claims.is_empty()));
        }
        for (outer, changed) in self.shown.take_changes() {
            // A log of pseudonyms and times would be a diary of people's movements.
            let keys = changed
                .keys()
                .filter(|key| !repeated.contains(&(outer.clone(), (*key).clone())))
                .map(|key| if key.starts_with(handover::ENTRY) { "handover" } else { key });
            let mut entries: Vec<&str> = keys.collect();
            entries.dedup();
            let shows =
                slice.outer(&outer).into_iter().flat_map(|outer| &outer.shows).map(ToString::to_string);
            if !entries.is_empty() {
                self.audit(&Crossing::Shown { outer: &outer, entries, shows: shows.collect() });
            }
            self.outbox.ready.push_back(Output::Show { outer, changed });
        }
    }
}
