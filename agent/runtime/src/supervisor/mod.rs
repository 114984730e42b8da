//! Keeps the resources that the core wants, and tells it how they stand.
//!
//! Apertures and names change before the call returns. Services and calls to devices take time and can fail, so
//! they go to a thread of their own, where `policy` decides their order, their retries and their reports.

mod calls;
mod events;
mod home_assistant;
mod policy;
mod send;
mod services;
#[cfg(test)]
mod tests;
mod worker;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bifrost_core::{Input, Key, Name, Resource};
use bifrost_services::{SiteAuthority, Spans, State, Status};
use bifrost_topology::{Protocol, Slice};
use jiff::Timestamp;

pub use self::events::Event;
use self::events::Reports;
use self::worker::{Change, Worker};
use crate::apertures::{self, Apertures, Wanted};
use crate::federation::{self, Federation};
use crate::health::Warning;
use crate::room::{self, Far, Mapping, Room};

/// How long before a place's certificate authority ends that `status` says so.
const NOTICE_SECONDS: i64 = 90 * 24 * 3600;
/// Names are handed to DNS in batches of at most this many.
const NAMES_AT_ONCE: usize = 256;

pub struct Supervisor {
    slice: Arc<Slice>,
    wanted: BTreeMap<String, Wanted>,
    /// What the worker has yet to be told.
    changes: Vec<Change>,
    changed_names: Vec<room::Named>,
    removed_names: Vec<String>,
    settled: bool,
    /// The open tunnels, by outer name and member.
    tunnels: BTreeMap<(String, String), Far>,
    /// When the event in hand began, and when the core had settled its rules.
    event: (Instant, Instant),
    /// For each service, when the event that called for it began, and the spans measured since.
    spans: BTreeMap<String, (Instant, Spans)>,
    /// Of each instance that is not gone yet, by name.
    statuses: BTreeMap<String, Status>,
    /// By subject.
    warnings: BTreeMap<String, Warning>,

    apertures: Apertures,
    worker: Worker,
    room: Room,
}

impl Supervisor {
    pub fn start(
        slice: &Arc<Slice>,
        state: &Path,
        room: Room,
        federation: &Federation,
        on_event: impl Fn(Event) + Clone + Send + Sync + 'static,
    ) -> Result<Self> {
        bifrost_host::net::never_ask_on(slice.agent.lan.as_deref());
        let reports = Reports(Arc::new(on_event.clone()));
        Ok(Self {
            apertures: Apertures::start(slice, federation.clone(), move |it| on_event(Event::Aperture(it)))?,
            worker: Worker::start(slice.clone(), state.to_owned(), room.names(), reports)?,
            room,
            slice: slice.clone(),
            wanted: BTreeMap::new(),
            changes: Vec::new(),
            changed_names: Vec::new(),
            removed_names: Vec::new(),
            settled: false,
            tunnels: BTreeMap::new(),
            event: (Instant::now(), Instant::now()),
            spans: BTreeMap::new(),
            statuses: BTreeMap::new(),
            warnings: BTreeMap::new(),
        })
    }

    /// Takes a new slice, as the core keeps it and `whole`.
    pub fn configure(&mut self, slice: &Arc<Slice>, whole: &Slice) {
        self.slice = slice.clone();
        self.room.configure(whole);
        self.apertures.configure(slice);
        self.changes.push(Change::Configure(slice.clone()));
        bifrost_host::net::never_ask_on(slice.agent.lan.as_deref());
    }

    /// Says that the outputs which follow are those of an event that `began` then.
    pub fn begin(&mut self, began: Instant) {
        self.event = (began, Instant::now());
    }

