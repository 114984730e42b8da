//! Granting, narrowing, listing and revoking capabilities, and their tokens.

use bifrost_bigraph::is_label;
use bifrost_rules::Bounds;
use bifrost_source::nearest;
use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use crate::audit::Crossing;
use crate::capabilities::{GRANT, Grant, Holder};
use crate::error::Error;
use crate::output::Output;
use crate::report::{Capability, CapabilityCall, Granted, Limits};
use crate::scope::Scope;
use crate::state::Core;

/// A token is this, its secret and the fingerprint of the agent's certificate, with dots between.
const TOKEN: &str = "bifrost1";
const MOST_GRANTS: usize = 1024;
/// In one family: a capability that the operator granted, and all narrowed from it.
const MOST_RELATIVES: usize = 64;
const MAX_NAME_BYTES: usize = 200;
const MOST_EFFECTS: usize = 64;

impl Core {
    /// `local` is a connection from the agent's own user or root.
    pub fn authenticate(&self, token: &str, local: bool) -> Result<Holder, Error> {
        let holder = match token.trim().split('.').collect::<Vec<_>>()[..] {
            [""] if local => Holder { name: Scope::OPERATOR.into(), digest: String::new() },
            [TOKEN, secret, _] => {
                // Comparing digests tells a stopwatch nothing of any secret.
                let digest = digest(secret);
                let found = self.capabilities.grants.iter().find(|(_, grant)| grant.digest == digest);
                let unknown =
                    "this agent does not know the token: it was revoked, has run out, or is another agent's";
                Holder { name: found.ok_or_else(|| Error::Ended(unknown.into()))?.0.clone(), digest }
            }
            _ => return Err(Error::invalid("that is not a token. Get one with `bifrost capability grant`")),
        };
        self.authorize(&holder).map(|_| holder)
    }

    /// What `bifrost capability` asks, and its report. `secret` is random, for a new token.
    pub fn capability(&mut self, request: &str, secret: [u8; 32]) -> anyhow::Result<serde_json::Value> {
        let operator = self.operator();
        Ok(match serde_json::from_str(request)? {
            CapabilityCall::List => serde_json::to_value(self.capabilities(&operator))?,
            CapabilityCall::Revoke { name } => {
                serde_json::json!({ "revoked": self.revoke(&operator, &name)? })
            }
            CapabilityCall::Grant { name, mut limits, lasting } => {
                limits.until = lasting.map(|span| self.now.checked_add(span)).transpose()?.or(limits.until);
                let (parent, name) = name.rsplit_once('.').unwrap_or((Scope::OPERATOR, &name));
                let parent = self.scope(parent, self.engine.graph())?;
                serde_json::to_value(self.grant(&parent, name, limits, secret)?)?
            }
        })
    }

    /// A capability, and then all that were narrowed from it.
    pub fn capabilities(&self, scope: &Scope) -> Vec<Capability> {
        let others =
            self.capabilities.grants.iter().filter(|(name, _)| **name != scope.name && scope.covers(name));
        let others = others.map(|(name, grant)| self.scope_of(name, grant));
        [scope.clone()].into_iter().chain(others).map(|scope| self.describe(&scope)).collect()
    }

    /// Makes a capability that is nowhere wider than its parent. `secret` is random, and goes into its token.
    pub fn grant(
        &mut self,
        parent: &Scope,
        label: &str,
        limits: Limits,
        secret: [u8; 32],
    ) -> Result<Granted, Error> {
        let name = if parent.is_operator() { label.to_owned() } else { format!("{}.{label}", parent.name) };
        self.check_name(&name, label)?;
        let until = match (limits.until, parent.until) {
            (Some(until), Some(most)) if until > most => {
                return Err(Error::denied(format!("last past {most}")));
            }
            (Some(until), _) if until <= self.now => {
                return Err(Error::Invalid(format!("{until} is past")));
            }
            (Some(_), _) if !self.trusts_clock() => {
                return Err(Error::Failed("the agent's clock is not trusted. See `bifrost status`".into()));
            }
            (until, most) => until.or(most),
        };
        let bounds = self.narrowed(parent, limits)?.into();
        let secret = HEXLOWER.encode(&secret);

        let grant = Grant { digest: digest(&secret), bounds, until };
        let capability = self.describe(&self.scope_of(&name, &grant));
        self.audit(&Crossing::Granted { capability: &name, by: &parent.name, limits: &capability.limits });
        self.outbox.batch.put(format!("{GRANT}{name}"), &grant);
        self.capabilities.grants.insert(name, grant);
        self.capabilities.due = self.capabilities.due.into_iter().chain(until).min();
        let token = format!("{TOKEN}.{secret}.{}", self.capabilities.fingerprint);
        Ok(Granted { capability, token, address: self.slice.agent.api })
    }

    /// Ends a capability with all that were narrowed from it, and gives their names.
    pub fn revoke(&mut self, by: &Scope, name: &str) -> Result<Vec<String>, Error> {
        let known = || self.capabilities.grants.iter().filter(|(name, _)| by.covers(name));
        let own = format!("{}.{name}", by.name);
        let found =
            [own.as_str(), name].into_iter().find_map(|name| known().find(|(known, _)| *known == name));
        let Some(target) = found.map(|(name, grant)| self.scope_of(name, grant)) else {
            let name: String = name.chars().take(MAX_NAME_BYTES).collect();
            let near = nearest(&name, known().map(|(name, _)| name.as_str()));
            let hint = near.map(|near| format!(". Did you mean `{near}`?")).unwrap_or_default();
            return Err(Error::Missing(format!("there is no capability `{name}` to revoke{hint}")));
        };
        Ok(self.end_grants(&by.name, |name, _| target.covers(name)))
    }

