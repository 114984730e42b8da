//! Works out how a rule is to be searched for, and what its matches depend on.

use bifrost_bigraph::Controls;

use super::Reach;
use crate::RuleKind;
use crate::operator::Function;
use crate::rule::{Class, ClassId, Condition, Expr, Hand, Position, Role, Rule, Shape, Step};

pub(super) fn finish(rule: &mut Rule, classes: &[Class], controls: &Controls) {
    let positions = &rule.shape.positions;
    rule.shape.plans = (0..positions.len()).map(|first| plan(positions, first)).collect();
    if rule.rewrite.values.iter().any(Expr::reads_clock) {
        // A time that cannot be trusted must not be written down either.
        let expr = Expr::Call(Function::IsSet, vec![Expr::Clock(Hand::Now)]);
        rule.shape.conditions.push(Condition { expr, text: "now".into(), absence: None });
    }
    rule.reads_clock = rule.shape.conditions.iter().any(|condition| condition.expr.reads_clock());
    rule.needs_staff = needed(&rule.shape).any(|class| classes[class as usize].admits_people(true, controls));
    for at in 0..rule.shape.positions.len() {
        rule.shape.positions[at].stranger = suits_a_stranger(rule, at, classes, controls);
    }
    if rule.kind == RuleKind::Hold {
        let rewrite = &rule.rewrite;
        let reads = rewrite.values.iter().any(|value| !matches!(value, Expr::Constant(_)));
        let borrows = !(rewrite.parents.is_empty() && rewrite.links.is_empty() && rewrite.sites.is_empty());
        rule.follows = reads || borrows || rule.wanderer(classes, controls).is_some();
        rule.sees_itself = Reach::of(rule, classes, controls).is_changed_by(rule, controls);
    }
}

/// The classes of which a match needs members.
fn needed(shape: &Shape) -> impl Iterator<Item = ClassId> {
    let counts = shape.positions.iter().flat_map(|position| &position.counts);
    let mut classes: Vec<_> = counts.filter(|count| count.least > 0).map(|count| count.class).collect();
    for condition in &shape.conditions {
        condition.expr.walk(&mut |expr| {
            if let Expr::Count(at, class, _) = expr
                && condition.absence != Some((*at, *class))
            {
                classes.push(*class);
            }
        });
    }
    classes.into_iter().chain(shape.positions.iter().filter_map(Position::class))
}

/// Nothing is known of a stranger, so the pattern must not look inside them, nor the rewrite use where they are.
fn suits_a_stranger(rule: &Rule, at: usize, classes: &[Class], controls: &Controls) -> bool {
    let (positions, rewrite) = (&rule.shape.positions, &rule.rewrite);
    let position = &positions[at];
    let counts_inside = |expr: &Expr| expr.has(|it| matches!(it, Expr::Count(inside, ..) if *inside == at));
    let receives = |step: &Step| matches!(step, Step::Create { parent: to, .. } | Step::Move { to, .. } | Step::MoveSite { to, .. } if *to == at);
    position.class().is_some_and(|class| classes[class as usize].admits_people(false, controls))
        && position.joins.is_empty()
        && position.counts.iter().all(|count| count.least == 0)
        && positions.iter().all(|other| other.parent != Some(at))
        && !rule.expressions().any(counts_inside)
        && !rewrite.steps.iter().any(receives)
        && !rewrite.parents.contains(&at)
        && !rewrite.sites.contains(&at)
}

/// From the first position, always goes on to the one that is likely to have the fewest candidates.
fn plan(positions: &[Position], first: usize) -> Vec<u8> {
    let mut order = vec![first];
    let cost = |order: &[usize], index: usize| {
        let position = &positions[index];
        let child = order
            .iter()
            .filter(|at| positions[**at].parent == Some(index))
            .map(|at| positions[*at].deep)
            .min();
        let cost = match (position.role, child) {
            (Role::Scope, _) | (_, Some(false)) => 0,
            (_, Some(true)) => 1,
            _ if position.targeted => 2,
            _ if position.joins.iter().any(|(_, other, _)| order.contains(other)) => 3,
            _ if position.parent.is_some_and(|parent| order.contains(&parent)) => 4,
            (Role::Node(_), _) => 5,
            (Role::Around, _) => 6,
        };
        (cost, std::cmp::Reverse(position.tests.len()))
    };
    while let Some(next) =
        (0..positions.len()).filter(|at| !order.contains(at)).min_by_key(|at| cost(&order, *at))
    {
        order.push(next);
    }
    order.into_iter().map(|index| index as u8).collect()
}

impl Rule {
    /// The position for whose place the actions are, if it is no place itself and so may move to another.
    pub fn wanderer(&self, classes: &[Class], controls: &Controls) -> Option<usize> {
        let class = &classes[self.shape.positions.get(self.place?)?.class()? as usize];
        let place = controls.control("Place")?;
        self.place
            .filter(|_| !matches!(class, Class::Nodes { control, .. } if controls.is_a(*control, place)))
    }
}
