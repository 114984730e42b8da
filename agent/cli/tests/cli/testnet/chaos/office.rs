//! A storm in an office of 300 people, who all arrive through a badge source two agents above their rooms.
//!
//! In each round a visitor walks in on a meeting just as something goes wrong. `BIFROST_CHAOS_SEED` chooses another run.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use super::equipment::{Equipment, LOCK_PORT, READERS_PORT, TOKEN};
use super::probes::{ALLOWED, Crossing, Probes};
use crate::bed::{self, Bed, wait_for};

const STAFF: usize = 300;
const HQ: &str = "hq";
const FLOOR: &str = "hq/floor";
const ROOMS: usize = 3;
/// How long a room may take to learn of a visitor, or that it cannot know. A lost parent is noticed within 6 s and
/// a silent reader within 5 s. The rest is for a busy machine.
const TO_NOTICE: Duration = Duration::from_secs(15);

const RULES: &str = "
hold share = MeetingRoom.( Persons{n >= 2, authorized = true} | !Person{authorized = false} | ... )
  effect open_aperture(outer = `av`);
hold let_in = MeetingRoom.( any Person{authorized = true} | ... ) effect home_assistant(name = `door`);
";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    /// This agent is killed straight after the visitor's badge is answered.
    Kill(Victim),
    /// It is cut off just before.
    Cut(Victim),
    /// The room's reader stops, and delivers the badge only when it is back.
    Silence,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Victim {
    Source,
    Floor,
    Room,
}

const TROUBLES: [Trouble; 6] = [
    Trouble::Kill(Victim::Source),
    Trouble::Kill(Victim::Room),
    Trouble::Cut(Victim::Floor),
    Trouble::Silence,
    Trouble::Kill(Victim::Floor),
    Trouble::Cut(Victim::Room),
];

#[test]
fn no_visitor_door_or_roll_call_is_missed_in_a_short_storm() {
    storm(1, TROUBLES[..4].to_vec());
}

#[test]
#[ignore = "slow: each trouble four times"]
fn no_visitor_door_or_roll_call_is_missed_in_a_long_storm() {
    storm(2, TROUBLES.repeat(4));
}

/// One visitor's stay.
#[derive(Debug)]
struct Visit {
    room: usize,
    trouble: Trouble,
    came: Instant,
    /// When the room was first seen to list them, or to be in doubt or down.
    noticed: Instant,
    left: Instant,
}

struct Office<'a> {
    bed: &'a Bed,
    equipment: &'a Equipment<'a>,
    probes: Probes,
    chance: ChaCha8Rng,
    /// How many people are truly in the building, and in the room of this round.
    in_building: usize,
    in_room: usize,
    down: Option<String>,
    roll_calls: usize,
}

fn storm(seed: u64, mut troubles: Vec<Trouble>) {
    let _turn = bed::heavy();
    let seed = env::var("BIFROST_CHAOS_SEED").map_or(seed, |text| text.parse().expect("a whole number"));
    let mut chance = ChaCha8Rng::seed_from_u64(seed);
    troubles.shuffle(&mut chance);
    let secrets = tempfile::tempdir().expect("there is room");
    let token = secrets.path().join("token");
    fs::write(&token, TOKEN).expect("it can be written");
    let Some(bed) = Bed::up(&topology(&token.to_string_lossy()), &[("site.rules", RULES)]) else { return };

    let rooms = Vec::from_iter((0..ROOMS).map(path));
    let readers = (0..ROOMS).map(reader).chain(["desks".to_owned()]).collect();
    let equipment = Equipment::new(&bed, HQ, readers, &rooms);
    let others = |room| Vec::from_iter((0..ROOMS).filter(|other| *other != room));
    let probes = Probes::start(&bed, &rooms, (0..ROOMS).map(others).collect());
    let began = Instant::now();
    let (bed, equipment) = (&bed, &equipment);
    let mut office =
        Office { bed, equipment, probes, chance, in_building: 0, in_room: 0, down: None, roll_calls: 0 };
    let visits = thread::scope(|scope| {
        let _switch = equipment.switch_on(scope);
        office.arrive();
        let round = |(number, trouble): (usize, &Trouble)| {
            println!("seed {seed}, round {number}, at {:.0?}: {trouble:?}", began.elapsed());
            office.round(number, *trouble)
        };
        Vec::from_iter(troubles.iter().enumerate().map(round))
    });

    let (sent, crossings) = office.probes.finish();
    assert!(crossings.iter().all(|probe| probe.port == ALLOWED), "a probe reached a forbidden port");
    for visit in &visits {
        let during = |probe: &&Crossing| {
            [probe.from, probe.to].contains(&visit.room)
                && visit.came <= probe.sent
                && probe.arrived <= visit.left
        };
        let last = crossings.iter().filter(during).map(|probe| probe.sent).max();
        assert!(last < Some(visit.noticed), "a probe crossed at {last:?}, during {visit:?}");
        let lag = last.map(|last| last - visit.came);
        println!("{:?}: the last probe crossed {lag:.2?} after the visitor came", visit.trouble);
    }
    let missed: usize = equipment.locks.iter().map(|lock| lock.missed.load(SeqCst)).sum();
    println!(
        "seed {seed}: {} rounds in {:.0?}; {sent} probes, {} through open apertures; {} roll calls; \
         {missed} requests to a lock that was away",
        visits.len(),
        began.elapsed(),
        crossings.len(),
        office.roll_calls
    );
}

