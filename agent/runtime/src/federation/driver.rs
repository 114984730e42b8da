//! The loop of an enrolled agent: mesh events, the inbox and timers go into sync; what it yields goes out.

mod contacts;
mod inbox;
mod report;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use bifrost_mesh::Mesh;
use bifrost_sync::{Endpoint, Entries, PublicKey};
use bifrost_topology::Slice;
use futures::{StreamExt, future::BoxFuture, stream::FuturesOrdered};

use self::contacts::{Contact, Owed};
use super::{
    clock::Clock,
    disk::{Changes, Disk, PROVEN},
    enrolment::Identity,
    event::{Event, Listener},
    handle::Shared,
    parcel::Parcel,
    routes::{self, AddressBook, Routes},
    trial::{Trial, Verdict},
};
use crate::health::Warning;

const TICK: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_millis(100);

pub(super) struct Driver {
    endpoint: Endpoint,
    mesh: Mesh,
    disk: Disk,
    clock: Clock,
    book: AddressBook,
    shared: Arc<Shared>,
    on_event: Listener,
    trial: Trial,
    /// The version and bytes of the newest parcel that could be read.
    version: u64,
    newest: Vec<u8>,
    /// An outline, as are those in `trial`.
    running: Parcel,
    routes: Routes,
    /// The interfaces that mDNS keeps off and the ports that it tells of, while it runs.
    mdns: Option<(Vec<String>, Vec<u16>)>,
    contacts: BTreeMap<PublicKey, Contact>,
    /// For each live outer name and place, the key and the addresses last announced.
    live: BTreeMap<(String, String), (PublicKey, Vec<IpAddr>)>,
    shown: BTreeMap<String, Entries>,
    /// Faults that last until the same thing succeeds, by what failed.
    faults: BTreeMap<String, Warning>,
    dropped: BTreeMap<&'static str, u64>,
    /// The places of members whose last machine to connect had no right to them.
    barred: BTreeSet<String>,
    /// The driver's own records, until they go to the disk together with sync's.
    unwritten: Changes,
    /// Answers to the operator, which wait for the disk.
    receipts: FuturesOrdered<BoxFuture<'static, Owed>>,
    /// Whether the core has a reason of its own to leave the peerings.
    core_degraded: bool,
    /// When each member last missed a signal.
    missed: BTreeMap<String, Instant>,
    /// Once it is, nobody is worth dialling.
    revoked: bool,
}

impl Driver {
    pub(super) fn new(
        Identity { endpoint, proven: (proven, newest) }: Identity,
        disk: Disk,
        book: AddressBook,
        clock: Clock,
        shared: Arc<Shared>,
        on_event: Listener,
    ) -> anyhow::Result<Self> {
        let mesh =
            routes::mesh(endpoint.secret(), routes::name(endpoint.member()), contacts::card(&endpoint))?;
        let (version, bytes) = endpoint.slice();
        let bytes = bytes.to_vec();
        let mut driver = Self {
            endpoint,
            mesh,
            disk,
            clock,
            book,
            shared,
            on_event,
            version: 0,
            newest,
            running: proven.clone(),
            trial: Trial::new(proven),
            routes: Routes::default(),
            mdns: None,
            contacts: BTreeMap::new(),
            live: BTreeMap::new(),
            shown: BTreeMap::new(),
            faults: BTreeMap::new(),
            dropped: BTreeMap::new(),
            barred: BTreeSet::new(),
            unwritten: Changes::new(),
            receipts: FuturesOrdered::new(),
            core_degraded: false,
            missed: BTreeMap::new(),
            revoked: false,
        };
        driver.take_parcel(version, bytes);
        driver.running = driver.trial.running();
        driver.configure();
        driver.follow_disk();
        driver.report();
        Ok(driver)
    }

    /// The slice that runs, with its graph.
    pub(super) fn slice(&self) -> anyhow::Result<Slice> {
        self.running.whole_slice(&self.newest)
    }

