//! From a slice to a running rule engine: what an agent and a policy test both start from.

use std::collections::BTreeMap;

use bifrost_bigraph::{Graph, NodeSpec, label};
use bifrost_rules::{Context, Engine, Program};
use bifrost_source::{Diagnostic, Diagnostics};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::effects::DeviceEffect;
use crate::services::Service;
use crate::{OuterKind, Person, Props, Slice, Vocabulary, view};

impl Slice {
    /// Its rules, compiled.
    pub fn program(&self) -> Result<Program, Diagnostics> {
        let across = self.outers.iter().filter_map(|outer| Some((view::seen_as(self, outer)?, &outer.shows)));
        let context = context(&self.vocabulary, &self.services, &self.effects, &self.timezone)?;
        Program::compile(&self.rules, &Context { shown: view::shown(across), ..context })
    }

    /// Its graph, with a `Net` node beside the place for each outer name that rules can see.
    pub fn declared_graph(&self, program: &Program) -> Result<Graph, Diagnostics> {
        let mut file = self.graph.clone();
        let peerings = self.outers.iter().filter(|outer| outer.kind == OuterKind::Peering);
        file.nodes.extend(peerings.map(|outer| view::net(&outer.name, &outer.props)));
        if !self.children.is_empty() {
            file.nodes.push(view::net(view::CHILDREN, &Props::new()));
        }
        Graph::from_file(&file, program.controls().clone()).map_err(|errors| {
            Diagnostics(
                errors.0.iter().map(|error| Diagnostic::in_file(&self.place, error.to_string())).collect(),
            )
        })
    }

    /// Its rules, settled on its graph with nobody present.
    pub fn engine(&self, now: Timestamp) -> Result<Engine, Diagnostics> {
        let program = self.program()?;
        let graph = self.declared_graph(&program)?;
        Ok(Engine::new(program, graph, now).0)
    }

    /// The node of a person in the place with this id. Without a record here, they are unauthorised.
    pub fn person(&self, name: &str, place: &str) -> NodeSpec {
        let (name, props) = match self.record(name) {
            Some((name, person)) => (name, person.props.clone()),
            None => (name, Props::from([("authorized".to_owned(), false.into())])),
        };
        NodeSpec { props, ..NodeSpec::new(Person::id(name), "Person", Some(place)).named(name) }
    }

    /// A person's record with its own spelling of their name. Case and Unicode form do not matter.
    pub fn record(&self, name: &str) -> Option<(&str, &Person)> {
        // Labels drop punctuation, which must not make a stranger pass for someone.
        let marks = |name: &str| {
            name.chars().filter(|c| c.is_ascii() && !c.is_ascii_alphabetic()).collect::<String>()
        };
        let alike = || {
            self.people.iter().find(|(known, _)| marks(known) == marks(name) && label(known) == label(name))
        };
        self.people.get_key_value(name).or_else(alike).map(|(name, person)| (name.as_str(), person))
    }
}

impl Person {
    /// The id of the node of the person with this name.
    pub fn id(name: &str) -> String {
        format!("person:{name}")
    }
}

/// What rule files may refer to.
pub(crate) fn context(
    vocabulary: &Vocabulary,
    services: &BTreeMap<String, Service>,
    effects: &BTreeMap<String, DeviceEffect>,
    timezone: &str,
) -> Result<Context, Diagnostics> {
    let time_zone =
        TimeZone::get(timezone).map_err(|error| Diagnostic::in_file("timezone", error.to_string()))?;
    Ok(Context {
        outers: vocabulary.outers.clone(),
        declared: (services.iter().flat_map(|(name, service)| service.declared(name)))
            .chain(effects.iter().map(|(name, effect)| effect.declared(name)))
            .collect(),
        time_zone: Some(time_zone),
        properties: vocabulary.properties.clone(),
        controls: vocabulary.controls.clone(),
        ..Context::default()
    })
}
