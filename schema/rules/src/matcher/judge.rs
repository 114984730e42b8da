//! Works out guards and values, and the first instant at which a guard could give another answer.

use bifrost_bigraph::{NodeId, Value, geometry};
use jiff::{SignedDuration, Timestamp};
use smallvec::SmallVec;

use super::{Flow, Slot, View};
use crate::compile::WEEKDAYS;
use crate::operator::{Operator, equal, moment};
use crate::rule::{Condition, Expr, Field, Hand, MEMBER, Measure, Shape};

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Verdict {
    pub holds: bool,
    /// When to judge again, if nothing else changes.
    pub until: Option<Timestamp>,
}

struct Judge<'a> {
    view: &'a View<'a>,
    slots: &'a [Slot],
    member: Slot,
    until: Option<Timestamp>,
    read_clock: bool,
}

/// A value, and by how many seconds it grows each second.
type Reading = (Option<Value>, i32);

impl View<'_> {
    #[inline]
    pub fn judge(&self, shape: &Shape, slots: &[Slot]) -> Verdict {
        if shape.conditions.is_empty() {
            return Verdict { holds: true, until: None };
        }
        self.judge_some(&shape.conditions, slots)
    }

    pub fn judge_some<'c>(
        &self,
        conditions: impl IntoIterator<Item = &'c Condition>,
        slots: &[Slot],
    ) -> Verdict {
        let mut judge = Judge::new(self, slots, None);
        let holds = conditions.into_iter().all(|condition| {
            condition.absence.is_none_or(|(at, _)| !self.is_unwatched(slots[at]))
                && judge.is_true(&condition.expr)
        });
        if judge.read_clock && !self.clock.trusted {
            Verdict::default()
        } else {
            Verdict { holds, until: judge.until }
        }
    }

    /// Whether a node passes one of a class's tests.
    #[inline]
    pub fn passes(&self, test: &Expr, node: NodeId) -> bool {
        // Nearly every test is this, and it runs on every edit.
        if let Expr::Binary(Operator::Equal, parts) = test
            && let [Expr::Field(_, field), Expr::Constant(Some(wanted))] = &**parts
        {
            match (field, wanted) {
                (Field::Name, Value::Text(name)) => return self.graph.name(node) == name,
                (Field::Property(key), _) => {
                    return self.graph.get(node, *key).is_some_and(|value| equal(value, wanted));
                }
                _ => {}
            }
        }

        Judge::new(self, &[], Some(node)).is_true(test)
    }

    pub fn value(&self, expr: &Expr, slots: &[Slot], member: Slot) -> Option<Value> {
        Judge::new(self, slots, member).read(expr).0
    }
}

impl<'a> Judge<'a> {
    fn new(view: &'a View<'a>, slots: &'a [Slot], member: Slot) -> Self {
        Self { view, slots, member, until: None, read_clock: false }
    }

    fn is_true(&mut self, expr: &Expr) -> bool {
        matches!(self.read(expr).0, Some(Value::Bool(true)))
    }

    fn read(&mut self, expr: &Expr) -> Reading {
        let view = self.view;
        let value = match expr {
            Expr::Constant(value) => value.clone(),
            Expr::Field(at, field) => self.field(*at, *field),
            Expr::Clock(hand) => return self.clock(*hand),
            Expr::Binary(operator, parts) => return self.binary(*operator, parts),
            Expr::Call(function, arguments) => {
                self.spend(arguments.len());
                function.apply(
                    &arguments.iter().map(|argument| self.read(argument).0).collect::<SmallVec<[_; 2]>>(),
                )
            }
            Expr::Geometry(measure, nodes, numbers) => self.measure(*measure, *nodes, numbers),
            Expr::Marked(at, class) => Some(view.index.overlaps(view.graph, self.slots[*at], *class).into()),
            Expr::Count(at, class, tests) if tests.is_empty() => {
                Some(Value::Int(view.index.below(self.slots[*at], *class).into()))
            }
            Expr::Count(at, class, tests) => {
                let mut count = 0;
                let flow = view.descend(self.slots[*at], *class, &mut |node| {
                    self.member = Some(node);
                    count += i64::from(tests.iter().all(|test| self.is_true(test)));
                    Flow::Continue(())
                });
                flow.is_continue().then_some(Value::Int(count))
            }
        };
        (value, 0)
    }

    /// The search that asked for this judgement notices when the work has run out.
    fn spend(&self, steps: usize) {
        self.view.work.set(self.view.work.get() - steps as i64);
    }

