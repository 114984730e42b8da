//! Three-valued logic: what is known of a value, and of the result of an operator.

use std::cmp::Ordering;

use bifrost_bigraph::Value;

use crate::operator::Operator;

/// Whether a match, or a part of one, is impossible, possible or certain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Truth {
    No,
    Maybe,
    Yes,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Known {
    Exactly(Option<Value>),
    /// A count, or a sum of counts. The bounds are included, and may be infinite.
    Between(f64, f64),
    Unknown,
}

impl Truth {
    /// The least true of them. It stops at the first that is impossible.
    #[inline]
    pub fn all(truths: impl IntoIterator<Item = Self>) -> Self {
        let mut truths = truths.into_iter();
        truths.try_fold(Self::Yes, |all, one| (one != Self::No).then_some(all.min(one))).unwrap_or(Self::No)
    }
}

impl From<bool> for Truth {
    #[inline]
    fn from(certain: bool) -> Self {
        if certain { Self::Yes } else { Self::No }
    }
}

impl Known {
    /// A number from `least` to `most`, or with no `most`, from `least` upwards.
    pub fn count(least: u32, most: Option<u32>) -> Self {
        if most == Some(least) {
            return Self::Exactly(Some(Value::Int(least.into())));
        }
        Self::Between(least.into(), most.map_or(f64::INFINITY, f64::from))
    }

    pub fn truth(&self) -> Truth {
        match self {
            Self::Exactly(value) => matches!(value, Some(Value::Bool(true))).into(),
            _ => Truth::Maybe,
        }
    }

    pub fn value(&self) -> Option<&Value> {
        if let Self::Exactly(value) = self { value.as_ref() } else { None }
    }

    /// True if this operand of `and` or `or` settles the result, whatever the other is.
    pub fn decides(&self, operator: Operator) -> bool {
        matches!(
            (operator, self.value()),
            (Operator::Or, Some(Value::Bool(true))) | (Operator::And, Some(Value::Bool(false)))
        )
    }

    pub fn apply(self, operator: Operator, other: Self) -> Self {
        if let (Self::Exactly(a), Self::Exactly(b)) = (&self, &other) {
            return Self::Exactly(operator.apply(a.as_ref(), b.as_ref()));
        }
        if other.decides(operator) {
            return other;
        }
        let Some(((a_least, a_most), (b_least, b_most))) = self.range().zip(other.range()) else {
            return Self::Unknown;
        };
        match operator {
            Operator::Add => Self::Between(a_least + b_least, a_most + b_most),
            Operator::Subtract => Self::Between(a_least - b_most, a_most - b_least),
            _ if operator.compares() => {
                let orders = [
                    (a_least < b_most, Ordering::Less),
                    (a_least <= b_most && b_least <= a_most, Ordering::Equal),
                    (a_most > b_least, Ordering::Greater),
                ];
                let can_be =
                    |answer| orders.iter().any(|(can, order)| *can && operator.accepts(*order) == answer);
                if can_be(true) && can_be(false) {
                    Self::Unknown
                } else {
                    Self::Exactly(Some(can_be(true).into()))
                }
            }
            _ => Self::Unknown,
        }
    }

    fn range(&self) -> Option<(f64, f64)> {
        match self {
            Self::Between(least, most) => Some((*least, *most)),
            _ => self.value()?.as_f64().map(|number| (number, number)),
        }
    }
}
