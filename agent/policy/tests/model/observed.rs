//! What one core's outputs add up to, and what it answers when asked. Each output is checked as it comes.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_bigraph::{Graph, NodeSpec};
use bifrost_core::{Call, Core, Key, Output, Records, Resource, Sighting, decode_view, read_under};
use jiff::Timestamp;
use serde_json::Value;

use crate::expected::{Facts, roll};

#[derive(Clone, Default)]
pub struct Observed {
    resources: BTreeMap<Key, Resource>,
    /// By outer name.
    views: BTreeMap<String, BTreeMap<String, Vec<u8>>>,
    records: Records,
}

/// Where an output must stand among those of one event: withdrawals first, and the disk last.
fn rank(output: &Output) -> Option<u8> {
    let resource = |key: &Key, is_wanted: bool| match key {
        Key::Aperture(_) => 1 + u8::from(is_wanted),
        Key::Name(_) => 5,
        _ => 3 + u8::from(is_wanted),
    };
    match output {
        Output::Configure(_) => Some(0),
        Output::Drop(key) => Some(resource(key, false)),
        Output::Want(wanted) => Some(resource(&wanted.key(), true)),
        Output::Show { .. } => Some(6),
        Output::Store(_) => Some(7),
        _ => None,
    }
}

impl Observed {
    /// Only the store outlasts the process.
    pub fn restart(&mut self) {
        *self = Self { records: std::mem::take(&mut self.records), ..Self::default() };
    }

    /// All records but those of people and claims, which [`Self::facts`] reads, and empty lists of edits.
    pub fn other_records(&self) -> Records {
        let mut records = self.records.clone();
        records
            .retain(|key, json| !key.starts_with("person/") && !key.starts_with("claim/") && json != b"[]");
        records
    }

    /// Takes the outputs of one event. A request is always stored before its answer, even one that changes nothing.
    pub fn take(&mut self, outputs: Vec<Output>, is_request: bool) -> Result<(), String> {
        let ranks = Vec::from_iter(outputs.iter().filter_map(rank));
        if !ranks.is_sorted() {
            return Err(format!("gives outputs out of order, with the ranks {ranks:?}"));
        }
        let may_store_again = is_request || ranks.first() == Some(&0);
        for output in outputs {
            let is_news = match output.clone() {
                Output::Want(it) => self.resources.insert(it.key(), it.clone()) != Some(it),
                Output::Drop(key) => self.resources.remove(&key).is_some(),
                Output::Show { outer, changed } => {
                    let view = self.views.entry(outer).or_default();
                    let is_change = |(key, value): (String, Option<Vec<u8>>)| match value {
                        Some(value) => view.insert(key, value.clone()) != Some(value),
                        None => view.remove(&key).is_some(),
                    };
                    !changed.is_empty() && changed.into_iter().all(is_change)
                }
                Output::Store(batch) => {
                    let before = self.records.clone();
                    batch.write_to(&mut self.records);
                    may_store_again || self.records != before
                }
                Output::Configure(slice) => {
                    self.views.retain(|outer, _| slice.outer(outer).is_some());
                    true
                }
                _ => true,
            };
            if !is_news {
                return Err(format!("repeats itself, or withdraws what it never gave: {output:?}"));
            }
        }
        Ok(())
    }

