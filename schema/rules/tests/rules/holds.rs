//! Holds: undone when their matches end, blind to their own changes, waiting and lingering.

use bifrost_bigraph::Edit;
use bifrost_rules::Doubt;
use jiff::SignedDuration;

use crate::site::{Site, linking, moving, node};

#[test]
fn its_own_property_does_not_end_it() {
    let mut site = Site::new(
        "hold mute = Room.(Person | any Mic{live = true} | ...) --> Room.(Person | any Mic{live = false} | ...);",
    );
    site.declare(&[moving("mic", "desk")]).unwrap();
    site.enter("ada", "room");
    site.enter("grace", "room");
    site.leave("ada");
    assert_eq!(site.get("mic", "live"), "false");
    site.declare(&[moving("desk", "lobby")]).unwrap();
    assert_eq!((site.get("mic", "live"), site.raised.len()), ("true".into(), 0));
}

#[test]
fn its_own_node_does_not_end_it_but_another_does() {
    let mut site = Site::new(
        "hold serve = Room.(Persons | !Service | ...) --> Room.(Service | ...) effect spawn_process(name = `transcribe`);",
    );
    site.enter("ada", "room");
    assert_eq!((site.all("Service"), site.wanted().len()), (vec!["london/room/transcribe".into()], 1));
    site.declare(&[Edit::Add(node("other", "Service", "room"))]).unwrap();
    assert_eq!((site.all("Service"), site.wanted().len()), (vec!["london/room/other".into()], 0));
}

#[test]
fn its_own_change_does_not_keep_it_going_either() {
    let mut site = Site::new("hold latch = Display{blank = true} --> Display{blank = not false};");
    site.set("display", "blank", true);
    assert!(site.engine.holds("latch"));
    site.set("display", "blank", false);
    assert_eq!(site.get("display", "blank"), "false");
}

#[test]
fn a_move_and_a_link_are_undone() {
    let mut site = Site::new(
        "hold lend = MeetingRoom.(d:Display | ...) || Room.(p:Person[net = x] | ...)
           --> MeetingRoom.(...) || Room.(p | d[net = x] | ...);",
    );
    site.declare(&[linking("display", "wall")]).unwrap();
    let before = site.engine.graph().to_file();
    site.observe(&[Site::sighting("ada", "lobby"), linking("ada", "adas")]);
    assert_eq!(site.all("Display"), ["london/lobby/display"]);
    assert_eq!(site.engine.graph().to_file().links[0].ports.len(), 2);
    site.leave("ada");
    assert_eq!((site.engine.graph().to_file(), site.stored.to_file()), (before.clone(), before));
}

#[test]
fn what_it_removes_comes_back_with_the_edits_made_meanwhile() {
    let mut site = Site::new(
        "hold away = Room.(any v:Person{authorized = false} | any Display | ...) --> Room.(any v | ...) effect expose_dns(name = `x`);",
    );
    site.declare(&[linking("display", "wall")]).unwrap();
    site.enter("visitor-1", "room");
    site.enter("visitor-2", "desk");
    site.set("display", "blank", true);
    site.leave("visitor-1");
    assert_eq!((site.has("display"), site.last.ended.len()), (false, 0));
    site.leave("visitor-2");
    assert_eq!((site.get("display", "blank"), site.raised.len()), ("true".into(), 0));
    assert_eq!(site.engine.graph().to_file(), site.stored.to_file());
}

#[test]
fn people_in_a_removed_place_are_never_hidden() {
    let mut site =
        Site::new("hold fold = Room.(Desk | Display{blank = true} | ...) --> Room.(Display | ...);");
    site.enter("ada", "desk");
    site.set("display", "blank", true);
    site.enter("visitor", "desk");
    assert_eq!(site.all("Person"), ["london/room/ada", "london/room/visitor"]);
    site.set("display", "blank", false);
    assert_eq!(site.all("Person"), ["london/room/desk/ada", "london/room/desk/visitor"]);
}

#[test]
fn what_it_writes_follows_what_it_reads() {
    let mut site = Site::new(
        "control Person { height: int; } control Desk { height: int = 70; }
         hold fit = d:Desk.(p:Person) --> d{height = p.height / 2};",
    );
    site.enter("ada", "desk");
    site.observe(&[Edit::set("ada", "height", 160)]);
    assert_eq!(site.get("desk", "height"), "80");
    site.enter("grace", "desk");
    assert_eq!(site.get("desk", "height"), "70", "the pattern lists exactly one child");
}

