//! What an endpoint keeps on disk, and how it starts: from an invitation, or from those records.
//!
//! An agent's own views are never stored, and far ones only while their authors are out of reach, so an agent
//! whose connections are steady writes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bifrost_wire::envelope::{Body, Credential, Deltas, Keys, Message, Signed, Slots};
use data_encoding::HEXLOWER;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use zeroize::Zeroizing;

use super::{Endpoint, Event, Restored};
use crate::authority::{Identity, SecretKey, VerifiedNotice, VerifiedParcel, hash, short_hash};
use crate::clock::Clock;
use crate::document::Shared;
use crate::error::{Error, Fault};
use crate::{Invitation, Member, Now};

const FORMAT: u8 = 1;

const KEYS: &str = "keys";
const SLICE: &str = "slice";
const CLOCK: &str = "clock";

/// The least time between two writes of an outer name's far views.
const VIEW_WRITES: Duration = Duration::from_secs(60);

impl Endpoint {
    /// Starts a new agent, which makes its own key. Its parent countersigns that when they first meet.
    ///
    /// `seed` must be 32 fresh random bytes.
    pub fn redeem(invitation: &Invitation, seed: [u8; 32], now: Now) -> Result<Self, Error> {
        if now.wall_ms >= invitation.expires_ms() {
            return Err(Error::Expired);
        }
        let (keys, parcel) = invitation.bind(&SecretKey::new(&hash("agent key", &[&seed])));
        let mut endpoint =
            Self::new(keys, &parcel, seed, now).map_err(|fault| Error::invalid("invitation", fault))?;
        endpoint.store_keys();
        endpoint.store_slice(&parcel);
        endpoint.settle(now);
        Ok(endpoint)
    }

    /// Starts an agent again, from everything that [`poll_store`](Self::poll_store) gave.
    ///
    /// `seed` must be 32 fresh random bytes, never those of an earlier boot.
    pub fn restore(
        records: impl IntoIterator<Item = (String, Vec<u8>)>,
        seed: [u8; 32],
        now: Now,
    ) -> Result<Self, Error> {
        let unwrapped = records.into_iter().map(|(key, value)| Ok((key.clone(), unwrap(&key, &value)?)));
        let mut records: BTreeMap<_, _> = unwrapped.collect::<Result<_, Error>>()?;
        let mut take = |key: &str| records.remove(key).ok_or_else(|| damaged(key, "it is missing"));
        let keys = Keys::decode(&take(KEYS)?).map_err(|error| damaged(KEYS, error))?;
        let site =
            Identity::verify(keys.credential.clone()).map_err(|fault| damaged(KEYS, fault))?.member.site;
        let slice = Signed::decode(&take(SLICE)?).map_err(|error| damaged(SLICE, error))?;
        let endpoint =
            VerifiedParcel::verify(site, slice).and_then(|parcel| Self::new(keys, &parcel, seed, now));
        let mut endpoint = endpoint.map_err(|fault| damaged(SLICE, fault))?;
        for (key, bytes) in records {
            endpoint.restore_record(now, &key, &bytes).map_err(|fault| damaged(&key, fault))?;
        }
        endpoint.settle(now);
        Ok(endpoint)
    }

    /// Whether a record is one of those that say who the agent is, what it runs and whom it trusts.
    /// [`restore`](Self::restore) needs no others.
    pub fn is_essential(key: &str) -> bool {
        [KEYS, SLICE, "holder", "notice"].contains(&key.split('/').next().unwrap_or_default())
    }

    /// Stands for all that [`poll_store`](Self::poll_store) gives, if it is drained now.
    pub fn store_mark(&self) -> u64 {
        self.out.noted
    }

