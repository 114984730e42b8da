//! The structs of `envelope.capnp`, as owned values. Nothing here has been verified.

use super::codec::{Malformed, Message};
use crate::envelope_capnp as schema;

pub use schema::NoticeKind;

messages! {
    /// Bytes and a signature over them.
    Signed in signed {
        /// An encoded message.
        body: bytes = get_body / set_body,
        /// Over a label for the body's type, then the body.
        signature: bytes = get_signature / set_signature,
    }

    /// The root key's word that whoever holds an invitation may take a place.
    Grant in grant {
        /// The root key.
        site: key = get_site / set_site,
        /// The place's path.
        place: text = get_place / set_place,
        /// Who countersigns. Empty for a topmost agent.
        parent: text = get_parent / set_parent,
        /// The invitation's public key.
        invitation: key = get_invitation / set_invitation,
        /// When it was made. A place's later grant beats an earlier one.
        issued: number(u64) = get_issued / set_issued,
        /// When it can no longer be redeemed.
        expires: number(u64) = get_expires / set_expires,
        /// A notice against the place's earlier agents.
        retirement: one(Signed) = get_retirement / init_retirement,
    }

    /// One agent in a chain of authority.
    Link in link {
        /// Its grant.
        grant: one(Signed) = get_grant / init_grant,
        /// Its own key.
        key: key = get_key / set_key,
        /// By the invitation's key, over the grant and the agent's key.
        binding: bytes = get_binding / set_binding,
        /// By the next link's key, over the same.
        countersignature: bytes = get_countersignature / set_countersignature,
    }

    /// An agent's chain of authority.
    Credential in credential {
        /// The agent, its parent, and so on up.
        links: many(Link) = get_links / init_links,
    }

    /// What an operator hands to a new agent.
    Invitation in invitation {
        /// Its grant.
        grant: one(Signed) = get_grant / init_grant,
        /// The invitation's secret key.
        secret: key = get_secret / set_secret,
        /// Decrypts the place's parcels.
        slice_key: key = get_slice_key / set_slice_key,
        /// The slice to start from.
        parcel: one(Signed) = get_parcel / init_parcel,
    }

    /// What a root key tells every agent.
    Notice in notice {
        /// The root key.
        site: key = get_site / set_site,
        /// What it is about.
        kind: choice(NoticeKind) = get_kind / set_kind,
        /// A key, or the hash of a place.
        subject: key = get_subject / set_subject,
        /// A version or a time. The highest for a subject stands.
        number: number(u64) = get_number / set_number,
        /// When a version was signed.
        issued: number(u64) = get_issued / set_issued,
        /// How many agents a version has.
        agents: number(u32) = get_agents / set_agents,
    }

    /// One agent's slice, encrypted for its place.
    Parcel in parcel {
        /// The topology's version.
        version: number(u64) = get_version / set_version,
        /// Whose it is.
        place: text = get_place / set_place,
        /// For XSalsa20-Poly1305.
        nonce: bytes = get_nonce / set_nonce,
        /// The ciphertext.
        sealed: bytes = get_sealed / set_sealed,
    }

    /// Things that a root key signed.
    #[derive(Default)]
    Release in release {
        /// Versions and revocations.
        notices: many(Signed) = get_notices / init_notices,
        /// Slices.
        parcels: many(Signed) = get_parcels / init_parcels,
    }

    /// A change to a document. Signed by its author, it is an envelope.
    Delta in delta {
        /// The author's root key.
        site: key = get_site / set_site,
        /// The outer name.
        outer: text = get_outer / set_outer,
        /// The author's place.
        place: text = get_place / set_place,
        /// The author's key.
        key: key = get_key / set_key,
        /// Whether it is for the shared document, not the author's view.
        shared: number(bool) = get_shared / set_shared,
        /// The epoch's number.
        epoch: number(u64) = get_epoch / set_epoch,
        /// Tells apart epochs with one number.
        salt: number(u64) = get_salt / set_salt,
        /// 0 for the epoch's snapshot.
        sequence: number(u64) = get_sequence / set_sequence,
        /// In a snapshot: who may be sent this epoch.
        audience: numbers = get_audience / init_audience,
        /// One uncompressed Automerge change.
        change: bytes = get_change / set_change,
    }

    /// Envelopes, with what it takes to verify them.
    #[derive(Default)]
    Deltas in deltas {
        /// Of authors other than the sender.
        credentials: many(Credential) = get_credentials / init_credentials,
        /// In causal order.
        envelopes: many(Signed) = get_envelopes / init_envelopes,
    }

    /// A value in the shared document. Of two for one key, the greater stands.
    #[derive(PartialOrd, Ord)]
    Slot in slot {
        /// The hash of its key.
        id: number(u64) = get_id / set_id,
        /// When it was written.
        stamp: number(u64) = get_stamp / set_stamp,
        /// Empty once removed.
        key: text = get_key / set_key,
        /// Opaque.
        value: bytes = get_value / set_value,
    }

    /// How much of a document an agent has.
    #[derive(Copy, Default)]
    Head in head {
        /// The hash of the author's site and place.
        author: number(u64) = get_author / set_author,
        /// When the author's grant was issued.
        invited: number(u64) = get_invited / set_invited,
        /// The epoch's number, or 0 for nothing.
        epoch: number(u64) = get_epoch / set_epoch,
        /// The epoch's salt.
        salt: number(u64) = get_salt / set_salt,
        /// A view's count of envelopes, or the shared document's digest.
        extent: number(u64) = get_extent / set_extent,
    }

    /// What the sender has of an outer name on which it is ready to talk.
    Standing in standing {
        /// The outer name.
        outer: text = get_outer / set_outer,
        /// Its own view.
        own: one(Head) = get_own / init_own,
        /// The shared document.
        shared: one(Head) = get_shared / init_shared,
        /// The views that it wants from the receiver.
        wanted: many(Head) = get_wanted / init_wanted,
    }

    /// A summary of the notices known of one site.
    Digest in digest {
        /// The root key.
        site: key = get_site / set_site,
        /// Equal for equal notices.
        digest: number(u64) = get_digest / set_digest,
    }

    /// How far a topology version has come.
    #[derive(Default)]
    Tally in tally {
        /// The version.
        version: number(u64) = get_version / set_version,
        /// How many agents run it.
        done: number(u32) = get_done / set_done,
        /// Some that do not.
        waiting: texts = get_waiting / init_waiting,
    }

    /// A heartbeat. It says enough for the receiver to repair any loss.
    #[derive(Default)]
    Beat in beat {
        /// Rises within a session.
        number: number(u64) = get_number / set_number,
        /// The topology version that the sender runs.
        version: number(u64) = get_version / set_version,
        /// For each site that concerns both.
        notices: many(Digest) = get_notices / init_notices,
        /// For each outer name on which the sender is ready.
        standings: many(Standing) = get_standings / init_standings,
        /// How many signals it has sent in this session.
        signals: number(u64) = get_signals / set_signals,
        /// The sender's monotonic clock.
        sent_micros: number(u64) = get_sent_micros / set_sent_micros,
        /// The receiver's latest `sent_micros`, plus the time that the sender held it.
        echo_micros: number(u64) = get_echo_micros / set_echo_micros,
        /// Unix milliseconds, or 0 unless the sender trusts its clock.
        time: number(u64) = get_time / set_time,
        /// The digest of the latest offer of which the sender has everything.
        taken: number(u64) = get_taken / set_taken,
        /// The roll-out at and below the sender.
        below: one(Tally) = get_below / init_below,
        /// The roll-out in the whole site.
        everywhere: one(Tally) = get_everywhere / init_everywhere,
        /// Whether the sender has left its peerings, because it cannot rely on its store or its slice.
        degraded: number(bool) = get_degraded / set_degraded,
    }

    /// A list of parcels.
    Inventory in inventory {
        /// Their version.
        version: number(u64) = get_version / set_version,
        /// The hashes of their places.
        places: numbers = get_places / init_places,
    }

    /// A message for the layer above, never stored or forwarded.
    Signal in signal {
        /// Counts from 1 within a session.
        number: number(u64) = get_number / set_number,
        /// The outer name.
        outer: text = get_outer / set_outer,
        /// Whom it is for.
        topic: number(u8) = get_topic / set_topic,
        /// Opaque.
        bytes: bytes = get_bytes / set_bytes,
    }

    /// Why an agent will not talk.
    Refusal in refusal {
        /// A word that both ends know.
        reason: text = get_reason / set_reason,
        /// The revocation, if that is why.
        notices: many(Signed) = get_notices / init_notices,
    }

    /// An agent's secrets, on its own disk.
    Keys in keys {
        /// Its secret key.
        secret: key = get_secret / set_secret,
        /// Decrypts its parcels.
        slice_key: key = get_slice_key / set_slice_key,
        /// Its chain of authority.
        credential: one(Credential) = get_credential / init_credential,
    }

    /// A shared document, on disk.
    Slots in slots {
        /// The outer name.
        outer: text = get_outer / set_outer,
        /// The latest epoch's number.
        epoch: number(u64) = get_epoch / set_epoch,
        /// Its values.
        slots: many(Slot) = get_slots / init_slots,
    }
}
