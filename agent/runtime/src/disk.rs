//! The thread that writes, so that no reaction waits for the disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bifrost_core::Batch;
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use crate::audit::AuditLog;
use crate::store::Store;

const RETRY: Duration = Duration::from_secs(2);
/// Audit lines past this many are counted instead, while the disk is behind.
const MOST_LINES: usize = 10_000;

pub struct Disk {
    shared: Arc<(Mutex<Pending>, Condvar)>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Pending {
    batch: Batch,
    lines: Vec<String>,
    lost_lines: u64,
    waiters: Vec<oneshot::Sender<Result<(), String>>>,
    failure: Option<String>,
    closing: bool,
}

impl Disk {
    /// With no store, nothing is written and every wait for the disk fails.
    pub fn start(store: Result<Store>, audit: AuditLog) -> Result<Self> {
        let shared = Arc::<(Mutex<Pending>, Condvar)>::default();
        let theirs = shared.clone();
        let thread =
            std::thread::Builder::new().name("disk".into()).spawn(move || work(&theirs, store, audit))?;
        Ok(Self { shared, thread: Some(thread) })
    }

    pub fn write(&self, batch: Batch) {
        if !batch.0.is_empty() {
            self.tell(|pending| pending.batch.0.extend(batch.0));
        }
    }

    pub fn audit(&self, line: String) {
        self.tell(|pending| match pending.lines.len() < MOST_LINES {
            true => pending.lines.push(line),
            false => pending.lost_lines += 1,
        });
    }

    /// Resolves once all that has been written so far is durable.
    pub fn synced(&self) -> impl Future<Output = Result<()>> + use<> {
        let (waiter, done) = oneshot::channel();
        self.tell(|pending| pending.waiters.push(waiter));
        async { done.await?.map_err(|cause| anyhow!(cause)) }
    }

    /// Why the last write failed, if it did.
    pub fn failure(&self) -> Option<String> {
        self.shared.0.lock().failure.clone()
    }

    fn tell(&self, change: impl FnOnce(&mut Pending)) {
        change(&mut self.shared.0.lock());
        self.shared.1.notify_one();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.tell(|pending| pending.closing = true);
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn work((pending, wake): &(Mutex<Pending>, Condvar), mut store: Result<Store>, mut audit: AuditLog) {
    // What a failed write leaves here is tried again, under whatever has come since.
    let mut unwritten = BTreeMap::new();
    loop {
        let mut guard = pending.lock();
        let idle = |it: &mut Pending| {
            it.batch.0.is_empty() && it.lines.is_empty() && it.waiters.is_empty() && !it.closing
        };
        if unwritten.is_empty() {
            wake.wait_while(&mut guard, idle);
        } else {
            wake.wait_while_for(&mut guard, idle, RETRY);
        }
        let failure = guard.failure.clone();
        let Pending { batch, lines, lost_lines, waiters, closing, .. } =
            std::mem::replace(&mut *guard, Pending { failure, ..Pending::default() });
        drop(guard);

        unwritten.extend(batch.0);
        let changes = unwritten
            .iter()
            .map(|(key, value): (&String, &Option<Vec<u8>>)| (key.as_str(), value.as_deref()));
        let stored = match &mut store {
            Err(cause) => Err(format!("{cause:#}")),
            Ok(_) if unwritten.is_empty() => Ok(()),
            Ok(store) => store.commit(changes).map_err(|error| format!("{error:#}")),
        };
        if stored.is_ok() || store.is_err() {
            unwritten.clear();
        }
        let logged = audit.append(&lines, lost_lines).map_err(|error| format!("{error:#}"));
        // That there is no store at all is a fault of the core's.
        let failure = stored.clone().and(logged).err().filter(|_| store.is_ok());
        let before = std::mem::replace(&mut pending.lock().failure, failure.clone());
        if let Some(failure) = failure.filter(|failure| before.as_ref() != Some(failure)) {
            tracing::error!("{failure}");
        }
        waiters.into_iter().for_each(|waiter| drop(waiter.send(stored.clone())));
        if closing {
            return;
        }
    }
}
