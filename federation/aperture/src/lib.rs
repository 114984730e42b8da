//! Filtered WireGuard tunnels between rooms. This crate knows nothing of rules or the graph.
//!
//! [`Apertures`] is told what this room wants and what the mesh hears. A reconciler thread negotiates each
//! opening and raises the interface and its routes; a second thread moves the packets.

mod alias;
mod backlog;
mod config;
mod filter;
mod packet;
mod plane;
mod reconciler;
mod status;
mod urgency;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use bifrost_wire::aperture::Message;
pub use bifrost_wire::aperture::{Allowed, Protocol};
use parking_lot::Mutex;

pub use crate::alias::Alias;
use crate::backlog::Backlog;
pub use crate::config::{Config, DEFAULT_PORT, Options, Peer, Wanted, Zone};
use crate::plane::tunnel::Party;
use crate::plane::{Path, Plane};
pub use crate::reconciler::guests::{GuestError, GuestRequest, Pass};
use crate::reconciler::{Command, Reconciler};
pub use crate::status::{ApertureStatus, Event, GuestStatus, PathKind, Problem, State, Status, Traffic};
pub use crate::urgency::run_promptly;

/// The way to the other agents, and to whoever listens for events. No method may block or call back.
pub trait Link: Send + Sync + 'static {
    /// Sends bytes to a live peer, authenticated and in order, for its [`Apertures::handle_signal`].
    fn signal(&self, to: &Peer, bytes: Vec<u8>);
    /// Sends ciphertext to a member, if it can, for its [`Apertures::handle_relayed`].
    fn relay(&self, member: &str, datagram: &[u8]);
    /// Reports a change.
    fn event(&self, event: Event);
}

/// All of one room's apertures. Dropping it shuts them.
pub struct Apertures {
    plane: Arc<Mutex<Plane>>,
    /// Held while a change is applied, so that the plane and the reconciler see changes in one order.
    wanted: Mutex<Vec<Wanted>>,
    commands: Sender<Command>,
    backlog: Mutex<Backlog>,
    /// The reconciler's part of the status.
    published: Arc<Mutex<Status>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Apertures {
    /// Opens no socket and needs no privilege until something is wanted.
    pub fn start(config: Config, options: Options, link: impl Link) -> io::Result<Self> {
        let link: Arc<dyn Link> = Arc::new(link);
        let (commands, inbox) = mpsc::channel();
        let plane = Arc::new(Mutex::new(Plane::new(config.clone(), link.clone(), commands.clone())));
        let published = Arc::<Mutex<Status>>::default();
        let reconciler = Reconciler::new(config, options, link, plane.clone(), published.clone());
        let thread = thread::Builder::new().name("apertures".into()).spawn(move || {
            run_promptly();
            reconciler.run(&inbox)
        })?;
        Ok(Self {
            plane,
            wanted: Mutex::default(),
            commands,
            backlog: Mutex::default(),
            published,
            thread: Mutex::new(Some(thread)),
        })
    }

    /// Says all that this room wants. Once it returns, no packet passes that `wanted` does not allow.
    pub fn want(&self, wanted: Vec<Wanted>) {
        let mut current = self.wanted.lock();
        if *current != wanted {
            self.plane.lock().want(&wanted);
            self.tell(Command::Want(wanted.clone()));
            *current = wanted;
        }
    }

    /// Takes a new set of peers. Once it returns, no packet passes to or from one that was removed.
    pub fn configure(&self, config: Config) {
        let _order = self.wanted.lock();
        self.plane.lock().configure(&config);
        self.tell(Command::Configure(config));
    }

    /// The mesh has a live, authenticated connection to a peer, which it sees at these addresses.
    pub fn handle_live(&self, peer: Peer, addresses: Vec<IpAddr>) {
        self.tell(Command::Live(peer, addresses));
    }

    /// A peer was disconnected or revoked, or its lease ran out.
    pub fn handle_gone(&self, peer: Peer) {
        self.shut(&peer);
        self.tell(Command::Gone(peer));
    }

    /// Takes what a peer gave its [`Link::signal`].
    pub fn handle_signal(&self, from: Peer, bytes: &[u8]) {
        // What cannot be read may have been a withdrawal.
        let message = Message::decode(bytes).unwrap_or_else(|error| {
            tracing::warn!(from = from.member, %error, "an aperture signal cannot be read");
            Message::Withdraw
        });
        // What the peer sent before it shut may still be queued here, and stops now.
        if message == Message::Withdraw {
            self.shut(&from);
        }
        let place = self.backlog.lock().admit(&from, message == Message::Withdraw);
        if let Some(place) = place {
            self.tell(Command::Signal(from, message, place));
        }
    }

    /// Takes what a peer gave its [`Link::relay`].
    pub fn handle_relayed(&self, datagram: &[u8]) {
        let mut plane = self.plane.lock();
        plane.handle_datagram(Path::Relay, datagram, Instant::now());
        plane.flush();
    }

    /// Issues a pass for a stock WireGuard client. It works only while its outer name is wanted.
    pub fn admit_guest(&self, request: GuestRequest) -> Result<Pass, GuestError> {
        let (reply, answer) = mpsc::channel();
        self.tell(Command::Admit(request, reply));
        answer.recv().unwrap_or(Err(GuestError::Stopped))
    }

    /// Ends a pass. Once it returns, none of the guest's packets pass.
    pub fn dismiss_guest(&self, name: &str) -> Result<(), GuestError> {
        let (reply, answer) = mpsc::channel();
        self.tell(Command::Dismiss(name.into(), reply));
        answer.recv().unwrap_or(Err(GuestError::Stopped))
    }

    /// Every wanted aperture and every guest, as they are now.
    pub fn status(&self) -> Status {
        let mut status = self.published.lock().clone();
        let (plane, now) = (self.plane.lock(), Instant::now());
        // The reconciler may be a step behind, so the plane has the last word on what is wanted and what stands.
        let refresh = |party, state: &mut State, traffic: &mut Traffic| match plane.tunnel(&party) {
            Some(tunnel) => {
                *traffic = tunnel.report(now);
                if *state == State::Open && !tunnel.is_up() {
                    *state = State::Opening;
                }
            }
            None => *state = State::Waiting,
        };
        let known = std::mem::take(&mut status.apertures);
        for peer in plane.wanted_peers() {
            let found = known.iter().find(|it| it.outer == peer.outer && it.member == peer.member);
            let mut it = found.cloned().unwrap_or_else(|| ApertureStatus::waiting(peer));
            refresh(Party::Peer(peer.clone()), &mut it.state, &mut it.traffic);
            status.apertures.push(it);
        }
        for it in &mut status.guests {
            refresh(
                Party::Guest { outer: it.outer.clone(), name: it.name.clone() },
                &mut it.state,
                &mut it.traffic,
            );
        }
        status
    }

    /// Shuts everything, tells the peers, and waits until the interface and its routes are gone.
    pub fn stop(&self) {
        self.want(Vec::new());
        self.tell(Command::Stop);
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
    }

    fn shut(&self, peer: &Peer) {
        self.plane.lock().close_if(|tunnel| matches!(&tunnel.party, Party::Peer(it) if it == peer));
    }

    /// After [`stop`](Self::stop) nobody listens, and nothing can open.
    fn tell(&self, command: Command) {
        let _ = self.commands.send(command);
    }
}

impl Drop for Apertures {
    fn drop(&mut self) {
        self.stop();
    }
}
