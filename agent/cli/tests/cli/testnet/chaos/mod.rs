//! A seeded storm of faults on the campus, with a model of what its policy allows at every moment.
//!
//! `BIFROST_CHAOS_SEED` and `BIFROST_CHAOS_STEPS` choose another run. A seed fixes the faults, not their timing.

mod equipment;
mod office;
mod probes;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};
use std::{env, thread};

use bifrost_testnet::Testnet;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::probes::{ALLOWED, Crossing, Probes};
use super::topologies;
use crate::bed::{Bed, Impairment, wait_for};

const STAFF: usize = 12;

#[test]
fn nothing_leaks_or_is_lost_in_a_short_storm() {
    storm(1, 80);
}

#[test]
#[ignore = "slow: hundreds of faults"]
fn nothing_leaks_or_is_lost_in_a_long_storm() {
    storm(2, 400);
}

/// What the room has acknowledged.
#[derive(Default)]
struct Room {
    staff: BTreeSet<usize>,
    visitor: bool,
    label: Option<String>,
    /// The times at which its rule may have held: from before the command that began it, to after the one that ended it.
    willing: Vec<(Instant, Option<Instant>)>,
}

struct Storm<'a> {
    net: &'a Testnet,
    chance: ChaCha8Rng,
    agents: Vec<String>,
    paths: Vec<String>,
    rooms: Vec<Room>,
    down: BTreeSet<String>,
    cut: BTreeSet<String>,
    impaired: BTreeSet<String>,
    kills: usize,
    cuts: usize,
    edits: usize,
}

fn storm(seed: u64, steps: u64) {
    let _turn = crate::bed::heavy();
    let chosen = |name, default| env::var(name).map_or(default, |text| text.parse().expect("a whole number"));
    let (seed, steps) = (chosen("BIFROST_CHAOS_SEED", seed), chosen("BIFROST_CHAOS_STEPS", steps));
    let Some(bed) = Bed::at(&topologies().join("campus")) else { return };
    let mut storm = Storm::new(&bed.net, seed);
    let count = storm.paths.len();
    // Its peers, the room next door, and a room in another building that is no peer.
    let aims = |room| {
        storm.peers(room).into_iter().chain([(room + 1) % count, (room + count / 3 + 1) % count]).collect()
    };
    let probes = Probes::start(&bed, &storm.paths, (0..count).map(aims).collect());
    let began = Instant::now();
    for _ in 0..steps {
        storm.step().unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
        thread::sleep(Duration::from_millis(storm.chance.random_range(0..120)));
    }
    let lasted = began.elapsed();

    let calm = storm.calm().expect("every fault can be undone");
    bed.wait_in_sync();
    let synced = calm.elapsed();
    storm.gather().expect("people can meet");
    let settled = Instant::now();
    for from in 0..count {
        storm.check_memory(from).expect("nothing acknowledged is lost");
        for to in
            storm.peers(from).into_iter().filter(|to| storm.rooms[from].wants() && storm.rooms[*to].wants())
        {
            let what = format!("{} reaches {} (seed {seed})", storm.paths[from], storm.paths[to]);
            wait_for(&what, || probes.crossed_since(from, to, settled));
        }
    }
    let (sent, crossings) = probes.finish();
    let leaks: Vec<_> = crossings.iter().filter(|crossing| !storm.allows(crossing)).collect();
    assert!(
        leaks.is_empty(),
        "seed {seed}: {} probes crossed a shut wall, first {:?}",
        leaks.len(),
        leaks[0]
    );
    assert!(
        crossings.iter().any(|crossing| crossing.arrived < calm),
        "no aperture ever opened, so the storm shows nothing"
    );
    let Storm { kills, cuts, edits, .. } = storm;
    println!(
        "seed {seed}: {steps} steps in {lasted:.0?}; {kills} agents ended, {cuts} cuts, {edits} edits; {sent} probes, \
         {} through open apertures; in sync {synced:.1?} after the last fault was undone",
        crossings.len()
    );
}

