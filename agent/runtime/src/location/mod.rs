//! The sockets of an agent's sources of location, on a thread of their own. The core judges what they bring.

mod geocoder;
mod http;
mod intake;
mod mqtt;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bifrost_core::{Lookup, Sensing};
use bifrost_topology::Slice;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

pub use self::intake::{Event, Receipt};
use self::intake::{Intake, Part, Source};
use crate::health::Warning;
use crate::report::SourceStatus;

/// The handle on the thread, which ends when this is dropped. Nothing here blocks.
pub struct Location {
    state: PathBuf,
    intake: Intake,
    wanted: watch::Sender<Vec<Task>>,
    lookups: mpsc::Sender<Box<Lookup>>,
}

/// A task that brings messages in, by all that defines it: one that is unchanged outlives a new topology.
#[derive(Clone, PartialEq)]
enum Task {
    Broker(mqtt::Subscription),
    Server(SocketAddr, http::Endpoint),
}

impl Location {
    /// Starts the sources of `slice`. One that cannot start is a warning, and is tried again.
    pub fn start(
        slice: &Slice,
        state: &Path,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let ((wanted, tasks), (lookups, asked)) =
            (watch::channel(Vec::new()), mpsc::channel(geocoder::MOST_WAITING));
        let location = Self { state: state.to_owned(), intake: Intake::new(on_event), wanted, lookups };
        let intake = location.intake.clone();
        let run = move || {
            runtime.spawn(geocoder::answer(asked, intake.clone()));
            runtime.block_on(run(tasks, intake));
        };
        std::thread::Builder::new()
            .name("location".into())
            .spawn(run)
            .context("cannot start the location thread")?;
        location.configure(slice);
        Ok(location)
    }

    /// Takes a new version of the topology.
    pub fn configure(&self, slice: &Slice) {
        let (mut tasks, mut servers) = (Vec::new(), BTreeMap::<SocketAddr, http::Endpoint>::new());
        let full = |file: &PathBuf| self.state.join(file);
        for (name, declared) in &slice.sources.running {
            let passphrase_file = declared.passphrase_file.as_ref().map(full);
            let source = Source { name: name.clone(), kind: declared.kind, passphrase_file };
            if let Some(broker) = &declared.mqtt {
                let (agent, broker) = (slice.name.clone(), broker.rooted(&self.state));
                tasks.push(Task::Broker(mqtt::Subscription { source: source.clone(), agent, broker }));
            }
            if let Some(http) = &declared.http {
                let endpoint = servers.entry(http.listen).or_default();
                endpoint.tls = http.tls.as_ref().map(|(chain, key)| (full(chain), full(key)));
                endpoint.sources.insert(name.clone(), (source, full(&http.token_file)));
            }
        }
        tasks.extend(servers.into_iter().map(|(address, endpoint)| Task::Server(address, endpoint)));
        self.wanted.send_replace(tasks);
    }

    /// Has the geocoder asked about a fix. The core always gets an answer, if only that nothing was found.
    pub fn look_up(&self, lookup: Box<Lookup>) {
        if let Err(refused) = self.lookups.try_send(lookup) {
            let problem = "more fixes are off the map than the geocoder can be asked about";
            self.intake.troubles.lock().geocoder =
                Some(Warning::new(problem, "draw the places in which people are"));
            self.intake.tell(Sensing::LookedUp { lookup: refused.into_inner(), found: None });
        }
    }

    /// Adds the requests that the core never saw to its account of the sources.
    pub fn describe(&self, mut sources: Vec<SourceStatus>) -> Vec<SourceStatus> {
        let troubles = self.intake.troubles.lock();
        for source in &mut sources {
            let count = troubles.unauthenticated.get(&source.name);
            source.refused.extend(count.map(|count| ("the token is missing or wrong".to_owned(), *count)));
        }
        sources
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let troubles = self.intake.troubles.lock();
        let faults = troubles.down.values().flat_map(BTreeMap::values).chain([&troubles.geocoder]);
        faults.flatten().cloned().collect()
    }
}

impl Task {
    /// The sources that it serves.
    fn sources(&self) -> Vec<&String> {
        match self {
            Self::Broker(subscription) => vec![&subscription.source.name],
            Self::Server(_, endpoint) => endpoint.sources.keys().collect(),
        }
    }

    /// The parts whose faults it notes, and which end with it.
    fn parts(&self) -> [Part; 3] {
        match self {
            Self::Broker(_) => [Part::Broker, Part::Disk, Part::Passphrase],
            Self::Server(..) => [Part::Server, Part::Tokens, Part::Passphrase],
        }
    }
}

/// Keeps the wanted tasks running, until the handle is dropped.
async fn run(mut wanted: watch::Receiver<Vec<Task>>, intake: Intake) {
    let mut running: Vec<(Task, JoinHandle<()>)> = Vec::new();
    while wanted.changed().await.is_ok() {
        let mut tasks = wanted.borrow_and_update().clone();
        let mut ended = Vec::new();
        for (task, handle) in Vec::from_iter(running.extract_if(.., |(task, _)| !tasks.contains(task))) {
            handle.abort();
            // Its port must be free before the next task asks for it.
            drop(handle.await);
            ended.push(task);
        }
        let sources = Vec::from_iter(tasks.iter().flat_map(Task::sources).cloned());
        tasks.retain(|task| running.iter().all(|(running, _)| running != task));
        let ways_in = {
            let troubles = &mut *intake.troubles.lock();
            troubles.unauthenticated.retain(|source, _| sources.contains(source));
            let mut before = std::mem::take(&mut troubles.down);
            for source in sources {
                let serves = |task: &&Task| task.sources().contains(&&source);
                let mut down =
                    before.remove(&source).or_else(|| troubles.down.remove(&source)).unwrap_or_default();
                down.retain(|part, _| !ended.iter().filter(serves).any(|task| task.parts().contains(part)));
                if tasks.iter().filter(serves).any(|task| matches!(task, Task::Broker(_))) {
                    down.insert(Part::Broker, None);
                }
                troubles.down.insert(source, down);
            }
            Vec::from_iter(troubles.down.iter().map(|(source, down)| (source.clone(), down.is_empty())))
        };
        ways_in.into_iter().for_each(|(source, open)| intake.tell(Sensing::Intake { source, open }));
        for task in tasks {
            let handle = match task.clone() {
                Task::Broker(subscription) => tokio::spawn(subscription.keep(intake.clone())),
                Task::Server(address, endpoint) => {
                    tokio::spawn(http::serve(address, endpoint, intake.clone()))
                }
            };
            running.push((task, handle));
        }
    }
}
