//! The graph file: a graph as plain data, and the way between that and a [`Graph`].

use std::{collections::BTreeMap, sync::Arc};

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::{Controls, Error, Errors, Graph, NodeId, Value};

/// A graph as it is stored. Nodes may come in any order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a graph file: an object with `format` and `nodes`")]
pub struct GraphFile {
    /// Always [`GraphFile::FORMAT`].
    pub format: u32,
    /// The forest.
    pub nodes: Vec<NodeSpec>,
    /// The hyperedges.
    #[serde(default)]
    pub links: Vec<LinkSpec>,
    /// What `bifrost import` remembers for the next import. It is no part of the graph.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imports: Option<serde_json::Value>,
}

/// A node as it is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a node: an object with `id`, `control` and `parent`")]
pub struct NodeSpec {
    /// Its stable id.
    pub id: String,
    /// The name of its control.
    pub control: String,
    /// The id of what it is directly inside.
    pub parent: Option<String>,
    /// The text of its DNS label. Without it, the label is made from the id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The properties that are set on it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub props: BTreeMap<String, Value>,
}

/// A link as it is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a link: an object with `id` and `ports`")]
pub struct LinkSpec {
    /// Its stable id.
    pub id: String,
    /// The outer name at which it ends, if it is open. Links with the same outer name are one link.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outer: Option<String>,
    /// What it joins: the id of a node and the name of its port.
    pub ports: Vec<(String, String)>,
}

impl GraphFile {
    /// The format that this version reads and writes.
    pub const FORMAT: u32 = 1;
}

impl Default for GraphFile {
    fn default() -> Self {
        Self { format: Self::FORMAT, nodes: Vec::new(), links: Vec::new(), imports: None }
    }
}

impl NodeSpec {
    /// A node with no name and no properties.
    pub fn new(id: impl Into<String>, control: impl Into<String>, parent: Option<&str>) -> Self {
        Self { id: id.into(), control: control.into(), parent: parent.map(Into::into), ..Self::default() }
    }

    /// The same node with a name.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// The same node with one more property.
    pub fn with(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        self.props.insert(key.into(), value.into());
        self
    }
}

impl Graph {
    /// Builds the graph that a file describes, or says all that is wrong with it.
    pub fn from_file(file: &GraphFile, controls: impl Into<Arc<Controls>>) -> Result<Self, Errors> {
        if file.format != GraphFile::FORMAT {
            return Err(Error::Format(file.format).into());
        }
        let mut graph = Self::new(controls);
        let mut errors = Vec::new();
        let ids = graph.load_nodes(&file.nodes, &mut errors);
        let mut link_ids = FxHashSet::default();
        for link in &file.links {
            if link_ids.insert(&link.id) {
                graph.load_link(link, &ids, &mut errors);
            } else {
                errors.push(Error::DuplicateLink(link.id.clone()));
            }
        }
        Errors::check(errors).map(|()| graph)
    }

    /// The graph as a file: parents before their children, and all else in the order of ids.
    pub fn to_file(&self) -> GraphFile {
        self.extract(self.roots(), true)
    }

    /// One node as it is stored.
    pub fn spec(&self, node: NodeId) -> NodeSpec {
        let props =
            self.props(node).iter().map(|(key, value)| match (self.controls().key_name(*key), value) {
                // Every control declares `geom`, so plain WKT, which other tools read, loses nothing.
                (key @ "geom", Value::Geometry(shape)) => (key.into(), shape.to_string().into()),
                (key, value) => (key.into(), value.clone()),
            });
        NodeSpec {
            id: self.id(node).into(),
            control: self.control_name(node).into(),
            parent: self.parent(node).map(|parent| self.id(parent).into()),
            name: self.given_name(node).map(Into::into),
            props: props.collect(),
        }
    }

    /// Like [`spec`](Self::spec), with its name as it was written and not as a label.
    pub fn spec_as_written(&self, node: NodeId) -> NodeSpec {
        NodeSpec { name: self.given_name(node).map(|_| self.written_name(node).into()), ..self.spec(node) }
    }

    /// A node and all inside it as a file of its own, with their part of each link.
    pub fn subtree_file(&self, top: NodeId) -> GraphFile {
        let mut file = self.extract(&[top], false);
        file.nodes[0].parent = None;
        file
    }

