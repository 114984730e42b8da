//! Cuts each agent's slice out of the topology.

use std::collections::{BTreeMap, HashSet};

use bifrost_bigraph::{GraphFile, LinkSpec};
use bifrost_source::{Diagnostic, Source};

use crate::load::{Record, Topology};
use crate::view::{CHILDREN, HEALTHY};
use crate::{Member, Outer, OuterKind, Props, Slice, Vocabulary};

impl Topology {
    /// What the agent at `place` is told.
    pub fn slice(&self, place: &str) -> Result<Slice, Diagnostic> {
        match self.tree.resolve(place.trim_matches('/')).filter(|node| self.posts.contains_key(node)) {
            Some(node) => Ok(self.slice_at(node)),
            None => Err(Diagnostic::in_file(
                self.path.display().to_string(),
                format!("there is no agent at `{place}`"),
            )
            .suggest(place, self.agents())),
        }
    }

    fn slice_at(&self, node: usize) -> Slice {
        let post = &self.posts[&node];
        let above = self.tree.lineage(node).skip(1).filter_map(|above| self.posts.get(&above));
        let (graph, children) = self.subgraph(node);
        // File names would tell agents of the operator's machine, and make a slice depend on where it was cut.
        let bare = |file: &Source| Source::new(file.name.rsplit('/').next().unwrap_or_default(), &file.text);
        let rules: Vec<Source> = self.rules_at(Some(node)).iter().map(bare).collect();
        let is_used = |name: &str| rules.iter().any(|file| file.text.contains(name));
        let (vocabulary, services, effects) =
            (self.vocabulary(is_used), only(&self.services, is_used), only(&self.effects, is_used));
        let relayed = self.peerings.iter().filter(|peering| peering.relay.as_ref() == Some(&post.member));
        let known = self.people.iter().filter(|(_, record)| self.is_meant_for(record, node));
        Slice {
            format: Slice::FORMAT,
            domain: self.domain.clone(),
            timezone: self.timezone.clone(),
            place: post.member.place.clone(),
            node: self.tree.nodes[node].spec.id.clone(),
            name: post.member.name.clone(),
            agent: post.agent.clone(),
            zone: post.member.zone,
            ancestors: above.map(|post| post.member.clone()).collect(),
            children: children.iter().map(|child| self.posts[child].member.clone()).collect(),
            relays_for: relayed.flat_map(|peering| peering.members.iter().cloned()).collect(),
            outers: self.outers(node, &children),
            graph,
            devices: post.addressed.clone(),
            people: known.map(|(name, record)| (name.clone(), record.person.clone())).collect(),
            requires: self.requires_at(node),
            sources: self.sources_at(node, &children),
            rules,
            vocabulary,
            services,
            effects,
            authority: None,
        }
    }

    /// The node of the agent whose subgraph holds `node`.
    pub(crate) fn owner(&self, node: usize) -> Option<usize> {
        self.tree.lineage(node).find(|above| self.posts.contains_key(above))
    }

    fn parent(&self, post: usize) -> Option<usize> {
        self.owner(self.tree.nodes[post].parent?)
    }

    /// The rule files of the agent at `post`, or with None those of the whole site.
    pub(crate) fn rules_at(&self, post: Option<usize>) -> Vec<Source> {
        let mut files: Vec<Source> = Vec::new();
        for (place, file) in &self.rules {
            let applies = place.is_none_or(|place| post.is_some_and(|post| self.tree.is_within(post, place)));
            if applies && !files.contains(file) {
                files.push(file.clone());
            }
        }
        files
    }

    /// The site's names that are `wanted`.
    pub(crate) fn vocabulary(&self, wanted: impl Fn(&str) -> bool) -> Vocabulary {
        let pick = |names: &mut dyn Iterator<Item = &str>| {
            names.filter(|name| wanted(name)).map(str::to_owned).collect()
        };
        Vocabulary {
            outers: pick(&mut self.peerings.iter().map(|peering| peering.name.as_str()).chain([CHILDREN])),
            properties: pick(&mut self.properties.iter().map(String::as_str).chain([HEALTHY])),
            controls: pick(&mut self.mapped_controls.iter().map(String::as_str)),
        }
    }

    /// What the agent at `post` owns, and the agents where that ends.
    pub(crate) fn subgraph(&self, post: usize) -> (GraphFile, Vec<usize>) {
        let (mut file, mut children, mut stack) = (GraphFile::default(), Vec::new(), vec![post]);
        while let Some(node) = stack.pop() {
            if node != post && self.posts.contains_key(&node) {
                children.push(node);
            } else {
                file.nodes.push(self.tree.nodes[node].spec.clone());
                stack.extend(self.tree.nodes[node].children.iter().rev());
            }
        }
        file.nodes[0].parent = None;
        let owned: HashSet<&str> = file.nodes.iter().map(|spec| spec.id.as_str()).collect();
        let own_part = |link: &LinkSpec| {
            let ports: Vec<_> =
                link.ports.iter().filter(|(id, _)| owned.contains(id.as_str())).cloned().collect();
            (!ports.is_empty()).then(|| LinkSpec { id: link.id.clone(), outer: link.outer.clone(), ports })
        };
        file.links = self.tree.links.iter().filter_map(own_part).collect();
        (file, children)
    }

    pub(crate) fn is_meant_for(&self, record: &Record, post: usize) -> bool {
        let covers = |place: &usize| self.tree.is_within(post, *place) || self.owner(*place) == Some(post);
        record.places.as_ref().is_none_or(|places| places.iter().any(covers))
    }

    fn outers(&self, post: usize, children: &[usize]) -> Vec<Outer> {
        let member = |post: usize| self.posts[&post].member.clone();
        let structural = |name: String, kind, members: Vec<Member>, shows| Outer {
            name,
            kind,
            members,
            shows,
            allows: Vec::new(),
            relay: None,
            props: Props::new(),
        };
        let tie = |parent: usize, child: usize| {
            let (name, shows) = (format!("tie:{}", member(child).place), self.posts[&child].shows.clone());
            structural(name, OuterKind::Tie, vec![member(parent), member(child)], shows)
        };
        let own = member(post);
        let mut outers: Vec<Outer> =
            self.peerings.iter().filter(|peering| peering.members.contains(&own)).cloned().collect();
        outers.extend(children.iter().map(|child| tie(post, *child)));
        if let Some(parent) = self.parent(post) {
            outers.push(tie(parent, post));
        } else {
            let top: Vec<Member> = self
                .posts
                .keys()
                .filter(|post| self.parent(**post).is_none())
                .map(|post| member(*post))
                .collect();
            if top.len() > 1 {
                outers.push(structural("site:".to_owned(), OuterKind::Top, top, Vec::new()));
            }
        }
        outers
    }
}

fn only<T: Clone>(all: &BTreeMap<String, T>, wanted: impl Fn(&str) -> bool) -> BTreeMap<String, T> {
    all.iter().filter(|(name, _)| wanted(name)).map(|(name, it)| (name.clone(), it.clone())).collect()
}
