//! Judges an expectation, and says what was found instead.

use std::{collections::BTreeMap, ops::ControlFlow, rc::Rc};

use bifrost_bigraph::Value;
use bifrost_rules::{Action, Effect};
use bifrost_source::Source;
use bifrost_topology::Person;

use super::site::{Failure, Site};
use super::steps::{Assignment, Claim, Expectation, Node};
use crate::layout::Spot;

/// The most lines that explain a failure.
const MAX_FOUND: usize = 12;

/// Whether a claim is true, and the facts that it rests on.
type Judgement = Result<(bool, Vec<String>), Failure>;

pub struct Judge<'a, S> {
    pub site: &'a mut S,
    /// The agent at which each person last entered.
    pub entered: &'a BTreeMap<Rc<str>, usize>,
}

impl<S: Site> Judge<'_, S> {
    pub fn meets(&mut self, Expectation { affirmed, claim }: &Expectation) -> Result<bool, Failure> {
        Ok(self.claim(claim)?.0 == *affirmed)
    }

    pub fn expect(&mut self, Expectation { affirmed, claim }: &Expectation) -> Result<(), Failure> {
        let (truth, mut found) = self.claim(claim)?;
        if truth == *affirmed {
            return Ok(());
        }
        let (subject, [yes, no]) = match claim {
            Claim::Open { outer, to: None, .. } => (format!("`{outer}`"), ["is open", "is shut"]),
            Claim::Open { outer, .. } => {
                (format!("`{outer}`"), ["is open to such a member", "is open to no such member"])
            }
            Claim::Holds { rule, .. } => (format!("`{rule}`"), ["holds", "does not hold"]),
            Claim::Alarm { rule, .. } => (format!("`{rule}`"), ["raised an alarm", "raised no alarm"]),
            Claim::Effect { kind, subject, .. } => {
                (format!("`{kind}` of `{subject}`"), ["is wanted", "is not wanted"])
            }
            Claim::Prop(Assignment { key, .. }) => {
                (format!("`{key}`"), ["has that value", "does not have that value"])
            }
            Claim::Match { .. } => ("the pattern".into(), ["matches", "does not match"]),
        };
        found.truncate(MAX_FOUND);
        Err(Failure { cause: format!("{subject} {}", if truth { yes } else { no }), found })
    }

    /// The agent that has a node now, and the node's id.
    pub fn find(&mut self, node: &Node) -> Result<(usize, String), Failure> {
        match node {
            Node::Declared { agent, id } => Ok((*agent, id.to_string())),
            Node::Person(name) => {
                let id = Person::id(name);
                let agent =
                    self.entered.get(name).map_or_else(|| self.holder(&id), |agent| Ok(Some(*agent)))?;
                Ok((agent.ok_or_else(|| format!("`{name}` has not entered"))?, id))
            }
        }
    }

    /// The first agent whose graph has a node with this id.
    pub fn holder(&mut self, id: &str) -> Result<Option<usize>, Failure> {
        for agent in self.site.running() {
            if self.site.graph(agent)?.find(id).is_some() {
                return Ok(Some(agent));
            }
        }
        Ok(None)
    }

    fn claim(&mut self, claim: &Claim) -> Judgement {
        match claim {
            Claim::Open { outer, agents, to } => self.open(outer, agents, to.as_ref()),
            Claim::Holds { rule, agents } => {
                self.at_any(agents, |site, agent| site.why(agent, rule).map(|why| (why.holds, why.reasons)))
            }
            // An alarm counts if it stands, or if the last step raised it for a moment.
            Claim::Alarm { rule, agents } => self.at_any(agents, |site, agent| {
                let mut alarms = site.alarms(agent)?;
                alarms.extend(
                    site.raised()?.iter().filter(|(at, _)| *at == agent).map(|(_, alarm)| alarm.clone()),
                );
                alarms.retain(|alarm| alarm.rule == *rule);
                alarms.sort();
                alarms.dedup();
                Ok((!alarms.is_empty(), alarms.into_iter().map(|alarm| alarm.message).collect()))
            }),
            Claim::Effect { kind, subject, place } => self.effect(kind, subject, place.as_ref()),
            Claim::Prop(assignment) => self.prop(assignment),
            Claim::Match { agent, pattern } => search(self.site, *agent, pattern),
        }
    }

    /// Nothing is true at an agent that is not running.
    fn at_any(&mut self, agents: &[usize], mut judge: impl FnMut(&mut S, usize) -> Judgement) -> Judgement {
        let (mut truth, mut found) = (false, Vec::new());
        for agent in self.site.running().into_iter().filter(|agent| agents.contains(agent)) {
            let (here, facts) = judge(self.site, agent)?;
            truth |= here;
            let place = &self.site.layout().slices[agent].place;
            found.extend(facts.iter().map(|fact| format!("at {place}: {fact}")));
        }
        Ok((truth, found))
    }

    fn open(&mut self, outer: &str, agents: &[usize], to: Option<&Source>) -> Judgement {
        let layout = self.site.layout().clone();
        let (truth, mut found) = self.at_any(agents, |site, agent| {
            let mut found = Vec::new();
            for member in site.open_to(agent, outer)? {
                // The graph of a member at another site is out of sight, so no pattern matches in it.
                let fits = match (to, layout.agent_at(&member)) {
                    (Some(pattern), Some(far)) => search(site, far, pattern)?.0,
                    (pattern, _) => pattern.is_none(),
                };
                found.extend(fits.then(|| format!("it leads to {member}")));
            }
            Ok((!found.is_empty(), found))
        })?;
        for agent in
            self.site.running().into_iter().filter(|agent| layout.slices[*agent].outer(outer).is_some())
        {
            let slice = &layout.slices[agent];
            let asks = |effect: &Effect| {
                matches!(&effect.action, Action::OpenAperture { outer: name, .. } if name == outer)
                    && effect.place == slice.node
            };
            let wants =
                if self.site.effects(agent)?.iter().any(asks) { "wants it" } else { "does not want it" };
            found.push(format!("{} {wants}", slice.place));
        }
        Ok((truth, found))
    }

    fn effect(&mut self, kind: &str, subject: &str, place: Option<&Spot>) -> Judgement {
        let mut wanted = Vec::new();
        for agent in self.site.running() {
            wanted.extend(self.site.effects(agent)?);
        }
        let truth = wanted.iter().any(|effect| {
            (effect.action.name(), effect.action.subject()) == (kind, subject)
                && place.is_none_or(|place| *effect.place == *place.id)
        });
        Ok((truth, wanted.iter().map(|effect| format!("wanted: {effect}")).collect()))
    }

    fn prop(&mut self, Assignment { node, key, value, .. }: &Assignment) -> Judgement {
        let (agent, id) = self.find(node)?;
        let graph = self.site.graph(agent)?;
        let node = graph.find(&id).ok_or_else(|| format!("`{id}` is no longer in the graph"))?;
        let Some(actual) = graph.prop(node, key) else {
            return Ok((false, vec![format!("`{id}` has no `{key}`")]));
        };
        let expected =
            value.coerce(actual.ty()).or_else(|| actual.as_f64().and(value.as_f64()).map(Value::Float));
        let expected =
            expected.ok_or_else(|| format!("`{key}` is {}, so it could never be {value}", actual.ty()))?;
        Ok((actual.compare(&expected).is_some_and(|order| order.is_eq()), vec![format!("it is {actual}")]))
    }
}

fn search(site: &mut impl Site, agent: usize, pattern: &Source) -> Judgement {
    let (now, layout) = (site.now(), site.layout().clone());
    let graph = site.graph(agent)?;
    let pattern = layout.pattern(pattern, &graph).map_err(|faults| {
        let lines = faults.0.into_iter().flat_map(|fault| [Some(fault.message), fault.help]);
        Failure { cause: "the pattern is wrong".into(), found: lines.flatten().collect() }
    })?;
    let mut found = Vec::new();
    pattern.search(&graph, now, |nodes| {
        let ids: Vec<_> = nodes.iter().map(|node| graph.id(*node)).collect();
        found.push(format!("found: {}", ids.join(", ")));
        ControlFlow::Break(())
    })?;
    Ok((!found.is_empty(), found))
}
