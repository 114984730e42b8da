//! Every fault at once, from a seed. Authority is checked at each event, and convergence at the end.
//!
//! `BIFROST_SEEDS=7` repeats one run, and `BIFROST_SEEDS=0-999` tries a thousand.

use std::collections::BTreeMap;
use std::hash::Hasher;

use bifrost_sync::{Kind, limits};
use bifrost_wire::envelope::{Delta, Frame, Message};

use crate::fuzz::mutate;
use crate::insider::{change, run_length_bomb};
use crate::world::*;

const PLACES: [&str; 7] = ["a", "a/f", "a/f/r1", "a/f/r2", "b", "b/r3", "b/r4"];
/// Three rooms and the other site's agent are on `av`.
const MEMBERS: [Id; 4] = [2, 3, 5, 7];
const LIAR: Id = 3;
/// It is revoked in some runs, and replaced at the end.
const DOOMED: Id = 6;

struct Chaos {
    world: World,
    backups: Vec<Disk>,
    /// For each shared key, its one writer's latest value.
    written: BTreeMap<String, Option<String>>,
    orders: Vec<Vec<u8>>,
    counter: u64,
}

impl Chaos {
    fn new(seed: u64) -> Self {
        let mut world = World::new(seed);
        world.network.recording = true;
        let site = world.add_site(PLACES);
        let mut members: Vec<_> = MEMBERS[..3].iter().map(|id| site.member(PLACES[*id])).collect();
        members.push(world.add_site(["far"]).member("far"));
        let av =
            bifrost_sync::Outer { prefixes: vec!["shown".into()], ..outer("av", Kind::Peering, members) };
        for site in 0..2 {
            world.sites[site].peerings.push(av.clone());
            world.enrol_all(site);
        }
        world.dishonest.insert(world.agents[LIAR].member.clone());
        let backups = world.agents.iter().map(|agent| agent.disk.clone()).collect();
        Self { world, backups, written: BTreeMap::new(), orders: Vec::new(), counter: 0 }
    }

    fn step(&mut self) {
        let world = &mut self.world;
        let [id, other] = [(); 2].map(|()| world.below(world.agents.len() as u64) as Id);
        self.counter += 1;
        match world.below(40) {
            _ if !world.is_running(id) => world.start(id),
            0..10 => self.show(id),
            10..16 => self.share(),
            16..22 => self.lie(),
            22 | 23 => {
                let [loss, duplication, reordering] = [(); 3].map(|()| world.below(30));
                world.network.weather = Weather { loss, duplication, reordering };
            }
            24 => world.cut(&[id, other]),
            25 => world.sever(id, other),
            26 | 27 => world.heal(),
            28 => world.disconnect(id, other),
            29 => world.stop(id),
            30 => world.restart(id),
            31 | 32 => self.backups[id] = world.agents[id].disk.clone(),
            33 => {
                world.restore(id, self.backups[id].clone());
                // A write that had reached nobody else goes with the disk, and the next may be stamped lower.
                self.written.retain(|key, _| !key.starts_with(&format!("{id}/")));
            }
            34 | 35 => {
                world.agents[id].skew_ms = world.below(1 << 37) as i64 - (1 << 36);
                world.agents[id].trusted = false;
            }
            36 | 37 => self.release(id),
            _ => self.signal(),
        }
        let pause = SECOND / 1000 * self.world.below(600) as u32;
        self.world.run(pause);
    }

    fn show(&mut self, id: Id) {
        let world = &mut self.world;
        let pick = world.below(world.agents[id].plan.outers.len() as u64) as usize;
        let name = world.agents[id].plan.outers[pick].name.clone();
        for _ in 0..=world.below(3) {
            let mut view = world.agents[id].shown[&name].clone();
            view.remove(&format!("shown/{}", world.below(5)));
            view.insert(format!("shown/{}", world.below(5)), self.counter.to_le_bytes().to_vec());
            world.show(id, &name, view);
        }
    }

