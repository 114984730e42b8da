//! Reads what steps and expectations speak of: people, times, properties and claims.

use std::{collections::BTreeSet, rc::Rc};

use bifrost_bigraph::Value;
use bifrost_rules::RuleKind;
use bifrost_source::{Diagnostic, Source};
use bifrost_topology::view::net_id;
use jiff::{Timestamp, civil};

use super::steps::{Assignment, Claim, Expectation, Node, Step, Wait};
use super::words::Words;
use crate::layout::{Layout, Unknown};

const CLAIMS: &[&str] = &["open", "shut", "holds", "effect", "prop", "match", "alarm", "refused"];

/// The people, and whether `at` follows them.
pub fn people(words: &mut Words<'_>, layout: &Layout) -> Result<(Vec<Rc<str>>, bool), Diagnostic> {
    let mut people = Vec::new();
    loop {
        people.push(words.name("a person", |word| layout.person(word))?);
        let placed = words.eat("at");
        if placed || words.is_done() {
            return Ok((people, placed));
        }
    }
}

pub fn wait(words: &mut Words<'_>, layout: &Layout) -> Result<Wait, Diagnostic> {
    if words.eat("until") {
        let text = words.rest("a time")?;
        let of_day = || text.parse::<civil::Time>().ok().map(Wait::UntilNext);
        return instant(text, layout).map(Wait::Until).or_else(of_day).ok_or_else(|| not_a_time(words));
    }
    let span = bifrost_source::calendar_span(words.rest("a duration")?).filter(|span| !span.is_negative());
    span.map(Wait::For)
        .ok_or_else(|| words.fault("this is not a duration", "write it like `90s`, `1h 30m` or `2d`"))
}

/// A date and time, in the site's zone unless it gives an offset.
pub fn instant(text: &str, layout: &Layout) -> Option<Timestamp> {
    text.parse().ok().or_else(|| layout.instant(text.parse().ok()?).ok())
}

pub fn not_a_time(words: &Words<'_>) -> Diagnostic {
    words.fault("this is not a time", "write it like `2026-01-05 09:00`; `wait until` also takes `09:00`")
}

pub fn assignment(words: &mut Words<'_>, layout: &Layout) -> Result<Assignment, Diagnostic> {
    let node = node(words, layout)?;
    let key = words.name("a property", |word| {
        let known = properties(layout);
        known.contains(&word).then(|| word.to_owned()).ok_or_else(|| Unknown::new("property", word, known))
    })?;
    if !words.eat("=") {
        return Err(words.missing("`= VALUE`"));
    }
    let text = words.rest("a value")?;
    Ok(Assignment { node, key, value: Value::guess(text), text: text.to_owned() })
}

/// A place, a device, a person, or `PEERING [at AGENT]` for the properties that its members share.
fn node(words: &mut Words<'_>, layout: &Layout) -> Result<Node, Diagnostic> {
    let before = words.last.clone();
    let word = words.word("a place, device, person or peering")?;
    let Unknown(cause, remedy) = match (layout.node(&word), layout.person(&word)) {
        (Ok(spot), _) => return Ok(Node::Declared { agent: spot.agent, id: spot.id.clone() }),
        (_, Ok(person)) => return Ok(Node::Person(person)),
        (Err(unknown), _) => unknown,
    };
    if !(0..layout.slices.len()).any(|agent| peerings(layout, agent).contains(&word.as_str())) {
        return Err(words.fault(cause, remedy));
    }
    words.last = before;
    let (outer, members) = named_at(words, layout, "peering", |agent| peerings(layout, agent))?;
    Ok(Node::Declared { agent: members[0], id: net_id(&outer).into() })
}

fn peerings(layout: &Layout, agent: usize) -> Vec<&str> {
    layout.peerings(agent).map(|outer| outer.name.as_str()).collect()
}

fn properties(layout: &Layout) -> Vec<&str> {
    let declared = layout.programs.iter().map(|program| program.controls()).flat_map(|controls| {
        controls
            .iter()
            .flat_map(|control| controls.properties(control))
            .map(|prop| controls.key_name(prop.key))
    });
    let used = layout.slices.iter().flat_map(|slice| {
        let nodes = slice.graph.nodes.iter().map(|node| &node.props);
        let props = nodes.chain(slice.people.values().map(|person| &person.props));
        let props = props.chain(slice.outers.iter().map(|outer| &outer.props));
        props.flat_map(|props| props.keys()).chain(&slice.vocabulary.properties)
    });
    let known: BTreeSet<_> = declared.chain(used.map(String::as_str)).collect();
    known.into_iter().collect()
}

