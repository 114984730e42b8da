//! DNS over UDP and TCP.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::service::Response;
use crate::slots::Slots;
use crate::{Arrival, NameService, Task};

/// Datagrams for each system call.
const BATCH: usize = 32;
const MAX_QUERY: usize = 1024;
const MAX_CONNECTIONS: usize = 32;
const IDLE: Duration = Duration::from_secs(5);

/// A UDP and a TCP socket that answer until this is dropped.
#[derive(Debug)]
pub struct Listening {
    address: SocketAddr,
    _tasks: [Task; 2],
}

impl Listening {
    /// Where it answers.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl NameService {
    /// Answers at one address, on the current tokio runtime. It is never a wildcard, so that replies leave
    /// from the address that was asked, and other servers on the host keep theirs.
    pub fn listen(&self, address: SocketAddr, arrival: Arrival) -> io::Result<Listening> {
        let tcp = bind(address, Type::STREAM)?;
        tcp.listen(128)?;
        let tcp = TcpListener::from_std(tcp.into())?;
        let address = tcp.local_addr()?;
        let udp = UdpSocket::from_std(bind(address, Type::DGRAM)?.into())?;
        let datagrams = Task::spawn(serve_datagrams(self.clone(), Arc::new(udp), arrival));
        Ok(Listening { address, _tasks: [datagrams, Task::spawn(serve_streams(self.clone(), tcp, arrival))] })
    }
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    socket.set_reuse_address(kind == Type::STREAM)?;
    // An address cannot otherwise be bound while the kernel checks it for duplicates.
    if address.is_ipv6() {
        socket.set_freebind_v6(true)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

async fn serve_datagrams(service: NameService, socket: Arc<UdpSocket>, arrival: Arrival) {
    let mut buffers = vec![0; BATCH * MAX_QUERY];
    let mut replies = Vec::with_capacity(BATCH);
    loop {
        let Ok(received) = socket.async_io(Interest::READABLE, || receive(&socket, &mut buffers)).await
        else {
            tokio::time::sleep(Duration::from_millis(10)).await;
            continue;
        };
        for ((length, source), buffer) in received.into_iter().zip(buffers.chunks(MAX_QUERY)) {
            let (Some(source), Some(query)) = (source, buffer.get(..length)) else { continue };
            match service.respond(query, arrival, source.ip(), false) {
                Response::Now(reply) => replies.push((reply, source)),
                Response::Later(waiting) => {
                    let socket = socket.clone();
                    tokio::spawn(async move { socket.send_to(&waiting.finish().await, source).await });
                }
                Response::Silence => {}
            }
        }
        send(&socket, &replies);
        replies.clear();
    }
}

fn receive(socket: &UdpSocket, buffers: &mut [u8]) -> io::Result<Vec<(usize, Option<SocketAddr>)>> {
    let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(BATCH, None);
    let mut slices: Vec<_> = buffers.chunks_mut(MAX_QUERY).map(|buffer| [IoSliceMut::new(buffer)]).collect();
    let received = recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, MsgFlags::empty(), None)?;
    let source = |address: SockaddrStorage| {
        let v6 = address.as_sockaddr_in6().map(|address| SocketAddrV6::from(*address).into());
        v6.or_else(|| address.as_sockaddr_in().map(|address| SocketAddrV4::from(*address).into()))
    };
    Ok(received.map(|datagram| (datagram.bytes, datagram.address.and_then(source))).collect())
}

fn send(socket: &UdpSocket, mut replies: &[(Vec<u8>, SocketAddr)]) {
    while !replies.is_empty() {
        let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(replies.len(), None);
        let slices: Vec<_> = replies.iter().map(|(reply, _)| [IoSlice::new(reply)]).collect();
        let targets: Vec<_> =
            replies.iter().map(|(_, target)| Some(SockaddrStorage::from(*target))).collect();
        let sent = sendmmsg(socket.as_raw_fd(), &mut headers, &slices, targets, [], MsgFlags::empty());
        // One reply that cannot be sent must not hold back the rest. Its client asks again.
        replies = &replies[sent.map_or(1, Iterator::count).max(1)..];
    }
}

async fn serve_streams(service: NameService, listener: TcpListener, arrival: Arrival) {
    let mut connections = JoinSet::new();
    let slots = Slots::new(MAX_CONNECTIONS);
    loop {
        let Ok((stream, source)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let slot = slots.take(source.ip());
        let conversation = converse(service.clone(), stream, source, arrival, slot.in_use.clone());
        connections.spawn(slot.run(conversation));
    }
}

async fn converse(
    service: NameService,
    mut stream: TcpStream,
    source: SocketAddr,
    arrival: Arrival,
    in_use: Arc<AtomicBool>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    loop {
        let mut query = vec![0; timeout(IDLE, stream.read_u16()).await??.into()];
        timeout(IDLE, stream.read_exact(&mut query)).await??;
        in_use.store(true, Ordering::Relaxed);
        let reply = match service.respond(&query, arrival, source.ip(), true) {
            Response::Now(reply) => reply,
            Response::Later(waiting) => waiting.finish().await,
            Response::Silence => return Ok(()),
        };
        let framed = [&(reply.len() as u16).to_be_bytes()[..], &reply].concat();
        timeout(IDLE, stream.write_all(&framed)).await??;
    }
}
