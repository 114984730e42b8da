//! The operator's key, and what it signs.

use bifrost_wire::envelope::{self as wire, Grant, Message, Notice, NoticeKind, Release, Signed};

use super::{Invitation, Label, Member, PublicKey, SecretKey, Terms, hash, parcel, text};
use crate::Error;
use crate::error::Fault;

/// A site's root key. No agent ever holds it.
pub struct Root(SecretKey);

const WHAT: &str = "root key";

impl Root {
    /// Makes a site from 32 random bytes.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SecretKey::new(&seed))
    }

    /// Reads what [`Root::to_text`] wrote.
    pub fn from_text(text: &str) -> Result<Self, Error> {
        let bytes = text::read(WHAT, text)?;
        bytes[..].try_into().map(Self::from_seed).map_err(|_| Error::invalid(WHAT, "it has the wrong length"))
    }

    /// The secret, as one line.
    pub fn to_text(&self) -> String {
        text::write(WHAT, self.0.bytes())
    }

    /// The ed25519 secret, with which an operator can authenticate a connection.
    pub fn secret(&self) -> [u8; 32] {
        *self.0.bytes()
    }

    /// The public key by which the site is known.
    pub fn site(&self) -> PublicKey {
        self.0.public()
    }

    /// Invites an agent to a place. Once redeemed, it retires the place's earlier agents.
    pub fn invite(&self, terms: Terms, seed: [u8; 32]) -> Result<Invitation, Error> {
        let Terms { place, parent, issued_ms, expires_ms, slice } = terms;
        if expires_ms <= issued_ms {
            return Err(Error::invalid("invitation", "it would expire as soon as it is made"));
        }
        let secret = SecretKey::new(&hash("invitation key", &[&seed]));
        let grant = Grant {
            site: self.site().0,
            parent: parent.unwrap_or_default(),
            invitation: secret.public().0,
            issued: issued_ms,
            expires: expires_ms,
            retirement: self.retirement(&place, issued_ms),
            place,
        };
        Invitation::verify(wire::Invitation {
            secret: *secret.bytes(),
            slice_key: parcel::slice_key(&self.0, &grant.place),
            parcel: parcel::seal(&self.0, 0, &grant.place, &slice)?,
            grant: self.0.sign(Label::Grant, &grant),
        })
    }

    /// Signs a topology version, given the place and the slice of every agent, for [`Endpoint::submit`].
    ///
    /// [`Endpoint::submit`]: crate::Endpoint::submit
    pub fn release(
        &self,
        version: u64,
        issued_ms: u64,
        slices: &[(String, Vec<u8>)],
    ) -> Result<Vec<u8>, Error> {
        let notice = Notice {
            issued: issued_ms,
            agents: slices.len() as u32,
            ..self.notice(NoticeKind::Version, [0; 32], version)
        };
        let parcels = slices.iter().map(|(place, slice)| parcel::seal(&self.0, version, place, slice));
        let notices = vec![self.0.sign(Label::Notice, &notice)];
        Ok(Release { notices, parcels: parcels.collect::<Result<_, _>>()? }.encode())
    }

    /// The place and slice of every parcel of a version, from what [`Endpoint::parcels`] gave.
    ///
    /// [`Endpoint::parcels`]: crate::Endpoint::parcels
    pub fn open(&self, version: u64, release: &[u8]) -> Result<Vec<(String, Vec<u8>)>, Error> {
        let open = |signed| {
            let parcel = parcel::VerifiedParcel::verify(self.site(), signed)?;
            if parcel.version != version {
                return Err(Fault::Forged);
            }
            let slice = parcel.open(&parcel::slice_key(&self.0, &parcel.place))?;
            Ok((parcel.place, slice))
        };
        let parcels = Release::decode(release).map_err(|error| Error::invalid("release", error))?.parcels;
        parcels
            .into_iter()
            .map(|signed| open(signed).map_err(|fault| Error::invalid("release", fault)))
            .collect()
    }

    /// Revokes the key of an agent or of an invitation.
    pub fn revoke_key(&self, key: PublicKey) -> Vec<u8> {
        release(self.0.sign(Label::Notice, &self.notice(NoticeKind::Key, key.0, 0)))
    }

    /// Revokes whoever was invited to a place before now.
    pub fn revoke_place(&self, place: &str, now_ms: u64) -> Vec<u8> {
        release(self.retirement(place, now_ms))
    }

    fn retirement(&self, place: &str, before_ms: u64) -> Signed {
        let subject = Member::new(self.site(), place).subject();
        self.0.sign(Label::Notice, &self.notice(NoticeKind::Place, subject, before_ms))
    }

    fn notice(&self, kind: NoticeKind, subject: [u8; 32], number: u64) -> Notice {
        Notice { site: self.site().0, kind, subject, number, issued: 0, agents: 0 }
    }
}

fn release(notice: Signed) -> Vec<u8> {
    Release { notices: vec![notice], parcels: Vec::new() }.encode()
}
