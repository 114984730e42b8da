//! The responder on a link of its own, in virtual time.

use super::*;
use crate::mdns::advert::unique;
use crate::records;

const INSTANCE: &str = "Office (room-204)._ipp._tcp";

struct Link {
    responder: Responder,
    now: Instant,
}

/// What went out over IPv4: after how many milliseconds, whether by unicast, and what.
type Heard = Vec<(u128, bool, Message)>;

fn printer() -> Advert {
    let txt = [
        "URF=W8",
        "pdl=image/pwg-raster",
        "adminurl=https://OfficeJet.local.:631/a",
        "web=http://example.org/",
    ];
    Advert {
        kind: "_ipp._tcp".into(),
        title: "Office".into(),
        room: "room-204".into(),
        host: "printer-1".into(),
        port: 631,
        txt: txt.map(Vec::from).into(),
        addresses: vec![[198, 19, 0, 2].into()],
    }
}

fn query(name: &str, kind: RecordType) -> Message {
    let mut query = Message::new(7, MessageType::Query, OpCode::Query);
    query.add_query(Query::query(local(name).unwrap(), kind));
    query
}

fn response(record: Record) -> Message {
    let mut response = Message::response(0, OpCode::Query);
    response.add_answer(record);
    response
}

fn types(records: &[Record]) -> String {
    records.iter().map(|record| record.record_type().to_string()).collect::<Vec<_>>().join(" ")
}

impl Link {
    fn new(adverts: Vec<Advert>) -> Self {
        let mut link = Self { responder: Responder::default(), now: Instant::now() };
        link.responder.handle_adverts(adverts, link.now, 0);
        link
    }

    fn settled(adverts: Vec<Advert>) -> Self {
        let mut link = Self::new(adverts);
        link.wait(20_000);
        link
    }

    fn wait(&mut self, millis: u64) -> Heard {
        let (began, mut heard) = (self.now, Vec::new());
        let end = began + Duration::from_millis(millis);
        loop {
            for packet in std::iter::from_fn(|| self.responder.poll_transmit()).filter(|it| it.link == 0) {
                heard.push((
                    (self.now - began).as_millis(),
                    packet.to.is_some(),
                    Message::from_vec(&packet.bytes).unwrap(),
                ));
            }
            let Some(due) = self.responder.poll_timeout().filter(|due| *due <= end) else { break };
            self.now = self.now.max(due);
            self.responder.handle_timeout(self.now);
        }
        self.now = end;
        heard
    }

    fn send(&mut self, message: &Message, port: u16) -> &mut Self {
        self.responder.handle_packet(&message.to_vec().unwrap(), ([10, 0, 0, 9], port).into(), self.now, 0);
        self
    }

    fn ask(&mut self, message: &Message) -> Heard {
        self.send(message, PORT).wait(2000)
    }
}

#[test]
fn names_are_probed_three_times_then_announced_twice_and_leave_with_two_goodbyes() {
    let mut link = Link::new(vec![printer()]);
    let heard = link.send(&query("_ipp._tcp", RecordType::PTR), PORT).wait(9000);
    let times = |kind| {
        heard.iter().filter(|it| it.2.metadata.message_type == kind).map(|it| it.0).collect::<Vec<_>>()
    };
    assert_eq!(times(MessageType::Query), [0, 0, 250, 250, 500, 500]);
    assert_eq!(times(MessageType::Response), [750, 1750]);
    assert_eq!(types(&heard[6].2.answers), "PTR PTR SRV TXT PTR PTR A");

    link.send(&query("_ipp._tcp", RecordType::PTR), PORT);
    link.responder.handle_adverts(Vec::new(), link.now, 0);
    let goodbyes = link.wait(9000);
    assert_eq!(goodbyes.iter().map(|it| (it.0, it.2.answers.len())).collect::<Vec<_>>(), [(0, 7), (1000, 7)]);
    assert!(goodbyes.iter().flat_map(|it| it.2.all_sections()).all(|it| it.ttl == 0 && !it.mdns_cache_flush));
}

#[test]
fn a_name_that_another_device_has_or_takes_later_is_given_up() {
    let theirs = |name| response(unique(&local(name).unwrap(), records::address([10, 0, 0, 9].into())));
    let mut link = Link::new(vec![printer()]);
    link.wait(100);
    link.send(&theirs("printer-1"), 4000).send(&theirs(INSTANCE), PORT).wait(9000);
    let lists = |link: &mut Link, name| {
        let heard = link.ask(&query("_ipp._tcp", RecordType::PTR));
        heard[0].2.additionals.iter().any(|record| Some(&record.name) == local(name).as_ref())
    };
    assert!(lists(&mut link, "Office (room-204) #2._ipp._tcp") && !lists(&mut link, INSTANCE));
    assert_eq!(types(&link.ask(&query("printer-1", RecordType::A))[0].2.answers), "A");

    // Once may be an echo. It is a conflict if the other also answers the probe.
    link.send(&theirs("printer-1"), PORT).wait(100);
    link.send(&theirs("printer-1"), PORT).wait(9000);
    assert!(link.ask(&query("printer-1", RecordType::A)).is_empty());
    assert!(lists(&mut link, "printer-1-2"));
}

#[test]
fn of_two_that_probe_at_once_the_one_with_the_later_data_wins() {
    for (address, announced_at) in [([10, 0, 0, 9], 650), ([200, 0, 0, 9], 1750)] {
        let (mut link, mut probe) = (Link::new(vec![printer()]), query("printer-1", RecordType::ANY));
        probe.add_authority(unique(&local("printer-1").unwrap(), records::address(address.into())));
        link.wait(100);
        let heard = link.ask(&probe);
        assert_eq!(heard.iter().find(|it| !it.2.answers.is_empty()).unwrap().0, announced_at);
    }
}

