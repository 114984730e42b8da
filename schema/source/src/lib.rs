//! Users' text files, and diagnostics that point into them.

mod diagnostic;
mod duration;
mod text;

pub use diagnostic::{Diagnostic, Diagnostics, Severity, nearest};
pub use duration::{calendar_span, duration};
pub use text::Source;
