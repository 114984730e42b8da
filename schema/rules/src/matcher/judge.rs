//! Works out guards and values, and the first instant at which a guard could give another answer.

use bifrost_bigraph::{Key, NodeId, Value, geometry};
use jiff::{SignedDuration, Timestamp};
use smallvec::SmallVec;

use super::known::Known;
use super::{Flow, Slot, Truth, View};
use crate::compile::WEEKDAYS;
use crate::operator::{Operator, equal, moment};
use crate::rule::{ClassId, Condition, Expr, Field, Hand, MEMBER, Measure, Shape};

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Verdict {
    /// True if the match is certain, or is possible and its shape takes that.
    pub holds: bool,
    pub certain: bool,
    /// When to judge again, if nothing else changes.
    pub until: Option<Timestamp>,
}

/// What a judge is asked, which decides whom it allows for in a place that is in doubt.
#[derive(Clone, Copy, PartialEq)]
enum Question {
    /// What is on record? Doubt plays no part.
    Recorded,
    /// Is it certain? Anything at all may have come in unseen.
    Certain,
    /// Is it possible? Strangers may have come in.
    Possible,
}

struct Judge<'a> {
    view: &'a View<'a>,
    question: Question,
    slots: &'a [Slot],
    member: Slot,
    until: Option<Timestamp>,
}

/// A value, and by how many seconds it grows each second.
type Reading = (Known, i32);

impl View<'_> {
    /// Judges slots that the search has found to fill the positions.
    #[inline]
    pub fn judge(&self, shape: &Shape, slots: &[Slot]) -> Verdict {
        let takes_possible = self.takes_possible(shape);
        // Where only a certain match will do, the search has passed nothing less.
        let filled = if takes_possible { self.filling(shape, slots) } else { Truth::Yes };
        match filled {
            Truth::No => Verdict::default(),
            _ if shape.conditions.is_empty() => {
                Verdict { holds: true, certain: filled == Truth::Yes, until: None }
            }
            _ => {
                let verdict = self.judge_some(shape.conditions.iter(), slots, takes_possible);
                Verdict { certain: verdict.certain && filled == Truth::Yes, ..verdict }
            }
        }
    }

    pub fn judge_some<'c>(
        &self,
        conditions: impl Iterator<Item = &'c Condition> + Clone,
        slots: &[Slot],
        takes_possible: bool,
    ) -> Verdict {
        let mut judge = Judge::new(self, Question::Certain, slots, None);
        let mut ask = |question| {
            judge.question = question;
            Truth::all(conditions.clone().map(|condition| judge.truth(&condition.expr)))
        };
        let (holds, certain) = match ask(Question::Certain) {
            Truth::Maybe => (takes_possible && ask(Question::Possible) != Truth::No, false),
            truth => (truth == Truth::Yes, truth == Truth::Yes),
        };
        Verdict { holds, certain, until: judge.until }
    }

    /// Whether a node passes one of a class's tests.
    #[inline]
    pub fn passes(&self, test: &Expr, node: NodeId) -> Truth {
        // Nearly every test is this, and it runs on every edit.
        if let Expr::Binary(Operator::Equal, parts) = test
            && let [Expr::Field(_, field), Expr::Constant(Some(wanted))] = &**parts
        {
            match (field, wanted) {
                (Field::Name, Value::Text(name)) => return (self.graph.name(node) == name).into(),
                (Field::Property(key), _) if !self.index.is_stale(self.graph, node, *key) => {
                    return self.graph.get(node, *key).is_some_and(|value| equal(value, wanted)).into();
                }
                _ => {}
            }
        }
        Judge::new(self, Question::Certain, &[], Some(node)).truth(test)
    }

    /// The value by what is on record.
    pub fn value(&self, expr: &Expr, slots: &[Slot], member: Slot) -> Option<Value> {
        match Judge::new(self, Question::Recorded, slots, member).read(expr).0 {
            Known::Exactly(value) => value,
            _ => None,
        }
    }
}

impl<'a> Judge<'a> {
    fn new(view: &'a View<'a>, question: Question, slots: &'a [Slot], member: Slot) -> Self {
        Self { view, question, slots, member, until: None }
    }

    fn truth(&mut self, expr: &Expr) -> Truth {
        self.read(expr).0.truth()
    }

    fn read(&mut self, expr: &Expr) -> Reading {
        let view = self.view;
        let known = match expr {
            Expr::Constant(value) => Known::Exactly(value.clone()),
            Expr::Unknown => Known::Unknown,
            Expr::Field(at, field) => self.field(*at, *field),
            Expr::Clock(_) if !view.clock.trusted && self.question != Question::Recorded => Known::Unknown,
            Expr::Clock(hand) => {
                let (value, rate) = self.clock(*hand);
                return (Known::Exactly(value), rate);
            }
            Expr::Binary(operator, parts) => return self.binary(*operator, parts),
            Expr::Call(function, arguments) => {
                self.spend(arguments.len());
                self.values(arguments)
                    .map_or(Known::Unknown, |values| Known::Exactly(function.apply(&values)))
            }
            Expr::Geometry(measure, nodes, numbers) => self.measure(*measure, *nodes, numbers),
            Expr::Marked(at, class) => {
                Known::Exactly(Some(view.index.overlaps(view.graph, self.slots[*at], *class).into()))
            }
            Expr::Count(at, class, tests) => self.count(self.slots[*at], *class, tests),
        };
        (known, 0)
    }

