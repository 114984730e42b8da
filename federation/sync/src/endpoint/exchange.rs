//! Deltas coming in, and going out to the members that lack them.

use std::sync::Arc;

use bifrost_wire::envelope::{Body, Credential, Delta, Deltas, Message, Signed};

use super::Endpoint;
use super::peer::batch;
use crate::authority::Identity;
use crate::document::{Applied, VerifiedDelta, View};
use crate::error::Fault;
use crate::{Member, Now, PublicKey};

/// Heartbeats for which two shared documents may differ, with neither moving, before a new epoch merges them.
const PATIENCE: u32 = 4;

/// What one frame, which is about one document, has done to it.
#[derive(Default)]
struct Progress {
    /// The outer name, and the author unless it is the shared document.
    document: Option<(String, Option<u64>)>,
    advanced: bool,
    /// The shared document's digest, epoch and length before the frame.
    before: (u64, (u64, u64), usize),
    writers: Vec<u64>,
}

impl Endpoint {
    /// `from` is `None` for deltas from this agent's own store.
    pub(super) fn take_deltas(
        &mut self,
        now: Now,
        from: Option<PublicKey>,
        deltas: Deltas,
    ) -> Result<(), Fault> {
        let Deltas { mut credentials, envelopes } = deltas;
        let mut progress = Progress::default();
        let taken = envelopes.into_iter().try_for_each(|envelope| {
            self.take_envelope(now, from, envelope, &mut credentials, &mut progress)
        });
        match progress.document.take().filter(|_| progress.advanced) {
            Some((outer, Some(author))) => self.view_advanced(now, from, &outer, author),
            Some((outer, None)) => self.shared_advanced(now, from, &outer, &progress),
            None => {}
        }
        taken
    }

    fn take_envelope(
        &mut self,
        now: Now,
        from: Option<PublicKey>,
        envelope: Signed,
        credentials: &mut Vec<Credential>,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        let delta = Delta::decode(&envelope.body)?;
        let outer = delta.outer.clone();
        if from.is_some_and(|key| self.channel(key, &outer).is_none()) {
            return Err(Fault::NotMember);
        }
        let author = self.author_of(now, &delta, credentials)?;
        let membership = self.memberships.get_mut(&outer).ok_or(Fault::NotMember)?;
        let document = (outer.clone(), (!delta.shared).then_some(author.id));
        if progress.document.is_none() {
            let (head, epoch) = (membership.shared.head(), membership.shared.epoch.as_ref());
            progress.before =
                (head.extent, (head.epoch, head.salt), epoch.map_or(0, |epoch| epoch.log.len()));
        }
        if *progress.document.get_or_insert_with(|| document.clone()) != document {
            return Err(Fault::Malformed);
        }
        let applied = if delta.shared {
            progress.writers.push(author.id);
            match membership.shared.foresee(&delta, &envelope.signature) {
                Applied::Yes => {
                    let verified = VerifiedDelta::verify(delta, envelope, &author)?;
                    membership.shared.apply(verified, self.clock.at_least(now))?
                }
                other => other,
            }
        } else if author.key == self.key() {
            self.outrank(now, &outer, VerifiedDelta::verify(delta, envelope, &author)?);
            Applied::Stale
        } else {
            self.take_view_delta(from, &author, delta, envelope)?
        };
        progress.advanced |= applied == Applied::Yes;
        if applied == Applied::Early {
            self.hurry.extend(from);
        }
        Ok(())
    }

    /// The member, in good standing, that a delta claims to come from.
    fn author_of(
        &mut self,
        now: Now,
        delta: &Delta,
        credentials: &mut Vec<Credential>,
    ) -> Result<Arc<Identity>, Fault> {
        let member = Member::new(PublicKey(delta.site), &delta.place);
        if member == self.me.member {
            return Ok(self.me.clone());
        }
        if !self.seats.get(&member).is_some_and(|outers| outers.contains(&delta.outer)) {
            return Err(Fault::NotMember);
        }
        match self.holders.get(&member).filter(|holder| holder.key.0 == delta.key && holder.is_enrolled()) {
            Some(holder) if self.is_revoked(holder) => Err(Fault::Revoked),
            Some(holder) => Ok(holder.clone()),
            None => {
                let is_authors =
                    |chain: &Credential| chain.links.first().is_some_and(|link| link.key == delta.key);
                let found = credentials.iter().position(is_authors).ok_or(Fault::Forged)?;
                let author = self.admit_author(now, credentials.swap_remove(found))?;
                if author.member == member { Ok(author) } else { Err(Fault::Forged) }
            }
        }
    }

