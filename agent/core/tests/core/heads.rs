//! Head counts against the people on record.

use bifrost_core::report::Doubted;

use crate::agent::{Agent, SHARE, SITE};

fn room_with(people: &[&str]) -> Agent {
    let rules = format!("{SHARE} hold stranger = Room.( any Person{{authorized = false}} | ... );");
    let mut room = Agent::new(SITE, &rules, "hq/a");
    people.iter().for_each(|person| room.badge(person));
    room.count(people.len() as u32);
    assert!(room.is_open());
    room
}

#[test]
fn someone_who_left_unseen_does_not_cover_for_a_stranger() {
    let mut room = room_with(&["ada", "bob", "eve"]);
    room.count(2);
    room.wait(3);
    assert_eq!(room.in_doubt(Doubted::Person), ["ada", "bob", "eve"]);
    assert!(!room.is_open() && !room.holds("stranger"));

    room.count(3);
    assert!(room.holds("stranger"));
    room.badge("ada");
    assert!(room.holds("stranger") && !room.is_open(), "one badge says nothing of who the third head is");
    room.restart();
    assert!(room.holds("stranger"));
}

#[test]
fn once_the_missing_one_is_seen_to_leave_the_others_are_certain_again() {
    let mut room = room_with(&["ada", "bob"]);
    room.count(1);
    room.wait(3);
    room.badge_out("bob");
    assert!(room.is_open() && room.in_doubt(Doubted::Person).is_empty());
}

#[test]
fn a_count_that_flickers_changes_nothing() {
    let mut room = room_with(&["ada", "bob"]);
    room.count(0);
    room.wait(1);
    room.count(2);
    room.wait(3600);
    assert!(room.is_open() && !room.holds("stranger"));
}

#[test]
fn a_counter_that_lags_behind_the_door_makes_no_visitor() {
    let mut room = room_with(&["ada"]);
    room.badge("bob");
    room.wait(10);
    assert!(!room.is_open());
    room.count(2);
    assert!(room.is_open() && !room.holds("stranger"));
}

#[test]
fn a_lasting_zero_clears_the_record_unless_the_counter_is_silent() {
    let mut room = room_with(&["ada"]);
    room.count(0);
    room.wait(30);
    room.source("heads", false);
    room.wait(3600);
    assert_eq!(room.core.headcount(), 1);

    room.count(0);
    room.wait(59);
    assert_eq!(room.core.headcount(), 1);
    room.wait(1);
    assert_eq!(room.core.headcount(), 0);
    room.restart();
    assert_eq!(room.core.headcount(), 0);
}

#[test]
fn a_visitor_on_record_stays_certain_under_a_short_count() {
    let mut room = room_with(&["ada"]);
    room.badge("mallory");
    room.wait(45);
    assert!(room.holds("stranger"));
    assert_eq!(room.in_doubt(Doubted::Person), ["ada"]);
}
