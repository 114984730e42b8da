//! Waits until real agents have done all that a step set off. In virtual time that takes no time at all.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bifrost_policy::Layout;
use bifrost_policy::story::{Fault, Faults};
use bifrost_rules::{Alarm, Effect};
use jiff::Timestamp;
use serde::Deserialize;

use crate::Testnet;
use crate::wait::{self, PATIENCE};

/// An agent's report of its peers is up to a tenth of a second old, so one good report proves nothing.
const STEADY: Duration = Duration::from_millis(250);

/// The parts of `bifrost status` that a story needs.
#[derive(Deserialize, PartialEq)]
pub(super) struct Status {
    version: u64,
    peers: Vec<Peer>,
    sources: Vec<Source>,
    people: usize,
    holds: Vec<String>,
    pub apertures: Vec<Aperture>,
    pub effects: Vec<Effect>,
    pub alarms: Vec<Alarm>,
    pub deadline: Option<Timestamp>,
}

#[derive(Deserialize, PartialEq)]
struct Peer {
    place: String,
    live: bool,
    in_sync: bool,
}

#[derive(Deserialize, PartialEq)]
struct Source {
    name: String,
    alive: bool,
}

#[derive(Deserialize, PartialEq)]
pub(super) struct Aperture {
    pub outer: String,
    pub member: String,
    state: String,
}

impl Aperture {
    pub fn is_open(&self) -> bool {
        self.state == "open"
    }
}

/// By each running agent's place, those of other sites included.
pub(super) type Statuses = BTreeMap<String, Status>;

/// With `has_sensors`, sources must also be alive or silent as the faults say.
pub(super) fn settle(net: &Testnet, layout: &Layout, faults: &Faults, has_sensors: bool) -> Result<Statuses> {
    let mut places: Vec<_> = net.agents()?.into_iter().map(|agent| agent.path).collect();
    places.retain(|place| !faults.has(&Fault::Down(place.clone())));
    let (mut last, mut since, mut pending) = (Statuses::new(), Instant::now(), None);
    let settled = wait::within(PATIENCE, || {
        wait::check_interrupt()?;
        let asked = Instant::now();
        let ask =
            |place: &String| Ok((place.clone(), serde_json::from_value(net.json(place, &["status"])?)?));
        let now: Statuses = wait::for_all(&places, ask)?.into_iter().collect();
        pending = now.keys().find_map(|place| {
            let sources =
                || unheard(&now[place], layout.agent_at(place)?, layout, faults).filter(|_| has_sensors);
            Some(format!("at {place}, {}", in_flight(place, &now, faults).or_else(sources)?))
        });
        if now != last {
            (last, since) = (now, Instant::now());
        }
        Ok(pending.is_none() && asked >= since + STEADY)
    })?;
    if !settled {
        let cause = pending.unwrap_or_else(|| "their rules keep changing things".into());
        bail!("the agents have not settled after {} s: {cause}", PATIENCE.as_secs());
    }
    Ok(last)
}

/// What an agent has yet to learn from its peers, or to do with them.
fn in_flight(place: &str, all: &Statuses, faults: &Faults) -> Option<String> {
    let status = &all[place];
    let reached = |member: &str| all.get(member).filter(|_| faults.joins(place, member));
    for Peer { place: peer, live, in_sync } in &status.peers {
        match (reached(peer).is_some(), live) {
            (true, false) => return Some(format!("{peer} is not live")),
            (true, true) if !in_sync => return Some(format!("{peer} is not in sync")),
            (false, true) => return Some(format!("{peer} is still live")),
            _ => {}
        }
    }
    status.apertures.iter().find_map(|aperture| {
        let is_ours = |theirs: &Aperture| theirs.outer == aperture.outer && theirs.member == place;
        let is_agreed = reached(&aperture.member).is_some_and(|far| far.apertures.iter().any(is_ours));
        (is_agreed != aperture.is_open())
            .then(|| format!("the aperture to {} is {}", aperture.member, aperture.state))
    })
}

fn unheard(status: &Status, agent: usize, layout: &Layout, faults: &Faults) -> Option<String> {
    let wrong =
        status.sources.iter().find(|source| source.alive != faults.hears(layout, agent, &source.name))?;
    Some(format!("the source {} is {}", wrong.name, if wrong.alive { "still alive" } else { "not alive" }))
}