    pub fn want(&mut self, resource: Resource) {
        match resource {
            Resource::Aperture(it) => {
                let wanted =
                    Wanted { outer: it.outer.clone(), services: it.services.to_vec(), clients: it.clients };
                self.wanted.insert(it.outer, wanted);
                self.apertures.want(self.wanted.values().cloned().collect());
            }
            Resource::Service(instance) => {
                let (began, settled) = self.event;
                let spans = Spans {
                    matching: between(began, settled),
                    graph: between(settled, Instant::now()),
                    ..Spans::default()
                };
                self.spans.entry(instance.name.clone()).or_insert((began, spans));
                self.changes.push(Change::Service(instance));
            }
            Resource::Call(effect, call) => {
                self.changes.push(Change::Call { key: Key::Call(effect), call });
            }
            Resource::Name(name) => self.changed_names.push(named(name)),
        }
        if self.changed_names.len() >= NAMES_AT_ONCE {
            self.publish_names();
        }
    }

    /// An aperture is shut when this returns.
    pub fn drop(&mut self, key: Key) {
        match key {
            Key::Aperture(outer) => {
                self.wanted.remove(&outer);
                self.apertures.want(self.wanted.values().cloned().collect());
            }
            Key::Service(ref name) => {
                self.spans.remove(name);
                self.changes.push(Change::Drop(key));
            }
            Key::Call(_) => self.changes.push(Change::Drop(key)),
            Key::Name(name) => self.removed_names.push(name),
        }
    }

    /// From now on, whatever an earlier run left and is not wanted is taken away.
    pub fn settle(&mut self) {
        self.settled = true;
        self.hand_on();
    }

    /// Hands on what has changed.
    pub fn flush(&mut self) {
        if self.settled && !self.changes.is_empty() {
            self.hand_on();
        }
        self.publish_names();
    }

    fn hand_on(&mut self) {
        if !self.worker.send(std::mem::take(&mut self.changes)) {
            let problem = "services and effects on devices are no longer started or undone";
            self.warnings.insert("worker".into(), Warning::new(problem, "restart the agent"));
        }
    }

    fn publish_names(&mut self) {
        if !self.changed_names.is_empty() || !self.removed_names.is_empty() {
            self.room
                .update(std::mem::take(&mut self.changed_names), std::mem::take(&mut self.removed_names));
        }
    }

    /// What the core should hear of an event.
    pub fn notice(&mut self, event: Event) -> Vec<Input> {
        match event {
            Event::Aperture(event) => Vec::from_iter(self.notice_tunnel(event)),
            Event::State(key, state) => vec![Input::Resource { key, state }],
            Event::Service(name, status) => Vec::from_iter(self.notice_service(name, status.map(|it| *it))),
            Event::Warning(subject, warning) => {
                warning.iter().for_each(|warning| tracing::warn!("{}", warning.problem));
                self.warnings.remove(&subject);
                self.warnings.extend(warning.map(|warning| (subject, warning)));
                Vec::new()
            }
        }
    }

    fn notice_tunnel(&mut self, event: apertures::Event) -> Option<Input> {
        let (outer, member, open) = match event {
            apertures::Event::Opened { outer, member, alias } => {
                let far = self.slice.outer(&outer)?.members.iter().find(|far| far.place == member)?;
                let far = Far {
                    outer: outer.clone(),
                    suffix: far.name.clone(),
                    gateway: far.zone.gateway(),
                    prefix: far.zone.prefix,
                    v4: alias.map(|alias| Mapping { theirs: alias.real, here: alias.seen_as }),
                };
                self.tunnels.insert((outer.clone(), member.clone()), far);
                (outer, member, true)
            }
            apertures::Event::Closed { outer, member } => {
                self.tunnels.remove(&(outer.clone(), member.clone()))?;
                (outer, member, false)
            }
        };
        self.room.publish_open(self.tunnels.values().cloned().collect());
        let networks = |far: &Far| far.v4.map(|v4| v4.here.into()).into_iter().chain([far.prefix.into()]);
        self.changes.push(Change::Reach(self.tunnels.values().flat_map(networks).collect()));
        self.flush();
        Some(Input::Tunnel { outer, member, open })
    }

