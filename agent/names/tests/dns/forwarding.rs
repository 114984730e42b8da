//! Public names, through resolvers that are slow, silent, broken or real.

use std::io::{Read, Write};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, channel};

use bifrost_names::resolvers_in;
use hickory_proto::op::{Query, ResponseCode};
use hickory_proto::rr::rdata::{CNAME, SOA};
use hickory_proto::rr::{Name, RData, Record, RecordType};
use socket2::{Domain, Socket, Type};

use super::*;

/// A resolver that gives each name the address 192.0.2.1, or fails with `code`, after a while. With no code it
/// is silent. It also tells what it was asked.
fn resolver(code: Option<ResponseCode>, delay_ms: u64) -> (SocketAddr, Receiver<String>) {
    let (socket, (sender, asked)) = (UdpSocket::bind("127.0.0.1:0").unwrap(), channel());
    let (address, mut packet) = (socket.local_addr().unwrap(), [0; 512]);
    std::thread::spawn(move || {
        while let Ok((length, client)) = socket.recv_from(&mut packet) {
            let mut reply = Message::from_vec(&packet[..length]).unwrap().into_response();
            let name = reply.queries[0].name.clone();
            _ = sender.send(name.to_string());
            let Some(code) = code else { continue };
            (reply.metadata.response_code, reply.metadata.recursion_available) = (code, true);
            if code == ResponseCode::NoError {
                reply.add_answer(Record::from_rdata(name, 300, RData::A("192.0.2.1".parse().unwrap())));
            } else if code == ResponseCode::NXDomain {
                let gone = Name::from_ascii("gone.example.").unwrap();
                reply.add_answer(Record::from_rdata(name, 300, RData::CNAME(CNAME(gone.clone()))));
                let soa = SOA::new(gone.clone(), Name::root(), 1, 300, 300, 300, 300);
                reply.add_authority(Record::from_rdata(gone.base_name(), 300, RData::SOA(soa)));
            }
            std::thread::sleep(Duration::from_millis(delay_ms));
            socket.send_to(&reply.to_vec().unwrap(), client).unwrap();
        }
    });
    (address, asked)
}

fn room_with(upstream: &[SocketAddr]) -> Agent {
    let mut room = Agent::room(LONDON, 1);
    room.change(|config| config.upstream = upstream.into());
    room
}

fn query(name: &str) -> Vec<u8> {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii(format!("{name}.")).unwrap(), RecordType::A));
    query.to_vec().unwrap()
}

#[test]
fn a_resolver_is_asked_only_when_those_before_it_have_failed() {
    need_dig!();
    let (healthy, asked) = resolver(Some(ResponseCode::NoError), 30);
    let (quick, overruling) = resolver(Some(ResponseCode::NXDomain), 0);
    let room = room_with(&[healthy, quick]);
    for _ in 0..2 {
        assert_eq!(dig(&room.inside, "wiki.example.com"), ["192.0.2.1"]);
    }
    assert_eq!(
        (asked.try_iter().count(), overruling.try_iter().count()),
        (1, 0),
        "the second is from the cache"
    );
    assert_eq!(dig(&room_with(&[quick, healthy]).inside, "wiki.example.com"), NO_SUCH_NAME);

    let failures = [ResponseCode::Refused, ResponseCode::ServFail, ResponseCode::FormErr].map(Some);
    for failure in failures.into_iter().chain([None]) {
        let room = room_with(&[resolver(failure, 0).0, healthy]);
        assert_eq!(dig(&room.inside, "wiki.example.com"), ["192.0.2.1"], "{failure:?}");
    }
    assert_eq!(dig(&room_with(&[resolver(failures[0], 0).0]).inside, "wiki.example.com"), ["SERVFAIL"]);
}

#[test]
fn a_silent_resolver_starves_no_far_name_and_a_flood_no_other_client() {
    need_dig!();
    let ((mut london, _paris), (silent, asked)) = (meeting("av"), resolver(None, 0));
    london.change(|config| config.upstream = vec![silent]);
    let [patient, flooder] = ["127.0.0.2:0", "127.0.0.3:0"].map(|at| UdpSocket::bind(at).unwrap());
    patient.send_to(&query("first.example.com"), london.inside.address()).unwrap();
    for n in 0..200 {
        flooder.send_to(&query(&format!("n{n}.example.com")), london.inside.address()).unwrap();
        while asked.recv_timeout(Duration::from_secs(30)).unwrap() != format!("n{n}.example.com.") {}
    }
    patient.set_nonblocking(true).unwrap();
    assert!(
        patient.recv(&mut [0; 512]).is_err(),
        "the oldest question still waits, since it is another client's"
    );
    assert_eq!(dig(&london.inside, &format!("display.{PARIS} AAAA")), ["fd02::2"]);
}

#[test]
fn idle_connections_from_many_addresses_do_not_close_one_that_is_in_use() {
    let room = Agent::room(LONDON, 1);
    let connect = |host: u8| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 1, host], 0)).into()).unwrap();
        socket.connect(&room.inside.address().into()).unwrap();
        TcpStream::from(socket)
    };
    let ask = |mut stream: &TcpStream| {
        let (query, mut length) = (query("display"), [0; 2]);
        stream.write_all(&[&[0, query.len() as u8], &query[..]].concat()).unwrap();
        stream.read_exact(&mut length).unwrap();
        let mut reply = vec![0; u16::from_be_bytes(length).into()];
        stream.read_exact(&mut reply).unwrap();
        assert_eq!(Message::from_vec(&reply).unwrap().answers.len(), 1);
    };
    let laptop = connect(1);
    ask(&laptop);
    let _idle: Vec<_> = (2..100).map(connect).collect();
    ask(&connect(100));
    ask(&laptop);
}

