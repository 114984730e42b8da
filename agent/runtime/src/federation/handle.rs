//! The handle through which other threads use federation, and the bounded inbox behind it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant, SystemTime},
};

use anyhow::Context;
use bifrost_sync::{Entries, Revision};
use bytes::Bytes;
use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot};

use super::{
    disk::Waiter,
    reading::Reading,
    status::{Pong, Status},
};
use crate::health::Warning;

pub(super) const MAX_SIGNALS: usize = 4096;
const MAX_DATAGRAMS: usize = 1024;
const MAX_PINGS: usize = 256;

/// Federation, as the rest of the agent uses it. Only [`Federation::stop`] blocks.
#[derive(Clone)]
pub struct Federation(Arc<Owner>);

struct Owner {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

type DatagramSink = Arc<dyn Fn(&str, &[u8]) + Send + Sync>;
pub(super) type Pinger = oneshot::Sender<anyhow::Result<Pong>>;

/// What the handle and the thread both touch.
#[derive(Default)]
pub(super) struct Shared {
    inbox: Mutex<Inbox>,
    wake: Notify,
    pub(super) status: Mutex<Status>,
    pub(super) sink: RwLock<Option<DatagramSink>>,
    /// For each live member's place, the latest revision that both ends know.
    pub(super) revisions: RwLock<BTreeMap<String, Revision>>,
    degraded: Mutex<Option<Warning>>,
    time: Mutex<Option<(Duration, Instant)>>,
}

/// Work for the thread. Views and properties keep only their latest value, so a burst costs one delta.
#[derive(Default)]
pub(super) struct Inbox {
    pub(super) shows: BTreeMap<String, Entries>,
    pub(super) shares: BTreeMap<(String, String), Option<Vec<u8>>>,
    pub(super) signals: Vec<Signal>,
    /// The members for which a signal found the queue full.
    pub(super) lost_signals: BTreeSet<String>,
    pub(super) waiters: Vec<Waiter>,
    pub(super) degraded: Option<bool>,
    pub(super) datagrams: Vec<(String, Bytes)>,
    pub(super) pings: Vec<(String, Pinger)>,
    /// An outer name, a member, and who wants its view.
    pub(super) readings: Vec<(String, String, oneshot::Sender<anyhow::Result<Reading>>)>,
    pub(super) stop: bool,
}

pub(super) struct Signal {
    pub(super) outer: String,
    pub(super) to: String,
    pub(super) topic: u8,
    pub(super) bytes: Vec<u8>,
}

impl Shared {
    fn post(&self, write: impl FnOnce(&mut Inbox)) {
        write(&mut self.inbox.lock());
        self.wake.notify_one();
    }

    pub(super) async fn collect(&self) -> Inbox {
        self.wake.notified().await;
        std::mem::take(&mut self.inbox.lock())
    }

    /// Notes why the agent is degraded, and says whether that is news.
    pub(super) fn note_degraded(&self, cause: &Option<Warning>) -> bool {
        std::mem::replace(&mut *self.degraded.lock(), cause.clone()) != *cause
    }

    pub(super) fn set_time(&self, unix_ms: u64) {
        let (coarse, system) =
            (Duration::from_millis(unix_ms), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        // Where the system's clock is the one believed, its finer reading keeps time from jittering back.
        let time =
            if system.abs_diff(coarse) < Duration::from_millis(50) { system.max(coarse) } else { coarse };
        *self.time.lock() = Some((time, Instant::now()));
        bifrost_host::clock::set(Timestamp::UNIX_EPOCH.checked_add(time).unwrap_or(Timestamp::MAX));
    }
}

impl Federation {
    pub(super) fn new(shared: Arc<Shared>, thread: JoinHandle<()>) -> Self {
        Self(Arc::new(Owner { shared, thread: Mutex::new(Some(thread)) }))
    }

    /// Replaces all that this agent shows on an outer name. While that is over a limit, each member and this
    /// agent see the other gone, and the status warns.
    pub fn show(&self, outer: &str, entries: Entries) {
        self.0.shared.post(|inbox| drop(inbox.shows.insert(outer.to_owned(), entries)));
    }

    /// Sets or removes one of an outer name's own properties.
    pub fn share(&self, outer: &str, key: &str, value: Option<Vec<u8>>) {
        self.0.shared.post(|inbox| drop(inbox.shares.insert((outer.to_owned(), key.to_owned()), value)));
    }

