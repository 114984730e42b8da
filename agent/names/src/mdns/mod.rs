//! Multicast DNS on the room's network: hearing what its devices offer, and announcing what far rooms allow.

mod advert;
mod announce;
mod browse;
mod catalogue;
mod far;
mod responder;
mod socket;

pub use announce::announce_far_services;
pub use browse::Browser;
