//! A program's edits, checked against its capability.

use std::collections::BTreeSet;

use bifrost_bigraph::{Edit, Graph, NodeId, NodeSpec, Value};
use bifrost_rules::{Lifetime, Rejected};
use bifrost_source::nearest;
use bifrost_topology::view::Origin;

use crate::audit::Crossing;
use crate::error::Error;
use crate::requests::Pending;
use crate::scope::Scope;
use crate::state::Core;

const MOST_EDITS: usize = 1000;
const MAX_BYTES: usize = 256 << 10;
const PEOPLE: &str = "add, change, move or remove a person: people come from sightings";

impl Core {
    /// Makes all of the edits or none. Properties that an outer name's members share are still pending.
    pub fn edit(&mut self, scope: &Scope, mut edits: Vec<Edit>) -> Result<Option<Pending>, Error> {
        if !scope.bounds.write {
            return Err(Error::denied("write"));
        }
        if edits.len() > MOST_EDITS || serde_json::to_vec(&edits).map_err(Error::invalid)?.len() > MAX_BYTES {
            return Err(Error::Invalid(format!(
                "one call makes at most {MOST_EDITS} edits, of {MAX_BYTES} bytes in all"
            )));
        }
        let mut check =
            Check { scope, graph: self.engine.graph(), base: self.facts.base(), added: BTreeSet::new() };
        edits.iter_mut().try_for_each(|edit| check.edit(edit))?;
        if !check.added.is_empty() {
            self.room_for(check.added.len())?;
        }
        if let Some(net) = edits.iter().map(Edit::id).find(|id| is_far(self.graph(), id)) {
            let pending = self.set(net, &shared_settings(net, &edits)?).map_err(Error::invalid)?;
            self.audit(&Crossing::Edited { capability: &scope.name, edits: &edits });
            return Ok(Some(pending));
        }
        let outcome =
            self.engine.submit(&edits, Lifetime::Declared, self.now).map_err(|cause| match cause {
                Rejected::Edit(cause) => Error::invalid(cause),
                Rejected::Breach { message, .. } if scope.is_operator() => Error::Breach(message),
                // The match may have nodes that the program is not to know of.
                Rejected::Breach { invariant, .. } => {
                    Error::Breach(format!("this would break `{invariant}`"))
                }
            })?;
        self.audit(&Crossing::Edited { capability: &scope.name, edits: &edits });
        self.follow(outcome);
        Ok(None)
    }
}

/// Whether this is the node of an outer name, or one under it.
fn is_far(graph: &Graph, id: &str) -> bool {
    graph.find(id).is_some_and(|node| !Origin::of(graph, node).is_near())
}

fn shared_settings(net: &str, edits: &[Edit]) -> Result<Vec<(String, String)>, Error> {
    let setting = |edit: &Edit| match edit {
        Edit::Set { id, key, value } if id == net => {
            let text = value.as_ref().map(serde_json::to_string).transpose().map_err(Error::invalid)?;
            Ok((key.clone(), text.unwrap_or_default()))
        }
        _ => Err(Error::invalid("an outer name's properties can only be set, and in a call of their own")),
    };
    edits.iter().map(setting).collect()
}

/// No edit takes anything into or out of the scope, or moves a person, so each is judged on the graph as it is.
struct Check<'a> {
    scope: &'a Scope,
    graph: &'a Graph,
    /// What the topology says.
    base: &'a Graph,
    added: BTreeSet<String>,
}

