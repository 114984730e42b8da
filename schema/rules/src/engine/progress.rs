//! Carries waits and lingers over to an engine with a new program or graph.

use std::sync::Arc;

use bifrost_bigraph::Edit;
use jiff::Timestamp;
use rustc_hash::FxHashMap;
use smol_str::SmolStr;

use super::Engine;
use super::edits::Origin;
use super::rewrite::{Applied, Inputs};
use super::state::{Instance, Phase};
use crate::matcher::MatchKey;
use crate::rule::Rule;
use crate::{Action, Lifetime, Program, RuleKind};

/// How far each hold has got. It is not stored: after a restart, nobody knows whether a match lasted.
#[derive(Clone, Debug, Default)]
pub struct Progress {
    /// The program whose rules the keys number.
    program: Option<Program>,
    holds: Vec<(MatchKey, Stage)>,
}

#[derive(Clone, Debug)]
enum Stage {
    /// Its wait ends, or ended, at `due`. If it has begun, `read` is when it read the clock.
    Matching {
        due: Timestamp,
        read: Option<Timestamp>,
    },
    Lingering(Box<Linger>),
}

/// A hold whose match is over cannot be worked out again, so this is all that it did, by ids and names.
#[derive(Clone, Debug)]
struct Linger {
    end: Timestamp,
    place: SmolStr,
    actions: Box<[Action]>,
    created: Vec<(SmolStr, Vec<Edit>)>,
    written: Vec<Edit>,
    hidden: Vec<SmolStr>,
}

impl Engine {
    /// What to give in [`Restart::progress`](crate::Restart::progress), so that each hold whose rule has not
    /// changed goes on where it is.
    pub fn progress(&self) -> Progress {
        let stage = |key: &MatchKey, instance: &Instance| {
            let rule = self.rule(key);
            let (due, read) = match &instance.phase {
                Phase::Holding { applied, end: Some(end) } => {
                    return Some(Stage::Lingering(self.linger(key, applied, *end).into()));
                }
                Phase::Holding { applied, .. } => (self.now(), applied.read.as_ref().map(|read| read.1)),
                _ => (instance.timer.unwrap_or(self.now()), None),
            };
            (rule.kind == RuleKind::Hold && (!rule.wait.is_zero() || read.is_some()))
                .then_some(Stage::Matching { due, read })
        };
        let holds = self.instances.iter().filter_map(|(key, it)| Some((key.clone(), stage(key, it)?)));
        let mut holds: Vec<_> = holds.collect();
        holds.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Progress { program: Some(self.program.clone()), holds }
    }

    pub(super) fn resume_holds(&mut self, progress: &Progress) {
        let Some(before) = &progress.program else { return };
        let program = self.program.0.clone();
        let numbers: FxHashMap<_, _> = program.rules.iter().map(|rule| &rule.name).zip(0..).collect();
        for (key, stage) in &progress.holds {
            let old = &before.0.rules[key.rule()];
            let unchanged = |number: &&usize| is_unchanged(old, &program.rules[**number]);
            let Some(number) = numbers.get(&old.name).filter(unchanged) else { continue };
            let key = MatchKey::new(*number, key.ids());
            match stage {
                Stage::Matching { due, read } => {
                    self.resumed.extend(read.map(|read| (key.clone(), read)));
                    self.put(&key, Some(Instance { timer: Some(*due), ..Phase::Waiting.into() }));
                    self.matcher.news().push(key);
                }
                Stage::Lingering(linger) => self.resume_linger(key, linger),
            }
        }
    }

    fn linger(&self, key: &MatchKey, applied: &Applied, end: Timestamp) -> Linger {
        let graph = self.graph();
        let created = |id: &SmolStr| Some((id.clone(), self.rebuilding(graph.find(id)?).collect()));
        let written = applied.cells.iter().filter_map(|(node, cell)| {
            let mut layers = self.layers.of(*node).iter();
            let (_, content) = layers.find(|(layer, _)| layer.1 == *cell && layer.3.as_ref() == Some(key))?;
            Some(content.clone().edit(graph, *node))
        });
        Linger {
            end,
            place: applied.place.clone(),
            actions: applied.actions(self.rule(key)).into(),
            created: applied.created.iter().filter_map(created).collect(),
            written: written.collect(),
            hidden: applied.hidden.iter().filter_map(|hidden| hidden.top().cloned()).collect(),
        }
    }

    /// What the new graph cannot take is left out. With its place gone, the hold is over.
    fn resume_linger(&mut self, key: MatchKey, linger: &Linger) {
        let Linger { end, place, actions, created, written, hidden } = linger;
        if !place.is_empty() && self.graph().find(place).is_none() {
            return;
        }
        let mut applied =
            Applied { place: place.clone(), filled: Some(actions.clone()), ..Applied::default() };
        // If the match comes back, these empty inputs differ from the real ones, and the hold is made afresh.
        applied.read = self.rule(&key).follows.then(|| Box::new((Inputs::default(), self.now())));
        for (id, edits) in created {
            self.apply_where_possible(edits, Lifetime::Observed);
            if let Some(node) = self.graph().find(id) {
                self.origins.put(node, Some(Origin::Derived(key.clone())));
                applied.created.push(id.clone());
            }
        }
        for edit in written {
            let Ok((node, Some(content))) = self.target(edit) else { continue };
            let (point, cell) = (self.point(), content.cell());
            match self.lay(node, content, &key) {
                Ok(()) => applied.cells.push((node, cell)),
                Err(_) => self.roll_back(point),
            }
        }
        for id in hidden {
            let (point, cells) = (self.point(), applied.cells.len());
            if self.graph().find(id).is_some_and(|top| self.hide(top, &key, &mut applied).is_err()) {
                self.roll_back(point);
                applied.cells.truncate(cells);
            }
        }
        self.claim_all(key.rule(), actions, place, true);
        let phase = Phase::Holding { applied: Arc::new(applied), end: Some(*end) };
        self.put(&key, Some(Instance { timer: Some(*end), ..phase.into() }));
        self.agenda.review_last(key);
    }
}

/// A constant can change a rule's timers and effects while its text stays the same.
fn is_unchanged(old: &Rule, new: &Rule) -> bool {
    old.is_same_as(new)
        && (&old.text, old.kind, old.wait, old.linger, &old.actions)
            == (&new.text, new.kind, new.wait, new.linger, &new.actions)
}
