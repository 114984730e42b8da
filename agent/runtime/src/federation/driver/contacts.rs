//! Who is connected, and as what: a member, a user of our relay, or the operator.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use bifrost_mesh::{Admission, Route};
use bifrost_sync::{Endpoint, Member, PublicKey};
use bytes::Bytes;

use super::Driver;
use crate::federation::{
    event::Event,
    handle::Pinger,
    operator::{AGENT_CARD, OPERATOR_CARD, PARCELS, Receipt},
    routes,
    status::{Path, Pong},
};

const PING_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) enum Contact {
    Operator,
    Agent(Agent),
}

pub(super) struct Agent {
    member: Member,
    card: Bytes,
    /// Whether it has shown that it holds its place. Until then it may only talk to sync.
    named: bool,
    /// Whether its card was in good standing when it came, so that a later failure means revocation.
    good_card: bool,
    /// Whether sync knows of it. One that only uses our relay has nothing to say to sync.
    syncing: bool,
    pings: Vec<(Instant, Pinger)>,
}

/// A receipt that is due to the operator.
pub(super) struct Owed {
    to: PublicKey,
    answers_release: bool,
    refusal: Option<String>,
}

pub(super) fn card(endpoint: &Endpoint) -> Bytes {
    [AGENT_CARD, &endpoint.card()].concat().into()
}

impl Driver {
    pub(super) fn handle_mesh(&mut self, event: bifrost_mesh::Event) {
        use bifrost_mesh::Event as Mesh;
        match event {
            Mesh::Knock(key, card) => self.handle_knock(PublicKey(key), &card),
            Mesh::Message(key, message) => self.handle_message(PublicKey(key), &message),
            Mesh::Datagram(key, datagram) => {
                let sink = self.shared.sink.read().clone();
                let from = self.endpoint.member_of(PublicKey(key)).filter(|from| self.routes.is_member(from));
                if let Some((sink, from)) = sink.zip(from) {
                    sink(&from.place, &datagram);
                }
            }
            Mesh::Rerouted(key) => self.handle_rerouted(PublicKey(key)),
            Mesh::Pong(key, round_trip) => {
                let key = PublicKey(key);
                if let (Some(path), Some(Contact::Agent(agent))) =
                    (self.path(key), self.contacts.get_mut(&key))
                {
                    let pong = Pong {
                        place: agent.member.place.clone(),
                        path,
                        rtt_ms: round_trip.as_secs_f64() * 1e3,
                    };
                    agent.pings.drain(..).for_each(|(_, pinger)| drop(pinger.send(Ok(pong.clone()))));
                }
            }
            Mesh::Disconnected(key) => self.forget(PublicKey(key)),
        }
    }

    fn handle_knock(&mut self, key: PublicKey, card: &Bytes) {
        let site = self.endpoint.member().site;
        if key == site && card == OPERATOR_CARD {
            self.contacts.insert(key, Contact::Operator);
            return self.mesh.admit(key.0, Admission::default());
        }
        let checked = card.strip_prefix(AGENT_CARD).and_then(|card| self.endpoint.check_card(key, card));
        let Some((member, good_card)) = checked.filter(|(member, _)| self.has_business_with(member)) else {
            let count = self.dropped.entry("stranger").or_default();
            *count += 1;
            // Anybody can knock, so the log must not grow with each one.
            if count.is_power_of_two() {
                tracing::warn!(%key, so_far = *count, "refused a connection from a stranger");
            }
            return self.mesh.dismiss(key.0);
        };
        let card = card.slice(AGENT_CARD.len()..);
        let agent = Agent { member, card, named: good_card, good_card, syncing: false, pings: Vec::new() };
        self.contacts.insert(key, Contact::Agent(agent));
        self.admit(key);
    }

    fn has_business_with(&self, member: &Member) -> bool {
        self.routes.may_relay(member, self.endpoint.member().site) || self.routes.targets.contains_key(member)
    }

    fn admit(&mut self, key: PublicKey) {
        let Some(Contact::Agent(agent)) = self.contacts.get_mut(&key) else { return };
        let may_relay = agent.named && self.routes.may_relay(&agent.member, self.endpoint.member().site);
        self.mesh
            .admit(key.0, Admission { name: agent.named.then(|| routes::name(&agent.member)), may_relay });
        if self.routes.is_member(&agent.member) || !agent.named {
            self.start_syncing(key);
        }
    }

    fn start_syncing(&mut self, key: PublicKey) {
        let Some(Contact::Agent(agent)) = self.contacts.get_mut(&key) else { return };
        if std::mem::replace(&mut agent.syncing, true) {
            return;
        }
        self.endpoint.handle_connected(self.clock.now(), key);
        // One end relays for the other, and a card needed sync's judgement. Its circuits would end with the connection.
        if !self.routes.is_member(&agent.member) {
            self.endpoint.keep_connected(key);
        }
    }

    pub(super) fn name_contact(&mut self, key: PublicKey, member: Member) {
        if let Some(Contact::Agent(agent)) =
            self.contacts.get_mut(&key).filter(|it| matches!(it, Contact::Agent(agent) if !agent.named))
        {
            (agent.member, agent.named) = (member, true);
            self.admit(key);
        }
    }

    /// Judges everybody again, after the topology, the revocations or our own card may have changed.
    pub(super) fn review_contacts(&mut self) {
        self.mesh.set_card(card(&self.endpoint));
        for key in self.contacts.keys().copied().collect::<Vec<_>>() {
            let Some(Contact::Agent(agent)) = self.contacts.get(&key) else { continue };
            // Sync closes its own peers, and first tells them why.
            let stands = agent.syncing
                || self.has_business_with(&agent.member)
                    && self
                        .endpoint
                        .check_card(key, &agent.card)
                        .is_some_and(|(_, good)| good || !agent.good_card);
            if stands { self.admit(key) } else { self.dismiss(key) }
        }
    }

