//! The spatial names that follow from the graph.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use bifrost_bigraph::{Graph, NodeId, Value, spatial_name};
use bifrost_rules::{Action, Effect};
use bifrost_topology::Slice;

use crate::devices::{self, Devices};
use crate::resource::{Coordinates, Name, NamedService};

/// The properties that a name tells, inside its own room only.
const TOLD: [&str; 3] = ["label", "bluetooth", "zigbee"];
/// The properties that say where a node is. A `crs` also says it for all that is inside.
const PLACING: [&str; 5] = ["lat", "lon", "altitude", "geom", "crs"];

/// Which nodes have which names. A copy of a core shares this until a name changes.
#[derive(Clone, Default)]
pub struct Names {
    index: Arc<Index>,
    /// The ids of the nodes whose names resolve everywhere, each with the number of effects that want that.
    exposed: BTreeMap<String, usize>,
    /// The names that may have changed since they were published.
    unpublished: BTreeSet<Arc<str>>,
}

#[derive(Clone, Default)]
struct Index {
    by_node: BTreeMap<Arc<str>, Arc<str>>,
    /// Each name, with the id of a node that has it. Siblings may share one.
    by_name: BTreeSet<(Arc<str>, Arc<str>)>,
    /// A digest of what each name told when it was last published. The records themselves would double the memory.
    published: BTreeMap<Arc<str>, u64>,
}

impl Names {
    /// Takes note of where a node is now, and of its name. True if it has one, or had.
    pub fn touch(&mut self, graph: &Graph, slice: &Slice, id: &str) -> bool {
        let now =
            graph.find(id).filter(|node| has_name(graph, slice, *node)).map(|node| name(graph, slice, node));
        let before = self.index.by_node.get(id).cloned();
        if before.as_deref() != now.as_deref() {
            let (index, id) = (Arc::make_mut(&mut self.index), Arc::<str>::from(id));
            if let Some(name) = index.by_node.remove(&id) {
                index.by_name.remove(&(name, id.clone()));
            }
            if let Some(name) = now.as_deref().map(Arc::<str>::from) {
                index.by_name.insert((name.clone(), id.clone()));
                index.by_node.insert(id, name);
            }
        }
        self.unpublished.extend(before.clone());
        self.refresh(id);
        before.is_some() || now.is_some()
    }

    /// The same for every node that has a name or had one.
    pub fn touch_all(&mut self, graph: &Graph, slice: &Slice) {
        let gone = self.index.by_node.keys().filter(|id| graph.find(id).is_none());
        let gone: Vec<Arc<str>> = gone.cloned().collect();
        for id in gone.iter().map(|id| &**id).chain(graph.nodes().map(|node| graph.id(node))) {
            self.touch(graph, slice, id);
        }
    }

    /// Notes that what a node's name tells may have changed.
    pub fn refresh(&mut self, id: &str) {
        self.unpublished.extend(self.index.by_node.get(id).cloned());
    }

    /// The same for the name of a service's instance.
    pub fn refresh_name(&mut self, name: &str) {
        self.unpublished.insert(name.into());
    }

    /// Notes that one effect has stopped exposing the node `from`, and now exposes `to`.
    pub fn move_exposure(&mut self, from: Option<&str>, to: Option<&str>) {
        if from == to {
            return;
        }
        if let Some((id, count)) = from.and_then(|id| self.exposed.remove_entry(id)) {
            self.exposed.extend((count > 1).then(|| (id, count - 1)));
        }
        if let Some(id) = to {
            *self.exposed.entry(id.to_owned()).or_default() += 1;
        }
        from.into_iter().chain(to).for_each(|id| self.refresh(id));
    }

    pub fn next_unpublished(&mut self) -> Option<Arc<str>> {
        self.unpublished.pop_first()
    }

    /// Notes what a name now tells, or that it is gone. False if that is what was published last.
    pub fn publish(&mut self, name: &Arc<str>, told: Option<&Name>) -> bool {
        let digest =
            told.map(|told| BuildHasherDefault::<DefaultHasher>::new().hash_one(format!("{told:?}")));
        let is_news = self.index.published.get(name) != digest.as_ref();
        if is_news {
            let published = &mut Arc::make_mut(&mut self.index).published;
            published.remove(name);
            published.extend(digest.map(|digest| (name.clone(), digest)));
        }
        is_news
    }

