//! What `dig` is told by real name services on loopback, from each side of the horizon.

#![allow(clippy::unwrap_used)]

use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use bifrost_names::{
    Arrival, Config, Far, Listening, Location, Mapping, NameService, Named, Neighbour, Offer, Protocol,
    Service,
};
use hickory_proto::op::Message;

const LONDON: &str = "room-101.london.acme.internal";
const PARIS: &str = "room-204.paris.acme.internal";
const NO_SUCH_NAME: [&str; 1] = ["NXDOMAIN"];
const REFUSED: [&str; 1] = ["REFUSED"];

static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

macro_rules! need_dig {
    () => {
        if Command::new("dig").arg("-v").output().is_err() {
            assert!(std::env::var_os("CI").is_none(), "dig is not installed");
            return eprintln!("skipped: dig is not installed");
        }
    };
}

mod forwarding;

/// An agent with a socket for each way that a query can arrive.
struct Agent {
    service: NameService,
    config: Config,
    inside: Listening,
    tunnel: Listening,
    outside: Listening,
}

impl Agent {
    fn new(apex: &str, zone: u8) -> Self {
        let config = Config {
            domain: "acme.internal".into(),
            apex: apex.into(),
            networks: vec![format!("fd0{zone}::/64").parse().unwrap(), "10.0.0.0/24".parse().unwrap()],
            ..Config::default()
        };
        let service = NameService::new(config.clone());
        let _runtime = RUNTIME.enter();
        let listen = |at: &str, arrival| {
            (0..9).find_map(|_| service.listen(at.parse().unwrap(), arrival).ok()).unwrap()
        };
        let inside = listen("127.0.0.1:0", Arrival::Loopback);
        let tunnel = listen("[::1]:0", Arrival::Gateway);
        let outside = listen(&format!("127.0.0.1{zone}:0"), Arrival::Outside);
        Self { service, config, inside, tunnel, outside }
    }

    /// A room with a display whose `cast` is carried by `av`, and a microphone that nothing carries.
    fn room(apex: &str, zone: u8) -> Self {
        let agent = Self::new(apex, zone);
        agent.service.update(devices(apex, zone), vec![]);
        agent
    }

    fn change(&mut self, change: impl FnOnce(&mut Config)) {
        change(&mut self.config);
        self.service.configure(self.config.clone());
    }

    fn as_neighbour(&self, parent: bool) -> Neighbour {
        Neighbour { zone: self.config.apex.clone(), parent, addresses: vec![self.outside.address()] }
    }
}

fn devices(apex: &str, zone: u8) -> Vec<Named> {
    let device = |label: &str, host: u8| Named {
        name: format!("{label}.{apex}"),
        addresses: vec![format!("fd0{zone}::{host}").parse().unwrap(), [10, 0, 0, host].into()],
        ..Named::default()
    };
    let service = |name: &str, port: u16, outers: &[&str]| Service {
        name: name.into(),
        protocol: Protocol::Tcp,
        ports: port..=port,
        carried_by: outers.iter().map(ToString::to_string).collect(),
    };
    let props = [("bluetooth", "AA:BB:CC:00:11:22"), ("zigbee", "0x00124b0001020304")];
    let display = Named {
        services: vec![service("cast", 8009, &["av"]), service("admin", 22, &[])],
        props: props.map(|(key, value)| (key.into(), value.into())).into(),
        location: Some(Location { lat: 51.5, lon: -0.125, altitude: 12.0 }),
        ..device("display", 2)
    };
    vec![display, device("mic", 3), device("lamp.desk-1", 4)]
}

fn far(outer: &str, suffix: &str, prefix: &str) -> Far {
    let v4 = Some(Mapping { theirs: "10.0.0.0/24".parse().unwrap(), here: "198.19.7.0/24".parse().unwrap() });
    Far {
        outer: outer.into(),
        suffix: suffix.into(),
        gateway: Ipv6Addr::LOCALHOST,
        prefix: prefix.parse().unwrap(),
        v4,
    }
}

/// London and Paris, with `outer` open between them.
fn meeting(outer: &str) -> (Agent, Agent) {
    let (mut london, paris) = (Agent::room(LONDON, 1), Agent::room(PARIS, 2));
    london.change(|config| config.far_port = paris.tunnel.address().port());
    london.service.publish_open(vec![far(outer, PARIS, "fd02::/64")]);
    paris.service.publish_open(vec![far(outer, LONDON, "::1/128")]);
    (london, paris)
}

