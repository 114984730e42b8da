//! The grammar of guards and values.

use super::lexer::Token;
use super::parser::{Parsed, Parser};
use super::{Expr, Form, Word};
use crate::operator::Operator;

/// How tightly a comparison binds. `not` takes a whole one.
const COMPARISON: u8 = 3;

impl Parser<'_> {
    pub fn expression(&mut self) -> Parsed<Expr> {
        self.above(0)
    }

    /// Takes a comparison's operator, if one is next.
    pub fn comparison(&mut self) -> Option<Operator> {
        let (operator, _) = self.operator().filter(|(_, power)| *power == COMPARISON)?;
        self.take_operator(operator);
        Some(operator)
    }

    fn operator(&self) -> Option<(Operator, u8)> {
        let operator = match self.peek(0) {
            Token::Symbol("==") => Operator::Equal,
            Token::Word(word) if word == "not" && self.is(1, "in") => Operator::NotIn,
            Token::Symbol(text) => Operator::written(text)?,
            Token::Word(text) => Operator::written(text)?,
            _ => return None,
        };
        let power = match operator {
            Operator::Or => 1,
            Operator::And => 2,
            Operator::Add | Operator::Subtract => 4,
            Operator::Multiply | Operator::Divide | Operator::Remainder => 5,
            _ => COMPARISON,
        };
        Some((operator, power))
    }

    fn take_operator(&mut self, operator: Operator) {
        self.advance();
        if operator == Operator::NotIn {
            self.advance();
        }
    }

    fn above(&mut self, floor: u8) -> Parsed<Expr> {
        let start = self.span().start;
        let mut left = self.unary()?;
        let mut compared = floor < COMPARISON && self.take("between");
        if compared {
            self.count_term()?;
            let from = self.above(COMPARISON)?;
            self.expect("and", "write it like `time between 22:00 and 06:00`")?;
            let to = self.above(COMPARISON)?;
            left = Expr { form: Form::Between([left, from, to].into()), span: self.since(start) };
        }
        while let Some((operator, power)) = self.operator().filter(|(_, power)| *power > floor) {
            if power == COMPARISON && std::mem::replace(&mut compared, true) {
                return Err(self.error("comparisons do not chain", "write `a < b and b < c`"));
            }
            self.count_term()?;
            self.take_operator(operator);
            let right = self.above(power)?;
            left = Expr { form: Form::Binary(operator, left.into(), right.into()), span: self.since(start) };
        }
        if self.is(0, "&&") || self.is(0, "||") {
            return Err(self.error("this does not join conditions", "write `and` or `or`"));
        }
        Ok(left)
    }

    fn unary(&mut self) -> Parsed<Expr> {
        let start = self.span().start;
        let form = if self.take("not") {
            self.count_term()?;
            Form::Not(self.nested(|parser| parser.above(COMPARISON - 1))?.into())
        } else if self.take("-") {
            Form::Negate(self.nested(Self::unary)?.into())
        } else if self.take("(") {
            let inner = self.nested(Self::expression)?;
            self.expect(")", "close the bracket")?;
            inner.form
        } else if self.take("[") {
            Form::List(self.nested(|parser| parser.list("]", Self::expression))?)
        } else {
            self.atom()?
        };
        Ok(Expr { form, span: self.since(start) })
    }

    fn atom(&mut self) -> Parsed<Form> {
        let form = match self.peek(0).clone() {
            Token::Literal(value) => Form::Literal(value),
            Token::Name(name) => Form::Literal(name.as_str().into()),
            Token::Date(date) => Form::Date(date),
            Token::Word(text) if !self.at_item() => {
                let word = Word { text, span: self.advance() };
                return Ok(if self.take(".") {
                    Form::Field(word, self.key("a property", "write it like `p.authorized`")?)
                } else if self.take("(") {
                    self.count_term()?;
                    Form::Call(word, self.nested(|parser| parser.list(")", Self::expression))?)
                } else {
                    Form::Word(word)
                });
            }
            Token::Symbol("!") => return Err(self.error("`!` is for absences in a pattern", "write `not`")),
            _ => return Err(self.unexpected("a value", r#"such as 2, true, "text", 5m, 09:00 or p.name"#)),
        };
        self.advance();
        Ok(form)
    }
}
