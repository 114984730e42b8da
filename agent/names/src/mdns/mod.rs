//! Multicast DNS on the room's network: hearing what its devices offer, and announcing what far rooms allow.

mod advert;
mod browse;
mod catalogue;
mod far;
mod responder;
mod socket;

pub use browse::Browser;
pub use responder::announce_far_services;
