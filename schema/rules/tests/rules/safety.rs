//! Invariants, loops and limits: what the engine refuses, and that it goes on afterwards.

use bifrost_bigraph::Edit;
use bifrost_rules::{AlarmKind, Rejected};

use crate::site::{Site, moving, node};

const DEAF: &str = "invariant deaf = never Room.(any Person{authorized = false} | any Mic{live = true});";
const SHARE: &str =
    "hold share = MeetingRoom.(Persons{authorized = true}) effect open_aperture(outer = `av`);";

fn stopped(site: &Site) -> Vec<String> {
    site.engine
        .alarms()
        .into_iter()
        .filter(|alarm| alarm.kind == AlarmKind::Stopped)
        .map(|alarm| alarm.rule)
        .collect()
}

#[test]
fn an_edit_that_would_add_a_breach_is_rejected_whole() {
    let mut site = Site::new(&format!("{DEAF} {SHARE}"));
    site.enter("visitor", "lobby");
    let before = site.engine.fingerprint();
    let rejected = site.declare(&[Site::sighting("ada", "room"), moving("mic", "lobby")]).unwrap_err();
    assert_eq!(rejected.to_string(), "this would break `deaf` at london/lobby (visitor, mic)");
    let malformed = site.declare(&[Site::sighting("ada", "room"), moving("nobody", "lobby")]);
    assert!(matches!(malformed, Err(Rejected::Edit(_))));
    assert_eq!((site.engine.fingerprint(), site.engine.next_deadline()), (before, None));
}

#[test]
fn an_intruder_is_always_recorded_and_a_standing_breach_blocks_no_other_edit() {
    let mut site = Site::new(DEAF);
    site.enter("visitor", "desk");
    site.set("display", "blank", true);
    assert_eq!(site.alarms(), ["`deaf` is broken at london/room (visitor, mic)"]);
    site.explains("deaf", "deaf is broken");
    site.set("mic", "live", false);
    assert_eq!((site.alarms().len(), site.raised.len(), site.engine.holds("deaf")), (0, 1, true));
}

#[test]
fn a_rewrite_that_would_add_a_breach_is_refused_but_the_sighting_and_other_rules_stand() {
    let mut site = Site::new(&format!(
        "{DEAF} react fit = r:Room.(Person | ...) --> r{{label = \"wired\"}}.(Person | Mic | ...);
         hold seen = Room.(Persons) effect expose_dns(name = `seen`);"
    ));
    site.enter("visitor", "lobby");
    assert_eq!(
        (site.all("Mic").len(), site.get("lobby", "label"), site.wanted().len()),
        (1, "none".into(), 1)
    );
    assert_eq!(site.alarms(), ["`fit` at london/lobby (visitor) was refused, as it would break `deaf`"]);
}

#[test]
fn a_withdrawal_is_never_refused() {
    let mut site = Site::new(&format!(
        "{DEAF} hold mute = Room.(Persons{{authorized = true}} | Mic) --> Room.(Mic{{live = false}} | ...);"
    ));
    site.enter("ada", "room");
    site.enter("visitor", "room");
    site.leave("ada");
    assert_eq!((site.get("mic", "live"), site.raised[0].kind), ("true".into(), AlarmKind::Breach));
}

#[test]
fn an_invariant_over_effects_keeps_an_aperture_from_opening_and_reports_one_left_open() {
    let mut site = Site::new(&format!(
        "{SHARE} invariant private = never Room.(any Person{{authorized = false}}) while open_aperture(outer = `av`);"
    ));
    site.enter("visitor", "desk");
    site.enter("ada", "room");
    site.enter("grace", "lobby");
    assert_eq!((site.is_open(), site.raised.len()), (false, 1));
    site.explains("share", "was refused, as it would break `private`");
    site.enter("visitor", "lobby");
    assert_eq!((site.is_open(), site.alarms().len()), (true, 0));
    site.enter("visitor", "room");
    assert_eq!(site.alarms(), ["`private` is broken at london/room (visitor)"]);
}

#[test]
fn what_fell_due_before_a_rejected_edit_is_not_lost() {
    let mut site =
        Site::new("hold brief = Mic if now < 2026-01-05T09:00 effect open_aperture(outer = `av`);");
    site.now += jiff::SignedDuration::from_hours(2);
    assert!(site.declare(&[moving("nobody", "room")]).is_err());
    assert_eq!((site.pass("0s"), site.is_open()), (1, false));
}

