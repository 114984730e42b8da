//! `bifrost verify`: searches a site's reachable states, and says what was shown within which bounds.

use std::{io::Write, path::PathBuf};

use anyhow::Context;
use bifrost_policy::{Bounds, Finding, Search, Verification};
use bifrost_topology::Topology;
use jiff::{SignedDuration, civil};

const OVERFLOWED: &str = "Undecided: a search ran out of room. Give fewer --people or --places, bound --steps, \
                          or allow more --states.";
const TOO_MANY_KINDS: &str =
    "Undecided: the people are of too many kinds to try together. Name some with --people.";

#[derive(clap::Args)]
pub struct Call {
    /// The site's topology file.
    #[arg(default_value = "topology.toml")]
    topology: PathBuf,
    /// Who moves; a stranger's name begins with `visitor` [default: as many of each kind as the rules can count]
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    people: Vec<String>,
    /// Where they go [default: a search for each kind of agent and each `never`]
    #[arg(long, value_name = "PATH,..", value_delimiter = ',')]
    places: Vec<String>,
    /// The most steps in a story [default: until no state is new]
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// The most states in one search.
    #[arg(long, value_name = "N", default_value_t = Bounds::default().states)]
    states: usize,
    /// The local time at which stories start.
    #[arg(long, value_name = "TIME", default_value_t = Bounds::default().start)]
    start: civil::DateTime,
    /// How long stories last, where rules read the clock [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    horizon: Option<SignedDuration>,
    /// How often people may move between deadlines [default: 1h where rules read the clock and remember]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    tick: Option<SignedDuration>,
    /// Go on past a rewrite that an invariant refuses.
    #[arg(long)]
    allow_refusals: bool,
    /// The most silent sources, untrusted clocks and cuts at once. With 0, no agent restarts either.
    #[arg(long, value_name = "N", default_value_t = Bounds::default().faults)]
    faults: usize,
    /// Let nothing stand for its like: everyone goes everywhere, in one search.
    #[arg(long)]
    unreduced: bool,
    /// Save the story that breaks an invariant, for `bifrost test`.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(call: Call, json: bool) -> anyhow::Result<bool> {
    let bounds = Bounds {
        people: call.people,
        places: call.places,
        steps: call.steps,
        states: call.states,
        start: call.start,
        horizon: call.horizon.unwrap_or(Bounds::default().horizon),
        tick: call.tick,
        allow_refusals: call.allow_refusals,
        faults: call.faults,
        reduce: !call.unreduced,
    };
    let result = bifrost_policy::verify(&Topology::load(call.topology)?, &bounds)?;
    let text = if json { serde_json::to_string(&result)? } else { describe(&result).join("\n") };
    writeln!(std::io::stdout(), "{text}")?;
    if let Some((path, found)) = call.output.zip(result.counterexample) {
        // A slip of the name must not cost the user their own tests.
        std::fs::File::create_new(&path)
            .and_then(|mut file| file.write_all(found.story.as_bytes()))
            .with_context(|| format!("cannot save the story as a new file {}", path.display()))?;
    }
    Ok(result.finding == Finding::Holds)
}

fn duration(text: &str) -> Result<SignedDuration, String> {
    bifrost_source::duration(text)
        .filter(SignedDuration::is_positive)
        .ok_or_else(|| "write it like 90s, 1h30m or 2d".into())
}

fn describe(result: &Verification) -> Vec<String> {
    let Verification { bounds, searches, never_held, never_matched, unexplored, .. } = result;
    if let Some(found) = &result.counterexample {
        let story = found.story.trim_end().to_owned();
        let at = if found.agent.is_empty() { String::new() } else { format!(" at {}", found.agent) };
        let length =
            format!("The shortest story has {}; `bifrost test` replays it:\n", count(found.steps, "step"));
        return vec![format!("Broken{at}: {}", found.alarm), length, story];
    }
    let mut lines = vec![verdict(result)];
    lines.extend(
        never_matched
            .iter()
            .map(|it| format!("Not shown: `{}` could never match, as {}.", it.invariant, it.reason)),
    );
    if !never_held.is_empty() {
        lines.push(format!("Never held, so untried: {}.", never_held.join(", ")));
    }
    let tick = bounds.tick.map(|tick| format!(" and every {tick:#}")).unwrap_or_default();
    let span = match result.reads_clock {
        true => format!("{:#} from {}", bounds.horizon, bounds.start.strftime("%a %F %R")),
        false => "without end".into(),
    };
    lines.push(format!("  time    {span}; people move at the start, at each rule's deadlines{tick}"));
    lines.extend(searches.iter().flat_map(search));
    lines.push("Not explored:".into());
    lines.extend(unexplored.iter().map(|line| format!("  {line}")));
    lines
}

fn verdict(result: &Verification) -> String {
    let mut tried = result.invariants.clone();
    tried.retain(|name| result.never_matched.iter().all(|unmatched| unmatched.invariant != *name));
    match result.finding {
        Finding::Undecided if result.searches.iter().any(|search| search.overflowed) => OVERFLOWED.into(),
        Finding::Undecided => TOO_MANY_KINDS.into(),
        _ if result.invariants.is_empty() => {
            "There is no invariant to check. No rule loops within these bounds.".into()
        }
        _ if tried.is_empty() => format!(
            "No rule loops within these bounds, but nothing was shown of {}.",
            result.invariants.join(", ")
        ),
        _ => format!("Every invariant holds within these bounds: {}.", tried.join(", ")),
    }
}

fn search(search: &Search) -> Vec<String> {
    let reach = match search.exhaustive {
        true => "all that can be reached".into(),
        false => format!("every story of up to {}", count(search.steps, "step")),
    };
    let full = if search.overflowed { ", then out of room" } else { "" };
    let lists = [("places", &search.places), ("people", &search.people), ("faults", &search.faults)];
    let lists = lists.into_iter().filter(|(_, list)| !list.is_empty());
    let lines = lists.map(|(heading, list)| format!("  {heading}  {}", list.join(", ")));
    lines.chain([format!("          {}: {reach}{full}", count(search.states, "state"))]).collect()
}

fn count(n: usize, thing: &str) -> String {
    format!("{n} {thing}{}", if n == 1 { "" } else { "s" })
}
