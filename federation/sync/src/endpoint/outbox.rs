//! What an endpoint has for its driver.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Display;

use bifrost_wire::envelope::Credential;

use crate::error::Fault;
use crate::{Entries, Member, PublicKey, Revision, Time};

/// Something that happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A newer slice has arrived. Parse it, and [`configure`](super::Endpoint::configure).
    Slice {
        /// The topology's version.
        version: u64,
        /// The slice.
        bytes: Vec<u8>,
    },
    /// A connection's chain of authority holds.
    Admitted {
        /// Its key.
        peer: PublicKey,
        /// Its site and place.
        member: Member,
    },
    /// The endpoint has forgotten a connection. Send what is queued for it, then hang up.
    Close {
        /// Its key.
        peer: PublicKey,
        /// Why.
        reason: String,
    },
    /// A member is there now, and knows the same versions and revocations. Its current view came just before.
    Live {
        /// The outer name.
        outer: String,
        /// The member.
        member: Member,
        /// Its key.
        peer: PublicKey,
        /// The latest revision that both ends know. It holds until `Gone`.
        revision: Revision,
    },
    /// A member that was live is disconnected, silent, revoked or removed.
    Gone {
        /// The outer name.
        outer: String,
        /// The member.
        member: Member,
    },
    /// What a member shows, live or not. It is empty once the member is revoked or removed.
    View {
        /// The outer name.
        outer: String,
        /// The author.
        member: Member,
        /// The whole view.
        entries: Entries,
    },
    /// The properties of an outer name.
    Shared {
        /// The outer name.
        outer: String,
        /// All of them.
        entries: Entries,
    },
    /// A live member's signal. Between `Live` and `Gone` they come in order, and none is skipped.
    Signal {
        /// The outer name.
        outer: String,
        /// The sender.
        from: Member,
        /// Whom it is for.
        topic: u8,
        /// Opaque.
        bytes: Vec<u8>,
    },
    /// The time has stepped, or its trust has changed.
    Time(Time),
}

/// A change to the store.
#[derive(Clone, PartialEq, Eq)]
pub struct Record {
    /// What it is.
    pub key: String,
    /// Its bytes, or `None` to delete it.
    pub value: Option<Vec<u8>>,
}

/// A frame to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The peer's key.
    pub to: PublicKey,
    /// At most [`limits::MESSAGE`](crate::limits::MESSAGE) bytes.
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Outbox {
    pub records: BTreeMap<String, Option<Vec<u8>>>,
    /// How many records there have been since the start, and how many of them are on disk.
    pub noted: u64,
    pub stored: u64,
    /// Countersigned credentials that may leave once so many records are on disk, by their agents' keys.
    pub enrolments: BTreeMap<PublicKey, (u64, Credential)>,
    pub events: VecDeque<Event>,
    pub transmits: VecDeque<Transmit>,
    pub dropped: BTreeMap<&'static str, u64>,
}

impl Outbox {
    /// Counts every drop, but logs ever fewer, or a flood would fill the disk.
    pub fn reject(&mut self, from: impl Display, what: &str, fault: Fault) {
        let count = self.dropped.entry(fault.name()).or_default();
        *count += 1;
        if *count <= 16 || count.is_power_of_two() {
            tracing::warn!(%from, reason = fault.name(), count = *count, "dropped {what}: {fault}");
        }
    }
}
