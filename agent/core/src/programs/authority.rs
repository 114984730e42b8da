//! What a capability allows now.

use bifrost_bigraph::Graph;
use bifrost_rules::{Action, Bounds};
use bifrost_topology::OuterKind;
use bifrost_topology::view::CHILDREN;

use crate::audit::Crossing;
use crate::capabilities::{Grant, Holder};
use crate::error::Error;
use crate::scope::Scope;
use crate::state::Core;

impl Core {
    /// A holder's authority as it is now. Ask before each of a program's calls.
    pub fn authorize(&self, holder: &Holder) -> Result<Scope, Error> {
        let grant = self.capabilities.grants.get(&holder.name);
        if holder.name != Scope::OPERATOR && grant.is_none_or(|grant| grant.digest != holder.digest) {
            return Err(Error::Ended(format!(
                "the capability `{}` was revoked, or has run out",
                holder.name
            )));
        }
        self.scope(&holder.name, self.graph())
    }

    /// Audits a call that failed, if it was denied.
    pub fn note_refusal(&mut self, scope: &Scope, refusal: &Error) {
        if matches!(refusal, Error::Denied(_) | Error::Breach(_)) {
            let reason: String = refusal.to_string().chars().take(1000).collect();
            self.audit(&Crossing::Refused { capability: &scope.name, reason: &reason });
        }
    }

    pub(super) fn operator(&self) -> Scope {
        let peerings = self.slice.outers.iter().filter(|outer| outer.kind == OuterKind::Peering);
        let children = (!self.slice.children.is_empty()).then(|| CHILDREN.to_owned());
        let bounds = Bounds {
            place: self.slice.node.clone(),
            write: true,
            effects: Action::NAMES.map(str::to_owned).into(),
            outers: peerings.map(|outer| outer.name.clone()).chain(children).collect(),
        };
        Scope {
            name: Scope::OPERATOR.into(),
            bounds: bounds.into(),
            until: None,
            site: self.slice.place.clone(),
        }
    }

    pub(super) fn scope_of(&self, name: &str, grant: &Grant) -> Scope {
        let Grant { bounds, until, .. } = grant;
        Scope { name: name.into(), bounds: bounds.clone(), until: *until, site: self.slice.place.clone() }
    }

    /// A capability's scope in a graph, if it can be used now.
    pub(super) fn scope(&self, name: &str, graph: &Graph) -> Result<Scope, Error> {
        if name == Scope::OPERATOR {
            return Ok(self.operator());
        }
        let ended = |why: &str| Error::Ended(format!("the capability `{name}` {why}"));
        let grant = self.capabilities.grants.get(name).ok_or_else(|| ended("does not exist"))?;
        if grant.until.is_some() && !self.trusts_clock() {
            return Err(ended("is timed, and the agent's clock is not trusted. See `bifrost status`"));
        }
        if grant.until.is_some_and(|until| until <= self.now) {
            return Err(ended("has run out"));
        }
        let place = graph.find(&grant.bounds.place).ok_or_else(|| ended("is for a place that is gone"))?;
        let mut parents = name.match_indices('.').map(|(dot, _)| self.capabilities.grants.get(&name[..dot]));
        if !parents.all(|parent| parent.is_some_and(|parent| parent.bounds.sees(graph, place))) {
            return Err(ended("is for a place that has left its parent's"));
        }
        Ok(self.scope_of(name, grant))
    }
}
