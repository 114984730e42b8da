//! Decides, without IO, who answers a question: this agent, a far gateway, a neighbour or an upstream resolver.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{Name, RData, RecordType};
use ipnet::IpNet;
use parking_lot::RwLock;

use crate::ask::{Opening, Servers};
use crate::forward::Upstream;
use crate::memo::Memo;
use crate::records::{self, under};
use crate::table::{Horizon, Table};
use crate::{Arrival, Config};

/// Special-use names (RFC 6761, 7686, 8375, 9476), and the reverse zones of link-local and loopback addresses
/// (RFC 6303). Firefox keeps to this resolver, and so to spatial names, if the last one does not exist.
const NEVER_PUBLIC: [&str; 12] = [
    "local",
    "invalid",
    "onion",
    "alt",
    "home.arpa",
    "127.in-addr.arpa",
    "254.169.in-addr.arpa",
    "8.e.f.ip6.arpa",
    "9.e.f.ip6.arpa",
    "a.e.f.ip6.arpa",
    "b.e.f.ip6.arpa",
    "use-application-dns.net",
];

/// All that an answer depends on, at one moment.
pub(crate) struct View {
    pub(crate) tree: Arc<Tree>,
    /// Every view shares it. Each change to it is followed by a new view, and so by an empty memo.
    pub(crate) table: Arc<RwLock<Table>>,
    pub(crate) open: Vec<Arc<Opening>>,
    /// The agent's own replies to the room.
    pub(crate) memo: Memo,
}

/// The agent's place among the zones.
pub(crate) struct Tree {
    domain: Name,
    apex: Name,
    networks: Vec<IpNet>,
    /// Zones whose names never go upstream.
    reserved: Vec<Name>,
    reserved_networks: Vec<IpNet>,
    /// Children and topmost peers.
    delegations: Vec<Arc<Delegation>>,
    parent: Option<Arc<Delegation>>,
    upstream: Option<Arc<Upstream>>,
}

pub(crate) struct Delegation {
    pub(crate) zone: Name,
    pub(crate) servers: Servers,
}

pub(crate) enum Verdict {
    Records(Vec<RData>),
    NoSuchName,
    Refused,
    Elsewhere(Elsewhere),
}

pub(crate) enum Elsewhere {
    /// With the name as the far room knows it.
    Far(Arc<Opening>, Box<Name>),
    Neighbour(Arc<Delegation>),
    Upstream(Arc<Upstream>),
}

impl Tree {
    pub(crate) fn new(config: &Config) -> Self {
        let name = |text: &str| records::name(text).unwrap_or_else(|| Name::from(IpAddr::from([0; 4])));
        let neighbours = |parent: bool| {
            config.neighbours.iter().filter(move |neighbour| neighbour.parent == parent).map(|neighbour| {
                let servers = Servers::neighbour(neighbour.addresses.clone());
                Arc::new(Delegation { zone: name(&neighbour.zone), servers })
            })
        };
        Self {
            domain: name(&config.domain),
            apex: name(&config.apex),
            networks: config.networks.clone(),
            reserved: config
                .reserved
                .iter()
                .map(String::as_str)
                .chain(NEVER_PUBLIC)
                .filter_map(records::name)
                .collect(),
            reserved_networks: [&config.networks[..], &config.reserved_networks].concat(),
            delegations: neighbours(false).collect(),
            parent: neighbours(true).next(),
            upstream: (!config.upstream.is_empty()).then(|| Arc::new(Upstream::new(&config.upstream))),
        }
    }

    /// The zone whose SOA goes with "no such name".
    pub(crate) fn zone_around(&self, name: &Name) -> Name {
        let mut zones = [&self.apex, &self.domain].into_iter().chain(&self.reserved);
        zones.find(|zone| zone.zone_of(name)).cloned().unwrap_or_else(|| name.base_name())
    }

    fn is_reserved(&self, name: &Name) -> bool {
        // Apple's devices ask for `lb._dns-sd._udp` under the reverse name of their network.
        let reversed = records::without_service(name).parse_arpa_name();
        reversed.is_ok_and(|asked| self.reserved_networks.iter().any(|network| network.contains(&asked)))
            || self.reserved.iter().any(|zone| zone.zone_of(name))
    }

    fn in_room(&self, address: IpAddr) -> bool {
        self.networks.iter().any(|network| network.contains(&address))
    }
}

impl View {
    pub(crate) fn new(tree: Arc<Tree>, table: Arc<RwLock<Table>>, open: Vec<Arc<Opening>>) -> Arc<Self> {
        Arc::new(Self { tree, table, open, memo: Memo::default() })
    }

