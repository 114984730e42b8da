//! Holds the incremental matcher equal to one that tries everything, under seeded random edits.

use std::collections::BTreeSet;
use std::fmt;

use bifrost_bigraph::{Edit, Graph, NodeId, Value};
use bifrost_rules::{Engine, Lifetime};
use jiff::{SignedDuration, Timestamp};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng as Random;

use crate::site::{Site, breaches, compile, linking, node};

const CONTROLS: [&str; 6] = ["Room", "MeetingRoom", "Zone", "Person", "Person", "Mic"];
const DECLARED: &str = "control Place { v: int = 0; until: time; } control Person { v: int = 0; until: time; } control Device { v: int = 0; until: time; }";

/// A node of a pattern, or a count or an absence.
#[derive(Clone)]
struct Part {
    control: &'static str,
    /// `v` is at least this.
    least: Option<i64>,
    /// `until` is still to come.
    timed: bool,
    link: Option<usize>,
    any: bool,
    /// An absence is a count from 0 to 0.
    count: Option<(usize, usize)>,
    /// Its children, and whether there may be more.
    inside: Option<(Vec<Part>, bool)>,
}

fn part(random: &mut Random, depth: usize, alone: bool) -> Part {
    let count = (!alone && random.random_bool(0.3))
        .then(|| *[(0, 0), (0, 0), (1, 99), (2, 99), (1, 2)].choose(random).unwrap());
    let inside = (count.is_none() && depth < 2 && random.random_bool(0.6 - 0.35 * depth as f64)).then(|| {
        let parts: Vec<_> = (0..random.random_range(0..3)).map(|_| part(random, depth + 1, false)).collect();
        let open = random.random_bool(0.7) || parts.iter().any(|part| part.any || part.count.is_some());
        (parts, open)
    });
    Part {
        control: CONTROLS.choose(random).unwrap(),
        least: random.random_bool(0.25).then(|| random.random_range(1..3)),
        timed: random.random_bool(0.1),
        link: (count.is_none() && random.random_bool(0.2)).then(|| random.random_range(0..2)),
        any: depth > 0 && count.is_none() && random.random_bool(0.4),
        count,
        inside,
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.count {
            Some((0, 0)) => write!(f, "!{}{{", self.control)?,
            Some((least, 99)) => write!(f, "{}s{{n >= {least}, ", self.control)?,
            Some((least, most)) => write!(f, "{}s{{n >= {least}, n <= {most}, ", self.control)?,
            None => write!(f, "{}{}{{", if self.any { "any " } else { "" }, self.control)?,
        }
        self.least.iter().try_for_each(|least| write!(f, "v >= {least}, "))?;
        f.write_str(if self.timed { "until > now}" } else { "}" })?;
        self.link.iter().try_for_each(|link| write!(f, "[net = x{link}]"))?;
        self.inside.iter().try_for_each(|(parts, open)| {
            let parts: Vec<_> = parts.iter().map(Part::to_string).chain(open.then(|| "...".into())).collect();
            write!(f, ".({})", parts.join(" | "))
        })
    }
}

/// Nodes that fill some parts, each with its link variable.
type Filling = Vec<(NodeId, Option<usize>)>;

struct Naive<'a> {
    graph: &'a Graph,
    now: Timestamp,
    unwatched: &'a BTreeSet<String>,
}

