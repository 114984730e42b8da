//! Reads a test file. Every name is checked, since an expectation about a misspelt one could never fail.

use std::rc::Rc;

use bifrost_bigraph::Value;
use bifrost_rules::{Lifetime, RuleKind};
use bifrost_source::{Diagnostic, Diagnostics, Source};
use jiff::{Timestamp, civil};

use super::{Assignment, Claim, Node, Step, Story, Wait, words::Words};
use crate::site::{Layout, Unknown};

const STEPS: &[&str] = &["test", "start", "enter", "leave", "wait", "set", "sense", "cut", "heal", "expect"];
const CLAIMS: &[&str] = &["open", "shut", "holds", "effect", "prop", "match", "alarm", "refused"];
const MAX_FAULTS: usize = 100;

pub fn stories(source: &Source, layout: &Layout, faults: &mut Diagnostics) -> Vec<Story> {
    let lines = source.text.split_inclusive('\n').scan(0, |start, line| {
        *start += line.len();
        Some(Words::new(source, *start - line.len(), line))
    });
    let mut lines = lines.filter(|words| !words.is_done());
    if let Err(fault) = header(source, lines.next()) {
        faults.push(fault);
        return Vec::new();
    }
    let (mut stories, before) = (Vec::new(), faults.0.len());
    let wrong = lines
        .filter_map(|mut words| line(&mut words, layout, &mut stories).and_then(|()| words.finish()).err());
    faults.0.extend(wrong.take(MAX_FAULTS));
    if faults.0.len() == before {
        for story in stories.iter().filter(|story| story.steps.is_empty()) {
            faults
                .push(source.error(story.at.clone(), "this test has no step").help("add one, or remove it"));
        }
    }
    stories
}

fn header(source: &Source, first: Option<Words<'_>>) -> Result<(), Diagnostic> {
    let mut words = first.unwrap_or_else(|| Words::new(source, 0, ""));
    if !words.eat("format") {
        return Err(words.fault("this is not a test file", "a test file begins with the line `format 1`"));
    }
    words.eat("=");
    match words.word("a number")?.as_str() {
        "1" => words.finish(),
        other => Err(words.fault(
            format!("this release does not read format {other}"),
            "upgrade Bifröst, or write `format 1`",
        )),
    }
}

fn line(words: &mut Words<'_>, layout: &Layout, stories: &mut Vec<Story>) -> Result<(), Diagnostic> {
    let verb = words.one_of("step", STEPS)?;
    if verb == "test" {
        let name = words.rest("a name");
        stories.push(Story {
            name: name.clone().unwrap_or_default().into(),
            at: words.line.clone(),
            start: None,
            steps: Vec::new(),
        });
        return name.map(drop);
    }
    let story = stories
        .last_mut()
        .ok_or_else(|| words.fault("this step is in no test", "put `test NAME` above it"))?;
    let step = match verb.as_str() {
        "start" if story.start.is_some() || !story.steps.is_empty() => {
            return Err(
                words.fault("`start` must be a test's first step", "use `wait until` to move on in time")
            );
        }
        "start" => {
            let text = words.rest("a date and time")?;
            story.start = Some(instant(text, layout).ok_or_else(|| not_a_time(words))?);
            return Ok(());
        }
        "enter" => {
            let (people, placed) = people(words, layout)?;
            if !placed {
                return Err(words.missing("`at PLACE`"));
            }
            Step::Put(people, Some(words.name("a place", |word| layout.place(word))?.clone()))
        }
        "leave" => match people(words, layout)? {
            (people, false) => Step::Put(people, None),
            _ => return Err(words.fault("`leave` takes no place", "people leave from wherever they are")),
        },
        "wait" => Step::Wait(wait(words, layout)?),
        "set" => Step::Set(assignment(words, layout)?, Lifetime::Declared),
        "sense" => Step::Set(assignment(words, layout)?, Lifetime::Observed),
        "cut" | "heal" => {
            let inner = layout.agents_within(words.name("a place", |word| layout.place(word))?);
            if inner.is_empty() {
                return Err(
                    words.fault("there is no agent at or below this place", "name a place that has one")
                );
            }
            Step::Cut(inner, verb == "cut")
        }
        _ => expectation(words, layout)?,
    };
    story.steps.push((words.line.clone(), step));
    Ok(())
}

/// The people, and whether `at` follows them.
fn people(words: &mut Words<'_>, layout: &Layout) -> Result<(Vec<Rc<str>>, bool), Diagnostic> {
    let mut people = Vec::new();
    loop {
        people.push(words.name("a person", |word| layout.person(word))?);
        let placed = words.eat("at");
        if placed || words.is_done() {
            return Ok((people, placed));
        }
    }
}

fn wait(words: &mut Words<'_>, layout: &Layout) -> Result<Wait, Diagnostic> {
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
fn instant(text: &str, layout: &Layout) -> Option<Timestamp> {
    text.parse().ok().or_else(|| layout.instant(text.parse().ok()?).ok())
}

fn not_a_time(words: &Words<'_>) -> Diagnostic {
    words.fault("this is not a time", "write it like `2026-01-05 09:00`; `wait until` also takes `09:00`")
}

fn assignment(words: &mut Words<'_>, layout: &Layout) -> Result<Assignment, Diagnostic> {
    let node = words.name("a place, device or person", |word| match layout.node(word) {
        Ok(spot) => Ok(Node::Declared(spot.clone())),
        Err(unknown) => layout.person(word).map(Node::Person).map_err(|_| unknown),
    })?;
    let key = words.name("a property", |word| {
        let known = properties(layout);
        known.contains(&word).then(|| word.to_owned()).ok_or_else(|| Unknown::new("property", word, known))
    })?;
    if !words.eat("=") {
        return Err(words.missing("`= VALUE`"));
    }
    Ok(Assignment { node, key, value: Value::guess(words.rest("a value")?) })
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
        props.flat_map(|props| props.keys()).chain(&slice.vocabulary.properties)
    });
    let known: std::collections::BTreeSet<_> = declared.chain(used.map(String::as_str)).collect();
    known.into_iter().collect()
}

fn expectation(words: &mut Words<'_>, layout: &Layout) -> Result<Step, Diagnostic> {
    let affirmed = !words.eat("not");
    let kind = words.one_of("expectation", CLAIMS)?;
    let claim = match kind.as_str() {
        "open" | "shut" => {
            let names = |agent| layout.peerings(agent).map(|(_, outer)| outer.name.as_str()).collect();
            let (outer, agents) = named_at(words, layout, "peering", names)?;
            return Ok(Step::Expect(affirmed == (kind == "open"), Claim::Open { outer, agents }));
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
            let text = words.rest("a pattern")?;
            Claim::Match { agent, pattern: Source::new(&words.source.name, text) }
        }
        _ if !affirmed => {
            return Err(words.fault("`refused` takes no `not`", "a plain `set` fails if it is refused"));
        }
        _ if words.eat("set") => return assignment(words, layout).map(Step::Refused),
        _ => return Err(words.missing("`set`")),
    };
    Ok(Step::Expect(affirmed, claim))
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
