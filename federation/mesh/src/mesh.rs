//! The mesh as its caller sees it, and the loop that drives it.

mod dialling;
mod links;
mod listening;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    io,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use libp2p::{
    Swarm,
    swarm::{ConnectionId, SwarmEvent},
};

use crate::{
    Admission, Event, Key, Resolver, Route, Target, Traffic,
    frame::Frame,
    lan::Lan,
    peer::{HEARTBEAT, Peer, Standing},
    search::Search,
    swarm::{self, Protocols, ProtocolsEvent, RelayClients},
};

/// How long a dismissed peer's connections stay, so that our last words get out.
const LINGER: Duration = Duration::from_millis(500);

/// One node's end of the mesh. It lives on a tokio runtime, and works only while [`Mesh::next`] is awaited.
pub struct Mesh {
    swarm: Swarm<Protocols>,
    name: String,
    card: Bytes,
    started: Instant,
    peers: BTreeMap<Key, Peer>,
    owners: HashMap<ConnectionId, Key>,
    relay_clients: RelayClients,
    searches: BTreeMap<String, Search>,
    /// The target and address of each dial of ours, until it has greeted us.
    dials: HashMap<ConnectionId, (String, Route)>,
    lookups: FuturesUnordered<BoxFuture<'static, dialling::Lookup>>,
    resolver: Resolver,
    /// The standby relays that we have called on, and when each was last needed.
    borrowed: BTreeMap<String, Instant>,
    listeners: listening::Listeners,
    lan: Option<Lan>,
    next_heartbeat: Instant,
    next_search: Instant,
    events: VecDeque<Event>,
    traffic: Traffic,
}

impl Mesh {
    /// A node with this ed25519 secret, which others know as `name`, and which shows `card` to them.
    pub fn new(secret: [u8; 32], name: String, card: Bytes) -> io::Result<Self> {
        let relay_clients = RelayClients::default();
        let now = Instant::now();
        Ok(Self {
            swarm: swarm::build(secret, &relay_clients)?,
            name,
            card,
            started: now,
            peers: BTreeMap::new(),
            owners: HashMap::new(),
            relay_clients,
            searches: BTreeMap::new(),
            dials: HashMap::new(),
            lookups: FuturesUnordered::new(),
            resolver: dialling::system_resolver,
            borrowed: BTreeMap::new(),
            listeners: listening::Listeners::default(),
            lan: None,
            next_heartbeat: now + HEARTBEAT,
            next_search: now,
            events: VecDeque::new(),
            traffic: Traffic::default(),
        })
    }

    /// Changes how targets' host names are looked up. At first the system's resolver is asked.
    pub fn set_resolver(&mut self, resolver: Resolver) {
        self.resolver = resolver;
    }

    /// Changes the card that new connections are shown.
    pub fn set_card(&mut self, card: Bytes) {
        self.card = card;
    }

    /// Replaces the targets. Sessions that exist go on.
    pub fn set_targets(&mut self, targets: Vec<Target>) {
        let mut old = std::mem::take(&mut self.searches);
        for target in targets {
            let name = target.name.clone();
            let kept = old.remove(&name).filter(|search| search.target == target);
            let leads = self.name > name;
            self.searches.insert(name, kept.unwrap_or_else(|| Search::new(target, leads)));
        }
        self.next_search = Instant::now();
    }

    /// Looks for missing targets by mDNS, and answers others on the port that this node listens on.
    /// `avoid` lists interfaces to stay off; a name may end in `*`.
    pub fn start_mdns(&mut self, avoid: Vec<String>) -> io::Result<()> {
        self.lan = Some(Lan::start(&self.name, self.listeners.port(), avoid).map_err(io::Error::other)?);
        Ok(())
    }

    /// Ends all use of mDNS.
    pub fn stop_mdns(&mut self) {
        self.lan = None;
    }

    /// Starts a session with a peer that knocked, or changes what an admitted one is granted.
    pub fn admit(&mut self, key: Key, admission: Admission) {
        let Some(peer) = self.peers.get_mut(&key) else { return };
        if peer.their_session.is_none()
            || peer.admission() == Some(&admission)
            || matches!(peer.standing, Standing::Dismissed(_))
        {
            return;
        }
        self.relay_clients.set(peer.id, admission.may_relay);
        let now = Instant::now();
        let name = admission.name.clone();
        peer.standing = Standing::Admitted(admission);
        self.open_links(key, now);
        for search in self
            .searches
            .values_mut()
            .filter(|it| name.as_ref().is_some_and(|name| it.target.via.contains(name)))
        {
            search.hurry(now);
        }
        self.next_search = now;
    }

    /// Refuses a peer or ends its session. No further event tells of that session.
    pub fn dismiss(&mut self, key: Key) {
        self.events.retain(|event| {
            let (Event::Knock(from, _)
            | Event::Message(from, _)
            | Event::Datagram(from, _)
            | Event::Rerouted(from)
            | Event::Pong(from, _)
            | Event::Disconnected(from)) = event;
            *from != key
        });
        if let Some(peer) =
            self.peers.get_mut(&key).filter(|it| !matches!(it.standing, Standing::Dismissed(_)))
        {
            self.relay_clients.set(peer.id, false);
            peer.standing = Standing::Dismissed(Instant::now() + LINGER);
        }
    }