    fn take_view_delta(
        &mut self,
        from: Option<PublicKey>,
        author: &Arc<Identity>,
        delta: Delta,
        envelope: Signed,
    ) -> Result<Applied, Fault> {
        let outer = &delta.outer.clone();
        // Only a live author itself says what its view is. A carrier might bring one from an earlier boot.
        let overruled = from != Some(author.key) && self.is_live(outer, &author.member);
        let membership = self.memberships.get_mut(outer).ok_or(Fault::NotMember)?;
        match View::foresee(membership.views.get(&author.id), &delta) {
            Applied::Yes => {}
            other => return Ok(other),
        }
        let verified = VerifiedDelta::verify(delta, envelope, author)?;
        if overruled {
            return Ok(Applied::Stale);
        }
        let held = membership.views.remove(&author.id);
        let had_one = held.is_some();
        match View::advance(held, author, verified) {
            Ok(view) => {
                let head = view.head();
                membership.views.insert(author.id, view);
                if let Some(far) = from.filter(|key| *key == author.key).and_then(|key| self.far(key, outer))
                {
                    let extent =
                        if far.own.salt == head.salt { far.own.extent.max(head.extent) } else { head.extent };
                    if (head.epoch, head.salt) >= (far.own.epoch, far.own.salt) {
                        far.own = bifrost_wire::envelope::Head { extent, ..head };
                    }
                }
                Ok(Applied::Yes)
            }
            Err(fault) => {
                if self.is_live(outer, &author.member) {
                    self.restart(author.key);
                }
                if had_one {
                    self.forget_view(outer, &author.member);
                }
                Err(fault)
            }
        }
    }

    /// A peer holds an epoch of this agent's own from before a restart or a restore, and it ranks higher.
    fn outrank(&mut self, now: Now, outer: &str, verified: VerifiedDelta) {
        let delta = verified.delta();
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        if membership.own.as_ref().is_some_and(|own| own.epoch.rank() < (delta.epoch, delta.salt)) {
            membership.outranked_by = membership.outranked_by.max(Some(delta.epoch));
            self.commit(now, outer);
        }
    }

    fn view_advanced(&mut self, now: Now, from: Option<PublicKey>, outer: &str, author: u64) {
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        membership.unstored.extend(from.map(|_| author));
        let Some(view) = membership.views.get(&author) else { return };
        if !view.entries.keys().all(|key| membership.outer.admits(key)) {
            self.out.reject(&view.author.member, "an entry of a view", Fault::NotShown);
        }
        self.out.events.push_back(membership.view_event(view));
        let key = view.author.key;
        self.try_live(key, outer);
        if from == Some(key) {
            self.confirm(now, key);
        }
        for key in self.peers_on(outer).into_iter().filter(|to| Some(*to) != from && *to != key) {
            self.push_view(now, key, outer, author);
        }
    }

    fn shared_advanced(&mut self, now: Now, from: Option<PublicKey>, outer: &str, progress: &Progress) {
        let Some(head) = self.memberships.get(outer).map(|membership| membership.shared.head()) else {
            return;
        };
        let (digest, rank, length) = progress.before;
        let start = if rank == (head.epoch, head.salt) { length } else { 0 };
        for key in self.peers_on(outer) {
            let Some(far) = self.far(key, outer) else { continue };
            if Some(key) == from {
                (far.shared.epoch, far.shared.salt) = (head.epoch, head.salt);
            } else if progress.writers.iter().any(|writer| far.wanted.contains_key(writer)) {
                self.send_shared(now, key, outer, start);
            }
        }
        self.change_shared(now, outer, |shared, pen, nonce| shared.rebase(pen, nonce));
        if self.memberships.get(outer).is_some_and(|membership| membership.shared.head().extent != digest) {
            self.announce_shared(now, outer);
        }
    }

    pub(super) fn push_views(&mut self, now: Now, key: PublicKey, outer: &str) {
        let wanted: Vec<_> =
            self.far(key, outer).into_iter().flat_map(|far| far.wanted.keys().copied()).collect();
        for author in wanted {
            self.push_view(now, key, outer, author);
        }
        // The peer cannot know that it must outrank its earlier self unless it is shown the proof.
        let (Some(peer), Some(own)) = (self.identity(key), self.far(key, outer).map(|far| far.own)) else {
            return;
        };
        let earlier = self.memberships.get(outer).and_then(|membership| membership.views.get(&peer.id));
        let earlier =
            earlier.filter(|view| view.author.key == key && view.epoch.rank() > (own.epoch, own.salt));
        if let Some(snapshot) = earlier.and_then(|view| view.epoch.log.first()).cloned() {
            self.send_deltas(now, key, Vec::new(), vec![snapshot]);
        }
    }

