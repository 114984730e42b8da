//! What an agent reports. Each of these is the JSON of a command.

pub use bifrost_core::report::*;
use bifrost_rules::{Alarm, Effect};
use serde::{Deserialize, Serialize};

use crate::{apertures, federation, room};

/// `bifrost status`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// The agent's place.
    pub place: String,
    /// Its spatial name.
    pub name: String,
    /// Its identity and peers. The `warnings` here are those of the whole agent.
    #[serde(flatten)]
    pub federation: federation::Status,
    /// Its own network.
    pub room: room::Status,
    /// The apertures that its rules want.
    pub apertures: Vec<apertures::ApertureStatus>,
    /// The guests' passes that have not expired.
    pub guests: Vec<apertures::GuestStatus>,
    /// The sources of location that run here, or reach here.
    pub sources: Vec<SourceStatus>,
    /// The instances of services.
    #[serde(default)]
    pub services: Vec<bifrost_services::Status>,
    /// How many people are in its place.
    pub people: usize,
    /// The `hold` rules that hold.
    pub holds: Vec<String>,
    /// The effects that its rules want.
    pub effects: Vec<Effect>,
    /// The alarms that stand.
    pub alarms: Vec<Alarm>,
    /// What it cannot be sure of.
    #[serde(default)]
    pub doubts: Vec<InDoubt>,
    /// When time alone will next change something.
    #[serde(default)]
    pub deadline: Option<jiff::Timestamp>,
    /// Its web console, if that is listening.
    #[serde(default)]
    pub console: Option<ConsoleStatus>,
}

/// Where an agent's web console is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConsoleStatus {
    /// Its address, without the token.
    pub url: String,
    /// The file whose first line is the token. Until it exists, nobody is let in.
    pub token_file: std::path::PathBuf,
}
