//! Not knowing is not absence: keeps a rule from taking what the agent cannot see for a fact.

use bifrost_bigraph::{ControlId, ControlSpec, Type};

use super::Compiler;
use super::left::{Left, Written};
use crate::operator::Operator;
use crate::rule::{ClassId, Condition, Expr, Field, Shape};
use crate::{COMPLETE, DOUBT, Shown};

impl Shape {
    /// Adds a condition, which is an absence wherever one more node could make it false.
    pub(super) fn require(&mut self, expr: Expr, text: String) {
        let mut capped = Vec::new();
        find_capped(&expr, Some(true), &mut capped);
        let mut capped = capped.into_iter();
        self.conditions.push(Condition { expr, text: text.clone(), absence: capped.next() });
        let also = |it| Condition { expr: truth(true), text: text.clone(), absence: Some(it) };
        self.conditions.extend(capped.map(also));
    }
}

/// `more_helps` says whether a larger value of `expr` favours the condition, if that can be told.
fn find_capped(expr: &Expr, more_helps: Option<bool>, capped: &mut Vec<(usize, ClassId)>) {
    let opposite = more_helps.map(|helps| !helps);
    match expr {
        Expr::Count(..) if more_helps == Some(true) => {}
        Expr::Binary(operator, parts) => {
            let ways = match operator {
                Operator::And | Operator::Or | Operator::Add => [more_helps; 2],
                Operator::AtLeast | Operator::Greater | Operator::Subtract => [more_helps, opposite],
                Operator::AtMost | Operator::Less => [opposite, more_helps],
                _ => [None; 2],
            };
            parts.iter().zip(ways).for_each(|(part, way)| find_capped(part, way, capped));
        }
        _ => expr.walk(&mut |part| {
            if let Expr::Count(at, class, _) = part {
                capped.push((*at, *class));
            }
        }),
    }
}

fn truth(value: bool) -> Expr {
    Expr::Constant(Some(value.into()))
}

impl Compiler<'_> {
    /// Gives places and `Net`s the property `doubt`. A site that already has a property of that name keeps its own.
    pub(super) fn declare_doubt(&mut self) {
        let in_graph = self.context.is_some_and(|context| context.properties.iter().any(|key| key == DOUBT));
        if in_graph || self.controls.key(DOUBT).is_some() {
            return;
        }
        for name in ["Place", "Net"] {
            let props = vec![(DOUBT.into(), Type::Bool, Some(false.into()))];
            // Both are built in, and neither has the property, so this cannot fail.
            self.controls.extend(&ControlSpec { name: name.into(), props, ..ControlSpec::default() }).ok();
        }
        self.doubt = self.controls.key(DOUBT);
    }

    /// Makes a rule fail where it would read a `Net` for more than live members show.
    pub(super) fn doubt_nets(&mut self, left: &mut Left) {
        let Some(context) = self.context else { return };
        let nets: Vec<_> = left.nodes.iter().filter(|it| self.is_a(it.control, "Net")).copied().collect();
        for net in nets {
            self.require_complete(net.position, &mut left.shape);
            let pinned = left.shape.positions[net.position].tests.iter().find_map(|(test, _)| {
                let Expr::Binary(Operator::Equal, parts) = test else { return None };
                let [Expr::Field(_, key), Expr::Constant(Some(name))] = &**parts else { return None };
                let is_outer = self.controls.key("outer").is_some_and(|outer| *key == Field::Property(outer));
                context.shown.get_key_value(name.as_str().filter(|_| is_outer)?)
            });
            let Some((outer, shown)) = pinned else { continue };
            for written in left.nodes.clone().iter().chain(&left.counts.clone()) {
                let mut around =
                    std::iter::successors(Some(written.position), |at| left.shape.positions[*at].parent);
                if written.far
                    && around.any(|at| at == net.position)
                    && let Some(hidden) = self.hidden(written, &left.shape, shown)
                {
                    let message = format!("`{outer}` does not show {hidden}, so this rule never matches");
                    self.warn(&written.node.head, message, "add it to `shows` in the topology");
                    let text = format!("{outer} shows {hidden}");
                    left.shape.conditions.push(Condition { expr: truth(false), text, absence: None });
                }
            }
        }
    }

    /// A silent member's nodes are missing from the `Net`, not absent from its room.
    fn require_complete(&self, net: usize, shape: &mut Shape) {
        let absence = shape.absences().find(|(at, _)| *at == net);
        if let Some(key) = self.controls.key(COMPLETE).filter(|_| absence.is_some()) {
            let expr = Expr::binary(Operator::Equal, Expr::Field(net, Field::Property(key)), truth(true));
            let expr = Expr::binary(Operator::Or, expr, Expr::Unknown);
            shape.conditions.push(Condition { expr, text: "every member is live".into(), absence });
        }
    }

    /// What the pattern asks of a far node that `shown` leaves out.
    fn hidden(&self, written: &Written, shape: &Shape, shown: &Shown) -> Option<String> {
        let name = self.controls.name(written.control);
        let refines = |other: &str| {
            self.controls
                .control(other)
                .is_some_and(|other: ControlId| self.controls.is_a(other, written.control))
        };
        // Every member shows its place.
        if self.is_a(written.control, "Place") {
            return None;
        }
        if !shown.keys().any(|control| refines(control)) {
            return Some(name.to_owned());
        }
        let mut read: Vec<&str> = written.node.tests.iter().map(|test| test.key.text.as_str()).collect();
        for condition in shape.conditions.iter().filter(|_| !self.is_count(written.node)) {
            condition.expr.walk(&mut |expr| {
                if let Expr::Field(at, Field::Property(key)) = expr
                    && *at == written.position
                {
                    read.push(self.controls.key_name(*key));
                }
            });
        }
        let related =
            || shown.iter().filter(|(control, _)| refines(control) || self.is_a(written.control, control));
        let is_shown = |key: &str| related().any(|(_, keys)| keys.iter().any(|shown| shown == key));
        let key = read.into_iter().find(|key| !matches!(*key, "n" | "id" | "name") && !is_shown(key))?;
        Some(format!("{name}{{{key}}}"))
    }
}
