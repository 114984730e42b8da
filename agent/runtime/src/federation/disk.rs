//! Federation's stores, and the thread that writes them so that no message waits for the disk.
//!
//! `mesh.redb` has every record. `identity.redb` has a copy of those without which the agent could not start.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread::JoinHandle,
    time::Duration,
};

use anyhow::Context;
use bifrost_host::Backoff;
use bifrost_sync::Endpoint;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{oneshot, watch};

use crate::{
    health::Warning,
    store::{self, Records, Store, Unusable},
};

/// The last parcel under which the agent was not cut off.
pub(super) const PROVEN: &str = "agent/proven";
/// The keys of the invitations that were redeemed here.
pub(super) const REDEEMED: &str = "agent/redeemed";
const COPY: &str = "identity.redb";

/// Records by key. A None removes one.
pub(super) type Changes = BTreeMap<String, Option<Vec<u8>>>;
/// Is told when all that came before it is on disk, or why it is not.
pub(super) type Waiter = oneshot::Sender<Result<(), String>>;

/// The stores, while the agent starts.
pub(super) struct Stores {
    path: PathBuf,
    /// Or why it is left alone until the next start.
    store: Result<Store, String>,
    /// Keys that start with `agent/` are the driver's own. The rest belong to `bifrost_sync`.
    pub(super) records: Records,
    /// Whether `mesh.redb` was missing, so that the records come from the copy.
    pub(super) rebuilt: bool,
}

impl Stores {
    pub(super) fn open(state: &Path) -> anyhow::Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(state);
        made.with_context(|| format!("cannot make {}: choose another folder with --state", state.display()))?;
        let (path, copy) =
            (state.join("mesh.redb"), || Store::salvage(&state.join(COPY)).unwrap_or_default());
        let (store, records) = match Store::open(&path) {
            Ok((store, records)) => (Ok(store), records),
            Err(error) if error.is::<Unusable>() => {
                (Err(error.to_string()), Store::salvage(&path).unwrap_or_else(|_| copy()))
            }
            Err(error) => return Err(error),
        };
        let mut stores = Self { path, store, records, rebuilt: false };
        if stores.records.is_empty() && stores.store.is_ok() {
            let copy: Changes = copy().into_iter().map(|(key, value)| (key, Some(value))).collect();
            stores.rebuilt = !copy.is_empty();
            stores.commit(copy)?;
        }
        Ok(stores)
    }

    /// Why nothing can be written, if that is so.
    pub(super) fn failure(&self) -> Option<&str> {
        self.store.as_ref().err().map(String::as_str)
    }

    /// Leaves a store whose records make no sense as it is, and goes on from the copy. Gives the error to report.
    pub(super) fn abandon(&mut self, cause: impl std::fmt::Display) -> anyhow::Error {
        let error = store::damaged(&self.path, cause);
        self.store = Err(error.to_string());
        self.records = Store::salvage(&self.path.with_file_name(COPY)).unwrap_or_default();
        error
    }

    /// Writes at once, on this thread.
    pub(super) fn commit(&mut self, changes: Changes) -> anyhow::Result<()> {
        write(self.store.as_mut().map_err(|cause| anyhow::anyhow!("{cause}"))?, &changes)?;
        for (key, value) in changes {
            match value {
                Some(value) => self.records.insert(key, value),
                None => self.records.remove(&key),
            };
        }
        Ok(())
    }

    /// Hands the stores to a thread of their own.
    pub(super) fn start(self) -> anyhow::Result<Disk> {
        let queue = Arc::<(Mutex<Queue>, Condvar)>::default();
        let failure = self.failure().map(|cause| {
            Warning::new(
                cause,
                "the agent stores nothing and opens no aperture until that is mended and it restarts",
            )
        });
        let (reporter, progress) = watch::channel(Progress { mark: 0, failure });
        let Ok(store) = self.store else { return Ok(Disk { queue, progress, thread: None }) };
        let essentials = self.records.into_iter().filter(|(key, _)| is_essential(key));
        let writer = Writer {
            store,
            unwritten: Changes::new(),
            copy: None,
            copy_path: self.path.with_file_name(COPY),
            uncopied: essentials.map(|(key, value)| (key, Some(value))).collect(),
        };
        let theirs = queue.clone();
        let thread = std::thread::Builder::new().name("mesh-disk".into());
        Ok(Disk { queue, progress, thread: Some(thread.spawn(move || writer.run(&theirs, &reporter))?) })
    }
}

/// The stores, while the agent runs. Only dropping it waits for them.
pub(super) struct Disk {
    queue: Arc<(Mutex<Queue>, Condvar)>,
    progress: watch::Receiver<Progress>,
    /// None if the stores are left alone.
    thread: Option<JoinHandle<()>>,
}

