//! Looks for signs that the room's cable leads into somebody else's network.
//!
//! It asks as a newcomer would: for a DHCP offer, for a router, and whether the gateway's address is taken.
//! That needs no address, and packet sockets hear the answers whatever the wall or a firewall would drop.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use bifrost_names::Task;
use dhcproto::Encodable;
use dhcproto::v4::{CLIENT_PORT, DhcpOption, Flags, MIN_PACKET_SIZE, Message, MessageType, SERVER_PORT};
use etherparse::{EtherType, NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use nix::sys::socket::{LinkAddr, bind};
use socket2::{Domain, SockFilter, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::advertise::{ALL_ROUTERS, ROUTER_ADVERTISEMENT, ROUTER_SOLICITATION};
use super::roster::Mac;

/// Servers refuse a wrong address at once, and most ping for a second before they offer one.
const FIRST_LOOK: Duration = Duration::from_secs(2);
/// A switch that runs the spanning tree protocol passes nothing for up to 50 s after a cable is plugged in.
const PROBATION: Duration = Duration::from_secs(60);
const OFTEN: Duration = Duration::from_secs(6);
const RARELY: Duration = Duration::from_secs(60);
/// Three questions go unanswered before another server counts as gone.
const GONE: Duration = Duration::from_secs(20);
/// An address for documentation, and so wrong on any network.
const NOWHERE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 254);
const MAX_SIGNS: usize = 4;

/// What has been learnt since the cable was plugged in.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Finding {
    /// Whether other servers have had time to answer.
    pub looked: bool,
    /// Who else serves the network, such as `another DHCP server (192.168.1.1)`.
    pub rivals: Vec<String>,
    /// Whether a rival was there from the start. One that comes later is more likely a device in the room.
    pub from_the_start: bool,
}

/// Keeps looking until it is dropped.
pub(super) struct Survey {
    pub link: LinkAddr,
    pub gateway: Ipv4Addr,
    pub finding: watch::Receiver<Finding>,
    _task: Task,
}

struct Questions {
    own: Mac,
    gateway: Ipv4Addr,
    transaction: u32,
}

impl Survey {
    pub async fn start(link: LinkAddr, gateway: Ipv4Addr) -> io::Result<Self> {
        // The kernel takes some tens of milliseconds to bind a packet socket.
        let opening =
            filters(gateway).map(|(kind, test)| tokio::task::spawn_blocking(move || open(link, kind, &test)));
        let [arp, v4, v6] = opening;
        let sockets = [arp.await??, v4.await??, v6.await??];
        let own = Mac(link.addr().unwrap_or_default());
        let questions = Questions { own, gateway, transaction: getrandom::u32().map_err(io::Error::other)? };
        let (found, finding) = watch::channel(Finding::default());
        Ok(Self { link, gateway, finding, _task: Task::spawn(look(sockets, questions, found)) })
    }
}

async fn look(sockets: [UdpSocket; 3], questions: Questions, found: watch::Sender<Finding>) {
    let began = Instant::now();
    let (mut asked, mut rivals) = (None::<Instant>, BTreeMap::<String, Instant>::new());
    let mut buffers = [[0; 1514]; 3];
    loop {
        let now = Instant::now();
        rivals.retain(|_, heard| now < *heard + GONE);
        let (looked, early) = (now >= began + FIRST_LOOK, now < began + PROBATION);
        found.send_if_modified(|finding| {
            let from_the_start = !rivals.is_empty() && (early || finding.from_the_start);
            let rivals = rivals.keys().cloned().collect();
            std::mem::replace(finding, Finding { looked, rivals, from_the_start }) != *finding
        });
        let pause = match looked {
            false => FIRST_LOOK / 2,
            true if early || !rivals.is_empty() => OFTEN,
            true => RARELY,
        };
        if asked.is_none_or(|asked| now >= asked + pause) {
            asked = Some(now);
            for frame in questions.frames().into_iter().flatten() {
                // A link that is down refuses it, and is surveyed afresh when it comes up.
                _ = sockets[0].send(&frame).await;
            }
        }
        let [arp, v4, v6] = &mut buffers;
        let frame = tokio::select! {
            () = sleep_until(asked.unwrap_or(now) + pause) => continue,
            Ok(length) = sockets[0].recv(arp) => &arp[..length],
            Ok(length) = sockets[1].recv(v4) => &v4[..length],
            Ok(length) = sockets[2].recv(v6) => &v6[..length],
        };
        if let Some(rival) = questions.rival_in(frame)
            && (rivals.len() < MAX_SIGNS || rivals.contains_key(&rival))
        {
            rivals.insert(rival, Instant::now());
        }
    }
}

impl Questions {
    /// An ARP probe (RFC 5227), two questions for DHCP servers, and a router solicitation. None takes an address.
    fn frames(&self) -> [Option<Vec<u8>>; 4] {
        let (own, everyone) = (self.own.0, [0xff; 6]);
        let request_over_ethernet = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
        let arp =
            [&everyone[..], &own, &request_over_ethernet, &own, &[0; 10], &self.gateway.octets()].concat();

        let dhcp = |kind, address: Option<Ipv4Addr>| {
            let none = Ipv4Addr::UNSPECIFIED;
            let mut message = Message::new_with_id(self.transaction, none, none, none, none, &own);
            message.set_flags(Flags::default().set_broadcast());
            for option in
                address.map(DhcpOption::RequestedIpAddress).into_iter().chain([DhcpOption::MessageType(kind)])
            {
                message.opts_mut().insert(option);
            }
            let mut payload = message.to_vec().ok()?;
            payload.resize(MIN_PACKET_SIZE, 0);
            let (packet, mut frame) = (PacketBuilder::ethernet2(own, everyone), Vec::new());
            packet
                .ipv4([0; 4], [0xff; 4], 64)
                .udp(CLIENT_PORT, SERVER_PORT)
                .write(&mut frame, &payload)
                .ok()?;
            Some(frame)
        };
        // The request goes first, since dnsmasq is deaf for three seconds while it prepares an offer.
        let (request, discover) =
            (dhcp(MessageType::Request, Some(NOWHERE)), dhcp(MessageType::Discover, None));

        let (packet, mut frame) = (PacketBuilder::ethernet2(own, [0x33, 0x33, 0, 0, 0, 2]), Vec::new());
        let packet =
            packet.ipv6([0; 16], ALL_ROUTERS.octets(), 255).icmpv6_raw(ROUTER_SOLICITATION, 0, [0; 4]);
        [Some(arp), request, discover, packet.write(&mut frame, &[]).ok().map(|()| frame)]
    }