fn dig_in_full(server: SocketAddr, question: &str) -> String {
    let mut command = Command::new("dig");
    command.args([
        &format!("@{}", server.ip()),
        "-p",
        &server.port().to_string(),
        "-r",
        "+tries=1",
        "+time=20",
    ]);
    let text = String::from_utf8(command.args(question.split(' ')).output().unwrap().stdout).unwrap();
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

/// The data of the answers, or the status if that is an error.
fn dig(server: &Listening, question: &str) -> Vec<String> {
    let text = dig_in_full(server.address(), question);
    let status = text.split("status: ").nth(1).and_then(|rest| rest.split(',').next()).expect(&text);
    if status != "NOERROR" {
        return vec![status.into()];
    }
    let answers = text.lines().skip_while(|line| !line.contains("ANSWER SECTION")).skip(1);
    answers.map_while(|line| line.splitn(5, ' ').nth(4)).map(Into::into).collect()
}

#[test]
fn the_room_gets_every_kind_of_record_over_udp_and_tcp() {
    need_dig!();
    let room = Agent::room(LONDON, 1);
    for transport in ["+notcp", "+tcp"] {
        let ask =
            |question: &str| dig(&room.inside, &format!("{transport} {}", question.replace('@', LONDON)));
        assert_eq!(ask("DisPlay.@ AAAA"), ["fd01::2"]);
        assert_eq!(ask("display.@ A"), ["10.0.0.2"]);
        assert_eq!(ask("-x fd01::3"), [format!("mic.{LONDON}.")]);
        assert_eq!(ask("-x 10.0.0.3"), [format!("mic.{LONDON}.")]);
        assert_eq!(ask("-x 10.0.0.99"), NO_SUCH_NAME);
        assert_eq!(ask("_cast._tcp.display.@ SRV"), [format!("0 0 8009 display.{LONDON}.")]);
        assert_eq!(ask("display.@ TXT"), [r#""bluetooth=AA:BB:CC:00:11:22" "zigbee=0x00124b0001020304""#]);
        assert_eq!(ask("display.@ EUI48"), ["aa-bb-cc-00-11-22"]);
        assert_eq!(ask("display.@ EUI64"), ["00-12-4b-00-01-02-03-04"]);
        assert_eq!(ask("display.@ LOC"), ["51 30 0.000 N 0 7 30.000 W 12.00m 1m 10m 10m"]);
        assert_eq!(ask("desk-1.@ AAAA"), [""; 0], "a name with names below it exists");
    }
}

#[test]
fn a_missing_name_is_remembered_for_only_a_second() {
    need_dig!();
    let text = dig_in_full(Agent::room(LONDON, 1).inside.address(), &format!("phone.{LONDON}"));
    assert!(text.contains("NXDOMAIN"), "{text}");
    assert!(text.contains(&format!("{LONDON}. 1 IN SOA _ns.{LONDON}. . 1 60 10 600 1\n")), "{text}");
}

#[test]
fn short_names_work_in_the_room_alone() {
    need_dig!();
    let (london, _paris) = meeting("av");
    for short in ["display", "display.room-101", "display.room-101.london"] {
        assert_eq!(dig(&london.inside, &format!("{short} AAAA")), ["fd01::2"]);
        assert_eq!(dig(&london.outside, &format!("{short} AAAA")), REFUSED);
    }
    assert_eq!(dig(&london.inside, "lamp.desk-1 AAAA"), ["fd01::4"]);
    assert_eq!(dig(&london.inside, "display.room-204 AAAA"), ["fd02::2"]);
    london.service.publish_open(vec![]);
    assert_eq!(dig(&london.inside, "display.room-204 AAAA"), NO_SUCH_NAME);
}

#[test]
fn an_aperture_shows_only_what_it_carries_and_only_while_it_is_open() {
    need_dig!();
    let (london, _paris) = meeting("av");
    let ask = |question: &str| dig(&london.inside, &question.replace('@', PARIS));
    assert_eq!(ask("display.@ AAAA"), ["fd02::2"]);
    assert_eq!(ask("display.@ A"), ["198.19.7.2"]);
    assert_eq!(ask("-x 198.19.7.2"), [format!("display.{PARIS}.")]);
    assert_eq!(ask("_cast._tcp.display.@ SRV"), [format!("0 0 8009 display.{PARIS}.")]);
    for hidden in ["mic.@ AAAA", "desk-1.@ AAAA", "_admin._tcp.display.@ SRV", "-x fd02::3"] {
        assert_eq!(ask(hidden), NO_SUCH_NAME, "{hidden}");
    }
    for private in ["TXT", "LOC", "EUI48"] {
        assert_eq!(ask(&format!("display.@ {private}")), [""; 0]);
    }
    london.service.publish_open(vec![]);
    assert_eq!(ask("display.@ AAAA"), NO_SUCH_NAME);

    let (london, _paris) = meeting("printing");
    assert_eq!(dig(&london.inside, &format!("display.{PARIS} AAAA")), NO_SUCH_NAME);
}

#[test]
fn an_answer_that_arrives_after_the_closing_is_not_passed_on() {
    need_dig!();
    let (mut london, paris) = (Agent::room(LONDON, 1), Agent::room(PARIS, 2));
    let slow = UdpSocket::bind("[::1]:0").unwrap();
    london.change(|config| config.far_port = slow.local_addr().unwrap().port());
    london.service.publish_open(vec![far("av", PARIS, "fd02::/64")]);
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| dig(&london.inside, &format!("display.{PARIS} AAAA")));
        let mut packet = [0; 512];
        slow.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        let (length, asker) = slow.recv_from(&mut packet).unwrap();
        let answer = exchange(&paris.inside, &packet[..length]);
        assert_eq!(answer.answers.len(), 1);
        london.service.publish_open(vec![]);
        slow.send_to(&answer.to_vec().unwrap(), asker).unwrap();
        assert_eq!(asking.join().unwrap(), NO_SUCH_NAME);
    });
}

