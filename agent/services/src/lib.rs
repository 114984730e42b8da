//! Services that exist only while they are wanted, with their gateway and their certificates.
//!
//! A service has no network but its own loopback. Its first process is [`init`], which joins it to the agent
//! over one Unix socket: the gateway's connections go in by it, and the service's own come out by it.
//! An [`Instance`] knows how to start and stop itself. When to do so, and when to try again, is its caller's choice.

mod addresses;
mod certificates;
mod gateway;
pub mod init;
mod instance;
mod launch;
mod link;
mod outbound;
mod record;
mod run;
mod seats;
mod status;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use bifrost_names::NameService;
use bifrost_topology::Slice;
use bifrost_topology::services::Service;
pub use certificates::{SiteAuthority, is_contained, published};
pub use instance::Instance;
use ipnet::IpNet;
pub use launch::serve_agent;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub use status::{Spans, State, Status};
use tokio::sync::watch;

use crate::addresses::Addresses;
use crate::certificates::Issuers;
use crate::record::Record;

/// What all instances of one agent share. It lives in one thread's `LocalSet`.
pub struct Services {
    surroundings: Surroundings,
    /// The folder of the instances' folders.
    home: PathBuf,
    room: watch::Sender<Room>,
    addresses: Addresses,
    issuers: Rc<Issuers>,
}

/// What services need of their agent.
pub struct Surroundings {
    /// The agent's state folder.
    pub state: PathBuf,
    /// Its DNS.
    pub names: NameService,
    /// Whether the wall takes an address for the Internet's.
    pub is_internet: fn(IpAddr) -> bool,
    /// Is called with an instance's name when its status has changed. It has none once it is gone.
    pub on_change: OnChange,
}

type OnChange = Box<dyn Fn(&str, Option<&Status>)>;

/// A declared service with its placeholders filled.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Program {
    /// Its declaration.
    pub service: Service,
    /// Whether it runs in a container, or as a plain process.
    pub contained: bool,
    /// Its command.
    pub command: Vec<String>,
    /// Its environment.
    pub env: BTreeMap<String, String>,
}

struct Room {
    slice: Arc<Slice>,
    /// The networks of the far rooms that open apertures lead to.
    far: Vec<IpNet>,
}

impl Services {
    /// It starts nothing.
    pub fn new(slice: Arc<Slice>, mut surroundings: Surroundings) -> Rc<Self> {
        surroundings.state = std::fs::canonicalize(&surroundings.state).unwrap_or(surroundings.state);
        let services = Self {
            home: surroundings.state.join("services"),
            room: watch::Sender::new(Room { slice: slice.clone(), far: Vec::new() }),
            addresses: Addresses::default(),
            issuers: Issuers::new(&surroundings).into(),
            surroundings,
        };
        services.configure(slice);
        services.into()
    }

    /// Follows a new version of the topology.
    pub fn configure(&self, slice: Arc<Slice>) {
        // Each connection takes two files, and the usual limit of 1,024 would let clients starve the agent.
        if !slice.services.is_empty()
            && let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        {
            _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 18).max(soft), hard);
        }
        tokio::task::spawn_local(self.issuers.configure(slice.clone()));
        self.room.send_modify(|room| room.slice = slice);
    }

    /// Replaces the networks of the far rooms that open apertures lead to.
    pub fn reach(&self, far: Vec<IpNet>) {
        self.room.send_modify(|room| room.far = far);
    }

    /// An instance that is not started yet. `context` is what it is told of the graph, as JSON.
    pub fn instance(self: &Rc<Self>, name: String, program: Program, context: String) -> Rc<Instance> {
        let instance = Instance::new(self.clone(), name, program, false);
        instance.tell(context);
        instance
    }

    /// The instances that an earlier run of the agent left. Each can be served, which adopts it, or removed.
    pub async fn leftovers(self: &Rc<Self>) -> Vec<Rc<Instance>> {
        let records = Record::leftovers(&self.home);
        if !records.is_empty() {
            self.addresses.sweep(&self.slice()).await;
        }
        records.into_iter().map(|it| Instance::new(self.clone(), it.name, it.program, true)).collect()
    }

    fn slice(&self) -> Arc<Slice> {
        self.room.borrow().slice.clone()
    }
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}
