//! Says where a rule holds and what it has done there, or else which part of it fails.

use std::fmt;

use bifrost_source::nearest;
use serde::{Deserialize, Serialize};

use super::Engine;
use super::shortfall::{Inquiry, tally};
use super::state::{Instance, Phase};
use crate::matcher::{MatchKey, View};
use crate::rule::Step;
use crate::{Alarm, AlarmKind, RuleKind};

/// Matches that an answer spells out.
const SHOWN: usize = 10;

/// Why a rule holds, or does not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Why {
    /// Its name.
    pub rule: String,
    /// Its kind.
    pub kind: RuleKind,
    /// See [`Engine::holds`].
    pub holds: bool,
    /// True if it has matches, but none of them is certain.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub in_doubt: bool,
    /// One line for each match, or for each of the places that come nearest to matching.
    pub reasons: Vec<String>,
}

/// No rule has that name. The message suggests the nearest.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct UnknownRule(String);

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = match (self.kind, self.holds) {
            (RuleKind::React, true) => "has fired",
            (RuleKind::React, false) => "is not in force",
            (RuleKind::Hold, true) if self.in_doubt => "holds, in doubt",
            (RuleKind::Invariant, false) if self.in_doubt => "may be broken",
            (_, true) => "holds",
            (RuleKind::Hold, false) => "does not hold",
            (RuleKind::Invariant, false) => "is broken",
        };
        write!(f, "{} {verdict}", self.rule)?;
        self.reasons.iter().try_for_each(|reason| write!(f, "\n  {reason}"))
    }
}

impl Engine {
    /// Whether a hold is in force, a react has fired for a match or a node that lasts, or an invariant is kept.
    pub fn holds(&self, rule: &str) -> bool {
        let Ok(number) = self.number(rule) else { return false };
        let mut phases = self.instances.of_rule(number).map(|(_, instance)| &instance.phase);
        let kind = self.program.0.rules[number].kind;
        if kind == RuleKind::Invariant {
            return phases.next().is_none() && !self.stopped.contains_key(&number);
        }
        phases.any(|phase| matches!(phase, Phase::Holding { .. } | Phase::Fired))
            || kind == RuleKind::React && self.owned.values().any(|owned| owned.key.rule() == number)
    }

    /// The ids of the nodes in each match for which a hold is in force.
    pub fn held_nodes(&self, rule: &str) -> impl Iterator<Item = &str> {
        let instances = self.number(rule).into_iter().flat_map(|number| self.instances.of_rule(number));
        let holding = instances.filter(|(_, instance)| matches!(instance.phase, Phase::Holding { .. }));
        holding.flat_map(|(key, _)| key.ids())
    }

    /// Explains a rule. Unlike an edit, this may look at the whole graph.
    pub fn why(&self, name: &str) -> Result<Why, UnknownRule> {
        let number = self.number(name)?;
        let rule = &self.program.0.rules[number];
        let mut instances: Vec<_> = self.instances.of_rule(number).collect();
        instances.sort_by_key(|(key, instance)| (!matches!(instance.phase, Phase::Refused(_)), *key));
        let mut reasons: Vec<_> =
            instances.iter().take(SHOWN).map(|(key, instance)| self.account(key, instance)).collect();
        reasons.extend((instances.len() > SHOWN).then(|| format!("and {} more", instances.len() - SHOWN)));
        let certainty = instances.iter().filter_map(|(key, _)| self.matcher.certainty(key)).max();
        let mut in_doubt = certainty == Some(false);
        if let Some(stop) = self.stopped.get(&number) {
            reasons.insert(0, stop.alarm.message.clone());
        } else if instances
            .iter()
            .all(|(_, instance)| matches!(instance.phase, Phase::Holding { end: Some(_), .. }))
        {
            let possible = self.possible_matches(&rule.shape, SHOWN, true);
            in_doubt = !possible.is_empty();
            let view = View { explaining: true, ..self.matcher.view() };
            reasons.extend(if in_doubt { possible } else { Inquiry { view, shape: &rule.shape }.reasons() });
        }
        let mut effects: Vec<_> =
            self.claims.keys().filter(|effect| self.claimants(effect).any(|rule| rule == number)).collect();
        effects.sort_by_key(|effect| (!self.failures.contains_key(*effect), *effect));
        for effect in effects.into_iter().take(SHOWN) {
            reasons.push(match self.failures.get(effect) {
                Some(reason) => format!("wants {effect}, which failed: {reason}"),
                None if self.announced.contains(effect) => format!("wants {effect}"),
                None => format!("{effect} is shut, as a rule that it depends on is stopped"),
            });
        }
        Ok(Why { rule: name.into(), kind: rule.kind, holds: self.holds(name), in_doubt, reasons })
    }

