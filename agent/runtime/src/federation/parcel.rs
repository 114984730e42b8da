//! What the operator signs for one agent: its slice, and the far agents that it may be relayed by.

use std::collections::BTreeMap;
use std::mem::take;

use anyhow::{Context, bail, ensure};
use bifrost_mesh::MAX_MESSAGE;
use bifrost_services::SiteAuthority;
use bifrost_sync::{Kind, Plan, PublicKey, Root, limits};
use bifrost_topology::services::Authority;
use bifrost_topology::{Member, Outer, OuterKind, Show, Slice, Topology};
use serde::{Deserialize, Serialize};

/// More than a place's certificate authority adds to its parcel.
const AUTHORITY_BYTES: usize = 8 << 10;
/// More than sealing and signing add to a parcel, beside its place. It covers the version's notice too.
const SEALING_BYTES: usize = 512;

/// An agent's part of one version of the topology.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parcel {
    /// What it runs.
    pub slice: Slice,
    /// The agents above its peers, in its own site, that are not above itself too.
    far_ancestors: Vec<Member>,
    /// The year of its certificate authority, if it needs one. So `apply` renews that once a year.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    certified: Option<i16>,
    /// In an outline, the digest of what has been left out. So outlines differ if their parcels do.
    #[serde(skip)]
    pub(super) omitted: Option<String>,
}

/// A parcel as it is sealed, with the secret that the operator's own record must not hold.
///
/// It repeats the parcel's fields because `flatten` would hide unknown keys from the reader.
#[derive(Serialize, Deserialize)]
struct Sealed {
    slice: Slice,
    far_ancestors: Vec<Member>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    certified: Option<i16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    authority: Option<Authority>,
}

impl Parcel {
    /// Every agent's parcel, by place.
    pub fn all(topology: &Topology) -> anyhow::Result<BTreeMap<String, Self>> {
        let slices = topology.agents().into_iter().map(|place| Ok((place, topology.slice(place)?)));
        let slices: BTreeMap<_, _> = slices.collect::<anyhow::Result<_>>()?;
        let year = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::now()).year();
        let parcel = |slice: &Slice| {
            let peerings = slice.outers.iter().filter(|outer| outer.kind == OuterKind::Peering);
            let peers = peerings.flat_map(|outer| &outer.members).filter(|member| member.site.is_none());
            let above =
                peers.filter_map(|peer| slices.get(peer.place.as_str())).flat_map(|peer| &peer.ancestors);
            let far = above.filter(|it| it.place != slice.place && !slice.ancestors.contains(it));
            let far: BTreeMap<_, _> = far.map(|member| (&member.place, member)).collect();
            let certified = SiteAuthority::is_needed(slice).then_some(year);
            Self {
                slice: slice.clone(),
                far_ancestors: far.into_values().cloned().collect(),
                certified,
                omitted: None,
            }
        };
        Ok(slices.values().map(|slice| (slice.place.clone(), parcel(slice))).collect())
    }

    /// As [`Parcel::all`], unless they could not be sent as one version.
    pub fn sendable(topology: &Topology) -> anyhow::Result<BTreeMap<String, Self>> {
        // The slices alone come first, one at a time, so that a site far past the limit is refused quickly.
        check_sizes(
            topology.agents().into_iter().map(|place| Ok((place, json_length(&topology.slice(place)?)?))),
        )?;
        let parcels = Self::all(topology)?;
        check_sizes(parcels.iter().map(|(place, parcel)| {
            Ok((place.as_str(), json_length(parcel)? + parcel.certified.map_or(0, |_| AUTHORITY_BYTES)))
        }))?;
        Ok(parcels)
    }

    /// The bytes to sign.
    pub fn encode(&self, root: &Root) -> anyhow::Result<Vec<u8>> {
        let site = SiteAuthority::new(root.secret(), &self.slice.domain);
        let authority = self.certified.map(|year| site.delegate(&self.slice, year)).transpose()?;
        let Self { slice, far_ancestors, certified, .. } = self.clone();
        let slice = Slice { format: slice.lowest_format(), ..slice };
        Ok(serde_json::to_vec(&Sealed { slice, far_ancestors, certified, authority })?)
    }

    /// Reads what was signed. A key that this release lacks is an error: it may be one that restricts.
    pub fn decode(bytes: &[u8]) -> anyhow::Result<Self> {
        const LATER: &str = "it was made by a later release of bifrost";
        let mut unknown = None;
        let mut json = serde_json::Deserializer::from_slice(bytes);
        let sealed = serde_ignored::deserialize(&mut json, |key| {
            unknown.get_or_insert_with(|| key.to_string().replace(".?", ""));
        });
        if let Some(key) = unknown {
            bail!("{LATER}: this one does not know `{key}`");
        }
        let Sealed { slice, far_ancestors, certified, authority } = sealed.context(LATER)?;
        ensure!(Slice::READS.contains(&slice.format), "{LATER}: it has format {}", slice.format);
        let slice = Slice { format: Slice::FORMAT, authority, ..slice };
        Ok(Self { slice, far_ancestors, certified, omitted: None })
    }

    /// Reads what was signed, and leaves out the graph, people and sources. Federation holds several parcels and
    /// reads none of these, which for a campus take megabytes.
    pub(super) fn decode_outline(bytes: &[u8]) -> anyhow::Result<Self> {
        let mut parcel = Self::decode(bytes)?;
        let Slice { graph, people, sources, .. } = &mut parcel.slice;
        let omitted = serde_json::to_string(&(take(graph), take(people), take(sources)))?;
        Ok(Self { omitted: Some(bifrost_host::digest(&omitted)), ..parcel })
    }

    /// An outline's slice, with what was left out read again from the same `bytes`.
    pub(super) fn whole_slice(&self, bytes: &[u8]) -> anyhow::Result<Slice> {
        let Slice { graph, people, sources, .. } = Self::decode(bytes)?.slice;
        Ok(Slice { graph, people, sources, ..self.slice.clone() })
    }

    /// Whether the two agree on every setting that could cut the agent off.
    pub fn has_network_of(&self, other: &Self) -> bool {
        let [one, other] = [&self.slice, &other.slice].map(|slice| {
            let parent = slice.parent().map(|parent| (&parent.place, &parent.addresses));
            (&slice.agent.addresses, &slice.agent.listen, &slice.agent.lan, &slice.zone, parent)
        });
        one == other
    }

    /// Every agent of this site that is known to be above another.
    pub(super) fn ancestors(&self) -> impl Iterator<Item = &Member> {
        self.slice.ancestors.iter().chain(&self.far_ancestors)
    }

    pub(super) fn plan(&self, site: PublicKey, version: u64) -> Plan {
        let outers = self.slice.outers.iter().map(|outer| bifrost_sync::Outer {
            name: outer.name.clone(),
            kind: match outer.kind {
                OuterKind::Peering => Kind::Peering,
                OuterKind::Tie => Kind::Tie,
                OuterKind::Top => Kind::Top,
            },
            members: outer.members.iter().filter_map(|member| identify(member, site)).collect(),
            shows: outer.shows.iter().filter_map(|show| serde_json::to_string(show).ok()).collect(),
            prefixes: prefixes(outer),
        });
        Plan {
            version,
            parent: self.slice.parent().map(|parent| parent.place.clone()),
            outers: outers.collect(),
        }
    }
}

