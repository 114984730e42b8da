//! Home Assistant's states, as rules see them.

use bifrost_core::{Heard, Input};

use super::*;

const HALL: &str = "hall";

/// A hall where `entity` is read into a bool whose default is true, and each of three rules tests it.
fn hall(entity: &str, property: &str) -> Site {
    let text = format!(
        "format = 1\ndomain = 'test.internal'\nrules = ['site.rules']
        [places.hall]\ncontrol = 'Room'\ndevices.bolt.control = 'Bolt'\n[places.hall.agent.home_assistant]
        mqtt.url = 'mqtt://localhost'\nentities.'{entity}' = {{ path = 'hall/bolt', property = '{property}' }}"
    );
    let rules = format!(
        "control Bolt : Device {{ {property}: bool = true; a: int; b: int; c: int; }}
        hold yes = Bolt{{{property} = true}} --> Bolt{{a = 1}};
        hold no = Bolt{{{property} = false}} --> Bolt{{b = 1}};
        hold alarm = Bolt{{{property} = false}} even in doubt --> Bolt{{c = 1}};"
    );
    Site::of(&text, &rules, &[HALL])
}

impl Site {
    fn state(&mut self, entity: &str, state: &str, retained: bool) -> Option<bool> {
        self.handle(
            HALL,
            Input::Heard(Heard::State { entity: entity.into(), state: state.into(), retained }),
        );
        self.reading()
    }

    fn birth(&mut self, online: bool, retained: bool) -> Option<bool> {
        self.handle(HALL, Input::Heard(Heard::Status { online, retained }));
        self.reading()
    }

    /// What the rules are certain of.
    fn reading(&self) -> Option<bool> {
        let core = &self.agents[HALL].core;
        let [yes, no, alarm] = ["yes", "no", "alarm"].map(|rule| core.engine().holds(rule));
        assert!(alarm != yes && core.doubts().is_empty() == (yes || no), "{:?}", core.doubts());
        (yes || no).then_some(yes)
    }
}

#[test]
fn every_state_of_a_domain_is_read_for_what_it_means_and_any_other_is_in_doubt() {
    for (entity, property, yes, no) in [
        ("lock.front", "locked", "locked", "unlocked locking unlocking open opening jammed"),
        ("group.locks", "locked", "locked", "unlocked open jammed"),
        ("cover.gate", "ajar", "open opening closing", "closed"),
        ("valve.main", "flows", "open opening closing", "closed"),
        ("person.ada", "present", "home", "not_home Work"),
        ("alarm_control_panel.hq", "armed", "armed_away armed_night pending triggered", "disarmed arming"),
        ("media_player.tv", "awake", "on idle playing paused buffering", "off standby"),
        ("climate.hall", "running", "heat cool auto fan_only", "off"),
        ("vacuum.robot", "running", "cleaning returning", "docked idle paused"),
        ("switch.fan", "running", "on", "off"),
    ] {
        let mut site = hall(entity, property);
        assert_eq!(site.reading(), None, "nothing has been heard");
        for (states, meaning) in [(no, Some(false)), (yes, Some(true)), ("unknown unavailable ", None)] {
            for state in states.split(' ') {
                assert_eq!(site.state(entity, state, false), meaning, "{entity} is {state}");
                assert_eq!(site.warns(HALL, "is jammed"), entity == "lock.front" && state == "jammed");
            }
        }
    }
    let mut site = hall("cover.gate", "locked");
    assert_eq!(site.state("cover.gate", "open", false), None);
    let mut site = hall("vacuum.robot", "running");
    assert!(
        site.state("vacuum.robot", "error", false).is_none() && site.warns(HALL, "vacuum.robot is \"error\"")
    );
    assert!(site.agents[HALL].core.tree().nodes.iter().all(|node| !node.props.contains_key("running")));
}

#[test]
fn a_state_from_before_home_assistant_restarted_never_comes_back() {
    const LOCK: &str = "lock.front";
    let mut site = hall(LOCK, "locked");
    assert_eq!(site.state(LOCK, "locked", true), Some(true));
    assert_eq!(site.birth(true, true), Some(true), "a retained birth is no restart");
    assert_eq!((site.birth(false, false), site.birth(true, false)), (None, None));
    site.handle(HALL, Input::Heard(Heard::Nothing));
    site.restart(HALL);
    assert_eq!(site.state(LOCK, "locked", true), None, "the broker still has it");
    assert_eq!(site.state(LOCK, "locked", false), Some(true));
    assert_eq!(site.birth(true, false), None, "its will went unheard");
    assert_eq!(site.state(LOCK, "unlocked", true), Some(false), "it changed while the agent was away");

    site.birth(false, true);
    assert_eq!(site.state(LOCK, "locked", true), None);
    assert_eq!((site.state(LOCK, "locked", false), site.birth(true, false)), (Some(true), Some(true)));
    site.handle(HALL, Input::Heard(Heard::Nothing));
    assert_eq!(site.reading(), None);
}

#[test]
fn a_reading_that_a_child_does_not_know_is_not_the_default_at_its_parent() {
    const CHILD: &str = "house/hall";
    let text = "format = 1\ndomain = 'test.internal'\nrules = ['site.rules']\nplaces.house.agent = {}
        [places.'house/hall']\ndevices.bolt.control = 'Bolt'\nagent.shows = ['Bolt{locked}']
        agent.home_assistant.mqtt.url = 'mqtt://localhost'
        agent.home_assistant.entities.'lock.front' = { path = 'house/hall/bolt', property = 'locked' }";
    let rules = "control Bolt : Device { locked: bool = true; }
        hold secured = Net.( any Bolt{locked = true} | ... );
        hold alarm = Net.( any Bolt{locked = false} | ... ) even in doubt;";
    let mut site = Site::of(text, rules, &["house", CHILD]);
    let (outer, member) = (format!("tie:{CHILD}"), CHILD.to_owned());
    site.handle("house", Input::Peer { outer: outer.clone(), member: member.clone(), live: true });
    for state in ["unknown", "locked", "unavailable", "unlocked", "locked"] {
        site.handle(
            CHILD,
            Input::Heard(Heard::State { entity: "lock.front".into(), state: state.into(), retained: false }),
        );
        let entries = site.agents[CHILD].core.shown(&outer).unwrap().clone();
        site.handle("house", Input::View { outer: outer.clone(), member: member.clone(), entries });
        let holds = ["secured", "alarm"].map(|rule| site.agents["house"].core.engine().holds(rule));
        assert_eq!(holds, [state == "locked", state != "locked"], "{state}");
    }
}
