//! Guards: arithmetic, lists, geometry, and time as an input.

use bifrost_bigraph::{Edit, Value};
use jiff::Timestamp;

use crate::site::{Site, linking, moving, node};

const GUEST: &str = "control Person { until: time; age: int; teams: list; } control Room { team: text; seats: int = 2; dusk: duration; }";

fn guarded(guard: &str) -> Site {
    let mut site = Site::new(&format!(
        "{GUEST} hold g = r:Room.(p:Person | ...) if {guard} effect open_aperture(outer = `av`);"
    ));
    let teams = Value::from(vec!["red".into(), "blue".into()]);
    site.observe(&[Edit::Add(
        node("ada", "Person", "room")
            .with("age", 36)
            .with("teams", teams)
            .with("until", "2026-01-05T10:00:00Z"),
    )]);
    site
}

/// Each instant at which the guard's answer changes, until the end of that much time.
fn changes(site: &mut Site, time: &str) -> Vec<String> {
    let end = site.now + time.parse::<jiff::SignedDuration>().unwrap();
    let mut changes = Vec::new();
    while let Some(deadline) = site.engine.next_deadline().filter(|deadline| *deadline <= end) {
        site.now = deadline;
        site.call(bifrost_rules::Engine::advance);
        changes.extend((site.last.started.len() + site.last.ended.len() > 0).then(|| deadline.to_string()));
    }
    changes
}

#[test]
fn guards_compute() {
    let truths = [
        "p.age + 2 * 3 = 42",
        "(p.age - 1) / 2 = 17 and p.age % 5 = 1",
        "p.age / 8.0 = 4.5",
        "-p.age < 0 and abs(30 - p.age) = 6 and min(p.age, 3) = 3 and max(p.age, 3) = 36",
        "\"red\" in p.teams and p.teams contains \"blue\" and \"green\" not in p.teams",
        "len(p.teams + [\"x\"]) = 3 and p.teams - [\"red\"] = [\"blue\"]",
        "p.name in [\"Ada\", \"Grace\"] and p.id + \"!\" = \"ada!\"",
        "r.team = none and p.age != none and r.team != \"red\"",
        "r.team > \"a\" or not p.authorized",
        "p.until - now = 2h and now + 1h30m < p.until and date = 2026-01-05 and weekday = mon",
    ];
    for truth in truths {
        assert!(guarded(truth).is_open(), "{truth}");
        assert!(!guarded(&format!("not ({truth})")).is_open(), "not {truth}");
    }
    for unknown in ["r.team > \"a\"", "p.age / (r.seats - 2) > 0", "p.age * 9223372036854775807 > 0"] {
        assert!(!guarded(unknown).is_open() && !guarded(&format!("not {unknown}")).is_open(), "{unknown}");
    }
}

#[test]
fn a_grant_expires_on_time_with_one_waking_and_across_a_restart() {
    let mut site = guarded("now < p.until");
    site.pass("1h");
    let graph = site.engine.graph();
    site.restart(vec![Edit::Add(graph.spec(graph.find("ada").unwrap()))]);
    assert_eq!(site.engine.next_deadline(), Some("2026-01-05T10:00:00Z".parse().unwrap()));
    assert_eq!((site.is_open(), site.pass("100h"), site.is_open()), (true, 1, false));
    site.explains("g", "`now < p.until` is false: 2026-01-09T13:00:00Z < 2026-01-05T10:00:00Z");
    site.observe(&[Edit::set("ada", "until", Timestamp::MAX)]);
    assert!(site.is_open());
}

#[test]
fn office_hours_follow_the_sites_zone_into_summer_time() {
    let mut site =
        guarded("time >= 09:00 and time < 17:30 and weekday not in [sat, sun] and date >= 2026-03-27");
    let expected =
        ["2026-03-27T09:00:00Z", "2026-03-27T17:30:00Z", "2026-03-30T08:00:00Z", "2026-03-30T16:30:00Z"];
    assert_eq!(changes(&mut site, "2030h"), expected);
}

