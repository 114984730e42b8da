//! Spatial names in DNS and mDNS.
//!
//! A [`NameService`] is told which names exist, who may see each, and which apertures are open. It knows
//! nothing of the rules that decided so.

mod ask;
mod forward;
mod horizon;
pub mod mdns;
mod memo;
mod model;
mod records;
mod service;
mod slots;
mod table;
mod transport;

pub use forward::resolvers_in;
pub use model::{Arrival, Config, Far, Location, Mapping, Named, Neighbour, Offer, Protocol, Service};
pub use service::NameService;
pub use transport::Listening;

/// A task that ends when its owner lets go of it.
#[derive(Debug)]
pub struct Task(tokio::task::AbortHandle);

impl Task {
    /// Runs `work` on the current tokio runtime.
    pub fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work).abort_handle())
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
