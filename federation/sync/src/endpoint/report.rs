//! An endpoint's account of itself, and proofs of what it holds.

use bifrost_wire::envelope::{Head, Message, Release};

use super::Endpoint;
use super::peer::Session;
use crate::document::View;
use crate::{Member, Now, PeerStatus, Rollout, Status};

impl Endpoint {
    /// The state of the agent and of each far member.
    pub fn status(&self, now: Now) -> Status {
        let peers: Vec<_> =
            self.seats.iter().map(|(member, outers)| self.peer_status(now, member, outers)).collect();
        let (enrolled, revoked, newest) = (self.me.is_enrolled(), self.is_revoked(&self.me), self.newest());
        let tally = &self.rollout.everywhere;
        let (agents, issued_ms) =
            self.notices.newest(self.site()).map_or((0, 0), |it| (it.notice.agents, it.notice.issued));
        Status {
            key: self.key(),
            member: self.me.member.clone(),
            enrolled,
            revoked,
            version: self.version,
            newest,
            time: self.time(now),
            in_sync: enrolled && !revoked && self.version >= newest && peers.iter().all(|peer| peer.in_sync),
            peers,
            rollout: Rollout {
                version: newest,
                issued_ms,
                agents,
                carried: self.rollout.parcels.len() as u32,
                done: tally.done.min(agents),
                waiting: tally.waiting.clone(),
            },
            revocations: self.notices.revocations(self.site()),
            dropped: self.out.dropped.clone(),
            refusals: self.refusals.values().map(|(refusal, _)| refusal.clone()).collect(),
        }
    }

    /// A far member's view with its chain of authority, for [`Proven::verify`](crate::Proven::verify).
    pub fn proof(&self, outer: &str, member: &Member) -> Option<Vec<u8>> {
        Some(self.memberships.get(outer)?.views.get(&member.id())?.proof().encode())
    }

    /// The parcels of the newest version that this agent carries, for [`Root::open`](crate::Root::open).
    pub fn parcels(&self) -> Vec<u8> {
        Release { notices: Vec::new(), parcels: self.rollout.parcels.values().cloned().collect() }.encode()
    }

    fn peer_status(&self, now: Now, member: &Member, outers: &[String]) -> PeerStatus {
        let session = self.peer_of(member).and_then(|key| self.peers.get(&key)).map(|peer| &peer.session);
        let levels: Vec<_> =
            outers.iter().map(|outer| session.and_then(|s| self.level(outer, member, s))).collect();
        let heard = session.filter(|session| session.beats_heard > 0);
        PeerStatus {
            member: member.clone(),
            key: self.known_key(member),
            connected: session.is_some(),
            outers: outers.to_vec(),
            live: outers.iter().filter(|outer| self.is_live(outer, member)).cloned().collect(),
            in_sync: levels.iter().all(|level| *level == Some((0, true))),
            rtt_ms: session.and_then(|session| session.rtt).map(|rtt| rtt.as_secs_f64() * 1000.0),
            silent_ms: session.map(|session| now.mono.saturating_sub(session.heard_at).as_millis() as u64),
            lag: levels.iter().flatten().map(|(lag, _)| lag).sum(),
            version: heard.filter(|_| member.site == self.site()).map(|session| session.their_version),
            revision: session.map(|session| session.revision.0),
            degraded: session.is_some_and(|session| session.degraded),
        }
    }

    /// For a live member: how many deltas it has yet to confirm, and whether all else is equal.
    fn level(&self, outer: &str, member: &Member, session: &Session) -> Option<(u64, bool)> {
        let membership = self.memberships.get(outer)?;
        let far = session.channels.get(outer).filter(|channel| channel.live)?.far.as_ref()?;
        let own = membership.own.as_ref()?.head();
        let same_epoch = Head { extent: own.extent, ..far.confirmed } == own;
        let lag = own.extent.saturating_sub(if same_epoch { far.confirmed.extent } else { 0 });
        let held = membership.views.get(&member.id()).map(View::head);
        let equal = held == Some(far.own) && far.shared.extent == membership.shared.head().extent;
        Some((lag, equal && membership.pending.is_none()))
    }
}
