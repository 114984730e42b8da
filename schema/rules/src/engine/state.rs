//! What the engine keeps for each match, and how all that it keeps is committed or rolled back together.

use std::sync::Arc;

use bifrost_bigraph::{Change, Edit, Graph, NodeSpec};
use jiff::Timestamp;
use rustc_hash::FxHashMap;

use super::Engine;
use super::cells::{Cell, Content};
use super::rewrite::Applied;
use super::undo_map::Map;
use crate::matcher::{self, MatchKey, Slots};
use crate::{Act, Alarm, RuleKind};

/// What has been done about one match.
#[derive(Clone)]
pub(super) struct Instance {
    pub phase: Phase,
    /// When to look at it again.
    pub timer: Option<Timestamp>,
    /// Slots to keep an eye on, where the matcher's own news would not be enough.
    pub watched: Slots,
}

#[derive(Clone)]
pub(super) enum Phase {
    /// A hold that starts when its timer is due.
    Waiting,
    /// With an `end`, its match is over and it lingers until then.
    Holding { applied: Arc<Applied>, end: Option<Timestamp> },
    /// A react that will not fire again while the match lasts.
    Fired,
    /// A rewrite that was not made, or was taken back.
    Refused(Arc<Alarm>),
    /// A match of an invariant that has been reported.
    Breach { certain: bool },
}

impl From<Phase> for Instance {
    fn from(phase: Phase) -> Self {
        Self { phase, timer: None, watched: Slots::new() }
    }
}

/// Each rule's instances, so that a question about one rule does not visit the matches of all.
#[derive(Clone, Default)]
pub(super) struct Instances(Vec<FxHashMap<MatchKey, Instance>>);

impl Instances {
    pub fn get(&self, key: &MatchKey) -> Option<&Instance> {
        self.0.get(key.rule())?.get(key)
    }

    pub fn of_rule(&self, rule: usize) -> impl Iterator<Item = (&MatchKey, &Instance)> {
        self.0.get(rule).into_iter().flatten()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&MatchKey, &Instance)> {
        self.0.iter().flatten()
    }
}

impl Map for Instances {
    type Key = MatchKey;
    type Value = Instance;

    fn put(&mut self, key: MatchKey, instance: Option<Instance>) -> Option<Instance> {
        let rule = key.rule();
        self.0.resize_with(self.0.len().max(rule + 1), FxHashMap::default);
        self.0[rule].put(key, instance)
    }
}

/// An instance's timer, its watched slots, and whether it was refused.
type Indexed = (Option<Timestamp>, Slots, bool);

/// The length of every log.
#[derive(Clone, Copy)]
pub(super) struct Point {
    matcher: matcher::Point,
    instances: usize,
    layers: usize,
    origins: usize,
    hiders: usize,
    owned: usize,
    claims: usize,
    declared: usize,
    observed: usize,
    alarms: usize,
    acts: usize,
}

impl Engine {
    pub(super) fn put(&mut self, key: &MatchKey, instance: Option<Instance>) {
        let new = instance.as_ref().and_then(Self::indexed);
        self.instances.put(key.clone(), instance);
        let old = self.instances.replaced().and_then(Self::indexed);
        self.reindex(key, old, new);
    }

    /// The instances of every rule of one kind.
    pub(super) fn instances_of(&self, kind: RuleKind) -> impl Iterator<Item = (&MatchKey, &Instance)> {
        let rules = self.program.0.rules.iter().enumerate().filter(move |(_, rule)| rule.kind == kind);
        rules.flat_map(|(number, _)| self.instances.of_rule(number))
    }

    /// What the timers, watchers and refusals hold of an instance, if anything.
    fn indexed(instance: &Instance) -> Option<Indexed> {
        let refused = matches!(instance.phase, Phase::Refused(_));
        (refused || instance.timer.is_some() || !instance.watched.is_empty())
            .then(|| (instance.timer, instance.watched.clone(), refused))
    }

