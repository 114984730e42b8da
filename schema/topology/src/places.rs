//! The `places` table: the tree that it declares, with its agents and devices.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr};

use bifrost_bigraph::NodeSpec;

use crate::boundary::word;
use crate::check::Mentions;
use crate::load::{Declared, Post, Topology};
use crate::reader::{Item, Table};
use crate::{Device, Member, Ports, Show, Uplink, Zone, agent};

const MAX_DEPTH: usize = 32;
const MAX_NAME_BYTES: usize = 253;
pub(crate) const PLACE_KEYS: &[&str] =
    &["agent", "control", "devices", "like", "props", "requires", "rules", "testnet"];
const DEVICE_KEYS: &[&str] = &["address", "control", "mac", "props", "services"];

impl Topology {
    pub(crate) fn read_places<'a>(&mut self, items: &[Item<'a>], mentions: &mut Mentions<'a>) {
        let mut items: Vec<_> = items.iter().map(|item| (item, item.table(PLACE_KEYS))).collect();
        items.sort_by_key(|(item, _)| item.key.matches('/').count());
        let mut places = Vec::new();
        for (item, table) in &items {
            let Some(node) = self
                .declare_place(item, table)
                .filter(|node| self.claim(*node, item, &mut mentions.declared))
            else {
                continue;
            };
            self.describe(node, item, table, mentions);
            if let Some(agent) = table.get("agent") {
                self.read_agent(node, item.key, agent, mentions);
            }
            if let Some(uplink) = table.get("testnet") {
                self.testnet.insert(item.key.to_owned(), Uplink::read(uplink));
            }
            places.push((node, item.key, table));
        }
        let mut devices = Vec::new();
        for (node, path, table) in places {
            for file in table.list("rules") {
                if !self.posts.keys().any(|post| self.tree.is_within(*post, node)) {
                    let cause = "these rules would never run: there is no agent at or below this place";
                    file.refuse_key(
                        cause,
                        "add `agent = {}`, or attach them to the place whose agent owns this one",
                    );
                }
                self.attach_rules(Some(node), &file);
            }
            for item in table.entries("devices") {
                let table = item.table(DEVICE_KEYS);
                if let Some(device) = self
                    .declare_device(node, path, &item)
                    .filter(|it| self.claim(*it, &item, &mut mentions.declared))
                {
                    self.describe(device, &item, &table, mentions);
                    devices.push((device, item, table));
                }
            }
        }
        // Given addresses come first, so that derived ones step around them.
        devices.sort_by_key(|(_, _, table)| table.get("address").is_none());
        let mut macs = BTreeMap::new();
        for (node, item, table) in &devices {
            self.plan_device(*node, item, table, &mut macs);
        }
    }

    fn declare_place(&mut self, item: &Item, table: &Table) -> Option<usize> {
        let names: Vec<&str> = item.key.split('/').collect();
        if names.len() > MAX_DEPTH || !names.iter().all(|name| is_name(name)) {
            let remedy = format!(
                r#"write up to {MAX_DEPTH} names with `/` between them, like "london/floor-1/room-101""#
            );
            item.refuse_key(format!("`{}` is not a path", item.key), remedy);
            return None;
        }
        let mut parent = None;
        for (depth, name) in names.iter().enumerate() {
            parent = Some(self.tree.child(parent, name).unwrap_or_else(|| {
                if let Some(mapped) = parent.filter(|parent| self.tree.nodes[*parent].mapped) {
                    let meant = depth + 1 == names.len() && table.get("control").is_some();
                    self.report_unmapped(mapped, name, item, meant);
                }
                self.tree.add(NodeSpec::new(names[..=depth].join("/"), "Place", None).named(*name), parent)
            }));
        }
        parent
    }

    /// A new name inside a map is more often a slip than a new place.
    fn report_unmapped(&self, parent: usize, name: &str, item: &Item, has_control: bool) {
        let parent = &self.tree.nodes[parent];
        let known = parent.children.iter().map(|child| self.tree.nodes[*child].label.as_str());
        let cause = format!("the map has no `{name}` in `{}`", parent.label);
        if !has_control {
            item.reader.report(item.reader.error(&item.key_at, cause).suggest(name, known));
        } else if parent.spec.control != "Room" {
            let fault = item.reader.error(&item.key_at, format!("{cause}, so it is added"));
            item.reader.report(fault.suggest(name, known).warning());
        }
    }

    fn declare_device(&mut self, place: usize, path: &str, item: &Item) -> Option<usize> {
        if !is_name(item.key) {
            item.refuse_key(
                format!("`{}` is not a device's name", item.key),
                "use a name without `/` or `:`",
            );
            return None;
        }
        let node = self.tree.child(Some(place), item.key).unwrap_or_else(|| {
            self.tree.add(
                NodeSpec::new(format!("{path}/{}", item.key), "Device", None).named(item.key),
                Some(place),
            )
        });
        Some(node)
    }

    /// Notes that `item` declares the node, unless something else does.
    fn claim<'a>(&self, node: usize, item: &Item<'a>, declared: &mut HashMap<usize, Item<'a>>) -> bool {
        let name = self.tree.spatial_name(node, &self.domain);
        if name.len() > MAX_NAME_BYTES {
            let cause =
                format!("its spatial name has {} characters, and DNS allows {MAX_NAME_BYTES}", name.len());
            item.refuse_key(cause, "shorten the names on its path, or the domain");
        }
        let Some(first) = declared.insert(node, item.clone()) else { return true };
        item.refuse_key(
            format!("`{}` has the same spatial name as {}: {name}", item.key, first.origin()),
            "rename one of them",
        );
        false
    }

    fn describe<'a>(&mut self, node: usize, item: &Item<'a>, table: &Table<'a>, mentions: &mut Mentions<'a>) {
        let spec = &mut self.tree.nodes[node].spec;
        if let Some((control, name)) =
            table.get("control").and_then(|control| Some((control, control.text()?)))
        {
            spec.control = word(name).unwrap_or_else(|| spec.control.clone());
            mentions.controls.push((node, name, control.clone()));
        }
        spec.props.extend(table.props("props"));
        mentions.nodes.insert(spec.id.clone(), table.get("props").unwrap_or(item).clone());
    }

    fn read_agent<'a>(&mut self, node: usize, path: &str, item: &Item<'a>, mentions: &mut Mentions<'a>) {
        let table = item.table(agent::KEYS);
        let agent = agent::read(&table);
        let name = self.tree.spatial_name(node, &self.domain);
        let zone = Zone::read(&table, &name);
        if let Some(other) = self.posts.values().find(|other| other.member.zone.prefix == zone.prefix) {
            let cause = format!("`{}` has the prefix {} too", other.member.place, zone.prefix);
            item.refuse_key(cause, "give each agent its own `prefix`");
        }
        let shows = mentions.read_shows(&table, vec![node]);
        mentions.home_assistants.extend(table.get("home_assistant").map(|item| (node, item.clone())));
        let member =
            Member { place: path.to_owned(), site: None, name, addresses: agent.addresses.clone(), zone };
        self.posts.insert(node, Post { member, agent, shows, devices: Vec::new(), addressed: Vec::new() });
    }

    /// `macs` has the id of each device so far, by its agent's node and its hardware address.
    fn plan_device(
        &mut self,
        node: usize,
        item: &Item,
        table: &Table,
        macs: &mut BTreeMap<(usize, String), String>,
    ) {
        let services = read_services(table);
        let mac = table
            .get("mac")
            .and_then(|item| item.read("a device's hardware address", r#""dc:a6:32:01:02:03""#, mac));
        let (id, name) = (self.tree.nodes[node].spec.id.clone(), self.tree.spatial_name(node, &self.domain));
        let Some((owner, post)) =
            self.owner(node).and_then(|owner| Some((owner, self.posts.get_mut(&owner)?)))
        else {
            return item
                .refuse_key("no agent owns this device", "add `agent = {}` to its place, or to one above");
        };
        if let Some(other) = mac.clone().and_then(|mac| macs.insert((owner, mac), id.clone())) {
            item.refuse_key(format!("`{other}` has the same `mac`"), "correct one of them");
        }
        post.devices.push(Declared { id: id.clone(), mac: mac.clone(), services: services.clone() });
        // With no network of its own to hand addresses out on, an agent can hold more devices than a range would.
        if post.agent.lan.is_none() && table.get("address").is_none() {
            return;
        }
        let zone = post.member.zone;
        let taken: BTreeSet<Ipv4Addr> = post.addressed.iter().map(|device| device.v4).collect();
        let (mut v6, mut v4) = (zone.device_v6(&name), zone.device_v4(&name, &taken));
        for given in table.list("address") {
            match given.parse("an IP address", r#""192.168.7.20""#) {
                Some(IpAddr::V4(address))
                    if zone.gateway_v4() < address
                        && address < zone.v4.broadcast()
                        && !taken.contains(&address) =>
                {
                    v4 = Some(address);
                }
                Some(IpAddr::V6(address))
                    if zone.prefix.contains(&address)
                        && zone.gateway() < address
                        && post.addressed.iter().all(|other| other.v6 != address) =>
                {
                    v6 = address;
                }
                Some(address) => {
                    let remedy =
                        format!("use a free one of {} or {}; the first is the agent's", zone.v4, zone.prefix);
                    given.refuse::<()>(format!("{address} is not a free address of this zone"), remedy);
                }
                None => {}
            }
        }
        match v4 {
            Some(v4) => post.addressed.push(Device { id, mac, v6, v4, services }),
            None => item.refuse_key(
                format!("{} has no address left", zone.v4),
                "give the agent a larger `ipv4` range",
            ),
        }
    }
}

impl<'a> Mentions<'a> {
    /// Reads a table's `shows`, to be checked against the rules of the agents at `posts`.
    pub(crate) fn read_shows(&mut self, table: &Table<'a>, posts: Vec<usize>) -> Vec<Show> {
        let read = |item: Item<'a>| {
            let show = Show::read(&item)?;
            self.shows.push((posts.clone(), show.clone(), item));
            Some(show)
        };
        table.list("shows").into_iter().filter_map(read).collect()
    }
}

