//! The accept loop of every TCP port, which keeps idle strangers from crowding out those who hold a token.
//!
//! A full port never refuses the newcomer, who may be a badge reader with a visitor to report. It closes the
//! connection that has shown the least.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

/// Connections that have yet to show a token.
const MOST_UNAUTHENTICATED: usize = 128;
/// Connections of both kinds.
const MOST_CONNECTIONS: usize = 256;
/// Addresses that are remembered for having shown a token: several buildings' worth of readers.
const MOST_KNOWN_HOSTS: usize = 1024;

/// One connection's standing, which its server raises.
#[derive(Clone)]
pub struct Standing {
    host: IpAddr,
    authenticated: Arc<AtomicBool>,
    /// The most recent is last.
    known_hosts: Arc<Mutex<VecDeque<IpAddr>>>,
}

impl Standing {
    /// Notes that the connection has shown a valid token. It is then never closed to make room, and later
    /// ones from its address are closed only after all from unknown addresses.
    pub fn authenticate(&self) {
        self.authenticated.store(true, Ordering::Relaxed);
        let mut known = self.known_hosts.lock();
        known.retain(|host| *host != self.host);
        if known.len() == MOST_KNOWN_HOSTS {
            known.pop_front();
        }
        known.push_back(self.host);
    }
}

/// A connection, which ends when this is dropped.
struct Open {
    standing: Standing,
    is_known: bool,
    task: AbortHandle,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Has `spawn` start a task for each connection. Runs until the future is dropped, which ends them all.
pub async fn accept(listener: &TcpListener, mut spawn: impl FnMut(TcpStream, Standing) -> AbortHandle) {
    let (mut open, known_hosts) = (Vec::<Open>::new(), Arc::<Mutex<VecDeque<_>>>::default());
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely. Free one, and wait, since trying again at once would spin.
            close_one(&mut open);
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let host = peer.ip().to_canonical();
        let is_known = known_hosts.lock().contains(&host);
        let standing = Standing { host, authenticated: Arc::default(), known_hosts: known_hosts.clone() };
        open.retain(|it| !it.task.is_finished());
        open.push(Open { task: spawn(stream, standing.clone()), standing, is_known });
        if open.len() > MOST_CONNECTIONS || unauthenticated(&open).count() > MOST_UNAUTHENTICATED {
            close_one(&mut open);
        }
        // A request that has already arrived is read before a backlog of others can displace it.
        tokio::task::yield_now().await;
    }
}

fn unauthenticated(open: &[Open]) -> impl Iterator<Item = (usize, &Open)> {
    open.iter().enumerate().filter(|(_, it)| !it.standing.authenticated.load(Ordering::Relaxed))
}

/// Closes an unauthenticated connection: from an unknown address first, then from the busiest, then the oldest.
fn close_one(open: &mut Vec<Open>) {
    let mut from = HashMap::<IpAddr, usize>::new();
    unauthenticated(open).for_each(|(_, it)| *from.entry(it.standing.host).or_default() += 1);
    let least = unauthenticated(open).min_by_key(|(_, it)| (it.is_known, Reverse(from[&it.standing.host])));
    if let Some((position, _)) = least {
        open.remove(position);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, SocketAddr};

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpSocket;

    use super::*;

    const TOKEN: u8 = 1;
    const CHATTER: u8 = 0;

    /// Together, the tests would pass the usual limit of 1,024 descriptors.
    static TURN: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

    /// A server that echoes each byte, and takes `TOKEN` for a token.
    async fn port() -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let echo = |mut stream: TcpStream, standing: Standing| async move {
            while let Ok(byte) = stream.read_u8().await {
                if byte == TOKEN {
                    standing.authenticate();
                }
                drop(stream.write_u8(byte).await);
            }
        };
        tokio::spawn(async move {
            accept(&listener, |stream, standing| tokio::spawn(echo(stream, standing)).abort_handle()).await;
        });
        address
    }

    async fn answers(stream: &mut TcpStream, byte: u8) -> bool {
        stream.write_u8(byte).await.is_ok() && stream.read_u8().await.is_ok()
    }

    /// Connects from the `host`th address of loopback, and sends one byte.
    async fn connect(port: SocketAddr, host: usize, byte: u8) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::from(0x7f01_0001 + host as u32), 0).into()).unwrap();
        let mut stream = socket.connect(port).await.unwrap();
        answers(&mut stream, byte).await;
        stream
    }

    #[test]
    fn one_known_address_too_many_displaces_the_one_that_was_heard_least_recently() {
        let (known_hosts, host) = (Arc::<Mutex<VecDeque<_>>>::default(), |n| IpAddr::from(Ipv4Addr::from(n)));
        let hear = |n| {
            Standing { host: host(n), authenticated: Arc::default(), known_hosts: known_hosts.clone() }
                .authenticate()
        };
        (0..MOST_KNOWN_HOSTS as u32).chain([0]).for_each(hear);
        assert!(known_hosts.lock().contains(&host(1)));
        hear(u32::MAX);
        assert_eq!([0, 1, 2].map(|n| known_hosts.lock().contains(&host(n))), [true, false, true]);
    }

    #[tokio::test]
    async fn one_stranger_too_many_displaces_the_oldest_of_the_busiest_address() {
        let (_turn, port) = (TURN.lock().await, port().await);
        let mut modest = connect(port, 1, CHATTER).await;
        let mut crowd = Vec::new();
        for _ in 1..MOST_UNAUTHENTICATED {
            crowd.push(connect(port, 2, CHATTER).await);
        }
        assert!(answers(&mut crowd[0], CHATTER).await, "the limit is not passed yet");
        let mut newcomer = connect(port, 3, CHATTER).await;
        assert!(!answers(&mut crowd[0], CHATTER).await);
        for stream in [&mut modest, &mut newcomer, &mut crowd[1]] {
            assert!(answers(stream, CHATTER).await);
        }
    }

    #[tokio::test]
    async fn a_slow_reader_that_once_showed_a_token_outlasts_strangers_at_any_number_of_addresses() {
        let (_turn, port) = (TURN.lock().await, port().await);
        let mut subscriber = connect(port, 0, TOKEN).await;
        drop(connect(port, 1, TOKEN).await);
        let mut reader = connect(port, 1, CHATTER).await;
        let mut crowd = Vec::new();
        for host in 2..2 + MOST_UNAUTHENTICATED + 20 {
            crowd.push(connect(port, host, CHATTER).await);
        }
        assert!(answers(&mut reader, TOKEN).await && answers(&mut subscriber, CHATTER).await);
        assert!(!answers(&mut crowd[0], CHATTER).await);
    }

    #[tokio::test]
    async fn a_port_that_is_full_of_authenticated_connections_closes_the_next_at_once() {
        let (_turn, port) = (TURN.lock().await, port().await);
        let mut held = Vec::new();
        for _ in 0..=MOST_CONNECTIONS {
            held.push(connect(port, 1, TOKEN).await);
        }
        for (number, stream) in held.iter_mut().enumerate() {
            assert_eq!(answers(stream, CHATTER).await, number < MOST_CONNECTIONS);
        }
    }
}
