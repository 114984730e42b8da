//! A new topology is a difference.

use bifrost_core::{Key, Output, Records};

use crate::agent::{Agent, SHARE, SITE, slice};

fn with_a_newcomer() -> String {
    format!("{SITE}newcomer = {{ authorized = true }}")
}

fn resources_changed(room: &Agent) -> Vec<String> {
    let changed = room.log.iter().filter_map(|output| match output {
        Output::Want(resource) => Some(format!("+{:?}", resource.key())),
        Output::Drop(key) => Some(format!("-{key:?}")),
        _ => None,
    });
    changed.collect()
}

#[test]
fn only_what_the_topology_changes_is_given_out() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.enter("ada");
    room.log.clear();
    room.apply(&with_a_newcomer(), SHARE);
    assert!(room.is_open() && resources_changed(&room).is_empty(), "{:?}", room.log);
    room.apply(&SITE.replace("devices.mic = { control = \"Mic\" }", ""), SHARE);
    assert_eq!(resources_changed(&room), [r#"-Name("mic.a.hq.t.internal")"#]);
}

#[test]
fn wait_and_linger_go_on_where_they_were() {
    let rules =
        "hold share = Room.( any Person | ... ) wait 10s linger 1m effect open_aperture(outer = `av`);";
    let mut room = Agent::new(SITE, rules, "hq/a");
    room.enter("ada");
    room.wait(6);
    room.apply(&with_a_newcomer(), rules);
    assert!(!room.is_open());
    room.wait(4);
    assert!(room.is_open());

    room.log.clear();
    room.apply(SITE, rules);
    room.ask(|core| core.leave("ada"));
    room.wait(30);
    room.apply(&with_a_newcomer(), rules);
    room.wait(29);
    assert!(resources_changed(&room).is_empty());
    room.wait(1);
    assert!(!room.is_open());
}

#[test]
fn what_a_react_did_to_a_person_lasts_until_they_leave() {
    let rules = format!(
        "{SHARE} control Display {{ tampered: bool = false; }} control Tag {{}}
        react bar = Room.( any p:Person{{authorized = true}} | any d:Display{{tampered = true}} | ... )
          --> Room.( any p{{authorized = false}}.( Tag | ... ) | any d{{tampered = false}} | ... );
        hold tagged = Person.( any Tag | ... );"
    )
    .replace("Person{authorized = true} | any d", "Person{authorized = true}.( ... ) | any d");
    let mut room = Agent::new(SITE, &rules, "hq/a");
    room.badge("ada");
    room.set("display", "tampered", "true");
    for step in [
        (|_, _| ()) as fn(&mut Agent, &str),
        |room, rules| room.apply(&with_a_newcomer(), rules),
        |room, _| room.restart(),
    ] {
        step(&mut room, &rules);
        room.badge("ada");
        assert!(!room.is_open() && room.holds("tagged"));
    }
    room.badge_out("ada");
    room.restart();
    room.badge("ada");
    assert!(room.is_open() && !room.holds("tagged"));
}

#[test]
fn a_visitor_shuts_the_aperture_before_anything_else_is_done() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.enter("ada");
    room.log.clear();
    room.enter("mallory");
    assert!(
        matches!(&room.log[..], [Output::Drop(Key::Aperture(_)), .., Output::Store(_)]),
        "{:?}",
        room.log
    );
}

#[test]
fn records_that_make_no_sense_are_refused() {
    let records = Records::from([("person/ada".to_owned(), b"[]".to_vec())]);
    let start = bifrost_core::Start {
        sensors: None,
        slice: slice(SITE, SHARE, "hq/a"),
        records: &records,
        clock_trusted: true,
        fingerprint: String::new(),
    };
    let refusal = bifrost_core::Core::start(start, jiff::Timestamp::UNIX_EPOCH).err();
    assert!(matches!(refusal, Some(bifrost_core::Unstarted::Damaged { .. })));
}
