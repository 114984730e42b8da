//! What this agent shows across each of its outer names, kept up to date one node at a time.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::Graph;
use bifrost_rules::Doubt;
use bifrost_sync::Entries;
use bifrost_topology::{Outer, OuterKind, Show, Slice, view};
use bifrost_wire::graph::encode_node;

use crate::doubt::{Cause, Doubts};
use crate::views::{COUNT, DOUBT, HEALTH, NODE, PLACE};

/// The entries of a view that have changed. A None is gone.
pub type Changes = BTreeMap<String, Option<Vec<u8>>>;

#[derive(Clone, Default)]
pub struct Shown {
    /// By outer name.
    views: BTreeMap<String, Projection>,
    /// The positions, among the slice's outer names, of those across which nodes are shown or counted.
    outward: Vec<usize>,
    /// For each outer name, what its changed entries were when they were last sent.
    sent: BTreeMap<String, Changes>,
    /// The readings that are not known, by node and key. What the graph has in their place is not shown.
    pub withheld: BTreeSet<(String, String)>,
}

#[derive(Clone, Default)]
struct Projection {
    entries: Entries,
    /// For each counted control, the ids of the nodes that are counted.
    counted: BTreeMap<String, BTreeSet<String>>,
}

impl Shown {
    /// Works every view out from nothing, but for the hand-over's entries, which are taken away.
    pub fn configure(&mut self, graph: &Graph, slice: &Slice) {
        self.views.retain(|outer, _| slice.outer(outer).is_some());
        self.sent.retain(|outer, _| slice.outer(outer).is_some());
        let shows = |outer: &Outer| view::is_outward(slice, outer) && !outer.shows.is_empty();
        self.outward = (0..slice.outers.len()).filter(|at| shows(&slice.outers[*at])).collect();
        let control = graph.find(&slice.node).map_or("", |place| graph.control_name(place));
        for outer in &slice.outers {
            let before = self.views.insert(outer.name.clone(), Projection::default()).unwrap_or_default();
            for (key, bytes) in before.entries {
                self.sent.entry(outer.name.clone()).or_default().entry(key).or_insert(Some(bytes));
            }
            self.put(&outer.name, PLACE.to_owned(), Some(control.into()));
            for show in outer.shows.iter().filter(|_| shows(outer)) {
                let Some(control) = graph.controls().control(show.control()) else { continue };
                if let Show::Count { control } = show {
                    self.put(&outer.name, format!("{COUNT}{control}"), Some(0_u32.to_be_bytes().into()));
                }
                graph.instances(control).for_each(|node| self.project(graph, slice, outer, graph.id(node)));
            }
        }
    }

    pub fn withholds(&self, id: &str, key: &str) -> bool {
        !self.withheld.is_empty() && self.withheld.contains(&(id.to_owned(), key.to_owned()))
    }

    /// Takes note of a node that has changed, or is gone.
    pub fn touch(&mut self, graph: &Graph, slice: &Slice, id: &str) {
        for at in 0..self.outward.len() {
            self.project(graph, slice, &slice.outers[self.outward[at]], id);
        }
    }

    /// Tells the parent whether the agent has no warning.
    pub fn set_health(&mut self, slice: &Slice, healthy: bool) {
        for tie in
            slice.outers.iter().filter(|outer| outer.kind == OuterKind::Tie && view::is_outward(slice, outer))
        {
            self.put(&tie.name, HEALTH.to_owned(), Some(vec![healthy.into()]));
        }
    }

    /// Says in each view whether anything in it is in doubt.
    pub fn set_doubts(&mut self, slice: &Slice, doubts: &mut Doubts) {
        if !std::mem::take(&mut doubts.unshown) {
            return;
        }
        for outer in self.outward.clone().into_iter().map(|at| &slice.outers[at]) {
            let lists = |show: &Show, key: &str| matches!(show, Show::Nodes { props, .. } if props.iter().any(|it| it == key));
            let in_doubt = doubts.iter().any(|(doubt, cause, _)| match (doubt, cause) {
                (_, Cause::Peer(_)) => false,
                (Doubt::Reading(_, key), _) => outer.shows.iter().any(|show| lists(show, key)),
                // Only a count for the parent takes the children in.
                (Doubt::Place(id), _) if cause.is_a_childs() => {
                    *id == slice.node && outer.kind == OuterKind::Tie
                }
                _ => true,
            });
            self.put(&outer.name, DOUBT.to_owned(), in_doubt.then(|| vec![1]));
        }
    }

    /// Sets or removes one entry.
    pub fn put(&mut self, outer: &str, key: String, bytes: Option<Vec<u8>>) {
        let Some(Projection { entries, .. }) = self.views.get_mut(outer) else { return };
        if entries.get(&key) != bytes.as_ref() {
            let before = match bytes {
                Some(bytes) => entries.insert(key.clone(), bytes),
                None => entries.remove(&key),
            };
            self.sent.entry(outer.to_owned()).or_default().entry(key).or_insert(before);
        }
    }

    pub fn entries(&self, outer: &str) -> Option<&Entries> {
        Some(&self.views.get(outer)?.entries)
    }

    /// What has changed since the last call, by outer name.
    pub fn take_changes(&mut self) -> Vec<(String, Changes)> {
        let changes = std::mem::take(&mut self.sent).into_iter().filter_map(|(outer, sent)| {
            let entries = self.entries(&outer)?;
            let differ = sent.into_iter().filter(|(key, before)| entries.get(key) != before.as_ref());
            let changed: Changes = differ.map(|(key, _)| (key.clone(), entries.get(&key).cloned())).collect();
            (!changed.is_empty()).then_some((outer, changed))
        });
        changes.collect()
    }

    fn project(&mut self, graph: &Graph, slice: &Slice, outer: &Outer, id: &str) {
        let node = graph.find(id);
        if outer.shows.iter().any(|show| matches!(show, Show::Nodes { .. })) {
            let mut shown = node.and_then(|node| view::shown_node(graph, slice, outer, node));
            shown.iter_mut().for_each(|node| node.props.retain(|key, _| !self.withholds(id, key)));
            self.put(&outer.name, format!("{NODE}{id}"), shown.as_ref().map(encode_node));
        }
        for show in &outer.shows {
            let (Show::Count { control }, Some(projection)) = (show, self.views.get_mut(&outer.name)) else {
                continue;
            };
            let counted = projection.counted.entry(control.clone()).or_default();
            let changed = match node.is_some_and(|node| view::is_counted(graph, slice, outer, control, node))
            {
                true => !counted.contains(id) && counted.insert(id.to_owned()),
                false => counted.remove(id),
            };
            if changed {
                let count = u32::try_from(counted.len()).unwrap_or(u32::MAX);
                self.put(&outer.name, format!("{COUNT}{control}"), Some(count.to_be_bytes().into()));
            }
        }
    }
}
