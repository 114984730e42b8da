//! What the agent does when one of its parts has news.

use bifrost_rules::Outcome;
use bifrost_topology::{OuterKind, Slice};

use super::Agent;
use crate::inbox::Event;
use crate::report::News;
use crate::{federation, room};

impl Agent {
    pub fn handle(&mut self, event: Event) {
        match event {
            Event::Federation(event) => self.on_federation(event),
            Event::Aperture(event) => self.on_aperture(event),
            Event::Room(event) => self.on_room(event),
            Event::Location(event) => self.on_location(event),
            Event::Call(question) => question(self),
            Event::Service(name) => self.on_service(&name),
            Event::Deed(event) => self.on_deed(event),
        }
    }

    fn on_room(&mut self, event: room::Event) {
        let edits = self.devices.notice(self.engine.graph(), &self.slice, event);
        self.hear(&edits);
        // A declared device's addresses are no part of the graph.
        if edits.is_empty() {
            self.follow_all(Outcome::default(), true);
        }
    }

    fn on_federation(&mut self, event: federation::Event) {
        self.apertures.on_federation(&event);
        self.location.on_federation(&event);
        self.room.on_federation(&event);
        match event {
            federation::Event::Slice(slice) => self.take_slice(*slice),
            federation::Event::View { outer, member, entries } => {
                self.views.receive(&outer, &member, &entries);
                self.mount(&outer, &member);
                if self.slice.outer(&outer).is_some_and(|outer| outer.kind != OuterKind::Peering) {
                    self.hear_claims(&member, &entries);
                }
            }
            federation::Event::Shared { outer, entries } => {
                self.views.receive_shared(&outer, &entries);
                self.hear(&self.views.mount_shared(self.engine.graph(), self.facts.graph(), &outer));
            }
            federation::Event::Live { outer, member, .. } => self.set_live(outer, member, true),
            federation::Event::Gone { outer, member } => self.set_live(outer, member, false),
            federation::Event::Time { trusted } => {
                let outcome = self.engine.set_clock_trusted(trusted, self.now());
                self.follow(outcome);
            }
            federation::Event::Revoked => {
                self.revoked = true;
                self.apertures.dismiss_guests();
                self.follow_all(Outcome::default(), true);
            }
            federation::Event::Signal { .. } | federation::Event::Degraded(_) => {}
        }
    }

    fn set_live(&mut self, outer: String, member: String, live: bool) {
        self.views.set_live(&outer, &member, live);
        self.mount(&outer, &member);
        self.announce(|| News::Peer { outer, member, live });
    }

    fn mount(&mut self, outer: &str, member: &str) {
        let edits = self.views.mount(self.engine.graph(), &self.slice, outer, member);
        if !edits.is_empty() {
            self.hear(&edits);
        }
    }

    /// Takes a new version of the topology. Whatever both versions want is never withdrawn.
    fn take_slice(&mut self, slice: Slice) {
        let compiled = slice.program().and_then(|program| Ok((slice.declared_graph(&program)?, program)));
        let (base, program) = match compiled {
            Ok(compiled) => compiled,
            Err(faults) => return self.fail(format!("the new topology does not load here: {faults}")),
        };
        tracing::info!("running a new version of the topology");
        self.slice = slice;
        self.room.configure(&self.slice);
        self.location.configure(&self.slice);
        self.apertures.configure(&self.slice);
        self.console.configure(&self.slice);
        self.home_assistant.configure(&self.slice);
        self.services.configure(&self.slice);
        self.views.configure(&self.slice);
        self.handover.configure(&self.slice);
        self.facts.replace(base, &self.facts.edits(), &mut self.batch);
        self.rebuild(program, self.engine.memory());
    }
}