    fn reindex(&mut self, key: &MatchKey, old: Option<Indexed>, new: Option<Indexed>) {
        if let Some((timer, watched, _)) = old {
            if let Some(timer) = timer {
                self.timers.remove(&(timer, key.clone()));
            }
            watched.into_iter().for_each(|slot| self.matcher.watch(key, slot, false));
            self.refused.remove(key);
        }
        if let Some((timer, watched, refused)) = new {
            self.timers.extend(timer.map(|timer| (timer, key.clone())));
            watched.into_iter().for_each(|slot| self.matcher.watch(key, slot, true));
            self.refused.extend(refused.then(|| key.clone()));
        }
    }

    pub(super) fn point(&mut self) -> Point {
        Point {
            matcher: self.matcher.point(),
            instances: self.instances.log.len(),
            layers: self.layers.log.len(),
            origins: self.origins.log.len(),
            hiders: self.hiders.log.len(),
            owned: self.owned.log.len(),
            claims: self.claims.log.len(),
            declared: self.outcome.declared.len(),
            observed: self.outcome.observed.len(),
            alarms: self.outcome.alarms.len(),
            acts: self.outcome.acts.len(),
        }
    }

    pub(super) fn roll_back(&mut self, point: Point) {
        self.matcher.roll_back(point.matcher);
        while let Some((key, undone)) = self.instances.undo(point.instances) {
            self.reindex(
                &key,
                undone.as_ref().and_then(Self::indexed),
                self.instances.get(&key).and_then(Self::indexed),
            );
        }
        self.layers.roll_back(point.layers);
        self.origins.roll_back(point.origins);
        self.hiders.roll_back(point.hiders);
        self.owned.roll_back(point.owned);
        self.claims.roll_back(point.claims);
        self.outcome.declared.truncate(point.declared);
        self.outcome.observed.truncate(point.observed);
        self.outcome.alarms.truncate(point.alarms);
        self.outcome.acts.truncate(point.acts);
    }

    /// Puts down all that has been done since the point to a submitted rule.
    pub(super) fn attribute(&mut self, point: Point, rule: usize, undone: bool) {
        let edits: Vec<Edit> = Self::edits_since(self.matcher.graph(), point).collect();
        let effects: Vec<_> =
            self.claims.log[point.claims..].iter().map(|(effect, _)| effect.clone()).collect();
        if !edits.is_empty() || !effects.is_empty() {
            self.outcome.acts.push(Act {
                rule: self.program.0.rules[rule].name.to_string(),
                undone,
                edits,
                effects,
            });
        }
    }

    fn edits_since(graph: &Graph, point: Point) -> impl Iterator<Item = Edit> {
        graph.changes_since(point.matcher.graph).iter().map(move |change| {
            let id = |node| graph.id(node).to_owned();
            match *change {
                Change::Added { node, parent } => {
                    Edit::Add(NodeSpec { parent: parent.map(id), ..graph.spec(node) })
                }
                Change::Removed { node, .. } => Edit::Remove { id: id(node) },
                Change::Moved { node, to, .. } => Edit::Move { id: id(node), parent: to.map(id) },
                Change::Set { node, key, .. } => Cell::Property(key).read(graph, node).edit(graph, node),
                Change::Linked { node, port, to, .. } => Content::link(graph, port, to).edit(graph, node),
            }
        })
    }

    /// Makes all since the point final, and adds it to the outcome.
    pub(super) fn commit(&mut self, point: Point) {
        self.outcome.changes.extend(Self::edits_since(self.matcher.graph(), point));
        self.report_memory();
        self.unannounced.extend(self.claims.log.drain(..).map(|(effect, _)| effect));
        self.instances.log.clear();
        self.layers.log.clear();
        self.origins.log.clear();
        self.hiders.log.clear();
        self.owned.log.clear();
        self.matcher.commit();
    }
}
