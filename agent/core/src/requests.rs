//! What the core does when an operator asks.

use anyhow::{Context, Result, anyhow, bail, ensure};
use bifrost_bigraph::{Edit, Graph, NodeId, Type, Value, spatial_name};
use bifrost_rules::{Doubt, Lifetime, Outcome};
use bifrost_source::nearest;
use bifrost_sync::limits::SHARED_VALUE;
use bifrost_topology::view::{Origin, net_id};
use bifrost_topology::{OuterKind, Person};
use jiff::Timestamp;

use crate::audit::Crossing;
use crate::doubt::Cause;
use crate::location::Subject;
use crate::output::Output;
use crate::presence::{AUTHORIZED, EXPIRES, Sighting};
use crate::report::{Movement, Settings};
use crate::state::Core;
use crate::views::is_shareable;

const MAX_NAME_BYTES: usize = 200;
const MAX_VALUE_BYTES: usize = 64 << 10;

/// A `set` that has been made, and is not yet known to be stored.
pub struct Pending {
    id: String,
    values: Vec<(String, Option<Value>)>,
    /// The outer name, if its members share these properties.
    shared: Option<String>,
    undo: Vec<Edit>,
}

impl Pending {
    /// Whether it is of properties that an outer name's members share, which federation stores.
    pub fn is_shared(&self) -> bool {
        self.shared.is_some()
    }
}

impl Core {
    /// Checks that this agent is a member of a peering with this name.
    pub fn check_peering(&self, outer: &str) -> Result<()> {
        let peerings = self.slice.outers.iter().filter(|outer| outer.kind == OuterKind::Peering);
        ensure!(
            peerings.clone().any(|peering| peering.name == outer),
            "this agent is in no peering `{outer}`{}",
            suggestion(outer, peerings.map(|peering| peering.name.as_str()))
        );
        Ok(())
    }

    /// The place of the neighbour that owns `name`: a path, a spatial name or the start of one.
    pub fn neighbour(&self, name: &str) -> Result<String> {
        let members = self.slice.outers.iter().flat_map(|outer| &outer.members);
        let dotted = spatial_name(
            name.split('/').flat_map(|part| part.rsplit('.')).filter(|label| !label.is_empty()),
            "",
        );
        let (whole, below) = (format!("{dotted}."), format!(".{dotted}"));
        let exact = members
            .clone()
            .find(|member| member.place == name || format!("{}.", member.name).starts_with(&whole));
        let owns = |member: &&bifrost_topology::Member| {
            below.ends_with(&format!(".{}", member.name)) || name.starts_with(&format!("{}/", member.place))
        };
        let Some(member) =
            exact.or_else(|| members.clone().filter(owns).max_by_key(|member| member.name.len()))
        else {
            let others =
                members.map(|member| member.place.as_str()).filter(|place| *place != self.slice.place);
            bail!("`{name}` is not this agent's parent, child or peer{}", suggestion(name, others));
        };
        ensure!(member.place != self.slice.place, "`{name}` belongs to this agent itself");
        Ok(member.place.clone())
    }

    /// Records the operator's word that someone is in a place, or with an empty path in the agent's own.
    pub fn enter(&mut self, person: &str, at: &str) -> Result<Movement> {
        self.enter_as_of(person, at, self.now)
    }

    /// The same, for a sighting with a time of its own. Hand-over goes by that time.
    pub fn enter_as_of(&mut self, person: &str, at: &str, time: Timestamp) -> Result<Movement> {
        let plain =
            !person.trim().is_empty() && person.len() <= MAX_NAME_BYTES && !person.contains(char::is_control);
        ensure!(plain, "a person's name has 1 to {MAX_NAME_BYTES} bytes, and no control characters");
        let (graph, place) = (self.engine.graph(), self.locate(at)?);
        let own = [place].into_iter().chain(graph.ancestors(place)).last() == graph.find(&self.slice.node);
        ensure!(
            own && self.facts.graph().find(graph.id(place)).is_some(),
            "`{at}` is not a place of this agent"
        );
        let sighting = Sighting::new(graph.id(place), None, time);
        let movement = self.movement(person, Some(place), self.slice.people.keys());
        self.sight(&movement.person, sighting, true)?;
        self.faults.values().next().map_or(Ok(movement), |fault| Err(anyhow!("{}", fault.problem)))
    }

    /// Clears a person's sighting, or the head count behind a nameless visitor.
    pub fn leave(&mut self, person: &str) -> Movement {
        let graph = self.engine.graph();
        let name = self.slice.record(person).map_or(person, |(name, _)| name);
        let place = graph.find(&Person::id(name)).and_then(|node| graph.parent(node));
        let mut movement = self.movement(name, place, self.presence.people().keys());
        let counted = place.is_none().then(|| self.heads.dismiss(person, &mut self.outbox.batch));
        if let Some(counted) = counted.flatten() {
            self.clear_at_sources(counted.into_iter().map(Subject::Count));
            movement.place = Some(self.slice.place.clone());
            self.recount_all();
        } else {
            self.clear_at_sources([Subject::Person(movement.person.clone())]);
            self.depart([&movement.person]);
        }
        movement
    }

