//! Edits to the forest and to properties.

use smol_str::SmolStr;

use super::{Change, Graph, MAX_DEPTH, Node, NodeId, Spine};
use crate::{ControlId, Error, Key, Value, names::label_of};

pub(super) const MAX_ID_BYTES: usize = 1024;
const MAX_NODES: usize = 1 << 24;
const MAX_PROPS: usize = 1024;

impl Graph {
    /// Makes room for this many more nodes.
    pub fn reserve(&mut self, nodes: usize) {
        self.spine.reserve(nodes);
        self.nodes.reserve(nodes);
        self.by_id.reserve(nodes);
        self.by_name.reserve(nodes);
        if self.recording {
            // One change for each node, and about one for its port.
            self.journal.reserve(2 * nodes);
        }
    }

    /// Adds a node. Its name becomes a DNS label, and its properties take their declared types.
    pub fn add(
        &mut self,
        id: &str,
        control: ControlId,
        parent: Option<NodeId>,
        name: Option<&str>,
        mut props: Vec<(Key, Value)>,
    ) -> Result<NodeId, Error> {
        Error::check_name("a node's id", id, MAX_ID_BYTES)?;
        if self.find(id).is_some() {
            return Err(Error::DuplicateNode(id.into()));
        }
        if self.len() == MAX_NODES {
            return Err(Error::TooMany { what: "nodes", limit: MAX_NODES });
        }
        if self.depth_of(parent)? == MAX_DEPTH {
            return Err(Error::TooDeep(id.into()));
        }
        Self::check_prop_count(props.len())?;
        props.sort_by_key(|(key, _)| *key);
        props.dedup_by_key(|(key, _)| *key);
        for (key, value) in &mut props {
            *value = self.controls.admit(control, *key, std::mem::replace(value, Value::Bool(false)), id)?;
        }

        let spine = Spine { parent, control, alive: false };
        let label = SmolStr::new(label_of(name.unwrap_or(id)));
        let written_name = name.filter(|name| *name != label && name.len() <= MAX_ID_BYTES).map(Box::from);
        let data = Node {
            id: id.into(),
            name: label,
            name_is_given: name.is_some(),
            written_name,
            props,
            ..Node::default()
        };
        let node = if let Some(node) = self.free.pop() {
            (self.spine[node.index()], self.nodes[node.index()]) = (spine, data);
            node
        } else {
            self.spine.push(spine);
            self.nodes.push(data);
            NodeId::from_index(self.spine.len() - 1)
        };
        self.enter(node);
        self.record(Change::Added { node, parent });
        Ok(node)
    }

    /// Removes a node and all that is inside it: children before their parents, each unlinked first.
    pub fn remove(&mut self, top: NodeId) {
        let mut node = top;
        while self.contains(top) {
            while let Some(child) = self.children(node).last() {
                node = *child;
            }
            while let Some(port) = self.nodes[node.index()].ports.last() {
                self.unlink(node, port.key);
            }
            let parent = self.parent(node);
            self.leave(node);
            self.record(Change::Removed { node, parent });
            node = parent.unwrap_or(top);
        }
    }

    /// Moves a node, with all that is inside it, under `to` or among the roots.
    pub fn move_to(&mut self, node: NodeId, to: Option<NodeId>) -> Result<(), Error> {
        self.check_alive(node)?;
        let from = self.parent(node);
        if from == to {
            return Ok(());
        }
        let depth = self.depth_of(to)?;
        let is_leaf = self.children(node).is_empty();
        if to.is_some_and(|to| to == node || !is_leaf && self.is_inside(to, node)) {
            return Err(Error::Cycle(self.id(node).into()));
        }
        if depth == MAX_DEPTH
            || !is_leaf && depth > self.depth_of(from)? && depth + self.height(node) > MAX_DEPTH
        {
            return Err(Error::TooDeep(self.id(node).into()));
        }
        self.reparent(node, to);
        self.record(Change::Moved { node, from, to });
        Ok(())
    }

    /// Sets a property, or with no value returns it to its default. The same value again is no change.
    pub fn set(&mut self, node: NodeId, key: Key, value: Option<Value>) -> Result<(), Error> {
        self.check_alive(node)?;
        let admit = |value| self.controls.admit(self.control(node), key, value, self.id(node));
        let value = value.map(admit).transpose()?;
        match self.own(node, key) {
            old if old == value.as_ref() => return Ok(()),
            None => Self::check_prop_count(self.props(node).len() + 1)?,
            Some(_) => {}
        }
        let old = self.replace(node, key, value);
        self.record(Change::Set { node, key, old });
        Ok(())
    }

