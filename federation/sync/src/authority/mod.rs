//! Who may speak for a place: keys, the operator's signatures, and the chain between them.

mod identity;
mod invitation;
mod keys;
mod notices;
mod parcel;
mod root;
mod text;

pub(crate) use identity::Identity;
pub use invitation::{Invitation, Terms};
pub(crate) use keys::{Label, SecretKey, hash, short_hash};
pub use keys::{Member, PublicKey};
pub(crate) use notices::{Notices, VerifiedNotice};
pub(crate) use parcel::VerifiedParcel;
pub use root::Root;
