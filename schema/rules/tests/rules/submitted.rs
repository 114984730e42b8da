//! Rules that programs submit: kept in bounds, and swapped in while the site's go on.

use bifrost_bigraph::Edit;
use bifrost_rules::{Bounds, Refusal, Submission};
use bifrost_source::Source;

use crate::site::{Site, moving, node};

fn from_room(name: &str, rules: &str) -> Submission {
    let bounds =
        Bounds { place: "room".into(), write: true, effects: vec!["call".into()], outers: Vec::new() };
    Submission { source: Source::new(name, rules), bounds: bounds.into() }
}

fn submit(site: &mut Site, submissions: &[&Submission]) -> Result<(), Refusal> {
    let submissions: Vec<_> = submissions.iter().copied().cloned().collect();
    site.engine.resubmit(&submissions, site.now).map(|outcome| site.take(outcome))
}

#[test]
fn a_submitted_rule_matches_and_counts_only_inside_its_place() {
    let mut site = Site::new("");
    site.declare(&[Edit::Add(node("sign", "Display", "lobby"))]).unwrap();
    let rules = "hold dark = d:Display --> d{blank = true};
                 hold crowd = Persons{n >= 2} || m:Mic --> Persons || m{live = false};";
    submit(&mut site, &[&from_room("p", rules)]).unwrap();
    assert_eq!([site.get("display", "blank"), site.get("sign", "blank")], ["true", "false"]);

    site.enter("ada", "desk");
    site.enter("alan", "lobby");
    assert_eq!(site.get("mic", "live"), "true");
    site.enter("alan", "room");
    assert_eq!(site.get("mic", "live"), "false");

    site.declare(&[moving("sign", "desk"), moving("display", "lobby")]).unwrap();
    assert_eq!([site.get("display", "blank"), site.get("sign", "blank")], ["false", "true"]);
    site.declare(&[moving("desk", "lobby")]).unwrap();
    assert_eq!((site.get("sign", "blank"), site.get("mic", "live")), ("false".into(), "true".into()));
}

#[test]
fn the_sites_waits_lingers_and_invariants_go_on_through_a_submission() {
    let mut site = Site::new(
        "hold share = MeetingRoom.(any Person | ...) wait 10s linger 1m effect open_aperture(outer = `av`);
         invariant quiet = never Room.(any Mic{live = false} | ...) while open_aperture(outer = `av`);",
    );
    let (one, two) =
        (from_room("one", "hold a = Room effect call(name = `a`);"), from_room("two", "hold b = Mic;"));
    site.enter("ada", "room");
    site.pass("6s");
    submit(&mut site, &[&one]).unwrap();
    site.pass("4s");
    assert!(site.is_open());
    site.leave("ada");
    site.pass("30s");
    submit(&mut site, &[&one, &two]).unwrap();
    assert!(site.last.started.is_empty() && site.last.ended.is_empty());
    assert!(site.declare(&[Edit::set("mic", "live", false)]).is_err());

    submit(&mut site, &[&two]).unwrap();
    assert_eq!(site.wanted(), ["open_aperture(outer = `av`) at room"]);
    site.explains("two/b", "two/b holds");
    site.pass("30s");
    assert!(!site.is_open());
}

#[test]
fn a_rule_that_would_breach_is_refused_now_or_when_it_comes_to_match() {
    let mut site = Site::new("invariant lit = never Display{blank = true};");
    let now = from_room("p", "hold dark = d:Display --> d{blank = true} effect call(name = `x`);");
    assert!(
        matches!(submit(&mut site, &[&now]), Err(Refusal::Unsafe(alarm)) if alarm.message.contains("`lit`"))
    );
    assert_eq!(site.engine.program().rules().count(), 1);

    let later =
        "hold dark = Mic{live = false} | d:Display --> Mic | d{blank = true} effect call(name = `x`);";
    submit(&mut site, &[&from_room("p", later)]).unwrap();
    // The operator's edit stands, and it is the program's rule that gives way.
    site.set("mic", "live", false);
    assert!(site.wanted().is_empty() && site.last.acts.is_empty());
    assert_eq!(site.get("display", "blank"), "false");
    site.explains("p/dark", "would break `lit`");
}

#[test]
fn a_submitted_rule_neither_outranks_nor_stops_the_sites() {
    let mut site = Site::new(
        "hold mute = Room.(any Person | m:Mic | ...) --> Room.(any Person | m{live = false} | ...) priority -5;
         react dark = Person || d:Display{blank = false} --> Person || d{blank = true};",
    );
    let rules = "hold listen = m:Mic --> m{live = true} priority 1000000;
                 react light = d:Display{blank = true} --> d{blank = false};";
    submit(&mut site, &[&from_room("p", rules)]).unwrap();
    site.enter("visitor", "room");
    assert_eq!([site.get("mic", "live"), site.get("display", "blank")], ["false", "true"]);
    let stopped: Vec<_> = site.engine.alarms().into_iter().map(|alarm| alarm.rule).collect();
    assert_eq!(stopped, ["p/light"]);
}

#[test]
fn a_submitted_rule_cannot_carry_a_person_off_with_the_furniture() {
    let mut site = Site::new("");
    site.declare(&[Edit::Add(node("chair", "Chair", "room"))]).unwrap();
    submit(
        &mut site,
        &[&from_room("p", "react tidy = Room.(Chair | Mic{live = false} | ...) --> Room.(Mic | ...);")],
    )
    .unwrap();
    site.enter("visitor", "chair");
    site.set("mic", "live", false);
    assert!(site.has("visitor"));
    site.explains("p/tidy", "would move or remove a person");
}

#[test]
fn removing_a_react_ends_its_effects_and_a_restart_does_not_repeat_it() {
    let mut site = Site::new("");
    let rules = "react start = Room.(Mic | ...) --> Room.(Mic | Service | ...), effect call(name = `x`);";
    submit(&mut site, &[&from_room("p", rules)]).unwrap();
    let act = &site.last.acts[0];
    assert_eq!((act.rule.as_str(), act.edits.len(), act.effects.len()), ("p/start", 1, 1));
    site.restart(Vec::new());
    assert!(site.last.acts.is_empty());
    assert_eq!(site.wanted(), ["call(name = `x`) at room"]);
    submit(&mut site, &[]).unwrap();
    assert!(site.wanted().is_empty() && site.last.acts[0].undone);
    assert_eq!(site.all("Service").len(), 1);
}
