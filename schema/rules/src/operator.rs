//! Operators and functions on values. `None` is a value that is missing, or that has no meaning.

use std::cmp::Ordering;
use std::fmt;

use bifrost_bigraph::{Type, Value, label};
use jiff::{SignedDuration, civil};

use crate::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operator {
    Or,
    And,
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
    In,
    NotIn,
    Contains,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

use Operator::*;

const WRITTEN: [(&str, Operator); 16] = [
    ("or", Or),
    ("and", And),
    ("=", Equal),
    ("!=", Unequal),
    ("<", Less),
    ("<=", AtMost),
    (">", Greater),
    (">=", AtLeast),
    ("in", In),
    ("not in", NotIn),
    ("contains", Contains),
    ("+", Add),
    ("-", Subtract),
    ("*", Multiply),
    ("/", Divide),
    ("%", Remainder),
];

impl fmt::Display for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(WRITTEN[*self as usize].0)
    }
}

impl Operator {
    pub fn written(text: &str) -> Option<Self> {
        WRITTEN.iter().find(|(written, _)| *written == text).map(|(_, operator)| *operator)
    }

    pub fn compares(self) -> bool {
        matches!(self, Equal | Unequal | Less | AtMost | Greater | AtLeast)
    }

    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Equal => order.is_eq(),
            Less => order.is_lt(),
            AtMost => order.is_le(),
            Greater => order.is_gt(),
            AtLeast => order.is_ge(),
            _ => order.is_ne(),
        }
    }

    pub fn apply(self, a: Option<&Value>, b: Option<&Value>) -> Option<Value> {
        let truth = |value: Option<&Value>| value.and_then(Value::as_bool);
        let order = || compare(a?, b?);
        Some(Value::Bool(match self {
            Or | And => {
                let decisive = Some(self == Or);
                if truth(a) == decisive || truth(b) == decisive {
                    decisive?
                } else {
                    truth(a).and(truth(b))?
                }
            }
            Equal => order() == Some(Ordering::Equal),
            Unequal => order() != Some(Ordering::Equal),
            Less | AtMost | Greater | AtLeast => self.accepts(order()?),
            In => has(b?, a)?,
            NotIn => !has(b?, a)?,
            Contains => has(a?, b)?,
            _ => return self.arithmetic(a?, b?),
        }))
    }

    fn arithmetic(self, a: &Value, b: &Value) -> Option<Value> {
        use Value::{Duration, Float, Int, List, Text, Time};
        Some(match (self, a, b) {
            (Add, Int(a), Int(b)) => Int(a.checked_add(*b)?),
            (Subtract, Int(a), Int(b)) => Int(a.checked_sub(*b)?),
            (Multiply, Int(a), Int(b)) => Int(a.checked_mul(*b)?),
            (Divide, Int(a), Int(b)) => Int(a.checked_div(*b)?),
            (Remainder, Int(a), Int(b)) => Int(a.checked_rem(*b)?),
            (Add, Time(time), Duration(span)) | (Add, Duration(span), Time(time)) => {
                Time(time.checked_add(*span).ok()?)
            }
            (Subtract, Time(time), Duration(span)) => Time(time.checked_sub(*span).ok()?),
            (Subtract, Time(a), Time(b)) => Duration(a.duration_since(*b)),
            (Add, Duration(a), Duration(b)) => Duration(a.checked_add(*b)?),
            (Subtract, Duration(a), Duration(b)) => Duration(a.checked_sub(*b)?),
            (Divide, Duration(a), Duration(b)) => finite(a.as_secs_f64() / b.as_secs_f64())?,
            (Multiply, Duration(span), by) | (Multiply, by, Duration(span)) => {
                seconds(span.as_secs_f64() * by.as_f64()?)?
            }
            (Divide, Duration(span), by) => seconds(span.as_secs_f64() / by.as_f64()?)?,
            (Add, Text(a), Text(b)) => bounded(format!("{a}{b}").into())?,
            (Add, List(a), List(b)) => list(a.iter().chain(b.iter()).cloned().collect())?,
            (Subtract, List(a), List(b)) if a.len() * b.len() <= 16 * limits::VALUE => {
                list(a.iter().filter(|item| !b.iter().any(|other| equal(item, other))).cloned().collect())?
            }
            (_, Text(text), Time(_) | Duration(_)) => self.arithmetic(&moment(text)?, b)?,
            (_, Time(_) | Duration(_), Text(text)) => self.arithmetic(a, &moment(text)?)?,
            (_, Int(_) | Float(_), _) => {
                let (a, b) = (a.as_f64()?, b.as_f64()?);
                finite(match self {
                    Add => a + b,
                    Subtract => a - b,
                    Multiply => a * b,
                    Divide => a / b,
                    _ => a % b,
                })?
            }
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Function {
    Not,
    Negate,
    IsSet,
    Length,
    Absolute,
    Least,
    Most,
    List,
    /// Text, or each text in a list, as a DNS label. Any other value is left as it is.
    Label,
}

impl Function {
    pub fn apply(self, arguments: &[Option<Value>]) -> Option<Value> {
        let first = arguments.first().and_then(Option::as_ref);
        match (self, first) {
            (Self::IsSet, _) => Some(first.is_some().into()),
            (Self::List, _) => list(arguments.iter().cloned().collect::<Option<_>>()?),
            (Self::Label, Some(Value::Text(text))) => Some(label(text).into()),
            (Self::Label, Some(Value::List(items))) => {
                let labelled =
                    |item: &Value| item.as_str().map_or_else(|| item.clone(), |it| label(it).into());
                Some(items.iter().map(labelled).collect::<Vec<_>>().into())
            }
            (Self::Label, _) => first.cloned(),
            (Self::Not, Some(Value::Bool(value))) => Some((!value).into()),
            (Self::Negate, Some(Value::Duration(span))) => span.checked_neg().map(Value::Duration),
            (Self::Negate, _) => Subtract.apply(Some(&Value::Int(0)), first),
            (Self::Length, Some(Value::List(items))) => Some(Value::Int(items.len() as i64)),
            (Self::Length, Some(Value::Text(text))) => Some(Value::Int(text.chars().count() as i64)),
            (Self::Absolute, _) => Self::Most.apply(&[first.cloned(), Self::Negate.apply(arguments)]),
            (Self::Least | Self::Most, Some(first)) => {
                let second = arguments.get(1)?.as_ref()?;
                Some(
                    if compare(first, second)?.is_le() == (self == Self::Least) { first } else { second }
                        .clone(),
                )
            }
            _ => None,
        }
    }
}

/// Like [`Value::compare`], but an undeclared property may hold a time or a duration as text.
fn compare(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Text(text), Value::Time(_) | Value::Duration(_)) => moment(text)?.compare(b),
        (Value::Time(_) | Value::Duration(_), Value::Text(text)) => a.compare(&moment(text)?),
        _ => a.compare(b),
    }
}

/// The time, time of day or duration that the text spells.
pub(crate) fn moment(text: &str) -> Option<Value> {
    let of_day = || text.parse().ok().filter(|_| text.get(2..3) == Some(":"));
    let since_midnight = |time: civil::Time| time.duration_since(civil::Time::midnight());
    let text = Value::from(text);
    text.coerce(Type::Time)
        .or_else(|| of_day().map(|time| since_midnight(time).into()))
        .or_else(|| text.coerce(Type::Duration))
}

#[inline]
pub(crate) fn equal(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Bool(a), Value::Bool(b)) => a == b,
        (Value::Text(a), Value::Text(b)) => a == b,
        _ => compare(a, b) == Some(Ordering::Equal),
    }
}