pub fn expectation(words: &mut Words<'_>, layout: &Layout) -> Result<Step, Diagnostic> {
    let affirmed = !words.eat("not");
    let kind = words.one_of("expectation", CLAIMS)?;
    let claim = match kind.as_str() {
        "open" | "shut" => {
            let (outer, agents) = named_at(words, layout, "peering", |agent| peerings(layout, agent))?;
            let to = words.eat("to").then(|| pattern(words)).transpose()?;
            let (affirmed, claim) = (affirmed == (kind == "open"), Claim::Open { outer, agents, to });
            return Ok(Step::Expect(Expectation { affirmed, claim }));
        }
        "holds" => {
            let holds = |agent: usize| {
                layout.programs[agent].rules().filter(|(_, kind)| *kind != RuleKind::Invariant)
            };
            let (rule, agents) = named_at(words, layout, "`hold` or `react` rule", |agent| {
                holds(agent).map(|(name, _)| name).collect()
            })?;
            Claim::Holds { rule, agents }
        }
        "alarm" => {
            // Views that never settle raise an alarm in the name of their outer name.
            let outers = |agent: usize| layout.slices[agent].outers.iter().map(|outer| outer.name.as_str());
            let names = |agent: usize| {
                layout.programs[agent].rules().map(|(name, _)| name).chain(outers(agent)).collect()
            };
            let (rule, agents) = named_at(words, layout, "rule", names)?;
            Claim::Alarm { rule, agents }
        }
        "effect" => effect(words, layout)?,
        "prop" => Claim::Prop(assignment(words, layout)?),
        "match" => {
            let agent = words.name("an agent's place", |word| layout.agent(word))?;
            Claim::Match { agent, pattern: pattern(words)? }
        }
        _ if !affirmed => {
            return Err(words.fault("`refused` takes no `not`", "a plain `set` fails if it is refused"));
        }
        _ if words.eat("set") => return assignment(words, layout).map(Step::Refused),
        _ => return Err(words.missing("`set`")),
    };
    Ok(Step::Expect(Expectation { affirmed, claim }))
}

fn pattern(words: &mut Words<'_>) -> Result<Source, Diagnostic> {
    Ok(Source::new(&words.source.name, words.rest("a pattern")?))
}

/// `NAME [at AGENT]`: the name, and the agents meant.
fn named_at<'a>(
    words: &mut Words<'_>,
    layout: &Layout,
    what: &str,
    names: impl Fn(usize) -> Vec<&'a str>,
) -> Result<(String, Vec<usize>), Diagnostic> {
    let mut known: Vec<_> = (0..layout.slices.len()).flat_map(&names).collect();
    known.sort_unstable();
    known.dedup();
    let name = words.one_of(what, &known)?;
    let agents: Vec<_> =
        (0..layout.slices.len()).filter(|agent| names(*agent).contains(&name.as_str())).collect();
    if !words.eat("at") {
        return Ok((name, agents));
    }
    let agent = words.name("an agent's place", |word| layout.agent(word))?;
    if !agents.contains(&agent) {
        let elsewhere = agents.first().map_or("", |agent| &layout.slices[*agent].place);
        return Err(words.fault(format!("this agent has no {what} `{name}`"), format!("`{elsewhere}` has")));
    }
    Ok((name, vec![agent]))
}

fn effect(words: &mut Words<'_>, layout: &Layout) -> Result<Claim, Diagnostic> {
    let kind = words.one_of("effect", &bifrost_rules::Action::NAMES)?;
    let subject = words.word("its name")?;
    let mut files = layout.slices.iter().flat_map(|slice| &slice.rules);
    let written = [format!("`{subject}`"), format!("\"{subject}\"")];
    if !files.any(|file| file.text.contains(&kind) && written.iter().any(|name| file.text.contains(name))) {
        return Err(words.fault(format!("no rule has `{kind}` of `{subject}`"), "spell it as the rule does"));
    }
    let place =
        words.eat("at").then(|| words.name("a place", |word| layout.place(word)).cloned()).transpose()?;
    Ok(Claim::Effect { kind, subject, place })
}
