//! The life of a hold: waiting, holding, lingering, and being undone.

use std::sync::Arc;

use bifrost_bigraph::NodeId;
use jiff::{SignedDuration, Timestamp};

use super::Engine;
use super::cells::{Cell, Content};
use super::edits::Origin;
use super::rewrite::Applied;
use super::settle::Did;
use super::state::{Instance, Phase};
use crate::matcher::{MatchKey, Slot, Slots, Verdict};
use crate::rule::Rule;

/// Steps that judging a hold without its own changes costs.
const TRIAL_STEPS: i64 = 20;

/// How a hold that has been applied stands now.
enum Standing {
    Matches,
    /// It matches, but what it should write is not what it wrote.
    Stale,
    Lapsed,
    /// It does not match, and an absence is broken, so it may not linger.
    Broken,
}

fn after(time: Timestamp, span: SignedDuration) -> Timestamp {
    time.checked_add(span).unwrap_or(Timestamp::MAX)
}

impl Engine {
    /// Starts a hold whose match has begun, once it has waited.
    pub(super) fn start_hold(&mut self, rule: &Rule, key: &MatchKey) -> Did {
        let Some(slots) = self.matcher.slots(key).cloned() else { return Did::Nothing };
        let now = self.now();
        let due = match self.instances.get(key) {
            None if rule.wait.is_zero() => now,
            None => self.interrupted.get(key).copied().unwrap_or_else(|| after(now, rule.wait)),
            Some(Instance { phase: Phase::Waiting, timer, .. }) => timer.unwrap_or(now),
            Some(Instance { phase: Phase::Refused(_), .. }) if self.retrying => now,
            Some(_) => return Did::Nothing,
        };
        if due > now {
            self.put(key, Some(Instance { timer: Some(due), ..Phase::Waiting.into() }));
            return Did::Nothing;
        }
        let Some(applied) = self.attempt(rule, key, &slots) else { return Did::Nothing };
        self.claim_all(key.rule(), applied.actions(rule), &applied.place, true);
        self.put(key, Some(Phase::Holding { applied: Arc::new(applied), end: None }.into()));
        self.matcher.news().extend(rule.sees_itself.then(|| key.clone()));
        Did::Rewrite
    }

    /// Ends a hold, or lets it linger, if its match is over.
    pub(super) fn review_hold(&mut self, rule: &Rule, key: &MatchKey) -> Did {
        let Some(instance) = self.instances.get(key).cloned() else { return Did::Nothing };
        let now = self.now();
        let Phase::Holding { applied, end } = instance.phase else {
            if self.matcher.slots(key).is_none() {
                self.interrupt(rule, key, instance.timer.unwrap_or(now));
            }
            return Did::Nothing;
        };
        let (standing, until) = self.standing(rule, key, &applied);
        let end = match standing {
            Standing::Matches => None,
            Standing::Lapsed => Some(end.unwrap_or_else(|| after(now, rule.linger))),
            Standing::Stale | Standing::Broken => Some(now),
        };
        if end.is_some_and(|end| end <= now) {
            self.end_hold(key, &applied);
            self.matcher.news().extend(matches!(standing, Standing::Stale).then(|| key.clone()));
            return Did::Withdrawal;
        }
        let watches = rule.sees_itself || end.is_some();
        // A stranger's slot would be read as the whole scope, in which something happens at every event.
        let slots = key.slots(self.graph()).zip(&rule.shape.positions).take_while(|_| watches);
        let watched: Slots =
            slots.filter_map(|(slot, at)| slot.filter(|it| it.is_some() || !at.stranger)).collect();
        let timer = end.into_iter().chain(until).min();
        if watches || instance.timer.is_some() {
            self.put(key, Some(Instance { phase: Phase::Holding { applied, end }, timer, watched }));
        }
        Did::Nothing
    }

    pub(super) fn end_hold(&mut self, key: &MatchKey, applied: &Applied) {
        let program = self.program.0.clone();
        let rule = &program.rules[key.rule()];
        self.interrupt(rule, key, self.now());
        self.claim_all(key.rule(), applied.actions(rule), &applied.place, false);
        self.release(key, applied);
    }

    /// A match that is back before the event is over never ended for the outside, so it does not wait again.
    fn interrupt(&mut self, rule: &Rule, key: &MatchKey, due: Timestamp) {
        if !rule.wait.is_zero() {
            self.interrupted.insert(key.clone(), due);
        }
        self.put(key, None);
    }