    fn extract(&self, tops: &[NodeId], idle_links: bool) -> GraphFile {
        let mut file = GraphFile::default();
        let mut ends: BTreeMap<_, Vec<(String, String)>> =
            self.links().filter(|_| idle_links).map(|link| (link, Vec::new())).collect();
        let push_sorted = |stack: &mut Vec<NodeId>, nodes: &[NodeId]| {
            let start = stack.len();
            stack.extend(nodes);
            stack[start..].sort_by(|a, b| self.id(*b).cmp(self.id(*a)));
        };
        let mut stack = Vec::new();
        push_sorted(&mut stack, tops);
        while let Some(node) = stack.pop() {
            file.nodes.push(self.spec(node));
            for (port, link) in self.ports(node) {
                ends.entry(link)
                    .or_default()
                    .push((self.id(node).into(), self.controls().key_name(port).into()));
            }
            push_sorted(&mut stack, self.children(node));
        }
        for (link, mut ports) in ends {
            ports.sort();
            let outer = self.link_outer(link).map(Into::into);
            file.links.push(LinkSpec { id: self.link_id(link).into(), outer, ports });
        }
        file.links.sort_by(|a, b| a.id.cmp(&b.id));
        file
    }

    /// Adds the nodes, parents first, and returns where each id is among them.
    fn load_nodes<'a>(
        &mut self,
        specs: &'a [NodeSpec],
        errors: &mut Vec<Error>,
    ) -> FxHashMap<&'a str, usize> {
        #[derive(Clone, Copy, PartialEq)]
        enum State {
            Waiting,
            Climbing,
            Done,
        }
        self.reserve(specs.len());
        let mut ids = FxHashMap::with_capacity_and_hasher(specs.len(), Default::default());
        let mut states = vec![State::Waiting; specs.len()];
        for (at, spec) in specs.iter().enumerate() {
            if *ids.entry(spec.id.as_str()).or_insert(at) != at {
                errors.push(Error::DuplicateNode(spec.id.clone()));
                states[at] = State::Done;
            }
        }
        let mut chain = Vec::new();
        for start in 0..specs.len() {
            let mut next = Some(start);
            while let Some(at) = next.filter(|at| states[*at] == State::Waiting) {
                states[at] = State::Climbing;
                chain.push(at);
                next = specs[at].parent.as_deref().and_then(|parent| {
                    if !ids.contains_key(parent) {
                        errors.push(Error::NoParent { node: specs[at].id.clone(), parent: parent.into() });
                    }
                    ids.get(parent).copied()
                });
            }
            if let Some(at) = next.filter(|at| states[*at] == State::Climbing) {
                errors.push(Error::Cycle(specs[at].id.clone()));
            }
            while let Some(at) = chain.pop() {
                states[at] = State::Done;
                self.load_node(&specs[at], errors);
            }
        }
        ids
    }

    /// A node whose parent was refused goes among the roots, so that its own faults are found too.
    fn load_node(&mut self, spec: &NodeSpec, errors: &mut Vec<Error>) {
        let parent = spec.parent.as_deref().and_then(|parent| self.find(parent));
        match self.add_under(spec, parent) {
            Ok(_) => {}
            Err(Error::WrongType { .. } | Error::BadValue { .. }) => {
                errors.extend(spec.props.iter().filter_map(|(key, value)| {
                    let controls = self.controls();
                    controls
                        .admit(controls.control(&spec.control)?, controls.key(key)?, value.clone(), &spec.id)
                        .err()
                }));
            }
            Err(Error::TooDeep(_)) if matches!(errors.last(), Some(Error::TooDeep(_))) => {}
            Err(error) => errors.push(error),
        }
    }

    fn load_link(&mut self, link: &LinkSpec, ids: &FxHashMap<&str, usize>, errors: &mut Vec<Error>) {
        if let Some(Err(error)) = link.outer.as_ref().map(|outer| self.offer(&link.id, outer)) {
            return errors.push(error);
        }
        for (id, port) in &link.ports {
            match self.find(id) {
                Some(node) => errors.extend(self.join(node, port, &link.id, link.outer.as_deref()).err()),
                None if ids.contains_key(id.as_str()) => {}
                None => errors.push(Error::NoEnd { link: link.id.clone(), node: id.clone() }),
            }
        }
    }

    /// Links a port that must not be on another link.
    pub(crate) fn join(
        &mut self,
        node: NodeId,
        port: &str,
        id: &str,
        outer: Option<&str>,
    ) -> Result<(), Error> {
        let key = self.intern_key(port)?;
        let before = self.link_at(node, key);
        let link = self.link_named(node, key, id, outer)?;
        match before {
            Some(other) if other != link => {
                Err(Error::PortTaken { node: self.id(node).into(), port: port.into() })
            }
            _ => Ok(()),
        }
    }
}
