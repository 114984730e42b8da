//! Lasting edits to the graph, and which of them are to be stored.

use bifrost_bigraph::{Edit, Error, NodeId};

use super::Engine;
use super::cells::{Content, Link};
use crate::Lifetime;
use crate::matcher::{MatchKey, Slot};

/// Where a node came from, if it is not declared.
#[derive(Clone)]
pub(super) enum Origin {
    Observed,
    Derived(MatchKey),
}

impl Engine {
    pub(super) fn is_declared(&self, slot: Slot) -> bool {
        slot.is_none_or(|node| !self.origins.contains_key(&node))
    }

    pub(super) fn apply(&mut self, edit: &Edit, lifetime: Lifetime) -> Result<(), Error> {
        self.reveal_for(edit);
        let declared = lifetime == Lifetime::Declared;
        if let Edit::Add(spec) = edit {
            let node = self.matcher.edit(|graph| graph.add_spec(spec))?;
            self.added(node, (!declared).then_some(Origin::Observed));
            return Ok(());
        }
        match self.target(edit)? {
            (node, Some(content)) => self.change(node, content, declared)?,
            (node, None) => self.remove(node, declared),
        }
        Ok(())
    }

    /// The node that an edit is about, and what it writes there, if it writes a cell.
    pub(super) fn target(&mut self, edit: &Edit) -> Result<(NodeId, Option<Content>), Error> {
        let node = self.graph().find(edit.id()).ok_or_else(|| Error::NoNode(edit.id().into()))?;
        let mut key = |name: &str| self.matcher.edit(|graph| graph.intern_key(name));
        let content = match edit {
            Edit::Add(_) | Edit::Remove { .. } => return Ok((node, None)),
            Edit::Move { parent, .. } => Content::Parent(parent.as_ref().map(Into::into)),
            Edit::Set { key: name, value, .. } => Content::Property(key(name)?, value.clone()),
            Edit::Unlink { port, .. } => Content::Port(key(port)?, None),
            Edit::Link { port, link, outer, .. } => Content::Port(
                key(port)?,
                Some(Link { id: link.into(), outer: outer.as_ref().map(Into::into) }),
            ),
        };
        Ok((node, Some(content)))
    }

    /// A node lasts no longer than its parent.
    pub(super) fn added(&mut self, node: NodeId, origin: Option<Origin>) {
        let inherited = || (!self.is_declared(self.graph().parent(node))).then_some(Origin::Observed);
        let lasting = origin.is_none();
        if let Some(origin) = origin.or_else(inherited) {
            self.origins.put(node, Some(origin));
        }
        if lasting {
            self.record(
                Edit::Add(self.graph().spec_as_written(node)),
                [Some(node), self.graph().parent(node)],
            );
        }
    }

    pub(super) fn change(&mut self, node: NodeId, content: Content, declared: bool) -> Result<(), Error> {
        if declared {
            let parent = if let Content::Parent(Some(id)) = &content { self.graph().find(id) } else { None };
            self.record(content.clone().edit(self.graph(), node), [Some(node), parent]);
        }
        self.write(node, content)
    }

    pub(super) fn remove(&mut self, top: NodeId, declared: bool) {
        self.reveal_within(top);
        if !self.graph().contains(top) {
            return;
        }
        if declared {
            self.record(Edit::Remove { id: self.graph().id(top).into() }, [Some(top), None]);
        }
        let nodes: smallvec::SmallVec<[NodeId; 4]> = self.graph().subtree(top).collect();
        for node in nodes {
            if let Some(origin) = self.origins.get(&node) {
                if let Origin::Derived(key) = origin {
                    self.matcher.news().push(key.clone());
                }
                self.origins.put(node, None);
            }
            let layers: Vec<_> = self.layers.of(node).iter().map(|(layer, _)| layer.clone()).collect();
            for layer in layers {
                self.matcher.news().extend(layer.3.clone());
                self.layers.put(layer, None);
            }
            self.disown(node);
        }
        self.matcher.edit(|graph| graph.remove(top));
    }

    /// Reports a lasting edit, as declared only if all the nodes that it involves are.
    fn record(&mut self, edit: Edit, involved: [Slot; 2]) {
        let origins = || involved.iter().filter_map(|slot| self.origins.get(&(*slot)?));
        if origins().next().is_none() {
            self.outcome.declared.push(edit);
        } else if origins().all(|origin| matches!(origin, Origin::Observed)) {
            self.outcome.observed.push(edit);
        }
    }

    /// Makes the caller's edits. It knows what it did to observed nodes, so that is not reported back.
    pub(super) fn apply_all(&mut self, edits: &[Edit], lifetime: Lifetime) -> Result<(), Error> {
        let reported = self.outcome.observed.len();
        let applied = edits.iter().try_for_each(|edit| self.apply(edit, lifetime));
        self.outcome.observed.truncate(reported);
        applied
    }

    /// Edits that put back one node, as it would be without holds.
    pub(super) fn rebuilding(&self, node: NodeId) -> impl Iterator<Item = Edit> {
        let graph = self.graph();
        let ports = graph.ports(node).map(|(port, link)| Content::link(graph, port, Some(link)));
        let covered = self.layers.of(node).iter().filter(|(layer, _)| layer.3.is_none());
        let contents = ports.chain(covered.map(|(_, content)| content.clone()));
        [Edit::Add(graph.spec_as_written(node))]
            .into_iter()
            .chain(contents.map(move |content| content.edit(graph, node)))
    }
}
