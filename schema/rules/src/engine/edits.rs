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
        match origin.or_else(inherited) {
            None => self.outcome.declared.push(Edit::Add(self.graph().spec(node))),
            origin => self.origins.put(node, origin),
        }
    }

    pub(super) fn change(&mut self, node: NodeId, content: Content, declared: bool) -> Result<(), Error> {
        let mut stored = declared && self.is_declared(Some(node));
        if let (true, Content::Parent(Some(parent))) = (stored, &content) {
            stored = self.is_declared(self.graph().find(parent));
        }
        if stored {
            self.outcome.declared.push(content.clone().edit(self.graph(), node));
        }
        self.write(node, content)
    }

    pub(super) fn remove(&mut self, top: NodeId, declared: bool) {
        self.reveal_within(top);
        if !self.graph().contains(top) {
            return;
        }
        if declared && self.is_declared(Some(top)) {
            self.outcome.declared.push(Edit::Remove { id: self.graph().id(top).into() });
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

    /// Edits that put back one node, as it would be without holds.
    pub(super) fn rebuilding(&self, node: NodeId) -> impl Iterator<Item = Edit> {
        let graph = self.graph();
        let ports = graph.ports(node).map(|(port, link)| Content::link(graph, port, Some(link)));
        let covered = self.layers.of(node).iter().filter(|(layer, _)| layer.3.is_none());
        let contents = ports.chain(covered.map(|(_, content)| content.clone()));
        [Edit::Add(graph.spec(node))]
            .into_iter()
            .chain(contents.map(move |content| content.edit(graph, node)))
    }
}
