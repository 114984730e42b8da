//! What a verification does not show: the invariants that could never match, and all that was not explored.

use std::collections::BTreeSet;

use super::cast::MAX_KINDS;
use super::likeness::Census;
use super::stage::Stage;
use super::terms::{Bounds, Unmatched};

/// A list in a sentence names this many, and counts the rest.
const NAMED: usize = 3;

/// Those of the invariants that could match at no agent.
pub fn never_matched(census: &Census<'_>, invariants: &BTreeSet<String>) -> Vec<Unmatched> {
    let programs = &census.layout.programs;
    let unmatched = |invariant: &String| {
        let agents =
            (0..programs.len()).filter(|agent| programs[*agent].rules().any(|(name, _)| name == invariant));
        let reason = |agent: usize| {
            let survey = &census.surveys[agent];
            let visitors =
                survey.sizes(None).iter().map(|size| size.people).max().unwrap_or(0).clamp(1, 10_000);
            survey.never_matches(invariant, &census.graphs[agent], &census.people(agent, visitors))
        };
        // Agents come parents first, and a room's reason says more than its building's.
        let reason = agents.map(reason).collect::<Option<Vec<_>>>()?.pop()?;
        Some(Unmatched { invariant: invariant.clone(), reason })
    };
    invariants.iter().filter_map(unmatched).collect()
}

pub fn unexplored(census: &Census<'_>, stages: &[Stage<'_>], bounds: &Bounds, is_split: bool) -> Vec<String> {
    let (layout, mut lines) = (census.layout, Vec::new());
    let agents = || 0..layout.slices.len();
    let mut say = |applies: bool, line: String| lines.extend(applies.then_some(line));

    say(
        is_split,
        format!(
            "people of different kinds together: the rules tell more than {MAX_KINDS} kinds apart, so each was tried with only a few others"
        ),
    );
    let cast: BTreeSet<&str> =
        stages.iter().flat_map(|stage| stage.cast.people()).map(|(_, name)| &**name).collect();
    let listed = layout.slices.iter().flat_map(|slice| slice.people.keys()).map(String::as_str);
    let idle = BTreeSet::from_iter(listed.filter(|name| !cast.contains(name)));
    let why =
        if bounds.people.is_empty() { "no rule tells them from those who moved" } else { "not in --people" };
    say(!idle.is_empty(), format!("people: {} ({why})", list(&idle)));

    let visited: BTreeSet<&str> =
        stages.iter().flat_map(|stage| &stage.places).map(|place| &*place.path).collect();
    let places = layout.spots.iter().filter(|spot| spot.is_place).map(|spot| &*spot.path);
    let empty = BTreeSet::from_iter(places.filter(|path| !visited.contains(path)));
    let why = if bounds.places.is_empty() {
        "no rule can match there, or tell them from those searched"
    } else {
        "not in --places"
    };
    say(!empty.is_empty(), format!("places: {} ({why})", list(&empty)));

    let occupied =
        stages.iter().filter(|stage| stage.occupied < stage.places.len()).map(|stage| stage.occupied).min();
    say(
        occupied.is_some(),
        format!("people in more than {} of a search's places at once", occupied.unwrap_or(0)),
    );
    say(
        bounds.people.is_empty() && bounds.reduce,
        "more people than the rules' counts and tests can tell apart".into(),
    );
    say(bounds.steps.is_some(), format!("stories of more than {} steps", bounds.steps.unwrap_or(0)));
    say(
        agents().any(|agent| census.reads_clock(agent)),
        format!("dates more than {:#} after the start", bounds.horizon),
    );
    say(
        census.surveys.iter().any(|survey| survey.remembers()),
        "moves between deadlines, other than at each --tick".into(),
    );
    say(
        true,
        match bounds.faults {
            0 => "silent sources, cuts, restarts and untrusted clocks".into(),
            most => {
                format!("two cuts at once, more faults at once than {most}, and an agent that stays down")
            }
        },
    );
    let has_sources = layout.slices.iter().any(|slice| !slice.sources.running.is_empty());
    say(
        has_sources,
        "head counts, and people whom only a source has seen and a restart leaves unaccounted for".into(),
    );
    let members = layout.slices.iter().flat_map(|slice| &slice.outers).flat_map(|outer| &outer.members);
    let foreign =
        BTreeSet::from_iter(members.filter(|member| member.site.is_some()).map(|member| &*member.place));
    say(!foreign.is_empty(), format!("what goes on at other sites: {}", list(&foreign)));
    say(
        true,
        "edits, readings, discovered devices, new topologies, effects that fail, and views that arrive late"
            .into(),
    );
    lines
}

fn list(names: &BTreeSet<&str>) -> String {
    let first = names.iter().take(NAMED).copied().collect::<Vec<_>>().join(", ");
    match names.len().saturating_sub(NAMED) {
        0 => first,
        more => format!("{first} and {more} more"),
    }
}
