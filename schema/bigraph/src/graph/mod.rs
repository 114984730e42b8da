//! The graph in memory, and the ways to read it.

mod change;
mod links;
mod lookup;
mod places;

use std::{num::NonZeroU32, sync::Arc};

pub use change::{Change, Mark};
pub use links::LinkId;
use links::{Links, Port};
use lookup::Lookup;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use smol_str::SmolStr;

use crate::{ControlId, Controls, Error, Key, Value, names::label_of, spatial_name};

/// The most nodes on any path from a root to a leaf.
pub const MAX_DEPTH: usize = 128;

/// A node's handle in one [`Graph`] and its clones. It is reused once the node's removal is final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(NonZeroU32);

impl NodeId {
    /// A dense index, below [`Graph::node_bound`].
    #[inline]
    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }

    /// The handle with this [`index`](Self::index).
    #[inline]
    pub fn from_index(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }
}

/// A bigraph: a forest of nodes, and links between their ports.
///
/// An edit costs what it touches, whatever the size of the graph. After [`begin`](Self::begin), edits are
/// recorded and can be undone. Siblings come in no promised order, but the same edits give the same order.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    controls: Arc<Controls>,
    /// Apart from `nodes`, so that walks up the tree and tests of controls stay in the cache.
    spine: Vec<Spine>,
    nodes: Vec<Node>,
    free: Vec<NodeId>,
    roots: Vec<NodeId>,
    by_id: Lookup,
    /// A name is here until a second node takes it, and from then on among `namesakes`.
    by_name: Lookup,
    namesakes: FxHashMap<SmolStr, Vec<NodeId>>,
    by_control: Vec<Vec<NodeId>>,
    links: Links,
    recording: bool,
    journal: Vec<Change>,
    /// Handles to free at the next commit, unless their nodes are back by then.
    dropped: Vec<NodeId>,
}

#[derive(Clone, Copy, Debug)]
struct Spine {
    parent: Option<NodeId>,
    control: ControlId,
    alive: bool,
}

/// Each `at_*` is the node's position in a list, so that it leaves that list in constant time.
#[derive(Clone, Debug, Default)]
struct Node {
    id: SmolStr,
    name: SmolStr,
    name_is_given: bool,
    /// The name that it was given, if that is not its label.
    written_name: Option<Box<str>>,
    children: Vec<NodeId>,
    props: Vec<(Key, Value)>,
    ports: SmallVec<[Port; 1]>,
    at_parent: u32,
    at_name: u32,
    at_control: u32,
}

impl Graph {
    /// An empty graph. Ids from these controls are valid in it.
    pub fn new(controls: impl Into<Arc<Controls>>) -> Self {
        Self {
            controls: controls.into(),
            spine: Vec::new(),
            nodes: Vec::new(),
            free: Vec::new(),
            roots: Vec::new(),
            by_id: Lookup::default(),
            by_name: Lookup::default(),
            namesakes: FxHashMap::default(),
            by_control: Vec::new(),
            links: Links::default(),
            recording: false,
            journal: Vec::new(),
            dropped: Vec::new(),
        }
    }

    /// The controls that it was made with, and any that it has met since.
    #[inline]
    pub fn controls(&self) -> &Controls {
        &self.controls
    }

    /// See [`Controls::intern_key`].
    pub fn intern_key(&mut self, name: &str) -> Result<Key, Error> {
        self.controls.key(name).map_or_else(|| Arc::make_mut(&mut self.controls).intern_key(name), Ok)
    }

    /// See [`Controls::intern_control`].
    pub fn intern_control(&mut self, name: &str) -> Result<ControlId, Error> {
        self.controls.control(name).map_or_else(|| Arc::make_mut(&mut self.controls).intern_control(name), Ok)
    }

    /// How many nodes it has.
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    /// Whether it has no node.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// More than the index of any handle.
    pub fn node_bound(&self) -> usize {
        self.spine.len()
    }

