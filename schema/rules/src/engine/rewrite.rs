//! Carries out a rule's steps for one match: for good if it is a react, and as layers if it is a hold.

use bifrost_bigraph::{ControlId, Error, Key, NodeId, Value};
use jiff::Timestamp;
use smallvec::SmallVec;
use smol_str::{SmolStr, format_smolstr};

use super::Engine;
use super::cells::{Cell, Content, Link};
use super::edits::Origin;
use super::hiding::Hidden;
use crate::matcher::{MatchKey, Slot, Slots, View, is_a, upwards};
use crate::memory::Undo;
use crate::rule::{Expr, LinkTo, Rule, Step};
use crate::{Action, RuleKind};

/// Steps that one step of a rewrite costs.
const STEP: i64 = 10;

/// All that a rewrite reads from the graph, read before it changes anything.
#[derive(Default, PartialEq)]
pub(super) struct Inputs {
    parents: Slots,
    values: SmallVec<[Option<Value>; 2]>,
    links: Vec<Option<Link>>,
    /// By id, since a node that was hidden comes back with another handle.
    sites: Vec<Vec<SmolStr>>,
    /// The id of the place that its effects are for.
    place: SmolStr,
}

/// What a rewrite did. One is kept for every match of a hold, so its size decides what stays in the cache.
#[derive(Default)]
pub(super) struct Applied {
    pub place: SmolStr,
    /// What a hold that follows its inputs read, and when.
    pub read: Option<Box<(Inputs, Timestamp)>>,
    /// The cells that a hold has laid values on.
    pub cells: SmallVec<[(NodeId, Cell); 2]>,
    pub created: Vec<SmolStr>,
    pub hidden: Vec<Hidden>,
    /// How to take back a react that has effects.
    pub undo: Vec<Undo>,
    /// The rule's actions with their arguments, if they have any.
    pub filled: Option<Box<[Action]>>,
}

impl Applied {
    pub fn actions<'a>(&'a self, rule: &'a Rule) -> &'a [Action] {
        self.filled.as_deref().unwrap_or(&rule.actions)
    }
}

impl Engine {
    pub(super) fn inputs(&self, rule: &Rule, slots: &[Slot], time: Timestamp) -> Inputs {
        let mut clock = self.matcher.clock;
        clock.set(time, &self.program.0.zone);
        let view = View { clock: &clock, ..self.matcher.view() };
        let (graph, rewrite) = (self.graph(), &rule.rewrite);
        let parents = rewrite.parents.iter().map(|at| graph.parent(slots[*at]?));
        let link = |(at, port): &(usize, Key)| Some(Link::of(graph, graph.link_at(slots[*at]?, *port)?));
        let site = |at: &usize| {
            let unmatched =
                graph.children_of(slots[*at]).iter().filter(|child| !slots.contains(&Some(**child)));
            let mut children: Vec<_> = unmatched.map(|child| SmolStr::new(graph.id(*child))).collect();
            children.sort_unstable();
            children
        };
        let place = || self.place(rule.place.and_then(|at| slots[at])).map(|place| graph.id(place).into());
        Inputs {
            parents: parents.collect(),
            values: rewrite
                .values
                .iter()
                .map(|value| match value {
                    Expr::Constant(value) => value.clone(),
                    _ => view.value(value, slots, None),
                })
                .collect(),
            links: rewrite.links.iter().map(link).collect(),
            sites: rewrite.sites.iter().map(site).collect(),
            place: if rule.actions.is_empty() { SmolStr::default() } else { place().unwrap_or_default() },
        }
    }

    /// The nearest place at or around a node. With no node, it is the agent's own.
    fn place(&self, slot: Slot) -> Slot {
        let graph = self.graph();
        let own = || {
            graph
                .roots()
                .iter()
                .copied()
                .filter(|root| !is_a(graph, *root, self.program.0.net))
                .min_by_key(|root| graph.id(*root))
        };
        upwards(graph, slot)
            .flatten()
            .find(|node| is_a(graph, *node, self.program.0.place))
            .or(slot)
            .or_else(own)
    }

