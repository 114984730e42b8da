//! A breadth-first search of the states that a site can reach as people move, time passes and things fail.

mod cast;
mod explore;
mod likeness;
mod limits;
mod moves;
mod stage;
mod tell;
mod terms;

use std::{collections::BTreeSet, rc::Rc};

use bifrost_rules::RuleKind;
use bifrost_source::{Diagnostic, Diagnostics};
use bifrost_topology::Topology;
use jiff::SignedDuration;

use self::cast::Call;
use self::explore::{Explorer, Stop};
use self::likeness::Census;
use self::moves::Moves;
use self::stage::Stage;
pub use self::terms::{Bounds, Counterexample, Finding, Search, Unmatched, Verification};
use crate::layout::{Layout, Unknown};
use crate::site::VirtualSite;
use crate::story::{Failure, Fault, Never, Player, Reader, files_beside};

/// Shows that no story within the bounds breaks an invariant or a `never`, or stops a rule. Or else it finds the
/// shortest that does.
pub fn verify(topology: &Topology, bounds: &Bounds) -> Result<Verification, Diagnostics> {
    if bounds.tick.is_some_and(|tick| !tick.is_positive()) || bounds.horizon.is_negative() {
        return Err(wrong(Unknown("time must pass forwards".into(), "give a positive duration".into())));
    }
    let layout = Rc::new(Layout::new(topology)?);
    let files = Reader { layout: layout.clone(), hosts: None }.tests(&files_beside(topology)?)?;
    let mut nevers: Vec<_> = files.into_iter().flat_map(|file| file.nevers).collect();
    // A story that `verify` saved repeats the `never` that it breaks.
    let mut met = BTreeSet::new();
    nevers.retain(|never| met.insert(never.text.clone()));
    let census = Census::new(&layout)?;
    let (stages, is_split) = stages(&census, bounds, &nevers)?;

    let rules = |wanted: RuleKind| -> BTreeSet<String> {
        let rules = layout.programs.iter().flat_map(|program| program.rules());
        rules.filter(|(_, kind)| *kind == wanted).map(|(name, _)| name.to_owned()).collect()
    };
    let (mut searches, mut never_held) = (Vec::new(), rules(RuleKind::Hold));
    let (mut counterexample, mut used) = (None::<Counterexample>, bounds.clone());
    for stage in &stages {
        // Once there is a story, only a shorter one is of interest.
        let steps = match &counterexample {
            Some(found) if found.steps == 0 => break,
            Some(found) => Some(found.steps - 1),
            None => bounds.steps,
        };
        let moves = moves(&census, stage, bounds);
        // Without memory, any arrangement can be had at any deadline, so the moments between add nothing.
        let hourly = moves.reads_clock && (moves.remembers || !bounds.reduce);
        let tick = bounds.tick.or(hourly.then_some(SignedDuration::from_hours(1)));
        used.tick = used.tick.or(tick);
        let bounds = Bounds { steps, tick, ..bounds.clone() };
        let (search, found) = search(&layout, &census, &moves, &bounds, &mut never_held)?;
        searches.push(search);
        counterexample = found.or(counterexample);
    }
    used.people =
        BTreeSet::from_iter(searches.iter().flat_map(|search| search.people.clone())).into_iter().collect();
    let finding = match counterexample {
        Some(_) => Finding::Broken,
        None if is_split || searches.iter().any(|search| search.overflowed) => Finding::Undecided,
        None => Finding::Holds,
    };
    let invariants = rules(RuleKind::Invariant);
    Ok(Verification {
        finding,
        never_matched: limits::never_matched(&census, &invariants),
        unexplored: limits::unexplored(&census, &stages, bounds, is_split),
        invariants: invariants
            .into_iter()
            .chain(nevers.iter().map(|it| format!("never {}", it.name)))
            .collect(),
        reads_clock: (0..layout.slices.len()).any(|agent| census.reads_clock(agent)),
        never_held: never_held.into_iter().collect(),
        bounds: used,
        searches,
        counterexample,
    })
}

