//! One event as a transaction. It is tried, and if need be rolled back and tried without the rules at fault.

use std::collections::BTreeSet;

use bifrost_bigraph::Error;
use jiff::{SignedDuration, Timestamp};

use super::Engine;
use super::settle::{Breach, Trouble};
use super::state::{Instance, Phase, Point};
use crate::compile::Reach;
use crate::matcher::{Halt, MatchKey};
use crate::{Alarm, AlarmKind, Lifetime, Outcome, Rejected, RuleKind, limits};

/// How long a stopped rule rests before an event may try it again.
const REST: SignedDuration = SignedDuration::from_mins(1);
/// Up to this many deadlines, passed by no more than this, are each judged at their own time.
const VISITS: usize = 16;
const LATE: SignedDuration = SignedDuration::from_mins(1);
/// After this many stops in one event, every rule with a share in the work is stopped at once.
const PATIENCE: usize = 4;

#[derive(Clone)]
pub(super) struct Stop {
    pub alarm: Alarm,
    since: Timestamp,
}

impl Engine {
    /// Makes a change and lets the rules settle. Only a declared change can be rejected for a breach.
    pub(super) fn transact(
        &mut self,
        lifetime: Lifetime,
        change: &dyn Fn(&mut Self) -> Result<(), Error>,
    ) -> Result<(), Rejected> {
        self.vetoes.clear();
        let (mut stops, mut granted) = (0, false);
        loop {
            let (point, nodes) = (self.point(), self.graph().len());
            if let Err(error) = change(self) {
                return Err(self.reject(point, error.into()));
            }
            if !std::mem::replace(&mut granted, true) {
                self.matcher.grant(nodes.max(self.graph().len()));
            }
            match self.settle() {
                Err(trouble) => {
                    self.start_over(point);
                    let submitted = self.submitted_suspects(&trouble);
                    stops += usize::from(submitted.is_empty());
                    self.stop(trouble, submitted, stops > PATIENCE);
                    granted = false;
                }
                // A program's rule must not be able to get another's edit rejected.
                Ok(breaches) if self.veto(&breaches, true) => self.start_over(point),
                Ok(breaches) if lifetime == Lifetime::Declared && !breaches.is_empty() => {
                    let key = &breaches[0].0;
                    let invariant = self.rule(key).name.to_string();
                    let message = format!(
                        "this {} at {}{}",
                        self.would_break(key),
                        self.describe(key),
                        self.because(key)
                    );
                    return Err(self.reject(point, Rejected::Breach { invariant, message }));
                }
                Ok(breaches) if self.veto(&breaches, false) => self.start_over(point),
                Ok(breaches) => {
                    for (key, _) in breaches {
                        self.outcome.alarms.push(self.breach_alarm(&key));
                    }
                    self.agenda.heard.clear();
                    self.commit(point);
                    return Ok(());
                }
            }
        }
    }

    /// A change that cannot fail, and so cannot be rejected.
    pub(super) fn impose(&mut self, change: &dyn Fn(&mut Self)) {
        let observed = self.transact(Lifetime::Observed, &|engine| {
            change(engine);
            Ok(())
        });
        debug_assert!(observed.is_ok());
    }

    /// Moves the clock, and does what has fallen due.
    pub(super) fn catch_up(&mut self, now: Timestamp) {
        // A real agent always wakes a little late, and would never see the instant of `time = 07:00`.
        for _ in 0..VISITS {
            let just_passed =
                |due: &Timestamp| self.now() < *due && *due < now && now.duration_since(*due) <= LATE;
            let Some(deadline) = self.deadline().filter(just_passed) else { break };
            self.jump(deadline);
        }
        self.jump(now);
    }

