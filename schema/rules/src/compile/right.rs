//! Pairs the nodes of a rule's two sides, and turns their differences into the steps of a rewrite.

use bifrost_bigraph::{ControlId, Key, Type};

use super::expression::Binding;
use super::left::{Left, Written};
use super::{Checked, Compiler};
use crate::operator::Operator;
use crate::rule::{Expr, Field, LinkTo, Rewrite, Step};
use crate::syntax::{self, Link, Node, Span, Test};
use crate::{Action, RuleKind};

/// A node of the right side.
struct Becomes<'s> {
    node: &'s Node,
    control: ControlId,
    /// Its parent's index among these.
    parent: Option<usize>,
    region: usize,
    /// The node of the left side that it is. Without one, it is created.
    was: Option<Written<'s>>,
}

/// The two sides, and the rewrite so far.
struct Sides<'a, 's> {
    left: &'a Left<'s>,
    right: Vec<Becomes<'s>>,
    rewrite: Rewrite,
    faulty: bool,
}

impl<'s> Sides<'_, 's> {
    fn becomes(&self, position: usize) -> Option<&Becomes<'s>> {
        self.right.iter().find(|node| node.was.is_some_and(|was| was.position == position))
    }

    /// Whether a node of the left side is already inside what encloses this one of the right.
    fn in_place(&self, index: usize, was: &Written) -> bool {
        match self.right[index].parent {
            Some(parent) => {
                let parent = self.right[parent].was.map(|parent| parent.position);
                !was.top && parent == self.left.shape.positions[was.position].parent
            }
            None => was.top && was.region == self.right[index].region,
        }
    }

    fn value(&mut self, expr: Expr) -> usize {
        self.rewrite.values.push(expr);
        self.rewrite.values.len() - 1
    }
}