    pub(super) async fn run(mut self) {
        (self.on_event)(Event::Time { trusted: self.endpoint.time(self.clock.now()).trusted });
        let shared = self.shared.clone();
        let (mut next_tick, mut reported) = (Instant::now() + TICK, Instant::now());
        let mut unreported = true;
        loop {
            self.drain();
            if unreported && reported.elapsed() >= REPORT_EVERY {
                self.report();
                (reported, unreported) = (Instant::now(), false);
            }
            let for_sync = self.clock.instant(self.endpoint.poll_timeout());
            let deadline = for_sync.into_iter().chain(unreported.then(|| reported + REPORT_EVERY));
            tokio::select! {
                event = self.mesh.next() => self.handle_mesh(event),
                inbox = shared.collect() => {
                    let stop = inbox.stop;
                    self.handle_inbox(inbox);
                    if stop {
                        break;
                    }
                }
                () = self.disk.changed() => self.follow_disk(),
                Some(owed) = self.receipts.next() => self.send_receipt(owed),
                () = tokio::time::sleep_until(deadline.fold(next_tick, Instant::min).into()) => {}
            }
            unreported = true;
            let now = Instant::now();
            if for_sync.is_some_and(|due| due <= now) {
                self.endpoint.handle_timeout(self.clock.now());
            }
            if next_tick <= now {
                next_tick = now + TICK;
                self.tick();
            }
        }
        self.drain();
        self.mesh.close().await;
    }

    fn note_fault(&mut self, what: String, fault: Option<Warning>) {
        let Some(fault) = fault else { return drop(self.faults.remove(&what)) };
        if self.faults.get(&what) != Some(&fault) {
            tracing::warn!(remedy = fault.remedy, "{}", fault.problem);
            self.faults.insert(what, fault);
        }
    }

    /// Carries out all that sync has for the disk, the peers and the agent. None waits for another.
    fn drain(&mut self) {
        loop {
            let records = std::iter::from_fn(|| self.endpoint.poll_store());
            self.unwritten.extend(records.map(|record| (record.key, record.value)));
            let changed = !self.unwritten.is_empty();
            if changed {
                self.disk.write(std::mem::take(&mut self.unwritten), self.endpoint.store_mark());
                self.review_contacts();
            }
            let events: Vec<_> = std::iter::from_fn(|| self.endpoint.poll_event()).collect();
            while let Some(transmit) = self.endpoint.poll_transmit() {
                self.mesh.send(transmit.to.0, transmit.bytes.into());
            }
            if events.is_empty() && !changed {
                return;
            }
            events.into_iter().for_each(|event| self.handle_sync(event));
        }
    }

    fn follow_disk(&mut self) {
        let progress = self.disk.progress();
        self.endpoint.handle_stored(self.clock.now(), progress.mark);
        self.note_fault("store".into(), progress.failure);
        self.review_degraded();
    }

    /// An agent that could forget a revocation, or cannot read what the operator now wants, must grant nothing.
    fn review_degraded(&mut self) {
        let cause = self.faults.get("store").or(self.faults.get("parcel")).cloned();
        self.endpoint.set_degraded(self.clock.now(), cause.is_some() || self.core_degraded);
        if self.shared.note_degraded(&cause) {
            (self.on_event)(Event::Degraded(cause));
        }
    }

    fn handle_sync(&mut self, event: bifrost_sync::Event) {
        use bifrost_sync::Event as Sync;
        let event = match event {
            Sync::Slice { version, bytes } => {
                if self.take_parcel(version, bytes) {
                    tracing::info!(version, "took a new version of the topology");
                    self.switch();
                }
                return self.review_degraded();
            }
            Sync::Admitted { peer, member } => return self.name_contact(peer, member),
            Sync::Close { peer, reason } => return self.handle_close(peer, &reason),
            Sync::Live { outer, member, peer, revision } => {
                self.shared.revisions.write().insert(member.place.clone(), revision);
                self.barred.remove(&member.place);
                let addresses = self.mesh.addresses(peer.0);
                tracing::info!(
                    outer,
                    member = member.place,
                    path = self.path(peer).map(|it| it.to_string()),
                    "live"
                );
                self.live.insert((outer.clone(), member.place.clone()), (peer, addresses.clone()));
                Event::Live { outer, member: member.place, addresses, revision }
            }
            Sync::Gone { outer, member } => {
                tracing::info!(outer, member = member.place, "gone");
                self.live.remove(&(outer.clone(), member.place.clone()));
                if self.live.keys().all(|(_, place)| *place != member.place) {
                    self.shared.revisions.write().remove(&member.place);
                }
                Event::Gone { outer, member: member.place }
            }
            Sync::View { outer, member, entries } => Event::View { outer, member: member.place, entries },
            Sync::Shared { outer, entries } => Event::Shared { outer, entries },
            Sync::Signal { outer, from, topic, bytes } => {
                Event::Signal { outer, from: from.place, topic, bytes }
            }
            Sync::Time(time) => {
                self.shared.set_time(time.unix_ms);
                Event::Time { trusted: time.trusted }
            }
        };
        (self.on_event)(event);
    }

