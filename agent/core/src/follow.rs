//! Takes in what the rules made of an event, and notes what that touches. Nothing is given out from here.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::Edit;
use bifrost_rules::{Action, Doubt, Effect, Named, Outcome, Rejected};
use bifrost_topology::Person;

use crate::audit::Crossing;
use crate::calls::DeviceCall;
use crate::doubt::Cause;
use crate::heads::{self, Change, Recount};
use crate::presence::{AUTHORIZED, EXPIRES};
use crate::report::{News, Warning};
use crate::state::{Core, OWN_FAULT};
use crate::{devices, naming, services};

/// Roll-backs that start effects that fail in turn are followed for this many rounds.
const MOST_ROUNDS: usize = 1000;

impl Core {
    /// Records what has been seen, with the doubts that began or ended. What the graph cannot take is a fault.
    pub(crate) fn observe(&mut self, edits: &[Edit]) {
        if let Err(cause) = self.try_to_observe(edits) {
            self.fail(format!("a sighting could not be recorded: {cause}"));
        }
    }

    /// The same, where the caller knows what it means if the edits are left out. The doubts are never left out.
    pub(crate) fn try_to_observe(&mut self, edits: &[Edit]) -> Result<(), Rejected> {
        let (outcome, rejected) = self.tell_rules(edits);
        self.follow(outcome);
        rejected.map_or(Ok(()), Err)
    }

    fn tell_rules(&mut self, edits: &[Edit]) -> (Outcome, Option<Rejected>) {
        let doubts = self.doubts.take_news();
        if edits.is_empty() && doubts.is_empty() {
            return (Outcome::default(), None);
        }
        self.outbox.apertures = true;
        doubts.iter().for_each(|(doubt, _)| self.explain_doubt(doubt));
        match self.engine.observe(edits, &doubts, self.now) {
            Ok(outcome) => (outcome, None),
            Err(cause) => (self.engine.observe(&[], &doubts, self.now).unwrap_or_default(), Some(cause)),
        }
    }

    /// Gives the rules the words in which alarms and `why` tell of a doubt.
    pub(crate) fn explain_doubt(&mut self, doubt: &Doubt) {
        if let Some((cause, since)) = self.doubts.causes(doubt).next() {
            self.engine.set_cause(doubt.clone(), format!("{cause}, since {since:.0}"));
        }
    }

    pub(crate) fn fail(&mut self, cause: String) {
        if !self.faults.contains_key(OWN_FAULT) {
            let remedy = "mend the cause, then apply the topology or restart the agent";
            self.set_fault(OWN_FAULT, Some(Warning::new(cause, remedy)));
        }
    }

    /// While there is a fault the whole place is in doubt. What grants is withdrawn, and what protects is kept.
    pub(crate) fn set_fault(&mut self, part: &str, fault: Option<Warning>) {
        let was_well = self.faults.is_empty();
        match fault.inspect(|fault| tracing::error!("every aperture is shut: {}", fault.problem)) {
            Some(fault) => self.faults.insert(part.to_owned(), fault),
            None => self.faults.remove(part),
        };
        if was_well == self.faults.is_empty() {
            return;
        }
        let protecting = self.effects().filter(|effect| was_well && !self.engine.grants(effect));
        let protecting: BTreeMap<Effect, Vec<String>> =
            protecting.map(|it| (it.clone(), self.engine.wanted_by(it))).collect();
        self.doubt(Doubt::Place(self.slice.node.as_str().into()), Cause::Fault, was_well);
        let (outcome, _) = self.tell_rules(&[]);
        // A lock that is shut "while nobody is here" must not open because nobody can tell any more.
        // But a rule that asks for `doubt = false` has ended for certain.
        let may_hold = |effect: &&Effect| {
            protecting.get(effect).into_iter().flatten().any(|rule| self.engine.may_match(rule))
        };
        self.effects.kept = outcome.ended.iter().filter(may_hold).cloned().collect();
        self.follow(outcome);
        self.reconsider_all();
    }