impl Room {
    fn wants(&self) -> bool {
        self.staff.len() >= 2 && !self.visitor
    }

    fn note(&mut self, wants: bool) {
        match self.willing.last_mut() {
            Some((_, end @ None)) if !wants => *end = Some(Instant::now()),
            Some((_, Some(_))) | None if wants => self.willing.push((Instant::now(), None)),
            _ => {}
        }
    }
}

impl<'a> Storm<'a> {
    fn new(net: &'a Testnet, seed: u64) -> Self {
        let agents: Vec<_> = net.agents().expect("it is up").into_iter().map(|agent| agent.path).collect();
        let paths: Vec<_> = agents.iter().filter(|path| path.contains("room")).cloned().collect();
        let rooms = paths.iter().map(|_| Room::default()).collect();
        let (chance, [down, cut, impaired]) = (ChaCha8Rng::seed_from_u64(seed), Default::default());
        Self { net, chance, agents, paths, rooms, down, cut, impaired, kills: 0, cuts: 0, edits: 0 }
    }

    fn peers(&self, room: usize) -> Vec<usize> {
        let number = |room: usize| self.paths[room].split_once('/').map(|(_, rest)| rest);
        (0..self.paths.len()).filter(|other| *other != room && number(*other) == number(room)).collect()
    }

    /// Both rooms' rules must have held at some time on the probe's way.
    fn allows(&self, probe: &Crossing) -> bool {
        let willing = |room: usize| {
            let mut times = self.rooms[room].willing.iter();
            times.any(|(start, end)| *start <= probe.arrived && end.is_none_or(|end| probe.sent <= end))
        };
        probe.port == ALLOWED
            && self.peers(probe.from).contains(&probe.to)
            && willing(probe.from)
            && willing(probe.to)
    }

    fn step(&mut self) -> anyhow::Result<()> {
        let room = self.pick_room();
        // Half of the faults strike where people are.
        let place = match self.chance.random() {
            true => self.paths[room].clone(),
            false => self.agents.choose(&mut self.chance).expect("there are agents").clone(),
        };
        match self.chance.random_range(0..20) {
            0..=2 => self.gather()?,
            3..=4 => {
                let person = self.chance.random_range(1..=STAFF);
                self.walk(person, room)?;
            }
            5..=7 if self.is_up(room) => self.visit(room, !self.rooms[room].visitor)?,
            8..=9 if self.is_up(room) => {
                self.edit(room)?;
                if self.chance.random() {
                    self.end(&self.paths[room].clone(), true)?;
                }
            }
            10..=11 => {
                let kill = self.chance.random_bool(0.7);
                self.end(&place, kill)?;
            }
            12..=14 => {
                if let Some(place) = self.down.iter().choose(&mut self.chance).cloned() {
                    self.restart(&place)?;
                }
            }
            15 => {
                self.cuts += 1;
                self.net.cut(&place)?;
                self.cut.insert(place);
            }
            16..=17 => {
                if let Some(place) = self.cut.iter().choose(&mut self.chance).cloned() {
                    self.net.heal(&place)?;
                    self.cut.remove(&place);
                }
            }
            18..=19 => {
                let loss = *[0.0, 0.0, 0.05, 0.3].choose(&mut self.chance).expect("there are four");
                let delay = Duration::from_millis(self.chance.random_range(0..30));
                self.net.impair(&place, Impairment { loss, delay, rate: None })?;
                self.impaired.insert(place);
            }
            _ => {}
        }
        Ok(())
    }

    fn pick_room(&mut self) -> usize {
        let busy =
            (0..self.rooms.len()).filter(|room| self.rooms[*room].staff.len() >= 2).choose(&mut self.chance);
        let any = self.chance.random_range(0..self.rooms.len());
        busy.filter(|_| self.chance.random_bool(0.8)).unwrap_or(any)
    }

    fn is_up(&self, room: usize) -> bool {
        !self.down.contains(&self.paths[room])
    }

