//! The room's DHCP server and dnsmasq are sent the same packets, and must say the same.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Type};

use super::{NEXT_DOOR, ROOM, two_rooms};
use crate::bed::{self, Attach, Bed};

const DISCOVER: u8 = 1;
const REQUEST: u8 = 3;
const DECLINE: u8 = 4;
const RELEASE: u8 = 7;
const INFORM: u8 = 8;
const GATEWAY: [u8; 4] = [192, 168, 7, 1];

/// A host that plays many clients, as a repeater or the host of virtual machines does.
struct Clients {
    socket: UdpSocket,
    /// Replies to a relay come here.
    relay: UdpSocket,
    transaction: u32,
}

#[derive(Clone, Default)]
struct Packet {
    device: u8,
    current: u8,
    relay: u8,
    options: Vec<(u8, Vec<u8>)>,
    /// Options in the field for a file's name.
    spilt: Vec<u8>,
}

#[derive(Debug, PartialEq)]
struct Reply {
    /// The flags, and the client's, the leased and the relay's address.
    header: [Vec<u8>; 4],
    options: BTreeMap<u8, Vec<u8>>,
}

fn host(last: u8) -> Vec<u8> {
    if last == 0 { vec![0; 4] } else { vec![192, 168, 7, last] }
}

fn packet(kind: u8, device: u8) -> Packet {
    Packet { device, ..Packet::default() }.with(53, &[kind]).with(55, &[1, 121, 3, 6, 15, 28])
}

impl Packet {
    fn with(mut self, code: u8, value: &[u8]) -> Self {
        self.options.push((code, value.into()));
        self
    }

    fn asking(self, last: u8) -> Self {
        self.with(50, &host(last))
    }
}

impl Clients {
    fn new(bed: &Bed, name: &str, room: &str) -> Self {
        bed.add_host(name, Attach::Lan(room.into()));
        bed.sh(name, "for n in 200 201; do ip address add 192.168.7.$n/24 dev eth0; done");
        let [socket, relay] = [([0; 4], 68), ([192, 168, 7, 201], 67)].map(|at| {
            let socket = bed.socket(name, Domain::IPV4, Type::DGRAM, None);
            socket.bind_device(Some(b"eth0")).unwrap();
            socket.set_broadcast(true).unwrap();
            socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            socket.bind(&SocketAddr::from(at).into()).unwrap();
            UdpSocket::from(socket)
        });
        Self { socket, relay, transaction: 0 }
    }

    fn send(&mut self, packet: &Packet) {
        self.transaction += 1;
        let mut bytes = [&[1, 1, 6, 0], &self.transaction.to_be_bytes()[..], &[0, 0, 0x80, 0]].concat();
        bytes.extend([packet.current, 0, 0, packet.relay].into_iter().flat_map(host));
        bytes.extend([2, 0, 0, 0, 0, packet.device]);
        bytes.resize(108, 0);
        bytes.extend(&packet.spilt);
        bytes.resize(236, 0);
        bytes.extend([99, 130, 83, 99]);
        for (code, value) in &packet.options {
            bytes.extend([*code, value.len() as u8].iter().chain(value));
        }
        bytes.push(255);
        bytes.resize(bytes.len().max(300), 0);
        self.socket.send_to(&bytes, (Ipv4Addr::BROADCAST, 67)).unwrap();
    }

    /// A question that is always answered follows it, so silence is known without waiting.
    fn ask(&mut self, packet: &Packet) -> Option<Reply> {
        self.send(packet);
        let asked = self.transaction;
        self.send(&Packet { relay: packet.relay.min(201), ..self::packet(DISCOVER, 99).asking(99) });
        let (mut bytes, mut reply) = ([0; 1500], None);
        loop {
            let socket = if packet.relay == 0 { &self.socket } else { &self.relay };
            let length = socket.recv(&mut bytes).unwrap();
            match u32::from_be_bytes(bytes[4..8].try_into().unwrap()) {
                id if id == asked => reply = Some(Reply::read(&bytes[..length])),
                id if id == self.transaction => return reply,
                _ => {}
            }
        }
    }
}

impl Reply {
    fn read(bytes: &[u8]) -> Self {
        let (mut options, mut rest) = (BTreeMap::new(), &bytes[240..]);
        while let [code @ 1..=254, length, tail @ ..] = rest {
            let (value, tail) = tail.split_at((*length).into());
            options.insert(*code, value.to_vec());
            rest = tail;
        }
        // A refusal's reason is free text, and the host name is the client's own.
        options.retain(|code, _| ![56, 12].contains(code));
        Self { header: [10..12, 12..16, 16..20, 24..28].map(|field| bytes[field].to_vec()), options }
    }
}

