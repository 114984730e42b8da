//! The instances of services that the rules want: what each runs, is told, is called, and may be reached at.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use bifrost_bigraph::{Graph, NodeId, Value, label};
use bifrost_rules::{Action, Effect};
use bifrost_topology::services::Port;
use bifrost_topology::{Outer, Ports, Protocol, Show, Slice, view};
use serde_json::json;

use crate::naming;
use crate::placeholders::{self, Placeholders, Within};
use crate::resource::{Instance, Name, NamedService};

pub const MOST: usize = 256;
const CONTEXT_FORMAT: u32 = 1;

#[derive(Clone, Default)]
pub struct Services {
    /// By spatial name.
    wanted: BTreeMap<String, Wanted>,
    /// Where each instance listens, by spatial name.
    addresses: BTreeMap<String, Vec<IpAddr>>,
    /// The names of those that may have changed since they were asked for.
    unasked: BTreeSet<String>,
}

#[derive(Clone)]
struct Wanted {
    /// Rules may want one name with different arguments. The first to do so decides.
    effect: Effect,
    /// It has no context yet.
    instance: Instance,
    /// None while it has no name in DNS; otherwise whether that is known outside the room.
    exposed: Option<bool>,
    /// The ids of the nodes in its last context.
    told: BTreeSet<String>,
}

/// Whether an effect exposes a name beyond the room. For a device, which has its name anyway, that is the default.
pub fn is_for_outside(graph: &Graph, slice: &Slice, effect: &Effect) -> bool {
    let Action::ExposeDns(named) = &effect.action else { return false };
    let asked = named.arguments.get("outside").and_then(Value::as_bool);
    asked.unwrap_or_else(|| name(graph, slice, effect).is_none())
}

/// The spatial name of the instance that an effect is about, or None if it is about no service.
pub fn name(graph: &Graph, slice: &Slice, effect: &Effect) -> Option<Result<String>> {
    let (Action::ExposeDns(named) | Action::SpawnContainer(named) | Action::SpawnProcess(named)) =
        &effect.action
    else {
        return None;
    };
    let (service, suffix) = named.name.split_once('.').unwrap_or((&named.name, ""));
    slice.services.get(service)?;
    let person = named.arguments.get("person").and_then(Value::as_str);
    let own = person.map_or(service.to_owned(), |person| label(&format!("{service}-{}", label(person))));
    let full = || {
        let place = graph.find(&effect.place).filter(|place| naming::has_name(graph, slice, *place));
        let place = place.context("its place has no spatial name")?;
        let above = naming::name(graph, slice, place);
        ensure!(
            suffix.is_empty() || format!("{above}.").starts_with(&format!("{suffix}.")),
            "this is {above}"
        );
        let is_other = |node: &NodeId| {
            graph.parent(*node) == Some(place)
                && !graph.is_a(*node, "Service")
                && naming::has_name(graph, slice, *node)
        };
        ensure!(!graph.named(&own).iter().any(is_other), "something else here is named `{own}`");
        Some(format!("{own}.{above}")).filter(|name| name.len() <= 230).context("its name would be too long")
    };
    Some(full())
}

/// What a `spawn_` effect runs.
pub fn instance(graph: &Graph, slice: &Slice, effect: &Effect) -> Option<Result<Instance>> {
    let (Action::SpawnContainer(named) | Action::SpawnProcess(named)) = &effect.action else { return None };
    let (service, values) =
        (slice.services.get(named.name.split('.').next()?)?, Placeholders::of(effect, graph));
    let fill = |name: String| {
        let env = service.env.iter().map(|(key, value)| Ok((key.clone(), values.fill(value, Within::Text)?)));
        let mut env: BTreeMap<_, _> = env.collect::<Result<_>>()?;
        env.insert("BIFROST_PLACE".into(), name.split('.').nth(1).unwrap_or_default().into());
        env.insert("BIFROST_NAME".into(), name.clone());
        let command =
            service.command.iter().map(|word| values.fill(word, Within::Argument)).collect::<Result<_>>()?;
        let contained = matches!(effect.action, Action::SpawnContainer(_));
        Ok(Instance { name, service: service.clone(), contained, command, env, context: String::new() })
    };
    Some(name(graph, slice, effect)?.and_then(fill))
}

