//! Compiles submitted rules after the site's, and checks each against its bounds.

use bifrost_bigraph::Controls;

use super::{Compiler, plan};
use crate::program::Compiled;
use crate::rule::{Class, Condition, Expr, Position, Rewrite, Rule, Shape, Step};
use crate::syntax::{self, Span};
use crate::{Refusal, RuleKind, Submission, limits};

/// Submitted rules rank after every rule of the site.
const FIRST_RANK: u32 = 1 << 20;
const MOST_PRIORITY: i64 = 1000;

/// The site's rules of `before` with these submissions, for a graph with these controls.
///
/// A rule that `before` has too keeps its number and its rank, so that an engine's state stays good.
pub(crate) fn submitted(
    before: &Compiled,
    submissions: &[Submission],
    controls: &Controls,
) -> Result<Compiled, Refusal> {
    let nowhere = bifrost_source::Source::default();
    let mut compiler = Compiler::new(&nowhere, Some(&before.context), Controls::builtin());
    compiler.site(&before.sources);
    compiler.controls = controls.clone();
    let site = compiler.rules.len();
    submissions.iter().for_each(|submission| compiler.submission(submission, site));

    let fresh = compiler.rules.split_off(site);
    let mut slots: Vec<Option<Rule>> = before.rules[site..].iter().map(|_| None).collect();
    let mut new = Vec::new();
    for rule in fresh {
        match before.rules[site..].iter().position(|old| old.is_same_as(&rule)) {
            Some(slot) if slots[slot].is_none() => slots[slot] = Some(rule),
            _ => new.push(rule),
        }
    }
    let mut new = new.into_iter();
    slots.iter_mut().filter(|slot| slot.is_none()).for_each(|slot| *slot = new.next());
    slots.extend(new.map(Some));
    for (slot, rule) in (0..).zip(slots) {
        let mut rule = rule.unwrap_or_else(|| compiler.vacancy());
        let tier = (MOST_PRIORITY - rule.priority.clamp(-MOST_PRIORITY, MOST_PRIORITY)) as u32;
        let tier = 2 * tier + u32::from(rule.kind != RuleKind::Hold);
        rule.rank = FIRST_RANK + tier * limits::SUBMITTED as u32 + slot;
        compiler.rules.push(rule);
    }
    let refusal = if compiler.denied { Refusal::Denied } else { Refusal::Invalid };
    compiler.finish(&before.sources).map_err(refusal)
}

pub(crate) fn submitted_query(
    pattern: &Submission,
    site: &Compiled,
    controls: &Controls,
) -> Result<Compiled, Refusal> {
    let mut compiler = Compiler::new(&pattern.source, None, controls.clone());
    (compiler.zone, compiler.submission) = (site.zone.clone(), Some(pattern.clone().into()));
    if let Ok(rule) = syntax::parse_query(&pattern.source, &mut compiler.faults) {
        compiler.rule(&rule);
    }
    let refusal = if compiler.denied { Refusal::Denied } else { Refusal::Invalid };
    compiler.finish(&[]).map_err(refusal)
}

impl<'a> Compiler<'a> {
    fn submission(&mut self, submission: &'a Submission, site: usize) {
        self.source = &submission.source;
        self.submission = Some(submission.clone().into());
        let file = syntax::parse_file(self.source, &mut self.faults);
        for control in &file.controls {
            self.deny(&control.name.span, "declare a control", "declare it in the site's rules");
        }
        let constants = self.constants.clone();
        self.declare_constants(&file);
        for (number, written) in file.rules.iter().enumerate() {
            let name = &written.name;
            if self.rules.len() - site == limits::SUBMITTED {
                let message = format!("this agent holds {} submitted rules, its limit", limits::SUBMITTED);
                self.error(&name.span, message, "remove some");
                break;
            }
            if file.rules[..number].iter().any(|earlier| earlier.name.text == name.text) {
                self.error(&name.span, format!("two rules are called `{}`", name.text), "rename one");
            }
            self.rule(written);
            let Some(mut rule) = self.rules.pop() else { continue };
            rule.name = format!("{}/{}", submission.source.name, name.text).into();
            self.confine(written, &rule, submission);
            self.rules.push(rule);
        }
        self.constants = constants;
    }

