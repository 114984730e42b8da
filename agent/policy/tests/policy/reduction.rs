//! The reduced search must find just what the unreduced one does, on seeded random sites and rules.

use std::ops::Range;

use bifrost_policy::{Bounds, Finding, verify};
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use crate::Folder;

const WHO: [&str; 5] = [
    "authorized = true",
    "authorized = false",
    "role != \"guest\"",
    "role = \"contractor\"",
    "name = \"bob\"",
];

/// `$P` and `$Q` are tests of a person, `$N` a number and `$T` a clause about time or doubt.
const ACTS: [&str; 7] = [
    "hold NAME = Room.(Persons{n >= $N, $P} | !Person{$Q} | l:Lock | ...) --> Room.(l{locked = false} | ...) $T;",
    "hold NAME = Room.(any Person{$P} | l:Lock | ...) --> Room.(any Person | l{locked = false} | ...) $T;",
    "hold NAME = Room.(any Person{$P} | m:Mic | ...) --> Room.(any Person | m{live = false} | ...) $T;",
    "hold NAME = Room.(c:Persons{$P} | m:Mic | ...) if c.n >= $N --> Room.(m{live = false} | ...) $T;",
    "hold NAME = r:Room.(p:Person | l:Lock | ...) if p.office = r.name --> r.(p | l{locked = false} | ...);",
    "react NAME = r:Room{used = false}.(Persons{n >= $N, $P} | ...) --> r{used = true};",
    "hold NAME = Room.(Persons{n >= $N, $P} | !Person{$Q} | ...) effect open_aperture(outer = `av`);",
];
const INVARIANTS: [&str; 10] = [
    "Room.(any Person{$P} | Lock{locked = false} | ...)",
    "Room.(any Person{$P} | Mic{live = true} | ...)",
    "Room.(!Person{$P} | Lock{locked = false} | ...)",
    "Room.(Persons{n > $N, $P} | Mic{live = true} | ...)",
    "Lock{locked = false} || Lock{locked = false}",
    "Room{used = true}.(Lock{locked = false} | ...)",
    "Room{used = true} || Room.(Person{$P} | Mic{live = false} | ...)",
    "Room.(any Person{$P} | ...) while open_aperture",
    "Net{outer = `av`}.(Persons{n >= $N} | ...) || Lock{locked = false}",
    "Net{outer = `av`}.(any Lock{locked = false} | ...) || Room.(Person{$P} | ...)",
];

