//! Runs rules, one rewrite at a time and in a fixed order, until none is ready.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use super::Engine;
use super::rewrite::Applied;
use super::state::Phase;
use crate::matcher::{Halt, MatchKey, Slot};
use crate::rule::Rule;
use crate::{Alarm, AlarmKind, RuleKind, limits};

/// Holds that may have ended go before every rule that may begin.
const REVIEW: u32 = 0;
/// A linger from an earlier engine is reviewed last, once the other holds have remade what it depends on.
const LATE_REVIEW: u32 = u32::MAX;

/// What a turn did to the graph or the effects.
#[derive(PartialEq)]
pub(super) enum Did {
    Nothing,
    Rewrite,
    Withdrawal,
}

/// Why the rules did not settle.
pub(super) enum Trouble {
    /// These rules set each other off.
    Loop(Vec<usize>),
    Limit(usize, Halt),
}

/// An invariant's new match, and the rewrite that brought it about, if one did.
pub(super) type Breach = (MatchKey, Option<MatchKey>);

/// It is empty between events, and kept for its allocations.
#[derive(Clone, Default)]
pub(super) struct Agenda {
    /// Rank, match, and the link that caused it.
    turns: BinaryHeap<Reverse<(u32, MatchKey, Option<u32>)>>,
    chain: Vec<Link>,
    /// Reacts whose matches may have ended.
    ended: Vec<MatchKey>,
    suspects: Vec<Breach>,
    /// Every match that there was news of. After a rollback, each must be looked at again.
    pub heard: Vec<MatchKey>,
}

/// A turn that changed something.
#[derive(Clone, Copy)]
struct Link {
    rule: usize,
    cause: Option<u32>,
    depth: u32,
}

impl Agenda {
    pub fn review_last(&mut self, key: MatchKey) {
        self.turns.push(Reverse((LATE_REVIEW, key, None)));
    }

    /// The rules that come up again and again among the causes of the newest change.
    fn looping(&self) -> Vec<usize> {
        let causes = std::iter::successors(self.chain.last(), |link| self.chain.get(link.cause? as usize));
        let mut rules: Vec<usize> = causes.map(|link| link.rule).collect();
        rules.sort_unstable();
        rules.chunk_by(|a, b| a == b).filter(|run| run.len() >= 3).map(|run| run[0]).collect()
    }
}

impl Engine {
    /// Returns the breaches that are new, which it has recorded as standing.
    pub(super) fn settle(&mut self) -> Result<Vec<Breach>, Trouble> {
        let settled = self.take_turns();
        let agenda = &mut self.agenda;
        agenda.turns.clear();
        agenda.chain.clear();
        self.interrupted.clear();
        self.resumed.clear();
        if settled.is_err() {
            agenda.ended.clear();
            agenda.suspects.clear();
        }
        self.forget_ended();
        settled.map(|()| self.record_breaches())
    }

    fn take_turns(&mut self) -> Result<(), Trouble> {
        let program = self.program.0.clone();
        self.gather_news(None, None)?;
        while let Some(Reverse((rank, key, cause))) = self.agenda.turns.pop() {
            let (number, rule) = (key.rule(), &program.rules[key.rule()]);
            // The withdrawals of a stopped rule are free, or the event might never get done.
            if !self.stopped.contains_key(&number) {
                self.matcher.spend(number, 1).map_err(|limit| self.trouble(limit))?;
            }
            let point = rule.submission.is_some().then(|| self.point());
            let did = match rule.kind {
                RuleKind::Hold if matches!(rank, REVIEW | LATE_REVIEW) => self.review_hold(rule, &key),
                RuleKind::Hold => self.start_hold(rule, &key),
                _ => {
                    self.forget_ended();
                    self.fire(rule, &key)
                }
            };
            if did == Did::Nothing {
                continue;
            }
            if let Some(point) = point {
                self.attribute(point, number, did == Did::Withdrawal);
            }
            let depth = cause.map_or(0, |cause| self.agenda.chain[cause as usize].depth) + 1;
            self.agenda.chain.push(Link { rule: number, cause, depth });
            if depth > limits::CHAIN {
                let rules = self.agenda.looping();
                return Err(Trouble::Loop(if rules.is_empty() { vec![number] } else { rules }));
            }
            self.gather_news(
                Some(self.agenda.chain.len() as u32 - 1),
                (did == Did::Rewrite).then_some(&key),
            )?;
        }
        Ok(())
    }

