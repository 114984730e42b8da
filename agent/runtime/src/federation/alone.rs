//! Federation for an agent that is not enrolled: no peers, only the time's floor and outer names' properties.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::anyhow;
use bifrost_sync::Entries;
use bifrost_topology::Slice;

use super::{
    clock::{self, Clock},
    disk::{Disk, Stores},
    event::{Event, Listener},
    handle::Shared,
};
use crate::{health::Warning, store};

const FLOOR: &str = "agent/floor";
const SHARED: &str = "agent/shared/";

pub(super) struct Alone {
    clock: Clock,
    shared: Arc<Shared>,
    on_event: Listener,
    disk: Disk,
    /// The least that the time can be, at this reading of the monotonic clock.
    floor: (u64, Duration),
    trusted: Option<bool>,
    lonely: Option<Warning>,
    properties: BTreeMap<String, Entries>,
}

impl Alone {
    pub(super) fn new(
        slice: &Slice,
        mut stores: Stores,
        clock: Clock,
        shared: Arc<Shared>,
        on_event: Listener,
    ) -> anyhow::Result<Self> {
        let floor = stores
            .records
            .get(FLOOR)
            .and_then(|bytes| bytes.as_slice().try_into().ok())
            .map_or(0, u64::from_be_bytes);
        let lonely = (!slice.outers.is_empty()).then(|| {
            Warning::new(
                "this agent is not enrolled, so it runs alone and no aperture can open",
                format!("run `bifrost invite {}`, and start the agent with --invitation", slice.place),
            )
        });
        let properties = store::read_under(&stores.records, SHARED).unwrap_or_else(|cause| {
            stores.abandon(cause);
            BTreeMap::new()
        });
        let (floor, disk) = ((floor, clock.now().mono), stores.start()?);
        let mut alone = Self { properties, floor, clock, shared, on_event, disk, trusted: None, lonely };
        alone.report();
        Ok(alone)
    }

    pub(super) async fn run(mut self) {
        for (outer, entries) in self.properties.clone() {
            (self.on_event)(Event::Shared { outer, entries });
        }
        loop {
            if let Ok(inbox) = tokio::time::timeout(Duration::from_secs(1), self.shared.collect()).await {
                for (place, pinger) in inbox.pings {
                    let _ = pinger.send(Err(anyhow!("cannot reach {place}: this agent is not enrolled")));
                }
                for ((outer, key), value) in inbox.shares {
                    self.share(outer, key, value);
                }
                inbox.waiters.into_iter().for_each(|waiter| self.disk.tell_when_stored(waiter));
                if inbox.stop {
                    return;
                }
            }
            self.report();
        }
    }

    fn share(&mut self, outer: String, key: String, value: Option<Vec<u8>>) {
        let entries = self.properties.entry(outer.clone()).or_default();
        match value {
            Some(value) => entries.insert(key, value),
            None => entries.remove(&key),
        };
        self.disk.write([(format!("{SHARED}{outer}"), serde_json::to_vec(entries).ok())].into(), 0);
        (self.on_event)(Event::Shared { outer, entries: entries.clone() });
    }

    fn report(&mut self) {
        let (trusted, failure) = (self.read_clock(), self.disk.progress().failure);
        let mut status = self.shared.status.lock();
        (status.in_sync, status.clock_trusted) = (self.lonely.is_none(), trusted);
        status.warnings =
            failure.iter().chain(&self.lonely).cloned().chain((!trusted).then(clock::warning)).collect();
        drop(status);
        if self.trusted.replace(trusted) != Some(trusted) {
            (self.on_event)(Event::Time { trusted });
        }
        if self.shared.note_degraded(&failure) {
            (self.on_event)(Event::Degraded(failure));
        }
    }

    /// Whether the clock is trusted.
    fn read_clock(&mut self) -> bool {
        self.clock.judge();
        let now = self.clock.now();
        let floor = self.floor.0 + (now.mono - self.floor.1).as_millis() as u64;
        // A minute's grace lets NTP step a good clock back a little.
        let trusted = now.trusted && now.wall_ms + 60_000 >= floor;
        self.shared.set_time(now.wall_ms.max(if trusted { self.floor.0 } else { floor }));
        if trusted && self.trusted != Some(true) && now.wall_ms > self.floor.0 {
            self.floor = (now.wall_ms, now.mono);
            self.disk.write([(FLOOR.into(), Some(now.wall_ms.to_be_bytes().into()))].into(), 0);
        }
        trusted
    }
}
