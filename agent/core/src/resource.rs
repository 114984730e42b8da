//! The things outside the graph that a core wants to exist. Each has a key, and at most one is wanted for a key.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bifrost_rules::Effect;
use bifrost_topology::Ports;
use bifrost_topology::services::Service;
use bifrost_wire::aperture::Allowed;

use crate::calls::DeviceCall;

/// Which resource is meant.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    /// The apertures under this outer name.
    Aperture(String),
    /// The instance of a service with this spatial name.
    Service(String),
    /// The call to a device that this effect stands for.
    Call(Effect),
    /// This spatial name.
    Name(String),
}

/// Something that should exist, exactly so. It replaces whatever had its key.
#[derive(Clone, Debug, PartialEq)]
pub enum Resource {
    /// Tunnels to the other members of an outer name.
    Aperture(Aperture),
    /// A running service.
    Service(Box<Instance>),
    /// A call to a device, which is undone when it is dropped.
    Call(Effect, Box<DeviceCall>),
    /// A name in DNS.
    Name(Name),
}

impl Resource {
    /// Its key.
    pub fn key(&self) -> Key {
        match self {
            Self::Aperture(aperture) => Key::Aperture(aperture.outer.clone()),
            Self::Service(instance) => Key::Service(instance.name.clone()),
            Self::Call(effect, _) => Key::Call(effect.clone()),
            Self::Name(name) => Key::Name(name.name.clone()),
        }
    }
}

/// How a wanted resource stands.
#[derive(Clone, Debug, PartialEq)]
pub enum State {
    /// It exists. This ends the alarm of an earlier failure.
    Working,
    /// It cannot be had, for this reason. A `react` that asked for it is rolled back, and a `hold` raises an alarm.
    Failed(String),
}

/// All that the tunnels under one outer name may carry.
#[derive(Clone, Debug, PartialEq)]
pub struct Aperture {
    /// The outer name.
    pub outer: String,
    /// What far rooms may reach here.
    pub services: Arc<Vec<Allowed>>,
    /// The devices here that may reach far rooms. None is all of them.
    pub clients: Option<Vec<IpAddr>>,
}

/// An instance of a declared service, with its placeholders filled.
#[derive(Clone, Debug, PartialEq)]
pub struct Instance {
    /// Its spatial name.
    pub name: String,
    /// Its declaration.
    pub service: Service,
    /// Whether it runs in a container, or as a plain process.
    pub contained: bool,
    /// Its command.
    pub command: Vec<String>,
    /// Its environment.
    pub env: BTreeMap<String, String>,
    /// What it is told of the graph, as JSON. Only this changes without a restart.
    pub context: String,
}

/// A place, device or service with a spatial name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Name {
    /// Its spatial name.
    pub name: String,
    /// Its addresses in the room.
    pub addresses: Vec<IpAddr>,
    /// Its declared services.
    pub services: Vec<NamedService>,
    /// The properties that the name tells, inside the room only.
    pub props: BTreeMap<String, String>,
    /// Where it is. This too is told inside the room only.
    pub location: Option<Coordinates>,
    /// Whether the name resolves everywhere.
    pub exposed: bool,
    /// Whether the agent announces it in the room's mDNS, as a device does for itself.
    pub announced: bool,
}

/// One range of ports of a declared service.
#[derive(Clone, Debug, PartialEq)]
pub struct NamedService {
    /// Its name, such as `cast`.
    pub name: String,
    /// Its transport and ports.
    pub ports: Ports,
    /// The outer names whose apertures carry it.
    pub carried_by: Vec<String>,
}

/// A point in WGS 84.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Coordinates {
    /// Degrees north.
    pub lat: f64,
    /// Degrees east.
    pub lon: f64,
    /// Metres.
    pub altitude: f64,
}
