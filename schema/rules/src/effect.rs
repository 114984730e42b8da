//! Effects: what rules want to exist outside the graph.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::fmt;
use std::hash::{Hash, Hasher};

use bifrost_bigraph::Value;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

/// A resource that should exist. Rules that want the same one share it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Effect {
    /// The id of the matched place.
    pub place: SmolStr,
    /// What should exist there.
    #[serde(flatten)]
    pub action: Action,
}

/// The kinds of [`Effect`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(tag = "effect", rename_all = "snake_case")]
pub enum Action {
    /// A tunnel to the other members of an outer name.
    OpenAperture {
        /// The outer name.
        outer: SmolStr,
        /// Whether only the devices of the people who are present may use it.
        present_only: bool,
    },
    /// A name in DNS.
    ExposeDns(Named),
    /// A container that runs a declared service.
    SpawnContainer(Named),
    /// A program that runs a declared service.
    SpawnProcess(Named),
    /// A declared message to an MQTT broker.
    MqttPublish(Named),
    /// A declared HTTP request.
    HttpCall(Named),
    /// A declared call of a Home Assistant service.
    HomeAssistant(Named),
    /// A declared way through the wall.
    OpenFirewall(Named),
    /// Whatever a connected program does under this name.
    Call(Named),
}

/// What an action is about, with the values that the match gave it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Named {
    /// A name. That of a service may go on, after a dot, with its place.
    pub name: SmolStr,
    /// Its further arguments. One that has no value is left out.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub arguments: BTreeMap<SmolStr, Value>,
}

impl Action {
    /// What rule files call each kind.
    pub const NAMES: [&str; 9] = [
        "open_aperture",
        "expose_dns",
        "spawn_container",
        "spawn_process",
        "mqtt_publish",
        "http_call",
        "home_assistant",
        "open_firewall",
        "call",
    ];

    /// Nothing, unless `kind` is one of [`Self::NAMES`].
    pub(crate) fn new(kind: &str, name: SmolStr, present_only: bool) -> Option<Self> {
        let make = match kind {
            "open_aperture" => return Some(Self::OpenAperture { outer: name, present_only }),
            "expose_dns" => Self::ExposeDns,
            "spawn_container" => Self::SpawnContainer,
            "spawn_process" => Self::SpawnProcess,
            "mqtt_publish" => Self::MqttPublish,
            "http_call" => Self::HttpCall,
            "home_assistant" => Self::HomeAssistant,
            "open_firewall" => Self::OpenFirewall,
            "call" => Self::Call,
            _ => return None,
        };
        Some(make(Named { name, arguments: BTreeMap::new() }))
    }

    /// What rule files call it, such as `open_aperture`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::OpenAperture { .. } => "open_aperture",
            Self::ExposeDns(_) => "expose_dns",
            Self::SpawnContainer(_) => "spawn_container",
            Self::SpawnProcess(_) => "spawn_process",
            Self::MqttPublish(_) => "mqtt_publish",
            Self::HttpCall(_) => "http_call",
            Self::HomeAssistant(_) => "home_assistant",
            Self::OpenFirewall(_) => "open_firewall",
            Self::Call(_) => "call",
        }
    }

    /// Its outer name or name.
    pub fn subject(&self) -> &str {
        match self {
            Self::OpenAperture { outer, .. } => outer,
            other => other.named().map_or("", |named| &named.name),
        }
    }

    /// Its name and arguments, unless it is an aperture.
    pub fn named(&self) -> Option<&Named> {
        match self {
            Self::OpenAperture { .. } => None,
            Self::ExposeDns(named)
            | Self::SpawnContainer(named)
            | Self::SpawnProcess(named)
            | Self::MqttPublish(named)
            | Self::HttpCall(named)
            | Self::HomeAssistant(named)
            | Self::OpenFirewall(named)
            | Self::Call(named) => Some(named),
        }
    }

    pub(crate) fn give(&mut self, argument: SmolStr, value: Value) {
        if let Self::ExposeDns(named)
        | Self::SpawnContainer(named)
        | Self::SpawnProcess(named)
        | Self::MqttPublish(named)
        | Self::HttpCall(named)
        | Self::HomeAssistant(named)
        | Self::Call(named) = self
        {
            named.arguments.insert(argument, value);
        }
    }

    /// Whether the two differ in their arguments at most.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        self == other
            || !self.is_aperture() && (self.name(), self.subject()) == (other.name(), other.subject())
    }

    pub(crate) fn is_aperture(&self) -> bool {
        matches!(self, Self::OpenAperture { .. })
    }

    /// True if it lets something be reached that otherwise could not be.
    pub(crate) fn opens(&self) -> bool {
        self.is_aperture() || self.is_about_a_service() || matches!(self, Self::OpenFirewall(_))
    }

    pub(crate) fn is_about_a_service(&self) -> bool {
        matches!(self, Self::ExposeDns(_) | Self::SpawnContainer(_) | Self::SpawnProcess(_))
    }
}

impl Named {
    /// Values have no order of their own, but their spellings do.
    fn spelt(&self) -> impl Iterator<Item = (&SmolStr, String)> {
        self.arguments.iter().map(|(name, value)| (name, value.to_string()))
    }
}

impl Ord for Named {
    fn cmp(&self, other: &Self) -> Ordering {
        self.name.cmp(&other.name).then_with(|| self.spelt().cmp(other.spelt()))
    }
}

impl PartialOrd for Named {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Named {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Named {}

impl Hash for Named {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
        self.spelt().for_each(|argument| argument.hash(state));
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let argument = if self.is_aperture() { "outer" } else { "name" };
        write!(f, "{}({argument} = `{}`", self.name(), self.subject())?;
        if matches!(self, Self::OpenAperture { present_only: true, .. }) {
            f.write_str(", clients = present")?;
        }
        for (name, value) in self.named().iter().flat_map(|named| &named.arguments) {
            write!(f, ", {name} = {value}")?;
        }
        f.write_str(")")
    }
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.action, self.place)
    }
}
