//! What live members show to this agent, and the properties that it shares with them.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::{Edit, Graph, Value};
use bifrost_rules::{COMPLETE, Doubt};
use bifrost_sync::Entries;
use bifrost_topology::view::{self, View};
use bifrost_topology::{Outer, OuterKind, Show, Slice};
use bifrost_wire::graph::decode_node;

use crate::doubt::Cause;
use crate::report::Warning;

// The keys of a view's entries.
pub const PLACE: &str = "place";
pub const DOUBT: &str = "doubt";
pub const HEALTH: &str = "health";
pub const NODE: &str = "node:";
pub const COUNT: &str = "count:";
/// The shared property that lists the only people whose devices may use an aperture.
pub const INVITED: &str = "invited";
const MOST_KEYS: usize = 1024;

/// An outer name and a member of it.
type Seat = (String, String);

#[derive(Clone, Default)]
pub struct Views {
    far: BTreeMap<Seat, View>,
    live: BTreeSet<Seat>,
    /// Why the graph could not take a member's last view.
    discarded: BTreeMap<Seat, String>,
    /// The properties that members have set on each outer name.
    shared: BTreeMap<String, BTreeMap<String, Value>>,
    /// Every key that those have had. A graph never forgets a key, so there is a limit.
    keys: BTreeSet<String>,
}

impl Views {
    /// Forgets what the slice no longer has.
    pub fn configure(&mut self, slice: &Slice) {
        let seated = |(outer, member): &Seat| {
            slice.outer(outer).is_some_and(|it| it.members.iter().any(|m| m.place == *member))
        };
        self.far.retain(|seat, _| seated(seat));
        self.discarded.retain(|seat, _| seated(seat));
        self.live.retain(seated);
        self.shared.retain(|outer, _| slice.outer(outer).is_some());
    }

    pub fn receive(&mut self, outer: &str, member: &str, entries: &Entries) {
        let seat = (outer.to_owned(), member.to_owned());
        self.discarded.remove(&seat);
        self.far.insert(seat, decode(entries));
    }