impl Services {
    /// Takes all effects that start services or expose names. Gives the names of the instances, old and new.
    pub fn follow(&mut self, graph: &Graph, slice: &Slice, effects: &[&Effect]) -> Vec<String> {
        let before = std::mem::take(&mut self.wanted);
        let mut asked: Vec<_> =
            effects.iter().filter_map(|it| Some((*it, instance(graph, slice, it)?.ok()?))).collect();
        asked.sort_by_key(|(effect, instance)| {
            before.get(&instance.name).is_none_or(|old| old.effect != **effect)
        });
        for (effect, instance) in asked {
            if self.wanted.len() < MOST {
                let wanted =
                    Wanted { effect: effect.clone(), instance, exposed: None, told: BTreeSet::new() };
                self.wanted.entry(wanted.instance.name.clone()).or_insert(wanted);
            }
        }
        for effect in effects.iter().filter(|effect| matches!(effect.action, Action::ExposeDns(_))) {
            if let Some(wanted) = name(graph, slice, effect).and_then(|name| self.wanted.get_mut(&name.ok()?))
            {
                wanted.exposed = wanted.exposed.max(Some(is_for_outside(graph, slice, effect)));
            }
        }
        let names: Vec<String> = before.keys().chain(self.wanted.keys()).cloned().collect();
        self.unasked.extend(names.iter().cloned());
        names
    }

    /// Notes that a node has changed, which an instance may have been told of or should be.
    pub fn touch(&mut self, graph: &Graph, id: &str) {
        for (name, wanted) in &self.wanted {
            let sees = |node| {
                wanted.instance.service.sees.iter().any(|show| graph.is_a(node, show.control()))
                    && (!view::Origin::of(graph, node).is_near()
                        || graph
                            .find(&wanted.effect.place)
                            .is_some_and(|top| node == top || graph.is_inside(node, top)))
            };
            if !self.unasked.contains(name) && (wanted.told.contains(id) || graph.find(id).is_some_and(sees))
            {
                self.unasked.insert(name.clone());
            }
        }
    }

    /// The instances that may have changed, by name. A None is no longer wanted.
    pub fn take_changes(&mut self, graph: &Graph, slice: &Slice) -> Vec<(String, Option<Instance>)> {
        let change = |name: String| {
            let instance = self.wanted.get_mut(&name).map(|wanted| {
                let context;
                (context, wanted.told) = wanted.context(graph, slice);
                Instance { context, ..wanted.instance.clone() }
            });
            (name, instance)
        };
        std::mem::take(&mut self.unasked).into_iter().map(change).collect()
    }

    /// Takes note of where an instance listens. True if that is news.
    pub fn listen(&mut self, name: &str, addresses: Vec<IpAddr>) -> bool {
        let is_news = self.addresses.remove(name).unwrap_or_default() != addresses;
        self.addresses.extend((!addresses.is_empty()).then(|| (name.to_owned(), addresses)));
        is_news
    }

    /// The effect behind an instance.
    pub fn effect(&self, name: &str) -> Option<&Effect> {
        Some(&self.wanted.get(name)?.effect)
    }

    /// Whether the limit on instances has left this one out.
    pub fn leaves_out(&self, name: &str) -> bool {
        self.wanted.len() >= MOST && !self.wanted.contains_key(name)
    }

