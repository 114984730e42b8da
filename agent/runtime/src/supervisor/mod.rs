//! Keeps the resources that the core wants: apertures, services, calls to devices and names.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use bifrost_core::{DeviceCall, Input, Instance, Key, Name, Resource, State};
use bifrost_rules::Effect;
use bifrost_services::{Program, Services, SiteAuthority, Spans, Status, Surroundings, Wish};
use bifrost_topology::{Protocol, Slice};
use jiff::Timestamp;

use crate::actuators::{self, Actuators};
use crate::apertures::{self, Apertures, Wanted};
use crate::federation::{self, Federation};
use crate::health::Warning;
use crate::room::{self, Far, Mapping, Room};

/// How long before a place's certificate authority ends that `status` says so.
const NOTICE_SECONDS: i64 = 90 * 24 * 3600;
/// Names are handed to DNS in batches of at most this many.
const NAMES_AT_ONCE: usize = 256;

/// News of a resource, from the thread that keeps it.
pub enum Event {
    Aperture(apertures::Event),
    /// The name of a service whose status has changed.
    Service(String),
    Call(actuators::Event),
}

pub struct Supervisor {
    slice: Arc<Slice>,
    wanted: BTreeMap<String, Wanted>,
    wishes: BTreeMap<String, Wish>,
    calls: BTreeMap<Effect, DeviceCall>,
    changed_names: Vec<room::Named>,
    removed_names: Vec<String>,
    /// Whether the services, or the calls, have changed since they were handed on.
    unflushed: (bool, bool),
    settled: bool,
    /// The open tunnels, by outer name and member.
    tunnels: BTreeMap<(String, String), Far>,
    /// When the event in hand began, and when the core had settled its rules.
    event: (Instant, Instant),
    /// For each service, when the event that called for it began, and the spans measured since.
    spans: BTreeMap<String, (Instant, Spans)>,

    apertures: Apertures,
    actuators: Actuators,
    services: Services,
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
        let [to_apertures, to_services, to_calls] = [(); 3].map(|()| on_event.clone());
        let surroundings = Surroundings {
            state: state.to_owned(),
            names: room.names(),
            is_internet: room::is_internet,
            on_change: Box::new(move |name| to_services(Event::Service(name))),
        };
        Ok(Self {
            apertures: Apertures::start(slice, federation.clone(), move |it| {
                to_apertures(Event::Aperture(it))
            })?,
            actuators: Actuators::start(state, room.names(), move |it| to_calls(Event::Call(it)))?,
            services: Services::start(slice, surroundings)?,
            room,
            slice: slice.clone(),
            wanted: BTreeMap::new(),
            wishes: BTreeMap::new(),
            calls: BTreeMap::new(),
            changed_names: Vec::new(),
            removed_names: Vec::new(),
            unflushed: (true, true),
            settled: false,
            tunnels: BTreeMap::new(),
            event: (Instant::now(), Instant::now()),
            spans: BTreeMap::new(),
        })
    }

    /// Takes a new slice, as the core keeps it and `whole`.
    pub fn configure(&mut self, slice: &Arc<Slice>, whole: &Slice) {
        self.slice = slice.clone();
        self.room.configure(whole);
        self.apertures.configure(slice);
        self.services.configure(slice);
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
                let (Instance { name, service, contained, command, env, context }, (began, settled)) =
                    (*instance, self.event);
                let spans = Spans {
                    matching: between(began, settled),
                    graph: between(settled, Instant::now()),
                    ..Spans::default()
                };
                self.spans.entry(name.clone()).or_insert((began, spans));
                self.wishes
                    .insert(name, Wish { program: Program { service, contained, command, env }, context });
                self.unflushed.0 = true;
            }
            Resource::Call(effect, call) => {
                self.calls.insert(effect, *call);
                self.unflushed.1 = true;
            }
            Resource::Name(name) => self.changed_names.push(named(name)),
        }
        if self.changed_names.len() >= NAMES_AT_ONCE {
            self.flush();
        }
    }

    /// An aperture is shut when this returns.
    pub fn drop(&mut self, key: Key) {
        match key {
            Key::Aperture(outer) => {
                self.wanted.remove(&outer);
                self.apertures.want(self.wanted.values().cloned().collect());
            }
            Key::Service(name) => {
                self.spans.remove(&name);
                self.unflushed.0 |= self.wishes.remove(&name).is_some();
            }
            Key::Call(effect) => self.unflushed.1 |= self.calls.remove(&effect).is_some(),
            Key::Name(name) => self.removed_names.push(name),
        }
    }

    /// From now on, whatever an earlier run left and is not wanted is taken away.
    pub fn settle(&mut self) {
        self.settled = true;
    }

    /// Hands on what has changed.
    pub fn flush(&mut self) {
        if self.settled && std::mem::take(&mut self.unflushed.0) {
            self.services.want(self.wishes.clone());
        }
        if self.settled && std::mem::take(&mut self.unflushed.1) {
            self.actuators.want(self.calls.clone());
        }
        if !self.changed_names.is_empty() || !self.removed_names.is_empty() {
            self.room
                .update(std::mem::take(&mut self.changed_names), std::mem::take(&mut self.removed_names));
        }
    }

    /// What the core should hear of an event.
    pub fn notice(&mut self, event: Event) -> Vec<Input> {
        match event {
            Event::Aperture(event) => Vec::from_iter(self.notice_tunnel(event)),
            Event::Service(name) => self.notice_service(name),
            Event::Call(actuators::Event { effect, failure }) => {
                vec![Input::Resource {
                    key: Key::Call(effect),
                    state: failure.map_or(State::Working, State::Failed),
                }]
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
        self.services.reach(self.tunnels.values().flat_map(networks).collect());
        Some(Input::Tunnel { outer, member, open })
    }

    fn notice_service(&mut self, name: String) -> Vec<Input> {
        use bifrost_services::State::{Failed, Ready};
        let Status { addresses, state, problem, .. } =
            self.services.statuses().remove(&name).unwrap_or_default();
        if let Some((began, spans)) = self.spans.get_mut(&name) {
            let elapsed = between(*began, Instant::now());
            if spans.name == 0.0 && !addresses.is_empty() {
                spans.name = elapsed - spans.graph - spans.matching;
            }
            if spans.total == 0.0 && state == Ready {
                spans.total = elapsed;
            }
        }
        let state = (state == Ready)
            .then_some(State::Working)
            .or(problem.filter(|_| state == Failed).map(State::Failed));
        let judged = state.map(|state| Input::Resource { key: Key::Service(name.clone()), state });
        [Input::Listening { service: name, addresses }].into_iter().chain(judged).collect()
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
        self.services.statuses().into_values().map(timed).collect()
    }

    pub fn warnings(&self, slice: &Slice, is_enrolled: bool, now: Timestamp) -> Vec<Warning> {
        // One that has failed has an alarm.
        let troubled =
            self.services().into_iter().filter(|status| status.state != bifrost_services::State::Failed);
        let troubles = troubled.filter_map(|status| {
            let problem = format!("the service {} is {}: {}", status.name, status.state, status.problem?);
            Some(Warning::new(problem, "the agent's log has its output; the agent keeps trying"))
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
            .chain(self.actuators.warnings())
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
