//! This agent's own changes to documents, and when they start an epoch.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Endpoint, Event};
use crate::document::{Pen, Shared, View, check_size};
use crate::error::{Error, Fault};
use crate::{Entries, Kind, Now};

/// A shared document's audience keeps earlier seats, up to this many times the outer name's size.
const AUDIENCE_SLACK: usize = 4;

impl Endpoint {
    /// Sets this agent's whole view on an outer name. Only the difference travels.
    ///
    /// A view that is too large is an error, and every member sees this agent go until it shows one that fits.
    /// They would otherwise trust a stale view, or take an empty one for an empty room.
    pub fn show(&mut self, now: Now, outer: &str, mut entries: Entries) -> Result<(), Error> {
        let membership = self.memberships.get_mut(outer).ok_or_else(|| Error::UnknownOuter(outer.into()))?;
        let offered = entries.len();
        entries.retain(|key, _| membership.outer.admits(key));
        if entries.len() < offered {
            self.out.reject(&self.me.member, "an entry of this agent's own view", Fault::NotShown);
        }
        let size = check_size(&entries);
        if size.is_ok() {
            membership.pending = Some(entries);
            self.commit(now, outer);
        } else {
            self.withhold(outer);
        }
        self.settle(now);
        size
    }

    /// Sets or removes a property of an outer name. Of concurrent writes to one key, the latest stands.
    pub fn share(&mut self, now: Now, outer: &str, key: &str, value: Option<Vec<u8>>) -> Result<(), Error> {
        let membership = self.memberships.get(outer).ok_or_else(|| Error::UnknownOuter(outer.into()))?;
        let Some(slot) = membership.shared.slot(key, value, self.clock.at_least(now))? else { return Ok(()) };
        if membership.shared.epoch.is_none() {
            self.start_shared(now, outer, 0);
        }
        self.change_shared(now, outer, |shared, pen, nonce| shared.write(pen, nonce, vec![slot]));
        self.announce_shared(now, outer);
        self.settle(now);
        Ok(())
    }

    /// Leaves an outer name until the next [`show`](Self::show).
    fn withhold(&mut self, outer: &str) {
        if let Some(membership) = self.memberships.get_mut(outer) {
            (membership.pending, membership.awaited_until) = (None, Some(Duration::MAX));
        }
        self.leave(outer);
    }

    /// Writes what is pending for this agent's view, as a delta or as a new epoch, and sends it.
    pub(super) fn commit(&mut self, now: Now, outer: &str) {
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        if let Some(deadline) = membership.awaited_until.filter(|_| membership.pending.is_none()) {
            if now.mono < deadline {
                return self.wake_at(deadline);
            }
            // Where members count on this agent's view, an empty one would be a false all-clear.
            let upwards = membership.members.values().any(|far| self.parent.as_ref() == Some(far));
            if !membership.outer.shows.is_empty() && (upwards || membership.outer.kind == Kind::Peering) {
                return self.withhold(outer);
            }
            membership.pending = Some(Entries::new());
        }
        let own = membership.own.as_ref();
        let unchanged =
            membership.pending.is_none() || membership.pending.as_ref() == own.map(|own| &own.entries);
        let outdated = membership.awaited_until.is_some()
            || membership.outranked_by.is_some()
            || own.is_none_or(|own| own.epoch.audience != membership.audience);
        if unchanged && !outdated {
            membership.pending = None;
            return;
        }
        if !membership.pace.allows(now.mono) {
            let ready = membership.pace.ready_at();
            return self.wake_at(ready);
        }
        membership.pace.spend(now.mono, 1);
        let entries =
            membership.pending.take().or_else(|| own.map(|own| own.entries.clone())).unwrap_or_default();
        // Whoever fills a vacancy can be sent this epoch by others, so it must have no history to reveal.
        if outdated || membership.vacancy || own.is_some_and(|own| own.epoch.is_full()) {
            self.start_view(now, outer, entries);
        } else if let Some(own) = &mut membership.own {
            own.update(Pen { secret: &self.secret, author: &self.me, outer }, entries);
        }
        for key in self.peers_on(outer) {
            if self.channel(key, outer).is_none() {
                self.update_channels(now, key);
            }
            self.push_view(now, key, outer, self.me.id);
        }
    }

    fn start_view(&mut self, now: Now, outer: &str, entries: Entries) {
        let salt = self.salt();
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        // Starting from the time outranks most earlier boots with no write to disk. Peers correct the rest.
        let last = membership.own.as_ref().map_or(self.clock.at_least(now), |own| own.epoch.number);
        let number = last.max(membership.outranked_by.take().unwrap_or(0)).saturating_add(1);
        let pen = Pen { secret: &self.secret, author: &self.me, outer };
        membership.own =
            Some(View::start(pen, self.me.clone(), (number, salt), membership.audience.clone(), entries));
        membership.awaited_until = None;
    }

    /// Starts an epoch of the shared document, above the one held and above `rival`.
    pub(super) fn start_shared(&mut self, now: Now, outer: &str, rival: u64) {
        let (salt, horizon) = (self.salt(), Shared::horizon(self.clock.at_least(now)));
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        // Members that have met different holders would otherwise replace each other's epochs for ever.
        let earlier = membership.shared.epoch.iter().flat_map(|epoch| &epoch.audience);
        let mut audience: BTreeSet<_> = earlier.copied().collect();
        if audience.len() > AUDIENCE_SLACK * (membership.members.len() + 1) {
            audience.clear();
        }
        audience.extend(membership.audience.iter().copied().chain([self.me.seat()]));
        let number = membership.shared.number().max(if rival < horizon { rival } else { 0 }) + 1;
        let pen = Pen { secret: &self.secret, author: &self.me, outer };
        membership.shared.start(pen, self.nonce, (number, salt), Vec::from_iter(audience));
        for key in self.peers_on(outer) {
            self.send_shared(now, key, outer, 0);
        }
    }

    /// Lets `write` add to the shared document, sends what it adds, and starts an epoch if one is due.
    pub(super) fn change_shared(
        &mut self,
        now: Now,
        outer: &str,
        write: impl FnOnce(&mut Shared, Pen<'_>, u64),
    ) {
        let Some(membership) = self.memberships.get_mut(outer) else { return };
        let length = |shared: &Shared| shared.epoch.as_ref().map_or(0, |epoch| epoch.log.len());
        let before = length(&membership.shared);
        write(&mut membership.shared, Pen { secret: &self.secret, author: &self.me, outer }, self.nonce);
        let wrote = length(&membership.shared) > before;
        if self.is_shared_due(outer) {
            self.start_shared(now, outer, 0);
        } else if wrote {
            for key in self.peers_on(outer) {
                self.send_shared(now, key, outer, before);
            }
        }
    }

    /// It falls to the first of the members that are live.
    fn is_shared_due(&self, outer: &str) -> bool {
        self.memberships.get(outer).is_some_and(|membership| {
            let first =
                || membership.members.values().all(|far| *far > self.me.member || !self.is_live(outer, far));
            membership.shared.is_overfull()
                || (membership.shared.epoch.as_ref().is_some_and(|e| e.is_full()) && first())
        })
    }

    pub(super) fn announce_shared(&mut self, now: Now, outer: &str) {
        self.peers_on(outer).into_iter().for_each(|key| self.confirm(now, key));
        self.store_shared(outer);
        let entries =
            self.memberships.get(outer).map(|membership| membership.shared.entries()).unwrap_or_default();
        self.out.events.push_back(Event::Shared { outer: outer.into(), entries });
    }
}
