//! The agent's apertures: `bifrost_aperture`, configured from the slice and joined to the mesh.

mod guests;

use std::sync::Arc;

use anyhow::Context;
pub use bifrost_aperture::{
    Alias, Allowed, ApertureStatus, Event, GuestStatus, Pass, PathKind, Protocol, State, Traffic, Wanted,
};
use bifrost_aperture::{Config, DEFAULT_PORT, Link, Options, Peer};
use bifrost_topology::Slice;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

pub use self::guests::GuestCall;
use crate::federation::{self, Federation};
use crate::health::Warning;

/// The topic of the mesh's signals that negotiate apertures.
const TOPIC: u8 = 1;
/// Set, it turns segmentation offloads off, for a driver that gets them wrong.
const NO_OFFLOADS: &str = "BIFROST_NO_OFFLOADS";

/// A handle on all of the agent's apertures.
#[derive(Clone)]
pub struct Apertures {
    inner: Arc<bifrost_aperture::Apertures>,
    /// The outer names that allow anything, and so can have guests.
    carrying: Arc<Mutex<Vec<String>>>,
}

/// What `status` shows of apertures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Status {
    /// One for each member of each outer name that this agent's rules want.
    pub apertures: Vec<ApertureStatus>,
    /// One for each guest's pass.
    pub guests: Vec<GuestStatus>,
    /// What keeps apertures from opening.
    pub warnings: Vec<Warning>,
}

impl Apertures {
    /// Needs no privilege until something opens.
    pub fn start(
        slice: &Slice,
        federation: Federation,
        on_event: impl Fn(Event) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let options = Options {
            port: slice.agent.aperture_port.unwrap_or(DEFAULT_PORT),
            offloads: std::env::var_os(NO_OFFLOADS).is_none(),
            ..Options::default()
        };
        let link = Mesh { federation: federation.clone(), on_event };
        let inner = bifrost_aperture::Apertures::start(config(slice), options, link);
        let inner = Arc::new(inner.context("cannot start the thread for apertures")?);
        let sink = Arc::downgrade(&inner);
        federation
            .on_datagram(move |_, datagram| sink.upgrade().iter().for_each(|it| it.handle_relayed(datagram)));
        Ok(Self { inner, carrying: Arc::new(Mutex::new(carrying(slice))) })
    }

    /// Takes a new slice. Apertures to members that it no longer has are shut when this returns.
    pub fn configure(&self, slice: &Slice) {
        *self.carrying.lock() = carrying(slice);
        self.inner.configure(config(slice));
    }

    /// Says all that the rules want. What they no longer want is shut when this returns.
    pub fn want(&self, wanted: Vec<Wanted>) {
        self.inner.want(wanted);
    }

    /// Takes any event of the federation, from any thread.
    pub fn on_federation(&self, event: &federation::Event) {
        use federation::Event::{Gone, Live, Signal};
        match event {
            Live { outer, member, addresses, .. } => {
                self.inner.handle_live(Peer::new(outer, member), addresses.clone())
            }
            Gone { outer, member } => self.inner.handle_gone(Peer::new(outer, member)),
            Signal { outer, from, topic: TOPIC, bytes } => {
                self.inner.handle_signal(Peer::new(outer, from), bytes)
            }
            _ => {}
        }
    }

    /// Every wanted aperture and every guest, as they are now.
    pub fn status(&self) -> Status {
        let bifrost_aperture::Status { apertures, guests, problems } = self.inner.status();
        let warnings = problems.into_iter().map(|it| Warning::new(it.problem, it.remedy)).collect();
        Status { apertures, guests, warnings }
    }

    /// Shuts everything, tells the peers, and removes the interface.
    pub fn stop(&self) {
        self.inner.stop();
    }
}

struct Mesh<F> {
    federation: Federation,
    on_event: F,
}

impl<F: Fn(Event) + Send + Sync + 'static> Link for Mesh<F> {
    fn signal(&self, to: &Peer, bytes: Vec<u8>) {
        self.federation.signal(&to.outer, &to.member, TOPIC, bytes);
    }

    fn relay(&self, member: &str, datagram: &[u8]) {
        self.federation.datagram(member, datagram);
    }

    fn event(&self, event: Event) {
        (self.on_event)(event);
    }
}

/// Ties count too: a parent helps its child to punch holes.
fn config(slice: &Slice) -> Config {
    let zone = |zone: &bifrost_topology::Zone| bifrost_aperture::Zone {
        prefix: zone.prefix,
        gateway: Some(zone.gateway()),
        v4: Some(zone.v4),
    };
    let peers = slice.outers.iter().flat_map(|outer| {
        let others =
            outer.members.iter().filter(|member| member.site.is_some() || member.place != slice.place);
        others.map(|member| (Peer::new(&outer.name, &member.place), zone(&member.zone)))
    });
    Config { zone: zone(&slice.zone), peers: peers.collect() }
}

fn carrying(slice: &Slice) -> Vec<String> {
    slice.outers.iter().filter(|outer| !outer.allows.is_empty()).map(|outer| outer.name.clone()).collect()
}