    /// The alarms that still stand, in order.
    pub fn alarms(&self) -> Vec<Alarm> {
        let refusals = self.refused.iter().filter_map(|key| match &self.instances.get(key)?.phase {
            Phase::Refused(alarm) => Some(Alarm::clone(alarm)),
            _ => None,
        });
        let of_matches =
            self.instances_of(RuleKind::Invariant).map(|(key, _)| self.breach_alarm(key)).chain(refusals);
        let mut alarms: Vec<_> =
            of_matches.chain(self.stopped.values().map(|stop| stop.alarm.clone())).collect();
        alarms.extend(self.failures.iter().flat_map(|(effect, reason)| self.failure_alarms(effect, reason)));
        alarms.sort_unstable();
        alarms
    }

    pub(super) fn breach_alarm(&self, key: &MatchKey) -> Alarm {
        let rule = self.rule(key).name.to_string();
        let verb = if self.matcher.certainty(key) == Some(false) { "may be" } else { "is" };
        Alarm {
            message: format!("`{rule}` {verb} broken at {}{}", self.describe(key), self.because(key)),
            rule,
            kind: AlarmKind::Breach,
        }
    }

    /// A match for people: `london/room-101 (ada, display)`.
    pub(super) fn describe(&self, key: &MatchKey) -> String {
        let written =
            key.ids().zip(&self.rule(key).shape.positions).filter(|(_, position)| position.class().is_some());
        super::shortfall::describe(self.graph(), written.map(|(id, _)| id))
    }

    fn number(&self, name: &str) -> Result<usize, UnknownRule> {
        let names = || self.program.rules().map(|(name, _)| name);
        let number = self.program.0.rules.iter().position(|rule| rule.name == name && !name.is_empty());
        number.ok_or_else(|| {
            let remedy = match nearest(name, names()) {
                Some(near) => format!("did you mean `{near}`?"),
                None if names().next().is_none() => "this agent has no rules".into(),
                None => format!("try {}", names().take(SHOWN).collect::<Vec<_>>().join(", ")),
            };
            UnknownRule(format!("there is no rule `{}`; {remedy}", name.escape_debug()))
        })
    }

    fn account(&self, key: &MatchKey, instance: &Instance) -> String {
        let (rule, view) = (self.rule(key), self.matcher.view());
        let left = |time: jiff::Timestamp| {
            let seconds = time.duration_since(self.now()).as_secs_f64().ceil();
            format!("{:#}", jiff::SignedDuration::from_secs(seconds as i64))
        };
        let mut parts = Vec::new();
        match &instance.phase {
            Phase::Refused(alarm) => return alarm.message.clone(),
            Phase::Waiting => {
                parts.extend(instance.timer.map(|due| format!("matches, and waits {} more", left(due))))
            }
            Phase::Holding { end: Some(end), .. } => {
                return format!("{}: no longer matches, and lingers {} more", self.describe(key), left(*end));
            }
            _ => {}
        }
        if self.matcher.certainty(key) == Some(false) {
            let waits: String = parts.iter().map(|part| format!("; it {part}")).collect();
            return format!("{}{}{waits}", self.describe(key), self.because(key));
        }
        for (position, slot) in rule.shape.positions.iter().zip(key.slots(view.graph)) {
            parts.extend(
                slot.into_iter()
                    .flat_map(|slot| position.counts.iter().map(move |count| (slot, count)))
                    .map(|(slot, count)| tally(view.index.below(slot, count.class), count)),
            );
        }
        parts.extend(rule.shape.conditions.iter().map(|condition| format!("`{}`", condition.text)));
        if let Phase::Holding { .. } = instance.phase {
            parts.extend(rule.rewrite.steps.iter().filter_map(|step| {
                let node = |at: &usize| view.graph.find(key.ids().nth(*at)?);
                let Step::Set { node: at, key, .. } = step else { return None };
                let node = node(at)?;
                let value = view.graph.get(node, *key).map_or_else(|| "none".into(), ToString::to_string);
                Some(format!(
                    "so {}.{} = {value}",
                    view.graph.name(node),
                    view.graph.controls().key_name(*key)
                ))
            }));
        }
        format!(
            "{}: {}",
            self.describe(key),
            if parts.is_empty() { "matches".into() } else { parts.join(", ") }
        )
    }
}