#[derive(Clone, PartialEq)]
pub(super) struct Progress {
    /// The mark of the latest [`Disk::write`] that is on disk.
    pub(super) mark: u64,
    pub(super) failure: Option<Warning>,
}

#[derive(Default)]
struct Queue {
    changes: Changes,
    mark: u64,
    waiters: Vec<Waiter>,
    closing: bool,
}

impl Disk {
    /// Writes all of the changes or none, and tries again until it can.
    pub(super) fn write(&self, changes: Changes, mark: u64) {
        if self.thread.is_some() {
            self.post(|queue| {
                queue.changes.extend(changes);
                queue.mark = mark;
            });
        }
    }

    pub(super) fn tell_when_stored(&self, waiter: Waiter) {
        match self.progress().failure.filter(|_| self.thread.is_none()) {
            Some(failure) => drop(waiter.send(Err(failure.problem))),
            None => self.post(|queue| {
                queue.waiters.retain(|waiter| !waiter.is_closed());
                queue.waiters.push(waiter);
            }),
        }
    }

    pub(super) fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    /// Waits until [`Disk::progress`] has changed. It is safe to cancel.
    pub(super) async fn changed(&mut self) {
        if self.progress.changed().await.is_err() {
            std::future::pending().await
        }
    }

    fn post(&self, change: impl FnOnce(&mut Queue)) {
        change(&mut self.queue.0.lock());
        self.queue.1.notify_one();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.post(|queue| queue.closing = true);
        drop(self.thread.take().map(JoinHandle::join));
    }
}

struct Writer {
    store: Store,
    unwritten: Changes,
    copy: Option<Store>,
    copy_path: PathBuf,
    /// Until the copy is open, this is all that it should hold.
    uncopied: Changes,
}

impl Writer {
    fn run(mut self, (queue, wake): &(Mutex<Queue>, Condvar), progress: &watch::Sender<Progress>) {
        let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(4));
        loop {
            let mut guard = queue.lock();
            let rest = Queue { mark: guard.mark, ..Queue::default() };
            let Queue { changes, mark, waiters, closing } = std::mem::replace(&mut *guard, rest);
            drop(guard);
            let outcome = self.write(changes).map_err(|error| format!("{error:#}"));
            let now = match &outcome {
                Ok(()) => Progress { mark, failure: None },
                Err(cause) => Progress {
                    mark: progress.borrow().mark,
                    failure: Some(Warning::new(
                        cause,
                        "until it can write again, the agent opens no aperture",
                    )),
                },
            };
            progress.send_if_modified(|before| std::mem::replace(before, now) != *before);
            waiters.into_iter().for_each(|waiter| drop(waiter.send(outcome.clone())));
            if closing {
                return;
            }
            let idle = |it: &mut Queue| it.changes.is_empty() && it.waiters.is_empty() && !it.closing;
            if outcome.is_ok() {
                backoff.reset();
                wake.wait_while(&mut queue.lock(), idle);
            } else {
                wake.wait_while_for(&mut queue.lock(), idle, backoff.pause());
            }
        }
    }

    fn write(&mut self, changes: Changes) -> anyhow::Result<()> {
        let essentials = changes.iter().filter(|(key, _)| is_essential(key));
        self.uncopied.extend(essentials.map(|(key, value)| (key.clone(), value.clone())));
        self.unwritten.extend(changes);
        write(&mut self.store, &self.unwritten)?;
        self.unwritten.clear();
        if self.copy.is_none() && !self.uncopied.is_empty() {
            // It is only a copy, so unlike a store it is replaced when it is damaged.
            let (copy, held) = Store::open(&self.copy_path).or_else(|error| {
                fs::remove_file(&self.copy_path).map_err(|_| error)?;
                Store::open(&self.copy_path)
            })?;
            for key in held.keys() {
                self.uncopied.entry(key.clone()).or_default();
            }
            self.uncopied.retain(|key, value| held.get(key) != value.as_ref());
            self.copy = Some(copy);
        }
        if let Some(copy) = &mut self.copy {
            write(copy, &self.uncopied)?;
            self.uncopied.clear();
        }
        Ok(())
    }
}

/// With no changes, the disk is not touched.
fn write(store: &mut Store, changes: &Changes) -> anyhow::Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    store.commit(changes.iter().map(|(key, value)| (key.as_str(), value.as_deref())))
}

fn is_essential(key: &str) -> bool {
    [PROVEN, REDEEMED].contains(&key) || Endpoint::is_essential(key)
}
