//! Makes tunnels, routes and offers agree with what is wanted, after every change and again on a timer.
//!
//! All that is slow happens here. Shutting does not wait for it: the caller has done that in the plane.

pub(crate) mod guests;
mod host;
mod negotiation;
mod peers;
mod reflexive;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use bifrost_wire::aperture::Message;
use boringtun::x25519::{PublicKey, StaticSecret};
use ipnet::{IpNet, Ipv4Net};
use parking_lot::Mutex;

use self::guests::{Guest, GuestError, GuestRequest, Pass};
use self::host::Host;
use self::peers::Slot;
use crate::Link;
use crate::alias::Alias;
use crate::config::{Config, Options, Peer, Wanted, Zone};
use crate::plane::Plane;
use crate::plane::interface::Route;
use crate::plane::tunnel::{Party, Session};
use crate::status::{Problem, Status};

const TICK: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(1);

pub(crate) enum Command {
    Want(Vec<Wanted>),
    Configure(Config),
    Live(Peer, Vec<IpAddr>),
    Gone(Peer),
    Signal(Peer, Message, Arc<()>),
    Admit(GuestRequest, Sender<Result<Pass, GuestError>>),
    Dismiss(String, Sender<Result<(), GuestError>>),
    /// A tunnel came up or fell silent.
    Look,
    /// A datagram with a neighbour's token came from here.
    Mirrored(u64, SocketAddr),
    /// Somebody deleted the interface.
    InterfaceLost,
    Stop,
}

pub(crate) struct Reconciler {
    config: Config,
    wanted: Vec<Wanted>,
    slots: BTreeMap<Peer, Slot>,
    guests: Vec<Guest>,
    /// By member. An alias is kept after a closing, so that connections can resume.
    aliases: BTreeMap<String, Alias>,
    host: Host,
    /// The last failure to ready something, and when to try again.
    failure: Option<(Problem, Instant)>,
    link: Arc<dyn Link>,
    plane: Arc<Mutex<Plane>>,
    published: Arc<Mutex<Status>>,
}

impl Reconciler {
    pub fn new(
        config: Config,
        options: Options,
        link: Arc<dyn Link>,
        plane: Arc<Mutex<Plane>>,
        published: Arc<Mutex<Status>>,
    ) -> Self {
        Self {
            slots: config.peers.iter().map(|(peer, zone)| (peer.clone(), Slot::new(*zone))).collect(),
            config,
            wanted: Vec::new(),
            guests: Vec::new(),
            aliases: BTreeMap::new(),
            host: Host::new(plane.clone(), options),
            failure: None,
            link,
            plane,
            published,
        }
    }

    pub fn run(mut self, commands: &Receiver<Command>) {
        let mut busy = false;
        loop {
            let expiry =
                self.guests.iter().map(|guest| guest.expires.saturating_duration_since(Instant::now())).min();
            let command = match busy {
                true => commands.recv_timeout(expiry.unwrap_or(TICK).min(TICK)).unwrap_or(Command::Look),
                false => commands.recv().unwrap_or(Command::Stop),
            };
            let now = Instant::now();
            match command {
                Command::Want(wanted) => self.wanted = wanted,
                Command::Configure(config) => self.configure(config, now),
                Command::Live(peer, addresses) => {
                    self.with_slot(&peer, |it| it.negotiation.handle_live(addresses))
                }
                Command::Gone(peer) => self.with_slot(&peer, |it| it.negotiation.handle_gone()),
                Command::Signal(peer, message, _queued) => self.handle_signal(&peer, message, now),
                Command::Admit(request, reply) => {
                    let pass = self.admit(request, now);
                    self.reconcile(now);
                    let _ = reply.send(pass);
                }
                Command::Dismiss(name, reply) => {
                    let result = self.dismiss(&name);
                    self.published.lock().guests.retain(|guest| guest.name != name);
                    let _ = reply.send(result);
                }
                Command::Look => {}
                Command::Mirrored(token, from) => self.report_reflexive(token, from, now),
                Command::InterfaceLost => self.host.keep_only(&[]),
                Command::Stop => return self.host.keep_only(&[]),
            }
            busy = self.reconcile(now);
        }
    }