#[test]
fn a_far_room_cannot_point_a_name_at_an_address_that_is_not_its_own() {
    need_dig!();
    let (london, paris) = meeting("av");
    let mut local = devices(PARIS, 2);
    local[0].addresses = vec!["fd01::3".parse().unwrap(), [192, 168, 1, 1].into()];
    paris.service.update(local, vec![]);
    for kind in ["AAAA", "A"] {
        assert_eq!(dig(&london.inside, &format!("display.{PARIS} {kind}")), [""; 0]);
    }
}

#[test]
fn what_a_device_offers_is_listed_afar_only_on_a_port_that_is_carried() {
    need_dig!();
    let (london, paris) = meeting("av");
    let kinds = format!("_services._dns-sd._udp.{PARIS} PTR");
    assert_eq!(dig(&london.inside, &kinds), [format!("_cast._tcp.{PARIS}.")]);
    let offer = |kind: &str, port| Offer {
        kind: kind.into(),
        instance: "TV".into(),
        host: "tv".into(),
        port,
        txt: vec![b"fn=Big screen".into()],
        addresses: vec![IpAddr::from([10, 0, 0, 2])],
    };
    paris.service.publish_offers(vec![offer("_googlecast._tcp", 8009), offer("_http._tcp", 80)]);
    assert_eq!(dig(&london.inside, &kinds), [format!("_googlecast._tcp.{PARIS}.")]);
    assert_eq!(dig(&london.inside, &format!("TV._googlecast._tcp.{PARIS} TXT")), [r#""fn=Big screen""#]);
    assert_eq!(dig(&paris.inside, &kinds).len(), 3);
}

#[test]
fn the_tree_leads_to_exposed_names_and_to_no_others() {
    need_dig!();
    let (mut room, mut far_room) = (Agent::room(LONDON, 1), Agent::room(PARIS, 2));
    let (mut london, mut paris) =
        (Agent::new("london.acme.internal", 3), Agent::new("paris.acme.internal", 4));
    room.change(|config| config.neighbours = vec![london.as_neighbour(true)]);
    far_room.change(|config| config.neighbours = vec![paris.as_neighbour(true)]);
    london.change(|config| config.neighbours = vec![room.as_neighbour(false), paris.as_neighbour(false)]);
    paris.change(|config| config.neighbours = vec![far_room.as_neighbour(false), london.as_neighbour(false)]);
    let mut local = devices(PARIS, 2);
    local[1].exposed = true;
    far_room.service.update(local, vec![]);

    for asker in [&room.inside, &london.outside, &far_room.outside] {
        assert_eq!(dig(asker, &format!("mic.{PARIS} AAAA")), ["fd02::3"]);
        assert_eq!(dig(asker, &format!("display.{PARIS} AAAA")), NO_SUCH_NAME);
    }
    let referral = dig_in_full(paris.outside.address(), &format!("+norecurse mic.{PARIS} AAAA"));
    assert!(referral.contains(&format!("{PARIS}. 5 IN NS _ns.{PARIS}.")), "{referral}");
    assert!(referral.contains(&format!("_ns.{PARIS}. 5 IN A 127.0.0.12")), "{referral}");

    far_room.service.update(devices(PARIS, 2), vec![]);
    assert_eq!(dig(&room.inside, &format!("mic.{PARIS} AAAA")), NO_SUCH_NAME);
    drop(paris);
    assert_eq!(dig(&room.inside, &format!("mic.{PARIS} AAAA")), NO_SUCH_NAME);
}

#[test]
fn other_names_go_upstream_for_the_room_and_for_nobody_else() {
    need_dig!();
    let (_london, mut paris) = meeting("av");
    let upstream = Agent::new("example.org", 5);
    let known = |name: &str| Named {
        name: name.into(),
        addresses: vec![[203, 0, 113, 7].into()],
        ..Named::default()
    };
    let local = ["www.example.org", "secret.acme.internal"].map(known).into();
    upstream.service.update(local, vec![]);
    paris.change(|config| config.upstream = vec![upstream.inside.address()]);

    assert_eq!(dig(&paris.inside, "www.example.org A"), ["203.0.113.7"]);
    assert_eq!(dig(&paris.inside, "missing.example.org A"), NO_SUCH_NAME);
    assert_eq!(dig(&paris.tunnel, "www.example.org A"), REFUSED);
    assert_eq!(dig(&paris.outside, "www.example.org A"), REFUSED);
    assert_eq!(dig(&upstream.inside, "secret.acme.internal A"), ["203.0.113.7"]);
    assert_eq!(
        dig(&paris.inside, "secret.acme.internal A"),
        NO_SUCH_NAME,
        "the site's names stay in the site"
    );
}

#[test]
fn a_long_answer_is_truncated_over_udp_and_whole_over_tcp_however_many_connections_idle() {
    need_dig!();
    let room = Agent::new(LONDON, 1);
    let addresses = (0..100).map(|host| IpAddr::from([0xfd01, 0, 0, 0, 0, 0, 1, host])).collect();
    let many = Named { name: format!("many.{LONDON}"), addresses, ..Named::default() };
    room.service.update(vec![many], vec![]);
    let _idle: Vec<_> = (0..100).map(|_| TcpStream::connect(room.inside.address()).unwrap()).collect();
    assert!(dig_in_full(room.inside.address(), "+noedns +ignore many AAAA").contains(" tc "));
    assert_eq!(dig(&room.inside, "+noedns many AAAA").len(), 100);
}

#[test]
fn strange_queries_get_the_right_refusal() {
    need_dig!();
    let room = Agent::room(LONDON, 1);
    assert_eq!(dig(&room.inside, "+edns=1 +noednsnegotiation display"), ["BADVERS"]);
    assert_eq!(dig(&room.inside, "+opcode=update display"), ["NOTIMP"]);
    assert_eq!(dig(&room.inside, "version.bind TXT CH"), REFUSED);
    assert_eq!(dig(&room.inside, "+header-only display"), ["FORMERR"]);
    assert!(dig_in_full(room.outside.address(), &format!("{LONDON} AXFR")).contains("Transfer failed"));
}

#[test]
fn damaged_queries_do_not_stop_the_service() {
    let room = Agent::room(LONDON, 1);
    let query =
        b"\0\x07\x01\0\0\x01\0\0\0\0\0\x01\x07display\x08room-101\0\0\x1c\0\x01\0\0\x29\x04\xd0\0\0\0\0\0\0";
    let noise = UdpSocket::bind("127.0.0.1:0").unwrap();
    for at in 0..query.len() {
        noise.send_to(&query[..at], room.inside.address()).unwrap();
        for byte in [0, 1, b'*', b'.', 0x3f, 0x80, 0xc0, 0xff] {
            let mut damaged = *query;
            damaged[at] = byte;
            noise.send_to(&damaged, room.inside.address()).unwrap();
        }
        assert_eq!(exchange(&room.inside, query).answers.len(), 1);
    }
}

fn exchange(server: &Listening, query: &[u8]) -> Message {
    let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 1232]);
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    socket.send_to(query, server.address()).unwrap();
    let length = socket.recv(&mut reply).unwrap();
    Message::from_vec(&reply[..length]).unwrap()
}

