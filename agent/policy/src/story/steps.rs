//! What a story is made of, once it has been read.

use std::{ops::Range, rc::Rc};

use bifrost_bigraph::Value;
use bifrost_source::Source;
use jiff::{Span, Timestamp, civil};

use super::command::Command;
use crate::layout::{Layout, Spot};

/// A `*.tests` file or a `scenario.txt`.
pub struct StoryFile {
    /// Its text.
    pub source: Source,
    /// Its stories.
    pub stories: Vec<Story>,
    /// What must be false after each of their steps, and in every state that `verify` reaches.
    pub nevers: Vec<Never>,
}

/// One test, or a scenario.
#[derive(Default)]
pub struct Story {
    /// Its name.
    pub name: String,
    /// Where its heading is in the file.
    pub at: Range<usize>,
    /// When it begins, if it says.
    pub start: Option<Timestamp>,
    /// A scenario runs by the real clock, and an alarm does not fail it.
    pub is_scenario: bool,
    /// Its steps, each with its line in the file.
    pub steps: Vec<(Range<usize>, Step)>,
}

/// Expectations that must never all be met at once. They may speak of different agents.
#[derive(Clone)]
pub struct Never {
    /// Its name.
    pub name: String,
    /// Where its heading is in the file.
    pub at: Range<usize>,
    /// The expectations.
    pub all: Vec<Expectation>,
    /// Their lines, as they were written.
    pub text: Vec<String>,
}

/// One line of a story.
#[derive(Clone)]
pub enum Step {
    /// People go to a place, one after another.
    Enter(Vec<Rc<str>>, Spot),
    /// People leave the site.
    Leave(Vec<Rc<str>>),
    /// Time passes.
    Wait(Wait),
    /// An operator's edit.
    Set(Assignment),
    /// A sensor's reading, which no invariant refuses.
    Sense(Assignment),
    /// An operator's edit that an invariant must refuse.
    Refused(Assignment),
    /// A fault begins (true) or ends (false).
    Fault(Fault, bool),
    /// The agent at this path ends with no time to tidy up.
    Kill(String),
    /// The agent at this path stops, and starts again.
    Restart(String),
    /// A new version of the topology is rolled out.
    Apply(Rc<Layout>),
    /// Something must be so now.
    Expect(Expectation),
    /// Something is done or checked on real hosts.
    Command(Command),
}

/// Something that is wrong with a site until a later step mends it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Fault {
    /// All that is at or below this path is cut off from the rest.
    Cut(String),
    /// The agent at this path is not running.
    Down(String),
    /// The source of this name says nothing.
    Silent(String),
    /// The agent at this path does not trust its clock.
    Untrusted(String),
}

/// How long to wait.
#[derive(Clone)]
pub enum Wait {
    /// For this long. A day is a calendar day in the site's zone.
    For(Span),
    /// Until this instant.
    Until(Timestamp),
    /// Until the site's clocks next show this time.
    UntilNext(civil::Time),
}

/// `NODE KEY = VALUE`.
#[derive(Clone)]
pub struct Assignment {
    /// Whose property it is.
    pub node: Node,
    /// The property.
    pub key: String,
    /// The value.
    pub value: Value,
    /// The value as it was written, which is how an operator gives it to an agent.
    pub text: String,
}

/// A node that has properties.
#[derive(Clone)]
pub enum Node {
    /// A place, a device, or the `Net` node of a peering.
    Declared {
        /// The agent in whose graph it is.
        agent: usize,
        /// Its id there.
        id: Rc<str>,
    },
    /// A person, wherever they are.
    Person(Rc<str>),
}

/// `expect CLAIM` or `expect not CLAIM`.
#[derive(Clone)]
pub struct Expectation {
    /// Whether the claim must be true.
    pub affirmed: bool,
    /// The claim.
    pub claim: Claim,
}

/// What can be true of a site. One with `agents` is true if it is so at any of them.
#[derive(Clone)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Claim {
    /// An aperture of the peering is open. With `to`, it leads to an agent in whose graph that pattern matches.
    Open { outer: String, agents: Vec<usize>, to: Option<Source> },
    /// The rule holds.
    Holds { rule: String, agents: Vec<usize> },
    /// The rule's alarm stands, or the last step raised it.
    Alarm { rule: String, agents: Vec<usize> },
    /// A rule wants this effect, for this place if one is given.
    Effect { kind: String, subject: String, place: Option<Spot> },
    /// The property has this value.
    Prop(Assignment),
    /// The pattern matches in the agent's graph.
    Match { agent: usize, pattern: Source },
}

impl Story {
    /// The line of the first step that virtual time cannot play.
    pub fn needs_hosts(&self) -> Option<Range<usize>> {
        let needs =
            |step: &Step| matches!(step, Step::Command(command) if !matches!(command, Command::Heading(_)));
        self.steps.iter().find(|(_, step)| needs(step)).map(|(at, _)| at.clone())
    }
}