/// The searches, each with its cast, and whether some cast had to be split.
fn stages<'a>(
    census: &Census<'a>,
    bounds: &Bounds,
    nevers: &'a [Never],
) -> Result<(Vec<Stage<'a>>, bool), Diagnostics> {
    let layout = census.layout;
    let people = bounds.people.iter().map(|name| layout.person(name)).collect::<Result<BTreeSet<_>, _>>();
    let places = bounds.places.iter().map(|name| layout.place(name).map(|spot| &spot.id));
    let (mut people, named) = (people.map_err(wrong)?, places.collect::<Result<Vec<_>, _>>().map_err(wrong)?);
    let planned = if named.is_empty() && bounds.reduce {
        Stage::plan(census, nevers)?
    } else {
        let places = layout
            .spots
            .iter()
            .filter(|spot| spot.is_place && (named.is_empty() || named.contains(&&spot.id)));
        vec![Stage::whole(census, places.collect(), nevers)?]
    };
    if people.is_empty() && !bounds.reduce {
        let listed = layout.slices.iter().flat_map(|slice| slice.people.keys()).map(String::as_str);
        people.extend(listed.chain(["visitor", "visitor-2"]).map(Rc::from));
    }
    let (people, mut stages, mut is_split) = (Vec::from_iter(people), Vec::new(), false);
    for stage in planned {
        let surveys = stage.surveys(census).collect();
        let call = Call {
            census,
            places: &stage.places,
            passive: &stage.passive,
            surveys,
            onlookers: &stage.onlookers,
        };
        let casts = if people.is_empty() {
            call.sized(stage.occupied, stage.width).split()
        } else {
            vec![call.named(&people)]
        };
        is_split |= casts.len() > 1;
        stages.extend(casts.into_iter().map(|cast| Stage { cast, ..stage.clone() }));
    }
    Ok((stages, is_split))
}

fn moves<'a>(census: &Census<'_>, stage: &'a Stage<'a>, bounds: &Bounds) -> Moves<'a> {
    let surveys =
        || stage.watched.iter().map(|agent| &census.surveys[*agent]).chain(&stage.onlookers.surveys);
    Moves {
        stage,
        faults: if bounds.faults > 0 { stage.faults(census) } else { Vec::new() },
        most_faults: bounds.faults,
        reduces: bounds.reduce,
        is_anonymous: bounds.reduce && surveys().all(|survey| survey.is_anonymous()),
        remembers: surveys().any(|survey| survey.remembers()),
        reads_clock: stage.watched.iter().any(|agent| census.reads_clock(*agent))
            || surveys().any(|it| it.reads_clock()),
        written: BTreeSet::from_iter(surveys().flat_map(|survey| survey.written()).chain(["authorized"]))
            .into_iter()
            .map(Into::into)
            .collect(),
    }
}

fn search(
    layout: &Rc<Layout>,
    census: &Census<'_>,
    moves: &Moves<'_>,
    bounds: &Bounds,
    never_held: &mut BTreeSet<String>,
) -> Result<(Search, Option<Counterexample>), Diagnostics> {
    let stage = moves.stage;
    let faults = moves.faults.iter().filter_map(|fault| match fault {
        Fault::Cut(path) => Some(format!("cut {path}")),
        Fault::Silent(source) => Some(format!("silence {source}")),
        Fault::Untrusted(path) => Some(format!("clock untrusted at {path}")),
        Fault::Down(_) => None,
    });
    let restarted = stage.actors.iter().filter(|_| bounds.faults > 0);
    let mut search = Search {
        places: stage.places.iter().map(|place| place.path.clone()).collect(),
        people: stage.cast.people().map(|(_, name)| name.to_string()).collect(),
        occupied: stage.occupied.min(stage.places.len()),
        faults: faults
            .chain(restarted.map(|agent| format!("restart {}", layout.slices[*agent].place)))
            .collect(),
        states: 0,
        steps: 0,
        exhaustive: false,
        overflowed: false,
    };
    let now = layout.instant(bounds.start).map_err(|error| Diagnostic::in_file("the start", error))?;
    let start = VirtualSite::start_some(layout.clone(), now, stage.running(census)).map_err(failed)?;
    match Explorer::run(moves, bounds, never_held, Player::new(start), &mut search) {
        Ok(()) => Ok((search, None)),
        Err(Stop::Full) => Ok((Search { overflowed: true, ..search }, None)),
        Err(Stop::Failed(failure)) => Err(failed(failure)),
        Err(Stop::Found(story)) => {
            let whole = Player::new(VirtualSite::start(layout.clone(), now).map_err(failed)?);
            let found =
                tell::tell(whole, &story, bounds, &stage.nevers).map_err(|Failure { cause, .. }| {
                    Diagnostic::in_file(
                        "the search",
                        format!("a story that it found does not replay: {cause}"),
                    )
                    .help("this is a fault in Bifröst; please report it with the topology and its rules")
                })?;
            Ok((search, Some(found)))
        }
    }
}

fn wrong(Unknown(cause, remedy): Unknown) -> Diagnostics {
    Diagnostic::in_file("the bounds", cause).help(remedy).into()
}

fn failed(Failure { cause, found }: Failure) -> Diagnostics {
    Diagnostic::in_file("the search", [vec![cause], found].concat().join(": ")).into()
}
