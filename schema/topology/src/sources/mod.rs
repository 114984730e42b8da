//! Sources of location: what each one is, where it runs, and whom and where it is trusted to place.

mod read;

pub(crate) use read::{duration, path, read_mqtt};

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bifrost_bigraph::{GraphFile, NodeSpec, Value};
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};

use crate::Topology;

/// What one agent is told of the site's sources.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sources {
    /// Those that it runs.
    pub running: BTreeMap<String, Source>,
    /// Those, run here or above, that may place people here or below.
    pub trusted: BTreeMap<String, Trust>,
    /// The places of the sources that it runs, with their shapes. Each root, and each place with an agent, has
    /// the path of the agent that owns it as the property `agent`.
    pub places: GraphFile,
}

/// The language that a source speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Phones' fixes and region events.
    OwnTracks,
    /// Distances from Bluetooth receivers.
    Espresense,
    /// Badges that are shown at a door.
    Badges,
    /// Anonymous counts of people.
    HeadCount,
    /// Any position, accuracy and time.
    Positions,
}

/// A source, for the agent that runs it. Relative paths start from that agent's state folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Source {
    /// What it speaks.
    pub kind: Kind,
    /// The broker that it subscribes to.
    pub mqtt: Option<Mqtt>,
    /// Where it takes POSTs.
    pub http: Option<Http>,
    /// OwnTracks' passphrase. With one, only encrypted payloads count.
    pub passphrase_file: Option<PathBuf>,
    /// The server that is asked about fixes that the map cannot place.
    pub nominatim: Option<String>,
    /// Metres of accuracy, or of distance from a receiver, beyond which a report is ignored.
    pub limit: f64,
    /// How long a sighting stands with no report.
    pub lapse: SignedDuration,
    /// How long it may say nothing and still be alive.
    pub heartbeat: SignedDuration,
    /// The ids of the places that it is trusted for, with all that is in them.
    pub places: Vec<String>,
    /// The id of the place of each reader, receiver, counter or region, by its name in lower case.
    pub sensors: BTreeMap<String, String>,
    /// The person behind each phone, tag or badge, by its id in lower case.
    pub people: BTreeMap<String, String>,
    /// Those of them who are authorised, with the only agents that know it, if not all do.
    pub authorized: BTreeMap<String, Option<BTreeSet<String>>>,
    /// When each of them becomes a visitor, if their record says.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub expires: BTreeMap<String, jiff::Timestamp>,
}

/// A subscription to an MQTT broker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mqtt {
    /// Its name or address.
    pub host: String,
    /// Its port.
    pub port: u16,
    /// Whether it speaks TLS.
    pub tls: bool,
    /// The topic that all of the source's topics are under.
    pub topic: String,
    /// Whom to log in as.
    pub username: Option<String>,
    /// That user's password.
    pub password_file: Option<PathBuf>,
    /// The authorities to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The agent's own certificate chain, for a broker that asks for one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cert_file: Option<PathBuf>,
    /// That certificate's private key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_file: Option<PathBuf>,
}

impl Mqtt {
    /// The same, with its files' paths starting from an agent's state folder.
    pub fn rooted(&self, state: &Path) -> Self {
        let full = |file: &Option<PathBuf>| file.as_ref().map(|file| state.join(file));
        Self {
            password_file: full(&self.password_file),
            ca_file: full(&self.ca_file),
            cert_file: full(&self.cert_file),
            key_file: full(&self.key_file),
            ..self.clone()
        }
    }
}

/// An HTTP endpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Http {
    /// Where it listens. Sources may share one address.
    pub listen: SocketAddr,
    /// The tokens that it accepts.
    pub token_file: PathBuf,
    /// Its certificate chain and private key, for HTTPS.
    pub tls: Option<(PathBuf, PathBuf)>,
}

/// What an agent accepts from a source.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trust {
    /// Of the people known here, those whom it may place.
    pub people: BTreeSet<String>,
    /// The ids of this agent's places that it is trusted for, with all that is in them.
    pub places: Vec<String>,
    /// The agents directly below that it reaches.
    pub children: Vec<String>,
}