    /// Sends a peer what it lacks of a view, if it has asked for that view and is in its audience.
    pub(super) fn push_view(&mut self, now: Now, key: PublicKey, outer: &str, author: u64) {
        let Some(head) = self.far(key, outer).and_then(|far| far.wanted.get(&author).copied()) else {
            return;
        };
        let (Some(peer), Some(membership)) = (self.identity(key), self.memberships.get(outer)) else {
            return;
        };
        let own = author == self.me.id;
        let view = if own {
            membership.own.as_ref().filter(|_| membership.is_showing())
        } else {
            membership.views.get(&author)
        };
        let Some(view) = view else { return };
        let (missing, audience) = (view.after(&head), &view.epoch.audience);
        if missing.is_empty() || !self.may_send(now, key) {
            return;
        }
        if audience.contains(&peer.seat()) || (audience.contains(&peer.id) && view.epoch.log.len() == 1) {
            let credentials = if own { Vec::new() } else { vec![view.author.credential.clone()] };
            let (head, missing) = (view.head(), missing.to_vec());
            self.send_deltas(now, key, credentials, missing);
            self.far(key, outer).and_then(|far| far.wanted.insert(author, head));
        }
    }

    /// Acts on a heartbeat whose shared document differs from this agent's.
    pub(super) fn repair_shared(&mut self, now: Now, key: PublicKey, outer: &str, first: bool) {
        let Some(ours) = self.memberships.get(outer).map(|membership| membership.shared.head()) else {
            return;
        };
        let Some(channel) = self.channel(key, outer) else { return };
        let Some(theirs) = channel.far.as_ref().map(|far| far.shared) else { return };
        let before = std::mem::replace(&mut channel.mismatch, (ours != theirs).then_some((ours, theirs)));
        channel.stuck = if before == channel.mismatch && before.is_some() { channel.stuck + 1 } else { 0 };
        // A heartbeat can cross a delta on its way, so a single mismatch means nothing.
        if ours == theirs || (before.is_none() && !first) {
            return;
        }
        if channel.stuck >= PATIENCE && ours.epoch > 0 {
            self.start_shared(now, outer, theirs.epoch);
        } else {
            self.send_shared(now, key, outer, 0);
        }
    }

    /// Sends the shared document's log from `start`, or whole to a peer that is on an older epoch.
    pub(super) fn send_shared(&mut self, now: Now, key: PublicKey, outer: &str, start: usize) {
        let Some(theirs) = self.far(key, outer).map(|far| (far.shared.epoch, far.shared.salt)) else {
            return;
        };
        let (Some(peer), Some(membership)) = (self.identity(key), self.memberships.get(outer)) else {
            return;
        };
        let Some(epoch) = membership.shared.epoch.as_ref().filter(|epoch| epoch.rank() >= theirs) else {
            return;
        };
        if !self.may_send(now, key) {
            return;
        }
        if epoch.log.len() > 1 && !epoch.audience.contains(&peer.seat()) {
            // It has joined since the snapshot, and must not see the history.
            return self.start_shared(now, outer, 0);
        }
        let (rank, start) = (epoch.rank(), if epoch.rank() > theirs { 0 } else { start });
        let envelopes = epoch.log.get(start..).unwrap_or_default().to_vec();
        let writers: Vec<_> =
            envelopes.iter().filter_map(|e| Delta::decode(&e.body).ok().map(|d| d.key)).collect();
        let holders = membership.members.values().filter_map(|member| self.holder(member));
        let others = holders.filter(|holder| holder.key != key && writers.contains(&holder.key.0));
        let credentials = others.map(|holder| holder.credential.clone()).collect();
        self.send_deltas(now, key, credentials, envelopes);
        if let Some(far) = self.far(key, outer) {
            (far.shared.epoch, far.shared.salt) = rank;
        }
    }

    fn send_deltas(
        &mut self,
        now: Now,
        key: PublicKey,
        credentials: Vec<Credential>,
        mut envelopes: Vec<Signed>,
    ) {
        while !envelopes.is_empty() && self.may_send(now, key) {
            let rest = envelopes.split_off(batch(&envelopes));
            self.send(now, key, Body::Deltas(Deltas { credentials: credentials.clone(), envelopes }));
            envelopes = rest;
        }
    }
}