#[test]
fn a_browse_is_answered_whole_after_a_pause_and_at_most_once_a_second() {
    let (mut link, browse) = (Link::settled(vec![printer()]), query("_ipp._tcp", RecordType::PTR));
    let heard = link.send(&browse, PORT).send(&browse, PORT).wait(100);
    let [(20, false, answer)] = &heard[..] else { panic!("{heard:?}") };
    assert_eq!((types(&answer.answers), types(&answer.additionals)), ("PTR".into(), "SRV TXT NSEC A".into()));
    assert!(answer.queries.is_empty() && answer.metadata.authoritative && answer.metadata.id == 0);
    assert_eq!(link.ask(&browse)[0].0, 920);
    assert_eq!(link.ask(&query(INSTANCE, RecordType::SRV))[0].0, 0, "nobody else can answer that");
    assert_eq!(types(&link.ask(&query("printer-1", RecordType::AAAA))[0].2.answers), "NSEC");
}

#[test]
fn nothing_is_said_that_the_asker_knows_or_that_another_has_just_said() {
    let (mut link, browse) = (Link::settled(vec![printer()]), query("_ipp._tcp", RecordType::PTR));
    let pointer = link.ask(&browse)[0].2.answers[0].clone();
    let knowing = |ttl, mut query: Message| {
        query.add_answer(pointer.clone()).answers[0].ttl = ttl;
        query
    };
    assert!(link.ask(&knowing(15, browse.clone())).is_empty());
    assert_eq!(link.ask(&knowing(14, browse.clone())).len(), 1);

    let mut first_part = browse.clone();
    first_part.metadata.truncation = true;
    assert_eq!(link.ask(&first_part)[0].0, 400);
    assert!(link.send(&first_part, PORT).ask(&knowing(30, Message::query())).is_empty());
    assert!(link.send(&browse, PORT).ask(&response(pointer.clone())).is_empty());

    let mut goodbye = response(pointer.clone());
    goodbye.answers[0].ttl = 0;
    assert_eq!(link.ask(&goodbye)[0].2.answers, [pointer]);
    let mut update = browse;
    update.metadata.op_code = OpCode::Update;
    assert!(link.ask(&update).is_empty());
}

#[test]
fn a_one_shot_resolver_and_one_that_asks_for_unicast_are_answered_directly() {
    let (mut link, mut browse) = (Link::settled(vec![printer()]), query("_ipp._tcp", RecordType::PTR));
    let heard = link.send(&browse, 40000).wait(2000);
    let [(0, true, reply)] = &heard[..] else { panic!("{heard:?}") };
    assert_eq!(
        (reply.metadata.id, &reply.queries, types(&reply.additionals)),
        (7, &browse.queries, "SRV TXT NSEC A".into())
    );
    assert!(reply.all_sections().all(|record| record.ttl <= 10 && !record.mdns_cache_flush));

    browse.queries[0].mdns_unicast_response = true;
    assert_eq!([link.ask(&browse)[0].1, link.ask(&browse)[0].1], [false, true]);
}

#[test]
fn a_far_device_is_found_by_subtype_and_shows_its_room_and_a_url_that_works_here() {
    let display = Advert { kind: CAST.into(), txt: vec!["fn=Big screen".into()], ..printer() };
    let mut link = Link::settled(vec![printer(), display]);
    let mut txt = |subtype: &str| {
        let heard = link.send(&query(subtype, RecordType::PTR), 40000).wait(2000);
        let reply = heard.iter().find(|it| it.1)?;
        reply.2.additionals.iter().find_map(|record| match &record.data {
            RData::TXT(txt) => {
                Some(txt.txt_data.iter().map(|it| String::from_utf8_lossy(it)).collect::<Vec<_>>().join(" "))
            }
            _ => None,
        })
    };
    for subtype in ["_universal._sub._ipp._tcp", "_print._sub._ipp._tcp"] {
        assert!(
            txt(subtype).unwrap().ends_with("adminurl=https://printer-1.local:631/a web=http://example.org/")
        );
    }
    assert_eq!(txt("_CC1AD845._sub._googlecast._tcp").unwrap(), "fn=Big screen (room-204)");
    assert_eq!(txt("_cups._sub._ipp._tcp"), None);
}

#[test]
fn a_long_menu_is_split_into_packets_that_fit_and_damaged_packets_do_no_harm() {
    let numbered = |n| Advert { title: format!("Office {n}"), host: format!("printer-{n}"), ..printer() };
    let (mut link, browse) =
        (Link::settled((0..32).map(numbered).collect()), query("_ipp._tcp", RecordType::PTR));
    let heard = link.ask(&browse);
    assert!(heard.iter().all(|it| it.2.to_vec().unwrap().len() <= 1440));
    let count =
        |kind| heard.iter().flat_map(|it| it.2.all_sections()).filter(|it| it.record_type() == kind).count();
    assert_eq!([RecordType::PTR, RecordType::SRV, RecordType::A].map(count), [32; 3]);

    let (mut link, bytes) = (Link::settled(vec![printer()]), browse.to_vec().unwrap());
    for (at, byte) in (0..bytes.len()).flat_map(|at| [0, 0x3f, 0x80, 0xc0, 0xff].map(|byte| (at, byte))) {
        let mut damaged = bytes.clone();
        damaged[at] = byte;
        link.responder.handle_packet(&damaged, ([10, 0, 0, 9], PORT).into(), link.now, 0);
    }
    link.wait(9000);
    assert_eq!(link.ask(&browse).len(), 1);
}
