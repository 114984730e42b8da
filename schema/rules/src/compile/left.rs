//! Turns a rule's left side into positions, classes, counts and conditions.

use bifrost_bigraph::{ControlId, Key, Type, Value};
use smol_str::SmolStr;

use super::expression::{Binding, Scope, Typed, is_reserved};
use super::names::plural;
use super::{Checked, Compiler};
use crate::operator::{Function, Operator};
use crate::rule::{Class, Count, Expr, Field, MEMBER, Noun, Position, Role, Shape};
use crate::syntax::{Link, Node, Side, Test, Word};

/// A left side, with what the rest of its rule needs to know of how it was written.
#[derive(Default)]
pub(super) struct Left<'s> {
    pub shape: Shape,
    pub scope: Scope,
    pub nodes: Vec<Written<'s>>,
    pub counts: Vec<Written<'s>>,
    /// For each region, its topmost position.
    pub regions: Vec<usize>,
    /// Each link variable's uses.
    pub variables: Vec<(SmolStr, usize, Key)>,
    pub faulty: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Written<'s> {
    pub node: &'s Node,
    pub control: ControlId,
    /// For a count, the position that it is in.
    pub position: usize,
    pub region: usize,
    pub far: bool,
    pub top: bool,
}

impl<'s> Left<'s> {
    pub fn at(&self, position: usize) -> Option<&Written<'s>> {
        self.nodes.iter().find(|written| written.position == position)
    }

    pub fn push(&mut self, position: Position) -> usize {
        self.shape.positions.push(position);
        self.shape.positions.len() - 1
    }
}

/// Where a node stands in its pattern.
#[derive(Clone, Copy)]
struct Within {
    parent: Option<usize>,
    far: bool,
    top: bool,
}