fn read_services(table: &Table) -> BTreeMap<String, Vec<Ports>> {
    let read =
        |item: &Item| Some((item.name("a service")?, item.list().iter().filter_map(Ports::read).collect()));
    table.entries("services").iter().filter_map(read).collect()
}

impl Item<'_> {
    /// The key, if rules can write it as the name of `what`.
    pub(crate) fn name(&self, what: &str) -> Option<String> {
        let name = word(self.key).filter(|name| name == self.key);
        if name.is_none() {
            let remedy = "use up to 63 letters, digits, hyphens and underscores";
            self.refuse_key(format!("`{}` cannot name {what}", self.key), remedy);
        }
        name
    }
}

/// Whether a place, a device or a person may be called this.
pub(crate) fn is_name(name: &str) -> bool {
    let plain = !name.contains(['/', ':']) && !name.contains(char::is_control);
    plain && !matches!(name.trim(), "" | "." | "..") && name.len() <= 200
}

/// A unicast hardware address, in lower case with colons.
pub(crate) fn mac(text: &str) -> Option<String> {
    let octet =
        |part: &str| u8::from_str_radix(part, 16).ok().filter(|_| part.len() == 2 && !part.starts_with('+'));
    let octets: Vec<u8> = text.split([':', '-']).map(octet).collect::<Option<_>>()?;
    let unicast = octets.len() == 6 && octets[0] & 1 == 0 && octets != [0; 6];
    unicast.then(|| text.to_ascii_lowercase().replace('-', ":"))
}