    /// Ends the capabilities that have run out.
    pub(crate) fn end_lapsed_grants(&mut self) {
        let now = self.now;
        if self.trusts_clock() && self.capabilities.due.is_some_and(|due| due <= now) {
            self.end_grants("time", |_, grant| grant.until.is_some_and(|until| until <= now));
        }
    }

    /// Timed capabilities are suspended while the clock is not trusted.
    pub(crate) fn suspend_or_resume_grants(&mut self) {
        if self.capabilities.due.is_some() {
            let timed = self.capabilities.grants.iter().filter(|(_, grant)| grant.until.is_some());
            self.outbox.later.extend(timed.map(|(name, _)| Output::Disconnect(name.clone())));
            self.run_submitted();
        }
    }

    fn end_grants(&mut self, by: &str, ends: impl Fn(&str, &Grant) -> bool) -> Vec<String> {
        let ended = self.capabilities.grants.extract_if(.., |name, grant| ends(name, grant));
        let names: Vec<String> = ended.map(|(name, _)| name).collect();
        self.capabilities.due = self.capabilities.grants.values().filter_map(|grant| grant.until).min();
        let mut had_rules = false;
        for name in &names {
            self.outbox.batch.remove(format!("{GRANT}{name}"));
            self.outbox.later.push(Output::Disconnect(name.clone()));
            self.audit(&Crossing::Revoked { capability: name, by });
            for set in self.sets_of(name) {
                had_rules = true;
                self.forget_rules(&set, "its capability ended");
            }
        }
        if had_rules {
            self.run_submitted();
        }
        names
    }

    fn describe(&self, scope: &Scope) -> Capability {
        let Bounds { write, effects, outers, .. } = Bounds::clone(&scope.bounds);
        let limits =
            Limits { place: scope.place(self.engine.graph()), write, effects, outers, until: scope.until };
        Capability { name: scope.name.clone(), limits, rules: self.sets_of(&scope.name) }
    }

    fn check_name(&self, name: &str, label: &str) -> Result<(), Error> {
        let grants = &self.capabilities.grants;
        let family = name.split('.').next();
        let relatives = grants.keys().filter(|other| other.split('.').next() == family).count();
        Err(Error::Invalid(if !is_label(label) || name.len() > MAX_NAME_BYTES {
            "a capability's name has up to 63 lower-case letters, digits and hyphens".into()
        } else if grants.contains_key(name) || name == Scope::OPERATOR {
            format!("there is already a capability `{name}`. Revoke it, or choose another name")
        } else if grants.len() >= MOST_GRANTS || relatives >= MOST_RELATIVES {
            format!(
                "an agent holds {MOST_GRANTS} capabilities, and {MOST_RELATIVES} in one family. Revoke some"
            )
        } else {
            return Ok(());
        }))
    }

    fn narrowed(&self, parent: &Scope, limits: Limits) -> Result<Bounds, Error> {
        let Limits { place, write, mut effects, mut outers, .. } = limits;
        let (graph, all) = (self.engine.graph(), self.operator().bounds);
        let node = parent.locate(graph, &place)?;
        let own = self.facts.graph().find(graph.id(node)).is_some();
        if graph.id(node) != parent.bounds.place && !(own && graph.is_a(node, "Place")) {
            return Err(Error::Invalid(format!(
                "`{place}` is not a place of this agent. Name the place around it"
            )));
        }
        if write && !parent.bounds.write {
            return Err(Error::denied("write, so it cannot let another"));
        }
        for list in [&mut effects, &mut outers] {
            list.sort_unstable();
            list.dedup();
        }
        if effects.len() > MOST_EFFECTS
            || effects.iter().chain(&outers).any(|name| name.len() > MAX_NAME_BYTES)
        {
            return Err(Error::Invalid(format!(
                "give at most {MOST_EFFECTS} effects, of {MAX_NAME_BYTES} bytes each"
            )));
        }
        let unknown = |what, name: &str, known: &[String]| {
            let known = if known.is_empty() { "none".into() } else { known.join(", ") };
            Error::Invalid(format!("there is no {what} `{name}`. This agent has: {known}"))
        };
        if let Some(effect) = effects.iter().find(|effect| !parent.bounds.has_effect(effect)) {
            return Err(match all.has_effect(effect) {
                true => Error::denied(format!("have the effect `{effect}`, so it cannot let another")),
                false => unknown("effect", effect, &all.effects),
            });
        }
        if let Some(outer) = outers.iter().find(|outer| !parent.bounds.has_outer(outer)) {
            return Err(match parent.is_operator() {
                true => unknown("outer name", outer, &all.outers),
                false => Error::denied(format!("use the outer name `{outer}`, so it cannot let another")),
            });
        }
        Ok(Bounds { place: graph.id(node).to_owned(), write, effects, outers })
    }
}

fn digest(secret: &str) -> String {
    HEXLOWER.encode(&Sha256::digest(secret))
}
