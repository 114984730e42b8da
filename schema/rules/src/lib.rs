//! The rule language and its incremental engine. No IO and no clock: time is an argument.
//!
//! [`Program::compile`] checks rule files. An [`Engine`] owns a graph, takes edits and the time, and answers
//! each with an [`Outcome`]: what the rules changed, and which effects they now want.

mod compile;
mod doubt;
mod effect;
mod engine;
mod faults;
mod limits;
mod matcher;
mod memory;
mod operator;
mod outcome;
mod pattern;
mod program;
mod rule;
mod submission;
mod survey;
mod syntax;

pub use doubt::Doubt;
pub use effect::{Action, Effect, Named};
pub use engine::{Engine, Progress, Restart, UnknownRule, Why};
pub use limits::MAX_FILE_BYTES;
pub use memory::Memory;
pub use outcome::{Alarm, AlarmKind, Lifetime, Outcome, Rejected};
pub use pattern::{Pattern, TooMuchWork};
pub use program::{COMPLETE, Context, DOUBT, Declared, Program, Shown};
pub use rule::RuleKind;
pub use submission::{Act, Bounds, Refusal, Submission};
pub use survey::{Size, Survey};
