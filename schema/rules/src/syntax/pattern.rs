//! The grammar of patterns.

use super::lexer::Token;
use super::parser::{Parsed, Parser};
use super::{Inside, Link, Node, Side, Test, Word};
use crate::limits;

impl Parser<'_> {
    pub fn side(&mut self) -> Parsed<Side> {
        self.nodes = 0;
        let start = self.span().start;
        Ok(Side { regions: self.regions()?, span: self.since(start) })
    }

    fn regions(&mut self) -> Parsed<Vec<Vec<Node>>> {
        let mut regions = Vec::new();
        loop {
            let mut siblings = Vec::new();
            let mut apart = Vec::new();
            let mut parts = 0;
            loop {
                parts += 1;
                if self.take("(") {
                    let mut group = self.nested(Self::regions)?;
                    self.expect(")", "separate nodes with `|` or `||`, and close the bracket")?;
                    apart = group.split_off(1);
                    siblings.extend(group.into_iter().flatten());
                } else if !self.take("nothing") && !self.take_rest() {
                    siblings.push(self.node()?);
                }
                if !apart.is_empty() && (parts > 1 || self.is(0, "|")) {
                    return Err(
                        self.error("what `||` keeps apart cannot be a sibling", "remove the brackets")
                    );
                }
                if !self.take("|") {
                    break;
                }
            }
            self.count_term()?;
            regions.push(siblings);
            regions.append(&mut apart);
            if !self.take("||") {
                return Ok(regions);
            }
        }
    }

    fn take_rest(&mut self) -> bool {
        self.take("...") || self.take("..")
    }

    fn node(&mut self) -> Parsed<Node> {
        self.nodes += 1;
        if self.nodes > limits::PATTERN {
            let message = format!("this pattern has more than the limit of {} nodes", limits::PATTERN);
            return Err(self.error(message, "use a count such as `Persons{n >= 40}`, or split the rule"));
        }
        if matches!(self.peek(0), Token::Site(_)) {
            return Err(self.error("a site needs a node around it", "write it like `Room.(Mic | $rest)`"));
        }
        let start = self.span().start;
        let absent = self.take("!");
        let mut any = self.take("any");
        let help = "a pattern looks like `Room.(Person | ...)`";
        if self.at_item() {
            return Err(self.unexpected("a control", help));
        }
        let mut control = self.word("a control", help)?;
        let mut binding = None;
        if self.take(":") {
            any |= self.take("any");
            binding = Some(std::mem::replace(&mut control, self.word("a control", help)?));
        }
        let (mut tests, mut ports) = (Vec::new(), Vec::new());
        loop {
            if self.take("{") {
                tests.extend(self.list("}", Self::test)?.into_iter().flatten());
            } else if self.take("[") {
                ports.extend(self.list("]", Self::port)?);
            } else {
                break;
            }
        }
        let head = self.since(control.span.start);
        let inside = if self.take(".") { Some(self.nested(Self::inside)?) } else { None };
        if inside.is_none() && self.is(0, "(") {
            return Err(
                self.error("a dot must come before what is inside", "write it like `Room.(Person | ...)`")
            );
        }
        Ok(Node { span: self.since(start), head, binding, absent, any, control, tests, ports, inside })
    }

    fn inside(&mut self) -> Parsed<Inside> {
        self.expect("(", "what is inside a node goes in brackets: `Room.(Person | ...)`")?;
        let mut inside = Inside::default();
        if self.take(")") {
            return Ok(inside);
        }
        loop {
            if let Token::Site(text) = self.peek(0).clone() {
                self.count_term()?;
                inside.sites.push(Word { text, span: self.advance() });
            } else if self.take_rest() {
                inside.rest = true;
            } else {
                inside.nodes.push(self.node()?);
            }
            if self.take(")") {
                return Ok(inside);
            }
            if !self.take("|") && !self.take("||") {
                return Err(self.unexpected("`|` or `)`", "separate nodes with `|`, and close the bracket"));
            }
        }
    }

    fn test(&mut self) -> Parsed<Option<Test>> {
        if self.take_rest() {
            return Ok(None);
        }
        self.count_term()?;
        let help = "write it like `Person{authorized = true}`";
        let key = self.key("a property", help)?;
        let operator = self.comparison().ok_or_else(|| self.unexpected("a comparison such as `=`", help))?;
        let value = self.expression()?;
        Ok(Some(Test { span: self.since(key.span.start), key, operator, value }))
    }

    fn port(&mut self) -> Parsed<(Word, Link)> {
        self.count_term()?;
        let help = "write it like `Display[net = x]`";
        let port = self.key("a port", help)?;
        self.expect("=", help)?;
        let link = match self.peek(0).clone() {
            Token::Name(text) => Link::Outer(Word { text, span: self.advance() }),
            _ if self.take("none") => Link::Nothing,
            _ => Link::Variable(self.word("a variable, an outer name in backticks, or `none`", help)?),
        };
        if self.is(0, ".") {
            let help = "write an outer name in backticks, or a variable that another port shares";
            return Err(self.error("a port needs a name here, not an expression", help));
        }
        Ok((port, link))
    }
}