    fn jump(&mut self, now: Timestamp) {
        let step = now.duration_since(self.now());
        self.matcher.clock.set(now, &self.program.0.zone);
        if step.is_negative() {
            self.rejudge_clock();
            self.impose(&|engine| engine.shift_timers(step));
        }
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.impose(&|engine| {
                let due = engine.timers.iter().take_while(|(timer, _)| *timer <= now);
                engine.matcher.news().extend(due.map(|(_, key)| key.clone()));
            });
        }
    }

    pub(super) fn deadline(&self) -> Option<Timestamp> {
        self.timers.first().map(|(timer, _)| *timer).into_iter().chain(self.matcher.next_deadline()).min()
    }

    /// Has every guard that reads the clock judged afresh.
    pub(super) fn rejudge_clock(&mut self) {
        for (number, _) in self.program.0.rules.iter().enumerate().filter(|(_, rule)| rule.reads_clock) {
            self.matcher.rescan(number);
            self.matcher.news().extend(self.instances.of_rule(number).map(|(key, _)| key.clone()));
        }
    }

    /// Gives refused holds and rested rules another chance, and reports.
    pub(super) fn conclude(&mut self) -> Outcome {
        let holds = self.refused.iter().filter(|key| self.rule(key).kind == RuleKind::Hold);
        let holds: Vec<MatchKey> = holds.cloned().collect();
        if !holds.is_empty() {
            self.retrying = true;
            self.impose(&|engine| engine.matcher.news().extend_from_slice(&holds));
            self.retrying = false;
        }
        // A rule that still loops takes a while to show it, and a withdrawal must not wait for that.
        if !self.stopped.is_empty() && self.unannounced.is_empty() {
            self.resume();
        }
        self.announce()
    }

    /// A wait or a linger lasts as long as it says, even if the clock is set back.
    fn shift_timers(&mut self, step: SignedDuration) {
        let shift = |time: Option<Timestamp>| time.map(|time| time.checked_add(step).unwrap_or(time));
        for (_, key) in self.timers.clone() {
            let Some(Instance { mut phase, timer, watched }) = self.instances.get(&key).cloned() else {
                continue;
            };
            if let Phase::Holding { end, .. } = &mut phase {
                *end = shift(*end);
            }
            self.put(&key, Some(Instance { phase, timer: shift(timer), watched }));
            self.matcher.news().push(key);
        }
    }

    fn start_over(&mut self, point: Point) {
        self.roll_back(point);
        self.matcher.news().append(&mut self.agenda.heard);
    }

    fn reject(&mut self, point: Point, rejected: Rejected) -> Rejected {
        self.start_over(point);
        self.impose(&|_| {});
        rejected
    }

    /// Bars the rewrites that brought breaches about. Says whether there were any.
    fn veto(&mut self, breaches: &[Breach], submitted_only: bool) -> bool {
        let before = self.vetoes.len();
        let rules = &self.program.0.rules;
        for (breach, rewrite) in breaches {
            if let Some(rewrite) =
                rewrite.as_ref().filter(|it| !submitted_only || rules[it.rule()].submission.is_some())
            {
                let why = self.would_break(breach) + &self.because(breach);
                self.vetoes.insert(rewrite.clone(), why);
            }
        }
        self.vetoes.len() > before
    }

    fn would_break(&self, breach: &MatchKey) -> String {
        let verb = if self.matcher.certainty(breach) == Some(false) { "may" } else { "would" };
        format!("{verb} break `{}`", self.rule(breach).name)
    }

    /// The submitted rules to stop. The site's are stopped only if they fail with none of these at work.
    fn submitted_suspects(&self, trouble: &Trouble) -> Vec<usize> {
        let rules = &self.program.0.rules;
        let running = |rule: &usize| rules[*rule].submission.is_some() && !self.stopped.contains_key(rule);
        let blamed = match trouble {
            Trouble::Loop(rules) => rules.as_slice(),
            Trouble::Limit(rule, _) => std::slice::from_ref(rule),
        };
        if blamed.iter().any(running) {
            return blamed.iter().copied().filter(running).collect();
        }
        (0..rules.len()).filter(running).filter(|rule| self.matcher.spent[*rule] > 0).collect()
    }

    fn stop(&mut self, trouble: Trouble, submitted: Vec<usize>, sweep: bool) {
        let (program, nodes) = (self.program.0.clone(), self.graph().len());
        let (mut rules, why) = match trouble {
            Trouble::Loop(rules) => {
                let names: Vec<_> =
                    rules.iter().map(|rule| format!("`{}`", program.rules[*rule].name)).collect();
                let others = if rules.len() == 1 { "itself" } else { "each other" };
                (rules, format!("{} would set {others} off without end", names.join(" and ")))
            }
            Trouble::Limit(rule, Halt::Matches) => (
                vec![rule],
                format!("the rules have more than {} matches, and it has the most", limits::matches(nodes)),
            ),
            Trouble::Limit(rule, _) => {
                (vec![rule], format!("it took more than {} steps for one event", limits::work(nodes)))
            }
        };
        let mut blamed = rules.len();
        if !submitted.is_empty() {
            blamed = submitted.iter().filter(|rule| rules.contains(rule)).count();
            rules = submitted;
        } else if sweep || rules.iter().all(|rule| self.stopped.contains_key(rule)) {
            // Blame that falls only on rules already stopped would change nothing, and this would never end.
            rules.extend((0..program.rules.len()).filter(|rule| self.matcher.spent[*rule] > 0));
        }
        for (index, number) in rules.into_iter().enumerate() {
            if self.stopped.contains_key(&number) {
                continue;
            }
            let rule = program.rules[number].name.to_string();
            let why = if index < blamed { &why } else { "too many rules passed their limits in one event" };
            let alarm =
                Alarm { message: format!("`{rule}` is stopped: {why}"), rule, kind: AlarmKind::Stopped };
            self.outcome.alarms.push(alarm.clone());
            self.stopped.insert(number, Stop { alarm, since: self.now() });
            self.switch(number, true);
        }
        self.reconsider_apertures();
    }

    fn resume(&mut self) {
        let now = self.now();
        let rested = self.stopped.extract_if(.., |_, stop| now.duration_since(stop.since).abs() >= REST);
        let rested: Vec<(usize, Stop)> = rested.collect();
        if rested.is_empty() {
            return;
        }
        rested.iter().for_each(|(rule, _)| self.switch(*rule, false));
        self.reconsider_apertures();
        self.impose(&|_| {});
        let is_old = |alarm: &Alarm| {
            rested.iter().any(|(_, stop)| (&stop.alarm.rule, stop.alarm.kind) == (&alarm.rule, alarm.kind))
        };
        self.outcome.alarms.retain(|alarm| !is_old(alarm));
    }

    fn switch(&mut self, rule: usize, off: bool) {
        self.matcher.disable(rule, off);
        self.matcher.news().extend(self.instances.of_rule(rule).map(|(key, _)| key.clone()));
    }

    pub(super) fn reconsider_apertures(&mut self) {
        self.unjudged = self.unjudged_rules();
        self.unannounced.extend(self.claims.keys().filter(|effect| effect.action.is_aperture()).cloned());
    }

    /// Rules that cannot be judged: the stopped ones, those that read what they write, and so on.
    /// Without an invariant, nothing is known to be safe.
    fn unjudged_rules(&self) -> BTreeSet<usize> {
        let program = &self.program.0;
        let mut unjudged: BTreeSet<usize> = self.stopped.keys().copied().collect();
        if unjudged.iter().any(|rule| program.rules[*rule].kind == RuleKind::Invariant) {
            return (0..program.rules.len()).collect();
        }
        let reaches: Vec<_> =
            program.rules.iter().map(|rule| Reach::of(rule, &program.classes, &program.controls)).collect();
        let mut writers: Vec<usize> = unjudged.iter().copied().collect();
        while let Some(writer) = writers.pop() {
            let reads =
                |rule: &usize| reaches[*rule].is_changed_by(&program.rules[writer], &program.controls);
            writers.extend((0..reaches.len()).filter(reads).filter(|rule| unjudged.insert(*rule)));
        }
        unjudged
    }
}
