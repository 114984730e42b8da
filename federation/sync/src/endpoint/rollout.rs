//! Parcels going up and down the tree of agents, and the count of who has taken theirs.

use std::collections::{BTreeMap, BTreeSet};

use bifrost_wire::envelope::{Body, Inventory, Release, Signed, Tally};

use super::Endpoint;
use super::peer::{BATCH, batch};
use crate::authority::{VerifiedParcel, short_hash};
use crate::error::Fault;
use crate::plan::is_within;
use crate::{Kind, Member, Now, PublicKey, limits};

/// How many of the agents that are still waiting a tally names.
const NAMED: usize = 16;

#[derive(Default)]
pub(super) struct Rollout {
    /// The newest version's parcels that this agent carries, by place.
    pub parcels: BTreeMap<String, Signed>,
    places: BTreeMap<u64, String>,
    /// The latest tally from each child and each other topmost agent.
    reports: BTreeMap<String, Tally>,
    from_parent: Tally,
    below: Tally,
    pub everywhere: Tally,
    pub recount: bool,
}

impl Rollout {
    pub fn insert(&mut self, parcel: VerifiedParcel) {
        self.places.insert(id_of(&parcel.place), parcel.place.clone());
        self.parcels.insert(parcel.place, parcel.signed);
    }

    fn within<'a>(&'a self, place: &'a str) -> impl Iterator<Item = &'a String> {
        let from = self.parcels.range(place.to_owned()..).map(|(found, _)| found);
        from.take_while(move |found| found.starts_with(place)).filter(move |found| is_within(found, place))
    }
}

impl Endpoint {
    /// A newer version makes the parcels of the last one useless.
    pub(super) fn start_rollout(&mut self) {
        self.drop_parcels(|_| true);
    }

    pub(super) fn replan_rollout(&mut self) {
        let site = self.site();
        self.rollout.reports.retain(|place, _| self.seats.contains_key(&Member::new(site, place)));
        self.parcels_changed();
    }

    pub(super) fn carry(&mut self, parcel: VerifiedParcel) {
        if !self.rollout.parcels.contains_key(&parcel.place) {
            self.store_parcel(&parcel.place, Some(&parcel.signed));
            self.rollout.insert(parcel);
        }
    }

    fn drop_parcels(&mut self, unwanted: impl Fn(&str) -> bool) {
        let dropped: Vec<_> = self.rollout.parcels.extract_if(.., |place, _| unwanted(place)).collect();
        for (place, _) in dropped {
            self.rollout.places.remove(&id_of(&place));
            self.store_parcel(&place, None);
        }
        self.parcels_changed();
    }

    pub(super) fn parcels_changed(&mut self) {
        self.rollout.recount = true;
        self.peers.values_mut().for_each(|peer| peer.session.transfer.offer = None);
    }

    fn shares(&self, member: &Member, kind: Kind) -> bool {
        let mut outers = self.seats.get(member).into_iter().flatten();
        member.site == self.site()
            && outers.any(|outer| self.memberships.get(outer).is_some_and(|c| c.outer.kind == kind))
    }

    /// Ancestors and topmost agents get every parcel. Anybody else in the site gets those at and below its place.
    fn is_owed(&self, member: &Member) -> impl Fn(&str) -> bool + use<> {
        let (home, place) = (member.site == self.site(), member.place.clone());
        let everything = is_within(&self.me.member.place, &place) || self.shares(member, Kind::Top);
        move |parcel| home && (everything || is_within(parcel, &place))
    }

    fn inventory(&self, member: &Member) -> Inventory {
        let owed = self.is_owed(member);
        let places = self.rollout.places.iter().filter(|(_, place)| owed(place)).map(|(id, _)| *id);
        Inventory { version: self.newest(), places: places.collect() }
    }

    /// Offers a peer its parcels, unless `taken` shows that it has them all.
    pub(super) fn offer_parcels(&mut self, now: Now, key: PublicKey, taken: u64) {
        let Some(peer) = self.identity(key) else { return };
        let known = self.session(key).and_then(|session| session.transfer.offer);
        let offer = known.unwrap_or_else(|| digest(&self.inventory(&peer.member)));
        let Some(session) = self.session(key) else { return };
        session.transfer.offer = Some(offer);
        if offer != 0 && offer != taken && session.agreed && self.may_send(now, key) {
            self.send(now, key, Body::Offer(self.inventory(&peer.member)));
        }
        // An agent at which the operator submitted a release need not keep all of it.
        let place = self.me.member.place.clone();
        let handed_up = offer == taken && self.parent.as_ref() == Some(&peer.member);
        if handed_up && self.rollout.within(&place).count() < self.rollout.parcels.len() {
            self.drop_parcels(|parcel| !is_within(parcel, &place));
        }
    }

    pub(super) fn take_offer(&mut self, now: Now, key: PublicKey, offer: Inventory) -> Result<(), Fault> {
        if self.member_of(key).is_none_or(|member| member.site != self.site()) {
            return Err(Fault::NotMember);
        }
        let current = offer.version == self.newest();
        if let Some(session) = self.session(key).filter(|_| current) {
            session.transfer.offered = digest(&offer);
            session.transfer.missing = offer.places;
            self.ask_for_parcels(now, key);
        }
        Ok(())
    }