    /// What a rule matches is kept in bounds by its classes. This checks what it does.
    fn confine(&mut self, written: &syntax::Rule, rule: &Rule, Submission { bounds, .. }: &Submission) {
        let (name, steps) = (&written.name.span, &rule.rewrite.steps);
        let right = written.right.as_ref().map_or(name, |side| &side.span);
        if rule.kind == RuleKind::Invariant {
            self.deny(name, "add an invariant", "it could veto the site's rules, so put it among those");
        }
        if !bounds.write && !steps.is_empty() {
            self.deny(right, "write", "leave out the right side, or ask for `--write`");
        }
        for (action, call) in rule.actions.iter().zip(&written.effects) {
            let effect = format!("{}:{}", action.name(), action.subject());
            if !bounds.has_effect(&effect) {
                self.deny(&call.span, "have this effect", &format!("ask for `--effect {effect}`"));
            } else if action.name().starts_with("spawn_") && action.subject().contains('.') {
                self.deny(&call.span, "name a service's place", "give the service's own name, and use `at`");
            }
        }
        let control = |node: usize| match &self.classes[rule.shape.positions.get(node)?.class()? as usize] {
            Class::Nodes { control, .. } => Some(*control),
            _ => None,
        };
        let is_a = |node, base| control(node).is_some_and(|control| self.is_a(control, base));
        let created = rule.shape.positions.len() + rule.rewrite.parents.len()..;
        let unwritten = |node: usize| control(node).is_none() && !created.contains(&node);
        let people = ("add, change, move or remove a person", "people come from sightings");
        let overreach = steps.iter().find_map(|step| match *step {
            Step::Create { control, .. } if self.is_a(control, "Person") => Some(people),
            Step::Move { node, .. }
            | Step::Set { node, .. }
            | Step::Link { node, .. }
            | Step::Remove { node }
                if is_a(node, "Person") =>
            {
                Some(people)
            }
            Step::Move { node, .. } | Step::Remove { node } if is_a(node, "Place") => {
                Some(("move or remove a place", "repeat it on the right side, where it was"))
            }
            Step::Create { parent: to, .. } | Step::Move { to, .. } if unwritten(to) => {
                Some(("put a node beside its pattern", "put it in the brackets of a node that it matches"))
            }
            Step::MoveSite { .. } | Step::RemoveSite { .. } => {
                Some(("move or remove a site", "match the nodes that you mean"))
            }
            _ => None,
        });
        let placeless = !rule.actions.is_empty() && rule.place.is_none();
        if let Some((what, help)) = overreach {
            self.deny(right, what, help);
        }
        if placeless {
            self.deny(name, "have an effect with no place", "match a place, such as `Room`");
        }
    }

    pub(super) fn deny(&mut self, span: &Span, what: &str, help: &str) -> crate::faults::Reported {
        self.denied = true;
        self.error(span, format!("this capability may not {what}"), help)
    }

    /// What keeps the number of a rule that has been removed. It has no name, and never matches.
    fn vacancy(&self) -> Rule {
        let never =
            Condition { expr: Expr::Constant(Some(false.into())), text: String::new(), absence: None };
        let shape =
            Shape { positions: vec![Position::default()], conditions: vec![never], ..Shape::default() };
        let mut rule = Rule {
            name: Default::default(),
            text: "".into(),
            kind: RuleKind::Hold,
            shape,
            rewrite: Rewrite::default(),
            actions: Vec::new(),
            place: None,
            wait: Default::default(),
            linger: Default::default(),
            priority: 0,
            rank: 0,
            follows: false,
            sees_itself: false,
            reads_clock: false,
            needs_staff: false,
            submission: None,
        };
        plan::finish(&mut rule, &self.classes, &self.controls);
        rule
    }
}