    /// Sends a message: in order, and once, unless [`Event::Disconnected`] follows.
    pub fn send(&mut self, key: Key, message: Bytes) {
        let Some(peer) = self.peers.get_mut(&key).filter(|peer| peer.admission().is_some()) else { return };
        self.traffic.sent += message.len() as u64;
        match peer.session.send(message) {
            Ok(frame) if peer.carrier().is_none_or(|link| link.streams.control.push(frame.clone())) => {}
            Ok(_) => self.drop_peer(key, "it does not read"),
            Err(broken) => self.drop_peer(key, &broken.to_string()),
        }
    }

    /// Sends a datagram, or drops it when the peer is away or its stream is full.
    pub fn datagram(&mut self, key: Key, datagram: Bytes) {
        let length = datagram.len() as u64;
        if self
            .admitted(key)
            .and_then(Peer::carrier)
            .is_some_and(|link| link.streams.datagrams.push(datagram))
        {
            self.traffic.sent += length;
        }
    }

    /// Measures the round trip to a peer. [`Event::Pong`] answers the latest call.
    pub fn ping(&mut self, key: Key) {
        let stamp = self.stamp(Instant::now());
        if let Some(peer) = self.peers.get_mut(&key) {
            peer.asked = Some(stamp);
            let received = peer.session.receipt();
            self.tell(key, &Frame::Ping { received, stamp });
        }
    }

    /// The path of a peer's session.
    pub fn route(&self, key: Key) -> Option<Route> {
        Some(self.admitted(key)?.carrier()?.route)
    }

    /// Where a peer's packets come from. When it is relayed: where it says that others see it.
    pub fn addresses(&self, key: Key) -> Vec<IpAddr> {
        match self.route(key).and_then(Route::address) {
            Some(direct) => vec![direct.ip()],
            None => self.admitted(key).iter().flat_map(|peer| &peer.outside).map(SocketAddr::ip).collect(),
        }
    }

    /// The latest round-trip time to a peer, behind whatever was queued for it.
    pub fn round_trip(&self, key: Key) -> Option<Duration> {
        self.admitted(key)?.round_trip
    }

    /// Why the latest attempt to reach a missing target failed.
    pub fn failure(&self, name: &str) -> Option<&str> {
        self.searches.get(name)?.failure.as_deref()
    }

    /// What was sent and received so far.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// Lets what is queued get out, then hangs up, so that peers need not wait out our silence.
    pub async fn close(mut self) {
        self.searches.clear();
        for hang_up in [false, true] {
            if hang_up {
                self.peers
                    .keys()
                    .copied()
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|key| self.drop_peer(key, "closing"));
            }
            let _ = tokio::time::timeout(Duration::from_millis(50), async {
                loop {
                    self.next().await;
                }
            })
            .await;
        }
    }

    /// Runs the mesh until something happens. Nothing is lost if the future is dropped.
    pub async fn next(&mut self) -> Event {
        loop {
            if let Some(event) = self.events.pop_front() {
                return event;
            }
            let deadline = self.next_heartbeat.min(self.next_search);
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle_swarm(event, Instant::now()),
                Some(lookup) = self.lookups.next() => self.handle_lookup(lookup),
                (name, addresses) = lan_answer(self.lan.as_ref()) => self.handle_lan_answer(&name, addresses),
                () = tokio::time::sleep_until(deadline.into()) => self.handle_timeout(Instant::now()),
            }
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.next_heartbeat <= now {
            // While we were not running, silence was no fault of our peers.
            let stalled = now - self.next_heartbeat;
            for link in self.peers.values_mut().flat_map(|peer| &mut peer.links) {
                link.heard = now.min(link.heard + stalled);
            }
            self.next_heartbeat = now + HEARTBEAT;
            self.heartbeat(now);
            self.bind();
        }
        self.search(now);
    }

    fn handle_swarm(&mut self, event: SwarmEvent<ProtocolsEvent>, now: Instant) {
        match event {
            SwarmEvent::Behaviour(ProtocolsEvent::Streams((connection, arrival))) => {
                if let Some(&key) = self.owners.get(&connection) {
                    self.handle_arrival(key, connection, arrival, now);
                }
            }
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.handle_connection(peer_id, connection_id, &endpoint, now);
            }
            SwarmEvent::ConnectionClosed { connection_id, .. } => self.close_link(connection_id, now),
            SwarmEvent::OutgoingConnectionError { connection_id, error, .. } => {
                self.handle_dial_failure(connection_id, &error);
            }
            SwarmEvent::NewListenAddr { address, .. } => self.handle_listening(&address, true),
            SwarmEvent::ExpiredListenAddr { address, .. } => self.handle_listening(&address, false),
            SwarmEvent::ListenerClosed { listener_id, addresses, .. } => {
                self.handle_listener_closed(listener_id, &addresses);
            }
            SwarmEvent::Behaviour(event) => tracing::debug!(?event, "libp2p"),
            _ => {}
        }
    }

    fn admitted(&self, key: Key) -> Option<&Peer> {
        self.peers.get(&key).filter(|peer| peer.admission().is_some())
    }

    /// Sends a frame that may be lost with its connection.
    fn tell(&self, key: Key, frame: &Frame) {
        if let Some(link) = self.admitted(key).and_then(Peer::carrier) {
            link.streams.control.push(frame.encode());
        }
    }

    fn stamp(&self, now: Instant) -> u64 {
        (now - self.started).as_nanos() as u64
    }
}

async fn lan_answer(lan: Option<&Lan>) -> (String, Vec<SocketAddr>) {
    match lan {
        Some(lan) => lan.answer().await,
        None => std::future::pending().await,
    }
}
