//! The chain from a root key to an agent's key.

use bifrost_wire::envelope::{Credential, Grant, Link, Message, Signed};

use super::{Label, Member, PublicKey, SecretKey, short_hash};
use crate::error::Fault;
use crate::limits;

/// An agent whose chain of signatures holds. Whether it is revoked is for the notices to say.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub member: Member,
    pub key: PublicKey,
    pub grant: Grant,
    pub credential: Credential,
    /// [`Member::id`], which every delta needs.
    pub id: u64,
    /// [`Member::subject`], likewise.
    pub subject: [u8; 32],
}

impl Member {
    /// The enrolled member whose [`card`](crate::Endpoint::card) this is, if it binds `peer`. The site may be
    /// anybody's, and revocations are not known here.
    pub fn from_card(peer: PublicKey, card: &[u8]) -> Option<Self> {
        Identity::from_card(peer, card).filter(Identity::is_enrolled).map(|identity| identity.member)
    }
}

impl Identity {
    pub fn from_card(peer: PublicKey, card: &[u8]) -> Option<Self> {
        Self::verify(Credential::decode(card).ok()?).ok().filter(|identity| identity.key == peer)
    }

    /// Accepts an agent that is not yet enrolled, too: its parent has to.
    pub fn verify(credential: Credential) -> Result<Self, Fault> {
        let links = &credential.links;
        if links.is_empty() || links.len() > limits::CHAIN {
            return Err(Fault::Malformed);
        }
        let mut grants = links.iter().map(verify_link).collect::<Result<Vec<_>, _>>()?;
        for (links, grants) in links.windows(2).zip(grants.windows(2)) {
            if !may_witness(&grants[1], &grants[0]) {
                return Err(Fault::Forged);
            }
            let witness = PublicKey(links[1].key);
            witness.verify(Label::Countersignature, &bound(&links[0]), &links[0].countersignature)?;
        }
        // A witness counts only if it was enrolled itself.
        if grants[1..].last().is_some_and(|last| !last.parent.is_empty()) {
            return Err(Fault::NotEnrolled);
        }
        let key = PublicKey(links[0].key);
        let grant = grants.swap_remove(0);
        let member = Member::new(PublicKey(grant.site), &grant.place);
        Ok(Self { id: member.id(), subject: member.subject(), member, key, grant, credential })
    }

    /// A topmost agent may be the site's first, with nobody to countersign.
    pub fn is_enrolled(&self) -> bool {
        self.is_countersigned() || self.grant.parent.is_empty()
    }

    pub fn is_countersigned(&self) -> bool {
        self.credential.links.len() > 1
    }

    pub fn may_witness(&self, other: &Self) -> bool {
        may_witness(&self.grant, &other.grant)
    }

    /// Whether `other`'s invitation is redeemed here: this is its parent, or both are topmost and this is older.
    pub fn is_senior_to(&self, other: &Self) -> bool {
        self.may_witness(other) && (self.grant.parent.is_empty() || !other.grant.parent.is_empty())
    }

    /// `other`'s credential, with this agent's word that its invitation was unused and in time.
    pub fn countersign(&self, secret: &SecretKey, other: &Self) -> Credential {
        let mut link = other.credential.links[0].clone();
        link.countersignature = secret.signature(Label::Countersignature, &bound(&link));
        let mut links = vec![link];
        // What lies beyond the first topmost witness adds nothing, and would grow with every building.
        for link in &self.credential.links {
            links.push(link.clone());
            if Grant::decode(&link.grant.body).is_ok_and(|grant| grant.parent.is_empty()) {
                break;
            }
        }
        Credential { links }
    }

    /// Names this very key in an audience, where `id` names whoever holds the place.
    pub fn seat(&self) -> u64 {
        short_hash("seat", &[&self.subject, &self.key.0])
    }
}

/// An agent's witness is its parent. A topmost agent's is any agent that was invited before it.
fn may_witness(witness: &Grant, of: &Grant) -> bool {
    let related = if of.parent.is_empty() {
        (witness.issued, &witness.place) < (of.issued, &of.place)
    } else {
        witness.place == of.parent
    };
    related && witness.site == of.site && witness.place != of.place
}

fn verify_link(link: &Link) -> Result<Grant, Fault> {
    let grant = verify_grant(&link.grant)?;
    PublicKey(grant.invitation).verify(Label::Binding, &bound(link), &link.binding)?;
    Ok(grant)
}

pub(super) fn verify_grant(signed: &Signed) -> Result<Grant, Fault> {
    let grant = Grant::decode(&signed.body)?;
    PublicKey(grant.site).vouches(Label::Grant, signed)?;
    Ok(grant)
}

/// What the invitation's key and the witness both sign.
pub(super) fn bound(link: &Link) -> Vec<u8> {
    [&link.key[..], &link.grant.body].concat()
}
