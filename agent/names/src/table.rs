//! The agent's own names, and who may see each.
//!
//! An agent may hold 10^5 names, and a finished record takes hundreds of bytes. So the table keeps only what
//! it was told, with indexes into it, and makes the records when they are asked for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound;
use std::sync::Arc;

use hickory_proto::rr::rdata::{NS, PTR, SRV};
use hickory_proto::rr::{Name, RData, RecordType};

use crate::records::{self, MAX_LABEL, under};
use crate::{Config, Location, Named, Offer, Protocol, Service};

/// The most instances of one type that DNS-SD lists. More would not fit in a reply, even over TCP.
const MAX_LISTED: usize = 800;

/// Where a query is judged to come from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Horizon<'a> {
    Inside,
    /// Through a tunnel, from a member with which these outer names are open.
    Aperture(Vec<&'a str>),
    Outside,
}

#[derive(Default)]
pub(crate) struct Table {
    apex: Name,
    /// What follows from the agent's place in the tree, with whether it is told beyond the room.
    zone: Vec<(Name, RData, bool)>,
    /// Names that everyone may know of, since a neighbour's zone lies below them.
    above_neighbours: BTreeSet<Key>,
    /// Answers to ACME challenges, by the name of their record.
    challenges: BTreeMap<Name, RData>,
    offers: Vec<Offer>,
    hosts: BTreeMap<Key, Host>,
    by_address: BTreeSet<(IpAddr, Key)>,
    groups: BTreeMap<Group, BTreeSet<Key>>,
}

/// A name's labels from the root down, in lower case, each after its length. All that is below a name
/// begins with that name's key, and so sorts directly after it.
type Key = Arc<[u8]>;

/// A [`Named`], with no spare capacity.
#[derive(PartialEq)]
struct Host {
    addresses: Box<[IpAddr]>,
    services: Box<[Service]>,
    /// Each as `key=value`.
    props: Box<[Box<str>]>,
    location: Option<Box<Location>>,
    exposed: bool,
    announced: bool,
}

/// Hosts that a query may have to go through.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    /// Their names are known beyond the room.
    Known(Audience),
    /// They declare a service of this type, such as `_cast._tcp`.
    Declaring(String, Audience),
    Announced,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Audience {
    Room,
    Everyone,
    /// Whoever has an aperture under this outer name.
    Outer(String),
}

impl Table {
    /// Replaces the records that follow from the agent's place in the tree.
    pub(crate) fn configure(&mut self, config: &Config) {
        self.zone.clear();
        let neighbours = config.neighbours.iter().filter_map(|neighbour| records::name(&neighbour.zone));
        self.above_neighbours = neighbours.map(|zone| key(&zone.base_name())).collect();
        let Some(apex) = records::name(&config.apex) else { return };
        let server = records::server_of(&apex);
        // A topmost agent also stands for the site, so that a resolver can be pointed at it.
        let topmost = !config.neighbours.iter().any(|neighbour| neighbour.parent);
        let site = records::name(&config.domain).filter(|domain| topmost && *domain != apex);
        for zone in site.iter().chain([&apex]) {
            self.zone.push((zone.clone(), records::soa(zone), true));
            self.zone.push((zone.clone(), RData::NS(NS(server.clone())), true));
        }
        for &address in &config.public {
            self.zone.push((server.clone(), records::address(address), true));
        }
        for &address in &config.gateway {
            self.zone.push((apex.clone(), records::address(address), false));
            self.zone.push((address.into(), RData::PTR(PTR(apex.clone())), false));
        }
        self.apex = apex;
    }

    /// Adds a name or replaces it, and returns whether that changed anything.
    pub(crate) fn insert(&mut self, named: Named) -> bool {
        let Some(key) = records::name(&named.name).as_ref().map(key) else {
            tracing::warn!(name = named.name, "too long for DNS, so it does not resolve");
            return false;
        };
        let host = Host::from(named);
        if self.hosts.get(&key) == Some(&host) {
            return false;
        }
        self.remove_key(&key);
        self.by_address.extend(host.addresses.iter().map(|address| (*address, key.clone())));
        for group in host.groups() {
            self.groups.entry(group).or_default().insert(key.clone());
        }
        self.hosts.insert(key, host);
        true
    }

