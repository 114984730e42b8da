//! Listens at an instance's addresses, speaks TLS for it, and holds connections until it is ready.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bifrost_names::Task;
use bifrost_topology::services::{Port, Service};
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional_with_sizes};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::io::{InspectReader, InspectWriter};

use crate::link::{self, Link};
use crate::seats::{Seat, Seats};

const BACKLOG: i32 = 4096;
const HANDSHAKE: Duration = Duration::from_secs(20);
/// Beyond the time that the service may take to start: its container's, and the pause before a restart.
const PATIENCE: Duration = Duration::from_secs(60);
pub const BUFFER: usize = 32 << 10;

/// Dropping it cuts every connection.
pub struct Gateway {
    _listening: Vec<Task>,
    seats: Arc<Seats>,
}

/// What connections wait for.
#[derive(Clone, Default)]
pub struct Readiness {
    pub healthy: bool,
    pub tls: Option<TlsAcceptor>,
    /// The service has given up its name and certificates.
    pub withdrawn: bool,
}

#[derive(Clone)]
struct Route {
    port: Port,
    link: Link,
    readiness: watch::Receiver<Readiness>,
    hold: Duration,
}

impl Gateway {
    pub fn open(
        addresses: &[IpAddr],
        service: &Service,
        link: &Link,
        readiness: &watch::Sender<Readiness>,
    ) -> Result<Self> {
        let seats = Arc::<Seats>::default();
        let hold = service.limits.start.unsigned_abs() + PATIENCE;
        let mut listening = Vec::new();
        for port in &service.ports {
            let route =
                Route { port: port.clone(), link: link.clone(), readiness: readiness.subscribe(), hold };
            for address in addresses.iter().map(|address| SocketAddr::new(*address, port.port)) {
                let listener = listen(address).with_context(|| {
                    format!("cannot listen at {address}; give the service another `port`, or free that one")
                })?;
                listening.push(Task::spawn(route.clone().serve(listener, seats.clone())));
            }
        }
        Ok(Self { _listening: listening, seats })
    }

    /// Returns a warning once a connection has been cut or refused for want of room.
    pub async fn crowded(&self) -> String {
        self.seats.crowded().await
    }
}

fn listen(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(true)?;
    // The kernel takes a moment to make a new IPv6 address usable.
    if address.is_ipv6() {
        socket.set_freebind_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

impl Route {
    async fn serve(self, listener: TcpListener, seats: Arc<Seats>) {
        let mut connections = JoinSet::new();
        loop {
            let Ok((client, from)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let Some(seat) = seats.take(from.ip(), Instant::now()) else { continue };
            let route = self.clone();
            connections.spawn(async move {
                tokio::select! {
                    _ = route.admit(client, &seat) => {}
                    () = seat.lost() => {}
                }
            });
            while connections.try_join_next().is_some() {}
        }
    }

    async fn admit(mut self, client: TcpStream, seat: &Seat) -> Result<()> {
        client.set_nodelay(true)?;
        SockRef::from(&client).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        if !self.port.tls {
            // In some protocols the server speaks first, so silent clients must reach it too. But each would
            // cost it a thread, so only a few of one host's do at a time.
            let mut first = [0];
            let turn = tokio::select! {
                biased;
                spoken = client.peek(&mut first) => spoken.map(|_| seat.stir(Instant::now())).map(|()| None)?,
                turn = seat.turn_to_listen() => turn,
            };
            return self.carry(client, seat, turn).await;
        }
        let certified = self.readiness.wait_for(|readiness| readiness.tls.is_some());
        let acceptor = timeout(self.hold, certified).await??.tls.clone().context("no certificate")?;
        let client = timeout(HANDSHAKE, acceptor.accept(client)).await??;
        seat.stir(Instant::now());
        self.carry(client, seat, None).await
    }

    /// Nothing is read from the client until the service has taken the connection, so nothing can be lost.
    async fn carry(
        mut self,
        mut client: impl AsyncRead + AsyncWrite + Unpin,
        seat: &Seat,
        turn: Option<OwnedSemaphorePermit>,
    ) -> Result<()> {
        let reach = async {
            loop {
                self.readiness.wait_for(|readiness| readiness.healthy && !readiness.withdrawn).await?;
                match self.link.open(link::INWARD, self.port.to).await {
                    Ok((service, _)) => return anyhow::Ok(service),
                    // It has just ended, and will be started again.
                    Err(_) => sleep(Duration::from_millis(50)).await,
                }
            }
        };
        let (service, turn) = (timeout(self.hold, reach).await??, Mutex::new(turn));
        let stir = |_: &[u8]| {
            turn.lock().take();
            seat.stir(Instant::now());
        };
        let mut service = InspectReader::new(InspectWriter::new(service, stir), stir);
        copy_bidirectional_with_sizes(&mut client, &mut service, BUFFER, BUFFER).await?;
        Ok(())
    }
}
