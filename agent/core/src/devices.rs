//! The room's devices: where each is on the network, and whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bifrost_bigraph::{Edit, Graph, NodeId, NodeSpec, Value, label};
use bifrost_topology::view::{self, Origin};
use bifrost_topology::{Device, Outer, Slice};

pub const OWNER: &str = "owner";

/// A device on the room's network.
#[derive(Clone, Debug, PartialEq)]
pub struct Discovered {
    /// Its hardware address, in lower case with colons.
    pub mac: String,
    /// The id of the declared device that has this `mac`.
    pub declared: Option<String>,
    /// A DNS label that nothing else in the room has.
    pub label: String,
    /// The addresses that it holds in the room's zone.
    pub addresses: Vec<IpAddr>,
    /// What it calls itself, in DHCP or mDNS.
    pub hostname: Option<String>,
    /// What it claims to offer, such as `_ipp._tcp/631`.
    pub offers: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Devices {
    /// What is plugged in, by the id that its node has unless it is declared.
    plugged: BTreeMap<String, Discovered>,
    /// The ids of the devices that have an `owner`, by that and by its label.
    owned: BTreeMap<String, BTreeSet<String>>,
    /// The `owner` of each of those.
    owners: BTreeMap<String, String>,
}

impl Devices {
    /// Takes note of what has a hardware address now, if anything. Gives what had it, and the edits that follow.
    pub fn notice(
        &mut self,
        graph: &Graph,
        slice: &Slice,
        mac: &str,
        device: Option<Discovered>,
    ) -> (Option<Discovered>, Vec<Edit>) {
        let (id, new) = (id(mac), device.as_ref().and_then(|device| node(slice, device)));
        let before = match device {
            Some(device) => self.plugged.insert(id.clone(), device),
            None => self.plugged.remove(&id),
        };
        // Held against what it last said, and not against the graph, so that what was set on it stays.
        let old = graph.find(&id).and(before.as_ref()).and_then(|device| node(slice, device));
        let edits = match (old, new) {
            (Some(old), Some(new)) if old.name == new.name => view::updates(&old, &new),
            (old, new) => {
                old.map(|old| Edit::Remove { id: old.id }).into_iter().chain(new.map(Edit::Add)).collect()
            }
        };
        (before, edits)
    }

    pub fn is_discovered(&self, id: &str) -> bool {
        self.plugged.contains_key(id)
    }

    /// The edits that put every discovered device into a graph that has none.
    pub fn populate(&self, slice: &Slice) -> Vec<Edit> {
        self.plugged.values().filter_map(|device| node(slice, device)).map(Edit::Add).collect()
    }

    /// The addresses of the device with this id or hardware address.
    ///
    /// A device that is bound to hardware has only those that its hardware holds now: a stranger
    /// could take a planned one while it is away.
    pub fn addresses(&self, slice: &Slice, device: &str) -> Vec<IpAddr> {
        let plugged = match declared(slice, device) {
            Some(Device { mac: None, v6, v4, .. }) => return vec![(*v6).into(), (*v4).into()],
            Some(Device { mac: Some(mac), .. }) => self.plugged.get(&id(mac)),
            None => self.plugged.get(device).or_else(|| self.plugged.get(&id(device))),
        };
        plugged.map(|device| device.addresses.clone()).unwrap_or_default()
    }

    /// Takes note of a node's `owner`.
    pub fn touch(&mut self, graph: &Graph, id: &str) {
        let device = graph.find(id).filter(|node| graph.is_a(*node, "Device"));
        let near = device.filter(|node| Origin::of(graph, *node).is_near());
        let owner = near.and_then(|node| graph.prop(node, OWNER)?.as_str());
        for key in self.owners.remove(id).into_iter().flat_map(|owner| [label(&owner), owner]) {
            self.owned.get_mut(&key).map(|ids| ids.remove(id));
            self.owned.extract_if(key.clone()..=key, |_, ids| ids.is_empty()).for_each(drop);
        }
        if let Some(owner) = owner {
            self.owners.insert(id.to_owned(), owner.to_owned());
            for key in [label(owner), owner.to_owned()] {
                self.owned.entry(key).or_default().insert(id.to_owned());
            }
        }
    }

    /// The same for every node.
    pub fn touch_all(&mut self, graph: &Graph) {
        (self.owned, self.owners) = Default::default();
        let owned = graph.nodes().filter(|node| graph.prop(*node, OWNER).is_some());
        owned.for_each(|node| self.touch(graph, graph.id(node)));
    }

    /// The ids of the devices that a person carries, or is the `owner` of by name or id.
    pub fn of<'a>(&'a self, graph: &'a Graph, person: NodeId) -> impl Iterator<Item = &'a str> {
        let carried = graph.subtree(person).filter(|node| graph.is_a(*node, "Device"));
        let owned = [graph.id(person), graph.name(person)].into_iter().filter_map(|key| self.owned.get(key));
        carried.map(|node| graph.id(node)).chain(owned.flatten().map(String::as_str))
    }
}

/// The declared device with this id. The core keeps a slice's devices in the order of their ids.
pub fn declared<'a>(slice: &'a Slice, id: &str) -> Option<&'a Device> {
    slice.devices.binary_search_by(|device| device.id.as_str().cmp(id)).ok().map(|at| &slice.devices[at])
}

/// Whether `outer` allows this service of a device, and the device is in the place now.
pub fn carries(graph: &Graph, slice: &Slice, outer: &Outer, device: &Device, service: &str) -> bool {
    graph.find(&device.id).zip(graph.find(&slice.node)).is_some_and(|(node, place)| {
        let allowed =
            outer.allows.iter().any(|allow| allow.service == service && graph.is_a(node, &allow.control));
        allowed && graph.is_inside(node, place)
    })
}

/// The id of a discovered device's node.
pub fn id(mac: &str) -> String {
    format!("mac:{mac}")
}

/// A device that the topology does not declare is a plain `Device`, whatever it claims.
fn node(slice: &Slice, device: &Discovered) -> Option<NodeSpec> {
    let list = |items: Vec<String>| Value::List(items.iter().map(|item| item.as_str().into()).collect());
    let mut spec = NodeSpec::new(id(&device.mac), "Device", Some(&slice.node))
        .named(&device.label)
        .with("mac", device.mac.as_str())
        .with("addresses", list(device.addresses.iter().map(IpAddr::to_string).collect()))
        .with("offers", list(device.offers.clone()));
    spec.props.extend(device.hostname.as_deref().map(|name| ("hostname".to_owned(), name.into())));
    device.declared.is_none().then_some(spec)
}