    /// Returns whether there was such a name.
    pub(crate) fn remove(&mut self, name: &str) -> bool {
        records::name(name).is_some_and(|name| self.remove_key(&key(&name)))
    }

    fn remove_key(&mut self, key: &Key) -> bool {
        let Some(host) = self.hosts.remove(key) else { return false };
        for &address in &host.addresses {
            self.by_address.remove(&(address, key.clone()));
        }
        for group in host.groups() {
            if self.groups.get_mut(&group).is_some_and(|keys| keys.remove(key) && keys.is_empty()) {
                self.groups.remove(&group);
            }
        }
        true
    }

    /// Returns whether they differ from the last.
    pub(crate) fn set_offers(&mut self, offers: Vec<Offer>) -> bool {
        std::mem::replace(&mut self.offers, offers) != self.offers
    }

    /// The record that proves control of `name` to an ACME server, which asks from outside.
    pub(crate) fn set_challenge(&mut self, name: &str, answer: Option<&str>) {
        let Some(name) = records::name(&format!("_acme-challenge.{name}")) else { return };
        match answer.and_then(|answer| records::txt([answer.as_bytes()])) {
            Some(txt) => self.challenges.insert(name, txt),
            None => self.challenges.remove(&name),
        };
    }

    pub(crate) fn exposes(&self) -> bool {
        self.groups.contains_key(&Group::Known(Audience::Everyone))
    }

    /// The name, addresses and services of each host that goes into the room's mDNS.
    pub(crate) fn announced(&self) -> impl Iterator<Item = (String, &[IpAddr], &[Service])> {
        let hosts = self.members(Group::Announced);
        hosts.map(|(key, host)| (labels(key).join("."), &*host.addresses, &*host.services))
    }

    /// The records of one type at a name, or `None` if no such name may be known from there.
    pub(crate) fn find(&self, name: &Name, kind: RecordType, horizon: &Horizon) -> Option<Vec<RData>> {
        // A resolver that is told NXDOMAIN for a name takes all below it to be missing too (RFC 8020). So a
        // name exists for whoever may see a record at it, or below it.
        let (mut exists, mut found) = (self.has_hosts_from(&key(name), horizon), Vec::new());
        let mut consider = |owner: &Name, data: RData| {
            exists |= name.zone_of(owner);
            let wanted = kind == RecordType::ANY || data.record_type() == kind;
            if wanted && owner == name && !found.contains(&data) {
                found.push(data);
            }
        };
        let zone = self.zone.iter().filter(|(.., public)| *public || *horizon == Horizon::Inside);
        for (owner, data) in zone.map(|(owner, data, _)| (owner, data)).chain(&self.challenges) {
            if name.zone_of(owner) {
                consider(owner, data.clone());
            }
        }
        if let Some(address) = records::reversed(name) {
            let holders = self.holders(address).filter(|(_, host)| host.is_known(horizon));
            holders
                .filter_map(|(key, _)| name_of(key))
                .for_each(|host| consider(name, RData::PTR(PTR(host))));
        }
        let host = records::without_service(name);
        if let Some(held) = self.hosts.get(&key(&host)) {
            held.records(&host, horizon, &mut consider);
        }
        if host == self.apex && host != *name {
            self.browse(name, horizon, &mut consider);
        }
        exists.then_some(found)
    }

    fn has_hosts_from(&self, key: &Key, horizon: &Horizon) -> bool {
        let below = |first: Option<&Key>| first.is_some_and(|first| first.starts_with(key));
        let onwards = (Bound::Included(&**key), Bound::Unbounded);
        let among = |keys: &BTreeSet<Key>| below(keys.range::<[u8], _>(onwards).next());
        among(&self.above_neighbours)
            || match horizon {
                Horizon::Inside => below(self.hosts.range::<[u8], _>(onwards).next().map(|(key, _)| key)),
                _ => horizon.audiences().filter_map(|who| self.groups.get(&Group::Known(who))).any(among),
            }
    }

