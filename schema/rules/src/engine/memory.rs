//! Gives out and takes back what must outlast a restart, and makes a digest of the whole state.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use bifrost_bigraph::{Edit, Value};
use jiff::Timestamp;
use smol_str::SmolStr;

use super::Engine;
use super::cells::Content;
use super::hiding::Hidden;
use super::react::Owned;
use super::state::Phase;
use crate::matcher::MatchKey;
use crate::memory::{Match, Memory, Owner, owner_key};
use crate::{Action, Doubt, Progress, RuleKind};

/// All that an engine needs to go on where another left off.
#[derive(Clone, Debug, Default)]
pub struct Restart {
    /// The last [`Engine::memory`].
    pub memory: Memory,
    /// Observations that still stand. Those that no longer apply are skipped.
    pub observed: Vec<Edit>,
    /// What is in doubt.
    pub doubts: Vec<Doubt>,
    /// The last [`Engine::progress`], if the agent has only been given a new program or graph.
    pub progress: Progress,
    /// Whether the time may be wrong.
    pub clock_untrusted: bool,
}

impl Engine {
    /// The whole memory, for a backup or the next engine. Each outcome says which parts of it have changed.
    pub fn memory(&self) -> Memory {
        let fired = self.instances_of(RuleKind::React).map(|(key, _)| Memory::of_match(self.named(key)));
        let shown = self.owned.iter().map(|(node, owned)| (self.graph().id(*node), &**owned));
        let owners = shown.chain(self.hidden().flat_map(Hidden::owners));
        fired.chain(owners.map(|(id, owned)| self.owner(id, owned))).collect()
    }

    /// Adds to the outcome the parts that the changes about to be committed have touched.
    pub(super) fn report_memory(&mut self) {
        let mut parts = BTreeMap::new();
        for (key, _) in self.instances.log.iter().filter(|(key, _)| self.rule(key).kind == RuleKind::React) {
            let fired = self.named(key);
            parts.insert(fired.key(), self.instances.get(key).map(|_| Memory::of_match(fired.clone())));
        }
        for (node, _) in &self.owned.log {
            let id = self.graph().id(*node);
            let hidden =
                || self.hidden().flat_map(Hidden::owners).find(|(it, _)| *it == id).map(|(_, owned)| owned);
            let owned =
                self.graph().find(id).and_then(|node| self.owned.get(&node)).map(|it| &**it).or_else(hidden);
            parts.insert(owner_key(id), owned.map(|owned| self.owner(id, owned)));
        }
        self.outcome.remembered.extend(parts);
    }

    fn named(&self, key: &MatchKey) -> Match {
        Match { rule: self.rule(key).name.clone(), nodes: key.ids().map(Into::into).collect() }
    }

    fn owner(&self, id: &str, Owned { key, place, actions, undo }: &Owned) -> Memory {
        let (place, actions, undo) = (place.clone(), actions.clone(), undo.clone());
        Memory::of_owner(Owner { node: id.into(), made_by: self.named(key), place, actions, undo })
    }

    /// The rules may have changed since. An effect that no rule asks for any more is not taken up again.
    pub(super) fn recall(&mut self, memory: &Memory) {
        let program = self.program.0.clone();
        let key = |known: &Match| {
            let rule = program
                .rules
                .iter()
                .position(|rule| rule.kind == RuleKind::React && rule.name == known.rule)?;
            Some(MatchKey::new(rule, known.nodes.iter().map(SmolStr::as_str)))
        };
        for key in memory.fired.iter().filter_map(key) {
            self.put(&key, Some(Phase::Fired.into()));
            self.matcher.news().push(key);
        }
        for owner in &memory.owners {
            let node = self.graph().find(&owner.node).filter(|node| !self.owned.contains_key(node));
            let Some((node, key)) = node.zip(key(&owner.made_by)) else { continue };
            let asked = &program.rules[key.rule()].actions;
            let is_asked = |action: &&Action| asked.iter().any(|asked| asked.is_like(action));
            let actions = owner.actions.iter().filter(is_asked).cloned().collect();
            self.own(
                node,
                Owned { key, place: owner.place.clone(), actions, undo: owner.undo.clone() }.into(),
            );
        }
    }

    /// The same for two engines of one program that will answer alike, however they got there.
    ///
    /// Timers count from now, and the time itself is left out: add it if the program reads the clock.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint_with(&|_| None, &[], self.now())
    }

    /// The same, with timers counting from `now`. A node to whose id `alias` gives a number counts as only that
    /// number and its `kept` properties, so that two states are equal if they differ in who is who.
    pub fn fingerprint_with(
        &self,
        alias: &dyn Fn(&str) -> Option<u64>,
        kept: &[String],
        now: Timestamp,
    ) -> u64 {
        let id = |id: &str| alias(id).unwrap_or_else(|| digest(id));
        let matched = |key: &MatchKey| (key.rule(), key.ids().map(id).collect::<Vec<_>>());
        let (graph, view) = (self.graph(), self.matcher.view());
        let nodes = graph.nodes().map(|node| {
            let is_itself = alias(graph.id(node)).is_none();
            let properties =
                graph.props(node).iter().map(|(key, value)| (graph.controls().key_name(*key), value));
            let properties = properties.filter(|(key, _)| is_itself || kept.iter().any(|kept| kept == key));
            let properties = sum(properties.map(|(key, value)| (key, value_digest(value))));
            let ports = sum(graph
                .ports(node)
                .map(|(port, link)| (graph.controls().key_name(port), graph.link_id(link))));
            let standing = (self.is_declared(Some(node)), self.owned.contains_key(&node));
            let parent = graph.parent(node).map(|parent| id(graph.id(parent)));
            let name = is_itself.then(|| graph.name(node));
            (id(graph.id(node)), graph.control_name(node), name, parent, properties, ports, standing)
        });
        let instances = self.instances.iter().map(|(key, instance)| {
            (
                matched(key),
                std::mem::discriminant(&instance.phase),
                instance.timer.map(|timer| timer.duration_since(now)),
            )
        });
        let layers = self.layers.iter().map(|((node, cell, _, key), content)| {
            let content = match content {
                Content::Parent(parent) => digest(parent),
                Content::Property(_, value) => digest(value.as_ref().map(value_digest)),
                Content::Port(_, link) => digest(link.as_ref().map(|link| &link.id)),
            };
            (id(graph.id(*node)), cell, key.as_ref().map(matched), content)
        });
        let hidden = self.hidden().map(Hidden::spelling);
        digest((
            sum(nodes),
            sum(instances),
            sum(layers),
            sum(hidden),
            sum(self.claims.keys().map(|effect| (id(&effect.place), &effect.action))),
            sum(self.stopped.keys()),
            sum(view.index.all_marks().map(|(node, mark)| (id(node), mark))),
            view.clock.trusted,
        ))
    }
}

fn digest(item: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    item.hash(&mut hasher);
    hasher.finish()
}

/// A digest that the order of the items does not change.
fn sum(items: impl Iterator<Item = impl Hash>) -> u64 {
    items.map(digest).fold(0, u64::wrapping_add)
}

fn value_digest(value: &Value) -> u64 {
    match value {
        Value::Bool(truth) => u64::from(*truth),
        other => digest(other.to_string()),
    }
}
