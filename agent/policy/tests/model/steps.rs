//! What can happen to the site, how likely each thing is, and how the cores are told of it.

use std::net::{IpAddr, Ipv4Addr};

use bifrost_bigraph::{Edit, NodeSpec};
use bifrost_core::report::Warning;
use bifrost_core::{Discovered, Input, Location, Scope};
use bifrost_policy::VirtualSite;
use bifrost_policy::story::{Failure, Fault, Site};
use bifrost_rules::Bounds;
use bifrost_topology::Person;
use jiff::SignedDuration;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::reference::Reference;
use crate::topology::{self, CHANGES, Change, DESK, Hardware, PEOPLE, PLACES, ROOMS, spot};

/// Hand-over goes by time, so the clock moves on by this much before each sighting.
pub const TICK: SignedDuration = SignedDuration::from_millis(1);

#[derive(Clone, Debug)]
pub enum Step {
    Wait(i64),
    /// Begins or ends a fault.
    Fault(Fault, bool),
    Restart(usize),
    /// Makes or takes back one change of the topology.
    Apply(Change),
    At(usize, Event),
}

/// What happens at one agent.
#[derive(Clone, Debug)]
pub enum Event {
    Enter {
        person: &'static str,
        in_vault: bool,
        by_source: bool,
    },
    Leave {
        person: &'static str,
        by_source: bool,
    },
    /// None goes back to the record.
    Authorize(&'static str, Option<bool>),
    /// In so many seconds, which may be past.
    Expire(&'static str, Option<i64>),
    Label(Option<u8>),
    Own(Hardware, Option<&'static str>),
    Invite(Option<&'static str>),
    MoveDisplay {
        in_vault: bool,
    },
    Lamp(bool),
    Plug(Hardware, Plug),
    Unplug(Hardware),
    Listen(bool),
    /// The store fails, or works again.
    Degrade(bool),
}

/// Which of its two addresses and two labels a device has.
#[derive(Clone, Copy, Debug)]
pub struct Plug {
    other_address: bool,
    other_label: bool,
}

impl Plug {
    pub fn address(self, room: usize, hardware: Hardware) -> Ipv4Addr {
        Ipv4Addr::new(10, room as u8, 0, 100 + 2 * hardware as u8 + u8::from(self.other_address))
    }

    pub fn label(self, hardware: Hardware) -> String {
        format!("{}-{}", if self.other_label { "tablet" } else { "phone" }, hardware as u8)
    }
}

/// Where a room's service listens.
pub fn service_address(room: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, room as u8, 0, 250)
}

/// The spatial name of what has these labels, innermost first, in an agent's place.
pub fn spatial_name(labels: &[&str], agent: usize) -> String {
    let labels = labels.iter().copied().chain(PLACES[agent].rsplit('/')).chain(["t.internal"]);
    Vec::from_iter(labels).join(".")
}

fn pick<T: Clone>(chance: &mut ChaCha8Rng, items: &[T]) -> T {
    items.choose(chance).expect("there is a choice").clone()
}

fn mostly<T>(chance: &mut ChaCha8Rng, value: T) -> Option<T> {
    chance.random_bool(0.7).then_some(value)
}

impl Step {
    /// Faults end sooner than they begin, and visitors leave sooner than staff, or nothing would ever be granted.
    pub fn random(chance: &mut ChaCha8Rng, reference: &Reference) -> Self {
        let (room, anywhere) = (pick(chance, &ROOMS), chance.random_range(0..PLACES.len()));
        let agent = if chance.random_bool(0.85) { room } else { anywhere };
        let (staff, anyone) = (pick(chance, &PEOPLE[..4]), pick(chance, &PEOPLE));
        let here = Vec::from_iter(reference.agents[agent].people.keys().copied());
        let here = here.choose(chance).copied().unwrap_or(anyone);
        let hardware = pick(chance, &[Hardware::Adas, Hardware::Spare, Hardware::Screen]);
        let (either, by_source, seldom) =
            (chance.random_bool(0.5), chance.random_bool(0.5), chance.random_bool(0.15));
        let (number, place) = (chance.random_range(0..40_i64), PLACES[anywhere].to_owned());
        let event = match chance.random_range(0..100) {
            0..=13 => return Self::Wait(pick(chance, &[1, 2, 3, 5, 5, 10, 20])),
            14..=18 => {
                let silent = Fault::Silent(topology::source(room).0.to_owned());
                let (cut, down) = (Fault::Cut(place.clone()), Fault::Down(place.clone()));
                let faults = [cut.clone(), cut, down, silent, Fault::Untrusted(place)];
                return Self::Fault(pick(chance, &faults), true);
            }
            19..=26 => {
                let ends = reference.faults.choose(chance).map(|fault| Self::Fault(fault.clone(), false));
                return ends.unwrap_or(Self::Wait(1));
            }
            27..=29 => return Self::Restart(anywhere),
            30..=34 => return Self::Apply(pick(chance, &CHANGES)),
            35..=49 => Event::Enter { person: staff, in_vault: seldom && either, by_source },
            50..=53 => Event::Enter { person: anyone, in_vault: seldom, by_source },
            54..=56 => Event::Enter { person: here, in_vault: false, by_source: true },
            57..=62 => Event::Leave { person: here, by_source },
            63..=69 => Event::Leave { person: pick(chance, &PEOPLE[4..]), by_source: false },
            70..=72 => Event::Authorize(here, mostly(chance, either)),
            73..=75 => Event::Expire(here, mostly(chance, number - 5)),
            76..=77 => Event::Label(mostly(chance, number as u8 % 3)),
            78..=81 => Event::Own(hardware, mostly(chance, here)),
            82 => Event::Invite(mostly(chance, staff)),
            83..=84 => Event::MoveDisplay { in_vault: either },
            85 => Event::Lamp(either),
            86..=90 => Event::Plug(hardware, Plug { other_address: either, other_label: seldom }),
            91 => Event::Unplug(hardware),
            92..=94 => Event::Listen(!seldom),
            _ => Event::Degrade(seldom),
        };
        Self::At(agent, event)
    }

    /// Whether it can happen now. Any steps can thus be left out of a run, to find a shorter one.
    pub fn is_possible(&self, reference: &Reference) -> bool {
        let (at, event) = match self {
            Self::Wait(_) => return true,
            Self::Fault(Fault::Cut(place), _) if place == "hq" => return false,
            Self::Fault(fault, stands) => return reference.faults.contains(fault) != *stands,
            Self::Restart(agent) => return reference.is_up(*agent),
            Self::Apply(_) => return (0..PLACES.len()).any(|agent| reference.is_up(agent)),
            Self::At(at, event) => (*at, event),
        };
        let (agent, is_room) = (&reference.agents[at], ROOMS.contains(&at));
        let has_place = |in_vault: bool| !in_vault || agent.version.has_vault(at);
        let can_be_told = |by_source: bool| !by_source || is_room && agent.run.hears_source;
        reference.is_up(at)
            && match *event {
                Event::Enter { in_vault, by_source, .. } => has_place(in_vault) && can_be_told(by_source),
                Event::Leave { by_source, .. } => can_be_told(by_source),
                Event::Authorize(person, _) | Event::Expire(person, _) => agent.people.contains_key(person),
                Event::Own(Hardware::Screen, _) => is_room,
                Event::Own(hardware, _) | Event::Unplug(hardware) => {
                    agent.run.plugged.contains_key(&hardware)
                }
                Event::Invite(_) => DESK.contains(&at),
                Event::MoveDisplay { in_vault } => is_room && has_place(in_vault),
                Event::Lamp(present) => is_room && agent.has_lamp != present,
                Event::Label(_) | Event::Plug(..) | Event::Listen(_) => is_room,
                Event::Degrade(_) => true,
            }
    }

    /// Makes it happen to the cores. The reference has taken it already.
    pub fn play(&self, site: &mut VirtualSite, reference: &Reference) -> Result<(), Failure> {
        site.wait_until(reference.now)?;
        match self {
            Self::Wait(_) => Ok(()),
            Self::Fault(fault, stands) => site.set_fault(fault, *stands),
            Self::Restart(agent) => {
                site.kill(PLACES[*agent])?;
                site.set_fault(&Fault::Down(PLACES[*agent].to_owned()), false)
            }
            Self::Apply(_) => site.apply(&reference.applied.layout()),
            Self::At(at, event) => event.play(*at, site, reference.agents[*at].run.is_degraded),
        }
    }
}

impl Event {
    fn play(&self, at: usize, site: &mut VirtualSite, is_degraded: bool) -> Result<(), Failure> {
        let (now, place, source) = (site.now(), PLACES[at], topology::source(at).0.to_owned());
        let (display, lamp) = (format!("{place}/display"), format!("{place}/lamp"));
        let input = match *self {
            Self::Enter { person, in_vault, by_source: true } => {
                let (person, place) = (person.into(), spot(at, in_vault));
                Input::Location(Location::Seen { person, place, source, time: now, coarse: false })
            }
            Self::Enter { person, in_vault, .. } => {
                // An agent with a fault takes the sighting, and answers with the fault.
                let answer = site.ask(at, |core| core.enter(person, &spot(at, in_vault)))?;
                return if answer.is_err() == is_degraded {
                    Ok(())
                } else {
                    Err(format!("{answer:?}").into())
                };
            }
            Self::Leave { person, by_source: true } => {
                Input::Location(Location::Gone { person: person.into(), source })
            }
            Self::Leave { person, .. } => return site.leave(person, at),
            Self::Authorize(person, value) => return set(site, at, &Person::id(person), "authorized", value),
            Self::Expire(person, seconds) => {
                let end = seconds.map(|seconds| now + SignedDuration::from_secs(seconds));
                return set(site, at, &Person::id(person), "expires", end);
            }
            Self::Label(label) => return set(site, at, &display, "label", label.map(|n| format!("no{n}"))),
            Self::Own(hardware, owner) => return set(site, at, &hardware.id(at), "owner", owner),
            Self::Invite(person) => {
                return set(site, at, "desk", "invited", person.map(|it| format!("[{it:?}]")));
            }
            Self::MoveDisplay { in_vault } => {
                return edit(site, at, Edit::Move { id: display, parent: Some(spot(at, in_vault)) });
            }
            Self::Lamp(true) => {
                return edit(site, at, Edit::Add(NodeSpec::new(lamp, "Device", Some(place)).named("lamp")));
            }
            Self::Lamp(false) => return edit(site, at, Edit::Remove { id: lamp }),
            Self::Plug(hardware, plug) => Input::Discovered(Discovered {
                mac: hardware.mac(at),
                declared: (hardware == Hardware::Screen).then(|| hardware.id(at)),
                label: plug.label(hardware),
                addresses: vec![plug.address(at, hardware).into()],
                hostname: None,
                offers: Vec::new(),
            }),
            Self::Unplug(hardware) => Input::Lost { mac: hardware.mac(at) },
            Self::Listen(listens) => Input::Listening {
                service: spatial_name(&["notes"], at),
                addresses: Vec::from_iter(listens.then(|| IpAddr::from(service_address(at)))),
            },
            Self::Degrade(fails) => Input::Degraded {
                part: "store".into(),
                fault: fails.then(|| Warning::new("the card is read-only", "replace it")),
            },
        };
        site.tell(at, input);
        Ok(())
    }
}

fn set(
    site: &mut VirtualSite,
    at: usize,
    id: &str,
    key: &str,
    to: Option<impl ToString>,
) -> Result<(), Failure> {
    let setting = (key.to_owned(), to.map(|value| value.to_string()).unwrap_or_default());
    Ok(site.ask(at, |core| core.set(id, &[setting]))?.map(drop)?)
}

fn edit(site: &mut VirtualSite, at: usize, edit: Edit) -> Result<(), Failure> {
    let place = PLACES[at].to_owned();
    let bounds = Bounds { place: place.clone(), write: true, effects: [].into(), outers: [].into() };
    let scope = Scope { name: Scope::OPERATOR.into(), bounds: bounds.into(), until: None, site: place };
    Ok(site.ask(at, |core| core.edit(&scope, vec![edit]))?.map(drop)?)
}