impl Office<'_> {
    fn round(&mut self, number: usize, trouble: Trouble) -> Visit {
        let (room, first) = (self.chance.random_range(0..ROOMS), self.chance.random_range(0..STAFF - 3));
        let (far, visitor) = ((room + self.chance.random_range(1..ROOMS)) % ROOMS, format!("guest-{number}"));
        let (equipment, seats) =
            (self.equipment, [(first, room), (first + 1, room), (first + 2, far), (first + 3, far)]);
        let (lock, began) = (&equipment.locks[room], Instant::now());
        seats.iter().for_each(|(person, room)| equipment.badge(&reader(*room), &badge(*person), "enter"));
        self.in_room = 2;
        wait_for("the rooms meet", || self.probes.crossed_since(room, far, began));
        wait_for("the door opens", || lock.is_open.load(SeqCst));
        wait_for("all are counted", || self.counted(FLOOR, &path(room)) == Some(2) && self.is_exact());

        // The door's undo falls due in the trouble, or else when the meeting ends.
        let missed = lock.missed.load(SeqCst);
        lock.is_away.store(true, SeqCst);
        let came = self.let_in(&visitor, room, trouble);
        wait_for("the room notices", || self.down == Some(path(room)) || self.is_covered(&path(room), room));
        let noticed = Instant::now();
        assert!(noticed - came < TO_NOTICE, "the room took {:?} to notice", noticed - came);
        for agent in [FLOOR, HQ] {
            wait_for("the roll calls above follow", || self.is_covered(agent, room));
        }
        self.call_the_roll(room);
        self.mend(&visitor, room, trouble);
        wait_for("the room has its visitor, and is sure of it", || {
            self.call_the_roll(room);
            self.counted(&path(room), &path(room)) == Some(3)
        });

        // Seen afresh, the two make a quorum again, so only the visitor keeps the aperture shut.
        seats.iter().for_each(|(person, room)| equipment.badge(&reader(*room), &badge(*person), "enter"));
        wait_for("the floor is sure of the room", || {
            self.call_the_roll(room);
            self.counted(FLOOR, &path(room)) == Some(3)
        });
        (self.in_building, self.in_room) = (self.in_building - seats.len(), 1);
        seats.iter().for_each(|(person, room)| equipment.badge(&reader(*room), &badge(*person), "leave"));
        wait_for("the undo finds the lock away", || lock.missed.load(SeqCst) > missed);
        wait_for("the visitor is alone", || self.counted(FLOOR, &path(room)) == Some(1));
        if self.chance.random() {
            self.bed.kill(&path(room));
            self.bed.start(&path(room));
        }
        lock.is_away.store(false, SeqCst);
        wait_for("every door is locked", || {
            self.call_the_roll(room);
            equipment.locks.iter().all(|lock| !lock.is_open.load(SeqCst))
        });

        let left = Instant::now();
        equipment.badge(&reader(room), &visitor, "leave");
        wait_for("the room is known to be empty", || self.counted(FLOOR, &path(room)) == Some(0));
        seats.iter().for_each(|(person, _)| equipment.badge("desks", &badge(*person), "enter"));
        self.in_building = STAFF;
        if trouble == Trouble::Kill(Victim::Source) {
            // All are in doubt until they are seen again, and a roll call in doubt shows nothing.
            self.arrive();
        }
        assert!(equipment.locks.iter().all(|lock| !lock.is_open.load(SeqCst)), "a door has opened again");
        Visit { room, trouble, came, noticed, left }
    }

    fn arrive(&mut self) {
        wait_for("the readers are heard", || self.bed.json(HQ, &["status"])["sources"][0]["alive"] == true);
        (0..STAFF).for_each(|person| self.equipment.badge("desks", &badge(person), "enter"));
        self.in_building = STAFF;
        wait_for("all have arrived", || self.is_exact());
    }

    /// Brings the visitor and the trouble, and says when the visitor came.
    fn let_in(&mut self, visitor: &str, room: usize, trouble: Trouble) -> Instant {
        match trouble {
            Trouble::Cut(victim) => self.bed.cut(&victim.path(room)),
            Trouble::Silence => _ = self.equipment.beating().remove(&reader(room)),
            Trouble::Kill(_) => {}
        }
        if trouble != Trouble::Silence {
            self.equipment.badge(&reader(room), visitor, "enter");
        }
        let came = Instant::now();
        if let Trouble::Kill(victim) = trouble {
            self.bed.kill(&victim.path(room));
            self.down = Some(victim.path(room));
            if self.chance.random() {
                self.restart();
            }
        }
        (self.in_building, self.in_room) = (self.in_building + 1, self.in_room + 1);
        came
    }

    fn mend(&mut self, visitor: &str, room: usize, trouble: Trouble) {
        match trouble {
            Trouble::Cut(victim) => self.bed.heal(&victim.path(room)),
            Trouble::Kill(_) => self.restart(),
            Trouble::Silence => {
                self.equipment.badge(&reader(room), visitor, "enter");
                self.equipment.beating().insert(reader(room));
            }
        }
    }

    fn restart(&mut self) {
        self.down.take().into_iter().for_each(|agent| self.bed.start(&agent));
    }

    /// How many people an agent lists in a place, unless it says that it cannot know.
    fn counted(&self, agent: &str, place: &str) -> Option<usize> {
        let roll = self.bed.json(agent, &["who"]);
        let is_in = |path: &Value| path.as_str().is_some_and(|path| path.starts_with(place));
        let list = |key: &str| {
            roll[key].as_array().expect("it is a list").iter().filter(|it| is_in(&it["place"])).count()
        };
        let counts =
            roll["unnamed"].as_object().expect("it is a map").iter().filter(|(at, _)| at.starts_with(place));
        let unnamed: u64 = counts.filter_map(|(_, count)| count.as_u64()).sum();
        (list("cannot_say") == 0).then(|| list("people") + unnamed as usize)
    }

    fn is_exact(&self) -> bool {
        self.counted(HQ, HQ) == Some(self.in_building)
    }

    /// Whether an agent's roll call leaves nobody out without saying so.
    fn is_covered(&self, agent: &str, room: usize) -> bool {
        let (place, people) =
            if agent == HQ { (HQ.to_owned(), self.in_building) } else { (path(room), self.in_room) };
        self.down.as_deref() == Some(agent) || self.counted(agent, &place).is_none_or(|count| count >= people)
    }

    fn call_the_roll(&mut self, room: usize) {
        for agent in [path(room).as_str(), FLOOR, HQ] {
            self.roll_calls += usize::from(self.down.as_deref() != Some(agent));
            assert!(self.is_covered(agent, room), "{agent} gave a false all-clear");
        }
    }
}

