//! Shares a bounded number of connections, or of waiting questions, among clients.
//!
//! A newcomer is never turned away. When all are taken, the client that holds most loses its oldest, so one
//! that floods displaces only itself.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub(crate) struct Slots {
    limit: usize,
    /// Oldest first.
    held: Mutex<Vec<Holder>>,
}

struct Holder {
    client: IpAddr,
    in_use: Arc<AtomicBool>,
    /// Dropping it ends the holder's work.
    permit: oneshot::Sender<()>,
}

/// It is given back when it is dropped.
pub(crate) struct Slot {
    /// Set it once the client has done more than connect. Between equal clients, an idle one gives way first.
    pub(crate) in_use: Arc<AtomicBool>,
    taken_away: oneshot::Receiver<()>,
}

impl Slots {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, held: Mutex::default() }
    }

    pub(crate) fn take(&self, client: IpAddr) -> Slot {
        let mut held = self.held.lock();
        held.retain(|holder| !holder.permit.is_closed());
        if held.len() >= self.limit {
            let mut counts = HashMap::from([(client, 1)]);
            held.iter().for_each(|holder| *counts.entry(holder.client).or_default() += 1);
            let burden = |holder: &Holder| (counts[&holder.client], !holder.in_use.load(Ordering::Relaxed));
            if let Some((index, _)) = held.iter().enumerate().rev().max_by_key(|(_, holder)| burden(holder)) {
                held.remove(index);
            }
        }
        let ((permit, taken_away), in_use) = (oneshot::channel(), Arc::<AtomicBool>::default());
        held.push(Holder { client, in_use: in_use.clone(), permit });
        Slot { in_use, taken_away }
    }
}

impl Slot {
    /// `None` if the slot went to somebody else before `work` was done.
    pub(crate) async fn run<T>(self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.taken_away => None,
            done = work => Some(done),
        }
    }
}
