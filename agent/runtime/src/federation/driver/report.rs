//! Publishes the status, with a remedy for everything that is wrong.

use std::collections::BTreeMap;

use bifrost_sync::{Member, limits::LEASE};

use super::Driver;
use crate::{
    federation::{
        clock,
        event::Event,
        status::{PeerStatus, Status},
    },
    health::Warning,
};

/// So that a building with its uplink down still fits a screen.
const MAX_UNREACHABLE: usize = 5;

impl Driver {
    pub(super) fn report(&mut self) {
        let sync = self.endpoint.status(self.clock.now());
        self.shared.set_time(sync.time.unix_ms);
        if !std::mem::replace(&mut self.revoked, sync.revoked) && sync.revoked {
            (self.on_event)(Event::Revoked);
        }
        let peers = sync.peers.iter().map(|peer| {
            let key = self.endpoint.peer_of(&peer.member);
            PeerStatus {
                place: peer.member.place.clone(),
                outers: peer.outers.clone(),
                live: !peer.live.is_empty(),
                in_sync: peer.in_sync,
                key: peer.key.map(|key| key.to_string()),
                path: key.and_then(|key| self.path(key)),
                lag_ms: key
                    .and_then(|key| self.mesh.round_trip(key.0))
                    .map(|lag| lag.as_secs_f64() * 1e3)
                    .or(peer.rtt_ms),
                unconfirmed: peer.lag,
                version: peer.version,
                revision: peer.revision,
            }
        });
        let mut dropped = BTreeMap::new();
        for (cause, count) in sync.dropped.iter().chain(&self.dropped) {
            *dropped.entry((*cause).to_owned()).or_default() += count;
        }
        let status = Status {
            key: Some(sync.key.to_string()),
            site: Some(sync.member.site.to_string()),
            version: self.version,
            in_sync: sync.in_sync && (self.trial.is_settled() || self.trial.is_reverted()),
            clock_trusted: sync.time.trusted,
            parent: self.running.slice.parent().map(|parent| parent.place.clone()),
            peers: peers.collect(),
            dropped,
            bytes_sent: self.mesh.traffic().sent,
            bytes_received: self.mesh.traffic().received,
            warnings: self.warnings(&sync),
        };
        *self.shared.status.lock() = status;
    }

    fn warnings(&self, sync: &bifrost_sync::Status) -> Vec<Warning> {
        let (place, parent) = (&sync.member.place, self.running.slice.parent().map(|parent| &parent.place));
        let mut warnings: Vec<_> = self.faults.values().cloned().collect();
        let mut warn = |problem: String, remedy: &str| warnings.push(Warning::new(problem, remedy));
        if sync.revoked {
            let remedy =
                format!("to bring it back, run `bifrost invite {place}` and start it with that invitation");
            warn("this agent's key is revoked, or another machine has taken its place".into(), &remedy);
        } else if !sync.enrolled && sync.refusals.is_empty() {
            warn(
                "no agent has yet accepted this one's invitation".into(),
                "start its parent, or another topmost agent, and `bifrost apply` a topology that has this place",
            );
        }
        if self.trial.is_reverted() {
            let problem = format!(
                "version {} cut this agent off, or names a `lan` that it lacks, so it went back to its last network settings",
                self.version
            );
            warn(problem, "correct its `agent` table or its parent's `address`, and run `bifrost apply`");
        }
        if sync.newest > self.version && !self.faults.contains_key("parcel") {
            let problem =
                format!("the site is at version {}, and this agent at {}", sync.newest, self.version);
            warn(problem, "it catches up once it reaches its parent, if the topology still has this place");
        }
        let refusals = sync.refusals.iter().filter(|_| !sync.revoked);
        for (problem, remedy) in BTreeMap::from_iter(refusals.map(|it| (&it.problem, &it.remedy))) {
            warn(problem.clone(), remedy);
        }
        let failures: BTreeMap<_, _> = self.mesh.listen_failures().collect();
        // A machine without IPv6 is not at fault.
        for (address, cause) in failures.iter().filter(|(it, _)| it.is_ipv4() || !it.ip().is_unspecified()) {
            warn(
                format!("cannot listen on {address}: {cause}"),
                "free the port, or choose another with `listen` in the `agent` table",
            );
        }
        for peer in sync
            .peers
            .iter()
            .filter(|peer| peer.degraded && Some(&peer.member.place) != parent)
            .take(MAX_UNREACHABLE)
        {
            warn(
                format!(
                    "{} has shut its apertures: its disk is failing, or it cannot read its slice",
                    peer.member.place
                ),
                "see `bifrost status` there",
            );
        }
        let silent = |peer: &bifrost_sync::PeerStatus| {
            peer.silent_ms.is_some_and(|ms| u128::from(ms) > LEASE.as_millis())
        };
        let missing: Vec<_> =
            sync.peers.iter().filter(|peer| (!peer.connected || silent(peer)) && !sync.revoked).collect();
        if let more @ 1.. = missing.len().saturating_sub(MAX_UNREACHABLE) {
            warn(format!("{more} more peers cannot be reached"), "see `peers` in `bifrost status --json`");
        }
        warnings.extend(missing.iter().take(MAX_UNREACHABLE).map(|peer| self.unreachable(&peer.member)));
        warnings.extend((!sync.time.trusted).then(clock::warning));
        warnings
    }

    pub(super) fn unreachable(&self, member: &Member) -> Warning {
        if self.barred.contains(&member.place) {
            return Warning::new(
                format!(
                    "{} is shut out: its key is revoked, or its invitation used or expired",
                    member.place
                ),
                "invite the place again, or take it out of the topology",
            );
        }
        let target = self.routes.targets.get(member);
        let cause =
            target.and_then(|target| self.mesh.failure(&target.name)).map(|cause| format!(" ({cause})"));
        let remedy = match target.and_then(|target| target.addresses.first()) {
            Some(address) => format!("check that its agent runs, and that UDP or TCP reaches {address}"),
            None => {
                "check that its agent runs. Beyond one LAN, one end or an agent above it needs an `address`, \
                     or the peering a `relay`"
                    .into()
            }
        };
        Warning::new(format!("cannot reach {}{}", member.place, cause.unwrap_or_default()), remedy)
    }
}
