//! The whole site's containment tree, from its maps and its `places`.

use std::collections::HashMap;

use bifrost_bigraph::{Graph, LinkSpec, NodeSpec, label, spatial_name};

/// A node of the site. Parents come before their children.
pub struct Node {
    pub spec: NodeSpec,
    pub parent: Option<usize>,
    pub children: Vec<usize>,
    pub label: String,
    pub mapped: bool,
}

#[derive(Default)]
pub struct Tree {
    pub nodes: Vec<Node>,
    pub links: Vec<LinkSpec>,
    by_id: HashMap<String, usize>,
    by_label: HashMap<(Option<usize>, String), usize>,
}

impl Tree {
    /// Adds a map. A node that an earlier map has, such as the world, is shared with it.
    pub fn add_map(&mut self, map: &Graph) {
        let file = map.to_file();
        for spec in file.nodes {
            if self.find(&spec.id).is_none() {
                let parent = spec.parent.as_deref().and_then(|parent| self.find(parent));
                let node = self.add(spec, parent);
                self.nodes[node].mapped = true;
            }
        }
        let taken: std::collections::HashSet<String> =
            self.links.iter().map(|link| link.id.clone()).collect();
        for mut link in file.links {
            if taken.contains(&link.id) {
                if self.links.contains(&link) {
                    continue;
                }
                link.id = format!("{}#{}", link.id, self.links.len());
            }
            self.links.push(link);
        }
    }

    pub fn add(&mut self, mut spec: NodeSpec, parent: Option<usize>) -> usize {
        let node = self.nodes.len();
        let label = label(spec.name.as_deref().unwrap_or(&spec.id));
        spec.parent = parent.map(|parent| self.nodes[parent].spec.id.clone());
        self.by_id.insert(spec.id.clone(), node);
        self.by_label.entry((parent, label.clone())).or_insert(node);
        if let Some(parent) = parent {
            self.nodes[parent].children.push(node);
        }
        self.nodes.push(Node { spec, parent, children: Vec::new(), label, mapped: false });
        node
    }

    pub fn find(&self, id: &str) -> Option<usize> {
        self.by_id.get(id).copied()
    }

    pub fn child(&self, parent: Option<usize>, name: &str) -> Option<usize> {
        self.by_label.get(&(parent, label(name))).copied()
    }

    pub fn resolve(&self, path: &str) -> Option<usize> {
        path.split('/').try_fold(None, |parent, name| self.child(parent, name).map(Some))?
    }

    /// The node, then its parent, and so on up.
    pub fn lineage(&self, node: usize) -> impl Iterator<Item = usize> + '_ {
        std::iter::successors(Some(node), |node| self.nodes[*node].parent)
    }

    pub fn is_within(&self, node: usize, outer: usize) -> bool {
        self.lineage(node).any(|above| above == outer)
    }

    pub fn spatial_name(&self, node: usize, domain: &str) -> String {
        let mut labels: Vec<&str> = self.lineage(node).map(|node| self.nodes[node].label.as_str()).collect();
        labels.reverse();
        spatial_name(labels, domain)
    }
}
