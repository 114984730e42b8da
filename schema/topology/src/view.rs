//! Views: what `shows` lets out of an agent's graph, and how a far member's view enters one.
//!
//! A far view stands under the outer name's `Net` node: the member's place, and directly in it the
//! nodes that it shows. A count becomes that many nodes with no name and no properties.

use std::collections::BTreeMap;

use bifrost_bigraph::{Edit, Graph, NodeId, NodeSpec};
use bifrost_rules::{COMPLETE, Shown};

use crate::{Outer, OuterKind, Props, Show, Slice};

/// The outer name under which an agent's rules see what its children show.
pub const CHILDREN: &str = "children";
/// The property of a child's place that says whether its agent has no warning.
pub const HEALTHY: &str = "healthy";
/// The most nodes that one member's view adds to a graph.
pub const MAX_NODES: usize = 10_000;
const MAX_ID_BYTES: usize = 300;

/// What one member shows across one outer name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    /// The control of its place.
    pub control: String,
    /// Whether its agent has no warning. Only a parent is told.
    pub healthy: Option<bool>,
    /// Whether what it shows may be wrong.
    pub in_doubt: bool,
    /// The nodes that it shows, by id.
    pub nodes: BTreeMap<String, NodeSpec>,
    /// How many there are of each counted control.
    pub counts: BTreeMap<String, u32>,
}

/// The id of an outer name's `Net` node.
pub fn net_id(outer: &str) -> String {
    format!("net:{outer}")
}

pub(crate) fn net(outer: &str, props: &Props) -> NodeSpec {
    NodeSpec { props: props.clone(), ..NodeSpec::new(net_id(outer), "Net", None).named(outer) }
        .with("outer", outer)
}

/// Where a node of an agent's graph comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It is the agent's own: declared, discovered, or made by a rule.
    Own,
    /// It is a person, whom a sighting or a head count put there, or something that they carry.
    Person,
    /// It stands for an outer name, and has the properties that the members share.
    Outer,
    /// Another agent shows it.
    Far,
}

impl Origin {
    /// Read from where the node stands, since a map may give its places any ids.
    pub fn of(graph: &Graph, node: NodeId) -> Self {
        let mut lineage = [node].into_iter().chain(graph.ancestors(node));
        let root = graph.ancestors(node).last().unwrap_or(node);
        match graph.is_a(root, "Net") {
            true if root == node => Self::Outer,
            true => Self::Far,
            false if lineage.any(|node| graph.is_a(node, "Person")) => Self::Person,
            false => Self::Own,
        }
    }

    /// Whether it is in the agent's own place.
    pub fn is_near(self) -> bool {
        matches!(self, Self::Own | Self::Person)
    }
}

/// Whether this agent shows anything of its graph across `outer`. A parent shows its child nothing.
pub fn is_outward(slice: &Slice, outer: &Outer) -> bool {
    outer.kind != OuterKind::Tie || is_child(outer, &slice.place)
}

/// What this agent shows across `outer`.
pub fn project(graph: &Graph, slice: &Slice, outer: &Outer) -> View {
    let Some(place) = graph.find(&slice.node) else { return View::default() };
    let mut view = View { control: graph.control_name(place).to_owned(), ..View::default() };
    for show in outer.shows.iter().filter(|_| is_outward(slice, outer)) {
        let Some(control) = graph.controls().control(show.control()) else { continue };
        let instances = graph.instances(control);
        if let Show::Count { control } = show {
            let count = instances.filter(|node| is_counted(graph, slice, outer, control, *node)).count();
            view.counts.insert(control.clone(), u32::try_from(count).unwrap_or(u32::MAX));
        } else {
            let shown = instances.filter_map(|node| shown_node(graph, slice, outer, node));
            view.nodes.extend(shown.map(|spec| (spec.id.clone(), spec)));
        }
    }
    view
}

/// Whether a node is among the `control`s counted across `outer`. A count for a parent includes the children's.
pub fn is_counted(graph: &Graph, slice: &Slice, outer: &Outer, control: &str, node: NodeId) -> bool {
    let root = graph.id(graph.ancestors(node).last().unwrap_or(node));
    graph.is_a(node, control)
        && (root == slice.node || outer.kind == OuterKind::Tie && root == net_id(CHILDREN))
}

