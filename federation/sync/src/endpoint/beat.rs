//! Heartbeats, and when a member is live.

use std::collections::BTreeSet;
use std::time::Duration;

use bifrost_wire::envelope::{Beat, Body, Digest, Head, Standing};

use super::peer::{Channel, Far, Peer};
use super::{Endpoint, Event};
use crate::document::View;
use crate::error::Fault;
use crate::{Kind, Member, Now, PublicKey, limits};

/// How long a change waits to be confirmed, so that one heartbeat serves a burst of them.
const CONFIRMATION: Duration = Duration::from_millis(20);

impl Endpoint {
    /// Brings a peer's next heartbeat forward, so that it soon knows that both are level.
    pub(super) fn confirm(&mut self, now: Now, key: PublicKey) {
        self.unconfirmed.insert(key);
        let deadline = *self.confirm_by.get_or_insert(now.mono + CONFIRMATION);
        self.wake_at(deadline);
    }

    /// Sends a heartbeat, or a hello to a peer that has yet to admit this agent.
    pub(super) fn beat(&mut self, now: Now, key: PublicKey) {
        let Some(peer) = self.peers.get(&key) else { return };
        if !peer.session.welcome {
            return self.send(now, key, Body::Hello(self.me.credential.clone()));
        }
        let Some(identity) = &peer.session.identity else { return };
        let member = &identity.member;
        let session = &peer.session;
        let held = now.mono.saturating_sub(session.heard_at).as_micros() as u64;
        let time = self.time(now);
        let (below, everywhere) = self.tallies_for(member);
        let beat = Beat {
            number: session.beats_sent + 1,
            version: if member.site == self.site() { self.version } else { 0 },
            notices: self.digests(member),
            standings: session.channels.keys().filter_map(|outer| self.standing(outer, member)).collect(),
            signals: session.signals_sent,
            sent_micros: now.mono.as_micros() as u64,
            echo_micros: if session.beats_heard > 0 { session.their_micros.saturating_add(held) } else { 0 },
            time: if time.trusted { time.unix_ms } else { 0 },
            taken: if session.transfer.taken_mark <= self.out.stored { session.transfer.taken } else { 0 },
            below,
            everywhere,
            degraded: self.degraded,
        };
        if let Some(session) = self.session(key) {
            session.beats_sent = beat.number;
        }
        self.send(now, key, Body::Beat(beat));
    }

    pub(super) fn take_beat(&mut self, now: Now, key: PublicKey, beat: Beat) {
        let Some(identity) = self.identity(key) else { return };
        let Some(session) = self.session(key).filter(|session| beat.number > session.beats_heard) else {
            return;
        };
        if beat.signals > session.signals_heard {
            return self.restart(key);
        }
        let first = !std::mem::replace(&mut session.welcome, true);
        session.beats_heard = beat.number;
        session.heard_at = now.mono;
        session.their_micros = beat.sent_micros;
        session.their_version = beat.version;
        session.degraded = beat.degraded;
        if beat.echo_micros > 0 {
            session.rtt = Some(now.mono.saturating_sub(Duration::from_micros(beat.echo_micros)));
        }
        if first {
            self.hurry.insert(key);
        }
        self.refusals.remove(&key);
        if beat.time > 0 && self.parent.as_ref() == Some(&identity.member) {
            self.clock.hear_parent(now, beat.time);
        }
        self.compare_notices(now, key, &identity.member, &beat.notices);
        self.offer_parcels(now, key, beat.taken);
        self.take_tallies(&identity.member, beat.below, beat.everywhere);
        self.update_channels(now, key);
        self.take_standings(now, key, &identity.member, beat.standings);
    }

    fn take_standings(&mut self, now: Now, key: PublicKey, member: &Member, mut standings: Vec<Standing>) {
        let me = self.me.id;
        for outer in self.outers_of(member) {
            let standing = standings.iter().position(|standing| standing.outer == outer);
            let standing = standing.map(|i| standings.swap_remove(i));
            let most = self.memberships.get(&outer).map_or(0, |membership| membership.members.len() + 1);
            let Some(channel) = self.channel(key, &outer) else { continue };
            let Some(Standing { own, shared, wanted, .. }) = standing else {
                let ended = std::mem::take(channel);
                self.end_channel(&outer, member, &ended);
                continue;
            };
            let confirmed = wanted.iter().find(|head| head.author == me).copied().unwrap_or_default();
            let wanted = wanted.into_iter().take(2 * most).map(|head| (head.author, head)).collect();
            let mut far = Far { own, shared, wanted, confirmed };
            let first = channel.far.is_none();
            // Confirmations come too often for each to have the deltas that it crossed sent again.
            let repair = first || channel.repaired_at + limits::HEARTBEAT / 2 <= now.mono;
            match &channel.far {
                Some(earlier) if !repair => far.count_in_flight(earlier),
                _ => channel.repaired_at = now.mono,
            }
            channel.far = Some(far);
            if first {
                self.hurry.insert(key);
            }
            self.push_views(now, key, &outer);
            if repair {
                self.repair_shared(now, key, &outer, first);
            }
            self.try_live(key, &outer);
            if self.is_view_overdue(now, key, member, &outer, own) {
                self.out.reject(member, "a session", Fault::Stale);
                return self.restart(key);
            }
        }
    }