impl Compiler<'_> {
    pub fn left<'s>(&mut self, side: &'s Side) -> Left<'s> {
        let mut left = Left::default();
        let mut counts = Vec::new();
        for region in &side.regions {
            if region.is_empty() {
                self.error(
                    &side.span,
                    "a left side needs something to match",
                    "write a node, such as `Room`",
                );
                continue;
            }
            let nodes = region.iter().filter(|node| !self.is_count(node)).count();
            let first = left.shape.positions.len();
            let role = if nodes == 0 { Role::Scope } else { Role::Around };
            let lone = nodes == 1 && region.len() == 1;
            let parent = (!lone).then(|| left.push(Position { role, ..Position::default() }));
            for node in region {
                self.place(node, Within { parent, far: false, top: true }, &mut left, &mut counts);
            }
            left.regions.push(first);
        }
        for written in left.nodes.clone() {
            self.describe(&written, &mut left);
        }
        for written in &counts {
            self.count(written, &mut left);
        }
        left.counts = counts;
        self.relate(&mut left);
        left
    }

    pub fn is_count(&self, node: &Node) -> bool {
        let word = &node.control.text;
        node.absent || self.controls.control(word).is_none() && (word.ends_with('s') || word == "People")
    }

    /// Gives nodes their positions and bindings first, so that a test may speak of a later node.
    fn place<'s>(&mut self, node: &'s Node, at: Within, left: &mut Left<'s>, counts: &mut Vec<Written<'s>>) {
        let control = self.control(&node.control).map(|(control, _)| control);
        left.faulty |= control.is_err();
        let written = |control, position, left: &Left| Written {
            node,
            control,
            position,
            region: left.regions.len(),
            far: at.far,
            top: at.top,
        };
        if self.is_count(node) {
            if node.inside.is_some() {
                let help = "mark such nodes with a property in a `hold`, and test that";
                self.error(&node.span, "a count or an absence cannot say what is inside its nodes", help);
            }
            match control {
                Ok(control) => counts.push(written(control, at.parent.unwrap_or_default(), left)),
                Err(reported) => self.bind(node, Err(reported), left),
            }
            return;
        }
        let deep = node.any && at.parent.is_some();
        let position = left.push(Position { parent: at.parent, deep, ..Position::default() });
        left.scope.far.extend(at.far.then_some(position));
        self.bind(node, control.map(|control| Binding::Node(position, control)), left);
        if let Ok(control) = control {
            left.nodes.push(written(control, position, left));
        }
        let Some(inside) = &node.inside else { return };
        if inside.sites.len() + usize::from(inside.rest) > 1 {
            self.error(
                &node.head,
                "this has two sites, so which child is in which?",
                "keep one `...` or `$name`",
            );
        }
        let plain = inside.nodes.iter().filter(|child| !self.is_count(child)).count();
        let reaches_down =
            inside.nodes.iter().any(|child| !child.absent && (child.any || self.is_count(child)));
        let only_absences = plain == 0 && !inside.nodes.is_empty();
        let open = inside.rest || !inside.sites.is_empty() || reaches_down || only_absences;
        left.shape.positions[position].exact = (!open).then_some(plain);
        let far = at.far || control.is_ok_and(|control| self.is_a(control, "Net"));
        for child in &inside.nodes {
            self.place(child, Within { parent: Some(position), far, top: false }, left, counts);
        }
    }

    fn bind(&mut self, node: &Node, binding: Checked<Binding>, left: &mut Left) {
        let Some(name) = &node.binding else { return };
        let text = &name.text;
        if left.scope.get(text).is_some() || is_reserved(text) || self.controls.control(text).is_some() {
            self.error(&name.span, format!("`{text}` already has a meaning"), "choose another name");
        }
        left.scope.bindings.push((text.clone(), binding));
    }

    fn describe(&mut self, written: &Written, left: &mut Left) {
        let Written { node, control, position, far, .. } = *written;
        let mut own = Vec::new();
        for test in &node.tests {
            let Ok(value) = self.expression(&test.value, &left.scope) else {
                self.field(control, &test.key).ok();
                continue;
            };
            let constant = matches!(value.expr, Expr::Constant(_));
            let subject = if constant { MEMBER } else { position };
            let Ok(expr) = self.test(written, subject, test, value) else { continue };
            let text = self.text(&test.span);
            if constant {
                let expr = self.or_undeclared_kind(written, expr);
                let pins = matches!(test.key.text.as_str(), "id" | "name" | "outer");
                left.shape.positions[position].targeted |= pins && test.operator == Operator::Equal;
                own.push((expr, text));
            } else {
                left.shape.require(expr, text);
            }
        }
        for (port, link) in &node.ports {
            let Ok((key, expr)) = self.port_test(control, port, link) else { continue };
            own.push((expr, self.text(&(port.span.start..node.head.end - 1))));
            if let Link::Variable(name) = link {
                left.variables.push((name.text.clone(), position, key));
            }
        }
        let tests = own.iter().map(|(expr, _)| expr.clone()).collect();
        let role = Role::Node(self.class(Class::Nodes { control, far, tests, bounds: self.bounds() }));
        let position = &mut left.shape.positions[position];
        (position.role, position.tests, position.noun) = (role, own, self.noun(written, false));
    }

    /// A peering that declares no `kind` is of whatever kind a pattern that names it says, or else of its name.
    fn or_undeclared_kind(&self, written: &Written, test: Expr) -> Expr {
        let member = |key| self.controls.key(key).map(|key| Expr::Field(MEMBER, Field::Property(key)));
        let (Some(kind), Some(outer), Expr::Binary(Operator::Equal, parts)) =
            (member("kind"), member("outer"), &test)
        else {
            return test;
        };
        if !self.is_a(written.control, "Net") || parts[0] != kind {
            return test;
        }
        let mut undeclared = Expr::Call(Function::Not, vec![Expr::Call(Function::IsSet, vec![kind])]);
        if !written.node.tests.iter().any(|it| it.key.text == "outer" && it.operator == Operator::Equal) {
            let named_so = Expr::binary(Operator::Equal, outer, parts[1].clone());
            undeclared = Expr::binary(Operator::And, undeclared, named_so);
        }
        Expr::binary(Operator::Or, test, undeclared)
    }

    fn test(&mut self, written: &Written, subject: usize, test: &Test, value: Typed) -> Checked<Expr> {
        let field = self.read_field(subject, (written.control, written.far), &test.key)?;
        if let ("outer", Expr::Constant(Some(Value::Text(text)))) = (test.key.text.as_str(), &value.expr)
            && self.is_a(written.control, "Net")
            && test.operator.compares()
        {
            self.outer(&Word { text: text.clone(), span: test.value.span.clone() })?;
        }
        Ok(self.binary(test.operator, field, value, &test.span)?.expr)
    }

    /// What a port asks of its own node: to be on some link, on an outer name's, or on none.
    fn port_test(&mut self, control: ControlId, port: &Word, link: &Link) -> Checked<(Key, Expr)> {
        let key = self.port(control, port);
        if let Link::Outer(outer) = link {
            self.outer(outer)?;
        }
        let key = key?;
        let linked = Expr::Call(Function::IsSet, vec![Expr::Field(MEMBER, Field::Link(key))]);
        let expr = match link {
            Link::Variable(_) => linked,
            Link::Nothing => Expr::Call(Function::Not, vec![linked]),
            Link::Outer(outer) => {
                let name = Expr::Constant(Some(Value::Text(outer.text.clone())));
                Expr::binary(Operator::Equal, Expr::Field(MEMBER, Field::Outer(key)), name)
            }
        };
        Ok((key, expr))
    }

    fn count(&mut self, written: &Written, left: &mut Left) {
        let Written { node, control, position, far, .. } = *written;
        let (mut tests, mut filter, mut bounds) = (Vec::new(), Vec::new(), Vec::new());
        for test in &node.tests {
            let Ok(value) = self.expression(&test.value, &left.scope) else { continue };
            if test.key.text == "n" {
                bounds.push((test.operator, value, &test.span));
            } else if value.expr.has(|expr| matches!(expr, Expr::Count(..))) {
                self.error(
                    &test.span,
                    "one count cannot pick its nodes by another",
                    "compare the two in a guard",
                );
            } else {
                let list = if matches!(value.expr, Expr::Constant(_)) { &mut tests } else { &mut filter };
                list.extend(self.test(written, MEMBER, test, value));
            }
        }
        for (port, link) in &node.ports {
            let Ok((key, expr)) = self.port_test(control, port, link) else { continue };
            tests.push(expr);
            let Link::Variable(variable) = link else { continue };
            if let Some((_, other, port)) = left.variables.iter().find(|(name, ..)| *name == variable.text) {
                let ends = (Expr::Field(MEMBER, Field::Link(key)), Expr::Field(*other, Field::Link(*port)));
                filter.push(Expr::binary(Operator::Equal, ends.0, ends.1));
            }
        }
        let number = |n: i64| Typed::new(Expr::Constant(Some(n.into())), Some(Type::Int));
        if node.absent && (!bounds.is_empty() || node.binding.is_some()) {
            self.error(
                &node.span,
                "an absence has no number and no name",
                "write a count, like `Persons{n < 2}`",
            );
        } else if node.absent {
            bounds.push((Operator::Equal, number(0), &node.span));
        } else if bounds.is_empty() && node.binding.is_none() {
            bounds.push((Operator::AtLeast, number(1), &node.span));
        }
        let class = self.class(Class::Nodes { control, far, tests, bounds: self.bounds() });
        let counted = Expr::Count(position, class, filter.clone());
        self.bind(node, Ok(Binding::Count(counted.clone())), left);
        let mut count = Count { class, least: 0, most: None, noun: self.noun(written, true) };
        for (operator, bound, span) in bounds {
            if filter.is_empty() && narrow(&mut count, operator, &bound.expr) {
                continue;
            }
            let Ok(Typed { expr, .. }) =
                self.binary(operator, Typed::new(counted.clone(), Some(Type::Int)), bound, span)
            else {
                continue;
            };
            left.shape.require(expr, self.text(&node.span));
        }
        if count.most.is_some_and(|most| most < count.least) {
            self.error(&node.span, "no number is within these bounds", "check the tests of `n`");
        } else if count.least > 0 || count.most.is_some() {
            left.shape.positions[position].counts.push(count);
        }
    }

    /// What positions ask of each other: shared links, being apart, and an order among twins.
    fn relate(&self, left: &mut Left) {
        let positions = &mut left.shape.positions;
        for (index, (name, position, port)) in left.variables.iter().enumerate() {
            let others =
                left.variables.iter().enumerate().filter(|(at, other)| *at != index && other.0 == *name);
            positions[*position].joins.extend(others.map(|(_, (_, other, theirs))| (*port, *other, *theirs)));
        }
        for a in &left.nodes {
            for b in left.nodes.iter().filter(|b| b.position != a.position) {
                if a.top && b.top && a.region != b.region {
                    positions[a.position].apart |= 1 << b.position;
                }
                let siblings = positions[a.position].parent == positions[b.position].parent;
                if b.position < a.position
                    && siblings
                    && nameless(a.node)
                    && self.same(&a.node.span, &b.node.span)
                {
                    positions[a.position].twin = Some(b.position);
                }
            }
        }
    }

    fn noun(&self, written: &Written, counted: bool) -> Noun {
        let control = self.controls.name(written.control);
        let tests = written.node.tests.iter().filter(|test| !counted || test.key.text != "n");
        let tests: Vec<_> = tests.map(|test| self.text(&test.span)).collect();
        let adjective = match tests.concat().replace([' ', '='], "").as_str() {
            "" => Some(""),
            "authorizedtrue" => Some("authorised "),
            "authorizedfalse" => Some("unauthorised "),
            _ => None,
        };
        if let ("Person", Some(adjective)) = (control, adjective) {
            return Noun { one: format!("{adjective}person"), many: format!("{adjective}people") };
        }
        let tests = if tests.is_empty() { String::new() } else { format!("{{{}}}", tests.join(", ")) };
        Noun { one: format!("{control}{tests}"), many: format!("{}{tests}", plural(control)) }
    }
}

/// Folds a constant bound into the count, if it can be one.
fn narrow(count: &mut Count, operator: Operator, bound: &Expr) -> bool {
    let Expr::Constant(Some(Value::Int(bound))) = bound else { return false };
    let Ok(bound) = u32::try_from(*bound) else { return false };
    let (least, most) = match operator {
        Operator::Equal => (bound, Some(bound)),
        Operator::AtLeast => (bound, None),
        Operator::Greater => (bound.saturating_add(1), None),
        Operator::AtMost => (0, Some(bound)),
        Operator::Less if bound > 0 => (0, Some(bound - 1)),
        _ => return false,
    };
    count.least = count.least.max(least);
    count.most = count.most.into_iter().chain(most).min();
    true
}

fn nameless(node: &Node) -> bool {
    node.binding.is_none()
        && node.inside.iter().all(|inside| inside.sites.is_empty() && inside.nodes.iter().all(nameless))
}
