//! One compiled rule: the shape that it looks for, and what it does with a match.

use std::sync::Arc;

use bifrost_bigraph::{ControlId, Controls, Key, Value};
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::Action;
use crate::operator::{Function, Operator};
use crate::{Bounds, Submission};

/// The three kinds of rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RuleKind {
    /// Rewrites once each time a match begins.
    React,
    /// Rewrites for as long as a match lasts.
    Hold,
    /// Must never match.
    Invariant,
}

pub(crate) struct Rule {
    pub name: SmolStr,
    /// As it was written, on one line.
    pub text: Arc<str>,
    pub kind: RuleKind,
    pub shape: Shape,
    pub rewrite: Rewrite,
    pub actions: Vec<Action>,
    /// The position for whose place the actions are.
    pub place: Option<usize>,
    pub wait: SignedDuration,
    pub linger: SignedDuration,
    pub priority: i64,
    /// Its turn among the rules that are ready; the lowest goes first.
    pub rank: u32,
    /// Whether a hold must look again at what it writes when a match that lasts is touched.
    pub follows: bool,
    /// Whether a hold's own changes could alter its match, so that it must be judged without them.
    pub sees_itself: bool,
    pub reads_clock: bool,
    /// True if it matches only while someone is there who may be authorised.
    pub needs_staff: bool,
    /// Where it came from, if not from the site.
    pub submission: Option<Arc<Submission>>,
}

/// Nodes are sorted into classes as they change, so that matching never tests a constant again.
pub(crate) type ClassId = u32;

/// The class of places that are in doubt.
pub(crate) const IN_DOUBT: ClassId = 0;
/// The class of people who may have gone, though their place is not in doubt.
pub(crate) const UNACCOUNTED: ClassId = 1;