    /// An effect that cannot be had rolls its rewrite back, before any of the rewrite is acted on.
    pub(crate) fn follow(&mut self, outcome: Outcome) {
        let mut outcomes = vec![outcome];
        for _ in 0..MOST_ROUNDS {
            let (mut started, mut edits) = (Vec::new(), Vec::new());
            for outcome in std::mem::take(&mut outcomes) {
                started.extend(outcome.started.iter().cloned());
                edits.extend(self.absorb(outcome));
            }
            for effect in started {
                if let Some(reason) = self.obstacle(&effect) {
                    outcomes.push(self.engine.effect_failed(&effect, &reason, self.now));
                }
            }
            let (outcome, rejected) = self.tell_rules(&edits);
            outcomes.extend((outcome != Outcome::default()).then_some(outcome));
            if let Some(cause) = rejected {
                return self.give_up(outcomes, format!("a person could not be kept in the graph: {cause}"));
            } else if outcomes.is_empty() {
                return;
            }
        }
        self.give_up(outcomes, "effects that fail keep rolling their rules back".to_owned());
    }

    fn give_up(&mut self, outcomes: Vec<Outcome>, cause: String) {
        outcomes.into_iter().for_each(|outcome| drop(self.absorb(outcome)));
        self.fail(cause);
    }

    /// Why an effect cannot be had.
    fn obstacle(&self, effect: &Effect) -> Option<String> {
        let (graph, slice) = (self.graph(), &*self.slice);
        let failure = match &effect.action {
            _ if self.strays(effect) => {
                return Some("that name is outside the place of the match".to_owned());
            }
            Action::ExposeDns(Named { name, .. }) => match services::name(graph, slice, effect) {
                Some(name) => name.err(),
                None => {
                    return naming::exposed(graph, slice, effect)
                        .is_none()
                        .then(|| format!("nothing here is named `{name}`"));
                }
            },
            _ => match services::instance(graph, slice, effect) {
                Some(Ok(instance)) if self.services.leaves_out(&instance.name) => {
                    return Some(format!("this agent runs {} services already", services::MOST));
                }
                Some(instance) => instance.err(),
                None => DeviceCall::of(effect, graph, slice)?.err(),
            },
        };
        failure.map(|cause| format!("{cause:#}"))
    }

    /// A name is looked up when it is published, and a submitted rule may expose only what is in its match's place.
    fn strays(&self, effect: &Effect) -> bool {
        let graph = self.graph();
        let outside = |node| {
            graph.find(&effect.place).is_none_or(|place| node != place && !graph.is_inside(node, place))
        };
        !self.capabilities.rules.is_empty()
            && naming::exposed(graph, &self.slice, effect).is_some_and(outside)
            && self.engine.wanted_by(effect).iter().all(|rule| rule.contains('/'))
    }

    /// Gives the edits that people need as a result.
    fn absorb(&mut self, outcome: Outcome) -> Vec<Edit> {
        let Outcome { changes, declared, observed, remembered, started, ended, alarms, acts } = outcome;
        self.facts.record(&declared, &mut self.outbox.batch);
        crate::memory::store(remembered, &mut self.outbox.batch);
        let mut edits: Vec<Edit> = observed.iter().flat_map(|edit| self.note_reaction(edit)).collect();
        if declared.iter().any(|edit| matches!(edit, Edit::Move { .. } | Edit::Remove { .. })) {
            edits.extend(self.follow_places(&changes));
        }

        let mut renamed = false;
        for edit in changes {
            renamed |= self.touch(&edit);
            self.announce(News::Edit { edit });
        }
        ended.iter().for_each(|effect| _ = self.effects.asked.remove(effect));
        self.effects.asked.extend(started.iter().cloned());
        let mut concerns_services = renamed;
        for effect in ended.iter().chain(&started) {
            concerns_services |= self.reconsider(effect);
        }
        if renamed {
            let exposing = self.effects.asked.iter().filter(|it| matches!(it.action, Action::ExposeDns(_)));
            exposing.cloned().collect::<Vec<_>>().iter().for_each(|effect| _ = self.reconsider(effect));
        }
        if concerns_services {
            self.follow_names();
        }

        acts.iter().for_each(|act| self.audit(&Crossing::RuleActed(act)));
        for alarm in alarms {
            tracing::warn!(rule = alarm.rule, "{alarm}");
            if alarm.rule.contains('/') {
                self.audit(&Crossing::RuleAlarm { rule: &alarm.rule, reason: &alarm.message });
            }
            self.announce(News::Alarm { alarm });
        }
        edits
    }