    fn share(&mut self) {
        let world = &mut self.world;
        let id = MEMBERS[world.below(4) as usize];
        if !world.is_running(id) {
            return;
        }
        world.share(id, "contested", Some(&self.counter.to_string()));
        let mine = self.written.keys().find(|key| key.starts_with(&format!("{id}/"))).cloned();
        let (key, value) = match mine.filter(|_| world.below(3) == 0) {
            Some(key) => (key, None),
            None => (format!("{id}/{}", self.counter), Some(self.counter.to_string())),
        };
        world.share(id, &key, value.as_deref());
        self.written.insert(key, value);
    }

    fn signal(&mut self) {
        let [from, to] = [(); 2].map(|()| MEMBERS[self.world.below(4) as usize]);
        if self.world.is_live(from, to) {
            let to = self.world.agents[to].member.clone();
            self.world.call(from, |endpoint, now| endpoint.signal(now, "av", &to, 0, b"")).unwrap();
        }
    }

    fn release(&mut self, at: Id) {
        let world = &mut self.world;
        let release = match world.below(4) {
            0 => world.sites[0].root.revoke_key(world.agents[DOOMED].key),
            _ => world.release(0),
        };
        // The other site's agent must refuse it. Then it is lost, like one whose carrier's disk is restored.
        assert_eq!(world.submit(at, &release).is_ok(), at < PLACES.len());
        self.orders.push(release);
    }

    fn lie(&mut self) {
        let world = &mut self.world;
        let [victim, framed] = [(); 2].map(|()| MEMBERS[world.below(4) as usize]);
        if !world.neighbours(LIAR).contains(&victim) {
            return;
        }
        let snapshot = |world: &World, author: Id, key: &str, value: &[u8]| {
            world.snapshot(author, change(&mut world.document(author), &[(key, value)]).raw_bytes().to_vec())
        };
        let heard = world.agents[LIAR].heard.len() as u64;
        let overheard = world.below(heard + 1) as usize;
        let overheard = world.agents[LIAR].heard.get(overheard).cloned().unwrap_or(vec![0]);
        match world.below(16) {
            0..3 => world.inject_signed(LIAR, victim, &snapshot(world, framed, "shown/forged", b"1")),
            3..5 => world.inject_signed(LIAR, victim, &snapshot(world, LIAR, "secret", b"1")),
            5 => world.inject_signed(
                LIAR,
                victim,
                &snapshot(world, LIAR, "shown", &vec![1; limits::VIEW_BYTES]),
            ),
            6 => world.inject_signed(LIAR, victim, &world.snapshot(LIAR, run_length_bomb(&[0; 16]))),
            7 => {
                let mut bomb = change(&mut world.document(LIAR), &[("shown", &vec![0; 1 << 16])]);
                world.inject_signed(LIAR, victim, &world.snapshot(LIAR, bomb.bytes().into_owned()));
            }
            8 => (0..20).for_each(|_| world.deliver(LIAR, victim, vec![0; limits::MESSAGE + 8])),
            9 => {
                world.inject_signed(LIAR, victim, &Delta { shared: true, ..world.snapshot(LIAR, Vec::new()) })
            }
            10..13 => {
                Frame::decode(&overheard).into_iter().for_each(|frame| world.inject(LIAR, victim, frame.body))
            }
            _ => {
                let altered = mutate(world, &overheard);
                Frame::decode(&altered).into_iter().for_each(|frame| world.inject(LIAR, victim, frame.body));
            }
        }
        let views = world.agents[victim].told.views.iter().filter(|((outer, _), _)| outer == "av");
        assert!(views.flat_map(|(_, view)| view.keys()).all(|key| key.starts_with("shown")));
    }

    /// Ends the faults, and checks that everything that was acknowledged is everywhere.
    fn finish(mut self) -> u64 {
        let world = &mut self.world;
        world.network.weather = Weather::default();
        world.heal();
        world.stop(DOOMED);
        for id in (0..world.agents.len()).filter(|id| *id != DOOMED) {
            // Its lies may have left its sessions in any state, so it dials again.
            if id == LIAR || !world.is_running(id) {
                world.restart(id);
            }
        }
        // The operator repeats whatever `apply` or `revoke` did not report as done.
        for release in self.orders.iter().rev() {
            let _old_versions_are_refused = world.submit(0, release);
        }
        // A parent whose clock is ahead rightly takes every invitation for expired.
        world.agents.iter_mut().for_each(|agent| agent.skew_ms = 0);
        let invitation = world.invite(0, PLACES[DOOMED]);
        world.enrol(&invitation);
        world.run(2 * limits::LEASE);
        world.converge();

        let revocations = world.status(0).revocations;
        for status in world.running().map(|id| world.status(id)).filter(|status| status.member.place != "far")
        {
            assert_eq!((status.version, status.revocations), (world.sites[0].version, revocations));
            assert_eq!(status.rollout.done, status.rollout.agents);
        }
        let shared = world.shared(MEMBERS[0]);
        for (key, value) in &self.written {
            assert_eq!(
                shared.get(key).map(|value| &value[..]),
                value.as_ref().map(|value| value.as_bytes()),
                "{key}"
            );
        }
        world.network.trace.finish()
    }
}