    /// The name of an instance in DNS, while it listens and a rule exposes it.
    pub fn name(&self, graph: &Graph, slice: &Slice, name: &str) -> Option<Name> {
        let (wanted, addresses) = self.wanted.get(name).zip(self.addresses.get(name))?;
        let service = |port: &Port| NamedService {
            name: port.name.clone(),
            ports: ports(port),
            carried_by: (slice.outers.iter().filter(|outer| wanted.is_carried(graph, outer, port)))
                .map(|outer| outer.name.clone())
                .collect(),
        };
        Some(Name {
            name: name.to_owned(),
            addresses: addresses.clone(),
            services: wanted.instance.service.ports.iter().map(service).collect(),
            exposed: wanted.exposed?,
            announced: true,
            ..Name::default()
        })
    }

    /// What an aperture under `outer` may carry to them.
    pub fn reachable(&self, graph: &Graph, outer: &Outer) -> Vec<(IpAddr, Ports)> {
        let mut reachable = Vec::new();
        for (wanted, addresses) in
            self.wanted.iter().filter_map(|(name, it)| Some((it, self.addresses.get(name)?)))
        {
            for port in
                wanted.instance.service.ports.iter().filter(|port| wanted.is_carried(graph, outer, port))
            {
                reachable.extend(addresses.iter().map(|address| (*address, ports(port))));
            }
        }
        reachable
    }
}

fn ports(port: &Port) -> Ports {
    Ports { protocol: Protocol::Tcp, range: port.port..=port.port }
}

impl Wanted {
    /// An instance is a `Service`, and whatever the node is that its rule made for it.
    fn is_carried(&self, graph: &Graph, outer: &Outer, port: &Port) -> bool {
        let label = self.effect.action.subject().split('.').next().unwrap_or_default();
        let is_such = |control: &str| {
            let mut nodes = graph
                .named(label)
                .iter()
                .filter(|node| graph.parent(**node) == graph.find(&self.effect.place));
            control == "Service" || nodes.any(|node| graph.is_a(*node, control))
        };
        outer.allows.iter().any(|allow| allow.service == port.name && is_such(&allow.control))
    }

    /// What the instance is told, and the ids of the nodes in that.
    fn context(&self, graph: &Graph, slice: &Slice) -> (String, BTreeSet<String>) {
        let (Instance { name, service, .. }, mut ids) = (&self.instance, BTreeSet::new());
        let mut seen = |top: NodeId| {
            let mut nodes = BTreeMap::new();
            for show in &service.sees {
                let Show::Nodes { control, props } = show else { continue };
                for node in graph.subtree(top).filter(|node| graph.is_a(*node, control)) {
                    ids.insert(graph.id(node).to_owned());
                    let bare = || json!({ "control": control, "name": graph.name(node), "props": {} });
                    let told = nodes.entry(graph.id(node)).or_insert_with(bare);
                    for (key, value) in props.iter().filter_map(|key| Some((key, graph.prop(node, key)?))) {
                        told["props"][key] = placeholders::plain(value);
                    }
                }
            }
            nodes.into_values()
        };
        let mut far = Vec::new();
        for outer in slice
            .outers
            .iter()
            .filter(|outer| service.ports.iter().any(|port| self.is_carried(graph, outer, port)))
        {
            for &member in graph.find(&view::net_id(&outer.name)).map_or(&[][..], |net| graph.children(net)) {
                far.extend(seen(member).map(|mut told| {
                    (told["outer"], told["member"]) = (outer.name.as_str().into(), graph.name(member).into());
                    told
                }));
            }
        }
        let arguments = self.effect.action.named().into_iter().flat_map(|named| &named.arguments);
        let context = json!({
            "format": CONTEXT_FORMAT,
            "name": name,
            "place": name.split('.').nth(1),
            "arguments": arguments.map(|(name, value)| (name, placeholders::plain(value))).collect::<BTreeMap<_, _>>(),
            "nodes": graph.find(&self.effect.place).into_iter().flat_map(seen).collect::<Vec<_>>(),
            "far": far,
        });
        (context.to_string(), ids)
    }
}
