//! Which rules want which effects, and what the outside has been told.

use smallvec::SmallVec;
use smol_str::SmolStr;

use super::Engine;
use crate::matcher::Mark;
use crate::rule::Class;
use crate::{Action, Alarm, AlarmKind, Effect, Outcome, RuleKind};

/// The rules that want an effect, each with its number of matches that do.
pub(super) type Claims = SmallVec<[(u32, u32); 2]>;

impl Engine {
    pub(super) fn claim_all(&mut self, rule: usize, actions: &[Action], place: &SmolStr, claim: bool) {
        for action in actions {
            let effect = Effect { place: place.clone(), action: action.clone() };
            let mut claims = self.claims.get(&effect).cloned().unwrap_or_default();
            let was_wanted = !claims.is_empty();
            match claims.iter_mut().find(|(known, _)| *known as usize == rule) {
                Some((_, count)) => *count = if claim { *count + 1 } else { *count - 1 },
                None => claims.push((rule as u32, u32::from(claim))),
            }
            claims.retain(|(_, count)| *count > 0);
            if was_wanted == claims.is_empty() {
                self.show_invariants(&effect, claim);
            }
            self.claims.put(effect, (!claims.is_empty()).then_some(claims));
        }
    }

    /// An invariant sees an effect as a mark on its place.
    fn show_invariants(&mut self, Effect { place, action }: &Effect, wanted: bool) {
        for class in &self.program.0.triggers.marks {
            if let Class::Wanting { effect, subject } = &self.program.0.classes[*class as usize]
                && *effect == action.name()
                && subject.as_ref().is_none_or(|subject| subject == action.subject())
            {
                self.matcher.mark(place, Mark::Class(*class), wanted);
            }
        }
    }

    pub(super) fn claimants(&self, effect: &Effect) -> impl Iterator<Item = usize> {
        self.claims.get(effect).into_iter().flatten().map(|(rule, _)| *rule as usize)
    }

    /// Works out which effects have started and ended, and hands over all that is to be reported.
    pub(super) fn announce(&mut self) -> Outcome {
        while let Some(effect) = self.unannounced.pop() {
            let judged = |rule| !effect.action.is_aperture() || !self.unjudged.contains(&rule);
            let wanted = self.claimants(&effect).any(judged);
            if wanted && self.announced.insert(effect.clone()) {
                self.outcome.started.push(effect);
            } else if !wanted && self.announced.remove(&effect) {
                self.failures.remove(&effect);
                self.outcome.ended.push(effect);
            }
        }
        self.outcome.started.sort_unstable();
        self.outcome.ended.sort_unstable();
        std::mem::take(&mut self.outcome)
    }

    /// One alarm for each hold that wants an effect that has failed.
    pub(super) fn failure_alarms(&self, effect: &Effect, reason: &str) -> Vec<Alarm> {
        let place = self
            .graph()
            .find(&effect.place)
            .map_or_else(|| effect.place.to_string(), |node| self.graph().path(node));
        let rules = self.claimants(effect).map(|rule| &self.program.0.rules[rule]);
        let alarms = rules.filter(|rule| rule.kind == RuleKind::Hold).map(|rule| Alarm {
            rule: rule.name.to_string(),
            kind: AlarmKind::EffectFailed,
            message: format!("`{}` holds at {place}, but {} failed: {reason}", rule.name, effect.action),
        });
        alarms.collect()
    }
}