    /// Resolves once all that has been shared so far is on disk.
    pub fn stored(&self) -> impl Future<Output = anyhow::Result<()>> + use<> {
        let (waiter, outcome) = oneshot::channel();
        self.0.shared.post(|inbox| inbox.waiters.push(waiter));
        async { outcome.await.context("the agent is stopping")?.map_err(anyhow::Error::msg) }
    }

    /// Why federation is degraded now. An agent asks as it starts, so that it grants nothing before the event comes.
    pub fn degraded(&self) -> Option<Warning> {
        self.0.shared.degraded.lock().clone()
    }

    /// Says that another of the agent's stores is unusable. It then leaves its peerings, and its parent warns.
    pub fn set_degraded(&self, degraded: bool) {
        self.0.shared.post(|inbox| inbox.degraded = Some(degraded));
    }

    /// Tells a live member something. It arrives in order, or else both ends see the other gone.
    /// If the cause is its size or a full queue, the status warns too.
    pub fn signal(&self, outer: &str, to: &str, topic: u8, bytes: Vec<u8>) {
        self.0.shared.post(|inbox| {
            if inbox.signals.len() < MAX_SIGNALS {
                inbox.signals.push(Signal { outer: outer.to_owned(), to: to.to_owned(), topic, bytes });
            } else {
                inbox.lost_signals.insert(to.to_owned());
            }
        });
    }

    /// The latest revision of the protocol that both this agent and a member know, while that member is live.
    pub fn revision(&self, member: &str) -> Option<Revision> {
        self.0.shared.revisions.read().get(member).copied()
    }

    /// Sends a datagram over the mesh, or drops it when `to` is away or the queue is full.
    pub fn datagram(&self, to: &str, bytes: &[u8]) {
        self.0.shared.post(|inbox| {
            if inbox.datagrams.len() < MAX_DATAGRAMS {
                inbox.datagrams.push((to.to_owned(), Bytes::copy_from_slice(bytes)));
            }
        });
    }

    /// Sets who gets datagrams, with their senders' places. It is called on federation's thread.
    pub fn on_datagram(&self, sink: impl Fn(&str, &[u8]) + Send + Sync + 'static) {
        *self.0.shared.sink.write() = Some(Arc::new(sink));
    }

    /// The time: never below the stored floor, and the parent's while this machine's is not trusted.
    pub fn now(&self) -> Timestamp {
        let time = *self.0.shared.time.lock();
        let since_epoch = time.map(|(time, read)| time + read.elapsed());
        since_epoch
            .and_then(|span| Timestamp::UNIX_EPOCH.checked_add(span).ok())
            .unwrap_or_else(Timestamp::now)
    }

    /// The state of the mesh, at most a tenth of a second old.
    pub fn status(&self) -> Status {
        self.0.shared.status.lock().clone()
    }

    /// Measures the round trip to a member, and says which path it took.
    pub async fn ping(&self, place: &str) -> anyhow::Result<Pong> {
        let (pinger, pong) = oneshot::channel();
        self.0.shared.post(|inbox| {
            if inbox.pings.len() < MAX_PINGS {
                inbox.pings.push((place.to_owned(), pinger));
            }
        });
        pong.await.with_context(|| format!("{place} did not answer"))?
    }

    /// The last view that is held of a member, however it came.
    pub async fn reading(&self, outer: &str, member: &str) -> anyhow::Result<Reading> {
        let (asker, reading) = oneshot::channel();
        self.0.shared.post(|inbox| {
            if inbox.readings.len() < MAX_PINGS {
                inbox.readings.push((outer.to_owned(), member.to_owned(), asker));
            }
        });
        reading.await.ok().with_context(|| format!("this agent holds no view of {member} on `{outer}`"))?
    }

    /// Sends what is queued, hangs up on every peer and closes the store. Takes about a tenth of a second.
    pub fn stop(&self) {
        self.0.shared.post(|inbox| inbox.stop = true);
        let thread = self.0.thread.lock().take();
        if let Some(thread) = thread.filter(|thread| thread.thread().id() != std::thread::current().id()) {
            let _ = thread.join();
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.shared.post(|inbox| inbox.stop = true);
    }
}