#[test]
fn a_window_opens_once_a_day_also_when_the_clocks_skip_or_repeat_it() {
    let mut site = guarded("time >= 01:15 and time < 01:45 and date in [2026-03-29, 2026-10-25]");
    let spring = ["2026-03-29T01:00:15Z", "2026-03-29T01:00:45Z"];
    let autumn = ["2026-10-25T00:15:00Z", "2026-10-25T00:45:00Z"];
    assert_eq!(changes(&mut site, "8000h"), [&spring[..], &autumn].concat());

    let mut site = guarded("time between 01:30 and 03:00 and date in [2026-03-29, 2026-10-25]");
    let expected =
        ["2026-03-29T01:00:30Z", "2026-03-29T02:00:00Z", "2026-10-25T00:30:00Z", "2026-10-25T03:00:00Z"];
    assert_eq!(changes(&mut site, "8000h"), expected);
}

#[test]
fn a_react_for_one_instant_fires_every_day_of_a_year_though_the_agent_wakes_late() {
    let mut site = Site::new(
        "control Room { days: int = 0; } react daily = r:MeetingRoom if time = 01:30 --> r{days = r.days + 1};",
    );
    let end = site.now + jiff::SignedDuration::from_hours(365 * 24);
    while let Some(deadline) = site.engine.next_deadline().filter(|deadline| *deadline <= end) {
        site.now = deadline + jiff::SignedDuration::from_millis(3);
        site.call(bifrost_rules::Engine::advance);
    }
    assert_eq!(site.get("room", "days"), "365");
}

#[test]
fn a_window_may_run_over_midnight() {
    let night = ["2026-01-05T22:00:00Z", "2026-01-06T06:00:00Z"];
    assert_eq!(changes(&mut guarded("time between 22:00 and 06:00"), "24h"), night);
    let mut site = guarded("time between r.dusk and 06:00 and p.age > 0");
    site.set("room", "dusk", "22h");
    assert_eq!(changes(&mut site, "24h"), night);
}