    /// On an error, the caller rolls back the steps that were made.
    pub(super) fn rewrite(&mut self, rule: &Rule, key: &MatchKey, slots: &[Slot]) -> Result<Applied, Error> {
        let time = self.resumed.get(key).copied().unwrap_or_else(|| self.now());
        let inputs = self.inputs(rule, slots, time);
        let mut nodes: SmallVec<[Slot; 8]> = slots.iter().chain(&inputs.parents).copied().collect();
        let given = nodes.len();
        let mut applied = Applied { place: inputs.place.clone(), ..Applied::default() };
        for (action, name, value) in &rule.rewrite.arguments {
            if let Some(value) = inputs.values[*value].clone() {
                applied.filled.get_or_insert_with(|| rule.actions[..].into())[*action]
                    .give(name.clone(), value);
            }
        }
        // The next rewrite finds the work spent, so that this one is never cut short.
        let cost = 1 + rule.rewrite.steps.len() + inputs.sites.iter().map(Vec::len).sum::<usize>();
        self.matcher.spend(key.rule(), STEP * cost as i64).ok();
        let mut rewriting = Rewriting { engine: self, rule, key, applied: &mut applied };
        for step in &rule.rewrite.steps {
            match step {
                Step::Create { control, parent, name, properties } => {
                    let name = inputs.values[*name]
                        .as_ref()
                        .map(|name| name.as_str().map_or_else(|| name.to_string(), Into::into));
                    let properties = properties
                        .iter()
                        .filter_map(|(key, value)| Some((*key, inputs.values[*value].clone()?)));
                    let number = nodes.len() - given;
                    nodes.push(Some(rewriting.create(
                        number,
                        *control,
                        nodes[*parent],
                        name,
                        properties.collect(),
                    )?));
                }
                Step::Move { node, to } => rewriting.shift(nodes[*node], nodes[*to])?,
                Step::Set { node, key, value } => {
                    rewriting.write(nodes[*node], Content::Property(*key, inputs.values[*value].clone()))?;
                }
                Step::Link { node, port, to } => {
                    let link = match to {
                        LinkTo::Known(link) => inputs.links[*link].clone(),
                        LinkTo::Outer(outer) => {
                            Some(Link { id: format_smolstr!("outer:{outer}"), outer: Some(outer.clone()) })
                        }
                        LinkTo::Fresh(variable) => {
                            Some(Link { id: fresh_id(rule, key, variable), outer: None })
                        }
                        LinkTo::Nothing => None,
                    };
                    rewriting.write(nodes[*node], Content::Port(*port, link))?;
                }
                Step::MoveSite { site, to } => {
                    inputs.sites[*site].iter().try_for_each(|child| {
                        rewriting.shift(rewriting.engine.graph().find(child), nodes[*to])
                    })?;
                }
                Step::RemoveSite { site } => inputs.sites[*site]
                    .iter()
                    .try_for_each(|child| rewriting.remove(rewriting.engine.graph().find(child)))?,
                Step::Remove { node } => rewriting.remove(nodes[*node])?,
            }
        }
        applied.read = rule.follows.then(|| Box::new((inputs, time)));
        Ok(applied)
    }
}

struct Rewriting<'a> {
    engine: &'a mut Engine,
    rule: &'a Rule,
    key: &'a MatchKey,
    applied: &'a mut Applied,
}

impl Rewriting<'_> {
    fn create(
        &mut self,
        number: usize,
        control: ControlId,
        parent: Slot,
        name: Option<String>,
        properties: Vec<(Key, Value)>,
    ) -> Result<NodeId, Error> {
        let id = fresh_id(self.rule, self.key, number);
        self.applied.created.push(id.clone());
        if let Some(node) = self.engine.graph().find(&id) {
            return Ok(node);
        }
        let node =
            self.engine.matcher.edit(|graph| graph.add(&id, control, parent, name.as_deref(), properties))?;
        self.engine
            .added(node, (self.rule.kind == RuleKind::Hold).then(|| Origin::Derived(self.key.clone())));
        self.applied.undo.extend((self.rule.kind == RuleKind::React).then_some(Undo::Remove(id)));
        Ok(node)
    }

    fn shift(&mut self, node: Slot, to: Slot) -> Result<(), Error> {
        self.write(node, Content::Parent(to.map(|to| self.engine.graph().id(to).into())))
    }

    fn write(&mut self, slot: Slot, content: Content) -> Result<(), Error> {
        let (Some(node), engine, cell) = (slot, &mut *self.engine, content.cell()) else { return Ok(()) };
        if self.rule.kind == RuleKind::Hold {
            self.applied.cells.push((node, cell));
            return engine.lay(node, content, self.key);
        }
        let edit = |engine: &Engine| engine.underlying(node, cell).edit(engine.graph(), node);
        let was = (!self.rule.actions.is_empty()).then(|| edit(engine));
        engine.change(node, content, true)?;
        self.applied.undo.extend(was.map(|was| Undo::Revert { wrote: edit(engine).into(), was }));
        Ok(())
    }

    fn remove(&mut self, slot: Slot) -> Result<(), Error> {
        let engine = &mut *self.engine;
        let Some(top) = slot.filter(|node| engine.graph().contains(*node)) else { return Ok(()) };
        if self.rule.kind == RuleKind::Hold {
            return engine.hide(top, self.key, self.applied);
        }
        if !self.rule.actions.is_empty() {
            // An observation is not put back: it may have ceased to be true.
            engine.reveal_within(top);
            let declared = engine.graph().subtree(top).filter(|node| engine.is_declared(Some(*node)));
            self.applied
                .undo
                .push(Undo::Rebuild(declared.flat_map(|node| engine.rebuilding(node)).collect()));
        }
        engine.remove(top, true);
        Ok(())
    }
}

/// The same for the same rule and match, in every run, which is why nothing is created twice.
fn fresh_id(rule: &Rule, key: &MatchKey, part: impl std::fmt::Display) -> SmolStr {
    // FNV-1a, spelt out because stored ids must not change with a library's version.
    let bytes = key.ids().flat_map(|id| id.bytes().chain([0]));
    let hash = bytes
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    format_smolstr!("{}:{hash:016x}:{part}", rule.name)
}
