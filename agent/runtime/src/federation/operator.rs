//! The operator's end of the mesh: hands signed versions and revocations to agents, and hears how they spread.
//!
//! The root key is the operator's libp2p identity, and so never leaves the machine. A message to an agent
//! is something signed, or empty; the agent answers each with a [`Receipt`] once its disk holds it.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, ensure};
use bifrost_mesh::{Admission, Event, Key, Mesh, Target};
use bifrost_sync::{Member, PublicKey, Root};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::routes;
pub use super::{parcel::Parcel, routes::AddressBook};

/// A card starts with the version of this framing, and who shows it.
pub(super) const AGENT_CARD: &[u8] = b"1 agent ";
pub(super) const OPERATOR_CARD: &[u8] = b"1 operator";
/// Asks an agent for the parcels that it carries, and starts its answer. The first release does not know it.
pub(super) const PARCELS: &[u8] = b"parcels ";
/// One agent is enough while the mesh is whole. More reach into the parts of one that is split.
const MAX_AGENTS: usize = 16;

/// An agent's answer to the operator.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// Whether it answers something signed, and not a mere question.
    #[serde(rename = "answers_order")]
    pub answers_release: bool,
    /// The newest version that it has heard of.
    pub newest: u64,
    /// Why it did not take what it was given.
    pub refusal: Option<String>,
    /// The version that the counts below are of.
    pub version: u64,
    /// When that version was signed, which tells apart two with one number. The first release does not say.
    pub issued_ms: Option<u64>,
    /// Whether the agent can answer [`Operator::parcels`] with every agent's.
    #[serde(default)]
    pub carries_all: bool,
    /// How many agents that version has.
    pub agents: u32,
    /// How many of them it knows to have taken it.
    pub done: u32,
    /// Some of the rest.
    pub waiting: Vec<String>,
}

/// The operator's connections to a site's agents.
pub struct Operator {
    mesh: Mesh,
    site: PublicKey,
    targets: BTreeMap<String, Target>,
    agents: BTreeMap<Key, String>,
}

impl Operator {
    /// Starts dialling the highest of these agents, each a place with its declared addresses.
    /// If none has an address, it looks for them by mDNS. Must be called on a tokio runtime.
    pub fn dial(
        root: &Root,
        agents: &BTreeMap<String, Vec<String>>,
        book: &AddressBook,
    ) -> anyhow::Result<Self> {
        let site = root.site();
        // A name above every other: agents never dial the operator, who therefore must not wait for them.
        let mut mesh = routes::mesh(root.secret(), "~".into(), OPERATOR_CARD.into())?;
        let targets = agents.iter().map(|(place, declared)| {
            let name = routes::name(&Member { site, place: place.clone() });
            (place.clone(), Target { name, addresses: book.complete(place, declared), ..Target::default() })
        });
        let mut targets: Vec<_> = targets.collect();
        if targets.iter().all(|(_, target)| target.addresses.is_empty()) {
            mesh.start_mdns(Vec::new())?;
        } else {
            targets.retain(|(_, target)| !target.addresses.is_empty());
        }
        targets.sort_by_key(|(place, _)| place.matches('/').count());
        targets.truncate(MAX_AGENTS);
        mesh.set_targets(targets.iter().map(|(_, target)| target.clone()).collect());
        Ok(Self { mesh, site, targets: targets.into_iter().collect(), agents: BTreeMap::new() })
    }

    /// The next receipt and the place of its sender, unless `patience` runs out.
    /// Each agent sends one when it is reached, and one for each [`Operator::send`].
    pub async fn receipt(&mut self, patience: Duration) -> Option<(String, Receipt)> {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            let (place, message) = tokio::time::timeout_at(deadline, self.message()).await.ok()?;
            if let Ok(receipt) = serde_json::from_slice(&message) {
                return Some((place, receipt));
            }
        }
    }

    /// Every agent's parcel of the version that a receipt told of, from the agent that sent it.
    pub async fn parcels(
        &mut self,
        root: &Root,
        (place, receipt): (&str, &Receipt),
        patience: Duration,
    ) -> anyhow::Result<BTreeMap<String, Parcel>> {
        ensure!(receipt.carries_all, "no agent that answered can send it: upgrade or start a topmost agent");
        self.send(place, PARCELS);
        let answer = async {
            loop {
                if let Some(release) = self.message().await.1.strip_prefix(PARCELS) {
                    return root.open(receipt.version, release);
                }
            }
        };
        let slices = tokio::time::timeout(patience, answer)
            .await
            .with_context(|| format!("{place} did not send it"))??;
        let parcels = slices.into_iter().map(|(place, slice)| Ok((place, Parcel::decode(&slice)?)));
        let parcels: BTreeMap<_, _> = parcels.collect::<anyhow::Result<_>>()?;
        ensure!(parcels.len() == receipt.agents as usize, "{place} sent only a part of it");
        Ok(parcels)
    }

    /// The next message, with the place of its sender. It is safe to cancel.
    async fn message(&mut self) -> (String, Bytes) {
        loop {
            match self.mesh.next().await {
                Event::Knock(key, card) => self.handle_knock(key, &card),
                Event::Message(key, message) if self.agents.contains_key(&key) => {
                    return (self.agents[&key].clone(), message);
                }
                Event::Disconnected(key) => drop(self.agents.remove(&key)),
                _ => {}
            }
        }
    }

    fn handle_knock(&mut self, key: Key, card: &[u8]) {
        let member = card.strip_prefix(AGENT_CARD).and_then(|card| Member::from_card(PublicKey(key), card));
        match member.filter(|member| member.site == self.site && self.targets.contains_key(&member.place)) {
            Some(member) => {
                self.mesh.admit(key, Admission { name: Some(routes::name(&member)), may_relay: false });
                self.mesh.send(key, Bytes::new());
                self.agents.insert(key, member.place);
            }
            None => self.mesh.dismiss(key),
        }
    }

    /// Hands an agent something signed or, if that is empty, only asks for a receipt.
    pub fn send(&mut self, place: &str, signed: &[u8]) {
        for (key, _) in self.agents.iter().filter(|(_, held)| *held == place) {
            self.mesh.send(*key, Bytes::copy_from_slice(signed));
        }
    }

    /// The places of the agents that are dialled.
    pub fn dialled(&self) -> impl Iterator<Item = &str> {
        self.targets.keys().map(String::as_str)
    }

    /// Whether the agent that is connected for a place has this key.
    pub fn holds(&self, place: &str, key: PublicKey) -> bool {
        self.agents.get(&key.0).is_some_and(|held| held == place)
    }

    /// The agents that were dialled and are not connected, each with the cause.
    pub fn unreached(&self) -> impl Iterator<Item = (&str, &str)> {
        let missing =
            self.targets.iter().filter(|(place, _)| self.agents.values().all(|held| held != *place));
        missing
            .map(|(place, target)| (place.as_str(), self.mesh.failure(&target.name).unwrap_or("no answer")))
    }

    /// Hangs up.
    pub async fn close(self) {
        self.mesh.close().await;
    }
}