#[derive(Debug)]
pub(crate) enum Class {
    /// Nodes of a control that pass tests on themselves alone. Far ones are inside a `Net`.
    Nodes { control: ControlId, far: bool, tests: Vec<Expr>, bounds: Option<Arc<Bounds>> },
    /// See [`IN_DOUBT`].
    InDoubt,
    /// See [`UNACCOUNTED`].
    Unaccounted,
    /// Places for which an effect of this name, and with this subject if there is one, is wanted.
    Wanting { effect: &'static str, subject: Option<SmolStr> },
}

#[derive(Default)]
pub(crate) struct Shape {
    /// Parents come before their children.
    pub positions: Vec<Position>,
    /// What is left to judge once every position has its node.
    pub conditions: Vec<Condition>,
    /// For each position, the order in which to fill the others when it is known first.
    pub plans: Vec<Vec<u8>>,
    /// True if a match that is only possible will do, as for an invariant or a hold `even in doubt`.
    pub takes_possible: bool,
}

#[derive(Default)]
pub(crate) struct Position {
    pub role: Role,
    pub parent: Option<usize>,
    /// Whether it may be at any depth below its parent.
    pub deep: bool,
    /// Its number of children, if the pattern lists them all.
    pub exact: Option<usize>,
    pub counts: Vec<Count>,
    /// Its port, and another position's port on the same link.
    pub joins: Vec<(Key, usize, Key)>,
    /// The positions, as bits, that it may be neither inside nor around.
    pub apart: u64,
    /// An identical earlier position. Ordering their ids leaves one of each symmetric set of matches.
    pub twin: Option<usize>,
    /// True if a stranger whom nobody has seen could fill it. The slot of such a one has no node.
    pub stranger: bool,
    /// Whether an id or a name picks it out.
    pub targeted: bool,
    /// For `why`: its text, and that of each of its class's tests.
    pub noun: Noun,
    pub tests: Vec<(Expr, String)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// The whole scope.
    #[default]
    Scope,
    /// The unwritten parent of siblings at the top of a pattern: any node, or the whole scope.
    Around,
    Node(ClassId),
}

/// A count or an absence whose tests and bounds are constant.
pub(crate) struct Count {
    pub class: ClassId,
    pub least: u32,
    pub most: Option<u32>,
    pub noun: Noun,
}

#[derive(Clone, Default)]
pub(crate) struct Noun {
    pub one: String,
    pub many: String,
}

pub(crate) struct Condition {
    pub expr: Expr,
    pub text: String,
    /// The position and the class, if it bounds a count from above.
    pub absence: Option<(usize, ClassId)>,
}

/// In place of a position: the node that is being classified or counted.
pub(crate) const MEMBER: usize = usize::MAX;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Expr {
    Constant(Option<Value>),
    /// What may be true or false.
    Unknown,
    Field(usize, Field),
    Clock(Hand),
    Binary(Operator, Box<[Expr; 2]>),
    Call(Function, Vec<Expr>),
    Geometry(Measure, [usize; 2], Vec<Expr>),
    /// How many of a class, below a position, pass the tests.
    Count(usize, ClassId, Vec<Expr>),
    /// Whether a node of the class is at, inside or around the position.
    Marked(usize, ClassId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Field {
    Id,
    Name,
    WrittenName,
    Property(Key),
    /// A number that is the same for ports on one link.
    Link(Key),
    /// The outer name at which a port's link ends.
    Outer(Key),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Hand {
    Now,
    Time,
    Date,
    Weekday,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    Distance,
    DistanceAhead,
    Within,
    InCone,
    InFrustum,
    PointsAt,
}

/// Steps name nodes by number: the positions, then `parents`, then each created node in turn.
#[derive(Default)]
pub(crate) struct Rewrite {
    pub steps: Vec<Step>,
    /// These four are read before the first step.
    pub values: Vec<Expr>,
    /// Positions whose parents the steps need.
    pub parents: Vec<usize>,
    /// Ports whose links the steps need.
    pub links: Vec<(usize, Key)>,
    /// Positions whose unmatched children the steps need.
    pub sites: Vec<usize>,
    /// The number of an action, one of its arguments, and the number of that argument's value.
    pub arguments: Vec<(usize, SmolStr, usize)>,
}

pub(crate) enum Step {
    Create { control: ControlId, parent: usize, name: usize, properties: Vec<(Key, usize)> },
    Move { node: usize, to: usize },
    Set { node: usize, key: Key, value: usize },
    Link { node: usize, port: Key, to: LinkTo },
    MoveSite { site: usize, to: usize },
    RemoveSite { site: usize },
    Remove { node: usize },
}

pub(crate) enum LinkTo {
    Known(usize),
    Outer(SmolStr),
    Fresh(SmolStr),
    Nothing,
}

impl Field {
    pub fn key(self) -> Option<Key> {
        match self {
            Self::Id | Self::Name | Self::WrittenName => None,
            Self::Property(key) | Self::Link(key) | Self::Outer(key) => Some(key),
        }
    }
}

impl Shape {
    /// Each position and class whose count is bounded from above.
    pub fn absences(&self) -> impl Iterator<Item = (usize, ClassId)> {
        let counted = self.positions.iter().enumerate().flat_map(|(at, position)| {
            position.counts.iter().filter(|count| count.most.is_some()).map(move |count| (at, count.class))
        });
        counted.chain(self.conditions.iter().filter_map(|condition| condition.absence))
    }
}

impl Class {
    pub fn is_far(&self) -> bool {
        matches!(self, Self::Nodes { far: true, .. })
    }

    /// True for a class of people whose tests let `authorized` have this value.
    pub fn admits_people(&self, authorized: bool, controls: &Controls) -> bool {
        let Self::Nodes { control, tests, .. } = self else { return false };
        let bars = |test: &Expr| {
            let Expr::Binary(operator, parts) = test else { return false };
            let [Expr::Field(_, Field::Property(key)), Expr::Constant(value)] = &**parts else {
                return false;
            };
            controls.key_name(*key) == "authorized"
                && operator.apply(Some(&authorized.into()), value.as_ref()) != Some(true.into())
        };
        controls.control("Person").is_some_and(|person| controls.is_a(*control, person))
            && !tests.iter().any(bars)
    }
}

impl Position {
    pub fn class(&self) -> Option<ClassId> {
        if let Role::Node(class) = self.role { Some(class) } else { None }
    }
}

impl Expr {
    pub fn binary(operator: Operator, a: Self, b: Self) -> Self {
        Self::Binary(operator, Box::new([a, b]))
    }

    /// Calls `visit` on this and on every expression in it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        let parts = match self {
            Self::Binary(_, parts) => &parts[..],
            Self::Call(_, parts) | Self::Geometry(_, _, parts) | Self::Count(_, _, parts) => parts,
            _ => &[],
        };
        parts.iter().for_each(|part| part.walk(visit));
    }

    pub fn has(&self, wanted: impl Fn(&Self) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |expr| found |= wanted(expr));
        found
    }

    pub fn reads_clock(&self) -> bool {
        self.has(|expr| matches!(expr, Self::Clock(_)))
    }
}

impl Rule {
    /// For rules of one site: whether they were compiled from the same text, with the same bounds.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.name == other.name && self.submission == other.submission
    }

    /// Every expression that must be worked out again when what it reads changes.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let values = self.rewrite.values.iter().filter(|_| self.kind == RuleKind::Hold);
        self.shape.conditions.iter().map(|condition| &condition.expr).chain(values)
    }
}