    /// Two people go to each room of one peering.
    fn gather(&mut self) -> anyhow::Result<()> {
        let host = self.chance.random_range(0..self.rooms.len());
        let first = 6 * self.chance.random_range(0..2) + 1;
        for (index, room) in self.peers(host).into_iter().chain([host]).enumerate() {
            self.walk(first + 2 * index, room)?;
            self.walk(first + 2 * index + 1, room)?;
            if self.is_up(room) && self.rooms[room].visitor {
                self.visit(room, false)?;
            }
        }
        Ok(())
    }

    fn walk(&mut self, person: usize, to: usize) -> anyhow::Result<()> {
        let from = self.rooms.iter().position(|room| room.staff.contains(&person));
        if !from.into_iter().chain([to]).all(|room| self.is_up(room)) {
            return Ok(());
        }
        let name = format!("staff-{person}");
        if let Some(from) = from {
            self.rooms[from].staff.remove(&person);
            self.tell(from, &["leave", &name])?;
        }
        self.rooms[to].staff.insert(person);
        self.tell(to, &["enter", &name])
    }

    fn visit(&mut self, room: usize, present: bool) -> anyhow::Result<()> {
        self.rooms[room].visitor = present;
        self.tell(room, &[if present { "enter" } else { "leave" }, &format!("visitor-{room}")])
    }

    /// Reports a change that the model has made already.
    fn tell(&mut self, room: usize, command: &[&str]) -> anyhow::Result<()> {
        let wants = self.rooms[room].wants();
        if wants {
            self.rooms[room].note(true);
        }
        self.net.bifrost(&self.paths[room], command)?;
        self.rooms[room].note(wants);
        Ok(())
    }

    fn edit(&mut self, room: usize) -> anyhow::Result<()> {
        self.edits += 1;
        let label = format!("edit-{}", self.edits);
        self.net.bifrost(&self.paths[room], &["set", "display", &format!("label={label}")])?;
        self.rooms[room].label = Some(label);
        Ok(())
    }

    fn end(&mut self, place: &str, kill: bool) -> anyhow::Result<()> {
        if self.down.insert(place.to_owned()) {
            self.kills += 1;
            if kill { self.net.kill(place) } else { self.net.stop(place) }?;
        }
        if let Some(room) = self.paths.iter().position(|path| path == place) {
            self.rooms[room].note(false);
        }
        Ok(())
    }

    fn restart(&mut self, place: &str) -> anyhow::Result<()> {
        let room = self.paths.iter().position(|path| path == place);
        if let Some(room) = room.map(|room| &mut self.rooms[room]) {
            room.note(room.wants());
        }
        self.net.start(place, None)?;
        self.down.remove(place);
        let Some(room) = room else { return Ok(()) };
        self.check_memory(room)?;
        // Only an unauthorised person's presence need outlast a restart. The others are seen again.
        for person in self.rooms[room].staff.clone() {
            self.tell(room, &["enter", &format!("staff-{person}")])?;
        }
        Ok(())
    }

    fn check_memory(&self, room: usize) -> anyhow::Result<()> {
        let (path, model) = (&self.paths[room], &self.rooms[room]);
        let tree = self.net.json(path, &["tree"])?;
        let node = |id: String| {
            tree["nodes"].as_array().and_then(|nodes| nodes.iter().find(|node| node["id"] == id))
        };
        let label = node(format!("{path}/display")).and_then(|display| display["props"]["label"].as_str());
        anyhow::ensure!(
            label == model.label.as_deref(),
            "{path} has {label:?}, and acknowledged {:?}",
            model.label
        );
        let visitor = node(format!("person:visitor-{room}")).is_some();
        anyhow::ensure!(visitor == model.visitor, "{path} is wrong about its visitor: {tree}");
        Ok(())
    }

    /// Undoes every fault, and says when it had.
    fn calm(&mut self) -> anyhow::Result<Instant> {
        self.down.clone().iter().try_for_each(|place| self.restart(place))?;
        self.impaired.iter().try_for_each(|place| self.net.impair(place, Impairment::default()))?;
        self.cut.iter().try_for_each(|place| self.net.heal(place))?;
        Ok(Instant::now())
    }
}