impl Check<'_> {
    /// Also puts ids in place of the names that the program gave.
    fn edit(&mut self, edit: &mut Edit) -> Result<(), Error> {
        match edit {
            Edit::Add(spec) => self.add(spec),
            Edit::Remove { id } => self.loose(id),
            Edit::Move { id, parent } => self.loose(id).and_then(|()| self.parent(parent)),
            Edit::Unlink { id, port } => self.unplug(id, port),
            Edit::Set { id, key, value } => {
                self.node(id)?;
                if is_far(self.graph, id) {
                    return Ok(());
                }
                self.key(key)?;
                if value.is_none() {
                    *value = self.given(id, key);
                }
                Ok(())
            }
            Edit::Link { id, port, link, outer } => {
                self.unplug(id, port)?;
                self.key(port)?;
                self.link(link, outer.as_deref())
            }
        }
    }

    fn add(&mut self, spec: &mut NodeSpec) -> Result<(), Error> {
        let controls = self.graph.controls();
        let Some(control) = controls.control(&spec.control) else {
            let near = nearest(&spec.control, controls.iter().map(|control| controls.name(control)));
            return Err(undeclared("control", &spec.control, near));
        };
        let is_a = |base| controls.control(base).is_some_and(|base| controls.is_a(control, base));
        if is_a("Person") || is_a("Net") {
            return Err(Error::denied(if is_a("Net") { "add an outer name" } else { PEOPLE }));
        }
        if spec.id.contains(':') {
            return Err(Error::invalid("ids with a colon are kept for sightings, maps and rules"));
        }
        spec.props.keys().try_for_each(|key| self.key(key))?;
        self.parent(&mut spec.parent)?;
        self.added.insert(spec.id.clone());
        Ok(())
    }

    /// None for a node that an earlier edit of this call adds.
    fn node(&self, name: &mut String) -> Result<Option<NodeId>, Error> {
        if self.added.contains(name) {
            return Ok(None);
        }
        let node = self.scope.locate(self.graph, name)?;
        self.graph.id(node).clone_into(name);
        if self.graph.is_a(node, "Person") { Err(Error::denied(PEOPLE)) } else { Ok(Some(node)) }
    }

    fn parent(&self, parent: &mut Option<String>) -> Result<(), Error> {
        let parent = parent.get_or_insert_default();
        self.node(parent)?;
        if is_far(self.graph, parent) { Err(Error::denied("put a node in an outer name")) } else { Ok(()) }
    }

    /// A node that may be moved or removed. Sources of location need the topology's places where they are.
    fn loose(&self, name: &mut String) -> Result<(), Error> {
        let Some(top) = self.node(name)? else { return Ok(()) };
        for node in self.graph.subtree(top) {
            let fixed = self.graph.is_a(node, "Place") && self.base.find(self.graph.id(node)).is_some();
            if fixed || self.scope.bounds.is_top(self.graph, node) {
                return Err(Error::denied("move or remove its own place, or one of the topology"));
            } else if self.graph.is_a(node, "Person") {
                return Err(Error::denied(PEOPLE));
            }
        }
        Ok(())
    }

    /// The graph's table of keys only grows, so a program adds none.
    fn key(&self, key: &str) -> Result<(), Error> {
        let controls = self.graph.controls();
        if controls.key(key).is_some() {
            return Ok(());
        }
        let declared = controls.iter().flat_map(|control| controls.properties(control));
        let near = nearest(key, declared.map(|property| controls.key_name(property.key)));
        Err(undeclared("property or port", key, near))
    }

    fn given(&self, id: &str, key: &str) -> Option<Value> {
        self.base.own(self.base.find(id)?, self.base.controls().key(key)?).cloned()
    }

    /// Taking a port off an outer name uses that name too.
    fn unplug(&self, name: &mut String, port: &str) -> Result<(), Error> {
        let at = self.node(name)?.zip(self.graph.controls().key(port));
        match at.and_then(|(node, port)| self.graph.link_outer(self.graph.link_at(node, port)?)) {
            Some(outer) if !self.scope.bounds.has_outer(outer) => Err(Error::denied("use that outer name")),
            _ => Ok(()),
        }
    }

    fn link(&self, link: &str, outer: Option<&str>) -> Result<(), Error> {
        let (graph, bounds) = (self.graph, &self.scope.bounds);
        let known = graph.find_link(link);
        let elsewhere = |link| graph.link_ends(link).iter().any(|(node, _)| !bounds.sees(graph, *node));
        match outer.or_else(|| graph.link_outer(known?)) {
            Some(outer) if bounds.has_outer(outer) => Ok(()),
            Some(_) => Err(Error::denied("use that outer name")),
            None if known.is_some_and(elsewhere) => Err(Error::denied("join a link that leaves its place")),
            None if known.is_none() && link.contains(':') => {
                Err(Error::invalid("a new link's id has no colon"))
            }
            None => Ok(()),
        }
    }
}

fn undeclared(what: &str, name: &str, near: Option<&str>) -> Error {
    let remedy =
        near.map_or("Declare it in the site's rules".into(), |near| format!("Did you mean `{near}`?"));
    Error::Invalid(format!("there is no {what} `{name}`. {remedy}"))
}
