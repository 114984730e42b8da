//! The entities that Home Assistant is shown: their discovery messages, their states and their topics.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::{Graph, NodeId, Type, Value};
use bifrost_host::digest;
use bifrost_topology::Show;
use bifrost_topology::view::{CHILDREN, net_id};
use serde_json::{Value as Json, json};

use super::{Brief, Child};
use crate::agent::Agent;
use crate::apertures::State;
use crate::report::{Doubted, InDoubt};

/// The payload that Home Assistant takes for a state that is not known.
pub const UNKNOWN: &str = "None";
/// Home Assistant refuses a longer state.
pub const LONGEST_STATE: usize = 255;
const BINARY: &str = "binary_sensor";
const SENSOR: &str = "sensor";

#[derive(Clone, Default, PartialEq)]
pub struct Entity {
    pub config: String,
    pub state: String,
}

/// What the entities depend on, beside the graph.
#[derive(Default, PartialEq)]
pub struct Facts {
    /// The outer names with an open aperture.
    open: BTreeSet<String>,
    /// For each hold that is in force, the ids of the nodes that it matches.
    held: BTreeMap<String, BTreeSet<String>>,
    doubts: Vec<InDoubt>,
    /// The readings that are not known, by node and key.
    unknown: BTreeSet<(String, String)>,
}

impl Facts {
    pub(super) fn of(agent: &Agent, brief: &Brief) -> Self {
        let (engine, apertures) = (agent.engine(), agent.status().apertures);
        let holding = brief.settings.holds.iter().filter(|rule| engine.holds(rule));
        Self {
            open: apertures.into_iter().filter(|it| it.state == State::Open).map(|it| it.outer).collect(),
            held: holding
                .map(|rule| (rule.clone(), engine.held_nodes(rule).map(String::from).collect()))
                .collect(),
            doubts: agent.doubts(),
            unknown: agent.unknown_readings().clone(),
        }
    }
}

impl Brief {
    /// The entities that should exist, by the topics of their discovery messages.
    pub fn entities(&self, graph: &Graph, facts: &Facts) -> BTreeMap<String, Entity> {
        let mut census =
            Census { brief: self, graph, facts, namesakes: BTreeMap::new(), found: BTreeMap::new() };
        let own = graph.find(&self.node).map(|top| (top, None));
        let children = self.children.iter().filter_map(|child| Some((child.find(graph)?, Some(child))));
        let tops: Vec<_> = own.into_iter().chain(children).collect();
        let nodes =
            || tops.iter().flat_map(|(top, child)| graph.subtree(*top).map(move |node| (node, *child)));
        for (place, _) in nodes().filter(|(node, _)| graph.is_a(*node, "Place")) {
            let title = census.title(place).to_owned();
            *census.namesakes.entry(title).or_default() += 1;
        }
        nodes().for_each(|(node, child)| census.count(node, child));
        census.found
    }

    /// Whether this discovery topic is for something in a child that is not live now.
    pub fn is_out_of_sight(&self, topic: &str, graph: &Graph) -> bool {
        let is_theirs = |child: &&Child| object(topic).starts_with(&digest(&child.place));
        self.children.iter().find(is_theirs).is_some_and(|child| child.find(graph).is_none())
    }

    pub fn discovery_topic(&self, component: &str, object: &str) -> String {
        format!("{}/{component}/bifrost-{}/{object}/config", self.settings.mqtt.topic, digest(&self.name))
    }

    pub fn state_topic(&self, discovery_topic: &str) -> String {
        format!("bifrost/{}/{}", self.name, object(discovery_topic))
    }

    pub fn availability_topic(&self) -> String {
        format!("bifrost/{}/status", self.name)
    }
}

fn object(discovery_topic: &str) -> &str {
    discovery_topic.rsplit('/').nth(1).unwrap_or_default()
}

impl Child {
    fn find(&self, graph: &Graph) -> Option<NodeId> {
        graph.find(&format!("{}/{}", net_id(CHILDREN), self.place))
    }
}

struct Census<'a> {
    brief: &'a Brief,
    graph: &'a Graph,
    facts: &'a Facts,
    /// How many places have each title.
    namesakes: BTreeMap<String, usize>,
    found: BTreeMap<String, Entity>,
}

/// A node, and the child that shows it if it is not the agent's own.
type Subject<'a> = (NodeId, Option<&'a Child>);

