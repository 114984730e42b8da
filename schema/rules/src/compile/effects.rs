//! One call of an effect: its subject, its place, and the arguments that its declaration asks for.

use bifrost_bigraph::{Type, Value, is_label};
use smol_str::SmolStr;

use super::left::Left;
use super::{Checked, Compiler};
use crate::rule::Expr;
use crate::syntax::{self, Call, Form, Span, Word};
use crate::{Action, Declared};

pub(super) struct Arguments {
    pub effect: &'static str,
    pub subject: Option<SmolStr>,
    pub present_only: bool,
    pub at: Option<usize>,
    /// Those that are worked out for each match.
    pub further: Vec<(SmolStr, Expr)>,
}

/// The arguments that an effect takes whatever it is about. The first is its subject.
fn own_arguments(effect: &str) -> &'static [&'static str] {
    match effect {
        "open_aperture" => &["outer", "clients", "at"],
        "expose_dns" => &["name", "at", "person", "outside"],
        "spawn_container" | "spawn_process" => &["name", "at", "person"],
        _ => &["name", "at"],
    }
}

impl<'a> Compiler<'a> {
    pub fn effect(&mut self, call: &Call, left: &Left) -> Checked<Arguments> {
        let Some(effect) = Action::NAMES.into_iter().find(|name| *name == call.name.text) else {
            let known = Action::NAMES.map(String::from).into();
            return Err(self.unknown(&call.name, format!("there is no effect `{}`", call.name.text), known));
        };
        let own = own_arguments(effect);
        let subject = call.arguments.iter().find(|(name, _)| name.text == own[0]);
        let subject = subject.map(|(name, value)| self.subject(effect, name, value)).transpose()?;
        let asked = subject.as_ref().and_then(|subject| self.declared(effect, subject));
        let asked = asked.into_iter().flat_map(|declared| &declared.arguments).cloned();
        let known: Vec<String> = own.iter().map(|name| name.to_string()).chain(asked).collect();

        let mut arguments = Arguments { effect, subject, present_only: false, at: None, further: Vec::new() };
        let mut checked = Ok(());
        for (index, (name, value)) in call.arguments.iter().enumerate() {
            let result = match name.text.as_str() {
                text if effect != "call" && !known.iter().any(|known| known == text) => {
                    Err(self.unknown(name, format!("`{effect}` has no argument `{text}`"), known.clone()))
                }
                text if call.arguments[..index].iter().any(|(earlier, _)| earlier.text == text) => {
                    Err(self.error(&name.span, format!("`{text}` is given twice"), "remove one"))
                }
                text if text == own[0] => Ok(()),
                "at" => self.near_node(value, left).map(|position| arguments.at = Some(position)),
                "clients" if effect == "open_aperture" => match &value.form {
                    Form::Word(word) if word.text == "present" => {
                        arguments.present_only = true;
                        Ok(())
                    }
                    _ => Err(self.error(
                        &value.span,
                        "`clients` can only be `present`",
                        "for all, leave it out",
                    )),
                },
                _ => self
                    .further(effect, name, value, left)
                    .map(|it| arguments.further.push((name.text.clone(), it))),
            };
            checked = checked.and(result);
        }
        checked.map(|()| arguments)
    }

    /// The action, if the call gives all that it needs.
    pub fn action(&mut self, call: &Call, arguments: &Arguments) -> Checked<Action> {
        let effect = arguments.effect;
        let Some(subject) = &arguments.subject else {
            let argument = own_arguments(effect)[0];
            let help = format!("write {effect}({argument} = `…`)");
            return Err(self.error(&call.span, format!("`{effect}` needs `{argument}`"), &help));
        };
        let mut asked = self.declared(effect, subject).into_iter().flat_map(|declared| &declared.arguments);
        if let Some(missing) = asked.find(|asked| arguments.further.iter().all(|(given, _)| given != *asked))
        {
            let message = format!("the topology's `{subject}` uses `${{{missing}}}`, which is not given");
            return Err(self.error(&call.span, message, &format!("add `{missing} = …` in the brackets")));
        }
        Action::new(effect, subject.clone(), arguments.present_only)
            .ok_or_else(|| self.error(&call.span, format!("there is no effect `{effect}`"), "remove it"))
    }