#[test]
fn the_room_answers_as_dnsmasq_does() {
    if !bed::need(&["dnsmasq"]) {
        return;
    }
    let topology = two_rooms(r#", ipv4 = "192.168.7.0/24", internet = true"#);
    let Some(bed) = Bed::up_with(&topology, &[], |options| options.start = false) else { return };
    bed.start(ROOM);
    bed.sh(NEXT_DOOR, "ip address add 192.168.7.1/24 dev eth1");
    let dnsmasq = "exec dnsmasq -d -C /dev/null -R -h -i eth1 --leasefile-ro --no-ping --dhcp-authoritative \
        --dhcp-range=192.168.7.2,192.168.7.254,10m --domain=room-1.hq.acme.internal \
        --dhcp-option=121,198.19.0.0/16,192.168.7.1,0.0.0.0/0,192.168.7.1 2>/dev/null";
    let _dnsmasq = bed.spawn(NEXT_DOOR, &["sh", "-c", dnsmasq]);
    bed::wait_for("dnsmasq listens", || bed.sh(NEXT_DOOR, "ss -Huln").contains(":67"));
    let (mut ours, mut theirs) = (Clients::new(&bed, "a", ROOM), Clients::new(&bed, "b", NEXT_DOOR));

    let select = |device, last| packet(REQUEST, device).asking(last).with(54, &GATEWAY);
    let using = |kind, device| Packet { current: 200, ..packet(kind, device) };
    let relayed = |packet: Packet| Packet { relay: 201, ..packet.with(82, &[1, 1, 9]) };
    let spilt = Packet { spilt: vec![50, 4, 192, 168, 7, 40, 255], ..packet(REQUEST, 9).with(52, &[1]) };
    let (offer, ack, nak) = (Some(2), Some(5), Some(6));
    let story = [
        ("a newcomer", packet(DISCOVER, 1).asking(200), offer),
        ("it takes the offer", select(1, 200), ack),
        ("it renews, while another answers ARP for it", using(REQUEST, 1), ack),
        ("it reboots", packet(REQUEST, 1).asking(200), ack),
        ("it starts again, and is offered its own", packet(DISCOVER, 1).asking(77), offer),
        ("another wants its address", packet(REQUEST, 2).asking(200), nak),
        ("another releases its address", using(RELEASE, 2).with(54, &GATEWAY), None),
        ("which is still taken", packet(REQUEST, 2).asking(200), nak),
        ("it wants only the settings", using(INFORM, 1), ack),
        ("one comes from another network", packet(REQUEST, 3).with(50, &[10, 9, 9, 9]), nak),
        ("one wants the gateway's address", packet(REQUEST, 3).asking(1), nak),
        ("one is unknown, and its address free", packet(REQUEST, 3).asking(30), ack),
        ("it releases that", Packet { current: 30, ..packet(RELEASE, 3).with(54, &GATEWAY) }, None),
        ("so another may have it", packet(REQUEST, 4).asking(30), ack),
        ("who finds it in use", packet(DECLINE, 4).asking(30).with(54, &GATEWAY), None),
        ("a virtual machine", select(5, 50).with(61, b"\0one"), ack),
        ("a second, with the same hardware address", select(5, 51).with(61, b"\0two"), ack),
        ("which cannot have the first's", packet(REQUEST, 5).asking(50).with(61, b"\0two"), nak),
        ("the first, on other hardware", packet(REQUEST, 6).asking(50).with(61, b"\0one"), ack),
        ("a name in DNS's format", select(7, 70).with(81, b"\x05\0\0\x02tv\0"), ack),
        ("a name as Windows gives it", select(8, 80).with(81, b"\0\0\0pc.corp.example"), ack),
        ("options that spill over", spilt, ack),
        ("through a repeater that relays", relayed(select(10, 100)), ack),
        ("and refused through it", relayed(packet(REQUEST, 11).asking(100)), nak),
    ];
    let mut differences = Vec::new();
    for (what, packet, kind) in story {
        let (mut ours, mut theirs) = (ours.ask(&packet), theirs.ask(&packet));
        assert_eq!(ours.as_ref().map(|reply| reply.options[&53][0]), kind, "{what}");
        if let Some((ours, theirs)) = ours.as_mut().zip(theirs.as_mut()) {
            // RFC 6842 has the identifier echoed, which dnsmasq does not do.
            let identifier =
                packet.options.iter().find(|(code, _)| *code == 61).map(|(_, value)| value.clone());
            assert_eq!(ours.options.remove(&61), identifier, "{what}");
            theirs.options.remove(&61);
            if what.starts_with("it renews") {
                // dnsmasq takes a random while off a renewal's T1 and T2.
                for code in [58, 59] {
                    assert!(ours.options.remove(&code).unwrap() >= theirs.options.remove(&code).unwrap());
                }
            }
        }
        if ours != theirs {
            differences.push(format!("{what}:\n  ours   {ours:?}\n  theirs {theirs:?}"));
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    bed::wait_for("each has the name that it was told", || {
        let tree = bed.json(ROOM, &["tree"]).to_string();
        tree.contains(r#""name":"tv""#) && tree.contains(r#""name":"pc""#)
    });
}

#[test]
fn status_warns_when_the_rooms_addresses_are_used_up() {
    let Some(bed) = Bed::up(&two_rooms(r#", ipv4 = "192.168.7.0/29""#), &[]) else { return };
    let warns =
        || bed.bifrost(ROOM, &["status"]).contains("DHCP has used up the room's addresses, 192.168.7.0/29");
    let mut clients = Clients::new(&bed, "crowd", ROOM);
    assert!(!warns());
    (1..=5).for_each(|device| clients.send(&packet(DISCOVER, device)));
    bed::wait_for("status warns", warns);
}
