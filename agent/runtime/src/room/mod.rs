//! The room's network: its wall, its addresses, the devices that are plugged in, and its names.

mod advertise;
mod dhcp;
mod dns;
mod firewall;
mod host;
mod keeper;
mod lan;
mod observe;
mod openings;
mod plan;
mod roster;
mod ruleset;
mod wall;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Context;
use bifrost_names::{Config, NameService};
pub use bifrost_names::{Far, Location, Mapping, Named, Names, Offer, Protocol, Service};
use bifrost_topology::Slice;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::keeper::Wanted;
pub(crate) use self::openings::lease_opening;
use self::plan::Plan;
use crate::federation;
use crate::health::Warning;

/// The room's network, kept on a thread of its own. Dropping it leaves the wall standing.
pub struct Room {
    names: NameService,
    wanted: watch::Sender<Wanted>,
    status: Arc<Mutex<Status>>,
    thread: Option<JoinHandle<()>>,
}

/// A change in what is plugged in.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// A device is new, or something about it has changed.
    Discovered(Device),
    /// A device no longer answers.
    Lost {
        /// Its hardware address.
        mac: String,
        /// The declared device that it was.
        declared: Option<String>,
    },
}

/// A device on the room's network.
#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    /// Its hardware address, in lower case with colons.
    pub mac: String,
    /// The id of the declared device that has this `mac`.
    pub declared: Option<String>,
    /// A DNS label that nothing else in the room has.
    pub label: String,
    /// The addresses that it holds in the room's zone.
    pub addresses: Vec<IpAddr>,
    /// What it calls itself, in DHCP or mDNS.
    pub hostname: Option<String>,
    /// What it claims to offer.
    pub services: Vec<Offer>,
}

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

type OnEvent = Arc<dyn Fn(Event) + Send + Sync>;

impl Room {
    /// Raises the wall, and only then addresses the network, forwards and answers.
    pub fn start(slice: &Slice, on_event: impl Fn(Event) + Send + Sync + 'static) -> anyhow::Result<Self> {
        let names = NameService::new(Config::default());
        let (wanted, following) = watch::channel(Wanted::new(Plan::new(slice)));
        let status = Arc::<Mutex<Status>>::default();
        let (started, outcome) = std::sync::mpsc::channel();
        let parts = (names.clone(), status.clone());
        let thread = std::thread::Builder::new()
            .name("room".into())
            .spawn(move || keeper::run(following, parts.0, parts.1, Arc::new(on_event), &started))?;
        outcome.recv().context("the room's network stopped as it started")??;
        Ok(Self { names, wanted, status, thread: Some(thread) })
    }

    /// Follows a new version of the topology. What fails becomes a warning, and is tried again.
    pub fn configure(&self, slice: &Slice) {
        let plan = Arc::new(Plan::new(slice));
        self.wanted.send_if_modified(|wanted| std::mem::replace(&mut wanted.plan, plan) != wanted.plan);
    }

    /// Replaces the agent's names and its open apertures, before it returns.
    pub fn publish(&self, names: Names) {
        self.names.publish(names);
        self.update(Vec::new(), Vec::new());
    }

    /// Takes away the `removed` spatial names, and then adds or replaces the `changed` ones, before it returns.
    pub fn update(&self, changed: Vec<Named>, removed: Vec<String>) {
        self.names.update(changed, removed);
        let exposes = self.names.exposes();
        self.wanted.send_if_modified(|wanted| std::mem::replace(&mut wanted.exposes, exposes) != exposes);
    }

    /// The room's DNS.
    pub(crate) fn names(&self) -> NameService {
        self.names.clone()
    }

    /// Replaces only the open apertures, before it returns.
    pub fn publish_open(&self, open: Vec<Far>) {
        self.names.publish_open(open);
    }

    /// Learns where the agents next to this one in the tree can be asked for names.
    pub fn on_federation(&self, event: &federation::Event) {
        self.wanted.send_if_modified(|wanted| match event {
            federation::Event::Live { outer, member, addresses, .. } => {
                wanted.live.insert((outer.clone(), member.clone()), addresses.clone()).as_ref()
                    != Some(addresses)
            }
            federation::Event::Gone { outer, member } => {
                wanted.live.remove(&(outer.clone(), member.clone())).is_some()
            }
            _ => false,
        });
    }

    /// How the room's network stands.
    pub fn status(&self) -> Status {
        self.status.lock().clone()
    }
}

/// Whether a wall on this host takes an address for the Internet's.
pub(crate) fn is_internet(address: IpAddr) -> bool {
    let nearby = host::addresses().into_iter().map(|own| own.network);
    !ruleset::not_internet().chain(nearby).any(|network| network.contains(&address))
}

impl Drop for Room {
    /// Waits, so that far services leave the room's menus with a goodbye.
    fn drop(&mut self) {
        self.wanted.send_modify(|wanted| wanted.stop = true);
        _ = self.thread.take().map(JoinHandle::join);
    }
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
