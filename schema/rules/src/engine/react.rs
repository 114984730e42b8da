//! Firing a react, the effects that its nodes own, and taking it back when one of them fails.

use std::sync::Arc;

use bifrost_bigraph::{Edit, NodeId};
use smol_str::SmolStr;

use super::Engine;
use super::settle::Did;
use super::state::Phase;
use crate::matcher::MatchKey;
use crate::memory::Undo;
use crate::rule::Rule;
use crate::{Action, AlarmKind, Effect, Lifetime};

/// The effects that end with a node, and how to take back the rewrite that created it.
pub(super) struct Owned {
    pub key: MatchKey,
    pub place: SmolStr,
    pub actions: Vec<Action>,
    pub undo: Vec<Undo>,
}

impl Engine {
    pub(super) fn fire(&mut self, rule: &Rule, key: &MatchKey) -> Did {
        let fresh = self.instances.get(key).is_none();
        let Some(slots) = self.matcher.slots(key).filter(|_| fresh).cloned() else { return Did::Nothing };
        let Some(applied) = self.attempt(rule, key, &slots) else { return Did::Nothing };
        self.put(key, Some(Phase::Fired.into()));
        let owner = applied.created.first().and_then(|id| self.graph().find(id));
        if let Some(owner) = owner.filter(|owner| !rule.actions.is_empty() && !self.owned.contains_key(owner))
        {
            let (actions, place) = (applied.actions(rule).to_vec(), applied.place);
            self.own(owner, Arc::new(Owned { key: key.clone(), place, actions, undo: applied.undo }));
        }
        Did::Rewrite
    }

    pub(super) fn own(&mut self, node: NodeId, owned: Arc<Owned>) {
        self.claim_all(owned.key.rule(), &owned.actions, &owned.place, true);
        self.owned.put(node, Some(owned));
    }

    pub(super) fn disown(&mut self, node: NodeId) {
        if let Some(owned) = self.owned.get(&node).cloned() {
            self.claim_all(owned.key.rule(), &owned.actions, &owned.place, false);
            self.owned.put(node, None);
        }
    }

    /// Takes back every react that started the effect. Each stays quiet until its match ends.
    pub(super) fn take_back(&mut self, effect: &Effect, reason: &str) {
        let started = |owned: &Owned| owned.place == effect.place && owned.actions.contains(&effect.action);
        let owners = self.owned.iter().filter(|(_, owned)| started(owned));
        let mut owners: Vec<_> = owners.map(|(node, owned)| (*node, owned.clone())).collect();
        owners.sort_by(|(_, a), (_, b)| a.key.cmp(&b.key));
        for (node, owned) in owners {
            self.disown(node);
            owned.undo.iter().rev().for_each(|undo| self.undo(undo));
            let why = format!("was rolled back, as {} failed: {reason}", effect.action);
            self.refuse(&owned.key, AlarmKind::EffectFailed, &why);
            self.matcher.news().push(owned.key.clone());
        }
    }

    /// The graph has moved on, so whatever no longer applies is left as it is.
    fn undo(&mut self, undo: &Undo) {
        match undo {
            Undo::Remove(id) => {
                self.apply_where_possible(&[Edit::Remove { id: id.to_string() }], Lifetime::Declared)
            }
            Undo::Rebuild(edits) => self.apply_where_possible(edits, Lifetime::Declared),
            Undo::Revert { wrote, was } => {
                if let Ok((node, Some(content))) = self.target(wrote)
                    && self.underlying(node, content.cell()) == content
                {
                    self.apply_where_possible(std::slice::from_ref(was), Lifetime::Declared);
                }
            }
        }
    }

    pub(super) fn apply_where_possible(&mut self, edits: &[Edit], lifetime: Lifetime) {
        for edit in edits {
            let point = self.point();
            if self.apply(edit, lifetime).is_err() {
                self.roll_back(point);
            }
        }
    }
}
