//! An agent's slice: all that it is told of the topology.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use bifrost_bigraph::{GraphFile, Value};
use bifrost_source::Source;
use serde::{Deserialize, Serialize};

use crate::effects::DeviceEffect;
use crate::services::{Authority, Service};
use crate::{Allow, Ports, Show, Zone};

/// A node's properties.
pub type Props = BTreeMap<String, Value>;

/// What one agent needs to run, and no more. It is signed, sent and stored as JSON.
///
/// A new key, at any depth, must be left out of the JSON unless the topology uses it. Agents of the first
/// release can then go on reading the slices that do not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slice {
    /// The version of this layout: [`Slice::FORMAT`].
    pub format: u32,
    /// The site's DNS domain.
    pub domain: String,
    /// The site's IANA time zone.
    pub timezone: String,
    /// The agent's place, as a path.
    pub place: String,
    /// The id of that place's node in `graph`.
    pub node: String,
    /// That place's spatial name, with no final dot.
    pub name: String,
    /// The place's `agent` table.
    pub agent: Agent,
    /// The addresses of the place's own network.
    pub zone: Zone,
    /// The agents above, nearest first. The first is the parent.
    pub ancestors: Vec<Member>,
    /// The agents directly below.
    pub children: Vec<Member>,
    /// Members of the peerings that name this agent as their relay.
    pub relays_for: Vec<Member>,
    /// The outer names that this agent is a member of.
    pub outers: Vec<Outer>,
    /// Its place with what is below it, down to the next agents.
    pub graph: GraphFile,
    /// The declared devices in `graph` that have addresses. With no `lan`, only those that name one do.
    pub devices: Vec<Device>,
    /// The records of the people who are known here.
    pub people: BTreeMap<String, Person>,
    /// For the id of a place, the sources without which no absence holds there.
    pub requires: BTreeMap<String, Vec<String>>,
    /// The sources of location that run here, or reach here.
    #[serde(default)]
    pub sources: crate::sources::Sources,
    /// The rule files that run here.
    pub rules: Vec<Source>,
    /// The names that those rules use from the rest of the topology.
    pub vocabulary: Vocabulary,
    /// What a rule may start.
    pub services: BTreeMap<String, Service>,
    /// What a rule may do to devices.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub effects: BTreeMap<String, DeviceEffect>,
    /// The place's certificate authority. It is a secret, which travels beside the slice and not in it.
    #[serde(skip)]
    pub authority: Option<Authority>,
}

impl Slice {
    /// The agent directly above, unless this one is topmost.
    pub fn parent(&self) -> Option<&Member> {
        self.ancestors.first()
    }

    /// One of this agent's outer names.
    pub fn outer(&self, name: &str) -> Option<&Outer> {
        self.outers.iter().find(|outer| outer.name == name)
    }
}

/// How an agent attaches to the network.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Agent {
    /// Where others dial it: `HOST`, `HOST:PORT` or `[V6]:PORT`.
    pub addresses: Vec<String>,
    /// Where the mesh listens. Empty means every address.
    pub listen: Vec<SocketAddr>,
    /// The interface of the room's own network.
    pub lan: Option<String>,
    /// Whether the room may reach the Internet.
    pub internet: bool,
    /// Whether the wall only logs what it would stop.
    pub observe: bool,
    /// Where other names are asked. None means the host's own resolvers.
    pub resolvers: Option<Vec<SocketAddr>>,
    /// Where programs connect over TLS.
    pub api: Option<SocketAddr>,
    /// The UDP port of its tunnels.
    pub aperture_port: Option<u16>,
    /// Where it serves Prometheus metrics.
    pub metrics: Option<SocketAddr>,
    /// How it serves its web console.
    pub console: crate::Console,
    /// What it exchanges with Home Assistant.
    pub home_assistant: Option<crate::HomeAssistant>,
    /// Whether it keeps to itself when it last saw each person.
    pub withholds_sightings: bool,
}

/// An agent, as others know it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Its path in its own site.
    pub place: String,
    /// The root key of its site, if that is another site.
    pub site: Option<String>,
    /// Its place's spatial name.
    pub name: String,
    /// Where to dial it.
    pub addresses: Vec<String>,
    /// The addresses of its own network.
    pub zone: Zone,
}

/// Why a set of agents share an outer name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OuterKind {
    /// The topology declares it.
    Peering,
    /// A parent, then its child. It is named `tie:` and the child's path.
    Tie,
    /// The site's topmost agents. It is named `site:`.
    Top,
}

/// A link that leaves an agent's subgraph.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outer {
    /// Its name.
    pub name: String,
    /// Why it exists.
    pub kind: OuterKind,
    /// Every member, this agent included.
    pub members: Vec<Member>,
    /// All that members learn of each other. On a tie, only the child shows it.
    pub shows: Vec<Show>,
    /// The most that an aperture may carry.
    pub allows: Vec<Allow>,
    /// The agent that carries traffic between members who cannot reach each other.
    pub relay: Option<Member>,
    /// What the outer name's own properties start as.
    pub props: Props,
}

/// A declared device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Device {
    /// Its node's id, which is also its path.
    pub id: String,
    /// Its hardware address, in lower case with colons.
    pub mac: Option<String>,
    /// Its planned IPv6 address.
    pub v6: Ipv6Addr,
    /// Its planned IPv4 address.
    pub v4: Ipv4Addr,
    /// What it serves, by name.
    pub services: BTreeMap<String, Vec<Ports>>,
}

/// A person's record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Person {
    /// The properties of their node.
    pub props: Props,
    /// Their devices: hardware addresses, and the ids of declared devices.
    pub devices: Vec<String>,
}

/// Names that rules may use although nothing in the agent's own slice declares them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Vocabulary {
    /// Outer names.
    pub outers: Vec<String>,
    /// Properties.
    pub properties: Vec<String>,
    /// Controls that only a map uses.
    pub controls: Vec<String>,
}
