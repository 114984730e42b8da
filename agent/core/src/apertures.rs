//! The apertures that rules ask for, with all that each may carry.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use bifrost_bigraph::{Graph, NodeId, Value};
use bifrost_rules::{Action, Doubt, Effect};
use bifrost_topology::{Outer, Ports, Protocol, Slice, view};
use bifrost_wire::aperture::{self as wire, Allowed};

use crate::devices::{self, Devices};
use crate::doubt::Doubts;
use crate::presence::{AUTHORIZED, Presence};
use crate::resource::Aperture;
use crate::services::Services;
use crate::views::INVITED;

#[derive(Clone, Default)]
pub struct Apertures {
    /// For each outer name, what may be reached here. It reads every device, so it is kept until one changes.
    reachable: BTreeMap<String, Arc<Vec<Allowed>>>,
}

/// What an aperture follows from.
pub struct Room<'a> {
    pub graph: &'a Graph,
    pub slice: &'a Slice,
    pub devices: &'a Devices,
    pub services: &'a Services,
    pub presence: &'a Presence,
    pub doubts: &'a Doubts,
}

impl Apertures {
    /// Says that a declared device or a service has come, gone, or changed its address.
    pub fn forget(&mut self) {
        self.reachable.clear();
    }

    /// The aperture under `outer`, if `is_wanted` picks one of the effects that would ask for it.
    pub fn wanted(
        &mut self,
        room: &Room,
        outer: &Outer,
        is_wanted: impl Fn(&Effect) -> bool,
    ) -> Option<Aperture> {
        // Where one rule narrows it and another does not, it is not narrowed.
        let mut asked = effects(room.slice, &outer.name).into_iter().zip([false, true]);
        let (_, narrowed) = asked.find(|(effect, _)| is_wanted(effect))?;
        let services =
            self.reachable.entry(outer.name.clone()).or_insert_with(|| room.reachable(outer).into()).clone();
        let invited =
            room.graph.find(&view::net_id(&outer.name)).and_then(|net| room.graph.prop(net, INVITED));
        let clients = (narrowed || invited.is_some()).then(|| room.clients(invited));
        Some(Aperture { outer: outer.name.clone(), services, clients })
    }
}

/// The two effects that open an outer name: for all of the room, and for those who are present.
pub fn effects(slice: &Slice, outer: &str) -> [Effect; 2] {
    let action = |present_only| Action::OpenAperture { outer: outer.into(), present_only };
    [false, true]
        .map(|present_only| Effect { place: slice.node.as_str().into(), action: action(present_only) })
}

impl Room<'_> {
    fn reachable(&self, outer: &Outer) -> Vec<Allowed> {
        let mut reachable = Vec::new();
        for device in &self.slice.devices {
            let carried = device
                .services
                .iter()
                .filter(|(name, _)| devices::carries(self.graph, self.slice, outer, device, name));
            let ports: Vec<&Ports> = carried.flat_map(|(_, ports)| ports).collect();
            for address in self.devices.addresses(self.slice, &device.id) {
                reachable.extend(ports.iter().map(|ports| allowed(address, ports)));
            }
        }
        let instances = self.services.reachable(self.graph, outer);
        reachable
            .into_iter()
            .chain(instances.iter().map(|(address, ports)| allowed(*address, ports)))
            .collect()
    }

    /// The addresses of the devices of the authorised people who are certainly here, and `invited` if there is a list.
    fn clients(&self, invited: Option<&Value>) -> Vec<IpAddr> {
        let Self { graph, slice, .. } = *self;
        let is_invited = |name: &str| {
            let is_them = |listed: &Value| {
                listed.as_str().and_then(|it| slice.record(it)).is_some_and(|(it, _)| it == name)
            };
            match invited {
                Some(Value::List(names)) => names.iter().any(is_them),
                one => one.is_none_or(is_them),
            }
        };
        let is_certain = |person: NodeId| {
            let id = || graph.id(person).into();
            let places = graph.ancestors(person).map(|place| Doubt::Place(graph.id(place).into()));
            let mut doubts = places.chain([Doubt::Presence(id()), Doubt::Reading(id(), AUTHORIZED.into())]);
            doubts.all(|doubt| self.doubts.causes(&doubt).next().is_none())
        };
        let mut clients = Vec::new();
        for person in
            graph.controls().control("Person").into_iter().flat_map(|person| graph.instances(person))
        {
            let Some(name) = self.presence.name_of(graph.id(person)) else { continue };
            if graph.prop(person, AUTHORIZED) == Some(&true.into()) && is_invited(name) && is_certain(person)
            {
                let recorded = slice.people.get(name).into_iter().flat_map(|record| &record.devices);
                let devices = recorded.map(String::as_str).chain(self.devices.of(graph, person));
                clients.extend(devices.flat_map(|device| self.devices.addresses(slice, device)));
            }
        }
        clients.sort_unstable();
        clients.dedup();
        clients
    }
}

fn allowed(address: IpAddr, ports: &Ports) -> Allowed {
    let protocol = match ports.protocol {
        Protocol::Tcp => wire::Protocol::Tcp,
        Protocol::Udp => wire::Protocol::Udp,
    };
    Allowed { address, protocol, ports: ports.range.clone() }
}
