//! How many people, and how many places, it takes to try every count and test of the rules.

use std::collections::BTreeSet;

use bifrost_bigraph::{NodeSpec, Value};

use super::Survey;
use super::subject::{Subject, expressions, is_a, is_created, is_of, is_people, is_written};
use crate::RuleKind;
use crate::operator::Operator;
use crate::rule::{Class, ClassId, Expr, Field, Rule};

/// What one rule can tell apart.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// The rule's kind.
    pub kind: RuleKind,
    /// With more people than this in one place, none of its counts and tests comes out differently.
    pub people: usize,
    /// How many different places it can look at in one match.
    pub places: usize,
}

impl Survey {
    /// The size of each rule. With `like`, only those people are counted who could be like this one.
    pub fn sizes(&self, like: Option<&NodeSpec>) -> Vec<Size> {
        let program = &*self.program.0;
        let like = like.and_then(|person| Subject::new(program, person));
        let is_counted =
            |class| is_people(program, class) && like.as_ref().is_none_or(|it| it.could_be(class, false));
        let size = |rule: &Rule| {
            let people = total(self.needs(rule).into_iter().filter(|(class, _)| is_counted(*class)));
            Size { kind: rule.kind, people, places: self.places(rule) }
        };
        self.rules().map(size).collect()
    }

    fn places(&self, rule: &Rule) -> usize {
        let program = &*self.program.0;
        let positions = &rule.shape.positions;
        let written = |wanted: &dyn Fn(ClassId) -> bool| {
            positions.iter().filter(|it| it.class().is_some_and(wanted)).count()
        };
        let places = written(&|class| is_of(program, class, "Place"));
        if self.is_within_one_room(rule) {
            return places;
        }
        // Two people, or two locks that rules have opened, may be in two rooms though the pattern names none.
        let marked = total(self.needs(rule).into_iter().filter(|(class, _)| self.is_marked(*class)));
        let regions = positions.iter().filter(|position| position.parent.is_none()).count();
        places.max(marked).max(regions).max(written(&|class| is_people(program, class)))
    }

    /// Whether rules decide which nodes are in a class, other than one of people.
    fn is_marked(&self, class: ClassId) -> bool {
        let program = &*self.program.0;
        let Class::Nodes { control, tests, far, .. } = &program.classes[class as usize] else { return false };
        // What changes a far node's properties is in another agent's rules.
        let changes = |expr: &Expr| matches!(expr, Expr::Field(_, Field::Property(key)) if *far || is_written(program, *key));
        !is_people(program, class)
            && (is_created(program, *control) || tests.iter().any(|test| test.has(changes)))
    }

    /// True if the whole pattern is inside a place, and no place of that control has places in it.
    fn is_within_one_room(&self, rule: &Rule) -> bool {
        let program = &*self.program.0;
        let mut tops = rule.shape.positions.iter().filter(|position| position.parent.is_none());
        let (Some(top), None) = (tops.next().and_then(|top| top.class()), tops.next()) else { return false };
        let is_place = |node: &&NodeSpec| {
            Subject::new(program, node).is_some_and(|it| is_a(program, it.control, "Place"))
        };
        let parents: BTreeSet<_> =
            self.nodes.iter().filter(is_place).filter_map(|node| node.parent.as_ref()).collect();
        let is_top = |node: &NodeSpec| Subject::new(program, node).is_some_and(|it| it.could_be(top, true));
        is_of(program, top, "Place")
            && !self.nodes.iter().any(|node| parents.contains(&node.id) && is_top(node))
    }

    /// Each class that the rule looks for or counts, with the most of its nodes that make a difference.
    fn needs(&self, rule: &Rule) -> Vec<(ClassId, usize)> {
        let mut needs = Vec::new();
        for position in &rule.shape.positions {
            needs.extend(position.class().map(|class| (class, 1)));
            let edge = |most: Option<u32>| most.map_or(0, |most| most as usize + 1);
            needs.extend(position.counts.iter().map(|it| (it.class, edge(it.most).max(it.least as usize))));
        }
        for (index, whole) in expressions(rule).enumerate() {
            // A count that is written to a property may meet any number of any rule later.
            let later = if index < rule.shape.conditions.len() { 0 } else { self.largest_anywhere() };
            whole.walk(&mut |expr| {
                if let Expr::Count(_, class, _) = expr {
                    needs.push((*class, self.magnitude(whole).saturating_add(later)));
                }
            });
        }
        needs
    }

    /// A bound on the number at which a count in this expression could still change its value.
    fn magnitude(&self, expr: &Expr) -> usize {
        let whole = |value: &Value| {
            let items = value.as_list().unwrap_or(std::slice::from_ref(value));
            items
                .iter()
                .filter_map(Value::as_f64)
                .map(|number| number.abs().ceil() as usize)
                .max()
                .unwrap_or(0)
        };
        match expr {
            Expr::Constant(value) => value.as_ref().map_or(0, whole),
            Expr::Field(_, field @ Field::Property(_)) => {
                let nodes = self.nodes.iter().filter_map(|node| Subject::new(&self.program.0, node));
                nodes.filter_map(|node| node.field(*field)?).map(|value| whole(&value)).max().unwrap_or(0)
            }
            Expr::Count(..) => 1,
            Expr::Binary(operator, parts) => {
                let [a, b] = [&parts[0], &parts[1]].map(|part| self.magnitude(part));
                match operator {
                    Operator::And | Operator::Or => a.max(b),
                    Operator::Multiply | Operator::Divide | Operator::Remainder => {
                        a.max(1).saturating_mul(b.max(1)).saturating_mul(2)
                    }
                    _ => a.saturating_add(b),
                }
            }
            Expr::Call(_, parts) => parts.iter().map(|part| self.magnitude(part)).max().unwrap_or(0),
            _ => 0,
        }
    }

    fn largest_anywhere(&self) -> usize {
        let tests = self.classes.iter().flat_map(|class| match &self.program.0.classes[*class as usize] {
            Class::Nodes { tests, .. } => &tests[..],
            _ => &[],
        });
        self.rules().flat_map(expressions).chain(tests).map(|expr| self.magnitude(expr)).max().unwrap_or(0)
    }
}

fn total(needs: impl Iterator<Item = (ClassId, usize)>) -> usize {
    needs.fold(0, |sum, (_, need)| sum.saturating_add(need))
}
