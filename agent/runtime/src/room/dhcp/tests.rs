use dhcproto::Decodable;

use dhcproto::Encodable;
use dhcproto::v4::{DhcpOption, Message};

use super::*;

const DISPLAY: u8 = 0xd1;

fn request(device: u8, kind: MessageType, address: Option<Ipv4Addr>) -> Vec<u8> {
    let none = Ipv4Addr::UNSPECIFIED;
    let mut message = Message::new_with_id(7, none, none, none, none, &[2, 0, 0, 0, 0, device]);
    for option in
        [DhcpOption::MessageType(kind)].into_iter().chain(address.map(DhcpOption::RequestedIpAddress))
    {
        message.opts_mut().insert(option);
    }
    message.to_vec().unwrap()
}

fn send(leases: &mut Leases, lan: &Lan, packet: &[u8], now: Instant) -> Outcome {
    let mut roster = Roster::default();
    roster.handle_neighbour(lan, [10, 0, 1, 50].into(), Some(Mac([2; 6])));
    leases.handle(packet, lan, &roster, now)
}

fn ask(leases: &mut Leases, packet: &[u8], now: Instant) -> Option<(MessageType, Ipv4Addr)> {
    let (reply, _) = send(leases, &Lan::example(), packet, now).reply?;
    let reply = Message::from_bytes(&reply).unwrap();
    Some((reply.opts().msg_type()?, reply.yiaddr()))
}

fn join(leases: &mut Leases, device: u8, now: Instant) -> Ipv4Addr {
    let (_, offered) = ask(leases, &request(device, MessageType::Discover, None), now).unwrap();
    let answer = ask(leases, &request(device, MessageType::Request, Some(offered)), now);
    assert_eq!(answer, Some((MessageType::Ack, offered)));
    offered
}

#[test]
fn a_declared_device_gets_its_planned_address_even_when_the_pool_is_empty() {
    let (mut leases, now) = (Leases::default(), Instant::now());
    let mut offered = std::collections::BTreeSet::new();
    for device in (0..=250).filter(|device| *device != DISPLAY) {
        let address = join(&mut leases, device, now);
        assert!(offered.insert(address.octets()[3]), "{address} was leased twice");
        leases.handle_answer(address, now);
    }
    assert!(!leases.has_run_out(now));
    assert!(offered.into_iter().eq((4..=254).filter(|host| *host != 50)));
    let offer = ask(&mut leases, &request(DISPLAY, MessageType::Discover, None), now);
    assert_eq!(offer, Some((MessageType::Offer, Ipv4Addr::new(10, 0, 1, 2))));

    let last = request(255, MessageType::Discover, None);
    assert_eq!(ask(&mut leases, &last, now + GRACE), None);
    assert!(leases.has_run_out(now + GRACE));
    assert!(ask(&mut leases, &last, now + LEASE).is_some(), "leases that nobody renews lapse");
}

#[test]
fn after_a_restart_a_device_keeps_its_address_but_takes_nobody_elses() {
    let (mut leases, now) = (Leases::default(), Instant::now());
    let mut answer = |device, address: [u8; 4]| {
        ask(&mut leases, &request(device, MessageType::Request, Some(address.into())), now).unwrap().0
    };
    assert_eq!(answer(1, [10, 0, 1, 77]), MessageType::Ack);
    for taken in [[10, 0, 1, 77], [10, 0, 1, 1], [10, 0, 1, 2], [10, 0, 1, 3], [10, 0, 1, 50], [10, 0, 2, 9]]
    {
        assert_eq!(answer(2, taken), MessageType::Nak, "{taken:?}");
    }
}

#[test]
fn a_declined_address_is_not_offered_again() {
    let (mut leases, now) = (Leases::default(), Instant::now());
    let (_, first) = ask(&mut leases, &request(1, MessageType::Discover, None), now).unwrap();
    ask(&mut leases, &request(1, MessageType::Decline, Some(first)), now);
    assert_ne!(ask(&mut leases, &request(1, MessageType::Discover, None), now).unwrap().1, first);
}

