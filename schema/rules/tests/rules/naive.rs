//! Holds the incremental matcher equal to one that tries everything, under seeded random edits.

use std::collections::BTreeSet;
use std::fmt;

use bifrost_bigraph::{Edit, Graph, NodeId, Value};
use bifrost_rules::{Doubt, Engine, Lifetime};
use jiff::{SignedDuration, Timestamp};
use rand::{RngExt, SeedableRng, seq::IndexedRandom, seq::IteratorRandom};
use rand_chacha::ChaCha8Rng as Random;

use crate::site::{Site, compile, linking, node};

const CONTROLS: [&str; 6] = ["Room", "MeetingRoom", "Zone", "Person", "Person", "Mic"];
const DECLARED: &str = "control Place { v: int = 0; until: time; } control Person { v: int = 0; until: time; } control Device { v: int = 0; until: time; }";

/// A node of a pattern, or a count or an absence.
#[derive(Clone)]
struct Part {
    control: &'static str,
    /// `v` is at least this.
    least: Option<i64>,
    /// For a person, what `authorized` must be.
    authorized: Option<bool>,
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
    let control = *CONTROLS.choose(random).unwrap();
    Part {
        control,
        authorized: (control == "Person" && random.random_bool(0.6)).then(|| random.random_bool(0.5)),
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
        self.authorized.iter().try_for_each(|authorized| write!(f, "authorized = {authorized}, "))?;
        f.write_str(if self.timed { "until > now}" } else { "}" })?;
        self.link.iter().try_for_each(|link| write!(f, "[net = x{link}]"))?;
        self.inside.iter().try_for_each(|(parts, open)| {
            let parts: Vec<_> = parts.iter().map(Part::to_string).chain(open.then(|| "...".into())).collect();
            write!(f, ".({})", parts.join(" | "))
        })
    }
}

/// Nodes that fill some parts, each with its link variable. A stranger has no node.
type Filling = Vec<(Option<NodeId>, Option<usize>)>;
/// The names in each match, in order.
type Matches = BTreeSet<Vec<String>>;

/// Finds the certain matches, or else the possible ones, straight from the manual's definitions.
#[derive(Clone, Copy)]
struct Naive<'a> {
    graph: &'a Graph,
    /// Nothing, while the clock is not trusted.
    now: Option<Timestamp>,
    doubts: &'a BTreeSet<Doubt>,
    possible: bool,
}