    /// Nothing, unless all are known.
    fn values(&mut self, exprs: &[Expr]) -> Option<SmallVec<[Option<Value>; 2]>> {
        let exact = |expr| if let Known::Exactly(value) = self.read(expr).0 { Some(value) } else { None };
        exprs.iter().map(exact).collect()
    }

    /// The search that asked for this judgement notices when the work has run out.
    fn spend(&self, steps: usize) {
        self.view.work.set(self.view.work.get() - steps as i64);
    }

    fn count(&mut self, slot: Slot, class: ClassId, tests: &[Expr]) -> Known {
        let view = self.view;
        let (mut certain, mut possible) = (0, 0);
        if tests.is_empty() {
            (certain, possible) = view.tally(slot, class);
        } else {
            let flow = view.descend(slot, class, &mut |node| {
                let truth = self.picks(Some(node), tests);
                possible += u32::from(truth != Truth::No);
                certain += u32::from(truth == Truth::Yes && !view.index.is_doubtful(node, class));
                Flow::Continue(())
            });
            if flow.is_break() {
                return Known::Exactly(None);
            }
        }
        let open = match self.question {
            Question::Recorded => return Known::count(possible, Some(possible)),
            Question::Certain => view.is_in_doubt(slot),
            Question::Possible => {
                view.may_hold_stranger(slot, class, true) && self.picks(None, tests) != Truth::No
            }
        };
        Known::count(certain, (!open).then_some(possible))
    }

    fn picks(&mut self, member: Slot, tests: &[Expr]) -> Truth {
        self.member = member;
        Truth::all(tests.iter().map(|test| self.truth(test)))
    }

    fn is_stale(&self, node: NodeId, key: Key) -> bool {
        self.view.index.is_stale(self.view.graph, node, key) && self.question != Question::Recorded
    }

    fn field(&self, at: usize, field: Field) -> Known {
        let graph = self.view.graph;
        let Some(node) = (if at == MEMBER { self.member } else { self.slots[at] }) else {
            // All that is known of a stranger is that they are not authorised.
            let known = self.view.program.authorized.map(Field::Property) == Some(field);
            return if known { Known::Exactly(Some(false.into())) } else { Known::Unknown };
        };
        Known::Exactly(match field {
            Field::Id => Some(graph.id(node).into()),
            Field::Name => Some(graph.name(node).into()),
            Field::WrittenName => Some(graph.written_name(node).into()),
            Field::Property(key) if self.is_stale(node, key) => return Known::Unknown,
            Field::Property(key) => graph.get(node, key).cloned(),
            Field::Link(port) => graph.link_at(node, port).map(|link| Value::Int(link.index() as i64)),
            Field::Outer(port) => {
                graph.link_at(node, port).and_then(|it| graph.link_outer(it)).map(Value::from)
            }
        })
    }

    fn binary(&mut self, operator: Operator, [a, b]: &[Expr; 2]) -> Reading {
        let (a, a_rate) = self.read(a);
        if a.decides(operator) {
            return (a, 0);
        }
        let (b, b_rate) = self.read(b);
        let size = |known: &Known| match known.value() {
            Some(Value::List(items)) => items.len(),
            Some(Value::Text(text)) => text.len() / 64,
            _ => 0,
        };
        self.spend((size(&a) + 1) * (size(&b) + 1) / 4 + 1);
        if operator.compares() && a_rate != b_rate {
            self.expect_crossing(operator, a.value(), b.value(), a_rate - b_rate);
        }
        let rate = match operator {
            Operator::Add => a_rate + b_rate,
            Operator::Subtract => a_rate - b_rate,
            _ => 0,
        };
        (a.apply(operator, b), rate)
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

    fn clock(&mut self, hand: Hand) -> (Option<Value>, i32) {
        let clock = self.view.clock;
        if hand == Hand::Now {
            return (Some(clock.now().into()), 1);
        }
        self.expect(Some(clock.day().until));
        match hand {
            Hand::Weekday => (Some(WEEKDAYS[usize::from(clock.day().weekday)].into()), 0),
            Hand::Date => (clock.day().start.map(Value::Time), 0),
            _ => (Some(clock.time_of_day().into()), clock.day().rate),
        }
    }

    fn measure(&mut self, measure: Measure, [a, b]: [usize; 2], numbers: &[Expr]) -> Known {
        self.spend(20);
        let graph = self.view.graph;
        let (Some(a), Some(b), Some(numbers)) = (self.slots[a], self.slots[b], self.values(numbers)) else {
            return Known::Unknown;
        };
        let mut keys = geometry::PROPERTIES.iter().filter_map(|key| graph.controls().key(key));
        if self.view.index.has_stale() && keys.any(|key| self.is_stale(a, key) || self.is_stale(b, key)) {
            return Known::Unknown;
        }
        let number = |at: usize| numbers.get(at)?.as_ref()?.as_f64();
        let measured = || {
            let truth = match measure {
                Measure::Distance => return geometry::distance(graph, a, b).map(Value::Float),
                Measure::DistanceAhead => return geometry::distance_ahead(graph, a, b).map(Value::Float),
                Measure::Within => geometry::within(graph, a, b),
                Measure::PointsAt => geometry::points_at(graph, a, b),
                Measure::InCone => geometry::in_cone(graph, a, b, number(0)?, number(1)?),
                Measure::InFrustum => geometry::in_frustum(graph, a, b, number(0)?, number(1)?, number(2)?),
            };
            truth.map(Value::Bool)
        };
        Known::Exactly(measured())
    }
}