    pub fn facts(&self, core: &Core) -> Facts {
        let mut facts = Facts::from_iter(self.resources.values().flat_map(resource));
        for (outer, entries) in &self.views {
            let view = decode_view(entries);
            facts.extend(view.in_doubt.then(|| format!("shows doubt on {outer}")));
            facts.extend(view.counts.values().map(|count| format!("shows a count of {count} on {outer}")));
            facts.extend(view.nodes.values().map(|spec| format!("shows {} on {outer}", node(spec))));
            // A claim is a pseudonym, a time and a place. No two sightings here have the same time.
            let claims = entries.iter().filter(|(key, _)| key.starts_with("seen:"));
            for claim in claims.flat_map(|(_, bytes)| bytes.chunks(20)) {
                let micros = i64::from_be_bytes(claim[8..16].try_into().expect("it has eight bytes"));
                let time = Timestamp::from_microsecond(micros).expect("it is a time");
                facts.insert(format!("shows a claim of {time} on {outer}"));
            }
        }
        let stored = read_under::<Sighting>(&self.records, "person/").expect("they can be read");
        facts.extend(stored.iter().map(|(name, seen)| format!("stores {name} in {}", seen.place)));
        let claims = self.records.keys().filter(|key| key.starts_with("claim/")).count();
        facts.insert(format!("stores {claims} claims"));

        facts.extend(core.doubts().iter().map(|doubt| format!("doubts {}", doubt.what)));
        let call = core.who("").expect("its own place is there");
        facts.extend(call.people.iter().map(|it| roll(&it.person, &it.place, it.authorized, it.certain)));
        facts.extend(call.unnamed.iter().map(|(place, count)| format!("counts {count} in {place}")));
        facts.extend(call.cannot_say.iter().map(|it| format!("cannot say who is in {}", it.place)));
        graph(core.graph(), &mut facts);
        facts
    }
}

fn resource(resource: &Resource) -> Vec<String> {
    match resource {
        Resource::Aperture(aperture) => {
            let services = aperture.services.iter().filter(|it| it.address.is_ipv4());
            let services = services.map(|it| format!("to {}:{}", it.address, it.ports.start()));
            let clients = aperture.clients.iter().flatten().map(|client| format!("for {client}"));
            let all = aperture.clients.is_none().then(|| "for all".to_owned());
            services.chain(clients).chain(all).map(|it| format!("opens {} {it}", aperture.outer)).collect()
        }
        Resource::Service(instance) => {
            let context: Value = serde_json::from_str(&instance.context).expect("it is JSON");
            let nodes = |key: &str| context[key].as_array().expect("it is a list");
            let near = BTreeSet::from_iter(nodes("nodes").iter().filter_map(|node| node["name"].as_str()));
            vec![format!("runs {}, told of {near:?} and {} far", instance.name, nodes("far").len())]
        }
        Resource::Call(_, device) => {
            let Call::Http(http) = &device.call else { panic!("the site has only HTTP calls") };
            vec![format!("calls {}", http.url.trim_start_matches("http://127.0.0.1:80"))]
        }
        Resource::Name(it) => {
            let addresses = Vec::from_iter(it.addresses.iter().filter(|address| address.is_ipv4()));
            let mut over = Vec::from_iter(it.services.iter().flat_map(|service| &service.carried_by));
            over.sort();
            let (name, label, exposed) = (&it.name, it.props.get("label"), it.exposed);
            vec![format!("names {name} at {addresses:?}, label {label:?}, over {over:?}, exposed {exposed}")]
        }
    }
}

/// The people in the graph that rules see, and all that stands in it for other agents.
fn graph(graph: &Graph, facts: &mut Facts) {
    for id in graph.nodes() {
        let Some(parent) = graph.parent(id) else { continue };
        match graph.id(parent) {
            "net:av" | "net:children" => {
                let (member, nodes) = (graph.id(id).trim_start_matches("net:"), graph.children(id));
                let people = nodes.iter().filter(|it| graph.is_a(**it, "Person")).count();
                facts.insert(format!("sees {people} people in {member}"));
                let named = nodes.iter().map(|it| graph.spec(*it)).filter(|spec| !spec.props.is_empty());
                facts.extend(named.map(|spec| format!("sees {} in {member}", node(&spec))));
            }
            place if graph.is_a(id, "Person") && !place.starts_with("net:") => {
                facts.insert(format!("has {} in {place}", graph.name(id)));
            }
            _ => {}
        }
    }
}

fn node(spec: &NodeSpec) -> String {
    let props = spec.props.iter().map(|(key, value)| format!("{key}={value}").replace('"', ""));
    Vec::from_iter(spec.name.clone().into_iter().chain(props)).join(" ")
}
