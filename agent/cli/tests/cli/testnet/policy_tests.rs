//! `bifrost test --testnet`: the stories that run in virtual time, on real agents.

use std::fs;
use std::path::Path;
use std::process::{Command, Output};
use std::rc::Rc;

use bifrost_policy::story::{Player, Reader, Site, Step};
use bifrost_policy::{Layout, START, VirtualSite};
use bifrost_topology::Topology;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::{can_run, failed, succeeded, topologies};
use crate::bed::{self, BIFROST};

/// Room b has no device, so the testnet must bring a client of its own.
const OFFICE: &str = r#"
format = 1
domain = "office.internal"
rules = ["site.rules"]
[people]
ada = { authorized = true }
bob = { authorized = true }
[sources.doors]
kind = "badges"
agent = "hq"
sensors = { a = "hq/a" }
mqtt = { url = "mqtts://broker.office.internal" }
[places.hq]
control = "Building"
agent = {}
[places."hq/a"]
control = "Room"
agent = { lan = "eth1" }
requires = ["doors"]
devices.display = { control = "Display", services = { cast = "tcp/8009" } }
devices.mic = { control = "Mic" }
[places."hq/b"]
control = "Room"
agent = { lan = "eth1" }
[places."hq/private"]
agent = { handover = "none" }
[peerings.av]
members = ["hq/a", "hq/b"]
shows = ["count(Person)"]
allows = ["Display.cast"]
props = { recording = false }
"#;

const RULES: &str = "
control Room { used: bool = false; }
hold share = Room.(Persons{authorized = true} | !Person{authorized = false} | ...)
  linger 5m effect open_aperture(outer = `av`);
hold blank = Room.(any Person{authorized = false} | d:Display | ...) --> Room.(any Person | d{blank = true} | ...);
hold settled = Room.(Persons{n >= 1} | ...) wait 10m;
hold morning = Room if time < 10:00;
hold company = Net{outer = `av`}.(Persons{n >= 1} | ...);
hold taped = Net{outer = `av`, recording = true};
react first_use = r:Room{used = false}.(Person | ...) --> r{used = true};
invariant unheard = never Room.(Display{blank = true} | Mic{live = false} | ...);
";