    /// `None` for a tunnel that is not known to be open. The far end may have opened a moment before this one,
    /// and silence makes it ask again, where NXDOMAIN would be believed.
    pub(crate) fn horizon(&self, arrival: Arrival, source: IpAddr) -> Option<Horizon<'_>> {
        match (arrival, source) {
            (Arrival::Loopback, _) => Some(Horizon::Inside),
            (Arrival::Outside, _) => Some(Horizon::Outside),
            (Arrival::Gateway, _) if self.tree.in_room(source) => Some(Horizon::Inside),
            (Arrival::Gateway, IpAddr::V6(source)) if source.is_unicast_link_local() => Some(Horizon::Inside),
            (Arrival::Gateway, IpAddr::V6(source)) => {
                let open = self.open.iter().filter(|opening| opening.far.prefix.contains(&source));
                let outers: Vec<&str> = open.map(|opening| opening.far.outer.as_str()).collect();
                (!outers.is_empty()).then_some(Horizon::Aperture(outers))
            }
            (Arrival::Gateway, IpAddr::V4(_)) => None,
        }
    }

    pub(crate) fn decide(&self, horizon: &Horizon, source: IpAddr, name: &Name, kind: RecordType) -> Verdict {
        let tree = &self.tree;
        let inside = *horizon == Horizon::Inside;
        let own =
            || self.table.read().find(name, kind, horizon).map_or(Verdict::NoSuchName, Verdict::Records);
        let depth = |zone: &Name| zone.zone_of(name).then(|| zone.iter().len());

        // The deepest zone that holds the name answers for it. An aperture goes before the tree.
        let here = depth(&tree.apex);
        let next = tree.delegations.iter().filter_map(|next| Some((depth(&next.zone)?, next)));
        let next = next.max_by_key(|(depth, _)| *depth).filter(|(depth, _)| Some(*depth) > here);
        let far = self.open.iter().filter_map(|far| Some((depth(far.zone.as_ref()?)?, far)));
        if let Some((depth, far)) = far.max_by_key(|(depth, _)| *depth)
            && inside
            && Some(depth) > here
            && next.is_none_or(|(next, _)| depth >= next)
        {
            return Verdict::Elsewhere(Elsewhere::Far(far.clone(), Box::new(name.clone())));
        }
        if let Some((_, next)) = next {
            return along_the_tree(next, horizon);
        }
        if here.is_some() {
            return own();
        }
        if tree.domain.zone_of(name) {
            return match &tree.parent {
                // Two agents with different versions of the topology must not pass a question back and forth.
                Some(parent) if !inside && parent.servers.addresses.iter().any(|at| at.ip() == source) => {
                    Verdict::NoSuchName
                }
                Some(parent) => along_the_tree(parent, horizon),
                None => own(),
            };
        }
        let reversed = records::reversed(name);
        if reversed.is_some_and(|address| tree.in_room(address)) {
            return own();
        }
        if !inside {
            return Verdict::Refused;
        }
        if let Some(verdict) = reversed.and_then(|address| self.far_reverse(address)) {
            return verdict;
        }
        if let Some(data) = same_everywhere(name, reversed) {
            let wanted = |data: &RData| kind == RecordType::ANY || data.record_type() == kind;
            return Verdict::Records(data.into_iter().filter(wanted).collect());
        }
        if let Some(verdict) = self.short(name, kind) {
            return verdict;
        }
        if tree.is_reserved(name) || !may_be_public(name, kind) {
            return Verdict::NoSuchName;
        }
        tree.upstream
            .clone()
            .map_or(Verdict::Refused, |servers| Verdict::Elsewhere(Elsewhere::Upstream(servers)))
    }

    fn far_reverse(&self, address: IpAddr) -> Option<Verdict> {
        self.open.iter().filter(|opening| opening.zone.is_some()).find_map(|opening| {
            let theirs = match address {
                IpAddr::V6(address) => opening.far.prefix.contains(&address).then(|| Name::from(address))?,
                IpAddr::V4(address) => Name::from(opening.far.v4?.to_theirs(address)?),
            };
            Some(Verdict::Elsewhere(Elsewhere::Far(opening.clone(), Box::new(theirs))))
        })
    }

    /// A name with its last labels left out: `display`, `display.room-101`, or `display.room-204` while open.
    fn short(&self, name: &Name, kind: RecordType) -> Option<Verdict> {
        if name.is_root() {
            return None;
        }
        let in_full = |zone: &Name, omitted: usize| {
            under(name.iter(), &zone.trim_to(omitted)).filter(|full| zone.zone_of(full))
        };
        let apex = &self.tree.apex;
        let local = (self.tree.domain.iter().len()..=apex.iter().len()).rev().find_map(|omitted| {
            self.table.read().find(&in_full(apex, omitted)?, kind, &Horizon::Inside).map(Verdict::Records)
        });
        local.or_else(|| {
            self.open.iter().find_map(|opening| {
                let zone = opening.zone.as_ref()?;
                let full = (1..zone.iter().len()).find_map(|omitted| in_full(zone, omitted))?;
                Some(Verdict::Elsewhere(Elsewhere::Far(opening.clone(), Box::new(full))))
            })
        })
    }
}

fn along_the_tree(next: &Arc<Delegation>, horizon: &Horizon) -> Verdict {
    if next.servers.addresses.is_empty() || matches!(horizon, Horizon::Aperture(_)) {
        return Verdict::NoSuchName;
    }
    Verdict::Elsewhere(Elsewhere::Neighbour(next.clone()))
}

/// The records of a name that each resolver answers for itself.
fn same_everywhere(name: &Name, reversed: Option<IpAddr>) -> Option<Vec<RData>> {
    let localhost = records::name("localhost")?;
    if localhost.zone_of(name) {
        return Some([Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()].map(records::address).into());
    }
    if reversed.is_some_and(|address| address.is_loopback()) {
        return Some(vec![RData::PTR(PTR(localhost))]);
    }
    // A device that learnt of the upstream resolver's encrypted address would go there directly (RFC 9462, 6).
    records::name("resolver.arpa")?.zone_of(name).then(Vec::new)
}

/// Keeps mistyped and closed short names (`dispaly`, `display.room-204`) from being told to the Internet.
fn may_be_public(name: &Name, kind: RecordType) -> bool {
    let Some(top) = name.iter().next_back() else { return true };
    let international = top.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(b"xn--"));
    let bare_host = name.iter().len() == 1 && kind.is_ip_addr();
    !bare_host && (international || top.iter().all(u8::is_ascii_alphabetic))
}