    /// All that the nodes with this name tell, on top of what an `instance` of a service with it does.
    pub fn describe(
        &self,
        graph: &Graph,
        slice: &Slice,
        devices: &Devices,
        name: &Arc<str>,
        instance: Option<Name>,
    ) -> Option<Name> {
        let namesakes =
            self.index.by_name.range((name.clone(), "".into())..).take_while(|(other, _)| other == name);
        let mut described = instance;
        for node in namesakes.filter_map(|(_, id)| graph.find(id)) {
            let (id, all) = (
                graph.id(node),
                described.get_or_insert_with(|| Name { name: name.to_string(), ..Name::default() }),
            );
            let told = TOLD
                .iter()
                .filter_map(|key| Some((key.to_string(), graph.prop(node, key)?.as_str()?.to_owned())));
            all.props.extend(told.chain([("control".to_owned(), graph.control_name(node).to_owned())]));
            all.addresses.extend(devices.addresses(slice, id));
            all.services.extend(services(graph, slice, id));
            all.location = all.location.or_else(|| location(graph, node));
            all.exposed |= self.exposed.contains_key(id);
        }
        described
    }
}

/// Whether a node's name tells this property.
pub fn tells(key: &str) -> bool {
    TOLD.contains(&key) || PLACING.contains(&key)
}

/// The node that an `expose_dns` effect names: by its whole name or its first labels, in the matched place if it can.
pub fn exposed(graph: &Graph, slice: &Slice, effect: &Effect) -> Option<NodeId> {
    let Action::ExposeDns(bifrost_rules::Named { name: asked, .. }) = &effect.action else { return None };
    let start = spatial_name(asked.rsplit('.').filter(|label| !label.is_empty()), "");
    let label = start.split('.').next()?;
    let fits = |node: &NodeId| {
        let begins =
            |name: String| name.strip_prefix(&start).is_some_and(|it| it.is_empty() || it.starts_with('.'));
        graph.name(*node) == label && has_name(graph, slice, *node) && begins(name(graph, slice, *node))
    };
    let namesakes = graph.named(label);
    let inside = graph.find(&effect.place).and_then(|place| {
        // Every room may have a `display`, and one place may hold a campus. So go through whichever is fewer.
        let within = || graph.subtree(place).skip(1);
        match within().nth(namesakes.len()) {
            None => within().filter(fits).max(),
            Some(_) => namesakes.iter().copied().filter(|it| graph.is_inside(*it, place)).filter(fits).max(),
        }
    });
    inside.or_else(|| namesakes.iter().copied().rfind(fits))
}

/// The spatial name of a node in the agent's place.
pub fn name(graph: &Graph, slice: &Slice, node: NodeId) -> String {
    graph.spatial_name(node, slice.name.split_once('.').map_or("", |(_, above)| above))
}

/// People have no name, nor has what they carry.
pub fn has_name(graph: &Graph, slice: &Slice, node: NodeId) -> bool {
    let lineage = || [node].into_iter().chain(graph.ancestors(node));
    lineage().last() == graph.find(&slice.node) && !lineage().any(|node| graph.is_a(node, "Person"))
}

fn services(graph: &Graph, slice: &Slice, id: &str) -> Vec<NamedService> {
    let Some(device) = devices::declared(slice, id) else { return Vec::new() };
    let ranges =
        device.services.iter().flat_map(|(name, ranges)| ranges.iter().map(move |ports| (name, ports)));
    let service = |(name, ports): (&String, &bifrost_topology::Ports)| NamedService {
        name: name.clone(),
        ports: ports.clone(),
        carried_by: (slice.outers.iter().filter(|outer| devices::carries(graph, slice, outer, device, name)))
            .map(|outer| outer.name.clone())
            .collect(),
    };
    ranges.map(service).collect()
}

fn location(graph: &Graph, node: NodeId) -> Option<Coordinates> {
    let number = |key| graph.prop(node, key).and_then(Value::as_f64);
    let from_shape = || {
        let crs = [node]
            .into_iter()
            .chain(graph.ancestors(node))
            .find_map(|node| graph.prop(node, "crs")?.as_str());
        let spot = graph.prop(node, "geom")?.as_geometry()?.spot();
        crs.is_none_or(|crs| crs == "EPSG:4326").then_some((spot.y, spot.x))
    };
    let (lat, lon) = number("lat").zip(number("lon")).or_else(from_shape)?;
    Some(Coordinates { lat, lon, altitude: number("altitude").unwrap_or(0.0) })
}