    fn rival_in(&self, frame: &[u8]) -> Option<String> {
        // An access point may send the gateway's own broadcasts back to it.
        let sender = Mac::new(frame.get(6..12)?).filter(|sender| *sender != self.own)?;
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        match (packet.net?, packet.transport) {
            (NetSlice::Arp(arp), _) => (arp.sender_protocol_addr() == self.gateway.octets())
                .then(|| format!("another holder of {} ({sender})", self.gateway)),
            (NetSlice::Ipv4(ip), Some(TransportSlice::Udp(udp))) => {
                let reply = udp.payload().get(..8)?;
                (reply[0] == 2 && reply[4..] == self.transaction.to_be_bytes())
                    .then(|| format!("another DHCP server ({})", ip.header().source_addr()))
            }
            (NetSlice::Ipv6(ip), Some(TransportSlice::Icmpv6(icmp))) => {
                let source: Ipv6Addr = ip.header().source_addr();
                let valid = ip.header().hop_limit() == 255 && source.is_unicast_link_local();
                // Speakers and TV boxes advertise their Thread networks, but with no lifetime as a default router.
                let is_default = icmp.type_u8() == ROUTER_ADVERTISEMENT && icmp.bytes5to8()[2..] != [0; 2];
                (valid && is_default).then(|| format!("another IPv6 router ({source})"))
            }
            _ => None,
        }
    }
}

/// For each kind of frame, the bytes that one worth reading has, by their offsets.
fn filters(gateway: Ipv4Addr) -> [(EtherType, Vec<(u32, u32)>); 3] {
    [
        (EtherType::ARP, (28..).zip(gateway.octets().map(u32::from)).collect()),
        (EtherType::IPV4, vec![(23, 17), (36, 0), (37, CLIENT_PORT.into())]),
        (EtherType::IPV6, vec![(20, 58), (54, ROUTER_ADVERTISEMENT.into())]),
    ]
}

/// The kernel does the sifting, so that the room's traffic is never copied to the agent.
fn open(link: LinkAddr, kind: EtherType, bytes: &[(u32, u32)]) -> io::Result<UdpSocket> {
    const LOAD_BYTE: u16 = 0x30;
    const LOAD_WORD: u16 = 0x20;
    const IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    // Frames of other VLANs on the same cable are marked as another host's, or as another interface's.
    const PACKET_TYPE: u32 = 0xffff_f004;
    const INTERFACE: u32 = 0xffff_f008;
    const OTHER_HOST: u32 = 3;
    let demand = |load, at, value, equal: bool| {
        let (then, otherwise) = (equal.into(), (!equal).into());
        let test = SockFilter::new(IF_EQUAL, then, otherwise, value);
        [SockFilter::new(load, 0, 0, at), test, SockFilter::new(RETURN, 0, 0, 0)]
    };
    let mut program: Vec<_> =
        bytes.iter().flat_map(|(at, byte)| demand(LOAD_BYTE, *at, *byte, true)).collect();
    program.extend(demand(LOAD_WORD, PACKET_TYPE, OTHER_HOST, false));
    program.extend(demand(LOAD_WORD, INTERFACE, link.ifindex() as u32, true));
    program.push(SockFilter::new(RETURN, 0, 0, u32::MAX));

    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(i32::from(kind.0.to_be()).into()))?;
    socket.set_nonblocking(true)?;
    socket.attach_filter(&program)?;
    bind(socket.as_raw_fd(), &link)?;
    // Until now it heard every interface.
    let socket = std::net::UdpSocket::from(socket);
    while socket.recv(&mut [0]).is_ok() {}
    UdpSocket::from_std(socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_default_router_is_a_rival_but_a_thread_border_router_or_an_echo_is_not() {
        let questions = Questions { own: Mac([2; 6]), gateway: [10, 0, 1, 1].into(), transaction: 7 };
        let advertisement = |sender: [u8; 6], lifetime: u8| {
            let (source, mut frame) = (Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 9), Vec::new());
            let packet = PacketBuilder::ethernet2(sender, [2; 6]).ipv6(source.octets(), [0xff; 16], 255);
            packet
                .icmpv6_raw(ROUTER_ADVERTISEMENT, 0, [64, 0, 0, lifetime])
                .write(&mut frame, &[0; 8])
                .unwrap();
            frame
        };
        let router = advertisement([4; 6], 30);
        assert_eq!(questions.rival_in(&router).unwrap(), "another IPv6 router (fe80::9)");
        assert_eq!(questions.rival_in(&advertisement([4; 6], 0)), None);
        assert_eq!(questions.rival_in(&advertisement([2; 6], 30)), None);
        assert!((0..router.len()).all(|cut| questions.rival_in(&router[..cut]).is_none()));

        let next_door = Questions { own: Mac([4; 6]), ..questions };
        assert!(next_door.frames().iter().all(|frame| questions.rival_in(frame.as_ref().unwrap()).is_none()));
    }
}
