//! A site's policy, tried without a network: the user's stories, and a search of the states it can reach.
//!
//! Both run on a [`VirtualSite`]: the very cores that agents run, joined by a virtual link, in virtual time.

mod layout;
mod site;
pub mod story;
mod test;
mod verify;

pub use layout::{Layout, START, Spot};
pub use site::VirtualSite;
pub use story::{MAX_DEADLINES, Report, Verdict};
pub use test::{test, test_files};
pub use verify::{Bounds, Counterexample, Finding, Search, Unmatched, Verification, verify};