    /// The records up to a [`store_mark`](Self::store_mark) are on disk, so peers may be told to rely on them.
    pub fn handle_stored(&mut self, now: Now, mark: u64) {
        if mark <= self.out.stored {
            return;
        }
        let fresh = std::mem::replace(&mut self.out.stored, mark) + 1..=mark;
        let due: Vec<_> = self.out.enrolments.extract_if(.., |_, (needed, _)| *needed <= mark).collect();
        for (key, (_, credential)) in due {
            self.send(now, key, Body::Enrolled(credential));
        }
        let waiting = self.peers.iter().filter(|(_, peer)| fresh.contains(&peer.session.transfer.taken_mark));
        self.hurry.extend(waiting.map(|(key, _)| *key));
        self.rollout.recount |= fresh.contains(&self.slice_mark);
        self.settle(now);
    }

    fn new(keys: Keys, parcel: &VerifiedParcel, seed: [u8; 32], now: Now) -> Result<Self, Fault> {
        let me = Arc::new(Identity::verify(keys.credential)?);
        let mut rng = ChaCha20Rng::from_seed(hash("salts", &[&seed]));
        Ok(Self {
            secret: SecretKey::new(&keys.secret),
            slice: (parcel.version, parcel.open(&keys.slice_key)?),
            slice_key: Zeroizing::new(keys.slice_key),
            clock: Clock::new(me.grant.issued, now),
            me,
            nonce: rng.next_u64(),
            rng,
            sessions: 0,
            notices: Default::default(),
            slice_mark: 0,
            version: parcel.version,
            degraded: false,
            parent: None,
            memberships: BTreeMap::new(),
            seats: BTreeMap::new(),
            holders: BTreeMap::new(),
            rollout: Default::default(),
            peers: BTreeMap::new(),
            admitted: BTreeMap::new(),
            refusals: BTreeMap::new(),
            hurry: BTreeSet::new(),
            unconfirmed: BTreeSet::new(),
            confirm_by: None,
            next_beat: now.mono,
            next_timeout: now.mono,
            restored: Vec::new(),
            out: Default::default(),
        })
    }

    fn restore_record(&mut self, now: Now, key: &str, bytes: &[u8]) -> Result<(), Fault> {
        match key.split('/').next().unwrap_or_default() {
            CLOCK => {
                let floor = u64::from_le_bytes(bytes.try_into().map_err(|_| Fault::Malformed)?);
                self.clock = Clock::new(floor, now);
            }
            "holder" => {
                let holder = Identity::verify(Credential::decode(bytes)?)?;
                self.holders.insert(holder.member.clone(), Arc::new(holder));
            }
            "notice" => self.notices.insert(VerifiedNotice::verify(Signed::decode(bytes)?)?)?,
            "parcel" => self.rollout.insert(VerifiedParcel::verify(self.site(), Signed::decode(bytes)?)?),
            "shared" => self.restored.push((key.into(), Restored::Shared(Slots::decode(bytes)?))),
            "view" => self.restored.push((key.into(), Restored::View(Deltas::decode(bytes)?))),
            _ => return Err(Fault::Format),
        }
        Ok(())
    }

    /// Hands stored documents to their outer names, and deletes those that no longer have one.
    pub(super) fn restore_documents(&mut self, now: Now) {
        for (key, document) in std::mem::take(&mut self.restored) {
            let kept = match document {
                Restored::View(deltas) => self.take_deltas(now, None, deltas).is_ok(),
                Restored::Shared(slots) => self.restore_shared(now, slots),
            };
            if !kept {
                self.out.records.insert(key, None);
            }
        }
    }

    fn restore_shared(&mut self, now: Now, slots: Slots) -> bool {
        let outer = slots.outer.clone();
        let Some(membership) = self.memberships.get_mut(&outer) else { return false };
        membership.shared = Shared::restore(slots);
        self.start_shared(now, &outer, 0);
        let entries =
            self.memberships.get(&outer).map(|membership| membership.shared.entries()).unwrap_or_default();
        self.out.events.push_back(Event::Shared { outer, entries });
        true
    }

