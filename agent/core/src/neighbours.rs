//! What the core makes of its parent, its children and its peers.

use bifrost_rules::Doubt;
use bifrost_sync::Entries;
use bifrost_topology::{Outer, OuterKind, view};

use crate::apertures;
use crate::audit::Crossing;
use crate::doubt::Cause;
use crate::report::News;
use crate::state::Core;

impl Core {
    pub(crate) fn on_view(&mut self, outer: &str, member: &str, entries: &Entries) {
        let known =
            self.slice.outer(outer).filter(|outer| outer.members.iter().any(|known| known.place == member));
        let Some(kind) = known.map(|outer| outer.kind) else { return };
        self.views.receive(outer, member, entries);
        self.mount(outer, member);
        if kind != OuterKind::Peering {
            // Whoever has been seen elsewhere since they were seen here has gone.
            let mut moved =
                self.handover.hear(&self.slice, member, entries, self.now, &mut self.outbox.batch);
            moved.retain(|name| {
                let held = self.people().get(name).filter(|held| !held.undated);
                held.is_some_and(|held| self.handover.is_superseded(&self.slice, name, held.time))
            });
            self.depart(&moved);
        }
    }

    pub(crate) fn on_peer(&mut self, outer: String, member: String, live: bool) {
        self.views.set_live(&outer, &member, live);
        self.mount(&outer, &member);
        self.announce(News::Peer { outer, member, live });
    }

    pub(crate) fn on_shared(&mut self, outer: &str, entries: &Entries) {
        self.views.receive_shared(self.engine.graph(), outer, entries);
        // They can narrow an aperture, so the rules must not go on without them.
        if let Err(cause) =
            self.try_to_observe(&self.views.mount_shared(self.graph(), self.facts.graph(), outer))
        {
            self.fail(format!("the shared properties of `{outer}` could not be recorded: {cause}"));
        }
    }

    /// Brings the graph up to date with one member. A view that the graph cannot take is left out, and in doubt.
    fn mount(&mut self, outer: &str, member: &str) {
        let slice = self.slice.clone();
        let Some(outer) = slice.outer(outer) else { return };
        for (id, cause, stands) in self.views.doubts(&slice, outer, member) {
            self.doubt(Doubt::Place(id.into()), cause, stands);
        }
        self.doubt_withheld(outer, member);
        let edits = self.views.mount(self.graph(), &slice, &outer.name, member);
        if let Err(cause) = self.try_to_observe(&edits) {
            match self.views.discard(&outer.name, member, cause.to_string()) {
                true => self.mount(&outer.name, member),
                false => self.fail(format!("the view of {member} could not be removed: {cause}")),
            }
        }
    }

    fn doubt_withheld(&mut self, outer: &Outer, member: &str) {
        let Some(top) = view::member_id(&self.slice, outer, member) else { return };
        let withheld = self.views.withheld(&self.slice, outer, member);
        let (far, inside) = (Cause::of_member(outer, member), format!("{top}#"));
        let is_over = |doubt: &Doubt, cause: &Cause| {
            matches!(doubt, Doubt::Reading(id, _) if *cause == far && id.starts_with(&inside))
                && !withheld.contains(&(doubt.clone(), far.clone()))
        };
        self.doubts.end(is_over, self.now);
        withheld.into_iter().for_each(|(doubt, cause)| self.doubt(doubt, cause, true));
    }

    pub(crate) fn on_tunnel(&mut self, outer: String, member: String, open: bool) {
        if open {
            let Some(peering) = self.slice.outer(&outer) else { return };
            let allows = peering.allows.iter().map(ToString::to_string).collect();
            let asking = apertures::effects(&self.slice, &outer);
            let rules: Vec<String> = asking.iter().flat_map(|effect| self.engine.wanted_by(effect)).collect();
            self.audit(&Crossing::ApertureOpened { outer: &outer, member: &member, rules: &rules, allows });
            self.tunnels.insert((outer.clone(), member.clone()), rules);
        } else {
            let Some(rules) = self.tunnels.remove(&(outer.clone(), member.clone())) else { return };
            self.audit(&Crossing::ApertureClosed { outer: &outer, member: &member, rules: &rules });
        }
        tracing::info!(outer, member, "aperture {}", if open { "opened" } else { "closed" });
        self.announce(News::Aperture { outer, member, open });
    }
}
