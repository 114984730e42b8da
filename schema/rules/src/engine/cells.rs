//! A node's parent, properties and ports as cells, on which holds lay their values over the underlying one.

use bifrost_bigraph::{Edit, Error, Graph, Key, LinkId, NodeId, Value};
use rustc_hash::FxHashMap;
use smol_str::SmolStr;

use super::Engine;
use super::undo_map::Map;
use crate::matcher::MatchKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Cell {
    Parent,
    Property(Key),
    Port(Key),
}

/// What a cell holds. It names nodes and links by id, so that it stays good while they come and go.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Content {
    Parent(Option<SmolStr>),
    Property(Key, Option<Value>),
    Port(Key, Option<Link>),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Link {
    pub id: SmolStr,
    pub outer: Option<SmolStr>,
}

/// A cell's layers sort by their rules' ranks. The first is in the graph, and the underlying one is last.
pub(super) type Layer = (NodeId, Cell, u32, Option<MatchKey>);

const UNDERLYING: u32 = u32::MAX;

/// Each node's layers, in order.
#[derive(Clone, Default)]
pub(super) struct Layers(FxHashMap<NodeId, Vec<(Layer, Content)>>);

impl Layers {
    pub fn of(&self, node: NodeId) -> &[(Layer, Content)] {
        self.0.get(&node).map_or(&[], |layers| layers)
    }

    pub fn iter(&self) -> impl Iterator<Item = &(Layer, Content)> {
        self.0.values().flatten()
    }

    fn on(&self, node: NodeId, cell: Cell) -> &[(Layer, Content)] {
        let layers = self.of(node);
        &layers[layers.partition_point(|(layer, _)| layer.1 < cell)
            ..layers.partition_point(|(layer, _)| layer.1 <= cell)]
    }
}

impl Map for Layers {
    type Key = Layer;
    type Value = Content;

    fn put(&mut self, layer: Layer, content: Option<Content>) -> Option<Content> {
        let node = layer.0;
        let layers = self.0.entry(node).or_insert_with(|| Vec::with_capacity(2));
        let old = match (layers.binary_search_by(|(known, _)| known.cmp(&layer)), content) {
            (Ok(at), Some(content)) => Some(std::mem::replace(&mut layers[at].1, content)),
            (Ok(at), None) => Some(layers.remove(at).1),
            (Err(at), Some(content)) => {
                layers.insert(at, (layer, content));
                None
            }
            (Err(_), None) => None,
        };
        if layers.is_empty() {
            self.0.remove(&node);
        }
        old
    }
}

impl Link {
    pub fn of(graph: &Graph, link: LinkId) -> Self {
        Self { id: graph.link_id(link).into(), outer: graph.link_outer(link).map(SmolStr::from) }
    }
}

impl Cell {
    pub fn read(self, graph: &Graph, node: NodeId) -> Content {
        match self {
            Self::Parent => Content::Parent(graph.parent(node).map(|parent| graph.id(parent).into())),
            Self::Property(key) => Content::Property(key, graph.own(node, key).cloned()),
            Self::Port(port) => Content::link(graph, port, graph.link_at(node, port)),
        }
    }
}

impl Content {
    pub fn link(graph: &Graph, port: Key, link: Option<LinkId>) -> Self {
        Self::Port(port, link.map(|link| Link::of(graph, link)))
    }

    pub fn cell(&self) -> Cell {
        match self {
            Self::Parent(_) => Cell::Parent,
            Self::Property(key, _) => Cell::Property(*key),
            Self::Port(port, _) => Cell::Port(*port),
        }
    }

    pub fn edit(self, graph: &Graph, node: NodeId) -> Edit {
        let (id, name) = (graph.id(node).to_owned(), |key| graph.controls().key_name(key).to_owned());
        match self {
            Self::Parent(parent) => Edit::Move { id, parent: parent.map(Into::into) },
            Self::Property(key, value) => Edit::Set { id, key: name(key), value },
            Self::Port(port, None) => Edit::Unlink { id, port: name(port) },
            Self::Port(port, Some(link)) => {
                Edit::Link { id, port: name(port), link: link.id.into(), outer: link.outer.map(Into::into) }
            }
        }
    }

