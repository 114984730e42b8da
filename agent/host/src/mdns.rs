//! Asks the machine's neighbours for a `.local` name's IPv4 address, by a one-shot query (RFC 6762, 5.1).

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::net::UdpSocket;
use tokio::time::timeout;

const GROUP: (Ipv4Addr, u16) = (Ipv4Addr::new(224, 0, 0, 251), 5353);
/// Multicast is often lost on Wi-Fi, so the question is repeated.
const TRIES: u32 = 3;
const LISTENING: Duration = Duration::from_millis(700);

static ROOM_INTERFACE: Mutex<Option<String>> = Mutex::new(None);

/// Whether a host is `NAME.local`. Longer names, such as `ha.corp.local`, belong to an office's own DNS.
pub fn is_mdns_name(host: &str) -> bool {
    host.trim_end_matches('.').split_once('.').is_some_and(|(_, domain)| domain.eq_ignore_ascii_case("local"))
}

/// Names the interface of the room's own network. Any visitor's laptop there could claim a name, and be
/// sent the password that was meant for its owner.
pub fn never_ask_on(interface: Option<&str>) {
    *ROOM_INTERFACE.lock() = interface.map(String::from);
}

pub(crate) async fn ask(host: &str) -> Result<Vec<IpAddr>> {
    let name = Name::from_ascii(format!("{}.", host.trim_end_matches('.')))?;
    let room = ROOM_INTERFACE.lock().clone();
    let is_asked = |interface: &InterfaceAddress| {
        interface.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_MULTICAST)
            && !interface.flags.intersects(InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT)
            && room.as_ref() != Some(&interface.interface_name)
    };
    let interfaces: Vec<_> = getifaddrs()?.filter(is_asked).collect();
    let mut asking: FuturesUnordered<_> = interfaces.iter().map(|it| ask_on(it, &name)).collect();
    while let Some(answer) = asking.next().await {
        if answer.is_ok() {
            return answer;
        }
    }
    bail!("no neighbour answers to that name by mDNS, which does not cross a router: give its address")
}

async fn ask_on(interface: &InterfaceAddress, name: &Name) -> Result<Vec<IpAddr>> {
    let own = interface.address.as_ref().and_then(|it| it.as_sockaddr_in()).context("it is not IPv4")?.ip();
    let socket = UdpSocket::bind((own, 0)).await?;
    SockRef::from(&socket).bind_device(Some(interface.interface_name.as_bytes()))?;
    SockRef::from(&socket).set_multicast_if_v4(&own)?;
    socket.set_multicast_ttl_v4(255)?;
    let mut query = Message::query();
    query.add_query(Query::query(name.clone(), RecordType::A));
    for _ in 0..TRIES {
        socket.send_to(&query.to_vec()?, GROUP).await?;
        if let Ok(heard) = timeout(LISTENING, listen(&socket, query.metadata.id, name)).await {
            return heard;
        }
    }
    bail!("no answer")
}

async fn listen(socket: &UdpSocket, id: u16, name: &Name) -> Result<Vec<IpAddr>> {
    let mut packet = vec![0; 9000];
    loop {
        let (length, from): (_, SocketAddr) = socket.recv_from(&mut packet).await?;
        // A responder repeats the id of a one-shot query (6.7), and always answers from its own port (6).
        let reply = Message::from_vec(&packet[..length]).ok();
        let reply = reply.filter(|reply| reply.metadata.id == id && from.port() == GROUP.1);
        let answers = reply.into_iter().flat_map(|reply| reply.answers).filter(|record| record.name == *name);
        let found: Vec<IpAddr> = answers.filter_map(|record| record.data.ip_addr()).collect();
        if !found.is_empty() {
            return Ok(found);
        }
    }
}
