//! The story language: people, time and faults, with what the rules must do meanwhile.
//!
//! A [`Reader`] turns a file into steps, and a [`Player`] plays them on a [`Site`]. Nothing here knows
//! whether that site is virtual or a testnet.

mod command;
mod expect;
mod operands;
mod play;
mod read;
mod report;
mod site;
mod steps;
mod words;

pub use command::{Command, Host, Hosts};
pub use play::Player;
pub use read::Reader;
pub use report::{Report, Verdict, files_beside};
pub use site::{Failure, Faults, MAX_DEADLINES, Site};
pub use steps::{Assignment, Claim, Expectation, Fault, Never, Node, Step, Story, StoryFile, Wait};
pub(crate) use words::quote;