    fn movement<'a>(
        &self,
        person: &str,
        place: Option<NodeId>,
        others: impl Iterator<Item = &'a String>,
    ) -> Movement {
        let record = self.slice.record(person);
        let person = record.map_or(person, |(name, _)| name);
        Movement {
            person: person.to_owned(),
            known: record.is_some(),
            authorized: self.presence.is_authorized(&self.slice, person, self.now),
            place: place.map(|place| self.path(self.graph(), place)),
            suggestion: nearest(person, others.map(String::as_str))
                .filter(|near| record.is_none() && *near != person)
                .map(Into::into),
        }
    }

    /// Sets properties of a node, all or none. An empty value goes back to what the topology says.
    pub fn set(&mut self, path: &str, settings: &[(String, String)]) -> Result<Pending> {
        let (graph, node) = (self.engine.graph(), self.locate(path)?);
        let id = graph.id(node).to_owned();
        let peerings = self.slice.outers.iter().filter(|outer| outer.kind == OuterKind::Peering);
        let shared = peerings.map(|outer| outer.name.clone()).find(|outer| net_id(outer) == id);
        ensure!(
            shared.is_some() || Origin::of(graph, node).is_near(),
            "`{path}` is another agent's, and cannot be set here"
        );
        let value = |(key, text): &(String, String)| Ok((key.clone(), read_value(graph, node, key, text)?));
        let values = settings.iter().map(value).collect::<Result<Vec<_>>>()?;

        if let Some(outer) = &shared {
            if let Some((key, _)) = values.iter().find(|(key, _)| !is_shareable(key)) {
                bail!("`{key}` of an outer name cannot be set");
            }
            // A far member's write is an observation. One made here is an edit, which an invariant may reject.
            let set = |(key, value)| Edit::Set { id: id.clone(), key, value };
            let edits: Vec<Edit> = values.iter().cloned().map(set).collect();
            drop(self.engine.clone().submit(&edits, Lifetime::Declared, self.now)?);
            let encode = |(key, value): &(String, Option<Value>)| {
                let json = value.as_ref().map(serde_json::to_vec).transpose()?;
                let fits = json.as_ref().is_none_or(|json| json.len() <= SHARED_VALUE);
                ensure!(fits, "the value of `{key}` is over an outer name's limit of {SHARED_VALUE} bytes");
                Ok(json)
            };
            for ((key, _), json) in values.iter().zip(values.iter().map(encode).collect::<Result<Vec<_>>>()?)
            {
                self.outbox.later.push(Output::Share { outer: outer.clone(), key: key.clone(), value: json });
                self.audit(&Crossing::Shared { outer, key });
            }
            return Ok(Pending { id, values, shared, undo: Vec::new() });
        }

        let set = |key: &str, value| Edit::Set { id: id.clone(), key: key.to_owned(), value };
        let own = |graph: &Graph, key: &str| graph.own(graph.find(&id)?, graph.controls().key(key)?).cloned();
        let recorded =
            |key: &str| self.slice.people.get(self.presence.name_of(&id)?)?.props.get(key).cloned();
        let given = |key: &str| own(self.facts.base(), key).or_else(|| recorded(key));
        let mut edits: Vec<Edit> =
            values.iter().map(|(key, value)| set(key, value.clone().or_else(|| given(key)))).collect();
        let undo = values
            .iter()
            .map(|(key, _)| set(key, own(self.facts.graph(), key).or_else(|| given(key))))
            .collect();
        let person = self.presence.name_of(&id).map(str::to_owned);
        let after = |key: &str| match values.iter().rfind(|(it, _)| it == key) {
            Some((_, value)) => value.clone().or_else(|| recorded(key)),
            None => self.presence.given(&self.slice, person.as_ref()?, key).cloned(),
        };
        // The rules must not take them for authorised even for an instant, or a `linger` would begin.
        if let (Some(_), Some(Value::Bool(true)), Some(Value::Time(end))) =
            (&person, after(AUTHORIZED), after(EXPIRES))
        {
            if end <= self.now {
                edits.push(set(AUTHORIZED, Some(false.into())));
            } else if !self.trusts_clock() {
                self.doubt(Doubt::Reading(id.as_str().into(), AUTHORIZED.into()), Cause::Clock, true);
                self.observe(&[]);
            }
        }
        let outcome = self.engine.submit(&edits, Lifetime::Declared, self.now);
        let outcome = outcome.inspect_err(|_| self.amend(&id, &[], Outcome::default()))?;
        self.amend(&id, &values, outcome);
        Ok(Pending { id, values, shared, undo })
    }

    /// What a `set` came to, once shared properties have come back from federation's store.
    pub fn settled(&self, pending: &Pending) -> Option<Settings> {
        let arrived = |outer: &String| {
            pending.values.iter().all(|(key, value)| self.views.shared(outer, key) == value.as_ref())
        };
        let graph = self.engine.graph();
        let now = |key: &String| {
            (key.clone(), graph.find(&pending.id).and_then(|node| graph.prop(node, key)).cloned())
        };
        let differs = |(key, asked): &&(String, Option<Value>)| asked.is_some() && now(key).1 != *asked;
        let settings = Settings {
            id: pending.id.clone(),
            props: pending.values.iter().map(|(key, _)| now(key)).collect(),
            overridden: pending.values.iter().filter(differs).map(|(key, _)| key.clone()).collect(),
        };
        pending.shared.as_ref().is_none_or(arrived).then_some(settings)
    }

    /// Takes back a `set` that could not be stored. False if an invariant now needs it.
    pub fn undo(&mut self, pending: &Pending) -> bool {
        let undone = self.engine.submit(&pending.undo, Lifetime::Declared, self.now);
        let Ok(outcome) = undone else { return false };
        let values = Vec::from_iter(pending.values.iter().map(|(key, _)| (key.clone(), None)));
        self.amend(&pending.id, &values, outcome);
        true
    }

    /// Follows a `set`. What it did to a person or a discovered device lasts until they go.
    fn amend(&mut self, id: &str, values: &[(String, Option<Value>)], outcome: Outcome) {
        let (person, batch) = (self.presence.name_of(id).map(str::to_owned), &mut self.outbox.batch);
        for (key, value) in values {
            self.reactions.forget(
                id,
                batch,
                |old| matches!(old, Edit::Set { id: of, key: it, .. } if of == id && it == key),
            );
            match &person {
                Some(name) => self.presence.amend(name, key, value.clone(), batch),
                None if self.devices.is_discovered(id) => self.reactions.note(
                    id,
                    &Edit::Set { id: id.to_owned(), key: key.clone(), value: value.clone() },
                    None,
                ),
                None => {}
            }
        }
        self.follow(outcome);
        let edits = Vec::from_iter(person.and_then(|name| self.review(&name)));
        self.observe(&edits);
    }

    /// The node that an operator means: by its id, its path from the site's top or from the agent's place,
    /// or a label that only it has.
    pub(crate) fn locate(&self, path: &str) -> Result<NodeId> {
        let graph = self.engine.graph();
        let place = graph.find(&self.slice.node).context("a rule has removed this agent's own place")?;
        let path = path.trim_matches('/');
        if matches!(path, "" | ".") || path == self.slice.place {
            return Ok(place);
        }
        let inside =
            path.strip_prefix(&self.slice.place).and_then(|rest| rest.strip_prefix('/')).unwrap_or(path);
        let found = (graph.find(path).or_else(|| graph.resolve(Some(place), inside)))
            .or_else(|| graph.resolve(None, path))
            .or_else(|| graph.find(&net_id(path)));
        let label = bifrost_bigraph::label(path);
        let mut namesakes = graph.named(&label).iter().copied().filter(|node| graph.is_inside(*node, place));
        match (found, namesakes.next(), namesakes.next()) {
            (Some(node), ..) | (None, Some(node), None) => Ok(node),
            (None, Some(one), Some(other)) => {
                bail!(
                    "`{path}` could be {} or {}. Give its path",
                    self.path(graph, one),
                    self.path(graph, other)
                )
            }
            (None, None, _) => {
                let last = path.rsplit('/').next().unwrap_or(path);
                let hint = suggestion(last, graph.subtree(place).map(|node| graph.name(node)));
                bail!("there is no `{path}` in {}{hint}", self.slice.place)
            }
        }
    }
}