/// A source as the topology declares it.
pub(crate) struct Declared {
    source: Source,
    /// The nodes of the agent that runs it, and of its places.
    post: usize,
    places: Vec<usize>,
    /// The places where no absence holds while it is silent.
    required_by: Vec<usize>,
}

impl Topology {
    /// What the agent at `post`, above `children`, is told.
    pub(crate) fn sources_at(&self, post: usize, children: &[usize]) -> Sources {
        let mut sources = Sources::default();
        let mut tops = BTreeSet::new();
        for (name, declared) in &self.sources {
            if !self.tree.is_within(post, declared.post) || !self.reaches(declared, post) {
                continue;
            }
            let own = |place: &usize| self.own_part(*place, post);
            let is_known = |person: &&String| self.is_meant_for(&self.people[*person], post);
            let below = children.iter().filter(|child| self.reaches(declared, **child));
            let trust = Trust {
                people: declared.source.people.values().filter(is_known).cloned().collect(),
                places: declared.places.iter().filter_map(own).map(|place| self.id_of(place)).collect(),
                children: below.map(|child| self.posts[child].member.place.clone()).collect(),
            };
            sources.trusted.insert(name.clone(), trust);
            if declared.post == post {
                sources.running.insert(name.clone(), declared.source.clone());
                tops.extend(&declared.places);
            }
        }
        let outermost = |top: &&usize| !self.tree.lineage(**top).skip(1).any(|above| tops.contains(&above));
        sources.places.nodes = tops.iter().filter(outermost).flat_map(|top| self.outline(*top)).collect();
        sources
    }

    /// For each place of the agent at `post`, the sources that it, or a place around it, requires.
    pub(crate) fn requires_at(&self, post: usize) -> BTreeMap<String, Vec<String>> {
        let mut requires: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (name, declared) in &self.sources {
            let own = declared.required_by.iter().filter_map(|place| self.own_part(*place, post));
            for place in
                own.filter(|place| self.reaches(declared, *place) && self.tree.is_within(post, declared.post))
            {
                requires.entry(self.id_of(place)).or_default().push(name.clone());
            }
        }
        requires
    }

    /// As much of `place` as the agent at `post` owns.
    fn own_part(&self, place: usize, post: usize) -> Option<usize> {
        if self.tree.is_within(post, place) {
            Some(post)
        } else {
            (self.owner(place) == Some(post)).then_some(place)
        }
    }

    fn reaches(&self, declared: &Declared, node: usize) -> bool {
        declared
            .places
            .iter()
            .any(|place| self.tree.is_within(node, *place) || self.tree.is_within(*place, node))
    }

    fn id_of(&self, node: usize) -> String {
        self.tree.nodes[node].spec.id.clone()
    }

    /// The places at and in `top`, with no more than says where they are and whose they are.
    fn outline(&self, top: usize) -> Vec<NodeSpec> {
        let (mut specs, mut stack) = (Vec::new(), vec![top]);
        let controls = bifrost_bigraph::Controls::builtin();
        let is_a =
            |control: &str, base| Some(controls.is_a(controls.control(control)?, controls.control(base)?));
        while let Some(node) = stack.pop() {
            let mut spec = self.tree.nodes[node].spec.clone();
            match is_a(&spec.control, "Place") {
                Some(false) if node != top => continue,
                Some(true) => {}
                // Rule files declare further controls. Taking them for rooms keeps coarse fixes out.
                _ => spec.control = "Room".into(),
            }
            spec.props.retain(|key, _| ["geom", "crs", "level"].contains(&key.as_str()));
            if node == top {
                spec.parent = None;
                for above in self.tree.lineage(top).map(|above| &self.tree.nodes[above].spec.props) {
                    for key in ["crs", "level"].into_iter().filter(|key| above.contains_key(*key)) {
                        spec.props.entry(key.into()).or_insert_with(|| above[key].clone());
                    }
                }
            }
            if let Some(owner) = self.owner(node).filter(|owner| node == top || node == *owner) {
                spec.props.insert("agent".into(), Value::from(self.posts[&owner].member.place.as_str()));
            }
            specs.push(spec);
            stack.extend(self.tree.nodes[node].children.iter().rev());
        }
        specs
    }
}
