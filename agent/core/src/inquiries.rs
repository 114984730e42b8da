//! What the core says of itself: its graph, its doubts, who is where, and why.

use std::collections::BTreeMap;

use anyhow::Result;
use bifrost_bigraph::{GraphFile, Value};
use bifrost_rules::{Alarm, AlarmKind, DOUBT, Doubt, Why};
use bifrost_topology::view::{self, Origin};
use bifrost_topology::{OuterKind, Person};

use crate::doubt::Cause;
use crate::error::Error;
use crate::presence::AUTHORIZED;
use crate::report::{CannotSay, Doubted, Explanation, InDoubt, Present, RollCall, Warning, WhyPerson};
use crate::scope::Scope;
use crate::state::Core;

impl Core {
    /// The graph, with the defaults that rules see filled in.
    pub fn tree(&self) -> GraphFile {
        let (graph, mut file) = (self.graph(), self.graph().to_file());
        for spec in &mut file.nodes {
            // What a far member does not show is unknown, not the default.
            let Some(node) = graph.find(&spec.id).filter(|node| Origin::of(graph, *node).is_near()) else {
                continue;
            };
            // Doubt is the agent's own to judge, so it is listed only where it stands.
            let properties = graph.controls().properties(graph.control(node)).iter();
            for property in properties.filter(|it| graph.controls().key_name(it.key) != DOUBT) {
                let key = graph.controls().key_name(property.key);
                if let Some(default) =
                    property.default.as_ref().filter(|_| !self.shown.withholds(&spec.id, key))
                {
                    spec.props.entry(key.to_owned()).or_insert_with(|| default.clone());
                }
            }
        }
        file
    }

    /// What an operator should mend, the worst first.
    pub fn warnings(&self) -> Vec<Warning> {
        let shut = |fault: &Warning| {
            Warning::new(format!("every aperture is shut: {}", fault.problem), &fault.remedy)
        };
        (self.faults.values().map(shut).chain(self.engine.alarms().iter().map(warning)))
            .chain(self.views.warnings())
            .chain(self.handover.warning())
            .chain(self.tracker.iter().flat_map(|it| it.warnings(&self.slice, &self.watching)))
            .chain(self.readings.warnings(self.facts.graph(), &self.slice))
            .collect()
    }

    /// A warning for each rule that only doubt keeps from acting. It may search the whole graph.
    pub fn undecided(&self) -> Vec<Warning> {
        let remedy = "end the doubt; or, if the rule protects, add `even in doubt` to it";
        self.engine.undecided().into_iter().map(|problem| Warning::new(problem, remedy)).collect()
    }

    /// All that the agent cannot be sure of.
    pub fn doubts(&self) -> Vec<InDoubt> {
        let path = |id: &str| match self.graph().find(id) {
            Some(node) if Origin::of(self.graph(), node).is_near() => self.path(self.graph(), node),
            _ => id.to_owned(),
        };
        let name = |id: &str| self.presence.name_of(id).map_or_else(|| path(id), str::to_owned);
        // A child that is away is named once, by its own place.
        let children = Doubt::Place(view::net_id(view::CHILDREN).into());
        let doubts =
            self.doubts.iter().filter(|(doubt, ..)| **doubt != children).map(|(doubt, cause, since)| {
                let (kind, id, what) = match (doubt, cause) {
                    (Doubt::Place(id), Cause::Child(far) | Cause::Peer(far) | Cause::Unreachable(far))
                        if **id != self.slice.node =>
                    {
                        (Doubted::Place, id, far.clone())
                    }
                    (Doubt::Place(id), _) => (Doubted::Place, id, path(id)),
                    (Doubt::Presence(id), _) => (Doubted::Person, id, name(id)),
                    (Doubt::Reading(id, key), _) => {
                        (Doubted::Reading, id, format!("`{key}` of {}", name(id)))
                    }
                };
                InDoubt { kind, id: id.to_string(), what, cause: cause.to_string(), since }
            });
        let clock = self.untrusted_since.map(|since| InDoubt {
            kind: Doubted::Clock,
            id: String::new(),
            what: "the time".to_owned(),
            cause: "the clock is not trusted".to_owned(),
            since,
        });
        doubts.chain(clock).collect()
    }

    /// Why a rule holds or does not.
    pub fn why(&mut self, rule: &str) -> Result<Why> {
        // The engine speaks of the last time that it was given.
        let outcome = self.engine.advance(self.now);
        self.follow(outcome);
        Ok(self.engine.why(rule)?)
    }

