//! What agents send each other: plain forms of `envelope.capnp`, and their codec.

#[macro_use]
mod codec;
mod messages;

pub use codec::{Malformed, Message};
pub use messages::*;

use crate::envelope_capnp::frame;

/// The format of frames. Agents with different formats do not talk, so additions raise the [`Revision`] instead.
pub const FORMAT: u16 = 1;

/// How much of the protocol an agent knows. Each revision adds to those before it, and two agents use the
/// lower of theirs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(pub u16);

impl Revision {
    /// The first release's.
    pub const FIRST: Self = Self(1);
    /// This release's.
    pub const CURRENT: Self = Self(2);
}

impl Default for Revision {
    fn default() -> Self {
        Self::FIRST
    }
}

/// One message between two agents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// The sender's name for the session.
    pub session: u64,
    /// The receiver's name for it, or 0 until the sender has admitted the receiver.
    pub echo: u64,
    /// The latest revision that the sender knows.
    pub revision: Revision,
    /// What it says.
    pub body: Body,
}

macro_rules! bodies {
    ($($(#[$doc:meta])* $variant:ident($message:ident) = $init:ident,)*) => {
        /// What a frame says.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Body {
            $($(#[$doc])* $variant($message),)*
        }

        impl Message for Frame {
            fn encode(&self) -> Vec<u8> {
                codec::encode::<frame::Owned>(|mut frame| {
                    frame.set_format(FORMAT);
                    frame.set_session(self.session);
                    frame.set_echo(self.echo);
                    frame.set_revision(self.revision.0);
                    match &self.body {
                        $(Body::$variant(message) => message.write(frame.$init()),)*
                    }
                })
            }

            fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
                codec::decode::<frame::Owned, _>(bytes, |frame| {
                    if frame.get_format() != FORMAT {
                        return Err(Malformed::Format(frame.get_format()));
                    }
                    let body = match frame.which()? {
                        $(frame::$variant(reader) => Body::$variant($message::read(reader?)?),)*
                    };
                    let revision = Revision(frame.get_revision());
                    Ok(Self { session: frame.get_session(), echo: frame.get_echo(), revision, body })
                })
            }
        }
    };
}

bodies! {
    /// Who the sender is.
    Hello(Credential) = init_hello,
    /// The receiver's credential, countersigned.
    Enrolled(Credential) = init_enrolled,
    /// Why the sender hangs up.
    Refusal(Refusal) = init_refusal,
    /// A heartbeat.
    Beat(Beat) = init_beat,
    /// Changes to documents.
    Deltas(Deltas) = init_deltas,
    /// What an operator signed.
    Release(Release) = init_release,
    /// The parcels that the sender has for the receiver.
    Offer(Inventory) = init_offer,
    /// The parcels of an offer that the sender lacks.
    Want(Inventory) = init_want,
    /// A message for the layer above.
    Signal(Signal) = init_signal,
}
