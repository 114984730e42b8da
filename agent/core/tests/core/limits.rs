//! Each limit of the core, from just below and just above.

use bifrost_core::Input;
use bifrost_sync::limits::{VIEW_BYTES, VIEW_ENTRIES};
use bifrost_topology::view::MAX_NODES;

use crate::agent::{Agent, SHARE, SITE};

#[test]
fn one_person_more_than_an_agent_holds_is_a_fault() {
    let mut room = Agent::new(SITE, "hold always = Room effect open_aperture(outer = `av`);", "hq/a");
    for n in 0..10_000 {
        room.badge(&format!("unknown-{n}"));
        room.log.clear();
    }
    assert!(room.is_open() && room.core.warnings().is_empty());
    room.badge("one-more");
    assert!(!room.is_open() && room.core.warnings()[0].problem.contains("10000 people"));
}

#[test]
fn a_count_too_large_to_take_in_is_in_doubt() {
    let mut hq = Agent::new(SITE, SHARE, "hq");
    hq.hear(&Agent::new(SITE, SHARE, "hq/b"), "tie:hq/b");
    let (outer, member) = (|| "tie:hq/a".to_owned(), || "hq/a".to_owned());
    hq.handle(Input::Peer { outer: outer(), member: member(), live: true });
    for (count, troubles) in [(MAX_NODES - 1, 0), (MAX_NODES, 1)] {
        let entries = [("count:Person".to_owned(), (count as u32).to_be_bytes().to_vec())].into();
        hq.handle(Input::View { outer: outer(), member: member(), entries });
        assert_eq!(
            (hq.core.warnings().len(), hq.core.who("").unwrap().cannot_say.len()),
            (troubles, troubles)
        );
    }
}

#[test]
fn a_shown_node_that_cannot_be_read_is_in_doubt() {
    let mut hq = Agent::new(SITE, SHARE, "hq");
    hq.hear(&Agent::new(SITE, SHARE, "hq/b"), "tie:hq/b");
    assert!(hq.core.who("b").unwrap().cannot_say.is_empty());
    let entries = [("node:person:x".to_owned(), b"nonsense".to_vec())].into();
    hq.handle(Input::View { outer: "tie:hq/b".into(), member: "hq/b".into(), entries });
    assert_eq!(hq.core.who("b").unwrap().cannot_say.len(), 1);
}

#[test]
fn past_the_claims_that_a_view_holds_the_newest_are_told_with_a_warning() {
    let people: String = (0..8193).map(|n| format!("p{n} = {{ authorized = true }}\n")).collect();
    let mut room = Agent::new(&format!("{SITE}{people}"), "", "hq/a");
    let mut pass_through = |n| {
        room.wait(1);
        room.badge(&format!("p{n}"));
        room.badge_out(&format!("p{n}"));
        room.log.clear();
        let view = room.core.shown("tie:hq/a").unwrap();
        let claims: usize =
            view.iter().filter(|(key, _)| key.starts_with("seen:")).map(|(_, it)| it.len() / 20).sum();
        assert!(view.len() <= VIEW_ENTRIES && claims * 20 < VIEW_BYTES);
        (claims, room.core.warnings().len())
    };
    assert_eq!((0..8192).map(&mut pass_through).fold((0, 0), |_, last| last), (8192, 0));
    assert_eq!(pass_through(8192), (8192, 1));
    // The one who was left out comes back, and another makes way.
    assert_eq!(pass_through(0), (8192, 1));
    let claims = room.core.shown("tie:hq/a").unwrap().iter().filter(|(key, _)| key.starts_with("seen:"));
    let micros = |claim: &[u8]| i64::from_be_bytes(claim[8..16].try_into().unwrap());
    let oldest = claims.flat_map(|(_, bytes)| bytes.chunks(20)).map(micros).min();
    assert_eq!(oldest, Some(room.now.as_microsecond() - 8191 * 1_000_000));
}

#[test]
fn one_service_more_than_an_agent_runs_raises_an_alarm() {
    let people: String = (0..=256).map(|n| format!("p{n} = {{ authorized = true }}\n")).collect();
    let topology = format!("{SITE}{people}[services.desk]\ncommand = [\"desk\"]");
    let rules =
        "hold seat = Room.( any p:Person | ... ) effect spawn_process(name = `desk`, person = p.name);";
    let mut room = Agent::new(&topology, rules, "hq/a");
    let mut seat = |n| {
        room.enter(&format!("p{n}"));
        let running =
            room.resources.keys().filter(|key| matches!(key, bifrost_core::Key::Service(_))).count();
        (running, room.core.engine().alarms().len())
    };
    assert_eq!((0..256).map(&mut seat).fold((0, 0), |_, last| last), (256, 0));
    assert_eq!(seat(256), (256, 1));
}

#[test]
fn past_the_limit_on_shared_keys_a_list_of_the_invited_still_narrows_the_aperture() {
    let mut room = Agent::new(SITE, SHARE, "hq/a");
    room.enter("ada");
    let mut share = |key: String| {
        room.handle(Input::Shared {
            outer: "av".into(),
            entries: [(key.clone(), b"\"bob\"".to_vec())].into(),
        });
        room.core.graph().prop(room.core.graph().find("net:av").unwrap(), &key).is_some()
    };
    assert!((0..1024).all(|n| share(format!("key{n}"))));
    assert!(!share("one_more".into()) && share("invited".into()));
    assert!(format!("{:?}", room.resources.values().next()).contains("clients: Some([])"));
}
