//! What an agent reports. Each of these is the JSON of a command.

use bifrost_bigraph::{Edit, Value};
use bifrost_rules::{Alarm, Effect};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// Something that an operator should mend.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warning {
    /// What is wrong.
    pub problem: String,
    /// What to do.
    pub remedy: String,
}

impl Warning {
    /// A problem with its remedy.
    pub fn new(problem: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { problem: problem.into(), remedy: remedy.into() }
    }
}

/// Something that the agent cannot be sure of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InDoubt {
    /// What sort of thing it is.
    pub kind: Doubted,
    /// The id of the place, the person or the node with the reading. Empty for the clock.
    pub id: String,
    /// The place's path, the person's name, or the reading's node and property.
    pub what: String,
    /// Why.
    pub cause: String,
    /// Since when.
    pub since: Timestamp,
}

/// The kinds of [`InDoubt`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Doubted {
    /// Who is in a place.
    Place,
    /// Whether one person is still there.
    Person,
    /// The value of a property.
    Reading,
    /// The time.
    Clock,
}

impl std::fmt::Display for InDoubt {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}, since {:.0}: {}", self.what, self.since, self.cause)
    }
}

/// How one source of location is doing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SourceStatus {
    /// Its name.
    pub name: String,
    /// Whether it would report someone who came into this agent's places.
    pub alive: bool,
    /// The messages that this agent took from it.
    pub accepted: u64,
    /// Those that changed nothing, by reason.
    pub refused: std::collections::BTreeMap<String, u64>,
    /// The latest sensors and ids that it has heard of, and does not know. Badges are never listed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unknown: Vec<String>,
}

/// `bifrost who`.
#[derive(Debug, Serialize, Deserialize)]
pub struct RollCall {
    /// The place that was asked about.
    pub place: String,
    /// Everyone who has a name, by place.
    pub people: Vec<Present>,
    /// How many more there are in each place that only counts heads, or shows only a count.
    pub unnamed: std::collections::BTreeMap<String, usize>,
    /// The places that cannot say who is in them.
    pub cannot_say: Vec<CannotSay>,
}

/// One person in a [`RollCall`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Present {
    /// Their name.
    pub person: String,
    /// The path of the place that they are in. For a child agent, that is its own place.
    pub place: String,
    /// The source that saw them, or `operator`. None if a child agent shows them.
    pub source: Option<String>,
    /// When they came there. None if a child agent shows them.
    pub since: Option<Timestamp>,
    /// Whether they are authorised there. None if that is not shown.
    pub authorized: Option<bool>,
    /// False if they may have gone.
    pub certain: bool,
}

/// A place that is missing from a [`RollCall`], or may be wrong in it.
#[derive(Debug, Serialize, Deserialize)]
pub struct CannotSay {
    /// Its path.
    pub place: String,
    /// Why.
    pub cause: String,
    /// Since when. None if the topology never lets it say.
    pub since: Option<Timestamp>,
}

/// `bifrost why PERSON`.
#[derive(Debug, Serialize, Deserialize)]
pub struct WhyPerson {
    /// Their name, as their record spells it.
    pub person: String,
    /// The path of the place that they are in, if they are here.
    pub place: Option<String>,
    /// Whether they are authorised here.
    pub authorized: bool,
    /// Sentences on where they are, who saw them, and their authority.
    pub reasons: Vec<String>,
}

/// What `bifrost why NAME` gives.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Explanation {
    /// The name is a rule's.
    Rule(bifrost_rules::Why),
    /// It is a person's.
    Person(WhyPerson),
}

/// `bifrost enter` and `bifrost leave`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Movement {
    /// Their name, as their record spells it.
    pub person: String,
    /// Whether this agent has their record.
    pub known: bool,
    /// Whether they are authorised.
    pub authorized: bool,
    /// The place that they entered or left, or None if they were not there to leave.
    pub place: Option<String>,
    /// A name that may have been meant.
    pub suggestion: Option<String>,
}

/// `bifrost set`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Settings {
    /// The node's id.
    pub id: String,
    /// What each property is, now that the rules have settled.
    pub props: std::collections::BTreeMap<String, Option<Value>>,
    /// The properties to which a rule has given another value than was asked for.
    pub overridden: Vec<String>,
}

/// `bifrost backup`: an agent's declared facts, as changes to what the topology says.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a backup: an object with `format`, `name`, `edits` and `memory`")]
pub struct Backup {
    /// Always [`Backup::FORMAT`].
    pub format: u32,
    /// The spatial name of the agent's place.
    pub name: String,
    /// The changes.
    pub edits: Vec<Edit>,
    /// Which matches `react` rules have already acted on.
    pub memory: bifrost_rules::Memory,
}

impl Backup {
    /// The format that this release reads and writes.
    pub const FORMAT: u32 = 1;
}

/// `bifrost restore`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Restored {
    /// How many edits were made.
    pub restored: usize,
    /// How many no longer fit the topology.
    pub skipped: usize,
}

/// What a capability allows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Limits {
    /// The path of its place.
    pub place: String,
    /// Whether it may edit the graph there.
    pub write: bool,
    /// Its effects, as `KIND` or `KIND:NAME`.
    pub effects: Vec<String>,
    /// Its outer names.
    pub outers: Vec<String>,
    /// When it ends.
    pub until: Option<Timestamp>,
}

/// An item of `bifrost capability list`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Capability {
    /// Its name, after those of the capabilities that it was narrowed from.
    pub name: String,
    /// What it allows.
    #[serde(flatten)]
    pub limits: Limits,
    /// Its sets of rules.
    pub rules: Vec<String>,
}

/// `bifrost capability grant`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Granted {
    /// The new capability.
    #[serde(flatten)]
    pub capability: Capability,
    /// What a program shows for it.
    pub token: String,
    /// Where the agent listens for programs on the network.
    pub address: Option<std::net::SocketAddr>,
}

/// What `bifrost capability` asks.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[expect(missing_docs, reason = "they are the command's words")]
pub enum CapabilityCall {
    Grant { name: String, limits: Limits, lasting: Option<jiff::SignedDuration> },
    List,
    Revoke { name: String },
}

/// A line of `bifrost watch`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Happening {
    /// When, by the agent's clock.
    pub time: Timestamp,
    /// What.
    #[serde(flatten)]
    pub news: News,
}

/// The kinds of [`Happening`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum News {
    /// The first line: all that follows will be reported.
    Watching { place: String },
    /// The graph changed.
    Edit { edit: Edit },
    /// Rules now want an effect.
    Started { effect: Effect },
    /// They no longer do.
    Ended { effect: Effect },
    /// An alarm was raised.
    Alarm { alarm: Alarm },
    /// An aperture opened or closed.
    Aperture { outer: String, member: String, open: bool },
    /// A member became live across an outer name, or stopped being so.
    Peer { outer: String, member: String, live: bool },
    /// The graph was built afresh, from a new topology or a backup.
    Reloaded,
    /// The watcher was too slow for this many lines.
    Skipped { lines: u64 },
}