    /// The same for every rule.
    pub fn why_all(&mut self) -> Result<Vec<Why>> {
        self.engine.program().clone().rules().map(|(rule, _)| self.why(rule)).collect()
    }

    /// Explains a rule or, if no rule has this name, a person.
    pub fn explain(&mut self, name: &str) -> Result<Explanation> {
        let person = self.slice.record(name).map_or(name, |(name, _)| name).to_owned();
        match self.why(name) {
            Err(_) if self.slice.people.contains_key(&person) || self.people().contains_key(&person) => {
                Ok(Explanation::Person(self.why_person(person)))
            }
            why => why.map(Explanation::Rule),
        }
    }

    /// Explains a rule, named in full or as `SET/RULE`.
    pub fn explain_to(&mut self, scope: &Scope, rule: &str) -> Result<Why, Error> {
        let name =
            if rule.matches('/').count() == 1 { format!("{}/{rule}", scope.name) } else { rule.to_owned() };
        let own = || self.engine.program().rules().map(|(known, _)| known).filter(|known| scope.owns(known));
        if !own().any(|known| known == name) {
            let known = own().take(10).collect::<Vec<_>>().join(", ");
            return Err(Error::Missing(format!("this capability has no rule `{rule}`. It has: [{known}]")));
        }
        self.why(&name).map_err(Error::invalid)
    }

    fn why_person(&self, person: String) -> WhyPerson {
        let (graph, id) = (self.graph(), Person::id(&person));
        let place = self.people().get(&person).map(|at| self.place_path(&at.place));
        let mut reasons = vec![match self.people().get(&person).zip(place.as_ref()) {
            Some((at, place)) => {
                let by =
                    at.source.as_ref().map_or("the operator".to_owned(), |source| format!("source {source}"));
                format!(
                    "is in {place} since {:.0}, and was last seen by {by} at {:.0}",
                    at.since.unwrap_or(at.time),
                    at.time
                )
            }
            None if self.handover.is_below(&self.slice, &person) => {
                "was last seen by an agent below this one".to_owned()
            }
            None => format!("is not in {}", self.slice.place),
        }];
        let theirs = self.doubts().into_iter().filter(|doubt| doubt.id == id);
        reasons.extend(theirs.map(|doubt| format!("in doubt: {doubt}")));

        let by_record = self.presence.is_authorized(&self.slice, &person, self.now);
        let authorized =
            graph.find(&id).map_or(by_record, |node| graph.prop(node, AUTHORIZED) == Some(&true.into()));
        let verdict = if authorized { "is authorised" } else { "is not authorised" };
        let because = match self.presence.end_of_authority(&self.slice, &person) {
            _ if authorized != by_record => "a rule that holds says so. See `bifrost why`".to_owned(),
            Some(end) if !authorized => format!("their `expires` ended that at {end}"),
            Some(end) => format!("their `expires` ends that at {end}"),
            None if self.presence.amendment(&person, AUTHORIZED).is_some() => {
                "`bifrost set` or a `react` rule set that, and it lasts until they leave".to_owned()
            }
            None if !self.slice.people.contains_key(&person) => {
                "this agent has no record of them. If the topology has one, its `places` leave this one out"
                    .to_owned()
            }
            None if authorized => "their record says so".to_owned(),
            None => "their record does not say `authorized = true`".to_owned(),
        };
        reasons.push(format!("{verdict} here: {because}"));
        WhyPerson { person, place, authorized, reasons }
    }

