//! What the operator signs, on its way through the mesh: notices to everybody, and parcels along the tree.

use bifrost_wire::envelope::{Body, Digest, Message, Notice, NoticeKind, Release, Signed};

use super::peer::batch;
use super::{Endpoint, Event};
use crate::authority::{VerifiedNotice, VerifiedParcel};
use crate::error::{Error, Fault};
use crate::{Member, Now, PublicKey, limits};

impl Endpoint {
    /// Takes a release or a revocation from this site's [`Root`](crate::Root), and spreads it.
    pub fn submit(&mut self, now: Now, release: &[u8]) -> Result<(), Error> {
        const WHAT: &str = "release or revocation";
        let invalid = |fault: Fault| Error::invalid(WHAT, fault);
        let release = Release::decode(release).map_err(|error| Error::invalid(WHAT, error))?;
        let notices: Vec<_> = release
            .notices
            .into_iter()
            .map(VerifiedNotice::verify)
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        if notices.is_empty() {
            return Err(invalid(Fault::Malformed));
        }
        for verified in &notices {
            let (notice, newest) = (&verified.notice, self.notices.newest(self.site()));
            if verified.site() != self.site() {
                return Err(Error::OtherSite);
            }
            if notice.kind != NoticeKind::Version {
                Error::within(
                    "revocations in a site",
                    self.notices.revocations(self.site()) + 1,
                    limits::NOTICES,
                )?;
            // The very same release may come again: the agent that first had it may have died with it.
            } else if notice.number <= self.newest() && newest.is_none_or(|known| known.notice != *notice) {
                return Err(Error::OldVersion { offered: notice.number, newest: self.newest() });
            }
        }
        let parcels = release.parcels.into_iter().map(|signed| VerifiedParcel::verify(self.site(), signed));
        let parcels: Vec<_> = parcels.collect::<Result<_, _>>().map_err(invalid)?;
        let taken = self.take_notices(now, None, notices);
        let taken = taken.and_then(|()| parcels.into_iter().try_for_each(|parcel| self.take_parcel(parcel)));
        self.spread_parcels(now);
        self.settle(now);
        taken.map_err(invalid)
    }

    pub(super) fn take_release(
        &mut self,
        now: Now,
        from: Option<PublicKey>,
        release: Release,
    ) -> Result<(), Fault> {
        let mut news = Vec::new();
        for signed in release.notices {
            let notice = Notice::decode(&signed.body)?;
            let site = PublicKey(notice.site);
            let concerned = site == self.site()
                || self.memberships.values().any(|membership| membership.sites.contains(&site));
            if concerned && self.notices.is_news(&notice) {
                news.push(VerifiedNotice::verify(signed)?);
            }
        }
        self.take_notices(now, from, news)?;
        let site = self.site();
        let before = self.rollout.parcels.len();
        let mut parcels = release.parcels.into_iter();
        let taken = parcels.try_for_each(|signed| self.take_parcel(VerifiedParcel::verify(site, signed)?));
        // Asking on only after progress lets a duplicated request die out.
        if let Some(key) = from.filter(|_| self.rollout.parcels.len() > before) {
            self.ask_for_parcels(now, key);
            self.parcels_changed();
            if self.session(key).is_some_and(|session| session.transfer.missing.is_empty()) {
                self.spread_parcels(now);
            }
        }
        taken
    }

    pub(super) fn take_notices(
        &mut self,
        now: Now,
        from: Option<PublicKey>,
        notices: Vec<VerifiedNotice>,
    ) -> Result<(), Fault> {
        let (mut news, mut outcome) = (Vec::new(), Ok(()));
        for verified in notices {
            if !self.notices.is_news(&verified.notice) {
                continue;
            }
            if let Err(fault) = self.notices.insert(verified.clone()) {
                outcome = Err(fault);
                continue;
            }
            self.store_notice(&verified);
            if verified.notice.kind == NoticeKind::Version && verified.site() == self.site() {
                self.clock.hear_operator(now, verified.notice.issued);
                self.start_rollout();
            }
            news.push(verified);
        }
        if news.is_empty() {
            return outcome;
        }
        if news.iter().any(|verified| verified.notice.kind != NoticeKind::Version) {
            self.enforce_revocations(now);
        }
        for (member, key) in self.admitted.clone() {
            let sites = self.sites_with(&member);
            let theirs = news.iter().filter(|verified| Some(key) != from && sites.contains(&verified.site()));
            self.send_notices(now, key, theirs.map(|verified| verified.signed.clone()).collect());
            self.hurry.insert(key);
        }
        outcome
    }

    fn take_parcel(&mut self, parcel: VerifiedParcel) -> Result<(), Fault> {
        if parcel.version != self.newest() {
            return Ok(());
        }
        if parcel.place == self.me.member.place && parcel.version > self.slice.0 {
            self.slice = (parcel.version, parcel.open(&self.slice_key)?);
            self.store_slice(&parcel);
            tracing::info!(version = parcel.version, "a new slice of the topology has arrived");
            self.out.events.push_back(Event::Slice { version: parcel.version, bytes: self.slice.1.clone() });
        }
        self.carry(parcel);
        Ok(())
    }

    /// Notes whether a peer knows the same notices, and sends all of a site's if it does not.
    pub(super) fn compare_notices(&mut self, now: Now, key: PublicKey, member: &Member, digests: &[Digest]) {
        let theirs = |site: &PublicKey| digests.iter().find(|digest| digest.site == site.0).map(|d| d.digest);
        // Under different plans the two may care about different third sites, but never ignore each other's.
        let differs = |site: &PublicKey| match theirs(site) {
            Some(digest) => digest != self.notices.digest(*site),
            None => *site == self.site() || *site == member.site,
        };
        let differing: Vec<_> = self.sites_with(member).into_iter().filter(differs).collect();
        let Some(session) = self.session(key) else { return };
        session.agreed = differing.is_empty();
        session.disagreements = if session.agreed { 0 } else { session.disagreements.saturating_add(1) };
        // News is pushed as it comes, so in an open session one mismatch is only a heartbeat that crossed it.
        let round = session.disagreements as usize;
        if (session.channels.is_empty() || round > 1) && self.may_send(now, key) {
            let sites = differing.into_iter().filter(|site| theirs(site).is_some());
            let mut notices: Vec<_> = sites.flat_map(|site| self.notices.notices(site)).cloned().collect();
            // The rate limit cuts a long list short, so each round starts somewhere else.
            let start = (self.salt() as usize).checked_rem(notices.len()).unwrap_or(0);
            notices.rotate_left(start);
            self.send_notices(now, key, notices);
        }
    }

    fn send_notices(&mut self, now: Now, key: PublicKey, mut notices: Vec<Signed>) {
        while !notices.is_empty() && self.may_send(now, key) {
            let rest = notices.split_off(batch(&notices));
            self.send(now, key, Body::Release(Release { notices, parcels: Vec::new() }));
            notices = rest;
        }
    }
}
