//! The agent's federation: a thread that drives `bifrost_sync` over `bifrost_mesh`, with its own store.

mod alone;
mod clock;
mod disk;
mod driver;
mod enrolment;
mod event;
mod handle;
pub mod operator;
mod parcel;
mod reading;
mod routes;
mod status;
#[cfg(test)]
mod tests;
mod trial;

use std::{path::PathBuf, sync::Arc};

use anyhow::Context;
pub use bifrost_sync::{Entries, Revision};
use bifrost_topology::Slice;
pub use event::Event;
pub use handle::Federation;
pub use reading::Reading;
pub use status::{Path, PeerStatus, Pong, Status};

use self::{alone::Alone, disk::Stores, driver::Driver, handle::Shared, routes::AddressBook};

/// What federation starts from.
#[derive(Clone, Debug)]
pub struct Boot {
    /// The agent's state directory.
    pub state: PathBuf,
    /// A slice from a topology file. It serves only an agent that is not enrolled.
    pub slice: Option<Slice>,
    /// An invitation to redeem. One that was redeemed here before is passed over.
    pub invitation: Option<PathBuf>,
    /// A JSON file of further addresses, by place.
    pub address_book: Option<PathBuf>,
}

impl Federation {
    /// Opens the store, redeems the invitation if it is new, and joins the mesh. Returns the slice to run.
    ///
    /// With no invitation and no stored identity the agent runs alone, and opens no socket.
    /// With a store that is damaged or read-only it starts [degraded](Event::Degraded).
    pub fn start(
        boot: Boot,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> anyhow::Result<(Federation, Slice)> {
        let book = boot.address_book.as_deref().map(AddressBook::read).transpose()?.unwrap_or_default();
        let mut stores = Stores::open(&boot.state)?;
        let clock = clock::Clock::new()?;
        let identity = enrolment::resume(&mut stores, boot.invitation.as_deref(), clock.now())?;
        let shared = Arc::new(Shared::default());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let entered = runtime.enter();
        let (slice, work): (_, futures::future::BoxFuture<()>) = if let Some(identity) = identity {
            let driver =
                Driver::new(identity, stores.start()?, book, clock, shared.clone(), Box::new(on_event))?;
            let slice = driver.slice()?;
            if boot.slice.is_some_and(|given| given != Slice { authority: None, ..slice.clone() }) {
                tracing::warn!(
                    "running the signed topology, not the file given: roll changes out with `bifrost apply`"
                );
            }
            (slice, Box::pin(driver.run()))
        } else {
            const ALONE: &str =
                "this agent is not enrolled: give it --invitation FILE, or a topology file to run alone";
            let slice = boot.slice.with_context(|| stores.failure().unwrap_or(ALONE).to_owned())?;
            let alone = Alone::new(&slice, stores, clock, shared.clone(), Box::new(on_event))?;
            (slice, Box::pin(alone.run()))
        };
        drop(entered);
        let thread = std::thread::Builder::new().name("federation".into()).spawn(move || {
            bifrost_aperture::run_promptly();
            // Nobody would ever be told that a peer is gone. A dead agent's wall lets nothing cross.
            if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(work))).is_err() {
                std::process::abort();
            }
            runtime.shutdown_background();
        })?;
        Ok((Federation::new(shared, thread), slice))
    }
}
