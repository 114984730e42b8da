//! Why a call failed, and why a peer's message was dropped.

use bifrost_wire::envelope::Malformed;

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A key, invitation, release or proof cannot be used.
    #[error("not a valid {what}: {why}")]
    Invalid {
        /// What it should have been.
        what: &'static str,
        /// What is wrong with it.
        why: String,
    },
    /// The invitation's time is over.
    #[error(
        "the invitation has expired by this machine's clock; check the clock, or run `bifrost invite` again"
    )]
    Expired,
    /// The stored records do not hold together.
    #[error("the stored record {record:?} cannot be used: {why}")]
    Damaged {
        /// The record's key.
        record: String,
        /// What is wrong with it.
        why: String,
    },
    /// A release or revocation comes from another root key.
    #[error("it is signed with a root key that is not this site's")]
    OtherSite,
    /// A topology version is not newer than one already known.
    #[error("topology version {offered} is not newer than version {newest}, which this site already has")]
    OldVersion {
        /// The version that was submitted.
        offered: u64,
        /// The newest that is known.
        newest: u64,
    },
    /// This agent is no member of the outer name.
    #[error("this agent is no member of the outer name {0:?}")]
    UnknownOuter(String),
    /// The member cannot be signalled now.
    #[error("that member is not live")]
    NotLive,
    /// Something is over one of the [`limits`](crate::limits).
    #[error("{what}: {size} is over the limit of {limit}")]
    TooLarge {
        /// What is counted.
        what: &'static str,
        /// The count.
        size: usize,
        /// The most allowed.
        limit: usize,
    },
}

impl Error {
    pub(crate) fn invalid(what: &'static str, why: impl ToString) -> Self {
        Self::Invalid { what, why: why.to_string() }
    }

    pub(crate) fn within(what: &'static str, size: usize, limit: usize) -> Result<(), Self> {
        if size > limit { Err(Self::TooLarge { what, size, limit }) } else { Ok(()) }
    }
}

/// Why something from a peer was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("it is malformed")]
    Malformed,
    #[error("it is in the format of another release")]
    Format,
    #[error("it is altered or forged: a signature does not match")]
    Forged,
    #[error("it is from no member of the outer name")]
    NotMember,
    #[error("its author has not redeemed its invitation with its parent")]
    NotEnrolled,
    #[error("its author is revoked or replaced")]
    Revoked,
    #[error("its author's invitation was used by another key")]
    Used,
    #[error("its author's invitation expired before it was redeemed")]
    Expired,
    #[error("it is over a limit on size")]
    Oversized,
    #[error("its sender is over the limit on rate")]
    Flood,
    #[error("it shows what the topology does not allow")]
    NotShown,
    #[error("the view that its heartbeats tell of does not arrive")]
    Stale,
}

impl Fault {
    /// Its label in counters and in refusals.
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::Format => "format",
            Self::Forged => "forged",
            Self::NotMember => "not_member",
            Self::NotEnrolled => "not_enrolled",
            Self::Revoked => "revoked",
            Self::Used => "invitation_used",
            Self::Expired => "invitation_expired",
            Self::Oversized => "oversized",
            Self::Flood => "flood",
            Self::NotShown => "not_shown",
            Self::Stale => "stale_view",
        }
    }
}

impl From<Malformed> for Fault {
    fn from(error: Malformed) -> Self {
        if matches!(error, Malformed::Format(_)) { Self::Format } else { Self::Malformed }
    }
}
