//! Checks the names and types in guards and values, and works out what is constant.

use bifrost_bigraph::{ControlId, Type, Value};
use jiff::{SignedDuration, Timestamp, civil};
use smol_str::SmolStr;

use super::{Checked, Compiler};
use crate::faults::Reported;
use crate::operator::{Function, Operator, moment};
use crate::rule::{Expr, Field, Hand, Measure};
use crate::syntax::{self, Form, Span, Word};

pub(crate) const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

const HANDS: [(&str, Hand, Type); 4] = [
    ("now", Hand::Now, Type::Time),
    ("time", Hand::Time, Type::Duration),
    ("date", Hand::Date, Type::Time),
    ("weekday", Hand::Weekday, Type::Text),
];

/// The most constants that a misspelt one is compared with, so that a huge file is still answered at once.
const SUGGESTED: usize = 500;

/// Name, meaning and number of arguments.
const FUNCTIONS: [(&str, Function, usize); 4] = [
    ("len", Function::Length, 1),
    ("abs", Function::Absolute, 1),
    ("min", Function::Least, 2),
    ("max", Function::Most, 2),
];

/// Name, meaning, and the numbers that follow the two nodes.
const MEASURES: [(&str, Measure, &[&str]); 6] = [
    ("distance", Measure::Distance, &[]),
    ("distance_ahead", Measure::DistanceAhead, &[]),
    ("within", Measure::Within, &[]),
    ("points_at", Measure::PointsAt, &[]),
    ("in_cone", Measure::InCone, &["degrees", "metres"]),
    ("in_frustum", Measure::InFrustum, &["degrees_wide", "degrees_tall", "metres"]),
];

fn reserved() -> impl Iterator<Item = &'static str> {
    ["true", "false", "none"].into_iter().chain(WEEKDAYS).chain(HANDS.map(|(name, ..)| name))
}

pub(super) fn is_reserved(word: &str) -> bool {
    reserved().any(|known| known == word)
}

/// True for one word with short units, such as `1h30m`, and for a time of day.
fn is_first_release_duration(text: &str) -> bool {
    let mut units = text.split(|c: char| c.is_ascii_digit() || "._:()".contains(c));
    units.all(|unit| ["", "ms", "s", "m", "min", "h", "d", "w"].contains(&unit))
}

/// The bindings of one rule.
#[derive(Default)]
pub(super) struct Scope {
    pub bindings: Vec<(SmolStr, Checked<Binding>)>,
    /// The positions that are inside a `Net`.
    pub far: Vec<usize>,
}

#[derive(Clone)]
pub(super) enum Binding {
    Node(usize, ControlId),
    Count(Expr),
}

impl Scope {
    pub fn get(&self, name: &str) -> Option<&Checked<Binding>> {
        self.bindings.iter().find(|(known, _)| known == name).map(|(_, binding)| binding)
    }

    fn names(&self) -> Vec<String> {
        self.bindings.iter().map(|(name, _)| name.to_string()).collect()
    }
}

#[derive(Clone)]
pub(super) struct Typed {
    pub expr: Expr,
    /// Not known for a property that no control declares.
    pub ty: Option<Type>,
    /// Whether it changes from one instant to the next. Only sums of such values have deadlines.
    moves: bool,
    /// For a field, the control of its node, and whether that is far.
    pub owner: Option<(ControlId, bool)>,
}

impl Typed {
    pub fn new(expr: Expr, ty: Option<Type>) -> Self {
        Self { expr, ty, moves: false, owner: None }
    }

    fn constant(value: Value) -> Self {
        Self::new(Expr::Constant(Some(value.clone())), Some(value.ty()))
    }

    pub fn value(&self) -> Option<&Value> {
        if let Expr::Constant(value) = &self.expr { value.as_ref() } else { None }
    }