impl Naive<'_> {
    /// The other question. One node too many breaks a certain bound if it is only possible, and the reverse.
    fn opposite(&self) -> Self {
        Self { possible: !self.possible, ..*self }
    }

    fn places_in_doubt(&self) -> impl Iterator<Item = NodeId> {
        self.graph.nodes().filter(|node| self.doubts.contains(&Doubt::Place(self.graph.id(*node).into())))
    }

    fn is_covered(&self, node: NodeId) -> bool {
        self.places_in_doubt().any(|place| node == place || self.graph.is_inside(node, place))
    }

    fn has_doubt_below(&self, slot: Option<NodeId>) -> bool {
        self.places_in_doubt().any(|place| slot.is_none_or(|node| self.graph.is_inside(place, node)))
    }

    fn is_open(&self, node: NodeId) -> bool {
        self.places_in_doubt().any(|place| place == node)
            || self.graph.is_a(node, "Place") && self.is_covered(node)
    }

    fn may_have_gone(&self, node: NodeId) -> bool {
        self.graph.is_a(node, "Person")
            && (self.doubts.contains(&Doubt::Presence(self.graph.id(node).into()))
                || self.graph.prop(node, "authorized") == Some(&true.into()) && self.is_covered(node))
    }

    fn has_stranger(&self, part: &Part, parent: Option<NodeId>, deep: bool) -> bool {
        (self.possible && part.control == "Person" && part.authorized != Some(true))
            && (parent.is_some_and(|node| self.is_open(node)) || deep && self.has_doubt_below(parent))
    }

    fn suits(&self, part: &Part, node: NodeId) -> bool {
        let graph = self.graph;
        let stale = self.doubts.contains(&Doubt::Reading(graph.id(node).into(), "v".into()));
        let enough = |least| graph.prop(node, "v").unwrap().as_int().unwrap() >= least;
        let in_time = |now| matches!(graph.prop(node, "until"), Some(Value::Time(until)) if *until > now);
        graph.is_a(node, part.control)
            && (self.possible || !self.may_have_gone(node))
            && part.authorized.is_none_or(|it| graph.prop(node, "authorized") == Some(&it.into()))
            && part.least.is_none_or(|least| if stale { self.possible } else { enough(least) })
            && (!part.timed || self.now.map_or(self.possible, in_time))
    }

    fn below(&self, part: &Part, parent: Option<NodeId>) -> impl Iterator<Item = NodeId> {
        let inside = move |node: &NodeId| parent.is_none_or(|parent| self.graph.is_inside(*node, parent));
        self.graph.nodes().filter(inside).filter(|node| self.suits(part, *node))
    }

    fn fill(&self, parts: &[Part], parent: Option<NodeId>) -> Vec<Filling> {
        let Some((part, rest)) = parts.split_first() else { return vec![Vec::new()] };
        let firsts: Vec<Filling> = if let Some((least, most)) = part.count {
            let enough = self.below(part, parent).count() >= least || self.has_stranger(part, parent, true);
            let unwatched = self.has_doubt_below(parent) || parent.is_some_and(|node| self.is_covered(node));
            let few = most == 99
                || self.opposite().below(part, parent).count() <= most && (self.possible || !unwatched);
            (enough && few).then(Vec::new).into_iter().collect()
        } else {
            let found =
                self.below(part, parent).filter(|node| part.any || self.graph.parent(*node) == parent);
            let stranger = self.has_stranger(part, parent, part.any).then(|| vec![(None, part.link)]);
            found
                .flat_map(|node| self.fill_node(part, node))
                .chain(stranger.filter(|_| part.is_bare()))
                .collect()
        };
        let rests = self.fill(rest, parent);
        firsts.iter().flat_map(|first| rests.iter().map(|rest| [&first[..], rest].concat())).collect()
    }

    fn fill_node(&self, part: &Part, node: NodeId) -> Vec<Filling> {
        let (parts, open) = part.inside.as_ref().map_or((&[][..], true), |(parts, open)| (parts, *open));
        let lists_all = |inner: &Filling| {
            let listed = |child: &NodeId| inner.iter().any(|(node, _)| *node == Some(*child));
            let mut others = self.graph.children(node).iter().filter(|child| !listed(child));
            others.all(|child| self.possible && self.may_have_gone(*child))
                && (self.possible || !self.is_open(node))
        };
        let inner = self.fill(parts, Some(node)).into_iter().filter(|inner| open || lists_all(inner));
        inner.map(|inner| [&[(Some(node), part.link)][..], &inner].concat()).collect()
    }

    fn region(&self, parts: &[Part]) -> Vec<Filling> {
        match parts {
            [part] if part.count.is_none() => self.fill(&[Part { any: true, ..part.clone() }], None),
            _ => {
                let has_nodes = parts.iter().any(|part| part.count.is_none());
                let parents = self.graph.nodes().filter(|_| has_nodes).map(Some).chain([None]);
                parents.flat_map(|parent| self.fill(parts, parent)).collect()
            }
        }
    }

    fn matches(&self, regions: &[Vec<Part>]) -> Matches {
        let graph = self.graph;
        let related = |(a, b): (NodeId, NodeId)| a == b || graph.is_inside(a, b) || graph.is_inside(b, a);
        let mut fillings: Vec<Filling> = vec![Vec::new()];
        for region in regions {
            let options = self.region(region);
            let pairs =
                fillings.iter().flat_map(|earlier| options.iter().map(move |option| (earlier, option)));
            let apart = pairs.filter(|(earlier, option)| {
                !earlier.iter().any(|a| option.iter().any(|b| a.0.zip(b.0).is_some_and(related)))
            });
            fillings = apart.map(|(earlier, option)| [&earlier[..], option].concat()).collect();
        }
        let link = |node| graph.ports(node).next();
        fillings.retain(|filling| {
            filling.iter().enumerate().all(|(at, (a, x))| {
                let shares_link = |(other, (_, y)): (usize, &(_, _))| other != at && x.is_some() && x == y;
                let Some(a) = a else { return !filling.iter().enumerate().any(shares_link) };
                let earlier = filling[..at].iter().filter_map(|(b, y)| Some(((*b)?, y)));
                (x.is_none() || link(*a).is_some())
                    && earlier
                        .into_iter()
                        .all(|(b, y)| *a != b && (x.is_none() || x != y || link(*a) == link(b)))
            })
        });
        let name = |(node, _): &(Option<NodeId>, _)| node.map_or("stranger", |node| graph.id(node));
        fillings.iter().map(|filling| sorted(filling.iter().map(name))).collect()
    }
}

impl Part {
    /// True if it asks for nothing inside its node, which is all that can be assumed of a stranger.
    fn is_bare(&self) -> bool {
        let mut inside = self.inside.iter().flat_map(|(parts, _)| parts);
        inside.all(|part| part.count == Some((0, 0)) && !part.timed)
    }
}

fn sorted<'a>(names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut names: Vec<_> = names.map(str::to_owned).collect();
    names.sort();
    names
}

/// The matches of an invariant, read from its alarms. Each that is not certain must say why.
fn breaches(engine: &Engine, rule: &str, possible: bool) -> Matches {
    let alarms = engine.alarms();
    let messages = alarms.iter().filter(|alarm| alarm.rule == rule).map(|alarm| &alarm.message);
    let names = |message: &String| {
        let nodes = message.split_once(" at ").unwrap().1;
        let (nodes, why) = nodes.split_once(": ").unwrap_or((nodes, ""));
        assert_eq!(why.is_empty(), !message.contains("may be broken"), "{message}");
        let nodes =
            nodes.replace("this agent", "").replace("a stranger", "stranger").replace(['(', ',', ')'], "");
        sorted(nodes.split_whitespace().map(|path| path.rsplit('/').next().unwrap()))
    };
    messages.filter(|message| possible || !message.contains("may be broken")).map(names).collect()
}

