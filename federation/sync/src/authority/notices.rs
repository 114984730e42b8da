//! What root keys have announced: each site's newest version, and its revocations. It only ever grows.

use std::collections::BTreeMap;

use bifrost_wire::envelope::{Message, Notice, NoticeKind, Signed};

use super::{Identity, Label, PublicKey, short_hash};
use crate::error::Fault;
use crate::limits;

/// A notice that its site's root key signed.
#[derive(Clone, Debug)]
pub(crate) struct VerifiedNotice {
    pub notice: Notice,
    pub signed: Signed,
}

impl VerifiedNotice {
    pub fn verify(signed: Signed) -> Result<Self, Fault> {
        let notice = Notice::decode(&signed.body)?;
        PublicKey(notice.site).vouches(Label::Notice, &signed)?;
        Ok(Self { notice, signed })
    }

    pub fn site(&self) -> PublicKey {
        PublicKey(self.notice.site)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Notices {
    sites: BTreeMap<PublicKey, Book>,
}

#[derive(Debug, Default)]
struct Book {
    notices: BTreeMap<(u16, [u8; 32]), VerifiedNotice>,
    digest: u64,
}

impl Notices {
    /// Whether the notice would change anything. This spares the signature check of one that would not.
    pub fn is_news(&self, notice: &Notice) -> bool {
        let known = self.get(PublicKey(notice.site), notice.kind, notice.subject);
        known.is_none_or(|known| known.notice.number < notice.number)
    }

    /// Takes a notice that [`Notices::is_news`].
    pub fn insert(&mut self, verified: VerifiedNotice) -> Result<(), Fault> {
        let mark = |notice: &Notice| {
            short_hash("notice", &[&[notice.kind as u8], &notice.subject, &notice.number.to_le_bytes()])
        };
        let key = (verified.notice.kind as u16, verified.notice.subject);
        let full = self.revocations(verified.site()) >= limits::NOTICES;
        let book = self.sites.entry(verified.site()).or_default();
        if full && verified.notice.kind != NoticeKind::Version && !book.notices.contains_key(&key) {
            return Err(Fault::Oversized);
        }
        book.digest ^= mark(&verified.notice);
        if let Some(old) = book.notices.insert(key, verified) {
            book.digest ^= mark(&old.notice);
        }
        Ok(())
    }

    pub fn digest(&self, site: PublicKey) -> u64 {
        self.sites.get(&site).map_or(0, |book| book.digest)
    }

    pub fn notices(&self, site: PublicKey) -> impl Iterator<Item = &Signed> {
        self.sites.get(&site).into_iter().flat_map(|book| book.notices.values()).map(|known| &known.signed)
    }

    pub fn newest(&self, site: PublicKey) -> Option<&VerifiedNotice> {
        self.get(site, NoticeKind::Version, [0; 32])
    }

    pub fn revocations(&self, site: PublicKey) -> usize {
        self.sites.get(&site).map_or(0, |book| book.notices.len()) - usize::from(self.newest(site).is_some())
    }

    /// The notice that shuts an agent out, as seen from `home`. No other site has a say.
    pub fn against(&self, home: PublicKey, identity: &Identity) -> Option<&Signed> {
        let site = identity.member.site;
        let retired = self.get(site, NoticeKind::Place, identity.subject);
        retired
            .filter(|known| identity.grant.issued < known.notice.number)
            .or_else(|| self.get(site, NoticeKind::Key, identity.key.0))
            .or_else(|| self.get(site, NoticeKind::Key, identity.grant.invitation))
            .or_else(|| self.get(home, NoticeKind::Key, identity.key.0))
            .map(|known| &known.signed)
    }

    fn get(&self, site: PublicKey, kind: NoticeKind, subject: [u8; 32]) -> Option<&VerifiedNotice> {
        self.sites.get(&site)?.notices.get(&(kind as u16, subject))
    }
}