/// A node as it is shown across `outer`, if it is.
pub fn shown_node(graph: &Graph, slice: &Slice, outer: &Outer, node: NodeId) -> Option<NodeSpec> {
    let mut shown: Option<NodeSpec> = None;
    for show in outer.shows.iter().filter(|show| graph.is_a(node, show.control())) {
        let Show::Nodes { control, props } = show else { continue };
        // The control in `shows` stands for the node's own, which members are not entitled to.
        let shown =
            shown.get_or_insert_with(|| NodeSpec::new(graph.id(node), control, None).named(graph.name(node)));
        if refines(graph, control, &shown.control) {
            shown.control.clone_from(control);
        }
        shown
            .props
            .extend(props.iter().filter_map(|key| Some((key.clone(), graph.prop(node, key)?.clone()))));
    }
    shown.filter(|_| graph.id(graph.ancestors(node).last().unwrap_or(node)) == slice.node)
}

/// The id of the node that stands for a far member's place, if rules see it.
pub fn member_id(slice: &Slice, outer: &Outer, member: &str) -> Option<String> {
    Some(format!("{}/{member}", net_id(seen_as(slice, outer)?)))
}

/// Whether all of a view can be mounted. What is left out could be anyone.
pub fn fits(view: &View) -> bool {
    let counted: usize = view.counts.values().map(|count| *count as usize).sum();
    view.nodes.len().saturating_add(counted) < MAX_NODES && view.nodes.keys().all(|id| is_plain_id(id))
}

fn is_plain_id(id: &str) -> bool {
    id.len() <= MAX_ID_BYTES && !id.contains(char::is_control)
}

/// The edits that make the graph hold `view` as what `member` shows, or with None nothing of it.
///
/// The view is not trusted: whatever this agent's own `shows` does not allow is left out.
pub fn mount(graph: &Graph, slice: &Slice, outer: &Outer, member: &str, view: Option<&View>) -> Vec<Edit> {
    let Some(net) = seen_as(slice, outer).map(net_id) else { return Vec::new() };
    let top = format!("{net}/{member}");
    let stranger = member == slice.place || outer.members.iter().all(|known| known.place != member);
    let wanted = view
        .filter(|_| !stranger)
        .map(|view| admitted(graph, outer, member, view, &net, &top))
        .unwrap_or_default();

    let is_live = |_: &str, other: &str| {
        if other == member { !wanted.is_empty() } else { graph.find(&format!("{net}/{other}")).is_some() }
    };
    let mut edits = Vec::from_iter(completeness(graph, slice, outer, is_live));
    let mut standing: BTreeMap<&str, NodeId> = BTreeMap::new();
    if let Some(node) = graph.find(&top) {
        if wanted.first().is_some_and(|place| place.control == graph.control_name(node)) {
            standing.extend(graph.subtree(node).map(|node| (graph.id(node), node)));
        } else {
            edits.push(Edit::Remove { id: top.clone() });
        }
    }
    for spec in wanted {
        match standing.remove(spec.id.as_str()).map(|node| graph.spec(node)) {
            Some(mut old) if old.control == spec.control && old.name == spec.name => {
                // The rules' engine keeps this one.
                old.props.remove(bifrost_rules::DOUBT);
                edits.extend(updates(&old, &spec))
            }
            Some(old) => edits.extend([Edit::Remove { id: old.id }, Edit::Add(spec)]),
            None => edits.push(Edit::Add(spec)),
        }
    }
    edits.extend(standing.into_keys().map(|id| Edit::Remove { id: id.to_owned() }));
    edits
}

/// The edit, if one is needed, that tells the `Net` of `outer` whether all who stand under it are live.
/// `is_live` is asked with an outer name and a member.
pub fn completeness(
    graph: &Graph,
    slice: &Slice,
    outer: &Outer,
    is_live: impl Fn(&str, &str) -> bool,
) -> Option<Edit> {
    let id = net_id(seen_as(slice, outer)?);
    let mut sharing = slice.outers.iter().filter(|other| seen_as(slice, other) == seen_as(slice, outer));
    let all_live = |outer: &Outer| {
        outer.members.iter().all(|member| member.place == slice.place || is_live(&outer.name, &member.place))
    };
    let value = Some(sharing.all(all_live).into());
    (graph.prop(graph.find(&id)?, COMPLETE) != value.as_ref()).then(|| Edit::Set {
        id,
        key: COMPLETE.to_owned(),
        value,
    })
}

