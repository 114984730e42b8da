//! A hold that removes nodes only hides them, and brings them back when it ends.

use std::collections::BTreeSet;
use std::sync::Arc;

use bifrost_bigraph::{Edit, Error, NodeId};
use smol_str::SmolStr;

use super::Engine;
use super::cells::Cell;
use super::edits::Origin;
use super::react::Owned;
use super::rewrite::Applied;
use super::state::{Instance, Phase};
use crate::Lifetime;
use crate::matcher::MatchKey;

/// A subtree that is out of the graph for now.
pub(super) struct Hidden {
    parent: Option<SmolStr>,
    nodes: Vec<HiddenNode>,
}

struct HiddenNode {
    id: SmolStr,
    declared: bool,
    edits: Vec<Edit>,
    owned: Option<Arc<Owned>>,
}

/// An id, what it is to a hold that hides something, and that hold.
pub(super) type Hider = (SmolStr, Tie, Option<MatchKey>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tie {
    IsHidden,
    IsParent,
}

impl Hidden {
    pub fn owners(&self) -> impl Iterator<Item = (&str, &Owned)> {
        self.nodes.iter().filter_map(|node| Some((node.id.as_str(), node.owned.as_deref()?)))
    }

    /// The id of the subtree's top, unless a hold had made that node.
    pub fn top(&self) -> Option<&SmolStr> {
        self.nodes.first().map(|node| &node.id)
    }

    /// For a fingerprint.
    pub fn spelling(&self) -> BTreeSet<String> {
        self.nodes.iter().map(|node| format!("{:?}", node.edits)).collect()
    }

    fn ties(&self, key: &MatchKey) -> impl Iterator<Item = Hider> {
        let hidden = self.nodes.iter().map(|node| (&node.id, Tie::IsHidden));
        let ties = hidden.chain(self.parent.iter().map(|parent| (parent, Tie::IsParent)));
        ties.map(|(id, tie)| (id.clone(), tie, Some(key.clone())))
    }
}

impl Engine {
    pub(super) fn hidden(&self) -> impl Iterator<Item = &Hidden> {
        let holds: BTreeSet<&MatchKey> = self.hiders.keys().filter_map(|hider| hider.2.as_ref()).collect();
        holds.into_iter().filter_map(|key| self.instances.get(key)).flat_map(|instance| {
            match &instance.phase {
                Phase::Holding { applied, .. } => &applied.hidden[..],
                _ => &[],
            }
        })
    }

    /// People are never hidden: those inside stay in the graph, in the node around.
    pub(super) fn hide(&mut self, top: NodeId, key: &MatchKey, applied: &mut Applied) -> Result<(), Error> {
        if self.graph().is_a(top, "Person") {
            return Ok(());
        }
        self.reveal_within(top);
        loop {
            let graph = self.graph();
            let Some(person) = graph.subtree(top).find(|node| graph.is_a(*node, "Person")) else { break };
            self.lay(person, Cell::Parent.read(graph, top), key)?;
            applied.cells.push((person, Cell::Parent));
            if self.graph().is_inside(person, top) {
                // A hold of higher priority keeps them there.
                return Ok(());
            }
        }
        let graph = self.graph();
        let lasting =
            graph.subtree(top).filter(|node| !matches!(self.origins.get(node), Some(Origin::Derived(_))));
        let nodes = lasting.map(|node| HiddenNode {
            id: graph.id(node).into(),
            declared: self.is_declared(Some(node)),
            edits: self.rebuilding(node).collect(),
            owned: self.owned.get(&node).cloned(),
        });
        let hidden = Hidden {
            parent: graph.parent(top).map(|parent| graph.id(parent).into()),
            nodes: nodes.collect(),
        };
        self.remove(top, false);
        hidden.ties(key).for_each(|tie| self.hiders.put(tie, Some(())));
        applied.hidden.push(hidden);
        Ok(())
    }

    pub(super) fn unhide(&mut self, hidden: &Hidden, key: &MatchKey) {
        hidden.ties(key).for_each(|tie| self.hiders.put(tie, None));
        // The store never heard that they were gone.
        let (declared, observed) = (self.outcome.declared.len(), self.outcome.observed.len());
        for HiddenNode { id, declared, edits, owned } in &hidden.nodes {
            self.apply_where_possible(edits, if *declared { Lifetime::Declared } else { Lifetime::Observed });
            if let Some((node, owned)) = self.graph().find(id).zip(owned.clone()) {
                self.own(node, owned);
            }
        }
        self.outcome.declared.truncate(declared);
        self.outcome.observed.truncate(observed);
    }

    /// Ends the holds that hide what an edit names. If they still match, they begin again before anyone can tell.
    pub(super) fn reveal_for(&mut self, edit: &Edit) {
        if self.hiders.is_empty() {
            return;
        }
        match edit {
            Edit::Add(spec) => {
                // To whoever sights a hidden node again it is a new one.
                if self.reveal(&spec.id, Tie::IsHidden)
                    && let Some(old) = self.graph().find(&spec.id).filter(|old| !self.is_declared(Some(*old)))
                {
                    self.remove(old, false);
                }
                spec.parent.iter().for_each(|parent| _ = self.reveal(parent, Tie::IsHidden));
            }
            Edit::Move { id, parent } => {
                parent.iter().chain([id]).for_each(|id| _ = self.reveal(id, Tie::IsHidden))
            }
            _ => _ = self.reveal(edit.id(), Tie::IsHidden),
        }
    }

    /// Brings back all that is hidden in a subtree, so that it shares the subtree's fate.
    pub(super) fn reveal_within(&mut self, top: NodeId) {
        while !self.hiders.is_empty() {
            let ids: Vec<SmolStr> =
                self.graph().subtree(top).map(|node| self.graph().id(node).into()).collect();
            if ids.iter().filter(|id| self.reveal(id, Tie::IsParent)).count() == 0 {
                break;
            }
        }
    }

    fn reveal(&mut self, id: &str, tie: Tie) -> bool {
        let ties = self
            .hiders
            .range((id.into(), tie, None)..)
            .take_while(|(known, ())| known.0 == id && known.1 == tie);
        let keys: Vec<MatchKey> = ties.filter_map(|(known, ())| known.2.clone()).collect();
        let mut revealed = false;
        for key in keys {
            if let Some(Instance { phase: Phase::Holding { applied, .. }, .. }) =
                self.instances.get(&key).cloned()
            {
                self.end_hold(&key, &applied);
                self.matcher.news().push(key);
                revealed = true;
            }
        }
        revealed
    }
}