#[test]
fn special_names_are_answered_here_and_never_go_upstream() {
    need_dig!();
    let (upstream, asked) = resolver(Some(ResponseCode::NoError), 0);
    let mut room = room_with(&[upstream]);
    room.change(|config| config.reserved_networks = vec!["198.19.0.0/16".parse().unwrap()]);
    assert_eq!(dig(&room.inside, "localhost"), ["127.0.0.1"]);
    assert_eq!(dig(&room.inside, "app.localhost AAAA"), ["::1"]);
    assert_eq!(dig(&room.inside, "-x ::1"), ["localhost."]);
    assert_eq!(dig(&room.inside, "_dns.resolver.arpa SVCB"), [""; 0]);
    for unknown in [
        "nas.home.arpa",
        "secret.onion",
        "tv.local",
        "use-application-dns.net",
        "-x 198.19.7.2",
        "-x fe80::1",
        "lb._dns-sd._udp.0.0.0.10.in-addr.arpa PTR",
    ] {
        assert_eq!(dig(&room.inside, unknown), NO_SUCH_NAME, "{unknown}");
    }
    dig(&room.inside, "-x 10.9.9.9");
    assert!(asked.try_iter().all(|name| name == "9.9.9.10.in-addr.arpa."));
}

#[test]
fn a_link_local_resolver_keeps_its_interface() {
    let conf = "# nameserver 10.0.0.9\r\nnameserver fe80::1%gone0\nnameserver\tfe80::1%lo # router\r\n\
                nameserver nonsense\nnameserver 10.0.0.1;x\nnameserver fe80::2%7\nnameserver 10.0.0.4";
    let expected = ["[fe80::1%1]:53", "10.0.0.1:53", "[fe80::2%7]:53"];
    assert_eq!(resolvers_in(conf), expected.map(|address| address.parse().unwrap()));
}

struct Dnsmasq(Child, SocketAddr);

impl Dnsmasq {
    fn start(options: &[String]) -> Option<Self> {
        let at = std::net::TcpListener::bind("127.0.0.77:0").unwrap().local_addr().unwrap();
        let mut command = Command::new("/usr/sbin/dnsmasq");
        command.args([
            "-d",
            "-C",
            "/dev/null",
            "-R",
            "-h",
            "-z",
            "-a",
            "127.0.0.77",
            "-p",
            &at.port().to_string(),
        ]);
        let running = Self(command.args(options).stderr(Stdio::null()).spawn().ok()?, at);
        let listens =
            |_| TcpStream::connect(at).inspect_err(|_| std::thread::sleep(Duration::from_millis(50))).is_ok();
        assert!((0..600).any(listens), "dnsmasq did not start");
        Some(running)
    }
}

impl Drop for Dnsmasq {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn the_room_forwards_as_dnsmasq_does() {
    need_dig!();
    let long = vec!["x".repeat(200); 4].join(",");
    let zone = [
        "--auth-server=ns.example.org,127.0.0.77",
        "--auth-zone=example.org",
        "--host-record=www.example.org,203.0.113.7",
        "--cname=alias.example.org,www.example.org",
        "--mx-host=example.org,www.example.org,10",
        &format!("--txt-record=long.example.org,{long}"),
        &format!("--txt-record=long.example.org,y,{long}"),
    ];
    let Some(origin) = Dnsmasq::start(&zone.map(Into::into)) else {
        assert!(std::env::var_os("CI").is_none(), "dnsmasq is not installed");
        return eprintln!("skipped: dnsmasq is not installed");
    };
    let theirs =
        Dnsmasq::start(&[format!("--server=127.0.0.77#{}", origin.1.port()), "--cache-size=0".into()])
            .unwrap();
    let room = room_with(&[origin.1]);
    // The status, and each record but for its time to live.
    let heard = |server, question: &str| {
        let text = dig_in_full(server, &format!("+noauthority +noadditional {question}"));
        let records =
            text.lines().filter(|line| !line.starts_with(';')).filter_map(|line| line.split_once(" IN "));
        let mut heard: Vec<_> = records.map(|(_, data)| data.to_owned()).collect();
        heard.sort();
        heard.push(text.split("status: ").nth(1).unwrap().split(',').next().unwrap().into());
        heard
    };
    for (question, records) in [
        ("www.example.org A", 1),
        ("www.example.org AAAA", 0),
        ("missing.example.org A", 0),
        ("alias.example.org A", 2),
        ("alias.example.org AAAA", 1),
        ("example.org MX", 1),
        ("long.example.org TXT", 2),
    ] {
        let expected = heard(theirs.1, question);
        assert_eq!(expected.len(), records + 1, "{question}: {expected:?}");
        for _afresh_and_from_the_cache in 0..2 {
            assert_eq!(heard(room.inside.address(), question), expected, "{question}");
        }
    }
}

#[test]
fn a_missing_name_behind_an_alias_keeps_the_alias_and_the_zones_soa() {
    need_dig!();
    let (upstream, asked) = resolver(Some(ResponseCode::NXDomain), 0);
    let room = room_with(&[upstream]);
    for _afresh_and_from_the_cache in 0..2 {
        let text = dig_in_full(room.inside.address(), "wiki.example.com");
        assert!(
            ["NXDOMAIN", "IN CNAME gone.example.", "IN SOA gone.example."].iter().all(|it| text.contains(it)),
            "{text}"
        );
    }
    assert_eq!(asked.try_iter().count(), 1);
}
