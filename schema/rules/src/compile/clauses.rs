//! Guards, effects and settings: all of a rule but its two sides.

use bifrost_bigraph::{Type, Value};
use jiff::SignedDuration;
use smol_str::SmolStr;

use super::effects::Arguments;
use super::left::Left;
use super::{Checked, Compiler};
use crate::operator::Operator;
use crate::rule::{Class, Condition, Expr, Position};
use crate::syntax::{self, Form, Word};
use crate::{Action, RuleKind};

#[derive(Default)]
pub(super) struct Clauses {
    pub actions: Vec<Action>,
    /// For an action, by its number, an argument and its value.
    pub arguments: Vec<(usize, SmolStr, Expr)>,
    pub place: Option<usize>,
    pub wait: SignedDuration,
    pub linger: SignedDuration,
    pub priority: i64,
}

impl Compiler<'_> {
    pub fn clauses(&mut self, rule: &syntax::Rule, left: &mut Left) -> Clauses {
        self.check_kind(rule);
        let mut clauses = Clauses::default();
        for guard in &rule.guards {
            self.guard(guard, left);
        }
        for (index, (name, value)) in rule.settings.iter().enumerate() {
            if rule.settings[..index].iter().any(|(earlier, _)| earlier.text == name.text) {
                self.error(&name.span, format!("`{}` is given twice", name.text), "remove one");
            }
            self.setting(name, value, &mut clauses).ok();
        }
        let matched = self.matched_place(left);
        for call in &rule.effects {
            let Ok(arguments) = self.effect(call, left) else { continue };
            let place = arguments.at.or(matched);
            if !clauses.actions.is_empty() && place != clauses.place {
                self.error(&call.span, "a rule's effects are all for one place", "give each the same `at`");
            }
            clauses.place = place;
            let Ok(action) = self.action(call, &arguments) else { continue };
            let number = clauses.actions.len();
            clauses.arguments.extend(arguments.further.into_iter().map(|(name, expr)| (number, name, expr)));
            clauses.actions.push(action);
        }
        let mut scope = None;
        for call in &rule.whiles {
            let Ok(Arguments { effect, subject, present_only, at, further }) = self.effect(call, left) else {
                continue;
            };
            if present_only {
                self.error(&call.span, "`while` cannot tell apertures by their clients", "remove `clients`");
            }
            if let Some((name, _)) = further.first() {
                let help = format!("remove `{name}`");
                self.error(&call.span, "`while` cannot tell effects by their arguments", &help);
            }
            let place = at
                .or(matched)
                .unwrap_or_else(|| *scope.get_or_insert_with(|| left.push(Position::default())));
            let expr = Expr::Marked(place, self.class(Class::Wanting { effect, subject }));
            left.shape.conditions.push(Condition { expr, text: self.text(&call.span), absence: None });
        }
        clauses
    }

    fn check_kind(&mut self, rule: &syntax::Rule) {
        let acts = rule.right.is_some() || !rule.effects.is_empty();
        if rule.kind == RuleKind::Invariant && acts {
            let help = "use a `hold` to act; to speak of an effect, write `while open_aperture(…)`";
            self.error(&rule.name.span, "an invariant has no right side and no effect", help);
        }
        if rule.kind == RuleKind::React && !acts {
            self.error(&rule.name.span, "this `react` does nothing", "add `-->` and a right side");
        }
        if let Some(call) = rule.whiles.first().filter(|_| rule.kind != RuleKind::Invariant) {
            self.error(&call.span, "only an invariant can speak of effects", "for a condition, write `if`");
        }
        if let Some(span) = rule.even_in_doubt.as_ref().filter(|_| rule.kind != RuleKind::Hold) {
            let help = "remove it: an invariant always heeds doubt, and a `react` cannot be undone";
            self.error(span, "only a `hold` can say `even in doubt`", help);
        }
        for (name, _) in &rule.settings {
            if rule.kind == RuleKind::Invariant || rule.kind == RuleKind::React && name.text != "priority" {
                let message = format!("`{}` has no meaning in this kind of rule", name.text);
                self.error(&name.span, message, "remove it, or make the rule a `hold`");
            }
        }
    }

    /// Each part of an `and` is a condition of its own, so that `why` can name the one that fails.
    fn guard(&mut self, guard: &syntax::Expr, left: &mut Left) {
        if let Form::Binary(Operator::And, a, b) = &guard.form {
            self.guard(a, left);
            return self.guard(b, left);
        }
        let Ok(typed) = self.expression(guard, &left.scope) else { return };
        self.note_read(&typed, Some(Type::Bool));
        if let Some(found) = typed.ty.filter(|ty| *ty != Type::Bool) {
            self.error(
                &guard.span,
                format!("a guard must be true or false, not {found}"),
                "compare it with something",
            );
        }
        left.shape.require(typed.expr, self.text(&guard.span));
    }

    fn setting(&mut self, name: &Word, written: &syntax::Expr, clauses: &mut Clauses) -> Checked<()> {
        let value = self.constant(written)?;
        match (name.text.as_str(), value.coerce(Type::Duration).unwrap_or(value)) {
            ("priority", Value::Int(priority)) => clauses.priority = priority,
            ("priority", other) => {
                return Err(self.mistyped(&written.span, "priority", Type::Int, other.ty()));
            }
            (_, Value::Duration(span)) if span.is_negative() || span.as_hours() > 366 * 24 => {
                return Err(self.error(
                    &written.span,
                    "this is not between 0s and 366d",
                    "for a date, use a guard",
                ));
            }
            ("wait", Value::Duration(span)) => clauses.wait = span,
            (_, Value::Duration(span)) => clauses.linger = span,
            (what, other) => return Err(self.mistyped(&written.span, what, Type::Duration, other.ty())),
        }
        Ok(())
    }

    /// The pattern's first room, or else its first place, or else its first node on this side of a `Net`.
    fn matched_place(&self, left: &Left) -> Option<usize> {
        let near = || left.nodes.iter().filter(|written| !written.far && !self.is_a(written.control, "Net"));
        let first = |base| near().find(|written| self.is_a(written.control, base));
        first("Room").or_else(|| first("Place")).or_else(|| near().next()).map(|written| written.position)
    }
}
