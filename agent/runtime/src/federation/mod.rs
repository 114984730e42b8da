//! The agent's federation: a thread that drives `bifrost_sync` over `bifrost_mesh`, with its own store.

mod alone;
mod clock;
mod disk;
mod driver;
mod enrolment;
mod handle;
pub mod operator;
mod parcel;
mod reading;
mod routes;
mod status;
#[cfg(test)]
mod tests;
mod trial;

use std::{net::IpAddr, path::PathBuf, sync::Arc};

use anyhow::Context;
pub use bifrost_sync::{Entries, Revision};
use bifrost_topology::Slice;
pub use handle::Federation;
pub use reading::Reading;
pub use status::{Path, PeerStatus, Pong, Status};

use self::{alone::Alone, disk::Disk, driver::Driver, handle::Shared, routes::AddressBook};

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

/// What federation tells the agent. Members are named by their places, as in the slice.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant's text covers its fields")]
pub enum Event {
    /// The slice to run from now on.
    Slice(Box<Slice>),
    /// All that a member shows. It may come forwarded, from a member that is not live.
    View { outer: String, member: String, entries: Entries },
    /// The outer name's own properties.
    Shared { outer: String, entries: Entries },
    /// A member is connected, and has exchanged versions and revocations. Repeated when its addresses change.
    /// Tell it nothing that came after `revision`.
    Live { outer: String, member: String, addresses: Vec<IpAddr>, revision: Revision },
    /// A member is disconnected, revoked or silent.
    Gone { outer: String, member: String },
    /// A live member's word to this agent alone.
    Signal { outer: String, from: String, topic: u8, bytes: Vec<u8> },
    /// Whether [`Federation::now`] can be trusted: once at the start, then when that changes or it steps.
    Time { trusted: bool },
    /// This agent's key is revoked, or another machine has its place. Only a restart can undo that.
    Revoked,
}

type Listener = Box<dyn Fn(Event) + Send + Sync>;

impl Federation {
    /// Opens the store, redeems the invitation if it is new, and joins the mesh. Returns the slice to run.
    ///
    /// With no invitation and no stored identity the agent runs alone, and opens no socket.
    pub fn start(
        boot: Boot,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> anyhow::Result<(Federation, Slice)> {
        let book = boot.address_book.as_deref().map(AddressBook::read).transpose()?.unwrap_or_default();
        let (mut disk, mut records) = Disk::open(&boot.state)?;
        let clock = clock::Clock::new()?;
        let identity = enrolment::resume(&mut disk, &mut records, boot.invitation.as_deref(), clock.now())?;
        let shared = Arc::new(Shared::default());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let entered = runtime.enter();
        let (slice, work): (_, futures::future::BoxFuture<()>) = if let Some(identity) = identity {
            let driver = Driver::new(identity, disk, book, clock, shared.clone(), Box::new(on_event))?;
            let slice = driver.slice().clone();
            if boot.slice.is_some_and(|given| given != Slice { authority: None, ..slice.clone() }) {
                tracing::warn!(
                    "running the signed topology, not the file given: roll changes out with `bifrost apply`"
                );
            }
            (slice, Box::pin(driver.run()))
        } else {
            let slice = boot.slice.context(
                "this agent is not enrolled: give it --invitation FILE, or a topology file to run alone",
            )?;
            let alone = Alone::new(&slice, disk, &records, clock, shared.clone(), Box::new(on_event))?;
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