fn fill(template: &str, random: &mut ChaCha8Rng) -> String {
    let mut pick = |choices: &[&'static str]| *choices.choose(random).unwrap();
    let clause = pick(&["", "", "even in doubt", "wait 10s", "linger 10s"]);
    let text = template.replace("$P", pick(&WHO)).replace("$Q", pick(&WHO));
    text.replace("$N", pick(&["1", "2"])).replace("$T", clause)
}

/// The site's folder and its text. Its rooms are all under one agent, or each has its own.
fn site(random: &mut ChaCha8Rng) -> (Folder, String) {
    let has_agents = random.random_bool(0.4);
    let rooms = if has_agents { &["a", "b"][..] } else { &["a", "b", "c"] };
    let mut topology =
        "format = 1\ndomain = \"t.internal\"\nrules = [\"meeting.rules\"]\n[people]\n".to_owned();
    for name in ["ada", "bob"] {
        let (role, office) =
            (["staff", "staff", "contractor"].choose(random).unwrap(), rooms.choose(random).unwrap());
        let authorized = random.random_bool(0.85);
        topology +=
            &format!("{name} = {{ authorized = {authorized}, role = \"{role}\", office = \"{office}\" }}\n");
    }
    topology += "[sources.doors]\nkind = \"badges\"\nagent = \"hq\"\nplaces = [\"hq\"]\nsensors = { a = \"hq/a\" }
        http = { listen = \"127.0.0.1:8083\", token_file = \"tokens\" }\n[places.hq]\ncontrol = \"Building\"\nagent = {}\n";
    for room in rooms {
        topology += &format!("[places.\"hq/{room}\"]\ncontrol = \"Room\"\n");
        let mic = format!(
            "devices.mic = {{ control = \"Mic\", props = {{ live = {} }} }}\n",
            random.random_bool(0.7)
        );
        for (line, odds) in [
            (&*mic, 0.9),
            ("devices.lock = { control = \"Lock\" }\n", 0.8),
            ("requires = [\"doors\"]\n", 0.15),
        ] {
            topology += if random.random_bool(odds) { line } else { "" };
        }
        topology += if has_agents { "agent = {}\n" } else { "" };
    }
    // The last rule and the last three invariants need a peering.
    let spare = usize::from(!has_agents);
    let mut rules = "control Room { used: bool = false; }\n".to_owned();
    for name in ["one", "two", "three"].iter().take(random.random_range(1..=3)) {
        rules += &fill(ACTS[..ACTS.len() - spare].choose(random).unwrap(), random).replace("NAME", name);
        rules += "\n";
    }
    let invariant = fill(INVARIANTS[..INVARIANTS.len() - 3 * spare].choose(random).unwrap(), random);
    rules += &format!("invariant safe = never {invariant};\n");
    let mut stories = "format 1\n".to_owned();
    if has_agents {
        topology += "[peerings.av]\nmembers = [\"hq/a\", \"hq/b\"]\nshows = [\"count(Person)\"";
        topology +=
            if invariant.contains("Net{outer = `av`}.(any") { ", \"Lock{locked}\"]\n" } else { "]\n" };
        stories += &fill("never reached\nexpect open av to Person{$P}\n", random);
    }
    (Folder::new(&topology, &rules).with("site.tests", &stories), format!("{topology}\n{rules}\n{stories}"))
}

/// How many of the sites hold, and how many are broken.
fn compare(seeds: Range<u64>, steps: Option<usize>) -> (usize, usize) {
    let (mut holding, mut broken) = (0, 0);
    for seed in seeds {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (folder, text) = site(&mut random);
        let bounds =
            Bounds { allow_refusals: random.random_bool(0.3), faults: 1, steps, ..Bounds::default() };
        let topology = folder.topology();
        let [reduced, whole] = [true, false].map(|reduce| {
            verify(&topology, &Bounds { reduce, ..bounds.clone() })
                .unwrap_or_else(|faults| panic!("{faults}\n{text}"))
        });
        // The unreduced search has only two visitors.
        if reduced.counterexample.as_ref().is_some_and(|found| found.story.contains("visitor-3")) {
            continue;
        }
        let [ours, theirs] =
            [&reduced, &whole].map(|it| (it.finding, it.counterexample.as_ref().map(|found| found.steps)));
        assert_eq!(
            ours, theirs,
            "seed {seed}:\n{text}\n{:?}\n{:?}",
            reduced.counterexample, whole.counterexample
        );
        if let Some(found) = &whole.counterexample {
            assert!(
                reduced.never_matched.iter().all(|it| it.invariant != found.alarm.rule),
                "seed {seed}:\n{text}"
            );
        }
        let [few, many] = [&reduced, &whole].map(|it| it.searches.iter().map(|it| it.states).sum::<usize>());
        println!("seed {seed}: {ours:?} after {few} states, and unreduced after {many}");
        holding += usize::from(whole.finding == Finding::Holds);
        broken += usize::from(whole.finding == Finding::Broken);
    }
    (holding, broken)
}

#[test]
fn the_reduced_search_finds_every_short_story_that_the_whole_one_does() {
    let (holding, broken) = compare(0..12, Some(2));
    assert!(holding >= 2 && broken >= 2, "{holding} hold and {broken} are broken");
}

#[test]
#[ignore = "slow: plays every story of up to four steps on some fifty sites, unreduced"]
fn the_reduced_search_agrees_with_the_whole_one() {
    let (holding, broken) = compare(0..48, Some(4));
    println!("{holding} hold and {broken} are broken");
    assert!(holding >= 10 && broken >= 10);
}