#[test]
fn a_repeated_query_follows_every_change_and_never_crosses_the_horizon() {
    need_dig!();
    let room = Agent::room(LONDON, 1);
    // Without a cookie, dig sends the same bytes each time, but for the id.
    let question = format!("+noedns display.{LONDON} AAAA");
    for _ in 0..2 {
        assert_eq!(dig(&room.inside, &question), ["fd01::2"]);
        assert_eq!(dig(&room.outside, &question), NO_SUCH_NAME);
    }
    room.service.update(vec![], vec![format!("display.{LONDON}")]);
    assert_eq!(dig(&room.inside, &question), NO_SUCH_NAME);
    room.service.update(devices(LONDON, 1), vec![]);
    assert_eq!(dig(&room.inside, &question), ["fd01::2"]);
}

#[test]
fn one_name_changes_among_many_and_leaves_nothing_behind() {
    need_dig!();
    let (london, paris) = meeting("av");
    let display = devices(PARIS, 2).remove(0);
    let desk = |n: u16| Named {
        name: format!("screen.desk-{n}.{PARIS}"),
        addresses: vec![[0xfd02, 0, 0, 0, 0, 0, 1, n].into()],
        services: display.services[1..].to_vec(),
        ..Named::default()
    };
    paris.service.update((0..10_000).map(desk).collect(), vec![]);
    let near = |question: &str| dig(&paris.inside, &question.replace('@', PARIS));
    let far = |question: &str| dig(&london.inside, &question.replace('@', PARIS));
    assert_eq!(near("screen\\032desk-9999._admin._tcp.@ SRV"), [format!("0 0 22 screen.desk-9999.{PARIS}.")]);
    assert_eq!(far("desk-77.@ AAAA"), NO_SUCH_NAME);

    paris.service.update(vec![Named { services: display.services.clone(), ..desk(77) }], vec![display.name]);
    assert_eq!(far("desk-77.@ AAAA"), [""; 0]);
    assert_eq!(far("desk-7.@ AAAA"), NO_SUCH_NAME);
    assert_eq!(far("_cast._tcp.@ PTR"), [format!("screen\\032desk-77._cast._tcp.{PARIS}.")]);
    assert_eq!(near("-x fd02::2"), NO_SUCH_NAME);

    paris.service.update(vec![], vec![desk(77).name]);
    for gone in ["desk-77.@ AAAA", "_cast._tcp.@ PTR", "-x fd02::1:4d"] {
        assert_eq!([near(gone), far(gone)], [NO_SUCH_NAME; 2], "{gone}");
    }
    assert_eq!(near("-x fd02::1:4e"), [format!("screen.desk-78.{PARIS}.")]);
}

#[test]
fn long_names_stay_apart_in_a_list_of_services_and_a_range_of_udp_ports_is_not_listed() {
    need_dig!();
    let room = Agent::new(LONDON, 1);
    let service = |protocol, ports| Service { name: "cast".into(), protocol, ports, carried_by: vec![] };
    let screen = |desk: &str| Named {
        name: format!("{}.{desk}.{LONDON}", "s".repeat(60)),
        services: vec![service(Protocol::Tcp, 8009..=8009), service(Protocol::Udp, 32768..=61000)],
        ..Named::default()
    };
    room.service.update(vec![screen("desk-1"), screen("desk-2")], vec![]);
    let ask = |question: String| dig(&room.inside, &question);
    assert_eq!(ask(format!("_services._dns-sd._udp.{LONDON} PTR")), [format!("_cast._tcp.{LONDON}.")]);
    let listed = ask(format!("_cast._tcp.{LONDON} PTR"));
    let targets: Vec<_> = listed.iter().flat_map(|instance| ask(format!("{instance} SRV"))).collect();
    assert_eq!(targets, ["desk-1", "desk-2"].map(|desk| format!("0 0 8009 {}.", screen(desk).name)));
}
