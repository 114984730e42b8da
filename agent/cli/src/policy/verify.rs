//! `bifrost verify`: searches a site's reachable states, and says what was shown within which bounds.

use std::{io::Write, path::PathBuf};

use anyhow::Context;
use bifrost_policy::{Bounds, Finding, Search, Verification};
use bifrost_topology::Topology;
use jiff::{SignedDuration, civil};

#[derive(clap::Args)]
pub struct Call {
    /// The site's topology file.
    #[arg(default_value = "topology.toml")]
    topology: PathBuf,
    /// Who moves; a stranger's name begins with `visitor` [default: four people and a visitor]
    #[arg(long, value_name = "NAME,..", value_delimiter = ',')]
    people: Vec<String>,
    /// Where they go [default: a search around each peering and each agent]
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
    /// How often people may move between deadlines [default: 1h where rules read the clock]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    tick: Option<SignedDuration>,
    /// Go on past a rewrite that an invariant refuses.
    #[arg(long)]
    allow_refusals: bool,
    /// Save the story that breaks an invariant, for `bifrost test`.
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(call: Call, json: bool) -> anyhow::Result<bool> {
    let Call { topology, people, places, steps, states, start, horizon, tick, allow_refusals, output } = call;
    let horizon = horizon.unwrap_or(Bounds::default().horizon);
    let bounds = Bounds { people, places, steps, states, start, horizon, tick, allow_refusals };
    let result = bifrost_policy::verify(&Topology::load(topology)?, &bounds)?;
    let text = if json { serde_json::to_string(&result)? } else { describe(&result).join("\n") };
    writeln!(std::io::stdout(), "{text}")?;
    if let Some((path, found)) = output.zip(result.counterexample) {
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
    let Verification { bounds, invariants, searches, never_held, .. } = result;
    if let Some(found) = &result.counterexample {
        let story = found.story.trim_end().to_owned();
        let (agent, alarm) = (&found.agent, &found.alarm);
        let length =
            format!("The shortest story has {}; `bifrost test` replays it:\n", count(found.steps, "step"));
        return vec![format!("Broken at {agent}: {alarm}"), length, story];
    }
    let mut lines = vec![match (result.finding, &invariants[..]) {
        (Finding::Undecided, _) => {
            "Undecided: a search ran out of room. Give fewer --people or --places, bound \
                                    --steps, or allow more --states."
                .into()
        }
        (_, []) => "There is no invariant to check. No rule loops within these bounds.".into(),
        _ => format!("Every invariant holds within these bounds: {}.", invariants.join(", ")),
    }];
    let tick = bounds.tick.map(|tick| format!(" and every {tick:#}")).unwrap_or_default();
    let span = match result.reads_clock {
        true => format!("{:#} from {}", bounds.horizon, bounds.start.strftime("%a %F %R")),
        false => "without end".into(),
    };
    lines.push(format!("  people  {}", bounds.people.join(", ")));
    lines.push(format!("  time    {span}; people move at the start, at each rule's deadlines{tick}"));
    lines.extend(searches.iter().map(search));
    if !never_held.is_empty() {
        lines.push(format!(
            "Never held, so untried: {}. More --people or other --places may help.",
            never_held.join(", ")
        ));
    }
    lines
}

fn search(search: &Search) -> String {
    let reach = match search.exhaustive {
        true => "all that can be reached".into(),
        false => format!("every story of up to {}", count(search.steps, "step")),
    };
    let full = if search.overflowed { ", then out of room" } else { "" };
    format!(
        "  places  {}\n          {}: {reach}{full}",
        search.places.join(", "),
        count(search.states, "state")
    )
}

fn count(n: usize, thing: &str) -> String {
    format!("{n} {thing}{}", if n == 1 { "" } else { "s" })
}
