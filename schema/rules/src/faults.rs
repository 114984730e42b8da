//! Gathers every error in a set of rule files, up to a limit.

use bifrost_source::{Diagnostic, Diagnostics, Source};

use crate::limits;
use crate::syntax::{Span, Word};

/// Proof that an error has been recorded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reported;

#[derive(Default)]
pub(crate) struct Faults(Vec<Diagnostic>);

impl Faults {
    pub fn error(&mut self, source: &Source, span: Span, message: impl Into<String>, help: &str) -> Reported {
        self.add(|| source.error(span, message).help(help))
    }

    /// Reports a word that is none of `known`, and suggests the nearest.
    pub fn unknown<'a>(
        &mut self,
        source: &Source,
        word: &Word,
        message: String,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Reported {
        self.add(|| source.error(word.span.clone(), message).suggest(&word.text, known))
    }

    pub fn warn(&mut self, make: impl FnOnce() -> Diagnostic) {
        if self.takes_warnings() {
            self.0.push(make().warning());
        }
    }

    /// Warnings must never crowd out an error.
    pub fn takes_warnings(&self) -> bool {
        self.0.len() < limits::ERRORS / 2
    }

    /// Making a diagnostic reads the file, so those past the limit are never made.
    fn add(&mut self, make: impl FnOnce() -> Diagnostic) -> Reported {
        if !self.is_full() {
            self.0.push(make());
        }
        Reported
    }

    pub fn is_full(&self) -> bool {
        self.0.len() >= limits::ERRORS
    }

    /// All of them in the order of the files and their lines, which is `Ok` if they are only warnings.
    pub fn finish(mut self, sources: &[Source]) -> Result<Diagnostics, Diagnostics> {
        let file = |name: &str| sources.iter().position(|source| source.name == name);
        self.0.sort_by_key(|fault| (file(&fault.file), fault.line, fault.column));
        self.0.dedup();
        let all = Diagnostics(self.0);
        if all.has_errors() { Err(all) } else { Ok(all) }
    }
}
