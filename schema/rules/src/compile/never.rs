//! Finds tests that no value can pass, such as `time >= 22:00 and time < 06:00`.
//!
//! A comparison with a constant changes its answer only at that constant. So it is enough to try each constant and
//! its two neighbours, while every test of anything else is taken as unknown.

use bifrost_bigraph::Value;
use jiff::SignedDuration;

use super::WEEKDAYS;
use crate::operator::{Function, Operator};
use crate::rule::{Expr, Hand, MEMBER};

/// A test against a longer list is taken as unknown, which keeps the work small.
const LONGEST_LIST: usize = 16;

/// Something that these tests, or an `and` inside one of them, cannot be true for, whatever its value.
pub(super) fn contradiction(tests: &[Expr]) -> Option<Expr> {
    let mut groups: Vec<Vec<&Expr>> = vec![tests.iter().collect()];
    tests.iter().for_each(|test| inner_conjunctions(test, true, &mut groups));
    groups.iter().find_map(|group| {
        let mut compared = Vec::new();
        group.iter().for_each(|test| test.walk(&mut |expr| compared.extend(comparison(expr))));
        let mut subjects: Vec<&Expr> = vec![&Expr::Unknown];
        for (subject, _) in &compared {
            subjects.extend((!subjects.contains(subject)).then_some(subject));
        }
        let fails_always = |subject: &&Expr| {
            let constants = compared.iter().filter(|(it, _)| it == subject).map(|(_, constant)| *constant);
            let fails =
                |value: &Option<Value>| group.iter().any(|test| truth(test, subject, value) == Some(false));
            candidates(subject, constants).iter().all(fails)
        };
        subjects.into_iter().find(fails_always).cloned()
    })
}

/// A test of a class's member, as a test of the node at a position.
pub(super) fn placed(test: &Expr, position: usize) -> Expr {
    match test {
        Expr::Binary(operator, parts) if let Expr::Field(MEMBER, field) = parts[0] => {
            Expr::binary(*operator, Expr::Field(position, field), parts[1].clone())
        }
        _ => Expr::Unknown,
    }
}

fn inner_conjunctions<'a>(expr: &'a Expr, in_one: bool, groups: &mut Vec<Vec<&'a Expr>>) {
    let (parts, is_one) = match expr {
        Expr::Binary(operator, parts) => (&parts[..], *operator == Operator::And),
        Expr::Call(_, parts) => (&parts[..], false),
        _ => return,
    };
    groups.extend((is_one && !in_one).then(|| vec![expr]));
    parts.iter().for_each(|part| inner_conjunctions(part, is_one, groups));
}

/// What is compared with a constant here, and that constant.
fn comparison(expr: &Expr) -> Option<(&Expr, &Value)> {
    let Expr::Binary(operator, parts) = expr else { return None };
    let (subject, constant) = match &**parts {
        [subject, Expr::Constant(Some(constant))] => (subject, constant),
        [Expr::Constant(Some(constant)), subject] if operator.compares() => (subject, constant),
        _ => return None,
    };
    let is_judged = match (operator, constant) {
        (Operator::In | Operator::NotIn, Value::List(items)) => items.len() <= LONGEST_LIST,
        (Operator::Equal | Operator::Unequal, _) => true,
        // Text has no neighbours.
        (_, Value::Text(_)) => false,
        _ => operator.compares(),
    };
    is_judged.then_some((subject, constant))
}

fn candidates<'a>(subject: &Expr, constants: impl Iterator<Item = &'a Value>) -> Vec<Option<Value>> {
    if *subject == Expr::Clock(Hand::Weekday) {
        return WEEKDAYS.map(|day| Some(day.into())).into();
    }
    let mut values = vec![None];
    for constant in constants {
        for item in constant.as_list().into_iter().flatten().chain([constant]) {
            let tick = Value::from(SignedDuration::from_nanos(1));
            values.push(Some(item.clone()));
            values.extend(match (item, item.as_f64()) {
                (_, Some(number)) => [number.next_down(), number.next_up()].map(|it| Some(it.into())),
                (Value::Bool(_), _) => [false, true].map(|it| Some(it.into())),
                _ => [Operator::Subtract, Operator::Add].map(|it| it.apply(Some(item), Some(&tick))),
            });
        }
    }
    if *subject == Expr::Clock(Hand::Time) {
        values.push(Some(SignedDuration::ZERO.into()));
        values
            .retain(|it| matches!(it, Some(Value::Duration(it)) if !it.is_negative() && it.as_hours() < 24));
    }
    values
}

/// The answer if the subject had this value, or nothing if that does not settle it.
fn truth(expr: &Expr, subject: &Expr, value: &Option<Value>) -> Option<bool> {
    let of = |part| truth(part, subject, value).map(Value::Bool);
    let answer = match expr {
        Expr::Constant(constant) => constant.clone(),
        Expr::Call(Function::Not, parts) => Function::Not.apply(&[of(parts.first()?)]),
        Expr::Binary(operator @ (Operator::And | Operator::Or), parts) => {
            operator.apply(of(&parts[0]).as_ref(), of(&parts[1]).as_ref())
        }
        Expr::Binary(operator, parts) => {
            let (_, constant) = comparison(expr).filter(|(it, _)| *it == subject)?;
            let (a, b) = (value.as_ref(), Some(constant));
            // A test with no answer does not pass.
            Some(
                if parts[0] == *subject { operator.apply(a, b) } else { operator.apply(b, a) }
                    .unwrap_or(false.into()),
            )
        }
        _ => None,
    };
    answer?.as_bool()
}
