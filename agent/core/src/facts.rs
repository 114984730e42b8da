//! Declared facts: what edits and `react` rules have changed in the graph that the topology gives.

use std::ops::Range;
use std::sync::Arc;

use bifrost_bigraph::{Edit, Graph, NodeId};
use bifrost_topology::view::updates;

use crate::records::{Batch, Records};

const PREFIX: &str = "edits/";
/// The log of edits is rewritten as one record when it has this many. That reads the whole graph, so a large
/// graph waits for proportionally more.
const LONGEST_LOG: u64 = 1000;

#[derive(Clone)]
pub struct Facts {
    /// What the topology says.
    base: Arc<Graph>,
    /// The same, after the edits. Until the first, it is the same allocation too.
    graph: Arc<Graph>,
    /// The numbers of the log's records.
    log: Range<u64>,
}

impl Facts {
    /// The stored edits, made on `base`.
    pub fn load(base: Graph, records: &Records) -> anyhow::Result<Self> {
        let base = Arc::new(base);
        let mut facts = Self { graph: base.clone(), base, log: 0..0 };
        for (number, edits) in
            records.iter().filter_map(|(key, edits)| Some((key.strip_prefix(PREFIX)?, edits)))
        {
            let number: u64 = number.parse()?;
            facts.log = if facts.log.is_empty() { number } else { facts.log.start }..number + 1;
            facts.replay(&serde_json::from_slice::<Vec<Edit>>(edits)?);
        }
        Ok(facts)
    }

    pub fn base(&self) -> &Arc<Graph> {
        &self.base
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// The node with this id or, if it was removed, the nearest that is left of those that the topology has around it.
    pub fn surviving(&self, id: &str) -> Option<NodeId> {
        self.graph.find(id).or_else(|| {
            self.base.ancestors(self.base.find(id)?).find_map(|above| self.graph.find(self.base.id(above)))
        })
    }

    /// Whether what survives of `id` is `top`, or inside it.
    pub fn is_within(&self, id: &str, top: NodeId) -> bool {
        self.surviving(id).is_some_and(|node| node == top || self.graph.is_inside(node, top))
    }

    /// What survives of `id`, and the places around it, innermost first.
    pub fn around(&self, id: &str) -> impl Iterator<Item = &str> {
        std::iter::successors(self.surviving(id), |node| self.graph.parent(*node))
            .map(|node| self.graph.id(node))
    }

    pub fn record(&mut self, edits: &[Edit], batch: &mut Batch) {
        if edits.is_empty() {
            return;
        }
        self.replay(edits);
        if self.log.end - self.log.start < LONGEST_LOG.max(self.graph.len() as u64 / 4) {
            self.append(edits, batch)
        } else {
            self.compact(batch)
        }
    }

    /// Starts again from `base` with these edits, and returns how many of them no longer fit.
    pub fn replace(&mut self, base: Arc<Graph>, edits: &[Edit], batch: &mut Batch) -> usize {
        (self.graph, self.base) = (base.clone(), base);
        let skipped = self.replay(edits);
        self.compact(batch);
        skipped
    }

    /// The fewest edits that lead from the topology's graph to the present one.
    pub fn edits(&self) -> Vec<Edit> {
        if Arc::ptr_eq(&self.base, &self.graph) {
            return Vec::new();
        }
        let (mut from, mut edits) = (Graph::clone(&self.base), Vec::new());
        let mut make = |from: &mut Graph, edit: Edit| {
            if from.apply(&edit).is_ok() {
                edits.push(edit);
            }
        };
        // Parents come first, so nothing is ever moved into itself.
        for spec in self.graph.to_file().nodes {
            let id = spec.id.clone();
            match from.find(&id).map(|node| from.spec(node)) {
                Some(old) if old.control == spec.control && old.name == spec.name => {
                    updates(&old, &spec).into_iter().for_each(|edit| make(&mut from, edit));
                    if old.parent != spec.parent {
                        make(&mut from, Edit::Move { id: id.clone(), parent: spec.parent });
                    }
                }
                old => {
                    old.into_iter().for_each(|old| make(&mut from, Edit::Remove { id: old.id }));
                    make(&mut from, Edit::Add(spec));
                }
            }
            let (had, has) = (links(&from, from.find(&id)), links(&self.graph, self.graph.find(&id)));
            for edit in had.iter().filter(|link| !has.contains(link)) {
                if let Edit::Link { port, .. } = edit {
                    make(&mut from, Edit::Unlink { id: id.clone(), port: port.clone() });
                }
            }
            has.into_iter().filter(|link| !had.contains(link)).for_each(|link| make(&mut from, link));
        }
        for spec in from.to_file().nodes.into_iter().filter(|spec| self.graph.find(&spec.id).is_none()) {
            make(&mut from, Edit::Remove { id: spec.id });
        }
        edits
    }

    fn replay(&mut self, edits: &[Edit]) -> usize {
        let skipped = edits.iter().filter_map(|edit| Arc::make_mut(&mut self.graph).apply(edit).err());
        skipped
            .inspect(|cause| tracing::warn!(%cause, "an edit no longer fits the topology, and is left out"))
            .count()
    }

    fn compact(&mut self, batch: &mut Batch) {
        self.log.clone().for_each(|number| batch.remove(key(number)));
        // Numbers are used again, so that what waits for a failing disk stays bounded.
        self.log = 0..0;
        self.append(&self.edits(), batch);
    }

    fn append(&mut self, edits: &[Edit], batch: &mut Batch) {
        batch.put(key(self.log.end), &edits);
        self.log.end += 1;
    }
}

fn key(number: u64) -> String {
    format!("{PREFIX}{number:08}")
}

/// The edits that put a node's ports on their links.
fn links(graph: &Graph, node: Option<NodeId>) -> Vec<Edit> {
    let Some(node) = node else { return Vec::new() };
    let edit = |(port, link)| Edit::Link {
        id: graph.id(node).to_owned(),
        port: graph.controls().key_name(port).to_owned(),
        link: graph.link_id(link).to_owned(),
        outer: graph.link_outer(link).map(str::to_owned),
    };
    graph.ports(node).map(edit).collect()
}

#[cfg(test)]
mod tests {
    use bifrost_bigraph::{Controls, NodeSpec};

