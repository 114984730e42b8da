//! Services that exist only while they are wanted, with their gateway and their certificates.
//!
//! A service has no network but its own loopback. Its first process is [`init`], which joins it to the agent
//! over one Unix socket: the gateway's connections go in by it, and the service's own come out by it.
//! [`Services`] is told which should exist, and knows nothing of the rules that decided so.

mod addresses;
mod certificates;
mod gateway;
pub mod init;
mod instance;
mod launch;
mod link;
mod outbound;
mod reconciler;
mod record;
mod run;
mod seats;
mod status;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Result;
use bifrost_names::NameService;
use bifrost_topology::Slice;
use bifrost_topology::services::Service;
pub use certificates::{SiteAuthority, is_contained, published};
use ipnet::IpNet;
pub use launch::serve_agent;
use parking_lot::Mutex;
pub use status::{Spans, State, Status};
use tokio::sync::watch;

/// The services of one agent, kept on a thread of their own. Dropping it removes them.
pub struct Services {
    wanted: watch::Sender<Wanted>,
    statuses: Statuses,
    thread: Option<JoinHandle<()>>,
}

/// What services need of their agent.
pub struct Surroundings {
    /// The agent's state folder.
    pub state: PathBuf,
    /// Its DNS.
    pub names: NameService,
    /// Whether the wall takes an address for the Internet's.
    pub is_internet: fn(IpAddr) -> bool,
    /// Is called with the name of a service whose [`Status`] has changed.
    pub on_change: Box<dyn Fn(String) + Send>,
}

/// An instance that should exist.
#[derive(Clone, Debug, PartialEq)]
pub struct Wish {
    /// What to run. A change here replaces the instance.
    pub program: Program,
    /// What it is told of the graph, as JSON.
    pub context: String,
}

/// A declared service with its gaps filled.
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

type Statuses = Arc<Mutex<BTreeMap<String, Status>>>;

#[derive(Clone)]
struct Wanted {
    slice: Arc<Slice>,
    /// None until the rules have settled, so that no leftover is reaped that they still want.
    wishes: Option<BTreeMap<String, Wish>>,
    far: Vec<IpNet>,
    stop: bool,
}

impl Services {
    /// Starts the thread. It touches nothing until the first [`Services::want`].
    pub fn start(slice: &Slice, surroundings: Surroundings) -> Result<Self> {
        let wanted = Wanted { slice: Arc::new(slice.clone()), wishes: None, far: Vec::new(), stop: false };
        let ((wanted, following), statuses) = (watch::channel(wanted), Statuses::default());
        let (shared, runtime) = (statuses.clone(), runtime()?);
        let thread = std::thread::Builder::new().name("services".into()).spawn(move || {
            tokio::task::LocalSet::new().block_on(&runtime, reconciler::run(following, surroundings, shared));
            runtime.shutdown_background();
        })?;
        Ok(Self { wanted, statuses, thread: Some(thread) })
    }

    /// Follows a new version of the topology.
    pub fn configure(&self, slice: &Slice) {
        self.wanted.send_modify(|wanted| wanted.slice = Arc::new(slice.clone()));
    }

    /// Replaces the instances that should exist, by spatial name.
    pub fn want(&self, wishes: BTreeMap<String, Wish>) {
        self.wanted.send_if_modified(|wanted| wanted.wishes.replace(wishes) != wanted.wishes);
    }

    /// Replaces the networks of the far rooms that open apertures lead to.
    pub fn reach(&self, far: Vec<IpNet>) {
        self.wanted.send_if_modified(|wanted| std::mem::replace(&mut wanted.far, far) != wanted.far);
    }

    /// How each instance stands, by spatial name.
    pub fn statuses(&self) -> BTreeMap<String, Status> {
        self.statuses.lock().clone()
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.wanted.send_modify(|wanted| wanted.stop = true);
        _ = self.thread.take().map(JoinHandle::join);
    }
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}
