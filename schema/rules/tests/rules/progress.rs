//! What an engine hands on to the next one, and what it says of its effects when there can be no next one.

use bifrost_bigraph::Edit;

use crate::site::Site;

/// It comes first in the file and declares a key, so rules and keys are numbered anew.
const UNRELATED: &str = "control Desk { extra: int = 0; } hold other = Desk{extra = 1};";

fn ada() -> Vec<Edit> {
    vec![Site::sighting("ada", "room")]
}

#[test]
fn a_wait_goes_on_under_a_new_program_unless_its_own_rule_changed() {
    let rule = "hold share = Room.( Person | ... ) wait 1 min effect open_aperture(outer = `av`);";
    let mut site = Site::new(rule);
    site.enter("ada", "room");
    site.pass("40s");
    site.reload(&format!("{UNRELATED} {rule}"), ada());
    site.pass("19s");
    assert!(!site.is_open());
    site.pass("1s");
    assert!(site.is_open());
    site.reload(rule, ada());
    assert!(site.is_open(), "a wait that has passed stays passed");
    site.reload(&rule.replace("Person", "Person{authorized = true}"), ada());
    assert!(!site.is_open(), "a changed rule waits again");
    site.pass("1m");
    site.reload(&rule.replace("Person", "Person{authorized = true}"), Vec::new());
    site.enter("ada", "room");
    assert!(!site.is_open(), "so does a match that ended");
}

#[test]
fn a_linger_keeps_its_end_its_effects_and_its_rewrite() {
    let rule = "hold quiet = Room.( p:Person | m:Mic | Display | !Person{authorized = false} | ... )
        --> Room.( p | m{live = false} | Light{on = true} | ... ) linger 1h 30m
        effect http_call(name = `profile`, who = p.name);";
    let mut site = Site::new(rule);
    let before = site.engine.graph().to_file();
    site.enter("ada", "room");
    site.leave("ada");
    site.pass("1h");
    let lingering = (site.engine.graph().to_file(), site.wanted());
    assert_eq!(
        (site.get("mic", "live").as_str(), site.has("display"), lingering.1.len()),
        ("false", false, 1)
    );
    site.reload(&format!("{UNRELATED} {rule}"), Vec::new());
    site.pass("29m");
    assert_eq!((site.engine.graph().to_file(), site.wanted()), lingering);

    let mut broken = Site::new(rule);
    broken.enter("ada", "room");
    broken.leave("ada");
    broken.reload(rule, vec![Site::sighting("visitor", "room")]);
    assert_eq!(broken.wanted(), [""; 0], "a broken absence still ends it at once");

    site.pass("1m");
    assert_eq!((site.engine.graph().to_file(), site.wanted()), (before, Vec::new()));
}

#[test]
fn a_hold_that_wrote_the_time_keeps_it() {
    let rule = "control Room { since: time; } hold busy = r:Room.( Person | ... ) --> r{since = now};";
    let mut site = Site::new(rule);
    site.enter("ada", "room");
    let since = site.get("room", "since");
    site.pass("1h");
    site.reload(rule, ada());
    assert_eq!(site.get("room", "since"), since);
}

#[test]
fn what_a_react_did_to_a_person_is_reported_and_can_be_replayed() {
    let mut site = Site::new(
        "react bar = Room.( p:Person{authorized = true} | d:Display{blank = true} | ... )
           --> Room.( p{authorized = false} | d{blank = false} | ... );",
    );
    site.enter("ada", "room");
    site.set("ada", "authorized", true);
    assert_eq!(site.last.observed, [], "the caller's own edits are not reported");
    site.set("display", "blank", true);
    assert_eq!(site.last.observed, [Edit::set("ada", "authorized", false)]);
    site.restart([ada(), site.last.observed.clone()].concat());
    assert_eq!(site.get("ada", "authorized"), "false");
}

#[test]
fn an_effect_grants_if_it_opens_something_or_is_only_for_staff() {
    let mut site = Site::new(
        "hold a = MeetingRoom effect open_aperture(outer = `av`);
         hold b = Room.( Persons{authorized = true} ) effect call(name = `unlock`), effect call(name = `both`);
         hold c = Room.( any Person{authorized = false} ) effect call(name = `mute`), effect call(name = `both`);
         hold d = Room.( !Person ) effect call(name = `lock`);",
    );
    site.enter("ada", "room");
    site.enter("visitor", "room");
    let (grants, kept): (Vec<_>, Vec<_>) =
        site.engine.wanted().into_iter().partition(|it| site.engine.grants(it));
    assert_eq!(grants.iter().map(|it| it.action.subject()).collect::<Vec<_>>(), ["av", "unlock"]);
    assert_eq!(kept.iter().map(|it| it.action.subject()).collect::<Vec<_>>(), ["lock", "both", "mute"]);
}