/// The outer name under which rules see the far members of `outer`. Parents and topmost peers show them nothing.
pub(crate) fn seen_as<'a>(slice: &Slice, outer: &'a Outer) -> Option<&'a str> {
    match outer.kind {
        OuterKind::Peering => Some(&outer.name),
        OuterKind::Tie if !is_child(outer, &slice.place) => Some(CHILDREN),
        OuterKind::Tie | OuterKind::Top => None,
    }
}

/// All that these `shows` let rules see under each outer name.
pub(crate) fn shown<'a>(all: impl Iterator<Item = (&'a str, &'a Vec<Show>)>) -> BTreeMap<String, Shown> {
    let mut shown = BTreeMap::<String, Shown>::new();
    for (outer, shows) in all {
        let controls = shown.entry(outer.to_owned()).or_default();
        for show in shows {
            let keys = controls.entry(show.control().to_owned()).or_default();
            if let Show::Nodes { props, .. } = show {
                keys.extend(props.iter().cloned());
            }
        }
    }
    shown
}

/// The edits that give `old` the properties of `new`.
pub fn updates(old: &NodeSpec, new: &NodeSpec) -> Vec<Edit> {
    let dropped = old.props.keys().filter(|key| !new.props.contains_key(*key));
    let changed = new.props.keys().filter(|key| old.props.get(*key) != new.props.get(*key));
    let set =
        |key: &String| Edit::Set { id: new.id.clone(), key: key.clone(), value: new.props.get(key).cloned() };
    dropped.chain(changed).map(set).collect()
}

/// The nodes that a view stands for, its place first.
fn admitted(graph: &Graph, outer: &Outer, member: &str, view: &View, net: &str, top: &str) -> Vec<NodeSpec> {
    let control = if refines(graph, &view.control, "Place") { &view.control } else { "Place" };
    let mut place = NodeSpec::new(top, control, Some(net)).named(member.rsplit('/').next().unwrap_or(member));
    place.props.extend(
        view.healthy.filter(|_| outer.kind == OuterKind::Tie).map(|well| (HEALTHY.to_owned(), well.into())),
    );
    let mut nodes = vec![place];

    for (id, far) in view.nodes.iter().take(MAX_NODES) {
        let shown = |key: &str| {
            let lists = |show: &Show| matches!(show, Show::Nodes { props, .. } if props.iter().any(|prop| prop == key));
            outer.shows.iter().any(|show| lists(show) && refines(graph, &far.control, show.control()))
        };
        let listed = outer
            .shows
            .iter()
            .any(|show| matches!(show, Show::Nodes { control, .. } if *control == far.control));
        if !listed || !is_plain_id(id) {
            continue;
        }
        let props = far.props.iter().filter(|(key, _)| shown(key)).filter_map(|(key, value)| {
            let controls = graph.controls();
            let typed = controls.control(&far.control).zip(controls.key(key));
            let value = typed
                .map_or(Ok(value.clone()), |(control, key)| controls.admit(control, key, value.clone(), id));
            Some((key.clone(), value.ok()?))
        });
        let name = bifrost_bigraph::label(far.name.as_deref().unwrap_or(id));
        nodes.push(NodeSpec {
            props: props.collect(),
            ..NodeSpec::new(format!("{top}#{id}"), &far.control, Some(top)).named(name)
        });
    }

    for show in outer.shows.iter().filter(|show| matches!(show, Show::Count { .. })) {
        let control = show.control();
        let named = nodes.iter().filter(|node| refines(graph, &node.control, control)).count();
        let count = view.counts.get(control).map_or(0, |count| *count as usize);
        let nameless = count.saturating_sub(named).min(MAX_NODES.saturating_sub(nodes.len()));
        nodes.extend((1..=nameless).map(|n| {
            NodeSpec::new(format!("{top}@{control}{n}"), control, Some(top))
                .named(bifrost_bigraph::label(&format!("{control}-{n}")))
        }));
    }
    nodes
}

fn is_child(tie: &Outer, place: &str) -> bool {
    tie.members.last().is_some_and(|child| child.place == place)
}

fn refines(graph: &Graph, control: &str, base: &str) -> bool {
    let controls = graph.controls();
    control == base
        || controls.control(control).zip(controls.control(base)).is_some_and(|(a, b)| controls.is_a(a, b))
}