    /// Notes what one change of the graph bears on. True if a spatial name may have come or gone.
    fn touch(&mut self, edit: &Edit) -> bool {
        let (graph, slice) = (self.engine.graph(), &*self.slice);
        let (structural, key) = match edit {
            Edit::Link { .. } | Edit::Unlink { .. } => return false,
            Edit::Set { key, .. } => (false, key.as_str()),
            _ => (true, ""),
        };
        // Nodes are added and removed one by one, but all that is inside a node moves with it and has its `crs`.
        let top = graph.find(edit.id()).filter(|_| matches!(edit, Edit::Move { .. }) || key == "crs");
        let inside = top.into_iter().flat_map(|top| graph.subtree(top).skip(1)).map(|node| graph.id(node));
        let mut renamed = false;
        for id in [edit.id()].into_iter().chain(inside) {
            self.shown.touch(graph, slice, id);
            self.services.touch(graph, id);
            if structural || key == devices::OWNER {
                self.devices.touch(graph, id);
            }
            if naming::tells(key) {
                self.names.refresh(id);
            } else if structural {
                renamed |= self.names.touch(graph, slice, id);
                if let Some(device) = devices::declared(slice, id) {
                    self.apertures.forget();
                    self.outbox.calls.extend(device.mac.iter().flat_map(|_| &self.effects.in_force).cloned());
                }
            }
        }
        self.outbox.apertures = true;
        renamed
    }

    /// Decides whether the agent acts on an effect. True if it is about a service.
    fn reconsider(&mut self, effect: &Effect) -> bool {
        let is_asked = self.effects.asked.contains(effect);
        let in_force = self.effects.kept.contains(effect)
            || is_asked && (self.faults.is_empty() || !self.engine.grants(effect)) && !self.strays(effect);
        if in_force && self.effects.in_force.insert(effect.clone()) {
            tracing::info!(%effect, "wanted");
            self.announce(News::Started { effect: effect.clone() });
        } else if !in_force && self.effects.in_force.remove(effect) {
            tracing::info!(%effect, "ended");
            self.announce(News::Ended { effect: effect.clone() });
        }
        match effect.action {
            Action::Call(_) => {}
            Action::OpenAperture { .. } => self.outbox.apertures = true,
            Action::ExposeDns(_) | Action::SpawnContainer(_) | Action::SpawnProcess(_) => {
                self.outbox.exposures.insert(effect.clone());
                let was_naming = self.effects.naming.remove(effect);
                let is_naming = is_asked && services::name(self.graph(), &self.slice, effect).is_some();
                self.effects.naming.extend(is_naming.then(|| effect.clone()));
                return was_naming || is_naming;
            }
            _ => _ = self.outbox.calls.insert(effect.clone()),
        }
        false
    }

    pub(crate) fn reconsider_all(&mut self) {
        let effects = &self.effects;
        let all: BTreeSet<Effect> =
            effects.asked.iter().chain(&effects.in_force).chain(&effects.naming).cloned().collect();
        all.iter().for_each(|effect| _ = self.reconsider(effect));
        self.follow_names();
    }

    /// Works out the services' instances again, after a name or an effect that depends on names has changed.
    fn follow_names(&mut self) {
        self.effects.naming.clone().iter().for_each(|effect| _ = self.reconsider(effect));
        let effects: Vec<&Effect> =
            self.effects.naming.iter().filter(|it| self.effects.in_force.contains(it)).collect();
        for name in self.services.follow(self.engine.graph(), &self.slice, &effects) {
            self.names.refresh_name(&name);
            self.apertures.forget();
        }
        self.outbox.apertures = true;
    }