    fn gather_news(&mut self, cause: Option<u32>, rewrite: Option<&MatchKey>) -> Result<(), Trouble> {
        self.matcher.refresh().map_err(|limit| self.trouble(limit))?;
        while let Some(key) = self.matcher.news().pop() {
            let rule = &self.program.0.rules[key.rule()];
            let phase = self.instances.get(&key).map(|instance| &instance.phase);
            let matches = self.matcher.slots(&key).is_some();
            let mut turn = |rank| self.agenda.turns.push(Reverse((rank, key.clone(), cause)));
            match (rule.kind, phase, matches) {
                (RuleKind::Invariant, ..) => self.agenda.suspects.push((key.clone(), rewrite.cloned())),
                (RuleKind::React, Some(_), false) => self.agenda.ended.push(key.clone()),
                (RuleKind::Hold, Some(Phase::Holding { .. }), _) | (RuleKind::Hold, Some(_), false) => {
                    turn(REVIEW)
                }
                (_, _, true) => turn(rule.rank),
                (_, _, false) => {}
            }
            self.agenda.heard.push(key);
        }
        Ok(())
    }

    fn trouble(&self, (rule, halt): (usize, Halt)) -> Trouble {
        let spent = &self.matcher.spent;
        let busiest = (0..spent.len()).max_by_key(|rule| spent[*rule]).filter(|_| halt == Halt::Work);
        match self.agenda.looping() {
            rules if rules.is_empty() => Trouble::Limit(busiest.unwrap_or(rule), halt),
            rules => Trouble::Loop(rules),
        }
    }

    /// This waits for the holds to settle, so that a match that only flickers between them does not begin anew.
    fn forget_ended(&mut self) {
        while let Some(key) = self.agenda.ended.pop() {
            if self.matcher.slots(&key).is_none() && !self.stopped.contains_key(&key.rule()) {
                self.put(&key, None);
            }
        }
    }

    fn record_breaches(&mut self) -> Vec<Breach> {
        let mut breaches = Vec::new();
        // Newest first: the rewrite to blame is the last one after which the match began.
        while let Some((key, rewrite)) = self.agenda.suspects.pop() {
            let known =
                self.instances.get(&key).map(|it| matches!(it.phase, Phase::Breach { certain: true }));
            let found = self.matcher.certainty(&key);
            if found != known {
                self.put(&key, found.map(|certain| Phase::Breach { certain }.into()));
            }
            // A breach that was only possible is new again when it becomes certain.
            if found > known {
                breaches.push((key, rewrite));
            }
        }
        breaches.sort_unstable();
        breaches
    }

    /// Makes a rewrite whole, or else refuses it.
    pub(super) fn attempt(&mut self, rule: &Rule, key: &MatchKey, slots: &[Slot]) -> Option<Applied> {
        let why = match self.vetoes.get(key) {
            Some(why) => format!("was refused, as it {why}"),
            None if let Some(what) = self.overreach(rule, slots) => {
                format!("was refused, as it would {what}")
            }
            None => {
                let point = self.point();
                let error = match self.rewrite(rule, key, slots) {
                    Ok(applied) => return Some(applied),
                    Err(error) => error,
                };
                self.roll_back(point);
                format!("was refused: {error}")
            }
        };
        self.refuse(key, AlarmKind::Refused, &why);
        None
    }

    pub(super) fn refuse(&mut self, key: &MatchKey, kind: AlarmKind, why: &str) {
        let rule = self.rule(key).name.to_string();
        let alarm = Alarm { message: format!("`{rule}` at {} {why}", self.describe(key)), rule, kind };
        if !matches!(self.instances.get(key).map(|instance| &instance.phase), Some(Phase::Refused(old)) if **old == alarm)
        {
            self.outcome.alarms.push(alarm.clone());
            self.put(key, Some(Phase::Refused(Arc::new(alarm)).into()));
        }
    }
}
