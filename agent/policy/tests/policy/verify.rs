//! The search proves sound policies, and finds planted bugs.

use bifrost_policy::{Bounds, Finding, Verification, verify};
use jiff::SignedDuration;

use crate::{Folder, LAB, MEETING, MEETING_RULES, OFFICE, SHARE, assert_says};

const PRIVATE: &str =
    "invariant private = never MeetingRoom.(any Person{authorized = false} | ...) while open_aperture;";
const UNLOCK: &str = "hold unlock = Room.(any Person{authorized = true} | Lock | ...)
    --> Room.(any Person | Lock{locked = false} | ...)";
const STEPS: [&str; 9] = ["enter", "leave", "wait", "cut", "heal", "silence", "resume", "restart", "clock"];
const MUTE: &str = "hold mute = Room.(any Person{authorized = false} | any m:Mic | ...)
    --> Room.(any Person | any m{live = false} | ...)";
const UNHEARD: &str =
    "invariant unheard = never Room.(any Person{authorized = false} | any Mic{live = true} | ...);";

fn check(site: &Folder, bounds: Bounds) -> Verification {
    verify(&site.topology(), &bounds).unwrap()
}

/// The steps of the story that was found, once it has failed as a test.
fn story(site: &Folder, bounds: Bounds) -> Vec<String> {
    let found = check(site, bounds).counterexample.expect("a story");
    assert_says(&site.run(&found.story).unwrap(), &[&found.alarm.message]);
    let lines = found.story.lines().map(str::trim);
    let steps = lines.filter(|line| STEPS.iter().any(|verb| line.starts_with(verb)) && *line != "wait 0s");
    let steps: Vec<_> = steps.map(String::from).collect();
    assert_eq!(steps.len(), found.steps);
    steps
}

#[test]
fn the_meeting_is_private_in_every_arrangement_that_its_rules_can_tell_apart() {
    let site = Folder::new(MEETING, &format!("{MEETING_RULES}{PRIVATE}"));
    let result = check(&site, Bounds::default());
    assert_eq!((result.finding, &result.never_held[..]), (Finding::Holds, &[][..]));
    assert_eq!(result.bounds.people, ["ada", "alan", "visitor"]);
    // In each room: none, one or two of the staff, with or without a visitor.
    let searches: Vec<_> =
        result.searches.iter().map(|it| (it.places.join(" "), it.states, it.exhaustive)).collect();
    assert_eq!(
        searches,
        ["london/floor-1/room-101", "paris/floor-2/room-204"].map(|room| (room.into(), 6, true))
    );
    assert_says(
        &result.unexplored.join("\n"),
        &["people: edsger, grace (no rule tells", "places: london, ", "readings"],
    );

    let places = vec!["room-101".into(), "room-204".into()];
    let people = ["ada", "alan", "visitor"].map(Into::into).into();
    let all = check(&site, Bounds { places, people, faults: 0, reduce: false, ..Bounds::default() });
    assert_eq!((all.finding, all.searches[0].states), (Finding::Holds, 3 * 3 * 3));
}

#[test]
fn a_forgotten_absence_lets_a_visitor_into_an_open_meeting() {
    let buggy = MEETING_RULES.replace("| !Person{authorized = false} ", "");
    assert_ne!(buggy, MEETING_RULES);
    let site = Folder::new(MEETING, &format!("{buggy}{PRIVATE}"));
    let room = "at london/floor-1/room-101";
    assert_eq!(
        story(&site, Bounds::default()),
        ["ada", "alan", "visitor"].map(|who| format!("enter {who} {room}"))
    );

    let found = check(&site, Bounds::default()).counterexample.unwrap();
    assert_eq!(Folder::new(MEETING, &format!("{MEETING_RULES}{PRIVATE}")).run(&found.story).unwrap(), "");
    assert_eq!(check(&site, Bounds { steps: Some(2), ..Bounds::default() }).finding, Finding::Holds);
}

#[test]
fn a_rule_that_overlooks_desks_is_found_out() {
    let rules = format!(
        "hold film = Room.(Person{{authorized = false}} | Camera | ...) --> Room.(Person | Camera{{live = true}} | ...);
        invariant filmed = never Room.(any Person{{authorized = false}} | Camera{{live = false}} | ...);
        {UNLOCK};"
    );
    assert_eq!(story(&Folder::new(LAB, &rules), Bounds::default()), ["enter visitor at lab/desk-1"]);
}