    use super::*;

    #[test]
    fn any_history_shrinks_to_edits_that_give_the_same_graph() {
        let mut base = Graph::new(Controls::builtin());
        for (id, parent) in [("0", None), ("1", Some("0")), ("2", Some("1")), ("3", Some("0"))] {
            base.add_spec(&NodeSpec::new(id, "Room", parent)).unwrap();
        }
        let mut facts = Facts::load(base.clone(), &Records::new()).unwrap();
        let mut seed = 1_u64;
        let mut pick = |of: u64| {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (seed >> 33) % of
        };
        for _ in 0..3000 {
            let (id, other) = (pick(8).to_string(), pick(8).to_string());
            let edit = match pick(12) {
                0 if id != "0" => Edit::Remove { id },
                1..=4 => Edit::Add(NodeSpec::new(id, ["Room", "Desk"][pick(2) as usize], Some(&other))),
                5..=7 => Edit::Move { id, parent: Some(other) },
                8 => Edit::Link { id, port: "net".into(), link: other, outer: None },
                9 => Edit::Unlink { id, port: "net".into() },
                _ => Edit::set(id, "label", other.as_str()),
            };
            facts.record(&[edit], &mut Batch::default());
            let mut again = base.clone();
            again.apply_all(&facts.edits()).unwrap();
            let shape = |graph: &Graph| {
                let file = graph.to_file();
                (file.nodes, file.links.into_iter().filter(|link| !link.ports.is_empty()).collect::<Vec<_>>())
            };
            assert_eq!(shape(&again), shape(facts.graph()));
            assert!(facts.log.end <= LONGEST_LOG);
        }
    }
}
