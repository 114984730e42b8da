//! Takes note of doubts, and says which of them keep a match from being certain.

use std::collections::BTreeSet;

use bifrost_bigraph::{Key, NodeId};

use super::Engine;
use super::shortfall::describe_match;
use crate::matcher::{Flow, Halt, Mark, MatchKey, Slot, View};
use crate::rule::{Class, ClassId, Expr, Field, IN_DOUBT, MEMBER, Rule, Shape, UNACCOUNTED};
use crate::{Doubt, RuleKind};

/// Causes that are spelt out for one match.
const CAUSES: usize = 3;

impl Engine {
    /// Says why something is in doubt and since when, for alarms and `why` to quote. Call it before the
    /// [`observe`](Self::observe) that begins the doubt. It is forgotten when the doubt ends.
    pub fn set_cause(&mut self, doubt: Doubt, cause: String) {
        self.causes.insert(doubt, cause);
    }

    /// True if a count of the people in this node may be wrong: a place at, inside or around it is in doubt,
    /// or someone in it may have gone.
    pub fn in_doubt(&self, id: &str) -> bool {
        let (view, node) = (self.matcher.view(), self.graph().find(id));
        node.is_some()
            && [IN_DOUBT, UNACCOUNTED].iter().any(|class| view.index.overlaps(view.graph, node, *class))
    }

    /// One warning for each hold or react that would be in force somewhere, but for doubt.
    ///
    /// While anything is in doubt this may look at the whole graph, so call it for a report and not at each event.
    pub fn undecided(&self) -> Vec<String> {
        let view = self.matcher.view();
        let is_calm = !view.index.doubts_anyone() && !view.index.has_stale();
        let may_be_stalled = |rule: &&Rule| {
            !rule.shape.takes_possible && (!is_calm || rule.reads_clock && !view.clock.trusted)
        };
        let warning = |rule: &Rule| {
            let verb = if rule.kind == RuleKind::Hold { "hold" } else { "fire" };
            let found = self.possible_matches(&rule.shape, 1, false).pop()?;
            Some(format!("`{}` cannot be judged, and does not {verb}, at {found}", rule.name))
        };
        self.program.0.rules.iter().filter(may_be_stalled).filter_map(warning).collect()
    }

    pub(super) fn set_doubt(&mut self, doubt: &Doubt, begins: bool) {
        let (id, mark) = match doubt {
            Doubt::Place(id) => (id, Mark::Class(IN_DOUBT)),
            Doubt::Presence(id) => (id, Mark::Class(UNACCOUNTED)),
            Doubt::Reading(id, key) => match self.matcher.edit(|graph| graph.intern_key(key)) {
                Ok(key) => (id, Mark::Stale(key)),
                // No rule can test a key that the graph cannot have.
                Err(_) => return,
            },
        };
        if (self.matcher.view().index.marks(id, mark) > 0) != begins {
            self.matcher.mark(id, mark, begins);
        }
    }

    /// Whether the rule with this name has a match that only doubt keeps from being certain. It may search the whole graph.
    pub fn may_match(&self, rule: &str) -> bool {
        let rule = self.program.0.rules.iter().find(|it| it.name == rule);
        rule.is_some_and(|rule| !self.possible_matches(&rule.shape, 1, true).is_empty())
    }

    /// Up to `most` matches that are possible but not certain, each as its nodes and what is in doubt.
    pub(super) fn possible_matches(&self, shape: &Shape, most: usize, with_strangers: bool) -> Vec<String> {
        let (view, mut found) = (View { explaining: true, ..self.matcher.view() }, Vec::new());
        let _ = view.search_all(shape, &mut |slots| {
            let verdict = view.judge(shape, slots);
            let has_stranger =
                shape.positions.iter().zip(slots).any(|(at, slot)| at.stranger && slot.is_none());
            if verdict.holds && !verdict.certain && (with_strangers || !has_stranger) {
                found.push(format!(
                    "{}: {}",
                    describe_match(view.graph, shape, slots),
                    self.doubts(shape, slots)
                ));
            }
            if found.len() == most { Flow::Break(Halt::Enough) } else { Flow::Continue(()) }
        });
        found.sort_unstable();
        found
    }

    /// For the end of a sentence about a match: what is in doubt, or nothing if the match is certain.
    pub(super) fn because(&self, key: &MatchKey) -> String {
        let slots = self.matcher.slots(key).filter(|_| self.matcher.certainty(key) == Some(false));
        slots.map_or_else(String::new, |slots| format!(": {}", self.doubts(&self.rule(key).shape, slots)))
    }

    fn doubts(&self, shape: &Shape, slots: &[Slot]) -> String {
        let mut causes = Causes { engine: self, view: self.matcher.view(), found: BTreeSet::new() };
        causes.of_positions(shape, slots);
        causes.of_conditions(shape, slots);
        let more = causes.found.len().saturating_sub(CAUSES);
        let shown =
            causes.found.into_iter().take(CAUSES).chain((more > 0).then(|| format!("and {more} more")));
        shown.collect::<Vec<_>>().join("; ")
    }
}

struct Causes<'a> {
    engine: &'a Engine,
    view: View<'a>,
    found: BTreeSet<String>,
}