    fn standing(&mut self, rule: &Rule, key: &MatchKey, applied: &Applied) -> (Standing, Option<Timestamp>) {
        if self.stopped.contains_key(&key.rule()) {
            return (Standing::Broken, None);
        }
        if !rule.sees_itself {
            let slots = self.matcher.slots(key);
            let intact = || self.is_intact(key, applied);
            return slots.map_or_else(
                || self.lapse(rule, key),
                |slots| (self.fit(rule, slots, applied, intact()), None),
            );
        }
        self.matcher.spend(key.rule(), TRIAL_STEPS).ok();
        let (intact, pending, point) = (self.is_intact(key, applied), self.matcher.pending(), self.point());
        self.release(key, applied);
        let view = self.matcher.view();
        let slots =
            key.slots(view.graph).collect::<Option<Slots>>().filter(|slots| view.admits(&rule.shape, slots));
        let verdict = slots.as_ref().map_or_else(Verdict::default, |slots| view.judge(&rule.shape, slots));
        let (standing, until) = match slots.filter(|_| verdict.holds) {
            Some(slots) => (self.fit(rule, &slots, applied, intact), None),
            None => self.lapse(rule, key),
        };
        self.roll_back(point);
        self.matcher.forget_since(pending);
        (standing, until.into_iter().chain(verdict.until).min())
    }

    /// Whether nobody has removed what the hold created, or what it laid a value on.
    fn is_intact(&self, key: &MatchKey, applied: &Applied) -> bool {
        applied.created.iter().all(|id| self.graph().find(id).is_some())
            && applied.cells.iter().all(|(node, cell)| self.has_laid(*node, *cell, key))
    }

    fn fit(&self, rule: &Rule, slots: &[Slot], applied: &Applied, intact: bool) -> Standing {
        let same =
            applied.read.as_deref().is_none_or(|(inputs, time)| self.inputs(rule, slots, *time) == *inputs);
        if intact && same { Standing::Matches } else { Standing::Stale }
    }

    fn lapse(&self, rule: &Rule, key: &MatchKey) -> (Standing, Option<Timestamp>) {
        if rule.linger.is_zero() {
            return (Standing::Broken, None);
        }
        let view = self.matcher.view();
        let found: Vec<Option<Slot>> = key.slots(view.graph).collect();
        let takes_possible = rule.shape.takes_possible;
        let at_most = |at: usize, class, most| {
            found[at].is_some_and(|slot| {
                slot.is_none() && rule.shape.positions[at].stranger
                    || view.is_at_most(slot, class, most, takes_possible)
            })
        };
        let counted = rule.shape.positions.iter().enumerate().all(|(at, position)| {
            position.counts.iter().all(|count| count.most.is_none_or(|most| at_most(at, count.class, most)))
        });
        let absences = rule.shape.conditions.iter().filter(|condition| condition.absence.is_some());
        let verdict = match found.iter().copied().collect::<Option<Slots>>() {
            Some(slots) => view.judge_some(absences, &slots, takes_possible),
            // With a node gone, nobody can say whom its tests would have excused.
            None => {
                let mut absences = absences.filter_map(|condition| condition.absence);
                Verdict { holds: absences.all(|(at, class)| at_most(at, class, 0)), ..Verdict::default() }
            }
        };
        (if counted && verdict.holds { Standing::Lapsed } else { Standing::Broken }, verdict.until)
    }

    /// Takes a hold's changes out of the graph.
    fn release(&mut self, key: &MatchKey, applied: &Applied) {
        for hidden in applied.hidden.iter().rev() {
            self.unhide(hidden, key);
        }
        for (node, cell) in applied.cells.iter().rev() {
            self.lift(*node, *cell, key);
        }
        for id in applied.created.iter().rev() {
            if let Some(node) = self.graph().find(id) {
                self.evacuate(node);
                self.remove(node, false);
            }
        }
    }

    /// Whoever was seen in a derived node is still there when it goes.
    fn evacuate(&mut self, node: NodeId) {
        let graph = self.graph();
        let outside = Cell::Parent.read(graph, node);
        let lasting = |child: &NodeId| !matches!(self.origins.get(child), Some(Origin::Derived(_)));
        let children: Vec<_> = graph.children(node).iter().copied().filter(lasting).collect();
        for child in children {
            let inside = Content::Parent(Some(self.graph().id(node).into()));
            let covered = self.underlying(child, Cell::Parent) != inside;
            // A move up the tree cannot fail.
            if covered {
                let parent = self.graph().parent(node);
                self.matcher.edit(|graph| graph.move_to(child, parent)).ok();
            } else {
                self.write(child, outside.clone()).ok();
            }
        }
    }
}
