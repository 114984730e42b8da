//! Errors and warnings that name the file, the line, the cause and the remedy.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use crate::Source;

/// Characters of a long line that are shown on each side of the fault.
const CONTEXT: usize = 80;
/// A report longer than this says how many it leaves out.
const MOST_SHOWN: usize = 200;

/// Whether a diagnostic stops the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// The file cannot be used.
    Error,
    /// The file works, but probably not as meant.
    Warning,
}

/// One fault in one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Diagnostic {
    /// Whether it stops the work.
    pub severity: Severity,
    /// The file's name.
    pub file: String,
    /// The line, from 1, unless the fault is with the whole file.
    pub line: Option<u32>,
    /// The column in characters, from 1.
    pub column: Option<u32>,
    /// The cause.
    pub message: String,
    /// The remedy.
    pub help: Option<String>,
    #[serde(skip)]
    excerpt: Option<Box<Excerpt>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Excerpt {
    text: String,
    marked: Range<usize>,
}

impl Diagnostic {
    /// An error about a whole file.
    pub fn in_file(name: impl Into<String>, message: impl Into<String>) -> Self {
        let (file, message) = (name.into(), message.into());
        Self { severity: Severity::Error, file, line: None, column: None, message, help: None, excerpt: None }
    }

    pub(crate) fn pointing(source: &Source, range: Range<usize>, message: String) -> Self {
        let text = &source.text;
        let start = text.floor_char_boundary(range.start);
        let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
        let end = text.floor_char_boundary(range.end).clamp(start, line_end);
        let before = text[line_start..start].chars().count();
        let skipped = before.saturating_sub(CONTEXT);
        let shown = text[line_start..line_end].chars().skip(skipped).take(2 * CONTEXT);
        let width = text[start..end].chars().take(CONTEXT).count().max(1);
        let excerpt = Excerpt { text: shown.collect(), marked: before - skipped..before - skipped + width };
        Self {
            line: u32::try_from(source.line_of(start)).ok(),
            column: u32::try_from(before + 1).ok(),
            excerpt: Some(Box::new(excerpt)),
            ..Self::in_file(&source.name, message)
        }
    }

    /// Adds the remedy.
    #[must_use]
    pub fn help(mut self, text: impl Into<String>) -> Self {
        self.help = Some(text.into());
        self
    }

    /// Adds the nearest of `known` to a misspelt `word` as the remedy, or else lists a few of them.
    #[must_use]
    pub fn suggest<'a>(self, word: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let mut known: Vec<&str> = known.into_iter().collect();
        if let Some(near) = nearest(word, known.iter().copied()) {
            return self.help(format!("did you mean `{near}`?"));
        }
        known.sort_unstable();
        known.dedup();
        let list: Vec<String> = known.iter().take(12).map(|name| format!("`{name}`")).collect();
        match known.len() {
            0 => self.help("none is declared; declare it first"),
            1..=12 => self.help(format!("use one of {}", list.join(", "))),
            all => self.help(format!("use one of {} or {} more", list.join(", "), all - 12)),
        }
    }

    /// Makes it a warning.
    #[must_use]
    pub fn warning(mut self) -> Self {
        self.severity = Severity::Warning;
        self
    }
}

/// A file's own text must not steer the terminal.
fn printable(text: &str) -> String {
    let plain = |c: char| match c {
        '\t' | '\n' => ' ',
        c if c.is_control() => char::REPLACEMENT_CHARACTER,
        c => c,
    };
    text.chars().map(plain).collect()
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", printable(&self.file))?;
        if let (Some(line), Some(column)) = (self.line, self.column) {
            write!(f, ":{line}:{column}")?;
        }
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        write!(f, ": {severity}: {}", printable(&self.message))?;
        if let Some(excerpt) = &self.excerpt {
            let (indent, marks) = (" ".repeat(excerpt.marked.start), "^".repeat(excerpt.marked.len()));
            write!(f, "\n  | {}\n  | {indent}{marks}", printable(&excerpt.text))?;
        }
        match &self.help {
            Some(help) => write!(f, "\n  help: {}", printable(help)),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Diagnostic {}

/// Every fault that was found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Diagnostics(pub Vec<Diagnostic>);

impl Diagnostics {
    /// Adds one.
    pub fn push(&mut self, diagnostic: Diagnostic) {
        self.0.push(diagnostic);
    }

    /// The same, with every warning made an error.
    #[must_use]
    pub fn strict(mut self) -> Self {
        self.0.iter_mut().for_each(|diagnostic| diagnostic.severity = Severity::Error);
        self
    }

    /// Whether any is more than a warning.
    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|diagnostic| diagnostic.severity == Severity::Error)
    }
}

impl From<Diagnostic> for Diagnostics {
    fn from(diagnostic: Diagnostic) -> Self {
        Self(vec![diagnostic])
    }
}

impl fmt::Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown: Vec<String> = self.0.iter().take(MOST_SHOWN).map(Diagnostic::to_string).collect();
        f.write_str(&shown.join("\n\n"))?;
        match self.0.len().saturating_sub(MOST_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n\nand {more} more"),
        }
    }
}

impl std::error::Error for Diagnostics {}

/// The candidate that `word` is most likely a misspelling of, if any is close.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(256).collect();
    let most = (word.chars().count() / 3).max(1);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= 1024)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= most)
        .min()
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_shows_its_line_and_the_nearest_name() {
        let source = Source::new("site.toml", "a = 1\né = \"Dispaly\"\n");
        let error = source.error(12..19, "no such control").suggest("Dispaly", ["Mic", "Display"]);
        let expected = "site.toml:2:6: error: no such control\n  | é = \"Dispaly\"\n  |      ^^^^^^^\n  help: did you mean `Display`?";
        assert_eq!(error.to_string(), expected);
    }

    #[test]
    fn a_long_line_is_cut_and_cannot_steer_the_terminal() {
        let source = Source::new("f", format!("{}\x1b[2J", "x".repeat(10_000)));
        let shown = source.error(10_000..99_999, "bad").to_string();
        assert!(shown.len() < 300 && !shown.contains('\x1b'), "{shown}");
    }
}
