//! What an endpoint tells an operator about itself.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::error::Fault;
use crate::{Member, PublicKey, Time};

/// The state of an endpoint.
#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// The agent's key.
    pub key: PublicKey,
    /// Its site and place.
    pub member: Member,
    /// Whether its invitation is redeemed.
    pub enrolled: bool,
    /// Whether it knows that it is revoked or replaced.
    pub revoked: bool,
    /// The topology version that it runs.
    pub version: u64,
    /// The newest that it has heard of.
    pub newest: u64,
    /// Its time.
    pub time: Time,
    /// Whether it is enrolled, on the newest version, and level with every member of every outer name.
    pub in_sync: bool,
    /// Every member of any of its outer names.
    pub peers: Vec<PeerStatus>,
    /// How far the newest version has come.
    pub rollout: Rollout,
    /// How many revocations and replacements it knows in its site.
    pub revocations: usize,
    /// How many messages it has dropped, by reason.
    pub dropped: BTreeMap<&'static str, u64>,
    /// Who refuses to talk to it.
    pub refusals: Vec<Refusal>,
}

/// The state of one far member.
#[derive(Clone, Debug, Serialize)]
pub struct PeerStatus {
    /// Its site and place.
    pub member: Member,
    /// Its key, if that is known and not revoked.
    pub key: Option<PublicKey>,
    /// Whether it is connected and admitted.
    pub connected: bool,
    /// The outer names shared with it.
    pub outers: Vec<String>,
    /// Those on which it is live.
    pub live: Vec<String>,
    /// Whether it is live on all, and both have the same documents.
    pub in_sync: bool,
    /// The round-trip time of heartbeats.
    pub rtt_ms: Option<f64>,
    /// The time since its last heartbeat.
    pub silent_ms: Option<u64>,
    /// How many of this agent's deltas it has yet to confirm.
    pub lag: u64,
    /// The topology version that it runs.
    pub version: Option<u64>,
    /// The latest revision of the protocol that both ends know, while it is connected.
    pub revision: Option<u16>,
    /// Whether it says that it has left its peerings, because it cannot rely on its store or its slice.
    pub degraded: bool,
}

/// How far a topology version has come in the whole site, as far as is known here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Rollout {
    /// The version, or 0 if none was ever applied.
    pub version: u64,
    /// When it was signed.
    pub issued_ms: u64,
    /// How many agents it has.
    pub agents: u32,
    /// How many of their parcels are here.
    pub carried: u32,
    /// How many of them run it.
    pub done: u32,
    /// The first few that do not.
    pub waiting: Vec<String>,
}

/// Why a peer will not talk to this agent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Refusal {
    /// The peer's key.
    pub by: PublicKey,
    /// What it objects to.
    pub problem: String,
    /// What an operator can do.
    pub remedy: String,
}

impl Refusal {
    /// The peer's own words are never shown: it may be anybody.
    pub(crate) fn new(by: PublicKey, reason: &str) -> Self {
        const INVITE: &str = "make a new invitation with `bifrost invite`, and enrol again";
        const LATE: &str = "check the peer's clock, or make a new invitation with `bifrost invite`";
        const PEER: &str = "name this site's root key and this place in the other site's peering";
        let known = [
            (Fault::Revoked, "this agent's key is revoked, or another agent has taken its place", INVITE),
            (Fault::Used, "this agent's invitation was already used by another key", INVITE),
            (
                Fault::Expired,
                "this agent's invitation expired, by the peer's clock, before it was redeemed",
                LATE,
            ),
            (Fault::NotMember, "the peer belongs to another site, which does not name this agent", PEER),
        ];
        let (problem, remedy) = known.iter().find(|(fault, ..)| fault.name() == reason).map_or(
            ("the peer cannot verify this agent's credential", "run the same release of bifrost on both"),
            |&(_, problem, remedy)| (problem, remedy),
        );
        Self { by, problem: problem.into(), remedy: remedy.into() }
    }
}
