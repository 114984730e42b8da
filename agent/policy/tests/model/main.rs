//! A reference model runs beside five real cores, through seeded random steps, and they must agree after each.
//!
//! A failure prints the fewest steps that it could find which still fail. `BIFROST_MODEL_SEED` runs one seed.

mod expected;
mod observed;
mod reference;
mod steps;
mod topology;

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use bifrost_core::Output;
use bifrost_policy::VirtualSite;
use bifrost_policy::story::Fault;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::expected::Facts;
use self::observed::Observed;
use self::reference::Reference;
use self::steps::{Event, Step};
use self::topology::{A, ANNEX, CHANGES, PLACES, START, Version};

/// Runs that never come to each of these would show too little.
const COMMON: &[&str] = &[
    "opens av to",
    "opens desk to",
    "runs notes",
    "names phone",
    "calls /company",
    "calls /lock",
    "doubts hq/annex/vault",
];
/// The same, for the long run.
const RARE: &[&str] = &[
    "opens av to 10.3.0.250",
    "opens av to 10.1.",
    "opens desk for",
    "names display.vault",
    "names tablet",
    "calls /clear",
    "doubts ada",
    "doubts `authorized`",
    "lists ada in hq/floor/b, authorised Some(false)",
    "lists kay in hq/floor/a, authorised Some(false)",
    "label=no",
    "sees bob",
];

#[test]
fn the_cores_agree_with_the_reference() {
    agree(0..4, 400, COMMON);
}

#[test]
#[ignore = "slow: 24,000 steps"]
fn the_cores_agree_with_the_reference_at_length() {
    agree(100..160, 400, RARE);
}

#[test]
fn a_seed_reproduces_every_output() {
    let digest = |seed| Run::random(seed, 60).digest.finish();
    assert_eq!(digest(1), digest(1));
    assert_ne!(digest(1), digest(2));
}

#[test]
fn a_restart_does_not_undo_the_return_of_someone_barred() {
    let enter = |at| Step::At(at, Event::Enter { person: "mal", in_vault: false, by_source: true });
    let cut = |stands| Step::Fault(Fault::Cut(PLACES[ANNEX].to_owned()), stands);
    let mut run = Run::start(Version::default());
    for step in
        [enter(ANNEX), cut(true), enter(A), Step::Wait(61), enter(ANNEX), Step::Restart(ANNEX), cut(false)]
    {
        run.take(&step).unwrap_or_else(|failure| panic!("{step:?}: {failure}"));
    }
    assert!(run.twins.agree().is_ok_and(|facts| facts.contains("has mal in hq/annex")));
}

fn agree(seeds: Range<u64>, steps: usize, must_see: &[&str]) {
    if let Ok(seed) = std::env::var("BIFROST_MODEL_SEED") {
        return drop(Run::random(seed.parse().expect("a whole number"), steps));
    }
    let seen = BTreeSet::from_iter(seeds.flat_map(|seed| Run::random(seed, steps).seen));
    let missed = Vec::from_iter(must_see.iter().filter(|words| !seen.iter().any(|it| it.contains(*words))));
    assert!(missed.is_empty(), "no run came to {missed:?}");
}

/// The cores, the sum of their outputs, and the reference.
#[derive(Clone)]
struct Twins {
    site: VirtualSite,
    observed: Vec<Observed>,
    reference: Reference,
}

struct Run {
    twins: Twins,
    /// Of every output so far.
    digest: DefaultHasher,
    /// Every fact that has been agreed on.
    seen: Facts,
}

impl Run {
    fn random(seed: u64, length: usize) -> Self {
        let mut chance = ChaCha8Rng::seed_from_u64(seed);
        let changes = Vec::from_iter(CHANGES.into_iter().filter(|_| chance.random_bool(0.4)));
        let version = changes.iter().copied().fold(Version::default(), Version::toggled);
        let (mut run, mut steps) = (Self::start(version), Vec::new());
        while steps.len() < length {
            let step = Step::random(&mut chance, &run.twins.reference);
            if !step.is_possible(&run.twins.reference) {
                continue;
            }
            steps.push(step.clone());
            if let Err(failure) = run.take(&step) {
                let (steps, failure) = shrink(version, steps, failure);
                let steps = String::from_iter(steps.iter().map(|step| format!("  {step:?}\n")));
                panic!("seed {seed}, with {changes:?} and the agents {PLACES:?}:\n{steps}{failure}");
            }
        }
        run
    }

