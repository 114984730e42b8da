//! The room's network: its wall, its addresses, the devices that are plugged in, and its names.

mod advertise;
mod dhcp;
mod dns;
mod firewall;
mod harm;
mod history;
mod host;
mod lan;
mod observe;
mod openings;
mod plan;
mod reconciler;
mod roster;
mod ruleset;
mod status;
mod survey;
mod wall;

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::Context;
use bifrost_names::{Config, NameService};
pub use bifrost_names::{Far, Location, Mapping, Named, Offer, Protocol, Service};
use bifrost_topology::Slice;
use parking_lot::Mutex;
use tokio::sync::watch;

use self::lan::Reports;
pub(crate) use self::openings::lease_opening;
use self::plan::{Plan, Wanted};
pub use self::roster::{Device, Event};
pub use self::status::{Status, Wall};
use crate::federation;

/// The room's network, kept on a thread of its own. Dropping it leaves the wall standing.
pub struct Room {
    names: NameService,
    wanted: watch::Sender<Wanted>,
    status: Arc<Mutex<Status>>,
    thread: Option<JoinHandle<()>>,
}

impl Room {
    /// Raises the wall, and only then addresses the network, forwards and answers.
    pub fn start(
        slice: &Slice,
        state: &Path,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let names = NameService::new(Config::default());
        let (wanted, following) = watch::channel(Wanted::new(Plan::new(slice)));
        let status = Arc::<Mutex<Status>>::default();
        let (started, outcome) = std::sync::mpsc::channel();
        let reports = Reports { names: names.clone(), status: status.clone(), on_event: Arc::new(on_event) };
        let history = state.join("room.json");
        let thread = std::thread::Builder::new()
            .name("room".into())
            .spawn(move || reconciler::run(following, reports, history, &started))?;
        outcome.recv().context("the room's network stopped as it started")??;
        Ok(Self { names, wanted, status, thread: Some(thread) })
    }

    /// Follows a new version of the topology. What fails becomes a warning, and is tried again.
    pub fn configure(&self, slice: &Slice) {
        let plan = Arc::new(Plan::new(slice));
        self.wanted.send_if_modified(|wanted| std::mem::replace(&mut wanted.plan, plan) != wanted.plan);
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

    /// Replaces the open apertures, before it returns.
    pub fn publish_open(&self, open: Vec<Far>) {
        let prefixes: Vec<_> = open.iter().map(|far| far.prefix.into()).collect();
        self.names.publish_open(open);
        self.wanted.send_if_modified(|wanted| {
            let is_advertised =
                |prefix: &_| wanted.plan.lan.as_ref().is_none_or(|lan| lan.routes.contains(prefix));
            let more: Vec<_> = prefixes.into_iter().filter(|prefix| !is_advertised(prefix)).collect();
            std::mem::replace(&mut wanted.more_routes, more) != wanted.more_routes
        });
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

/// True if the wall treats `address` as public. Nothing is, while the host's own networks cannot be listed.
pub(crate) fn is_internet(address: IpAddr) -> bool {
    host::addresses().is_ok_and(|own| {
        let nearby = own.into_iter().map(|own| own.network);
        !ruleset::not_internet().chain(nearby).any(|network| network.contains(&address))
    })
}

impl Drop for Room {
    /// Waits, so that far services leave the room's menus with a goodbye.
    fn drop(&mut self) {
        self.wanted.send_modify(|wanted| wanted.stop = true);
        _ = self.thread.take().map(JoinHandle::join);
    }
}