    pub(super) fn store_keys(&mut self) {
        let keys = Keys {
            secret: self.secret(),
            slice_key: *self.slice_key,
            credential: self.me.credential.clone(),
        };
        self.put(KEYS.into(), Some(keys.encode()));
    }

    pub(super) fn store_slice(&mut self, parcel: &VerifiedParcel) {
        self.put(SLICE.into(), Some(parcel.signed.encode()));
        self.slice_mark = self.out.noted;
    }

    /// The floor rises whenever something else is written, and never causes a write itself.
    pub(super) fn store_clock(&mut self, now: Now) {
        if !self.out.records.is_empty() {
            let floor = self.clock.raise_floor(now);
            self.put(CLOCK.into(), Some(floor.to_le_bytes().to_vec()));
        }
    }

    pub(super) fn store_holder(&mut self, member: &Member) {
        let credential = self.holders.get(member).map(|holder| holder.credential.encode());
        self.put(format!("holder/{}/{}", member.site, member.place), credential);
    }

    pub(super) fn store_notice(&mut self, verified: &VerifiedNotice) {
        let (kind, subject) = (verified.notice.kind as u16, HEXLOWER.encode(&verified.notice.subject));
        self.put(format!("notice/{}/{kind}/{subject}", verified.site()), Some(verified.signed.encode()));
    }

    pub(super) fn store_parcel(&mut self, place: &str, parcel: Option<&Signed>) {
        self.put(format!("parcel/{place}"), parcel.map(Signed::encode));
    }

    pub(super) fn store_shared(&mut self, outer: &str) {
        let slots = self.memberships.get(outer).map(|membership| membership.shared.store(outer).encode());
        self.put(format!("shared/{outer}"), slots);
    }

    pub(super) fn store_view(&mut self, outer: &str, member: &Member) {
        self.put(format!("view/{:016x}/{outer}", member.id()), self.proof(outer, member));
    }

    /// Keeps the peerings' views that nobody else may have, so that they can still be carried on after a restart.
    pub(super) fn store_far_views(&mut self, now: Now) {
        let mut due = Vec::new();
        for (outer, membership) in &self.memberships {
            if membership.outer.kind == crate::Kind::Peering && membership.next_store <= now.mono {
                let authors = membership.unstored.iter().filter_map(|id| membership.members.get(id));
                due.extend(
                    authors.filter(|far| !self.is_live(outer, far)).map(|far| (outer.clone(), far.clone())),
                );
            }
        }
        for (outer, member) in due {
            self.store_view(&outer, &member);
            if let Some(membership) = self.memberships.get_mut(&outer) {
                membership.unstored.remove(&member.id());
                membership.next_store = now.mono + VIEW_WRITES;
            }
        }
    }

    fn put(&mut self, key: String, bytes: Option<Vec<u8>>) {
        let value = bytes.map(|bytes| [&[FORMAT][..], &checksum(&key, &bytes), &bytes].concat());
        self.out.records.insert(key, value);
        self.out.noted += 1;
    }
}

fn unwrap(key: &str, value: &[u8]) -> Result<Vec<u8>, Error> {
    match value.split_first().and_then(|(format, rest)| Some((*format, rest.split_first_chunk()?))) {
        Some((FORMAT, (sum, bytes))) if *sum == checksum(key, bytes) => Ok(bytes.to_vec()),
        Some((FORMAT, _)) | None => Err(damaged(key, "it is cut short or altered")),
        Some((format, _)) => {
            Err(damaged(key, format!("it has format {format}, and this release reads {FORMAT}")))
        }
    }
}

fn checksum(key: &str, bytes: &[u8]) -> [u8; 8] {
    short_hash("record", &[key.as_bytes(), bytes]).to_le_bytes()
}

fn damaged(record: &str, why: impl ToString) -> Error {
    Error::Damaged { record: record.into(), why: why.to_string() }
}