    /// Keeps what a `react` did to a person or a discovered device, so that no new topology takes it back.
    pub(crate) fn note_reaction(&mut self, edit: &Edit) -> Option<Edit> {
        let (person, batch) = (self.presence.name_of(edit.id()).map(str::to_owned), &mut self.outbox.batch);
        if let (Some(name), Edit::Set { id, key, value }) = (&person, edit) {
            self.presence.amend(name, key, value.clone(), batch);
            self.reactions.forget(
                id,
                batch,
                |old| matches!(old, Edit::Set { id: of, key: it, .. } if (of, it) == (id, key)),
            );
            if value.is_some() {
                return [AUTHORIZED, EXPIRES].contains(&key.as_str()).then(|| self.review(name)).flatten();
            }
        }
        let is_owner = |id: &str| self.presence.name_of(id).is_some() || self.devices.is_discovered(id);
        let owner = self.reactions.owner(edit, is_owner)?;
        self.reactions.note(&owner, edit, self.presence.name_of(&owner).map(|_| batch));
        self.review(&person?)
    }

    /// Works out someone's authority again. Gives the edit that their `expires` calls for, if any.
    pub(crate) fn review(&mut self, name: &str) -> Option<Edit> {
        let (id, authorized) = (Person::id(name), self.presence.watch_expiry(&self.slice, name, self.now));
        let unsure = !self.trusts_clock() && self.presence.has_timer(name);
        self.doubt(Doubt::Reading(id.as_str().into(), AUTHORIZED.into()), Cause::Clock, unsure);

        // A visitor on record stays certain until they are cleared.
        let may_be_gone = self.presence.is_authorized(&self.slice, name, self.now);
        let is_short =
            |at: &crate::presence::Sighting| at.uncounted || self.heads.doubts(&self.facts, &at.place);
        let uncounted = may_be_gone && self.presence.people().get(name).is_some_and(is_short);
        self.doubt(Doubt::Presence(id.as_str().into()), Cause::HeadCount, uncounted);
        if !may_be_gone {
            self.doubt(Doubt::Presence(id.as_str().into()), Cause::Restart, false);
        }
        self.graph().find(&id).and(authorized).map(|authorized| Edit::set(id, AUTHORIZED, authorized))
    }

    /// After places have been moved or removed: whoever went with theirs stays, in the one around it.
    fn follow_places(&mut self, changes: &[Edit]) -> Vec<Edit> {
        let mut edits = Vec::new();
        for edit in changes.iter().filter(|edit| matches!(edit, Edit::Remove { .. })) {
            let Some(name) = self.presence.name_of(edit.id()).map(str::to_owned) else { continue };
            let was = &self.presence.people()[&name].place;
            let Some(place) = self.facts.around(was).next().filter(|place| place != was) else { continue };
            self.presence.change(&name, &mut self.outbox.batch, |at| at.place = place.to_owned());
            if self.graph().find(edit.id()).is_none() && !self.reactions.is_removed(edit.id()) {
                edits.push(Edit::Add(self.presence.node(self.graph(), &self.slice, &name, place, self.now)));
            }
        }
        let places = self.heads.index(&self.facts, &self.presence);
        edits.extend(self.recount(&Vec::from_iter(places.iter().map(String::as_str)), Change::Other).edits);
        edits
    }

    /// Holds the head counts of these places against the record. The edits are yet to be made.
    pub(crate) fn recount(&mut self, places: &[&str], change: Change) -> Recount {
        let mut recount = self.with_heads(|heads, context| heads.recount(places, change, context));
        for name in std::mem::take(&mut recount.reconsider) {
            recount.edits.extend(self.review(&name));
        }
        recount
    }

    pub(crate) fn with_heads<T>(
        &mut self,
        work: impl FnOnce(&mut heads::Heads, &mut heads::Context) -> T,
    ) -> T {
        let Self { engine, facts, presence, watching, outbox, now, heads, .. } = self;
        let (graph, batch) = (engine.graph(), &mut outbox.batch);
        work(heads, &mut heads::Context { graph, facts, presence, watching, batch, now: *now })
    }
}
