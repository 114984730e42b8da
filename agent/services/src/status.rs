//! How an instance stands.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// One instance, in `bifrost status`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// Its spatial name.
    pub name: String,
    /// Where it is in its life.
    pub state: State,
    /// Where its gateway listens.
    pub addresses: Vec<IpAddr>,
    /// The name of its container.
    pub container: Option<String>,
    /// Whether it was running already when the agent started.
    pub adopted: bool,
    /// How often it has been started again.
    pub restarts: u32,
    /// What last went wrong, until it is ready again.
    pub problem: Option<String>,
    /// What is wrong though it works, such as a limit that its container engine does not enforce.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Where the time went when it first started.
    pub spans: Spans,
}

/// The stages in the life of an instance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    /// It has not been healthy yet. Connections are held.
    #[default]
    Starting,
    /// It is healthy, and has its certificate.
    Ready,
    /// It was ready, and is being started again. Connections are held.
    Restarting,
    /// It cannot be started. The agent goes on trying for as long as it is wanted.
    Failed,
    /// It has given up its name and certificates.
    Withdrawn,
    /// It is being removed.
    Stopping,
}

/// The parts of a start, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Spans {
    /// Working out, from the graph, what to run and what to tell it.
    pub graph: f64,
    /// From a sighting's arrival until the rules have settled. This comes first.
    #[serde(rename = "match")]
    pub matching: f64,
    /// From both of those until the gateway listens and DNS answers.
    pub name: f64,
    /// Making the gateway's key and certificate.
    pub certificate: f64,
    /// The container engine's work, or the kernel's for a process, until init is heard from.
    pub container: f64,
    /// From then until the service's own program is healthy.
    pub program: f64,
    /// From the trigger until the core knows that it is ready.
    pub total: f64,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