    /// Returns whether anything is in hand that needs the socket and the timer.
    fn reconcile(&mut self, now: Instant) -> bool {
        if self.wanted.is_empty() {
            self.failure = None;
        }
        let (apertures, mut problems) = self.reconcile_peers(now);
        let guests = self.reconcile_guests(now);

        let near = self.config.zone;
        let mut routes: Vec<_> = self.slots.values().flat_map(|slot| slot.routes(&near)).collect();
        routes.extend(self.guests.iter().filter(|guest| guest.stands).flat_map(|guest| guest.routes(&near)));
        if !routes.is_empty() {
            self.attempt(now, |this| this.host.raise(&routes));
        }
        problems
            .extend(self.failure.iter().map(|(problem, _)| problem.clone()).chain(self.host.port_problem()));
        *self.published.lock() = Status { apertures, guests, problems };
        self.host.keep_only(&routes);

        let serves = self.slots.values().any(|slot| slot.reflexive.served_token(now).is_some());
        let busy = serves || !self.wanted.is_empty() || !self.guests.is_empty();
        if !busy {
            self.host.stop_listening();
        }
        busy
    }

    fn with_slot(&mut self, peer: &Peer, change: impl FnOnce(&mut Slot)) {
        self.slots.get_mut(peer).map(change);
    }

    /// Does something that can fail, unless something failed a moment ago.
    fn attempt<T>(&mut self, now: Instant, work: impl FnOnce(&mut Self) -> Result<T, Problem>) -> Option<T> {
        if self.failure.as_ref().is_some_and(|(_, retry)| now < *retry) {
            return None;
        }
        let result = work(self);
        let before = self.failure.take().map(|(problem, _)| problem);
        result
            .map_err(|problem| {
                if before.as_ref() != Some(&problem) {
                    tracing::warn!("{}. {}", problem.problem, problem.remedy);
                }
                self.failure = Some((problem, now + RETRY));
            })
            .ok()
    }

    /// Readies a tunnel with its routes, and says whether it stands.
    fn ready(
        &mut self,
        party: Party,
        far: Zone,
        alias: Option<Alias>,
        routes: &[Route],
        (secret, key): (StaticSecret, PublicKey),
        now: Instant,
    ) -> bool {
        let stands = self.attempt(now, |this| {
            this.host.raise(routes)?;
            let index = loop {
                let index = u32::from_ne_bytes(random()?) >> 8;
                if this.plane.lock().tunnels().iter().all(|tunnel| tunnel.session.index != index) {
                    break index;
                }
            };
            let session = Session::new(secret, key, index);
            Ok(this.plane.lock().open(party, far, alias, session))
        });
        self.host.wake();
        stands == Some(true)
    }

    /// The IPv4 ranges that an alias must keep clear of.
    fn taken_ranges(&self) -> Vec<Ipv4Net> {
        let guests = self.guests.iter().filter_map(|guest| guest.zone.v4);
        self.aliases.values().map(|alias| alias.seen_as).chain(guests).chain(self.config.zone.v4).collect()
    }
}

fn route(near: &Zone, to: IpNet, mtu: u16) -> Route {
    let source = match to {
        IpNet::V4(_) => near.v4.and_then(|range| range.hosts().next()).map(IpAddr::V4),
        IpNet::V6(_) => near.gateway.map(IpAddr::V6),
    };
    Route { to, source, mtu }
}

fn random<const N: usize>() -> Result<[u8; N], Problem> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| Problem {
        problem: format!("there is no randomness for keys: {error}"),
        remedy: "Let the agent call getrandom.".into(),
    })?;
    Ok(bytes)
}