    fn write(self, graph: &mut Graph, node: NodeId) -> Result<(), Error> {
        match self {
            Self::Parent(None) => graph.move_to(node, None),
            Self::Parent(Some(parent)) => match graph.find(&parent) {
                None => Err(Error::NoParent { node: graph.id(node).into(), parent: parent.into() }),
                parent => graph.move_to(node, parent),
            },
            Self::Property(key, value) => graph.set(node, key, value),
            Self::Port(port, Some(link)) => {
                graph.link_named(node, port, &link.id, link.outer.as_deref()).map(drop)
            }
            Self::Port(port, None) => {
                graph.unlink(node, port);
                Ok(())
            }
        }
    }
}

impl Engine {
    /// What the cell would hold without any hold.
    pub(super) fn underlying(&self, node: NodeId, cell: Cell) -> Content {
        let covered = self.layers.on(node, cell).last().map(|(_, content)| content);
        covered.cloned().unwrap_or_else(|| cell.read(self.graph(), node))
    }

    /// Writes for good. Under a hold, it shows only when the last of them ends.
    pub(super) fn write(&mut self, node: NodeId, content: Content) -> Result<(), Error> {
        let cell = content.cell();
        if self.layers.on(node, cell).is_empty() {
            return self.matcher.edit(|graph| content.write(graph, node));
        }
        let content = self.admitted(node, content)?;
        let layers = self.layers.on(node, cell).iter().filter_map(|(layer, _)| layer.3.clone());
        let holds: Vec<_> = layers.filter(|key| self.rule(key).sees_itself).collect();
        self.matcher.news().extend(holds);
        self.layers.put((node, cell, UNDERLYING, None), Some(content));
        Ok(())
    }

    /// Writes for as long as a hold lasts.
    pub(super) fn lay(&mut self, node: NodeId, content: Content, key: &MatchKey) -> Result<(), Error> {
        let cell = content.cell();
        let layer = (node, cell, self.rule(key).rank, Some(key.clone()));
        match self.layers.on(node, cell).first().map(|(top, _)| *top < layer) {
            Some(true) => {
                let content = self.admitted(node, content)?;
                self.layers.put(layer, Some(content));
                return Ok(());
            }
            Some(false) => {}
            None => self.layers.put((node, cell, UNDERLYING, None), Some(cell.read(self.graph(), node))),
        }
        self.layers.put(layer, Some(content.clone()));
        self.matcher.edit(|graph| content.write(graph, node))
    }

    pub(super) fn has_laid(&self, node: NodeId, cell: Cell, key: &MatchKey) -> bool {
        let layer = (node, cell, self.rule(key).rank, Some(key.clone()));
        self.layers.of(node).binary_search_by(|(known, _)| known.cmp(&layer)).is_ok()
    }

    /// Takes a hold's layer away. That cannot be refused.
    pub(super) fn lift(&mut self, node: NodeId, cell: Cell, key: &MatchKey) {
        self.layers.put((node, cell, self.rule(key).rank, Some(key.clone())), None);
        let Some((layer, content)) = self.layers.on(node, cell).first() else { return };
        let (underlying, content) = (layer.2 == UNDERLYING, content.clone());
        if underlying {
            self.layers.put((node, cell, UNDERLYING, None), None);
        }
        // Any other failure leaves the node where it is, which is all that can be done.
        if let Err(Error::NoParent { .. }) = self.matcher.edit(|graph| content.write(graph, node))
            && underlying
        {
            self.remove(node, false);
        }
    }

    /// The content as the graph would take it, found by trying.
    fn admitted(&mut self, node: NodeId, content: Content) -> Result<Content, Error> {
        if let Content::Property(key, Some(value)) = content {
            let graph = self.graph();
            let value = graph.controls().admit(graph.control(node), key, value, graph.id(node))?;
            return Ok(Content::Property(key, Some(value)));
        }
        let cell = content.cell();
        self.matcher.edit(|graph| {
            let mark = graph.begin();
            let tried = content.write(graph, node).map(|()| cell.read(graph, node));
            graph.rollback(mark);
            tried
        })
    }
}
