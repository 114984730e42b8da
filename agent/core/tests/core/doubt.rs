//! Doubt travels with counts, so nobody is given a false all-clear.

use bifrost_core::Input;
use bifrost_core::report::Doubted;

use crate::agent::{Agent, SHARE, SITE, requiring_doors};

const RULES: &str = "hold all_clear = Building || Net{outer = `children`}.( !Person | ... );
hold unsure = Building{doubt = true};
hold far_empty = Room || Net{outer = `av`}.( !Person | ... );";

fn building() -> [Agent; 3] {
    let [mut hq, mut a, b] = ["hq", "hq/a", "hq/b"].map(|place| Agent::new(&requiring_doors(), RULES, place));
    assert!(!hq.holds("all_clear") && hq.holds("unsure"), "no room has been heard yet");
    a.source("doors", true);
    hq.hear(&a, "tie:hq/a");
    hq.hear(&b, "tie:hq/b");
    assert!(hq.holds("all_clear") && !hq.holds("unsure"));
    [hq, a, b]
}

#[test]
fn a_blind_room_withholds_the_all_clear_from_its_parent_and_its_peer() {
    let [mut hq, mut a, mut b] = building();
    b.hear(&a, "av");
    assert!(b.holds("far_empty"));

    a.wait(5);
    a.source("doors", false);
    hq.hear(&a, "tie:hq/a");
    b.hear(&a, "av");
    assert!(!hq.holds("all_clear") && hq.holds("unsure") && !b.holds("far_empty"));
    assert_eq!(a.core.doubts()[0].to_string(), "hq/a, since 2026-01-05T09:00:05Z: source doors is silent");

    // Two peers must not keep each other in doubt.
    a.hear(&b, "av");
    a.source("doors", true);
    hq.hear(&a, "tie:hq/a");
    b.hear(&a, "av");
    assert!(hq.holds("all_clear") && b.holds("far_empty") && a.holds("far_empty"));
}

#[test]
fn a_room_that_is_cut_off_withholds_it_too() {
    let [mut hq, ..] = building();
    hq.handle(Input::Peer { outer: "tie:hq/b".into(), member: "hq/b".into(), live: false });
    assert!(!hq.holds("all_clear") && hq.holds("unsure"));
    assert_eq!(hq.in_doubt(Doubted::Place), ["hq", "hq/b"]);
}

#[test]
fn a_doubt_keeps_its_start_across_a_new_topology() {
    let mut room = Agent::new(&requiring_doors(), SHARE, "hq/a");
    let before = room.core.doubts();
    room.wait(60);
    room.apply(&format!("{}\nnew = {{}}", requiring_doors()), SHARE);
    assert_eq!((before.len(), room.core.doubts()), (1, before));
    room.apply(SITE, SHARE);
    assert_eq!(room.core.doubts(), []);
}

#[test]
fn someone_unaccounted_for_after_a_restart_makes_no_quorum_and_no_absence() {
    let rules = format!("{SHARE} hold empty = Room.( !Person | ... );");
    let mut room = Agent::new(SITE, &rules, "hq/a");
    room.badge("ada");
    room.restart();
    assert!(!room.is_open() && !room.holds("empty"));
    assert_eq!(room.in_doubt(Doubted::Person), ["ada"]);

    room.badge("bob");
    assert!(room.is_open(), "the rest of the room is certain");
    room.badge_out("bob");
    room.badge("ada");
    assert!(room.is_open() && room.core.doubts().is_empty());
}

#[test]
fn the_roll_call_has_all_that_is_shown_and_names_the_places_that_cannot_say() {
    let [mut hq, mut a, mut b] = building();
    hq.enter("eve");
    a.badge("ada");
    b.enter("mallory");
    a.source("doors", false);
    hq.hear(&a, "tie:hq/a");
    hq.hear(&b, "tie:hq/b");

    let roll = hq.core.who("").unwrap();
    let people = roll.people.iter().map(|it| (&*it.person, &*it.place, it.source.as_deref(), it.authorized));
    assert_eq!(
        Vec::from_iter(people),
        [("eve", "hq", Some("operator"), Some(true)), ("mallory", "hq/b", None, Some(false))]
    );
    assert_eq!(Vec::from_iter(roll.unnamed), [("hq/a".to_owned(), 1)]);
    assert_eq!(Vec::from_iter(roll.cannot_say.iter().map(|it| &*it.place)), ["hq/a"]);

    let roll = hq.core.who("b").unwrap();
    assert_eq!((roll.people.len(), roll.unnamed.len(), roll.cannot_say.len()), (1, 0, 0));
    let roll = a.core.who("").unwrap();
    assert!(!roll.people[0].certain && roll.cannot_say[0].cause == "source doors is silent");
    assert!(hq.core.who("nowhere").is_err());

    let private = Agent::new(&SITE.replace(r#", shows = ["count(Person)"] }"#, " }"), SHARE, "hq");
    assert!(private.core.who("hq/a").unwrap().cannot_say[0].cause.contains("`shows`"));
}

#[test]
fn a_room_that_shows_names_and_no_count_is_missed_too() {
    let site = SITE.replace(r#"["count(Person)", "Person{authorized}"]"#, r#"["Person{authorized}"]"#);
    let [mut hq, a, b] = ["hq", "hq/a", "hq/b"].map(|place| Agent::new(&site, RULES, place));
    hq.hear(&a, "tie:hq/a");
    assert!(hq.holds("unsure"));
    hq.hear(&b, "tie:hq/b");
    assert!(!hq.holds("unsure"));
}