impl Causes<'_> {
    fn of_positions(&mut self, shape: &Shape, slots: &[Slot]) {
        for (position, slot) in shape.positions.iter().zip(slots.iter().copied()) {
            match (slot, position.class()) {
                (Some(node), Some(class)) => self.of_member(node, class),
                (None, Some(_)) => {
                    self.of_places(position.parent.and_then(|at| slots[at]), "a stranger may have come");
                    continue;
                }
                _ => {}
            }
            for count in &position.counts {
                if !self.view.satisfies(slot, count, false) {
                    let unseen = format!("{} cannot be ruled out", count.noun.many);
                    self.of_count(
                        slot,
                        count.class,
                        count.most.is_some() || count.least > self.view.tally(slot, count.class).1,
                        &unseen,
                    );
                }
            }
            if position.exact.is_some() && !self.view.is_certain(position, slot) {
                self.of_places(slot, "others may be in it");
                self.view.graph.children_of(slot).iter().for_each(|child| self.of_presence(*child));
            }
        }
    }

    fn of_conditions(&mut self, shape: &Shape, slots: &[Slot]) {
        for condition in &shape.conditions {
            if self.view.judge_some([condition].into_iter(), slots, false).certain {
                continue;
            }
            let unjudged = format!("`{}` cannot be judged", condition.text);
            condition.expr.walk(&mut |expr| match expr {
                Expr::Unknown => drop(self.found.insert("not every member is live".into())),
                Expr::Clock(_) if !self.view.clock.trusted => {
                    self.found.insert(format!("the clock is not trusted, so {unjudged}"));
                }
                Expr::Field(at, Field::Property(key)) if *at != MEMBER => {
                    slots[*at].into_iter().for_each(|node| self.of_reading(node, *key));
                }
                Expr::Geometry(_, nodes, _) => {
                    nodes.iter().filter_map(|at| slots[*at]).for_each(|node| self.of_readings(node));
                }
                Expr::Count(at, class, tests) => {
                    self.of_count(slots[*at], *class, true, &unjudged);
                    for node in self.members(slots[*at], *class) {
                        self.of_tests(node, tests);
                    }
                }
                _ => {}
            });
        }
    }

    fn of_count(&mut self, slot: Slot, class: ClassId, unseen_matter: bool, consequence: &str) {
        if unseen_matter {
            self.of_places(slot, consequence);
        }
        self.members(slot, class).into_iter().for_each(|node| self.of_member(node, class));
    }

    fn of_member(&mut self, node: NodeId, class: ClassId) {
        if let Class::Nodes { tests, .. } = &self.view.program.classes[class as usize] {
            self.of_presence(node);
            self.of_tests(node, tests);
        }
    }

    fn of_presence(&mut self, person: NodeId) {
        let View { program, graph, index, .. } = self.view;
        if index.is_member(person, UNACCOUNTED) {
            let cause = self.cause(&Doubt::Presence(graph.id(person).into()));
            self.found.insert(format!("{} may have gone{cause}", graph.name(person)));
        } else if index.may_have_gone(program, graph, person) {
            self.of_places(Some(person), "those on record may have gone");
        }
    }

    fn of_tests(&mut self, node: NodeId, tests: &[Expr]) {
        for test in tests {
            test.walk(&mut |expr| {
                if let Expr::Field(MEMBER, Field::Property(key)) = expr {
                    self.of_reading(node, *key);
                }
            });
        }
    }

    fn of_readings(&mut self, node: NodeId) {
        let keys = bifrost_bigraph::geometry::PROPERTIES.iter();
        let controls = self.view.graph.controls();
        keys.filter_map(|key| controls.key(key)).for_each(|key| self.of_reading(node, key));
    }

    fn of_reading(&mut self, node: NodeId, key: Key) {
        let graph = self.view.graph;
        if self.view.index.is_stale(graph, node, key) {
            let key = graph.controls().key_name(key);
            let cause = self.cause(&Doubt::Reading(graph.id(node).into(), key.into()));
            self.found.insert(format!("{}.{key} is not known{cause}", graph.name(node)));
        }
    }

    /// The places in doubt that are at, inside or around the slot.
    fn of_places(&mut self, slot: Slot, consequence: &str) {
        let View { program, graph, index, .. } = self.view;
        for place in index.members(IN_DOUBT).iter().copied() {
            let related =
                |node| node == place || graph.is_inside(node, place) || graph.is_inside(place, node);
            if slot.map_or_else(|| !index.is_beyond(program, graph, Some(place)), related) {
                let cause = self.cause(&Doubt::Place(graph.id(place).into()));
                self.found.insert(format!("{} is in doubt{cause}, so {consequence}", graph.path(place)));
            }
        }
    }

    fn members(&self, slot: Slot, class: ClassId) -> Vec<NodeId> {
        let mut members = Vec::new();
        let _ = self.view.descend(slot, class, &mut |node| {
            members.push(node);
            Flow::Continue(())
        });
        members
    }

    fn cause(&self, doubt: &Doubt) -> String {
        self.engine.causes.get(doubt).map_or_else(String::new, |cause| format!(" ({cause})"))
    }
}