#[test]
fn a_name_matches_text_as_it_was_written_and_effects_can_use_it() {
    let mut site = Site::with(
        "control Person { office: text; rooms: list; }
         hold own = r:Room.( p:Person | ... ) if p.office = r.name and r.name in p.rooms and p.rooms contains r.name
           effect http_call(name = `profile`, who = p.written_name + \" in \" + r.written_name);",
        &[node("a", "Room", "").named("Room 1.01"), node("b", "Room", "").named("Zürich")],
    );
    let rooms = Value::from(vec!["Room 1.01".into(), "Zürich".into()]);
    site.observe(&[Edit::Add(
        node("zoe", "Person", "a").named("Zoë").with("office", "Room 1.01").with("rooms", rooms),
    )]);
    assert_eq!(site.wanted(), [r#"http_call(name = `profile`, who = "Zoë in Room 1.01") at a"#]);
    site.observe(&[moving("zoe", "b")]);
    assert_eq!(site.wanted(), [""; 0]);
    site.observe(&[Edit::set("zoe", "office", "Zürich")]);
    assert_eq!(site.wanted(), [r#"http_call(name = `profile`, who = "Zoë in Zürich") at b"#]);
}

#[test]
fn no_grant_holds_by_a_clock_that_is_not_trusted() {
    let mut site = guarded("not now > p.until");
    site.call(|engine, now| engine.set_clock_trusted(false, now));
    assert_eq!((site.is_open(), site.engine.next_deadline()), (false, None));
    site.explains("g", "the clock is not trusted");
    site.call(|engine, now| engine.set_clock_trusted(true, now));
    assert!(site.is_open());
}

#[test]
fn a_count_or_an_absence_may_depend_on_time_bindings_and_links() {
    let mut site = Site::new(&format!(
        "{GUEST} hold calm = MeetingRoom.(!Person{{until <= now}}) effect expose_dns(name = `calm`);
         hold full = r:MeetingRoom.(Persons{{n >= r.seats}}) effect expose_dns(name = `full`);
         hold solo = Room.(Display[net = x] | !Mic[net = x] | ...) effect expose_dns(name = `solo`);"
    ));
    let names = |site: &Site| {
        site.engine.wanted().iter().map(|effect| effect.action.subject().to_owned()).collect::<Vec<_>>()
    };
    site.observe(&[Site::sighting("ada", "desk"), Edit::set("ada", "until", "2026-01-05T09:00:00Z")]);
    site.declare(&[linking("display", "a"), linking("mic", "b")]).unwrap();
    assert_eq!(names(&site), ["calm", "solo"]);
    site.pass("1h");
    site.declare(&[Edit::set("room", "seats", 1), linking("mic", "a")]).unwrap();
    assert_eq!(names(&site), ["full"]);
}

#[test]
fn distance_and_within_follow_geometry_and_its_inherited_frame() {
    let mut site = Site::new(
        "hold near = p:Person || d:Display if distance(p, d) < 3 --> p || d{blank = true};
         hold inside = r:MeetingRoom || p:Person if within(p, r) --> r{label = \"seen\"} || p;",
    );
    site.set("london", "crs", "metres:site");
    site.set("display", "geom", "POINT(0 0)");
    site.set("room", "geom", "POLYGON((0 0, 4 0, 4 4, 0 4, 0 0))");
    site.enter("ada", "lobby");
    let seen =
        |site: &Site| (site.get("display", "blank") == "true", site.get("room", "label") == "\"seen\"");
    for (point, expected) in
        [("POINT(9 9)", (false, false)), ("POINT(3 3)", (false, true)), ("POINT(1 2)", (true, true))]
    {
        site.observe(&[Edit::set("ada", "geom", point)]);
        assert_eq!(seen(&site), expected, "{point}");
    }
    site.set("lobby", "crs", "metres:elsewhere");
    assert_eq!(seen(&site), (false, false));
    site.observe(&[moving("ada", "london")]);
    assert_eq!(seen(&site), (true, true));
}

/// A mic at the origin that faces east, with no display or desk in sight.
fn facing_east(rules: &str) -> Site {
    let mut site = Site::new(rules);
    site.set("london", "crs", "metres:site");
    site.set("london", "level", 0);
    site.set("mic", "geom", "POINT(0 0)");
    site.set("mic", "heading", 90);
    site
}

#[test]
fn rays_cones_and_frustums_look_from_the_first_node_with_the_numbers_in_order() {
    for (guard, expected) in [
        ("points_at(m, d)", [true, false, true, false]),
        ("in_cone(m, d, 90, 6)", [true, true, false, false]),
        ("in_frustum(m, d, 90, 10, 6)", [true, true, false, false]),
        ("in_frustum(m, d, 10, 90, 60)", [true, false, true, false]),
    ] {
        let mut site =
            facing_east(&format!("hold h = m:Mic || d:Display if {guard} --> m || d{{blank = true}};"));
        let seen = ["POINT(4 0)", "POINT(4 2)", "POINT(20 0)", "POINT(-4 0)"].map(|point| {
            site.set("display", "geom", point);
            site.get("display", "blank") == "true"
        });
        assert_eq!(seen, expected, "{guard}");
    }
}

#[test]
fn a_rule_can_tell_what_a_ray_hits_first() {
    let mut site = facing_east(
        "control Display { behind: bool = false; }
         hold hide = m:Mic || d:Display || w:Desk if distance_ahead(m, w) < distance_ahead(m, d) --> m || d{behind = true} || w;
         hold aim = m:Mic || d:Display{behind = false} if points_at(m, d) --> m || d{blank = true};",
    );
    site.set("display", "geom", "POINT(4 0)");
    for (desk, is_first) in
        [("LINESTRING(2 1, 2 3)", true), ("LINESTRING(2 -1, 2 1)", false), ("LINESTRING(0 1, 12 -1)", true)]
    {
        site.set("desk", "geom", desk);
        assert_eq!(site.get("display", "blank") == "true", is_first, "{desk}");
    }
}

#[test]
fn why_names_the_part_that_fails() {
    let reasons = [
        ("Corridor", "there is no Corridor"),
        ("MeetingRoom{label = \"2.02\"}", "london/room: `label = \"2.02\"` is false: it is \"1.01\""),
        ("MeetingRoom.(Light | ...)", "london/room: no Light"),
        ("MeetingRoom.(Mic{live = false} | ...)", "for mic, `live = false` is false"),
        ("MeetingRoom.(Mic | Mic | ...)", "1 of 2 Mics"),
        ("MeetingRoom.(Mic)", "it directly holds 3, and the pattern lists exactly 1"),
        ("Building.(Mic | ...)", "no Mic directly inside"),
        ("MeetingRoom.(Desk.(Person) | ...)", "in desk, no person"),
        ("MeetingRoom.(Devices{n < 2})", "2 Devices, where there may be at most 1"),
        ("MeetingRoom || Mic", "every part is there"),
    ];
    for (pattern, reason) in reasons {
        Site::new(&format!("hold h = {pattern};")).explains("h", reason);
    }
    let error = Site::new("hold share = Room;").engine.why("shar").unwrap_err().to_string();
    assert_eq!(error, "there is no rule `shar`; did you mean `share`?");
}
