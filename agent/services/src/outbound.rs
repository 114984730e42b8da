//! A service's only way out: an HTTP proxy that goes where the room itself may go.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bifrost_host::http::Uri;
use ipnet::IpNet;
use socket2::SockRef;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_bidirectional};
use tokio::net::{TcpSocket, TcpStream, UnixStream};
use tokio::time::timeout;

use crate::Room;
use crate::Services;

const MAX_HEAD: u64 = 32 << 10;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
enum Way {
    /// To the room, or through an aperture, from the instance's own address.
    Room,
    Internet,
}

/// Serves one connection of the instance that has the `own` addresses.
pub async fn serve(service: UnixStream, own: &[IpAddr], shared: &Services) -> Result<()> {
    let mut service = BufReader::new(service);
    let head = timeout(PATIENCE, read_head(&mut service)).await??;
    let (mut server, address, onward) = match reach(&head, own, shared).await {
        Ok(reached) => reached,
        Err(cause) => {
            let body = format!("{cause:#}\n");
            let length = body.len();
            let refusal = format!(
                "HTTP/1.1 403 Forbidden\r\ncontent-length: {length}\r\nconnection: close\r\n\r\n{body}"
            );
            return Ok(service.write_all(refusal.as_bytes()).await?);
        }
    };
    match onward {
        Some(head) => server.write_all(head.as_bytes()).await?,
        None => service.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?,
    }
    let mut room = shared.room.subscribe();
    tokio::select! {
        _ = copy_bidirectional(&mut service, &mut server) => return Ok(()),
        _ = room.wait_for(|room| way(address, room, shared).is_none()) => {}
    }
    // Otherwise the kernel would go on sending what is queued, by whatever route is left.
    Ok(SockRef::from(&server).set_linger(Some(Duration::ZERO))?)
}

async fn read_head(service: &mut BufReader<UnixStream>) -> Result<String> {
    let (mut head, mut limited) = (String::new(), service.take(MAX_HEAD));
    while !head.ends_with("\r\n\r\n") {
        ensure!(limited.read_line(&mut head).await? > 0, "the request is cut short");
    }
    Ok(head)
}

/// The server, its address, and unless this is a `CONNECT` the head to send it.
async fn reach(head: &str, own: &[IpAddr], shared: &Services) -> Result<(TcpStream, IpAddr, Option<String>)> {
    let mut lines = head.trim_end().lines();
    let [method, target, version] = lines.next().unwrap_or_default().split(' ').collect::<Vec<_>>()[..]
    else {
        bail!("this is an HTTP proxy");
    };
    let target: Uri = target.parse()?;
    let (host, port) = (target.host().context("the request names no host")?, target.port_u16().unwrap_or(80));
    let onward = (method != "CONNECT").then(|| {
        let is_ours =
            |line: &str| ["proxy-", "connection:"].iter().any(|it| line.to_lowercase().starts_with(it));
        let headers: String = lines.filter(|line| !is_ours(line)).flat_map(|line| [line, "\r\n"]).collect();
        let path = target.path_and_query().map_or("/", |path| path.as_str());
        // The next request may be for another server.
        format!("{method} {path} {version}\r\n{headers}connection: close\r\n\r\n")
    });
    let mut failure = anyhow!("`{host}` has no address in this room");
    for address in shared.surroundings.names.lookup(host).await.into_iter().take(4) {
        let address = address.to_canonical();
        let way = way(address, &shared.room.borrow(), shared);
        match dial(SocketAddr::new(address, port), way, own).await {
            Ok(server) => return Ok((server, address, onward)),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

fn way(to: IpAddr, Room { slice, far }: &Room, shared: &Services) -> Option<Way> {
    slice.agent.lan.as_ref()?;
    let room = [IpNet::from(slice.zone.prefix), slice.zone.v4.into()];
    if room.iter().chain(far).any(|network| network.contains(&to)) {
        return Some(Way::Room);
    }
    let mut others = slice.outers.iter().flat_map(|outer| &outer.members);
    let walled = others.any(|other| IpNet::from(other.zone.prefix).contains(&to));
    (slice.agent.internet && !walled && (shared.surroundings.is_internet)(to)).then_some(Way::Internet)
}

async fn dial(to: SocketAddr, way: Option<Way>, own: &[IpAddr]) -> Result<TcpStream> {
    let way = way.with_context(|| format!("this room does not reach {}", to.ip()))?;
    let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if way == Way::Room {
        let own = own.iter().find(|own| own.is_ipv4() == to.is_ipv4());
        socket.bind((*own.context("this service has no address of that kind")?, 0).into())?;
    }
    let server = timeout(PATIENCE, socket.connect(to)).await.with_context(|| format!("{to} is silent"))??;
    server.set_nodelay(true)?;
    Ok(server)
}
