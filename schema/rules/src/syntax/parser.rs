//! The cursor over tokens that every part of the grammar shares, with its limits.

use bifrost_source::Source;

use super::lexer::{Token, tokens};
use super::{Span, Word};
use crate::faults::{Faults, Reported};
use crate::limits;

pub(super) type Parsed<T> = Result<T, Reported>;

pub(super) struct Parser<'a> {
    pub source: &'a Source,
    pub faults: &'a mut Faults,
    tokens: Vec<(Token, Span)>,
    at: usize,
    depth: usize,
    /// Terms in the current item, and nodes on its current side.
    pub terms: usize,
    pub nodes: usize,
}

impl<'a> Parser<'a> {
    pub fn new(source: &'a Source, faults: &'a mut Faults) -> Self {
        let fits = source.text.len() <= limits::MAX_FILE_BYTES;
        if !fits {
            let message = format!("this file is larger than the limit of {} bytes", limits::MAX_FILE_BYTES);
            faults.error(source, 0..0, message, "split it, or write one rule for all rooms");
        }
        let tokens = tokens(if fits { &source.text } else { "" });
        Self { source, faults, tokens, at: 0, depth: 0, terms: 0, nodes: 0 }
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        self.tokens.get(self.at + ahead).map_or(&Token::End, |(token, _)| token)
    }

    pub fn span(&self) -> Span {
        self.tokens[self.at].1.clone()
    }

    /// From `start` to the end of the last token taken.
    pub fn since(&self, start: usize) -> Span {
        start..self.tokens[self.at.saturating_sub(1)].1.end.max(start)
    }

    pub fn advance(&mut self) -> Span {
        let span = self.span();
        self.at = (self.at + 1).min(self.tokens.len() - 1);
        span
    }

    /// Whether that token is this symbol or keyword.
    pub fn is(&self, ahead: usize, text: &str) -> bool {
        match self.peek(ahead) {
            Token::Symbol(symbol) => *symbol == text,
            Token::Word(word) => word == text,
            _ => false,
        }
    }

    pub fn take(&mut self, text: &str) -> bool {
        let found = self.is(0, text);
        if found {
            self.advance();
        }
        found
    }

    pub fn expect(&mut self, text: &str, help: &str) -> Parsed<()> {
        if self.take(text) { Ok(()) } else { Err(self.unexpected(&format!("`{text}`"), help)) }
    }

    pub fn word(&mut self, what: &str, help: &str) -> Parsed<Word> {
        match self.peek(0).clone() {
            Token::Word(text) => Ok(Word { text, span: self.advance() }),
            _ => Err(self.unexpected(what, help)),
        }
    }

    /// The name of a property or port. Backticks admit those from maps, such as `addr:street`.
    pub fn key(&mut self, what: &str, help: &str) -> Parsed<Word> {
        match self.peek(0).clone() {
            Token::Name(text) => Ok(Word { text, span: self.advance() }),
            _ => self.word(what, help),
        }
    }

    pub fn unexpected(&mut self, wanted: &str, help: &str) -> Reported {
        let span = self.span();
        let (message, help) = match self.peek(0) {
            Token::Bad(message, help) => (message.clone(), *help),
            Token::End => (format!("expected {wanted}, but the text ends here"), help),
            _ => {
                let found: String = self.source.text[span.clone()].chars().take(40).collect();
                (format!("expected {wanted}, not `{found}`"), help)
            }
        };
        self.faults.error(self.source, span, message, help)
    }

    pub fn error(&mut self, message: impl Into<String>, help: &str) -> Reported {
        self.faults.error(self.source, self.span(), message, help)
    }

    pub fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Parsed<T>) -> Parsed<T> {
        if self.depth == limits::NESTING {
            let message = format!("this is nested deeper than the limit of {}", limits::NESTING);
            return Err(self.error(message, "flatten it; `any` reaches every depth"));
        }
        self.depth += 1;
        let parsed = parse(self);
        self.depth -= 1;
        parsed
    }

    pub fn count_term(&mut self) -> Parsed<()> {
        self.terms += 1;
        if self.terms > limits::TERMS {
            let message = format!("this has more than the limit of {} tests and operators", limits::TERMS);
            return Err(self.error(message, "split it, or test against a list with `in`"));
        }
        Ok(())
    }

    /// What commas separate, up to and including `close`.
    pub fn list<T>(&mut self, close: &str, mut parse: impl FnMut(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = Vec::new();
        while !self.take(close) {
            items.push(parse(self)?);
            if !self.take(",") && !self.is(0, close) {
                return Err(self.unexpected(&format!("`,` or `{close}`"), "separate the entries with commas"));
            }
        }
        Ok(items)
    }
}