fn simulate(seed: u64) -> u64 {
    println!("BIFROST_SEEDS={seed}");
    let mut chaos = Chaos::new(seed);
    (0..150).for_each(|_| chaos.step());
    chaos.finish()
}

fn simulate_all(seeds: std::ops::Range<u64>) {
    let chosen = std::env::var("BIFROST_SEEDS").map(|text| {
        let ends: Vec<u64> = text.split('-').map(|end| end.parse().unwrap()).collect();
        ends[0]..ends[ends.len() - 1] + 1
    });
    for seed in chosen.unwrap_or(seeds) {
        simulate(seed);
    }
}

#[test]
fn every_run_converges_and_nobody_is_impersonated() {
    simulate_all(0..4);
}

#[test]
#[ignore = "slow: more seeds"]
fn more_runs_converge() {
    simulate_all(4..16);
}

#[test]
fn a_seed_repeats_a_run_byte_for_byte() {
    assert_eq!(simulate(100), simulate(100));
}

/// Buildings of nine floors of ten rooms, where the first room of each floor peers with one in the next building.
fn large_site(buildings: usize) {
    let mut world = World::new(1);
    let floor = |b: usize, f: usize| format!("b{}/f{f}", b % buildings);
    let floors = (0..buildings).flat_map(|b| (0..9).map(move |f| (b, f)));
    let rooms = floors.clone().flat_map(|(b, f)| (0..10).map(move |r| format!("{}/r{r}", floor(b, f))));
    let places =
        rooms.chain(floors.clone().map(|(b, f)| floor(b, f))).chain((0..buildings).map(|b| format!("b{b}")));
    // One agent stands above the buildings, which would otherwise all be peers of each other.
    let site = world.add_site(places.map(|place| format!("campus/{place}")).chain(["campus".into()]));
    for (b, f) in floors.filter(|(b, _)| b % 2 == 0) {
        let members = [b, b + 1].map(|b| site.member(&format!("campus/{}/r0", floor(b, f))));
        site.peerings.push(outer(&format!("av-{b}-{f}"), Kind::Peering, members.to_vec()));
    }
    world.enrol_all(0);
    world.converge();
    let (count, enrolled) = (world.agents.len(), world.elapsed);

    let cut_off: Vec<_> =
        (0..count).filter(|id| world.agents[*id].member.place.starts_with("campus/b1/")).collect();
    world.cut(&cut_off);
    world.network.weather = Weather { loss: 1, duplication: 1, reordering: 1 };
    world.apply(0);
    for id in (0..count).step_by(97).skip(1) {
        world.restart(id);
        let name = world.agents[id].plan.outers[0].name.clone();
        world.show(id, &name, entries(&[("count", "2")]));
    }
    world.run(SECOND);
    world.network.weather = Weather::default();
    world.heal();
    world.until("all have the version", 30 * SECOND, |world| world.status(0).rollout.done as usize == count);
    world.converge();
    println!(
        "{count} agents: enrolled in {enrolled:?}, rolled out in {:?} (virtual time)",
        world.elapsed - enrolled
    );
}

#[test]
fn two_hundred_agents_enrol_and_take_a_version_through_faults() {
    large_site(2);
}

#[test]
#[ignore = "slow: 10,000 agents when optimised, or else 1,000"]
fn thousands_of_agents_enrol_and_take_a_version_through_faults() {
    large_site(if cfg!(debug_assertions) { 10 } else { 100 });
}