impl Census<'_> {
    fn count(&mut self, node: NodeId, child: Option<&Child>) {
        let (brief, graph, subject) = (self.brief, self.graph, (node, child));
        let is_agents_place = graph.id(node) == brief.node;
        let shown: Vec<_> = (brief.settings.shows.iter())
            .filter_map(|show| match show {
                Show::Nodes { control, props } if graph.is_a(node, control) => Some(props),
                _ => None,
            })
            .collect();
        if shown.is_empty() && !is_agents_place {
            return;
        }
        let is_childs_place = child.is_some_and(|child| child.find(graph) == Some(node));
        if !shown.is_empty() {
            let name = match child {
                Some(child) if is_childs_place => child.name.clone(),
                Some(_) => graph.name(node).to_owned(),
                None => graph.spatial_name(node, brief.name.split_once('.').map_or("", |(_, above)| above)),
            };
            let config = json!({ "entity_category": "diagnostic", "icon": "mdi:map-marker" });
            self.add(subject, SENSOR, "Spatial name", config, name);
        }
        shown.into_iter().flatten().for_each(|key| self.property(subject, key));

        let is_own_place = is_agents_place || (child.is_none() && graph.is_a(node, "Place"));
        for show in brief.settings.shows.iter().filter(|show| matches!(show, Show::Count { .. })) {
            if is_own_place || (is_childs_place && child.is_some_and(|child| child.shows.contains(show))) {
                self.tally(subject, show.control());
            }
        }
        if is_own_place || is_childs_place {
            self.doubt(subject);
        }
        for rule in brief.settings.holds.iter().filter(|_| is_own_place) {
            let here =
                |ids: &BTreeSet<String>| graph.subtree(node).any(|inner| ids.contains(graph.id(inner)));
            let holds = self.facts.held.get(rule).is_some_and(|ids| is_agents_place || here(ids));
            self.add(subject, BINARY, &format!("Hold {rule}"), json!({ "icon": "mdi:gavel" }), flag(holds));
        }
        for outer in brief.settings.apertures.iter().filter(|_| is_agents_place) {
            let open = flag(self.facts.open.contains(outer));
            self.add(
                subject,
                BINARY,
                &format!("Aperture {outer}"),
                json!({ "device_class": "opening" }),
                open,
            );
        }
    }

    fn property(&mut self, subject @ (node, child): Subject, name: &str) {
        let (graph, key) = (self.graph, self.graph.controls().key(name));
        // What a child does not show is unknown, not the default.
        let value =
            key.and_then(|key| if child.is_some() { graph.own(node, key) } else { graph.get(node, key) });
        let is_known = !self.facts.unknown.contains(&(graph.id(node).to_owned(), name.to_owned()));
        let declared = key.and_then(|key| graph.controls().property(graph.control(node), key));
        let state = match value.filter(|_| is_known) {
            None => UNKNOWN.to_owned(),
            Some(Value::Bool(on)) => flag(*on),
            Some(value) => value.as_str().map_or_else(|| value.to_string(), String::from),
        };
        let (component, config) = match declared.map(|property| property.ty).or(value.map(Value::ty)) {
            Some(Type::Bool) => (BINARY, json!({})),
            Some(Type::Int | Type::Float) => (SENSOR, json!({ "state_class": "measurement" })),
            _ => (SENSOR, json!({})),
        };
        self.add(subject, component, name, config, state);
    }

    /// What is in doubt in a place, or around it. The agent's own place also answers for its children and its clock.
    fn doubts(&self, place: NodeId) -> impl Iterator<Item = &InDoubt> {
        let graph = self.graph;
        let is_agents_place = graph.id(place) == self.brief.node;
        let below = graph.find(&net_id(CHILDREN)).filter(|_| is_agents_place);
        self.facts.doubts.iter().filter(move |doubt| match graph.find(&doubt.id) {
            Some(it) => {
                [place].into_iter().chain(below).any(|top| it == top || graph.is_inside(it, top))
                    || (doubt.kind == Doubted::Place && graph.is_inside(place, it))
            }
            None => is_agents_place && doubt.kind == Doubted::Clock,
        })
    }

    /// Only causes are given. They name no person, whom the table may not show.
    fn doubt(&mut self, subject @ (place, _): Subject) {
        let since = self.doubts(place).map(|doubt| doubt.since).min();
        let causes: BTreeSet<&str> = self.doubts(place).map(|doubt| doubt.cause.as_str()).collect();
        let cause = if since.is_some() { Vec::from_iter(causes).join("; ") } else { UNKNOWN.to_owned() };
        self.add(subject, BINARY, "Doubt", json!({ "device_class": "problem" }), flag(since.is_some()));
        self.add(subject, SENSOR, "Doubt cause", json!({ "entity_category": "diagnostic" }), cause);
        let config = json!({ "entity_category": "diagnostic", "device_class": "timestamp" });
        self.add(
            subject,
            SENSOR,
            "Doubt since",
            config,
            since.map_or(UNKNOWN.to_owned(), |since| format!("{since:.0}")),
        );
    }

    fn tally(&mut self, subject @ (place, _): Subject, control: &str) {
        let graph = self.graph;
        // As when it is shown to a parent, the agent's own count includes its children's.
        let below = graph.find(&net_id(CHILDREN)).filter(|_| graph.id(place) == self.brief.node);
        let nodes = [place].into_iter().chain(below).flat_map(|top| graph.subtree(top));
        let count = nodes.filter(|node| graph.is_a(*node, control)).count();
        if control != "Person" {
            let config = json!({ "state_class": "measurement" });
            return self.add(subject, SENSOR, &format!("{control} count"), config, count.to_string());
        }
        let blind = self.doubts(place).any(|doubt| doubt.kind == Doubted::Place);
        let known = |state| if count == 0 && blind { UNKNOWN.to_owned() } else { state };
        self.add(
            subject,
            BINARY,
            "Occupancy",
            json!({ "device_class": "occupancy" }),
            known(flag(count > 0)),
        );
        let config = json!({ "state_class": "measurement", "icon": "mdi:account-multiple" });
        self.add(subject, SENSOR, "People", config, known(count.to_string()));
    }

    fn add(&mut self, (node, child): Subject, component: &str, name: &str, mut config: Json, state: String) {
        let (brief, graph) = (self.brief, self.graph);
        let device = digest(&format!("{} {}", brief.name, graph.id(node)));
        let owner = digest(child.map_or("", |child| &child.place));
        let object = format!("{owner}-{}", digest(&format!("{device} {component} {name}")));
        let topic = brief.discovery_topic(component, &object);
        let lineage = || std::iter::successors(Some(node), |node| graph.parent(*node));
        let nearest = |control| lineage().find(|node| graph.is_a(*node, control));
        let area = nearest("Room").or_else(|| nearest("Place")).unwrap_or(node);
        let title = match graph.is_a(node, "Place") {
            true => self.full_title(node),
            false => format!("{} {}", self.full_title(area), self.title(node)),
        };
        config["name"] = name.into();
        // Home Assistant would put the area's name before the device's, which has it already. An entity that it
        // knows keeps its id.
        config["default_entity_id"] = format!("{component}.{title} {name}").into();
        config["unique_id"] = format!("bifrost-{object}").into();
        config["state_topic"] = brief.state_topic(&topic).into();
        config["availability_topic"] = brief.availability_topic().into();
        config["origin"] = json!({ "name": "Bifröst" });
        config["device"] = json!({
            "identifiers": [format!("bifrost-{device}")],
            "name": title,
            "manufacturer": "Bifröst",
            "model": graph.control_name(node),
            "suggested_area": self.full_title(area),
        });
        let state = state.chars().take(LONGEST_STATE).collect();
        self.found.insert(topic, Entity { config: config.to_string(), state });
    }

    fn title(&self, node: NodeId) -> &str {
        self.brief.labels.get(self.graph.id(node)).map_or(self.graph.name(node), String::as_str)
    }

    /// Areas go by name, so two kitchens must not have the same.
    fn full_title(&self, place: NodeId) -> String {
        let title = self.title(place);
        if self.namesakes.get(title).is_none_or(|count| *count < 2) {
            return title.to_owned();
        }
        let child = self.brief.children.iter().find(|child| child.find(self.graph) == Some(place));
        let path = child.map_or_else(|| self.graph.path(place), |child| child.place.clone());
        format!("{title} ({})", path.split_once('/').map_or(path.as_str(), |(_, below)| below))
    }
}

fn flag(on: bool) -> String {
    if on { "ON" } else { "OFF" }.to_owned()
}
