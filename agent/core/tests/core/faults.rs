//! A core that cannot go on withdraws what grants, and keeps what protects.

use bifrost_core::Input;
use bifrost_core::report::Warning;

use crate::agent::{Agent, SHARE, SITE, slice};

const RULES: &str = "
hold unlock = Room.( any Person{authorized = true} | ... ) effect call(name = `unlock`);
hold mute = Room.( any Person{authorized = false} | ... ) effect call(name = `mute`);
hold bolt = Room.( !Person{authorized = true} | ... ) effect call(name = `bolt`);
hold siren = Room{doubt = true} effect call(name = `siren`);";

fn fault(room: &mut Agent, problem: Option<&str>) {
    room.handle(Input::Degraded { part: "disk".into(), fault: problem.map(|it| Warning::new(it, "")) });
}

#[test]
fn a_fault_shuts_the_aperture_and_locks_the_door() {
    let mut room = Agent::new(SITE, &format!("{SHARE}{RULES}"), "hq/a");
    room.enter("ada");
    assert_eq!(room.effects(), ["av", "unlock"]);
    fault(&mut room, Some("it is worn out"));
    assert!(!room.is_open());
    assert_eq!(room.effects(), ["siren"]);
    assert_eq!(room.core.warnings()[0].problem, "every aperture is shut: it is worn out");
    fault(&mut room, None);
    assert_eq!(room.effects(), ["av", "unlock"]);
}

#[test]
fn a_muted_microphone_and_a_shut_bolt_outlast_a_topology_that_does_not_load() {
    let mut room = Agent::new(SITE, RULES, "hq/a");
    room.enter("mallory");
    assert_eq!(room.effects(), ["bolt", "mute"]);
    let mut broken = slice(SITE, RULES, "hq/a");
    broken.rules[0].text = "hold what".into();
    room.handle(Input::Slice(broken.into()));
    assert_eq!(room.effects(), ["bolt", "mute", "siren"]);

    room.apply(SITE, RULES);
    room.enter("ada");
    assert_eq!(room.effects(), ["mute", "unlock"]);
}

#[test]
fn an_aperture_that_needs_nobody_is_shut_by_a_fault_too() {
    let mut room = Agent::new(SITE, "hold always = Room effect open_aperture(outer = `av`);", "hq/a");
    assert!(room.is_open());
    fault(&mut room, Some("it is worn out"));
    assert!(!room.is_open());
}

#[test]
fn an_all_clear_that_asks_for_certainty_ends_with_a_fault() {
    let rules = "hold clear = Room{doubt = false}.( !Person | ... ) effect call(name = `all-clear`);";
    let mut room = Agent::new(SITE, rules, "hq/a");
    assert_eq!(room.effects(), ["all-clear"]);
    fault(&mut room, Some("it is worn out"));
    assert!(room.effects().is_empty());
}