    fn further(&mut self, effect: &str, name: &Word, written: &syntax::Expr, left: &Left) -> Checked<Expr> {
        let typed = self.expression(written, &left.scope)?;
        let wanted = match name.text.as_str() {
            text if !own_arguments(effect).contains(&text) => return Ok(typed.expr),
            "outside" => Type::Bool,
            _ => Type::Text,
        };
        match typed.ty.filter(|found| *found != wanted) {
            Some(found) => Err(self.mistyped(&written.span, &name.text, wanted, found)),
            None => Ok(typed.expr),
        }
    }

    fn near_node(&mut self, written: &syntax::Expr, left: &Left) -> Checked<usize> {
        let position = self.bound_node(written, &left.scope)?;
        match left.at(position) {
            Some(node) if node.far || self.is_a(node.control, "Net") => Err(self.error(
                &written.span,
                "an effect cannot act in a `Net`",
                "name a place of this agent",
            )),
            _ => Ok(position),
        }
    }

    fn subject(&mut self, effect: &str, name: &Word, written: &syntax::Expr) -> Checked<SmolStr> {
        let span = &written.span;
        if written.reads_a_node() {
            let message =
                format!("`{}` needs a name, not an expression: it cannot depend on the match", name.text);
            let help = format!(
                "write the name in backticks, as in {} = `av`, with one rule for each name",
                name.text
            );
            return Err(self.error(span, message, &help));
        }
        let text = match self.constant(written)? {
            Value::Text(text) => text,
            other => return Err(self.mistyped(span, &name.text, Type::Text, other.ty())),
        };
        let is_dns = matches!(effect, "expose_dns" | "spawn_container" | "spawn_process" | "call");
        if effect == "open_aperture" {
            self.outer(&Word { text: text.clone(), span: span.clone() })?;
        } else if is_dns && (text.len() > 200 || !text.split('.').all(is_label)) {
            let help = "use lower-case letters, digits and hyphens, with dots between the labels";
            return Err(self.error(span, format!("{text:?} is not a DNS name"), help));
        } else if !matches!(effect, "expose_dns" | "call") && self.declared(effect, &text).is_none() {
            self.undeclared(effect, declared_name(effect, &text), span)?;
        }
        Ok(text)
    }

    fn declarations(&self) -> &'a [Declared] {
        self.context.map_or(&[], |context| &context.declared)
    }

    fn declared(&self, effect: &str, subject: &str) -> Option<&'a Declared> {
        let name = declared_name(effect, subject);
        self.declarations().iter().find(|declared| declared.effect == effect && declared.name == name)
    }

    fn undeclared(&mut self, effect: &str, name: &str, span: &Span) -> Checked<()> {
        let all = self.declarations().iter();
        if let Some(other) = all.clone().find(|declared| declared.name == name) {
            let message = format!("the topology does not declare `{name}` for `{effect}`");
            return Err(self.error(
                span,
                message,
                &format!("use `{}`, or change the declaration", other.effect),
            ));
        }
        let known = all.filter(|declared| declared.effect == effect).map(|it| it.name.clone()).collect();
        let kind = if effect.starts_with("spawn") { "service" } else { "effect" };
        let word = Word { text: name.into(), span: span.clone() };
        Err(self.unknown(&word, format!("the topology declares no {kind} `{name}`"), known))
    }
}

/// A service is declared under the first label of its name.
fn declared_name<'s>(effect: &str, subject: &'s str) -> &'s str {
    subject.split_once('.').filter(|_| effect.starts_with("spawn")).map_or(subject, |(first, _)| first)
}