    fn handle_message(&mut self, key: PublicKey, message: &[u8]) {
        match self.contacts.get(&key) {
            Some(Contact::Agent(_)) => {
                self.start_syncing(key);
                self.endpoint.handle_message(self.clock.now(), key, message);
            }
            Some(Contact::Operator) if message == PARCELS => {
                self.mesh.send(key.0, [PARCELS, &self.endpoint.parcels()].concat().into());
            }
            Some(Contact::Operator) => self.handle_operator(key, message),
            None => {}
        }
    }

    /// An empty message asks only for a receipt.
    fn handle_operator(&mut self, key: PublicKey, signed: &[u8]) {
        let refusal =
            (!signed.is_empty()).then(|| self.endpoint.submit(self.clock.now(), signed).err()).flatten();
        self.drain();
        let (waiter, stored) = tokio::sync::oneshot::channel();
        self.disk.tell_when_stored(waiter);
        let answers_release = !signed.is_empty();
        self.receipts.push_back(Box::pin(async move {
            let failure = stored.await.unwrap_or_else(|_| Err("the agent is stopping".into())).err();
            Owed { to: key, answers_release, refusal: refusal.map(|error| error.to_string()).or(failure) }
        }));
    }

    pub(super) fn send_receipt(&mut self, Owed { to, answers_release, refusal }: Owed) {
        self.follow_disk();
        let status = self.endpoint.status(self.clock.now());
        let receipt = Receipt {
            answers_release,
            newest: status.newest,
            refusal,
            version: status.rollout.version,
            issued_ms: Some(status.rollout.issued_ms),
            carries_all: status.rollout.carried >= status.rollout.agents,
            agents: status.rollout.agents,
            done: status.rollout.done,
            waiting: status.rollout.waiting,
        };
        if let Ok(receipt) = serde_json::to_vec(&receipt) {
            self.mesh.send(to.0, receipt.into());
        }
    }

    fn handle_rerouted(&mut self, key: PublicKey) {
        let now = self.mesh.addresses(key.0);
        for ((outer, member), (_, addresses)) in
            self.live.iter_mut().filter(|(_, it)| it.0 == key && it.1 != now)
        {
            addresses.clone_from(&now);
            (self.on_event)(Event::Live {
                outer: outer.clone(),
                member: member.clone(),
                addresses: now.clone(),
                revision: self.shared.revisions.read().get(member).copied().unwrap_or_default(),
            });
        }
    }

    pub(super) fn handle_close(&mut self, key: PublicKey, reason: &str) {
        let Some(Contact::Agent(agent)) = self.contacts.get_mut(&key) else { return };
        tracing::debug!(place = agent.member.place, reason, "sync closed a session");
        if self.routes.is_member(&agent.member)
            && self.endpoint.check_card(key, &agent.card).is_none_or(|(_, good)| !good)
        {
            self.barred.insert(agent.member.place.clone());
        }
        agent.syncing = false;
        self.dismiss(key);
    }

    pub(super) fn dismiss(&mut self, key: PublicKey) {
        self.mesh.dismiss(key.0);
        self.forget(key);
    }

    fn forget(&mut self, key: PublicKey) {
        if let Some(Contact::Agent(Agent { syncing: true, .. })) = self.contacts.remove(&key) {
            self.endpoint.handle_disconnected(self.clock.now(), key);
        }
    }

    pub(super) fn key_of(&self, place: &str) -> Option<PublicKey> {
        self.endpoint.peer_of(self.routes.members.get(place)?)
    }

    /// The anchors that are connected.
    pub(super) fn anchors(&self) -> Vec<PublicKey> {
        let is_anchor = |contact: &Contact| matches!(contact, Contact::Agent(it) if it.named && self.routes.anchors.contains(&it.member));
        self.contacts.iter().filter(|(_, contact)| is_anchor(contact)).map(|(key, _)| *key).collect()
    }

    pub(super) fn path(&self, key: PublicKey) -> Option<Path> {
        Some(match self.mesh.route(key.0)? {
            Route::Quic(address) => Path::Direct { transport: "quic".into(), address },
            Route::Tcp(address) => Path::Direct { transport: "tcp".into(), address },
            Route::Relayed(relay) => Path::Relayed {
                via: match self.contacts.get(&PublicKey(relay)) {
                    Some(Contact::Agent(relay)) => relay.member.place.clone(),
                    _ => PublicKey(relay).to_string(),
                },
            },
        })
    }

    pub(super) fn ping(&mut self, place: &str, pinger: Pinger) {
        if let Some(key) = self.key_of(place)
            && let Some(Contact::Agent(agent)) = self.contacts.get_mut(&key)
        {
            agent.pings.push((Instant::now(), pinger));
            return self.mesh.ping(key.0);
        }
        let error = match self.routes.members.get(place) {
            Some(member) => {
                let warning = self.unreachable(member);
                anyhow!("{}: {}", warning.problem, warning.remedy)
            }
            None => {
                let known = self.routes.members.keys().map(String::as_str);
                let hint =
                    bifrost_source::nearest(place, known).map(|near| format!("; did you mean {near}?"));
                anyhow!("{place} is not this agent's parent, child or peer{}", hint.unwrap_or_default())
            }
        };
        let _ = pinger.send(Err(error));
    }

    pub(super) fn expire_pings(&mut self) {
        for contact in self.contacts.values_mut() {
            if let Contact::Agent(agent) = contact {
                agent.pings.retain(|(asked, _)| asked.elapsed() < PING_TIMEOUT);
            }
        }
    }
}