    /// Every node.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + '_ {
        (0..self.spine.len()).map(NodeId::from_index).filter(|node| self.contains(*node))
    }

    /// Whether the node is in the graph. A removed node can still be read until its removal is final.
    #[inline]
    pub fn contains(&self, node: NodeId) -> bool {
        self.spine.get(node.index()).is_some_and(|spine| spine.alive)
    }

    /// The node with this id.
    #[inline]
    pub fn find(&self, id: &str) -> Option<NodeId> {
        self.by_id.find(id, |node| self.id(node) == id).first().copied()
    }

    /// The nodes whose label is that of this text.
    pub fn named(&self, name: &str) -> &[NodeId] {
        let name = label_of(name);
        match self.namesakes.get(&*name) {
            Some(nodes) => nodes,
            None => self.by_name.find(&name, |node| self.name(node) == name),
        }
    }

    /// The nodes of exactly this control.
    pub fn with_control(&self, control: ControlId) -> &[NodeId] {
        self.by_control.get(control.index()).map_or(&[], |nodes| nodes)
    }

    /// The nodes of this control, and of those that refine it.
    pub fn instances(&self, base: ControlId) -> impl Iterator<Item = NodeId> + '_ {
        let refinements = self.controls.iter().filter(move |control| self.controls.is_a(*control, base));
        refinements.flat_map(|control| self.with_control(control).iter().copied())
    }

    /// The child of this name; with no parent, the root of this name.
    pub fn child_named(&self, parent: Option<NodeId>, name: &str) -> Option<NodeId> {
        let name = label_of(name);
        let (siblings, namesakes) = (self.children_of(parent), self.named(&name));
        let fewer = if siblings.len() < namesakes.len() { siblings } else { namesakes };
        fewer.iter().copied().find(|node| self.parent(*node) == parent && self.name(*node) == name)
    }

    /// The node at a path of names such as `floor-1/room-101`, below `from` or from the roots.
    pub fn resolve(&self, from: Option<NodeId>, path: &str) -> Option<NodeId> {
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(from, |parent, name| self.child_named(parent, name).map(Some))?
    }

    /// Its stable id.
    #[inline]
    pub fn id(&self, node: NodeId) -> &str {
        &self.nodes[node.index()].id
    }

    /// Its DNS label: that of the name it was given, or else of its id.
    #[inline]
    pub fn name(&self, node: NodeId) -> &str {
        &self.nodes[node.index()].name
    }

    /// Its label, if it was given a name.
    pub fn given_name(&self, node: NodeId) -> Option<&str> {
        self.nodes[node.index()].name_is_given.then(|| self.name(node))
    }

    /// The name that it was given, as it was written: `Room 1.01` where the label is `room-1-01`.
    pub fn written_name(&self, node: NodeId) -> &str {
        self.nodes[node.index()].written_name.as_deref().unwrap_or(self.name(node))
    }

    /// Its control.
    #[inline]
    pub fn control(&self, node: NodeId) -> ControlId {
        self.spine[node.index()].control
    }

    /// The name of its control.
    pub fn control_name(&self, node: NodeId) -> &str {
        self.controls.name(self.control(node))
    }

    /// Whether its control is, or refines, the one of this name.
    pub fn is_a(&self, node: NodeId, control: &str) -> bool {
        self.controls.control(control).is_some_and(|base| self.controls.is_a(self.control(node), base))
    }

    /// What it is directly inside.
    #[inline]
    pub fn parent(&self, node: NodeId) -> Option<NodeId> {
        self.spine[node.index()].parent
    }

    /// What is directly inside it.
    #[inline]
    pub fn children(&self, node: NodeId) -> &[NodeId] {
        &self.nodes[node.index()].children
    }

    /// The nodes that are inside nothing.
    pub fn roots(&self) -> &[NodeId] {
        &self.roots
    }

    /// A node's children; with no node, the roots.
    #[inline]
    pub fn children_of(&self, parent: Option<NodeId>) -> &[NodeId] {
        parent.map_or(&self.roots, |parent| self.children(parent))
    }

    /// Its parent, and so on up to a root.
    #[inline]
    pub fn ancestors(&self, node: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        std::iter::successors(self.parent(node), |node| self.parent(*node))
    }

    /// Whether `node` is inside `outer` at any depth. Nothing is inside itself.
    #[inline]
    pub fn is_inside(&self, node: NodeId, outer: NodeId) -> bool {
        self.ancestors(node).any(|ancestor| ancestor == outer)
    }

    /// The node and all that is inside it, parents before their children.
    pub fn subtree(&self, node: NodeId) -> impl Iterator<Item = NodeId> + '_ {
        let mut stack = SmallVec::<[NodeId; 16]>::from_slice(&[node]);
        std::iter::from_fn(move || {
            let next = stack.pop()?;
            stack.extend(self.children(next).iter().rev().copied());
            Some(next)
        })
    }

    /// A property's value, or else its default.
    #[inline]
    pub fn get(&self, node: NodeId, key: Key) -> Option<&Value> {
        self.own(node, key).or_else(|| self.controls.property(self.control(node), key)?.default.as_ref())
    }

    /// Like [`get`](Self::get), by the property's name.
    pub fn prop(&self, node: NodeId, key: &str) -> Option<&Value> {
        self.get(node, self.controls.key(key)?)
    }

    /// A property's value, if it is set on the node itself.
    #[inline]
    pub fn own(&self, node: NodeId, key: Key) -> Option<&Value> {
        self.props(node).iter().find(|(known, _)| *known == key).map(|(_, value)| value)
    }

    /// The properties that are set on the node itself.
    #[inline]
    pub fn props(&self, node: NodeId) -> &[(Key, Value)] {
        &self.nodes[node.index()].props
    }

    /// Its labels from the root, joined by `/`.
    pub fn path(&self, node: NodeId) -> String {
        self.labels(node).join("/")
    }

    /// Its labels from leaf to root, under the domain.
    pub fn spatial_name(&self, node: NodeId, domain: &str) -> String {
        spatial_name(self.labels(node), domain)
    }

    fn labels(&self, node: NodeId) -> Vec<&str> {
        let mut labels: Vec<_> =
            [node].into_iter().chain(self.ancestors(node)).map(|n| self.name(n)).collect();
        labels.reverse();
        labels
    }
}
