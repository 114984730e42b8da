//! Warns of what compiles but cannot be meant. Each of these slips could let in someone who should stay out.

use bifrost_bigraph::{ControlId, NodeSpec, Type, Value, label};
use bifrost_source::Source;
use rustc_hash::FxHashMap;
use smol_str::SmolStr;

use super::expression::Typed;
use super::left::Left;
use super::{Compiler, never};
use crate::Action;
use crate::operator::Operator;
use crate::rule::{Class, Expr, Field, Hand, Step};
use crate::syntax::{self, Span};

/// A text that a rule expects some node of a control to have in a field.
pub(super) struct Mention<'a> {
    source: &'a Source,
    span: Span,
    control: ControlId,
    field: Field,
    text: SmolStr,
}

impl Compiler<'_> {
    fn looks_for_slips(&self) -> bool {
        self.context.is_some_and(|context| context.site.is_some()) && self.faults.takes_warnings()
    }

    /// Notes that a rule reads this, perhaps as a type, if it is a property of a person.
    pub(super) fn note_read(&mut self, read: &Typed, ty: Option<Type>) {
        if let (Expr::Field(_, Field::Property(key)), Some((control, _))) = (&read.expr, read.owner)
            && self.is_a(control, "Person")
        {
            let types = self.person_reads.entry(self.controls.key_name(*key).into()).or_default();
            types.extend(ty.filter(|ty| !types.contains(ty)));
        }
    }

    pub(super) fn note_operands(&mut self, operator: Operator, a: &Typed, b: &Typed, span: &Span) {
        let equates = matches!(operator, Operator::Equal | Operator::Unequal);
        if operator.compares() && !equates && [a, b].iter().any(|it| it.expr == Expr::Clock(Hand::Weekday)) {
            let help = "list the days, as in `weekday in [sat, sun]`";
            self.warn(span, "this orders `weekday` by the alphabet, not by the week", help);
        }
        for (one, other) in [(a, b), (b, a)] {
            let items = other.value().and_then(Value::as_list).filter(|_| !operator.compares());
            match operator {
                Operator::And | Operator::Or => self.note_read(one, Some(Type::Bool)),
                Operator::In | Operator::NotIn => {
                    self.note_read(one, items.and_then(|it| Some(it.first()?.ty())))
                }
                _ if operator.compares() => self.note_read(one, other.ty),
                _ => {}
            }
            let texts = items.or(other.value().filter(|_| equates).map(std::slice::from_ref));
            // What another site shows cannot be known here.
            if let (Expr::Field(_, field), Some((control, false)), true) =
                (&one.expr, one.owner, self.looks_for_slips())
                && field.key().is_none_or(|key| self.controls.key_name(key) == "label")
            {
                let source = self.source;
                let mention = |text: &str| Mention {
                    source,
                    span: span.clone(),
                    control,
                    field: *field,
                    text: text.into(),
                };
                self.mentions.extend(texts.into_iter().flatten().filter_map(Value::as_str).map(mention));
            }
        }
    }

    pub(super) fn look_for_slips(&mut self, rule: &syntax::Rule, left: &Left, actions: &[Action]) {
        if let Some(span) = rule.even_in_doubt.as_ref().filter(|_| actions.iter().any(Action::is_aperture)) {
            let help = "remove `even in doubt`, which is for rules that protect";
            self.warn(span, "this opens an aperture when a sensor falls silent", help);
        }
        if !self.looks_for_slips() {
            return;
        }
        let mut tests: Vec<Expr> = left.shape.conditions.iter().map(|it| it.expr.clone()).collect();
        for (at, position) in left.shape.positions.iter().enumerate() {
            tests.extend(position.tests.iter().map(|(test, _)| never::placed(test, at)));
        }
        let absent = left.shape.absences().filter_map(|(_, class)| match &self.classes[class as usize] {
            Class::Nodes { tests, .. } => Some(&tests[..]),
            _ => None,
        });
        let Some(subject) = [&tests[..]].into_iter().chain(absent).find_map(never::contradiction) else {
            return;
        };
        let (what, help) = match subject {
            Expr::Clock(Hand::Time) => (
                "no time of day passes these tests",
                "write a window over midnight like `time between 22:00 and 06:00`",
            ),
            _ => ("no value passes these tests", "look for an `and` that should be an `or`"),
        };
        let guards = rule.guards.first().zip(rule.guards.last()).map(|(a, b)| a.span.start..b.span.end);
        self.warn(&guards.unwrap_or(rule.left.span.clone()), format!("this can never hold: {what}"), help);
    }

    /// Warns of each name, id and label that nothing has. It runs last, since any rule may create or label a node.
    pub(super) fn check_mentions(&mut self) {
        let Some(site) = self.context.and_then(|context| context.site.as_ref()) else { return };
        let mut known: FxHashMap<String, Option<Vec<String>>> = FxHashMap::default();
        for Mention { source, span, control, field, text } in std::mem::take(&mut self.mentions) {
            let known = known
                .entry(format!("{control:?} {field:?}"))
                .or_insert_with(|| self.texts(site, control, field));
            let wanted = if field == Field::Name { label(&text) } else { text.to_string() };
            let is_visitor =
                self.is_a(control, "Person") && text.trim_start_matches("person:").starts_with("visitor");
            let Some(known) = known.as_ref().filter(|it| !is_visitor && it.binary_search(&wanted).is_err())
            else {
                continue;
            };
            let what = match field {
                Field::Id => "id",
                Field::Property(_) => "label",
                _ => "name",
            };
            let message = format!("no {} of this site has the {what} `{text}`", self.controls.name(control));
            self.faults
                .warn(|| source.error(span, message).suggest(&wanted, known.iter().map(String::as_str)));
        }
    }

    /// What the site's nodes of a control have in a field, in order. Nothing, if rules or services can add to it.
    fn texts(&self, site: &[NodeSpec], base: ControlId, field: Field) -> Option<Vec<String>> {
        let adds = |step: &Step| match step {
            Step::Create { control, .. } => self.controls.is_a(*control, base),
            Step::Set { key, .. } => field == Field::Property(*key),
            _ => false,
        };
        let is_made = ["Service", "Net"].iter().any(|made| self.is_a(base, made));
        if is_made || self.rules.iter().flat_map(|rule| &rule.rewrite.steps).any(adds) {
            return None;
        }
        let is_such = |node: &&NodeSpec| {
            self.controls.control(&node.control).is_some_and(|it| self.controls.is_a(it, base))
        };
        let text = |node: &NodeSpec| match field {
            Field::Id => Some(node.id.clone()),
            Field::Name => Some(label(node.name.as_ref().unwrap_or(&node.id))),
            Field::WrittenName => Some(node.name.clone().unwrap_or_else(|| label(&node.id))),
            _ => node.props.get("label")?.as_str().map(String::from),
        };
        let mut texts: Vec<String> = site.iter().filter(is_such).filter_map(text).collect();
        texts.sort_unstable();
        Some(texts)
    }
}