impl Naive<'_> {
    fn suits(&self, part: &Part, node: NodeId) -> bool {
        let graph = self.graph;
        graph.is_a(node, part.control)
            && part.least.is_none_or(|least| graph.prop(node, "v").unwrap().as_int().unwrap() >= least)
            && (!part.timed
                || matches!(graph.prop(node, "until"), Some(Value::Time(until)) if *until > self.now))
    }

    fn below(&self, parent: Option<NodeId>) -> impl Iterator<Item = NodeId> {
        self.graph.nodes().filter(move |node| parent.is_none_or(|parent| self.graph.is_inside(*node, parent)))
    }

    fn is_unwatched(&self, slot: Option<NodeId>) -> bool {
        let mut marked = self.unwatched.iter().filter_map(|id| self.graph.find(id));
        marked.any(|mark| {
            slot.is_none_or(|node| {
                node == mark || self.graph.is_inside(node, mark) || self.graph.is_inside(mark, node)
            })
        })
    }

    fn fill(&self, parts: &[Part], parent: Option<NodeId>) -> Vec<Filling> {
        let Some((part, rest)) = parts.split_first() else { return vec![Vec::new()] };
        let found = self.below(parent).filter(|node| self.suits(part, *node));
        let firsts: Vec<Filling> = if let Some((least, most)) = part.count {
            let holds = (least..=most).contains(&found.count()) && (most == 99 || !self.is_unwatched(parent));
            holds.then(Vec::new).into_iter().collect()
        } else {
            let found = found.filter(|node| part.any || self.graph.parent(*node) == parent);
            found.flat_map(|node| self.fill_node(part, node)).collect()
        };
        let rests = self.fill(rest, parent);
        firsts.iter().flat_map(|first| rests.iter().map(|rest| [&first[..], rest].concat())).collect()
    }

    fn fill_node(&self, part: &Part, node: NodeId) -> Vec<Filling> {
        let (parts, open) = part.inside.as_ref().map_or((&[][..], true), |(parts, open)| (parts, *open));
        let fits = open || self.graph.children(node).len() == parts.len();
        let inner = self.fill(parts, Some(node)).into_iter().filter(|_| fits);
        inner.map(|inner| [&[(node, part.link)][..], &inner].concat()).collect()
    }

    fn matches(&self, regions: &[Vec<Part>]) -> BTreeSet<BTreeSet<String>> {
        let graph = self.graph;
        let related = |a: NodeId, b: NodeId| a == b || graph.is_inside(a, b) || graph.is_inside(b, a);
        let mut fillings: Vec<Filling> = vec![Vec::new()];
        for region in regions {
            let has_nodes = region.iter().any(|part| part.count.is_none());
            let parents = graph.nodes().filter(|_| has_nodes).map(Some).chain([None]);
            let options: Vec<Filling> = parents.flat_map(|parent| self.fill(region, parent)).collect();
            let pairs =
                fillings.iter().flat_map(|earlier| options.iter().map(move |option| (earlier, option)));
            let apart = pairs.filter(|(earlier, option)| {
                !earlier.iter().any(|a| option.iter().any(|b| related(a.0, b.0)))
            });
            fillings = apart.map(|(earlier, option)| [&earlier[..], option].concat()).collect();
        }
        let link = |node| graph.ports(node).next();
        fillings.retain(|filling| {
            filling.iter().enumerate().all(|(at, (a, x))| {
                (x.is_none() || link(*a).is_some())
                    && filling[..at]
                        .iter()
                        .all(|(b, y)| a != b && (x.is_none() || x != y || link(*a) == link(*b)))
            })
        });
        fillings
            .iter()
            .map(|filling| filling.iter().map(|(node, _)| graph.id(*node).to_owned()).collect())
            .collect()
    }
}

/// An edit among a dozen ids, so that they come, go and come back. It may well be malformed.
fn edit(random: &mut Random, graph: &Graph, now: Timestamp) -> Edit {
    let [id, other] = [(); 2].map(|()| format!("n{}", random.random_range(0..12)));
    let parent = graph.find(&other).map(|_| other);
    match random.random_range(0..12) {
        _ if graph.find(&id).is_none() => {
            Edit::Add(node(&id, CONTROLS.choose(random).unwrap(), &parent.unwrap_or_default()))
        }
        0 => Edit::Remove { id },
        1..=5 => Edit::Move { id, parent },
        6 | 7 => Edit::set(id, "v", random.random_range(0..3)),
        8 => Edit::set(id, "until", now + SignedDuration::from_mins(random.random_range(1..20))),
        9 => Edit::Unlink { id, port: "net".into() },
        _ => linking(&id, ["l0", "l1"].choose(random).unwrap()),
    }
}