    /// The records of RFC 6763 at or below `name`, through which a far gateway browses this room.
    fn browse(&self, name: &Name, horizon: &Horizon, consider: &mut impl FnMut(&Name, RData)) -> Option<()> {
        let list = records::kinds_of(&self.apex)?;
        let mut add = |key: &Key, offer: &Offer| {
            let kind = under(offer.kind.split('.').map(str::as_bytes), &self.apex)?;
            let instance = under([records::shorten(&offer.instance, MAX_LABEL).as_bytes()], &kind)?;
            consider(&list, RData::PTR(PTR(kind.clone())));
            consider(&kind, RData::PTR(PTR(instance.clone())));
            if name.zone_of(&instance) {
                consider(&instance, RData::SRV(SRV::new(0, 0, offer.port, name_of(key)?)));
                consider(&instance, records::txt(offer.txt.iter().map(Vec::as_slice))?);
            }
            Some(())
        };
        for offer in &self.offers {
            for (key, host) in offer.addresses.iter().flat_map(|address| self.holders(*address)) {
                // What a device claims is seen from afar only where the topology already carries that port.
                let carried = |service: &Service| covers(service, offer) && horizon.carries(service);
                if *horizon == Horizon::Inside || host.services.iter().any(carried) {
                    add(key, offer);
                }
            }
        }
        let asked: Vec<_> = name.iter().take(name.iter().len() - self.apex.iter().len()).collect();
        let audiences: Vec<_> = horizon.audiences().collect();
        for (group, keys) in &self.groups {
            let Group::Declaring(kind, audience) = group else { continue };
            if !audiences.contains(audience) {
                continue;
            }
            let declared = |key: &Key| Some((key.clone(), self.declared(key, kind)?));
            let is_kind = |labels: [&[u8]; 2]| labels.join(&b'.').eq_ignore_ascii_case(kind.as_bytes());
            let listed: Vec<_> = match asked[..] {
                [instance, service, protocol] if is_kind([service, protocol]) => {
                    self.titled(instance, keys).into_iter().filter_map(declared).collect()
                }
                [service, protocol] if is_kind([service, protocol]) => {
                    keys.iter().filter_map(declared).take(MAX_LISTED).collect()
                }
                // One instance shows that its type exists.
                _ => keys.iter().filter_map(declared).take(1).collect(),
            };
            for (key, offer) in listed {
                add(&key, &offer);
            }
        }
        Some(())
    }

    /// What is listed for a host's declared service of this type, unless the device announces it by itself.
    fn declared(&self, key: &Key, kind: &str) -> Option<Offer> {
        let host = self.hosts.get(key)?;
        let mut ranges = host.services.iter().filter(|service| service.kind() == kind);
        let port = *ranges.clone().find(|service| is_listed(service))?.ports.start();
        let own = |offer: &&Offer| offer.addresses.iter().any(|address| host.addresses.contains(address));
        if ranges.any(|range| self.offers.iter().filter(own).any(|offer| covers(range, offer))) {
            return None;
        }
        Some(Offer { kind: kind.to_owned(), instance: self.title(key), port, ..Offer::default() })
    }

    /// `lamp desk-1` for `lamp.desk-1.ROOM`.
    fn title(&self, key: &Key) -> String {
        let labels = labels(key);
        labels[..labels.len().saturating_sub(self.apex.iter().len()).max(1)].join(" ")
    }

    /// Those of `keys` whose services are listed under the label `instance`.
    fn titled<'a>(&self, instance: &[u8], keys: &'a BTreeSet<Key>) -> Vec<&'a Key> {
        let fits = |key: &&Key| {
            records::shorten(&self.title(key), MAX_LABEL).as_bytes().eq_ignore_ascii_case(instance)
        };
        if instance.len() == MAX_LABEL {
            // It may have been shortened, and then does not lead back to the name.
            return keys.iter().filter(fits).collect();
        }
        let names =
            under(instance.split(|byte| *byte == b' '), &self.apex).into_iter().chain([self.apex.clone()]);
        names.filter_map(|name| keys.get(&key(&name))).filter(fits).collect()
    }

    fn holders(&self, address: IpAddr) -> impl Iterator<Item = (&Key, &Host)> {
        let held = self.by_address.range((address, Key::default())..).take_while(move |it| it.0 == address);
        held.filter_map(|(_, key)| self.hosts.get_key_value(key))
    }

    fn members(&self, group: Group) -> impl Iterator<Item = (&Key, &Host)> {
        self.groups.get(&group).into_iter().flatten().filter_map(|key| self.hosts.get_key_value(key))
    }
}