    /// Forgets a member's view, which the graph cannot take. False if none is held.
    pub fn discard(&mut self, outer: &str, member: &str, cause: String) -> bool {
        let seat = (outer.to_owned(), member.to_owned());
        self.discarded.insert(seat.clone(), cause);
        self.far.remove(&seat).is_some()
    }

    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        let too_large = self.far.iter().filter(|(_, view)| !view::fits(view));
        let too_large = too_large
            .map(|(seat, _)| (seat, format!("it has {} nodes or more, or a bad id", view::MAX_NODES)));
        too_large.chain(self.discarded.iter().map(|(seat, cause)| (seat, cause.clone()))).map(
            |((outer, member), cause)| {
                Warning::new(
                    format!("what {member} shows on `{outer}` is in doubt: {cause}"),
                    "let it show less",
                )
            },
        )
    }

    /// Each doubt that one member can cause: the id of the place, the cause, and whether it stands now.
    pub fn doubts(&self, slice: &Slice, outer: &Outer, member: &str) -> Vec<(String, Cause, bool)> {
        let shows = member != slice.place && !outer.shows.is_empty();
        let Some(id) = view::member_id(slice, outer, member).filter(|_| shows) else { return Vec::new() };
        let view = self.view(&outer.name, member);
        // A member whose topology is older or newer may count nobody, which is not a count of nobody.
        let counts_people =
            outer.shows.iter().any(|it| matches!(it, Show::Count { control } if control == "Person"));
        let lacks_count = |view: &View| counts_people && !view.counts.contains_key("Person");
        let unsure = view.is_some_and(|view| view.in_doubt || !view::fits(view) || lacks_count(view));
        if outer.kind == OuterKind::Peering {
            // A peer that is away shows nothing, which rules see in `complete`.
            return vec![(id, Cause::Peer(member.to_owned()), unsure)];
        }
        // People who are shown by name are in this agent's own count too.
        let is_counted =
            outer.shows.iter().any(|show| matches!(show, Show::Count { .. }) || show.control() == "Person");
        let causes = [
            (Cause::Child(member.to_owned()), unsure),
            (Cause::Unreachable(member.to_owned()), view.is_none()),
        ];
        let places = [id].into_iter().chain(is_counted.then(|| slice.node.clone()));
        let doubts = places.flat_map(|id| causes.clone().map(|(cause, stands)| (id.clone(), cause, stands)));
        // A child that is away has no node, so whoever may be in it may be anywhere among the children.
        let away = (view::net_id(view::CHILDREN), Cause::Unreachable(member.to_owned()), view.is_none());
        doubts.chain(is_counted.then_some(away)).collect()
    }

    /// The properties that a member in doubt should show and does not.
    ///
    /// It withholds a reading that it does not know, which must not then read as the default here.
    pub fn withheld(&self, slice: &Slice, outer: &Outer, member: &str) -> BTreeSet<(Doubt, Cause)> {
        let view = self.view(&outer.name, member).filter(|view| view.in_doubt);
        let Some((view, top)) = view.zip(view::member_id(slice, outer, member)) else {
            return BTreeSet::new();
        };
        let mut withheld = BTreeSet::new();
        for (id, node) in view.nodes.iter().take(view::MAX_NODES) {
            for show in &outer.shows {
                let Show::Nodes { control, props } = show else { continue };
                let missing =
                    props.iter().filter(|key| *control == node.control && !node.props.contains_key(*key));
                withheld.extend(missing.map(|key| {
                    (
                        Doubt::Reading(format!("{top}#{id}").into(), key.into()),
                        Cause::of_member(outer, member),
                    )
                }));
            }
        }
        withheld
    }

    pub fn set_live(&mut self, outer: &str, member: &str, live: bool) {
        let seat = (outer.to_owned(), member.to_owned());
        if live {
            self.live.insert(seat)
        } else {
            self.live.remove(&seat)
        };
    }

    /// The limit on keys never keeps out one that the graph's rules or an aperture could read.
    pub fn receive_shared(&mut self, graph: &Graph, outer: &str, entries: &Entries) {
        let is_read = |key: &str| key == INVITED || graph.controls().key(key).is_some();
        let mut admit = |key: &String| {
            self.keys.contains(key)
                || is_shareable(key) && is_read(key)
                || is_shareable(key) && self.keys.len() < MOST_KEYS && self.keys.insert(key.clone())
        };
        let admitted = entries.iter().filter(|(key, _)| admit(key));
        let props =
            admitted.filter_map(|(key, json)| Some((key.clone(), serde_json::from_slice(json).ok()?)));
        self.shared.insert(outer.to_owned(), props.collect());
    }

    pub fn shared(&self, outer: &str, key: &str) -> Option<&Value> {
        self.shared.get(outer)?.get(key)
    }

    /// The edits that bring the graph up to date with one member.
    pub fn mount(&self, graph: &Graph, slice: &Slice, outer: &str, member: &str) -> Vec<Edit> {
        let view = self.view(outer, member);
        slice.outer(outer).map(|outer| view::mount(graph, slice, outer, member, view)).unwrap_or_default()
    }

    /// What a member shows, while it is live.
    pub fn view(&self, outer: &str, member: &str) -> Option<&View> {
        let seat = (outer.to_owned(), member.to_owned());
        self.far.get(&seat).filter(|_| self.live.contains(&seat))
    }

    /// The edits that give a peering's `Net` node its shared properties, over those that are `declared`.
    pub fn mount_shared(&self, graph: &Graph, declared: &Graph, outer: &str) -> Vec<Edit> {
        let id = view::net_id(outer);
        let (Some(node), Some(own), Some(shared)) =
            (graph.find(&id), declared.find(&id), self.shared.get(outer))
        else {
            return Vec::new();
        };
        let (controls, mut wanted) = (graph.controls(), declared.spec(own));
        wanted.props.extend(shared.iter().filter_map(|(name, value)| {
            let typed = |key| controls.admit(graph.control(node), key, value.clone(), &id).ok();
            Some((name.clone(), controls.key(name).map_or_else(|| Some(value.clone()), typed)?))
        }));
        let mut standing = graph.spec(node);
        standing.props.retain(|key, _| ![COMPLETE, DOUBT].contains(&key.as_str()));
        view::updates(&standing, &wanted)
    }

    /// The edits that put all that is known into a graph that has none of it.
    pub fn populate(&self, graph: &Graph, slice: &Slice) -> Vec<Edit> {
        let members = self.live.iter().flat_map(|(outer, member)| self.mount(graph, slice, outer, member));
        let is_live = |outer: &str, member: &str| self.view(outer, member).is_some();
        let complete =
            slice.outers.iter().filter_map(|outer| view::completeness(graph, slice, outer, is_live));
        let shared = self.shared.keys().flat_map(|outer| self.mount_shared(graph, graph, outer));
        members.chain(complete).chain(shared).collect()
    }
}

/// Whether members may set this property of an outer name. `outer` and `kind` say which one it is, and
/// `complete` and `doubt` are this agent's own to judge.
pub fn is_shareable(key: &str) -> bool {
    let plain = (1..=63).contains(&key.len()) && key.chars().all(|c| c.is_alphanumeric() || c == '_');
    plain && !matches!(key, "outer" | "kind" | COMPLETE | DOUBT)
}

/// The view that these entries stand for. Unknown ones are left out, so a later release may add its own.
pub fn decode(entries: &Entries) -> View {
    let under = |prefix| {
        entries.iter().filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?.to_owned(), value)))
    };
    let nodes: BTreeMap<_, _> =
        under(NODE).filter_map(|(id, bytes)| Some((id, decode_node(bytes).ok()?))).collect();
    View {
        control: entries
            .get(PLACE)
            .map(|name| String::from_utf8_lossy(name).into_owned())
            .unwrap_or_default(),
        // A node that cannot be read could be anyone.
        in_doubt: entries.contains_key(DOUBT) || nodes.len() < under(NODE).count(),
        healthy: entries.get(HEALTH).map(|flag| flag == &[1]),
        nodes,
        counts: (under(COUNT))
            .filter_map(|(control, bytes)| {
                Some((control, u32::from_be_bytes(bytes.as_slice().try_into().ok()?)))
            })
            .collect(),
    }
}
