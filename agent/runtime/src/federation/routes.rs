//! Works out from a parcel where to listen, whom to reach, and through which relays.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
};

use bifrost_mesh::{Address, DEFAULT_PORT, Mesh, Target};
use bifrost_source::{Diagnostic, Source};
use bifrost_sync::{Member, PublicKey};
use bifrost_topology::Slice;

use super::parcel::{Parcel, identify};

/// Addresses by place, beside those in the topology.
#[derive(Clone, Debug, Default)]
pub struct AddressBook(BTreeMap<String, Vec<Address>>);

impl AddressBook {
    /// Reads JSON of the form `{"place": ["address"]}`.
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        let source = Source::read(path, 4 << 20)?;
        let wrong = |message: String| {
            Diagnostic::in_file(source.name.clone(), message).help(r#"write {"PLACE": ["HOST:PORT"]}"#)
        };
        let texts: BTreeMap<String, Vec<String>> =
            serde_json::from_str(&source.text).map_err(|error| wrong(error.to_string()))?;
        let entries = texts.into_iter().map(|(place, addresses)| {
            let addresses = addresses.iter().map(|text| text.parse()).collect::<Result<_, _>>();
            addresses
                .map(|addresses| (place.clone(), addresses))
                .map_err(|error| wrong(format!("{place}: {error}")))
        });
        entries.collect::<Result<_, _>>().map(Self)
    }

    /// A place's declared addresses, which `check` has read already, and then the book's.
    pub(super) fn complete(&self, place: &str, declared: &[String]) -> Vec<Address> {
        let declared = declared.iter().filter_map(|text| text.parse().ok());
        declared.chain(self.0.get(place).into_iter().flatten().cloned()).collect()
    }
}

/// A node of the mesh that can also reach `NAME.local`, which a static build's C library cannot.
pub(super) fn mesh(secret: [u8; 32], name: String, card: bytes::Bytes) -> std::io::Result<Mesh> {
    let mut mesh = Mesh::new(secret, name, card)?;
    mesh.set_resolver(|host| {
        Box::pin(async move { bifrost_host::net::resolve(&host).await.map_err(|error| format!("{error:#}")) })
    });
    Ok(mesh)
}

/// The name under which the mesh knows a member.
pub(super) fn name(member: &Member) -> String {
    format!("{}/{}", member.site, member.place)
}

#[derive(Default)]
pub(super) struct Routes {
    pub(super) listen: Vec<SocketAddr>,
    /// Whether others can find this agent only by mDNS or through a relay.
    pub(super) mdns: bool,
    pub(super) targets: BTreeMap<Member, Target>,
    /// The other members of its outer names, by place.
    pub(super) members: BTreeMap<String, Member>,
    /// Members of other sites that it is the named relay for.
    pub(super) guests: BTreeSet<Member>,
    /// The agent is cut off while it reaches none of these.
    pub(super) anchors: BTreeSet<Member>,
}

impl Routes {
    pub(super) fn new(parcel: &Parcel, me: &Member, book: &AddressBook) -> Self {
        let slice = &parcel.slice;
        let own = book.complete(&slice.place, &slice.agent.addresses);
        let listen = listen(slice, &own);
        let mut routes = Self {
            mdns: own.is_empty() && listen.iter().any(|address| !address.ip().is_loopback()),
            listen,
            guests: slice.relays_for.iter().filter_map(|guest| identify(guest, me.site)).collect(),
            ..Self::default()
        };
        let named =
            slice.outers.iter().flat_map(|outer| outer.members.iter().map(|it| (it, outer.relay.as_ref())));
        // After a fall back to old settings, the parent may be a member of no outer name.
        for (far, relay) in named.chain(slice.parent().map(|parent| (parent, None))) {
            let Some(member) = identify(far, me.site).filter(|member| member != me) else { continue };
            let above_either = |it: &&bifrost_topology::Member| {
                far.site.is_none() && (is_below(&far.place, &it.place) || is_below(&me.place, &it.place))
            };
            let mut via = Vec::new();
            for relay in relay.into_iter().chain(parcel.ancestors().filter(above_either)) {
                if let Some(id) = identify(relay, me.site).filter(|id| id != me && *id != member) {
                    via.push(routes.target(id, relay, book).name.clone());
                }
            }
            let target = routes.target(member.clone(), far, book);
            target.standby = false;
            target.via.extend(via);
            target.via.sort();
            target.via.dedup();
            routes.members.insert(far.place.clone(), member);
        }
        routes.anchors = match slice.parent() {
            Some(parent) => identify(parent, me.site).into_iter().collect(),
            None => routes.members.values().filter(|member| member.site == me.site).cloned().collect(),
        };
        routes
    }

    fn target(&mut self, id: Member, member: &bifrost_topology::Member, book: &AddressBook) -> &mut Target {
        self.targets.entry(id).or_insert_with_key(|id| Target {
            name: name(id),
            addresses: book.complete(&member.place, &member.addresses),
            via: Vec::new(),
            standby: true,
        })
    }

    pub(super) fn is_member(&self, member: &Member) -> bool {
        self.members.get(&member.place) == Some(member)
    }

    pub(super) fn may_relay(&self, member: &Member, site: PublicKey) -> bool {
        member.site == site || self.guests.contains(member)
    }
}

fn is_below(place: &str, ancestor: &str) -> bool {
    place.strip_prefix(ancestor).is_some_and(|rest| rest.starts_with('/'))
}

fn listen(slice: &Slice, own: &[Address]) -> Vec<SocketAddr> {
    if !slice.agent.listen.is_empty() {
        return slice.agent.listen.clone();
    }
    let loopback = own.iter().map(|address| match address {
        Address::Ip(address) if address.ip().is_loopback() => Some(*address),
        _ => None,
    });
    loopback.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty()).unwrap_or_else(|| {
        let ports: BTreeSet<_> = own.iter().map(Address::port).chain([DEFAULT_PORT]).collect();
        let everywhere = |port| [(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()];
        ports.into_iter().flat_map(everywhere).collect()
    })
}