const FLICKER: &str = "
    react on = Room.(any Person{authorized = false} | Display{blank = false} | ...) --> Room.(any Person | Display{blank = true} | ...);
    react off = Room.(any Person{authorized = false} | Display{blank = true} | ...) --> Room.(any Person | Display{blank = false} | ...);";

#[test]
fn rules_that_loop_are_stopped_and_named_and_only_apertures_that_depend_on_them_shut() {
    let mut site = Site::new(&format!(
        "{FLICKER} {SHARE} hold show = Display{{blank = false}} effect open_aperture(outer = `intra_av`);"
    ));
    site.enter("ada", "room");
    assert_eq!(site.wanted().len(), 2);
    site.enter("visitor", "room");
    assert_eq!(stopped(&site), ["off", "on"]);
    assert_eq!(
        (site.wanted(), site.last.changes.len()),
        (vec!["open_aperture(outer = `av`) at room".into()], 1)
    );
    site.explains("on", "`on` and `off` would set each other off without end");
    site.explains("show", "is shut, as a rule that it depends on is stopped");

    site.pass("2m");
    site.enter("grace", "lobby");
    assert_eq!((stopped(&site).len(), site.raised.len()), (2, 2), "still looping, and no new alarm");
    site.leave("visitor");
    site.pass("2m");
    site.leave("grace");
    assert_eq!((stopped(&site).len(), site.wanted().len()), (0, 2));
}

#[test]
fn rules_that_grow_the_graph_or_undo_each_other_are_stopped_without_a_trace() {
    let loops = [
        "react a = Desk --> Desk.(Desk | ...);",
        "react a = Mic --> Mic | Mic | Mic;",
        "hold a = Mic --> Mic | Mic;",
        "hold a = Display{blank = false} | Mic --> Display | Mic{live = false};
         hold b = Display | Mic{live = false} --> Display{blank = true} | Mic;",
    ];
    for rules in loops {
        let site = Site::new(rules);
        assert_eq!((stopped(&site)[0].as_str(), site.last.changes.len()), ("a", 0), "{rules}");
    }
}

#[test]
fn a_chain_that_ends_is_no_loop() {
    let site = Site::new(
        "control Desk { turns: int = 0; }
         react odd = d:Desk{turns < 40} if d.turns % 2 = 0 --> d{turns = d.turns + 1};
         react even = d:Desk if d.turns % 2 = 1 --> d{turns = d.turns + 1};",
    );
    assert_eq!((site.get("desk", "turns"), site.raised.len()), ("40".into(), 0));
}

#[test]
fn a_rule_that_takes_too_much_work_is_stopped_and_without_an_invariant_all_apertures_shut() {
    let mut site = Site::new(&format!(
        "{SHARE} invariant vast = never a:Sensor | b:Sensor | c:Sensor | d:Sensor | e:Sensor if a.level > e.level;"
    ));
    site.enter("ada", "room");
    let sensors: Vec<_> =
        (0..40).map(|number| Edit::Add(node(&format!("s{number}"), "Sensor", "lobby"))).collect();
    site.observe(&sensors);
    site.explains("vast", "steps for one event");
    assert_eq!((stopped(&site), site.is_open(), site.has("s39")), (vec!["vast".into()], false, true));
}

#[test]
fn a_rule_with_too_many_matches_is_stopped() {
    let sensors: Vec<_> = (0..400).map(|number| node(&format!("s{number}"), "Sensor", "")).collect();
    Site::with("hold pairs = a:Sensor || b:Sensor;", &sensors).explains("pairs", "more than 108000 matches");
}

#[test]
fn the_last_of_the_most_rules_works_like_the_first() {
    let rule = |n| format!("hold r{n} = Room.(any Sensor{{level = {n}}}) effect expose_dns(name = `n{n}`);");
    let mut site = Site::new(&(0..1000).map(rule).collect::<String>());
    site.observe(&[Edit::Add(node("sensor", "Sensor", "desk"))]);
    for level in [0, 63, 64, 999, 254] {
        site.observe(&[Edit::set("sensor", "level", level)]);
        assert_eq!(site.wanted(), [format!("expose_dns(name = `n{level}`) at room")]);
    }
}