impl Victim {
    fn path(self, room: usize) -> String {
        match self {
            Self::Source => HQ.to_owned(),
            Self::Floor => FLOOR.to_owned(),
            Self::Room => path(room),
        }
    }
}

fn path(room: usize) -> String {
    format!("{FLOOR}/{}", reader(room))
}

fn reader(room: usize) -> String {
    format!("room-{room}")
}

/// It is also the name of the person who has it.
fn badge(person: usize) -> String {
    format!("staff-{person}")
}

fn topology(token_file: &str) -> String {
    let rooms = Vec::from_iter((0..ROOMS).map(path));
    let mut text = format!(
        r#"
format = 1
domain = "acme.internal"
rules = ["site.rules"]
[places]
hq = {{ control = "Building", agent = {{}} }}
"hq/floor" = {{ agent = {{ shows = ["count(Person)"] }} }}
"hq/floor/desks" = {{ requires = ["doors"] }}
[peerings.av]
members = {rooms:?}
allows = ["Display.cast"]
[effects.door]
home_assistant = {{ url = "http://127.0.0.1:{LOCK_PORT}", token_file = {token_file:?} }}
do = {{ service = "lock.unlock", data = {{ entity_id = "lock.door" }} }}
undo = {{ service = "lock.lock", data = {{ entity_id = "lock.door" }} }}
[sources.doors]
kind = "badges"
agent = "hq"
heartbeat = "5s"
http = {{ listen = "127.0.0.1:{READERS_PORT}", token_file = {token_file:?} }}
sensors.desks = "hq/floor/desks"
"#
    );
    text.extend((0..ROOMS).map(|room| format!("sensors.{} = {:?}\n", reader(room), path(room))));
    text.extend((0..STAFF).map(badge).map(|name| format!("people.{name} = {name:?}\n")));
    text.extend((0..STAFF).map(badge).map(|name| format!("[people.{name}]\nauthorized = true\n")));
    text.extend(rooms.iter().map(|room| {
        format!(
            r#"
[places."{room}"]
control = "MeetingRoom"
requires = ["doors"]
agent = {{ lan = "eth1", shows = ["count(Person)"] }}
devices.display = {{ control = "Display", services = {{ cast = "udp/{ALLOWED}" }} }}
devices.laptop = {{ control = "Laptop" }}
"#
        )
    }));
    text
}
