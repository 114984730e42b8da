//! Tries a class's tests on a node that need not be in any graph.

use bifrost_bigraph::{ControlId, Key, NodeSpec, Value, label};

use crate::program::Compiled;
use crate::rule::{Class, ClassId, Expr, Field, Position, Rule, Step};

/// Properties that an agent changes by itself, with no rule to say so.
const AGENTS_OWN: [&str; 3] = ["doubt", "complete", "healthy"];

/// A value or the lack of one. The outer None means that it cannot be told from the node alone.
type Known = Option<Option<Value>>;

pub(super) struct Subject<'a> {
    program: &'a Compiled,
    spec: &'a NodeSpec,
    pub control: ControlId,
}

impl<'a> Subject<'a> {
    /// None if the rules know nothing of its control.
    pub fn new(program: &'a Compiled, spec: &'a NodeSpec) -> Option<Self> {
        Some(Self { program, spec, control: program.controls.control(&spec.control)? })
    }

    pub fn is_a(&self, base: ControlId) -> bool {
        self.program.controls.is_a(self.control, base)
    }

    /// The tests of a class, unless that is of another control.
    pub fn tests(&self, class: ClassId) -> Option<&'a [Expr]> {
        match &self.program.classes[class as usize] {
            Class::Nodes { control, tests, .. } if self.is_a(*control) => Some(tests),
            _ => None,
        }
    }

    /// Whether it could ever be in the class. With `may_change`, only its id and name are taken as fixed.
    pub fn could_be(&self, class: ClassId, may_change: bool) -> bool {
        // A `Net` is told from others by `outer`, which nothing can change.
        let is_open = |expr: &Expr| match expr {
            Expr::Field(_, Field::Property(key)) if self.program.controls.key_name(*key) == "outer" => {
                self.can_change(*key)
            }
            Expr::Field(_, Field::Property(key)) => may_change || self.can_change(*key),
            _ => false,
        };
        let fails = |test: &Expr| {
            !test.has(is_open) && self.value(test).is_some_and(|value| value != Some(true.into()))
        };
        self.tests(class).is_some_and(|tests| !tests.iter().any(fails))
    }

    pub fn value(&self, expr: &Expr) -> Known {
        match expr {
            Expr::Constant(value) => Some(value.clone()),
            Expr::Field(_, field) => self.field(*field),
            Expr::Binary(operator, parts) => {
                Some(operator.apply(self.value(&parts[0])?.as_ref(), self.value(&parts[1])?.as_ref()))
            }
            Expr::Call(function, parts) => {
                Some(function.apply(&parts.iter().map(|part| self.value(part)).collect::<Option<Vec<_>>>()?))
            }
            _ => None,
        }
    }

    pub fn field(&self, field: Field) -> Known {
        let (controls, spec) = (&self.program.controls, self.spec);
        match field {
            Field::Id => Some(Some(spec.id.as_str().into())),
            Field::Name => Some(Some(label(spec.name.as_ref().unwrap_or(&spec.id)).as_str().into())),
            Field::WrittenName => Some(Some(spec.name.clone().unwrap_or_else(|| label(&spec.id)).into())),
            Field::Property(key) => Some(match spec.props.get(controls.key_name(key)) {
                Some(value) => controls.admit(self.control, key, value.clone(), &spec.id).ok(),
                None => controls.property(self.control, key).and_then(|property| property.default.clone()),
            }),
            Field::Link(_) | Field::Outer(_) => None,
        }
    }

    fn can_change(&self, key: Key) -> bool {
        let expires =
            self.program.controls.key_name(key) == "authorized" && self.spec.props.contains_key("expires");
        expires || is_written(self.program, key)
    }
}

/// Whether a rule or the agent itself could change a property.
pub(super) fn is_written(program: &Compiled, key: Key) -> bool {
    AGENTS_OWN.contains(&program.controls.key_name(key))
        || steps(program).any(|step| matches!(step, Step::Set { key: written, .. } if *written == key))
}

/// Whether a rule could create a node of this control.
pub(super) fn is_created(program: &Compiled, base: ControlId) -> bool {
    steps(program)
        .any(|step| matches!(step, Step::Create { control, .. } if program.controls.is_a(*control, base)))
}

/// The steps of every rule's rewrite.
pub(super) fn steps(program: &Compiled) -> impl Iterator<Item = &Step> {
    program.rules.iter().flat_map(|rule| &rule.rewrite.steps)
}

pub(super) fn is_a(program: &Compiled, control: ControlId, base: &str) -> bool {
    program.controls.control(base).is_some_and(|base| program.controls.is_a(control, base))
}

/// Whether a class is of this control, or of one that refines it.
pub(super) fn is_of(program: &Compiled, class: ClassId, base: &str) -> bool {
    matches!(program.classes[class as usize], Class::Nodes { control, .. } if is_a(program, control, base))
}

/// Whether a person could be of a class's control.
pub(super) fn is_people(program: &Compiled, class: ClassId) -> bool {
    let Class::Nodes { control, .. } = program.classes[class as usize] else { return false };
    program.controls.control("Person").is_some_and(|person| program.controls.is_a(person, control))
}

pub(super) fn class_of(rule: &Rule, position: usize) -> Option<ClassId> {
    rule.shape.positions.get(position).and_then(Position::class)
}

/// A rule's conditions, and the values that it writes or gives to effects.
pub(super) fn expressions(rule: &Rule) -> impl Iterator<Item = &Expr> {
    rule.shape.conditions.iter().map(|condition| &condition.expr).chain(&rule.rewrite.values)
}
