//! The words on one line of a story.

use std::ops::Range;

use bifrost_source::{Diagnostic, Source};

use crate::layout::Unknown;

/// A line without its comment, read from left to right.
pub struct Words<'a> {
    pub source: &'a Source,
    /// All of the line that is not blank or comment.
    pub line: Range<usize>,
    /// The line with what looks like a comment, since a `#` in a host's command belongs to that command.
    pub whole: Range<usize>,
    /// What was read last.
    pub last: Range<usize>,
}

impl<'a> Words<'a> {
    pub fn new(source: &'a Source, start: usize, text: &str) -> Self {
        let end = start + text.trim_end().len();
        let comment = unquoted(text)
            .find(|(at, c)| *c == '#' && text[..*at].chars().next_back().is_none_or(char::is_whitespace));
        let text = text[..comment.map_or(text.len(), |(at, _)| at)].trim_end();
        let line = start + text.len() - text.trim_start().len()..start + text.len();
        Self { source, last: line.start..line.start, whole: line.start..end, line }
    }

    pub fn is_done(&self) -> bool {
        self.ahead().is_empty()
    }

    /// Takes this keyword if it comes next, with no quotes.
    pub fn eat(&mut self, keyword: &str) -> bool {
        let next = self.next_range();
        let found = self.source.text[next.clone()] == *keyword;
        if found {
            self.last = next;
        }
        found
    }

    /// The next word, which may be in double quotes.
    pub fn word(&mut self, what: &str) -> Result<String, Diagnostic> {
        let next = self.next_range();
        if next.is_empty() {
            return Err(self.missing(what));
        }
        self.last = next;
        let raw = &self.source.text[self.last.clone()];
        if !raw.starts_with('"') {
            return Ok(raw.into());
        }
        serde_json::from_str(raw)
            .map_err(|_| self.fault("these quotes do not close", r#"write "a name" or "a \" mark""#))
    }

    /// The next word, and what it names.
    pub fn name<T>(
        &mut self,
        what: &str,
        find: impl FnOnce(&str) -> Result<T, Unknown>,
    ) -> Result<T, Diagnostic> {
        let word = self.word(what)?;
        find(&word).map_err(|Unknown(cause, remedy)| self.fault(cause, remedy))
    }

    /// The next word, which must be one of these.
    pub fn one_of(&mut self, what: &str, known: &[&str]) -> Result<String, Diagnostic> {
        self.name(&format!("the {what}"), |word| {
            if known.contains(&word) {
                Ok(word.into())
            } else {
                Err(Unknown::new(what, word, known.iter().copied()))
            }
        })
    }

    /// The rest of the line, which stays unread.
    pub fn peek(&self) -> &'a str {
        &self.source.text[self.ahead()]
    }

    /// The rest of the line, as it stands.
    pub fn rest(&mut self, what: &str) -> Result<&'a str, Diagnostic> {
        if self.is_done() {
            return Err(self.missing(what));
        }
        self.last = self.ahead();
        Ok(&self.source.text[self.last.clone()])
    }

    pub fn finish(mut self) -> Result<(), Diagnostic> {
        match self.rest("") {
            Ok(extra) => {
                Err(self.fault(format!("`{extra}` is more than this step takes"), "give each step a line"))
            }
            Err(_) => Ok(()),
        }
    }

    /// An error about what was read last.
    pub fn fault(&self, cause: impl Into<String>, remedy: impl Into<String>) -> Diagnostic {
        self.source.error(self.last.clone(), cause).help(remedy)
    }

    pub fn missing(&self, what: &str) -> Diagnostic {
        let before = &self.source.text[self.last.clone()];
        self.fault(format!("{what} must follow `{before}`"), "docs/policy-tests.md lists the steps")
    }

    fn ahead(&self) -> Range<usize> {
        let text = self.source.text[self.last.end..self.line.end].trim_start_matches(separates);
        self.line.end - text.len()..self.line.end
    }

    fn next_range(&self) -> Range<usize> {
        let ahead = self.ahead();
        let text = &self.source.text[ahead.clone()];
        let end = unquoted(text).find(|(_, c)| separates(*c) || *c == '=');
        ahead.start..ahead.start + end.map_or(text.len(), |(at, _)| at.max(1))
    }
}

/// The text as one word.
pub fn quote(text: &str) -> String {
    if text == "at" || text.contains(|c| separates(c) || matches!(c, '"' | '#' | '=')) {
        return serde_json::Value::from(text).to_string();
    }
    text.into()
}

fn separates(c: char) -> bool {
    c.is_whitespace() || c == ','
}

/// The characters that are outside double quotes.
fn unquoted(text: &str) -> impl Iterator<Item = (usize, char)> {
    let (mut quoted, mut escaped) = (false, false);
    text.char_indices().filter(move |(_, c)| {
        quoted ^= *c == '"' && !escaped;
        escaped = quoted && *c == '\\' && !escaped;
        !quoted
    })
}