    fn start(version: Version) -> Self {
        let site = VirtualSite::start_recording(version.layout(), START).expect("the cores start");
        let observed = vec![Observed::default(); PLACES.len()];
        let twins = Twins { site, observed, reference: Reference::new(version) };
        let mut run = Self { twins, digest: DefaultHasher::new(), seen: Facts::new() };
        run.take(&Step::Wait(0)).unwrap_or_else(|failure| panic!("at the start: {failure}"));
        run
    }

    fn take(&mut self, step: &Step) -> Result<(), String> {
        let before = Vec::from_iter(self.twins.observed.iter().map(Observed::other_records));
        self.twins.take(step, &mut self.digest)?;
        self.seen.extend(self.twins.agree()?);
        // These records are judged by what a core makes of them, in a copy of the site that is then thrown away.
        for at in (0..PLACES.len()).filter(|at| self.twins.observed[*at].other_records() != before[*at]) {
            let mut copy = self.twins.clone();
            let restarted =
                copy.take(&Step::Restart(at), &mut DefaultHasher::new()).and_then(|()| copy.agree());
            restarted.map_err(|failure| format!("if {} were to restart now: {failure}", PLACES[at]))?;
        }
        Ok(())
    }
}

impl Twins {
    fn take(&mut self, step: &Step, digest: &mut DefaultHasher) -> Result<(), String> {
        self.reference.take(step);
        step.play(&mut self.site, &self.reference).map_err(|failure| failure.cause)?;
        for (at, observed) in self.observed.iter_mut().enumerate() {
            if matches!(step, Step::Restart(it) if *it == at)
                || matches!(step, Step::Fault(Fault::Down(it), false) if it == PLACES[at])
            {
                observed.restart();
            }
        }
        let is_request = matches!(step, Step::At(_, Event::Authorize(..) | Event::Expire(..)));
        for (at, outputs) in self.site.take_outputs() {
            // A slice names the folder that it was loaded from.
            let others = outputs.iter().filter(|output| !matches!(output, Output::Configure(_)));
            others.for_each(|output| (at, format!("{output:?}")).hash(digest));
            self.observed[at].take(outputs, is_request).map_err(|fault| format!("{} {fault}", PLACES[at]))?;
        }
        Ok(())
    }

    /// All the facts, or how the two sides differ.
    fn agree(&self) -> Result<Facts, String> {
        let (mut all, mut differences) = (Facts::new(), String::new());
        for (at, core) in (0..PLACES.len()).filter_map(|at| Some((at, self.site.core(at)?))) {
            let (place, expected, found) =
                (PLACES[at], self.reference.facts(at), self.observed[at].facts(core));
            differences.extend(expected.difference(&found).map(|it| format!("\n  reference: {place} {it}")));
            differences.extend(found.difference(&expected).map(|it| format!("\n  core:      {place} {it}")));
            all.extend(found);
        }
        if differences.is_empty() { Ok(all) } else { Err(format!("they differ{differences}")) }
    }
}

/// Leaves out ever shorter stretches of a failing run, for as long as it still fails.
fn shrink(version: Version, mut steps: Vec<Step>, mut failure: String) -> (Vec<Step>, String) {
    let mut stretch = steps.len();
    while stretch > 1 {
        stretch = stretch.div_ceil(2);
        for start in (0..steps.len()).step_by(stretch).rev() {
            let (mut run, mut shorter) = (Run::start(version), Vec::new());
            for step in steps.iter().take(start).chain(steps.iter().skip(start + stretch)) {
                if step.is_possible(&run.twins.reference) {
                    shorter.push(step.clone());
                    if let Err(other) = run.take(step) {
                        (steps, failure) = (shorter, other);
                        break;
                    }
                }
            }
        }
    }
    (steps, failure)
}
