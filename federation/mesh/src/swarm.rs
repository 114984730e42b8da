//! Assembles libp2p: QUIC, TCP, circuit relays and hole punching, with limits that suit standing connections.

use std::{
    collections::HashSet,
    io,
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use libp2p::{
    Multiaddr, PeerId, Swarm, Transport, connection_limits,
    core::{muxing::StreamMuxerBox, transport::timeout::TransportTimeout, upgrade::Version},
    dcutr,
    identity::Keypair,
    noise, quic, relay,
    swarm::NetworkBehaviour,
    tcp, yamux,
};

use crate::{handshakes::Bounded, streams};

/// Reservations and circuits end with their connections. This is also longer than any error in a clock.
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

/// Generous, because a parent that all its children greet at once is slow, and starting again only adds to its load.
const HANDSHAKE: Duration = Duration::from_secs(20);
/// A kernel accepts at once however busy its agent is. So a dial into a partition fails soon, and is soon
/// made afresh, while one to a busy agent is left to finish.
const TCP_CONNECT: Duration = Duration::from_millis(1800);

/// The peers that may use this node as a relay.
#[derive(Clone, Default)]
pub(crate) struct RelayClients(Arc<RwLock<HashSet<PeerId>>>);

impl RelayClients {
    pub(crate) fn set(&self, peer: PeerId, allowed: bool) {
        let mut clients = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if allowed {
            clients.insert(peer);
        } else {
            clients.remove(&peer);
        }
    }

    fn guard(&self) -> Vec<Box<dyn relay::RateLimiter>> {
        let clients = self.0.clone();
        vec![Box::new(move |peer, _: &Multiaddr, _| clients.read().is_ok_and(|it| it.contains(&peer)))]
    }
}

#[derive(NetworkBehaviour)]
pub(crate) struct Protocols {
    // First, so that the others never hear of a connection that it refuses.
    limits: connection_limits::Behaviour,
    relay: relay::Behaviour,
    relay_client: relay::client::Behaviour,
    hole_punching: dcutr::Behaviour,
    pub(crate) streams: streams::Behaviour,
}

pub(crate) fn build(mut secret: [u8; 32], clients: &RelayClients) -> io::Result<Swarm<Protocols>> {
    let keypair = Keypair::ed25519_from_bytes(&mut secret).map_err(io::Error::other)?;
    let me = keypair.public().to_peer_id();
    let mut relay = relay::Behaviour::new(
        me,
        relay::Config {
            max_reservations: 4096,
            max_reservations_per_peer: 4,
            reservation_duration: FOR_EVER,
            reservation_rate_limiters: clients.guard(),
            max_circuits: 4096,
            max_circuits_per_peer: 200,
            max_circuit_duration: FOR_EVER,
            max_circuit_bytes: 0,
            circuit_src_rate_limiters: clients.guard(),
        },
    );
    relay.set_status(Some(relay::Status::Enable));
    let limits = connection_limits::ConnectionLimits::default().with_max_established_per_peer(Some(16));

    let (circuits, relay_client) = relay::client::new(me);
    let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true));
    let streams = circuits
        .or_transport(TransportTimeout::with_outgoing_timeout(tcp, TCP_CONNECT))
        .upgrade(Version::V1Lazy)
        .authenticate(noise::Config::new(&keypair).map_err(io::Error::other)?)
        .multiplex(yamux::Config::default())
        .timeout(HANDSHAKE)
        .boxed();
    // 1200 bytes pass any path, whatever happens to ICMP.
    let mut quic = quic::Config::new(&keypair).disable_path_mtu_discovery();
    (quic.handshake_timeout, quic.max_idle_timeout) = (HANDSHAKE, HANDSHAKE.as_millis() as u32);
    // These bound what a stranger can make us hold before its card is judged.
    (quic.max_stream_data, quic.max_connection_data) = (1 << 20, 2 << 20);
    let quic = quic::tokio::Transport::new(quic).map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    // QUIC is asked second, because a circuit's address starts with its relay's.
    let transport = streams.or_transport(quic).map(|either, _| either.into_inner()).boxed();
    let transport = Bounded::new(transport).boxed();

    let protocols = Protocols {
        limits: connection_limits::Behaviour::new(limits),
        relay,
        relay_client,
        hole_punching: dcutr::Behaviour::new(me),
        streams: streams::Behaviour::default(),
    };
    let config = libp2p::swarm::Config::with_tokio_executor().with_max_negotiating_inbound_streams(32);
    let mut swarm = Swarm::new(transport, protocols, me, config);
    // A client refuses a reservation that lists no address, though ours never dial the one listed.
    swarm.add_external_address(crate::address::quic(([0, 0, 0, 0], 0).into()));
    Ok(swarm)
}
