//! The graph as one capability sees it.

use std::sync::Arc;

use bifrost_bigraph::{Graph, NodeId, NodeSpec, label};
use bifrost_rules::{Bounds, Effect};
use bifrost_source::nearest;
use bifrost_topology::view::{Origin, net_id};
use jiff::Timestamp;

use crate::error::Error;

/// A capability that has just been found good.
#[derive(Clone)]
pub struct Scope {
    /// Its name, after those of the capabilities that it was narrowed from.
    pub name: String,
    /// What it allows.
    pub bounds: Arc<Bounds>,
    /// When it ends.
    pub until: Option<Timestamp>,
    /// The path of the agent's own place.
    pub site: String,
}

/// A node as a program is shown it.
#[derive(PartialEq)]
pub struct Seen {
    /// The node, with its defaults filled in.
    pub spec: NodeSpec,
    /// Its path from the top of the site.
    pub path: String,
    /// Its control, and those that it refines.
    pub kinds: Vec<String>,
    /// Each port's name, link and outer name.
    pub ports: Vec<[String; 3]>,
}

impl Scope {
    /// The name of the capability that has no limits.
    pub const OPERATOR: &str = "operator";

    /// Whether it has no limits.
    pub fn is_operator(&self) -> bool {
        self.name == Self::OPERATOR
    }

    /// Whether a capability is this one, or was narrowed from it.
    pub fn covers(&self, name: &str) -> bool {
        self.is_operator()
            || name.strip_prefix(&self.name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    /// Whether a rule is its business. The site's are the operator's alone.
    pub fn owns(&self, rule: &str) -> bool {
        self.is_operator() || rule.split_once('/').is_some_and(|(owner, _)| self.covers(owner))
    }

    /// Whether it may know that this effect is wanted.
    pub fn sees_effect(&self, graph: &Graph, effect: &Effect) -> bool {
        let aperture = effect.action.name() == "open_aperture";
        graph.find(&effect.place).is_some_and(|place| self.bounds.sees(graph, place))
            && (!aperture || self.bounds.has_outer(effect.action.subject()))
    }

    /// All that it sees, parents first, and its place before its outer names.
    pub fn nodes(&self, graph: &Graph) -> Vec<NodeId> {
        let nets = self.bounds.outers.iter().filter_map(|outer| graph.find(&net_id(outer)));
        graph.find(&self.bounds.place).into_iter().chain(nets).flat_map(|top| graph.subtree(top)).collect()
    }

    /// The node that a program means. What it may not see is missing, like what is not there.
    pub fn locate(&self, graph: &Graph, name: &str) -> Result<NodeId, Error> {
        let sees = |node: &NodeId| self.bounds.sees(graph, *node);
        let place = graph.find(&self.bounds.place);
        let root = place.map(|place| graph.ancestors(place).last().unwrap_or(place));
        let path = name.trim_matches('/');
        let from_site = path.strip_prefix(&self.site).filter(|rest| rest.is_empty() || rest.starts_with('/'));
        let ways = [
            place.filter(|_| matches!(path, "" | ".")),
            graph.find(name),
            place.and_then(|_| graph.resolve(place, path)),
            from_site.and_then(|rest| graph.resolve(root, rest)),
            graph.resolve(root, path),
            graph.resolve(None, path),
        ];
        if let Some(node) = ways.into_iter().flatten().find(sees) {
            return Ok(node);
        }
        let inside =
            |node: &NodeId| Some(*node) == place || place.is_some_and(|place| graph.is_inside(*node, place));
        let mut namesakes = graph.named(&label(path)).iter().copied().filter(inside);
        match (namesakes.next(), namesakes.next()) {
            (Some(node), None) => Ok(node),
            (Some(one), Some(other)) => Err(Error::Invalid(format!(
                "`{name}` could be {} or {}. Give its path",
                self.path(graph, one),
                self.path(graph, other)
            ))),
            (None, _) => {
                let name: String = name.chars().take(200).collect();
                let known = place.into_iter().flat_map(|place| graph.subtree(place)).take(1000);
                let near =
                    nearest(name.rsplit('/').next().unwrap_or(&name), known.map(|node| graph.name(node)));
                let hint = near.map(|near| format!(". Did you mean `{near}`?")).unwrap_or_default();
                Err(Error::Missing(format!("there is no `{name}` in {}{hint}", self.place(graph))))
            }
        }
    }

    /// Puts the id of a node in place of its name. A frame's own name stays, if the capability's nodes lie in it.
    pub fn name_frame(&self, graph: &Graph, frame: &mut String) -> Result<(), Error> {
        let around = graph.find(&self.bounds.place).into_iter().flat_map(|place| graph.ancestors(place));
        let named = |node| graph.prop(node, "crs")?.as_str()?.strip_prefix("metres:")?.split('@').next();
        let names_it = |node| named(node) == Some(frame.as_str());
        if !self.nodes(graph).into_iter().chain(around).any(names_it) {
            *frame = graph.id(self.locate(graph, frame)?).to_owned();
        }
        Ok(())
    }

    /// The path of its place, or the id if that is gone.
    pub fn place(&self, graph: &Graph) -> String {
        graph
            .find(&self.bounds.place)
            .map_or_else(|| self.bounds.place.clone(), |node| self.path(graph, node))
    }

    /// From the top of the site, or from an outer name.
    fn path(&self, graph: &Graph, node: NodeId) -> String {
        let path = graph.path(node);
        if !Origin::of(graph, node).is_near() {
            return path;
        }
        format!("{}{}", self.site, path.find('/').map_or("", |below| &path[below..]))
    }

    /// A node that it sees, without the links that it does not.
    pub fn show(&self, graph: &Graph, node: NodeId) -> Seen {
        let (controls, control) = (graph.controls(), graph.control(node));
        let mut spec = graph.spec(node).named(graph.name(node));
        spec.parent.take_if(|_| self.bounds.is_top(graph, node));
        // What a far member does not show is unknown, not the default.
        let near = Origin::of(graph, node).is_near();
        let defaults = controls.properties(control).iter().filter(|_| near);
        let defaults = defaults.filter_map(|property| Some((property.key, property.default.as_ref()?)));
        let props = defaults.chain(graph.props(node).iter().map(|(key, value)| (*key, value)));
        spec.props = props.map(|(key, value)| (controls.key_name(key).to_owned(), value.clone())).collect();
        let ports = graph.ports(node).filter_map(|(port, link)| {
            let outer = graph.link_outer(link);
            let port = [controls.key_name(port), graph.link_id(link), outer.unwrap_or_default()];
            outer.is_none_or(|outer| self.bounds.has_outer(outer)).then(|| port.map(str::to_owned))
        });
        Seen {
            spec,
            path: self.path(graph, node),
            kinds: controls.lineage(control).iter().map(|kind| controls.name(*kind).to_owned()).collect(),
            ports: ports.collect(),
        }
    }
}