/// Returns how many of the comparisons had a match in them, and how many there were.
fn agree(seed: u64) -> (usize, usize) {
    let random = &mut Random::seed_from_u64(seed);
    let patterns: Vec<Vec<Vec<Part>>> = (0..6)
        .map(|_| {
            let sizes = *[&[1][..], &[1], &[1], &[2], &[1, 1], &[2, 1]].choose(random).unwrap();
            let mut regions: Vec<Vec<_>> = sizes
                .iter()
                .map(|size| (0..*size).map(|_| part(random, 0, sizes == [1])).collect())
                .collect();
            if random.random_bool(0.15) {
                regions.push(regions[0].clone());
            }
            regions
        })
        .collect();
    let text = |regions: &[Vec<Part>]| {
        let siblings = |parts: &Vec<Part>| parts.iter().map(Part::to_string).collect::<Vec<_>>().join(" | ");
        regions.iter().map(siblings).collect::<Vec<_>>().join(" || ")
    };
    let rules: String = patterns
        .iter()
        .enumerate()
        .map(|(n, regions)| format!("invariant p{n} = never {};\n", text(regions)))
        .collect();
    let mut site = Site::with(&(DECLARED.to_owned() + &rules), &[]);
    let (mut unwatched, mut matched, mut compared) = (BTreeSet::new(), 0, 0);
    for step in 0..60 {
        site.pass("1m");
        let edits: Vec<_> =
            (0..random.random_range(1..4)).map(|_| edit(random, site.engine.graph(), site.now)).collect();
        // A declared edit that adds a match is rejected, which tries the rollback too.
        let lifetime = if random.random_bool(0.3) { Lifetime::Declared } else { Lifetime::Observed };
        if let Ok(mut outcome) = site.engine.submit(&edits, lifetime, site.now) {
            outcome.declared.clear();
            site.take(outcome);
        }
        if random.random_bool(0.1) {
            let id = unwatched.first().cloned().unwrap_or_else(|| edits[0].id().to_owned());
            let silent = !unwatched.remove(&id) && unwatched.insert(id.clone());
            site.call(|engine, now| engine.set_unwatched(&id, silent, now));
        }
        let naive = Naive { graph: site.engine.graph(), now: site.now, unwatched: &unwatched };
        for (number, regions) in patterns.iter().enumerate() {
            let expected = naive.matches(regions);
            assert_eq!(
                breaches(&site.engine, &format!("p{number}")),
                expected,
                "seed {seed}, step {step}: {}",
                text(regions)
            );
            (matched, compared) = (matched + usize::from(!expected.is_empty()), compared + 1);
        }
    }
    (matched, compared)
}

fn agree_for(seeds: std::ops::Range<u64>) {
    let (matched, compared) = seeds.map(agree).fold((0, 0), |all, one| (all.0 + one.0, all.1 + one.1));
    assert!(matched * 8 > compared, "only {matched} of {compared} comparisons had a match");
}

#[test]
fn the_incremental_matcher_agrees_with_a_naive_one() {
    agree_for(0..60);
}

#[test]
#[ignore = "slow: five times as many seeds"]
fn the_incremental_matcher_agrees_with_a_naive_one_at_length() {
    agree_for(60..360);
}

/// Holds of every sort, whose result does not depend on the order in which they begin.
const HOLDS: &str = "
    hold mute = Room.(any Person | any Mic{live = true}) --> Room.(any Person | any Mic{live = false} | ...);
    hold serve = Zone.(Persons | !Mic) --> Zone.(Light | ...) effect expose_dns(name = `x`);
    hold copy = z:Zone.(p:Person{until > now} | ...) --> z{label = p.name + \"!\"} priority 1;
    hold lit = z:Zone.(Light | ...) --> z{label = \"lit\"};
    hold wire = Person[net = x] | m:Mic{v = 1} --> Person | m[audio_out = x];
    hold share = Room.(Mics{live = false} | !Person{v = 2}) effect open_aperture(outer = `av`);";

#[test]
fn derived_facts_are_always_what_a_fresh_start_would_derive() {
    let rules = DECLARED.to_owned() + HOLDS;
    let program = compile(&rules);
    for seed in 0..25 {
        let random = &mut Random::seed_from_u64(seed);
        let mut site = Site::with(&rules, &[]);
        for step in 0..80 {
            site.pass("1m");
            site.declare(&[edit(random, &site.stored, site.now)]).ok();
            let (fresh, _) = Engine::new(program.clone(), site.stored.clone(), site.now);
            assert_eq!(fresh.graph().to_file(), site.engine.graph().to_file(), "seed {seed}, step {step}");
            assert_eq!(
                (fresh.wanted(), site.alarms()),
                (site.engine.wanted(), Vec::new()),
                "seed {seed}, step {step}"
            );
        }
    }
}