/// The value that an operator's text stands for. Empty text is none.
fn read_value(graph: &Graph, node: NodeId, name: &str, text: &str) -> Result<Option<Value>> {
    ensure!(
        text.len() <= MAX_VALUE_BYTES,
        "the value of `{name}` is over the limit of {MAX_VALUE_BYTES} bytes"
    );
    let (controls, control) = (graph.controls(), graph.control(node));
    let key = controls.key(name);
    let declared = controls.properties(control).iter().map(|property| controls.key_name(property.key));
    if let Some(near) = nearest(name, declared).filter(|_| key.is_none()) {
        bail!("a {} has no property `{name}`. Did you mean `{near}`?", graph.control_name(node));
    }
    if text.is_empty() {
        return Ok(None);
    }
    let value = match (Value::guess(text), key.and_then(|key| controls.property(control, key))) {
        (guess, Some(property)) if property.ty == Type::Text && guess.ty() != Type::Text => text.into(),
        // As text it would never end anyone's authority.
        (guess, None) if name == EXPIRES && graph.is_a(node, "Person") => {
            match guess.clone().coerce(Type::Time) {
                Some(time) => time,
                None if graph.prop(node, name).is_none_or(|old| old.ty() != Type::Time) => guess,
                None => bail!("`expires` is a time, such as 2026-01-05T12:00:00Z"),
            }
        }
        (guess, _) => guess,
    };
    Ok(Some(key.map_or(Ok(value.clone()), |key| controls.admit(control, key, value, graph.id(node)))?))
}

fn suggestion<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> String {
    nearest(word, known).map_or_else(
        || ". See `bifrost tree` and `bifrost status`".to_owned(),
        |near| format!(". Did you mean `{near}`?"),
    )
}
