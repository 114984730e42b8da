//! What `status` tells of the room's network.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::health::Warning;

/// What stands between the room and everywhere else.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Wall {
    /// Nothing.
    #[default]
    None,
    /// The kernel stops what the topology does not allow.
    Enforcing,
    /// The kernel only notes what it would stop.
    Observing,
}

/// How the room's network stands.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// Its wall.
    pub wall: Wall,
    /// Its interface.
    pub lan: Option<String>,
    /// Whether it may reach the Internet.
    pub internet: bool,
    /// The agent's addresses on it.
    pub gateway: Vec<IpAddr>,
    /// Where the agent answers DNS. The first needs no privilege.
    pub dns: Vec<SocketAddr>,
    /// How many devices answer on it.
    pub devices: usize,
    /// What an observing wall would have stopped in the last hour.
    pub would_stop: Vec<String>,
    /// What an operator should mend.
    pub warnings: Vec<Warning>,
}

impl fmt::Display for Wall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Enforcing => "enforcing",
            Self::Observing => "observing",
        })
    }
}