fn office() -> TempDir {
    let folder = TempDir::new().unwrap();
    let next = OFFICE.replace("bob = { authorized = true }", "bob = {}");
    for (name, text) in [("topology.toml", OFFICE), ("next.toml", &next), ("site.rules", RULES)] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

fn test(folder: &Path, arguments: &[&str]) -> Output {
    Command::new(BIFROST).arg("test").args(arguments).current_dir(folder).output().expect("bifrost runs")
}

#[track_caller]
fn passes_both_ways(folder: &Path) {
    let [virtually, really] = [&[][..], &["--testnet"]].map(|arguments| succeeded(test(folder, arguments)));
    assert_eq!(virtually, really);
}

#[test]
fn one_story_with_every_kind_of_step_passes_both_ways() {
    let story = "format 1
        never a visitor is cast to
          expect open av to Person{authorized = false}
        test a day in the office
          enter bob at b
          enter ada at a
          expect open av
          enter ada at private
          restart b
          expect open av at a
          silence doors
          expect shut av
          resume doors
          set av recording = true
          expect holds taped at b
          wait 2h
          expect holds settled at a
          expect not holds morning
          wait until 09:00
          clock untrusted at a
          expect not holds morning at a
          expect holds morning at b
          enter visitor at a
          expect refused set mic live = false
          sense mic live = false
          expect alarm unheard at a
          leave visitor
          apply next.toml
          expect prop bob authorized = false
          expect shut av";
    let folder = office();
    fs::write(folder.path().join("day.tests"), story).unwrap();
    if can_run() {
        passes_both_ways(folder.path());
    }
}

#[test]
fn packets_show_an_aperture_open_that_every_agent_calls_shut() {
    // A wall that only observes lets everything through, which no rule and no `status` of an aperture shows.
    let folder = office();
    fs::write(
        folder.path().join("topology.toml"),
        OFFICE.replace("lan = \"eth1\"", "lan = \"eth1\", wall = \"observe\""),
    )
    .unwrap();
    fs::write(folder.path().join("shut.tests"), "format 1\ntest nobody is in\nexpect shut av").unwrap();
    succeeded(test(folder.path(), &[]));
    if can_run() {
        let error = failed(test(folder.path(), &["--testnet"]));
        assert!(error.contains("shut.tests:3") && error.contains("`av` is open"), "{error}");
    }
}

#[test]
#[ignore = "slow: brings up a testnet for each of some thirty tests"]
fn every_story_under_topologies_passes_both_ways() {
    let _turn = bed::heavy();
    let folders = fs::read_dir(topologies()).unwrap().map(|entry| entry.unwrap().path());
    let has_tests = |folder: &Path| folder.join(folder.file_name().unwrap()).with_extension("tests").exists();
    let folders: Vec<_> = folders.filter(|folder| has_tests(folder)).collect();
    assert!(folders.len() >= 6, "{folders:?}");
    if can_run() {
        folders.iter().for_each(|folder| passes_both_ways(folder));
    }
}

#[test]
#[ignore = "slow: plays a hundred and twenty random steps on real agents"]
fn random_stories_come_out_the_same_both_ways() {
    let _turn = bed::heavy();
    let folder = office();
    let stories: String = (0..6).map(|seed| random_story(folder.path(), seed)).collect();
    for claim in ["expect open av", "expect not open av", "expect holds company", "expect holds settled"] {
        assert!(stories.contains(claim), "no story comes to `{claim}`:\n{stories}");
    }
    fs::write(folder.path().join("random.tests"), format!("format 1\n{stories}")).unwrap();
    let numbered: Vec<_> =
        stories.lines().zip(2..).map(|(line, number)| format!("{number} {line}")).collect();
    println!(
        "{}",
        numbered.into_iter().filter(|line| !line.contains(" expect ")).collect::<Vec<_>>().join("\n")
    );
    if can_run() {
        passes_both_ways(folder.path());
    }
}

/// A test of random steps. After each, it expects all that virtual time finds to be so.
fn random_story(folder: &Path, seed: u64) -> String {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let layout = Rc::new(Layout::new(&Topology::load(folder).unwrap()).unwrap());
    let mut player = Player::new(VirtualSite::start(layout.clone(), layout.instant(START).unwrap()).unwrap());
    let read = |line: &str| {
        let file = folder.join("one.step");
        fs::write(&file, format!("format 1\ntest one step\n{line}")).unwrap();
        let files =
            Reader { layout: layout.clone(), hosts: None }.tests(&[file]).unwrap_or_else(|it| panic!("{it}"));
        files[0].stories[0].steps[0].1.clone()
    };
    let mut claims: Vec<_> =
        ["open av at a", "prop display blank = true", "prop mic live = true"].map(String::from).into();
    for room in ["a", "b"] {
        let rules =
            ["share", "settled", "morning", "company", "taped"].map(|rule| format!("holds {rule} at {room}"));
        let patterns = ["Person{name = \"ada\"}", "Person{authorized = false}", "Room{used = true}"];
        claims.extend(rules.into_iter().chain(patterns.map(|pattern| format!("match {room} {pattern}"))));
    }
    let (mut story, mut steps) = (format!("test seed {seed}\n"), 0);
    while steps < 20 {
        let mut line = random_step(&mut random);
        if let Step::Fault(fault, true) = read(&line)
            && player.site.faults().has(&fault)
        {
            let opposites =
                [("cut", "heal"), ("stop", "start"), ("silence", "resume"), ("untrusted", "trusted")];
            line = opposites.iter().fold(line, |line, (begin, end)| line.replace(begin, end));
        }
        // Some steps cannot be taken just now, such as entering where the agent is down.
        let mut next = player.clone();
        if next.step(&read(&line)).is_err() {
            continue;
        }
        (player, steps) = (next, steps + 1);
        story += &format!("{line}\n");
        for (agent, alarm) in std::mem::take(player.site.raised().unwrap()) {
            story += &format!("expect alarm {} at {}\n", alarm.rule, layout.slices[agent].place);
        }
        for claim in &claims {
            let Step::Expect(expectation) = read(&format!("expect {claim}")) else { unreachable!() };
            if let Ok(truth) = player.meets(&expectation) {
                story += &format!("expect {}{claim}\n", if truth { "" } else { "not " });
            }
        }
    }
    story
}

fn random_step(random: &mut ChaCha8Rng) -> String {
    let mut pick = |choices: &[&'static str]| *choices.choose(random).unwrap();
    let (room, agent, truth) = (pick(&["a", "b"]), pick(&["a", "b", "hq"]), pick(&["true", "false"]));
    let (person, place) =
        (pick(&["ada", "ada", "bob", "bob", "visitor"]), pick(&["a", "a", "b", "b", "hq", "private"]));
    let steps = [
        (12, format!("enter {person} at {place}")),
        (4, format!("leave {person}")),
        (4, format!("wait {}", pick(&["4m", "6m", "1h"]))),
        (1, format!("set av at {room} recording = {truth}")),
        (1, format!("set mic live = {truth}")),
        (1, format!("sense mic live = {truth}")),
        (2, format!("restart {agent}")),
        (2, "cut b".into()),
        (1, "stop hq".into()),
        (1, "silence doors".into()),
        (1, format!("clock untrusted at {room}")),
        (1, format!("apply {}", pick(&["next.toml", "topology.toml"]))),
    ];
    steps.choose_weighted(random, |(weight, _)| *weight).unwrap().1.clone()
}