    /// A value of its type, with which to try whether an operation has a meaning.
    fn sample(&self) -> Option<Value> {
        Some(match self.ty? {
            Type::Bool => true.into(),
            Type::Int => 1.into(),
            Type::Float => 1.0.into(),
            Type::Text => "?".into(),
            Type::Time => Timestamp::UNIX_EPOCH.into(),
            Type::Duration => SignedDuration::from_secs(1).into(),
            Type::List => Vec::new().into(),
            Type::Geometry => return None,
        })
    }

    fn may_be_list(&self) -> bool {
        self.ty.is_none_or(|ty| ty == Type::List)
    }

    /// Reads text as the other operand needs it: as a label beside a `name`, or as a time or a duration.
    fn suited(self, other: &Self) -> Self {
        match (self.value(), &other.expr, other.ty) {
            (Some(name), Expr::Field(_, Field::Name), _) => {
                Function::Label.apply(&[Some(name.clone())]).map_or(self, Self::constant)
            }
            (None, Expr::Field(_, Field::Name), _) if !matches!(self.expr, Expr::Field(_, Field::Name)) => {
                Self { expr: Expr::Call(Function::Label, vec![self.expr]), ..self }
            }
            (Some(Value::Text(text)), _, Some(Type::Time | Type::Duration)) => {
                moment(text).map_or(self, Self::constant)
            }
            _ => self,
        }
    }
}

