//! Multicast DNS on the room's network: hearing what its devices offer, and announcing what far rooms allow.

mod advert;
mod browse;
mod mirror;
mod responder;

pub use browse::Browser;
pub use responder::announce_far_services;