    fn notice_service(&mut self, name: String, status: Option<Status>) -> Option<Input> {
        let before = self.statuses.remove(&name).unwrap_or_default().addresses;
        self.statuses.extend(status.clone().map(|status| (name.clone(), status)));
        let Status { addresses, state, .. } = status.unwrap_or_default();
        if let Some((began, spans)) = self.spans.get_mut(&name) {
            let elapsed = between(*began, Instant::now());
            if spans.name == 0.0 && !addresses.is_empty() {
                spans.name = elapsed - spans.graph - spans.matching;
            }
            if spans.total == 0.0 && state == State::Ready {
                spans.total = elapsed;
            }
        }
        (addresses != before).then_some(Input::Listening { service: name, addresses })
    }

    pub fn on_federation(&self, event: &federation::Event) {
        self.apertures.on_federation(event);
        self.room.on_federation(event);
        if matches!(event, federation::Event::Revoked) {
            self.apertures.dismiss_guests();
        }
    }

    pub fn shut_apertures(&self) {
        self.apertures.stop();
    }

    pub fn tunnels(&self) -> Vec<(String, String)> {
        self.tunnels.keys().cloned().collect()
    }

    pub fn apertures(&self) -> &Apertures {
        &self.apertures
    }

    pub fn room(&self) -> &Room {
        &self.room
    }

    pub fn services(&self) -> Vec<Status> {
        let timed = |status: Status| {
            let own = self.spans.get(&status.name).map(|(_, spans)| *spans).unwrap_or_default();
            let Spans { certificate, container, program, .. } = status.spans;
            Status { spans: Spans { certificate, container, program, ..own }, ..status }
        };
        self.statuses.values().cloned().map(timed).collect()
    }

    pub fn warnings(&self, slice: &Slice, is_enrolled: bool, now: Timestamp) -> Vec<Warning> {
        let troubles =
            self.statuses.values().flat_map(|Status { name, state, problem, warnings, .. }| {
                // One that has failed has an alarm.
                let problem = problem.iter().filter(|_| *state != State::Failed).map(move |problem| {
                    let remedy = "the agent's log has its output; the agent keeps trying";
                    Warning::new(format!("the service {name} is {state}: {problem}"), remedy)
                });
                let remedy = "it runs all the same; check the host that it runs on, and its clients";
                problem.chain(
                    warnings.iter().map(move |it| Warning::new(format!("the service {name}: {it}"), remedy)),
                )
            });
        let authority = match &slice.authority {
            Some(authority) if authority.expires < now.as_second() + NOTICE_SECONDS => {
                Some("this place's certificate authority ends within 90 days")
            }
            None if SiteAuthority::is_needed(slice) && is_enrolled => {
                Some("this place's certificates do not lead to the site's root")
            }
            _ => None,
        };
        let authority = authority.map(|problem| Warning::new(problem, "run `bifrost apply`"));
        (self.apertures.status().warnings.into_iter().chain(troubles).chain(authority))
            .chain(self.warnings.values().cloned())
            .chain(self.room.status().warnings)
            .collect()
    }
}

fn named(Name { name, addresses, services, props, location, exposed, announced }: Name) -> room::Named {
    let service = |it: bifrost_core::NamedService| room::Service {
        name: it.name,
        protocol: match it.ports.protocol {
            Protocol::Tcp => room::Protocol::Tcp,
            Protocol::Udp => room::Protocol::Udp,
        },
        ports: it.ports.range,
        carried_by: it.carried_by,
    };
    let location = location.map(|at| room::Location { lat: at.lat, lon: at.lon, altitude: at.altitude });
    room::Named {
        name,
        addresses,
        services: services.into_iter().map(service).collect(),
        props,
        location,
        exposed,
        announced,
    }
}

/// In milliseconds.
fn between(from: Instant, to: Instant) -> f64 {
    (to - from).as_secs_f64() * 1000.0
}
