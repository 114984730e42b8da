//! The rules that programs have submitted, and the effects that programs carry out.

use bifrost_bigraph::{Graph, is_label};
use bifrost_rules::{Action, Program, Submission};
use bifrost_source::Source;

use crate::audit::Crossing;
use crate::capabilities::RULES;
use crate::error::Error;
use crate::scope::Scope;
use crate::state::Core;

const MAX_RULES_BYTES: usize = 64 << 10;
/// Nodes beyond those of the topology.
const MOST_NODES: usize = 10_000;
const MOST_SETS: usize = 256;
const MAX_FAILURE_CHARS: usize = 200;

impl Core {
    /// Adds a set of rules, or replaces the capability's set of that name, and gives their names.
    pub fn add_rules(&mut self, scope: &Scope, set: &str, text: &str) -> Result<Vec<String>, Error> {
        let name = format!("{}/{set}", scope.name);
        if !is_label(set) {
            return Err(Error::invalid("a set's name has up to 63 lower-case letters, digits and hyphens"));
        }
        if !scope.bounds.write && scope.bounds.effects.is_empty() {
            return Err(Error::denied("add rules, as it may neither write nor have an effect"));
        }
        let full = self.capabilities.rules.len() >= MOST_SETS && !self.capabilities.rules.contains_key(&name);
        if full || text.len() > MAX_RULES_BYTES {
            return Err(Error::Invalid(format!(
                "an agent holds {MOST_SETS} sets of rules, of {MAX_RULES_BYTES} bytes each"
            )));
        }
        if scope.bounds.write {
            // What a react creates outlasts it.
            self.room_for(1)?;
        }
        let source = Source::decode(&name, text.as_bytes()).map_err(Error::invalid)?;
        let mut submissions = self.submissions(self.engine.graph());
        submissions.retain(|other| other.source.name != name);
        submissions.push(Submission { source: source.clone(), bounds: scope.bounds.clone() });
        let outcome = self.engine.resubmit(&submissions, self.now)?;
        self.audit(&Crossing::RulesAdded { capability: &scope.name, set: &name, text: &source.text });
        self.outbox.batch.put(format!("{RULES}{name}"), &source.text);
        self.capabilities.rules.insert(name.clone(), source.text);
        self.follow(outcome);
        let rules = self.engine.program().rules().map(|(rule, _)| rule);
        Ok(rules
            .filter(|rule| rule.rsplit_once('/').is_some_and(|(set, _)| set == name))
            .map(Into::into)
            .collect())
    }

    /// Removes one of its own sets, or by its full name one of a capability that was narrowed from it.
    pub fn remove_rules(&mut self, scope: &Scope, set: &str) -> Result<(), Error> {
        let name = if set.contains('/') { set.to_owned() } else { format!("{}/{set}", scope.name) };
        if !scope.owns(&name) || !self.capabilities.rules.contains_key(&name) {
            return Err(Error::Missing(format!("this capability has no set of rules `{set}`")));
        }
        self.forget_rules(&name, &format!("{} removed it", scope.name));
        self.run_submitted();
        Ok(())
    }

    /// Takes a program's word on how a `call` went.
    pub fn report_call(&mut self, scope: &Scope, text: &str, failure: &str) -> Result<(), Error> {
        let calls = self.effects.in_force.iter().filter(|effect| matches!(effect.action, Action::Call(_)));
        let mut seen = calls.filter(|effect| scope.sees_effect(self.engine.graph(), effect));
        // It may have ended while the program was at work.
        let Some(effect) = seen.find(|effect| effect.to_string() == text).cloned() else { return Ok(()) };
        let call = format!("call:{}", effect.action.subject());
        if !scope.bounds.has_effect(&call) {
            return Err(Error::denied(format!("carry out `{call}`")));
        }
        if failure.is_empty() {
            self.engine.effect_recovered(&effect);
        } else {
            let failure: String =
                failure.chars().filter(|c| !c.is_control()).take(MAX_FAILURE_CHARS).collect();
            let outcome = self.engine.effect_failed(&effect, &failure, self.now);
            self.follow(outcome);
        }
        Ok(())
    }

    /// The site's program with the submitted rules, for an engine that starts afresh on the declared facts.
    pub(crate) fn with_submitted(&mut self, program: Program) -> Program {
        if self.capabilities.rules.is_empty() && program.rules().all(|(rule, _)| !rule.contains('/')) {
            return program;
        }
        let mut submissions = self.submissions(self.facts.graph());
        submissions.retain(|submission| {
            let fault = program.with(std::slice::from_ref(submission), self.facts.graph()).err();
            fault.inspect(|fault| self.forget_rules(&submission.source.name, &fault.to_string())).is_none()
        });
        program.with(&submissions, self.facts.graph()).unwrap_or_else(|fault| {
            tracing::error!("no submitted rule runs: {fault}");
            program.with(&[], self.facts.graph()).unwrap_or(program)
        })
    }

    /// Checks the limit on what programs add to the graph.
    pub(crate) fn room_for(&self, nodes: usize) -> Result<(), Error> {
        if self.facts.graph().len() + nodes > self.facts.base().len() + MOST_NODES {
            let limit = format!("programs add at most {MOST_NODES} nodes to the topology's. Remove some");
            return Err(Error::Invalid(limit));
        }
        Ok(())
    }

    /// The full names of a capability's sets.
    pub(super) fn sets_of(&self, capability: &str) -> Vec<String> {
        let is_its = |set: &&String| set.split('/').next() == Some(capability);
        self.capabilities.rules.keys().filter(is_its).cloned().collect()
    }

    pub(super) fn forget_rules(&mut self, set: &str, reason: &str) {
        self.capabilities.rules.remove(set);
        self.outbox.batch.remove(format!("{RULES}{set}"));
        self.audit(&Crossing::RulesRemoved { set, reason });
    }

    /// Runs the sets that may run, and no other. One that no longer fits is dropped, so this cannot fail.
    pub(super) fn run_submitted(&mut self) {
        let wanted = self.submissions(self.engine.graph());
        if let Ok(outcome) = self.engine.resubmit(&wanted, self.now) {
            return self.follow(outcome);
        }
        match self.engine.resubmit(&[], self.now) {
            Ok(outcome) => self.follow(outcome),
            Err(fault) => return self.fail(format!("submitted rules could not be removed: {fault}")),
        }
        let mut running = Vec::new();
        for submission in wanted {
            running.push(submission.clone());
            match self.engine.resubmit(&running, self.now) {
                Ok(outcome) => self.follow(outcome),
                Err(fault) => {
                    running.pop();
                    self.forget_rules(&submission.source.name, &fault.to_string());
                }
            }
        }
    }

    /// The sets whose capabilities can be used now.
    fn submissions(&self, graph: &Graph) -> Vec<Submission> {
        let submission = |(set, text): (&String, &String)| {
            let bounds = self.scope(set.split('/').next()?, graph).ok()?.bounds;
            Some(Submission { source: Source::new(set, text), bounds })
        };
        self.capabilities.rules.iter().filter_map(submission).collect()
    }
}