fn has(whole: &Value, part: Option<&Value>) -> Option<bool> {
    match whole {
        Value::List(items) => Some(part.is_some_and(|part| items.iter().any(|item| equal(item, part)))),
        Value::Text(text) => Some(text.contains(part?.as_str()?)),
        _ => None,
    }
}

fn finite(float: f64) -> Option<Value> {
    float.is_finite().then_some(Value::Float(float))
}

fn seconds(seconds: f64) -> Option<Value> {
    SignedDuration::try_from_secs_f64(seconds).ok().map(Value::Duration)
}

fn list(items: Vec<Value>) -> Option<Value> {
    bounded(items.into())
}

/// Joining a value to itself doubles it, so a few lines could otherwise fill the memory.
fn bounded(value: Value) -> Option<Value> {
    weight(&value).map(|_| value)
}

/// Its bytes and items, unless they are past the limit.
pub(crate) fn weight(value: &Value) -> Option<usize> {
    fn spend(value: &Value, depth: usize, left: usize) -> Option<usize> {
        match value {
            Value::Text(text) => left.checked_sub(text.len().max(1)),
            Value::List(_) if depth == Value::MAX_NESTING => None,
            Value::List(items) => {
                items.iter().try_fold(left.checked_sub(1)?, |left, item| spend(item, depth + 1, left))
            }
            _ => left.checked_sub(1),
        }
    }
    spend(value, 0, limits::VALUE).map(|left| limits::VALUE - left)
}
