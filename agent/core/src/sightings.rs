//! People's comings and goings.

use anyhow::{Result, ensure};
use bifrost_bigraph::Edit;
use bifrost_rules::Doubt;
use bifrost_topology::Person;
use jiff::SignedDuration;

use crate::doubt::Cause;
use crate::heads::Change;
use crate::location::Subject;
use crate::presence::{MAX_PEOPLE, Sighting};
use crate::state::Core;

/// A source that watches all the time tells of someone who sits still more often than this.
const UNBROKEN: SignedDuration = SignedDuration::from_secs(60);

impl Core {
    /// Records that someone is in a place. Unless that is `confirmed`, they may have left since.
    pub(crate) fn sight(&mut self, name: &str, mut sighting: Sighting, confirmed: bool) -> Result<()> {
        let (people, id, place) = (self.people(), Person::id(name), sighting.place.clone());
        let before = people.get(name).cloned();
        let has_room = before.is_some() || people.len() < MAX_PEOPLE || self.slice.people.contains_key(name);
        ensure!(has_room, "this agent already holds {MAX_PEOPLE} people, which is its limit");
        tracing::debug!(person = name, place, source = sighting.source, "seen");

        let from = before.as_ref().map(|before| before.place.as_str());
        let (has_moved, was_uncounted) =
            (from != Some(&place), before.as_ref().is_some_and(|it| it.uncounted));
        sighting.undated = self.is_undated(name);
        // A phone on a desk goes on being seen, and says nothing against a count that is still short.
        sighting.uncounted = was_uncounted && !has_moved && self.heads.doubts(&self.facts, &place);
        let repeats = self.only_repeats(name, &sighting);
        let batch = &mut self.outbox.batch;
        self.handover.claim(&self.slice, name, sighting.time, repeats, batch);
        self.presence.enter(name, sighting, repeats, batch);
        self.heads.track(&self.facts, name, from, Some(&place));
        // Where they are now outranks where a rule put them.
        self.reactions.forget(&id, batch, |edit| {
            edit.id() == id && matches!(edit, Edit::Move { .. } | Edit::Remove { .. })
        });
        self.doubt(Doubt::Presence(id.as_str().into()), Cause::Restart, !confirmed);

        let graph = self.graph();
        let mut edits = Vec::from_iter(match graph.find(&id) {
            None => Some(Edit::Add(self.presence.node(graph, &self.slice, name, &place, self.now))),
            Some(node) if graph.parent(node) == graph.find(&place) => None,
            Some(_) => Some(Edit::Move { id, parent: Some(place.clone()) }),
        });
        edits.extend(self.review(name));
        if let Some(from) = from.filter(|_| has_moved) {
            edits.extend(self.account_for(was_uncounted, from, Some(&place)));
        }
        let places = Vec::from_iter([place.as_str()].into_iter().chain(from));
        self.observe_with_heads(
            edits,
            &places,
            if has_moved { Change::Arrival(&place) } else { Change::Other },
        );
        Ok(())
    }

    /// Whether a restart may forget this sighting, and go back to the one before.
    ///
    /// An unauthorised person who went unseen for a while may have been elsewhere, behind a partition. After a
    /// restart, that claim would take them out of a room that they are in.
    fn only_repeats(&self, name: &str, new: &Sighting) -> bool {
        let Some(old) = self.people().get(name).filter(|_| new.source.is_some()) else { return false };
        let is_same = (&old.place, &old.source, old.undated, old.uncounted)
            == (&new.place, &new.source, new.undated, new.uncounted);
        let is_safe = || {
            new.time.duration_since(old.time) <= UNBROKEN
                || self.presence.is_authorized(&self.slice, name, self.now)
        };
        is_same
            && (!self.slice.people.contains_key(name)
                || self.handover.has_claimed(&self.slice, name) && is_safe())
    }

    /// Keeps the sources from bringing back what is taken off the record, until they see it again.
    pub(crate) fn clear_at_sources(&mut self, subjects: impl IntoIterator<Item = Subject>) {
        if let Some(tracker) = &mut self.tracker {
            tracker.to_clear.extend(subjects);
        }
    }

    /// Whether a sighting of this person, made now, must outlast whatever other agents claim.
    pub(crate) fn is_undated(&self, name: &str) -> bool {
        !self.trusts_clock()
            && self.slice.people.contains_key(name)
            && !self.presence.is_authorized(&self.slice, name, self.now)
    }

    /// Takes people off the record, all in one step.
    pub(crate) fn depart<'a>(&mut self, names: impl IntoIterator<Item = &'a String>) {
        let (mut edits, mut places) = (Vec::new(), Vec::new());
        for name in names {
            let (id, batch) = (Person::id(name), &mut self.outbox.batch);
            let Some((Sighting { place, uncounted, .. }, _)) = self.presence.leave(name, batch) else {
                continue;
            };
            tracing::debug!(person = name, place, "gone");
            self.reactions.forget(&id, batch, |_| true);
            self.heads.track(&self.facts, name, Some(&place), None);
            self.review(name);
            self.doubt(Doubt::Presence(id.as_str().into()), Cause::Restart, false);
            edits.extend(self.account_for(uncounted, &place, None));
            edits.extend(self.graph().find(&id).map(|_| Edit::Remove { id }));
            places.push(place);
        }
        self.observe_with_heads(edits, &Vec::from_iter(places.iter().map(String::as_str)), Change::Other);
    }

    /// Someone who may have been the missing head is now known to be elsewhere, which may clear the others.
    fn account_for(&mut self, was_uncounted: bool, from: &str, to: Option<&str>) -> Vec<Edit> {
        if !was_uncounted {
            return Vec::new();
        }
        let acquitted = self.with_heads(|heads, context| heads.account_for(from, to, context));
        acquitted.iter().filter_map(|name| self.review(name)).collect()
    }

    pub(crate) fn count_heads(&mut self, place: &str, source: &str, heads: u32) {
        if self.heads.count(place, source, heads, &mut self.outbox.batch) {
            self.heads.index(&self.facts, &self.presence);
        }
        self.observe_with_heads(Vec::new(), &[place], Change::Other);
    }

    /// Counts every place again, after a counter has been dismissed, fallen silent or come back.
    pub(crate) fn recount_all(&mut self) {
        let places = self.heads.index(&self.facts, &self.presence);
        self.observe_with_heads(
            Vec::new(),
            &Vec::from_iter(places.iter().map(String::as_str)),
            Change::Other,
        );
    }

    /// Makes the edits in one step with those that the head counts of these places then call for.
    pub(crate) fn observe_with_heads(&mut self, mut edits: Vec<Edit>, places: &[&str], change: Change) {
        let recount = self.recount(places, change);
        edits.extend(recount.edits);
        self.observe(&edits);
        if !recount.cleared.is_empty() {
            self.clear_at_sources(recount.cleared.iter().cloned().map(Subject::Person));
            self.depart(&recount.cleared);
        }
    }
}
