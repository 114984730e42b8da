//! Who is let in: enrolment, one key for each place, and the effect of revocations.

use std::sync::Arc;

use bifrost_wire::envelope::{Body, Credential, Message};

use super::Endpoint;
use crate::authority::{Identity, VerifiedNotice};
use crate::error::Fault;
use crate::{Member, Now, PublicKey};

impl Endpoint {
    /// The agent's credential, for a transport that screens connections before sync sees them.
    pub fn card(&self) -> Vec<u8> {
        self.me.credential.encode()
    }

    /// The member behind a [`card`](Self::card) that chains to the root key it names, which may be anybody's,
    /// and binds `peer`; and whether it is enrolled and, as far as is known here, neither revoked nor replaced.
    pub fn check_card(&self, peer: PublicKey, card: &[u8]) -> Option<(Member, bool)> {
        let identity = Identity::from_card(peer, card)?;
        let good = identity.is_enrolled() && self.check_standing(&identity).is_ok();
        Some((identity.member, good))
    }

    /// Judges a hello. `None` means not yet: its sender has still to be countersigned.
    pub(super) fn admit(
        &mut self,
        now: Now,
        key: PublicKey,
        credential: Credential,
    ) -> Result<Option<Arc<Identity>>, Fault> {
        let identity = Arc::new(Identity::verify(credential)?);
        if identity.key != key {
            return Err(Fault::Forged);
        }
        if identity.member.site != self.site() && !self.seats.contains_key(&identity.member) {
            return Err(Fault::NotMember);
        }
        if let Some(notice) = self.notices.against(self.site(), &identity).cloned() {
            self.refuse(now, key, Fault::Revoked, Some(notice));
            return Err(Fault::Revoked);
        }
        self.check_standing(&identity)?;
        let redeeming = self.is_redeeming(&identity);
        if redeeming {
            self.check_expiry(now, &identity)?;
        }
        if redeeming && self.me.may_witness(&identity) {
            // The record of this is stored before the countersignature leaves, which makes it single-use.
            self.seat(now, &identity);
            let credential = self.me.countersign(&self.secret, &identity);
            if self.out.stored < self.out.noted {
                self.out.enrolments.entry(key).or_insert((self.out.noted, credential));
            } else {
                self.send(now, key, Body::Enrolled(credential));
            }
        } else if identity.is_enrolled() && self.concerns(&identity) {
            self.seat(now, &identity);
        }
        Ok(identity.is_enrolled().then_some(identity))
    }

    /// Judges the credential of a member whose delta somebody else has brought.
    pub(super) fn admit_author(&mut self, now: Now, credential: Credential) -> Result<Arc<Identity>, Fault> {
        let identity = Arc::new(Identity::verify(credential)?);
        if !self.seats.contains_key(&identity.member) {
            return Err(Fault::NotMember);
        }
        if !identity.is_enrolled() {
            return Err(Fault::NotEnrolled);
        }
        self.check_standing(&identity)?;
        if self.is_redeeming(&identity) {
            self.check_expiry(now, &identity)?;
        }
        self.seat(now, &identity);
        Ok(identity)
    }

    pub(super) fn take_countersignature(&mut self, credential: Credential) -> Result<(), Fault> {
        if self.me.is_countersigned() {
            return Ok(());
        }
        let identity = Identity::verify(credential)?;
        if identity.key != self.key() || identity.grant != self.me.grant || !identity.is_countersigned() {
            return Err(Fault::Forged);
        }
        tracing::info!(place = %identity.member, "the invitation is redeemed");
        self.me = Arc::new(identity);
        self.store_keys();
        self.hurry.extend(self.peers.keys());
        Ok(())
    }

    fn check_standing(&self, identity: &Identity) -> Result<(), Fault> {
        if self.is_revoked(identity) {
            return Err(Fault::Revoked);
        }
        let holder = if identity.member == self.me.member {
            Some(&self.me)
        } else {
            self.holders.get(&identity.member)
        };
        match holder.filter(|holder| holder.key != identity.key) {
            Some(holder) if holder.grant.issued > identity.grant.issued => Err(Fault::Revoked),
            Some(holder) if holder.grant.issued == identity.grant.issued => Err(Fault::Used),
            _ => Ok(()),
        }
    }

    /// Whether it falls to this agent to judge an invitation that nobody has countersigned.
    fn is_redeeming(&self, identity: &Identity) -> bool {
        // A site's only topmost agent has no senior, so its replacement answers to those who knew it.
        let displaces = identity.grant.parent.is_empty()
            && identity.member.site == self.site()
            && self.holders.get(&identity.member).is_some_and(|holder| holder.key != identity.key);
        !identity.is_countersigned()
            && (displaces || self.me.is_senior_to(identity))
            && self.me.is_enrolled()
            && !self.is_revoked(&self.me)
    }

    fn check_expiry(&self, now: Now, identity: &Identity) -> Result<(), Fault> {
        let holder = self.holders.get(&identity.member);
        let redeemed =
            holder.is_some_and(|holder| holder.key == identity.key && holder.grant == identity.grant);
        if redeemed || self.time(now).unix_ms < identity.grant.expires { Ok(()) } else { Err(Fault::Expired) }
    }

    /// Whether it matters here who holds a place: it is a member's, or one whose invitation is redeemed here.
    pub(super) fn concerns(&self, identity: &Identity) -> bool {
        self.seats.contains_key(&identity.member) || self.me.is_senior_to(identity)
    }

    /// Remembers who holds a place, and tells the site if that retires somebody.
    fn seat(&mut self, now: Now, identity: &Arc<Identity>) {
        let before = self.holders.get(&identity.member).cloned();
        let same = before
            .as_ref()
            .is_some_and(|old| old.key == identity.key && old.grant.issued >= identity.grant.issued);
        if same && before.as_ref().is_some_and(|old| old.is_countersigned() || !identity.is_countersigned()) {
            return;
        }
        self.holders.insert(identity.member.clone(), identity.clone());
        self.store_holder(&identity.member);
        if before.is_some() && !same {
            tracing::info!(place = %identity.member, key = %identity.key, "a new agent has taken over");
            let retirement = VerifiedNotice::verify(identity.grant.retirement.clone());
            if let Err(fault) = retirement.and_then(|notice| self.take_notices(now, None, vec![notice])) {
                self.out.reject(&identity.member, "the retirement of an agent", fault);
            }
        }
        for outer in self.outers_of(&identity.member) {
            self.review(now, &outer);
        }
    }

    /// Shuts out whoever a notice now speaks against.
    pub(super) fn enforce_revocations(&mut self, now: Now) {
        for key in Vec::from_iter(self.admitted.values().copied()) {
            let notice =
                self.identity(key).and_then(|peer| self.notices.against(self.site(), &peer).cloned());
            if notice.is_some() {
                self.refuse(now, key, Fault::Revoked, notice);
            }
            self.update_channels(now, key);
        }
        for outer in self.outers() {
            self.review(now, &outer);
        }
    }
}
