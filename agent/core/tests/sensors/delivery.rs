//! The way from a building's reader to a room, at each of its limits. What does not arrive puts the room in doubt.

use bifrost_core::Sensing;
use bifrost_sync::{Revision, limits};

use super::*;

const BUILDING: &str = "hq";
const FLOOR: &str = "hq/floor";
const MEETING: &str = "hq/floor/meeting";

const RULES: &str =
    "hold private = MeetingRoom.( Persons{n >= 1, authorized = true} | !Person{authorized = false} | ... )
    --> MeetingRoom{label = \"private\"}.( Persons{n >= 1} | ... );";

fn office_text(staff: usize) -> String {
    let each = |line: fn(usize) -> String| (0..staff).map(line).collect::<String>();
    format!(
        "format = 1\ndomain = 'test.internal'\nrules = ['site.rules']\n[people]\n{}
        [places]\nhq.agent = {{}}\n'hq/floor'.agent = {{}}\n'hq/floor/desks' = {{}}
        'hq/floor/meeting' = {{ control = 'MeetingRoom', agent = {{}}, requires = ['doors'] }}
        [sources.doors]\nkind = 'badges'\nagent = 'hq'\nmqtt.url = 'mqtt://localhost'
        sensors = {{ door = 'hq/floor/meeting', desks = 'hq/floor/desks' }}\n[sources.doors.people]\n{}",
        each(|n| format!("staff-{n}.authorized = true\n")),
        each(|n| format!("staff-{n} = '{n}'\n")),
    )
}

/// A building, a floor and a room, in which the first of the staff has a private meeting.
fn office(staff: usize) -> Site {
    let mut site = Site::of(&office_text(staff), RULES, &[BUILDING, FLOOR, MEETING]);
    site.badge("door", 0, "enter");
    site.send("doors", "desks", "").unwrap();
    assert!(site.is_private());
    site
}

impl Site {
    fn badge(&mut self, sensor: &str, id: impl ToString, event: &str) {
        self.send("doors", sensor, json!({"id": id.to_string(), "event": event})).unwrap();
    }

    fn is_private(&self) -> bool {
        self.agents[MEETING].core.engine().holds("private")
    }

    fn at_desks(&self) -> usize {
        self.agents[FLOOR].core.people().len()
    }

    /// A signal to the floor, as if from the building.
    fn signal(&mut self, topic: u8, bytes: impl ToString) {
        let (outer, from) = (format!("tie:{FLOOR}"), BUILDING.to_owned());
        self.sense(FLOOR, Sensing::Signal { outer, from, topic, bytes: bytes.to_string().into() });
    }
}

#[test]
fn a_visitor_reaches_the_room_past_a_full_floor_in_one_small_signal_and_again_after_restarts() {
    let mut site = office(600);
    (1..600).for_each(|id| site.badge("desks", id, "enter"));
    site.agent(FLOOR).inbox.clear();
    site.badge("door", "stranger", "enter");
    assert!(!site.is_private() && site.at_desks() == 599);
    assert!(
        matches!(&site.agents[FLOOR].inbox[..], [only] if only.len() < 300),
        "a sighting costs what it touches"
    );

    site.link(FLOOR, None);
    site.agent(FLOOR).is_deaf = true;
    site.badge("door", "stranger", "leave");
    site.badge("door", "another", "enter");
    site.restart(FLOOR);
    assert!(site.agents[FLOOR].inbox.iter().map(Vec::len).sum::<usize>() > 4 * limits::SIGNAL);
    assert_eq!((site.at_desks(), site.strangers().len(), site.is_alive(MEETING, "doors")), (599, 1, true));
    site.badge("door", "another", "leave");
    assert!(site.is_private() && !site.is_doubted("staff-599"));
}

#[test]
fn a_signal_that_is_lost_unnoticed_puts_the_room_in_doubt_until_it_is_made_good() {
    let mut site = office(2);
    site.wait(60);
    assert!(site.is_private(), "an idle parent is not a silent one");
    site.agent(FLOOR).is_deaf = true;
    site.badge("door", "stranger", "enter");
    site.wait(3);
    assert!(site.is_private());
    site.wait(3);
    assert!(!site.is_private() && !site.is_alive(MEETING, "doors") && site.warns(FLOOR, "stopped coming"));
    site.agent(FLOOR).is_deaf = false;
    site.wait(2);
    assert!(
        site.is_alive(MEETING, "doors") && site.strangers().len() == 1 && !site.warns(FLOOR, "sightings")
    );

    // The next part shows the gap at once.
    site.wait(1);
    site.agent(FLOOR).is_deaf = true;
    site.badge("door", "second", "enter");
    site.agent(FLOOR).is_deaf = false;
    site.badge("desks", 1, "enter");
    assert_eq!((site.strangers().len(), site.at_desks()), (2, 1));
}

#[test]
fn what_a_parent_should_never_send_silences_its_sources_and_keeps_their_visitors() {
    let part = |number: u64, more: bool, entries: usize| {
        let changes = (0..entries).map(|n| json!(["doors", {"Deaf": [format!("{number} {n}"), false]}]));
        json!({"format": 2, "number": number, "more": more, "changes": Vec::from_iter(changes)})
    };
    for broken in ["", "{", r#"{"format": 9, "number": 0, "more": false, "changes": []}"#] {
        let mut site = office(1);
        site.badge("door", "stranger", "enter");
        site.signal(3, broken);
        assert!(!site.is_alive(MEETING, "doors") && site.warns(FLOOR, "cannot be read"));
        assert_eq!(site.strangers().len(), 1);
    }
    let mut site = office(1);
    site.signal(3, part(0, true, 50_000));
    assert!(site.is_private());
    site.signal(3, part(1, true, 1));
    assert!(!site.is_private() && site.warns(FLOOR, "more than an agent takes"));
}

#[test]
fn a_sighting_in_a_place_that_an_agent_has_not_heard_of_yet_silences_the_source_there() {
    let mut site = office(1);
    let grown = office_text(1).replace("sensors = {", "sensors = { booth = 'hq/floor/meeting/booth',");
    let grown = grown.replace("[places]", "[places]\n'hq/floor/meeting/booth' = {}");
    site.apply(&grown, &[BUILDING, FLOOR]);
    site.badge("booth", "stranger", "enter");
    assert!(!site.is_private() && site.warns(MEETING, "source doors counts as silent"));
    site.apply(&grown, &[MEETING]);
    assert!(site.is_alive(MEETING, "doors") && site.strangers().len() == 1 && !site.warns(MEETING, "doors"));
}

#[test]
fn a_child_of_the_first_release_gets_all_that_fits_then_its_visitors_and_then_only_doubt() {
    let mut site = office(200);
    site.link(FLOOR, None);
    site.agent(FLOOR).is_deaf = true;
    site.link(FLOOR, Some(Revision::FIRST));
    let last = |site: &Site| {
        let bytes = site.agents[FLOOR].inbox.last().unwrap();
        (serde_json::from_slice::<Json>(bytes).unwrap(), bytes.len())
    };
    let (mut staff, mut size) = (1, 0);
    while last(&site).0["views"]["doors"]["alive"] == true {
        assert_eq!(last(&site).0["views"]["doors"]["people"].as_object().unwrap().len(), staff);
        assert!(!site.warns(BUILDING, FLOOR));
        size = last(&site).1;
        site.badge("desks", staff, "enter");
        staff += 1;
    }
    assert!(size > limits::SIGNAL - 150 && site.warns(BUILDING, "the release that hq/floor runs"));
    site.badge("door", "stranger", "enter");
    let people = last(&site).0["views"]["doors"]["people"].clone();
    assert!(
        matches!(Vec::from_iter(people.as_object().unwrap().values())[..], [it] if it["place"] == MEETING)
    );
    (0..150).for_each(|id| site.badge("desks", format!("stranger {id}"), "enter"));
    assert_ne!(last(&site).0["format"], 1, "a view that left a visitor out would clear them");
    (0..150).for_each(|id| site.badge("desks", format!("stranger {id}"), "leave"));
    (1..staff).for_each(|id| site.badge("desks", id, "leave"));
    assert!(last(&site).0["views"]["doors"]["alive"] == true && !site.warns(BUILDING, FLOOR));
}

#[test]
fn a_parent_of_the_first_release_is_believed_until_its_next_signal_might_not_fit() {
    let mut site = office(1);
    site.link(FLOOR, None);
    site.sense(
        FLOOR,
        Sensing::Link {
            outer: format!("tie:{FLOOR}"),
            member: BUILDING.into(),
            revision: Some(Revision::FIRST),
        },
    );
    let host =
        json!({"place": MEETING, "agent": MEETING, "time": site.now, "coarse": false, "visitor": false});
    let view = json!({"alive": true, "deaf": [], "people": {"staff-0": host}, "counts": {}});
    let whole = json!({"format": 1, "views": {"doors": view}}).to_string();
    for (size, is_believed) in [(15 << 10, true), ((15 << 10) + 1, false), (whole.len(), true)] {
        site.signal(2, format!("{whole:size$}"));
        site.wait(10);
        assert_eq!(
            (site.is_private(), site.warns(FLOOR, "cannot send so many")),
            (is_believed, !is_believed)
        );
    }
    site.ask(MEETING, |core| core.leave("staff-0"));
    site.signal(2, &whole);
    assert_eq!(site.find("staff-0"), None, "it hears of no clearance, and the room keeps to it");
}

#[test]
fn one_unknown_badge_too_many_is_still_a_visitor() {
    let mut site = office(1);
    (0..4999).for_each(|id| site.badge("desks", format!("stranger {id}"), "enter"));
    site.badge("door", "last", "enter");
    site.badge("door", "last", "leave");
    assert!(site.is_private() && !site.warns(BUILDING, "unknown badges"));
    site.badge("desks", "last", "enter");
    site.badge("door", "one more", "enter");
    site.badge("door", "one more", "leave");
    assert!(!site.is_private() && site.warns(BUILDING, "over 5000 unknown badges"));
    let crowd = site.strangers().remove(0);
    site.ask(MEETING, |core| core.leave(&crowd));
    assert!(site.is_private() && !site.warns(BUILDING, "unknown badges"));
}

#[test]
fn a_reader_whose_message_cannot_be_read_is_silent_until_its_next() {
    let mut site = office(1);
    let padded = |size: usize| format!("{{}}{}", " ".repeat(size - 2));
    for broken in [padded(Message::MAX_BYTES + 1), json!({"badge": "ffff"}).to_string(), "\u{0}".into()] {
        assert!(matches!(site.send("doors", "door", broken), Err(Refusal::Malformed(_))));
        assert!(
            !site.is_private() && site.is_alive(FLOOR, "doors") && site.warns(BUILDING, "nothing from door")
        );
        site.send("doors", "door", padded(Message::MAX_BYTES)).unwrap();
        assert!(site.is_private());
    }
    let payload = json!({"sensor": "desks", "id": "ffff"}).to_string().into();
    assert!(
        site.receive("doors", &Message { sender: Some("door".into()), payload, ..Message::default() })
            .is_err()
    );
    assert!(!site.is_private());
}

#[test]
fn a_source_whose_way_in_is_shut_is_silent_at_once_and_until_it_is_heard_again() {
    let mut site = office(1);
    for open in [false, true] {
        site.sense(BUILDING, Sensing::Intake { source: "doors".into(), open });
        assert!(!site.is_private());
    }
    site.send("doors", "door", "").unwrap();
    assert!(site.is_private());
}

#[test]
fn a_child_clears_nothing_outside_its_own_places() {
    let mut site = office(2);
    site.badge("desks", 1, "enter");
    let clearance = json!({"source": "doors", "subject": {"Person": "staff-1"}, "until": "2100-01-01T00:00:00Z", "at": site.now});
    let bytes = json!({"format": 2, "clearance": clearance}).to_string().into();
    site.sense(
        FLOOR,
        Sensing::Signal { outer: format!("tie:{MEETING}"), from: MEETING.into(), topic: 3, bytes },
    );
    assert_eq!(site.at_desks(), 1);
}