#[test]
fn damaged_packets_get_a_sound_reply_or_none() {
    let (mut leases, now) = (Leases::default(), Instant::now());
    let packet = request(1, MessageType::Request, Some(Ipv4Addr::new(10, 0, 1, 77)));
    for at in 0..packet.len() {
        assert!(ask(&mut leases, &packet[..at], now).is_none() || at > 240);
        for byte in [0, 1, 17, 121, 255] {
            let mut damaged = packet.clone();
            damaged[at] = byte;
            if let Some((MessageType::Ack, address)) = ask(&mut leases, &damaged, now) {
                assert!(Lan::example().is_host(address.into()));
            }
        }
    }
}

#[test]
fn made_up_clients_give_way_to_a_real_one_but_those_that_answer_do_not() {
    let (mut leases, now) = (Leases::default(), Instant::now());
    for device in 0..=255 {
        assert!(ask(&mut leases, &request(device, MessageType::Discover, None), now).is_some());
    }
    join(&mut leases, 255, now);

    let mut leases = Leases::default();
    let taken: Vec<_> = (0..=250).map(|device| join(&mut leases, device, now)).collect();
    for address in taken.iter().filter(|address| **address != taken[99]) {
        leases.handle_answer(*address, now);
    }
    assert_eq!(ask(&mut leases, &request(255, MessageType::Discover, None), now), None);
    assert_eq!(join(&mut leases, 255, now + GRACE), taken[99]);
}

#[test]
fn a_client_for_which_a_repeater_answers_arp_renews_even_after_a_restart() {
    let mut renewal = request(1, MessageType::Request, None);
    renewal[12..16].copy_from_slice(&[10, 0, 1, 50]);
    let (mut leases, now, address) = (Leases::default(), Instant::now(), Ipv4Addr::new(10, 0, 1, 50));
    for packet in [renewal, request(1, MessageType::Request, Some(address))] {
        assert_eq!(ask(&mut leases, &packet, now), Some((MessageType::Ack, address)));
    }
    assert_eq!(leases.handle_answer(address, now), Some(Mac([2, 0, 0, 0, 0, 1])));
}

#[test]
fn a_room_with_no_way_out_gives_a_default_route_only_to_those_that_need_one() {
    let routing = |lan: &Lan, device, asked: &[u8]| {
        let mut packet = request(device, MessageType::Discover, None);
        packet.splice(240..240, [&[55, asked.len() as u8], asked].concat());
        let (reply, _) = send(&mut Leases::default(), lan, &packet, Instant::now()).reply.unwrap();
        let options = Message::from_bytes(&reply).unwrap().opts().clone();
        let routes = match options.get(121.into()) {
            Some(DhcpOption::ClasslessStaticRoute(routes)) => {
                routes.iter().map(|(to, _)| to.to_string()).collect()
            }
            _ => Vec::new(),
        };
        (options.get(3.into()).is_some(), routes.join(" "))
    };
    let mut lan = Lan::example();
    lan.declared[0].services.insert("cast".into(), Vec::new());
    let both = (true, "198.19.0.0/16 0.0.0.0/0".to_owned());
    assert_eq!(routing(&lan, 1, &[121, 3]), (false, "198.19.0.0/16".into()));
    assert_eq!(routing(&lan, 1, &[3]), (true, String::new()));
    assert_eq!(routing(&lan, DISPLAY, &[121, 3]), both);
    assert_eq!(routing(&Lan { internet: true, ..lan }, 1, &[121, 3]), both);
}

#[test]
fn a_reply_is_no_longer_than_the_client_takes() {
    let lan = Lan { name: ["a".repeat(60).as_str(); 4].join("."), ..Lan::example() };
    let length = |options: &[u8]| {
        let mut packet = request(1, MessageType::Discover, None);
        packet.splice(240..240, [&[55, 2, 15, 119], options].concat());
        send(&mut Leases::default(), &lan, &packet, Instant::now()).reply.unwrap().0.len()
    };
    assert!((500..=548).contains(&length(&[])));
    assert!(length(&[57, 2, 5, 220]) > 548);
}