    fn take_parcel(&mut self, version: u64, bytes: Vec<u8>) -> bool {
        let parcel = Parcel::decode_outline(&bytes);
        let fault = parcel.as_ref().err().map(|error| {
            Warning::new(
                format!("version {version} of the topology cannot be read: {error:#}"),
                "upgrade bifrost here. Until then it opens no aperture",
            )
        });
        self.note_fault("parcel".into(), fault);
        let Ok(parcel) = parcel else { return false };
        let unchanged = self.trial.is_settled() && parcel == self.running;
        if self.trial.handle_parcel(parcel, self.clock.now().mono) && !unchanged {
            self.unwritten.insert(PROVEN.into(), Some(bytes.clone()));
        }
        (self.version, self.newest) = (version, bytes);
        true
    }

    /// Runs what the trial says to run.
    fn switch(&mut self) {
        let before = std::mem::replace(&mut self.running, self.trial.running());
        if (&before.slice, &before.omitted) != (&self.running.slice, &self.running.omitted) {
            match self.slice() {
                Ok(slice) => (self.on_event)(Event::Slice(Box::new(slice))),
                Err(error) => {
                    let problem = format!("the topology cannot be read again: {error:#}");
                    self.note_fault("parcel".into(), Some(Warning::new(problem, "restart the agent")));
                    self.review_degraded();
                }
            }
        }
        // A view was cut to fit the old `shows`, and must not reach members under a narrower one.
        let shows = |slice: &Slice, outer: &str| slice.outer(outer).map(|outer| outer.shows.clone());
        self.shown.retain(|outer, _| shows(&before.slice, outer) == shows(&self.running.slice, outer));
        self.faults.retain(|what, _| !what.starts_with("show ") && !what.starts_with("share "));
        self.configure();
    }

    fn configure(&mut self) {
        let me = self.endpoint.member().clone();
        let slice = &self.running.slice;
        self.routes = Routes::new(&self.running, &me, &self.book);
        self.mesh
            .listen(&self.routes.listen, vec![slice.zone.gateway().into(), slice.zone.gateway_v4().into()]);
        self.mesh.set_targets(self.routes.targets.values().cloned().collect());
        let avoid = slice.agent.lan.iter().cloned().chain(["bifrost*".into(), "docker*".into()]).collect();
        let mdns = self.routes.mdns.then(|| (avoid, self.routes.listen.iter().map(|it| it.port()).collect()));
        if mdns != self.mdns {
            self.mesh.stop_mdns();
            self.mdns = mdns;
            let failure = self.mdns.as_ref().and_then(|(avoid, _)| self.mesh.start_mdns(avoid.clone()).err());
            let fault = failure.map(|error| {
                Warning::new(
                    format!("mDNS did not start: {error}"),
                    "give this agent an `address` in the topology",
                )
            });
            self.note_fault("mdns".into(), fault);
        }
        self.endpoint.configure(self.clock.now(), self.running.plan(me.site, self.version));
        self.shown.keys().cloned().collect::<Vec<_>>().iter().for_each(|outer| self.show(outer));
        self.review_contacts();
    }

    fn tick(&mut self) {
        self.clock.judge();
        self.expire_pings();
        self.expire_missed();
        if self.revoked {
            self.mesh.set_targets(Vec::new());
        }
        let anchors = self.anchors();
        // The agent could not start again on an interface that is missing, and so could never be corrected.
        let has_lan = self.trial.new_lan().is_none_or(|lan| nix::net::if_::if_nametoindex(lan).is_ok());
        match self.trial.handle_tick(has_lan && !anchors.is_empty(), self.clock.now().mono) {
            Some(Verdict::HangUp) => anchors.into_iter().for_each(|key| self.dismiss(key)),
            Some(Verdict::Switch) => {
                if self.trial.is_reverted() {
                    tracing::warn!(
                        version = self.version,
                        "cut off: going back to the last network settings"
                    );
                } else {
                    tracing::info!(version = self.version, "trying new network settings");
                }
                self.switch();
            }
            Some(Verdict::Passed) => drop(self.unwritten.insert(PROVEN.into(), Some(self.newest.clone()))),
            None => {}
        }
    }
}