    pub(super) fn check_alive(&self, node: NodeId) -> Result<(), Error> {
        if self.contains(node) { Ok(()) } else { Err(Error::NoNode(self.id(node).into())) }
    }

    fn check_prop_count(count: usize) -> Result<(), Error> {
        if count > MAX_PROPS {
            return Err(Error::TooMany { what: "properties on one node", limit: MAX_PROPS });
        }
        Ok(())
    }

    fn depth_of(&self, node: Option<NodeId>) -> Result<usize, Error> {
        node.map_or(Ok(0), |node| self.check_alive(node).map(|()| 1 + self.ancestors(node).count()))
    }

    fn height(&self, node: NodeId) -> usize {
        1 + self.children(node).iter().map(|child| self.height(*child)).max().unwrap_or(0)
    }

    pub(super) fn replace(&mut self, node: NodeId, key: Key, value: Option<Value>) -> Option<Value> {
        let props = &mut self.nodes[node.index()].props;
        match (props.binary_search_by_key(&key, |(key, _)| *key), value) {
            (Ok(at), Some(value)) => Some(std::mem::replace(&mut props[at].1, value)),
            (Ok(at), None) => Some(props.remove(at).1),
            (Err(at), Some(value)) => {
                props.insert(at, (key, value));
                None
            }
            (Err(_), None) => None,
        }
    }

    pub(super) fn reparent(&mut self, node: NodeId, to: Option<NodeId>) {
        self.detach(node);
        self.spine[node.index()].parent = to;
        self.attach(node);
    }

    /// Puts a childless node into the tree and the indexes.
    pub(super) fn enter(&mut self, node: NodeId) {
        self.spine[node.index()].alive = true;
        self.attach(node);
        let control = self.control(node).index();
        if self.by_control.len() <= control {
            self.by_control.resize(control + 1, Vec::new());
        }
        let data = &mut self.nodes[node.index()];
        data.at_control = self.by_control[control].len() as u32;
        self.by_control[control].push(node);
        let name = &self.nodes[node.index()].name;
        let is_namesake = |other: NodeId| self.nodes[other.index()].name == *name;
        let at_name = if let Some(namesakes) = self.namesakes.get_mut(name) {
            namesakes.push(node);
            namesakes.len() as u32 - 1
        } else if let [other] = *self.by_name.find(name, is_namesake) {
            self.by_name.remove(name, other);
            self.namesakes.insert(name.clone(), vec![other, node]);
            1
        } else {
            self.by_name.insert(name, node);
            0
        };
        let data = &mut self.nodes[node.index()];
        data.at_name = at_name;
        self.by_id.insert(&data.id, node);
    }

    /// Takes a childless node out of the tree and the indexes.
    pub(super) fn leave(&mut self, node: NodeId) {
        self.spine[node.index()].alive = false;
        self.detach(node);
        self.dropped.push(node);
        let Node { at_control, at_name, .. } = self.nodes[node.index()];
        let control = self.control(node).index();
        let kin = &mut self.by_control[control];
        kin.swap_remove(at_control as usize);
        if let Some(moved) = kin.get(at_control as usize) {
            self.nodes[moved.index()].at_control = at_control;
        }
        let data = &self.nodes[node.index()];
        self.by_id.remove(&data.id, node);
        if let Some(namesakes) = self.namesakes.get_mut(&data.name) {
            namesakes.swap_remove(at_name as usize);
            if namesakes.is_empty() {
                self.namesakes.remove(&data.name);
            } else if let Some(moved) = namesakes.get(at_name as usize) {
                self.nodes[moved.index()].at_name = at_name;
            }
        } else {
            self.by_name.remove(&data.name, node);
        }
    }

    fn attach(&mut self, node: NodeId) {
        let siblings = self.siblings_mut(node);
        let at = siblings.len() as u32;
        siblings.push(node);
        self.nodes[node.index()].at_parent = at;
    }

    fn detach(&mut self, node: NodeId) {
        let at = self.nodes[node.index()].at_parent;
        let siblings = self.siblings_mut(node);
        siblings.swap_remove(at as usize);
        if let Some(moved) = siblings.get(at as usize).copied() {
            self.nodes[moved.index()].at_parent = at;
        }
    }

    fn siblings_mut(&mut self, node: NodeId) -> &mut Vec<NodeId> {
        match self.parent(node) {
            Some(parent) => &mut self.nodes[parent.index()].children,
            None => &mut self.roots,
        }
    }
}