    /// Who is in a place, as far as this agent is told, and which parts of it cannot say.
    pub fn who(&self, place: &str) -> Result<RollCall> {
        let (graph, places) = (self.graph(), self.facts.graph());
        let child = self.slice.children.iter().find(|child| {
            child.place == place.trim_matches('/')
                || child.place.ends_with(&format!("/{}", place.trim_matches('/')))
        });
        let top = if child.is_some() { None } else { places.find(graph.id(self.locate(place)?)) };
        let path = child.map(|child| child.place.clone()).or(top.map(|top| self.path(places, top)));
        let path = path.ok_or_else(|| anyhow::anyhow!("`{place}` is not a place of this agent"))?;
        let is_within = |id: &str| top.is_some_and(|top| self.facts.is_within(id, top));
        let mut roll = RollCall {
            place: path.clone(),
            people: Vec::new(),
            unnamed: BTreeMap::new(),
            cannot_say: Vec::new(),
        };

        for (name, at) in self.people().iter().filter(|(_, at)| is_within(&at.place)) {
            let id = Person::id(name);
            let mut doubts = self.facts.around(&at.place).map(|place| Doubt::Place(place.into()));
            let is_doubted = |doubt: Doubt| self.doubts.causes(&doubt).any(|(cause, _)| !cause.is_a_childs());
            roll.people.push(Present {
                person: name.clone(),
                place: self.place_path(&at.place),
                source: Some(at.source.clone().unwrap_or("operator".to_owned())),
                since: Some(at.since.unwrap_or(at.time)),
                authorized: graph.find(&id).map(|node| graph.prop(node, AUTHORIZED) == Some(&true.into())),
                certain: !is_doubted(Doubt::Presence(id.as_str().into())) && !doubts.any(is_doubted),
            });
        }
        let counted = self.heads.surplus().iter().filter(|(id, _)| is_within(id));
        roll.unnamed.extend(counted.map(|(id, heads)| (self.place_path(id), *heads)));
        let is_around =
            |id: &str| top.is_some_and(|top| self.facts.around(places.id(top)).any(|around| around == id));
        for (doubt, cause, since) in self.doubts.iter().filter(|(_, cause, _)| !cause.is_a_childs()) {
            if let Doubt::Place(id) = doubt
                && (is_within(id) || is_around(id))
            {
                roll.cannot_say.push(CannotSay {
                    place: self.place_path(id),
                    cause: cause.to_string(),
                    since: Some(since),
                });
            }
        }

        let is_below = |far: &str| {
            let tops = [path.as_str()].into_iter().chain(top.map(|top| places.id(top)));
            far == path
                || tops.into_iter().any(|top| far.strip_prefix(top).is_some_and(|rest| rest.starts_with('/')))
        };
        let ties = self
            .slice
            .outers
            .iter()
            .filter(|tie| tie.kind == OuterKind::Tie && !view::is_outward(&self.slice, tie));
        for (tie, far) in
            ties.filter_map(|tie| Some((tie, &tie.members.last()?.place))).filter(|(_, far)| is_below(far))
        {
            let cannot = |cause: String, since| CannotSay { place: far.clone(), cause, since };
            if tie.shows.iter().all(|show| show.control() != "Person") {
                roll.cannot_say.push(cannot("its `shows` has no `Person`".to_owned(), None));
                continue;
            }
            let doubts = self
                .views
                .doubts(&self.slice, tie, far)
                .into_iter()
                .filter(|(id, ..)| Some(id) == view::member_id(&self.slice, tie, far).as_ref());
            let began = |id: &str, cause: &Cause| {
                self.doubts.causes(&Doubt::Place(id.into())).find(|it| it.0 == cause)
            };
            let doubts: Vec<_> = doubts.filter_map(|(id, cause, _)| began(&id, &cause)).collect();
            roll.cannot_say
                .extend(doubts.iter().map(|(cause, since)| cannot(cause.to_string(), Some(*since))));
            let Some(shown) = self.views.view(&tie.name, far) else { continue };
            let named = Vec::from_iter(shown.nodes.values().filter(|node| node.control == "Person"));
            let unnamed =
                shown.counts.get("Person").map_or(0, |count| (*count as usize).saturating_sub(named.len()));
            roll.unnamed.extend((unnamed > 0).then(|| (far.clone(), unnamed)));
            roll.people.extend(named.into_iter().map(|node| Present {
                person: node.name.clone().unwrap_or_else(|| node.id.clone()),
                place: far.clone(),
                source: None,
                since: None,
                authorized: node.props.get(AUTHORIZED).and_then(Value::as_bool),
                certain: doubts.is_empty(),
            }));
        }
        roll.people.sort_by(|one, other| (&one.place, &one.person).cmp(&(&other.place, &other.person)));
        Ok(roll)
    }

    fn place_path(&self, id: &str) -> String {
        self.facts.surviving(id).map_or_else(|| id.to_owned(), |node| self.path(self.facts.graph(), node))
    }
}

fn warning(alarm: &Alarm) -> Warning {
    let remedy =
        if alarm.kind == AlarmKind::Stopped { "; mend the rule, and apply the topology" } else { "" };
    Warning::new(alarm.message.clone(), format!("see `bifrost why {}`{remedy}", alarm.rule))
}