impl Compiler<'_> {
    pub fn right<'s>(&mut self, rule: &'s syntax::Rule, left: &Left<'s>, actions: &[Action]) -> Rewrite {
        let mut sides = Sides { left, right: Vec::new(), rewrite: Rewrite::default(), faulty: left.faulty };
        if let Some(side) = &rule.right {
            for (region, nodes) in side.regions.iter().enumerate() {
                nodes.iter().for_each(|node| self.gather(node, None, region, &mut sides));
            }
            self.pair(&mut sides);
            let numbers = self.arrange(side.regions.len(), actions, &mut sides);
            if !sides.faulty {
                self.place_sites(&numbers, &mut sides);
                self.remove(rule, &mut sides);
            }
        }
        let creates = sides.right.iter().any(|node| node.was.is_none());
        if let Some(call) =
            rule.effects.first().filter(|_| rule.kind == RuleKind::React && !creates && !sides.faulty)
        {
            let help =
                "create a node for it on the right side, such as a `Service`, or make the rule a `hold`";
            self.error(&call.span, "nothing would ever end this effect, as the rule creates no node", help);
        }
        sides.rewrite
    }

    fn gather<'s>(
        &mut self,
        node: &'s Node,
        parent: Option<usize>,
        region: usize,
        sides: &mut Sides<'_, 's>,
    ) {
        let scope = &sides.left.scope;
        let alone = scope.get(&node.control.text);
        let bound = alone.or_else(|| scope.get(&node.binding.as_ref()?.text));
        let (control, was) = match (bound, alone) {
            (Some(Ok(Binding::Count(_))), _) => return,
            (Some(Err(reported)), _) => (Err(*reported), None),
            (Some(Ok(Binding::Node(position, control))), Some(_)) => {
                (Ok(*control), sides.left.at(*position).copied())
            }
            (Some(Ok(Binding::Node(position, _))), None) => {
                (self.control(&node.control).map(|(control, _)| control), sides.left.at(*position).copied())
            }
            (None, _) => {
                if let Some(name) = &node.binding {
                    sides.faulty |= self.binding(name, scope).is_err();
                }
                (self.control(&node.control).map(|(control, _)| control), None)
            }
        };
        sides.faulty |= control.is_err();
        if alone.is_none() && self.is_count(node) {
            return;
        }
        if let (Ok(control), Some(was)) = (control, was) {
            if !self.controls.is_a(was.control, control) {
                self.error(
                    &node.head,
                    "a node cannot change its control",
                    "leave out the binding to replace the node",
                );
            } else if sides.becomes(was.position).is_some() {
                self.error(
                    &node.head,
                    "this node is on the right side twice",
                    "a node is in one place; remove one",
                );
            }
        }
        let index = control.ok().map(|control| {
            sides.right.push(Becomes { node, control, parent, region, was });
            sides.right.len() - 1
        });
        for child in node.inside.iter().flat_map(|inside| &inside.nodes) {
            self.gather(child, index, region, sides);
        }
    }

    /// Without a binding, a node is one of its control in the same place, and only failing that one that moves.
    fn pair(&self, sides: &mut Sides) {
        loop {
            let mut best = None;
            for (index, node) in sides.right.iter().enumerate().filter(|(_, node)| node.was.is_none()) {
                let free = sides.left.nodes.iter().filter(|was| sides.becomes(was.position).is_none());
                for was in free.filter(|was| self.controls.is_a(was.control, node.control)) {
                    let unlike = (!self.same(&was.node.head, &node.node.head), was.control != node.control);
                    let depth = std::iter::successors(node.parent, |at| sides.right[*at].parent).count();
                    let cost = (!sides.in_place(index, was), depth, unlike, index, was.position);
                    if best.is_none_or(|(least, _)| cost < least) {
                        best = Some((cost, *was));
                    }
                }
            }
            let Some(((.., index, _), was)) = best else { return };
            sides.right[index].was = Some(was);
        }
    }

    /// Creates, moves, sets and links, from the top down. Returns each node's number in the steps.
    fn arrange(&mut self, regions: usize, actions: &[Action], sides: &mut Sides) -> Vec<usize> {
        let left = sides.left;
        // With a region added or dropped, the order of the regions says nothing.
        let stays = |sides: &Sides, index: usize| {
            let node = &sides.right[index];
            let regrouped = node.parent.is_none() && regions != left.regions.len();
            node.was.is_some_and(|was| sides.in_place(index, &was) || regrouped && was.top)
        };
        let mut region_parents = Vec::new();
        for index in 0..sides.right.len() {
            let top = *left.regions.get(sides.right[index].region).unwrap_or(&0);
            let needed =
                sides.right[index].parent.is_none() && !stays(sides, index) && left.at(top).is_some();
            region_parents.push(if needed {
                left.shape.positions.len() + sides.rewrite.parents.len()
            } else {
                top
            });
            sides.rewrite.parents.extend(needed.then_some(top));
        }
        let mut created = left.shape.positions.len() + sides.rewrite.parents.len()..;
        let mut numbers: Vec<usize> = Vec::new();
        let mut service = actions.iter().find(|action| action.is_about_a_service()).map(Action::subject);
        for (index, region_parent) in region_parents.into_iter().enumerate() {
            let Becomes { node, control, parent, was, .. } = sides.right[index];
            let to = parent.map_or(region_parent, |parent| numbers[parent]);
            let number = was.map(|was| was.position).or_else(|| created.next()).unwrap_or_default();
            numbers.push(number);
            let before = sides.rewrite.steps.len();
            if was.is_none() {
                let label = service.take().and_then(|name| name.split('.').next());
                self.create(node, control, to, label, sides);
            } else if !stays(sides, index) {
                sides.rewrite.steps.push(Step::Move { node: number, to });
            }
            self.change(index, number, sides);
            let far = |node: &Becomes| node.was.is_some_and(|was| was.far) || self.is_a(node.control, "Net");
            let far = far(&sides.right[index]) || parent.is_some_and(|parent| far(&sides.right[parent]));
            if far && sides.rewrite.steps.len() > before && !sides.faulty {
                self.read_only(&node.head);
            }
        }
        numbers
    }

    fn create(
        &mut self,
        node: &Node,
        control: ControlId,
        parent: usize,
        label: Option<&str>,
        sides: &mut Sides,
    ) {
        let mut name = sides.value(Expr::Constant(Some(label.unwrap_or(self.controls.name(control)).into())));
        let mut properties = Vec::new();
        for test in &node.tests {
            match self.assignment(control, test, sides) {
                Ok((Field::Name, value)) => name = value,
                Ok((Field::Property(key), value)) => properties.push((key, value)),
                Ok(_) => drop(self.error(&test.span, "a new node is given its id", "set its `name` instead")),
                Err(_) => {}
            }
        }
        sides.rewrite.steps.push(Step::Create { control, parent, name, properties });
    }

    /// Sets and links. What only repeats the left side changes nothing.
    fn change(&mut self, index: usize, number: usize, sides: &mut Sides) {
        let Becomes { node, control, was, .. } = sides.right[index];
        let control = was.map_or(control, |was| was.control);
        for test in &node.tests {
            if was.is_none_or(|was| was.node.tests.iter().any(|old| self.same(&old.span, &test.span))) {
                continue;
            }
            match self.assignment(control, test, sides) {
                Ok((Field::Property(key), value)) => {
                    sides.rewrite.steps.push(Step::Set { node: number, key, value })
                }
                Ok(_) => drop(self.error(
                    &test.span,
                    "a node keeps its id and its name",
                    "set its `label` instead",
                )),
                Err(_) => {}
            }
        }
        for (port, link) in &node.ports {
            let mut old = was.iter().flat_map(|was| &was.node.ports).filter(|(old, _)| old.text == port.text);
            if !old.any(|(_, old)| same_link(old, link))
                && let Ok((port, to)) = self.link(control, port, link, sides)
            {
                sides.rewrite.steps.push(Step::Link { node: number, port, to });
            }
        }
    }

    fn assignment(&mut self, control: ControlId, test: &Test, sides: &mut Sides) -> Checked<(Field, usize)> {
        let (field, value) =
            (self.field(control, &test.key), self.expression(&test.value, &sides.left.scope));
        if test.operator != Operator::Equal {
            return Err(self.error(
                &test.span,
                "a right side sets values, and cannot test them",
                "write `=`",
            ));
        }
        let ((field, wanted), value) = (field?, value?);
        if self.doubt.is_some_and(|doubt| field == Field::Property(doubt)) {
            return Err(self.error(&test.span, "only the agent sets `doubt`", "test it on the left side"));
        }
        if let (Some(wanted), Some(found)) = (wanted, value.ty) {
            let fits = match &value.expr {
                Expr::Constant(Some(constant)) => constant.coerce(wanted).is_some(),
                _ => wanted == found || (wanted, found) == (Type::Float, Type::Int),
            };
            if !fits {
                return Err(self.mistyped(&test.value.span, &test.key.text, wanted, found));
            }
        }
        Ok((field, sides.value(value.expr)))
    }

    fn link(
        &mut self,
        control: ControlId,
        port: &syntax::Word,
        link: &Link,
        sides: &mut Sides,
    ) -> Checked<(Key, LinkTo)> {
        let port = self.port(control, port);
        let to = match link {
            Link::Nothing => LinkTo::Nothing,
            Link::Outer(outer) => self.outer(outer).map(|()| LinkTo::Outer(outer.text.clone()))?,
            Link::Variable(variable) => {
                match sides.left.variables.iter().find(|(name, ..)| *name == variable.text) {
                    Some((_, position, port)) => {
                        sides.rewrite.links.push((*position, *port));
                        LinkTo::Known(sides.rewrite.links.len() - 1)
                    }
                    None => LinkTo::Fresh(variable.text.clone()),
                }
            }
        };
        Ok((port?, to))
    }

    fn place_sites(&mut self, numbers: &[usize], sides: &mut Sides) {
        let sites =
            |node: &Node| node.inside.iter().flat_map(|inside| inside.sites.clone()).collect::<Vec<_>>();
        let mut named: Vec<(syntax::Word, Written, bool)> = Vec::new();
        for was in &sides.left.nodes {
            for site in sites(was.node) {
                if named.iter().any(|(other, ..)| other.text == site.text) {
                    self.error(&site.span, format!("two sites are called `${}`", site.text), "rename one");
                }
                named.push((site, *was, false));
            }
        }
        for (index, number) in numbers.iter().enumerate() {
            for site in sites(sides.right[index].node) {
                let Some((_, owner, placed)) = named.iter_mut().find(|(known, ..)| known.text == site.text)
                else {
                    let known = named.iter().map(|(known, ..)| known.text.to_string()).collect();
                    self.unknown(&site, format!("the left side has no site `${}`", site.text), known);
                    continue;
                };
                if std::mem::replace(placed, true) {
                    self.error(&site.span, "a site cannot be copied", "keep it in one place");
                } else if owner.position == *number {
                } else if self.is_far(owner) || sides.right[index].was.is_some_and(|was| self.is_far(&was)) {
                    self.read_only(&site.span);
                } else {
                    sides.rewrite.steps.push(Step::MoveSite { site: sides.rewrite.sites.len(), to: *number });
                    sides.rewrite.sites.push(owner.position);
                }
            }
        }
        for (_, owner, _) in
            named.iter().filter(|(_, owner, placed)| !placed && !self.is_far(owner)).collect::<Vec<_>>()
        {
            let inside = sides.becomes(owner.position).and_then(|node| node.node.inside.as_ref());
            if inside.is_some_and(|inside| !inside.rest) {
                sides.rewrite.steps.push(Step::RemoveSite { site: sides.rewrite.sites.len() });
                sides.rewrite.sites.push(owner.position);
            }
        }
    }

    /// Removes what the right side leaves out. A node written without brackets keeps all that is inside it.
    fn remove(&mut self, rule: &syntax::Rule, sides: &mut Sides) {
        let left = sides.left;
        for was in &left.nodes {
            let position = &left.shape.positions[was.position];
            let listed = |position| {
                sides.becomes(position).and_then(|node| node.node.inside.as_ref().zip(Some(node.node)))
            };
            let unnamed = was.node.inside.as_ref().is_none_or(|inside| inside.rest);
            if self.is_far(was) {
            } else if sides.becomes(was.position).is_none() {
                let dropped = was.top || position.parent.and_then(listed).is_some();
                if dropped && self.may_remove(rule, was) {
                    sides.rewrite.steps.push(Step::Remove { node: was.position });
                }
            } else if let Some((_, node)) = listed(was.position).filter(|(inside, _)| unnamed && !inside.rest)
            {
                let help = "add `| ...` to keep them; to remove them, call them `$rest` on the left";
                self.error(&node.head, "this leaves out the node's other children", help);
            }
        }
    }

    fn may_remove(&mut self, rule: &syntax::Rule, was: &Written) -> bool {
        let refused = rule.kind == RuleKind::Hold && self.is_a(was.control, "Person");
        if refused {
            let message = "the right side leaves this person out, but a `hold` cannot hide anyone";
            self.error(&was.node.head, message, "repeat the person on the right side");
        }
        !refused
    }

    fn is_far(&self, was: &Written) -> bool {
        was.far || self.is_a(was.control, "Net")
    }

    fn read_only(&mut self, span: &Span) {
        self.error(
            span,
            "a `Net`, and what far members show in it, is read-only",
            "write it as on the left side",
        );
    }
}

fn same_link(a: &Link, b: &Link) -> bool {
    match (a, b) {
        (Link::Variable(a), Link::Variable(b)) | (Link::Outer(a), Link::Outer(b)) => a.text == b.text,
        _ => matches!((a, b), (Link::Nothing, Link::Nothing)),
    }
}
