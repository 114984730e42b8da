//! Changes the submitted rules of a running engine, and keeps them from what the compiler cannot foresee.

use jiff::Timestamp;

use super::Engine;
use super::state::Phase;
use crate::matcher::{MatchKey, Slot};
use crate::rule::{LinkTo, Rule, Step};
use crate::{Outcome, Refusal, Submission};

impl Engine {
    /// Runs these submissions in place of those before. Every other rule goes on as it was, timers and all.
    ///
    /// The new ones are tried on a copy, so if they are refused no effect has started.
    pub fn resubmit(&mut self, submissions: &[Submission], now: Timestamp) -> Result<Outcome, Refusal> {
        let (before, program) = (self.program.0.clone(), self.program.with(submissions, self.graph())?);
        let after = program.0.clone();
        let differs = |number: &usize| {
            let (old, new) = (before.rules.get(*number), &after.rules[*number]);
            old.is_none_or(|old| !old.is_same_as(new))
        };
        let changed: Vec<usize> = (0..after.rules.len()).filter(differs).collect();

        let mut trial = self.clone();
        trial.catch_up(now);
        trial.impose(&|engine| {
            changed.iter().filter(|rule| **rule < before.rules.len()).for_each(|rule| engine.retire(*rule));
        });
        trial.matcher.reprogram(after.clone(), &changed);
        trial.program = program;
        trial.stopped.retain(|rule, _| !changed.contains(rule));
        trial.reconsider_apertures();
        trial.impose(&|_| {});
        let is_new = |name: &str| changed.iter().any(|rule| after.rules[*rule].name == name);
        if let Some(alarm) = trial.outcome.alarms.iter().find(|alarm| is_new(&alarm.rule)) {
            return Err(Refusal::Unsafe(alarm.clone()));
        }
        *self = trial;
        Ok(self.conclude())
    }

    /// Whether the time that it is given can be trusted.
    pub fn trusts_clock(&self) -> bool {
        self.matcher.clock.trusted
    }

    /// Ends a rule's holds and effects. What a react has written stays.
    fn retire(&mut self, rule: usize) {
        self.matcher.disable(rule, true);
        let point = self.point();
        let mut keys: Vec<MatchKey> = self.instances.of_rule(rule).map(|(key, _)| key.clone()).collect();
        keys.sort_unstable();
        for key in keys {
            match self.instances.get(&key).map(|instance| instance.phase.clone()) {
                Some(Phase::Holding { applied, .. }) => self.end_hold(&key, &applied),
                _ => self.put(&key, None),
            }
        }
        // A hidden node would take its effects up again when it came back.
        let hidden = self.hidden().flat_map(|hidden| hidden.owners());
        let hidden: Vec<String> =
            hidden.filter(|(_, owned)| owned.key.rule() == rule).map(|(id, _)| id.to_owned()).collect();
        hidden.into_iter().for_each(|id| self.reveal_for(&bifrost_bigraph::Edit::Remove { id }));
        let owners = self.owned.iter().filter(|(_, owned)| owned.key.rule() == rule);
        for node in owners.map(|(node, _)| *node).collect::<Vec<_>>() {
            self.disown(node);
        }
        self.attribute(point, rule, true);
    }

    /// What a submitted rule would do to this match that its bounds forbid.
    pub(super) fn overreach(&self, rule: &Rule, slots: &[Slot]) -> Option<&'static str> {
        let (bounds, graph) = (&rule.submission.as_ref()?.bounds, self.graph());
        rule.rewrite.steps.iter().find_map(|step| match step {
            Step::Move { node, .. } | Step::Remove { node } => {
                let fixed = |node| {
                    graph.is_a(node, "Person") || graph.is_a(node, "Place") || bounds.is_top(graph, node)
                };
                graph
                    .subtree((*slots.get(*node)?)?)
                    .any(fixed)
                    .then_some("move or remove a person or a place")
            }
            Step::Link { to: LinkTo::Known(link), .. } => {
                let (at, port) = rule.rewrite.links[*link];
                let outer = graph.link_outer(graph.link_at(slots[at]?, port)?)?;
                (!bounds.has_outer(outer)).then_some("join an outer name that its capability lacks")
            }
            _ => None,
        })
    }
}