#[test]
fn the_higher_priority_shows_and_the_other_waits_beneath() {
    let mut site = Site::new(
        "hold busy = r:Room.(Persons) --> r{label = \"busy\"};
         hold guest = r:Room.(Persons{authorized = false}) --> r{label = \"guest\"} priority 1;",
    );
    site.enter("visitor", "room");
    site.enter("ada", "room");
    assert_eq!(site.get("room", "label"), "\"guest\"");
    site.leave("visitor");
    assert_eq!(site.get("room", "label"), "\"busy\"");
    site.leave("ada");
    assert_eq!(site.get("room", "label"), "\"1.01\"");
}

#[test]
fn an_effect_is_for_the_room_unless_at_says_otherwise_and_follows_a_person() {
    let mut site = Site::new(
        "hold a = Building.(Room.(Desk.(Person) | ...) | ...) effect expose_dns(name = `a`);
         hold b = Room.(d:Desk.(Person) | ...) effect expose_dns(name = `b`, at = d);
         hold c = Person effect expose_dns(name = `c`);",
    );
    let places = |site: &Site| {
        site.engine
            .wanted()
            .iter()
            .map(|effect| format!("{} {}", effect.action.subject(), effect.place))
            .collect::<Vec<_>>()
    };
    site.enter("ada", "desk");
    assert_eq!(places(&site), ["b desk", "c desk", "a room"]);
    site.enter("ada", "lobby");
    assert_eq!(places(&site), ["c lobby"]);
}

const PATIENT: &str = "hold share = MeetingRoom.(any Person{authorized = true} | !Person{authorized = false})
    wait 10s linger 1m effect open_aperture(outer = `av`);";

fn open() -> Site {
    let mut site = Site::new(PATIENT);
    site.enter("ada", "room");
    site.pass("10s");
    assert!(site.is_open());
    site
}

#[test]
fn it_waits_for_an_unbroken_match() {
    let mut site = Site::new(PATIENT);
    site.enter("ada", "room");
    site.pass("6s");
    site.explains("share", "waits 4s more");
    site.enter("ada", "lobby");
    site.enter("ada", "room");
    assert_eq!((site.pass("9s"), site.is_open()), (0, false));
    assert_eq!((site.pass("1h"), site.is_open()), (1, true));
}

#[test]
fn it_lingers_and_a_return_resumes_it_without_a_gap() {
    let mut site = open();
    site.leave("ada");
    site.pass("59s");
    site.explains("share", "lingers 1s more");
    site.enter("ada", "desk");
    assert_eq!((site.pass("1h"), site.is_open()), (0, true));
    site.leave("ada");
    assert_eq!((site.pass("1m"), site.is_open()), (1, false));
}

#[test]
fn it_never_lingers_past_a_broken_absence() {
    for ada_stays in [true, false] {
        let mut site = open();
        if !ada_stays {
            site.leave("ada");
        }
        let mut blinded = site.engine.clone();
        assert_eq!(
            blinded.observe(&[], &[(Doubt::Place("london".into()), true)], site.now).unwrap().ended.len(),
            1
        );
        site.enter("visitor", "desk");
        assert_eq!((site.is_open(), site.engine.next_deadline()), (false, None));
    }
}

#[test]
fn a_linger_is_no_longer_for_the_clock_being_set_back() {
    let mut site = open();
    site.leave("ada");
    site.now -= SignedDuration::from_hours(5);
    site.call(bifrost_rules::Engine::advance);
    site.pass("1m");
    assert!(!site.is_open());
}

#[test]
fn a_failed_effect_raises_one_alarm_and_is_still_wanted() {
    let mut site = open();
    let effect = site.engine.wanted().remove(0);
    for _ in 0..2 {
        site.call(|engine, now| engine.effect_failed(&effect, "no TUN device", now));
    }
    assert_eq!((site.is_open(), site.raised.len(), site.alarms().len()), (true, 1, 1));
    site.explains("share", "failed: no TUN device");
    site.engine.effect_recovered(&effect);
    assert_eq!(site.alarms(), [""; 0]);
}

#[test]
fn the_fingerprint_tells_states_apart_but_not_the_ways_to_them() {
    let story = |people: [&str; 2], pause| {
        let mut site = Site::new(PATIENT);
        site.pass(pause);
        people.iter().for_each(|person| site.enter(person, "room"));
        site
    };
    let (first, mut second) = (story(["ada", "grace"], "0s"), story(["grace", "ada"], "1h"));
    assert_eq!(first.engine.fingerprint(), second.engine.fingerprint());
    second.pass("1s");
    assert_ne!(first.engine.fingerprint(), second.engine.fingerprint());
}