impl From<Named> for Host {
    fn from(named: Named) -> Self {
        Self {
            addresses: named.addresses.into(),
            services: named.services.into(),
            props: named.props.iter().map(|(key, value)| [key, "=", value].concat().into()).collect(),
            location: named.location.map(Box::new),
            exposed: named.exposed,
            announced: named.announced,
        }
    }
}

impl Host {
    fn groups(&self) -> Vec<Group> {
        let everyone = self.exposed.then_some(Audience::Everyone);
        let mut groups: Vec<_> = everyone.iter().cloned().map(Group::Known).collect();
        groups.extend(self.announced.then_some(Group::Announced));
        for service in &self.services {
            let outers = service.carried_by.iter().cloned().map(Audience::Outer);
            groups.extend(outers.clone().map(Group::Known));
            if is_listed(service) {
                let audiences = outers.chain(everyone.clone()).chain([Audience::Room]);
                groups.extend(audiences.map(|audience| Group::Declaring(service.kind(), audience)));
            }
        }
        groups
    }

    fn is_known(&self, horizon: &Horizon) -> bool {
        *horizon == Horizon::Inside || self.exposed || self.services.iter().any(|it| horizon.carries(it))
    }

    /// The records at its name, and those of its services just below.
    fn records(&self, name: &Name, horizon: &Horizon, consider: &mut impl FnMut(&Name, RData)) {
        if !self.is_known(horizon) {
            return;
        }
        for &address in &self.addresses {
            consider(name, records::address(address));
        }
        let inside = *horizon == Horizon::Inside;
        for service in self.services.iter().filter(|it| inside || self.exposed || horizon.carries(it)) {
            if let Some(owner) = under(service.kind().split('.').map(str::as_bytes), name) {
                consider(&owner, RData::SRV(SRV::new(0, 0, *service.ports.start(), name.clone())));
            }
        }
        if inside {
            let strings = self.props.iter().map(|pair| records::clip(pair, 255).as_bytes());
            let txt = records::txt(strings).filter(|_| !self.props.is_empty());
            let pairs = self.props.iter().filter_map(|pair| pair.split_once('='));
            let radios = pairs.filter_map(|(key, value)| records::radio(key, value));
            let location = self.location.as_deref().copied().and_then(records::loc);
            radios.chain(txt).chain(location).for_each(|data| consider(name, data));
        }
    }
}

impl Horizon<'_> {
    fn carries(&self, service: &Service) -> bool {
        matches!(self, Self::Aperture(open) if service.carried_by.iter().any(|outer| open.contains(&&**outer)))
    }

    fn audiences(&self) -> impl Iterator<Item = Audience> {
        let open = if let Self::Aperture(open) = self { &open[..] } else { &[] };
        let widest = if *self == Self::Inside { Audience::Room } else { Audience::Everyone };
        open.iter().map(|outer| Audience::Outer((*outer).to_owned())).chain([widest])
    }
}

/// A range of UDP ports carries media once a session has picked one. Nothing answers at its first.
fn is_listed(service: &Service) -> bool {
    service.protocol == Protocol::Tcp || service.ports.start() == service.ports.end()
}

fn covers(service: &Service, offer: &Offer) -> bool {
    service.ports.contains(&offer.port) && offer.kind.ends_with(service.protocol.label())
}

fn key(name: &Name) -> Key {
    let mut key = Vec::with_capacity(name.len() + 1);
    for label in name.iter().rev() {
        key.push(label.len() as u8);
        key.extend(label.iter().map(u8::to_ascii_lowercase));
    }
    key.into()
}

/// Leaf first.
fn labels(mut key: &[u8]) -> Vec<&str> {
    let mut labels = Vec::new();
    while let Some((label, rest)) = key.split_first().and_then(|(n, rest)| rest.split_at_checked((*n).into()))
    {
        labels.push(str::from_utf8(label).unwrap_or_default());
        key = rest;
    }
    labels.reverse();
    labels
}

fn name_of(key: &[u8]) -> Option<Name> {
    Name::from_labels(labels(key).into_iter().map(str::as_bytes)).ok()
}