#[test]
fn a_bug_that_needs_time_to_pass_is_found() {
    let rules = format!(
        "{UNLOCK} wait 90s linger 1m; invariant guarded = never Room.(!Person | Lock{{locked = false}} | ...);"
    );
    let steps = story(&Folder::new(LAB, &rules), Bounds::default());
    assert_eq!(steps, [r#"enter "Zoë Li" at lab"#, "wait 1m 30s", r#"leave "Zoë Li""#]);
}

#[test]
fn a_bug_that_shows_only_at_the_weekend_is_one_wait_away() {
    let rules = format!(
        "{UNLOCK} if time >= 08:30 and time < 18:00;
        invariant weekends = never Lock{{locked = false}} if weekday in [sat, sun];"
    );
    let site = Folder::new(LAB, &rules);
    let bounds = Bounds { people: vec!["ada".into()], ..Bounds::default() };
    assert_eq!(
        story(&site, bounds.clone()),
        ["enter ada at lab", "wait 119h 30m  # until Sat 2026-01-10 08:30:00"]
    );
    assert_eq!(
        check(&site, Bounds { horizon: SignedDuration::from_hours(96), ..bounds }).finding,
        Finding::Holds
    );
}

#[test]
fn a_refused_rewrite_is_a_finding_unless_it_is_allowed() {
    let site = Folder::new(LAB, &format!("{UNLOCK}; invariant shut = never Lock{{locked = false}};"));
    assert_eq!(story(&site, Bounds::default()).len(), 1);
    assert_eq!(check(&site, Bounds { allow_refusals: true, ..Bounds::default() }).finding, Finding::Holds);
}

#[test]
fn a_search_that_proves_little_says_so() {
    let site = Folder::new(MEETING, MEETING_RULES);
    assert_eq!(check(&site, Bounds { states: 3, ..Bounds::default() }).finding, Finding::Undecided);
    let alone = check(&site, Bounds { people: vec!["ada".into(), "visitor".into()], ..Bounds::default() });
    assert_eq!(alone.never_held, ["share_displays"]);
}

/// One agent with these people and rooms.
fn building(people: &str, rooms: &[(&str, &str)], rules: &str) -> Folder {
    let room = |(name, more): &(&str, &str)| format!("[places.\"hq/{name}\"]\ncontrol = \"Room\"\n{more}\n");
    let head = "format = 1\ndomain = \"t.internal\"\nrules = [\"meeting.rules\"]";
    let rooms: String = rooms.iter().map(room).collect();
    Folder::new(
        &format!("{head}\n[people]\n{people}\n[places.hq]\ncontrol = \"Building\"\nagent = {{}}\n{rooms}"),
        rules,
    )
}

fn staff(count: usize, more: impl Fn(usize) -> String) -> String {
    (0..count).map(|n| format!("p{n:03} = {{ authorized = true, {} }}\n", more(n))).collect()
}

#[test]
fn a_room_stands_only_for_those_that_no_rule_tells_from_it() {
    let mic = |live| format!("devices.mic = {{ control = \"Mic\", props = {{ live = {live} }} }}");
    let (off, on) = (mic(false), mic(true));
    let rooms = [("a", &*off), ("b", &*off), ("c", &*off), ("d", &*off), ("e", &*on)];
    assert_eq!(story(&building("", &rooms, UNHEARD), Bounds::default()), ["enter visitor at hq/e"]);

    let rooms = ["a", "b", "c", "d", "e"].map(|name| (name, ""));
    let named = building("", &rooms, r#"invariant empty = never Room{name = "e"}.(any Person | ...);"#);
    assert_eq!(story(&named, Bounds::default()), ["enter visitor at hq/e"]);
    let rule = "invariant away = never r:Room.(any p:Person | ...) if p.office = r.name;";
    let offices = building(r#"ada = { office = "e" }"#, &rooms, rule);
    assert_eq!(story(&offices, Bounds::default()), ["enter ada at hq/e"]);
}

#[test]
fn as_many_like_rooms_are_tried_as_a_rule_looks_at() {
    let rooms = ["a", "b", "c", "d"].map(|name| (name, ""));
    let occupied = "Room.(any Person | ...)";
    let site =
        building("", &rooms, &format!("invariant few = never {occupied} || {occupied} || {occupied};"));
    assert_eq!(story(&site, Bounds::default()).len(), 3);
}

#[test]
fn the_cast_is_as_large_as_the_rules_can_count() {
    let (people, room) = (staff(9, |n| format!("email = \"{n}@t\"")), [("a", "props = { seats = 6 }")]);
    for (pattern, steps) in [
        ("Room.(Persons{n > 7, authorized = true} | ...)", 8),
        ("Room.(Persons{n >= 3, authorized = false} | ...)", 3),
        ("r:Room.(c:Persons | ...) if c.n > r.seats", 7),
        ("Room.(a:Persons{authorized = true} | v:Persons{authorized = false} | ...) if v.n > a.n + 2", 3),
    ] {
        let site = building(&people, &room, &format!("invariant full = never {pattern};"));
        assert_eq!(story(&site, Bounds::default()).len(), steps, "{pattern}");
    }
}

#[test]
fn the_one_contractor_among_three_hundred_is_in_the_cast() {
    let people = staff(300, |n| {
        format!("email = \"{n}@t\", role = \"{}\"", if n == 250 { "contractor" } else { "staff" })
    });
    let site = building(
        &people,
        &[("a", "")],
        r#"invariant staff = never Room.(any Person{role = "contractor"} | ...);"#,
    );
    assert_eq!(story(&site, Bounds::default()), ["enter p250 at hq/a"]);
}

#[test]
fn people_of_too_many_kinds_are_each_tried_and_prove_nothing() {
    let (people, room) = (staff(12, |n| format!("level = {n}")), [("a", "props = { level = 10 }")]);
    let site = |guard| {
        building(&people, &room, &format!("invariant low = never r:Room.(any p:Person | ...) if {guard};"))
    };
    assert_eq!(story(&site("p.level > r.level"), Bounds::default()), ["enter p011 at hq/a"]);
    let result = check(&site("p.level > r.level + 1"), Bounds::default());
    assert_eq!(result.finding, Finding::Undecided);
    assert_says(&result.unexplored[0], &["different kinds together"]);
}

#[test]
fn an_invariant_that_could_never_match_is_named_with_what_is_missing() {
    let rules = format!(
        r#"{MUTE}; {UNHEARD}
        invariant no_such_room = never MeetingRoom.(any Person | ...);
        invariant no_such_name = never Room{{name = "lab"}}.(any Person | ...);
        invariant apart = never Room.(Mic | Lock | Person | ...);
        invariant too_few = never Room.(Persons{{n > 2, authorized = true}} | ...);
        invariant no_opener = never Room.(any Person | Lock{{locked = false}} | ...);
        invariant no_effect = never Room.(any Person | ...) while open_aperture;"#
    );
    let rooms =
        [("a", r#"devices.mic = { control = "Mic" }"#), ("b", r#"devices.lock = { control = "Lock" }"#)];
    let result = check(&building(&staff(2, |_| "role = 1".into()), &rooms, &rules), Bounds::default());
    let named: Vec<_> =
        result.never_matched.iter().map(|it| format!("{}: {}", it.invariant, it.reason)).collect();
    assert_eq!(
        named,
        [
            "apart: no Room has such a Mic",
            "no_effect: no rule could want that `open_aperture`",
            "no_opener: there are no Locks{locked = false}",
            "no_such_name: there are no Rooms{name = \"lab\"}",
            "no_such_room: there are no MeetingRooms",
            "too_few: it needs 3 authorised people, and there are 2",
        ]
    );
}

#[test]
fn a_microphone_that_a_silent_door_leaves_on_is_found() {
    let site = Folder::new(OFFICE, &format!("{MUTE}; {UNHEARD}"));
    assert_eq!(story(&site, Bounds::default()), ["silence doors"]);
    assert_eq!(check(&site, Bounds { faults: 0, ..Bounds::default() }).finding, Finding::Holds);
    let mended = Folder::new(OFFICE, &format!("{MUTE} even in doubt; {UNHEARD}"));
    assert_eq!(check(&mended, Bounds::default()).finding, Finding::Holds);
}

#[test]
fn a_protection_that_needs_the_far_room_is_found_to_lapse_in_a_cut() {
    let rules = "hold off = Net{outer = `av`, complete = true} || m:Mic --> Net || m{live = false};
        invariant quiet = never Mic{live = true};";
    let site = Folder::new(&OFFICE.replace(r#"requires = ["doors"], "#, ""), rules);
    assert_eq!(story(&site, Bounds::default()), ["cut hq/a"]);
    assert_eq!(check(&site, Bounds { faults: 0, ..Bounds::default() }).finding, Finding::Holds);
}

#[test]
fn a_protection_that_needs_the_time_is_found_to_lapse_without_it() {
    let rules = "hold off = m:Mic if date > 2020-01-01 --> m{live = false}; invariant quiet = never Mic{live = true};";
    let site = building("", &[("a", r#"devices.mic = { control = "Mic" }"#)], rules);
    assert_eq!(story(&site, Bounds::default()), ["clock untrusted at hq"]);
}

#[test]
fn a_protection_that_only_lingers_is_found_to_end_at_a_restart() {
    let rules = "control Room { secret: bool = false; }
        react begin = r:Room{secret = false}.(Person | ...) --> r{secret = true};
        hold off = Room.(Person | m:Mic | ...) --> Room.(Person | m{live = false} | ...) linger 1h;
        invariant quiet = never Room{secret = true}.(Mic{live = true} | ...) if time < 09:30;";
    let site = building("", &[("a", r#"devices.mic = { control = "Mic" }"#)], rules);
    let bounds = Bounds { horizon: SignedDuration::from_mins(10), ..Bounds::default() };
    assert_eq!(story(&site, bounds.clone()), ["enter visitor at hq/a", "enter visitor at hq", "restart hq"]);
    assert_eq!(check(&site, Bounds { faults: 0, ..bounds }).finding, Finding::Holds);
}

#[test]
fn no_aperture_leads_to_a_room_with_a_visitor() {
    let never = "format 1\nnever a visitor is cast to\nexpect open av to Person{authorized = false}\n";
    let sound = check(&Folder::new(OFFICE, SHARE).with("cast.tests", never), Bounds::default());
    assert_eq!(
        (sound.finding, &sound.invariants[..]),
        (Finding::Holds, &["never a visitor is cast to".to_owned()][..])
    );
    let across = sound.searches.last().unwrap();
    assert_eq!(across.places, ["hq/a", "hq/b"]);
    assert_eq!(across.faults, ["cut hq/a", "cut hq/b", "silence doors", "restart hq/a", "restart hq/b"]);

    let site =
        Folder::new(OFFICE, &SHARE.replace("| !Person{authorized = false} ", "")).with("cast.tests", never);
    assert_eq!(story(&site, Bounds::default()).len(), 3);
}

#[test]
fn a_never_can_join_any_claims_about_two_rooms() {
    let never = r#"format 1
        never ada is in two rooms
          expect match hq/a Person{name = "ada"}
          expect match hq/b Person{name = "ada"}"#;
    let site = Folder::new(OFFICE, SHARE).with("twice.tests", never);
    assert_eq!(check(&site, Bounds { faults: 0, ..Bounds::default() }).finding, Finding::Holds);
    let steps = story(&site, Bounds::default());
    assert!(steps.len() == 3 && steps.iter().any(|step| step.starts_with("cut")), "{steps:?}");
}

#[test]
fn a_hundred_and_twenty_like_rooms_are_searched_as_one_and_an_odd_one_is_found() {
    let site = |odd: &str| {
        let mic = r#"agent = {}
            devices.mic = { control = "Mic" }"#;
        let names: Vec<_> = (0..120).map(|n| format!("room-{n}")).collect();
        let more = format!("{mic}\n{odd}");
        let rooms: Vec<_> =
            names.iter().map(|name| (name.as_str(), if name == "room-77" { &*more } else { mic })).collect();
        let mute = MUTE.replace("m:Mic", "m:Mic{muted_by_rule != false}");
        building("", &rooms, &format!("control Mic {{ muted_by_rule: bool; }} {mute}; {UNHEARD}"))
    };
    let result = check(&site(""), Bounds::default());
    assert_eq!((result.finding, result.searches.len()), (Finding::Holds, 1));
    let odd = site(r#"devices.spare = { control = "Mic", props = { muted_by_rule = false } }"#);
    assert_eq!(story(&odd, Bounds::default()), ["enter visitor at hq/room-77"]);
}

#[test]
fn a_building_is_searched_with_what_its_rooms_show_and_with_the_rules_that_change_that() {
    let room =
        "agent = { shows = [\"count(Person)\", \"Lock{locked}\"] }\ndevices.lock = { control = \"Lock\" }";
    let (people, rooms) = (staff(4, |_| "role = 1".into()), ["a", "b", "c", "d"].map(|name| (name, room)));
    let steps =
        |rules: &str| story(&building(&people, &rooms, rules), Bounds { faults: 0, ..Bounds::default() });
    assert_eq!(steps("invariant full = never Net{outer = `children`}.(Persons{n > 4} | ...);").len(), 5);
    let open = "any Lock{locked = false}";
    let airlock = format!(
        "{UNLOCK}; invariant airlock = never Net{{outer = `children`}}.({open} | {open} | {open} | ...);"
    );
    // The third room unlocks a moment before hand-over locks the first, so two people are enough.
    assert_eq!(steps(&airlock), ["enter p000 at hq/a", "enter p001 at hq/b", "enter p000 at hq/c"]);
}