    fn field(&self, at: usize, field: Field) -> Option<Value> {
        let graph = self.view.graph;
        let node = if at == MEMBER { self.member } else { self.slots[at] }?;
        match field {
            Field::Id => Some(graph.id(node).into()),
            Field::Name => Some(graph.name(node).into()),
            Field::Property(key) => graph.get(node, key).cloned(),
            Field::Link(port) => graph.link_at(node, port).map(|link| Value::Int(link.index() as i64)),
            Field::Outer(port) => graph.link_outer(graph.link_at(node, port)?).map(Value::from),
        }
    }

    fn binary(&mut self, operator: Operator, [a, b]: &[Expr; 2]) -> Reading {
        let (a, a_rate) = self.read(a);
        if matches!(
            (operator, &a),
            (Operator::Or, Some(Value::Bool(true))) | (Operator::And, Some(Value::Bool(false)))
        ) {
            return (a, 0);
        }
        let (b, b_rate) = self.read(b);
        let size = |value: &Option<Value>| match value {
            Some(Value::List(items)) => items.len(),
            Some(Value::Text(text)) => text.len() / 64,
            _ => 0,
        };
        self.spend((size(&a) + 1) * (size(&b) + 1) / 4 + 1);
        if operator.compares() && a_rate != b_rate {
            self.expect_crossing(operator, a.as_ref(), b.as_ref(), a_rate - b_rate);
        }
        let rate = match operator {
            Operator::Add => a_rate + b_rate,
            Operator::Subtract => a_rate - b_rate,
            _ => 0,
        };
        (operator.apply(a.as_ref(), b.as_ref()), rate)
    }

    /// Notes when a comparison of two values, whose gap changes at this rate, next changes its answer.
    fn expect_crossing(&mut self, operator: Operator, a: Option<&Value>, b: Option<&Value>, rate: i32) {
        let nanoseconds = |value: Option<&Value>| match value
            .and_then(Value::as_str)
            .and_then(moment)
            .as_ref()
            .or(value)?
        {
            Value::Time(time) => Some(time.as_nanosecond()),
            Value::Duration(span) => Some(span.as_nanos()),
            _ => None,
        };
        let Some(gap) = nanoseconds(a).zip(nanoseconds(b)).map(|(a, b)| a - b) else { return };
        let answer = |after: i128| operator.accepts((gap + after * i128::from(rate)).cmp(&0));
        let level = if rate.abs() == 1 { -gap * i128::from(rate) } else { -gap / i128::from(rate) };
        if let Some(after) =
            [level, level + 1].into_iter().find(|after| *after > 0 && answer(*after) != answer(0))
        {
            let after = SignedDuration::try_from_nanos_i128(after);
            self.expect(after.and_then(|after| self.view.clock.now().checked_add(after).ok()));
        }
    }

    fn expect(&mut self, time: Option<Timestamp>) {
        let later = time.filter(|time| *time > self.view.clock.now());
        self.until = self.until.into_iter().chain(later).min();
    }

    fn clock(&mut self, hand: Hand) -> Reading {
        self.read_clock = true;
        let clock = self.view.clock;
        if hand == Hand::Now {
            return (Some(clock.now().into()), 1);
        }
        self.expect(Some(clock.day().until));
        match hand {
            Hand::Weekday => (Some(WEEKDAYS[usize::from(clock.day().weekday)].into()), 0),
            Hand::Date => (clock.day().start.map(Value::Time), 0),
            _ => (Some(clock.time_of_day().into()), 1),
        }
    }

    fn measure(&mut self, measure: Measure, [a, b]: [usize; 2], numbers: &[Expr]) -> Option<Value> {
        self.spend(20);
        let (graph, a, b) = (self.view.graph, self.slots[a]?, self.slots[b]?);
        let mut number = |at: usize| self.read(numbers.get(at)?).0?.as_f64();
        let truth = match measure {
            Measure::Distance => return geometry::distance(graph, a, b).map(Value::Float),
            Measure::DistanceAhead => return geometry::distance_ahead(graph, a, b).map(Value::Float),
            Measure::Within => geometry::within(graph, a, b),
            Measure::PointsAt => geometry::points_at(graph, a, b),
            Measure::InCone => geometry::in_cone(graph, a, b, number(0)?, number(1)?),
            Measure::InFrustum => geometry::in_frustum(graph, a, b, number(0)?, number(1)?, number(2)?),
        };
        truth.map(Value::Bool)
    }
}