fn json_length(value: &impl Serialize) -> anyhow::Result<usize> {
    Ok(serde_json::to_vec(value)?.len())
}

fn check_sizes<'a>(sizes: impl Iterator<Item = anyhow::Result<(&'a str, usize)>>) -> anyhow::Result<()> {
    let mut total = 0;
    for (count, size) in sizes.enumerate() {
        let (place, bytes) = size?;
        ensure!(
            bytes <= limits::SLICE,
            "the slice of {place} has {} KiB, and at most {} can be sent",
            bytes.div_ceil(1024),
            limits::SLICE >> 10
        );
        total += bytes + place.len() + SEALING_BYTES;
        ensure!(
            total <= MAX_MESSAGE,
            "the slices of the first {} agents are together over the {} MiB that can be sent",
            count + 1,
            MAX_MESSAGE >> 20
        );
    }
    Ok(())
}

/// The kinds of entry that a member may show, so that sync drops and counts any other.
fn prefixes(outer: &Outer) -> Vec<String> {
    if outer.kind != OuterKind::Peering {
        // The containment tree also carries hand-over, whose keys are pseudonyms.
        return vec![String::new()];
    }
    let shown = outer.shows.iter().map(|show| match show {
        Show::Nodes { .. } => "node:".into(),
        Show::Count { control } => format!("count:{control}"),
    });
    shown.chain(["place".into(), "doubt".into()]).collect()
}

/// A member as `bifrost_sync` names it. None if its site's key is no key.
pub(super) fn identify(member: &Member, own_site: PublicKey) -> Option<bifrost_sync::Member> {
    let site = member.site.as_ref().map_or(Some(own_site), |site| site.parse().ok())?;
    Some(bifrost_sync::Member { site, place: member.place.clone() })
}