impl Compiler<'_> {
    pub fn expression(&mut self, written: &syntax::Expr, scope: &Scope) -> Checked<Typed> {
        let span = &written.span;
        match &written.form {
            Form::Literal(value) => {
                if value.ty() == Type::Duration && !is_first_release_duration(&self.source.text[span.clone()])
                {
                    self.novelties.insert("durations like 90 min");
                }
                Ok(Typed::constant(value.clone()))
            }
            Form::Between(window) => self.between(window, span, scope),
            Form::Date(text) => self.date(text, span).map(|time| Typed::constant(time.into())),
            Form::Word(word) => self.word(word, scope),
            Form::Field(name, key) => match self.binding(name, scope)? {
                Binding::Node(position, control) => {
                    self.read_field(position, (control, scope.far.contains(&position)), key)
                }
                Binding::Count(count) if key.text == "n" => Ok(Typed::new(count, Some(Type::Int))),
                Binding::Count(_) => Err(self.unknown(key, "a count has only `n`".into(), vec!["n".into()])),
            },
            Form::List(items) => self.call(Function::List, items, span, scope),
            Form::Not(inner) => self.call(Function::Not, std::slice::from_ref(inner), span, scope),
            Form::Negate(inner) => self.call(Function::Negate, std::slice::from_ref(inner), span, scope),
            Form::Call(name, arguments) => self.function(name, arguments, span, scope),
            Form::Binary(operator, a, b) => {
                let (a, b) = (self.expression(a, scope), self.expression(b, scope));
                self.binary(*operator, a?, b?, span)
            }
        }
    }

    /// A field of the node at a position, which has this control and is far or not.
    pub fn read_field(&mut self, position: usize, owner: (ControlId, bool), key: &Word) -> Checked<Typed> {
        let (field, ty) = self.field(owner.0, key)?;
        let typed = Typed { owner: Some(owner), ..Typed::new(Expr::Field(position, field), ty) };
        self.note_read(&typed, None);
        Ok(typed)
    }

    /// A window that ends earlier in the day than it starts runs over midnight.
    fn between(&mut self, window: &[syntax::Expr; 3], span: &Span, scope: &Scope) -> Checked<Typed> {
        self.novelties.insert("between");
        let [time, from, to] = window.each_ref().map(|part| self.expression(part, scope));
        let (time, from, to) = (time?, from?, to?);
        // The ends are each used twice, so nesting would double the size of the rule at each level.
        let is_plain = |end: &Typed| matches!(end.expr, Expr::Constant(_) | Expr::Field(..));
        if time.expr != Expr::Clock(Hand::Time) || !is_plain(&from) || !is_plain(&to) {
            let help = "write it like `time between 22:00 and 06:00`, or compare with `>=` and `<`";
            return Err(self.error(span, "`between` takes `time`, and two constants or properties", help));
        }
        let begun = self.binary(Operator::AtLeast, time.clone(), from.clone(), span)?.expr;
        let unfinished = self.binary(Operator::Less, time.clone(), to.clone(), span)?.expr;
        // Adding nothing reads a time of day that was written as text.
        let of_day = |end: Typed| {
            Expr::binary(Operator::Add, end.expr, Expr::Constant(Some(SignedDuration::ZERO.into())))
        };
        let wraps = match (from.clone().suited(&time).value(), to.clone().suited(&time).value()) {
            (from @ Some(_), to @ Some(_)) => Expr::Constant(Operator::Greater.apply(from, to)),
            _ => Expr::binary(Operator::Greater, of_day(from), of_day(to)),
        };
        let within = Expr::binary(Operator::And, begun.clone(), unfinished.clone());
        let around = Expr::binary(Operator::Or, begun, unfinished);
        let expr = match wraps {
            Expr::Constant(wraps) if wraps == Some(true.into()) => around,
            Expr::Constant(_) => within,
            wraps => Expr::binary(Operator::Or, within, Expr::binary(Operator::And, wraps, around)),
        };
        Ok(Typed::new(expr, Some(Type::Bool)))
    }

    pub fn binary(&mut self, operator: Operator, a: Typed, b: Typed, span: &Span) -> Checked<Typed> {
        if matches!(operator, Operator::Equal | Operator::Unequal) && b.expr == Expr::Constant(None) {
            let is_set = Expr::Call(Function::IsSet, vec![a.expr]);
            let expr =
                if operator == Operator::Equal { Expr::Call(Function::Not, vec![is_set]) } else { is_set };
            return Ok(Typed::new(expr, Some(Type::Bool)));
        }
        let sums = matches!(operator, Operator::Add | Operator::Subtract);
        self.note_operands(operator, &a, &b, span);
        let (a, b) = match operator {
            Operator::In | Operator::NotIn if b.may_be_list() => (a.clone(), b.suited(&a)),
            Operator::Contains if a.may_be_list() => (a.suited(&b), b),
            _ if operator.compares() => (a.clone().suited(&b), b.suited(&a)),
            _ => (a, b),
        };
        let moves = a.moves || b.moves;
        if moves && !sums && !operator.compares() {
            return Err(self.restless(span));
        }
        self.check_weekdays(&a, &b, span)?;
        let arithmetic =
            sums || matches!(operator, Operator::Multiply | Operator::Divide | Operator::Remainder);
        let mut ty = (!arithmetic).then_some(Type::Bool);
        if let (Some(x), Some(y)) = (a.sample(), b.sample()) {
            let tried = match operator {
                Operator::Or | Operator::And => x.as_bool().and(y.as_bool()).map(Value::Bool),
                _ if operator.compares() => x.compare(&y).map(|_| true.into()),
                _ => operator.apply(Some(&x), Some(&y)),
            };
            let Some(result) = tried else {
                let help = match (x.ty(), y.ty()) {
                    (Type::Float, Type::Duration) => {
                        "`5m` is five minutes; a distance is a plain number of metres"
                    }
                    (Type::Time, Type::Duration) => {
                        "compare `time` with a time of day, and `now` with a date"
                    }
                    (_, Type::Text) => "only text goes in quotes",
                    _ => "make the two types agree",
                };
                return Err(self.error(
                    span,
                    format!("{} `{operator}` {} has no meaning", x.ty(), y.ty()),
                    help,
                ));
            };
            ty = Some(result.ty());
        }
        match (a.value(), b.value()) {
            (x @ Some(_), y @ Some(_)) => self.folded(operator.apply(x, y), span),
            _ => Ok(Typed { moves: moves && sums, ..Typed::new(Expr::binary(operator, a.expr, b.expr), ty) }),
        }
    }

    pub fn binding(&mut self, name: &Word, scope: &Scope) -> Checked<Binding> {
        scope.get(&name.text).cloned().unwrap_or_else(|| {
            let message = format!("nothing is bound to `{}`", name.text);
            Err(match scope.bindings.is_empty() {
                true => {
                    self.error(&name.span, message, &format!("bind a node to it: `{}:Person`", name.text))
                }
                false => self.unknown(name, message, scope.names()),
            })
        })
    }

    /// The position of the node whose binding is written here.
    pub fn bound_node(&mut self, written: &syntax::Expr, scope: &Scope) -> Checked<usize> {
        if let Form::Word(name) = &written.form
            && let Binding::Node(position, _) = self.binding(name, scope)?
        {
            return Ok(position);
        }
        Err(self.error(&written.span, "this must name a node", "bind one in the pattern, as in `d:Display`"))
    }

    pub fn mistyped(&mut self, span: &Span, what: &str, wanted: Type, found: Type) -> Reported {
        let example = ["true", "2", "2.5", "\"text\"", "2026-01-31T09:00", "5m", "[1, 2]", "\"POINT(0 0)\""];
        let help = format!("write a value such as {}", example[wanted as usize]);
        self.error(span, format!("`{what}` must be {wanted}, not {found}"), &help)
    }

    fn word(&mut self, word: &Word, scope: &Scope) -> Checked<Typed> {
        let text = word.text.as_str();
        if let Some((_, hand, ty)) = HANDS.into_iter().find(|(name, ..)| *name == text) {
            return Ok(Typed {
                expr: Expr::Clock(hand),
                ty: Some(ty),
                moves: matches!(hand, Hand::Now | Hand::Time),
                owner: None,
            });
        }
        match (text, self.constants.get(text), scope.get(text)) {
            ("true" | "false", ..) => Ok(Typed::constant((text == "true").into())),
            ("none", ..) => Ok(Typed::new(Expr::Constant(None), None)),
            _ if WEEKDAYS.contains(&text) => Ok(Typed::constant(text.into())),
            (_, Some(value), _) => {
                let value = value.clone()?;
                self.charge(&value, &word.span).map(|()| Typed::constant(value))
            }
            (_, _, Some(binding)) => {
                let field = if matches!(binding, Ok(Binding::Count(_))) { "n" } else { "name" };
                Err(self.error(
                    &word.span,
                    format!("`{text}` is not a value"),
                    &format!("write `{text}.{field}`"),
                ))
            }
            // Finding the nearest name looks at every constant, which is not worth it for an error that is dropped.
            _ if self.faults.is_full() => Err(Reported),
            _ => {
                let known = self
                    .constants
                    .keys()
                    .take(SUGGESTED)
                    .map(SmolStr::as_str)
                    .chain(reserved().map(|word| word as &str));
                let help = match bifrost_source::nearest(text, known) {
                    Some(near) => format!("did you mean `{near}`?"),
                    None => format!("declare it with `const {text} = …;`, or put text in quotes"),
                };
                Err(self.error(&word.span, format!("there is no constant `{text}`"), &help))
            }
        }
    }

    fn date(&mut self, text: &str, span: &Span) -> Checked<Timestamp> {
        let local = || text.parse::<civil::DateTime>().and_then(|time| self.zone.to_timestamp(time));
        text.parse().or_else(|_| local()).map_err(|_| {
            self.error(
                span,
                format!("`{text}` is not a date"),
                "write it like 2026-01-31 or 2026-01-31T09:00",
            )
        })
    }

    fn function(
        &mut self,
        name: &Word,
        arguments: &[syntax::Expr],
        span: &Span,
        scope: &Scope,
    ) -> Checked<Typed> {
        if let Some((_, function, count)) = FUNCTIONS.into_iter().find(|(known, ..)| *known == name.text) {
            if arguments.len() != count {
                let help = format!("write `{}({})`", name.text, ["a", "b"][..count].join(", "));
                return Err(self.error(
                    span,
                    format!("`{}` has the wrong number of arguments", name.text),
                    &help,
                ));
            }
            return self.call(function, arguments, span, scope);
        }
        let Some((_, measure, numbers)) = MEASURES.into_iter().find(|(known, ..)| *known == name.text) else {
            let known = FUNCTIONS.map(|(name, ..)| name).into_iter().chain(MEASURES.map(|(name, ..)| name));
            let message = format!("there is no function `{}`", name.text);
            return Err(self.unknown(name, message, known.map(String::from).collect()));
        };
        if arguments.len() != 2 + numbers.len() {
            let help = format!("write `{}({})`", name.text, [&["a", "b"], numbers].concat().join(", "));
            return Err(self.error(
                span,
                format!("`{}` has the wrong number of arguments", name.text),
                &help,
            ));
        }
        let (a, b) = (self.bound_node(&arguments[0], scope), self.bound_node(&arguments[1], scope));
        let values = self.arguments(&arguments[2..], span, scope)?;
        for (value, what) in values.iter().zip(numbers) {
            if let Some(found) = value.ty.filter(|ty| !matches!(ty, Type::Int | Type::Float)) {
                return Err(self.mistyped(span, what, Type::Float, found));
            }
        }
        let ty = if matches!(measure, Measure::Distance | Measure::DistanceAhead) {
            Type::Float
        } else {
            Type::Bool
        };
        let values = values.into_iter().map(|value| value.expr).collect();
        Ok(Typed::new(Expr::Geometry(measure, [a?, b?], values), Some(ty)))
    }

    fn arguments(&mut self, written: &[syntax::Expr], span: &Span, scope: &Scope) -> Checked<Vec<Typed>> {
        let checked: Vec<_> = written.iter().map(|argument| self.expression(argument, scope)).collect();
        let arguments: Vec<_> = checked.into_iter().collect::<Checked<_>>()?;
        if arguments.iter().any(|argument| argument.moves) { Err(self.restless(span)) } else { Ok(arguments) }
    }

    fn call(
        &mut self,
        function: Function,
        written: &[syntax::Expr],
        span: &Span,
        scope: &Scope,
    ) -> Checked<Typed> {
        let arguments = self.arguments(written, span, scope)?;
        if let (Function::Not, [argument]) = (function, &arguments[..]) {
            self.note_read(argument, Some(Type::Bool));
        }
        let values: Vec<_> = arguments.iter().map(|argument| argument.value().cloned()).collect();
        if values.iter().all(Option::is_some) {
            return self.folded(function.apply(&values), span);
        }
        let samples: Vec<_> = arguments.iter().map(Typed::sample).collect();
        let ty = function.apply(&samples).map(|result| result.ty());
        if ty.is_none() && samples.iter().all(Option::is_some) {
            return self.folded(None, span);
        }
        let ty = if function == Function::List { Some(Type::List) } else { ty };
        Ok(Typed::new(
            Expr::Call(function, arguments.into_iter().map(|argument| argument.expr).collect()),
            ty,
        ))
    }

    fn folded(&mut self, value: Option<Value>, span: &Span) -> Checked<Typed> {
        let help = "look for a wrong type, a division by zero, or a result that is too large";
        value.map(Typed::constant).ok_or_else(|| self.error(span, "this has no value", help))
    }

    fn restless(&mut self, span: &Span) -> Reported {
        let message = "`now` and `time` can only be added to, subtracted and compared";
        self.error(
            span,
            message,
            "write it like `now - p.since < 2 * limit`, or `time >= 09:00 and time < 17:00`",
        )
    }

    /// `weekday = "Monday"` would never be true, and nothing else would say so.
    fn check_weekdays(&mut self, a: &Typed, b: &Typed, span: &Span) -> Checked<()> {
        let (Expr::Clock(Hand::Weekday), Some(value)) = (&a.expr, b.value()) else { return Ok(()) };
        let days = value.as_list().unwrap_or(std::slice::from_ref(value));
        if days.iter().all(|day| day.as_str().is_some_and(|day| WEEKDAYS.contains(&day))) {
            return Ok(());
        }
        Err(self.error(span, "this is not a day of the week", "use mon, tue, wed, thu, fri, sat or sun"))
    }
}