    pub(super) fn ask_for_parcels(&mut self, now: Now, key: PublicKey) {
        let version = self.newest();
        let Some(transfer) = self.peers.get_mut(&key).map(|peer| &mut peer.session.transfer) else { return };
        transfer.missing.retain(|id| !self.rollout.places.contains_key(id));
        if transfer.missing.is_empty() {
            transfer.missing = Vec::new();
            if std::mem::replace(&mut transfer.taken, transfer.offered) != transfer.offered {
                transfer.taken_mark = self.out.noted;
                self.hurry.insert(key);
            }
        } else {
            let places = transfer.missing.iter().take(BATCH).copied().collect();
            self.send(now, key, Body::Want(Inventory { version, places }));
        }
    }

    pub(super) fn take_want(&mut self, now: Now, key: PublicKey, want: Inventory) -> Result<(), Fault> {
        let Some(peer) = self.identity(key) else { return Ok(()) };
        let owed = self.is_owed(&peer.member);
        let places: BTreeSet<_> =
            want.places.iter().take(BATCH).filter_map(|id| self.rollout.places.get(id)).collect();
        if !places.iter().all(|place| owed(place)) {
            return Err(Fault::NotMember);
        }
        let parcels = places.iter().filter_map(|place| self.rollout.parcels.get(*place));
        let parcels: Vec<_> = parcels.clone().take(batch(parcels)).cloned().collect();
        if want.version == self.newest() && !parcels.is_empty() && self.may_send(now, key) {
            self.send(now, key, Body::Release(Release { notices: Vec::new(), parcels }));
        }
        Ok(())
    }

    /// What a heartbeat tells a member: the count below goes up and across, and the site's goes down.
    pub(super) fn tallies_for(&self, member: &Member) -> (Tally, Tally) {
        if self.parent.as_ref() == Some(member) || self.shares(member, Kind::Top) {
            (self.rollout.below.clone(), Tally::default())
        } else if self.shares(member, Kind::Tie) {
            (Tally::default(), self.rollout.everywhere.clone())
        } else {
            Default::default()
        }
    }

    pub(super) fn take_tallies(&mut self, member: &Member, below: Tally, everywhere: Tally) {
        let (held, mut tally) = if self.parent.as_ref() == Some(member) {
            (&mut self.rollout.from_parent, everywhere)
        } else if self.shares(member, Kind::Tie) || self.shares(member, Kind::Top) {
            (self.rollout.reports.entry(member.place.clone()).or_default(), below)
        } else {
            return;
        };
        tally.waiting.truncate(NAMED);
        tally.waiting.retain(|place| place.len() <= 4 * limits::KEY && !place.contains(char::is_control));
        self.rollout.recount |= *held != tally;
        *held = tally;
    }

    /// Counts again if anything has changed, and hurries the heartbeats that have news to carry.
    pub(super) fn count_rollout(&mut self) {
        let version = self.newest();
        if !std::mem::take(&mut self.rollout.recount) || version == 0 {
            return;
        }
        let taken = self.version == version && self.slice_mark <= self.out.stored;
        let waiting = if taken { Vec::new() } else { vec![self.me.member.place.clone()] };
        let below = self.add_reports(Tally { version, done: taken.into(), waiting }, Kind::Tie);
        let everywhere = if self.parent.is_some() && self.rollout.from_parent.version == version {
            self.rollout.from_parent.clone()
        } else {
            self.add_reports(below.clone(), Kind::Top)
        };
        let finished = |new: &Tally, old: &Tally| new != old && new.waiting.is_empty();
        let up = finished(&below, &self.rollout.below);
        let down = finished(&everywhere, &self.rollout.everywhere);
        (self.rollout.below, self.rollout.everywhere) = (below, everywhere);
        for (member, key) in self.admitted.iter().filter(|_| up || down) {
            let above = self.parent.as_ref() == Some(member) || self.shares(member, Kind::Top);
            if if above { up } else { down } {
                self.hurry.insert(*key);
            }
        }
    }

    fn add_reports(&self, mut total: Tally, kind: Kind) -> Tally {
        let reporters =
            self.seats.keys().filter(|far| self.parent.as_ref() != Some(far) && self.shares(far, kind));
        for member in reporters {
            let room = NAMED - total.waiting.len();
            match self.rollout.reports.get(&member.place).filter(|report| report.version == total.version) {
                Some(report) => {
                    // Nobody is believed about more agents than there are parcels for.
                    let most = self.rollout.within(&member.place).count() as u32;
                    total.done = total.done.saturating_add(report.done.min(most));
                    total.waiting.extend(report.waiting.iter().take(room).cloned());
                }
                None => total.waiting.extend(self.rollout.within(&member.place).take(room).cloned()),
            }
        }
        total
    }

    /// Offers new parcels at once, without waiting for a heartbeat to ask.
    pub(super) fn spread_parcels(&mut self, now: Now) {
        self.parcels_changed();
        for key in Vec::from_iter(self.admitted.values().copied()) {
            let Some(peer) = self.identity(key) else { continue };
            let offer = self.inventory(&peer.member);
            if !offer.places.is_empty() && self.may_send(now, key) {
                self.send(now, key, Body::Offer(offer));
            }
        }
    }
}

fn id_of(place: &str) -> u64 {
    short_hash("parcel", &[place.as_bytes()])
}

fn digest(inventory: &Inventory) -> u64 {
    let all = inventory.places.iter().fold(0, |all, id| all ^ id);
    if inventory.places.is_empty() {
        0
    } else {
        short_hash("offer", &[&inventory.version.to_le_bytes(), &all.to_le_bytes()])
    }
}