/// Ends one of the doubts, or begins one.
fn doubt(random: &mut Random, doubts: &BTreeSet<Doubt>) -> (Doubt, bool) {
    let id = format!("n{}", random.random_range(0..12)).into();
    match (random.random_range(0..8), doubts.iter().choose(random)) {
        (0..4, Some(standing)) => (standing.clone(), false),
        (4, _) => (Doubt::Reading(id, "v".into()), true),
        (5, _) => (Doubt::Presence(id), true),
        _ => (Doubt::Place(id), true),
    }
}

/// An edit among a dozen ids, so that they come, go and come back. It may well be malformed.
fn edit(random: &mut Random, graph: &Graph, now: Timestamp) -> Edit {
    let [id, other] = [(); 2].map(|()| format!("n{}", random.random_range(0..12)));
    let parent = graph.find(&other).map(|_| other);
    match random.random_range(0..13) {
        _ if graph.find(&id).is_none() => {
            let spec = node(&id, CONTROLS.choose(random).unwrap(), &parent.unwrap_or_default());
            Edit::Add(spec.with("authorized", random.random_bool(0.5)))
        }
        0 => Edit::Remove { id },
        1..=5 => Edit::Move { id, parent },
        6 | 7 => Edit::set(id, "v", random.random_range(0..3)),
        8 => Edit::set(id, "until", now + SignedDuration::from_mins(random.random_range(1..20))),
        10 => Edit::set(id, "authorized", random.random_bool(0.5)),
        9 => Edit::Unlink { id, port: "net".into() },
        _ => linking(&id, ["l0", "l1"].choose(random).unwrap()),
    }
}

/// Returns how many comparisons had a certain match, how many had one that was only possible, and how many there were.
fn agree(seed: u64) -> [usize; 3] {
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
        .map(|(n, regions)| {
            format!(
                "invariant p{n} = never {0}; hold plain{n} = {0}; hold wary{n} = {0} even in doubt;\n",
                text(regions)
            )
        })
        .collect();
    let mut site = Site::with(&(DECLARED.to_owned() + &rules), &[]);
    let (mut doubts, mut trusted, mut tally) = (BTreeSet::new(), true, [0; 3]);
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
        if random.random_bool(0.3) {
            let (doubt, begins) = doubt(random, &doubts);
            let edits = [edit(random, site.engine.graph(), site.now)];
            if let Ok(outcome) = site.engine.observe(&edits, &[(doubt.clone(), begins)], site.now) {
                site.take(outcome);
                let _ = if begins { doubts.insert(doubt) } else { doubts.remove(&doubt) };
            }
        }
        if random.random_bool(if trusted { 0.03 } else { 0.2 }) {
            trusted = !trusted;
            site.call(|engine, now| engine.set_clock_trusted(trusted, now));
        }
        let (engine, now) = (&site.engine, trusted.then_some(site.now));
        let naive = Naive { graph: engine.graph(), now, doubts: &doubts, possible: false };
        for place in naive.graph.nodes().filter(|node| naive.graph.is_a(*node, "Place")) {
            let expected = naive.is_covered(place) || naive.has_doubt_below(Some(place));
            assert_eq!(naive.graph.prop(place, "doubt"), Some(&expected.into()), "seed {seed}, step {step}");
        }
        for (number, regions) in patterns.iter().enumerate() {
            let expected = [(naive, "plain"), (naive.opposite(), "wary")].map(|(naive, hold)| {
                let expected = naive.matches(regions);
                let context = || format!("seed {seed}, step {step}, {hold}: {}\n{doubts:?}", text(regions));
                assert_eq!(
                    breaches(engine, &format!("p{number}"), naive.possible),
                    expected,
                    "{}",
                    context()
                );
                assert_eq!(engine.holds(&format!("{hold}{number}")), !expected.is_empty(), "{}", context());
                expected
            });
            tally[0] += usize::from(!expected[0].is_empty());
            tally[1] += usize::from(expected[0] != expected[1]);
            tally[2] += 1;
        }
    }
    tally
}

fn agree_for(seeds: std::ops::Range<u64>) {
    let add = |all: [usize; 3], one: [usize; 3]| [0, 1, 2].map(|at| all[at] + one[at]);
    let [certain, possible, compared] = seeds.map(agree).fold([0; 3], add);
    assert!(certain * 8 > compared, "only {certain} of {compared} comparisons had a certain match");
    assert!(
        possible * 20 > compared,
        "only {possible} of {compared} comparisons had one that was just possible"
    );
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
