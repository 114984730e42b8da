//! The thread on which services and calls to devices are kept. Nothing on it waits for the disk.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use bifrost_core::{DeviceCall, Instance, Key};
use bifrost_host::files;
use bifrost_names::NameService;
use bifrost_services::{Program, Services, Surroundings};
use bifrost_topology::Slice;
use ipnet::IpNet;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::LocalSet;
use tracing::Span;

use super::calls::Devices;
use super::events::{Event, Reports};
use super::policy::Supervised;
use crate::room;

/// An agent that is stopping waits this long for its undos and services. The next one deals with what is left.
const LAST_WAIT: Duration = Duration::from_secs(8);

pub enum Change {
    Configure(Arc<Slice>),
    /// The networks of the far rooms that open apertures lead to.
    Reach(Vec<IpNet>),
    Service(Box<Instance>),
    Call {
        key: Key,
        call: Box<DeviceCall>,
    },
    Drop(Key),
}

/// Dropping it undoes every call and removes every service.
pub struct Worker {
    changes: Option<UnboundedSender<(Span, Vec<Change>)>>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    /// It touches nothing before the first [`Worker::send`].
    pub fn start(slice: Arc<Slice>, state: PathBuf, names: NameService, reports: Reports) -> Result<Self> {
        let (changes, queue) = unbounded_channel();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("supervisor".into()).spawn(move || {
            LocalSet::new().block_on(&runtime, work(queue, slice, state, names, reports));
            runtime.shutdown_background();
        })?;
        Ok(Self { changes: Some(changes), thread: Some(thread) })
    }

    /// The changes of one event take effect together. The first must be all that is wanted, since whatever else
    /// an earlier run left is then taken away. False if the thread has died.
    pub fn send(&self, changes: Vec<Change>) -> bool {
        self.changes.as_ref().is_some_and(|queue| queue.send((Span::current(), changes)).is_ok())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.changes = None;
        _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn work(
    mut queue: UnboundedReceiver<(Span, Vec<Change>)>,
    slice: Arc<Slice>,
    state: PathBuf,
    names: NameService,
    reports: Reports,
) {
    let mut next = queue.recv().await;
    if next.is_none() {
        return;
    }
    let (devices, Reports(tell)) = (Devices::new(&state, names.clone(), reports.clone()), reports.clone());
    let on_change = Box::new(move |name: &str, status: Option<&_>| {
        tell(Event::Service(name.to_owned(), status.cloned().map(Box::new)));
    });
    let services =
        Services::new(slice, Surroundings { state, names, is_internet: room::is_internet, on_change });
    let (calls, instances) = (Supervised::new(reports.clone()), Supervised::new(reports));
    services.leftovers().await.into_iter().for_each(|instance| instances.inherit(instance));
    devices.leftovers().into_iter().for_each(|effect| calls.inherit(effect));
    while let Some((event, changes)) = next {
        for change in changes {
            let _event = event.enter();
            match change {
                Change::Configure(slice) => services.configure(slice),
                Change::Reach(far) => services.reach(far),
                Change::Call { key, call } => calls.want(key, devices.effect(*call)),
                Change::Drop(key @ Key::Call(_)) => calls.withdraw(&key),
                Change::Drop(key) => instances.withdraw(&key),
                Change::Service(instance) => {
                    let Instance { name, service, contained, command, env, context } = *instance;
                    let program = Program { service, contained, command, env };
                    instances.want(Key::Service(name.clone()), services.instance(name, program, context));
                }
            }
        }
        next = queue.recv().await;
    }
    let ending = async { tokio::join!(calls.end(), instances.end()) };
    if tokio::time::timeout(LAST_WAIT, ending).await.is_err() {
        tracing::warn!("some effects are not undone, and are left to the agent's next run");
    }
    // The files of what has ended are removed in turn, and so before this.
    _ = tokio::time::timeout(LAST_WAIT / 4, files::in_turn(|| Ok(()))).await;
}