    /// Whether a live member's heartbeats have told for a whole lease of a view that has not arrived.
    fn is_view_overdue(
        &mut self,
        now: Now,
        key: PublicKey,
        member: &Member,
        outer: &str,
        told: Head,
    ) -> bool {
        let held = self.memberships.get(outer).and_then(|it| it.views.get(&member.id())).map(View::head);
        let progress = |head: Head| (head.epoch, head.salt, head.extent);
        let is_missing = |(head, _): &(Head, _)| held.map(progress) < Some(progress(*head));
        let Some(channel) = self.channel(key, outer).filter(|channel| channel.live) else { return false };
        channel.overdue = channel.overdue.into_iter().chain([(told, now.mono)]).find(is_missing);
        channel.overdue.is_some_and(|(_, since)| since + limits::LEASE <= now.mono)
    }

    /// The sites whose notices this agent and a member must agree on.
    pub(super) fn sites_with(&self, member: &Member) -> BTreeSet<PublicKey> {
        let memberships =
            self.seats.get(member).into_iter().flatten().filter_map(|outer| self.memberships.get(outer));
        memberships.flat_map(|membership| membership.sites.iter().copied()).chain([self.site()]).collect()
    }

    fn digests(&self, member: &Member) -> Vec<Digest> {
        self.sites_with(member)
            .into_iter()
            .map(|site| Digest { site: site.0, digest: self.notices.digest(site) })
            .collect()
    }

    /// Asks for the peer's own view, and for those whose authors are out of reach.
    fn standing(&self, outer: &str, peer: &Member) -> Option<Standing> {
        let membership = self.memberships.get(outer)?;
        let wanted =
            membership.members.iter().filter(|(_, member)| *member == peer || !self.is_live(outer, member));
        let head =
            |id: &u64| membership.views.get(id).map_or(Head { author: *id, ..Head::default() }, View::head);
        Some(Standing {
            outer: outer.into(),
            own: membership.own.as_ref()?.head(),
            shared: membership.shared.head(),
            wanted: wanted.map(|(id, _)| head(id)).collect(),
        })
    }

    /// Opens the channels that may open, and ends those that may no longer be.
    ///
    /// Hearing of a newer version ends none, or every roll-out would shut every aperture.
    pub(super) fn update_channels(&mut self, now: Now, key: PublicKey) {
        let Some(identity) = self.identity(key) else { return };
        let member = &identity.member;
        let outers = if self.is_revoked(&self.me) { Vec::new() } else { self.outers_of(member) };
        let (version, newest, home) = (self.version, self.newest(), member.site == self.site());
        let Some(Peer { session, paused_until, .. }) = self.peers.get_mut(&key) else { return };
        let ready = session.agreed && *paused_until <= now.mono;
        let ended: Vec<_> = session.channels.extract_if(.., |outer, _| !outers.contains(outer)).collect();
        let mut changed = !ended.is_empty();
        for outer in outers {
            let Some(membership) = self.memberships.get(&outer) else { continue };
            // A parent and a child that are both behind keep talking: it is how the child will catch up.
            let current = match membership.outer.kind {
                Kind::Peering => version >= newest && !self.degraded,
                Kind::Tie | Kind::Top => !home || version >= session.their_version,
            };
            if ready && current && membership.is_showing() && !session.channels.contains_key(&outer) {
                session.channels.insert(outer, Channel::default());
                changed = true;
            }
        }
        for (outer, channel) in ended {
            self.end_channel(&outer, member, &channel);
        }
        if changed {
            self.hurry.insert(key);
        }
    }

    fn end_channel(&mut self, outer: &str, member: &Member, ended: &Channel) {
        if ended.live {
            self.out.events.push_back(Event::Gone { outer: outer.into(), member: member.clone() });
        }
    }

    /// A member is live once the view held here is the one that it says it has now.
    pub(super) fn try_live(&mut self, key: PublicKey, outer: &str) {
        let Some(identity) = self.identity(key) else { return };
        let Some(membership) = self.memberships.get(outer) else { return };
        let Some(session) = self.peers.get_mut(&key).map(|peer| &mut peer.session) else { return };
        let (revision, Some(channel)) = (session.revision, session.channels.get_mut(outer)) else { return };
        let view = membership.views.get(&identity.id).filter(|view| view.author.key == key);
        let (Some(view), Some(far), false) = (view, &channel.far, channel.live) else { return };
        if view.epoch.rank() != (far.own.epoch, far.own.salt) || view.head().extent < far.own.extent {
            return;
        }
        channel.live = true;
        let member = &identity.member;
        tracing::debug!(outer, %member, "live");
        self.out.events.push_back(membership.view_event(view));
        self.out.events.push_back(Event::Live {
            outer: outer.into(),
            member: member.clone(),
            peer: key,
            revision,
        });
        self.out.events.extend(channel.waiting.drain(..).map(|signal| super::signals::event(member, signal)));
        self.hurry.insert(key);
    }
}
