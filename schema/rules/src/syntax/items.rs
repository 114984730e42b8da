//! The grammar of a file: constants, controls and rules. After an error it goes on at the next one.

use bifrost_source::{Source, nearest};

use super::lexer::Token;
use super::parser::{Parsed, Parser};
use super::{Call, Control, File, Rule, Word};
use crate::RuleKind;
use crate::faults::{Faults, Reported};

const ITEMS: [&str; 5] = ["const", "control", "react", "hold", "invariant"];
const CLAUSES: [&str; 7] = ["even", "if", "effect", "while", "wait", "linger", "priority"];

pub(crate) fn parse_file(source: &Source, faults: &mut Faults) -> File {
    let mut parser = Parser::new(source, faults);
    let mut file = File::default();
    while *parser.peek(0) != Token::End && !parser.faults.is_full() {
        parser.terms = 0;
        if parser.item(&mut file).is_err() {
            while *parser.peek(0) != Token::End && !parser.at_item() && !parser.ends_item() {
                parser.advance();
            }
        }
        while parser.take(";") {}
    }
    file
}

/// A pattern on its own, perhaps with a guard.
pub(crate) fn parse_query(source: &Source, faults: &mut Faults) -> Result<Rule, Reported> {
    let mut parser = Parser::new(source, faults);
    let mut rule = parser.left(RuleKind::Invariant, Word { text: "pattern".into(), span: 0..0 })?;
    while parser.take("if") {
        parser.count_term()?;
        rule.guards.push(parser.expression()?);
    }
    parser.take(";");
    match parser.peek(0) {
        Token::End => Ok(rule),
        _ => Err(parser.unexpected("the end of the pattern", "separate nodes with `|` or `||`")),
    }
}

impl Parser<'_> {
    pub fn at_item(&self) -> bool {
        ITEMS.iter().any(|item| self.is(0, item))
            && matches!(self.peek(1), Token::Word(_))
            && ["=", ":", "{", ";"].iter().any(|next| self.is(2, next))
    }

    /// A `;` before two words, of which the first may be a misspelt keyword.
    fn ends_item(&self) -> bool {
        self.is(0, ";")
            && !self.is(1, "port")
            && matches!((self.peek(1), self.peek(2)), (Token::Word(_), Token::Word(_)))
    }

    fn item(&mut self, file: &mut File) -> Parsed<()> {
        let Some(keyword) = ITEMS.into_iter().find(|item| self.take(item)) else {
            let help = self.meant(&ITEMS, "a file holds `const`, `control`, `react`, `hold` and `invariant`");
            return Err(self.unexpected("a rule or a declaration", &help));
        };
        let name = self.word("a name", "a name has letters, digits and `_`")?;
        if keyword == "control" {
            file.controls.push(Control { name, refines: None, ports: Vec::new(), properties: Vec::new() });
            return file.controls.last_mut().map_or(Ok(()), |control| self.control(control));
        }
        let equals = self.expect("=", "a name has letters, digits and `_`, and `=` follows it");
        if keyword == "const" {
            let value = equals.and_then(|()| self.expression()).ok();
            let parsed = value.is_some();
            file.constants.push((name, value));
            return if parsed { self.end() } else { Err(Reported) };
        }
        equals?;
        let kind = match keyword {
            "react" => RuleKind::React,
            "hold" => RuleKind::Hold,
            _ => self
                .expect("never", "write it like `invariant x = never Room.(...)`")
                .map(|()| RuleKind::Invariant)?,
        };
        let mut rule = self.left(kind, name)?;
        while self.clause(&mut rule)? {}
        rule.span = self.since(rule.span.start);
        let whole = self.is(0, ";") || self.at_item() || *self.peek(0) == Token::End;
        file.rules.extend(whole.then_some(rule));
        self.end()
    }

    fn meant(&self, keywords: &[&str], otherwise: &str) -> String {
        let near = match self.peek(0) {
            Token::Word(word) => nearest(word, keywords.iter().copied()),
            Token::Symbol("->") => Some("-->"),
            _ => None,
        };
        near.map_or_else(|| otherwise.into(), |near| format!("did you mean `{near}`?"))
    }

    fn end(&mut self) -> Parsed<()> {
        if self.take(";") {
            return Ok(());
        }
        if self.at_item() || *self.peek(0) == Token::End {
            let end = self.since(0).end;
            return Err(self.faults.error(self.source, end..end, "a `;` is missing", "add it here"));
        }
        let help = self.meant(&CLAUSES, "separate nodes with `|` or `||`, and end with `;`");
        Err(self.unexpected("`;`", &help))
    }

    fn left(&mut self, kind: RuleKind, name: Word) -> Parsed<Rule> {
        let left = self.side()?;
        let (guards, effects, whiles, settings) = Default::default();
        Ok(Rule {
            kind,
            span: self.since(name.span.start),
            name,
            left,
            right: None,
            guards,
            effects,
            whiles,
            settings,
            even_in_doubt: None,
        })
    }

    fn clause(&mut self, rule: &mut Rule) -> Parsed<bool> {
        self.count_term()?;
        self.take(",");
        if self.is(0, "-->") && rule.right.is_some() {
            return Err(self.error("a rule has one right side", "write a second rule"));
        } else if self.take("-->") {
            rule.right = Some(self.side()?);
        } else if self.take("if") {
            rule.guards.push(self.expression()?);
        } else if self.take("effect") {
            rule.effects.push(self.call()?);
        } else if self.take("while") {
            rule.whiles.push(self.call()?);
        } else if ["wait", "linger", "priority"].iter().any(|setting| self.is(0, setting)) {
            rule.settings.push((self.word("a setting", "")?, self.expression()?));
        } else if self.is(0, "even") {
            let start = self.advance().start;
            ["in", "doubt"].iter().try_for_each(|word| self.expect(word, "write `even in doubt`"))?;
            rule.even_in_doubt = Some(self.since(start));
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn call(&mut self) -> Parsed<Call> {
        let help = "write it like open_aperture(outer = `av`)";
        let name = self.word("an effect", help)?;
        let argument = |parser: &mut Self| {
            parser.count_term()?;
            let name = parser.word("the name of an argument", help)?;
            parser.expect("=", help)?;
            Ok((name, parser.expression()?))
        };
        let arguments = if self.take("(") { self.list(")", argument)? } else { Vec::new() };
        Ok(Call { span: self.since(name.span.start), name, arguments })
    }

    fn control(&mut self, control: &mut Control) -> Parsed<()> {
        let help = "write it like `control Printer: Device { port usb; colour: bool = false; }`";
        if self.take(":") {
            control.refines = Some(self.word("the control that it refines", help)?);
        }
        if self.take(";") {
            return Ok(());
        }
        self.expect("{", help)?;
        while !self.take("}") {
            self.count_term()?;
            if !self.is(1, ":") && self.take("port") {
                control.ports.push(self.key("the port's name", help)?);
            } else {
                let name = self.key("a property, a port or `}`", help)?;
                self.expect(":", help)?;
                let ty = self.word("a type", help)?;
                let default = if self.take("=") { Some(self.expression()?) } else { None };
                control.properties.push((name, ty, default));
            }
            if !self.take(",") && !self.is(0, "}") {
                self.expect(";", help)?;
            }
        }
        Ok(())
    }
}
